"""The starts of a round: random designs in the first, and neighbours of the best design in the later ones.

The link offers other surfaces, and the objective other precoders. Every draw depends on the seed and on its number
alone, so a channel's result does not depend on its batch. Each start then takes some cheap steps, after which it shows
its worth sooner.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.linalg import energy, normalised
from torchbdris.core.multipliers import INFEASIBLE
from torchbdris.core.seeding import gaussian, stratified
from torchbdris.core.streams import streams_on
from torchbdris.solvers.ascent import ascend
from torchbdris.solvers.multistart import Effort, window_of
from torchbdris.solvers.ridge import Ridge, has_ridge
from torchbdris.solvers.state import State, stacked
from torchbdris.solvers.transmitter import Criterion

# The constants are chosen on simulated channels.
# Except at our own random transmitters the gradients are much alike, so a Gaussian of this size is added.
_SCATTER = 0.5
# The share of the surface that each neighbour in turn draws anew.
_SHARES = (0.15, 1.0, 0.1, 0.4, 0.2, 1.0, 0.05, 0.6)
# Where other streams are on offer, one neighbour in so many keeps the surface.
_SAME_EVERY = 4
# One in so many of the starts on a new surface has a random precoder, whatever the objective offers.
_PLAIN_EVERY, _PLAIN_IN_CELLS = 2, 4
# A start finds its ridge at these powers of the SNR, each for so many windows of iterations.
_STAGES, _STAGE_TOLERANCE, _HELD_BACK = ((0.4, 2), (0.7, 2), (1.0, 3)), 1e-2, 0.3
# A start's power is turned down by this share at a time. Above the SNR `_LOUD`, it may miss its constraints by so much
# more for that.
_TURN, _MOST_TURNS, _LOUD, _MORE_MISSED = 0.25, 20, 10.0, 1.2


@dataclass(frozen=True)
class Proposals:
    """The starts of one search.

    Attributes:
        start: the name of the first start, or `None` for the state as it is.
        max_iterations: of each ascent that prepares a start. At 0, a start is left as it was drawn.
    """

    start: str | None
    effort: Effort
    seed: int = 0
    max_iterations: int = 1000

    def random(self, origin: Any, first: State) -> State:
        """The other starts of the first round."""
        draws = range(1, self.effort.starts)
        return self._prepared(first, origin.random_starts(self.seed, draws), draws, [1.0] * len(draws), 0)

    def neighbours(self, origin: Any, best: State, number: int) -> State:
        """The starts of a later round. The first keeps the best surface."""
        draws = range(number * self.effort.starts, (number + 1) * self.effort.starts)
        shares = [0.0, *(_SHARES[draw % len(_SHARES)] for draw in draws[1:])]
        if best.transmitter.criterion.layout.competing:
            shares[::_SAME_EVERY] = [0.0] * len(shares[::_SAME_EVERY])
        links = [
            best.link.mixed(fresh, share, np.random.default_rng((self.seed, draw, 3)))
            for draw, share, fresh in zip(draws, shares, origin.random_starts(self.seed, draws), strict=True)
        ]
        return self._prepared(best, links, draws, shares, number)

    def _prepared(self, near: State, links: list[Any], draws: range, shares: list[float], number: int) -> State:
        """The starts of a round on these `links`, which have drawn these `shares` of the surface of `near` anew.

        Some of those on a new surface are plain: their precoder is random, and they do not look for a ridge.
        """
        starts, size = stacked([near.at(link) for link in links]), len(near.link.direct)
        new = [place for place, share in enumerate(shares) if share == 1]
        every = _PLAIN_IN_CELLS if starts.transmitter.criterion.layout.cells else _PLAIN_EVERY
        plain = new[every - 1 :: every] if self.max_iterations else new
        W = None if len(plain) == len(draws) else self._other_precoders(near, starts, draws)
        rows = torch.arange(len(draws) * size, device=near.link.direct.device).view(-1, size)
        starts, random = (starts, new) if W is None else (starts.started(W=W), plain)
        if random and starts.transmitter.tunable:
            drawn = stacked([self.completed(near, links[place], draws[place]) for place in random])
            starts = starts.at(transmitter=trees.put(starts.transmitter, rows[random].flatten(), drawn.transmitter))
        # Each of these two aids favours some users, which multipliers may not. So under those the rounds take turns.
        odd = number % 2 == 1
        if self.effort.racing and (self.start or number) and not (starts.transmitter.smoothed and odd):
            starts = self.aligned(starts, len(draws))
        guided = rows[[place for place in range(len(draws)) if place not in plain]].flatten()
        alignment = starts.transmitter.criterion.alignment()
        if alignment and len(guided) and (odd or not starts.transmitter.priced):
            starts = trees.put(starts, guided, self._on_their_ridges(trees.take(starts, guided), alignment))
        return self.at_best_power(starts)

    def completed(self, state: State, link: Any, draw: int) -> State:
        """Return `state` on `link`, with a start for the precoder. The first `draw` keeps one that it has."""
        state = state.at(link)
        if draw == 0 and state.transmitter.X is not None:
            return state
        return state.started(
            partial(gaussian, (self.seed, draw, 1), link.direct) if draw or self.start == "random" else None
        )

    def _other_precoders(self, near: State, starts: State, draws: range) -> Tensor | None:
        """The objective's neighbours of the precoder of `near`, if it offers any. The first is its best guess."""
        if not starts.transmitter.searched:
            return None
        W, seed = trees.stack([near.precoder()] * len(draws)), (self.seed, draws[0], 4)
        noise = stratified(seed, W, len(draws), *W.shape[1:])
        if W.ndim == 4:
            # A gain on one subcarrier would be lost among changes on all the others, so most draws change only a few.
            chances = np.geomspace(1 / W.shape[1], 1, len(draws))[:, None]
            changed = np.random.default_rng(seed).uniform(size=noise.shape[:2]) < chances
            noise = noise * torch.from_numpy(changed).to(W.device)[..., None, None]
        noise[0] = 0
        return starts.transmitter.neighbour(
            starts.link.equivalent(), W, noise.repeat_interleave(len(W) // len(draws), 0)
        )

    def aligned(self, starts: State, count: int) -> State:
        """Move each start to the projection of its own gradient, which shows its worth in half the iterations."""
        transmitter = starts.transmitter
        if not starts.link.linear:
            return starts
        D = transmitter.gradients(starts.link.equivalent()).D
        if count > 1 and not (transmitter.criterion.closed_form and transmitter.searched):
            scatter = gaussian((self.seed, 0, 2), D, count, *[1] * (D.ndim - 3), *D.shape[-2:])
            D = normalised(D) + _SCATTER * normalised(scatter).repeat_interleave(len(D) // count, 0)
        return starts.at(starts.link.aligned_to(D))

    def at_best_power(self, starts: State) -> State:
        """Turn each start down for as long as that gains, since the best power may lie far below the cap.

        One that misses its constraints goes down until the noise begins to count, and so does not depend on the cap.
        """
        variables, value = starts.transmitter.criterion.parametrisation, None
        for _ in range(_MOST_TURNS if self.max_iterations else 0):
            if (X := variables.quieter(starts.transmitter.X, _TURN)) is None:
                break
            value = starts.transmitter.nats(starts.link.equivalent()) if value is None else value
            trial = starts.at(starts.link.for_power(_TURN), starts.transmitter._replace(X=X))
            Heq = trial.link.equivalent()
            reached, loud = trial.transmitter.nats(Heq), _snr(trial.transmitter.signal(Heq) @ trial.precoder()) > _LOUD
            better = reached > torch.where((value < INFEASIBLE) & loud, value * _MORE_MISSED, value)
            if not better.any():
                break
            starts, value = trees.choose(better, (trial, reached), (starts.at(), value))
        return starts

    def _on_their_ridges(self, starts: State, alignment: Criterion) -> State:
        """Cancel the interference among each start's streams, while the SNR rises."""
        transmitter = starts.transmitter
        snr = _snr(transmitter.signal(starts.link.equivalent())).clamp_min(1)
        tensors = (*transmitter.tensors, streams_on(starts.precoder()).double())
        easier = transmitter._replace(criterion=alignment, tensors=tensors, multipliers=None)
        window = window_of(starts.at(transmitter=easier))
        stages = [(snr ** ((power - 1) / 2), min(count * window, self.max_iterations)) for power, count in _STAGES]
        if has_ridge(starts):
            ridge = Ridge(transmitter.criterion, snr.device)
            point = ridge.point(starts, _HELD_BACK)
            for gain, iterations in stages:
                point, _ = ridge.ascend(point, easier._replace(gain=gain), _STAGE_TOLERANCE, iterations)
            return ridge.state(starts, point)
        state = starts.at(transmitter=easier)
        for gain, iterations in stages:
            state = ascend(state.at(transmitter=state.transmitter._replace(gain=gain)), _STAGE_TOLERANCE, iterations)
        return starts.at(state.link, transmitter._replace(X=state.transmitter.X))


def _snr(received: Tensor) -> Tensor:
    """The mean power in a row, `(N,)`."""
    return energy(received.flatten(1, -2)) / received.shape[1:-1].numel()
