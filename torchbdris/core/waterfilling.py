"""Power allocation over parallel streams, and the transmit covariance that it gives."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.autodiff import first_order, without_derivative
from torchbdris.core.linalg import TINY, diagonal, phase, svd
from torchbdris.core.tracing import exporting, tracing

ALLOCATIONS = ("waterfilling", "uniform")


def waterfill_sorted(gains: Tensor, power: Tensor | float = 1.0) -> Tensor:
    """Waterfilling of gains in descending order.

    With the k best streams on, the level is `(power + their floors' sum) / k`; the true level is the lowest of these.
    """
    floors = gains.clamp_min(TINY).reciprocal()
    # Measured from the lowest floor, so that a power far below the floors is not lost to rounding.
    floors = floors - floors.narrow(-1, 0, 1)
    counts = torch.arange(1, gains.shape[-1] + 1, dtype=gains.dtype, device=gains.device)
    level = ((power + floors.cumsum(-1)) / counts).amin(-1, keepdim=True)
    return (level - floors).clamp_min(0)


def shares(gains: Tensor, tx_antennas: int, uniform: bool) -> Tensor:
    """How a unit power is split over streams whose gains descend."""
    return torch.full_like(gains, 1 / tx_antennas) if uniform else waterfill_sorted(gains)


class Modes(NamedTuple):
    """A channel's `Nt` gains in descending order, their shares of a unit power, and their directions as columns."""

    gains: Tensor
    powers: Tensor
    V: Tensor


def transmit_modes(Heq: Tensor, uniform: bool, pooled: bool = False) -> Modes:
    """Return the gains, the power shares and the directions of the streams.

    If `pooled`, the channels on the last batch axis have one water level, and a unit power on average.
    """
    nr, nt = Heq.shape[-2:]
    _, values, Vh = svd(Heq.flatten(0, 1) if Heq.ndim == 4 else Heq)
    gains = values.square() if nr >= nt else torch.nn.functional.pad(values.square(), (0, nt - nr))
    gains, V = gains.reshape(*Heq.shape[:-2], nt), Vh.mH.reshape(*Heq.shape[:-2], nt, nt)
    if not pooled:
        return Modes(gains, shares(gains, nt, uniform), V)
    ordered, order = gains.flatten(-2).sort(descending=True)
    return Modes(gains, torch.scatter(ordered, -1, order, waterfill_sorted(ordered, gains.shape[-2])).view_as(gains), V)


def _less_mean(values: Tensor, on: Tensor, pooled: bool) -> Tensor:
    """The level moves so that the total power stays fixed, which removes the mean over the active streams."""
    axes = (-2, -1) if pooled else -1
    return values - on * (values * on).sum(axes, keepdim=True) / on.sum(axes, keepdim=True).clamp_min(1)


def _change(Heq: Tensor, V: Tensor) -> Tensor:
    """Return zero, with the derivative of `Vᴴ HeqᴴHeq V`."""
    Y = Heq @ V
    half = Y.detach().mH @ (Y - Y.detach())
    return half + half.mH


def covariance_from_modes(Heq: Tensor, modes: Modes, uniform: bool, pooled: bool = False) -> Tensor:
    """Return `R = V diag(p) Vᴴ`, differentiated as a spectral function of `HeqᴴHeq`.

    The derivative of `V` is infinite at repeated gains; the divided differences of `p` that replace it are not.
    """
    gains, powers, V = modes
    R = (V * powers[..., None, :]) @ V.mH
    if exporting():
        return first_order(R, Heq)
    if uniform or not (Heq.requires_grad or tracing()):
        return R
    on = (powers > 0) & (gains > TINY)
    floors = torch.where(on, 1 / gains, 0)
    gaps = gains[..., :, None] - gains[..., None, :]
    mixed = (on[..., :, None] != on[..., None, :]) & (gaps != 0)
    secants = (powers[..., :, None] - powers[..., None, :]) / gaps
    inner = torch.where(mixed, secants, floors[..., :, None] * floors[..., None, :]) * _change(Heq, V)
    own = diagonal(inner).real
    return first_order(R + V @ (inner + torch.diag_embed(_less_mean(own, on, pooled) - own)) @ V.mH)


def precoder_from_modes(Heq: Tensor, modes: Modes, uniform: bool, pooled: bool = False) -> Tensor:
    """Return `V diag(√p)`. So that it is a function of `Heq`, each column's first entry is real and positive."""
    gains, powers, V = modes
    if not Heq.requires_grad or exporting():
        return V * (powers.sqrt()[..., None, :] * phase(V[..., :1, :]).conj())
    change, on = _change(Heq, V), (powers > 0) & (gains > TINY)
    gaps = gains[..., None, :] - gains[..., :, None]
    distinct = gaps.abs() > 1e-9 * gains[..., None, :] + 1e-28 * gains[..., :1, None] + TINY
    V = V + V @ (change * torch.where(distinct, 1 / gaps, 0))
    if not uniform:
        powers = powers + _less_mean(diagonal(change).real * torch.where(on, gains.pow(-2), 0), on, pooled)
    first = torch.where(V[..., :1, :].abs() > 1e-12, V[..., :1, :], 1)
    W = V * ((torch.where(modes.powers > 0, powers, 1).sqrt() * (modes.powers > 0))[..., None, :] * first.sgn().conj())
    if (((~distinct).sum(-2) > 1) & on).any():
        message = "the precoder has no derivative where two streams have the same gain. Use the covariance, which has"
        return without_derivative(W, Heq, message)
    return first_order(W)


def with_derivative_of(R: Tensor, W: Tensor) -> Tensor:
    """Return the orthogonal columns `W`, with a derivative for which `WWᴴ` has that of their covariance `R`.

    That is all that a capacity needs, and it is finite at repeated gains. With `P = WW⁺`, it is `(I − P/2) dR W⁺ᴴ`.
    """
    W = W.detach()
    powers = W.abs().square().sum(-2, keepdim=True)
    inverse = W * torch.where(powers > 0, 1 / powers, 0)
    change = (R - R.detach()) @ inverse
    return W + change - W @ (inverse.mH @ change) / 2


def covariance(Heq: Tensor, uniform: bool = False) -> Tensor:
    """The best unit-trace transmit covariance for `Heq` at unit noise."""
    return covariance_from_modes(Heq, transmit_modes(Heq.detach(), uniform), uniform)
