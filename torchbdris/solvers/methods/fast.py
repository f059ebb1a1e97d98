"""The default method: ascent on the objective, with as much curvature as pays."""

from torchbdris.core.link import Link
from torchbdris.engine.design import Design, Outcome
from torchbdris.objectives.base import Objective
from torchbdris.objectives.capacity import Capacity
from torchbdris.solvers.ascent import single_precision
from torchbdris.solvers.ascent.landscape import JointLandscape
from torchbdris.solvers.ascent.lbfgs import lbfgs
from torchbdris.solvers.ascent.loop import Cull
from torchbdris.solvers.ascent.newton import newton, suits_newton
from torchbdris.solvers.ascent.parameters import ParameterLandscape
from torchbdris.solvers.discrete.greedy import greedy


def fast(
    design: Design, objective: Objective, cull: Cull | None, *, tolerance: float = 1e-6, max_iterations: int = 1000
) -> Outcome:
    """Stops when the next step promises less than `tolerance` bits."""
    if type(objective) is Capacity and suits_newton(design):
        return newton(design.link, objective.uniform, tolerance, max_iterations)
    if type(objective) is Capacity and single_precision.suits(design, tolerance):
        return single_precision.in_single(design, objective, cull, tolerance, max_iterations)
    if not design.link.step_shape.numel():
        return greedy(design, objective, cull, tolerance, max_iterations)
    land = JointLandscape if isinstance(design.link, Link) else ParameterLandscape
    (link, X, _), *record = lbfgs(land(objective, design), design, tolerance, max_iterations, cull)
    return Outcome(link.Q, *record, X, link.twist)  # type: ignore[call-arg]
