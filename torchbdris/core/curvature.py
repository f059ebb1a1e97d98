"""Cheap models of the curvature on unitary blocks, which turn a gradient into a step of about the right length."""

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY, diagonal, energy
from torchbdris.core.manifold import hermitian, soft_modes, soft_part

# Chosen on simulated channels. Halving or doubling any of the three changes the iterations by about a tenth.
_STIFF_STEP = 1.4
_SOFT_STEP = 24.0
_DAMPING = 0.05


def preconditioner(Z: Tensor, remixing: bool = True) -> tuple[Tensor, Tensor | None]:
    """The arguments of `precondition` at sensitivity `Z`. The sphere-like curvature of `Sᵢⱼ` is about `Zᵢᵢ + Zⱼⱼ`.

    Among several groups no one of them can remix the streams, so none has soft modes that are worth their cost.
    """
    stiffness = diagonal(Z).abs()
    stiffness = torch.add(stiffness, stiffness.mean((1, 2), keepdim=True), alpha=_DAMPING)
    stiffness = stiffness.clamp_min(max(TINY, torch.finfo(Z.dtype).tiny)) / _STIFF_STEP
    weights = (stiffness.unsqueeze(-1) + stiffness.unsqueeze(-2)).reciprocal()
    return weights, soft_modes(Z) if remixing and Z.shape[1] == 1 else None


def precondition(weights: Tensor, soft: Tensor | None, gradient: Tensor, symmetric: bool = True) -> Tensor:
    """An approximate Newton step, of the same shape as `gradient`."""
    S = gradient.reshape_as(weights)
    if soft is None:
        return (weights * S).view_as(gradient)
    if symmetric:
        remixing = soft_part(soft, S)
    else:
        Y = torch.complex(*soft.chunk(2, -1))
        remixing = torch.view_as_real(Y @ hermitian(S) @ Y).sum(-1)
    return torch.add(weights * S, remixing, alpha=_SOFT_STEP).view_as(gradient)


def typical_curvature(Z: Tensor, symmetric: bool = True) -> Tensor:
    """Return `‖PPᴴ‖ / ‖P‖` for `P = Z + Zᵀ`, or without symmetry `2Z`; half each block's own and half the mean.

    It ignores the null space, and does not depend on the choice of `Q`.
    """
    P = Z + (Z.mT if symmetric else Z)
    own = (energy(P @ P.mH) / (energy(P) + TINY) + TINY).sqrt()
    return ((own + own.mean(1, keepdim=True)) / 2)[..., None, None]
