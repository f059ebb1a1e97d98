"""From a file's arrays to the three links: the axes that a user names, and a search for the meaning of the rest."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from torchbdris.data.channel import Channel
from torchbdris.data.checks import broadcast_batch
from torchbdris.io.arrays import Variable, joined
from torchbdris.io.formula import Factor, Formula
from torchbdris.io.layout import AXES, Fit, NoFit, Rules, Stored, find_layout


class Axes(NamedTuple):
    """Each counts the axes of an array as it is stored, from 0, or from -1 backwards."""

    complex_axis: str | int | None = None
    matrix_axes: Sequence[int] | None = None
    user_axis: int | None = None

    def check(self) -> "Axes":
        def whole(value: Any) -> bool:
            return isinstance(value, Integral) and not isinstance(value, bool)

        if not (self.complex_axis in (None, *AXES) or whole(self.complex_axis)):
            raise ValueError(f"complex_axis must be first, last or the number of an axis; got {self.complex_axis!r}")
        pair = self.matrix_axes
        if pair is not None and not (isinstance(pair, Sequence) and len(pair) == 2 and all(map(whole, pair))):
            raise ValueError(f"matrix_axes must be the numbers of two axes, such as [2, 4]; got {pair!r}")
        if self.user_axis is not None and not whole(self.user_axis):
            raise ValueError(f"user_axis must be the number of an axis; got {self.user_axis!r}")
        return self


class Part(NamedTuple):
    """How one array becomes a link.

    Attributes:
        order: its axes, with that of the real and imaginary parts and that of the users first, if it has them.
        users: the length of its user axis, or 0.
        stored: what remains after those two.
    """

    order: list[int]
    split: bool
    users: int
    stored: Stored
    factor: Factor
    fit: Fit = Fit((), (), False)

    def by_user(self, array: np.ndarray) -> list[np.ndarray]:
        array = array.reshape(array.shape + (1,) * (len(self.order) - array.ndim)).transpose(self.order)
        array = joined(*array) if self.split else array
        array = array.conj() if self.factor.conjugated else array
        matrices = [self.fit.apply(each) for each in (array if self.users else [array])]
        return [each.swapaxes(-1, -2) for each in matrices] if self.factor.transposed else matrices


class Plan(NamedTuple):
    """A reading of `F`, `G` and perhaps `H`. `users` is 0 without a user axis."""

    parts: list[Part]
    convention: str
    users: int


def plan(links: dict[str, Variable], formula: Formula | None, axes: Axes, rules: Rules) -> Plan:
    """From the shapes alone."""
    if axes.complex_axis is not None and not any(link.is_real for link in links.values()):
        raise NoFit("complex_axis is set, but the links are complex already")
    factors = [factor for factor in formula or map(Factor, links) if factor]
    failure = None
    for with_users in _user_hypotheses(list(links.values()), axes):
        try:
            return _plan(links, factors, with_users, axes, rules, formula and str(formula))
        except NoFit as error:
            failure = failure or error
    shapes = ", ".join(f"{label} {link.shape}" for label, link in links.items())
    raise failure or NoFit(f"user_axis={axes.user_axis} is not an axis of the links to the users: {shapes}")


def _rank(link: Variable, axes: Axes) -> int:
    return len(link.shape) - (axes.complex_axis is not None and link.is_real)


def _user_hypotheses(links: list[Variable], axes: Axes) -> Iterator[tuple[bool, ...]]:
    """Which links have the user axis, likeliest first: those with the most axes."""
    if axes.user_axis is None:
        yield (False,) * len(links)
        return
    ranks = [_rank(link, axes) for link in links]
    likely = [rank == max(ranks) for rank in ranks]
    # With three axes, the users' links may be vectors, beside a batch of matrices from the transmitter.
    likely[1] &= ranks[1] > 3 or axes.matrix_axes is not None
    choices = [each for each in product((True, False), repeat=len(links)) if each[0] or any(each[2:])]
    yield from sorted(choices, key=lambda each: sum(a != b for a, b in zip(each, likely, strict=True)))


def _plan(
    links: dict[str, Variable],
    factors: list[Factor],
    with_users: tuple[bool, ...],
    axes: Axes,
    rules: Rules,
    formula: str | None,
) -> Plan:
    most = max(len(link.shape) for link in links.values())
    parts = [
        _part(label, link, factor, has_users, axes, most if rules.matlab else 0)
        for (label, link), factor, has_users in zip(links.items(), factors, with_users, strict=True)
    ]
    users = {part.users for part in parts} - {0, 1}
    if len(users) > 1:
        counts = ", ".join(f"{label} has {part.users}" for label, part in zip(links, parts, strict=True) if part.users)
        raise NoFit(f"the links differ in their users on axis {axes.user_axis}: {counts}")
    stored = [part.stored for part in parts]
    if axes.matrix_axes is not None:
        stored, rules = [each._replace(shape=each.shape[-2:], cells=0) for each in stored], rules._replace(axis=None)
    layout = find_layout(dict(zip(links, stored, strict=True)), rules, formula)
    fits = list(layout.fits)
    if axes.matrix_axes is not None:
        batches = _aligned({label: part.stored.shape[:-2] for label, part in zip(links, parts, strict=True)})
        fits = [Fit(batch, fit.matrix, False) for batch, fit in zip(batches, fits, strict=True)]
    parts = [part._replace(fit=fit) for part, fit in zip(parts, fits, strict=True)]
    return Plan(parts, layout.convention, max(users, default=int(any(with_users))))


def _part(label: str, link: Variable, factor: Factor, has_users: bool, axes: Axes, padded: int) -> Part:
    shape, split = link.shape, axes.complex_axis is not None and link.is_real
    plain = _rank(link, axes) == 2 and not has_users
    if axes.matrix_axes is not None and not plain and not split and axes.user_axis is None:
        shape += (1,) * (padded - len(shape))

    def index(axis: int, name: str) -> int:
        if not -len(shape) <= axis < len(shape):
            raise NoFit(f"{name} names axis {axis}, but {label} has shape {shape}")
        return axis % len(shape)

    front, back = [], []
    if split:
        front.append(index({"first": link.cells, "last": -1}.get(axes.complex_axis, axes.complex_axis), "complex_axis"))  # type: ignore[arg-type]
        if shape[front[0]] != 2:
            raise NoFit(f"complex_axis={axes.complex_axis} needs an axis of length 2, but {label} has shape {shape}")
    if has_users and axes.user_axis is not None:
        front.append(index(axes.user_axis, "user_axis"))
    if axes.matrix_axes is not None and not plain:
        # In a link without the user axis, the axes beyond it are one nearer.
        gap = None if has_users else axes.user_axis
        shifts = [0 if gap is None else (a < gap < 0) - (a > gap >= 0) for a in axes.matrix_axes]
        back = [index(axis + shift, "matrix_axes") for axis, shift in zip(axes.matrix_axes, shifts, strict=True)]
    if len({*front, *back}) < len(front + back):
        raise NoFit(f"complex_axis, matrix_axes and user_axis must name different axes of {label} {shape}")
    rest = [axis for axis in range(len(shape)) if axis not in front + back] + back
    cells = sum(axis < link.cells for axis in rest)
    stored = Stored(tuple(shape[axis] for axis in rest), cells, factor.transposed)
    return Part(front + rest, split, shape[front[-1]] if has_users else 0, stored, factor)


def _aligned(batches: dict[str, tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The batch shapes, less the axes that have length 1 in all of them."""
    varying = {label: batch for label, batch in batches.items() if math.prod(batch) > 1}
    if len(set(map(len, varying.values()))) > 1:
        varying = {label: tuple(size for size in batch if size > 1) for label, batch in varying.items()}
        if len(set(varying.values())) > 1:
            raise NoFit(f"the links differ in their batch axes: {batches}")
    try:
        whole = broadcast_batch(**varying)
    except ValueError as error:
        raise NoFit(str(error)) from None
    return [
        tuple(size for size, most in zip(varying.get(label, ()), whole, strict=False) if most > 1) for label in batches
    ]


