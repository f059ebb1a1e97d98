"""What a warm start promises: to end no lower than it began, and to let a stream that is off come back."""

import warnings
from collections.abc import Callable

import torch

from torchbdris.core import trees
from torchbdris.core.linalg import eigh, identity
from torchbdris.data.feasibility import departures
from torchbdris.data.surface import Surface
from torchbdris.engine.design import Design, Outcome
from torchbdris.objectives.base import Objective
from torchbdris.solvers.transmitter import best_transmitter

# A direction with less than this share of the strongest one's power is off. No gradient would turn it on again.
_OFF = 1e-3
# In nats. A method that loses more than this was not at rest at its start.
_ROUNDING = 1e-4


def warmed(search: Callable[..., Outcome], objective: Objective, design: Design) -> Outcome:
    """`search(design, *rivals)` from the best transmitter on the start's surface; or the start, if better."""
    start = best_transmitter(design, objective)
    design, Heq, rivals = design._replace(X=start.X), design.link.equivalent(), []
    assert start.X is not None
    if objective._moving(Heq, start.X).numel():
        W = objective.precoder(Heq, start.X)
        powers, _ = eigh(W.mH @ W)
        off = (powers[..., :1] < _OFF * powers[..., -1:]).flatten(1).any(1)
        # The surface was shaped without that stream, so it may pay only once the surface has moved too.
        rivals = (
            [design._replace(X=trees.choose(off, objective._start(Heq, design.tensors), start.X))] if off.any() else []
        )
    outcome = search(design, *rivals)
    floor = objective._nats(Heq, start.X, *design.tensors)
    shortfall = floor - outcome.history[:, -1]
    stayed = outcome._replace(Q=start.Q, twist=start.twist, converged=outcome.converged & (shortfall < _ROUNDING))
    outcome = trees.choose(shortfall > 0, stayed._replace(X=None if outcome.X is None else start.X), outcome)
    return outcome._replace(history=torch.maximum(outcome.history, floor[:, None]))


def warn_if_moved(start: Surface, group_size: int, reciprocal: bool, consequence: str, stacklevel: int = 4) -> None:
    """Warn if `start` is not feasible. Having no surface at all is no fault."""
    if start.factor is None:
        matrix = start.compact().leading.detach()
        start = Surface(None, torch.where(matrix.any((-2, -1), keepdim=True), matrix, identity(matrix)))
    if faults := departures(start, group_size, symmetric=reciprocal, lossless=True):
        warnings.warn(
            f"the start was moved to the nearest feasible surface, since {'; '.join(faults)}; {consequence}. "
            "tb.assess scores a surface as it is",
            stacklevel=stacklevel,
        )
