"""The function `estimate`, which finds the channel behind a sounding.

The problem is bilinear and has local optima, so several guesses race: singular vectors, and pairs of plane waves. Each
makes a few sweeps of `regression`, those of the lowest free energy survive, and they go on until they settle.

The first guess is the top singular vector of `Σ Yₜ ⊗ Θₜ*`. The Rician estimator searches for its waves on a grid of 4M
directions, and its further guesses are the 16 pairs of waves that best explain the strongest antenna mode. A guess has
settled when its free energy moves by less than 0.1 nats, or after 100 sweeps.

The errors of the two links are correlated. In the letters of `regression`, that adds the term `(ab/s) Σ tr(ΘₜᴴΘ) Rₜ` to
the expected link, for the residuals `Rₜ`. The model `pilots` uses it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.autodiff import exporting, require_reverse_mode
from torchbdris.core.boundary import eager
from torchbdris.core.internals import transforms
from torchbdris.core.linalg import TINY, energy, identity, normalised
from torchbdris.data.channel import Channel, with_links
from torchbdris.data.checks import check_rice_factor
from torchbdris.data.memory import COMPLEX_BYTES, Footprint, require_memory
from torchbdris.data.sounding import Sounding, as_surface, check_sounding, estimate_system
from torchbdris.pilots.regression import (
    LEAST_SCATTER,
    Observations,
    Posterior,
    first_posterior,
    free_energy,
    likely_pairs,
    regressed,
    strongest_mode,
    variances,
)
from torchbdris.solvers.parallel import map_batch

# The signal is taken to have at least the first share of the noise, and the noise the second of the signal.
_WEAKEST_SIGNAL, _WEAKEST_NOISE = 0.05, 1e-10
# About how many sweeps an estimate takes, all of which a gradient keeps.
_USUAL_SWEEPS = 25
ESTIMATE_FEATURES = 9
_PAIRS = 16
_MOST_GUESSES = _PAIRS + 2
_POWER_STEPS = 30
# The share of a link's power that the start from a singular vector is trusted with.
_SPECTRAL_SHARE = 0.3
# An unknown Rice factor starts at these, with a singular vector and with a wave.
_WEAK_RICE, _STRONG_RICE = 0.3, 1.5
# And no known one starts above this, since the first waves lie on a grid.
_HIGHEST_RICE = 10
# How many are left after the first sweep, and after the second. The third decides.
_SURVIVORS = (8, 4)
_MOST_SWEEPS = 100
_MOMENTUM = 0.5
# In nats: a guess stops when a sweep changes it by less than the first, or while the leader is ahead by the second.
_SETTLED, _PRUNING_GAP = 0.1, 25.0
# It also stops below this many nats, if the cascaded channel moves by less than that share of the noise.
_DRIFT, _UNSEEN = 2.0, 1e-3


class Estimates(NamedTuple):
    """A few for each channel, the most probable first. Each tensor begins `(N, guesses)`.

    Under one of them, the expected link is `H + F Θ Gᴴ + Σₜ tr(Θₜᴴ (Θ − Θ̄)) Cₜ`, for the patterns' mean `Θ̄`.

    Attributes:
        F_wave: the line of sight in `F`, and `G_wave` likewise.
        correlations: the `Cₜ`, `(..., T, Nr, Nt)`, which come from the errors of `F` and `G` being correlated.
        free_energy: in nats.
        features: how much is known, in `ESTIMATE_FEATURES` numbers without a unit.
    """

    H: Tensor
    F: Tensor
    G: Tensor
    F_wave: Tensor
    G_wave: Tensor
    correlations: Tensor
    free_energy: Tensor
    features: Tensor


@eager
def estimate(sounding: Sounding, rice_factor: float | str | None = None) -> Channel:
    """Estimate the channel from a sounding. The estimate holds only for the groups that were sounded.

    Args:
        sounding: the measurements `(..., T, Nr, Nt)`, through at least two different patterns.
        rice_factor: without it, this is the bilinear estimator, which takes `F` and `G` to be Rayleigh. With it, this
            is the Rician estimator, which also looks for a line of sight of that strength at each antenna. That one
            expects a uniform linear surface, with the elements in order.

    Returns:
        A `Channel` with the batch axes `(...)`, which is differentiable. It predicts `Heq`, but pilots cannot say how a
        scale is split between `F` and `G`. Subcarriers are estimated one by one. It is marked as `estimated`, and
        `tb.solve` keeps to its `sounded` groups.

    Example:
        >>> sounding = tb.sound(tb.Scenario(elements=8).sample(2), 16, "20dBm", "-101dBm")
        >>> tb.estimate(sounding).F.shape
        torch.Size([2, 4, 8])
    """
    factor = 0.0 if rice_factor is None else min(check_rice_factor(rice_factor), 1 / LEAST_SCATTER)
    return likeliest_channel(sounding, estimates(check_sounding(sounding), factor, 1))


def likeliest_channel(sounding: Sounding, found: Estimates) -> Channel:
    """Return the first of the estimates, with the sounding's batch axes, precision and system."""
    links = (x[:, 0].reshape(sounding.batch_shape + x.shape[-2:]) for x in (found.H, found.F, found.G))
    channel = with_links(sounding._blank, *(x.to(sounding.dtype) for x in links))
    channel._system = estimate_system(sounding)
    return channel


