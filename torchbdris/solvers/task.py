"""What a user's function or model is asked to solve, and the keywords by which it is told."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor, nn

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.groups import Groups
from torchbdris.data.channel import Channel
from torchbdris.data.checks import Power
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import is_default

Function = Callable[..., Any]

_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


@dataclass
class Task:
    """A method gets `seen`, and is scored on `truth`.

    Attributes:
        architecture: `None` admits any symmetric, passive surface.
        error: the estimation error of `seen`, which a model may be told.
        pilots: if set, a method gets a sounding of `seen`, which has that many patterns in all.
        seed: of that sounding's noise.
        pilot_power: that of a pilot symbol. By default it is `power`.
        precoder_pilots: how many of the patterns are kept to sound the designed surface, for its precoder.
    """

    truth: Channel
    seen: Channel
    power: Power
    noise: Power
    objective: Objective
    architecture: Architecture | None = None
    error: Tensor | float | None = None
    pilots: int | None = None
    seed: int | Sequence[int] = 0
    pilot_power: float | None = None
    precoder_pilots: int | None = None

    @property
    def is_exact(self) -> bool:
        """Whether a method gets the true channel."""
        return self.seen is self.truth and self.pilots is None

    def fitted(self) -> Architecture:
        return (self.architecture or Groups())._fitted(self.truth)

    def keywords(self, function: Function) -> dict[str, Any]:
        """How a user's `function` is told the architecture, if it can be: in the short form, where there is one."""
        asked = self.architecture
        short = isinstance(asked, Groups) and asked.reciprocal and not isinstance(asked.sizes, tuple)
        told = {"group_size": asked.sizes} if short and _takes(function, "group_size") else {"architecture": asked}  # type: ignore[union-attr]
        return {name: x for name, x in told.items() if x is not None and _takes(function, name)}

    def advice(self, function: Function, name: str) -> str:
        """For a surface from `function` that is outside the architecture."""
        if self.architecture is None or self.keywords(function):
            return ""
        return f" {name} does not take the keyword group_size, or architecture."


def unwrapped(model: nn.Module) -> nn.Module:
    """The module inside wrappers that pass every argument on, such as those of `torch.compile` and `DataParallel`."""
    while len(inner := list(model.children())) == 1:
        parameters = inspect.signature(model.forward).parameters.values()
        if not hasattr(model, "_orig_mod") and not (parameters and all(each.kind in _VARIADIC for each in parameters)):
            break
        (model,) = inner
    return model


def forward_of(method: Function) -> Function:
    """The function whose signature says what `method` takes."""
    return unwrapped(method).forward if isinstance(method, nn.Module) else method


def name_of(method: Function) -> str:
    if isinstance(method, nn.Module):
        return f"{type(unwrapped(method)).__name__}.forward"
    inner = getattr(method, "func", method)
    return getattr(inner, "__name__", type(inner).__name__)


def open_keywords(function: Function) -> list[str]:
    """The arguments that `function` names after the channel, the power and the noise, less any that `partial` bound."""
    parameters = list(inspect.signature(function).parameters.values())[3:]
    return [x.name for x in parameters if x.kind not in _VARIADIC and x.name not in _bound(function)]


def _bound(function: Function) -> dict[str, Any]:
    return function.keywords if isinstance(function, partial) else {}


def _is_open(function: Function) -> bool:
    """Whether it takes any keyword."""
    return any(each.kind is each.VAR_KEYWORD for each in inspect.signature(function).parameters.values())


def _takes(function: Function, keyword: str) -> bool:
    return keyword not in _bound(function) and (keyword in inspect.signature(function).parameters or _is_open(function))


def keywords_for(method: Function, task: Task, **others: Any) -> dict[str, Any]:
    """Those that the task uses and that `method` takes.

    Through `**keywords`, `error` goes only to a model that holds a module which names it.
    """
    forward = forward_of(method)
    used = {"objective": None if is_default(task.objective) else task.objective} | others
    keywords = {name: x for name, x in used.items() if x is not None and _takes(forward, name)}
    keywords |= task.keywords(forward)
    inner = unwrapped(method).modules() if isinstance(method, nn.Module) and _is_open(forward) else ()
    readers = [forward, *(module.forward for module in inner)]
    if task.error is not None and any("error" in inspect.signature(reader).parameters for reader in readers):
        keywords["error"] = task.error.clone() if isinstance(task.error, Tensor) else task.error
    return keywords
