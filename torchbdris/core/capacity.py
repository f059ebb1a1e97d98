"""The capacity of an equivalent channel, and its gradient.

These functions take a channel scaled to unit power and unit noise, and work in nats.
"""

import math

import torch
from torch import Tensor

from torchbdris.core.linalg import (
    FEWEST_FOR_GRAM,
    LARGEST_GRAM_CONDITION,
    diagonal,
    eigh,
    energy,
    identity,
    left_divide,
)
from torchbdris.core.tracing import tracing
from torchbdris.core.waterfilling import covariance_from_modes, shares, transmit_modes

NATS_PER_BIT = math.log(2)
# From this size on, a Gram matrix pays even for one channel.
_FEWEST_ENTRIES = 64


def amplitude(snr: Tensor) -> Tensor:
    """Return `√snr` as a factor for matrices, with a finite gradient at zero."""
    root = torch.where(snr > 0, snr, 1).sqrt() * (snr > 0) if snr.requires_grad or tracing() else snr.sqrt()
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
    if len(rest) == len(Heq):
        return _by_svd(Heq, uniform)
    if len(rest):
        rate[rest], D[rest] = _by_svd(Heq[rest], uniform)
    return rate, D


def rate_and_weights(values: Tensor, tx_antennas: int, uniform: bool) -> tuple[Tensor, Tensor]:
    """The capacity at singular values `(N, K)`, and its derivative in each of their squares."""
    gains = values.square()
    split = shares(gains, tx_antennas, uniform)
    snr = split * gains
    return snr.log1p().sum(-1), split / (1 + snr)


def _by_svd(Heq: Tensor, uniform: bool) -> tuple[Tensor, Tensor]:
    if Heq.shape[1:].numel() >= _FEWEST_ENTRIES or len(Heq) >= FEWEST_FOR_GRAM:
        # The Gram matrix loses only gains far below the noise, unless the SNR is high.
        tall = Heq if Heq.shape[1] >= Heq.shape[2] else Heq.mT
        negated, V = eigh(torch.bmm(tall.mH, tall).neg_())
        gains = negated.neg_().clamp_min_(0)
        if (gains[:, 0] < LARGEST_GRAM_CONDITION * (1 + gains[:, -1])).all():
            rate, weights = rate_and_weights(gains.sqrt(), Heq.shape[-1], uniform)
            D = torch.bmm(torch.bmm(tall, V * weights.unsqueeze(1)), V.mH)
            return rate, D if tall is Heq else D.mT
    U, values, Vh = torch.linalg.svd(Heq, full_matrices=False)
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
    level = (1 + floors) / streams
    rate = (diagonal(L).real.square() * level.unsqueeze(1)).log().sum(-1)
    pseudo = torch.bmm(Heq, inverse)
    D = pseudo - torch.bmm(pseudo, inverse) / level.view(-1, 1, 1)
    # The Frobenius norm bounds the highest floor.
    valid = (failed == 0) & (energy(inverse) < level.square())
    return rate, D, valid & (diagonal(K).sum(-1).real * floors < LARGEST_GRAM_CONDITION)
