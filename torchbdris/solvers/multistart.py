"""How much a search spends: the starts of a round, the race that drops the worse ones, and the number of rounds."""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.loop import Pruning, Schedule
from torchbdris.core.multipliers import INFEASIBLE
from torchbdris.solvers.problem import Problem
from torchbdris.solvers.ridge import suits_ridge
from torchbdris.solvers.state import State, merged
from torchbdris.solvers.transmitter import Criterion

LocalSearch = Callable[[State, Pruning | None], State]

# The constants are chosen on simulated channels.
# A round has this many starts, divided by a power of the cost of a step, within these limits. The optima of the
# capacity lie close together, so it takes a share of them.
_STARTS, _COST_EXPONENT, _FEWEST_STARTS, _MOST_STARTS, _CAPACITY_SHARE = 120, 0.27, 8, 24, 0.5
# A hard channel stops when so many starts in a row have failed, divided by that cost and at most the second number. They
# fill a number of rounds within these limits.
_FAILURES, _MOST_FAILURES, _LEAST_PATIENCE, _MOST_PATIENCE, _MOST_ROUNDS = 320_000, 84, 2, 6, 32
# The cost of an entry that a step moves: in a link that autograd differentiates, and for each entry of a ridge.
_AUTOGRAD_COST, _RIDGE_COST = 8, 0.33
# In cells a start takes so many times as long, since it first has to find its ridge.
_ALIGNMENT_COST = 4
_FEWEST_FIRST = 5
_FEWEST_ITERATIONS = 100
# In units of what the value gains from a factor e in power: a gain that counts, and the spreads of an easy channel
# and of a hard one.
_LEAST_GAIN, _EASY, _HARD = 0.002, 0.06, 0.3
# In an easy channel, the weakest stream has at least this share of the mean rate.
_EVEN = 0.78
# A design that misses its constraints must miss them by this share less.
_LESS_MISSED = 0.1
# A start is ranked by its value, plus what it gained in the last so many iterations.
_PROGRESS_WINDOW = 2
# One that would not reach a known value at so many times its gain in the last window is hopeless.
_OPTIMISM = 6
_FINALISTS, _KAPPA, _WINDOWS = 4, 20, (3, 8, 12)


class Effort(NamedTuple):
    """What a search spends on a channel.

    Attributes:
        starts: those of a round.
        adaptive: whether the worse ones are dropped, and further rounds may follow. Otherwise all run to their end.
        patience: how many rounds in a row must gain nothing, before the hardest channel stops.
        rugged: whether the best optimum may be so rare that every channel counts as hard.
        leaders: if a start for each choice of leaders finds the optima of an easy channel, how many there are.
    """

    starts: int
    adaptive: bool = False
    patience: int = 0
    rugged: bool = False
    leaders: int = 0

    @classmethod
    def of(cls, problem: Problem) -> "Effort":
        """The default: the cheaper a step is, the more starts a round has, and the more rounds may fail."""
        surfaces, criterion = problem.surfaces, problem.criterion
        connected = surfaces.unitary and problem.linear and surfaces.groups.count == 1
        if connected and criterion.is_capacity:
            return cls(1, adaptive=True)  # The optimum is nearly always unique.
        # Resonances, or a function of a user's, can hide the best optimum from most starts.
        hidden = not (problem.linear and surfaces.identifiable)
        effort = cls(_MOST_STARTS, True, _MOST_PATIENCE) if hidden else cls.for_cost(criterion, _cost(problem))
        leaders = criterion.users.leaders if connected and not (effort.rugged or problem.samples) else 0
        starts = min(effort.starts, problem.footprint().most_starts())
        return effort._replace(starts=starts, rugged=effort.rugged or hidden, leaders=leaders)

    @classmethod
    def for_cost(cls, criterion: Criterion, cost: float) -> "Effort":
        """The effort for steps of this `cost`."""
        layout = criterion.layout
        # Cells that must serve every user have their best optimum where few starts lead.
        serving_all = layout.cells and criterion.free and not layout.competing
        share = _CAPACITY_SHARE if criterion.is_capacity else 1
        starts = round(share * min(max(_STARTS / cost**_COST_EXPONENT, _FEWEST_STARTS), _MOST_STARTS))
        failures = min(_FAILURES / (cost * (_ALIGNMENT_COST if layout.cells else 1)), _MOST_FAILURES)
        patience = min(max(round(failures / starts), _LEAST_PATIENCE), _MOST_PATIENCE)
        rugged = serving_all or (criterion.free and criterion.users.crowded) or (layout.competing and layout.weighted)
        return cls(starts, adaptive=True, patience=_MOST_PATIENCE if serving_all else patience, rugged=rugged)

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


def _cost(problem: Problem) -> float:
    """About how many products a step takes for one start."""
    surfaces, criterion = problem.surfaces, problem.criterion
    if not surfaces.unitary:
        return problem.work * (_AUTOGRAD_COST if surfaces.amplifiers else 1)
    streams = len(criterion.users.rows) if criterion.alignment() else 0
    return problem.work * max(min(surfaces.groups.size, problem.channels.antennas), _RIDGE_COST * streams * (streams - 1))


def window_of(state: State) -> int:
    """About how many iterations it takes until a start shows its worth."""
    link, transmitter = state.link, state.transmitter
    if suits_ridge(state):
        return _WINDOWS[0]
    well_scaled = link.linear and link.unitary and not (transmitter.smoothed or transmitter.criterion.layout.cells)
    return _WINDOWS[1] if well_scaled else _WINDOWS[2]


