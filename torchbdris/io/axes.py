"""What each axis of a file's links counts, decided from the shapes alone.

A user names the axes of the transmitters, the users, the subcarriers, and the real and imaginary parts. Not every link
has each of them, so `plan` tries which do. It sets those axes aside, and `layout.py` finds the matrices and the
realisations in the rest. A plan that fits only by an assumption is refused.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple, cast

import numpy as np

from torchbdris.data.checks import broadcast_batch
from torchbdris.io.arrays import Variable, joined
from torchbdris.io.formula import Factor, Formula
from torchbdris.io.layout import AXES, MatrixBatch, NoFit, Rules, Shape, Stored, UnknownAxes, find_layout, layouts

ONE = Variable((1, 1), lambda: np.ones((1, 1), np.complex64), "complex64")


class Axes(NamedTuple):
    """The axes that a user has named.

    Each counts the axes of an array as it is stored, from 0, or from -1 backwards.
    """

    complex_axis: str | int | None = None
    matrix_axes: Sequence[int] | None = None
    user_axis: int | None = None
    subcarrier_axis: int | None = None


def check_axes(options: dict[str, Any]) -> Axes:
    """Return the axes among the `options` of `load_channel`."""
    parts, pair = options["complex_axis"], options["matrix_axes"]
    if pair is not None and not (isinstance(pair, Sequence) and len(pair) == 2):
        raise ValueError(f"matrix_axes must be the numbers of two axes, such as [2, 4]; got {pair!r}")
    numbers = [(name, options[name]) for name in ("user_axis", "subcarrier_axis", "transmitter_axis")]
    numbers = [(name, axis) for name, axis in numbers if axis is not None] + [("matrix_axes", x) for x in pair or ()]
    if parts not in (None, "none", *AXES):
        numbers.append(("complex_axis, unless it is first, last or none,", parts))
    for name, axis in numbers:
        if isinstance(axis, bool) or not isinstance(axis, Integral):
            raise ValueError(f"{name} must be the number of an axis; got {axis!r}")
    return Axes(None if parts == "none" else parts, pair, options["user_axis"], options["subcarrier_axis"])


class LinkAxes(NamedTuple):
    """How one array becomes a link.

    Attributes:
        order: its axes, after any that hold the real and imaginary parts, the users and the subcarriers.
        users: the length of its user axis, or 0.
        subcarriers: likewise.
        stored: what remains after those three.
        restored: the shape that it has with the axes of length 1 that it lacks.
        flipped: whether its axes are reversed first.
        transmitter_axis: the stored axis of the transmitters. The other fields describe one transmitter's array.
    """

    order: list[int]
    split: bool
    users: int
    subcarriers: int
    stored: Stored
    factor: Factor
    restored: tuple[int, ...]
    fit: MatrixBatch = MatrixBatch((), (), False)
    flipped: bool = False
    transmitter_axis: int | None = None

    @property
    def matrix(self) -> Shape:
        """The rows and the columns, as the link enters a formula."""
        return self.fit.matrix[:: -1 if self.factor.transposed else 1]

    @property
    def squeezed(self) -> bool:
        """Whether it was saved without the axis of its rows, or that of its columns."""
        return len(self.stored.shape) < len(self.fit.batch) + 2

    @property
    def first_matrix_axis(self) -> int:
        """The stored axis at which its matrix or vector begins."""
        rest = self.order[len(self.order) - len(self.stored.shape) :]
        return rest[0 if self.fit.batch_last else min(len(self.fit.batch), len(rest) - 1)] if rest else 0

    def by_user(self, array: np.ndarray) -> list[np.ndarray]:
        """Return each user's matrices, with any subcarriers on the last batch axis."""
        if self.transmitter_axis is not None:
            alone = self._replace(transmitter_axis=None)
            transmitters = map(alone.by_user, np.moveaxis(array, self.transmitter_axis, 0))
            return [np.concatenate(matrices, -1) for matrices in zip(*transmitters, strict=True)]
        array = (array.T if self.flipped else array).reshape(self.restored).transpose(self.order)
        array = joined(*array) if self.split else array
        array = array.conj() if self.factor.conjugated else array
        array = array if self.factor.scale == 1 else array * self.factor.scale
        matrices = [
            np.stack([self.fit.apply(one) for one in each], -3) if self.subcarriers else self.fit.apply(each)
            for each in (array if self.users else [array])
        ]
        return [each.swapaxes(-1, -2) for each in matrices] if self.factor.transposed else matrices

    def meanings(self, shape: Shape, rows: str, columns: str) -> list[str]:
        """Say what each axis of the stored `shape` counts, given what the link's rows and columns do."""
        matrix = [*zip(self.fit.matrix, (columns, rows) if self.factor.transposed else (rows, columns), strict=True)]
        batch = [(size, "realisations") for size in self.fit.batch]
        sizes = [(2 * self.split, "real and imaginary parts"), (self.users, "users"), (self.subcarriers, "subcarriers")]
        sizes += matrix + batch if self.fit.batch_last else batch + matrix
        # Axes of length 1 come and go, but the longer ones keep their order.
        longer = [axis for axis in self.order if self.restored[axis] > 1]
        named = sorted(zip(longer, [name for size, name in sizes if size > 1], strict=True), reverse=self.flipped)
        names = (name for _, name in named)
        return [
            "transmitters" if axis == self.transmitter_axis else next(names) if size > 1 else "1"
            for axis, size in enumerate(shape)
        ]


