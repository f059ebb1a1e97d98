"""Precoding for several users: regularised zero forcing, the shares of a common stream, and one update by WMMSE.

WMMSE is the weighted minimum mean square error method of Shi, Razaviyayn, Luo and He (2011).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.autodiff import differentiated
from torchbdris.core.capacity import stream_rates
from torchbdris.core.decompositions import eigh
from torchbdris.core.duality import unit_columns
from torchbdris.core.linalg import TINY, diagonal, identity, inverse_root, inverted, left_divide, normalised, squared

_NEWTON_STEPS = 12


def regularised_zero_forcing(Heq: Tensor, ridge: Tensor | float) -> Tensor:
    gram = Heq @ Heq.mH
    return normalised(unit_columns(left_divide(gram + ridge * identity(gram), Heq).mH))


def zero_forcing_rates(Heq: Tensor, ridge: float) -> tuple[Tensor, Callable[[Tensor | None], Tensor]]:
    """Return the rates in nats of users with one antenna, and a function from their weights to their sum's gradient
    `D`.

    With `B = (Heq Heqᴴ + ridge I)⁻¹`, the rows of `V = B Heq` are the precoder's columns, conjugated and unscaled.
    """
    I = identity(Heq.mT)
    B = inverted(torch.baddbmm(I, Heq, Heq.mH, beta=ridge))
    V = torch.bmm(B, Heq)
    Y = torch.bmm(Heq, V.mH)
    norms = squared(V).sum(2).unsqueeze(1)
    reached, norms = norms > TINY, norms.clamp_min(TINY)
    powers = reached / (norms * reached.sum(2, keepdim=True).clamp_min(1))
    received, others = squared(Y) * powers, 1 - I.real
    interference = (received * others).sum(2, keepdim=True) + 1
    signal = diagonal(received).unsqueeze(2)

    def gradient(weights: Tensor | None) -> Tensor:
        by_received = (I.real - others * (signal / interference)) / (signal + interference)
        by_received = by_received if weights is None else by_received * weights.unsqueeze(-1)
        by_Y = Y * (by_received * powers)
        by_norms = (by_received * received).sum(1, keepdim=True) / norms
        U = torch.bmm(B, torch.baddbmm(V * by_norms.mT, by_Y.mH, Heq, beta=-1))
        half = torch.bmm(U, V.mH)
        return torch.baddbmm(torch.baddbmm(U, by_Y, V), half + half.mH, Heq, alpha=-1)

    return (signal / interference).log1p().squeeze(2), gradient


def private_rates(Y: Tensor, members: Tensor, same: Tensor, heard: Tensor, gain: float = 1.0) -> Tensor:
    """Each user's rate in nats at `Y = Heq W`, where stream k is for the user of row k, and any further one is noise.

    Args:
        members: 1 where a row is a user's, `(rows, users)`. `same` is 1 where two rows have one user.
        heard: 1 where a row receives a stream.
        gain: a factor on each user's own signal.
    """
    rows = members.shape[0]
    interfering = torch.nn.functional.pad(heard - same, (0, Y.shape[-1] - rows), value=1)
    if rows == members.shape[1]:
        received = squared(Y)
        return (gain * diagonal(received) / (1 + (received * interfering).sum(-1))).log1p()
    own, others = Y[..., :rows] * (same * gain**0.5), Y * interfering
    return stream_rates(inverse_root(others @ others.mH * same + identity(own))[0] @ own) @ members


def sum_rate_gradients(Heq: Tensor, W: Tensor, weights: Tensor, gain: float = 1.0) -> tuple[Tensor, Tensor, Tensor]:
    """The weighted sum of `private_rates` for users of one antenna, and its gradients in `Heq` and `W`."""
    Y = torch.bmm(Heq, W)
    received, own = squared(Y), identity(Y).real[: Y.shape[1]]
    others = 1 - own
    signal, noise = gain * diagonal(received), 1 + (received * others).sum(-1)
    total = signal + noise
    by_Y = Y * ((weights * (1 / total - 1 / noise))[..., None] * others + (gain * weights / total)[..., None] * own)
    return (weights * (signal / noise).log1p()).sum(-1), torch.bmm(by_Y, W.mH), torch.bmm(Heq.mH, by_Y)


def shared_out(rates: Tensor, amount: Tensor, widths: Tensor) -> Tensor:
    """Return `max(rates, level · widths)` `(N, users)`, at the level that adds `amount` `(N, 1)` to their sum.

    With any set of users raised to one level, that level is `(amount + their rates) / their widths`. The true level is
    the lowest of these, and its set holds the users whose rates are lowest for their widths.
    """
    widths = widths.expand_as(rates)
    order = torch.where(widths > 0, rates / widths, torch.inf).detach().argsort(dim=1, stable=True)
    levels = (amount + rates.gather(1, order).cumsum(1)) / widths.gather(1, order).cumsum(1).clamp_min(TINY)
    return torch.maximum(rates, levels.amin(1, keepdim=True) * widths)


def raised_to_floors(rates: Tensor, amount: Tensor, floors: Tensor) -> tuple[Tensor, Tensor]:
    """Return `rates`, raised toward their `floors` as far as `amount` goes, and what is left of it."""
    needed = (floors - rates).clamp_min(0).sum(1, keepdim=True)
    short = shared_out(rates, amount, floors)
    return torch.where(needed > amount, short, torch.maximum(rates, floors)), (amount - needed).clamp_min(0)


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

    Example:
        >>> tb.objectives.Downlink(weights=[2, 1]).weighted_sum_rate(2, 4, torch.device("cpu")).weights
        tensor([2., 1.], dtype=torch.float64)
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
    shift = _multiplier(values, squared(turned).sum(-1) / budget, pooled)
    null = (values + shift < 2 * floor)[..., None]
    inverse = ~null / (values + shift)[..., None]
    V = inverse * turned
    if not differentiated(A, B):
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
