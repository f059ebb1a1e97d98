"""Losses and metrics: functions of a scored solution and its batch."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchbdris.data.solution import Solution
from torchbdris.solvers.task import Task
from torchbdris.training.labels import label_distance
from torchbdris.training.tasks import label_of

Metric = Callable[[Solution, Task], Any]


def supervised_loss(solution: Solution, batch: Task) -> Tensor:
    """Return the squared distance `(N,)` between the signals that `solution` and the solver's label deliver.

    It is a share of the power of those signals, and ignores the phase of each stream. So it is zero for every surface
    that does what the label does. If the model returns a precoder, that one's distance from the label's is added.

    Example:
        >>> module = tb.training.RateTraining(tb.nn.UnrolledSolver(2), loss=tb.training.supervised_loss)
    """
    return label_distance(solution, label_of(batch), batch.truth)


def mean_of(metric: Metric, name: str, solution: Solution, batch: Task) -> Tensor:
    """The mean of what a user's loss or metric returns."""
    result = metric(solution, batch)
    if isinstance(result, Real):
        return solution.value.new_tensor(float(result))
    if not isinstance(result, Tensor) or result.is_complex():
        got = f"a {result.dtype} tensor" if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"{name} must return a real tensor or a number; it returned {got}")
    return result.to(torch.promote_types(result.dtype, solution.value.dtype)).mean()
