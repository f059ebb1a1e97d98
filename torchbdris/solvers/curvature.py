"""A cheap model of the rate's curvature: the default solver's preconditioner, and a test of stationarity."""

import torch
from torch import Tensor

from torchbdris.core.capacity import rate_and_slope
from torchbdris.core.linalg import TINY, diagonal
from torchbdris.core.link import Link
from torchbdris.core.manifold import ascent, soft_modes, soft_part
from torchbdris.solvers.loop import threshold

# Chosen on simulated channels. Halving or doubling any of the three changes the iterations by about a tenth.
_STIFF_STEP = 1.4
_SOFT_STEP = 24.0
_DAMPING = 0.05
# A method that slows to a stop has not converged if the model still promises this many bits.
_STALL = 0.01


def preconditioner(Z: Tensor) -> tuple[Tensor, Tensor]:
    """The arguments of `precondition` at sensitivity `Z`. The sphere-like curvature of `Sᵢⱼ` is about `Zᵢᵢ + Zⱼⱼ`."""
    stiffness = diagonal(Z).abs()
    stiffness = torch.add(stiffness, stiffness.mean((1, 2), keepdim=True), alpha=_DAMPING).clamp_min(TINY) / _STIFF_STEP
    return (stiffness.unsqueeze(-1) + stiffness.unsqueeze(-2)).reciprocal(), soft_modes(Z)


def precondition(weights: Tensor, soft: Tensor, gradient: Tensor) -> Tensor:
    """An approximate Newton step, of the same shape as `gradient`."""
    S = gradient.view_as(weights)
    return torch.add(weights * S, soft_part(soft, S), alpha=_SOFT_STEP).view_as(gradient)


def stationary(link: Link, uniform: bool) -> Tensor:
    """Whether little is left to gain nearby, `(N,)`."""
    rate, D = rate_and_slope(link.equivalent(), uniform)
    Z = link.sensitivity(D)
    gradient = ascent(Z)
    return (gradient * precondition(*preconditioner(Z), gradient)).sum((1, 2, 3)) <= threshold(rate, 2 * _STALL)
