"""The search among the states of the elements: from the best continuous phases to the starts of a method."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.link import Link
from torchbdris.core.partition import Partition
from torchbdris.core.seeding import gaussian
from torchbdris.core.surface import nearest_states
from torchbdris.solvers.effort import Effort
from torchbdris.solvers.elements import (
    Elements,
    frank_wolfe,
    reflections_of,
    repeated,
    single_antenna_optimum,
    tabu_search,
)
from torchbdris.solvers.multistart import LocalSearch, Race, in_rounds
from torchbdris.solvers.precoding import best_transmitter
from torchbdris.solvers.problem import Problem
from torchbdris.solvers.state import State, stacked
from torchbdris.solvers.transmitter import Transmitter

# Chosen on simulated channels: the Frank-Wolfe starts that go on from each step, and the rest of the search.
_SCHEDULE = {0: 32, 8: 16, 16: 8, 24: 4}
_TURNS, _TABU_STEPS, _BEST_STARTS, _PATIENCE = 8, 30, 2, 2
# Its multiples stay apart under any symmetry of the states.
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def discrete_effort(problem: Problem) -> Effort:
    """The multipliers of continuous phases are too low for these, so under constraints further rounds use their own."""
    starts = min(_SCHEDULE[0], problem.footprint().most_starts())
    return Effort(starts, adaptive=True, patience=_PATIENCE if problem.objective.constrained else 0)


@dataclass(frozen=True)
class DiscreteSearch:
    """The search among the states of the elements.

    The best continuous phases, rotated as a whole, and random surfaces take steps on the hull of the states. The best
    of them and the plain rounding of those phases go through a tabu search. Its best results are the starts of the
    method.

    Attributes:
        relaxed: the search for continuous phases; or `None`, to begin at the surface as it is.
        steps: the most that the tabu search may take.
        polished: whether the result gets the best transmitter for its surface.
    """

    local_search: LocalSearch
    relaxed: Callable[[State], State] | None
    effort: Effort
    seed: int
    steps: int
    polished: bool

    def __call__(self, state: State, *extra_starts: State) -> State:
        link, transmitter = state.link, state.transmitter
        if self.relaxed is None:
            found = self._around(reflections_of(link), state, state, *extra_starts)
        else:
            ideal = Link.unreduced(link.unloaded, Partition(link.Q.shape[1], 1))
            phases = self.relaxed(state.at(ideal, transmitter.under(transmitter.criterion)))
            found = self._around(phases.link.Q.flatten(1).square(), state.at(transmitter=phases.transmitter))
        if not self.effort.patience:
            return found

        def further(number: int, rows: Tensor, best: State, known: Tensor) -> State:
            return replace(self, seed=self.seed + number)._around(reflections_of(best.link), best)

        return in_rounds(found, self.effort.patience, further)

    def _around(self, theta: Tensor, state: State, *extra_starts: State) -> State:
        """The search around the reflections `theta` `(N, M)`, from the transmitter of `state`."""
        link, count, elements = state.link, len(theta), Elements(state.link.unloaded)
        levels, states = link.surfaces.states(theta.device)
        index, transmitter = self._starts(elements, states, theta, state.transmitter)
        if link.linear and link.direct[0].numel() == 1:
            exact = single_antenna_optimum(link.direct.flatten(), link.unloaded.columns[:, 0].prod(-1), states)
            own = trees.each(lambda x: x[:: index.shape[1]], transmitter)
            index, transmitter = torch.cat([exact[:, None], index], 1), _side_by_side(count, own, transmitter)
        index, transmitter, values = tabu_search(
            elements, states, index, transmitter, min(self.steps, _TABU_STEPS), self.seed
        )
        # Values tell the order only roughly, where the transmitter or the phases have yet to be tuned.
        kept = _BEST_STARTS if transmitter.tunable or link.step_shape.numel() else 1
        ahead = values.topk(min(values.shape[1], kept)).indices.T
        rows = ahead + index.shape[1] * torch.arange(count, device=ahead.device)
        starts = [state.at(link.at(levels[index.flatten(0, 1)[each]]), trees.take(transmitter, each)) for each in rows]
        found = Race(len(starts) + len(extra_starts), {}).run(self.local_search, stacked([*starts, *extra_starts]))
        if not (transmitter.searched and self.polished):
            return found
        # The precoder is optimised once more, so that `tb.assess` finds no better one for the same surface.
        polished = best_transmitter(found)
        return polished.with_record(found.record.ending_at(polished.reached))

    def _starts(
        self, elements: Elements, states: Tensor, theta: Tensor, source: Transmitter
    ) -> tuple[Tensor, Transmitter]:
        """The states `(N, n, M)` that the tabu search begins at, and their transmitter."""
        (count, size), total = theta.shape, self.effort.starts - 1

        def link_of(surfaces: Tensor) -> Tensor:
            return elements.flat(elements.at(surfaces.expand(count, -1)[:, None]).Heq)

        def started(Heq: Tensor, **how: Any) -> Transmitter:
            """A minimum is then as smooth as it began. Constraints keep their multipliers."""
            transmitter = source.started(Heq, **how)
            return transmitter.restarted(source if source.smoothed else None) if transmitter.priced else transmitter

        Heq = link_of(theta)
        first = started(Heq, W=source.precoder(Heq) if source.X is not None and source.searched else None)
        rounded = nearest_states(states, theta)[:, None]
        if not total:
            return rounded, first
        turns = min(_TURNS, math.ceil(total / 2))
        turned = theta[:, None] * theta.new_tensor(np.exp(1j * _GOLDEN_ANGLE * np.arange(turns)))[:, None]
        draws = np.random.default_rng((self.seed, 0, 3)).integers(len(states), size=(total - turns, size))
        random = states[torch.from_numpy(draws).to(states.device)]
        surfaces, transmitter = torch.cat([turned, random.expand(count, -1, -1)], 1), repeated(first, total)
        if first.tunable:
            drawn = [
                started(link_of(x), draw=partial(gaussian, (self.seed, draw, 1), Heq))
                for draw, x in enumerate(random, 1)
            ]
            transmitter = _side_by_side(count, repeated(first, turns), *drawn)
        schedule = _SCHEDULE if self.effort.adaptive else {max(_SCHEDULE): total}
        surfaces, transmitter = frank_wolfe(elements, states, surfaces, transmitter, schedule)
        return torch.cat([rounded, nearest_states(states, surfaces)], 1), _side_by_side(count, first, transmitter)


def _side_by_side(count: int, *transmitters: Transmitter) -> Transmitter:
    """Join several sets of candidates for `count` channels, with each channel's next to each other."""
    return trees.each(
        lambda *parts: torch.cat([x.unflatten(0, (count, len(x) // count)) for x in parts], 1).flatten(0, 1),
        *transmitters,
    )
