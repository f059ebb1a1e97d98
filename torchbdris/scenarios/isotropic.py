"""The field that scattering from all directions makes on a grid. Its correlation is `sinc(2d/λ)` at the distance d.

A small grid multiplies white noise by the square root of that correlation matrix, which takes M³ operations to find.
A large grid adds up plane waves of random amplitudes instead, which gives the same distribution.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.scenarios.geometry import grid, root

# A change to either number changes seeded channels. Waves are used above so many cells, if there are at most M²/128.
_MOST_CELLS_FOR_ROOT, _WAVE_COST = 1024, 128
_MOST_ENTRIES = 2**21


def is_white(rows: int, columns: int, spacing: float) -> bool:
    """Return whether the cells are uncorrelated, as they are on a line with a spacing of whole half wavelengths."""
    return 1 in (rows, columns) and not spacing % 0.5


@functools.lru_cache(maxsize=1)
def correlation_root(rows: int, columns: int, spacing: float) -> np.ndarray:
    """Return the square root of the correlation matrix, `(M, M)`, for a `spacing` in wavelengths."""
    require_memory(3 * (rows * columns) ** 2 * COMPLEX_BYTES, f"the correlation of {rows * columns} elements")
    points = grid(rows, columns, spacing, (0, -1, 0))
    return root(torch.sinc(2 * torch.linalg.vector_norm(points[:, None] - points, dim=-1))).numpy()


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
