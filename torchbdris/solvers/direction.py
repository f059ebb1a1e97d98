"""A direction in which a state can move."""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.autodiff import require
from torchbdris.core.linalg import TINY
from torchbdris.data.checks import fits_into

_NOT_A_DIRECTION = "only another direction, or zero, can be added to a direction"


class Direction:
    """A change of the surface and of the precoder, for each channel. A `State` makes these, and moves along them.

    Directions can be added and subtracted. They can be multiplied and divided by a number, or by a tensor with one
    number for each channel. They have no entries to read, because those would refer to an arbitrary basis, and a
    gradient through them would be wrong.

    Example:
        >>> direction = tb.nn.start(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm").direction()
        >>> (torch.tensor([0.5, 1.0]) * direction).norm().shape
        torch.Size([2])
    """

    __array_ufunc__ = None  # So that NumPy leaves `number * direction` to us.

    def __init__(self, row: Tensor, space: Any) -> None:
        """Hold the coordinates of a direction.

        `row` `(N, 1, P)` has the form of `joint_gradient`. All the states that follow one start share `space`.
        """
        self._row, self._space = row, space

    @property
    def surface(self) -> "Direction":
        """The part that moves the surface."""
        size = self._space.surface_size
        return self._like(torch.nn.functional.pad(self._row[..., :size], (0, self._row.shape[2] - size)))

    @property
    def precoder(self) -> "Direction":
        """The part that moves the precoder. It is zero where a formula gives the precoder, as for the capacity."""
        return self - self.surface

    def dot(self, other: "Direction") -> Tensor:
        """The inner product for each channel, `(...)`."""
        return (self._row * row_of(other, self._space)).sum((1, 2)).view(self._space.batch)

    def norm(self) -> Tensor:
        """The length for each channel, `(...)`."""
        return (self.dot(self) + TINY).sqrt()

    def clipped(self, radius: float | Tensor) -> "Direction":
        """Shorten the direction smoothly, so that its length stays below `radius`. A short one hardly changes."""
        squares = self._row.square().sum(2, keepdim=True)
        limit = torch.as_tensor(self._factor(radius), dtype=squares.dtype, device=squares.device)
        return self._like(self._row * (1 + squares / limit.square().clamp_min(TINY)).rsqrt())

    def detach(self) -> "Direction":
        """Return the same direction without a gradient."""
        return self._like(self._row.detach())

    def __add__(self, other: Any) -> "Direction":
        """Add another direction. Zero counts as one, so that a velocity or a `sum` can begin at it."""
        if isinstance(other, Tensor):
            require(other == 0, _NOT_A_DIRECTION)
            return self._like(self._row + 0 * other.sum())  # A momentum that multiplies zero still gets a gradient.
        if isinstance(other, Real) and not other:
            return self
        if not isinstance(other, Direction):
            raise ValueError(f"{_NOT_A_DIRECTION}; got {other!r}")
        return self._like(self._row + row_of(other, self._space))

    def __mul__(self, factor: float | Tensor) -> "Direction":
        return self._like(self._row * self._factor(factor))

    def __truediv__(self, factor: float | Tensor) -> "Direction":
        return self._like(self._row / self._factor(factor))

    def __neg__(self) -> "Direction":
        return self._like(-self._row)

    def __sub__(self, other: Any) -> "Direction":
        return self + -other

    def __rsub__(self, other: Any) -> "Direction":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        return f"Direction(batch={self._space.batch})"

    def _like(self, row: Tensor) -> "Direction":
        return Direction(row, self._space)

    def _factor(self, factor: Any) -> Any:
        """A number, or `(N, 1, 1)`."""
        if isinstance(factor, Real):
            return float(factor)
        if not isinstance(factor, Tensor) or factor.is_complex():
            kind = factor.dtype if isinstance(factor, Tensor) else type(factor).__name__
            raise ValueError(f"a direction can be scaled by a real number or a real tensor; got {kind}")
        if not factor.ndim:
            return factor
        batch, shape = self._space.batch, factor.shape
        # A network's last layer leaves an axis of length 1.
        own = shape[: len(batch)] if set(shape[len(batch) :]) == {1} else shape
        if not fits_into(own, batch):
            raise ValueError(
                f"a direction takes one factor for each channel, of shape {batch}; got shape {tuple(shape)}"
            )
        return factor.reshape(own).expand(batch).reshape(-1, 1, 1)


def row_of(direction: Any, space: Any) -> Tensor:
    """The coordinates of `direction`, which must belong to `space`."""
    if not isinstance(direction, Direction):
        raise ValueError(
            f"expected a direction, such as a multiple of state.direction(); got {type(direction).__name__}"
        )
    if direction._space is not space:
        raise ValueError("this direction comes from another call of tb.nn.start, and means nothing for this one")
    return direction._row
