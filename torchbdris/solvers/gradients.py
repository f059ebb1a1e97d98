"""Which results of `solve` have no derivative. Each of them says so, and none passes for a constant."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.data.channel import matrices_of
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.solution import Scored, Solution, refuse_derivatives
from torchbdris.solvers.task import Task

# Their passive surfaces do not depend on the channel.
_CHANNEL_INDEPENDENT = ("random", "none", "fixed")
_OPTIMUM = (
    "the surface and the precoder from tb.solve have no derivative, since the optimum is not unique. Differentiate its "
    "`rate`, or its `value`, which for MinimumPower is the saving in decibels. solution.detach() holds the design "
    "fixed, and tb.nn.UnrolledSolver gives one that has a gradient"
)
_FUNCTION = (
    "a solve by your own function has no derivative, since nothing says that its surface is an optimum. Call the "
    "function yourself, and differentiate tb.assess of its result"
)
_START = (
    "the surface from tb.solve has no gradient in its start. To keep one, use tb.nn.UnrolledSolver, tb.nn.start or "
    "tb.nn.Projection. If none is wanted, detach the start"
)


def with_refusals(solution: Solution, task: Task, method: Any, start: Any) -> Solution:
    """Return `solution`, in which a derivative that is not known raises."""
    inputs = _tracked(*matrices_of(task.truth), task.power, task.noise, *task.objective.tensors)
    given = start._surface if isinstance(start, Scored) else start.entries if isinstance(start, Diagonal) else start
    starts = _tracked(*trees.leaves(given))
    constant = not inputs or (method in _CHANNEL_INDEPENDENT and (method != "random" or not solution.amplifies))
    if starts and constant:
        warnings.warn(_START, stacklevel=4)
    if inputs:
        names = ["precoder", "covariance"] + ["theta"] * (not constant)
        names += ["rate", "value", "user_rates"] * callable(method)
        refuse_derivatives(solution, names, inputs + starts, _FUNCTION if callable(method) else _OPTIMUM)
    return solution


def _tracked(*values: Any) -> list[Tensor]:
    return [x for x in values if isinstance(x, Tensor) and x.requires_grad and torch.is_grad_enabled()]
