"""The factored surface.

A factor `V`, `(..., groups, k, r)`, has orthonormal columns and stands for the blocks `Θ = VVᵀ + NNᵀ`, where `N` is an
orthonormal basis of the complement of `V`. The channel that was solved sees only the first term.
"""

import torch
from torch import Tensor

from torchbdris.core.checks import Array, as_matrices
from torchbdris.core.memory import COMPLEX_BYTES, require_memory
from torchbdris.core.takagi import project


def _low_rank(V: Tensor) -> tuple[Tensor, Tensor]:
    """`L` and `R` with `Θ = I + LRᵀ`, for the `NNᵀ` nearest to the identity.

    Turn `V` into `U` with `UᵀU` real and positive semidefinite. Then `X = Re U` has singular values of at least 1/√2,
    and `NNᵀ = I + UUᵀ − 2 X (XᵀX)⁻¹ Xᵀ`.
    """
    U = V @ project(V.mT @ V).conj()
    X = U.real
    dual = X @ torch.linalg.inv(X.mT @ X)
    return torch.cat([V, U, -2 * dual], -1), torch.cat([V, U, X], -1)


def scatter(factor: Tensor, columns: Tensor) -> Tensor:
    """`Θ columns` for `columns` `(..., M, n)`, without forming `Θ`."""
    V = factor.to(columns.dtype)
    columns = columns.unflatten(-2, V.shape[-3:-1])
    if V.shape[-1] == V.shape[-2]:
        return (V @ (V.mT @ columns)).flatten(-3, -2)
    left, right = _low_rank(V)
    return (columns + left @ (right.mT @ columns)).flatten(-3, -2)


def dense(factor: Tensor) -> Tensor:
    """`Θ`, `(..., M, M)`."""
    *batch, groups, size, rank = factor.shape
    elements = groups * size
    require_memory(
        factor.shape[:-3].numel() * elements**2 * COMPLEX_BYTES,
        f"the dense surface of shape {(*batch, elements, elements)}, which `factor` holds compactly,",
    )
    V = factor.to(torch.complex128)
    if rank == size:
        blocks = V @ V.mT
    else:
        left, right = _low_rank(V)
        blocks = left @ right.mT
        blocks.diagonal(dim1=-2, dim2=-1).add_(1)
    return block_diagonal(blocks.to(factor.dtype))


def block_diagonal(blocks: Tensor) -> Tensor:
    """`(..., groups, k, k)` to `(..., M, M)`."""
    if blocks.shape[-3] == 1:
        return blocks.squeeze(-3)
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2, -1)


def nearest(start: Array, elements: int, size: int, dtype: torch.dtype | None = None) -> Tensor:
    """The factor of the feasible surface with groups of `size` that is nearest to any `start` `(..., M, M)`."""
    matrix = as_matrices(start, "start")
    if matrix.shape[-2:] != (elements, elements):
        raise ValueError(f"start must be (..., M, M) with M={elements}; got shape {tuple(matrix.shape)}")
    blocks = matrix.unflatten(-1, (-1, size)).unflatten(-3, (-1, size)).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
    return project(blocks.to(torch.complex128)).to(dtype or matrix.dtype)
