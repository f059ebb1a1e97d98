"""Steps on the symmetric unitary matrices `Θ = QQᵀ`, and cheap models of the curvature that say how long to make them.

A direction is a real symmetric `S`. A step is `Q ← Q exp(jS/2)`, so that `Θ ← Q exp(jS) Qᵀ`.
"""

import torch
from torch import Tensor

from torchbdris.core.autodiff import tracing
from torchbdris.core.decompositions import FEWEST_FOR_GRAM
from torchbdris.core.linalg import TINY, diagonal, energy, identity, inverse_root, inverted

# The largest Frobenius norm of a step, per group. Beyond about a quarter turn, a local model says little.
LONGEST_STEP = 1.5
# Chosen on simulated channels. Halving or doubling any of the three changes the iterations by about a tenth.
_STIFF_STEP = 1.4
_SOFT_STEP = 24.0
_DAMPING = 0.05


def geodesic(S: Tensor) -> Tensor:
    """The symmetric unitary factor `exp(jS/2)`."""
    return torch.linalg.matrix_exp((0.5j * S).contiguous())


def cayley(S: Tensor, rows: Tensor) -> Tensor:
    """Return `(I − jS/4)⁻¹ (I + jS/4) rows`: unitary, equal to `geodesic(S) @ rows` to second order, and cheaper."""
    if S.shape[-1] > 4 and not tracing() and S.shape[0] * S.shape[-1] >= 8 * FEWEST_FOR_GRAM:
        # The factor is 2 (I + jS/4) (I + S²/16)⁻¹ − I, and a real Cholesky factor costs a third of a complex inverse.
        I = identity(S)
        root, _ = inverse_root(torch.add(I / 2, S @ S, alpha=1 / 32))
        twice = root.mT @ root
        return torch.complex(twice - I, (S @ twice).mul_(0.25)) @ rows
    I = torch.eye(S.shape[-1], dtype=rows.dtype, device=rows.device)
    back = torch.add(I, S, alpha=-0.25j)
    if S.shape[-1] == 1:
        return rows * (back.conj() / back)
    return torch.lerp(I, inverted(back), 2) @ rows


def series_step(S: Tensor, rows: Tensor) -> Tensor:
    """Return `geodesic(S) @ rows` to fifth order, by products alone. It is unitary only to that order."""
    square = S @ S
    fourth = square @ square
    cosine, sine = torch.add(square / -8, fourth, alpha=1 / 384), torch.add(square / -48, fourth, alpha=1 / 3840)
    diagonal(cosine).add_(1)
    diagonal(sine).add_(0.5)
    return torch.complex(cosine, S @ sine) @ rows


def ascent(Z: Tensor) -> Tensor:
    """The gradient in `S` of a function that changes by `2 Re tr(Z dΘ)` when `Θ = I` moves to `exp(jS)`."""
    half = Z.imag.neg()
    return half + half.mT


def hermitian(S: Tensor) -> Tensor:
    """The Hermitian matrix that has the symmetric part of the real `S` as its real part, and the rest as imaginary."""
    return torch.complex(S + S.mT, S - S.mT) / 2


def hermitian_ascent(Z: Tensor) -> Tensor:
    """Return the gradient as `ascent` does, for a move to `exp(j hermitian(S))`."""
    return ascent(Z) + Z.real - Z.real.mT


def hermitian_cayley(S: Tensor, rows: Tensor) -> Tensor:
    """Return `exp(j hermitian(S)) rows` to second order, by a unitary factor."""
    half = hermitian(S) * -0.25j
    diagonal(half).add_(0.5)
    return inverted(half) @ rows - rows


def soft_modes(Z: Tensor) -> Tensor:
    """A positive semidefinite `Y` for which `Re(Y S Y)` is the part of `S` that has low curvature, as `[Re Y | Im Y]`.

    Near the optimum the Hermitian part of `Z` approaches a projector onto the streams that the surface carries. Steps
    that leak out of it lose energy and are stiff. Steps within it only remix the streams, and are soft.
    """
    part = (Z + Z.mH) * 0.5
    Y = part @ part
    return torch.cat([Y.real, Y.imag], -1)


def soft_part(Y: Tensor, S: Tensor) -> Tensor:
    """Return `Re(Y S Y) = (Re Y)ᵀ S Re Y + (Im Y)ᵀ S Im Y`, in real arithmetic."""
    if S.shape[-1] == 1:
        return S * Y[..., :1].square()
    stacked = (*S.shape[:-2], -1, S.shape[-1])
    return Y.view(stacked).mT @ (S @ Y).view(stacked)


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
