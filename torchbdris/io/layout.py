"""Which axes of three arrays hold matrices that multiply, and which hold the realisations.

Each array can be read as a batch of matrices in a few ways: with the batch first or last, and with or without axes of
length 1 that were lost on saving. Of the combinations that form a link, those that assume the least are kept. One is
taken only where it is alone.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

CONVENTIONS = {"paper": "H + F Theta G^H, with G Nt x M", "forward": "H + F Theta G, with G M x Nt"}
AXES = ("first", "last")
Shape = tuple[int, ...]

# How far a reading is from the shapes as they stand.
_LITERAL, _TRAILING_DROPPED, _SQUEEZED, _TURNED, _MIXED = range(5)


class Stored(NamedTuple):
    """What is known of an array before it is read.

    That is its shape, how many of its leading axes count realisations for certain, and whether a formula transposes it.
    A `missing` link is the side of a cascaded channel that has no variable. It fits any M.
    """

    shape: Shape
    cells: int
    transposed: bool = False
    missing: bool = False


class Rules(NamedTuple):
    """What is known about a reading.

    Attributes:
        matlab: whether trailing axes of length 1 were dropped on saving.
        lenient: whether a vector may be a row or a column, and each array may have its realisations on its own side.
            Then the reading in which most links vary is taken. A formula allows this, as it settles the conjugates.
        uplink: whether the users are expected to transmit, where the shapes allow both.
        real: whether real arrays are known to be real channels, so that no axis of length 2 holds an imaginary part.
    """

    convention: str | None = None
    axis: str | None = None
    matlab: bool = False
    lenient: bool = False
    uplink: bool = False
    real: bool = False


class UnknownAxes(ValueError):
    """The shapes do not say what each axis counts. Naming some axes may."""


class NoFit(UnknownAxes):
    """The shapes allow no reading."""


class MatrixBatch(NamedTuple):
    """One array read as a batch of matrices."""

    batch: Shape
    matrix: Shape
    batch_last: bool

    def apply(self, array: np.ndarray) -> np.ndarray:
        if self.batch_last:
            return np.moveaxis(array.reshape(self.matrix + self.batch), (0, 1), (-2, -1))
        return array.reshape(self.batch + self.matrix)


class AxisLayout(NamedTuple):
    """A consistent reading of `F`, `G` and, unless it is blocked, `H`."""

    convention: str
    axis: str
    fits: tuple[MatrixBatch, ...]


def _fits(stored: Stored, axis: str, may_squeeze: bool) -> Iterator[tuple[int, MatrixBatch]]:
    shape, cells = stored[:2]
    if cells or len(shape) < 2:
        if len(shape) - cells <= 2:
            yield from ((_LITERAL, MatrixBatch(shape[:cells], matrix, False)) for matrix in _matrices(shape[cells:]))
    elif axis == "first":
        yield _LITERAL, MatrixBatch(shape[:-2], shape[-2:], False)
    else:
        yield _LITERAL, MatrixBatch(shape[2:], shape[:2], True)
    if may_squeeze and not cells and len(shape) in (1, 2):
        count, rest = (shape[:1], shape[1:]) if axis == "first" else (shape[-1:], shape[:-1])
        for matrix in _matrices(rest):
            trailing = axis == "first" and matrix[1] == 1
            yield _TRAILING_DROPPED if trailing else _SQUEEZED, MatrixBatch(count, matrix, axis == "last")


def _matrices(shape: Shape) -> list[Shape]:
    if len(shape) == 2:
        return [shape]
    size = shape[0] if shape else 1
    return [(size, 1), (1, size)] if size > 1 else [(1, 1)]


def _options(stored: Stored, side: str, may_squeeze: bool, rules: Rules) -> list[tuple[int, MatrixBatch]]:
    options = list(_fits(stored, side, may_squeeze))
    if rules.lenient:
        if rules.axis is None and len(stored.shape) > 2:
            options += [(_MIXED, fit) for _, fit in _fits(stored, AXES[side == "first"], False)]
        turned = [(cost, fit._replace(matrix=fit.matrix[::-1])) for cost, fit in options if 1 in fit.matrix]
        options += [(max(cost, _TURNED), fit) for cost, fit in turned]
    return options


def _varies(fit: MatrixBatch) -> bool:
    return max(fit.batch, default=1) > 1


def _elements(stored: list[Stored], fits: tuple[MatrixBatch, ...], convention: str) -> int:
    """M, or 0 if the fits do not agree."""
    F, G, *H = (fit.matrix[:: -1 if each.transposed else 1] for each, fit in zip(stored, fits, strict=True))
    nt, elements = G if convention == "paper" else G[::-1]
    sizes = {size for size, each in zip((F[1], elements), stored, strict=False) if not each.missing}
    batches = {fit.batch for fit in fits if _varies(fit)}
    return sizes.pop() if len(sizes) == 1 and all(matrix == (F[0], nt) for matrix in H) and len(batches) <= 1 else 0


def _cost(
    stored: list[Stored], choice: tuple[tuple[int, MatrixBatch], ...], elements: int, lenient: bool
) -> tuple[int, ...]:
    """A vector runs along the elements, unless the file's own axes say that the surface has only one."""
    lowest = max(cost for cost, _ in choice)
    whole = all(
        len(x.shape) == len(fit.batch) + 2 and not x.missing for x, (_, fit) in zip(stored, choice, strict=True)
    )
    single = elements == 1 and not (whole and lowest == _LITERAL)
    return single, lenient * sum(not _varies(fit) for _, fit in choice), lowest


