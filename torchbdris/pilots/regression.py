"""One sweep of the bilinear estimator, for answers `Yₜ = A Θₜ Bᵀ + noise`, where `A = F` and `B = G*`.

Each link in turn is a ridge regression on the other. The other's uncertainty adds to the noise and to the ridge, by
the amounts that approximate message passing gives, and its free energy tells a better guess from a worse one. A line
of sight is a plane wave `exp(jωm)` across the surface, which is fitted to each row of the regression.

Let an entry have the prior variance `v`, the posterior variances `a` and `b`, and the powers `p` and `q` in the two
means. With `s = σ² + Mab` and `V = s + M (aq + pb)`, the ridge is `s (1/v + (T − 1) Σ b/V)`, and
`1/a = 1/v + (T − 1) Σ q/V`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.decompositions import eigh
from torchbdris.core.linalg import TINY, diagonal, energy, identity, inverted, normalised

# Even a pure line of sight keeps this share of scatter, which takes up what the fit of its wave leaves.
LEAST_SCATTER = 1e-4
# In nats, about what a wave costs. Where the pilots hardly tell, a guess with one is the more useful.
_NO_WAVE = 10.0
_FASTEST_FALL, _WELL_MEASURED = 3, 10
# With fewer known entries than this, their variance is a ratio of rounding errors, and the scatter stays as it is.
_NOTHING_KNOWN = 1e-9
_OVERSAMPLING = 4
_TIE = 1e-5
# Antennas that share a wave put most of the power into one mode. The nearer they come to that, the more evidence one
# of them needs for a wave of its own: up to this many nats.
_PRICE_OF_OWN_WAVE = 30.0


class Observations(NamedTuple):
    """Answers and patterns less their means over t, scaled so that an entry of `A` or of `B` has about unit power.

    Attributes:
        answers: `(N, Nr, Nt, T)`.
        patterns: `(N or 1, T, M, M)`, or their diagonals as columns, `(N or 1, T, M, 1)`. Their energy is `(T − 1) M`.
        noise: the variance of an answer, `(N,)`.
        shares: that of the strongest mode in the answers, at the receiver and at the transmitter, `(N, 2)`.
        overlaps: for diagonals `P` `(T, M)`, their Gram matrix `PᵀP*`, `(N or 1, M, M)`.
    """

    answers: Tensor
    patterns: Tensor
    noise: Tensor
    shares: Tensor
    overlaps: Tensor | None

    @property
    def elements(self) -> int:
        return self.patterns.shape[-2]

    def swapped(self) -> "Observations":
        """Return the same observations with `B` in the place of `A`."""
        patterns = self.patterns.mT if self.overlaps is None else self.patterns
        return Observations(self.answers.transpose(1, 2), patterns, self.noise, self.shares.flip(1), self.overlaps)

    def at(self, index: Tensor) -> "Observations":
        patterns, overlaps = trees.each(lambda x: x if len(x) == 1 else x[index], (self.patterns, self.overlaps))
        return Observations(self.answers[index], patterns, self.noise[index], self.shares[index], overlaps)

    def _regressors(self, B: Tensor) -> Tensor:
        """Return `R` `(N, Nt T, M)`, for which the answers are `A Rᵀ`. Diagonal patterns do without it."""
        sets, _, elements, _ = self.patterns.shape
        return (B.reshape(sets, -1, elements) @ self.patterns.flatten(1, 2).mT).view(len(B), -1, elements)

    def correlation(self, B: Tensor) -> Tensor:
        """The answers times `R*`, `(N, Nr, M)`."""
        if self.overlaps is None:
            return self.answers.flatten(2) @ self._regressors(B).conj()
        return (self._times(self.answers, self.patterns[..., 0].conj()) * B.conj()[:, None]).sum(2)

    def normal_equations(self, B: Tensor) -> tuple[Tensor, Tensor]:
        """Return `RᵀR*`, and the `correlation`."""
        if self.overlaps is not None:
            return B.mT @ B.conj() * self.overlaps, self.correlation(B)
        R = self._regressors(B)
        return R.mT @ R.conj(), self.answers.flatten(2) @ R.conj()

    def residual(self, A: Tensor, B: Tensor) -> Tensor:
        if self.overlaps is None:
            return self.answers - (A @ self._regressors(B).mT).view(self.answers.shape)
        return self.answers - self._times(A[:, :, None] * B[:, None], self.patterns[..., 0].mT)

    @staticmethod
    def _times(rows: Tensor, matrices: Tensor) -> Tensor:
        """Return `rows` `(N, Nr, Nt, n)` times `matrices`, in one product if all the channels share one."""
        return (rows.reshape(len(matrices), -1, rows.shape[-1]) @ matrices).view(*rows.shape[:-1], -1)


class Posterior(NamedTuple):
    """What is known of one link.

    Attributes:
        mean: `(N, n, M)`.
        wave: the line of sight in it, likewise.
        has_wave: whether it may have one, `(N,)`.
        scatter: the prior variance of an entry around the wave, `(N,)`.
        modes: the power of an entry of the mean, in each of its singular directions, `(N, n)`.
        uncertainty: the posterior variance in each of them, likewise.
        cost: its divergence from the prior, in nats, `(N,)`.
    """

    mean: Tensor
    wave: Tensor
    has_wave: Tensor
    scatter: Tensor
    modes: Tensor
    uncertainty: Tensor
    cost: Tensor


def first_posterior(direction: Tensor, known: float, rice_factor: float, is_wave: bool) -> Posterior:
    """A start along `direction` `(N, n, M)`, which is taken to explain the share `known` of the link's power."""
    mean = normalised(direction) * math.sqrt(known * direction[0].numel())
    modes = _modes(mean)
    ones = torch.ones_like(modes[:, 0])
    uncertainty = torch.full_like(modes, 1 - known)
    scatter = ones / (1 + rice_factor)
    return Posterior(mean, mean * is_wave, ones * rice_factor > 0, scatter, modes, uncertainty, 0 * ones)