class ChannelAxes(NamedTuple):
    """A reading of `F`, `G` and perhaps `H`, as they enter `H + F Θ G`. A count is 0 without such an axis."""

    parts: list[LinkAxes]
    convention: str
    users: int
    subcarriers: int
    transmitters: int = 0


def plan(
    links: dict[str, Variable], formula: Formula | None, axes: Axes, rules: Rules, transmitter_axis: int | None
) -> ChannelAxes:
    """Decide how to read the link to the receivers, that from the transmitters, and perhaps the direct one.

    The side of a cascaded channel that has no variable is `ONE`.
    """
    if transmitter_axis is not None:
        return _plan_transmitters(links, formula, axes, rules, transmitter_axis)
    chosen = _plan_restored(links, formula, axes, rules)
    _check_no_guess(links, chosen, formula, axes, rules)
    return chosen


def _plan_restored(links: dict[str, Variable], formula: Formula | None, axes: Axes, rules: Rules) -> ChannelAxes:
    """Try first the shapes that links with one antenna at each end had before they lost an axis."""
    for shapes, flipped in _one_antenna_shapes(list(links.values()), axes, rules) if formula else ():
        restored = {label: x._replace(shape=shape) for (label, x), shape in zip(links.items(), shapes, strict=True)}
        with contextlib.suppress(NoFit):
            found = _plan_hypotheses(restored, formula, axes, rules)
            parts = [part._replace(flipped=index == flipped) for index, part in enumerate(found.parts)]
            return found._replace(parts=parts)
    return _plan_hypotheses(links, formula, axes, rules)


def _plan_transmitters(
    links: dict[str, Variable], formula: Formula | None, axes: Axes, rules: Rules, axis: int
) -> ChannelAxes:
    """Plan the links of one transmitter, and note where each array holds the others.

    The link to the receivers does not depend on the transmitter, nor that from the transmitters on the user. Each may
    lack that axis, or have it at length 1.
    """
    if formula and formula.is_cascaded:
        raise ValueError("a cascaded channel has one transmitter, so transmitter_axis cannot go with it")
    if axis in (axes.user_axis, axes.subcarrier_axis, axes.complex_axis, *(axes.matrix_axes or ())):
        raise NoFit(f"transmitter_axis={axis} is also named as another axis")
    (F, G, *H), user = (link.shape for link in links.values()), axes.user_axis
    rank = len(H[0]) if H else len(F) + (_length(F, axis) != 1)
    in_G = _beside(axis, [user]) if user is not None and len(G) < rank else axis
    count = _length(G, in_G)
    if count is None or (H and _length(H[0], axis) != count):
        shapes = ", ".join(f"{label} {link.shape}" for label, link in [*links.items()][1:])
        raise NoFit(f"transmitter_axis={axis} must be an axis of the same length in {shapes}")
    dropped = [
        [axis] if len(F) == rank and _length(F, axis) == 1 else [],
        [in_G, user] if user is not None and len(G) == rank and _length(G, user) == 1 else [in_G],
        [axis],
    ]
    single = {label: _without_axes(link, gone) for (label, link), gone in zip(links.items(), dropped, strict=False)}
    nearer = Axes._make(_beside(named, [axis]) for named in axes)
    found = plan(single, formula, nearer, rules, None)
    places = [None, in_G % len(G), *(axis % len(shape) for shape in H)]
    parts = [part._replace(transmitter_axis=place) for part, place in zip(found.parts, places, strict=True)]
    return found._replace(parts=parts, transmitters=count)


