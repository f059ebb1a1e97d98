"""The mathematics that users call directly, behind checks of their input."""

import torch
from torch import Tensor

from torchbdris.core.autodiff import first_order, require, unwrapped
from torchbdris.core.boundary import eager
from torchbdris.core.capacity import ALLOCATIONS, NATS_PER_BIT, shares, waterfill_sorted
from torchbdris.core.decompositions import singular_values
from torchbdris.core.linalg import energy
from torchbdris.core.takagi import takagi_factors
from torchbdris.data.checks import Array, Power, as_matrices, as_tensor, as_watts, broadcast_batch, check_choice

# Takagi values that differ by fewer roundings than this count as one.
_ROUNDINGS = 100


@eager
def capacity(Heq: Array, power: Power, noise: Power, *, allocation: str = "waterfilling") -> Tensor:
    """Return the capacity of a MIMO link in bit/s/Hz, `(...)`.

    It is the maximum of `log2 det(I + Heq R Heqᴴ / noise)` over the covariances `R` whose trace is `power`.

    Args:
        Heq: the channel, `(..., Nr, Nt)`.
        power: transmit power in watts, `(...)`.
        noise: noise power per receive antenna in watts, `(...)`.
        allocation: `"waterfilling"`, or `"uniform"` for `R = power I / Nt`.

    Example:
        >>> tb.capacity(torch.eye(2), power=2, noise=1)
        tensor(2.)
    """
    Heq, snr, uniform = check_budget(Heq, power, noise, allocation)
    gains = singular_values(Heq.to(torch.complex128)).square() * snr[..., None]
    # By the envelope theorem the shares need no derivative.
    split = shares(gains.detach(), Heq.shape[-1], uniform)
    return first_order(torch.log1p(split * gains).sum(-1) / NATS_PER_BIT).to(Heq.dtype.to_real())


def check_budget(Heq: Array, power: Power, noise: Power, allocation: str) -> tuple[Tensor, Tensor, bool]:
    """The checked channel, `power / noise`, and whether the allocation is uniform."""
    Heq = as_matrices(Heq, "Heq")
    power, noise = as_watts(power, "power", Heq.device), as_watts(noise, "noise", Heq.device, positive=True)
    broadcast_batch(Heq=Heq.shape[:-2], power=power.shape, noise=noise.shape)
    return Heq, power / noise, check_choice(allocation, "allocation", ALLOCATIONS) == "uniform"


@eager
def waterfill(gains: Array, power: Power) -> Tensor:
    """Split a power over parallel streams by waterfilling.

    The powers `p = max(level − 1 / gains, 0)` maximise `Σ log(1 + p gains)`, and sum to `power`.

    Args:
        gains: signal-to-noise ratio per watt of each stream, `(..., K)`, in any order. If all are zero, the power is
            spread evenly.
        power: total power, `(...)`.

    Returns:
        `(..., K)`, in the order of `gains`.

    Example:
        >>> tb.waterfill(torch.tensor([4.0, 1.0, 0.1]), 1.0)
        tensor([0.8750, 0.1250, 0.0000])
    """
    gains = as_tensor(gains, "gains")
    values = unwrapped(gains)
    message = "gains must be real, finite and not negative, with shape (..., K)"
    if gains.is_complex() or gains.ndim == 0 or gains.numel() == 0:
        raise ValueError(message)
    require((values >= 0) & values.isfinite(), message)
    total = as_watts(power, "power", gains.device)
    broadcast_batch(gains=gains.shape[:-1], power=total.shape)
    ordered, order = gains.double().sort(descending=True)
    powers = waterfill_sorted(ordered, total[..., None])
    return powers.gather(-1, order.argsort().expand_as(powers)).to(gains.dtype)


@eager
def takagi(A: Array) -> tuple[Tensor, Tensor]:
    """Factor a complex symmetric matrix as `A = Q diag(s) Qᵀ`. Repeated and zero values are fine.

    Args:
        A: `(..., n, n)`, equal to its transpose.

    Returns:
        `Q`, unitary, `(..., n, n)`, and `s`, not negative and descending, `(..., n)`.

    Both have finite gradients. Where values repeat or vanish, as those of a surface do, the gradient is right for any
    change of `A` that keeps them so.

    Where values repeat, `Q` is not unique, and a rule picks one that changes smoothly. The gradient is then also right
    for any loss of `Q f(s) Qᵀ`.

    Example:
        >>> A = torch.tensor([[1, 2j], [2j, 3]])
        >>> Q, s = tb.takagi(A)
        >>> torch.allclose(Q * s @ Q.mT, A, atol=1e-5)
        True
    """
    A = as_matrices(A, "A")
    if A.shape[-1] != A.shape[-2]:
        raise ValueError(f"A must be square; got shape {tuple(A.shape)}")
    wide = A.to(torch.complex128)
    tolerance = torch.finfo(A.dtype).eps ** 0.5
    symmetric = energy(wide - wide.mT) <= tolerance**2 * energy(wide)
    require(symmetric, f"A must be symmetric: A = Aᵀ fails at a relative tolerance of {tolerance:.1e}")
    Q, s = takagi_factors((wide + wide.mT) / 2, _ROUNDINGS * torch.finfo(A.dtype).eps)
    return Q.to(A.dtype), s.to(A.dtype.to_real())
