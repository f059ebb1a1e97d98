"""The capacity of a link: waterfilling, the covariance and the precoder that it gives, and their derivatives.

These functions take a channel scaled to unit power and unit noise, and work in nats.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.autodiff import differentiated, exporting, first_order, tracing, without_derivative
from torchbdris.core.decompositions import FEWEST_FOR_GRAM, LARGEST_GRAM_CONDITION, eigh, quick_svd, svd
from torchbdris.core.linalg import TINY, diagonal, identity, left_divide, phase

ALLOCATIONS = ("waterfilling", "uniform")
NATS_PER_BIT = math.log(2)
# From this size on, a Gram matrix pays even for one channel.
_FEWEST_ENTRIES = 64


def waterfill_sorted(gains: Tensor, power: Tensor | float = 1.0) -> Tensor:
    """Waterfilling of gains in descending order.

    With the k best streams on, the level is `(power + their floors' sum) / k`; the true level is the lowest of these.
    """
    floors = gains.clamp_min(TINY).reciprocal()
    # Measured from the lowest floor, so that a power far below the floors is not lost to rounding.
    floors = floors - floors.narrow(-1, 0, 1)
    counts = torch.arange(1, gains.shape[-1] + 1, dtype=gains.dtype, device=gains.device)
    level = ((floors.cumsum(-1) + power) / counts).amin(-1, keepdim=True)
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
    _, values, Vh = quick_svd(Heq.flatten(0, 1) if Heq.ndim == 4 else Heq)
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
    if uniform or not (differentiated(Heq) or tracing()):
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


def amplitude(snr: Tensor) -> Tensor:
    """Return `√snr` as a factor for matrices, with a finite gradient at zero."""
    root = torch.where(snr > 0, snr, 1).sqrt() * (snr > 0) if differentiated(snr) or tracing() else snr.sqrt()
    return root.view(*snr.shape, 1, 1)


def rate_gradient(Heq: Tensor, R: Tensor) -> Tensor:
    """Return `D = (I + Heq R Heqᴴ)⁻¹ Heq R`. At the covariance `R`, the rate changes by `2 Re tr(Dᴴ dHeq)`."""
    HR = Heq @ R
    received = HR @ Heq.mH
    return left_divide(received + identity(received), HR)


def stream_rates(Y: Tensor) -> Tensor:
    """The rate of each column of `Y = Heq W` if later columns are decoded first. They sum to `log det(I + YᴴY)`."""
    gram = Y.mH @ Y
    L = torch.linalg.cholesky_ex(gram + identity(gram)).L
    # Lᵢᵢ² − 1 is taken from the Gram matrix, so that a weak stream is not lost beside the identity.
    return torch.log1p(diagonal(gram).real - torch.view_as_real(L.tril(-1)).square().sum((-2, -1)))


def rate_and_gradient(Heq: Tensor, uniform: bool) -> tuple[Tensor, Tensor]:
    """Return the capacity `(N,)` of `Heq` `(N, Nr, Nt)`, detached, and its `rate_gradient` at the best covariance."""
    if Heq.requires_grad or tracing():
        modes = transmit_modes(Heq.detach(), uniform)
        return torch.log1p(modes.powers * modes.gains).sum(-1), rate_gradient(
            Heq, covariance_from_modes(Heq, modes, uniform)
        )
    # Large links seldom have all their streams on.
    if uniform or Heq.shape[0] < FEWEST_FOR_GRAM or min(Heq.shape[1:]) > 8:
        return _by_svd(Heq, uniform)
    rate, D, valid = _all_streams_on(Heq)
    rest = valid.logical_not_().nonzero().view(-1)
    if rest.shape[0] == Heq.shape[0]:
        return _by_svd(Heq, uniform)
    if rest.shape[0]:
        rate[rest], D[rest] = _by_svd(Heq[rest], uniform)
    return rate, D


def rate_and_weights(values: Tensor, tx_antennas: int, uniform: bool) -> tuple[Tensor, Tensor]:
    """The capacity at singular values `(N, K)`, and its derivative in each of their squares."""
    gains = values.square()
    split = shares(gains, tx_antennas, uniform)
    snr = split * gains
    return snr.log1p().sum(-1), split / (snr + 1.0)


def _by_svd(Heq: Tensor, uniform: bool) -> tuple[Tensor, Tensor]:
    if Heq.shape[1:].numel() >= _FEWEST_ENTRIES or Heq.shape[0] >= FEWEST_FOR_GRAM:
        # The Gram matrix loses only gains far below the noise, unless the SNR is high.
        tall = Heq if Heq.shape[1] >= Heq.shape[2] else Heq.mT
        negated, V = eigh(torch.bmm(tall.mH, tall).neg_())
        gains = negated.neg_().clamp_min_(0)
        if (gains[:, 0] < LARGEST_GRAM_CONDITION * (1 + gains[:, -1])).all():
            rate, weights = rate_and_weights(gains.sqrt(), Heq.shape[-1], uniform)
            D = torch.bmm(torch.bmm(tall, V * weights.unsqueeze(1)), V.mH)
            return rate, D if tall is Heq else D.mT
    U, values, Vh = svd(Heq)
    rate, weights = rate_and_weights(values, Heq.shape[-1], uniform)
    return rate, torch.bmm(U * (weights * values).unsqueeze(1), Vh)


def _all_streams_on(Heq: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rate and its gradient without a decomposition, and where they are valid.

    With `K = HeqᴴHeq` and every stream on, `R = level I − K⁻¹`, so the rate is `log det(level K)`.
    """
    if Heq.shape[1] < Heq.shape[2]:
        rate, D, valid = _all_streams_on(Heq.mT)
        return rate, D.mT, valid
    streams = Heq.shape[2]
    K = torch.bmm(Heq.mH, Heq)
    L, failed = torch.linalg.cholesky_ex(K)
    root = torch.linalg.solve_triangular(L, identity(L), upper=False)
    inverse = torch.bmm(root.mH, root)
    floors = diagonal(inverse).sum(-1).real
    level = (floors + 1.0) / streams
    rate = torch.add(level.log().mul_(streams), diagonal(L).real.log().sum(-1), alpha=2)
    pseudo, relative = torch.bmm(Heq, inverse), torch.view_as_real(inverse) / level.view(-1, 1, 1, 1)
    D = torch.baddbmm(pseudo, pseudo, torch.view_as_complex(relative), alpha=-1)
    # The Frobenius norm bounds the highest floor.
    valid = failed.logical_not() & (torch.linalg.vector_norm(relative, dim=(1, 2, 3)) < 1.0)
    return rate, D, valid & (diagonal(K).sum(-1).real * floors < LARGEST_GRAM_CONDITION)
