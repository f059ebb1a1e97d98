"""The stopping rule of the published iterative methods: go on while an iteration gains enough."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbdris.core.capacity import rate_and_gradient
from torchbdris.core.link import Link
from torchbdris.engine.design import Outcome
from torchbdris.solvers.ascent.curvature import stationary
from torchbdris.solvers.ascent.loop import LoopState, iterate, threshold


@dataclass
class _State(LoopState):
    objective: Tensor


def alternate(
    link: Link,
    improve: Callable[[Link, Tensor], Link],
    uniform: bool,
    tolerance: float,
    max_iterations: int,
    *,
    isotropic: bool = False,
) -> Outcome:
    """Repeat `improve(link, objective)`. The objective is the rate; if `isotropic`, at an even power split."""

    def measure(link: Link) -> tuple[Tensor, Tensor]:
        Heq = link.equivalent()
        rate = rate_and_gradient(Heq, uniform)[0]
        return rate, rate_and_gradient(Heq, True)[0] if isotropic else rate

    def step(state: _State, iteration: int) -> _State:
        link = improve(state.point, state.objective)
        rate, objective = measure(link)
        stop = objective - state.objective <= threshold(objective, tolerance)
        converged = stationary(link, uniform or isotropic) if stop.any() else stop
        return _State(link, rate, stop, converged, objective)

    rate, objective = measure(link)
    never = torch.zeros_like(rate, dtype=torch.bool)
    link, *record = iterate(_State(link, rate, never, never, objective), step, max_iterations)
    return Outcome(link.Q, *record)
