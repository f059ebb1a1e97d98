"""Batched, preconditioned L-BFGS, on any landscape."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.devices import surely
from torchbdris.core.linalg import select
from torchbdris.core.loop import LoopState, Pruning, Record, iterate, threshold
from torchbdris.core.multipliers import FLOOR

_REFRESH_INTERVAL = 8
_SHORTEST_STEP = 1e-10
# An approximation is tightened once a step promises this share of its excess, which cannot fall below the second.
_TIGHTENING_SHARE, _FINEST_EXCESS = 1e-2, 1e-7


class Landscape:
    """A function to maximise over N points at once. Gradients and steps are real rows, `(N, 1, P)`.

    Attributes:
        longest: the largest norm of a step.
        memory: how many steps L-BFGS remembers.
        rescale: whether the preconditioner's overall size is unknown, and so is taken from the last step.
        slack: how far rounding may lower the value in a good step.
        smoothed: whether `measure` is of a smooth approximation, which lies above `true_value` until it is `tightened`.
        patience: an approximation is compared with the true value every so many iterations, and can stop only then.
    """

    longest = 1.0
    memory = 5
    rescale = True
    slack = 0.0
    smoothed = False
    patience = 1

    def measure(self, point: Any) -> tuple[Tensor, Tensor, Any]:
        """The value `(N,)`, the gradient, and whatever `metric` needs."""
        raise NotImplementedError

    def move(self, point: Any, step: Tensor) -> Any:
        raise NotImplementedError

    def true_value(self, point: Any) -> Tensor:
        raise NotImplementedError

    def tightened(self, point: Any) -> Any:
        raise NotImplementedError

    def exhausted(self, point: Any) -> Tensor:
        """Return where the smooth approximation is tightened no further."""
        raise NotImplementedError

    def metric(self, point: Any, local: Any) -> tuple[Tensor, ...]:
        """What `precondition` needs. It is renewed every few iterations."""
        return ()

    def precondition(self, metric: Any, gradient: Tensor) -> Tensor:
        """An approximate Newton step."""
        return gradient


class Memory(NamedTuple):
    """The last m steps of L-BFGS, in rings. A step of zeros is ignored.

    Attributes:
        changes: how much the gradient fell over each step, `(N, m, P)`.
        curvatures: the product of each step with its change, `(N, 1, m)`.
        duals: each step, less multiples of the later ones, so that its product is 1 with its own change and 0 with
            every later one. With these, each of the usual two loops is a matrix product.
    """

    changes: Tensor
    curvatures: Tensor
    duals: Tensor

    @classmethod
    def empty(cls, gradient: Tensor, size: int) -> "Memory":
        count, _, entries = gradient.shape
        return cls(*(gradient.new_zeros(count, *shape) for shape in ((size, entries), (1, size), (size, entries))))

    def _until(self, iteration: int) -> "Memory":
        """The places that are filled after that `iteration`."""
        count = iteration + 1
        if count >= self.duals.shape[1]:
            return self
        return Memory(
            self.changes.narrow(1, 0, count), self.curvatures.narrow(2, 0, count), self.duals.narrow(1, 0, count)
        )

    def remember(self, step: Tensor, change: Tensor, iteration: int) -> None:
        slot, curvature = iteration % self.duals.shape[1], torch.bmm(step, change.mT)
        dual, duals = step / (curvature + curvature.logical_not()), self._until(iteration).duals
        duals.addcmul_(torch.bmm(change, duals.mT).mT, dual, value=-1)
        duals.narrow(1, slot, 1).copy_(dual)
        self.changes.narrow(1, slot, 1).copy_(change)
        self.curvatures.narrow(2, slot, 1).copy_(curvature)

    def direction(
        self, gradient: Tensor, iteration: int, precondition: Callable[[Tensor], Tensor], rescale: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The direction after that `iteration`, in two parts: a preconditioned gradient, and a sum of the steps."""
        changes, curvatures, duals = self._until(iteration)
        shares = torch.bmm(gradient, duals.mT)
        r = precondition(torch.baddbmm(gradient, shares, changes, alpha=-1))
        if rescale:
            slot = iteration % self.duals.shape[1]
            newest, curvature = changes.narrow(1, slot, 1), curvatures.narrow(2, slot, 1)
            r = r * ((curvature + curvature.logical_not()) / torch.bmm(precondition(newest), newest.mT))
        return r, torch.bmm(shares * curvatures - torch.bmm(r, changes.mT), duals)


@dataclass
class _State(LoopState):
    height: Tensor  # What `measure` gave. The value differs from it only for an approximation.
    gradient: Tensor
    direction: Tensor
    radius: Tensor  # The longest step to try next, (N, 1, 1).
    metric: tuple[Tensor, ...]
    memory: Memory


