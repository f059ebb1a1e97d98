"""How much a search spends: the starts of a round, the iterations that each gets, and the rounds that may fail."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.multipliers import INFEASIBLE
from torchbdris.objectives.base import Objective
from torchbdris.solvers.problem import Problem
from torchbdris.solvers.ridge import suits_ridge
from torchbdris.solvers.state import State
from torchbdris.solvers.transmitter import Criterion

# The constants are chosen on simulated channels.
# A round has this many starts, divided by a power of the cost of a step, within these limits. The optima of the
# capacity lie close together, so it takes a share of them.
_STARTS, _COST_EXPONENT, _FEWEST_STARTS, _MOST_STARTS, _CAPACITY_SHARE = 120, 0.27, 8, 24, 0.5
# A first round of leaders is filled up to this size.
_FEWEST_FIRST = 5
# A hard channel stops after `min(_FAILURES / cost, _MOST_FAILURES)` starts in a row have failed.
_FAILURES, _MOST_FAILURES = 320_000, 80
# In rounds: the limits of that, and the least where the best optimum may be hidden.
_LEAST_PATIENCE, _MOST_PATIENCE, _HIDDEN_PATIENCE = 2, 6, 4
# Factors on the cost: for amplifiers, for each entry of interference on a ridge, and for first finding that ridge.
_AMPLIFIED_COST, _RIDGE_COST, _ALIGNMENT_COST = 8, 0.33, 4
_FEWEST_ITERATIONS = 100
# The spreads of an easy channel and of a hard one, in units of what the value gains from a factor e in power.
_EASY, _HARD = 0.06, 0.3
# In an easy channel, the weakest stream has at least this share of the mean rate.
_EVEN = 0.78


class Effort(NamedTuple):
    """What a search spends on a channel.

    Attributes:
        starts: those of a round.
        adaptive: whether the worse ones are dropped, and further rounds may follow. Otherwise all run to their end.
        patience: how many rounds in a row must gain nothing, before the hardest channel stops.
        rugged: whether the best optimum may be so rare that every channel counts as hard.
        leaders: how many choices of leaders there are, if the optima of an easy channel differ in nothing else.
    """

    starts: int
    adaptive: bool = False
    patience: int = 0
    rugged: bool = False
    leaders: int = 0

    @classmethod
    def of(cls, problem: Problem) -> "Effort":
        """The default: the cheaper a step is, the more starts a round has, and the more of them may fail."""
        surfaces, criterion = problem.surfaces, problem.criterion
        # With an element for each antenna, one block can pass any mode to any user.
        connected = surfaces.unitary and problem.linear and surfaces.groups.count == 1
        connected = connected and surfaces.groups.size >= problem.channels.antennas
        if connected and criterion.is_capacity:
            return cls(1, adaptive=True)  # The optimum is nearly always unique.
        if problem.linear and surfaces.identifiable:
            cost, share = _cost(problem), _CAPACITY_SHARE if criterion.is_capacity else 1
            starts = round(share * min(max(_STARTS / cost**_COST_EXPONENT, _FEWEST_STARTS), _MOST_STARTS))
            effort = cls.with_starts(criterion, starts, cost)
        else:  # Resonances, or a function of a user's, can hide the best optimum from most starts.
            effort = cls.with_starts(criterion, _MOST_STARTS)
            effort = effort._replace(patience=max(effort.patience, _HIDDEN_PATIENCE), rugged=True)
        leaders = (
            criterion.users.leaders if connected and not effort.rugged and _leaders_suffice(problem.objective) else 0
        )
        return effort._replace(starts=min(effort.starts, problem.footprint().most_starts()), leaders=leaders)

    @classmethod
    def with_starts(cls, criterion: Criterion, starts: int, cost: float = 1) -> "Effort":
        """The default, with so many `starts` in a round, and steps of this `cost`."""
        layout = criterion.layout
        if layout.cells and criterion.free and not layout.competing:
            # Cells that must serve every user have their best optimum where few starts lead.
            return cls(starts, adaptive=True, patience=_MOST_PATIENCE, rugged=True)
        failures = min(_FAILURES / cost / (_ALIGNMENT_COST if layout.cells else 1), _MOST_FAILURES)
        patience = min(max(round(failures / starts), _LEAST_PATIENCE), _MOST_PATIENCE)
        crowded = criterion.users.crowded and criterion.users.leaders > 0 and not criterion.optimal
        rugged = crowded or (layout.competing and layout.weighted)
        return cls(starts, adaptive=True, patience=patience, rugged=rugged)

    @property
    def first(self) -> int:
        """The starts of the first round."""
        return min(self.starts, max(1 + self.leaders, _FEWEST_FIRST)) if self.leaders else self.starts

    @property
    def racing(self) -> bool:
        return self.adaptive and self.starts > 1

    @property
    def copies(self) -> int:
        """How many candidates of a channel are alive, on average."""
        return math.ceil(self.first / (3 if self.adaptive else 1))

    def within(self, max_iterations: int) -> "Effort":
        """A limit that cuts most ascents short asks for a quick answer, and so for one round."""
        return self if max_iterations >= _FEWEST_ITERATIONS else self._replace(patience=0)

    def with_several_starts(self) -> "Effort":
        return self._replace(starts=max(self.starts, _FEWEST_STARTS // 2)) if self.adaptive else self

    def patience_at(self, best: State, spread: Tensor) -> Tensor:
        """Each channel's patience, after a first round that has found the `best` states.

        It grows with the logarithm of that round's `spread`. Starts that agree may still all have missed the best set
        of streams, so it also grows as the weakest stream falls behind the others.
        """
        transmitter, criterion = best.transmitter, best.transmitter.criterion
        hardness = (spread / best.measure().scale() / _EASY).log().nan_to_num(0) / math.log(_HARD / _EASY)
        if transmitter.searched and criterion.layout.competing:
            evenness = criterion.users.evenness(transmitter.signal(best.link.equivalent()), best.precoder())
            hardness = torch.maximum(hardness, 1 - evenness / _EVEN)
        return self.patience * hardness.clamp(0, 1).masked_fill((best.reached < INFEASIBLE) | self.rugged, 1)


def _leaders_suffice(objective: Objective) -> bool:
    """Whether nothing says that it has other optima than one for each choice of leaders."""
    return not (objective.shared or objective.constrained) and type(objective).neighbour is Objective.neighbour


def _cost(problem: Problem) -> float:
    """About how many products a step takes for one start."""
    surfaces, criterion = problem.surfaces, problem.criterion
    if not surfaces.unitary:
        return problem.work * (_AMPLIFIED_COST if surfaces.amplifiers else 1)
    streams = len(criterion.users.rows) if criterion.alignment() else 0
    rank = min(surfaces.groups.size, problem.channels.antennas)
    return problem.work * max(rank, _RIDGE_COST * streams * (streams - 1))


def window_of(state: State, rugged: bool = False) -> int:
    """About how many iterations it takes until a start shows its worth.

    Where the steps are poorly scaled, a value rises unevenly. That misleads most where the problem is `rugged`.
    """
    link, criterion = state.link, state.transmitter.criterion
    if suits_ridge(state):
        return 3
    if not (link.linear and link.unitary) or state.transmitter.smoothed or criterion.layout.cells:
        return 24 if rugged else 12
    if link.groups.count > 1 or link.groups.size == 1 or link.shared or not criterion.layout.competing:
        return 8
    # One projection brings a sum rate through one whole block near its optimum. A free precoder follows more slowly.
    return 4 if criterion.closed_form else 6
