"""One update of the precoder by weighted minimum mean square error (Shi, Razaviyayn, Luo and He, 2011)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY, diagonal, eigh, identity, left_divide

_NEWTON_STEPS = 12


class StreamAssignment(NamedTuple):
    """Who sends each stream, and who decodes it.

    Attributes:
        same: 1 where two receive antennas have one user, `(Nr, Nr)`.
        decoded: 1 where a stream is for an antenna's user, `(Nr, streams)`.
        weights: of each stream's rate, `(streams,)`.
        antennas: how many each transmitter has.
        sent: 1 where a stream is an antenna's transmitter's, `(Nt, streams)`.
        budgets: one for each transmitter.
        pooled: whether those are means over the last batch axis.
    """

    same: Tensor
    decoded: Tensor
    weights: Tensor
    antennas: Sequence[int]
    sent: Tensor
    budgets: Sequence[float]
    pooled: bool


def weighted_error(Heq: Tensor, W: Tensor, network: StreamAssignment) -> tuple[Tensor, Tensor]:
    """Return `A` and `B`, for which the weighted error of a precoder `V` is `tr(VᴴAV) − 2 Re tr(BᴴV)` and a constant.

    The receivers `U` are those of least error at `W`, and the weights are the inverses of their errors.
    """
    Y = Heq @ W
    own, others = Y * network.decoded, Y * (1 - network.decoded)
    noise = others @ others.mH * network.same + identity(Heq.mT)
    U = left_divide(noise + own @ own.mH * network.same, own)
    # U Ω, without the difference I − UᴴY, which would cancel at high SNR.
    B = Heq.mH @ (left_divide(noise, own) * network.weights)
    return B @ (Heq.mH @ U).mH, B


def least_error(A: Tensor, B: Tensor, network: StreamAssignment) -> Tensor:
    """The precoder of least weighted error within the budgets. A transmitter's is `(A + μI)⁻¹B`, on its own block."""
    blocks, first = [], 0
    floor = 1e-14 * diagonal(A.detach()).real.sum(-1, keepdim=True) + TINY**0.25
    for count, budget in zip(network.antennas, network.budgets, strict=True):
        own, first = slice(first, first + count), first + count
        block = (A + A.mH)[..., own, own] / 2
        blocks.append(_within_budget(block, (B * network.sent)[..., own, :], budget, floor, network.pooled))
    return torch.cat(blocks, -2)


def _within_budget(A: Tensor, B: Tensor, budget: float, floor: Tensor, pooled: bool) -> Tensor:
    """Return `(A + μI)⁻¹B`, which sends nothing where `A + μI` is below `floor`. It is differentiable once."""
    values, U = eigh(A.detach())
    values, turned = torch.maximum(values, floor), U.mH @ B.detach()
    shift = _multiplier(values, (turned.conj() * turned).real.sum(-1) / budget, pooled)
    null = (values + shift < 2 * floor)[..., None]
    inverse = ~null / (values + shift)[..., None]
    V = inverse * turned
    if not (A.requires_grad or B.requires_grad):
        return U @ V
    # The eigenvectors have no derivative where values repeat, as they do with more antennas than streams.
    dA, dB = U.mH @ (A - A.detach()) @ U, U.mH @ (B - B.detach())
    dV = inverse * (dB - dA @ V) + null * (dA @ (inverse * V))
    # Where the budget binds, μ moves so as to keep the power.
    axes = (-3, -2, -1) if pooled else (-2, -1)
    gain, derivative = ((V.conj() * x).real.sum(axes, keepdim=True) for x in (dV, inverse * V))
    return U @ (V + dV - inverse * V * ((shift[..., None] > 0) * gain / derivative.clamp_min(TINY)))


def _multiplier(values: Tensor, sizes: Tensor, pooled: bool) -> Tensor:
    """The least `μ ≥ 0` with `Σ sizes / (values + μ)² ≤ 1`. Newton's method on its inverse root rises to it."""
    axes, sizes = ((-2, -1), sizes / sizes.shape[-2]) if pooled else ((-1,), sizes)
    shift = (sizes.sqrt() - values).amax(axes, keepdim=True).clamp_min(0)
    for _ in range(_NEWTON_STEPS):
        terms = sizes / (values + shift).square()
        power, derivative = terms.sum(axes, keepdim=True), (terms / (values + shift)).sum(axes, keepdim=True)
        shift = shift + ((power.sqrt() - 1) * power / derivative.clamp_min(TINY)).clamp_min(0)
    return shift