def _length(shape: Shape, axis: int) -> int | None:
    return shape[axis] if -len(shape) <= axis < len(shape) else None


def _without_axes(link: Variable, axes: list[int]) -> Variable:
    gone = {axis % len(link.shape) for axis in axes}
    shape = tuple(size for axis, size in enumerate(link.shape) if axis not in gone)
    return link._replace(shape=shape, cells=link.cells - sum(axis < link.cells for axis in gone))


def _one_antenna_shapes(links: list[Variable], axes: Axes, rules: Rules) -> Iterator[tuple[list[Shape], int | None]]:
    """Fit the direct link to links that are vectors.

    With one antenna at each end, the direct link is a number where the others are vectors, and may lack that axis.

    This yields the shapes with it put back, and which link is stacked the other way round, if one is.
    """
    side = {"first": 0, "last": -1}.get(str(rules.axis))
    named = [axis for axis in (axes.user_axis, axes.subcarrier_axis, side) if axis is not None]
    if len(links) < 3 or axes.matrix_axes or axes.complex_axis is not None or any(link.cells for link in links):
        return
    F, G, H = (link.shape for link in links)
    if not 0 < len(long := [size for size in H if size > 1]) <= len(named):
        return
    for index, (shape, other) in enumerate([(F, G), (G, F)]):
        flips = axes.user_axis is None and len(shape) == 2 and other == shape[::-1] != shape
        for elements in range(len(shape)):
            direct = (*shape[:elements], 1, *shape[elements + 1 :])
            free = shape[elements] > 1 and elements not in [axis % len(shape) for axis in named]
            if free and [size for size in direct if size > 1] == long:
                yield [shape, shape, direct] if flips else [F, G, direct], 1 - index if flips else None


def _plan_hypotheses(links: dict[str, Variable], formula: Formula | None, axes: Axes, rules: Rules) -> ChannelAxes:
    if axes.complex_axis is not None and not any(link.is_real for link in links.values()):
        raise NoFit("complex_axis is set, but the links are complex already")
    factors = [each or Factor("") for each in formula[: len(links)]] if formula else [*map(Factor, links)]
    failure, ranks = None, [_rank(link, axes) for link in links.values()]
    shared = axes.user_axis is not None and _length([*links.values()][1].shape, axes.user_axis) == 1
    for swept in _subcarrier_hypotheses(ranks, axes):
        for with_users in _user_hypotheses(
            [rank - each for rank, each in zip(ranks, swept, strict=True)], shared, axes, rules
        ):
            try:
                own = [_own_axes(axes, *each) for each in zip(with_users, swept, strict=True)]
                return _plan_beside_vectors(links, factors, own, axes, rules, formula and str(formula))
            except NoFit as error:
                failure = failure or error
    shapes = ", ".join(f"{label} {link.shape}" for label, link in links.items() if link is not ONE)
    raise failure or NoFit(f"user_axis={axes.user_axis} is not an axis of the links to the users: {shapes}")


def _rank(link: Variable, axes: Axes) -> int:
    return len(link.shape) - (axes.complex_axis is not None and link.is_real)


def _subcarrier_hypotheses(ranks: list[int], axes: Axes) -> list[tuple[bool, ...]]:
    """Which links have the subcarrier axis, likeliest first. Only a plain matrix can do without."""
    if axes.subcarrier_axis is None:
        return [(False,) * len(ranks)]
    return [each for each in product(*([True, False][: 1 + (rank <= 2)] for rank in ranks)) if any(each)]


