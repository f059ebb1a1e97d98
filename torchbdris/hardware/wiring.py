"""From components to a link or a surface, by nodal analysis. `realise` and `ImpedanceNetwork` both rest on this.

A component of admittance `y`, in units of `1 / Z₀`, adds `y eeᵀ` to the network's `Y`. Its `e` is `eₘ` if it joins
element m to ground, and `eₘ − eₙ` if it joins two elements. The surface is `Θ = 2 (I + Y)⁻¹ − I`.

A link needs no `Θ`. With `P = (I + S)⁻¹` for a coupling `S`, it is

    Heq = H − FPGᴴ + 2 FP (2P − I + Y)⁻¹ PGᴴ.

So one solve for the antennas' few columns gives `Heq` and its gradient. Without a coupling that system is as sparse as
the wiring, and a narrow one costs in proportion to M.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from torchbdris.core.autodiff import tracing
from torchbdris.core.coupling import UnloadedLink, for_each_sample
from torchbdris.core.internals import transforms
from torchbdris.core.linalg import diagonal, identity, inverted, left_divide
from torchbdris.core.partition import Partition
from torchbdris.core.surface import product
from torchbdris.data.flat import FlatChannel
from torchbdris.data.memory import Footprint
from torchbdris.data.surface import Surface
from torchbdris.hardware import graph
from torchbdris.hardware.varactor import Kind

# SuperLU's options for a system that needs no pivoting, whose fill could grow far faster than the wiring. Its
# columns are too short to gain from being taken several at a time.
UNPIVOTED = {"diag_pivot_thresh": 0, "relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
# Without pivoting, admittances beyond this cost digits.
_LARGE = 1e3


@dataclass(frozen=True, eq=False)
class Wiring:
    """Part p joins the elements `pairs[0, p] ≤ pairs[1, p]`; where they are equal, it joins that element to ground."""

    pairs: np.ndarray
    elements: int

    @classmethod
    def of(cls, topology: str, width: int, edges: graph.Edges | None, groups: Partition, surfaces: Partition) -> Self:
        """Wire these `groups` of the `surfaces` by checked `edges`, or without any as a band or a stem."""
        if edges is None:
            return cls(graph.from_topology(topology, width, groups), groups.elements)
        return cls(graph.from_edges(edges, groups, surfaces), groups.elements)

    def __len__(self) -> int:
        return self.pairs.shape[1]

    @property
    def grounded(self) -> np.ndarray:
        """Whether each part goes to ground."""
        return self.pairs[0] == self.pairs[1]

    @property
    def is_diagonal(self) -> bool:
        return len(self) == self.elements

    @cached_property
    def groups(self) -> Partition:
        """The elements that paths join."""
        return Partition(self.elements, 1) if self.is_diagonal else graph.connected_groups(self.pairs, self.elements)

    @cached_property
    def blocks(self) -> Partition:
        """The blocks of its dense matrices: the groups, unless their padding would outgrow one whole matrix."""
        groups = self.groups
        return groups if groups.count * groups.size**2 <= self.elements**2 else Partition(self.elements, self.elements)

    @cached_property
    def ranks(self) -> np.ndarray:
        """Each element's place in the order in which solves and sweeps go through them."""
        return np.arange(self.elements) if self.is_diagonal else graph.ranks(self.pairs, self.groups)

    @cached_property
    def width(self) -> int:
        """In that order, the most elements through which the earlier ones reach the later ones."""
        return graph.frontier(self.ranks[self.pairs], self.elements)

    @cached_property
    def _dense_row(self) -> int:
        """The entries of the `blocks` for each element."""
        return self.blocks.count * self.blocks.size**2 // self.elements

    @property
    def narrow(self) -> bool:
        """Whether it is sparse enough for that to be worth using."""
        return self._dense_row > 6 * (self.width + 1)

    def footprint(self, channels: FlatChannel, frequencies: int = 1) -> Footprint:
        """The arrays of one circuit's link: its parts, its nodal equations at each frequency, and their voltages."""
        coupling = channels.coupling
        systems = frequencies if coupling is None else max(frequencies, coupling.S.shape[1])
        row = 4 * self.width if self.narrow else self._dense_row
        equations = systems * self.elements * (row if coupling is None else self.elements)
        return Footprint(
            moved=2 * len(self), formed=equations + len(self) * channels.antennas, kept=systems * len(self)
        )

    @cached_property
    def _ends(self) -> np.ndarray:
        """The rows of each part's two ends, `(2, parts)`, where ground is one more row after the elements."""
        return np.stack([self.pairs[0], np.where(self.grounded, self.elements, self.pairs[1])])

    def _entries(self, rows: np.ndarray, size: int) -> np.ndarray:
        """The places of each part's `mm`, `nn`, `mn` and `nm` in flattened blocks of this `size`, `(4 parts,)`.

        The elements have these `rows` there. Places count from 1, since ground's entries go to 0.
        """
        m, n = rows[self.pairs]
        places = 1 + np.stack([m, n, m, n]) * size + np.stack([m, n, n, m]) % size
        places[1:, self.grounded] = 0
        return places.ravel()

    @cached_property
    def _matrix_entries(self) -> np.ndarray:
        return self._entries(np.arange(self.elements), self.elements)

    @cached_property
    def _block_entries(self) -> np.ndarray:
        return self._entries(self.blocks._places, self.blocks.size)

    @cached_property
    def _sparse_entries(self) -> tuple[np.ndarray, ...]:
        """The places among the nonzero entries, and the column and the row of each of those, last element first."""
        entries = np.append(0, self._entries(self.elements - 1 - self.ranks, self.elements))
        nonzero, places = np.unique(entries, return_inverse=True)
        return places[1:], *np.divmod(nonzero[1:] - 1, self.elements)

    def matrix(self, y: Tensor) -> Tensor:
        """Return `Σ y eeᵀ`, `(..., M, M)`, for `y` `(..., parts)`."""
        return _summed(y, self._matrix_entries, self.elements**2).unflatten(-1, (self.elements, -1))

    def across(self, rows: Tensor) -> Tensor:
        """Return `eᵀ rows` for every part, `(..., parts, n)`."""
        (m, n), grounded = torch.from_numpy(self._ends).to(rows.device), torch.nn.functional.pad(rows, (0, 0, 0, 1))
        return grounded.index_select(-2, m) - grounded.index_select(-2, n)

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        """Return `eᵀ left rightᵀ e` for every part, `(..., parts)`, from two sets of rows `(..., M, n)`."""
        if self.is_diagonal:
            return (left * right).sum(-1)
        if self.narrow and self._dense_row > 8 * left.shape[-1]:  # Many columns go faster as a matrix product.
            return (self.across(left) * self.across(right)).sum(-1)
        mm, nn, mn, nm = self._read(self.blocks.split(left) @ self.blocks.split(right).mT)
        return mm + nn - mn - nm

    def _read(self, blocks: Tensor) -> tuple[Tensor, ...]:
        """Each part's `mm`, `nn`, `mn` and `nm` in these `blocks`."""
        places = torch.from_numpy(self._block_entries).to(blocks.device)
        return torch.nn.functional.pad(blocks.flatten(-3), (1, 0)).index_select(-1, places).chunk(4, -1)

    def voltages(self, y: Tensor, currents: Tensor) -> Tensor:
        """Return `(I + Y)⁻¹ currents`, for `y` `(..., parts)` and `currents` `(..., M, n)` with the same batch axes."""
        if self.is_diagonal:
            return currents / (1 + y[..., None])
        if self.narrow and not _is_recorded(y, currents):
            return self._solve_sparse(y.reshape(-1, len(self)), currents.flatten(0, -3)).view(currents.shape)
        rows = self.blocks.split(currents)
        solved = left_divide(self._nodal_blocks(y).flatten(0, -3), rows.flatten(0, -3))
        return self.blocks.joined(solved.view(rows.shape))

    def _solve_sparse(self, y: Tensor, currents: Tensor) -> Tensor:
        """Torch has no sparse solver. So all the systems go to SuperLU as one, on the CPU.

        The real part of `I + Y` is positive definite, so no pivot is zero.
        """
        (places, columns, rows), size = self._sparse_entries, self.elements
        y = y.nan_to_num(0, 0, 0)  # One failed trial must not stop the other systems.
        entries = _summed(y, places, len(rows)).numpy(force=True) + (rows == columns)
        systems = np.arange(len(y), dtype=np.int32)[:, None]
        starts = np.append(np.searchsorted(columns, np.arange(size)) + len(rows) * systems, entries.size)
        indices = (rows + size * systems).ravel().astype(np.int32), starts.astype(np.int32)
        A = scipy.sparse.csc_array((entries.ravel(), *indices), (len(y) * size,) * 2)
        solve = scipy.sparse.linalg.splu(A, "NATURAL", **UNPIVOTED).solve
        place = torch.from_numpy(size - 1 - self.ranks).to(y.device)
        wanted = currents.index_select(1, place.argsort()).flatten(0, 1).numpy(force=True)
        solved = solve(wanted)
        if torch.view_as_real(y).abs().max() > _LARGE:
            solved += solve(wanted - A @ solved)
        return torch.from_numpy(solved).to(y.device).reshape(currents.shape).index_select(1, place)

    def scattering(self, y: Tensor) -> Surface:
        """Return `Θ` for `y` `(..., parts)`."""
        N = 1 / (1 + y[..., None, None]) if self.is_diagonal else inverted(self._nodal_blocks(y))
        return Surface(None, self.blocks.as_equal(N + N.mT - identity(N)))

    def admittances(self, surface: Surface) -> Tensor:
        """Undo `scattering`. What `Θ` needs between elements that no part joins is left out."""
        blocks = surface.blocks_of(self.blocks)
        Y = 2 * inverted(blocks + identity(blocks)) - identity(blocks)
        to_ground, between = self._read(Y.sum(-1, keepdim=True).expand_as(Y))[0], -self._read(Y)[2]
        return torch.where(torch.from_numpy(self.grounded).to(Y.device), to_ground, between)

    def _nodal_blocks(self, y: Tensor) -> Tensor:
        count, size = self.blocks.count, self.blocks.size
        blocks = _summed(y, self._block_entries, count * size**2).unflatten(-1, (count, size, size))
        diagonal(blocks).add_(1)
        return blocks


def _summed(y: Tensor, places: np.ndarray, count: int) -> Tensor:
    """The `count` entries of `Σ y eeᵀ`, for the `places` that `Wiring._entries` gives."""
    index = torch.from_numpy(places).to(y.device)
    return y.new_zeros(*y.shape[:-1], 1 + count).index_add_(-1, index, torch.cat([y, y, -y, -y], -1))[..., 1:]


def _is_recorded(*tensors: Tensor) -> bool:
    """Whether a derivative or an export follows these tensors. Neither could follow them into SciPy."""
    if tracing() or transforms():
        return True
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors)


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

    def linearised(self) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, None]]]:
        voltages = self.voltages()
        return self.equivalent(voltages), lambda D: (self.gradient(D, voltages), None)

    def uncoupled(self) -> UnloadedLink:
        """The link before any surface. Under a coupling, it is one without that which only resembles it."""
        bare = UnloadedLink(self.direct, self.columns)
        return bare._replace(direct=bare.plus(bare.sides()[1]))

    def gradient(self, D: Tensor, voltages: Tensor) -> Tensor:
        """Return the gradient in the angles, `(N, parts)`, of a function whose gradient in `Heq` is `D`."""
        left, right, slopes = self._sensitivity(D, voltages)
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
