"""The two iterations that can be unrolled. Each takes one row of `steps` `(N or 1, layers, n)` per layer."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.capacity import rate_and_slope
from torchbdris.core.linalg import energy
from torchbdris.core.link import Link
from torchbdris.core.manifold import LONGEST_STEP, ascent, geodesic, soft_modes, soft_part
from torchbdris.core.minoriser import Minoriser
from torchbdris.core.waterfilling import covariance
from torchbdris.solvers.ascent.curvature import typical_curvature

# Brings the useful range of the soft step near one, like that of the others.
_SOFT_UNIT = 10.0


class Iterates(NamedTuple):
    """The link at the start and after each layer, and the rate in nats before each layer."""

    links: list[Link]
    rates: list[Tensor]


def momentum_ascent(link: Link, uniform: bool, steps: Tensor) -> Iterates:
    """Gradient ascent with momentum and a smooth limit on the step. For a row `(a, b, c, d)`:

        S ← exp(a) ∇ / λ + b S + 10 c soft(∇),    S ← S / √(1 + ‖S‖² / (1.5 exp(d))²),

    block by block, then a Cayley step along `S`. The typical curvature `λ` and the soft modes are those of the start.
    The first layer has no momentum. Its `b` scales the channel by `exp(b)`, so that it can see streams that are off.
    """
    iterates = Iterates([link], [])
    for layer, row in enumerate(steps[..., None, None, None].unbind(1)):
        a, b, c, d = row.unbind(1)
        Heq = link.equivalent()
        if layer == 0:
            rate, _ = rate_and_slope(Heq.detach(), uniform)
            gain = b[:, 0].exp()
            Z = link.sensitivity(gain * rate_and_slope(gain * Heq, uniform)[1])
            gradient, curvature, soft = ascent(Z), typical_curvature(Z), soft_modes(Z)
            S = torch.zeros_like(gradient)
        else:
            rate, D = rate_and_slope(Heq, uniform)
            gradient = link.gradient(D)
        S = (a.exp() / curvature * gradient).addcmul(b, S).addcmul(_SOFT_UNIT * c, soft_part(soft, gradient))
        S = S * (1 + energy(S)[..., None, None] / (LONGEST_STEP * d.exp()).square()).rsqrt()
        link = link.stepped(S)
        iterates.links.append(link)
        iterates.rates.append(rate)
    return iterates


def minorise_maximise(link: Link, uniform: bool, steps: Tensor) -> Iterates:
    """Waterfilling, the minoriser, and `exp(a)` times the geodesic step of its line search, for a row `(a,)`."""
    iterates = Iterates([link], [])
    for row in steps.unbind(1):
        Heq = link.equivalent()
        rate, _ = rate_and_slope(Heq.detach(), uniform)
        bound = Minoriser.at(Heq, covariance(Heq, uniform))
        S = bound.best_step(link)
        fraction, _, _ = bound.line_search(link, S, torch.zeros_like(rate))
        link = link.turned(geodesic((row[:, 0].exp() * fraction).view(-1, 1, 1, 1) * S))
        iterates.links.append(link)
        iterates.rates.append(rate)
    return iterates


ALGORITHMS = {"momentum": momentum_ascent, "mm": minorise_maximise}
