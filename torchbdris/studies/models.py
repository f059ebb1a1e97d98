"""Calling any model, and scoring what it returns without trusting it."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import Passive
from torchbdris.architectures.groups import Groups
from torchbdris.data.channel import Channel
from torchbdris.data.checks import Array, Power, fits_into
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.feasibility import SINGLE, check_passive, departures
from torchbdris.data.solution import Scored, Solution
from torchbdris.data.sounding import Sounding
from torchbdris.data.surface import Surface
from torchbdris.engine.problem import Layout
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import family, is_default, waterfilling
from torchbdris.pilots.sound import Seed, random_patterns, sound
from torchbdris.solvers.assess import aligned, assess_quietly, own_precoder, with_record

_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class Task(NamedTuple):
    """A method gets `seen`, and is scored on `truth`.

    Attributes:
        architecture: `None` admits any symmetric, passive surface.
        error: the estimation error of `seen`, which a model may be told.
        pilots: if set, a method gets a sounding of `truth` with that many patterns, and not `seen`.
        seed: of that sounding's noise.
    """

    truth: Channel
    seen: Channel
    power: Power
    noise: float
    objective: Objective
    architecture: Architecture | None = None
    error: Tensor | float | None = None
    pilots: int | None = None
    seed: Seed = 0

    @property
    def is_exact(self) -> bool:
        """Whether a method gets the true channel."""
        return self.seen is self.truth and self.pilots is None

    def fitted(self) -> Architecture:
        return (self.architecture or Groups())._fitted(self.truth)

    def keywords(self, function: Callable[..., Any]) -> dict[str, Any]:
        """How a user's `function` is told the architecture, if it can be: in the short form, where there is one."""
        asked = self.architecture
        short = isinstance(asked, Groups) and asked.reciprocal and not isinstance(asked.sizes, tuple)
        told = {"group_size": asked.sizes} if short and _takes(function, "group_size") else {"architecture": asked}  # type: ignore[union-attr]
        return {name: x for name, x in told.items() if x is not None and _takes(function, name)}

    def advice(self, function: Callable[..., Any], name: str) -> str:
        """For a surface from `function` that is outside the architecture."""
        if self.architecture is None or self.keywords(function):
            return ""
        return f" {name} does not take the keyword group_size, or architecture."

    def arguments(self, model: nn.Module | None = None) -> tuple[Channel | Sounding, Power, float]:
        """For a model they are copies, so that one that works in place cannot change what it is scored on."""
        seen: Channel | Sounding = self.seen
        if self.pilots is not None:
            seen = sound(self.truth, _patterns(self, self.pilots, model), self.power, self.noise, self.seed)
        if model is None:
            return seen, self.power, self.noise
        power = self.power.clone() if isinstance(self.power, Tensor) else self.power
        return seen._converted(Tensor.clone), power, self.noise


def _patterns(task: Task, count: int, model: nn.Module | None) -> Tensor:
    """The model's own; or else random ones that no seed changes, so that a network can learn what they mean."""
    elements, architecture = task.truth.elements, task.fitted()
    if architecture.power is not None:
        raise ValueError(
            f"a sounding has no noise of amplifiers, so it cannot serve {architecture}; use estimation_error"
        )
    owner = next((x for x in ([] if model is None else [model, unwrapped(model)]) if hasattr(x, "patterns")), None)
    if owner is None:
        return _random_patterns(architecture, count).to(task.truth.device)
    method: Any = owner.patterns
    name = f"{type(unwrapped(owner)).__name__}.patterns"
    if not callable(method):
        raise ValueError(f"{name} must be a method, patterns(count, elements); it is a {type(method).__name__}")
    function = getattr(method, "forward", method)
    patterns = method(count, elements, **task.keywords(function))
    patterns = patterns.theta if isinstance(patterns, Diagonal) else patterns
    if not isinstance(patterns, Tensor) or patterns.shape != (count, elements, elements):
        got = f"shape {tuple(patterns.shape)}" if isinstance(patterns, Tensor) else f"a {type(patterns).__name__}"
        raise ValueError(f"{name} must return a tensor of shape {(count, elements, elements)}; it returned {got}")
    trials = Surface.of(patterns, f"what {name} returned")
    check_passive(trials, SINGLE, f"a pattern from {name}")
    if faults := _faults(trials, architecture, SINGLE):
        advice = task.advice(function, name)
        raise ValueError(
            f"a pattern from {name} is outside the run's architecture: {'; '.join(faults)}.{advice} "
            "tb.nn.Projection maps any matrix to a feasible one"
        )
    return patterns


