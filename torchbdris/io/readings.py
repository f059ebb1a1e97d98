"""The readings that a file's shapes allow, likeliest first."""

import math
from collections.abc import Iterator
from itertools import combinations, permutations, product
from typing import Any, NamedTuple

from torchbdris.io.arrays import Variables, pairs
from torchbdris.io.axes import Axes, Part, plan
from torchbdris.io.formula import Factor, Formula, parse
from torchbdris.io.hints import roles_by_name
from torchbdris.io.layout import AXES, NoFit, Rules
from torchbdris.io.names import ROLES

_MOST_VARIABLES = 10


class Reading(NamedTuple):
    """One way to read a file.

    Attributes:
        arguments: those of `load_channel`.
        sizes: the channels, Nr, Nt and M that they give.
        links: the variables of `F`, `G` and perhaps `H`.
        batch_axes: those of `F`, as it is stored.
        uplink: whether it has users who transmit.
        turned: how many stored columns it takes as rows without a conjugate, which papers seldom mean.
        fixed: how many links are the same in all of several realisations.
    """

    arguments: dict[str, Any]
    sizes: tuple[int, int, int, int]
    links: dict[str, str]
    batch_axes: list[int]
    uplink: bool
    turned: int
    fixed: int

    @property
    def against_names(self) -> int:
        return sum(role not in roles_by_name(name) for role, name in self.links.items())

    @property
    def is_named(self) -> bool:
        """Whether the names say which end transmits."""
        ends = [role for role in self.links if role != "direct"]
        usual = all(self.links[role].rpartition(".")[2] in ROLES[role] for role in ends)
        telling = any(not roles_by_name(self.links[role]) >= set(ends) for role in ends)
        return usual or (telling and not self.against_names)


def readings(variables: Variables, matlab: bool) -> list[Reading]:
    found: dict[tuple[Any, ...], tuple[tuple[Any, ...], Reading]] = {}
    arrays = _candidates(variables)
    for F, G in permutations(arrays, 2):
        for axes, turns in product(_axes(arrays, F, G), product((False, True), repeat=2)):
            path = Formula(*(Factor(name, turn, turn) for name, turn in zip((F, G), turns, strict=True)))
            if not any(_fitting(arrays, path, axes, matlab)):
                continue
            directs = [Factor(name, turn, turn) for name in arrays if name not in (F, G) for turn in (False, True)]
            for formula in (path._replace(direct=direct) for direct in (*directs, None)):
                for reading in _fitting(arrays, formula, axes, matlab):
                    key = (*reading.links.values(), reading.sizes, axes.complex_axis)
                    entry = _oddness(arrays, formula, axes, reading), reading
                    found[key] = min(found.get(key, entry), entry, key=lambda each: each[0])
    ranked = sorted(found.values(), key=lambda each: each[0])
    return [reading for oddness, reading in ranked if oddness[0] == ranked[0][0][0]]


def _candidates(variables: Variables) -> Variables:
    """The largest numeric arrays that a formula can name, less surfaces and the halves of complex arrays."""

    def usable(name: str) -> bool:
        try:
            return parse(f"{name} Theta x").to_receiver == Factor(name)
        except ValueError:
            return False

    halves = {name for pair in pairs(variables).values() for name in pair}
    names = [name for name, each in variables.items() if each.is_numeric and name not in halves and usable(name)]
    names = [name for name in names if math.prod(variables[name].shape) > variables[name].is_real]
    names = [name for name in names if not name.lower().startswith(("theta", "phi"))]
    names.sort(key=lambda name: (variables[name].is_real, -math.prod(variables[name].shape)))
    return {name: variables[name] for name in names[:_MOST_VARIABLES]}


