"""`torchbdris.core.problem`: the engine's calls for the capacity, under the path and the arguments of version 0.1."""

from collections.abc import Callable
from typing import Any

from torchbdris.architectures.groups import Groups
from torchbdris.core.link import Link
from torchbdris.data.channel import Channel
from torchbdris.data.checks import Array, Power
from torchbdris.data.solution import Solution
from torchbdris.engine import problem as problems
from torchbdris.engine import run as runs
from torchbdris.engine.design import Outcome
from torchbdris.engine.problem import Problem
from torchbdris.engine.score import Gradient
from torchbdris.objectives.capacity import Capacity


def pose(
    channel: Channel, power: Power, noise: Power, group_size: int, allocation: str, start: Solution | Array | None
) -> Problem:
    return problems.pose(channel, power, noise, Groups(group_size), Capacity(allocation), start)


def run(
    problem: Problem,
    optimise: Callable[[Link], Outcome],
    config: dict[str, Any],
    *,
    differentiable: bool = False,
    literal: bool = False,
    **options: Any,
) -> Solution:
    gradient: Gradient = "all" if differentiable else "surface"
    return runs.run(
        problem,
        runs.checked_unitary(lambda design: optimise(design.link)),
        config,
        gradient,
        unreduced=literal,
        **options,
    )