def lbfgs(
    landscape: Landscape, point: Any, tolerance: float, max_iterations: int, prune: Pruning | None = None
) -> tuple[Any, Record]:
    """Maximise a landscape by L-BFGS.

    Each iteration tries one step, so that no channel waits for another's line search.

    A step that lowers the value is undone and the next is shorter, but its curvature is kept.
    """

    def step(state: _State, iteration: int) -> _State:
        length = torch.linalg.vector_norm(state.direction, dim=2, keepdim=True)
        fraction = (state.radius / length).clamp_max_(1)
        s = state.direction * fraction
        trial = landscape.move(state.point, s)
        value, gradient, local = landscape.measure(trial)
        _remember(state, s, state.gradient - gradient, state.gradient * fraction, iteration)
        if iteration % _REFRESH_INTERVAL == _REFRESH_INTERVAL - 1:
            state.metric = trees.choose(value.isfinite(), landscape.metric(trial, local), state.metric)

        better = value >= (state.height - landscape.slack if landscape.slack else state.height)
        reached = trial, value, gradient
        if not surely(better):
            reached = trees.choose(better, reached, (state.point, state.height, state.gradient))
        state.point, state.height, state.gradient = reached
        state.radius = (0.5 * fraction * length).masked_fill_(better.view(-1, 1, 1), landscape.longest)
        state.direction = _direction(landscape, state, iteration)
        return settled(state, iteration)

    def settled(state: _State, iteration: int | None) -> _State:
        predicted_gain = torch.bmm(state.gradient, state.direction.mT).view(-1)
        known, least = state.value, threshold(state.height, 2 * tolerance)
        state.value, state.converged = state.height, predicted_gain <= least
        state.stop = ~((predicted_gain > least) & (state.radius.view(-1) > _SHORTEST_STEP))  # NaN stops too.
        if not landscape.smoothed:
            return state
        due = iteration is None or not (iteration + 1) % landscape.patience or iteration + 1 == max_iterations
        if not due:  # In a batch, some candidate would otherwise ask for the true value at nearly every iteration.
            state.value, state.stop = known, torch.zeros_like(state.stop)
            return state
        state.value = landscape.true_value(state.point)
        excess = (state.height - state.value).nan_to_num(0, 0, 0)
        loose = excess > threshold(state.height, max(tolerance, _FINEST_EXCESS)) + FLOOR
        tighten = loose & (state.stop | (predicted_gain < _TIGHTENING_SHARE * excess))
        state.stop = state.stop & ~loose
        state.stop = state.stop | (tighten & landscape.exhausted(state.point))
        if len(rows := (tighten & ~state.stop).nonzero().view(-1)):
            point = landscape.tightened(trees.take(state.point, rows))
            whole, part = (state.point, state.height, state.gradient), (point, *landscape.measure(point)[:2])
            state.point, state.height, state.gradient = trees.put(whole, rows, part)
            state.radius = state.radius.index_fill(0, rows, landscape.longest)
            state.direction = _direction(landscape, state, iteration)
        return state

    value, gradient, local = landscape.measure(point)
    metric, never = landscape.metric(point, local), torch.zeros_like(value, dtype=torch.bool)
    radius = gradient.new_full((len(value), 1, 1), landscape.longest)
    memory = Memory.empty(gradient, landscape.memory)
    state = _State(
        point, value, never, never, value, gradient, landscape.precondition(metric, gradient), radius, metric, memory
    )
    return iterate(settled(state, None), step, max_iterations, prune)


def _remember(state: _State, s: Tensor, y: Tensor, expected: Tensor, iteration: int) -> None:
    """Remember a step. If the value hardly curves down along it, record a curvature that lengthens the next."""
    curved = torch.bmm(torch.add(y, expected, alpha=-0.02), s.mT).view(-1) > 0
    state.memory.remember(s, y if surely(curved) else select(curved, y, 0.2 * expected), iteration)


def _direction(landscape: Landscape, state: _State, iteration: int | None) -> Tensor:
    if iteration is None:
        return landscape.precondition(state.metric, state.gradient)
    precondition = partial(landscape.precondition, state.metric)
    direction = torch.add(*state.memory.direction(state.gradient, iteration, precondition, landscape.rescale))
    if not landscape.smoothed:
        return direction
    # Tightening goes on from a point without a gradient, and a step of zero has no curvature to remember.
    return select(direction.sum((1, 2)).isfinite(), direction, landscape.precondition(state.metric, state.gradient))
