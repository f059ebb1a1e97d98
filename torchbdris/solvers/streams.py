"""The search over which streams are on, where interference limits the rate.

The sum rate then has many optima, which differ in the streams that are off, and no gradient leads from one to another.
Each lies on a narrow ridge and takes long to reach. So a *continuation* lets its starts first solve easier problems, at
a lower SNR. And since a stream may cost the others more than it brings, the search is repeated with one switched off.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.linalg import energy
from torchbdris.core.loop import Pruning, Schedule
from torchbdris.objectives.base import Gradients
from torchbdris.solvers.ascent import ascend
from torchbdris.solvers.multistart import LocalSearch, best_of, improved, successive_halving
from torchbdris.solvers.state import State, stacked
from torchbdris.solvers.transmitter import Criterion, Transmitter

_TOLERANCE = 1e-4
# A start is slow if it gains this share of its value after so many iterations, at an SNR above the last.
_LATE, _SETTLED, _HIGH_SNR = 0.01, 40, 30.0
_ALL_ON = 1e4
# So many of the weakest streams are tried. At high SNR a stream's power is in proportion to its weight.
_TRIED = 4
_SCHEDULE = {0: _TRIED, 12: 2, 24: 1}
# In nats. The best surface for the other streams may lie elsewhere, and be this much better.
_ELSEWHERE = 0.7
# A channel goes on while it gains so many nats.
_LEAST_GAIN = 1e-3
# A start is given up if it is so many nats behind, divided by its iterations.
_PRUNING_GAP = 36.0


class Stage(NamedTuple):
    """An ascent at the SNR to the power `exponent`, but at most the `highest`.

    It ends at the last entry of `schedule`, with so many starts.
    """

    all_on: bool
    exponent: float
    schedule: Schedule
    highest: float


# Chosen on simulated channels. Starts with few streams rise fastest, so the two kinds are pruned separately. The
# higher the SNR, the narrower the ridge on which interference is cancelled, so the leaders follow it up in steps.
_PATHS = (
    (
        Stage(True, 0.55, {0: 14, 25: 14}, 60),
        Stage(True, 0.8, {0: 14, 20: 6, 55: 4}, 500),
        Stage(True, 0.8, {0: 4, 30: 3}, 5e3),
        Stage(True, 0.85, {0: 3, 25: 3}, 1e5),
    ),
    (Stage(False, 0.7, {0: 14, 15: 8, 35: 3}, 3e3),),
)
_FINAL = {0: 11, 12: 7, 25: 4, 50: 2, 90: 1}


class _AtLowerSNR(Transmitter):
    """A transmitter on a weaker link, at fixed multipliers. The last of its tensors is the amplitude `(N,)` of that."""

    smoothed = False

    @classmethod
    def of(cls, transmitter: Transmitter, amplitude: Tensor, all_on: bool) -> "_AtLowerSNR":
        """`all_on` keeps every stream on, by a rate of about `log det(own signal) − log det(I + interference)`."""
        criterion = copy.copy(transmitter.criterion)
        criterion.own_gain = _ALL_ON if all_on else 1.0
        return cls(*transmitter._replace(criterion=criterion, tensors=(*transmitter.tensors, amplitude)))

    def at_full_power(self, criterion: Criterion) -> Transmitter:
        return Transmitter(*self._replace(criterion=criterion, tensors=self.tensors[:-1]))

    def gradients(self, Heq: Tensor) -> Gradients:
        amplitude = self.tensors[-1].view(-1, *[1] * (Heq.ndim - 1))
        value, D, E = self.at_full_power(self.criterion).gradients(Heq * amplitude)
        return Gradients(value, D * amplitude, E)


def suits_continuation(criterion: Criterion) -> bool:
    """A closed form converges fast as it is, and constraints may not be met at a lower SNR."""
    return criterion.free and not criterion.objective.constrained


def needs_continuation(start: State, end: State) -> Tensor:
    """Return where the best start went on gaining for long, or where a user's own budget may undo zero forcing."""
    late = end.reached - end.record.history[:, : _SETTLED + 1][:, -1] > _LATE * end.reached.abs()
    return (late | start.transmitter.criterion.objective.own_budget) & (_snr(start) > _HIGH_SNR)


