"""From components to a link or a surface, by nodal analysis. `realise` and `ImpedanceNetwork` both rest on this.

A component of admittance `y`, in units of `1 / Z₀`, adds `y eeᵀ` to the network's `Y`. Its `e` is `eₘ` if it joins
element m to ground, and `eₘ − eₙ` if it joins two elements. The surface is `Θ = 2 (I + Y)⁻¹ − I`.

A link needs no `Θ`. With `P = (I + S)⁻¹` for a coupling `S`, it is

    Heq = H − FPGᴴ + 2 FP (2P − I + Y)⁻¹ PGᴴ.

So one solve for the antennas' few columns gives `Heq` and its gradient. Without a coupling that system is as sparse as
the wiring, and a narrow one costs in proportion to M.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.linalg.lapack import zgbsv
from torch import Tensor

from torchbdris.core.autodiff import tracing, transforms
from torchbdris.core.coupling import UnloadedLink, for_each_sample
from torchbdris.core.linalg import diagonal, identity, inverted, left_divide
from torchbdris.core.surface import product
from torchbdris.data.flat import FlatChannel
from torchbdris.data.memory import Footprint, require_memory
from torchbdris.hardware.varactor import Kind

TOPOLOGIES = ("band", "stem")
_PART_BYTES = 128


@dataclass(frozen=True, eq=False)
class Wiring:
    """Part p joins the elements `first[p] ≤ second[p]`; where they are equal, it joins that element to ground.

    The parts are in the order of `second`. Each of `groups` is wired alike, as a band or a stem of this `width`.
    """

    first: np.ndarray
    second: np.ndarray
    elements: int
    topology: str = "band"
    width: int = 0
    groups: int = 1

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def group(self) -> "Wiring":
        """The wiring of one group."""
        count, size = len(self) // self.groups, self.elements // self.groups
        return Wiring(self.first[:count], self.second[:count], size, self.topology, self.width)

    @property
    def narrow(self) -> bool:
        """Whether a group is sparse enough for that to be worth using."""
        return self.group.elements > 6 * (self.width + 1)

    def footprint(self, channels: FlatChannel, frequencies: int = 1) -> Footprint:
        """The arrays of one circuit's link: its parts, its nodal equations at each frequency, and their voltages."""
        coupling = channels.coupling
        systems = frequencies if coupling is None else max(frequencies, coupling.S.shape[1])
        row = 4 * self.width if self.narrow else self.group.elements
        equations = systems * self.elements * (row if coupling is None else self.elements)
        return Footprint(
            moved=2 * len(self), formed=equations + len(self) * channels.antennas, kept=systems * len(self)
        )

    @cached_property
    def _indices(self) -> np.ndarray:
        """For each part, its rows m and n, and the places of `mm`, `nn`, `mn` and `nm` in a flattened matrix."""
        m, n, size = self.first, np.where(self.first == self.second, self.elements, self.second), self.elements + 1
        return np.stack([m, n, m * size + m, n * size + n, m * size + n, n * size + m])

    def ends(self, device: torch.device) -> Tensor:
        """The rows of each part's two ends, `(2, parts)`, where ground is one more row after the elements."""
        return torch.from_numpy(self._indices[:2]).to(device)

    def matrix(self, y: Tensor) -> Tensor:
        """Return `Σ y eeᵀ`, `(..., M, M)`, for `y` `(..., parts)`."""
        places, size = torch.from_numpy(self._indices[2:].ravel()).to(y.device), self.elements + 1
        Y = y.new_zeros(*y.shape[:-1], size * size).index_add_(-1, places, torch.cat([y, y, -y, -y], -1))
        return Y.unflatten(-1, (size, size))[..., :-1, :-1]

    def across(self, rows: Tensor) -> Tensor:
        """Return `eᵀ rows` for every part, `(..., parts, n)`."""
        (m, n), grounded = self.ends(rows.device), torch.nn.functional.pad(rows, (0, 0, 0, 1))
        return grounded.index_select(-2, m) - grounded.index_select(-2, n)

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        """Return `eᵀ left rightᵀ e` for every part, `(..., parts)`, from two sets of rows `(..., M, n)`."""
        if not self.width:
            return (left * right).sum(-1)
        if self.narrow and self.group.elements > 8 * left.shape[-1]:  # Many columns go faster as a matrix product.
            return (self.across(left) * self.across(right)).sum(-1)
        left, right = (rows.unflatten(-2, (self.groups, -1)) for rows in (left, right))
        Z = torch.nn.functional.pad(left @ right.mT, (0, 1, 0, 1)).flatten(-2)
        mm, nn, mn, nm = (
            Z.index_select(-1, places) for places in torch.from_numpy(self.group._indices[2:]).to(Z.device)
        )
        return (mm + nn - mn - nm).flatten(-2)

    def voltages(self, y: Tensor, currents: Tensor) -> Tensor:
        """Return `(I + Y)⁻¹ currents`, for `y` `(..., parts)` and `currents` `(..., M, n)` with the same batch axes."""
        if not self.width:
            return currents / (1 + y[..., None])
        group = self.group
        y, rows = y.reshape(-1, len(group)), currents.reshape(-1, group.elements, currents.shape[-1])
        sparse = self.narrow and not _is_recorded(y, rows)
        if sparse and self.topology == "band":
            solved = _solve_band(group, y, rows)
        elif sparse and self.topology == "stem" and group.elements > 2 * rows.shape[-1]:
            solved = _solve_stem(group, y, rows)
        else:
            solved = left_divide(group._nodal_matrix(y), rows)
        return solved.reshape(currents.shape)

    def scattering(self, y: Tensor) -> Tensor:
        """Return the diagonal blocks of `Θ`, `(..., groups, size, size)`, for `y` `(..., parts)`."""
        y = y.unflatten(-1, (self.groups, -1))
        N = inverted(self.group._nodal_matrix(y)) if self.width else 1 / (1 + y[..., None])
        return N + N.mT - identity(N)

    def admittances(self, blocks: Tensor) -> Tensor:
        """Undo `scattering`. What `Θ` needs between elements that no part joins is left out."""
        Y, (m, n) = 2 * inverted(blocks + identity(blocks)) - identity(blocks), self.group.ends(blocks.device)
        return torch.cat([-Y, Y.sum(-1, keepdim=True)], -1)[..., m, n].flatten(-2)

    def _nodal_matrix(self, y: Tensor) -> Tensor:
        matrix = self.matrix(y)
        diagonal(matrix).add_(1)
        return matrix


