"""Calling a user's function as a method. It gets one channel at a time, unless it is a module or is `batched`."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import nn

from torchbdris.core.progress import stepped, timed
from torchbdris.data.channel import flatten
from torchbdris.data.checks import as_watts, check_keywords
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.solution import Scored, Solution
from torchbdris.solvers.assess import own_precoder
from torchbdris.solvers.outputs import Answer, Seen, arranged, joined, score_output, surfaces_of
from torchbdris.solvers.problem import Problem
from torchbdris.solvers.task import Function, Task, forward_of, keywords_for, name_of

P = ParamSpec("P")
T = TypeVar("T")


def batched(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a `function(channel, power, noise)` that handles a whole batch of channels in one call.

    `tb.solve` and `tb.compare` call any other function with one channel at a time, which is slower but cannot mix the
    channels up. A batched one returns a surface for each channel, `(..., M, M)` or `(..., M)`.

    Example:
        >>> @tb.batched
        ... def aligned(channel, power, noise):
        ...     return (channel.F.mH @ channel.H @ channel.G).diagonal(dim1=-2, dim2=-1).sgn()
        >>> tb.solve(tb.Scenario(elements=8).sample(3), "0dBm", "-101dBm", method=aligned).rate.shape
        torch.Size([3])
    """
    if not callable(function):
        raise ValueError(f"tb.batched takes a function of (channel, power, noise); got {function!r}")
    if takes_batch(function):
        return function

    @functools.wraps(function)
    def on_a_batch(*arguments: P.args, **keywords: P.kwargs) -> T:
        return function(*arguments, **keywords)

    on_a_batch.__name__ = name_of(function)
    vars(on_a_batch)["takes_batch"] = True
    return on_a_batch


def takes_batch(function: Function) -> bool:
    if isinstance(function, functools.partial):
        return takes_batch(function.func)
    return isinstance(function, nn.Module) or getattr(function, "takes_batch", False) is True


class TimedAnswer(NamedTuple):
    """An answer, and the seconds that the calls for it took."""

    answer: Answer
    seconds: float

    @property
    def output(self) -> Any:
        """The answer in the form that `score_output` takes."""
        return self.answer.surface if self.answer.precoder is None else tuple(self.answer)


def call_function(function: Function, task: Task, seen: Seen, options: dict[str, Any]) -> TimedAnswer:
    """What `function` makes of `seen`. It gets its power and noise as floats, so each pair is its own call."""
    keywords, shared, whole = keywords_for(function, task) | options, task.objective.shared, takes_batch(function)
    power, noise = (as_watts(getattr(task, name), name, seen.device).detach() for name in ("power", "noise"))

    def call(some: Seen, power: float, noise: float) -> TimedAnswer:
        """The function gets a copy, so that working in place cannot change what it is scored on."""
        with torch.inference_mode(False), torch.enable_grad():
            copy = some._converted(lambda x: x.detach().resolve_conj().clone())
            output, seconds = timed(lambda: function(copy, power, noise, **keywords), some.device)
        stepped()
        with _reading(function):
            return TimedAnswer(Answer.of(output, some.device).read_for(some, task.objective, power), seconds)

    with _frozen(function):
        if whole and surfaces_of(seen, shared) and not power.ndim and not noise.ndim:
            return call(seen, power.item(), noise.item())
        problem = Problem.of(task.seen, power, noise, task.objective)
        flat = flatten(seen._mapped(lambda x: x.expand((*problem.whole, *x.shape[len(seen.batch_shape) :]))), shared)
        budgets = torch.stack([problem.flat(x, 0).reshape(len(flat), -1) for x in (power, noise)], -1).cpu()
        if (budgets != budgets[:, :1]).any():
            raise ValueError("a function gets one power and one noise, so they cannot differ along the shared axis")
        if whole:
            pairs, groups = budgets[:, 0].unique(dim=0, return_inverse=True)
            parts, order = [flat[groups == n] for n in range(len(pairs))], groups.argsort(stable=True).argsort()
        else:
            pairs, parts, order = budgets[:, 0], list(flat), torch.arange(len(flat), device="cpu")
        try:
            replies = [call(part, *pair) for part, pair in zip(parts, pairs.tolist(), strict=True)]
        except Exception as error:
            if not whole:
                error.add_note(f"{name_of(function)} gets one channel at a time. tb.batched gives it the whole batch.")
            raise
    with _reading(function):
        answer = _gathered([reply.answer for reply in replies], parts, pairs.tolist(), task)
    return TimedAnswer(arranged(answer, order, problem.batch), math.fsum(reply.seconds for reply in replies))


def _gathered(answers: list[Answer], parts: list[Seen], budgets: list[list[float]], task: Task) -> Answer:
    """Join the answers for some `parts` of the channels along one axis. Solutions of one kind stay a solution."""
    shared, solutions = task.objective.shared, [x for x, W in answers if isinstance(x, Solution) and W is None]
    kinds = {(str(x.config), x.precoder.shape[x.rate.ndim :], x._surface.leading.shape[-3:]) for x in solutions}
    if len(kinds) == 1 and [x.batch_shape for x in solutions] == [surfaces_of(part, shared) for part in parts]:
        return Answer(Solution.cat(solutions))
    plain = [_as_matrices(answer, task, *budget) for answer, budget in zip(answers, budgets, strict=True)]
    return joined(list(zip(plain, parts, strict=True)), shared)


def _as_matrices(answer: Answer, task: Task, power: float, noise: float) -> Answer:
    """Return the answer with a solution or a circuit replaced by its matrices, or by its reflections."""
    surface, precoder = answer
    if not isinstance(surface, Scored):
        return answer
    if precoder is None and isinstance(surface, Solution):
        precoder = own_precoder(surface, power, noise, task.objective, task.is_estimated)
    held = surface._surface
    theta = Diagonal(held.blocks().flatten(-3).detach()) if held.is_diagonal else held.dense().detach()
    return Answer(theta, None if precoder is None else precoder.detach())


@contextmanager
def _reading(function: Function) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise type(error)(f"in what {name_of(function)} returned, {error}") from None


@contextmanager
def _frozen(function: Function) -> Iterator[None]:
    """Put a module in evaluation mode within a block, in which its weights take no gradient."""
    if not isinstance(function, nn.Module):
        yield
        return
    modes = [(module, module.training) for module in function.modules()]
    weights = [weight for weight in function.parameters() if weight.requires_grad]
    try:
        function.eval().requires_grad_(False)
        yield
    finally:
        for module, mode in modes:
            module.training = mode
        for weight in weights:
            weight.requires_grad_()


def check_function(function: Function, task: Task, options: dict[str, Any]) -> None:
    """Raise what can be known to be wrong without calling `function`."""
    task.problem()
    check_keywords(forward_of(function), options, name_of(function))


def by_function(function: Function, task: Task, options: dict[str, Any]) -> Solution:
    """Do what `tb.solve` does, with `function` as its method."""
    with torch.no_grad():
        solution = score_output(
            call_function(function, task, task.seen, options).output, task, function, any_symmetry=True
        )
    solution.config["method"] = name_of(function)
    return solution
