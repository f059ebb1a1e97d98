"""The usual alternation for a weighted sum rate: receivers, weights and precoder by WMMSE, and then the surface."""

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.linalg import TINY, energy
from torchbdris.core.wmmse import StreamAssignment, least_error, weighted_error
from torchbdris.engine.design import Design, Outcome, outcome_of
from torchbdris.objectives.base import no_variables
from torchbdris.objectives.formulations import Formulation
from torchbdris.objectives.formulations.amplified import Amplified, amplifiers_of, within_budget
from torchbdris.objectives.formulations.fixed_precoder import FixedPrecoder
from torchbdris.objectives.networks import network_of
from torchbdris.solvers.ascent.joint import ascend
from torchbdris.solvers.ascent.loop import LoopState, Pruning, iterate, threshold
from torchbdris.solvers.discrete.greedy import greedy

# The amplifiers' multiplier is bisected so often, between exp(∓ the second) times its natural size.
_BISECTIONS, _RANGE = 12, 16.0
# In bits. It has not converged while a joint step of the surface and the precoder promises this much.
_STALL = 0.01
# How often a step may be tried, each time at half the length.
_TRIALS = 10


def wmmse(
    design: Design,
    objective: Formulation,
    prune: Pruning | None,
    *,
    tolerance: float = 1e-4,
    max_iterations: int = 1000,
    max_steps: int = 2,
) -> Outcome:
    """An iteration updates the precoder once, and takes `max_steps` gradient steps on the surface at that precoder.

    It stops when an iteration gains less than `tolerance` bits. Where the elements have states, a step changes one.
    """
    link, X, tensors = design
    assert X is not None
    Heq, fixed = link.equivalent(), FixedPrecoder(objective)
    network = network_of(objective.original, objective.signal(Heq))
    local_search = ascend if link.step_shape.numel() else greedy

    def step(state: LoopState, iteration: int) -> LoopState:
        link, X, (*tensors, W) = state.point
        Heq = link.equivalent()
        V = _precoder(objective, network, Heq, W)
        W = trees.choose(fixed.nats(Heq, X, *tensors, V) >= state.value, V, W)
        (link, *_), history, *_ = local_search(
            Design(link, X, (*tensors, W)), fixed, tolerance / 10, _TRIALS * max_steps, _after(max_steps)
        )
        W, value = within_budget(objective, link.equivalent(), W), history[:, -1]
        stop = ~(value - state.value > threshold(value, tolerance))
        return LoopState(Design(link, X, (*tensors, W)), value, stop, stop)

    first = Design(link, no_variables(Heq), (*tensors, objective.precoder(Heq, X)))
    value = fixed.nats(Heq, no_variables(Heq), *first.tensors)
    never = torch.zeros_like(value, dtype=torch.bool)
    (link, _, (*_, W)), history, iterations, stopped = iterate(
        LoopState(first, value, never, never), step, max_iterations, prune
    )
    last = Design(link, objective.start(link.equivalent(), tensors, W=W), tensors)
    # At high SNR the two halves of an iteration block each other, so a stop is not always a stationary point.
    return outcome_of(last, history, iterations, stopped & ascend(last, objective, _STALL, 0).converged)


def _after(steps: int) -> Pruning:
    """Stops each channel when so many of its steps have gained. One that was too long does not count."""
    seen: list[Tensor] = []

    def finished(iteration: int, values: Tensor) -> Tensor:
        seen.append(values)
        return (torch.stack(seen).diff(dim=0) > 0).sum(0) >= steps

    return finished


def _precoder(form: Formulation, network: StreamAssignment, Heq: Tensor, W: Tensor) -> Tensor:
    A, B = weighted_error(form.signal(Heq), W, network)
    amplifiers = amplifiers_of(form)
    return least_error(A, B, network) if amplifiers is None else _behind(amplifiers, network, Heq, A, B)


def _behind(amplifiers: Amplified, network: StreamAssignment, response: Tensor, A: Tensor, B: Tensor) -> Tensor:
    """The surface's budget adds its load to `A`, with the least multiplier that keeps it."""
    load = amplifiers.parts(response).B
    sizes = (energy(x).view(len(x), -1).mean(1).view(-1, *[1] * (x.ndim - 1)) for x in (A, load))
    load = load * (next(sizes) / next(sizes).clamp_min(TINY)).sqrt()
    exponent, width = A.real.new_zeros(A.shape[:-2]), _RANGE
    for _ in range(_BISECTIONS):
        W, width = least_error(A + exponent.exp()[..., None, None] * load, B, network), width / 2
        drawn, spare = amplifiers.drawn(response, W)
        exponent = exponent + width * (drawn - spare).sign()
    return amplifiers.within_budget(response, W)
