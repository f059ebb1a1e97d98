"""A direction in which a state can move."""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.autodiff import require
from torchbdris.core.boundary import eager
from torchbdris.core.linalg import TINY
from torchbdris.data.checks import as_tensor, fits_into

_NOT_A_DIRECTION = "only another direction, or zero, can be added to a direction"


class Direction:
    """A change of the surface and of the precoder, for each channel. A `State` makes these, and moves along them.

    Directions can be added and subtracted. They can be multiplied and divided by a number, or by a tensor with one
    number for each channel, and `scaled` takes one for each group. They have no entries to read, because those would
    refer to an arbitrary basis, and a gradient through them would be wrong.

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
    @eager
    def surface(self) -> "Direction":
        """The part that moves the surface."""
        size = self._space.surface_size
        return self._like(torch.nn.functional.pad(self._row[..., :size], (0, self._row.shape[2] - size)))

    @property
    @eager
    def precoder(self) -> "Direction":
        """The part that moves the precoder. It is zero where a formula gives the precoder, as for the capacity."""
        return self - self.surface

    @eager
    def dot(self, other: "Direction") -> Tensor:
        """The inner product for each channel, `(...)`."""
        return (self._row * row_of(other, self._space)).sum((1, 2)).view(self._space.batch)

    @eager
    def group_dots(self, other: "Direction") -> Tensor:
        """The inner product within each group of the surface, `(..., groups)`."""
        owners, groups = self._owners()
        products = (self._row * row_of(other, self._space))[:, 0, : owners.shape[0]]
        return products.new_zeros(products.shape[0], groups).index_add(1, owners, products).view(*self._space.batch, -1)

    @eager
    def scaled(self, factors: Tensor) -> "Direction":
        """Multiply each group's step by its own one of the `factors` `(..., groups)`. The precoder's step stays.

        In a diagonal surface, each element is a group. The elements of a larger group are connected, and move together.
        """
        owners, groups = self._owners()
        factors = for_each(factors, "factors", "group", groups, self._space.batch, self._row)[:, None, owners]
        return self._like(self._row * torch.nn.functional.pad(factors, (0, self._row.shape[2] - len(owners)), value=1))

    @eager
    def norm(self) -> Tensor:
        """The length for each channel, `(...)`."""
        return (self.dot(self) + TINY).sqrt()

    @eager
    def clipped(self, radius: float | Tensor) -> "Direction":
        """Shorten the direction smoothly, so that its length stays below `radius`. A short one hardly changes."""
        squares = self._row.square().sum(2, keepdim=True)
        limit = torch.as_tensor(self._factor(radius), dtype=squares.dtype, device=squares.device)
        return self._like(self._row * (1 + squares / limit.square().clamp_min(TINY)).rsqrt())

    def detach(self) -> "Direction":
        """Return the same direction without a gradient."""
        return self._like(self._row.detach())

    @eager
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

    @eager
    def __mul__(self, factor: float | Tensor) -> "Direction":
        return self._like(self._row * self._factor(factor))

    @eager
    def __truediv__(self, factor: float | Tensor) -> "Direction":
        return self._like(self._row / self._factor(factor))

    def __neg__(self) -> "Direction":
        return self._like(-self._row)

    @eager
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
        return per_channel(factor, "factor", self._space.batch)

    def _owners(self) -> tuple[Tensor, int]:
        """The group of each of the surface's coordinates, and how many groups there are."""
        surfaces = self._space.problem.surfaces
        return surfaces.owners(self._space.surface_size, self._row.device), surfaces.groups.count


def per_channel(given: Any, name: str, batch: tuple[int, ...]) -> Any:
    """Return a number as it is, and one for each channel as `(N, 1, 1)`."""
    if isinstance(given, Real):
        return float(given)
    if not isinstance(given, Tensor) or given.is_complex():
        kind = given.dtype if isinstance(given, Tensor) else type(given).__name__
        raise ValueError(f"the {name} of a direction must be a real number or a real tensor; got {kind}")
    if not given.ndim:
        return given
    # A network's last layer leaves an axis of length 1.
    own = given.shape[: len(batch)] if set(given.shape[len(batch) :]) == {1} else given.shape
    if not fits_into(own, batch):
        raise ValueError(
            f"a direction takes one {name} for each channel, of shape {batch}; got shape {tuple(given.shape)}. "
            "direction.scaled takes a factor for each group"
        )
    return given.reshape(own).expand(batch).reshape(-1, 1, 1)


def for_each(given: Any, name: str, owner: str, count: int, batch: tuple[int, ...], like: Tensor) -> Tensor:
    """Return one real number for each of `count` users or groups, as `(N, count)`."""
    values = as_tensor(given, name, like.device)
    values = values.squeeze(-1) if values.ndim == len(batch) + 2 else values  # As a network's last layer leaves them.
    if values.is_complex() or values.shape[-1:] != (count,) or not fits_into(values.shape[:-1], batch):
        raise ValueError(
            f"{name} must hold a real number for each {owner}, of shape {(*batch, count)} or ({count},); got "
            f"{values.dtype} of shape {tuple(values.shape)}"
        )
    require(values.isfinite(), f"the {name} hold NaN or infinity. Check the learning rate")
    return values.double().expand(*batch, count).reshape(-1, count)


def row_of(direction: Any, space: Any) -> Tensor:
    """The coordinates of `direction`, which must belong to `space`."""
    if not isinstance(direction, Direction):
        raise ValueError(
            f"expected a direction, such as a multiple of state.direction(); got {type(direction).__name__}"
        )
    if direction._space is not space:
        raise ValueError("this direction comes from another call of tb.nn.start, and means nothing for this one")
    return direction._row