def wiring(topology: str, width: int, elements: int, group_size: int) -> Wiring:
    """Wire each group on its own. A band joins elements at most `width` apart, and a stem the first `width` to all."""
    require_memory(_PART_BYTES * elements * (width + 1), f"a {topology} of width {width} on M={elements} elements")
    second, step = np.divmod(np.arange(group_size * (width + 1)), width + 1)
    first = second - step if topology == "band" else np.where(step == 0, second, step - 1)
    used = (step == 0) | ((first >= 0) & (first < second))
    offsets = np.arange(0, elements, group_size)[:, None]
    return Wiring(
        (first[used] + offsets).ravel(), (second[used] + offsets).ravel(), elements, topology, width, len(offsets)
    )


def _is_recorded(*tensors: Tensor) -> bool:
    """Whether a derivative or an export follows these tensors. Neither could follow them into SciPy."""
    if tracing() or transforms():
        return True
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors)


def _solve_band(wiring: Wiring, y: Tensor, rows: Tensor) -> Tensor:
    """Torch has no banded solver. So all the systems go to LAPACK's as one, on the CPU, in its storage by diagonals."""
    (m, n), width = wiring.ends(y.device), wiring.width
    height, y = 3 * width + 1, y.nan_to_num(0, 0, 0)  # One failed trial must not spill into the next system.
    joined = y * (n < wiring.elements)
    n = torch.where(n < wiring.elements, n, m)
    places = torch.cat([m * height, n * height, n * height + m - n, m * height + n - m]) + 2 * width
    bands = y.new_zeros(len(y), wiring.elements * height)
    bands = bands.index_add_(1, places, torch.cat([y, joined, -joined, -joined], 1)).view(-1, height)
    bands[:, 2 * width] += 1
    solved = zgbsv(width, width, bands.numpy(force=True).T, rows.flatten(0, 1).numpy(force=True), overwrite_ab=True)[2]
    return torch.from_numpy(solved).to(rows.device)


def _solve_stem(wiring: Wiring, y: Tensor, rows: Tensor) -> Tensor:
    """The other elements touch only the stem, so they are eliminated at once."""
    (m, n), width, size = wiring.ends(y.device), wiring.width, wiring.elements
    own = y.new_ones(len(y), size + 1).index_add_(1, m, y).index_add_(1, n, y)[:, :size, None]
    links = y.new_zeros(len(y), (width + 1) * (size + 1)).index_add_(1, m.clamp_max(width) * (size + 1) + n, -y)
    inner, border = links.view(len(y), width + 1, -1)[:, :width, :size].tensor_split([width], 2)
    shares = border / own[:, width:].mT
    reduced = inner + inner.mT + torch.diag_embed(own[:, :width, 0]) - shares @ border.mT

    def solved(currents: Tensor) -> Tensor:
        stem = left_divide(reduced, currents[:, :width] - shares @ currents[:, width:])
        return torch.cat([stem, currents[:, width:] / own[:, width:] - shares.mT @ stem], 1)

    # Without pivoting, the large parts of an exact circuit cost digits. One refinement restores them.
    first = solved(rows)
    flows = y[..., None] * wiring.across(first)
    missing = torch.nn.functional.pad(rows - first, (0, 0, 0, 1)).index_add_(1, m, -flows).index_add_(1, n, flows)
    return first + solved(missing[:, :size])


