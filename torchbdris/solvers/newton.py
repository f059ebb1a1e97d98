"""Damped Newton steps on the waterfilled capacity, with its exact Hessian, for links with few unknowns."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.capacity import rate_and_weights
from torchbdris.core.linalg import diagonal, select, svd
from torchbdris.core.link import Link
from torchbdris.core.loop import LoopState, Record, iterate, threshold
from torchbdris.core.manifold import LONGEST_STEP
from torchbdris.core.trees import choose, take

# A Hessian costs three steps, so a channel keeps its own while each step cuts the promised gain by this factor.
_GOOD_PROGRESS = 20
_RETRIES = 3
# Newton needs a third of the iterations, but each costs the cube of the unknowns. 36 is a fully connected 4x4 link.
_MOST_UNKNOWNS, _MOST_ANTENNAS = 36, 8


class Basis(NamedTuple):
    """Tables for an orthonormal basis `Eₚ = c (eᵢeⱼᵀ + eⱼeᵢᵀ)` of the block-diagonal symmetric matrices."""

    blocks: Tensor  # The blocks of each Eₚ, flattened, (P, groups r²).
    traces: Tensor  # Their transpose, as complex numbers, for tr(Z Eₚ).
    ends: Tensor  # √c eᵢ for every p, then √c eⱼ, (groups r, 2P).
    products: Tensor  # tr(Eₖ Eₚ E_q), (P, P²).


@lru_cache(maxsize=32)
def basis_for(groups: int, rank: int, device: torch.device) -> Basis:
    units = torch.eye(groups * rank, dtype=torch.float64, device=device).view(groups, rank, -1)
    i, j = torch.triu_indices(rank, rank, device=device)
    root = (2 + 2 * (i == j).double()).pow(-0.25)[:, None]
    first, second = ((units[:, index] * root).flatten(0, 1) for index in (i, j))
    E = first[:, :, None] * second[:, None] + second[:, :, None] * first[:, None]
    blocks = torch.einsum("pgigj->pgij", E.view(-1, groups, rank, groups, rank)).flatten(1)
    products = torch.einsum("kab,pbc,qca->kpq", E, E, E).flatten(1)
    ends = torch.cat([first, second]).T.to(torch.complex64)
    return Basis(blocks, blocks.T.to(torch.complex128), ends, products.float())


class Expansion(NamedTuple):
    """A link in the singular bases of `Heq = U diag(values) Vᴴ`.

    A step `s` changes the rate by `−2 Im(z)·s − sᵀ stiffness s`, to second order.
    """

    A: Tensor  # UᴴA, (N, Nr, groups r).
    B: Tensor  # VᵀB, (N, Nt, groups r).
    values: Tensor
    weights: Tensor  # The rate's derivative in each squared value.
    z: Tensor  # tr(Z Eₚ), (N, P).

    def stiffness(self, basis: Basis) -> Tensor:
        """Return the negative Hessian `(N, P, P)` at fixed stream powers.

        Single precision will do, since it only steers the step.

        The surface's own curvature gives `tr(Z S²)`. The change `Δ = j A S Bᵀ` of `Heq` gives
        `Σ αᵢⱼ |Δᵢⱼ|² − βᵢⱼ Re(Δᵢⱼ Δⱼᵢ)`, with divided differences over the squared values as coefficients.
        """
        A, B, values, weights, z = self
        count, size = z.shape
        if A.shape != B.shape:
            n = max(A.shape[1], B.shape[1])
            A, B, values, weights = (
                torch.cat([x, x.new_zeros(count, n - x.shape[1], *x.shape[2:])], 1) for x in self[:4]
            )
        gains, weights = values.square().unsqueeze(1), weights.unsqueeze(1)
        used, gaps = gains * weights, gains.mT - gains
        distinct = gaps.abs() > 1e-6 * gains
        alpha = torch.where(distinct, (used.mT - used) / gaps, torch.addcmul(weights, weights, used, value=-1))
        beta = torch.where(distinct, (weights - weights.mT) / gaps, weights.square()) * (gains * gains.mT).sqrt()

        # Only the product of A and B has a scale of its own, so each alone might not fit single precision.
        balance = torch.linalg.vector_norm(torch.view_as_real(B), dim=(1, 2, 3)).clamp_min(1e-300).view(-1, 1, 1)
        single = {"dtype": torch.complex64, "memory_format": torch.contiguous_format}
        Ai, Aj = ((A * balance).to(**single) @ basis.ends).unsqueeze(2).chunk(2, 3)
        Bi, Bj = ((B / balance).to(**single) @ basis.ends).unsqueeze(1).chunk(2, 3)
        J = (Ai * Bj).addcmul_(Aj, Bi)
        J = torch.stack([J.real, J.imag], 1)
        KJ = J * alpha.float()[:, None, :, :, None]
        KJ.addcmul_(J.transpose(2, 3), torch.stack([beta, -beta], 1).float().unsqueeze(4))
        own = (z.real.float() @ basis.products).view(count, size, size)
        return own.baddbmm_(J.view(count, -1, size).mT, KJ.view(count, -1, size), alpha=-1)


def expand(link: Link, uniform: bool, basis: Basis) -> tuple[Tensor, Expansion]:
    """The rate in nats, and its expansion."""
    U, values, Vh = svd(link.equivalent())
    rate, weights = rate_and_weights(values, Vh.shape[1], uniform)
    At, Bt = torch.bmm(link.At.flatten(1, 2), U.conj()), torch.bmm(link.Bt.flatten(1, 2), Vh.mH)
    streams, blocks = values.shape[1], (-1, link.ports.shape[2], values.shape[1])
    weighted = Bt.narrow(2, 0, streams) * (weights * values).unsqueeze(1)
    Z = torch.bmm(weighted.view(blocks), At.narrow(2, 0, streams).view(blocks).mT)
    return rate, Expansion(At.mT, Bt.mT, values, weights, torch.mm(Z.view(rate.shape[0], -1), basis.traces))


def suits_newton(link: Link) -> bool:
    if not link.plain:
        return False
    _, groups, rank, _ = link.ports.shape
    return groups * rank * (rank + 1) // 2 <= _MOST_UNKNOWNS and sum(link.widths) <= _MOST_ANTENNAS


class _Model(NamedTuple):
    """The damped stiffness `LLᵀ`, and the Newton step `−L⁻ᵀ half` that it gives."""

    damping: Tensor
    L: Tensor
    half: Tensor
    predicted_gain: Tensor  # The gain to expect. NaN where the damped stiffness is not positive definite.


@dataclass
class _Iterate(LoopState):
    expansion: Expansion
    model: _Model
    stale: Tensor
    boost: Tensor  # Damping that failed steps have added, (N, 1).


def newton(link: Link, uniform: bool, tolerance: float, max_iterations: int) -> tuple[Link, Record]:
    """Maximise the capacity by damped Newton steps.

    Each iteration tries one step, so that no channel waits for another's search. A failure raises the damping.
    """
    count, groups, rank = link.ports.shape[:3]
    basis = basis_for(groups, rank, link.ports.device)

    def step(state: _Iterate, iteration: int) -> _Iterate:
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
        return _Iterate(link, rate, stop, converged, expansion, updated, stale, boost)

    rate, expansion = expand(link, uniform, basis)
    never, boost = torch.zeros_like(rate, dtype=torch.bool), rate.new_zeros(count, 1)
    state = _Iterate(link, rate, never, never, expansion, _factored(expansion, boost, basis), never, boost)
    return iterate(state, step, max_iterations)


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


def _refreshed(state: _Iterate, basis: Basis) -> _Model:
    stale = state.stale.nonzero().view(-1)
    if stale.shape == state.stale.shape:
        return _factored(state.expansion, state.boost, basis)
    if stale.numel():
        fresh = _factored(take(state.expansion, stale), take(state.boost, stale), basis)
        for whole, part in zip(state.model, fresh, strict=True):
            whole.index_copy_(0, stale, part)
    return state.model
