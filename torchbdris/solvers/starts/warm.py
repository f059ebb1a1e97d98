"""What a warm start promises: to end no lower than it began, and to let a stream that is off come back."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.core import trees
from torchbdris.core.linalg import eigh
from torchbdris.core.partition import Partition
from torchbdris.data.feasibility import SINGLE, beyond_rounding
from torchbdris.data.surface import Surface
from torchbdris.engine.design import Design, Outcome
from torchbdris.objectives.formulations import Formulation
from torchbdris.solvers.starts.floor import improved
from torchbdris.solvers.transmitter import best_transmitter

# A direction with less than this share of the strongest one's power is off. No gradient would turn it on again.
_OFF = 1e-3
# In nats. A method that loses more than this was not at rest at its start.
_ROUNDING = 1e-4
# A surface from which one projection of the gradient gains this many nats is near no optimum.
_FAR = 0.1


def from_warm_start(
    search: Callable[..., Outcome], afresh: Callable[[Design], Outcome] | None, objective: Formulation, design: Design
) -> Outcome:
    """Run `search` from the best precoder for the start's surface.

    If the start is better than the result, it is kept.

    A surface that was shaped for other streams leads to a poor optimum, so such channels get the search `afresh` too.
    """
    start = best_transmitter(design, objective)
    assert start.X is not None
    link, X, tensors = design = design._replace(X=start.X)
    Heq = link.equivalent()
    floor = objective.nats(Heq, start.X, *tensors)
    searched = objective.moving(Heq, start.X).numel() > 0
    outcome = search(design, *_with_all_streams(design, Heq, objective) if searched else ())
    if searched and afresh is not None:
        aligned_to = link.aligned_to(objective.gradients(Heq, start.X, *tensors).D)
        far = objective.nats(aligned_to.equivalent(), start.X, *tensors) > floor + _FAR
        outcome = improved(outcome, far, afresh, Design(link.at_origin(), None, tensors))
    shortfall = floor - outcome.history[:, -1]
    stayed = outcome._replace(Q=start.Q, core=start.core, converged=outcome.converged & (shortfall < _ROUNDING))
    outcome = trees.choose(shortfall > 0, stayed._replace(X=None if outcome.X is None else X), outcome)
    return outcome._replace(history=torch.maximum(outcome.history, floor[:, None]))


def _with_all_streams(design: Design, Heq: Tensor, objective: Formulation) -> list[Design]:
    """A further start, since a stream that is off may pay only once the surface has moved. Others repeat their own."""
    assert design.X is not None
    W = objective.precoder(Heq, design.X)
    powers, _ = eigh(W.mH @ W)
    off = (powers[..., :1] < _OFF * powers[..., -1:]).flatten(1).any(1)
    return [design._replace(X=trees.choose(off, objective.start(Heq, design.tensors), design.X))] if off.any() else []


def warn_if_moved(
    start: Surface, architecture: Architecture, consequence: str, stacklevel: int = 5, moved: Surface | None = None
) -> None:
    """Warn if `start` is not feasible, or is not the surface that it has been `moved` to."""
    faults = architecture._violations(start)
    if not faults and moved is not None and moved.factor is None:
        given = start.blocks_of(Partition(moved.elements, moved.leading.shape[-1])).detach()
        change = (moved.leading - given) / given.abs().amax((-3, -2, -1), keepdim=True).clamp_min(1)
        faults = beyond_rounding({"no such surface was found: the change of an entry": change}, start, SINGLE)
    if faults:
        warnings.warn(
            f"the start was moved to the nearest feasible surface, since {'; '.join(faults)}; {consequence}. "
            "tb.assess scores a surface as it is",
            stacklevel=stacklevel,
        )
