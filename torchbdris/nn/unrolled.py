"""Unrolled solvers: a fixed number of iterations on a `State`, whose steps are learned.

Each iteration here takes one row of `steps` `(N or 1, layers, n)` for each layer.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import asked_for, or_default
from torchbdris.core import trees
from torchbdris.core.autodiff import require
from torchbdris.core.boundary import eager
from torchbdris.core.capacity import covariance, rate_and_gradient
from torchbdris.core.linalg import energy
from torchbdris.core.link import Link
from torchbdris.core.manifold import LONGEST_STEP, ascent, geodesic, soft_modes, soft_part, typical_curvature
from torchbdris.core.minoriser import Minoriser
from torchbdris.data.channel import Channel, check_channel
from torchbdris.data.checks import Array, Power, check_choice, check_integer, check_number
from torchbdris.data.memory import require_memory
from torchbdris.data.solution import Solution
from torchbdris.nn.arguments import note_constructors
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import objective_for
from torchbdris.solvers.assess import checked_precoder
from torchbdris.solvers.direction import Direction, row_of
from torchbdris.solvers.gauss_newton import gauss_newton_step
from torchbdris.solvers.parallel import run
from torchbdris.solvers.problem import Problem
from torchbdris.solvers.starts import direct_target, first_layer, usual_first_layer
from torchbdris.solvers.state import Metric, State
from torchbdris.solvers.transmitter import joint_step

COLUMNS = 5
# Brings the useful range of the soft step near one, like that of the others.
_SOFT_UNIT = 10.0
# What a failed step leaves of all later ones.
_BACKTRACKING_FACTOR = 0.4
# What the tensors of one layer weigh when they are empty.
_LAYER_BYTES = 2**13


@eager
def start(
    channel: Channel,
    power: Power,
    noise: Power,
    *,
    objective: Objective | None = None,
    architecture: Architecture | None = None,
    group_size: int | None = None,
    start: Solution | Array | None = None,
    precoder: Array | None = None,
    allocation: str = "waterfilling",
) -> State:
    """Return the first `State` of an unrolled solver of your own. Other arguments are as in `tb.solve`.

    Args:
        channel: the links, with any batch axes `(...)`.
        power: in watts, or as text such as `"20dBm"`. Broadcasts against the batch.
        noise: the noise power per receive antenna, likewise.
        start: a solution, or any complex `(..., M, M)`, which is projected to be feasible. By default the surface is
            the low-complexity one, or for an architecture of your own, one random surface. Give a matrix the full
            rank on the span of the channel: what it leaves open is filled in arbitrarily, and has no derivative.
        precoder: `(..., Nt, streams)` in √W, as for `tb.assess`. Each transmitter's part is scaled to its budget, but
            only downward where it may pay to send less, as with several transmitters. The steps then move the precoder
            itself, also where waterfilling or power control would give one. By default the objective picks it.

    Few-bit phases have no useful derivative. So each element has a free complex number, takes the state nearest to it,
    and passes its gradient straight through. That trains a network, but does not agree with finite differences.

    A surface of your own and an `ImpedanceNetwork` need more layers, since they begin at random. With those, an active
    surface or an amplitude that depends on the phase, a gradient in `start` raises an error.

    Example:
        >>> state = tb.nn.start(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm", group_size=4)
        >>> state.moved(0.5 * state.direction()).solution().rate.shape
        torch.Size([2])
    """

    problem = _pose(channel, power, noise, asked_for(architecture, group_size), objective, allocation, start)
    W = None if precoder is None else checked_precoder(precoder, problem)
    problem = problem if W is None else problem.including("precoder", W.shape[:-2])
    count = problem.channels.H.shape[0]
    problem.footprint().require(f"a state of {count} channels", count)
    state = usual_first_layer(State.of(problem))
    return state if W is None else _at_precoder(state, problem.flat_precoder(W))


def _at_precoder(state: State, W: Tensor) -> State:
    """Return `state` with the precoder `W` in √W, in variables that can stand for it."""
    transmitter = state.transmitter.under(state.transmitter.criterion.without_shortcuts())
    criterion, objective = transmitter.criterion, state.space.problem.objective
    if criterion.parametrisation.prescribed:
        raise ValueError(f"a formula fixes the precoder of {objective}, so it cannot begin at yours")
    if W.shape[-1] != (streams := state.precoder().shape[-1]):
        raise ValueError(f"the precoder of {objective} has {streams} columns on this link; got {W.shape[-1]}")
    require(W.flatten(1).any(1), "the precoder is zero, so it has no direction to begin at")
    return state.at(transmitter=transmitter).started(W=transmitter.at_unit_power(W))


def _pose(
    channel: Channel,
    power: Power,
    noise: Power,
    architecture: Architecture | None,
    objective: Objective | None,
    allocation: str,
    start: Any,
) -> Problem:
    objective = objective_for(check_channel(channel)._system, objective, allocation)
    return Problem.of(channel, power, noise, objective, or_default(architecture, channel)).for_layers().to_search(start)


def momentum_ascent(state: State, steps: Tensor) -> Iterator[State]:
    """Gradient ascent on the capacity, with momentum and a smooth limit on the step. For a row `(a, b, c, d)`:

        S ← exp(a) ∇ / λ + b S + 10 c soft(∇),    S ← S / √(1 + ‖S‖² / (1.5 exp(d))²),

    block by block, then a Cayley step along `S`. The typical curvature `λ` and the soft modes are those of the start.
    The first layer has no momentum. Its `b` scales the channel by `exp(b)`, so that it can see streams that are off.
    """
    link, gain = state.link, steps[:, 0, 1, None, None].exp()
    Z = link.sensitivity(gain * rate_and_gradient(gain * link.equivalent(), state.transmitter.criterion.uniform)[1])
    gradient, curvature, soft = ascent(Z), typical_curvature(Z), soft_modes(Z)
    S = torch.zeros_like(gradient)
    for layer, row in enumerate(steps[..., None, None, None].unbind(1)):
        a, b, c, d = row.unbind(1)
        gradient = state.measured().gradient.view(S.shape) if layer else gradient
        S = (a.exp() / curvature * gradient).addcmul(b, S).addcmul(_SOFT_UNIT * c, soft_part(soft, gradient))
        S = S * (1 + energy(S)[..., None, None] / (LONGEST_STEP * d.exp()).square()).rsqrt()
        yield (state := state.followed_by(state.link.stepped(S)))


def minorise_maximise(state: State, steps: Tensor) -> Iterator[State]:
    """Waterfilling, the minoriser, and `exp(a)` times the geodesic step of its line search, for a row `(a,)`."""
    for row in steps.unbind(1):
        link = state.link
        Heq = link.equivalent()
        bound = Minoriser.at(Heq, covariance(Heq, state.transmitter.criterion.uniform))
        S = bound.best_step(link)
        fraction, _, _ = bound.line_search(link, S, torch.zeros_like(state.nats()))
        yield (state := state.followed_by(link.rotated(geodesic((row[:, 0].exp() * fraction).view(-1, 1, 1, 1) * S))))


def joint_ascent(state: State, steps: Tensor, slack: float = 0.0) -> State:
    """Ascent with momentum on any objective, of the surface and the precoder together. For a row `(a, b, c, d, e)`:

        s ← exp(a) (stiff + exp(c) soft + exp(e) transmitter) ∇ + b s,

    clipped smoothly at `exp(d)` times the solver's longest step. The three parts of the preconditioner are fixed at
    the start. The result is the iterate of the highest true value.

    A step is undone if it loses more than the share `slack` of what the earlier ones gained. No gradient sees what
    that costs, so many layers train well only with some slack.
    """

    link = state.link

    def of_link(*measure: Any) -> tuple[Tensor, Tensor | None]:
        return link.steady_metric(*measure)[0], link.soft_metric(*measure)

    stiff, soft, transmitter = state.metric(of_link, state.measured())
    best, step, trust = state, 0 * state.gradient(), torch.ones_like(state.nats())
    first = state.measured().value.detach()
    for row in torch.nn.functional.pad(steps, (0, COLUMNS - steps.shape[-1])).unbind(1):
        a, b, c, d, e = row.unbind(1)
        remixing = None if soft is None else soft * (c / 2).exp()[:, None, None, None]
        metric = Metric(stiff, remixing, None if transmitter is None else transmitter * e.exp()[:, None, None])
        direction = Direction(state.preconditioned(metric, state.measured().gradient), state.space)
        step = (trust * a.exp() * direction + b * step).clipped(trust * link.longest * d.exp())
        trial = state.followed_by(*joint_step(state.link, state.transmitter, row_of(step, state.space)))
        better = trial.measured().value >= torch.lerp(state.measured().value, first, slack)
        state, step = trial.where(better, state), step * better
        trust = torch.where(better, trust, _BACKTRACKING_FACTOR * trust)
        best = _higher(state, best)
    return best


def ridge_ascent(state: State, steps: Tensor, slack: float) -> State:
    """Gauss-Newton steps, with the damping `exp(a)` and for the SNR to the power `1 − b`, for a row `(a, b)`.

    At the full SNR, a first step would switch off the streams that suffer most, and none comes back. At a lower one
    the ridge is wider, so the surface cancels their interference. The result is the iterate of the highest true value.
    A step is undone as in `joint_ascent`, by the values at its own SNR.
    """

    def design(state: State) -> tuple[Tensor, Tensor]:
        link, transmitter = trees.each(Tensor.detach, (state.link, state.transmitter))
        return (Heq := link.equivalent()), transmitter.precoder(Heq)

    Heq = state.link.equivalent()
    best, snr, trust = state, 1 + energy(Heq) / Heq.shape[1], torch.ones_like(state.nats())
    first = present = design(state)
    for row in steps.unbind(1):
        eased = state.transmitter._replace(gain=(snr ** -row[:, 1]).sqrt())
        step = gauss_newton_step(state.link, eased, row[:, 0].exp() / trust)
        trial = state.followed_by(*joint_step(state.link, state.transmitter, step))
        reached = design(trial)
        better = eased.value(*reached) >= torch.lerp(eased.value(*present), eased.value(*first), slack)
        state, present = trial.where(better, state), trees.choose(better, reached, present)
        trust = torch.where(better, trust, _BACKTRACKING_FACTOR * trust)
        best = _higher(state, best)
    return best


def _higher(state: State, best: State) -> State:
    """The one of the higher true value, as the state that follows the `best` so far."""
    return state.where(state.nats() >= best.nats(), best).after((*best.past, best.nats()))


ALGORITHMS = {"momentum": momentum_ascent, "mm": minorise_maximise}


class UnrolledSolver(nn.Module):
    """A solver with a fixed number of iterations, whose step sizes are learned.

    It begins at the low-complexity surface. Its result is differentiable in the steps, the channel, the power and the
    start. One set of weights serves any M and any units.

    Args:
        layers: the number of iterations.
        algorithm: `"momentum"`, direct ascent on any objective, or `"mm"`, the paper's algorithm for the capacity.
        group_size: elements per block, unless a call gives its own. By default all of them.
        step: the untrained step, as a multiple of the classical one.
        momentum: the untrained momentum, for `"momentum"`.

    A `"momentum"` layer takes a heavy-ball step that is scaled by the start's curvature, clipped smoothly, and made by
    the Cayley transform. It learns the step, the momentum, a further step along the directions of low curvature, and
    the clipping radius. For another objective or architecture, it moves the surface and the precoder together, and a
    step that lowers the value is undone.

    An `"mm"` layer is one waterfilling, one minoriser and one geodesic step, times a learned factor. It serves only the
    capacity of symmetric, lossless groups. Untrained, and with Nr = Nt, it has the iterates of `tb.solve(method="mm",
    max_minorisers=1, max_steps=1)`.

    With a blocked direct link, the start pairs singular vectors, and the gradient holds that pairing fixed. On
    real-valued channels the start is real, and can be a saddle.

    Example:
        >>> solution = tb.nn.UnrolledSolver(layers=3)(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm")
        >>> solution.theta.shape, solution.theta.requires_grad
        (torch.Size([2, 8, 8]), True)
    """

    def __init__(
        self,
        layers: int = 5,
        algorithm: str = "momentum",
        group_size: int | None = None,
        *,
        step: float = 1.0,
        momentum: float = 0.3,
    ) -> None:
        super().__init__()
        self.layers = check_integer(layers, "layers")
        self.algorithm = check_choice(algorithm, "algorithm", ALGORITHMS)
        self.group_size = None if group_size is None else check_integer(group_size, "group_size")
        row = [math.log(check_number(step, "step", 0, strict=True)), check_number(momentum, "momentum"), 0, 0]
        require_memory(self.layers * _LAYER_BYTES, f"running {self.layers} layers")
        steps = torch.tensor(row).repeat(self.layers, 1)
        steps[0, 1] = 0
        self.steps = nn.Parameter(steps if algorithm == "momentum" else steps[:, :1].clone())
        note_constructors()

    @eager
    def forward(
        self,
        channel: Channel,
        power: Power,
        noise: Power,
        *,
        objective: Objective | None = None,
        architecture: Architecture | None = None,
        group_size: int | None = None,
        start: Solution | Array | None = None,
        allocation: str = "waterfilling",
    ) -> Solution:
        """Run the layers, and return a `Solution`. The arguments are those of `tb.solve`.

        `start` is a solution, or any complex `(..., M, M)`, which is projected to be feasible. Where the layers end
        below it, it is kept.

        The rates, the surface, the covariance and the precoder all carry gradients. A fixed depth makes no claim to
        have converged, so `converged` is false.
        """

        self._check_device(channel)
        architecture = asked_for(architecture, group_size) or asked_for(None, self.group_size)
        problem = _pose(channel, power, noise, architecture, objective, allocation, start)
        return run(problem, self._solve, {"model": type(self).__name__, **self._arguments()}, "all", layers=self.layers)

    def _check_device(self, channel: Channel) -> None:
        if self.steps.device != check_channel(channel).device:
            raise ValueError(f"the model is on {self.steps.device}, but the channel is on {channel.device}")

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())

    def _arguments(self) -> dict[str, Any]:
        """What the constructor needs to rebuild this model for its weights."""
        return {"layers": self.layers, "algorithm": self.algorithm, "group_size": self.group_size}

    def _configure(self, link: Link) -> tuple[Tensor, Tensor]:
        """The target of the start, and the steps."""
        return direct_target(link), self.steps.double()[None]

    def _solve(self, state: State) -> State:
        # Among resonances, fixed steps overshoot. Those for any objective are undone if they do.
        if not (obstacle := beyond_groups(state)) and state.transmitter.criterion.is_capacity:
            return self._for_capacity(state)[-1]
        if self.algorithm == "mm":
            raise ValueError(
                f"{type(self).__name__}(algorithm={self.algorithm!r}) maximises the capacity of symmetric, "
                f"lossless groups only, and cannot serve {obstacle or state.space.problem.objective}"
            )
        return self._for_any(state)

    def _for_capacity(self, state: State) -> list[State]:
        """The state at the start and after each layer, for the capacity of symmetric, lossless groups."""
        first, steps = first_layer(state, self._configure)
        *states, last = first, *ALGORITHMS[self.algorithm](first, steps)
        # Fixed steps can overshoot, and a warm start never ends below where it began.
        return [*states, last if state.space.problem.start is None else last.where(last.nats() >= first.nats(), first)]

    def _for_any(self, state: State) -> State:
        """The last state, for any objective and any architecture."""
        first, steps = first_layer(state, self._configure)
        return joint_ascent(first, for_each_surface(steps, state))


def for_each_surface(steps: Tensor, state: State) -> Tensor:
    """Where channels share a surface, take the mean of the `steps` that a network has set for each."""
    return steps.unflatten(0, state.link.direct.shape[:2]).mean(1) if state.link.shared and len(steps) > 1 else steps


def beyond_groups(state: State) -> str | None:
    """Describe what the first `state` has beyond symmetric, lossless groups in which `Heq` is linear."""
    return state.link.beyond_groups if state.space.problem.surfaces.reciprocal else "a non-reciprocal surface"
