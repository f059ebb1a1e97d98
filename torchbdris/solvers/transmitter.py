"""The best transmitter for a surface that is held fixed."""

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.link import Link
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.engine.design import Design, Outcome, closed_form_outcome
from torchbdris.engine.problem import transmitter_entries
from torchbdris.engine.run import unrecorded
from torchbdris.objectives.choice import waterfilling
from torchbdris.objectives.formulations import Formulation, Smoothed, formulate
from torchbdris.solvers.ascent.loop import Pruning, Schedule
from torchbdris.solvers.methods.fast import fast
from torchbdris.solvers.starts.search import Search

# Without a surface to move, an iteration is cheap.
_SCHEDULE = {0: 16, 10: 8, 18: 4, 32: 2}
_TOLERANCE, _GRADIENT_TOLERANCE = 1e-10, 1e-14
MAX_ITERATIONS = 1000
# In nats. A start that is ahead by less lacks the multipliers that the gradient of a minimum needs.
_LOST = 1e-5


def best_transmitter(design: Design, objective: Formulation) -> Outcome:
    """The outcome of a method that ends at the surface of `design`. Its variables, if it has any, are one start."""
    link = design.link
    # A closed form does not look at the channel, so do not pay for it.
    Heq: Tensor = link.direct if waterfilling(objective) else link.equivalent()
    X = objective.start(Heq.detach(), tuple(x.detach() for x in design.tensors))
    if not objective.moving(Heq, X).numel():
        return closed_form_outcome(link, X)
    tolerance = _GRADIENT_TOLERANCE if Heq.requires_grad else _TOLERANCE

    def search_for(objective: Formulation, schedule: Schedule) -> Search:
        def local_search(start: Design, prune: Pruning | None) -> Outcome:
            return fast(start, objective, prune, tolerance=tolerance, max_iterations=MAX_ITERATIONS)

        floor, relaxation = (x and search_for(formulate(x), {0: 1}) for x in objective.structure.simpler)
        return Search(local_search, objective, None, schedule, floor=floor, relaxation=relaxation)

    frozen, entries = Link.frozen(Heq), transmitter_entries(objective, Heq.shape[1:], _SCHEDULE[0])
    require_memory(entries * COMPLEX_BYTES, f"the transmitter of one channel for {objective}")
    outcome = unrecorded(
        search_for(objective, _SCHEDULE),
        max(_SCHEDULE[0] * frozen.ports.shape[-1], entries // 64),
        design._replace(link=frozen),
    )
    if isinstance(objective, Smoothed) and design.X is not None:
        # An ascent on a smooth approximation can end below its start, if it is cut short.
        with torch.no_grad():
            begun = objective.nats(Heq, design.X, *design.tensors)
        lost = begun > outcome.history[:, -1] + _LOST
        converged = outcome.converged & ~(lost & objective.structure.constrained)  # A start has no multipliers.
        outcome = outcome._replace(X=trees.choose(lost, design.X.detach(), outcome.X), converged=converged)
        outcome = outcome._replace(history=torch.maximum(outcome.history, begun[:, None]))
    return outcome._replace(Q=link.Q, core=link.core)
