"""Plane waves `exp(jωm)` across the surface: finding a pair of them in the pilots, and fitting one to a link."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY, diagonal, identity, normalised

_OVERSAMPLING = 4
_TIE = 1e-5
# Antennas that share a wave put most of the power into one mode. The nearer they come to that, the more evidence one
# of them needs for a wave of its own: up to this many nats.
_PRICE_OF_OWN_WAVE = 30.0


class Fit(NamedTuple):
    """A wave for each row of a link.

    Attributes:
        steering: `(N, n, M)`.
        amplitudes: `(N, n, 1)`.
        cost: in nats, that of choosing the directions and of fitting the amplitudes, `(N,)`.
    """

    steering: Tensor
    amplitudes: Tensor
    cost: Tensor


def _steering(bins: Tensor, elements: int) -> Tensor:
    """The waves `(..., M)` at any real `bins` `(..., 1)` of the grid."""
    places = torch.arange(elements, dtype=torch.float64, device=bins.device) - (elements - 1) / 2
    return torch.exp(2j * math.pi / (_OVERSAMPLING * elements) * (bins * places))


def _squares(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def strongest_mode(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The top left singular vector of `rows`, `(N, n, 1)`, by a power method; and its share of their energy."""
    gram = power = normalised(rows @ rows.mH)
    for _ in range(5):
        power = normalised(power @ power)
    vector = normalised(power.take_along_dim(diagonal(power).real.argmax(1).view(-1, 1, 1), 2))
    return vector, (vector.mH @ gram @ vector).real.view(-1) / (diagonal(gram).real.sum(1) + TINY)


@torch.no_grad()
def likely_pairs(answers: Tensor, patterns: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The pairs of waves `a`, `b`, each `(N, count, M)`, for which `aᵀ Θₜ b` is most nearly parallel to `answers`.

    Symmetric patterns give `(a, b)` and `(b, a)` the same score, so both orders come out. Diagonals, as columns
    `(..., M, 1)`, see only the product of the two waves, so `a` is then all ones.
    """
    elements, columns = patterns.shape[-2:]
    grid = (_OVERSAMPLING * elements if columns > 1 else 1, _OVERSAMPLING * elements)
    answers, conjugates = answers.to(torch.complex64), patterns.conj().to(torch.complex64)
    conjugates = conjugates if columns > 1 else conjugates.mT
    norms = sum(_squares(torch.fft.fft2(each, grid)) for each in conjugates.unbind(1))
    correlation = answers.view(len(patterns), -1, answers.shape[1]) @ conjugates.flatten(2)
    spectrum = _squares(torch.fft.fft2(correlation.view(-1, columns, elements), grid))
    profile, partners = (spectrum / (norms + 1e-6)).max(1)
    # Rounding must not decide between the two orders: both pass for peaks, and the later one ranks first.
    is_peak = profile * (1 + _TIE) >= torch.maximum(profile.roll(1, 1), profile.roll(-1, 1))
    tilt = 1 + _TIE * torch.arange(grid[1], device=profile.device)
    peaks = (profile * is_peak * tilt).topk(min(count, grid[1])).indices
    return _steering(partners.gather(1, peaks)[..., None], elements), _steering(peaks[..., None], elements)


def fitted(rows: Tensor, unseen: Tensor, variance: Tensor, strength: Tensor, share: Tensor) -> Fit:
    """The most probable wave in each row of a link that is a wave plus white scatter.

    Args:
        rows: the link's ridge estimate, which takes all of it for scatter, `(N, n, M)`.
        unseen: that estimate misses `x @ unseen` of a row `x`, `(N, M, M)`.
        variance: of an entry of the scatter, `(N, 1, 1)`.
        strength: the power of a wave, likewise.
        share: that of the strongest mode, over these rows, in what was heard.
    """
    elements = rows.shape[-1]
    bins, seen, prior = _OVERSAMPLING * elements, identity(unseen) - unseen, variance / strength

    def evidence(squares: Tensor, visible: Tensor) -> Tensor:
        return squares / (visible + prior) / variance - (visible / prior).log1p()

    # `e seen eᴴ` for all waves `e` is the transform of the sums of the diagonals.
    sums = torch.nn.functional.pad(torch.nn.functional.pad(seen, (0, elements)).flatten(1), (0, elements))
    sums = sums.view(-1, elements, 2 * elements + 1)[..., :elements].sum(1, keepdim=True)
    visible = (2 * torch.fft.fft(sums, bins).real - sums[..., :1].real).clamp_min(0)
    scores = evidence(_squares(torch.fft.fft(rows, bins)), visible)

    choice = math.log(2 * elements)
    price = choice + _PRICE_OF_OWN_WAVE * share.view(-1, 1, 1) ** 4
    best, own = scores.max(2, keepdim=True)
    common = scores.sum(1, keepdim=True).argmax(2, keepdim=True).expand_as(own)
    apart = best > scores.gather(2, common) + price
    peak = torch.where(apart, own, common)
    # The rows that have the same peak refine it together, by a parabola.
    pooled = (peak == peak.mT).to(scores.dtype) @ scores
    left, middle, right = (pooled.gather(2, (peak + step) % bins) for step in (-1, 0, 1))
    steering = _steering(
        peak + ((right - left) / (2 * (2 * middle - left - right).clamp_min(1e-9))).clamp(-1, 1), elements
    )

    visible = ((steering @ seen) * steering.conj()).sum(2, keepdim=True).real.clamp_min(0)
    amplitudes = (rows * steering.conj()).sum(2, keepdim=True) / (visible + prior)
    return Fit(steering, amplitudes, choice + ((visible / prior).log1p() + price * apart).sum((1, 2)))
