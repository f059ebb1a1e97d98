"""The readings of a file that fit its shapes, but are guesses or look like mistakes."""

from collections.abc import Iterator

from torchbdris.io.arrays import Variable
from torchbdris.io.axes import Axes, ChannelAxes, LinkAxes
from torchbdris.io.formula import Formula
from torchbdris.io.layout import Rules, layouts


def ambiguities(
    names: list[str],
    links: list[Variable],
    chosen: ChannelAxes,
    formula: Formula | None,
    axes: Axes,
    rules: Rules,
    real: bool,
) -> Iterator[str]:
    """Yield each guess that the `chosen` reading would be, with what settles it. `real` rules out a complex axis."""
    named = list(zip(names, links, chosen.parts, strict=True))
    twos = [(name, link, part) for name, link, part in named if 2 in part.fit.batch[link.cells :]]
    counted = rules.axis is not None and all(len(part.fit.batch) == 1 for *_, part in twos)
    if twos and not (real or counted) and all(link.is_real and not part.split for _, link, part in twos):
        yield (
            f"an axis of length 2 in {', '.join(name for name, *_ in twos)} may hold the real and imaginary parts. "
            "If so, name it with complex_axis. If these are two real realisations, set complex_axis=none"
        )
    if formula:
        yield from _in_formula(formula, links, chosen)
    elif rules.convention is None and (turned := [name for name, _, part in named if _became_a_row(part)]):
        yield (
            f"{', '.join(turned)} must be turned into a row to fit, and shapes cannot say whether that takes a "
            "conjugate. Say so with link, as in link='hd^H + hr^H Theta G', or with ^T for none"
        )
    elif axes.matrix_axes is None and any(part.fit.batch for part in chosen.parts):
        fixed = [name for name, _, part in named if not part.fit.batch]
        others = layouts([part.stored for part in chosen.parts], rules._replace(lenient=True))
        if fixed and any(all(fit.batch for fit in layout.fits) for layout in others):
            yield (
                f"{', '.join(fixed)} may be one fixed matrix, or a vector for each realisation. For the first, name "
                "the matrix_axes. For the second, give link"
            )


def _in_formula(formula: Formula, links: list[Variable], chosen: ChannelAxes) -> Iterator[str]:
    surface, F, G = formula.surface, *chosen.parts[:2]
    if surface.conjugated or (surface.transposed and not formula.is_cascaded):
        yield (
            f"the link has {surface}, but every theta that you give or get is the matrix that stands in that place. So "
            f"write Theta there, and take each theta for your {surface}. No rate changes"
        )
    stacks = [bool(part.subcarriers or part.fit.batch) for part in (F, G)]
    mirrored = links[0].shape == links[1].shape[::-1] and 1 not in links[0].shape
    if not (formula.direct or formula.is_cascaded) and stacks[0] != stacks[1] and mirrored:
        fixed, stack = (F, G)[:: -1 if stacks[0] else 1]
        yield (
            f"{fixed.factor.name} may be one fixed matrix, or a vector for each of those in {stack.factor.name}. For "
            f"the first, save {stack.factor.name} with all three axes. For the second, save both with the same order "
            "of axes"
        )


def _became_a_row(part: LinkAxes) -> bool:
    """Whether a vector without a row axis was read as a row. Users that come before the vector's axis are its rows."""
    rows, columns = part.fit.matrix
    stacked = part.users and part.order[part.split] < max(part.order[part.split :]) and not part.fit.batch_last
    return rows == 1 < columns and part.squeezed and not stacked


def caveats(names: list[str], chosen: ChannelAxes, formula: Formula | None) -> Iterator[str]:
    """Yield the warnings for a reading that is just what was asked for, but is unusual."""
    if len(set(names)) < len(names):
        yield f"one variable, {max(names, key=names.count)}, is given for two links"
    (nr, elements), (_, nt) = (part.matrix for part in chosen.parts[:2])
    if formula and not (formula.direct or formula.is_cascaded) and elements == 1 < nr == nt:
        yield f"the surface has one element, between {nr} antennas at each end. If it has {nr}, transpose both links"
