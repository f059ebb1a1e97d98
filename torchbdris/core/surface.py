"""The factored surface.

A factor `V`, `(..., groups, k, r)`, has orthonormal columns and stands for the blocks `Θ = VVᵀ + NNᵀ`, where `N` is an
orthonormal basis of the complement of `V`. The channel that was solved sees only the first term. A surface
without symmetry has a unitary core `T`, `(..., groups, r, r)`, and the blocks `VTVᵀ + NNᵀ`.
"""

import torch
from torch import Tensor

from torchbdris.core.autodiff import tracing
from torchbdris.core.linalg import energy, inverted
from torchbdris.core.takagi import project

# A share of a row's energy that is rounding.
_OUTSIDE = 1e-12


def low_rank(V: Tensor, core: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return `L` and `R` with `Θ = I + LRᵀ`, for the `NNᵀ` nearest to the identity. If `V` is square, `Θ = LRᵀ`.

    Turn `V` into `U` with `UᵀU` real and positive semidefinite. Then `X = Re U` has singular values of at least 1/√2,
    and `NNᵀ = I + UUᵀ − 2 X (XᵀX)⁻¹ Xᵀ`.
    """
    left = V if core is None else V @ core.to(V.dtype)
    if V.shape[-1] == V.shape[-2]:
        return left, V
    U = V @ project(V.mT @ V).conj()
    X = U.real
    dual = X @ inverted(X.mT @ X)
    return torch.cat([left, U, -2 * dual], -1), torch.cat([V, U, X], -1)


def product(A: Tensor, B: Tensor) -> Tensor:
    """Return `A @ B`, without a copy of `A` for each entry of an axis that it is broadcast along, such as the
    subcarriers.
    """
    return torch.einsum("...ij,...jk->...ik", A, B)


def scatter(factor: Tensor, columns: Tensor, core: Tensor | None = None) -> Tensor:
    """Return `Θ columns` for `columns` `(..., M, n)`, without forming `Θ`."""
    V = factor.to(columns.dtype)
    columns = columns.unflatten(-2, V.shape[-3:-1])
    left, right = low_rank(V, core)
    scattered = product(left, product(right.mT, columns))
    return (scattered if V.shape[-1] == V.shape[-2] else columns + scattered).flatten(-3, -2)


def reflected(factor: Tensor, F: Tensor, G: Tensor, core: Tensor | None = None) -> Tensor:
    """Return `F Θ Gᴴ`.

    On the channel that was solved, `FN` and `NᵀGᴴ` both vanish, so even the derivative needs no `N`.
    """
    V = factor.to(F.dtype)
    if V.shape[-1] < V.shape[-2] and not tracing():
        A, B = (product(link.unflatten(-1, V.shape[-3:-1]).transpose(-3, -2), V) for link in (F, G.conj()))
        if _holds_all(A, F) and _holds_all(B, G):
            return ((A if core is None else product(A, core.to(V.dtype))) @ B.mT).sum(-3)
    return product(F, scatter(V, G.mH, core))


def _holds_all(coordinates: Tensor, link: Tensor) -> bool:
    """Whether `coordinates` `(..., groups, n, r)` hold all the energy of each row of `link`."""
    inside, whole = energy(coordinates.detach().transpose(-3, -2)), energy(link.detach().unsqueeze(-2))
    return bool(((whole - inside).abs() <= _OUTSIDE * whole).all())


def diagonal_blocks(matrix: Tensor, size: int) -> Tensor:
    """Cut `(..., M, M)` into its diagonal blocks `(..., groups, size, size)`."""
    return matrix.unflatten(-1, (-1, size)).unflatten(-3, (-1, size)).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def block_diagonal(blocks: Tensor) -> Tensor:
    """Join the blocks `(..., groups, k, k)` into a matrix `(..., M, M)`."""
    if blocks.shape[-3] == 1:
        return blocks.squeeze(-3)
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2, -1)
