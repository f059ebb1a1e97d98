"""An ascent by Gauss-Newton steps, along the ridge on which several transmitters cancel their interference.

The damping follows how well a step keeps its promise. Near the top, L-BFGS learns the curvature along the ridge.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.lbfgs import Memory
from torchbdris.core.loop import LoopState, Pruning, Record, iterate, threshold
from torchbdris.solvers.gauss_newton import Evaluation, GaussNewton, Model, Point, obstacle
from torchbdris.solvers.state import State
from torchbdris.solvers.transmitter import Transmitter

_MEMORY = 6
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 0.6, 0.02, 1e8
# In nats. Where a step promises more, the curvature changes too fast to be learned.
_NEAR = 0.01
# Beyond this many streams, the Gram matrix of the interference costs more than the steps that it saves.
_MOST_STREAMS = 12


def has_ridge(state: State) -> bool:
    """Whether the transmitters need the surface to cancel their interference, in a way that these steps can follow."""
    criterion = state.transmitter.criterion
    several = criterion.free and len(criterion.layout.transmitters) > 1
    return several and not obstacle(state.link, criterion) and len(criterion.users.rows) <= _MOST_STREAMS


def suits_ridge(state: State) -> bool:
    """Whether these steps serve the objective itself. They leave out the curvature that multipliers add."""
    return has_ridge(state) and not state.transmitter.smoothed


def follow_ridge(state: State, tolerance: float, max_iterations: int, prune: Pruning | None = None) -> State:
    """Do what `ascend` does, for a state that `suits_ridge`."""
    ridge = Ridge(state.transmitter.criterion, state.link.direct.device)
    first = ridge.point(state.link, state.transmitter)
    point, record = ridge.ascend(first, state.transmitter, tolerance, max_iterations, prune)
    return ridge.state(state, point).with_record(record)


class _Past(NamedTuple):
    """The last step `(N, 1, P)`, the gradient before it, and the earlier ones."""

    step: Tensor
    gradient: Tensor
    memory: Memory


@dataclass
class _Loop(LoopState):
    transmitter: Transmitter
    measure: Evaluation
    damping: Tensor
    past: _Past | None


class Ridge(GaussNewton):
    """The steps for one criterion, and the loop around them."""

    def state(self, like: State, point: Point) -> State:
        return like.at(point.link).started(W=self.precoder(point))

    def ascend(
        self,
        point: Point,
        transmitter: Transmitter,
        tolerance: float,
        max_iterations: int,
        prune: Pruning | None = None,
    ) -> tuple[Point, Record]:
        """Maximise the objective of `transmitter`."""

        def step(loop: _Loop, iteration: int) -> _Loop:
            trial, promise, past = self._trial(loop, iteration)
            measure = self.measure(trial, loop.transmitter)
            better, ratio = measure.value > loop.value, (measure.value - loop.value) / promise
            point, measure = trees.choose(better, (trial, measure), (loop.point, loop.measure))
            done = promise.abs() * loop.damping.clamp_min(1) <= threshold(measure.value, 2 * tolerance)
            damping = loop.damping * torch.where(ratio > 0.6, 0.6, torch.where(ratio > 0.2, 1, 2.5))
            forget = ~(better & (promise < _NEAR)).view(-1, 1, 1)
            past = trees.each(lambda x: x.masked_fill(forget, 0), past)
            stop, damping = done | (damping > _MOST_DAMPING), damping.clamp_min(_LEAST_DAMPING)
            return _Loop(point, measure.value, stop, done, loop.transmitter, measure, damping, past)

        transmitter, measure = transmitter._replace(X=None), self.measure(point, transmitter)
        value, size = measure.value, sum(self.sizes(point))
        never = torch.zeros_like(value, dtype=torch.bool)
        rest = value.new_zeros(len(value), 1, size)
        past = _Past(rest, rest, Memory.empty(rest, _MEMORY)) if tolerance < _NEAR else None
        first = _Loop(point, value, never, never, transmitter, measure, torch.full_like(value, _FIRST_DAMPING), past)
        return iterate(first, step, max_iterations, prune)

    def _trial(self, loop: _Loop, iteration: int) -> tuple[Point, Tensor, _Past | None]:
        """The next point to try, twice the gain that it promises, and what L-BFGS knows with it."""
        model = self.model(loop.point, loop.measure, loop.damping, loop.transmitter.gain)
        planned, step = self.corrected(loop.point, model, _direction(model, loop.past, iteration))
        promise = torch.bmm(planned, model.gradient.mT).view(-1)
        past = loop.past and loop.past._replace(step=planned, gradient=model.gradient)
        return self.moved(loop.point, step), promise, past


def _direction(model: Model, past: _Past | None, iteration: int) -> Tensor:
    """The Gauss-Newton step, with what L-BFGS has learned from the `past`. That then remembers its last step."""
    if past is None:
        return model.divided(model.gradient)
    change = past.gradient - model.gradient
    curved = torch.bmm(past.step, change.mT) > 0.02 * torch.bmm(past.step, past.gradient.mT).abs()
    past.memory.remember(past.step * curved, change * curved, iteration)
    step, learned = past.memory.direction(model.gradient, iteration, model.divided)
    return step + model.divided(learned / model.lengths.square())
