"""What a warm start promises: to end no lower than it began, and to let a stream that is off come back."""

import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.linalg import eigh, identity
from torchbdris.data.feasibility import departures
from torchbdris.data.surface import Surface
from torchbdris.engine.design import Design, Outcome
from torchbdris.objectives.base import Objective
from torchbdris.solvers.starts.surfaces import aimed_at, gaussian
from torchbdris.solvers.transmitter import best_transmitter

# A direction with less than this share of the strongest one's power is off. No gradient would turn it on again.
_OFF = 1e-3
# In nats. A method that loses more than this was not at rest at its start.
_ROUNDING = 1e-4
# A surface from which one aim gains this many nats is near no optimum, and gets so many random transmitters too.
_FAR, _FAR_STARTS = 0.1, 3


def warmed(search: Callable[..., Outcome], objective: Objective, design: Design) -> Outcome:
    """`search(design, *rivals)` from the best transmitter on the start's surface; or the start, if better."""
    start = best_transmitter(design, objective)
    design, Heq = design._replace(X=start.X), design.link.equivalent()
    assert start.X is not None
    floor = objective._nats(Heq, start.X, *design.tensors)
    searched = objective._moving(Heq, start.X).numel() > 0
    outcome = search(design, *_rivals(design, objective, floor) if searched else ())
    shortfall = floor - outcome.history[:, -1]
    stayed = outcome._replace(Q=start.Q, twist=start.twist, converged=outcome.converged & (shortfall < _ROUNDING))
    outcome = trees.choose(shortfall > 0, stayed._replace(X=None if outcome.X is None else start.X), outcome)
    return outcome._replace(history=torch.maximum(outcome.history, floor[:, None]))


def _rivals(design: Design, objective: Objective, floor: Tensor) -> list[Design]:
    """Further starts, if the surface was shaped for other streams. Other channels repeat their own."""
    (link, X, tensors), Heq = design, design.link.equivalent()
    assert X is not None

    def aimed(variables: Tensor) -> Design:
        return Design(aimed_at(link, objective.slopes(Heq, variables, *tensors).D), variables, tensors)

    W = objective.precoder(Heq, X)
    powers, _ = eigh(W.mH @ W)
    # A stream that is off may pay only once the surface has moved too.
    off = (powers[..., :1] < _OFF * powers[..., -1:]).flatten(1).any(1)
    rivals = [design._replace(X=trees.choose(off, objective._start(Heq, tensors), X))] if off.any() else []
    far = objective._nats(aimed(X).link.equivalent(), X, *tensors) > floor + _FAR
    for draw in range(_FAR_STARTS if far.any() else 0):
        variables = objective._start(Heq, tensors, partial(gaussian, (0, draw, 3), link.ports))
        rivals.append(trees.choose(far, aimed(variables), design))
    return rivals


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
