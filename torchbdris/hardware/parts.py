"""What a search needs to know of a kind of part.

A part's `values` are `(N, parts)`. Its admittances are in units of `1 / Z₀`, `(N, J, parts)`, at the frequencies
`(N, J)`. A search moves angles, in which the admittances change about evenly and have no limits to respect.
"""

import math

import torch
from torch import Tensor

from torchbdris.hardware.varactor import Varactor

_GRID = 128


class Ideal:
    """A susceptance `b` of any size, the same at every frequency. Its value is `Z₀b`, and its angle `arctan(Z₀b)`."""

    def admittances(self, values: Tensor, frequencies: Tensor) -> Tensor:
        return 1j * values[:, None]

    def gradients(self, angles: Tensor, frequencies: Tensor) -> Tensor:
        """Return the derivatives of the admittances in the angles."""
        return 1j * (1 + angles.tan().square())[:, None]

    def angles(self, values: Tensor) -> Tensor:
        return values.atan()

    def values(self, angles: Tensor) -> Tensor:
        return angles.tan()

    def curvature_factor(self, angles: Tensor) -> Tensor:
        """The curvature that a unit gradient in the angles brings with it, as the value nears a limit."""
        return torch.zeros_like(angles)


class Lossy(Ideal):
    """A varactor. Its value is `C`, whose logarithm sweeps the range in use as the sine of the angle."""

    def __init__(self, varactor: Varactor, impedance: float) -> None:
        self._varactor, self._impedance = varactor, impedance
        levels = list(varactor.levels or ())
        self._range = (levels[0], levels[-1]) if len(levels) > 1 else varactor.capacitance
        low, high = map(math.log, self._range)
        self._middle, self._reach = (high + low) / 2, (high - low) / 2

    def admittances(self, values: Tensor, frequencies: Tensor) -> Tensor:
        return self._impedance * self._varactor._admittance(values[:, None], frequencies[..., None])

    def gradients(self, angles: Tensor, frequencies: Tensor) -> Tensor:
        gradients = self._varactor._gradient(self.values(angles)[:, None], frequencies[..., None])
        return gradients * (self._impedance * self._reach * angles.cos())[:, None]

    def angles(self, values: Tensor) -> Tensor:
        return ((values.log() - self._middle) / self._reach).clamp(-1, 1).asin()

    def values(self, angles: Tensor) -> Tensor:
        return (self._middle + self._reach * angles.sin()).exp().clamp(*self._range)

    def curvature_factor(self, angles: Tensor) -> Tensor:
        return angles.tan().abs()

    def nearest(self, susceptances: Tensor, frequencies: Tensor) -> Tensor:
        """Return the angles at which the parts reflect most like these `Z₀b`, at the mean frequency.

        None is at a limit, where it would have no gradient.
        """
        grid = torch.linspace(-1.4, 1.4, _GRID, dtype=frequencies.dtype, device=frequencies.device)
        offered = self.admittances(self.values(grid)[None], frequencies.mean(1, keepdim=True))
        return grid[(1 / (1 + offered) - 1 / (1 + 1j * susceptances[..., None])).abs().argmin(-1)]
