"""A symmetric unitary surface as an unconstrained parameter."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchbdris.core.manifold import geodesic
from torchbdris.core.partition import Partition
from torchbdris.core.surface import block_diagonal
from torchbdris.data.checks import Array, broadcast_batch, check_group_size, check_integer
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.surface import Surface, nearest
from torchbdris.nn.arguments import note_constructors


class SymmetricUnitary(nn.Module):
    """A surface to optimise under any loss. Calling it gives `Θ = Q₀ exp(jS) Q₀ᵀ`, `(*batch_shape, M, M)`.

    The parameter is the real `S`, one block per group. Every value of it gives a feasible surface.

    Args:
        elements: M.
        group_size: elements per block; by default all of them.
        batch_shape: leading axes, for independent surfaces.
        start: `(..., M, M)`. The surface begins at the feasible matrix nearest to it; by default, at the identity.
            The module takes its batch axes, precision and device.

    Example:
        >>> tb.nn.SymmetricUnitary(16, group_size=4)().shape
        torch.Size([16, 16])
    """

    _base: Tensor

    def __init__(
        self,
        elements: int,
        group_size: int | None = None,
        *,
        batch_shape: Sequence[int] = (),
        start: Array | None = None,
    ) -> None:
        super().__init__()
        size = check_group_size(group_size, check_integer(elements, "elements"))
        require_memory(math.prod(batch_shape) * elements * size * 2 * COMPLEX_BYTES, f"a surface of M={elements}")
        if start is None:
            base = torch.eye(size).expand(elements // size, size, size) + 0j
        else:
            given = Surface.of(start, "start")
            if given.elements != elements:
                raise ValueError(f"start must be (..., M, M) with M={elements}; got shape {given.shape}")
            base = nearest(given, Partition(elements, size)).detach()
        batch = broadcast_batch(batch_shape=batch_shape, start=base.shape[:-3])
        self.generator = nn.Parameter(base.real.new_zeros(*batch, *base.shape[-3:]))
        # Held as real numbers, because `.double()` and `.float()` pass over complex buffers.
        self.register_buffer("_base", torch.view_as_real(base.resolve_conj().expand_as(self.generator)).contiguous())
        note_constructors()

    def forward(self) -> Tensor:
        *batch, groups, size, _ = self.generator.shape
        require_memory(
            math.prod(batch) * (groups * size) ** 2 * COMPLEX_BYTES, f"the dense surface of M={groups * size}"
        )
        base = torch.view_as_complex(self._base)
        # A Newton-Schulz step restores the digits that a base rounded to single precision has lost.
        base = 1.5 * base - 0.5 * base @ base.mH @ base
        Q = base @ geodesic((self.generator + self.generator.mT) / 2)
        return block_diagonal(Q @ Q.mT)
