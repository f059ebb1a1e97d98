"""How likely a reading is, in points. One point stands for odds of about two to one, and the points add up.

They are estimates from what papers and their scripts usually do. No sign is decisive alone.
"""

import math
from itertools import combinations
from typing import Any, NamedTuple

from torchbdris.io.arrangements import Arrangement
from torchbdris.io.axes import LinkAxes
from torchbdris.io.contents import Contents
from torchbdris.io.formula import Formula
from torchbdris.io.hints import COUNTS, family, is_channel, name_points
from torchbdris.io.names import spelled

# A direct link seldom outshines the best that the surface can add by more decibels than this. Nobody would study it.
_STRONGEST_DIRECT_DB = 25


class Reading(NamedTuple):
    """One way to read a file. `proof` says which variable was computed by this very link, if one was."""

    formula: Formula
    arrangement: Arrangement
    points: float = 0
    proof: str = ""

    @property
    def names(self) -> list[str]:
        return [factor.name for factor in self.formula.links.values()]

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of `load_channel`."""
        links = {role: factor._replace(name=spelled(factor.name)) for role, factor in self.formula.links.items()}
        return {"link": str(self.formula._replace(**links))} | self.arrangement.arguments


class Evidence:
    """Weighs the readings of one file."""

    def __init__(self, contents: Contents, matlab: bool) -> None:
        self.contents, self.matlab = contents, matlab
        arrays = [name for name, each in contents.variables.items() if each.is_numeric and not each.is_real]
        links = [name for name in arrays if not contents.other(name)]
        self._arrays, self._has_path_loss = len(arrays), any(0 < contents.powers.get(x, 1) < 1e-2 for x in links)
        # What a real array costs as a link, unless it has an axis for the real and the imaginary parts.
        self.real_cost = 6 if links else 1.2
        self._counts = {what: contents.counts(what) for what in COUNTS}
        self._numbers = {x[0] for x in contents.lists.values() if x.size == 1}
        self._surfaces = {
            n for name, x in contents.arrays.items() if contents.other(name) == "a surface" for n in x.shape
        }

    def of_variable(self, name: str, role: str) -> float:
        """Return a variable's points, from its name and its values."""
        power, cost = self.contents.powers.get(name), self.contents.others.get(name, ("", 0))[1]
        if power == 0:
            cost = 1 if role == "direct" else 20
        elif not cost and power is not None and self._has_path_loss and 0.6 < power < 1.6:
            cost = 1.5
        return name_points(name, role) - cost

    def reading(self, formula: Formula, arrangement: Arrangement) -> Reading:
        roles = {
            factor.name: "cascade" if formula.is_cascaded and role != "direct" else role
            for role, factor in formula.links.items()
        }
        # Each array that finds a place speaks for a reading.
        points = sum(2.5 + self.of_variable(name, role) for name, role in roles.items())
        if arrangement.choice.complex_axis is None:
            points -= self.real_cost * sum(map(self.contents.is_real_and_nonzero, roles))
        points -= 0.7 * (len({*map(family, roles)}) - 1) + 2 * formula.is_cascaded
        points -= 8 * sum(frozenset(pair) in self.contents.copies for pair in combinations(roles, 2))
        points += self._of_direct(formula, arrangement.elements) if formula.direct else 0
        points += self._of_sizes(arrangement) + self._of_axes(arrangement) + _of_turns(arrangement)
        return Reading(formula, arrangement, points)

    def _of_direct(self, formula: Formula, elements: int) -> float:
        """Return the points for the direct link.

        The more arrays a file has, the likelier it is that one fits here by chance.
        """
        points = -min(0.8 * math.log2(max(self._arrays - 2, 1)), 2.2)
        if (excess := self.excess(formula, elements)) is not None:
            *hops, direct = (self.contents.powers[factor.name] for factor in formula.links.values())
            points -= min(max(excess - _STRONGEST_DIRECT_DB, 0) / 4, 6) + min(max(-excess - 60, 0) / 10, 3)
            points -= 2.5 * (direct > 5 * max(hops) and len(hops) == 2)
        return points

    def excess(self, formula: Formula, elements: int) -> float | None:
        """Return by how many decibels the direct term exceeds that of all the elements in phase."""
        powers = [self.contents.powers.get(factor.name, 0) for factor in formula.links.values()]
        if formula.direct is None or not all(0 < power < math.inf for power in powers):
            return None
        *hops, direct = map(math.log10, powers)
        return 10 * (direct - sum(hops)) - 20 * math.log10(elements)

    def has_grounds(self, reading: Reading) -> bool:
        """Return whether there is a reason to offer a reading.

        Any array has the shape of a cascaded channel. So that takes a direct link that fits, or a telling name.
        """
        if not reading.formula.is_cascaded:
            return True
        name = reading.names[0]
        named = name_points(name, "cascade") >= 2 or (is_channel(name) and self._arrays == 1)
        return named or (reading.formula.direct is not None and reading.arrangement.elements > 1)

    def is_direct_too_strong(self, reading: Reading) -> bool:
        return (self.excess(reading.formula, reading.arrangement.elements) or 0) > _STRONGEST_DIRECT_DB

    def _of_sizes(self, arrangement: Arrangement) -> float:
        (nr, nt), elements, users = arrangement.antennas, arrangement.elements, arrangement.plan.users
        (count, rows, *_), counts = arrangement.sizes, self._counts
        # A surface has more elements than either end has antennas, and the base station more than a user.
        points = -8.0 * (elements == 1) - 2 * (elements < 4) - 1.5 * (elements <= max(nr, nt)) - 0.4 * (nr > nt)
        beyond = (nr / 8, nt / 16, users / 8, 16 / elements)
        points -= sum(0.8 * math.log2(max(ratio, 1)) for ratio in beyond)
        points += 0.3 * (elements & (elements - 1) == 0) + 0.3 * (count % 10 == 0)
        points += 2 * (elements in self._surfaces) + 0.5 * (elements in self._numbers)
        named = {"elements": elements, "transmit": nt, "receive": nr, "users": users or rows, "realisations": count}
        points += sum(1.5 for what, size in named.items() if size > 1 and size in counts[what])
        return points - 1.5 * (count > 1 and count in counts["users"] and count not in counts["realisations"])

    def _of_axes(self, arrangement: Arrangement) -> float:
        choice, parts, count = arrangement.choice, arrangement.plan.parts, arrangement.realisations
        points = -0.5 * (choice.user_axis is not None) - 1.0 * arrangement.uplink
        points -= (1 if len(parts) == 3 else 3) * (choice.transmitter_axis is not None)
        points -= 0.3 * (arrangement.realisation_axis is not None)
        if pair := choice.matrix_axes:
            points -= 1.5 + 2 * (pair[1] - pair[0] > 1 and len(parts[0].restored) < 5)
        # The link between the base station and the surface is the one that may stay fixed.
        costs = (0.5, 2.5, 3.5) if arrangement.uplink else (2.5, 0.5, 3.5)
        present = [(part, cost) for part, cost in zip(parts, costs, strict=False) if not part.stored.missing]
        varying = [part for part, _ in present if math.prod(part.fit.batch) == count > 1]
        points -= sum(cost for part, cost in present if math.prod(part.fit.batch) < count)
        # Any matrix can be taken apart into rows, so that needs a reason.
        points -= (arrangement.realisation_axis is not None) * (2 * (len(varying) < len(present)) + 1.2 * (count <= 8))
        points += 0.5 * max(len(varying) - 1, 0) + 0.5 * (len(varying) == 3)
        # MATLAB's users put the realisations last, and Python's first.
        sides = {part.fit.batch_last for part in varying if not part.stored.cells and not choice.matrix_axes}
        return points - 0.7 * ((not self.matlab) in sides) - 1.5 * (len(sides) > 1)


def _of_turns(arrangement: Arrangement) -> float:
    """Return the points for the transposes in a reading.

    Most links are stored as they enter. If the receivers are columns, they are so in both of their links.
    """
    (F, G, *H), (nr, nt) = arrangement.plan.parts, arrangement.antennas
    points = -sum(0.2 * part.factor.transposed + 1.2 * _is_turned_unmarked(part) for part in arrangement.plan.parts)
    points -= 0.8 * (F.factor.transposed and G.factor.transposed) + 0.5 * (F.stored.missing and nt == 1)
    return points - 1.2 * any(nr == nt > 1 and each.factor.transposed != F.factor.transposed for each in H)


def _is_turned_unmarked(part: LinkAxes) -> bool:
    """Whether a stored column was taken as a row, or the reverse, without the formula saying so."""
    shape, (rows, columns) = part.stored.shape, part.fit.matrix
    if part.squeezed:
        return rows == 1 < columns and part.fit.batch_last
    return rows != columns and (shape[:2] if part.fit.batch_last else shape[-2:]) != (rows, columns)
