"""The loop around every iterative method, in which each channel stops on its own, and the record that it leaves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.core.devices import readable
from torchbdris.core.progress import stepped

# For a multistart: how many of a channel's starts go on from each of some iterations, the first of which is 0.
Schedule = Mapping[int, int]
# From an iteration and every candidate's value, the candidates to give up, if any.
Pruning = Callable[[int, Tensor], Tensor | None]


@dataclass
class LoopState(trees.Node):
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

    def branches(self) -> tuple[Any, ...]:
        return tuple(vars(self).values())

    def rebuilt(self, *branches: Any) -> Self:
        return type(self)(*branches)


class Record(NamedTuple):
    """How N candidates came to be where they are.

    Attributes:
        history: the value in nats at the start and after each iteration, `(N, T)`. A finished one repeats its last.
        iterations: `(N,)`.
        converged: `(N,)`.
    """

    history: Tensor
    iterations: Tensor
    converged: Tensor

    @classmethod
    def of_closed_form(cls, like: Tensor) -> "Record":
        """The record of a method that does not iterate, for the batch of `like`. Its history holds no value yet."""
        iterations = torch.zeros(like.shape[0], dtype=torch.long, device=like.device)
        return cls(iterations[:, None].double(), iterations, iterations == 0)

    def ending_at(self, value: Tensor) -> "Record":
        """Return the record with another value from each candidate's last iteration on."""
        running = torch.arange(self.history.shape[1], device=value.device) < self.iterations[:, None]
        return self._replace(history=torch.where(running, self.history, value[:, None]))

    def of_length(self, length: int | None = None) -> "Record":
        """Return the record with a history of this length. By default that is as short as it can be."""
        length = int(self.iterations.max()) + 1 if length is None else length
        return self._replace(history=extended(self.history[:, :length], length))


S = TypeVar("S", bound=LoopState)


def iterate(
    state: S, step: Callable[[S, int], S], max_iterations: int, prune: Pruning | None = None, *, pure: bool = False
) -> tuple[Any, Record]:
    """Apply `step(state, iteration)` until every channel stops. Finished channels leave the batch.

    To count those, the loop waits for a GPU once an iteration. If the step is `pure`, and so changes nothing in place,
    it waits half as often: a finished channel is then held as it is for one iteration more.
    """
    active, values = torch.arange(state.value.shape[0], device=state.value.device), state.value
    patient, held = pure and not readable(values), None
    history: list[Tensor] = []
    finished: list[tuple[Any, ...]] = []
    for iteration in range(max_iterations + 1):
        values = values.index_copy(0, active, state.value) if finished else state.value
        history.append(values)
        stop, size = state.stop, active.shape[0]
        if prune and (hopeless := prune(iteration, values)) is not None:
            stop = stop | hopeless[active]
        holding = patient and iteration % 2 == 0 and iteration + 1 < max_iterations
        count = size if iteration == max_iterations else 0 if holding else int(stop.count_nonzero())
        if count:
            iterations = torch.full_like(active, iteration) if held is None else iteration - held.long()
            leaving = (active, state.point, iterations, state.converged & state.stop)
            if count == size:
                finished.append(leaving)
                break
            running, stopped = stop.byte().argsort(stable=True).split_with_sizes([size - count, count])
            finished.append(trees.take(leaving, stopped))
            active, state = trees.take((active, state), running)
        later = step(state, iteration)
        state, held = (trees.choose(stop, state, later), stop) if holding else (later, None)
        stepped()
    ends = trees.stack(finished)
    _, point, iterations, converged = trees.take(ends, ends[0].argsort()) if len(finished) > 1 else ends
    return point, Record(torch.stack(history, 1), iterations, converged)


def threshold(value: Tensor, tolerance: float) -> Tensor:
    """The gain in nats below which a method stops: `tolerance` bits, or that fraction of a value below one bit."""
    return value.abs().clamp_max_(NATS_PER_BIT).mul_(tolerance)


def extended(history: Tensor, length: int) -> Tensor:
    """Return `history` `(..., T)`, with its last value repeated up to `length`."""
    missing = length - history.shape[-1]
    return torch.cat([history, history[..., -1:].expand(*history.shape[:-1], missing)], -1) if missing else history