def layouts(stored: list[Stored], rules: Rules) -> list[AxisLayout]:
    """The consistent readings that assume the fewest lost axes. MATLAB always drops trailing ones, so those pass."""
    convention, axis, matlab, lenient, *_ = rules
    # With plain matrices alone, a lost axis would explain away a mistake such as a transposed link.
    may_squeeze = axis is not None or any(len(each.shape) > 2 or each.cells for each in stored)
    best: dict[tuple[str, tuple[MatrixBatch, ...]], tuple[tuple[int, ...], AxisLayout]] = {}
    for name, side in product([convention] if convention else CONVENTIONS, [axis] if axis else AXES):
        each = [_options(link, side, may_squeeze, rules) for link in stored]
        # Most pairs of the first two links disagree already, which spares trying them with a direct link.
        paths = [pair for pair in product(*each[:2]) if _elements(stored[:2], (pair[0][1], pair[1][1]), name)]
        options = [
            (_cost(stored, choice, elements, lenient), fits)
            for choice in (path + direct for path, direct in product(paths, product(*each[2:])))
            if (elements := _elements(stored, fits := tuple(fit for _, fit in choice), name))
        ]
        *caveats, lowest = least = min((cost for cost, _ in options), default=(0,))
        tied = [fits for cost, fits in options if cost == least]
        if axis is not None:
            # The user has said that this axis counts realisations, so take it so in every array if that fits.
            tied = [fits for fits in tied if all(fit.batch for fit in fits)] or tied
        for fits in tied:
            # The side makes no difference to an array that holds one matrix.
            key = tuple(fit if _varies(fit) else MatrixBatch((), fit.matrix, False) for fit in fits)
            entry = (
                (*caveats, _LITERAL if matlab and lowest == _TRAILING_DROPPED else lowest),
                AxisLayout(name, side, fits),
            )
            best[name, key] = min(best.get((name, key), entry), entry, key=lambda each: each[0])
    cheapest = min((cost for cost, _ in best.values()), default=None)
    return [layout for cost, layout in best.values() if cost == cheapest]


def find_layout(stored: dict[str, Stored], rules: Rules, formula: str | None = None) -> AxisLayout:
    """The one reading of `F`, `G` and perhaps `H`, given by name in that order."""
    found = layouts(list(stored.values()), rules)
    if len(found) == 1:
        return found[0]
    shapes = ", ".join(f"{name} {each.shape}" for name, each in stored.items() if not each.missing)
    if not found:
        known = {"link": formula, "convention": None if formula else rules.convention, "realisation_axis": rules.axis}
        given = "".join(f" with {name}={value}" for name, value in known.items() if value)
        transmitter = "M x Nt, as they enter" if formula else "Nt x M (convention=paper) or M x Nt (convention=forward)"
        raise NoFit(
            f"mismatched shapes{given}: {shapes}. The direct link must be Nr x Nt, the link to the receiver Nr x M, "
            f"and the link from the transmitter {transmitter}, with equally many realisations on the first or the last "
            "axis. If each link is a 2-D array of realisations whose singleton axis was dropped, set realisation_axis"
        )
    fixes = []
    if len({layout.convention for layout in found}) > 1:
        fixes.append(" or ".join(f"input.convention={name} ({text})" for name, text in CONVENTIONS.items()))
    if len({layout.axis for layout in found}) > 1:
        fixes.append("input.realisation_axis=first or input.realisation_axis=last")
    advice = (
        f"Set {', and '.join(fixes)}; in Python, the argument of that name"
        if fixes
        else "Save them with all their axes"
    )
    raise UnknownAxes(f"the shapes allow {len(found)} readings: {shapes}. {advice}")
