"""The search for the best design, in rounds.

A round races some starts against each other. The first round tries users as leaders, and random designs. A later
one tries neighbours of the best design so far. The first round shows how hard a channel is. A hard one goes on until
several rounds in a row have gained nothing, and an easy one stops at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.link import NonreciprocalLink
from torchbdris.solvers.effort import Effort, window_of
from torchbdris.solvers.multistart import LocalSearch, Race, halving, improved, in_rounds
from torchbdris.solvers.proposals import Proposals
from torchbdris.solvers.single_precision import heavy_ball_winner, suits_heavy_ball
from torchbdris.solvers.starts import compressed, named_start
from torchbdris.solvers.state import State, stacked

# A heavy-ball step gains about half as much as one of L-BFGS.
_HEAVY_BALL_WINDOW = 10


@dataclass(frozen=True)
class Search:
    """A local search from the starts that the `proposals` give."""

    local_search: LocalSearch
    proposals: Proposals
    reciprocal: bool = True

    @property
    def effort(self) -> Effort:
        return self.proposals.effort

    def __call__(self, state: State, *extra_starts: State) -> State:
        """Run the search. `extra_starts` are further starts beside a warm one."""
        if not self.reciprocal:
            return self._past_saddles(self._without_symmetry(state, *extra_starts))
        if not (state.link.shared and self.proposals.start is not None and state.link.plain):
            return self._past_saddles(self._symmetric(state, *extra_starts))
        smaller, lifted = compressed(state.link)
        found = self._past_saddles(self._symmetric(state.at(smaller)))
        return found.at(state.link.at(lifted(found.link.Q))).with_record(found.record)

    def _symmetric(self, state: State, *extra_starts: State) -> State:
        link, criterion, starts = state.link, state.transmitter.criterion, self.effort.starts
        first = link if self.proposals.start is None else named_start(link, self.proposals.start, self.proposals.seed)
        if self.effort.racing and criterion.is_capacity and suits_heavy_ball(link):
            turns = torch.stack([link.random_rotation((self.proposals.seed, draw)) for draw in range(1, starts)])
            first = heavy_ball_winner(link, first, turns, halving(starts, _HEAVY_BALL_WINDOW), criterion.uniform)
            return self.local_search(self.proposals.completed(state, first, 0), None)
        return self._rounds(link, self.proposals.completed(state, first, 0), extra_starts)

    def _without_symmetry(self, state: State, *extra_starts: State) -> State:
        """One start is the best symmetric surface, so that dropping the symmetry never loses."""
        if state.link.core is None:
            state = replace(self, reciprocal=True)(state)
            link = NonreciprocalLink.of(state.link)
            if link.ports.shape[2] == 1:
                return state.at(link).with_record(state.record)
            state = state.at(link)
        first = self.proposals.completed(state, state.link, 0)
        search = replace(self, proposals=replace(self.proposals, effort=self.effort.with_several_starts()))
        if self.proposals.start is not None and search.effort.starts > 1 and first.link.linear:
            # The symmetric optimum may be a saddle, so also go where its gradient points.
            extra_starts = (first.at(first.link.aligned_to(first.measure().D)), *extra_starts)
        return search._rounds(first.link, first, extra_starts)

    def _past_saddles(self, state: State) -> State:
        """Go on where the search has ended at a saddle of the precoder's variables."""
        transmitter = state.transmitter
        if not (transmitter.smoothed and self.proposals.max_iterations):
            return state
        X = transmitter.criterion.parametrisation.freed(
            transmitter.X, lambda X: transmitter._replace(X=X).gradients(state.link.equivalent()).E
        )
        start = state.at(transmitter=transmitter._replace(X=X))
        return improved(
            state, (X != transmitter.X).flatten(1).any(1), lambda start: self.local_search(start, None), start
        )

    def _rounds(self, origin: Any, first: State, extra_starts: Sequence[State]) -> State:
        """Run the rounds. Random surfaces are drawn from the link at the `origin`."""
        first = self.proposals.at_best_power(first)
        effort, starts = self.effort, [first, *extra_starts]
        count = len(starts) + effort.first - 1
        if effort.starts > 1:
            starts.append(self.proposals.random(origin, first))
        if not effort.racing:
            return Race(count, {}).run(self.local_search, stacked(starts))
        window = window_of(first, effort.rugged)
        race = Race(count, halving(count, window))
        best = race.run(self.local_search, stacked(starts))

        def further(number: int, rows: Tensor, best: State, known: Tensor) -> State:
            starts = self.proposals.neighbours(trees.take(origin, rows), best, number)
            return Race(effort.starts, halving(effort.starts, window), known).run(self.local_search, starts)

        return in_rounds(best, effort.patience_at(best, race.spread()), further)
