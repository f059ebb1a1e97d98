"""One sweep of the bilinear estimator, for answers `Yₜ = A Θₜ Bᵀ + noise`, where `A = F` and `B = G*`.

Each link in turn is a ridge regression on the other. The other's uncertainty adds to the noise and to the ridge, by
the amounts that approximate message passing gives, and its free energy tells a better guess from a worse one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.linalg import TINY, energy, identity, inverted, normalised
from torchbdris.pilots.waves import fitted

# Even a pure line of sight keeps this share of scatter, which takes up what the fit of its wave leaves.
LEAST_SCATTER = 1e-4
# In nats, about what a wave costs. Where the pilots hardly tell, a guess with one is the more useful.
_NO_WAVE = 10.0
_FASTEST_FALL, _WELL_MEASURED = 3, 10
# With fewer known entries than this, their variance is a ratio of rounding errors, and the scatter stays as it is.
_NOTHING_KNOWN = 1e-9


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
    return torch.linalg.eigvalsh(link @ link.mH).clamp_min(0) / link.shape[-1]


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
        steering, amplitudes, cost = fitted(mean, unseen, variance, strength.view(-1, 1, 1), heard.shares[:, 0])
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
