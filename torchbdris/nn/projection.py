"""From any matrix to a feasible surface."""

import torch
from torch import Tensor, nn

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import asked_for
from torchbdris.architectures.groups import Groups, is_symmetric_groups
from torchbdris.data.checks import Array, check_integer
from torchbdris.data.surface import Surface, nearest
from torchbdris.nn.arguments import note_constructors


class Projection(nn.Module):
    """A layer that maps any matrix `X` `(..., M, M)` to the nearest symmetric unitary `Θ`.

    Each block is the polar factor of that block of `X + Xᵀ`, so the scale of `X` does not matter. Where that is
    singular, many surfaces are equally near: one is taken, and the gradient ignores the choice among them.

    Args:
        group_size: elements per block, unless a call gives its own. By default all of them.

    Example:
        >>> theta = tb.nn.Projection()(torch.randn(8, 8, dtype=torch.complex128))
        >>> torch.equal(theta, theta.mT)
        True
    """

    def __init__(self, group_size: int | None = None) -> None:
        super().__init__()
        self.group_size = None if group_size is None else check_integer(group_size, "group_size")
        note_constructors()

    def forward(self, X: Array, group_size: int | None = None, *, architecture: Architecture | None = None) -> Tensor:
        """Project `X` `(..., M, M)`. `architecture` may be any symmetric `Groups`, such as unequal ones."""
        given, architecture = Surface.of(X, "X"), asked_for(architecture, group_size) or Groups(self.group_size)
        if not is_symmetric_groups(architecture):
            raise ValueError(
                f"a Projection is onto symmetric, lossless groups, and cannot serve {architecture}. Its own "
                "project(X) gives the nearest surface, without a gradient"
            )
        groups = architecture._for([given.elements])._partition
        Q = nearest(given, groups, torch.complex128)
        theta = Q @ Q.mT
        return groups.dense(((theta + theta.mT) / 2).to(given.leading.dtype))

    def extra_repr(self) -> str:
        return f"group_size={self.group_size}"
