"""The search from one design: its starts, and the choice among them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch

from torchbdris.core import trees
from torchbdris.core.linalg import identity, normalised
from torchbdris.core.link import Link, NonreciprocalLink
from torchbdris.core.seeding import gaussian
from torchbdris.engine.design import Design, Outcome
from torchbdris.objectives.choice import waterfilling
from torchbdris.objectives.formulations import Formulation
from torchbdris.solvers.ascent import heavy_ball
from torchbdris.solvers.ascent.loop import Schedule
from torchbdris.solvers.starts import continuation
from torchbdris.solvers.starts.compression import compressed
from torchbdris.solvers.starts.floor import carried_over, from_floor, improved
from torchbdris.solvers.starts.multistart import SCHEDULES, LocalSearch, best_of
from torchbdris.solvers.starts.surfaces import named_start
from torchbdris.solvers.starts.switching import stream_powers, switched_off, with_streams

# Except at our own random transmitters the gradients are much alike, so a Gaussian of this size is added.
_SCATTER = 0.5
# A share of the value. A search that ends this near to the relaxation's optimum needs no other start.
_NEAR = 0.005
_FREE = SCHEDULES["capacity, without symmetry"]


@dataclass
class Search:
    """A local search from several starts.

    The first start is the one named `start`, or else the design as it is. The others are random.

    Attributes:
        schedule: `{0: n}` runs n starts to the end.
        chosen: whether the user chose the number of starts.
        floor: the search for a simpler objective, below whose result this one must not end.
        relaxation: that for an objective with fewer constraints. Its result is the first start.
        max_iterations: of each stage of a continuation. At 0 there is none, and no stream is switched off.
    """

    local_search: LocalSearch
    objective: Formulation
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

    def __call__(self, design: Design, *extra_starts: Design) -> Outcome:
        """Run the search. `extra_starts` are further starts beside a warm one."""
        if not (self.reciprocal and design.link.shared and self.start is not None and design.link.plain):
            return self._best(design, *extra_starts)
        smaller, lifted = compressed(design.link)
        outcome = self._best(design._replace(link=smaller))
        return outcome._replace(Q=lifted(outcome.Q))

    def _best(self, design: Design, *extra_starts: Design) -> Outcome:
        if self.relaxation is not None:
            return self._from_relaxation(replace(self.relaxation, reciprocal=self.reciprocal), design, *extra_starts)
        outcome, structure = self._search_above_floor(design, *extra_starts), self.objective.structure
        if not (structure.switches_off and self.schedule[0] > 1 and self.reciprocal and self.max_iterations):
            return outcome
        design = design if self.start else design._replace(link=design.link.at_origin())
        # Where transmitters interfere, many of the starts have ended with streams off already.
        multistart = None if structure.interfering else self._on_the_same_streams
        return switched_off(self.objective, self.local_search, multistart, design, outcome)

    def _from_relaxation(self, relaxation: "Search", design: Design, *extra_starts: Design) -> Outcome:
        """Search from the optimum of the relaxation.

        That is an upper bound, so a search that ends near it needs no other start.
        """
        above = relaxation._best(design._replace(X=None))
        outcome = self.local_search(carried_over(relaxation.objective, self.objective, design, above), None)
        far = ~(above.history[:, -1] - outcome.history[:, -1] < _NEAR * above.history[:, -1].abs())
        again = far | (self.chosen or self.start is None)
        return improved(outcome, again, self._search_above_floor, design, *extra_starts)

    def _on_the_same_streams(self, first: Design) -> Outcome:
        kept, count = stream_powers(self.objective, first) > 0, self.schedule[0] - 1
        links = first.link.random_starts(self.seed, range(1, count + 1))
        others = trees.stack([self._completed(first, link, draw) for draw, link in enumerate(links, 1)])
        others = with_streams(self.objective, others, kept.repeat(count, 1))
        others = self._aligned_to(others, count, True) if self.start and first.link.linear else others
        return best_of(self.local_search, trees.stack([first, others]), 1 + count, self.schedule)

    def _search_above_floor(self, design: Design, *extra_starts: Design) -> Outcome:
        search = self._searched
        if self.floor is None:
            return search(design, *extra_starts)
        below = replace(self.floor, reciprocal=self.reciprocal)._best(design._replace(X=None))
        onward = partial(
            from_floor, self.floor.objective, self.objective, self.local_search, self.schedule == SCHEDULES["short"]
        )
        if self.chosen:
            outcome = search(design)
            behind = outcome.history[:, -1] < below.history[:, -1]
            return improved(outcome, behind, lambda *parts: onward(*parts)[0], design, below)
        outcome, unsettled = onward(design, below)
        # A given transmitter must have its turn, and so must the best symmetric surface.
        return improved(outcome, unsettled | (self.start is None or not self.reciprocal), search, design)

    def _searched(self, design: Design, *extra_starts: Design) -> Outcome:
        return (self._symmetric if self.reciprocal else self._without_symmetry)(design, *extra_starts)

    def _completed(self, design: Design, link: Link, draw: int) -> Design:
        """Return `design` on `link`, with variables for the transmitter."""
        if draw == 0 and design.X is not None:
            return design._replace(link=link)
        random = partial(gaussian, (self.seed, draw, 1), link.direct) if draw or self.start == "random" else None
        # A closed form does not look at the channel, so do not pay for it.
        Heq = link.direct if waterfilling(self.objective) else link.equivalent()
        return Design(link, self.objective.start(Heq, design.tensors, random), design.tensors)

    def _symmetric(self, design: Design, *extra_starts: Design) -> Outcome:
        link, start, schedule = design.link, self.start, self.schedule
        first = link if start is None else named_start(link, start, self.seed)
        draws = range(1, schedule[0])
        if len(schedule) > 1 and heavy_ball.suits(design, self.objective):
            turns = torch.stack([link.random_rotation((self.seed, draw)) for draw in draws])
            first, draws = heavy_ball.winner(link, first, turns, schedule, self.objective), range(0)
        return self._multistart(
            self._completed(design, first, 0), link.random_starts(self.seed, draws), extra_starts, schedule
        )

    def _multistart(
        self, first: Design, links: list[Link], extra_starts: Sequence[Design], schedule: Schedule
    ) -> Outcome:
        others = [self._completed(first, link, draw) for draw, link in enumerate(links, 1)]
        structure, pruning = self.objective.structure, len(schedule) > 1
        continued = partial(continuation.continued, self.objective, self.local_search, pruning, self.max_iterations)
        may_continue = self.max_iterations > 0 and len(links) > 1 and continuation.suits(self.objective)
        if may_continue and structure.interfering:
            return continued(first, *others, extra_starts=extra_starts)
        aligned_to = pruning and others and self.start is not None and first.link.linear
        starts = trees.stack(
            [first, *([self._aligned_to(trees.stack(others), len(others))] if aligned_to else others), *extra_starts]
        )
        outcome = best_of(self.local_search, starts, 1 + len(links) + len(extra_starts), schedule)
        if not may_continue or self.start is None:
            return outcome
        return improved(outcome, continuation.is_worthwhile(self.objective, first, outcome), continued, first, *others)

    def _aligned_to(self, starts: Design, count: int, scattered: bool | None = None) -> Design:
        """Move each start to the projection of its own gradient, which shows its worth in half the iterations."""
        link, X, tensors = starts
        D = self.objective.gradients(link.equivalent(), X, *tensors).D  # type: ignore[arg-type]
        if scattered is None:
            scattered = not (self.objective.has_gradients and self.objective.moving(D, X).numel())  # type: ignore[arg-type]
        if scattered:
            scatter = gaussian((self.seed, 0, 2), D, count, *[1] * link.shared, *D.shape[-2:])
            D = normalised(D) + _SCATTER * normalised(scatter).repeat_interleave(len(D) // count, 0)
        return starts._replace(link=link.aligned_to(D))

    def _without_symmetry(self, design: Design, *extra_starts: Design) -> Outcome:
        """Search among non-reciprocal surfaces.

        One start is the best symmetric surface, so that dropping the symmetry never loses.
        """
        schedule = self.schedule
        if isinstance(design.link, NonreciprocalLink):
            first = self._completed(design, design.link, 0)
        else:
            symmetric = replace(self, reciprocal=True)(design)
            if design.link.ports.shape[2] == 1:
                return symmetric._replace(core=identity(symmetric.Q).expand_as(symmetric.Q))
            first = self._completed(
                design._replace(X=symmetric.X), NonreciprocalLink.of(design.link.rotated(symmetric.Q)), 0
            )
            if not self.chosen and self.start is not None and schedule[0] < _FREE[0]:
                schedule = _FREE
        draws = range(1, schedule[0])
        if self.start is not None and draws:
            # The symmetric optimum may be a saddle, so also go where its gradient points.
            draws, extra_starts = draws[:-1], (self._aligned_to(first, 1, scattered=False), *extra_starts)
        links = [first.link.core_rotated(first.link.random_rotation((self.seed, draw))) for draw in draws]
        return self._multistart(first, links, extra_starts, schedule)
