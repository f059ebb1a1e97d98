"""The default method where the elements have states: it ends when no change of one element gains."""

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.states import nearest_states
from torchbdris.engine.design import Design
from torchbdris.objectives.formulations import Formulation, Smoothed
from torchbdris.solvers.ascent.joint import ascend
from torchbdris.solvers.ascent.loop import AscentResult, LoopState, Pruning, iterate, threshold
from torchbdris.solvers.discrete.elements import Elements

# Of more states than this, an element tries those that are nearest to its own.
_MOST_TRIED = 16
_TRANSMITTER_ITERATIONS = 300


def greedy(
    design: Design, objective: Formulation, tolerance: float, max_iterations: int, prune: Pruning | None = None
) -> AscentResult:
    """Change one element at a time, until no change gains.

    An iteration makes the best single change at a fixed transmitter, and then optimises that.
    """
    levels, states = design.link.architecture._states(design.link.Q.device)
    neighbours = (states[:, None] - states).abs().argsort(dim=1, stable=True)[:, 1:_MOST_TRIED]
    # A change that breaks a constraint a little may be mended by the transmitter, so the multipliers judge it.
    exact = isinstance(objective, Smoothed) and not objective.structure.constrained

    def tuned(design: Design) -> tuple[Design, Tensor]:
        assert design.X is not None
        if not design.X.numel():
            return design, objective.gradients(design.link.equivalent(), design.X, *design.tensors).value
        finish = ascend(design, objective, tolerance, _TRANSMITTER_ITERATIONS)
        return finish.point, finish.history[:, -1]

    def step(state: LoopState, iteration: int) -> LoopState:
        link, X, tensors = state.point
        elements, theta = (
            Elements(link.unloaded, objective, tensors),
            link.architecture._surface(link.Q).leading.flatten(1),
        )
        targets = neighbours[nearest_states(states, theta)]
        changes = (states[targets] - theta[..., None]).flatten(1)[:, None]
        which = torch.arange(changes.shape[2], device=theta.device).expand_as(changes) // targets.shape[2]
        value, pick = elements.values(elements.at(theta[:, None]), which, changes, X, exact)[:, 0].max(1, True)
        stop = ~(value[:, 0] - state.value > threshold(state.value, tolerance))
        rows = (~stop).nonzero().view(-1)
        if not len(rows):
            return LoopState(state.point, state.value, stop, stop)
        Q = link.Q.scatter(1, pick // targets.shape[2], levels[targets.flatten(1).gather(1, pick)])
        changed = tuned(trees.take(Design(link.at(Q), X, tensors), rows))
        # A smooth approximation can lead the transmitter astray, and then the change is not made.
        kept = changed[1] > state.value[rows]
        changed = trees.choose(kept, changed, trees.take((state.point, state.value), rows))
        stop = stop.index_copy(0, rows, ~kept)
        return LoopState(*trees.put((state.point, state.value), rows, changed), stop, stop)

    design, value = tuned(design)
    fixed = torch.full_like(value, len(states) == 1, dtype=torch.bool)
    return iterate(LoopState(design, value, fixed, fixed), step, max_iterations, prune)