def _axes(arrays: Variables, F: str, G: str) -> Iterator[Axes]:
    first, second = arrays[F], arrays[G]
    splits: list[Any] = [None]
    if first.is_real and second.is_real:
        places = {"last": -1, "first": first.cells, 1: 1}
        splits += [name for name, at in places.items() if all(x.shape[at:][:1] == (2,) for x in (first, second))]
    for split in splits:
        yield Axes(split)
        fewest, most = sorted(len(each.shape) for each in (first, second))
        if most == fewest + 1 >= 3 + (split is not None):
            yield from (Axes(split, user_axis=axis) for axis in range(most))
        if most == fewest >= 3 + (split is not None) or (fewest == 2 and most > 3):
            shapes = [each.shape for each in (first, second) if len(each.shape) == most]
            wide = [axis for axis in range(most) if most < 5 or any(shape[axis] > 1 for shape in shapes)]
            yield from (Axes(split, list(pair)) for pair in combinations(wide, 2))


def _fitting(arrays: Variables, formula: Formula, axes: Axes, matlab: bool) -> Iterator[Reading]:
    names = {role: factor.name for role, factor in formula.links.items()}
    links = {role: arrays[name] for role, name in names.items()}
    for side in (None, *AXES):
        try:
            chosen = plan(links, formula, axes, Rules("forward", side, matlab, True))
        except NoFit:
            if side is None:
                return
        except ValueError:
            continue
        else:
            (nr, m), (_, nt) = (part.fit.matrix[:: -1 if part.factor.transposed else 1] for part in chosen.parts[:2])
            count = max(math.prod(part.fit.batch) for part in chosen.parts)
            arguments = {"link": str(formula), "realisation_axis": side, **axes._asdict()}
            given = {name: value for name, value in arguments.items() if value is not None}
            fixed = sum(math.prod(part.fit.batch) < count for part in chosen.parts)
            uplink, users = chosen.parts[1].users > chosen.parts[0].users, max(chosen.users, 1)
            sizes = (count, nr, nt * users, m) if uplink else (count, nr * users, nt, m)
            turned = sum(map(_turned, chosen.parts))
            yield Reading(given, sizes, names, _batch_axes(chosen.parts[0], axes), uplink, turned, fixed)
            if side is None:
                return


def _batch_axes(part: Part, axes: Axes) -> list[int]:
    rest = part.order[len(part.order) - len(part.stored.shape) :]
    count = len(rest) - 2 if axes.matrix_axes else len(part.fit.batch)
    return rest[len(rest) - count :] if part.fit.batch_last else rest[:count]


def _turned(part: Part) -> bool:
    shape, (rows, columns) = part.stored.shape, part.fit.matrix
    lost = len(shape) < len(part.fit.batch) + 2
    as_stored = shape[:2] if part.fit.batch_last else shape[-2:]
    return rows == 1 < columns and (part.fit.batch_last if lost else as_stored != (rows, columns))


def _oddness(arrays: Variables, formula: Formula, axes: Axes, reading: Reading) -> tuple[Any, ...]:
    """The first entry sorts out the readings that are not worth showing beside a better one.

    Those take real arrays for channels, hardly have a surface, or go against the names.
    """
    count, nr, nt, elements = reading.sizes
    names, pair = reading.links, axes.matrix_axes
    real = any(arrays[name].is_real for name in names.values()) and axes.complex_axis is None
    apart = pair is not None and pair[1] - pair[0] > 1
    unlikely = elements == 1, real, reading.against_names, apart and len(arrays[names["to_receiver"]].shape) < 5
    named = sum(len(ROLES) - len(roles_by_name(name)) for name in names.values())
    usual = sum(name.rpartition(".")[2] in ROLES[role] for role, name in names.items())
    turns = sum(factor.transposed for factor in formula.links.values()) + 2 * reading.turned
    further = (max(nr, nt) >= elements, -usual, axes.user_axis is not None, -min(count, 2), reading.fixed)
    # Three arrays seldom agree on a number of realisations by chance, so that outweighs a small surface.
    agreed = len(names) == len(ROLES) and count > 1 and not reading.fixed
    return unlikely, -named, not reading.is_named, not agreed, *further, -len(names), pair is not None, turns
