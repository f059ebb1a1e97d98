"""The published iterative methods. Each takes a state to a better one, and has its options as keywords."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.capacity import NATS_PER_BIT, covariance, rate_and_gradient, transmit_modes
from torchbdris.core.decompositions import eigh
from torchbdris.core.linalg import TINY, energy, identity, left_divide, normalised, phase
from torchbdris.core.link import Link
from torchbdris.core.loop import LoopState, Pruning, iterate, threshold
from torchbdris.core.manifold import ascent, precondition, preconditioner
from torchbdris.core.minoriser import Minoriser
from torchbdris.core.precoding import StreamAssignment, least_error, weighted_error
from torchbdris.objectives.base import Gradients, gradients_of
from torchbdris.solvers.ascent import ascend
from torchbdris.solvers.elements import greedy
from torchbdris.solvers.starts import TIE_WEIGHT, tie_break
from torchbdris.solvers.state import State
from torchbdris.solvers.transmitter import Transmitter

# In bits. A method that slows to a stop has not converged while a step of ours still promises this much.
STALL = 0.01
# The amplifiers' multiplier is bisected so often, between exp(∓ the second) times its natural size.
_BISECTIONS, _RANGE = 12, 16.0
# How often a step may be tried, each time at half the length.
_TRIALS = 10


@dataclass
class _Alternation(LoopState):
    objective: Tensor


def _alternate(
    state: State,
    improve: Callable[[Link, Tensor], Link],
    tolerance: float,
    max_iterations: int,
    *,
    isotropic: bool = False,
) -> State:
    """Repeat `improve(link, rate)` while that gains. If `isotropic`, the rate is that of an even power split."""
    uniform = state.transmitter.criterion.uniform

    def measure(link: Link) -> tuple[Tensor, Tensor]:
        Heq = link.equivalent()
        rate = rate_and_gradient(Heq, uniform)[0]
        return rate, rate_and_gradient(Heq, True)[0] if isotropic else rate

    def step(loop: _Alternation, iteration: int) -> _Alternation:
        link = improve(loop.point, loop.objective)
        rate, objective = measure(link)
        stop = objective - loop.objective <= threshold(objective, tolerance)
        return _Alternation(
            link, rate, stop, _stationary(link, uniform or isotropic) if stop.any() else stop, objective
        )

    rate, objective = measure(state.link)
    never = torch.zeros_like(rate, dtype=torch.bool)
    link, record = iterate(_Alternation(state.link, rate, never, never, objective), step, max_iterations)
    return state.at(link).with_record(record)


def _stationary(link: Link, uniform: bool) -> Tensor:
    """Whether little is left to gain nearby, `(N,)`."""
    rate, D = rate_and_gradient(link.equivalent(), uniform)
    Z = link.sensitivity(D)
    gradient = ascent(Z)
    return (gradient * precondition(*preconditioner(Z), gradient)).sum((1, 2, 3)) <= threshold(rate, 2 * STALL)


def mm(
    state: State,
    *,
    tolerance: float = 1e-4,
    max_iterations: int = 100,
    max_minorisers: int = 4,
    max_steps: int = 4,
) -> State:
    """The paper's Algorithm 1, which alternates waterfilling with minorise-maximise steps on the surface.

    An iteration is one waterfilling, up to `max_minorisers` bounds, and up to `max_steps` geodesic steps on each.

    Each of the three loops ends when it gains less than `tolerance` bits; the two inner ones, a tenth of that.
    """

    def improve(link: Link, rate: Tensor) -> Link:
        R = covariance(link.equivalent(), state.transmitter.criterion.uniform)
        least = threshold(rate, tolerance / 10)
        running = torch.ones_like(rate, dtype=torch.bool)
        for _ in range(max_minorisers):
            link, gain = _maximise(Minoriser.at(link.equivalent(), R), link, running, least, max_steps)
            running = gain > least
            if not running.any():
                break
        return link

    return _alternate(state, improve, tolerance, max_iterations)


def _maximise(bound: Minoriser, link: Link, running: Tensor, least: Tensor, max_steps: int) -> tuple[Link, Tensor]:
    value = torch.zeros_like(least)
    for _ in range(max_steps):
        previous = value
        _, link, value = bound.line_search(link, bound.best_step(link) * running.view(-1, 1, 1, 1), previous)
        running = value - previous > least
        if not running.any():
            break
    return link, value


def elementwise(state: State, *, tolerance: float = 1e-4, max_iterations: int = 200) -> State:
    """Zhang and Zhang's optimiser for a diagonal surface (IEEE JSAC 2020).

    An iteration is one waterfilling and one sweep over the elements.
    """

    def improve(link: Link, rate: Tensor) -> Link:
        _, split, V = transmit_modes(link.equivalent(), state.transmitter.criterion.uniform)
        return _sweep(link, V * split.sqrt()[:, None])

    return _alternate(state, improve, tolerance, max_iterations)


def _sweep(link: Link, precoder: Tensor) -> Link:
    """Give each column of `Q` in turn its best phase: for `Heq = S + θ a bᵀ`, that of `aᴴ (I + SSᴴ)⁻¹ S b*`."""
    Heq = link.equivalent() @ precoder
    I = identity(Heq.mT)
    columns = link.At.flatten(1, 2).unsqueeze(-1).unbind(1)
    rows = (link.Bt.flatten(1, 2) @ precoder).unsqueeze(-2).unbind(1)
    phases = []
    for a, b in zip(columns, rows, strict=True):
        path = a * b
        S = Heq - path
        whitened = left_divide(torch.baddbmm(I, S, S.mH), torch.bmm(S, b.mH))
        phases.append(phase(torch.bmm(a.mH, whitened)))
        Heq = torch.addcmul(S, phases[-1], path)
    return link._replace(ports=link.ports * torch.cat(phases, 1).sqrt().view(*link.ports.shape[:3], 1))


def phase_sweep(state: State, *, tolerance: float = 1e-4, max_iterations: int = 200) -> State:
    """The step-free method of Santamaria et al. (ICASSP 2026).

    An iteration turns `Q` to the gradient's eigenvectors, which leaves `Θ` unchanged, and sweeps their phases.
    As published, the surface is optimised for an even power split, and waterfilling comes once, at the end.
    """
    isotropic = identity(state.link.direct) / math.sqrt(state.link.direct.shape[-1])

    def improve(link: Link, rate: Tensor) -> Link:
        _, D = rate_and_gradient(link.equivalent(), True)
        gradient = ascent(normalised(link.sensitivity(D)))
        rotation = link.groups.each(lambda S: eigh(S)[1], gradient + TIE_WEIGHT * tie_break(link).real)
        return _sweep(link.rotated(rotation.to(D.dtype)), isotropic)

    return _alternate(state, improve, tolerance, max_iterations, isotropic=True)


class _Held(Transmitter):
    """A transmitter whose precoder is the last of its tensors, scaled down where it would overdrive amplifiers."""

    @classmethod
    def of(cls, transmitter: Transmitter, W: Tensor) -> "_Held":
        return cls(*transmitter._replace(tensors=(*transmitter.tensors, W), X=W[..., :0, :1], multipliers=None))

    def released(self) -> Transmitter:
        return Transmitter(self.criterion, self.power, self.noise, self.tensors[:-1])

    def precoder(self, Heq: Tensor) -> Tensor:
        return self.within_budget(Heq, self.tensors[-1])

    def nats(self, Heq: Tensor) -> Tensor:
        return NATS_PER_BIT * self.released().value(Heq, self.precoder(Heq))

    def gradients(self, Heq: Tensor) -> Gradients:
        return gradients_of(lambda Heq, X, held: held.nats(Heq), Heq, self.X, self)


def wmmse(state: State, *, tolerance: float = 1e-4, max_iterations: int = 1000, max_steps: int = 2) -> State:
    """The usual alternation for a weighted sum rate: receivers, weights and precoder by WMMSE, and then the surface.

    An iteration updates the precoder once, and takes `max_steps` gradient steps on the surface at that precoder. It
    stops when an iteration gains less than `tolerance` bits. Where the elements have states, a step changes one.
    """
    criterion = state.transmitter.criterion
    network = criterion.objective.weighted_sum_rate(*criterion.size, state.link.direct.device)
    assert network is not None
    local_search = ascend if state.link.step_shape.numel() else greedy

    def step(loop: LoopState, iteration: int) -> LoopState:
        Heq, held = loop.point.link.equivalent(), loop.point.transmitter
        updated = _Held.of(held.released(), _least_error(held, network, Heq))
        held = trees.choose(updated.nats(Heq) >= loop.value, updated, held)
        end = local_search(loop.point.at(transmitter=held), tolerance / 10, _TRIALS * max_steps, _after(max_steps))
        stop = ~(end.reached - loop.value > threshold(end.reached, tolerance))
        return LoopState(end.at(transmitter=_Held.of(held.released(), end.precoder())), end.reached, stop, stop)

    held = _Held.of(state.transmitter, state.precoder())
    value = held.nats(state.link.equivalent())
    never = torch.zeros_like(value, dtype=torch.bool)
    end, record = iterate(LoopState(state.at(transmitter=held), value, never, never), step, max_iterations)
    state = state.at(end.link).started(W=end.precoder())
    # At high SNR the two halves of an iteration block each other, so a stop is not always a stationary point.
    return state.with_record(record._replace(converged=record.converged & ascend(state, STALL, 0).record.converged))


def _after(steps: int) -> Pruning:
    """Stops each channel when so many of its steps have gained. One that was too long does not count."""
    seen: list[Tensor] = []

    def finished(iteration: int, values: Tensor) -> Tensor:
        seen.append(values)
        return (torch.stack(seen).diff(dim=0) > 0).sum(0) >= steps

    return finished


def _least_error(held: _Held, network: StreamAssignment, Heq: Tensor) -> Tensor:
    """The next precoder. A surface's own budget adds its load to `A`, with the least multiplier that keeps it."""
    (A, B), reception = weighted_error(held.signal(Heq), held.tensors[-1], network), held.criterion.reception
    if reception is None:
        return least_error(A, B, network)
    load = reception.parts(Heq).B
    sizes = (energy(x).view(len(x), -1).mean(1).view(-1, *[1] * (x.ndim - 1)) for x in (A, load))
    load = load * (next(sizes) / next(sizes).clamp_min(TINY)).sqrt()
    exponent, width = A.real.new_zeros(A.shape[:-2]), _RANGE
    for _ in range(_BISECTIONS):
        W, width = least_error(A + exponent.exp()[..., None, None] * load, B, network), width / 2
        drawn, spare = reception.drawn(Heq, W)
        exponent = exponent + width * (drawn - spare).sign()
    return held.within_budget(Heq, W)
