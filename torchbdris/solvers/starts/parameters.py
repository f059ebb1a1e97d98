"""The starts of a surface that is a function of parameters."""

from dataclasses import dataclass

import numpy as np
import torch

from torchbdris.core import trees
from torchbdris.engine.design import Design, Outcome, updated
from torchbdris.solvers.starts.floor import from_floor
from torchbdris.solvers.starts.race import RACES, best_of
from torchbdris.solvers.starts.search import Search

# Chosen on simulated channels: the most hops, and the shares of the parameters that their starts draw anew.
_HOPS, _SHARES = 8, (0.0, 0.03, 0.03, 0.06, 0.06, 0.12, 0.12, 0.25)
# A parameter this many times the usual size of the others is on its way to infinity.
_RUNAWAY = 8
# In nats. A channel that gains less from a hop makes no more.
_WORTHWHILE = 1e-3


@dataclass
class ParameterSearch(Search):
    """No closed form gives a first start, so all are random but a warm one. Basin hopping follows their race."""

    def _floored(self, design: Design, *rivals: Design) -> Outcome:
        """Behind amplifiers, the race is run in the variables of the floor alone."""
        if self.floor is None or design.link.architecture.power is None:
            return super()._floored(design, *rivals)
        below = self.floor(design._replace(X=None))
        return from_floor(self.floor.objective, self.objective, self.climb, True, design, below)[0]

    def _searched(self, design: Design, *rivals: Design) -> Outcome:
        link = design.link
        first = self._completed(design, link if self.start is None else link.random(self.seed), 0)
        outcome = self._raced(first, link.random_starts(self.seed, range(1, self.schedule[0])), rivals, self.schedule)
        return self._hopped(design, outcome) if self.schedule[0] > 1 and link.architecture._hops else outcome

    def _hopped(self, design: Design, outcome: Outcome) -> Outcome:
        """Each hop draws some parameters anew, and turns round those that ran away: a susceptance that grows without
        end often wants to come back from the other side.
        """
        rng, rows = np.random.default_rng((self.seed, 0, 3)), torch.arange(len(outcome.Q), device=outcome.Q.device)
        for hop in range(_HOPS):
            link, X, tensors = trees.take(Design(design.link.at(outcome.Q), outcome.X, design.tensors), rows)
            limit = _RUNAWAY * link.Q.abs().median(1, keepdim=True).values
            kept = torch.where(link.Q.abs() > limit, -limit / 2 * link.Q.sign(), link.Q)
            draws = range(self.schedule[0] + hop * len(_SHARES), self.schedule[0] + (hop + 1) * len(_SHARES))
            starts = []
            for share, fresh in zip(_SHARES, link.random_starts(self.seed, draws), strict=True):
                anew = torch.from_numpy(rng.uniform(size=kept.shape[1]) < share).to(kept.device)
                starts.append(Design(link.at(torch.where(anew, fresh.Q, kept)), X, tensors))
            found = best_of(self.climb, trees.stack(starts), len(starts), RACES["hop"])
            better = (found.history[:, -1] > outcome.history[rows, -1] + _WORTHWHILE).nonzero().view(-1)
            if not len(better):
                break
            rows = rows[better]
            outcome = updated(outcome, rows, trees.take(found, better))
        return outcome._replace(history=outcome.history[:, : int(outcome.iterations.max()) + 1])
