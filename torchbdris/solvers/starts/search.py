"""From a design to its starts, and through their race."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch

from torchbdris.core import trees
from torchbdris.core.linalg import identity, normalised
from torchbdris.core.link import FreeLink, Link
from torchbdris.core.seeding import gaussian
from torchbdris.engine.design import Design, Outcome
from torchbdris.objectives.choice import waterfilling
from torchbdris.objectives.forms import Form
from torchbdris.solvers.ascent import heavy_ball
from torchbdris.solvers.ascent.loop import Schedule
from torchbdris.solvers.starts import continuation
from torchbdris.solvers.starts.compression import compressed
from torchbdris.solvers.starts.floor import carried_over, from_floor, improved
from torchbdris.solvers.starts.race import RACES, Climb, best_of
from torchbdris.solvers.starts.surfaces import named_start
from torchbdris.solvers.starts.switching import stream_powers, switched_off, with_streams

# Except at our own random transmitters the slopes are much alike, so an aim is scattered by a Gaussian of this size.
_SCATTER = 0.5
# A share of the value. A climb that ends this near to the relaxation's optimum needs no other start.
_NEAR = 0.005
_FREE = RACES["capacity, without symmetry"]


@dataclass
class Search:
    """The first start is the one named `start`, or else the design as it is. The others are random.

    Attributes:
        schedule: `{0: n}` runs n starts to the end.
        chosen: whether the user chose the number of starts.
        floor: the search for a simpler objective, below whose result this one must not end.
        relaxation: that for an objective with fewer constraints. Its result is the first start.
        max_iterations: of each stage of a continuation. At 0 there is none, and no stream is switched off.
    """

    climb: Climb
    objective: Form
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

    def __call__(self, design: Design, *rivals: Design) -> Outcome:
        """`rivals` are further starts beside a warm one."""
        if not (self.reciprocal and design.link.shared and self.start is not None and design.link.plain):
            return self._best(design, *rivals)
        smaller, lifted = compressed(design.link)
        outcome = self._best(design._replace(link=smaller))
        return outcome._replace(Q=lifted(outcome.Q))

    def _best(self, design: Design, *rivals: Design) -> Outcome:
        if self.relaxation is not None:
            return self._from_relaxation(replace(self.relaxation, reciprocal=self.reciprocal), design, *rivals)
        outcome, structure = self._floored(design, *rivals), self.objective.structure
        if not (structure.switches_off and self.schedule[0] > 1 and self.reciprocal and self.max_iterations):
            return outcome
        design = design if self.start else design._replace(link=design.link.unturned())
        # Where transmitters interfere, many of the starts have ended with streams off already.
        race = None if structure.interfering else self._on_the_same_streams
        return switched_off(self.objective, self.climb, race, design, outcome)

    def _from_relaxation(self, relaxation: "Search", design: Design, *rivals: Design) -> Outcome:
        """The relaxation's optimum is an upper bound, so a climb that ends near it needs no other start."""
        above = relaxation._best(design._replace(X=None))
        outcome = self.climb(carried_over(relaxation.objective, self.objective, design, above), None)
        far = ~(above.history[:, -1] - outcome.history[:, -1] < _NEAR * above.history[:, -1].abs())
        return improved(outcome, far | (self.chosen or self.start is None), self._floored, design, *rivals)

    def _on_the_same_streams(self, first: Design) -> Outcome:
        kept, count = stream_powers(self.objective, first) > 0, self.schedule[0] - 1
        links = first.link.random_starts(self.seed, range(1, count + 1))
        others = trees.stack([self._completed(first, link, draw) for draw, link in enumerate(links, 1)])
        others = with_streams(self.objective, others, kept.repeat(count, 1))
        others = self._aimed(others, count, True) if self.start and first.link.linear else others
        return best_of(self.climb, trees.stack([first, others]), 1 + count, self.schedule)

    def _floored(self, design: Design, *rivals: Design) -> Outcome:
        search = self._searched
        if self.floor is None:
            return search(design, *rivals)
        below = replace(self.floor, reciprocal=self.reciprocal)._best(design._replace(X=None))
        onward = partial(from_floor, self.floor.objective, self.objective, self.climb, self.schedule == RACES["short"])
        if self.chosen:
            outcome = search(design)
            behind = outcome.history[:, -1] < below.history[:, -1]
            return improved(outcome, behind, lambda *parts: onward(*parts)[0], design, below)
        outcome, unsettled = onward(design, below)
        # A given transmitter must have its turn, and so must the best symmetric surface.
        return improved(outcome, unsettled | (self.start is None or not self.reciprocal), search, design)

    def _searched(self, design: Design, *rivals: Design) -> Outcome:
        return (self._symmetric if self.reciprocal else self._without_symmetry)(design, *rivals)

    def _completed(self, design: Design, link: Link, draw: int) -> Design:
        """`design` on `link`, with variables for the transmitter."""
        if draw == 0 and design.X is not None:
            return design._replace(link=link)
        random = partial(gaussian, (self.seed, draw, 1), link.direct) if draw or self.start == "random" else None
        # A closed form does not look at the channel, so do not pay for it.
        Heq = link.direct if waterfilling(self.objective) else link.equivalent()
        return Design(link, self.objective.start(Heq, design.tensors, random), design.tensors)

    def _symmetric(self, design: Design, *rivals: Design) -> Outcome:
        link, start, schedule = design.link, self.start, self.schedule
        first = link if start is None else named_start(link, start, self.seed)
        draws = range(1, schedule[0])
        if len(schedule) > 1 and heavy_ball.suits(design, self.objective):
            turns = torch.stack([link.random_turn(self.seed, draw) for draw in draws])
            first, draws = heavy_ball.winner(link, first, turns, schedule, self.objective), range(0)
        return self._raced(self._completed(design, first, 0), link.random_starts(self.seed, draws), rivals, schedule)

    def _raced(self, first: Design, links: list[Link], rivals: Sequence[Design], schedule: Schedule) -> Outcome:
        others = [self._completed(first, link, draw) for draw, link in enumerate(links, 1)]
        structure, racing = self.objective.structure, len(schedule) > 1
        continued = partial(continuation.continued, self.objective, self.climb, racing, self.max_iterations)
        may_continue = self.max_iterations > 0 and len(links) > 1 and continuation.suits(self.objective)
        if may_continue and structure.interfering:
            return continued(first, *others, rivals=rivals)
        aimed = racing and others and self.start is not None and first.link.linear
        starts = trees.stack([first, *([self._aimed(trees.stack(others), len(others))] if aimed else others), *rivals])
        outcome = best_of(self.climb, starts, 1 + len(links) + len(rivals), schedule)
        if not may_continue or self.start is None:
            return outcome
        return improved(outcome, continuation.is_worthwhile(self.objective, first, outcome), continued, first, *others)

    def _aimed(self, starts: Design, count: int, scattered: bool | None = None) -> Design:
        """A start that is aimed at its own slope shows its worth in half the iterations."""
        link, X, tensors = starts
        D = self.objective.slopes(link.equivalent(), X, *tensors).D  # type: ignore[arg-type]
        if scattered is None:
            scattered = not (self.objective.has_slopes and self.objective.moving(D, X).numel())  # type: ignore[arg-type]
        if scattered:
            scatter = gaussian((self.seed, 0, 2), D, count, *[1] * link.shared, *D.shape[-2:])
            D = normalised(D) + _SCATTER * normalised(scatter).repeat_interleave(len(D) // count, 0)
        return starts._replace(link=link.aimed(D))

    def _without_symmetry(self, design: Design, *rivals: Design) -> Outcome:
        """One start is the best symmetric surface, so that dropping the symmetry never loses."""
        schedule = self.schedule
        if isinstance(design.link, FreeLink):
            first = self._completed(design, design.link, 0)
        else:
            symmetric = replace(self, reciprocal=True)(design)
            if design.link.ports.shape[2] == 1:
                return symmetric._replace(twist=identity(symmetric.Q).expand_as(symmetric.Q))
            first = self._completed(design._replace(X=symmetric.X), FreeLink.of(design.link.turned(symmetric.Q)), 0)
            if not self.chosen and self.start is not None and schedule[0] < _FREE[0]:
                schedule = _FREE
        draws = range(1, schedule[0])
        if self.start is not None and draws:
            # The symmetric optimum may be a saddle, so also go where its slope points.
            draws, rivals = draws[:-1], (self._aimed(first, 1, scattered=False), *rivals)
        links = [first.link.twisted(first.link.random_turn(self.seed, draw)) for draw in draws]
        return self._raced(first, links, rivals, schedule)
