"""The starts of the estimator, and the choice among them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.linalg import energy, normalised
from torchbdris.pilots.regression import Observations, Posterior, first_posterior, free_energy, regressed
from torchbdris.pilots.waves import likely_pairs, strongest_mode

_PAIRS = 16
MOST_GUESSES = _PAIRS + 2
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


class Hypothesis(NamedTuple):
    """One candidate for the channel.

    `previous` is the mean of `b` a sweep ago.
    """

    a: Posterior
    b: Posterior
    previous: Tensor
    free_energy: Tensor


def best_hypotheses(heard: Observations, group_size: int, rice_factor: float | None, count: int) -> Hypothesis:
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
