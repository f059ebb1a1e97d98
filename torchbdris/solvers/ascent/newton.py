"""Damped Newton steps on the waterfilled capacity, for links with few unknowns."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.linalg import diagonal, select
from torchbdris.core.link import Link
from torchbdris.core.manifold import LONGEST_STEP
from torchbdris.core.trees import choose, take
from torchbdris.engine.design import Design, Outcome
from torchbdris.solvers.ascent.hessian import Basis, Expansion, basis_for, expand
from torchbdris.solvers.ascent.loop import LoopState, iterate, threshold

# A Hessian costs three steps, so a channel keeps its own while each step cuts the promised gain by this factor.
_GOOD_PROGRESS = 20
_RETRIES = 3
# Newton needs a third of the iterations, but each costs the cube of the unknowns. 36 is a fully connected 4x4 link.
_MOST_UNKNOWNS, _MOST_ANTENNAS = 36, 8


def suits_newton(design: Design) -> bool:
    if not design.link.plain:
        return False
    _, groups, rank, _ = design.link.ports.shape
    return groups * rank * (rank + 1) // 2 <= _MOST_UNKNOWNS and sum(design.link.widths) <= _MOST_ANTENNAS


class _Model(NamedTuple):
    """The damped stiffness `LLᵀ`, and the Newton step `−L⁻ᵀ half` that it gives."""

    damping: Tensor
    L: Tensor
    half: Tensor
    predicted_gain: Tensor  # The gain to expect. NaN where the damped stiffness is not positive definite.


@dataclass
class _State(LoopState):
    expansion: Expansion
    model: _Model
    stale: Tensor
    boost: Tensor  # Damping that failed steps have added, (N, 1).


def newton(link: Link, uniform: bool, tolerance: float, max_iterations: int) -> Outcome:
    """Maximise the capacity by damped Newton steps.

    Each iteration tries one step, so that no channel waits for another's search. A failure raises the damping.
    """
    count, groups, rank = link.ports.shape[:3]
    basis = basis_for(groups, rank, link.ports.device)

    def step(state: _State, iteration: int) -> _State:
        model = _refreshed(state, basis) if iteration else state.model
        definite = model.predicted_gain >= 0
        s = torch.linalg.solve_triangular(model.L.mT, model.half, upper=True).squeeze(2).double().nan_to_num_(0, 0, 0)
        s /= (torch.linalg.vector_norm(s, dim=1, keepdim=True) / -LONGEST_STEP).clamp_max_(-1)
        link = state.point.stepped(torch.mm(s, basis.blocks).view(-1, groups, rank, rank))
        rate, expansion = expand(link, uniform, basis)
        boost, hopeless = state.boost * 0.25, None
        better = definite & (rate >= state.value)
        if not better.all():
            link, rate, expansion = choose(better, (link, rate, expansion), (state.point, state.value, state.expansion))
            scale = torch.linalg.vector_norm(expansion.z, dim=1, keepdim=True)
            boost = select(better, boost, torch.maximum(3 * model.damping, 1e-3 * scale))
            hopeless = ~(boost < 1e12 * scale).view(-1)
        updated = _model(model.damping, model.L, expansion)
        converged = definite & (updated.predicted_gain <= threshold(rate, tolerance))
        stale = ~(updated.predicted_gain * _GOOD_PROGRESS < model.predicted_gain)
        stop = converged if hopeless is None else converged | hopeless
        return _State(link, rate, stop, converged, expansion, updated, stale, boost)

    rate, expansion = expand(link, uniform, basis)
    never, boost = torch.zeros_like(rate, dtype=torch.bool), rate.new_zeros(count, 1)
    state = _State(link, rate, never, never, expansion, _factored(expansion, boost, basis), never, boost)
    link, *record = iterate(state, step, max_iterations)
    return Outcome(link.Q, *record)


def _model(damping: Tensor, L: Tensor, expansion: Expansion) -> _Model:
    half = torch.linalg.solve_triangular(L, expansion.z.imag.float().unsqueeze(2), upper=False)
    return _Model(damping, L, half, half.square().sum((1, 2)))


def _factored(expansion: Expansion, boost: Tensor, basis: Basis) -> _Model:
    """Damping in proportion to the gradient keeps convergence quadratic, also where the optimum is not isolated."""
    scale, gradient_norm = torch.linalg.vector_norm(torch.view_as_real(expansion.z), dim=1, keepdim=True).unbind(2)
    damping = torch.add(boost, gradient_norm, alpha=0.1).add_(scale, alpha=1e-6).clamp_min_(1e-30)
    stiffness = expansion.stiffness(basis)
    diagonal(stiffness).add_(damping)
    L, failed = torch.linalg.cholesky_ex(stiffness)
    for _ in range(_RETRIES):
        # Near a saddle, more damping makes the stiffness definite. Trying it here saves a whole iteration.
        rows = failed.nonzero().view(-1)
        if not rows.numel():
            break
        before, part = damping[rows], stiffness[rows]
        extra = 3 * before + 3e-4 * scale[rows]
        diagonal(part).add_(extra)
        stiffness[rows], damping[rows] = part, before + extra
        L[rows], failed[rows] = torch.linalg.cholesky_ex(part)
    model = _model(damping, L, expansion)
    model.predicted_gain.masked_fill_(failed.bool(), torch.nan)
    return model


def _refreshed(state: _State, basis: Basis) -> _Model:
    stale = state.stale.nonzero().view(-1)
    if stale.shape == state.stale.shape:
        return _factored(state.expansion, state.boost, basis)
    if stale.numel():
        fresh = _factored(take(state.expansion, stale), take(state.boost, stale), basis)
        for whole, part in zip(state.model, fresh, strict=True):
            whole.index_copy_(0, stale, part)
    return state.model