def _user_hypotheses(ranks: list[int], shared: bool, axes: Axes, rules: Rules) -> list[tuple[bool, ...]]:
    """Which links have the user axis, likeliest first: those with the most axes.

    `shared` says that the link from the transmitter has the length 1 there.
    """
    if axes.user_axis is None:
        return [(False,) * len(ranks)]
    likely = [rank == max(ranks) for rank in ranks]
    # With three axes, the users' links may be vectors, beside a batch of matrices from the transmitter.
    likely[1] &= (
        shared or ranks[1] > 3 or axes.matrix_axes is not None or ranks[0] < ranks[1] == ranks[-1] * (len(ranks) > 2)
    )
    if rules.uplink and ranks[0] <= ranks[1]:
        likely = [ranks[0] == ranks[1] > 3, True, True][: len(ranks)]
    choices = [each for each in product((True, False), repeat=len(ranks)) if any(each)]
    return sorted(choices, key=lambda each: sum(a != b for a, b in zip(each, likely, strict=True)))


def _own_axes(axes: Axes, has_users: bool, has_subcarriers: bool) -> Axes:
    """Return `axes` for a link that may lack those two. In it, the axes beyond one that it lacks are one nearer."""
    lacking = ((axes.user_axis, has_users), (axes.subcarrier_axis, has_subcarriers))
    gaps = [gap for gap, has in lacking if gap is not None and not has]
    named = (_beside(axis, gaps) if has else None for axis, has in lacking)
    return Axes(axes.complex_axis, _beside(axes.matrix_axes, gaps), *named)


def _beside(axis: Any, gaps: Sequence[int]) -> Any:
    """Return the number of `axis`, or of each in a list, in an array that lacks the axes `gaps`."""
    if axis is None or isinstance(axis, str):
        return axis
    if isinstance(axis, Sequence):
        return [_beside(each, gaps) for each in axis]
    return axis + sum((axis < gap < 0) - (axis > gap >= 0) for gap in gaps)


def _plan_beside_vectors(
    links: dict[str, Variable], factors: list[Factor], own: list[Axes], axes: Axes, rules: Rules, formula: str | None
) -> ChannelAxes:
    """Do what `_plan_named` does, where each user's link may be a vector, and the link that they share is a matrix.

    That matrix has two axes in the place of the vector's one. So its subcarriers lie one further on if they follow it.
    """
    users, shared = (0, 1) if own[1].user_axis is None else (1, 0)
    (theirs, other), ranks = (own[users], own[shared]), [len(link.shape) for link in links.values()]
    if axes.matrix_axes or ranks[0] != ranks[1] or None in (*theirs[2:], other[3]) or other.user_axis is not None:
        return _plan_named(links, factors, own, axes, rules, formula)
    user, subcarrier = (axis + ranks[users] * (axis < 0) for axis in cast(tuple[int, int], theirs[2:]))
    failure = NoFit("the links do not have their subcarriers in the same place, before or after their antennas")
    for follows in (False, True):
        moved = other._replace(subcarrier_axis=_beside(subcarrier, [user]) + follows)
        try:
            found = _plan_named(
                links, factors, [moved if n == shared else x for n, x in enumerate(own)], axes, rules, formula
            )
        except NoFit as error:
            failure = error
            continue
        if follows == (found.parts[users].squeezed and found.parts[users].first_matrix_axis < subcarrier):
            return found
    raise failure


