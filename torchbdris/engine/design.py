"""What passes between the engine and a method."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.data.solution import extended


class Design(NamedTuple):
    """N candidates, scaled to unit power and noise.

    Attributes:
        link: a `Link`, or a `ParametrisedLink`, which answers in the same way.
        X: the objective's variables for the transmitter, or `None` before they have a start.
        tensors: the objective's further inputs.
    """

    link: Any
    X: Tensor | None = None
    tensors: tuple[Tensor, ...] = ()


class Outcome(NamedTuple):
    """What a method found for N channels.

    Attributes:
        Q: that of the link: its factor `(N, groups, r, r)`, or its parameters `(N, P)`.
        history: the value in nats at the start and after each iteration, `(N, T)`. Entries from `iterations` on are
            replaced by the final value.
        iterations: `(N,)`.
        converged: `(N,)`.
        X: the objective's variables, if it has any.
        core: `T` in `Θ = QTQᵀ`, if the surface is not symmetric.
    """

    Q: Tensor
    history: Tensor
    iterations: Tensor
    converged: Tensor
    X: Tensor | None = None
    core: Tensor | None = None


def closed_form_outcome(link: Any, X: Tensor | None = None) -> Outcome:
    """The outcome of a closed form."""
    iterations = torch.zeros(link.Q.shape[0], dtype=torch.long, device=link.Q.device)
    return Outcome(link.Q, link.Q.real.new_zeros(link.Q.shape[0], 1), iterations, iterations == 0, X, link.core)


def outcome_of(design: Design, history: Tensor, iterations: Tensor, converged: Tensor) -> Outcome:
    """Return the outcome of a method which ends at `design`."""
    return Outcome(design.link.Q, history, iterations, converged, design.X, design.link.core)


def updated(outcome: Outcome, rows: Tensor, part: Outcome) -> Outcome:
    """Return `outcome`, with `part` in place of the channels at `rows`."""
    length = max(outcome.history.shape[1], part.history.shape[1])
    outcome, part = (each._replace(history=extended(each.history, length)) for each in (outcome, part))
    return trees.put(outcome, rows, part)


def joint_gradient(S: Tensor | None, E: Tensor) -> Tensor:
    """Join the gradients of the surface and of the precoder into one real row `(N, 1, P)`.

    The gradient `S` of the blocks comes first, if the surface moves. Then come those in the real and the imaginary
    parts of `X`, from `E`.
    """
    if S is not None and not E.numel():
        return S.flatten(1).unsqueeze(1)
    parts = 2 * torch.view_as_real(E.resolve_conj()).reshape(E.shape[0], 1, -1)
    return parts if S is None else torch.cat([S.flatten(1).unsqueeze(1), parts], 2)


def moved(design: Design, step: Tensor, surface_moves: bool = True, *, symmetrise: bool = False) -> Design:
    """Return `design` after a `step` that is laid out as `joint_gradient` is.

    `symmetrise` is for a step that need not respect the surface's symmetry.
    """
    link, X, tensors = design
    assert X is not None
    S, change = step.tensor_split([surface_moves * link.step_shape.numel()], 2)
    if X.numel():
        X = X + torch.complex(*change.reshape(*X.shape, 2).unbind(-1))
    if surface_moves:
        S = S.reshape(S.shape[0], *link.step_shape)
        link = link.stepped((S + S.mT) / 2 if symmetrise and S.ndim > 2 and link.core is None else S)
    return Design(link, X, tensors)
