"""The search from one state: its starts, the choice among them, and the search for the precoder alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchbdris.architectures.fitting import hop
from torchbdris.core import trees
from torchbdris.core.linalg import normalised
from torchbdris.core.link import NonreciprocalLink
from torchbdris.core.loop import Schedule
from torchbdris.core.seeding import gaussian
from torchbdris.solvers.multistart import SCHEDULES, LocalSearch, best_of, improved
from torchbdris.solvers.single_precision import heavy_ball_winner, suits_heavy_ball
from torchbdris.solvers.starts import compressed, named_start
from torchbdris.solvers.state import State, merged, stacked
from torchbdris.solvers.streams import (
    continued,
    needs_continuation,
    stream_powers,
    suits_continuation,
    switched_off,
    with_streams,
)
from torchbdris.solvers.transmitter import Criterion

# Except at our own random transmitters the gradients are much alike, so a Gaussian of this size is added.
_SCATTER = 0.5
# A share of the value. A search that ends this near to the relaxation's optimum needs no other start.
_NEAR = 0.005
_FREE = SCHEDULES["capacity, without symmetry"]
# In nats. If a free precoder gains less, the two objectives have the same optima with all the users on.
_ALIKE = 0.02
# With every user above this many bit/s/Hz, switching one off hardly ever pays; above the second, seldom.
_STRONG, _STRONG_IF_COSTLY = 6.0, 1.5
_HOPS = 8
# In nats. A channel that gains less from a hop makes no more.
_LEAST_GAIN = 1e-3
# Chosen on simulated channels: the share of the parameters that each start of a hop draws anew.
_SHARES = (0.0, 0.03, 0.03, 0.06, 0.06, 0.12, 0.12, 0.25)


@dataclass(frozen=True)
class Search:
    """A local search from several starts.

    The first start is the one named `start`, or else the state as it is. The others are random.

    Attributes:
        schedule: `{0: n}` runs n starts to the end.
        chosen: whether the user chose the number of starts.
        floor: the search for a simpler criterion, below whose result this one must not end.
        relaxation: that for a criterion with fewer constraints. Its result is the first start.
        max_iterations: of each stage of a continuation. At 0 there is none, and no stream is switched off.
    """

    local_search: LocalSearch
    criterion: Criterion
    start: str | None
    schedule: Schedule
    seed: int = 0
    reciprocal: bool = True
    chosen: bool = False
    floor: "Search | None" = None
    relaxation: "Search | None" = None
    max_iterations: int = 1000

    @property
    def copies(self) -> int:
        """How many candidates of a channel are alive, on average."""
        return math.ceil(self.schedule[0] / (1 if self.chosen else 3))

    def __call__(self, state: State, *extra_starts: State) -> State:
        """Run the search. `extra_starts` are further starts beside a warm one."""
        if not (self.reciprocal and state.link.shared and self.start is not None and state.link.plain):
            return self._freed(self._best(state, *extra_starts))
        smaller, lifted = compressed(state.link)
        found = self._freed(self._best(state.at(smaller)))
        return found.at(state.link.at(lifted(found.link.Q))).with_record(found.record)

    def _freed(self, state: State) -> State:
        """Go on where the search has ended at a saddle of the precoder's variables."""
        transmitter = state.transmitter
        if not (transmitter.smoothed and self.max_iterations):
            return state
        X = self.criterion.parametrisation.freed(
            transmitter.X, lambda X: transmitter._replace(X=X).gradients(state.link.equivalent()).E
        )
        start = state.at(transmitter=transmitter._replace(X=X))
        return improved(
            state, (X != transmitter.X).flatten(1).any(1), lambda start: self.local_search(start, None), start
        )

    def _best(self, state: State, *extra_starts: State) -> State:
        if self.relaxation is not None:
            return self._from_relaxation(self.relaxation, state, *extra_starts)
        found, layout = self._above_floor(state, *extra_starts), self.criterion.layout
        if not (layout.competing and self.schedule[0] > 1 and self.reciprocal and self.max_iterations):
            return found
        # Where transmitters interfere, many of the starts have ended with streams off already.
        return switched_off(self.local_search, None if layout.cells else self._on_the_same_streams, found)

    def _solved_by(self, easier: "Search", state: State) -> State:
        """The result of the search for an `easier` criterion, on the link of `state`."""
        return replace(easier, reciprocal=self.reciprocal)._best(
            state.at(transmitter=state.transmitter.under(easier.criterion))
        )

    def _onward(self, easier: State) -> State:
        """Search on from the result for an easier criterion. A new common stream is off."""
        added = self.criterion.layout.common - easier.transmitter.criterion.layout.common
        W = torch.nn.functional.pad(easier.precoder(), (0, added))
        return self.local_search(easier.at(transmitter=easier.transmitter.under(self.criterion)).started(W=W), None)

    def _from_relaxation(self, relaxation: "Search", state: State, *extra_starts: State) -> State:
        """The optimum of the relaxation is an upper bound, so a search that ends near it needs no other start."""
        above = self._solved_by(relaxation, state)
        found = self._onward(above)
        far = ~(above.reached - found.reached < _NEAR * above.reached.abs())
        return improved(found, far | (self.chosen or self.start is None), self._above_floor, state, *extra_starts)

    def _above_floor(self, state: State, *extra_starts: State) -> State:
        if self.floor is None:
            return self._searched(state, *extra_starts)
        below = self._solved_by(self.floor, state)
        if self.chosen:
            found = self._searched(state)
            return improved(found, found.reached < below.reached, self._onward, below)
        found = self._onward(below)
        # No gradient turns a common stream on, so that search says nothing about it.
        alike = (found.reached - below.reached < _ALIKE) & (not self.criterion.layout.common)
        weakest = below.transmitter.user_rates(below.link.equivalent(), below.precoder()).amin(-1)
        settled = alike & (weakest > (_STRONG_IF_COSTLY if self.schedule == SCHEDULES["short"] else _STRONG))
        # A given transmitter must have its turn, and so must the best symmetric surface.
        return improved(found, ~settled | (self.start is None or not self.reciprocal), self._searched, state)

    def _searched(self, state: State, *extra_starts: State) -> State:
        return (self._symmetric if self.reciprocal else self._without_symmetry)(state, *extra_starts)

    def _completed(self, state: State, link: Any, draw: int) -> State:
        """Return `state` on `link`, with a start for the precoder. The first `draw` keeps one that it has."""
        state = state.at(link)
        if draw == 0 and state.transmitter.X is not None:
            return state
        return state.started(
            partial(gaussian, (self.seed, draw, 1), link.direct) if draw or self.start == "random" else None
        )

    def _symmetric(self, state: State, *extra_starts: State) -> State:
        link, schedule, draws = state.link, self.schedule, range(1, self.schedule[0])
        first = link if self.start is None else named_start(link, self.start, self.seed)
        if len(schedule) > 1 and self.criterion.is_capacity and suits_heavy_ball(link):
            turns = torch.stack([link.random_rotation((self.seed, draw)) for draw in draws])
            first, draws = heavy_ball_winner(link, first, turns, schedule, self.criterion.uniform), range(0)
        return self._multistart(
            self._completed(state, first, 0), link.random_starts(self.seed, draws), extra_starts, schedule
        )

    def _without_symmetry(self, state: State, *extra_starts: State) -> State:
        """One start is the best symmetric surface, so that dropping the symmetry never loses."""
        schedule = self.schedule
        if state.link.core is None:
            state = replace(self, reciprocal=True)(state)
            link = NonreciprocalLink.of(state.link)
            if link.ports.shape[2] == 1:
                return state.at(link).with_record(state.record)
            if not self.chosen and self.start is not None and schedule[0] < _FREE[0]:
                schedule = _FREE
            state = state.at(link)
        first, draws = self._completed(state, state.link, 0), range(1, schedule[0])
        if self.start is not None and draws:
            # The symmetric optimum may be a saddle, so also go where its gradient points.
            draws, extra_starts = draws[:-1], (self._aligned(first, 1, scattered=False), *extra_starts)
        return self._multistart(first, [first.link.random((self.seed, draw)) for draw in draws], extra_starts, schedule)

    def _multistart(self, first: State, links: list[Any], extra_starts: Sequence[State], schedule: Schedule) -> State:
        others, pruning = [self._completed(first, link, draw) for draw, link in enumerate(links, 1)], len(schedule) > 1
        continuation = partial(continued, self.local_search, pruning, self.max_iterations)
        may_continue = self.max_iterations > 0 and len(links) > 1 and suits_continuation(self.criterion)
        if may_continue and self.criterion.layout.cells:
            return continuation(first, *others, extra_starts=extra_starts)
        random = others
        if pruning and others and self.start is not None and first.link.linear:
            random = [
                self._aligned(
                    stacked(others), len(others), not (self.criterion.closed_form and first.transmitter.searched)
                )
            ]
        found = best_of(
            self.local_search, stacked([first, *random, *extra_starts]), 1 + len(links) + len(extra_starts), schedule
        )
        if not may_continue or self.start is None:
            return found
        return improved(found, needs_continuation(first, found), continuation, first, *others)

    def _on_the_same_streams(self, first: State) -> State:
        kept, count = stream_powers(first) > 0, self.schedule[0] - 1
        links = first.link.random_starts(self.seed, range(1, count + 1))
        others = stacked([self._completed(first, link, draw) for draw, link in enumerate(links, 1)])
        others = with_streams(others, kept.repeat(count, 1))
        others = self._aligned(others, count, scattered=True) if self.start and first.link.linear else others
        return best_of(self.local_search, stacked([first, others]), 1 + count, self.schedule)

    def _aligned(self, starts: State, count: int, scattered: bool) -> State:
        """Move each start to the projection of its own gradient, which shows its worth in half the iterations."""
        D = starts.transmitter.gradients(starts.link.equivalent()).D
        if scattered:
            scatter = gaussian((self.seed, 0, 2), D, count, *[1] * (D.ndim - 3), *D.shape[-2:])
            D = normalised(D) + _SCATTER * normalised(scatter).repeat_interleave(len(D) // count, 0)
        return starts.at(starts.link.aligned_to(D))


class ParameterSearch(Search):
    """A multistart over parameters, which basin hopping follows.

    No closed form gives a first start, so all are random but a warm one.
    """

    def _above_floor(self, state: State, *extra_starts: State) -> State:
        """Behind amplifiers, the multistart runs in the variables of the floor alone."""
        if self.floor is None or self.criterion.reception is None:
            return super()._above_floor(state, *extra_starts)
        return self._onward(self._solved_by(self.floor, state))

    def _searched(self, state: State, *extra_starts: State) -> State:
        link, count = state.link, self.schedule[0]
        first = self._completed(state, link if self.start is None else link.random((self.seed, 0)), 0)
        found = self._multistart(first, link.random_starts(self.seed, range(1, count)), extra_starts, self.schedule)
        return self._hopped(found) if count > 1 and not link.surfaces.identifiable else found

    def _hopped(self, state: State) -> State:
        rng, rows = (
            np.random.default_rng((self.seed, 0, 3)),
            torch.arange(len(state.reached), device=state.reached.device),
        )
        for first in range(self.schedule[0], self.schedule[0] + _HOPS * len(_SHARES), len(_SHARES)):
            some = trees.take(state, rows)
            fresh = torch.stack([x.Q for x in some.link.random_starts(self.seed, range(first, first + len(_SHARES)))])
            starts = [some.at(some.link.at(Q)) for Q in hop(some.link.Q, fresh, _SHARES, rng)]
            found = best_of(self.local_search, stacked(starts), len(starts), SCHEDULES["hop"])
            better = (found.reached > some.reached + _LEAST_GAIN).nonzero().view(-1)
            if not len(better):
                break
            rows = rows[better]
            state = merged(state, rows, trees.take(found, better))
        return state.with_record(state.record.of_length())
