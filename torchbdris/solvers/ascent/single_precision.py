"""The default method for large blocks, whose matrix products are several times as fast in single precision.

The result is made unitary in double precision and measured there. A channel that single precision did not resolve goes
on in double.
"""

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.capacity import rate_and_gradient
from torchbdris.core.linalg import identity
from torchbdris.core.link import Link
from torchbdris.core.manifold import ascent, series_step
from torchbdris.engine.design import Design, Outcome, updated
from torchbdris.objectives.formulations import Formulation
from torchbdris.solvers.ascent.landscape import JointLandscape
from torchbdris.solvers.ascent.lbfgs import lbfgs
from torchbdris.solvers.ascent.loop import Pruning

_SMALLEST_BLOCK, _FINEST_TOLERANCE = 14, 1e-6
# In nats. An error of the rate is of first order in the rounding, and the loss at the optimum of second.
_AGREEMENT, _LOWEST_RATE = 3e-4, 1e-3


def suits(design: Design, tolerance: float) -> bool:
    return design.link.plain and design.link.ports.shape[2] >= _SMALLEST_BLOCK and tolerance >= _FINEST_TOLERANCE


class _Single(JointLandscape):
    slack = 3e-5

    def __init__(self, objective: Formulation, like: Design) -> None:
        super().__init__(objective, like)
        self._uniform = objective.uniform

    def measure(self, point: Design) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        Heq = point.link.equivalent()
        rate, D = rate_and_gradient(Heq.nan_to_num(0, 0, 0).to(torch.complex128), self._uniform)
        Z = point.link.sensitivity(D.to(Heq.dtype))
        return rate, ascent(Z).reshape(len(Z), 1, -1), (Z, D, Heq)

    def move(self, point: Design, step: Tensor) -> Design:
        return Design(point.link._replace(ports=series_step(step.view(-1, *self._blocks), point.link.ports)))


def in_single(
    design: Design, objective: Formulation, prune: Pruning | None, tolerance: float, max_iterations: int
) -> Outcome:
    link = design.link
    # Only the product of A and B has a scale of its own, so each alone might not fit single precision.
    balance = (
        torch.linalg.vector_norm(torch.view_as_real(link.Bt), dim=(1, 2, 3, 4)).clamp_min(1e-300).view(-1, 1, 1, 1)
    )
    narrow = trees.each(
        lambda x: x.to(torch.complex64), Link.at_identity(link.direct, link.At * balance, link.Bt / balance)
    )
    rough, history, iterations, converged = lbfgs(
        _Single(objective, design), Design(narrow), tolerance, max_iterations, prune
    )
    U = rough.link.Q.to(torch.complex128)
    for _ in range(3):
        # Newton-Schulz steps, each of which squares the distance from unitary.
        excess = U.mH @ U - identity(U)
        U = U - U @ excess / 2
        if not torch.view_as_real(excess).abs().amax() > 1e-7:
            break
    sound = torch.view_as_real(excess).abs().flatten(1).amax(1) <= 1e-7
    link = link.rotated(trees.choose(sound, U, identity(U).expand_as(U)))
    rate = rate_and_gradient(link.equivalent(), objective.uniform)[0]
    resolved = sound & ((rate - history[:, -1]).abs() < _AGREEMENT) & (rate > _LOWEST_RATE)
    history = torch.minimum(history.cummax(1).values, rate[:, None])
    history = torch.where(
        torch.arange(history.shape[1], device=rate.device) < iterations[:, None], history, rate[:, None]
    )
    first = Outcome(link.Q, history, iterations, converged, design.X)
    rows = (~resolved).nonzero().view(-1)
    if not len(rows):
        return first
    # These start again in double precision from where they are, and their record with them.
    design = trees.take(design._replace(link=link), rows)
    point, *record = lbfgs(JointLandscape(objective, design), design, tolerance, max_iterations)
    return updated(first, rows, Outcome(point.link.Q, *record, point.X))  # type: ignore[call-arg]
