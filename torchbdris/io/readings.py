"""The search for the link in a file: which variables form it, and how."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any

from torchbdris.io.arrangements import Choice, arrangements, choices, shape_of
from torchbdris.io.arrays import Variable, Variables, pairs
from torchbdris.io.confirmation import confirmed
from torchbdris.io.evidence import Evidence, Reading
from torchbdris.io.formula import Factor, Formula, parse
from torchbdris.io.names import spelled

# The search is a beam. These are its widths: in variables of one shape, in pairs of variables, in pairs of shapes, in
# terms with `Theta`, and in whole readings.
_ALIKE, _PAIRS, _SHAPES, _PATHS, _READINGS = 4, 800, 120, 100, 24
# A pair that is this many points behind one that fits is not tried.
_PRUNING_GAP = 12


def readings(evidence: Evidence) -> list[Reading]:
    """The likeliest first. The terms with `Theta` are found first, and the best of them are given a direct link."""
    variables = _candidates(evidence.contents.variables)
    found: dict[tuple[Any, ...], Reading] = {}

    def fitting(formula: Formula, choice: Choice) -> list[Reading]:
        factors = formula[: 3 if formula.direct else 2]
        shapes = tuple(factor and variables[factor.name] for factor in factors)
        turns = tuple(bool(factor and factor.transposed) for factor in factors)
        each = [evidence.reading(formula, x) for x in arrangements(shapes, turns, choice, evidence.matlab)]
        for reading in each:
            key = _identity(reading)
            found[key] = max(found.get(key, reading), reading, key=lambda x: x.points)
        return each

    paths, shapes, floor = [], set(), -math.inf
    for hope, F, G in _pairs(variables, evidence):
        shapes.add((variables.get(F), variables.get(G)))
        if hope < floor or len(shapes) > _SHAPES:
            break
        for choice, to, since in product(choices([variables[x] for x in (F, G) if x]), _factors(F), _factors(G)):
            if each := fitting(path := Formula(to, since), choice):
                paths.append((max(reading.points for reading in each), path, choice, _direct_sizes(each)))
                floor = max(floor, hope - _PRUNING_GAP)
    directs = _best(variables, evidence, "direct")
    for _, path, choice, sizes in sorted(paths, key=lambda each: -each[0])[:_PATHS]:
        for name in directs:
            if math.prod(variables[name].shape) in sizes and all(x.name != name for x in path.links.values()):
                for direct in _factors(name):
                    fitting(path._replace(direct=direct), choice)
    best = _ranked(filter(evidence.has_grounds, found.values()))[:_READINGS]
    return _ranked(confirmed([twin for reading in best for twin in _conjugates(reading)], evidence.contents))


def _factors(name: str) -> list[Factor | None]:
    return [Factor(name), Factor(name, transposed=True, conjugated=True)] if name else [None]


def _ranked(found: Iterable[Reading]) -> list[Reading]:
    return sorted(found, key=lambda reading: -reading.points)


def _candidates(variables: Variables) -> Variables:
    """The shapes of the numeric arrays that a formula can name, less single real numbers and halves of other arrays."""

    def usable(name: str) -> bool:
        try:
            return parse(f"{spelled(name)} Theta x").to_receiver == Factor(spelled(name))
        except ValueError:
            return False

    halves = {name for pair in pairs(variables).values() for name in pair}
    arrays = {name: x for name, x in variables.items() if x.is_numeric and math.prod(x.shape) > x.is_real}
    return {name: shape_of(x) for name, x in arrays.items() if name not in halves and usable(name)}


def _best(variables: Variables, evidence: Evidence, role: str) -> dict[str, float]:
    """The likeliest variables of each shape in this role, with the most points that each can bring."""
    alike: dict[Variable, list[tuple[float, str]]] = defaultdict(list)
    for name, x in variables.items():
        plain = evidence.contents.is_real_and_nonzero(name) and (2 not in x.shape or len(x.shape) < 3)
        alike[x].append((evidence.of_variable(name, role) - evidence.real_cost * plain, name))
    return {name: points for each in alike.values() for points, name in sorted(each, key=lambda x: -x[0])[:_ALIKE]}


def _pairs(variables: Variables, evidence: Evidence) -> list[tuple[float, str, str]]:
    """The variables that may stand before and after `Theta`, the likeliest first. A cascade leaves one place empty."""
    to, since, alone = (_best(variables, evidence, role) for role in ("to_receiver", "from_transmitter", "cascade"))
    found = [
        (to[F] + since[G], F, G)
        for F, G in product(to, since)
        if F != G and {*variables[F].shape} & {*variables[G].shape} - {1}
    ]
    found += [(x - 2, *pair) for name, x in alone.items() if x > -3 for pair in ((name, ""), ("", name))]
    return sorted(found, key=lambda each: -each[0])[:_PAIRS]


def _direct_sizes(found: list[Reading]) -> set[int]:
    """How many entries a direct link can have beside these terms with `Theta`."""
    return {
        math.prod(x.antennas) * x.transmitters * math.prod(further)
        for x in (reading.arrangement for reading in found)
        for further in product({1, x.realisations}, {1, x.plan.users}, {1, 1 + (x.choice.complex_axis is not None)})
    }


def _identity(reading: Reading) -> tuple[Any, ...]:
    """Equal for readings that differ only in their conjugates, or in how their arguments are put."""
    arrangement = reading.arrangement
    parts = [part for part in arrangement.plan.parts if not part.stored.missing]
    turns = [part.factor.transposed and 1 not in part.fit.matrix for part in parts]
    batches = [tuple(x for x in arrangement.batch_axes(part) if part.restored[x] > 1) for part in parts]
    count, nr, nt, elements = arrangement.sizes
    if reading.formula.is_cascaded and not arrangement.plan.users:
        # With one antenna at the other end, both directions have the same rate.
        nr, nt, turns = nr * nt, 1, []
    axes = arrangement.choice.complex_axis, arrangement.plan.users, *batches
    return *reading.names, count, nr, nt, elements, *axes, *turns


def _conjugates(reading: Reading) -> Iterator[Reading]:
    """List the conjugates to try.

    Shapes cannot tell `^H` from `^T`, nor whether a plain vector enters conjugated. Few papers mix the two.
    """
    formula, parts = reading.formula, dict(zip(Formula._fields, reading.arrangement.plan.parts, strict=False))

    def is_open(role: str, factor: Factor) -> bool:
        bare = parts[role].squeezed and max(parts[role].fit.matrix) > 1
        return factor.transposed or (bare and role != "from_transmitter")

    if formula.is_cascaded:
        formula = formula._replace(**{role: x._replace(conjugated=False) for role, x in formula.links.items()})
        roles = [*formula.links][: formula.direct is not None]
    else:
        roles = [role for role, factor in formula.links.items() if is_open(role, factor)]
    usual = 1.5 if reading.arrangement.antennas == (1, 1) else 3
    for flips in product((False, True), repeat=len(roles)):
        flipped = {role: formula.links[role] for role, flip in zip(roles, flips, strict=True) if flip}
        twin = formula._replace(**{role: x._replace(conjugated=not x.conjugated) for role, x in flipped.items()})
        yield reading._replace(formula=twin, points=reading.points - (usual + 3 * (not all(flips))) * any(flips))
