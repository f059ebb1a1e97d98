"""Calling any model, and scoring what it returns without trusting it."""

import dataclasses
import inspect
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbdris.data.channel import Channel
from torchbdris.data.checks import Power, fits_into
from torchbdris.data.feasibility import SINGLE, departures
from torchbdris.data.solution import Scored, Solution
from torchbdris.engine.problem import Layout
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import family, is_default, waterfilling
from torchbdris.solvers.assess import aligned, assess_quietly, own_precoder, with_record

_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class Task(NamedTuple):
    """A method gets `seen`, and is scored on `truth`.

    Attributes:
        group_size: the architecture. `None` admits any groups.
        error: the estimation error of `seen`, which a model may be told.
    """

    truth: Channel
    seen: Channel
    power: Power
    noise: float
    objective: Objective
    group_size: int | None = None
    error: Tensor | float | None = None

    def arguments(self) -> tuple[Channel, Power, float]:
        """Copies, so that a model that works in place cannot change what it is scored on."""
        power = self.power.clone() if isinstance(self.power, Tensor) else self.power
        return self.seen._converted(Tensor.clone), power, self.noise


def unwrapped(model: nn.Module) -> nn.Module:
    """The module inside wrappers that pass every argument on, such as those of `torch.compile` and `DataParallel`."""
    while len(inner := list(model.children())) == 1:
        parameters = inspect.signature(model.forward).parameters.values()
        if not hasattr(model, "_orig_mod") and not (parameters and all(each.kind in _VARIADIC for each in parameters)):
            break
        (model,) = inner
    return model


def _names(model: nn.Module, keyword: str) -> bool:
    return keyword in inspect.signature(model.forward).parameters


def _is_open(model: nn.Module) -> bool:
    """Whether `forward` takes any keyword."""
    return any(each.kind is each.VAR_KEYWORD for each in inspect.signature(model.forward).parameters.values())


def keywords_for(model: nn.Module, task: Task, **others: Any) -> dict[str, Any]:
    """Those that the task uses and that `forward` takes. Through `**keywords`, `error` goes only to a model that holds
    a module which names it.
    """
    model = unwrapped(model)
    used = {"group_size": task.group_size, "objective": None if is_default(task.objective) else task.objective} | others
    keywords = {name: x for name, x in used.items() if x is not None and (_names(model, name) or _is_open(model))}
    if task.error is not None and any(_names(x, "error") for x in (model.modules() if _is_open(model) else [model])):
        keywords["error"] = task.error.clone() if isinstance(task.error, Tensor) else task.error
    return keywords


def call_model(model: nn.Module, task: Task) -> Any:
    return model(*task.arguments(), **keywords_for(model, task))


def judged(output: Any, task: Task, model: nn.Module | None = None) -> Solution:
    """What `output` achieves on the true channel. Only its surface and its precoder are read."""
    name = "the solver" if model is None else f"{type(unwrapped(model)).__name__}.forward"
    theta, precoder = output if isinstance(output, tuple | list) and len(output) == 2 else (output, None)
    if not isinstance(theta, Scored | Tensor) or not isinstance(precoder, Tensor | None):
        got = f"({type(theta).__name__}, {type(precoder).__name__})" if theta is not output else type(output).__name__
        raise ValueError(f"{name} must return a tb.Solution, a theta, or (theta, precoder); it returned {got}")
    truth, _, power, noise, objective, *_ = task
    # A network that works in single precision has that rounding, also where its output has been widened.
    narrow = model is not None and any(x.dtype not in (torch.float64, torch.complex128) for x in model.parameters())
    try:
        _check_architecture(theta, precoder, task, model, SINGLE * narrow)
        if isinstance(output, Solution):
            precoder = own_precoder(output, power, noise, objective)
        solution = assess_quietly(truth, power, noise, theta, objective, precoder, slack=SINGLE * narrow)
    except ValueError as error:
        raise type(error)(f"in what {name} returned, {error}") from None
    if isinstance(output, Solution) and family(output.objective) != family(solution.objective):
        warnings.warn(
            f"{name} returned a solution for the objective {family(output.objective)}, so only its surface is scored "
            f"for {objective}. Pass `objective` on to its solver",
            stacklevel=1,
        )
    if precoder is None and task.seen is not truth and not waterfilling(objective):
        warnings.warn(
            f"{name} returned no precoder, so it gets the best one for the true channel, which tb.solve does not see. "
            "Return (theta, precoder) for a fair comparison",
            stacklevel=1,
        )
    if isinstance(output, Solution) and output.value.shape == solution.value.shape:
        # A model's own account of its iterations stands only where it ends in the true value.
        claimed, true = (each.value.detach().double() for each in (output, solution))
        if model is None or torch.allclose(claimed, true, rtol=1e-5, atol=1e-5):
            return with_record(solution, output)
    solution.config.pop("method")
    return dataclasses.replace(solution, converged=torch.zeros_like(solution.converged))


def _check_architecture(
    theta: Scored | Tensor, precoder: Tensor | None, task: Task, model: nn.Module | None, slack: float
) -> None:
    layout = Layout(task.truth, task.power, task.noise, task.objective)
    surface = aligned(theta, task.truth, layout)
    if layout.samples and surface.batch_shape[-1] > 1:
        raise ValueError(f"each subcarrier has a surface of its own, but {task.objective} needs one for all")
    for name, shape in (
        ("theta", surface.batch_shape),
        ("the precoder", () if precoder is None else precoder.shape[:-2]),
    ):
        fits = len(shape) == len(layout.whole) and fits_into(shape, layout.whole)
        if not fits and not (len(shape) < len(layout.whole) and set(shape) <= {1}):
            raise ValueError(f"{name} has the batch axes {tuple(shape)}, but the channels have {layout.whole}")
    if model is not None and (faults := departures(surface, task.group_size or surface.elements, slack=slack)):
        told = task.group_size is None or "group_size" in keywords_for(model, task)
        advice = "" if told else f" {type(unwrapped(model)).__name__}.forward does not take the keyword group_size."
        raise ValueError(
            f"the surface is outside the run's architecture: {'; '.join(faults)}.{advice} tb.nn.Projection maps any "
            "matrix to a feasible one"
        )