def _modes(link: Tensor) -> Tensor:
    return eigh(link @ link.mH)[0].clamp_min(0) / link.shape[-1]


def _power(modes: Tensor, uncertainty: Tensor) -> Tensor:
    """The expected power of an entry."""
    return (modes + uncertainty).mean(1)


def variances(heard: Observations, a: Posterior, b: Posterior) -> tuple[Tensor, Tensor]:
    """What no regression explains of an answer, `(N,)`; and the error of its prediction in each mode, `(N, Nr, Nt)`."""
    elements, left, right = heard.elements, a.uncertainty[:, :, None], b.uncertainty[:, None]
    floor = heard.noise[:, None, None] + elements * left * right
    return floor.mean((1, 2)), floor + elements * (left * b.modes[:, None] + a.modes[:, :, None] * right)


def regressed(heard: Observations, a: Posterior, b: Posterior, rice_factor: float | None) -> Posterior:
    """The next belief in `A`. A `rice_factor` of `None` is estimated along with it."""
    _, rows, _, count = heard.answers.shape
    floor, errors = variances(heard, a, b)
    information, feedback = ((count - 1) * (each[:, None] / errors).sum(2) for each in (b.modes, b.uncertainty))
    variance = 1 / (1 / a.scatter + feedback.mean(1)).view(-1, 1, 1)
    ridge, (gram, correlation) = floor.view(-1, 1, 1) / variance, heard.normal_equations(b.mean)
    inverse = inverted(gram + ridge * identity(gram))
    mean, wave, cost, scatter = correlation @ inverse, a.wave, 0 * floor, a.scatter

    if rice_factor != 0:
        size, unseen = a.wave[0].numel(), ridge * inverse
        strength = torch.maximum(energy(a.wave) / size, scatter / 10)
        if rice_factor is not None:
            strength = _power(a.modes, a.uncertainty) * (rice_factor / (1 + rice_factor))
        steering, amplitudes, cost = _fit_waves(mean, unseen, variance, strength.view(-1, 1, 1), heard.shares[:, 0])
        if rice_factor is not None:
            # The stronger a wave, the better it is measured, and the less it is drawn to the given power.
            excess = (energy(amplitudes) + TINY) / (rows * strength)
            amplitudes = amplitudes * excess.view(-1, 1, 1) ** (-0.5 / (1 + rice_factor / _WELL_MEASURED))
        wave = steering * (amplitudes * a.has_wave.view(-1, 1, 1))
        mean, cost = mean + wave @ unseen, (cost + energy(amplitudes) / strength).where(a.has_wave, _NO_WAVE)

    left = 1 / (1 + scatter[:, None] * information)  # The share of the scatter that stays unknown.
    uncertainty, scattered, elements = left * scatter[:, None], energy(mean - wave), mean.shape[-1]
    cost, modes = cost + scattered / scatter + elements * (left - 1 - left.log()).sum(1), _modes(mean)
    if rice_factor is None:
        # Half a step toward the variance of the part that is known.
        known = (scattered + _NOTHING_KNOWN * scatter) / (elements * (1 - left).sum(1) + _NOTHING_KNOWN)
        scatter = (scatter * known.clamp_min(LEAST_SCATTER)).sqrt()
    else:
        # A little scatter is reached by steps, since the waves are not yet accurate enough for it.
        scatter = torch.maximum(_power(modes, uncertainty) / (1 + rice_factor), scatter / _FASTEST_FALL)
    return Posterior(mean, wave, a.has_wave, torch.where(a.has_wave, scatter, a.scatter), modes, uncertainty, cost)


def free_energy(heard: Observations, a: Posterior, b: Posterior) -> Tensor:
    """Minus the log-probability of the answers under these beliefs, up to a constant, `(N,)`."""
    floor, errors = variances(heard, a, b)
    misfit = energy(heard.residual(a.mean, b.mean).flatten(2)) / floor
    return misfit + (heard.answers.shape[-1] - 1) * errors.log().sum((1, 2)) + a.cost + b.cost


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


def _fit_waves(rows: Tensor, unseen: Tensor, variance: Tensor, strength: Tensor, share: Tensor) -> tuple[Tensor, ...]:
    """Return the most probable wave `(N, n, M)` in each row of a link, its amplitude, and the cost of all in nats.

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
    return steering, amplitudes, choice + ((visible / prior).log1p() + price * apart).sum((1, 2))
