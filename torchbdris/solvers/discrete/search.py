"""From a design to the starts of a search among states, and through it."""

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
from torchbdris.core.states import nearest_states
from torchbdris.engine.design import Design, Outcome
from torchbdris.objectives.formulations import Formulation, Smoothed
from torchbdris.solvers.ascent.loop import Schedule
from torchbdris.solvers.discrete.elements import Elements
from torchbdris.solvers.discrete.hull import frank_wolfe, single_antenna_optimum
from torchbdris.solvers.discrete.tabu import tabu_search
from torchbdris.solvers.starts.floor import improved
from torchbdris.solvers.starts.multistart import LocalSearch, best_of
from torchbdris.solvers.transmitter import best_transmitter

# Chosen on simulated channels.
SCHEDULE = {0: 32, 8: 16, 16: 8, 24: 4}
_TURNS, _TABU_STEPS, _BEST_STARTS, _REPEATS = 8, 30, 2, 2
# Its multiples stay apart under any symmetry of the states.
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@dataclass
class StateSearch:
    """The search among the states of the elements.

    The best continuous phases, rotated as a whole, and random surfaces take steps on the hull of the states. The best
    of them and the plain rounding of those phases go through a tabu search. Its best results are the starts of the
    method.

    Attributes:
        relaxed: the search for continuous phases; or `None`, to begin at the design as it is.
        steps: the most that the tabu search may take.
        polished: whether the result gets the best transmitter for its surface.
    """

    local_search: LocalSearch
    objective: Formulation
    relaxed: Callable[[Design], Outcome] | None
    schedule: Schedule
    seed: int
    steps: int
    polished: bool

    @property
    def copies(self) -> int:
        return math.ceil(self.schedule[0] / 3)

    def __call__(self, design: Design, *extra_starts: Design) -> Outcome:
        link, objective = design.link, self.objective
        if self.relaxed is None:
            outcome = self._from(_reflections(link), design.X, design, design, *extra_starts)
        else:
            found = self.relaxed(
                Design(Link.unreduced(link.unloaded, Partition(link.Q.shape[1], 1)), None, design.tensors)
            )
            outcome = self._from(found.Q.flatten(1).square(), found.X, design)
        # The multipliers of continuous phases are too low for these, so the search is repeated with its own.
        for repeat in range(1, 1 + _REPEATS * (objective.structure.constrained and self.schedule[0] > 1)):
            again = partial(replace(self, seed=self.seed + repeat)._from, _reflections(link.at(outcome.Q)), outcome.X)
            outcome = improved(outcome, torch.ones_like(outcome.converged), again, design)
        return outcome

    def _from(self, theta: Tensor, X: Tensor | None, design: Design, *extra_starts: Design) -> Outcome:
        """The search around the reflections `theta` `(N, M)`, whose transmitter has the variables `X`."""
        link, count = design.link, len(theta)
        levels, states = link.architecture._states(link.Q.device)
        elements = Elements(link.unloaded, self.objective, design.tensors)
        index, X = self._starts(elements, states, theta, X)
        if link.linear and link.direct[0].numel() == 1:
            exact = single_antenna_optimum(link.direct.flatten(), link.unloaded.columns[:, 0].prod(-1), states)
            index, X = torch.cat([exact[:, None], index], 1), _joined(count, X[:: index.shape[1]], X)
        index, X, values = tabu_search(elements, states, index, X, min(self.steps, _TABU_STEPS), self.seed)
        # Values tell the order only roughly, where the transmitter or the phases have yet to be tuned.
        kept = _BEST_STARTS if X.numel() or link.step_shape.numel() else 1
        leaders = values.topk(min(values.shape[1], kept)).indices.T
        rows = leaders + index.shape[1] * torch.arange(count, device=leaders.device)
        starts = [Design(link.at(levels[index.flatten(0, 1)[each]]), X[each], design.tensors) for each in rows]
        outcome = best_of(self.local_search, trees.stack([*starts, *extra_starts]), len(starts) + len(extra_starts), {})
        return self._with_best_transmitter(design, outcome) if X.numel() and self.polished else outcome

    def _starts(self, elements: Elements, states: Tensor, theta: Tensor, X: Tensor | None) -> tuple[Tensor, Tensor]:
        """The states `(N, n, M)` that the tabu search begins at, and their variables."""
        objective, (count, size), total = self.objective, theta.shape, self.schedule[0] - 1
        Heq, tensors = elements.links(elements.at(theta[:, None]).Heq)
        source = X

        def started(Heq: Tensor, **how: Any) -> Tensor:
            """Return the variables to begin at.

            A minimum is then as smooth as it began. Constraints keep their multipliers.
            """
            X = objective.start(Heq, tensors, **how)
            priced = isinstance(objective, Smoothed) and objective.structure.constrained
            return objective.restarted(Heq, X, source) if priced else X

        X = started(Heq, W=objective.precoder(Heq, X) if X is not None and X.numel() else None)
        rounded = nearest_states(states, theta)[:, None]
        if not total:
            return rounded, X
        turns = min(_TURNS, math.ceil(total / 2))
        turned = theta[:, None] * theta.new_tensor(np.exp(1j * _GOLDEN_ANGLE * np.arange(turns)))[:, None]
        draws = np.random.default_rng((self.seed, 0, 3)).integers(len(states), size=(total - turns, size))
        random = states[torch.from_numpy(draws).to(states.device)]
        surfaces = torch.cat([turned, random.expand(count, -1, -1)], 1)
        each = [X] * turns
        for draw, surface in enumerate(random if X.numel() else (), 1):
            Heq, _ = elements.links(elements.at(surface.expand(count, 1, -1)).Heq)
            each.append(started(Heq, draw=partial(gaussian, (self.seed, draw, 1), Heq)))
        variables = _joined(count, *each) if X.numel() else X.repeat_interleave(total, 0)
        schedule = {max(SCHEDULE): total} | dict(self.schedule)
        surfaces, variables = frank_wolfe(elements, states, surfaces, variables, schedule)
        return torch.cat([rounded, nearest_states(states, surfaces)], 1), _joined(count, X, variables)

    def _with_best_transmitter(self, design: Design, outcome: Outcome) -> Outcome:
        """Optimise the precoder once more, so that `tb.assess` finds no better one for the same surface."""
        found = best_transmitter(Design(design.link.at(outcome.Q), outcome.X, design.tensors), self.objective)
        running = torch.arange(outcome.history.shape[1], device=outcome.Q.device) < outcome.iterations[:, None]
        return outcome._replace(X=found.X, history=torch.where(running, outcome.history, found.history[:, -1:]))


def _reflections(link: Any) -> Tensor:
    return link.architecture._surface(link.Q).leading.flatten(1)


def _joined(count: int, *variables: Tensor) -> Tensor:
    """Join the variables of several sets of candidates, with each channel's next to each other."""
    return torch.cat([X.unflatten(0, (count, len(X) // count)) for X in variables], 1).flatten(0, 1)
