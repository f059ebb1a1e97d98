"""Which starts an iterative method gets, for each kind of problem."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch

from torchbdris.core.linalg import identity, polar
from torchbdris.core.link import FreeLink, Link
from torchbdris.engine.design import Design, Outcome
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import is_capacity, waterfilling
from torchbdris.solvers.starts import sprint
from torchbdris.solvers.starts.compression import compressed
from torchbdris.solvers.starts.race import Climb, Heats, best_of
from torchbdris.solvers.starts.surfaces import STARTS, gaussian, random_start, random_unitary

_FREE_STARTS = 4
# Chosen on simulated channels. The capacity has fewer starts, and its local optima lie closer together.
_HEATS, _CAPACITY_HEATS = {10: 1 / 2, 18: 1 / 4, 32: 1 / 8}, {20: 2 / 3, 35: 1 / 2, 60: 1 / 3}


@dataclass
class Search:
    """The first start is the one named `start`, or else the design as it is. The others are random.

    Attributes:
        race: whether the starts that fall behind are given up.
    """

    climb: Climb
    objective: Objective
    start: str | None
    starts: int
    seed: int
    race: bool
    reciprocal: bool = True

    @property
    def copies(self) -> int:
        """How many candidates of a channel are alive, on average."""
        return math.ceil(self.starts / (3 if self.race else 1))

    @property
    def _heats(self) -> Heats:
        return {} if not self.race else _CAPACITY_HEATS if is_capacity(self.objective) else _HEATS

    def __call__(self, design: Design, *rivals: Design) -> Outcome:
        """`rivals` are further starts beside a warm one."""
        if not self.reciprocal:
            return self._without_symmetry(design, *rivals)
        if design.link.shared and self.start is not None:
            smaller, lifted = compressed(design.link)
            outcome = self._symmetric(design._replace(link=smaller))
            return outcome._replace(Q=lifted(outcome.Q))
        return self._symmetric(design, *rivals)

    def _completed(self, design: Design, link: Link, draw: int) -> Design:
        """`design` on `link`, with variables for the transmitter."""
        if draw == 0 and design.X is not None:
            return design._replace(link=link)
        random = partial(gaussian, (self.seed, draw, 1), link.ports) if draw or self.start == "random" else None
        # A closed form does not look at the channel, so do not pay for it.
        Heq = link.direct if waterfilling(self.objective) else link.equivalent()
        return Design(link, self.objective._start(Heq, design.tensors, random), design.tensors)

    def _symmetric(self, design: Design, *rivals: Design) -> Outcome:
        link, start = design.link, self.start
        first = (
            link if start is None else random_start(link, self.seed, 0) if start == "random" else STARTS[start](link)
        )
        if self.race and self.starts > 1 and sprint.suits(design, self.objective):
            return self.climb(self._completed(design, sprint.winner(link, first, self.objective, self.seed), 0), None)
        links = [first, *(random_start(link, self.seed, draw) for draw in range(1, self.starts))]
        starts = [self._completed(design, each, n) for n, each in enumerate(links)]
        return best_of(self.climb, [*starts, *rivals], self._heats)

    def _without_symmetry(self, design: Design, *rivals: Design) -> Outcome:
        """One start is the best symmetric surface, so that dropping the symmetry never loses."""
        if isinstance(design.link, FreeLink):
            first = self._completed(design, design.link, 0)
            link, count = Link.at_identity(design.link.direct, design.link.At, design.link.Bt), self.starts
        else:
            symmetric = replace(self, reciprocal=True)(design)
            if design.link.ports.shape[2] == 1:
                return symmetric._replace(twist=identity(symmetric.Q).expand_as(symmetric.Q))
            link, count = design.link.turned(symmetric.Q), max(self.starts, _FREE_STARTS * self.race)
            first = self._completed(design._replace(X=symmetric.X), FreeLink.of(link), 0)
        starts = [first]
        for draw in range(1, count):
            starts.append(self._completed(design, _twisted(first.link, random_unitary(link, self.seed, draw)), draw))
        if self.start is not None and count > 1:
            # The symmetric optimum may be a saddle, so also go where its slope points.
            D = self.objective.slopes(link.equivalent(), first.X, *design.tensors).D  # type: ignore[arg-type]
            starts[1] = first._replace(
                link=_twisted(first.link, polar(link.sensitivity(D).mH + 1e-9 * identity(link.Q)))
            )
        return best_of(self.climb, [*starts, *rivals], self._heats)


def _twisted(link: Link, U: torch.Tensor) -> FreeLink:
    """The link at `T ← UT`."""
    assert link.twist is not None
    return FreeLink(link.direct, torch.cat([link.At, U @ link.Bt, U @ link.twist, link.Q.mT], -1))
