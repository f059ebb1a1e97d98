"""L-BFGS on the surface and the precoder together, for any objective and any link."""

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.link import Link
from torchbdris.engine.design import Design
from torchbdris.objectives.formulations import Formulation, Smoothed
from torchbdris.solvers.ascent.landscape import JointLandscape
from torchbdris.solvers.ascent.lbfgs import lbfgs
from torchbdris.solvers.ascent.loop import AscentResult, Pruning
from torchbdris.solvers.ascent.parameters import ParameterLandscape
from torchbdris.solvers.ascent.restoration import restored

# Under a penalty, rounding hides any smaller gain.
_FINEST = 1e-10


def ascend(
    design: Design, form: Formulation, tolerance: float, max_iterations: int, prune: Pruning | None = None
) -> AscentResult:
    """Run L-BFGS from `design`.

    Under constraints, the history holds estimates until it ends in the true `nats`.
    """
    land = (JointLandscape if isinstance(design.link, Link) else ParameterLandscape)(form, design)
    if not (isinstance(form, Smoothed) and form.structure.constrained):
        return lbfgs(land, design, tolerance, max_iterations, prune)
    assert design.X is not None
    dropped = torch.zeros(len(design.X), dtype=torch.bool, device=design.X.device)

    def noting(iteration: int, values: Tensor) -> Tensor | None:
        """Estimates fall as the rounds go on, so the last one of a start that was given up must not count."""
        losers = prune(iteration, values.masked_fill(dropped, -torch.inf)) if prune else None
        if losers is not None:
            dropped.logical_or_(losers)
        return losers

    design = design._replace(X=form.restarted(design.link.equivalent(), design.X))
    design, history, iterations, converged = lbfgs(land, design, max(tolerance, _FINEST), max_iterations, noting)
    rows = (converged | ~dropped).nonzero().view(-1)
    if max_iterations:
        design = trees.put(design, rows, restored(form, land.tightened(trees.take(design, rows))))
    true = form.nats(design.link.equivalent(), design.X, *design.tensors)  # type: ignore[arg-type]
    running = torch.arange(history.shape[1], device=true.device) < iterations[:, None]
    return AscentResult(design, torch.where(running, history, true[:, None]), iterations, converged)
