"""The iterations that our models unroll. Each takes one row of `steps` `(N or 1, layers, n)` per layer."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.capacity import rate_and_gradient
from torchbdris.core.linalg import energy
from torchbdris.core.link import Link
from torchbdris.core.manifold import LONGEST_STEP, ascent, geodesic, soft_modes, soft_part
from torchbdris.core.minoriser import Minoriser
from torchbdris.core.waterfilling import covariance
from torchbdris.nn.state import Preconditioner, State
from torchbdris.solvers.ascent.curvature import typical_curvature

COLUMNS = 5
# Brings the useful range of the soft step near one, like that of the others.
_SOFT_UNIT = 10.0
# What a failed step leaves of all later ones.
_BACKTRACKING_FACTOR = 0.4


class Iterates(NamedTuple):
    """The link at the start and after each layer, and the rate in nats before each layer."""

    links: list[Link]
    rates: list[Tensor]


def momentum_ascent(state: State, steps: Tensor) -> Iterator[State]:
    """Gradient ascent on the capacity, with momentum and a smooth limit on the step. For a row `(a, b, c, d)`:

        S ← exp(a) ∇ / λ + b S + 10 c soft(∇),    S ← S / √(1 + ‖S‖² / (1.5 exp(d))²),

    block by block, then a Cayley step along `S`. The typical curvature `λ` and the soft modes are those of the start.
    The first layer has no momentum. Its `b` scales the channel by `exp(b)`, so that it can see streams that are off.
    """
    link, gain = state._design.link, steps[:, 0, 1, None, None].exp()
    Z = link.sensitivity(gain * rate_and_gradient(gain * link.equivalent(), state._space.objective.uniform)[1])
    gradient, curvature, soft = ascent(Z), typical_curvature(Z), soft_modes(Z)
    S = torch.zeros_like(gradient)
    for layer, row in enumerate(steps[..., None, None, None].unbind(1)):
        a, b, c, d = row.unbind(1)
        gradient = state._measured()[1].view(S.shape) if layer else gradient
        S = (a.exp() / curvature * gradient).addcmul(b, S).addcmul(_SOFT_UNIT * c, soft_part(soft, gradient))
        S = S * (1 + energy(S)[..., None, None] / (LONGEST_STEP * d.exp()).square()).rsqrt()
        yield (state := state._at(state._design.link.stepped(S)))


def minorise_maximise(state: State, steps: Tensor) -> Iterator[State]:
    """Waterfilling, the minoriser, and `exp(a)` times the geodesic step of its line search, for a row `(a,)`."""
    for row in steps.unbind(1):
        link = state._design.link
        Heq = link.equivalent()
        bound = Minoriser.at(Heq, covariance(Heq, state._space.objective.uniform))
        S = bound.best_step(link)
        fraction, _, _ = bound.line_search(link, S, torch.zeros_like(state._nats()))
        yield (state := state._at(link.rotated(geodesic((row[:, 0].exp() * fraction).view(-1, 1, 1, 1) * S))))


def joint_ascent(state: State, steps: Tensor) -> State:
    """Ascent with momentum on any objective, of the surface and the precoder together. For a row `(a, b, c, d, e)`:

        s ← exp(a) (stiff + exp(c) soft + exp(e) transmitter) ∇ + b s,

    clipped smoothly at `exp(d)` times the solver's longest step. The three parts of the preconditioner are fixed at
    the start. A step that lowers the value is undone, so the value never falls. Where the steps follow a smooth
    approximation, the result is the iterate of the highest true value.
    """
    (stiff, soft, transmitter), landscape = state._preconditioner(), state._space.landscape
    if isinstance(state._design.link, Link):
        local = state._measured()[2]
        unit, _ = landscape.scales(state._design, local)
        soft = landscape.softened(soft_modes(local[0] / unit), unit)
    best, step, trust = state, 0 * state.gradient(), torch.ones_like(state._nats())
    for row in torch.nn.functional.pad(steps, (0, COLUMNS - steps.shape[-1])).unbind(1):
        a, b, c, d, e = row.unbind(1)
        remixing = None if soft is None else soft * (c / 2).exp()[:, None, None, None]
        direction = state._preconditioned(Preconditioner(stiff, remixing, transmitter * e.exp()[:, None, None]))
        step = (trust * a.exp() * direction + b * step).clipped(trust * landscape.longest * d.exp())
        trial = state._moved(step._row)
        better = trial._measured()[0] >= state._measured()[0]
        state, step = trial._where(better, state), step * better
        trust = torch.where(better, trust, _BACKTRACKING_FACTOR * trust)
        best = best._or_better(state) if landscape.smoothed else state
    return best


ALGORITHMS = {"momentum": momentum_ascent, "mm": minorise_maximise}
