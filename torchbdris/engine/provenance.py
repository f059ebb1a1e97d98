"""Which problem a solution was scored for, so that training need not score a model's answer again."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.data.solution import Solution, is_edited, tensors_of
from torchbdris.engine.problem import Problem
from torchbdris.objectives.choice import is_default


class _Record(NamedTuple):
    """A solution, and the problem that it was scored for.

    `tensors` are the problem's and the solution's, and `copies` keep the values that they had.
    """

    problem: Problem
    solution: Solution
    tensors: list[Tensor]
    copies: list[Tensor]


_RECORDS: ContextVar[list[_Record] | None] = ContextVar("records", default=None)


@contextmanager
def recording(enabled: bool = True) -> Iterator[None]:
    token = _RECORDS.set([] if enabled else None)
    try:
        yield
    finally:
        _RECORDS.reset(token)


def _inputs(problem: Problem) -> list[Tensor]:
    return trees.leaves(problem.inputs._replace(start=None))


def _tensors(problem: Problem, solution: Solution) -> list[Tensor]:
    return [*_inputs(problem), *tensors_of(solution).values(), *trees.leaves(solution.factor)]


def record(problem: Problem, solution: Solution) -> None:
    """Note that the engine has just scored `solution` for `problem`."""
    if (records := _RECORDS.get()) is not None:
        tensors = _tensors(problem, solution)
        records.append(_Record(problem, solution, tensors, [x.detach().clone() for x in tensors]))


def scored_for(solution: object) -> Problem | None:
    """The problem that `solution` was scored for while `recording`, unless either has been changed since."""
    for problem, known, tensors, copies in _RECORDS.get() or ():
        if known is solution and not is_edited(known):
            now = _tensors(problem, known)
            if list(map(id, now)) == list(map(id, tensors)) and all(map(torch.equal, tensors, copies)):
                return problem
    return None


def is_same(ours: Problem, theirs: Problem) -> bool:
    """Whether a design has the same rates in both, and the same gradients."""
    first, second = (each.objective.original for each in (ours, theirs))
    amplifiers = [(each.architecture.power, each.architecture.noise) for each in (ours, theirs)]
    inputs = _inputs(ours), _inputs(theirs)
    return (
        (first is second or (is_default(first) and is_default(second)))
        and amplifiers[0] == amplifiers[1]
        and (ours.batch, len(inputs[0])) == (theirs.batch, len(inputs[1]))
        and all(a.dtype == b.dtype and torch.equal(a, b) and not b.requires_grad for a, b in zip(*inputs, strict=True))
    )
