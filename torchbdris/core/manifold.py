"""Steps on the symmetric unitary matrices `Θ = QQᵀ`.

A direction is a real symmetric `S`. A step is `Q ← Q exp(jS/2)`, so that `Θ ← Q exp(jS) Qᵀ`.
"""

import torch
from torch import Tensor

from torchbdris.core.linalg import diagonal

# The largest Frobenius norm of a step, per group. Beyond about a quarter turn, a local model says little.
LONGEST_STEP = 1.5


def geodesic(S: Tensor) -> Tensor:
    """The symmetric unitary factor `exp(jS/2)`."""
    return torch.linalg.matrix_exp((0.5j * S).contiguous())


def cayley(S: Tensor, rows: Tensor) -> Tensor:
    """`(I − jS/4)⁻¹ (I + jS/4) rows`: unitary, equal to `geodesic(S) @ rows` to second order, and cheaper."""
    half = S * -0.125j
    diagonal(half).add_(0.5)
    if S.shape[-1] == 1:
        return rows * (half.conj() / half)
    return torch.linalg.inv_ex(half).inverse @ rows - rows


def ascent(Z: Tensor) -> Tensor:
    """The gradient in `S` of a function that changes by `2 Re tr(Z dΘ)` when `Θ = I` moves to `exp(jS)`."""
    half = Z.imag.neg()
    return half + half.mT


def soft_modes(Z: Tensor) -> Tensor:
    """A positive semidefinite `Y` for which `Re(Y S Y)` is the part of `S` that has low curvature, as `[Re Y | Im Y]`.

    Near the optimum the Hermitian part of `Z` approaches a projector onto the streams that the surface carries. Steps
    that leak out of it lose energy and are stiff. Steps within it only remix the streams, and are soft.
    """
    hermitian = (Z + Z.mH) * 0.5
    Y = hermitian @ hermitian
    return torch.cat([Y.real, Y.imag], -1)


def soft_part(Y: Tensor, S: Tensor) -> Tensor:
    """`Re(Y S Y) = (Re Y)ᵀ S Re Y + (Im Y)ᵀ S Im Y`, in real arithmetic."""
    if S.shape[-1] == 1:
        return S * Y[..., :1].square()
    stacked = (*S.shape[:-2], -1, S.shape[-1])
    return Y.view(stacked).mT @ (S @ Y).view(stacked)