def coupling_matrices(
    label: str, variable: Variable, array: np.ndarray, axes: Axes, links: Plan, channel: Channel
) -> np.ndarray:
    """The coupling in `array`, with axes that broadcast against those of the `channel` that `links` gave."""
    size, batch = (channel.elements,) * 2, channel.batch_shape
    named = axes if _rank(variable, axes) > 3 else Axes(axes.complex_axis if len(variable.shape) > 2 else None)
    part = _part(label, variable, Factor(label), False, named, 0)
    shape = part.stored.shape
    fits = [Fit(shape[:-2], size, False)] * (shape[-2:] == size)
    fits += [Fit(shape[2:], size, True)] * (shape[:2] == size and not variable.cells and named.matrix_axes is None)
    if not fits:
        raise NoFit(f"{label} must be M x M with M={size[0]}, or a batch of such; got shape {variable.shape}")
    fit = fits[-1] if any(each.fit.batch_last for each in links.parts) else fits[0]
    own, varying = tuple(n for n in fit.batch if n > 1), tuple(n for n in batch if n > 1)
    if own and varying and own != varying and not (len(own) == 1 and batch.count(own[0]) == 1):
        raise NoFit(f"{label} has the batch {fit.batch}, which does not single out axes of the links' {tuple(batch)}")
    placed = tuple(n if n in own else 1 for n in batch) if varying else own
    return part._replace(fit=fit._replace(batch=placed)).by_user(array)[0]