def flat_patterns(sounding: Sounding) -> Tensor:
    """Return `(N or 1, T, M, M or 1)` in double precision: as the patterns act, through any coupling."""
    patterns, S = sounding._patterns.to(torch.complex128), sounding.coupling
    if S is not None:
        patterns = as_surface(patterns).outgoing(S.unsqueeze(-3), identity(S).to(patterns.dtype))
    if patterns.shape[:-3].numel() > 1:
        patterns = patterns.expand(*sounding.batch_shape, -1, -1, -1)
        require_memory(patterns.numel() * COMPLEX_BYTES, "the patterns of every channel")
    return patterns.reshape(-1, *patterns.shape[-3:])


def estimates(sounding: Sounding, rice_factor: float | None, count: int) -> Estimates:
    """Return the estimates in double precision, along one batch axis. A `rice_factor` of `None` is estimated too."""
    received = sounding.received.to(torch.complex128).reshape(-1, *sounding.received.shape[-3:])
    variance, patterns = (sounding.noise.double() / sounding.power.double()).flatten(), flat_patterns(sounding)
    require_reverse_mode(received, patterns, variance)
    estimated = _as_one_operator if exporting() else _estimates
    return Estimates(*estimated(received, patterns, variance, sounding.coupling is not None, rice_factor, count))


def _estimates(
    received: Tensor, patterns: Tensor, variance: Tensor, coupled: bool, rice_factor: float | None, count: int
) -> list[Tensor]:
    (pilots, elements), spread = patterns.shape[1:3], energy((patterns - patterns[:, :1]).flatten(2))
    if not (spread > 1e-10 * energy(patterns.flatten(2))).all():
        raise ValueError(
            "at least two different patterns are needed to tell the surface from the direct link; got "
            + (f"{pilots} that are all alike" if pilots > 1 else "one")
        )
    group_size = elements if coupled else as_surface(patterns).group_size
    nr, nt = received.shape[-2:]
    regressors = nr * nt * (pilots + elements) if patterns.shape[-1] == 1 else elements * pilots * max(nr, nt)
    size = elements**2 + regressors + (patterns[0].numel() if len(patterns) > 1 else 0)
    guesses = 1 if rice_factor == 0 else _MOST_GUESSES
    footprint = Footprint(size, formed=size, starts=guesses, layers=_USUAL_SWEEPS)
    tracked = any(each.requires_grad for each in (received, patterns, variance))
    recorded = (tracked and torch.is_grad_enabled()) or bool(transforms())
    footprint.require_in_pieces("estimating", len(received), recorded)

    def job(piece: slice) -> Estimates:
        own = patterns if len(patterns) == 1 else patterns[piece]
        return _estimated(received[piece], own, variance[piece], group_size, rice_factor, count)

    parts = map_batch(job, len(received), guesses * size, footprint, received.device, recorded=recorded)
    # Copies, since autograd cannot save a tensor of inference mode.
    return [x.clone(memory_format=torch.contiguous_format) for x in trees.stack(parts)]


# The values decide how many sweeps are made, so an exported program calls the estimator as a whole. A saved
# program holds the names of the arguments, so they must stay as they are.
_SCHEMA = "(Tensor received, Tensor patterns, Tensor variance, bool coupled, float? rice, SymInt count) -> Tensor[]"
_as_one_operator = torch.library.custom_op("torchbdris::estimates", _estimates, mutates_args=(), schema=_SCHEMA)


