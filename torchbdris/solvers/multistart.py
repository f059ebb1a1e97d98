"""The multistart: how many starts a problem gets, when those that fall behind are dropped, and which result is kept."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.loop import Pruning, Schedule
from torchbdris.core.partition import Partition
from torchbdris.solvers.state import State, merged
from torchbdris.solvers.transmitter import Criterion

LocalSearch = Callable[[State, Pruning | None], State]

# Chosen on simulated channels. The capacity's local optima lie close together, and are fewer the larger the blocks. A
# transmitter that is searched for also picks which streams are on, which multiplies them.
SCHEDULES: dict[str, Schedule] = {
    "capacity": {0: 6, 10: 3, 24: 2, 38: 1},
    "capacity, diagonal": {0: 10, 12: 5, 24: 2, 40: 1},
    "capacity, large groups": {0: 3, 6: 2, 12: 1},
    "capacity, without symmetry": {0: 4, 20: 3, 35: 2},
    "capacity, shared and costly": {0: 8, 4: 4, 8: 2, 16: 1},
    "short": {0: 16, 5: 8, 10: 4, 18: 2, 32: 1},
    "usual": {0: 24, 4: 12, 8: 6, 16: 3, 30: 2, 40: 1},
    "long": {0: 32, 10: 16, 18: 8, 32: 4},
    "interference": {0: 28, 10: 14, 18: 7, 32: 4},
    "multipliers": {0: 40, 16: 20, 32: 12, 50: 6, 75: 3, 100: 1},
    "coupled": {0: 64, 14: 32, 26: 16, 40: 8, 60: 4, 90: 1},
    "coupled and costly": {0: 24, 12: 12, 24: 6, 40: 3, 60: 1},
    "parameters": {0: 64, 12: 32, 20: 12, 36: 6, 60: 3, 100: 1},
    "amplifiers": {0: 24, 12: 12, 24: 6, 40: 2, 60: 1},
    "amplifiers, costly": {0: 12, 12: 4, 24: 2, 36: 1},
    "hop": {0: 8, 16: 4, 32: 2, 60: 1},
}
# In the entries that a step moves: up to where starts are cheap, and from where they cost more than they find.
_CHEAP, _COSTLY, _COSTLY_SHARED, _COSTLY_COUPLED = 2**9, 2**10, 2**13, 2**11
# A start is ranked by its value, plus what it gained in the last so many iterations.
_PROGRESS_WINDOW = 2


def schedule_for(criterion: Criterion, shape: Sequence[int], partition: Partition, linear: bool) -> Schedule:
    """Return the schedule of starts for unitary blocks, and an `Heq` of this `shape`."""
    *samples, nr, nt = shape
    if not linear:
        costly = math.prod(samples) * partition.elements**2 > _COSTLY_COUPLED
        return SCHEDULES["coupled and costly" if costly else "coupled"]
    objective, layout = criterion.objective, criterion.layout
    if (layout.cells or objective.own_budget) and not objective.constrained:
        return SCHEDULES["interference"]
    if criterion.free and (objective.constrained or layout.common):
        return SCHEDULES["multipliers"]
    columns = math.prod(samples) * (nr + nt)
    groups, rank = partition.count, min(partition.size, columns)
    entries = groups * rank * (columns + rank)
    if criterion.is_capacity:
        if rank == columns and partition.regular:
            return {0: 1} if groups == 1 else SCHEDULES["capacity, large groups"]
        return SCHEDULES["capacity, diagonal" if rank == 1 else "capacity"]
    if criterion.allocation:
        return SCHEDULES["capacity, shared and costly" if entries > _COSTLY_SHARED else "usual"]
    if nr > nt or (groups > 1 and entries <= _CHEAP and criterion.closed_form):
        return SCHEDULES["long"]
    return SCHEDULES["short" if rank > 1 and (entries > _COSTLY or not criterion.closed_form) else "usual"]


def schedule_for_parameters(criterion: Criterion, shape: Sequence[int], elements: int) -> Schedule:
    """Return the schedule for a surface that is a function of parameters.

    Behind amplifiers, the optima lie close together.
    """
    amplifies = criterion.reception is not None
    if amplifies and (criterion.objective.constrained or criterion.layout.common):
        return SCHEDULES["multipliers"]
    costly = math.prod(shape[:-2]) * sum(shape[-2:]) * elements > _CHEAP
    return SCHEDULES["parameters" if not amplifies else "amplifiers, costly" if costly else "amplifiers"]


def best_of(local_search: LocalSearch, starts: State, count: int, schedule: Schedule) -> State:
    """Return each channel's best result. `starts` holds every channel's first start, then every second one..."""
    ends = local_search(starts, successive_halving(count, schedule) if count > 1 and len(schedule) > 1 else None)
    if count == 1:
        return ends
    values = ends.reached.view(count, -1).nan_to_num(-math.inf)
    best = values.amax(0)
    # The earliest of the starts that tie, so that rounding does not pick among them.
    winner = (values >= best - 1e-12 * best.abs()).byte().argmax(0)
    state = trees.take(ends, winner * len(best) + torch.arange(len(best), device=best.device))
    return state.with_record(state.record.of_length())


def successive_halving(count: int, schedule: Schedule) -> Pruning:
    seen: dict[int, Tensor] = {}

    def losers(iteration: int, values: Tensor) -> Tensor | None:
        seen[iteration] = values
        if not iteration or iteration not in schedule:
            return None
        prospects = (2 * values - seen.get(iteration - _PROGRESS_WINDOW, values)).view(count, -1).nan_to_num(-math.inf)
        places = prospects.argsort(dim=0, descending=True, stable=True).argsort(0)
        # The leader stays too. Given up, it could still be the best at the end, and would not have converged.
        standing = values.view(count, -1).nan_to_num(-math.inf)
        return ((places >= schedule[iteration]) & (standing < standing.amax(0))).view(-1)

    return losers


def improved(state: State, where: Tensor, search: Callable[..., State], *starts: State) -> State:
    """Return a solver's `state`, or the result of `search(*starts)` on the channels `where`, if that is better."""
    rows = where.nonzero().view(-1)
    if not len(rows):
        return state
    other = search(*(trees.take(each, rows) for each in starts))
    better = (~(other.reached < state.reached[rows])).nonzero().view(-1)
    state = merged(state, rows[better], trees.take(other, better))
    return state.with_record(state.record.of_length())
