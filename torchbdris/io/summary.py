"""The summary and the warnings that a user gets about a reading."""

import math
from collections.abc import Iterator

from torchbdris.io.arrays import Variable
from torchbdris.io.assembly import FileChannels
from torchbdris.io.axes import Axes, ChannelAxes, LinkAxes
from torchbdris.io.formula import Formula
from torchbdris.io.layout import CONVENTIONS, Rules, layouts


def caveats(
    names: list[str], links: list[Variable], chosen: ChannelAxes, formula: Formula | None, axes: Axes, rules: Rules
) -> Iterator[str]:
    named = list(zip(names, links, chosen.parts, strict=True))
    if len(set(names)) < len(names):
        yield f"one variable, {max(names, key=names.count)}, is given for two links"
    if pairs := [name for name, link, part in named if link.is_real and not part.split and 2 in part.fit.batch]:
        yield (
            f"{', '.join(pairs)}: an axis of length 2 was read as two real realisations. If it holds the real and "
            "imaginary parts, set complex_axis"
        )
    if formula:
        yield from _about_formula(formula, links, chosen)
        return
    if turned := [name for name, _, part in named if _became_a_row(part)]:
        yield (
            f"{', '.join(turned)} had to be turned into a row to fit, which takes no conjugate. If the model has one, "
            "say so with link, as in link='hd^H + hr^H Theta G'"
        )
    elif axes.matrix_axes is None and any(part.fit.batch for part in chosen.parts):
        fixed = [name for name, _, part in named if not part.fit.batch]
        others = layouts([part.stored for part in chosen.parts], rules._replace(lenient=True))
        if fixed and any(all(fit.batch for fit in layout.fits) for layout in others):
            yield f"{', '.join(fixed)} was read as fixed. If it holds a vector for each realisation, give link"


def _about_formula(formula: Formula, links: list[Variable], chosen: ChannelAxes) -> Iterator[str]:
    surface, F, G = formula.surface, *chosen.parts[:2]
    if surface.conjugated or (surface.transposed and not formula.is_cascaded):
        yield (
            f"the link has {surface}. Every theta that you give or get is the matrix that stands in that place, so it "
            f"is your {surface}, and not your Theta. No rate changes"
        )
    if formula.direct or formula.is_cascaded:
        return
    (nr, elements), (_, nt) = F.matrix, G.matrix
    if elements == 1 < nr == nt:
        yield f"the surface has one element, between {nr} antennas at each end. If it has {nr}, transpose both links"
    stacks = [bool(part.subcarriers or part.fit.batch) for part in (F, G)]
    if stacks[0] != stacks[1] and links[0].shape == links[1].shape[::-1] and 1 not in links[0].shape:
        fixed, stack = (F, G)[:: -1 if stacks[0] else 1]
        yield (
            f"{fixed.factor.name} was read as one fixed matrix. If it holds a vector for each of those in "
            f"{stack.factor.name}, save both with the same order of axes"
        )


def _became_a_row(part: LinkAxes) -> bool:
    """Whether a vector without a row axis was read as a row. Users that come before the vector's axis are its rows."""
    rows, columns = part.fit.matrix
    stacked = part.users and part.order[part.split] < max(part.order[part.split :]) and not part.fit.batch_last
    return rows == 1 < columns and part.squeezed and not stacked


def summary(
    path: object,
    found: FileChannels,
    formula: Formula | None,
    chosen: ChannelAxes,
    names: dict[str, str],
    links: dict[str, Variable],
) -> str:
    channel, users = found.channel, found.users
    count = channel.batch_shape.numel() // max(chosen.subcarriers, 1)
    model = str(formula or CONVENTIONS[chosen.convention])
    model = model.removeprefix("H + ") + ", direct link blocked" if len(links) == 2 else model
    lines = [
        f"Read {count} realisation{'s' * (count != 1)} from {path}: "
        f"Nr={channel.rx_antennas}, Nt={channel.tx_antennas}, M={channel.elements}"
        + f", {chosen.subcarriers} subcarrier{'s' * (chosen.subcarriers > 1)}" * found.has_subcarriers
        + f", batch {tuple(channel.batch_shape)}" * (len(channel.batch_shape) > 1)
        + f", users={users}{', who transmit' * found.uplink}" * (users is not None)
        + f", transmitters={found.transmitters}" * (found.transmitters is not None),
        f"  model: {model}" + f" ({chosen.convention})" * (formula is None) + ", a cascaded channel" * channel.cascaded,
    ]
    for letter, (label, link), part in zip("FGH", links.items(), chosen.parts, strict=False):
        if not names[label]:
            continue
        fit = part.fit
        where = "cells" if link.cells else "the last axis" if fit.batch_last else "the first axis"
        where = where if len(fit.batch) == 1 or link.cells else "several axes"
        note = "" if count == 1 else f", realisations on {where}" if math.prod(fit.batch) > 1 else ", fixed"
        lines.append(f"  {'' if formula else f'{letter} = '}{names[label]} {link.shape}{note}")
    return "\n".join(lines)


def say(text: str) -> None:
    try:
        print(text)
    except UnicodeEncodeError:
        print(text.replace("Θ", "Theta").replace("ᴴ", "^H").encode("ascii", "replace").decode())
