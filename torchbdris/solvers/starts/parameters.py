"""The starts of a surface that is a function of parameters."""

from dataclasses import dataclass

import numpy as np
import torch

from torchbdris.architectures.fitting import SHARES, hop
from torchbdris.core import trees
from torchbdris.engine.design import Design, Outcome, updated
from torchbdris.solvers.starts.floor import from_floor
from torchbdris.solvers.starts.multistart import SCHEDULES, best_of
from torchbdris.solvers.starts.search import Search

_HOPS = 8
# In nats. A channel that gains less from a hop makes no more.
_LEAST_GAIN = 1e-3


@dataclass
class ParameterSearch(Search):
    """A multistart over parameters, which basin hopping follows.

    No closed form gives a first start, so all are random but a warm one.
    """

    def _search_above_floor(self, design: Design, *extra_starts: Design) -> Outcome:
        """Search from the optimum of the simpler objective.

        Behind amplifiers, the multistart runs in its variables alone.
        """
        if self.floor is None or design.link.architecture.power is None:
            return super()._search_above_floor(design, *extra_starts)
        below = self.floor(design._replace(X=None))
        return from_floor(self.floor.objective, self.objective, self.local_search, True, design, below)[0]

    def _searched(self, design: Design, *extra_starts: Design) -> Outcome:
        link = design.link
        first = self._completed(design, link if self.start is None else link.random((self.seed, 0)), 0)
        outcome = self._multistart(
            first, link.random_starts(self.seed, range(1, self.schedule[0])), extra_starts, self.schedule
        )
        hops = self.schedule[0] > 1 and not link.architecture._invertible
        return self._basin_hopping(design, outcome) if hops else outcome

    def _basin_hopping(self, design: Design, outcome: Outcome) -> Outcome:
        rng, rows = np.random.default_rng((self.seed, 0, 3)), torch.arange(len(outcome.Q), device=outcome.Q.device)
        for first in range(self.schedule[0], self.schedule[0] + _HOPS * len(SHARES), len(SHARES)):
            link, X, tensors = trees.take(Design(design.link.at(outcome.Q), outcome.X, design.tensors), rows)
            fresh = torch.stack([each.Q for each in link.random_starts(self.seed, range(first, first + len(SHARES)))])
            starts = [Design(link.at(Q), X, tensors) for Q in hop(link.Q, fresh, rng)]
            found = best_of(self.local_search, trees.stack(starts), len(starts), SCHEDULES["hop"])
            better = (found.history[:, -1] > outcome.history[rows, -1] + _LEAST_GAIN).nonzero().view(-1)
            if not len(better):
                break
            rows = rows[better]
            outcome = updated(outcome, rows, trees.take(found, better))
        return outcome._replace(history=outcome.history[:, : int(outcome.iterations.max()) + 1])
