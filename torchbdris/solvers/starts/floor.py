"""The start that keeps linear precoding above regularised zero forcing, which is the optimum of the latter."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.engine.design import Design, Outcome, updated
from torchbdris.objectives.formulations import Formulation
from torchbdris.solvers.starts.multistart import LocalSearch

# In nats. If a free precoder gains less, the two objectives have the same optima with all the users on.
_ALIKE = 0.02
# With every user above this many bit/s/Hz, switching one off hardly ever pays; above the second, seldom.
_STRONG, _STRONG_IF_COSTLY = 6.0, 1.5


def carried_over(source: Formulation, target: Formulation, design: Design, outcome: Outcome) -> Design:
    """Turn the `outcome` of one formulation into a start for another. A new common stream is off."""
    link = design.link.at(outcome.Q, outcome.core)
    Heq = link.equivalent()
    W = source.precoder(Heq, outcome.X)  # type: ignore[arg-type]
    W = torch.nn.functional.pad(W, (0, target.structure.common_stream - source.structure.common_stream))
    return Design(link, target.start(Heq, design.tensors, W=W), design.tensors)


def from_floor(
    floor: Formulation, objective: Formulation, local_search: LocalSearch, costly: bool, design: Design, below: Outcome
) -> tuple[Outcome, Tensor]:
    """Search from the outcome `below` of the simpler objective `floor`, and say where a multistart could still pay."""
    start = carried_over(floor, objective, design, below)
    outcome, Heq = local_search(start, None), start.link.equivalent()
    # No gradient turns a common stream on, so that search says nothing about it.
    alike = (outcome.history[:, -1] - below.history[:, -1] < _ALIKE) & (not objective.structure.common_stream)
    rates = floor.user_rates(Heq, floor.precoder(Heq, below.X), *design.tensors)  # type: ignore[arg-type]
    return outcome, ~(alike & (rates.amin(-1) > (_STRONG_IF_COSTLY if costly else _STRONG)))


def improved(outcome: Outcome, where: Tensor, search: Callable[..., Outcome], *arguments: Design | Outcome) -> Outcome:
    """Return `outcome`, or that of `search(*arguments)` on the channels `where`, if it is better."""
    rows = where.nonzero().view(-1)
    if not len(rows):
        return outcome
    other = search(*(trees.take(each, rows) for each in arguments))
    better = (~(other.history[:, -1] < outcome.history[rows, -1])).nonzero().view(-1)
    outcome = updated(outcome, rows[better], trees.take(other, better))
    return outcome._replace(history=outcome.history[:, : int(outcome.iterations.max()) + 1])
