"""Where the antennas and the elements stand, and what follows from that alone. Positions are `(..., n, 3)`, in metres.

The places give each line of sight its phase and its amplitude. They also make the elements depend on each other,
through the scattered field that reaches them and through their coupling.

Scattering from all directions has the correlation `sinc(2d/λ)` at the distance d. A small grid multiplies white noise
by the square root of that matrix, which takes M³ operations to find. A large grid adds up plane waves of random
amplitudes instead, which gives the same distribution. The coupling is that of a row of half-wave dipoles, side by side.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
import torch
from torch import Tensor

from torchbdris.core.decompositions import eigh
from torchbdris.core.linalg import identity
from torchbdris.core.surface import product
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_integer, check_number
from torchbdris.data.memory import Footprint
from torchbdris.data.units import quantity

LIGHT = 299_792_458.0  # In metres a second.
ELEMENTS = ("isotropic", "aperture")
# In metres. Points this near are in one place, and one this little behind the surface counts as in front.
_ROUNDING = 1e-9
# A change to either number changes seeded channels. Waves are used above so many cells, if there are at most M²/128.
_MOST_CELLS_FOR_ROOT, _WAVE_COST = 1024, 128
_MOST_ENTRIES = 2**21
# In ohms: the wave impedance over 4π, each dipole's loss, and the reference. The spacing is in wavelengths.
_WAVE, _LOSS, _REFERENCE, _SPACING = 30.0, 2.0, 50.0, 0.25


def check_position(value: Any, name: str, meaning: str = "in metres") -> tuple[float, ...]:
    value = value.tolist() if isinstance(value, np.ndarray | Tensor) else value
    if not isinstance(value, Sequence) or isinstance(value, str) or len(value) != 3:
        raise ValueError(f"{name} must be [x, y, z] {meaning}; got {value!r}")
    return tuple(check_number(quantity(coordinate, name, "length"), name) for coordinate in value)


def check_direction(value: Any, name: str) -> tuple[float, ...]:
    direction = check_position(value, name, "of a direction, such as [0, -1, 0]")
    if not np.linalg.norm(direction):
        raise ValueError(f"{name} is a direction, so it cannot be zero")
    return direction


def check_sectors(sectors: Any, name: str) -> int:
    if check_integer(sectors, name) > 2:
        raise ValueError(f"{name} must be 1, for the front of the surface, or 2, for both sides; got {sectors}")
    return int(sectors)


def check_spacing(spacing: Any, name: str) -> float:
    return check_number(spacing, f"{name}, in wavelengths,", 0, strict=True)


def check_apart(distances: Tensor) -> Tensor:
    if (distances < _ROUNDING).any():
        raise ValueError("the transmitter, the receiver and the surface must be at different positions")
    return distances


def unit(direction: Sequence[float] | np.ndarray) -> np.ndarray:
    return np.divide(direction, np.linalg.norm(direction))


def line(count: int, step: float, axis: Sequence[float] | np.ndarray) -> Tensor:
    """Return `count` points around the origin."""
    return torch.from_numpy(np.outer(np.arange(count) - (count - 1) / 2, step * unit(axis)))


def grid(rows: int, columns: int, step: float, normal: Sequence[float]) -> Tensor:
    """Points around the origin, in reading order as seen from the front. Rows are level, and along x on a ceiling."""
    across = np.cross([0, 0, 1], normal) if any(normal[:2]) else np.array([1, 0, 0])
    return (line(rows, step, np.cross(across, normal))[:, None] + line(columns, step, across)).flatten(0, 1)


def subcarrier_frequencies(carrier: float, bandwidth: float, count: int) -> Tensor:
    """The middles of `count` equal parts of the band around `carrier`, in hertz."""
    if bandwidth >= 2 * carrier:
        raise ValueError(
            f"a frequency of {carrier:g} Hz is too low for a bandwidth of {bandwidth:g} Hz. A bare number is in hertz; "
            "write it as 28GHz"
        )
    return torch.from_numpy(carrier + (np.arange(count) - (count - 1) / 2) * bandwidth / count)


def phases(lengths: Tensor, frequencies: Tensor) -> Tensor:
    """Return `exp(−j2πd/λ)` for the lengths `(..., n, m)` at each frequency, as `(..., K, n, m)`."""
    return torch.exp(-2j * np.pi / LIGHT * (frequencies[:, None, None] * lengths[..., None, :, :]))


def amplitude(distances: Tensor, gain_db: float, exponent: float) -> Tensor:
    """Return the amplitude of a link whose power gain is `gain_db − 10 exponent log10(d)` dB."""
    return 10 ** (gain_db / 20) * check_apart(distances) ** (-exponent / 2)


def element_pattern(offsets: Tensor, normal: Sequence[float] | np.ndarray, sectors: int, area: float | None) -> Tensor:
    """The amplitude with which each port receives from its `offsets` `(..., M, 3)`.

    An element that fills an `area`, in square wavelengths, has the gain `4π area cos θ`. Without one, it is isotropic.
    The ports of a cell are neighbours, the front one first, so groups that are multiples of `sectors` hold whole cells.
    """
    facing = offsets.new_tensor(unit(normal))
    seen = (offsets @ facing < -_ROUNDING) == torch.arange(offsets.shape[-2], device=offsets.device) % sectors
    if area is None:
        return seen
    cosines = (torch.nn.functional.normalize(offsets, dim=-1) @ facing).abs()
    return seen * (4 * np.pi * area * cosines.clamp_min(1e-300)).sqrt()


def crowding(spacing: float, dimensions: int) -> float:
    """The factor on the amplitude of isotropic elements that are `spacing` wavelengths apart, on a line or in a plane.

    A field has one degree of freedom for each half wavelength. So closer elements share the power that one would catch.
    """
    return min(1.0, 2 * spacing) ** (dimensions / 2)


def _hermitian_root(correlation: Tensor) -> Tensor:
    """The Hermitian square root, which does not depend on the choice of eigenvectors."""
    powers, modes = eigh(correlation)
    return (modes * powers.clamp_min(0).sqrt()) @ modes.mH


def is_white(rows: int, columns: int, spacing: float) -> bool:
    """Return whether the cells are uncorrelated, as they are on a line with a spacing of whole half wavelengths."""
    return 1 in (rows, columns) and not spacing % 0.5


@functools.lru_cache(maxsize=1)
def correlation_root(rows: int, columns: int, spacing: float) -> np.ndarray:
    """Return the square root of the correlation matrix, `(M, M)`, for a `spacing` in wavelengths."""
    Footprint((rows * columns) ** 2).require(f"the correlation of {rows * columns} elements")
    points = grid(rows, columns, spacing, (0, -1, 0))
    return _hermitian_root(torch.sinc(2 * torch.linalg.vector_norm(points[:, None] - points, dim=-1))).numpy()


class PlaneWaves(NamedTuple):
    """Directions on the sphere, whose weighted mean of `exp(jk·d)` is `sinc(2d/λ)` for every offset d in a grid.

    The cosine `u` toward the grid's longer side takes Gauss-Legendre nodes. The angle `φ` around that side takes
    equal steps, so a wave has the cosine `√(1 − u²) cos φ` toward the shorter side.

    Attributes:
        step: the phase that a wave gains over one spacing, `2π spacing / λ`.
        cosines: the nodes `u`, `(P,)`.
        weights: their weights, which sum to 1, `(P,)`.
        angles: the number Q of angles.
    """

    rows: int
    columns: int
    step: float
    cosines: Tensor
    weights: Tensor
    angles: int

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.cosines) * self.angles

    def field(self, amplitudes: Tensor) -> Tensor:
        """Add up waves with the `amplitudes` `(..., count)`, and return the field `(..., M)` in reading order."""
        short, long = (self.step * torch.arange(n, dtype=torch.float64, device="cpu") for n in sorted(self[:2]))
        around = ((torch.arange(self.angles, dtype=torch.float64, device="cpu") + 0.5) * math.pi / self.angles).cos()
        amplitudes = amplitudes.unflatten(-1, (-1, self.angles)) * (self.weights / self.angles).sqrt()[:, None]
        size = max(1, _MOST_ENTRIES // max(len(long), self.angles * len(short)))
        total = amplitudes.new_zeros(*amplitudes.shape[:-2], len(short), len(long))
        for u, some in zip(self.cosines.split(size), amplitudes.split(size, -2), strict=True):
            across = torch.exp(1j * ((1 - u.square()).sqrt()[:, None] * around)[..., None] * short)
            total += torch.einsum("...pq,pqs->...sp", some, across) @ torch.exp(1j * u[:, None] * long)
        return (total if self.rows <= self.columns else total.mT).flatten(-2)


def _nodes(phase: float) -> int:
    """Return how many nodes integrate a wave to about 1e-13, if its phase changes by `phase` over the grid."""
    return math.ceil(phase / 2 + 5 * phase ** (1 / 3)) + 3 if phase else 1


@functools.lru_cache(maxsize=4)
def plane_waves(rows: int, columns: int, spacing: float) -> PlaneWaves | None:
    """Return the waves for a grid, or `None` if the root of its correlation is the cheaper way."""
    step, cells = 2 * math.pi * spacing, rows * columns
    nodes, angles = _nodes(step * math.hypot(rows - 1, columns - 1)), _nodes(step * (min(rows, columns) - 1))
    if cells <= _MOST_CELLS_FOR_ROOT or is_white(rows, columns, spacing) or _WAVE_COST * nodes * angles > cells**2:
        return None
    cosines, weights = map(torch.from_numpy, scipy.special.roots_legendre(nodes))
    return PlaneWaves(rows, columns, step, cosines, weights / 2, angles)


def impedances(elements: int, spacing: float) -> np.ndarray:
    """Return the impedances in ohms, `(M, M)`, by the induced-EMF method (Balanis, "Antenna Theory", chapter 8)."""
    distances = 2 * np.pi * spacing * np.arange(1, elements)
    diagonals = np.hypot(distances, np.pi)
    sines, cosines = scipy.special.sici([distances, diagonals + np.pi, diagonals - np.pi])
    sine, cosine = scipy.special.sici(2 * np.pi)
    own = np.euler_gamma + np.log(2 * np.pi) - cosine + 1j * sine
    row = _WAVE * np.append(own, [2, -1, -1] @ (cosines - 1j * sines))
    return scipy.linalg.toeplitz(row, row)


class Dipoles(NamedTuple):
    """Resonant dipoles with some loss. Each field is `(M, M)`.

    Attributes:
        coupling: `S`.
        root: of the correlation that scattering from all directions has at the open circuits. That is the radiation
            resistance, without the loss, which receives nothing.
        to_ports: from a link at the open circuits to one at the ports, scaled so that a lone matched dipole keeps it.
    """

    coupling: np.ndarray
    root: np.ndarray
    to_ports: np.ndarray


@functools.lru_cache(maxsize=1)
def dipole_row(elements: int, spacing: float) -> Dipoles:
    Footprint(formed=elements**2).require(f"the coupling of {elements} elements")
    Z, I = impedances(elements, spacing), np.eye(elements)
    radiation = Z[0, 0].real
    correlation = torch.from_numpy(Z.real / radiation)
    Z += (_LOSS - 1j * Z[0, 0].imag) * I
    S = np.linalg.solve(Z + _REFERENCE * I, Z - _REFERENCE * I)
    S = (S + S.T) / 2
    # I − S = 2Z₀ (Z + Z₀I)⁻¹.
    return Dipoles(S, _hermitian_root(correlation).numpy(), np.sqrt(radiation / _REFERENCE) * (I - S))


def coupled(channel: Channel, strength: float) -> Channel:
    """Return `channel` on resonant dipoles a quarter wavelength apart, with their `S` scaled to the norm `strength`.

    The links are scaled by `√(I − SᴴS)`, the share of a wave at the ports that is radiated, so that the coupling makes
    no power from nowhere.
    """
    S = torch.from_numpy(dipole_row(channel.elements, _SPACING).coupling)
    S = S * (strength / torch.linalg.matrix_norm(S, 2))
    radiated = _hermitian_root(identity(S) - S.mH @ S)
    return Channel(channel.H, product(channel.F, radiated), product(channel.G, radiated.conj()), S)
