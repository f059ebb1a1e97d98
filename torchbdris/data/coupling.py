"""The checks on a coupling matrix."""

import torch
from torch import Tensor

from torchbdris.core.autodiff import unwrapped
from torchbdris.core.linalg import identity
from torchbdris.data.checks import worst
from torchbdris.data.memory import COMPLEX_BYTES, require_memory

# Measurements and field solvers leave about 1e-3.
_MOST_ASYMMETRY = 0.02
# A resonance magnifies the rounding of `Θ` by up to 1 / (1 − ‖S‖).
_MARGINS = {torch.complex128: 1e-10, torch.complex64: 1e-4}


def check_coupling(S: Tensor) -> None:
    """Raise unless each `S` is passive and nearly symmetric."""
    require_memory(4 * S.numel() * COMPLEX_BYTES, f"checking a coupling of shape {tuple(S.shape)}")
    wide, limit = unwrapped(S).to(torch.complex128), 1 - _MARGINS[S.dtype]
    if torch.linalg.cholesky_ex(limit**2 * identity(wide) - wide.mH @ wide).info.any():
        gain, place = worst(torch.linalg.matrix_norm(wide.nan_to_num(), 2))
        if gain > 1 + _MARGINS[S.dtype]:
            hint = ". It takes S-parameters; for impedances, use tb.Channel.from_impedances" * (gain > 2)
            raise ValueError(
                f"the coupling is not passive: its largest singular value is {gain:.6g}{place}, which is "
                f"{gain - 1:.3g} above 1{hint}"
            )
        raise ValueError(
            f"the coupling is too near the limit of being passive for {S.dtype}: its largest singular value is "
            f"{gain:.12g}{place}, and must be {1 - limit:.0e} below 1. Give each element some loss, as real ones have"
            + ", or use complex128"
            * (S.dtype == torch.complex64)
        )
    asymmetry, place = worst((wide - wide.mT).abs().amax((-2, -1)))
    if asymmetry > _MOST_ASYMMETRY:
        raise ValueError(
            f"the coupling is not symmetric: S − Sᵀ reaches {asymmetry:.3g}{place}, and that of a reciprocal array "
            f"stays below {_MOST_ASYMMETRY:g}. Check the order of its ports, and its axes"
        )