def halving(count: int, window: int) -> Schedule:
    """Half of the starts go on after `window` iterations, half of those a window later, and so on, ever more slowly."""
    schedule, iteration = {0: count}, window
    while count > 1:
        count = math.ceil(count / 2)
        schedule[iteration], iteration = count, max(iteration + window, math.ceil(1.6 * iteration))
    return schedule


class Race:
    """Successive halving among `count` starts for each channel: first every channel's first, then every second one...

    Args:
        schedule: how many go on from each of some iterations.
        known: a value `(N,)` that they have to beat.
    """

    def __init__(self, count: int, schedule: Schedule, known: Tensor | None = None) -> None:
        self._count, self._schedule, self._known = count, schedule, known
        self._window = min((iteration for iteration in schedule if iteration), default=0)
        self._seen: list[Tensor] = []

    def run(self, local_search: LocalSearch, starts: State) -> State:
        """Return each channel's best result."""
        if self._count == 1:
            return local_search(starts, None)
        ends = local_search(starts, self._losers if self._window else None)
        self._seen = self._seen or [ends.reached]
        values = ends.reached.view(self._count, -1).nan_to_num(-math.inf)
        best = values.amax(0)
        # The earliest of the starts that tie, so that rounding does not pick among them.
        winner = (values >= best - 1e-12 * best.abs()).byte().argmax(0)
        state = trees.take(ends, winner * len(best) + torch.arange(len(best), device=best.device))
        return state.with_record(state.record.of_length())

    def spread(self) -> Tensor:
        """How far the last of the best quarter has ended below the first, `(N,)`."""
        last = reduce(lambda earlier, later: later.where(later.isfinite(), earlier), self._seen)
        values = last.view(self._count, -1).nan_to_num(-math.inf)
        leaders = values.topk(max(2, round(self._count / 4)), dim=0).values
        return leaders[0] - leaders[-1]

    def _losers(self, iteration: int, values: Tensor) -> Tensor | None:
        self._seen.append(values)
        lost, count, window = None, self._count, self._window
        if iteration and (iteration in self._schedule or not iteration % window):
            quota = min(size for first, size in self._schedule.items() if first <= iteration)
            prospects = (2 * values - self._seen[-1 - _PROGRESS_WINDOW]).view(count, -1).nan_to_num(-math.inf)
            places = prospects.argsort(dim=0, descending=True, stable=True).argsort(0)
            # The leader stays too. Given up, it could still be the best at the end, and would not have converged.
            standing = values.view(count, -1).nan_to_num(-math.inf)
            close = (places < _FINALISTS) & (standing + _KAPPA * (prospects - standing) > standing.amax(0))
            lost = ((places >= quota) & (standing < standing.amax(0)) & ~close).view(-1)
        if self._known is not None and iteration >= 2 * window and not iteration % window:
            hopeless = values + _OPTIMISM * (values - self._seen[-1 - window]).abs() < self._known.repeat(count)
            lost = hopeless if lost is None else lost | hopeless
        return lost


def hardness(best: State, spread: Tensor) -> Tensor:
    """How likely a better optimum is than the `best` of a first round, from 0 to 1.

    It grows with the logarithm of the round's `spread`. Starts that agree may still all have missed the best set of
    streams, so it also grows as the weakest stream falls behind the others.
    """
    transmitter, criterion = best.transmitter, best.transmitter.criterion
    apart = (spread / best.measure().scale() / _EASY).log().nan_to_num(0) / math.log(_HARD / _EASY)
    if transmitter.searched and criterion.layout.competing:
        evenness = criterion.users.evenness(transmitter.signal(best.link.equivalent()), best.precoder())
        apart = torch.maximum(apart, 1 - evenness / _EVEN)
    return apart.clamp(0, 1).masked_fill(best.reached < INFEASIBLE, 1)


def in_rounds(
    best: State, hardness: Tensor | float, most_patience: int, further: Callable[[int, Tensor, State, Tensor], State]
) -> State:
    """Improve the `best` results of a first round, on each channel for as long as its rounds gain.

    Args:
        hardness: each channel's share of the `most_patience`.
        further: runs a round. It gets its number, the channels' rows, their best results and the values to beat.
    """
    idle = torch.zeros_like(best.reached)
    rows, patience = torch.arange(len(idle), device=idle.device), most_patience * hardness
    for number in range(1, _MOST_ROUNDS):
        rows = rows[(idle < patience)[rows]]
        if not len(rows):
            break
        some = trees.take(best, rows)
        least = torch.where(
            some.reached < INFEASIBLE, -_LESS_MISSED * some.reached, _LEAST_GAIN * some.measure().scale()
        )
        found = further(number, rows, some, some.reached + least)
        gain = (found.reached - some.reached) / least
        idle[rows] = torch.where(gain > 1, 0, idle[rows] + 1)
        # A start that gains less may have been given up before its end.
        better = ((gain > 1) | ((gain > 1e-3) & found.record.converged)).nonzero().view(-1)
        best = merged(best, rows[better], trees.take(found, better))
    return best.with_record(best.record.of_length())


def improved(state: State, where: Tensor, search: Callable[..., State], *starts: State) -> State:
    """Return a solver's `state`, or the result of `search(*starts)` on the channels `where`, if that is better."""
    rows = where.nonzero().view(-1)
    if not len(rows):
        return state
    other = search(*(trees.take(each, rows) for each in starts))
    better = (~(other.reached < state.reached[rows])).nonzero().view(-1)
    state = merged(state, rows[better], trees.take(other, better))
    return state.with_record(state.record.of_length())