class CircuitLink(NamedTuple):
    """N links, each through a circuit that K channels share, or K = 1. A step adds to the components' angles.

    Attributes:
        direct: `H − FPGᴴ`, `(N, Nr, Nt)`, or `(N, K, Nr, Nt)` for a shared objective.
        columns: `[(FP)ᵀ | PGᴴ]`, `(N, K, M, Nr + Nt)`.
        mutual: `2P − I`, the admittance of coupled elements, `(N, K or 1, M, M)`.
        bounces: that of the `Coupling`.
        frequencies: in hertz, `(N, K or 1)`.
        angles: `(N, parts)`.
        values: the same components in siemens or farads. An angle has too few digits for those of an exact circuit.
        unit: the value's derivative in the logarithm of the power, `(N,)`. It sets the scale of a tuning.
    """

    wiring: Wiring
    kind: Kind
    direct: Tensor
    columns: Tensor
    mutual: Tensor | None
    bounces: int
    frequencies: Tensor
    angles: Tensor
    values: Tensor
    unit: Any = None

    @classmethod
    def of(cls, unloaded: UnloadedLink, wiring: Wiring, kind: Kind, frequencies: Tensor) -> Self:
        """The link through components whose angles are zero."""
        (Ft, Gh), columns, mutual = unloaded.sides(), unloaded.columns, None
        if unloaded.S is not None:
            P = inverted(identity(unloaded.S) + unloaded.S)
            Gh = product(P, Gh)
            columns, mutual = torch.cat([product(P.mT, Ft), Gh], -1), (2 * P - identity(P)).expand(len(Gh), -1, -1, -1)
        direct, angles = unloaded.plus(-Gh), frequencies.new_zeros(Gh.shape[0], len(wiring))
        return cls(wiring, kind, direct, columns, mutual, unloaded.bounces, frequencies, angles, kind.values(angles))

    def at(self, angles: Tensor) -> Self:
        return self._replace(angles=angles, values=self.kind.values(angles))

    def with_values(self, values: Tensor) -> Self:
        return self._replace(angles=self.kind.angles(values), values=values)

    @property
    def step_shape(self) -> torch.Size:
        return self.angles.shape[1:]

    def stepped(self, step: Tensor, symmetrise: bool = False) -> Self:
        return self.at(self.angles + step)

    def sides(self, rows: Tensor) -> tuple[Tensor, ...]:
        """The receiver's and the transmitter's part of rows like those of `columns`."""
        return rows.tensor_split([self.direct.shape[-2]], -1)

    def voltages(self) -> Tensor:
        """The voltages at the elements when each antenna sends, like `columns`. The methods below can share them."""
        y = self.kind.admittances(self.values, self.frequencies)
        if self.mutual is None:
            return for_each_sample(self.wiring.voltages, y, self.columns)
        left, right = self.sides(self.columns)
        if self.bounces:
            return torch.cat([self._bounce(y, self.mutual.mT, left), self._bounce(y, self.mutual, right)], -1)
        A = self.mutual + self.wiring.matrix(y)
        return torch.cat([for_each_sample(left_divide, A.mT, left), for_each_sample(left_divide, A, right)], -1)

    def _bounce(self, y: Tensor, mutual: Tensor, currents: Tensor) -> Tensor:
        """With one-way links alone, the powers of `mutual − I` end at the last bounce, so the inverse is a sum."""
        voltages = for_each_sample(self.wiring.voltages, y, currents)
        for _ in range(self.bounces):
            voltages = for_each_sample(self.wiring.voltages, y, currents + voltages - product(mutual, voltages))
        return voltages

    def equivalent(self, voltages: Tensor | None = None) -> Tensor:
        _, right = self.sides(self.voltages() if voltages is None else voltages)
        return self.direct + 2 * (self.sides(self.columns)[0].mT @ right).view_as(self.direct)

    def gradient(self, D: Tensor, voltages: Tensor | None = None) -> Tensor:
        """Return the gradient in the angles, `(N, parts)`, of a function whose gradient in `Heq` is `D`."""
        left, right, slopes = self._sensitivity(D, self.voltages() if voltages is None else voltages)
        if slopes.shape[1] == 1:
            left, right = (rows.transpose(1, 2).flatten(2)[:, None] for rows in (left, right))
        return -4 * (self.wiring.paired(left, right) * slopes).real.sum(1)

    def stiffness(self, D: Tensor, voltages: Tensor) -> Tensor:
        """Return a quarter of the largest `gradient` that each part could have with voltages of these sizes."""
        *sides, slopes = self._sensitivity(D, voltages)
        left, right = (torch.linalg.vector_norm(torch.view_as_real(self.wiring.across(x)), dim=(-2, -1)) for x in sides)
        return (left * right * slopes.abs()).sum(1)

    def _sensitivity(self, D: Tensor, voltages: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A part with the voltages `a` and `c` across it changes `Heq` by `−2 a cᵀ dy`. Return `aD*`, `c` and `dy`."""
        a, c = self.sides(voltages)
        slopes = self.kind.slopes(self.angles, self.values, self.frequencies)
        return a @ D.conj().reshape(*a.shape[:2], *D.shape[-2:]), c, slopes