@_as_one_operator.register_fake
def _shapes(
    received: Tensor, patterns: Tensor, variance: Tensor, coupled: bool, rice_factor: float | None, count: int
) -> list[Tensor]:
    (channels, pilots, nr, nt), elements = received.shape, patterns.shape[2]
    shapes = [(nr, nt), *[(nr, elements), (nt, elements)] * 2, (pilots, nr, nt)]
    links = [received.new_empty(channels, count, *shape) for shape in shapes]
    return [*links, variance.new_empty(channels, count), variance.new_empty(channels, count, ESTIMATE_FEATURES)]


def _estimated(
    received: Tensor, patterns: Tensor, variance: Tensor, group_size: int, rice_factor: float | None, count: int
) -> Estimates:
    channels, pilots, nr, nt = received.shape
    elements, means = patterns.shape[-2], [each.mean(1, keepdim=True) for each in (received, patterns)]
    answers, trials = (received - means[0]).movedim(1, -1), patterns - means[1]
    signal = energy(answers.flatten(2)) / ((pilots - 1) * nr * nt) - variance
    power = (torch.maximum(signal, _WEAKEST_SIGNAL * variance) / elements).clamp_min(TINY)
    reach = (energy(trials.flatten(2)) / ((pilots - 1) * elements)).sqrt()
    answers = answers * power.rsqrt().view(-1, 1, 1, 1)
    shares = torch.stack([strongest_mode(each.flatten(2))[1] for each in (answers, answers.transpose(1, 2))], 1)
    trials = trials / reach.view(-1, 1, 1, 1)
    overlaps = trials[..., 0].mT @ trials[..., 0].conj() if trials.shape[-1] == 1 else None
    heard = Observations(answers, trials, (variance / power).clamp_min(_WEAKEST_NOISE), shares, overlaps)

    a, b, _, energies = _best_hypotheses(heard, group_size, rice_factor, count)
    heard = heard.at(torch.arange(channels, device=received.device).repeat_interleave(count))
    floor, errors = variances(heard, a, b)
    residual, uncertainties = heard.residual(a.mean, b.mean), [each.uncertainty.mean(1) for each in (a, b)]
    correlations = (residual * (uncertainties[0] * uncertainties[1] / floor).view(-1, 1, 1, 1)).movedim(-1, 1)
    features = [heard.noise / elements, errors.mean((1, 2)) / elements, energy(residual.flatten(2)) / floor / pilots]
    for side, uncertainty in zip((a, b), uncertainties, strict=True):
        whole = side.modes.mean(1) + uncertainty
        features += [uncertainty / whole, side.scatter / whole, side.modes[:, -1] / whole]
    parts = (a.mean, b.mean.conj_physical(), a.wave, b.wave.conj_physical(), correlations, energies)
    F, G, F_wave, G_wave, correlations, energies = (x.unflatten(0, (channels, count)) for x in parts)
    # A scale that is split evenly keeps both links within the range of single precision.
    unit = (power.sqrt() / reach).sqrt().view(-1, 1, 1, 1)
    F, G, F_wave, G_wave = (unit * x for x in (F, G, F_wave, G_wave))
    return Estimates(
        means[0] - F @ as_surface(means[1]).scatter(G.mH),
        F,
        G,
        F_wave,
        G_wave,
        correlations * (power.sqrt() / reach.square()).view(-1, 1, 1, 1, 1),
        energies,
        torch.stack(features, 1).view(channels, count, ESTIMATE_FEATURES),
    )


class Hypothesis(NamedTuple):
    """One candidate for the channel. `previous` is the mean of `b` a sweep ago."""

    a: Posterior
    b: Posterior
    previous: Tensor
    free_energy: Tensor


