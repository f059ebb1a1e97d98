"""The two iterations that can be unrolled. Each takes one row of `steps` `(N or 1, layers, 3)` per layer."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.capacity import rate_and_slope
from torchbdris.core.linalg import TINY, energy
from torchbdris.core.link import Link
from torchbdris.core.manifold import ascent, geodesic, soft_modes, soft_part
from torchbdris.core.minoriser import Minoriser
from torchbdris.core.waterfilling import covariance

# Brings the useful range of the soft step near one, like that of the other two.
_SOFT_UNIT = 10.0


class Iterates(NamedTuple):
    """The link at the start and after each layer, and the rate in nats before each layer."""

    links: list[Link]
    rates: list[Tensor]


def momentum_ascent(link: Link, uniform: bool, steps: Tensor) -> Iterates:
    """`S ← exp(a) ∇/λ + b S + 10 c soft(∇)` for a row `(a, b, c)`, then a Cayley step along `S`.

    `λ`, the typical curvature of each block, and the soft modes are those of the start.
    """
    iterates = Iterates([link], [])
    for layer, row in enumerate(steps[..., None, None, None].unbind(1)):
        a, b, c = row.unbind(1)
        rate, D = rate_and_slope(link.equivalent(), uniform)
        Z = link.sensitivity(D)
        gradient = ascent(Z)
        if layer == 0:
            curvature, soft, S = _curvature(Z), soft_modes(Z), torch.zeros_like(gradient)
        S = (a.exp() / curvature * gradient).addcmul(b, S).addcmul(_SOFT_UNIT * c, soft_part(soft, gradient))
        link = link.stepped(S)
        iterates.links.append(link)
        iterates.rates.append(rate)
    return iterates


def _curvature(Z: Tensor) -> Tensor:
    """`‖PPᴴ‖ / ‖P‖` for `P = Z + Zᵀ`, which ignores the null space; half each block's own and half the mean."""
    P = Z + Z.mT
    own = (energy(P @ P.mH) / (energy(P) + TINY) + TINY).sqrt()
    return ((own + own.mean(1, keepdim=True)) / 2)[..., None, None]


def minorise_maximise(link: Link, uniform: bool, steps: Tensor) -> Iterates:
    """Waterfilling, the minoriser, and `exp(a)` times the geodesic step that its line search takes, for a row `(a,)`."""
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