def continued(
    local_search: LocalSearch, pruning: bool, max_iterations: int, *starts: State, extra_starts: Sequence[State] = ()
) -> State:
    """The best result from the ends of the paths. The first start and the `extra_starts` also compete as they are."""
    ends, count = _ends(starts, pruning, max_iterations)
    more = [starts[0], *extra_starts]
    if ends.transmitter.criterion.layout.competing:
        more += _each_stream_off(trees.each(lambda x: x[: len(x) // count], ends))
    return best_of(local_search, stacked([*more, ends]), len(more) + count, _FINAL if pruning else {})


def _snr(state: State) -> Tensor:
    """The mean at a receive antenna, `(N,)`."""
    signal = state.transmitter.signal(state.link.equivalent())
    return energy(signal.flatten(1, -2)) / signal.shape[1:-1].numel()


def _ends(starts: Sequence[State], pruning: bool, max_iterations: int) -> tuple[State, int]:
    """Return the `starts` after the easier problems, each path's best first, and how many are left after pruning."""
    level, ends, split = _snr(starts[0]).clamp_min(1), [], len(starts) // 2
    for path, some in zip(_PATHS, (starts[:split], starts[split:]), strict=True):
        state, count = stacked(some), len(some)
        for all_on, exponent, schedule, highest in path:
            amplitude = (level.pow(exponent).clamp_max(highest) / level).sqrt()
            easier = state.at(transmitter=_AtLowerSNR.of(state.transmitter, amplitude.repeat(count), all_on))
            prune = successive_halving(count, schedule) if pruning else None
            end = ascend(easier, _TOLERANCE, min(max(schedule), max_iterations), prune)
            values = end.reached.view(count, -1).nan_to_num(-torch.inf)
            count = min(count, schedule[max(schedule)]) if pruning else count
            rows = values.topk(count, dim=0).indices * len(level) + torch.arange(len(level), device=level.device)
            true = _AtLowerSNR(*end.transmitter).at_full_power(state.transmitter.criterion)
            state = trees.take(end.at(transmitter=true), rows.flatten())
        ends.append(state)
    whole = stacked(ends)
    return whole, len(whole.link.Q) // len(level)


def switched_off(local_search: LocalSearch, multistart: Callable[[State], State] | None, state: State) -> State:
    """Return a solver's `state`, or a better one with fewer streams.

    `multistart` takes random starts that have the streams of a state.
    """

    def without_one(state: State) -> State:
        starts = _each_stream_off(state)
        found = best_of(partial(_if_near, local_search, state.reached), stacked(starts), len(starts), _SCHEDULE)
        return improved(found, found.reached > state.reached - _ELSEWHERE, multistart, found) if multistart else found

    going = torch.ones_like(state.record.converged)
    while going.any():
        before = state.reached
        state = improved(state, going, without_one, state)
        going = state.reached > before + _LEAST_GAIN
    return improved(state, (stream_powers(state) == 0).any(1), multistart, state) if multistart else state


def _if_near(local_search: LocalSearch, best: Tensor, starts: State, prune: Pruning | None) -> State:
    """Run `local_search`, and also drop every start that stays far below the `best` value of its channel."""

    def losers(iteration: int, values: Tensor) -> Tensor | None:
        lost = prune(iteration, values) if prune else None
        if lost is None:
            return None
        return lost | (values < best.repeat(len(values) // len(best)) - _PRUNING_GAP / iteration)

    return local_search(starts, losers)


def _each_stream_off(state: State) -> list[State]:
    """Return `state` without one of its weakest streams, for each of those."""
    powers = stream_powers(state)
    order = powers.masked_fill(powers == 0, torch.inf).argsort(dim=1, stable=True)[:, :_TRIED]
    return [with_streams(state, powers.scatter(1, weak[:, None], 0) > 0) for weak in order.T]


def stream_powers(state: State) -> Tensor:
    """Return the power of each stream `(N, streams)`, with zero for those that are off."""
    powers = state.precoder().abs().square().flatten(1, -2).sum(1)
    return powers * (powers > 1e-6 * powers.amax(1, keepdim=True))


def with_streams(state: State, kept: Tensor) -> State:
    """Return `state`, with only the `kept` streams `(N, streams)` on. No gradient turns the others on again."""
    W = state.precoder()
    return state.started(W=state.transmitter.objective().feasible(W * kept.view(len(W), *[1] * (W.ndim - 2), -1)))
