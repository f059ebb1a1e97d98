"""From any matrix to a feasible surface."""

import torch
from torch import Tensor, nn

from torchbdris.core.surface import block_diagonal
from torchbdris.data.checks import Array, check_group_size, check_integer
from torchbdris.data.surface import Surface, nearest
from torchbdris.nn.arguments import note_constructors


class Projection(nn.Module):
    """Maps any `X`, `(..., M, M)`, to the nearest symmetric unitary `Θ` with groups of `group_size`.

    Each block is the polar factor of that block of `X + Xᵀ`, so the scale of `X` does not matter. Where that is
    singular, many surfaces are equally near: one is taken, and the gradient ignores the choice among them.

    Args:
        group_size: elements per block, unless a call gives its own. By default all of them.
    """

    def __init__(self, group_size: int | None = None) -> None:
        super().__init__()
        self.group_size = None if group_size is None else check_integer(group_size, "group_size")
        note_constructors()

    def forward(self, X: Array, group_size: int | None = None) -> Tensor:
        matrix = Surface.of(X, "X").dense()
        elements = matrix.shape[-1]
        size = check_group_size(self.group_size if group_size is None else group_size, elements)
        Q = nearest(matrix, elements, size, torch.complex128)
        theta = Q @ Q.mT
        return block_diagonal(((theta + theta.mT) / 2).to(matrix.dtype))

    def extra_repr(self) -> str:
        return f"group_size={self.group_size}"
