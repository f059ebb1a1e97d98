"""The best precoder for a surface that is held fixed, and the warm start, which begins with that."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.autodiff import without_derivative
from torchbdris.core.capacity import amplitude
from torchbdris.core.decompositions import eigh
from torchbdris.core.linalg import TINY
from torchbdris.core.link import Link
from torchbdris.core.loop import Pruning, Record
from torchbdris.core.multipliers import violation
from torchbdris.data.solution import Solution
from torchbdris.solvers.ascent import ascend
from torchbdris.solvers.effort import Effort
from torchbdris.solvers.multistart import improved
from torchbdris.solvers.parallel import unrecorded
from torchbdris.solvers.proposals import Proposals
from torchbdris.solvers.score import score
from torchbdris.solvers.search import Search
from torchbdris.solvers.state import State

# Without a surface to move, an iteration is cheap.
_STARTS = 16
_TOLERANCE, _GRADIENT_TOLERANCE = 1e-10, 1e-14
MAX_ITERATIONS = 1000
# In nats. A start that is ahead by less lacks the multipliers that the gradient of a minimum needs.
_LOST = 1e-5
# A direction with less than this share of the strongest one's power is off. No gradient would turn it on again.
_OFF = 1e-3
# In nats. A method that loses more than this was not at rest at its start.
_ROUNDING = 1e-4
# A surface from which one projection of the gradient gains this many nats is near no optimum.
_FAR = 0.1
# A precoder within this share of its budget spends all of it.
_WHOLE_BUDGET = 1e-4
# In the logarithm of the amplitude. The halvings leave an interval below double precision.
_LOWEST_SCALE, _HALVINGS = -64.0, 56
_SEARCHED = (
    "a precoder or covariance that was found by a search has no derivative. Differentiate `rate` or `value`, "
    "or detach it"
)


def best_transmitter(state: State) -> State:
    """Return `state` with the best precoder for its surface, and a record. Its own, if it has one, is one start."""
    link, given, problem = state.link, state.transmitter, state.space.problem
    Heq = link.direct if given.criterion.optimal else link.equivalent()
    usual = trees.each(Tensor.detach, given).started(Heq.detach())
    if not usual.searched:
        transmitter = given._replace(X=usual.X, multipliers=usual.multipliers)
        return state.at(transmitter=transmitter).with_record(Record.of_closed_form(Heq))
    tolerance = _GRADIENT_TOLERANCE if Heq.requires_grad else _TOLERANCE

    def local_search(start: State, prune: Pruning | None) -> State:
        return ascend(start, tolerance, MAX_ITERATIONS, prune)

    frozen, footprint = Link.frozen(Heq), problem.transmitter_footprint(_STARTS)
    footprint.require(f"the search for one channel's precoder under {problem.objective}")
    work = _STARTS * max(frozen.ports.shape[-1], footprint.moved // 4)
    found = unrecorded(
        Search(local_search, Proposals(None, Effort.with_starts(problem.criterion, _STARTS))),
        work,
        footprint,
        state.at(frozen),
    )
    transmitter, record = found.transmitter, found.record
    if given.smoothed:
        # An ascent on a smooth approximation can end below its start, if it is cut short.
        with torch.no_grad():
            begun = given.nats(Heq)
        lost = begun > found.reached + _LOST
        held = given._replace(X=given.X.detach(), multipliers=given.multipliers.detach())
        transmitter = trees.choose(lost, held, transmitter)
        converged = record.converged & ~(lost & given.priced)  # A start has no multipliers.
        record = Record(torch.maximum(record.history, begun[:, None]), record.iterations, converged)
    return state.at(transmitter=transmitter).with_record(record)


def score_best(state: State) -> tuple[Solution, State]:
    """The rates of a state's link under the best precoder, without a surface; and the state with that precoder."""
    problem, link = state.space.problem, Link.frozen(state.link.equivalent())
    problem.transmitter_footprint(0).require(f"scoring {link.direct.shape[0]} channels", link.direct.shape[0])
    found = best_transmitter(state.at(link))
    searched = found.transmitter.searched
    solution = score(link, found.transmitter, found.record, "surface" if searched else "all", problem.channel.dtype)
    solution.config["transmitter"] = "searched" if searched else "closed form"
    if searched:
        solution.config["max_iterations"] = MAX_ITERATIONS
        for name in ("precoder", "covariance"):
            setattr(solution, name, without_derivative(getattr(solution, name), solution.value, _SEARCHED))
    return solution, state.at(transmitter=found.transmitter)


def best_precoder(state: State) -> Tensor:
    """Return the best precoder for a state that is `holding` a surface, in √W and with the problem's batch axes.

    Its gradient holds the objective's own variables fixed, such as the users' powers, and lets the beams follow.
    """
    Heq = state.link.equivalent()
    solution, found = score_best(state.at(Link.frozen(Heq.detach())))
    W = solution.precoder
    W = found.transmitter.precoder(Heq) * amplitude(state.transmitter.sent_power) if Heq.requires_grad else W
    return state.space.problem.whole_precoder(W)


@torch.no_grad()
def turned_down(state: State, precoder: Tensor) -> Tensor:
    """Scale each `precoder` in √W that spends its whole budget down, as far as the constraints still hold."""
    problem, transmitter, Heq = state.space.problem, state.transmitter, state.link.equivalent()
    W = problem.flat_precoder(precoder) / amplitude(transmitter.sent_power.clamp_min(TINY))
    if W.shape[-1] != transmitter.criterion.layout.streams:
        return precoder  # Scoring refuses it, and says why.
    spends_all = (W.abs() > (1 - _WHOLE_BUDGET) * transmitter.objective().feasible(W).abs()).flatten(1).any(1)
    high = transmitter.power.new_zeros(len(W), *[1] * (W.ndim - 1))
    low = high + _LOWEST_SCALE * spends_all.view_as(high)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        met = violation(transmitter.margins(Heq, W * middle.exp())).view_as(high) == 0
        low, high = torch.where(met, low, middle), torch.where(met, middle, high)
    return problem.whole_precoder(W * high.exp() * amplitude(transmitter.sent_power)).to(precoder.dtype)


def from_warm_start(search: Callable[..., State], afresh: Callable[[State], State] | None, state: State) -> State:
    """Run `search` from the best precoder for the start's surface, and keep the start if that is better.

    A surface that was shaped for other streams leads to a poor optimum, so such channels get the search `afresh` too.
    """
    start = best_transmitter(state).at()
    link, transmitter, Heq = start.link, start.transmitter, start.link.equivalent()
    floor = transmitter.nats(Heq)
    found = search(start, *_with_all_streams(start) if transmitter.searched else ())
    if transmitter.searched and afresh is not None:
        far = transmitter.nats(link.aligned_to(transmitter.gradients(Heq).D).equivalent()) > floor + _FAR
        found = improved(found, far, afresh, state.at(link.at_origin(), transmitter.under(transmitter.criterion)))
    shortfall, (history, iterations, converged) = floor - found.reached, found.record
    record = Record(torch.maximum(history, floor[:, None]), iterations, converged & ~(shortfall >= _ROUNDING))
    return trees.choose(shortfall > 0, start, found.at()).with_record(record)


def _with_all_streams(state: State) -> list[State]:
    """A further start, since a stream that is off may pay only once the surface has moved. Others repeat their own."""
    W = state.precoder()
    powers, _ = eigh(W.mH @ W)
    off = (powers[..., :1] < _OFF * powers[..., -1:]).flatten(1).any(1)
    return [trees.choose(off, state.started(), state)] if off.any() else []
