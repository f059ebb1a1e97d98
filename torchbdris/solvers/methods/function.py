"""A user's function as a method. It may be written for a batch of channels or for one, in torch or in NumPy."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchbdris.core.linalg import energy
from torchbdris.data.channel import flatten
from torchbdris.data.checks import as_tensor, as_watts, check_keywords, fits_into
from torchbdris.data.solution import Scored, Solution
from torchbdris.engine.problem import BatchLayout
from torchbdris.engine.progress import stepped
from torchbdris.engine.timing import timed
from torchbdris.objectives.base import Objective
from torchbdris.solvers.answers import Answer, Seen, Shape, arranged, joined, surfaces_of
from torchbdris.solvers.assess import own_precoder
from torchbdris.solvers.scoring import score_output
from torchbdris.solvers.task import Function, Task, forward_of, keywords_for, name_of


class TimedAnswer(NamedTuple):
    """An answer, the seconds that the calls for it took, and whether it is surely one for each channel."""

    answer: Answer
    seconds: float
    sure: bool = True

    @property
    def output(self) -> Any:
        """The answer in the form that `score_output` takes."""
        return self.answer.surface if self.answer.precoder is None else tuple(self.answer)


class FunctionCaller(NamedTuple):
    """Calls `function` at one power and noise, which are in watts."""

    function: Function
    power: float
    noise: float
    objective: Objective
    keywords: dict[str, Any]

    def __call__(self, seen: Seen) -> TimedAnswer:
        """Call the function with the whole batch.

        If that gives no answer for each channel, call it for one at a time.

        A module always gets a batch.
        """
        ways: list[Callable[[Seen], TimedAnswer]] = [self._whole]
        ways += [self._flat] * (len(self._batch(seen)) != 1)
        unsure, errors = None, []
        for way in ways:
            try:
                if (reply := way(seen)).sure:
                    return reply
                unsure = unsure or reply
            except Exception as error:  # Code for one channel may fail on a batch in any way.
                errors.append(error)
        if self._batch(seen) and not isinstance(self.function, nn.Module):
            parts = (seen[index] for index in np.ndindex(self._batch(seen)))
            try:
                first = self._single(next(parts))
            except Exception as error:
                errors.append(error)
            else:
                return self._one_by_one([first, *map(self._single, parts)], seen, unsure)
        if unsure:
            return unsure
        if str(errors[-1]) != str(errors[0]):
            errors[0].add_note(f"{name_of(self.function)} was also called with other batch axes: {errors[-1]!r}")
        raise errors[0]

    def _batch(self, seen: Seen) -> tuple[int, ...]:
        return surfaces_of(seen, self.objective.shared)

    def _call(self, seen: Seen) -> tuple[Answer, float]:
        """Call the function on a copy, so that working in place cannot change what it is scored on."""
        with torch.inference_mode(False), torch.enable_grad():
            copy = seen._converted(lambda x: x.detach().resolve_conj().clone())
            output, seconds = timed(lambda: self.function(copy, self.power, self.noise, **self.keywords), seen.device)
        stepped()
        with self._reading():
            return Answer.of(output, seen.device), seconds

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise type(error)(f"in what {name_of(self.function)} returned, {error}") from None

    def _whole(self, seen: Seen) -> TimedAnswer:
        """Call the function with the whole batch.

        Where a batch axis is as long as another, a shape can mislead: M reflections for each of M channels look like
        one matrix. A small batch of another length then says how the function answers.
        """
        batch, trial = self._batch(seen), cache(partial(self._trial, seen))
        square = seen.elements in batch
        if square:
            trial()  # First, so that a function which keeps its last result keeps the true one.
        answer, seconds = self._call(seen)
        with self._reading():
            shape = answer.shape_for(seen, self.objective.shared)
        sure, vectors = shape.for_each or not batch, shape.one_stream or len(shape.axes or ()) == 1
        if (square and shape.axes) or (vectors and _other_lengths(seen, len(batch)).intersection(batch) - {1}):
            other = trial()
            shape, sure = other or shape, bool(other and other.for_each)
        answer = answer.read_as(shape)
        # Code for one channel that divides by a norm gives a whole batch the power of one.
        spent = None if answer.precoder is None or answer.precoder.ndim < 3 else energy(answer.precoder).sum().item()
        pooled = spent is not None and math.prod(batch) > 1 and math.isclose(spent, self.power, rel_tol=1e-4)
        return TimedAnswer(answer, seconds, sure and not pooled)

    def _trial(self, seen: Seen) -> Shape | None:
        few = _resized(seen, len(self._batch(seen)))
        try:
            return self._call(few)[0].shape_for(few, self.objective.shared)
        except Exception:
            return None

    def _flat(self, seen: Seen) -> TimedAnswer:
        """Call a function that needs exactly one axis of realisations."""
        flat = flatten(seen, self.objective.shared)
        reply = self._whole(flat)
        return reply._replace(answer=self.gathered([(self.plain(reply.answer), flat)], self._batch(seen)))

    def _single(self, seen: Seen) -> tuple[Answer, Seen, float]:
        answer, seconds = self._call(seen)
        with self._reading():
            return self.plain(answer.read_as(answer.shape_for(seen, self.objective.shared))), seen, seconds

    def _one_by_one(
        self, parts: list[tuple[Answer, Seen, float]], seen: Seen, unsure: TimedAnswer | None
    ) -> TimedAnswer:
        answer = self.gathered([part[:2] for part in parts], self._batch(seen))
        if unsure and not _is_same_surface(self.plain(unsure.answer), answer):
            warnings.warn(
                f"{name_of(self.function)} gave no surface for each channel of a batch, so it was called for one "
                "channel at a time. If one surface is meant to serve them all, return a copy of it for each",
                stacklevel=1,
            )
        return TimedAnswer(answer, sum(part[2] for part in parts))

    def plain(self, answer: Answer) -> Answer:
        """Return the answer with a solution or a circuit replaced by its matrices."""
        surface, precoder = answer
        if not isinstance(surface, Scored):
            return answer
        if precoder is None and isinstance(surface, Solution):
            precoder = own_precoder(surface, self.power, self.noise, self.objective)
        return Answer(surface._surface.dense().detach(), None if precoder is None else precoder.detach())

    def gathered(
        self, parts: list[tuple[Answer, Seen]], batch: tuple[int, ...], order: Tensor | slice = slice(None)
    ) -> Answer:
        with self._reading():
            flat = joined(parts, self.objective.shared)
        return arranged(flat, order, batch)


def _other_lengths(seen: Seen, axes: int) -> set[int]:
    """Return the lengths of the axes that follow the first `axes`."""
    return {*seen.batch_shape[axes:], seen.elements, seen.rx_antennas, seen.tx_antennas}


def _resized(seen: Seen, axes: int) -> Seen:
    """A few of the channels, along batch axes whose lengths are those of no other axis."""
    taken = _other_lengths(seen, axes)
    length = next(n for n in range(2, len(taken) + 3) if n not in taken)
    for axis in range(axes):
        seen = seen[(*[slice(None)] * axis, torch.arange(length, device=seen.device) % seen.batch_shape[axis])]
    return seen


def _is_same_surface(first: Answer, second: Answer) -> bool:
    """Whether all the channels of `second` have the surface that `first` has, for them all or for each."""
    one, other = (as_tensor(answer.surface, "the surface").flatten(-2).cpu() for answer in (first, second))
    return fits_into(one.shape, other.shape) and bool((one - other).abs().max() < 1e-6)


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


def call_function(function: Function, task: Task, seen: Seen, options: dict[str, Any]) -> TimedAnswer:
    """What `function` makes of `seen`. It gets its power and noise as floats, so each pair of them is one call."""
    keywords = keywords_for(function, task) | options
    power, noise = (as_watts(getattr(task, name), name, seen.device).detach() for name in ("power", "noise"))
    with _frozen(function):
        if not power.ndim and not noise.ndim:
            return FunctionCaller(function, power.item(), noise.item(), task.objective, keywords)(seen)
        layout = BatchLayout(task.seen, power, noise, task.objective)
        whole = seen._mapped(lambda x: x.expand(*layout.whole, *x.shape[len(seen.batch_shape) :]))
        flat = flatten(whole, task.objective.shared)
        budgets = torch.stack([layout.flat(x, 0).reshape(len(flat), -1) for x in (power, noise)], -1)
        if (budgets != budgets[:, :1]).any():
            raise ValueError("a function gets one power and one noise, so they cannot differ along the shared axis")
        pairs, groups = budgets[:, 0].unique(dim=0, return_inverse=True)
        parts, seconds = list[tuple[Answer, Seen]](), 0.0
        for index, (one_power, one_noise) in enumerate(pairs.tolist()):
            caller, some = (
                FunctionCaller(function, one_power, one_noise, task.objective, keywords),
                flat[groups == index],
            )
            reply = caller(some)
            parts.append((caller.plain(reply.answer), some))
            seconds += reply.seconds
        return TimedAnswer(caller.gathered(parts, layout.batch, groups.argsort(stable=True).argsort()), seconds)


def check_function(function: Function, task: Task, options: dict[str, Any]) -> None:
    """Raise what can be known to be wrong without calling `function`."""
    BatchLayout(task.truth, task.power, task.noise, task.objective)
    task.fitted()
    check_keywords(forward_of(function), options, name_of(function))


def by_function(function: Function, task: Task, options: dict[str, Any]) -> Solution:
    """Do what `tb.solve` does, with `function` as its method."""
    with torch.no_grad():
        solution = score_output(
            call_function(function, task, task.seen, options).output, task, function, any_symmetry=True
        )
    solution.config["method"] = name_of(function)
    return solution
