"""Few-bit phases, in a form that a network can be trained through."""

import math
from typing import TypeVar

import torch
from torch import Tensor, nn

from torchbdris.architectures.phases import Phases
from torchbdris.core.tracing import require
from torchbdris.data.checks import as_tensor, check_integer
from torchbdris.data.diagonal import Diagonal
from torchbdris.nn.arguments import note_constructors

T = TypeVar("T", Tensor, Diagonal)


class PhaseQuantiser(nn.Module):
    """Rounds phases to multiples of `2π / 2^bits`, with a straight-through gradient.

    Rounding has a derivative of zero, which would teach a network nothing. So the gradient of the phase passes through
    as if nothing had been rounded.

    Example:
        >>> tb.nn.PhaseQuantiser(bits=1)(torch.tensor([0.4, 2.9]))  # In radians, of any shape.
        tensor([0.0000, 3.1416])
    """

    def __init__(self, bits: int) -> None:
        super().__init__()
        self.bits = check_integer(bits, "bits")
        Phases(self.bits)  # It has the limit.
        note_constructors()

    def forward(self, x: T) -> T:
        """Round phases in radians. Complex reflections, or a `tb.diagonal`, give reflections of magnitude 1.

        A reflection of zero stays zero, so a diagonal matrix stays diagonal.
        """
        if isinstance(x, Diagonal):
            return Diagonal(self.forward(x.entries))
        x = as_tensor(x, "the phases")
        require(x.isfinite(), "the phases hold NaN or infinity")
        if x.is_complex():
            return torch.exp(1j * self.forward(torch.where(x == 0, 1, x).angle())) * (x != 0)
        step = 2 * math.pi / 2**self.bits
        return (x.detach() / step).round() * step + (x - x.detach())

    def extra_repr(self) -> str:
        return f"bits={self.bits}"
