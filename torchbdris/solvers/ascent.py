"""L-BFGS on the surface and the precoder together, for any objective and any link.

Where the transmitter has multipliers, each candidate tightens its own as it nears the optimum of their round. Under
constraints that comes near them, and a last few Newton steps make them hold.
"""

from typing import Any

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.lbfgs import Landscape, lbfgs
from torchbdris.core.linalg import TINY, diagonal, identity, left_divide
from torchbdris.core.loop import Pruning
from torchbdris.core.manifold import preconditioner
from torchbdris.core.multipliers import violation
from torchbdris.objectives.base import gradients_of
from torchbdris.solvers.state import Measure, Metric, State
from torchbdris.solvers.transmitter import Transmitter, joint_gradient, joint_step

# Under a penalty, rounding hides any smaller gain.
_FINEST = 1e-10
# A margin that binds is brought to this, so that rounding leaves it above zero.
_SLACK = 1e-8
# A margin binds if it has a multiplier, and is below this.
_NEAR = 1e-2
_STEPS, _LONGEST = 12, 0.3
_MOST_COPIES = 4096


class JointLandscape(Landscape):
    """The objective as a function of a state's link and transmitter."""

    patience = 4

    def __init__(self, like: State) -> None:
        self._like, criterion = like, like.transmitter.criterion
        self.longest, self.smoothed = like.link.longest, like.transmitter.smoothed
        self.memory = like.link.memory(self.smoothed or criterion.layout.cells or criterion.objective.own_budget)

    def measure(self, point: State) -> tuple[Tensor, Tensor, Measure]:
        measure = point.measure()
        return measure.value, measure.gradient, measure

    def move(self, point: State, step: Tensor) -> State:
        """Where the value rises without end, the direction overflows. A user's function must not see that."""
        return point.at(*joint_step(point.link, point.transmitter, step.nan_to_num(0, 0, 0)))

    def metric(self, point: State, local: Measure) -> tuple[Any, ...]:
        metric, X = point.metric(point.link.metric, local), point.transmitter.X

        if metric.transmitter is None or not point.transmitter.criterion.layout.competing:
            return metric
        # The value falls with the power of a stream that is going off as fast as the SNR is high.
        entries = torch.view_as_real(X.resolve_conj())
        slopes = local.gradient[:, 0, -entries[0].numel() :].view_as(entries)
        loss = -(entries * slopes).sum((-3, -1), keepdim=True) / (entries.square().sum((-3, -1), keepdim=True) + TINY)
        stiffness = loss.clamp_min(0).expand_as(entries).reshape(len(X), 1, -1)
        return metric._replace(transmitter=metric.transmitter / (1 + metric.transmitter * stiffness))

    def precondition(self, metric: Metric, gradient: Tensor) -> Tensor:
        return self._like.preconditioned(metric, gradient)

    def true_value(self, point: State) -> Tensor:
        return point.transmitter.estimate(point.link.equivalent())

    def exhausted(self, point: State) -> Tensor:
        return point.transmitter.exhausted()

    def tightened(self, point: State) -> State:
        return point.at(transmitter=point.transmitter.tightened(point.link.equivalent()))


class CapacityLandscape(JointLandscape):
    """The capacity of symmetric groups without a coupling, for which the preconditioner's constants were chosen."""

    rescale = False

    def __init__(self, like: State) -> None:
        super().__init__(like)
        self.memory = 5

    def metric(self, point: State, local: Measure) -> tuple[Any, ...]:
        return Metric(*preconditioner(local.Z))


def ascend(state: State, tolerance: float, max_iterations: int, prune: Pruning | None = None) -> State:
    """Run L-BFGS from `state`. Under constraints, the history holds estimates until it ends in the true value."""
    tuned = state.transmitter.criterion.is_capacity and not state.link.beyond_groups
    landscape = CapacityLandscape(state) if tuned else JointLandscape(state)
    if not state.transmitter.priced:
        state, record = lbfgs(landscape, state.at(), tolerance, max_iterations, prune)
        return state.with_record(record)
    dropped = torch.zeros(len(state.link.direct), dtype=torch.bool, device=state.link.direct.device)

    def noting(iteration: int, values: Tensor) -> Tensor | None:
        """Estimates fall as the rounds go on, so the last one of a start that was given up must not count."""
        losers = prune(iteration, values.masked_fill(dropped, -torch.inf)) if prune else None
        if losers is not None:
            dropped.logical_or_(losers)
        return losers

    state = state.at(transmitter=state.transmitter.restarted())
    state, record = lbfgs(landscape, state, max(tolerance, _FINEST), max_iterations, noting)
    rows = (record.converged | ~dropped).nonzero().view(-1)
    if max_iterations and len(rows):
        state = trees.put(state, rows, _restored(landscape.tightened(trees.take(state, rows))))
    return state.with_record(record.ending_at(state.transmitter.nats(state.link.equivalent())))


def _restored(state: State) -> State:
    """The nearest state whose margins hold; or where Newton's steps find none, the one that misses least."""
    margins = _margins(state.link.equivalent(), state.transmitter)
    rows, binding = (
        torch.arange(len(margins), device=margins.device),
        (state.transmitter.prices() > 0) & (margins < _NEAR),
    )
    best, least = state, violation(margins)
    for _ in range(_STEPS):
        binding = binding | (margins < 0)
        going = ((margins - _SLACK).abs() * binding).amax(1).gt(_SLACK).nonzero().view(-1)
        if not len(going):
            break
        rows, state, margins, binding = trees.take((rows, state, margins, binding), going)
        step = _shortest_step(_jacobian(state, binding), (_SLACK - margins) * binding)
        state = state.at(*joint_step(state.link, state.transmitter, step))
        margins = _margins(state.link.equivalent(), state.transmitter)
        better = (violation(margins) <= least[rows]).nonzero().view(-1)
        best, least = trees.put((best, least), rows[better], trees.take((state, violation(margins)), better))
    return best


def _margins(Heq: Tensor, transmitter: Transmitter) -> Tensor:
    return transmitter.margins(Heq, transmitter.precoder(Heq))


def _jacobian(state: State, binding: Tensor) -> Tensor:
    """The gradients of the margins that bind, and zeros for the others, `(N, n, P)`."""

    def margin(Heq: Tensor, X: Tensor, rest: tuple[Transmitter, Tensor]) -> Tensor:
        return _margins(Heq, rest[0]._replace(X=X)).gather(1, rest[1])[:, 0]

    gradients = []
    for pairs in binding.nonzero().split(_MOST_COPIES):
        link, transmitter = trees.take((state.link, state.transmitter), pairs[:, 0])
        Heq, pull_back = link.linearised()
        _, D, E = gradients_of(margin, Heq, transmitter.X, (transmitter, pairs[:, 1:]))
        gradients.append(joint_gradient(pull_back(D)[0], E)[:, 0])
    rows = torch.cat(gradients).nan_to_num(0, 0, 0)
    return rows.new_zeros(*binding.shape, rows.shape[1]).index_put_((binding,), rows)


def _shortest_step(jacobian: Tensor, changes: Tensor) -> Tensor:
    """The shortest step that makes these `changes` to first order, `(N, 1, P)`. A ridge serves margins that repeat."""
    gram = jacobian @ jacobian.mT
    ridge = identity(gram) * (1e-10 * diagonal(gram)[:, None, :] + TINY**0.5)
    step = (left_divide(gram + ridge, changes[..., None]).mT @ jacobian).nan_to_num(0, 0, 0)
    return step * (_LONGEST / torch.linalg.vector_norm(step, dim=2, keepdim=True)).clamp_max(1)
