"""The loop around every iterative method, in which each channel stops on its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.engine.progress import stepped

# For a multistart: how many of a channel's starts go on from each of some iterations, the first of which is 0.
Schedule = Mapping[int, int]
# From an iteration and every candidate's value, the candidates to give up, if any.
Pruning = Callable[[int, Tensor], Tensor | None]


@dataclass
class LoopState:
    """What a method carries from one iteration to the next. Subclasses add tensors whose first axis is the channel.

    Attributes:
        point: where the method is, as a tensor or a tuple of them.
        value: in nats.
        stop: whether the channel is finished.
        converged: read once the channel is finished.
    """

    point: Any
    value: Tensor
    stop: Tensor
    converged: Tensor

    def take(self, index: Tensor) -> Self:
        return type(self)(**{name: trees.take(value, index) for name, value in vars(self).items()})


class AscentResult(NamedTuple):
    """Each channel's last point, and its value at the start and after each iteration, `(N, T)`."""

    point: Any
    history: Tensor
    iterations: Tensor
    converged: Tensor


S = TypeVar("S", bound=LoopState)


def iterate(state: S, step: Callable[[S, int], S], max_iterations: int, prune: Pruning | None = None) -> AscentResult:
    """Apply `step(state, iteration)` until every channel stops. Finished channels leave the batch.

    The loop waits for the device once an iteration, to count them.
    """
    active, values = torch.arange(len(state.value), device=state.value.device), state.value
    history: list[Tensor] = []
    finished: list[tuple[Any, ...]] = []
    for iteration in range(max_iterations + 1):
        values = values.index_copy(0, active, state.value) if finished else state.value
        history.append(values)
        stop = state.stop
        if prune and (hopeless := prune(iteration, values)) is not None:
            stop = stop | hopeless[active]
        count = int(stop.sum()) if iteration < max_iterations else len(active)
        if count:
            leaving = (active, state.point, torch.full_like(active, iteration), state.converged & state.stop)
            if count == len(active):
                finished.append(leaving)
                break
            running, stopped = stop.byte().argsort(stable=True).split([len(active) - count, count])
            finished.append(trees.take(leaving, stopped))
            active, state = active[running], state.take(running)
        state = step(state, iteration)
        stepped()
    ends = trees.stack(finished)
    _, point, iterations, converged = trees.take(ends, ends[0].argsort()) if len(finished) > 1 else ends
    return AscentResult(point, torch.stack(history, 1), iterations, converged)


def threshold(value: Tensor, tolerance: float) -> Tensor:
    """The gain in nats below which a method stops: `tolerance` bits, or that fraction of a value below one bit."""
    return value.abs().clamp_max_(NATS_PER_BIT).mul_(tolerance)