def _random_patterns(architecture: Architecture, count: int) -> Tensor:
    if isinstance(architecture, Groups):
        return random_patterns(count, architecture._partition)
    return architecture._surface(architecture._starts(count, np.random.default_rng(0), torch.device("cpu"))).dense()


def _faults(surface: Surface, architecture: Architecture, slack: float) -> list[str]:
    """A user's groups may be lossy, since that gains them nothing unfairly."""
    if isinstance(architecture, Groups):
        return departures(surface, architecture._partition, symmetric=architecture.reciprocal, slack=slack)
    return architecture._departures(surface, slack)


def unwrapped(model: nn.Module) -> nn.Module:
    """The module inside wrappers that pass every argument on, such as those of `torch.compile` and `DataParallel`."""
    while len(inner := list(model.children())) == 1:
        parameters = inspect.signature(model.forward).parameters.values()
        if not hasattr(model, "_orig_mod") and not (parameters and all(each.kind in _VARIADIC for each in parameters)):
            break
        (model,) = inner
    return model


def _is_open(function: Callable[..., Any]) -> bool:
    """Whether it takes any keyword."""
    return any(each.kind is each.VAR_KEYWORD for each in inspect.signature(function).parameters.values())


def _takes(function: Callable[..., Any], keyword: str) -> bool:
    return keyword in inspect.signature(function).parameters or _is_open(function)


def keywords_for(model: nn.Module, task: Task, **others: Any) -> dict[str, Any]:
    """Those that the task uses and that `forward` takes. Through `**keywords`, `error` goes only to a model that holds
    a module which names it.
    """
    model = unwrapped(model)
    used = {"objective": None if is_default(task.objective) else task.objective} | others
    keywords = {name: x for name, x in used.items() if x is not None and _takes(model.forward, name)}
    keywords |= task.keywords(model.forward)
    readers = model.modules() if _is_open(model.forward) else [model]
    if task.error is not None and any("error" in inspect.signature(x.forward).parameters for x in readers):
        keywords["error"] = task.error.clone() if isinstance(task.error, Tensor) else task.error
    return keywords


def call_model(model: nn.Module, task: Task) -> Any:
    return model(*task.arguments(model), **keywords_for(model, task))


def judged(output: Any, task: Task, model: nn.Module | None = None) -> Solution:
    """What `output` achieves on the true channel. Only its surface and its precoder are read."""
    name = "the solver" if model is None else f"{type(unwrapped(model)).__name__}.forward"
    theta, precoder = output if isinstance(output, tuple | list) and len(output) == 2 else (output, None)
    if not isinstance(theta, Scored | Tensor | Diagonal) or not isinstance(precoder, Tensor | None):
        got = f"({type(theta).__name__}, {type(precoder).__name__})" if theta is not output else type(output).__name__
        raise ValueError(f"{name} must return a tb.Solution, a theta, or (theta, precoder); it returned {got}")
    truth, _, power, noise, objective, *_ = task
    # A network that works in single precision has that rounding, also where its output has been widened.
    narrow = model is not None and any(x.dtype not in (torch.float64, torch.complex128) for x in model.parameters())
    try:
        _check_architecture(theta, precoder, task, model, SINGLE * narrow)
        if isinstance(output, Solution):
            precoder = own_precoder(output, power, noise, objective)
        # Groups have been checked. The run says whether a surface may amplify, and what a model returns does not.
        architecture = Passive() if isinstance(task.fitted(), Groups) else task.architecture
        options: dict[str, Any] = {"slack": SINGLE * narrow, "turned_down": not task.is_exact}
        solution = assess_quietly(truth, power, noise, theta, objective, precoder, architecture=architecture, **options)
    except ValueError as error:
        raise type(error)(f"in what {name} returned, {error}") from None
    if isinstance(output, Solution) and family(output.objective) != family(solution.objective):
        warnings.warn(
            f"{name} returned a solution for the objective {family(output.objective)}, so only its surface is scored "
            f"for {objective}. Pass `objective` on to its solver",
            stacklevel=1,
        )
    if precoder is None and not task.is_exact and not waterfilling(objective):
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
    theta: Scored | Array, precoder: Tensor | None, task: Task, model: nn.Module | None, slack: float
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
    if model is not None and (faults := _faults(surface, task.fitted(), slack)):
        advice = task.advice(unwrapped(model).forward, f"{type(unwrapped(model)).__name__}.forward")
        raise ValueError(
            f"the surface is outside the run's architecture: {'; '.join(faults)}.{advice} tb.nn.Projection maps any "
            "matrix to a feasible one"
        )
