"""The three operations of the classical optimiser, as modules."""

import torch
from torch import Tensor, nn

from torchbdris.core.capacity import amplitude
from torchbdris.core.manifold import geodesic
from torchbdris.core.waterfilling import ALLOCATIONS, covariance
from torchbdris.data.checks import Power, as_watts, check_choice, check_number
from torchbdris.data.functions import capacity, check_budget
from torchbdris.nn.arguments import note_constructors


class Capacity(nn.Module):
    """A layer that maps `(Heq, power, noise)` to the capacity in bit/s/Hz, as `tb.capacity` does.

    `Heq` is `(..., Nr, Nt)`, the powers are in watts, and the result is `(...)`.

    Args:
        allocation: `"waterfilling"`, or `"uniform"` for an even split of the power.

    Example:
        >>> tb.nn.Capacity()(torch.eye(2), 2, 1)
        tensor(2.)
    """

    def __init__(self, allocation: str = "waterfilling") -> None:
        super().__init__()
        self._allocation = check_choice(allocation, "allocation", ALLOCATIONS)
        note_constructors()

    def forward(self, Heq: Tensor, power: Power, noise: Power) -> Tensor:
        return capacity(Heq, power, noise, allocation=self._allocation)


class Waterfilling(nn.Module):
    """A layer that maps `(Heq, power, noise)` to the covariance that achieves the capacity.

    `Heq` is `(..., Nr, Nt)`, and the result is `(..., Nt, Nt)` in watts. The gradient is finite at repeated and zero
    singular values.

    Example:
        >>> tb.nn.Waterfilling()(torch.eye(2), 2, 1).real.diagonal()
        tensor([1., 1.])
    """

    def forward(self, Heq: Tensor, power: Power, noise: Power) -> Tensor:
        Heq, snr, _ = check_budget(Heq, power, noise, "waterfilling")
        unit = covariance(Heq.to(torch.complex128) * amplitude(snr))
        return (unit * as_watts(power, "power", Heq.device)[..., None, None]).to(Heq.dtype)


class GeodesicStep(nn.Module):
    """A layer that moves `Θ = QQᵀ` along a geodesic, by `Q ← Q exp(j step S / 2)`. It learns `step`.

    `Q` is unitary and `S` is real, both `(..., n, n)`. Only the symmetric part of `S` counts.

    Example:
        >>> Q = tb.nn.GeodesicStep()(torch.eye(4) + 0j, torch.randn(4, 4))
        >>> torch.allclose(Q.mH @ Q, torch.eye(4) + 0j, atol=1e-5)
        True
    """

    def __init__(self, step: float = 1.0) -> None:
        super().__init__()
        self.step = nn.Parameter(torch.tensor(check_number(step, "step")))
        note_constructors()

    def forward(self, Q: Tensor, S: Tensor) -> Tensor:
        if not Q.is_complex() or S.is_complex() or S.shape[-2:] != (Q.shape[-1],) * 2:
            raise ValueError(
                "Q must be complex and S real, both (..., n, n); "
                f"got {Q.dtype} {tuple(Q.shape)} and {S.dtype} {tuple(S.shape)}"
            )
        S = S.to(Q.dtype.to_real())
        return Q @ geodesic(self.step * (S + S.mT) / 2)
