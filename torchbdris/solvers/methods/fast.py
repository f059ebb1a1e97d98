"""The default method: ascent on the objective, with as much curvature as pays."""

from torchbdris.engine.design import Design, Outcome, outcome_of
from torchbdris.objectives.choice import is_capacity
from torchbdris.objectives.formulations import Formulation
from torchbdris.solvers.ascent import single_precision
from torchbdris.solvers.ascent.joint import ascend
from torchbdris.solvers.ascent.loop import Pruning
from torchbdris.solvers.ascent.newton import newton, suits_newton
from torchbdris.solvers.discrete.greedy import greedy


def fast(
    design: Design,
    objective: Formulation,
    prune: Pruning | None,
    *,
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
) -> Outcome:
    """Stops when the next step promises less than `tolerance` bits."""
    if is_capacity(objective) and suits_newton(design):
        return newton(design.link, objective.uniform, tolerance, max_iterations)
    if is_capacity(objective) and single_precision.suits(design, tolerance):
        return single_precision.in_single(design, objective, prune, tolerance, max_iterations)
    local_search = ascend if design.link.step_shape.numel() else greedy
    return outcome_of(*local_search(design, objective, tolerance, max_iterations, prune))
