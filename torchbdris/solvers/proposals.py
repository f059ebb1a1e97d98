"""The starts of a round: each choice of leaders and random designs in the first, and later neighbours of the best.

The link offers other surfaces, and the objective other precoders. Every draw depends on the seed and on its number
alone, so a channel's result does not depend on its batch. Each start then takes some cheap steps, after which it shows
its worth sooner.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.linalg import energy, normalised
from torchbdris.core.multipliers import INFEASIBLE
from torchbdris.core.seeding import gaussian, stratified
from torchbdris.core.streams import streams_on
from torchbdris.solvers.ascent import ascend
from torchbdris.solvers.effort import Effort, window_of
from torchbdris.solvers.ridge import Ridge, has_ridge
from torchbdris.solvers.state import State, stacked
from torchbdris.solvers.transmitter import Criterion

# The constants are chosen on simulated channels.
# Except at our own random transmitters the gradients are much alike, so a Gaussian of this size is added.
_SCATTER = 0.5
# The share of the surface that each neighbour in turn draws anew.
_SHARES = (0.15, 1.0, 0.4, 1.0, 0.1, 1.0, 0.25, 0.6)
# Where other streams are on offer, one neighbour in so many keeps the surface.
_SAME_EVERY = 4
# A start finds its ridge at these powers of the SNR, each for so many windows of iterations.
_STAGES, _STAGE_TOLERANCE, _HELD_BACK = ((0.3, 2), (0.6, 2), (0.9, 2)), 1e-2, 0.3
# A start's power is turned down by this share at a time. Above the SNR `_LOUD`, it may miss its constraints by so much
# more for that.
_TURN, _MOST_TURNS, _LOUD, _MORE_MISSED = 0.25, 20, 10.0, 1.2


class _Starts(NamedTuple):
    """Some starts of a round, and whether each is `guided` to its ridge."""

    states: State
    guided: list[bool]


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
        """The other starts of the first round. They begin with one for each choice of leaders, with every stream on."""
        draws, users = range(1, self.effort.first), first.transmitter.criterion.users
        links = origin.random_starts(self.seed, draws)
        count = min(users.leaders, len(draws)) if self._steers(first, 0) and not users.crowded else 0
        groups = []
        if count:
            starts = stacked([first.at(link) for link in links[:count]])
            starts = starts.at(starts.link.aligned_to(self._led(first, count, 0)))
            groups.append(_Starts(starts.started(), [True] * count))
        if count < len(draws):
            groups.append(self._drawn(first, links[count:], draws[count:], [1.0] * (len(draws) - count), 0))
        return self._prepared(groups, 0)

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
        return self._prepared([self._drawn(best, links, draws, shares, number)], number)

    def _steers(self, near: State, number: int) -> bool:
        """Whether the starts of a round move to the projection of a gradient.

        That favours some users, which multipliers may not. So under those, only every second round does it.
        """
        wanted = self.effort.racing and bool(self.start or number) and near.link.linear
        return wanted and not (near.transmitter.smoothed and number % 2)

    def _drawn(self, near: State, links: list[Any], draws: range, shares: list[float], number: int) -> _Starts:
        """Starts on these `links`, which have drawn these `shares` of the surface of `near` anew.

        Some of those on a new surface are plain: their precoder is random, and they get no further help.
        """
        starts, criterion = stacked([near.at(link) for link in links]), near.transmitter.criterion
        new = [place for place, share in enumerate(shares) if share == 1]
        every = _plain_every(criterion, number)
        plain = new[every - 1 :: every] if self.max_iterations else new
        W = None if len(plain) == len(draws) else self._other_precoders(near, starts, draws)
        rows = torch.arange(len(starts.link.direct), device=near.link.direct.device).view(len(draws), -1)
        starts, random = (starts, new) if W is None else (starts.started(W=W), plain)
        if random and starts.transmitter.tunable:
            drawn = stacked([self.completed(near, links[place], draws[place]) for place in random])
            starts = starts.at(transmitter=trees.put(starts.transmitter, rows[random].flatten(), drawn.transmitter))
        if self._steers(near, number):
            D, led = self._gradients(starts, len(draws)), [place for place in new if place not in plain]
            if led and criterion.users.leaders and criterion.layout.competing:
                some, (nr, nt) = rows[led].flatten(), criterion.size
                D[some, ..., :nr, :nt] = self._led(near, len(led), draws[0], trees.take(starts, some).precoder())
            starts = starts.at(starts.link.aligned_to(D))
        return _Starts(starts, [place not in plain for place in range(len(draws))])

    def _prepared(self, groups: list[_Starts], number: int) -> State:
        """Join the starts of a round, and bring them to their ridges and their powers.

        A ridge favours some users, which constraints may not. So under those, only every second round looks for one.
        """
        starts, guided = stacked([group.states for group in groups]), [x for group in groups for x in group.guided]
        alignment, direct = starts.transmitter.criterion.alignment(), starts.link.direct
        if alignment and any(guided) and (number % 2 or not starts.transmitter.priced):
            rows = torch.arange(len(direct), device=direct.device).view(len(guided), -1)[guided].flatten()
            starts = trees.put(starts, rows, self._on_their_ridges(trees.take(starts, rows), alignment))
        return self.at_best_power(starts)

    def _led(self, near: State, count: int, draw: int, W: Tensor | None = None) -> Tensor:
        """Gradients toward `count` choices of leaders. Those for a neighbour's precoder `W` are scattered too."""
        users, Heq = near.transmitter.criterion.users, near.transmitter.signal(near.link.equivalent())
        choices = np.random.default_rng((self.seed, draw, 6)).choice(users.leaders, min(count, users.leaders), False)
        turns = torch.from_numpy(np.resize(choices, count).repeat(len(Heq))).to(Heq.device)
        nr, nt = Heq.shape[-2:]  # Behind amplifiers, a link that is held fixed has more rows and columns.
        direct, Heq = trees.stack([(near.link.direct[..., :nr, :nt], Heq)] * count)
        return users.led(direct, Heq, turns, 0 if W is None else self._scatter(draw, Heq, count), W)

    def _scatter(self, draw: int, like: Tensor, count: int) -> Tensor:
        """One random link for each of `count` starts, which all their channels share."""
        noise = gaussian((self.seed, draw, 2), like, count, *[1] * (like.ndim - 3), *like.shape[-2:])
        return _SCATTER * normalised(noise).repeat_interleave(len(like) // count, 0)

    def _gradients(self, starts: State, count: int) -> Tensor:
        """Each start's gradient in `Heq`. From its projection, a start shows its worth in half the iterations."""
        transmitter = starts.transmitter
        D = transmitter.gradients(starts.link.equivalent()).D
        varied = transmitter.criterion.closed_form and transmitter.searched
        return D if varied else normalised(D) + self._scatter(0, D, count)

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
            point = ridge.point(starts.link, transmitter, _HELD_BACK)
            for gain, iterations in stages:
                point, _ = ridge.ascend(point, easier._replace(gain=gain), _STAGE_TOLERANCE, iterations)
            return ridge.state(starts, point)
        state = starts.at(transmitter=easier)
        for gain, iterations in stages:
            state = ascend(state.at(transmitter=state.transmitter._replace(gain=gain)), _STAGE_TOLERANCE, iterations)
        return starts.at(state.link, transmitter._replace(X=state.transmitter.X))


def _plain_every(criterion: Criterion, number: int) -> int:
    """One in so many of a round's starts on a new surface has a random precoder, whatever the objective offers.

    Where only some sets of streams work, such a start seldom wins. But unless the objective says which entries
    interfere, its stream k may not be meant for row k, and then only such a start does.
    """
    layout = criterion.layout
    if not (layout.cells or criterion.users.crowded):
        return 1 if number else 2  # The first round has tried the leaders.
    return 6 if layout.competing and (layout.cells or layout.interference_free) else 2


def _snr(received: Tensor) -> Tensor:
    """The mean power in a row, `(N,)`."""
    return energy(received.flatten(1, -2)) / received.shape[1:-1].numel()