def _best_hypotheses(heard: Observations, group_size: int, rice_factor: float | None, count: int) -> Hypothesis:
    """Return `count` hypotheses for each channel, one channel after another, the most probable first."""
    channels, starts = len(heard.answers), _starts(heard, group_size, rice_factor)
    guesses, alive = starts, torch.arange(len(starts.free_energy), device=heard.noise.device)
    entrants = len(alive) // channels
    with torch.no_grad():
        for survivors in (*_SURVIVORS, count):
            guesses = _swept(heard.at(alive // entrants), guesses, rice_factor)
            guesses, alive = trees.take((guesses, alive), _leading(guesses, channels, survivors))
    heard = heard.at(alive // entrants)
    if torch.is_grad_enabled():  # Only the winners' sweeps are recorded.
        guesses = trees.take(starts, alive)
        for _ in (*_SURVIVORS, count):
            guesses = _swept(heard, guesses, rice_factor)

    unsettled = torch.ones_like(alive, dtype=torch.bool)
    for _ in range(_MOST_SWEEPS):
        before = guesses.free_energy.view(channels, count)
        # A sweep can raise the free energy, so a guess that has fallen behind only waits.
        moving = unsettled & (before < before.amin(1, keepdim=True) + _PRUNING_GAP).flatten()
        if not len(index := moving.nonzero().flatten()):
            break
        own, old = heard.at(index), trees.take(guesses, index)
        new = _swept(own, old, rice_factor, _MOMENTUM)
        guesses, unsettled = trees.put(guesses, index, new), unsettled.index_copy(0, index, _is_moving(own, old, new))
    return trees.take(guesses, _leading(guesses, channels, count))


def _is_moving(heard: Observations, old: Hypothesis, new: Hypothesis) -> Tensor:
    change = (new.free_energy - old.free_energy).abs()
    if heard.overlaps is None or heard.answers.shape[-1] <= heard.elements:
        return change > _SETTLED
    # Each element of a diagonal surface has a scale that drifts between its two links, and leaves their product alone.
    before, after = (each.a.mean.detach()[:, :, None] * each.b.mean.detach()[:, None] for each in (old, new))
    drifting = energy((after - before).flatten(1, 2)) * heard.answers.shape[-1] < _UNSEEN * heard.noise
    return change > torch.where(drifting, _DRIFT, _SETTLED)


def _leading(guesses: Hypothesis, channels: int, count: int) -> Tensor:
    order = guesses.free_energy.view(channels, -1).argsort(dim=1, stable=True)
    return (order[:, :count] + order.shape[1] * torch.arange(channels, device=order.device)[:, None]).flatten()


def _swept(heard: Observations, guess: Hypothesis, rice_factor: float | None, momentum: float = 0.0) -> Hypothesis:
    ahead = guess.b._replace(mean=torch.lerp(guess.b.mean, guess.previous, -momentum))
    a = regressed(heard, guess.a, ahead, rice_factor)
    b = regressed(heard.swapped(), guess.b, a, rice_factor)
    return Hypothesis(a, b, guess.b.mean, free_energy(heard, a, b))


def _starts(heard: Observations, group_size: int, rice_factor: float | None) -> Hypothesis:
    """The top singular vector, without waves and with them; and the likeliest pairs of waves."""
    singular = _singular_vectors(heard, group_size)
    sides = [[first_posterior(each, _SPECTRAL_SHARE, 0, False)] for each in singular]
    if rice_factor != 0:
        weak, strong = (_WEAK_RICE, _STRONG_RICE) if rice_factor is None else [min(rice_factor, _HIGHEST_RICE)] * 2
        u, v = (strongest_mode(each.answers.flatten(2))[0] for each in (heard, heard.swapped()))
        pairs = likely_pairs(((u @ v.mT).conj()[..., None] * heard.answers).sum((1, 2)), heard.patterns, _PAIRS)
        for side, vector, antennas, waves in zip(sides, singular, (u, v), pairs, strict=True):
            side.append(first_posterior(vector, _SPECTRAL_SHARE, weak, False))
            side += [
                first_posterior(antennas * x[:, None], strong / (1 + strong), strong, True) for x in waves.unbind(1)
            ]
    a, b = (trees.each(lambda *parts: torch.stack(parts, 1).flatten(0, 1), *side) for side in sides)
    return Hypothesis(a, b, b.mean, b.cost)


def _singular_vectors(heard: Observations, group_size: int) -> tuple[Tensor, Tensor]:
    """Return the singular vectors of `Σ Yₜ ⊗ Θₜ*`, by a power method.

    It falls apart into the groups, so each is scaled by itself.
    """

    def step(heard: Observations, B: Tensor) -> Tensor:
        A = heard.correlation(B).unflatten(2, (-1, group_size))
        return normalised(A.transpose(1, 2)).transpose(1, 2).flatten(2)

    channels, _, columns, _ = heard.answers.shape
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (columns, heard.elements))
    B, swapped = torch.from_numpy(np.exp(1j * phases)).to(heard.noise.device).expand(channels, -1, -1), heard.swapped()
    for _ in range(_POWER_STEPS):
        A = step(heard, B)
        B = step(swapped, A)
    return A, B
