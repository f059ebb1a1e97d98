"""Every way in which arrays of given shapes can form a link. Names and values play no part here."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations, permutations
from typing import Any, NamedTuple

import numpy as np

from torchbdris.io.arrays import EMPTY, Variable
from torchbdris.io.axes import ONE, Axes, ChannelAxes, LinkAxes, plan
from torchbdris.io.formula import Factor, Formula
from torchbdris.io.layout import AXES, NoFit, Rules
from torchbdris.io.transmitters import by_transmitter


class Choice(NamedTuple):
    """The arguments of `load_channel` that name axes, apart from those of the realisations and the subcarriers."""

    complex_axis: str | int | None = None
    matrix_axes: tuple[int, int] | None = None
    user_axis: int | None = None
    transmitter_axis: int | None = None


class Arrangement(NamedTuple):
    """What a `Choice` makes of the arrays. Each end's antennas are those of one user or one transmitter."""

    choice: Choice
    realisation_axis: str | None
    plan: ChannelAxes
    transmitters: int

    @property
    def arguments(self) -> dict[str, Any]:
        given = {"realisation_axis": self.realisation_axis, **self.choice._asdict()}
        return {name: list(x) if isinstance(x, tuple) else x for name, x in given.items() if x is not None}

    @property
    def realisations(self) -> int:
        return max(math.prod(part.fit.batch) for part in self.plan.parts)

    @property
    def antennas(self) -> tuple[int, int]:
        """The antennas of a receiver, and those of a transmitter."""
        return self.plan.parts[0].matrix[0], self.plan.parts[1].matrix[1]

    @property
    def elements(self) -> int:
        return max(self.plan.parts[0].matrix[1], self.plan.parts[1].matrix[0])

    @property
    def uplink(self) -> bool:
        F, G = self.plan.parts[:2]
        return F.users > 1 if G.stored.missing and F.matrix[0] > 1 else G.users > F.users and not F.stored.missing

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """The number of channels, and their Nr, Nt and M."""
        (nr, nt), users = self.antennas, max(self.plan.users, 1)
        nr, nt = (nr, nt * users) if self.uplink else (nr * users, nt * self.transmitters)
        return self.realisations, nr, nt, self.elements

    def batch_axes(self, part: LinkAxes) -> list[int]:
        """The batch axes, as the array is stored."""
        rest = part.order[len(part.order) - len(part.stored.shape) :]
        count = len(rest) - 2 if self.choice.matrix_axes else len(part.fit.batch)
        return rest[len(rest) - count :] if part.fit.batch_last else rest[:count]


def shape_of(variable: Variable) -> Variable:
    """Return the shape of a variable, which is all that matters here.

    So arrays of one shape share their arrangements.
    """
    return Variable(variable.shape, EMPTY.read, "float64" if variable.is_real else "complex128", variable.cells)


def choices(links: list[Variable]) -> Iterator[Choice]:
    """List the choices for the links to and from the surface, or for the one array of a cascaded channel."""
    splits: list[Any] = [None]
    if all(link.is_real for link in links):
        places = {"last": -1, "first": links[0].cells, 1: 1}
        splits += [name for name, at in places.items() if all(x.shape[at:][:1] == (2,) for x in links)]
    ranks = [len(link.shape) for link in links]
    fewest, most = min(ranks), max(ranks)
    for split in splits:
        yield Choice(split)
        if most < 3 + (split is not None):
            continue
        shapes = [link.shape for link in links if len(link.shape) == most]
        for axis in range(most):
            # Only one link has the users, though the other may have a place for them.
            if most <= fewest + 1 and sum(shape[axis] > 1 for shape in shapes) == 1:
                yield Choice(split, user_axis=axis)
        if most == fewest or (fewest == 2 and most > 3):
            wide = [axis for axis in range(most) if most < 5 or any(shape[axis] > 1 for shape in shapes)]
            yield from (Choice(split, pair) for pair in combinations(wide, 2))
    if len(links) == 2 and 3 <= ranks[0] <= ranks[1] <= ranks[0] + 1 <= 6:
        ends = {(0, 1), (2, 3), (1, 2)} if ranks[0] > 3 else {(0, 1), (2, 3)}
        yield from (Choice(None, None, *pair) for axes in sorted(ends) for pair in permutations(axes))


@lru_cache(2**16)
def arrangements(
    shapes: tuple[Variable | None, ...], turns: tuple[bool, ...], choice: Choice, matlab: bool
) -> tuple[Arrangement, ...]:
    """List the ways in which `F`, `G` and perhaps `H` fit together.

    `turns` says which enter as conjugate transposes, and `None` is the missing side of a cascaded channel.
    """
    factors = [shape and Factor(name, turn, turn) for name, shape, turn in zip("FGH", shapes, turns, strict=False)]
    links = {name: shape or ONE for name, shape in zip("FGH", shapes, strict=False)}
    axes, count, found = Axes(*choice[:3]), 1, []
    if choice.transmitter_axis is not None:
        if "H" in links and len(links["H"].shape) < 4:
            return ()
        blanks = [np.broadcast_to(0, link.shape) for link in links.values()]
        try:
            links, each, axes = by_transmitter(links, blanks, axes, choice.transmitter_axis)
        except NoFit:
            return ()
        if (count := len(each)) == 1:
            return ()
    flat = all(len(link.shape) - (choice.user_axis is not None) <= 2 for link in links.values())
    for side in (None,) if choice.matrix_axes else (None, *AXES):
        try:
            chosen = plan(links, Formula(*factors), axes, Rules("forward", side, matlab, True))  # type: ignore[arg-type]
        except NoFit:
            if not flat:
                break
        except ValueError:
            pass
        else:
            found.append(Arrangement(choice, side, chosen, count))
            if side is None and not flat:
                break
    # Users who differ in their direct links alone are a misreading.
    return tuple(each for each in found if choice.user_axis is None or any(x.users > 1 for x in each.plan.parts[:2]))
