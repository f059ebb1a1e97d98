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

# The constants are chosen on simulated channels.
# Except at our own random transmitters the gradients are much alike, so a Gaussian of this size is added.
_SCATTER = 0.5
# The share of the surface that each neighbour in turn draws anew.
_SHARES = (0.15, 1.0, 0.1, 0.4, 0.2, 1.0, 0.05, 0.6)
# Where other streams are on offer, one neighbour in so many keeps the surface.
_SAME_EVERY = 4
# One start in so many of the first round has a random precoder, whatever the objective offers.
_PLAIN_EVERY = 4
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
        plain = [not self.max_iterations or draw % _PLAIN_EVERY == 0 for draw in draws]
        starts = self._with_precoders(first, origin.random_starts(self.seed, draws), draws, plain, [True] * len(draws))
        starts = self.aligned(starts, len(draws)) if self.effort.racing and self.start else starts
        return self.at_best_power(self._on_their_ridges(starts, 0))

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
        starts = self._with_precoders(best, links, draws, [False] * len(draws), [share == 1 for share in shares])
        if not (best.transmitter.smoothed and number % 2):  # A projection favours the users who are weakest now.
            starts = self.aligned(starts, len(draws))
        return self.at_best_power(self._on_their_ridges(starts, number))

    def completed(self, state: State, link: Any, draw: int) -> State:
        """Return `state` on `link`, with a start for the precoder. The first `draw` keeps one that it has."""
        state = state.at(link)
        if draw == 0 and state.transmitter.X is not None:
            return state
        return state.started(
            partial(gaussian, (self.seed, draw, 1), link.direct) if draw or self.start == "random" else None
        )

    def _with_precoders(
        self, near: State, links: list[Any], draws: range, plain: list[bool], anew: list[bool]
    ) -> State:
        """The states on these `links`, with the objective's neighbours of the precoder of `near`.

        The `plain` ones get a random precoder. So do those that begin `anew`, if the objective offers no neighbours.
        """
        starts, size = stacked([near.at(link) for link in links]), len(near.link.direct)
        transmitter, W = starts.transmitter, None
        if transmitter.searched and not all(plain):
            W = trees.stack([near.precoder()] * len(draws))
            noise = stratified((self.seed, draws[0], 4), W, len(draws), *[1] * (W.ndim - 3), *W.shape[-2:])
            noise[0] = 0
            W = transmitter.neighbour(starts.link.equivalent(), W, noise.repeat_interleave(size, 0).expand_as(W))
        starts = starts if W is None else starts.started(W=W)
        random = [place for place, chosen in enumerate(anew if W is None else plain) if chosen]
        if not (random and transmitter.tunable):
            return starts
        drawn = stacked([self.completed(near, links[place], draws[place]) for place in random])
        rows = torch.arange(len(draws) * size, device=near.link.direct.device).view(-1, size)[random].flatten()
        return starts.at(transmitter=trees.put(starts.transmitter, rows, drawn.transmitter))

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

    def _on_their_ridges(self, starts: State, number: int) -> State:
        """Where transmitters interfere, cancel the interference among each start's streams while the SNR rises.

        That favours the strong users, which constraints may not. So under those, only every second round does it.
        """
        transmitter, alignment = starts.transmitter, starts.transmitter.criterion.alignment()
        if alignment is None or not self.max_iterations or (transmitter.priced and number % 2 == 0):
            return starts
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
