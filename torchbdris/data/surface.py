"""Between a factored surface and the dense matrix that users pass in and get back."""

import torch
from torch import Tensor

from torchbdris.core.surface import block_diagonal, low_rank
from torchbdris.core.takagi import project
from torchbdris.data.checks import Array, as_matrices
from torchbdris.data.memory import COMPLEX_BYTES, require_memory


def dense(factor: Tensor, twist: Tensor | None = None) -> Tensor:
    """`Θ`, `(..., M, M)`."""
    *batch, groups, size, rank = factor.shape
    elements = groups * size
    require_memory(
        factor.shape[:-3].numel() * elements**2 * COMPLEX_BYTES,
        f"the dense surface of shape {(*batch, elements, elements)}, which `factor` holds compactly,",
    )
    left, right = low_rank(factor.to(torch.complex128), twist)
    blocks = left @ right.mT
    if rank < size:
        blocks.diagonal(dim1=-2, dim2=-1).add_(1)
    return block_diagonal(blocks.to(factor.dtype))


def blocks_of(start: Array, elements: int, size: int) -> Tensor:
    """The diagonal blocks `(..., groups, size, size)` of any `start` `(..., M, M)`."""
    matrix = as_matrices(start, "start")
    if matrix.shape[-2:] != (elements, elements):
        raise ValueError(f"start must be (..., M, M) with M={elements}; got shape {tuple(matrix.shape)}")
    return matrix.unflatten(-1, (-1, size)).unflatten(-3, (-1, size)).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def nearest(start: Array, elements: int, size: int, dtype: torch.dtype | None = None) -> Tensor:
    """The factor of the feasible surface with groups of `size` that is nearest to `start`."""
    blocks = blocks_of(start, elements, size)
    return project(blocks.to(torch.complex128)).to(dtype or blocks.dtype)