def _plan_named(
    links: dict[str, Variable], factors: list[Factor], own: list[Axes], axes: Axes, rules: Rules, formula: str | None
) -> ChannelAxes:
    # MATLAB drops trailing axes of length 1, so those that the other links have, or that are named, are put back.
    most = max(len(link.shape) for link in links.values()) if axes.matrix_axes and axes.user_axis is None else 0
    parts = [
        _set_aside(label, link, factor, each, rules.matlab * max(most, (each.subcarrier_axis or 0) + 1))
        for (label, link), factor, each in zip(links.items(), factors, own, strict=True)
    ]
    counts = {"users": [part.users for part in parts], "subcarriers": [part.subcarriers for part in parts]}
    for (name, each), axis in zip(counts.items(), axes[2:], strict=True):
        if len(set(each) - {0, 1}) > 1:
            listed = ", ".join(f"{label} has {count}" for label, count in zip(links, each, strict=True) if count)
            raise NoFit(f"the links differ in their {name} on axis {axis}: {listed}")
    stored = [part.stored for part in parts]
    if axes.matrix_axes is not None:
        stored, rules = [each._replace(shape=each.shape[-2:], cells=0) for each in stored], rules._replace(axis=None)
    layout = find_layout(dict(zip(links, stored, strict=True)), rules, formula)
    fits = list(layout.fits)
    if axes.matrix_axes is not None:
        batches = _common_batches({label: part.stored.shape[:-2] for label, part in zip(links, parts, strict=True)})
        fits = [MatrixBatch(batch, fit.matrix, False) for batch, fit in zip(batches, fits, strict=True)]
    parts = [part._replace(fit=fit) for part, fit in zip(parts, fits, strict=True)]
    if layout.convention == "paper":
        parts[1] = parts[1]._replace(factor=parts[1].factor._replace(transposed=True, conjugated=True))
    return ChannelAxes(parts, layout.convention, *map(max, counts.values()))


def _set_aside(label: str, link: Variable, factor: Factor, axes: Axes, padded: int = 0) -> LinkAxes:
    """Set aside the named `axes` of one link, after adding axes of length 1 until it has `padded` axes."""
    shape, split = link.shape, axes.complex_axis is not None and link.is_real
    plain = _rank(link, axes) == 2 and axes.user_axis is None and axes.subcarrier_axis is None
    if not plain and not split:
        shape += (1,) * (padded - len(shape))

    def index(axis: int, name: str) -> int:
        if not -len(shape) <= axis < len(shape):
            raise NoFit(f"{name} names axis {axis}, but {label} has shape {shape}")
        return axis % len(shape)

    front = []
    if split:
        front.append(index({"first": link.cells, "last": -1}.get(axes.complex_axis, axes.complex_axis), "complex_axis"))  # type: ignore[arg-type]
        if shape[front[0]] != 2:
            raise NoFit(f"complex_axis={axes.complex_axis} needs an axis of length 2, but {label} has shape {shape}")
    named = [None if axis is None else index(axis, name) for name, axis in zip(Axes._fields[2:], axes[2:], strict=True)]
    front += [axis for axis in named if axis is not None]
    back = [] if plain else [index(axis, "matrix_axes") for axis in axes.matrix_axes or ()]
    if len({*front, *back}) < len(front + back):
        given = [name for name, axis in axes._asdict().items() if axis is not None]
        raise NoFit(f"{' and '.join(given)} must name different axes of {label} {shape}")
    rest = [axis for axis in range(len(shape)) if axis not in front + back] + back
    cells = sum(axis < link.cells for axis in rest)
    stored = Stored(tuple(shape[axis] for axis in rest), cells, factor.transposed, not factor.name)
    users, subcarriers = (0 if axis is None else shape[axis] for axis in named)
    return LinkAxes(front + rest, split, users, subcarriers, stored, factor, shape)


