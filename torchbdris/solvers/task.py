"""What a user's function or model is asked to solve, and the keywords that it gets."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import or_default, short_form
from torchbdris.architectures.groups import Groups
from torchbdris.core.internals import ORIGINAL_MODULE
from torchbdris.data.channel import Channel
from torchbdris.data.checks import Power, function_name
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import is_default, served
from torchbdris.solvers.problem import Problem

Function = Callable[..., Any]

_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


@dataclass
class Task:
    """One batch of channels with its settings. A method gets `seen`, and is scored on `truth`.

    In training, this is the `batch` that a loss or a metric gets beside the solution.

    Attributes:
        truth: the channels on which a method is scored, with the batch axes `(N, ...)`.
        seen: the channels that it gets. They differ from `truth` by an estimation error, or by ageing.
        power: the transmit power in watts. In training, it is a tensor with one value for each channel.
        noise: the noise power in watts.
        objective: what is maximised, with the channels' users and subcarriers filled in.
        architecture: the allowed surfaces. `None` admits any symmetric, passive surface.
        error: the estimation error of `seen`, as a multiple of each link's mean entry power.
        pilots: if set, a method gets a sounding of `seen`, which has that many patterns in all.
        seed: the seed of that sounding's noise, and in training of the model's random draws.
        pilot_power: the power of a pilot symbol in watts. By default it is `power`.
        precoder_pilots: how many of the patterns are kept to sound the designed surface, for its precoder.
        weight: how much this batch counts in the mean over a validation set.
        references: the mean value of `tb.solve` for each architecture. Copies share it, so the solver runs once.

    Example:
        >>> batch = tb.training.ChannelData(tb.Scenario(elements=8), held_out=4).validation[0]
        >>> batch.truth.F.shape, batch.power.shape
        (torch.Size([4, 4, 8]), torch.Size([4]))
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
    weight: int = 1
    references: dict[str, float] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        truth = served(self.truth, self.objective)
        self.truth, self.seen = truth, truth if self.seen is self.truth else served(self.seen, self.objective)

    @property
    def group_size(self) -> Any:
        """The `sizes` of the architecture if it is `Groups`, and otherwise `None`."""
        return self.architecture.sizes if isinstance(self.architecture, Groups) else None

    def to(self, device: torch.device) -> "Task":
        """Return the same task with its tensors on `device`."""
        if self.truth.device == device:
            return self
        truth = self.truth.to(device)
        seen = truth if self.seen is self.truth else self.seen.to(device)
        power, error = (x.to(device) if isinstance(x, Tensor) else x for x in (self.power, self.error))
        return replace(self, truth=truth, seen=seen, power=power, error=error)  # type: ignore[arg-type]

    @property
    def is_exact(self) -> bool:
        """Whether a method gets the true channel."""
        return self.seen is self.truth and self.pilots is None

    @property
    def is_estimated(self) -> bool:
        """Whether the transmitter knows only pilots, an estimate or an older channel, and so keeps its precoder."""
        return self.pilots is not None or self.seen.estimated or self.truth.aged

    def problem(self) -> Problem:
        """The problem on the true channels, by which a method is scored."""
        return Problem.of(self.truth, self.power, self.noise, self.objective, or_default(self.architecture, self.seen))

    def keywords(self, function: Function) -> dict[str, Any]:
        """Return the keyword that gives a user's `function` the architecture, in the short form where there is one."""
        short = short_form(self.architecture)
        if self.architecture and not (short or _takes(function, "architecture")):
            surfaces = self.architecture.bind(self.truth)  # Another architecture may be the same as equal groups.
            equal = surfaces.unitary and surfaces.reciprocal and surfaces.groups.regular
            short = {"group_size": surfaces.groups.size} if equal else None
        offered = short if short and _takes(function, "group_size") else {"architecture": self.architecture}
        return {name: x for name, x in offered.items() if x is not None and _takes(function, name)}

    def advice(self, function: Function, name: str) -> str:
        """Return advice on a surface from `function` that is outside the architecture."""
        if self.architecture is None or self.keywords(function):
            return ""
        return f" {name} does not take the keyword group_size, or architecture."


def unwrapped(model: nn.Module) -> nn.Module:
    """The module inside wrappers that pass every argument on, such as those of `torch.compile` and `DataParallel`."""
    while len(inner := list(model.children())) == 1:
        parameters = inspect.signature(model.forward).parameters.values()
        if not hasattr(model, ORIGINAL_MODULE) and not (
            parameters and all(each.kind in _VARIADIC for each in parameters)
        ):
            break
        (model,) = inner
    return model


def forward_of(method: Function) -> Function:
    """The function whose signature says what `method` takes."""
    return unwrapped(method).forward if isinstance(method, nn.Module) else method


def name_of(method: Function) -> str:
    if isinstance(method, nn.Module):
        return f"{type(unwrapped(method)).__name__}.forward"
    return function_name(method)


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
    """Return the keywords that the task uses and that `method` takes.

    Through `**keywords`, `error` goes only to a model that holds a module which names it.
    """
    forward = forward_of(method)
    system = task.seen._system
    plain = is_default(task.objective) and len(system.users or ()) < 2 and len(system.transmitters or ()) < 2
    used = {"objective": None if plain else task.objective} | others
    keywords = {name: x for name, x in used.items() if x is not None and _takes(forward, name)}
    keywords |= task.keywords(forward)
    inner = unwrapped(method).modules() if isinstance(method, nn.Module) and _is_open(forward) else ()
    readers = [forward, *(module.forward for module in inner)]
    if task.error is not None and any("error" in inspect.signature(reader).parameters for reader in readers):
        keywords["error"] = task.error.clone() if isinstance(task.error, Tensor) else task.error
    return keywords
