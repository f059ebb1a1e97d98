"""How linear precoding stays above regularised zero forcing: one of its climbs begins where the solve of that ends."""

from collections.abc import Callable

from torch import Tensor

from torchbdris.core import trees
from torchbdris.engine.design import Design, Outcome, updated
from torchbdris.objectives.base import Objective
from torchbdris.solvers.starts.race import Climb

# In nats. If a free precoder gains less, the two objectives have the same optima with all the users on.
_ALIKE = 0.02
# With every user above this many bit/s/Hz, switching one off hardly ever pays; above the second, seldom.
_STRONG, _STRONG_IF_COSTLY = 6.0, 1.5


def from_floor(
    floor: Objective, objective: Objective, climb: Climb, costly: bool, design: Design, below: Outcome
) -> tuple[Outcome, Tensor]:
    """The climb from the outcome `below` for the simpler objective `floor`, and where another race could pay."""
    link = design.link.at(below.Q, below.twist)
    Heq = link.equivalent()
    W = floor.precoder(Heq, below.X)  # type: ignore[arg-type]
    outcome = climb(Design(link, objective._start(Heq, design.tensors, W=W), design.tensors), None)
    alike = outcome.history[:, -1] - below.history[:, -1] < _ALIKE
    return outcome, ~(alike & (floor.user_rates(Heq, W).amin(-1) > (_STRONG_IF_COSTLY if costly else _STRONG)))


def improved(outcome: Outcome, where: Tensor, search: Callable[..., Outcome], *arguments: Design | Outcome) -> Outcome:
    """`outcome`, or that of `search(*arguments)` on the channels `where`, if it is better."""
    rows = where.nonzero().view(-1)
    if not len(rows):
        return outcome
    other = search(*(trees.take(each, rows) for each in arguments))
    better = (~(other.history[:, -1] < outcome.history[rows, -1])).nonzero().view(-1)
    outcome = updated(outcome, rows[better], trees.take(other, better))
    return outcome._replace(history=outcome.history[:, : int(outcome.iterations.max()) + 1])