def _common_batches(batches: dict[str, tuple[int, ...]]) -> list[tuple[int, ...]]:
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
    label: str,
    variable: Variable,
    array: np.ndarray,
    axes: Axes,
    links: ChannelAxes,
    batch: Shape,
    elements: int,
    size: tuple[int, int],
) -> np.ndarray:
    """The matrices of this `size` in `array`, with axes that broadcast against the `batch` of the `links`."""
    named = _own_axes(axes, False, axes.subcarrier_axis is not None)
    named = named if _rank(variable, axes) > 3 else Axes(axes.complex_axis if len(variable.shape) > 2 else None)
    part = _set_aside(label, variable, Factor(label), named)
    if part.subcarriers not in (0, 1, links.subcarriers):
        raise NoFit(f"{label} has {part.subcarriers} subcarriers, but the links have {links.subcarriers}")
    shape = part.stored.shape
    batch = batch[:-1] if part.subcarriers else batch
    fits = [MatrixBatch(shape[:-2], size, False)] if shape[-2:] == size else []
    if shape[:2] == size and not variable.cells and named.matrix_axes is None:
        fits.append(MatrixBatch(shape[2:], size, True))
    if size[0] < elements and len(shape) > 2 and not variable.cells and named.matrix_axes is None:
        # A link between surfaces has its realisations where the other links have theirs.
        ends = {each.fit.batch_last for each in links.parts if each.fit.batch}
        fits = [fit for fit in fits if fit.batch_last in ends or not ends]
    if not fits:
        wanted = f"M x M with M={size[0]}" if size[0] == elements else f"{size[0]} x {size[1]}"
        raise NoFit(f"{label} must be {wanted}, or a batch of such; got shape {variable.shape}")
    fit = fits[-1] if any(each.fit.batch_last for each in links.parts) else fits[0]
    own, varying = tuple(n for n in fit.batch if n > 1), tuple(n for n in batch if n > 1)
    if own and varying and own != varying and not (len(own) == 1 and batch.count(own[0]) == 1):
        raise NoFit(f"{label} has the batch {fit.batch}, which does not single out axes of the links' {tuple(batch)}")
    placed = tuple(n if n in own else 1 for n in batch) if varying else own
    return part._replace(fit=fit._replace(batch=placed)).by_user(array)[0]


def _check_no_guess(
    links: dict[str, Variable], chosen: ChannelAxes, formula: Formula | None, axes: Axes, rules: Rules
) -> None:
    """Refuse a plan that fits the shapes but is a guess, and say what settles it."""
    parts = dict(zip(links, chosen.parts, strict=True))
    twos = [label for label, part in parts.items() if 2 in part.fit.batch[links[label].cells :]]
    counted = rules.axis is not None and all(len(parts[label].fit.batch) == 1 for label in twos)
    if twos and not (rules.real or counted) and all(links[label].is_real and not parts[label].split for label in twos):
        raise UnknownAxes(
            f"an axis of length 2 in {', '.join(twos)} may hold the real and imaginary parts. "
            "If so, name it with complex_axis. If these are two real realisations, set complex_axis=none"
        )
    if formula:
        _check_stacks(formula, [link.shape for link in links.values()], chosen)
    elif rules.convention is None and (turned := [label for label, part in parts.items() if _became_a_row(part)]):
        raise UnknownAxes(
            f"{', '.join(turned)} must be turned into a row to fit, and shapes cannot say whether that takes a "
            "conjugate. Say so with link, as in link='hd^H + hr^H Theta G', or with ^T for none"
        )
    elif axes.matrix_axes is None and any(part.fit.batch for part in chosen.parts):
        fixed = [label for label, part in parts.items() if not part.fit.batch]
        others = layouts([part.stored for part in chosen.parts], rules._replace(lenient=True))
        if fixed and any(all(fit.batch for fit in layout.fits) for layout in others):
            raise UnknownAxes(
                f"{', '.join(fixed)} may be one fixed matrix, or a vector for each realisation. For the first, name "
                "the matrix_axes. For the second, give link"
            )


def _check_stacks(formula: Formula, shapes: list[Shape], chosen: ChannelAxes) -> None:
    """Without a direct link, nothing says whether an array opposite a stack of vectors is such a stack too."""
    F, G = chosen.parts[:2]
    stacks = [bool(part.subcarriers or part.fit.batch) for part in (F, G)]
    mirrored = shapes[0] == shapes[1][::-1] and 1 not in shapes[0]
    if not (formula.direct or formula.is_cascaded) and stacks[0] != stacks[1] and mirrored:
        fixed, stack = (G, F) if stacks[0] else (F, G)
        raise UnknownAxes(
            f"{fixed.factor.name} may be one fixed matrix, or a vector for each of those in {stack.factor.name}. For "
            f"the first, save {stack.factor.name} with all three axes. For the second, save both with the same order "
            "of axes"
        )


def _became_a_row(part: LinkAxes) -> bool:
    """Whether a vector without a row axis was read as a row. Users that come before the vector's axis are its rows."""
    rows, columns = part.fit.matrix
    stacked = part.users and part.order[part.split] < max(part.order[part.split :]) and not part.fit.batch_last
    return rows == 1 < columns and part.squeezed and not stacked
