"""The strongest plane wave in a link between two uniform linear arrays."""

import math

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY, energy, normalised

_OVERSAMPLING = 4
_NEWTON_STEPS = 3


def strongest_path(X: Tensor) -> Tensor:
    """The part of `X` `(..., n, M)` along the outer product of steering vectors that holds the most energy."""
    unit = normalised(X)
    across = _steering(unit)
    down = _steering((unit @ across.mH).mT)
    # With the rows combined in phase, the second search sees the path at its full strength.
    path = down.mT @ _steering(down.conj() @ unit)
    return path * (path.conj() * X).sum((-2, -1), keepdim=True)


def _steering(rows: Tensor) -> Tensor:
    """The unit row `exp(jωm)` at the peak of the summed periodogram of `rows`, by a grid and then Newton steps."""
    size = rows.shape[-1]
    grid = torch.view_as_real(torch.fft.fft(rows.detach(), _OVERSAMPLING * size)).square().sum((-3, -1))
    m = torch.arange(size, dtype=grid.dtype, device=grid.device)[None] - (size - 1) / 2
    omega = grid.argmax(-1)[..., None, None].to(grid.dtype) * (2 * math.pi / (_OVERSAMPLING * size))
    for _ in range(_NEWTON_STEPS):
        y, first, second = (rows @ (torch.exp(-1j * omega * m) * torch.cat([m**0, m, m**2])).mT).split(1, -1)
        gradient = (y.conj() * first).imag.sum((-2, -1))
        curvature = (y.conj() * second).real.sum((-2, -1)) - energy(first)
        # A clean peak has four times this floor, which keeps the step short on a flat one.
        omega = omega + (gradient / (torch.maximum(curvature, energy(y) * size**2 / 48) + TINY))[..., None, None]
    return torch.exp(1j * omega * m) / math.sqrt(size)
