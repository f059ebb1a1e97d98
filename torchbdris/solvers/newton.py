"""Damped Newton steps on the waterfilled capacity, with its exact Hessian, for links with few unknowns."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.core.capacity import rate_and_weights
from torchbdris.core.decompositions import quick_svd
from torchbdris.core.devices import surely
from torchbdris.core.linalg import diagonal, select
from torchbdris.core.link import Link
from torchbdris.core.loop import LoopState, Record, iterate, threshold
from torchbdris.core.manifold import LONGEST_STEP
from torchbdris.core.trees import choose, renewed

# A Hessian costs three steps, so a channel keeps its own while each step cuts the promised gain by this factor.
_GOOD_PROGRESS = 20.0
# The damping is these shares of the curvature's size and of the gradient's. So convergence stays quadratic, also where
# the optimum is not isolated.
_DAMPING = (1e-6, 0.1)
_RETRIES = 3
# Newton needs a third of the iterations, but each costs the cube of the unknowns. 36 is a fully connected 4x4 link.
_MOST_UNKNOWNS, _MOST_ANTENNAS = 36, 8


class Basis(NamedTuple):
    """Tables for an orthonormal basis `Eₚ = c (eᵢeⱼᵀ + eⱼeᵢᵀ)` of the block-diagonal symmetric matrices."""

    blocks: Tensor  # The blocks of each Eₚ, flattened, (P, groups r²).
    traces: Tensor  # Their transpose, for tr(Z Eₚ).
    ends: Tensor  # √c eᵢ for every p, then √c eⱼ, (groups r, 2P).
    products: Tensor  # tr(Eₖ Eₚ E_q), (P, P²).
    signs: Tensor  # Conjugates a real and an imaginary part.
    damping: Tensor  # `_DAMPING` as a column.


@lru_cache(maxsize=32)
def basis_for(groups: int, rank: int, device: torch.device) -> Basis:
    real: dict[str, Any] = {"dtype": torch.float64, "device": device}
    units = torch.eye(groups * rank, **real).view(groups, rank, -1)
    i, j = torch.triu_indices(rank, rank, device=device)
    root = (2 + 2 * (i == j).double()).pow(-0.25)[:, None]
    first, second = ((units[:, index] * root).flatten(0, 1) for index in (i, j))
    E = first[:, :, None] * second[:, None] + second[:, :, None] * first[:, None]
    blocks = torch.einsum("pgigj->pgij", E.view(-1, groups, rank, groups, rank)).flatten(1)
    return Basis(
        blocks,
        traces=blocks.T.contiguous(),
        ends=torch.cat([first, second]).T.to(torch.complex64).contiguous(),
        products=torch.einsum("kab,pbc,qca->kpq", E, E, E).flatten(1).float().contiguous(),
        signs=torch.linspace(1, -1, 2, **real).float().view(2, 1, 1, 1),
        damping=torch.linspace(*_DAMPING, 2, **real).view(2, 1),
    )


class Expansion(NamedTuple):
    """A link in the singular bases of `Heq = U diag(values) Vᴴ`.

    A step `s` changes the rate by `−2 Im(z)·s − sᵀ stiffness s`, to second order.
    """

    A: Tensor  # UᴴA, (N, Nr, groups r).
    B: Tensor  # VᵀB, (N, Nt, groups r).
    values: Tensor  # (N, streams, 1).
    weights: Tensor  # The rate's derivative in each squared value.
    z: Tensor  # The real and imaginary parts of tr(Z Eₚ), (N, 2, P).

    def stiffness(self, basis: Basis) -> Tensor:
        """Return the negative Hessian `(N, P, P)` at fixed stream powers.

        Single precision will do, since it only steers the step.

        The surface's own curvature gives `tr(Z S²)`. The change `Δ = j A S Bᵀ` of `Heq` gives
        `Σ αᵢⱼ |Δᵢⱼ|² − βᵢⱼ Re(Δᵢⱼ Δⱼᵢ)`, with divided differences over the squared values as coefficients.
        """
        A, B, values, weights, z = self
        count, n, size = z.shape[0], max(A.shape[1], B.shape[1]), z.shape[2]
        if A.shape != B.shape:
            A, B, values, weights = (torch.nn.functional.pad(x, (0, 0, 0, n - x.shape[1])) for x in self[:4])
        gains = values * values
        gaps = gains - gains.mT
        slopes = torch.where(gaps.abs() > 1e-6 * gains, (weights.mT - weights) / gaps, weights * weights)
        alpha = torch.addcmul(weights, gains.mT, slopes, value=-1).float().view(count, 1, n, n, 1)
        beta = (slopes * values * values.mT).float().view(count, 1, n, n, 1)

        # Only the product of A and B has a scale of its own, so each alone might not fit single precision.
        balance = torch.view_as_real(B).abs().amax((1, 2, 3)).clamp_min_(1e-300).view(-1, 1, 1)
        A, B = (x.to(torch.complex64).flatten(0, 1) for x in (A * balance, B / balance))
        Ai, Aj = torch.mm(A, basis.ends).view(count, n, 1, 2, size).unbind(3)
        Bi, Bj = torch.mm(B, basis.ends).view(count, 1, n, 2, size).unbind(3)
        J = torch.view_as_real((Ai * Bj).addcmul_(Aj, Bi)).movedim(4, 1).contiguous()
        KJ = (J * alpha).addcmul_(J.transpose(2, 3), beta * basis.signs)
        own = torch.mm(z.select(1, 0).float(), basis.products).view(count, size, size)
        return own.baddbmm_(J.view(count, -1, size).mT, KJ.view(count, -1, size), alpha=-1)


def expand(link: Link, uniform: bool, basis: Basis) -> tuple[Tensor, Expansion]:
    """The rate in nats, and its expansion."""
    (count, nr, nt), (_, groups, rank, _) = link.direct.shape, link.ports.shape
    A, B, _ = link.ports.flatten(1, 2).mT.split_with_sizes((nr, nt, rank), 1)
    # That of the conjugate has both bases as the next line needs them.
    U, values, Vh = quick_svd(torch.baddbmm(link.direct, A, B.mT).conj_physical_())
    A, B = torch.bmm(U.mT, A), torch.bmm(Vh, B)
    rate, weights = rate_and_weights(values, nt, uniform)
    values, weights = values.unsqueeze(2), weights.unsqueeze(2)
    heard, sent = (A, B) if nr == nt else (A[:, :nt], B[:, :nr])
    heard = heard * (weights * values)
    if groups > 1:
        heard, sent = (x.unflatten(2, (groups, rank)).transpose(1, 2).flatten(0, 1) for x in (heard, sent))
    Z = torch.view_as_real(torch.bmm(sent.mT, heard)).view(count, -1, 2)
    return rate, Expansion(A, B, values, weights, torch.mm(Z.mT.flatten(0, 1), basis.traces).view(count, 2, -1))


def suits_newton(link: Link) -> bool:
    if not link.plain:
        return False
    _, groups, rank, _ = link.ports.shape
    return groups * rank * (rank + 1) // 2 <= _MOST_UNKNOWNS and sum(link.widths) <= _MOST_ANTENNAS


class _Model(NamedTuple):
    """The damped stiffness `LLᵀ`, and the Newton step `−half L⁻¹`. `L` is NaN where no damping made it definite."""

    damping: Tensor
    L: Tensor
    half: Tensor
    predicted_gain: Tensor


@dataclass
class _Iterate(LoopState):
    expansion: Expansion
    model: _Model
    earlier_gain: Tensor  # The one that was predicted for the last step.
    boost: Tensor  # Damping that failed steps have added, (N, 1).


def newton(link: Link, uniform: bool, tolerance: float, max_iterations: int) -> tuple[Link, Record]:
    """Maximise the capacity by damped Newton steps.

    Each iteration tries one step, so that no channel waits for another's search. A failure raises the damping.
    """
    count, groups, rank = link.ports.shape[:3]
    basis = basis_for(groups, rank, link.ports.device)
    factored = partial(_factored, basis)

    def step(state: _Iterate, iteration: int) -> _Iterate:
        model = state.model
        if iteration:
            stale = (model.predicted_gain * _GOOD_PROGRESS < state.earlier_gain).logical_not_()
            model = renewed(model, stale, factored, state.expansion, state.boost)
        s = torch.linalg.solve_triangular(model.L, model.half, upper=False, left=False)
        s = s.flatten(1).double().nan_to_num_(0, 0, 0)
        s /= torch.linalg.vector_norm(s, dim=1, keepdim=True).div_(-LONGEST_STEP).clamp_max_(-1)
        link = state.point.stepped(torch.mm(s, basis.blocks).view(-1, groups, rank, rank))
        rate, expansion = expand(link, uniform, basis)
        boost, hopeless = state.boost * 0.25, None
        if not surely(better := rate > state.value):
            link, rate, expansion = choose(better, (link, rate, expansion), (state.point, state.value, state.expansion))
            scale = torch.linalg.vector_norm(expansion.z.flatten(1), dim=1, keepdim=True)
            boost = select(better, boost, torch.maximum(3 * model.damping, 1e-3 * scale))
            hopeless = ~(boost < 1e12 * scale).view(-1)
        updated = _model(model.damping, model.L, expansion)
        converged = updated.predicted_gain <= threshold(rate, tolerance)
        stop = converged if hopeless is None else converged | hopeless
        return _Iterate(link, rate, stop, converged, expansion, updated, model.predicted_gain, boost)

    rate, expansion = expand(link, uniform, basis)
    never, boost = torch.zeros_like(rate, dtype=torch.bool), rate.new_zeros(count, 1)
    state = _Iterate(link, rate, never, never, expansion, factored(expansion, boost), rate, boost)
    return iterate(state, step, max_iterations, pure=True)


def _model(damping: Tensor, L: Tensor, expansion: Expansion) -> _Model:
    half = torch.linalg.solve_triangular(L.mT, expansion.z.narrow(1, 1, 1).float(), upper=True, left=False)
    return _Model(damping, L, half, torch.bmm(half, half.mT).view(-1))


def _factored(basis: Basis, expansion: Expansion, boost: Tensor) -> _Model:
    sizes = torch.linalg.vector_norm(expansion.z, dim=2)
    damping = torch.addmm(boost, sizes, basis.damping).clamp_min_(1e-30)
    stiffness = expansion.stiffness(basis)
    diagonal(stiffness).add_(damping)
    return _model(*_definite(stiffness, damping, sizes, _RETRIES), expansion)


def _definite(stiffness: Tensor, damping: Tensor, sizes: Tensor, retries: int) -> tuple[Tensor, Tensor]:
    """Return the damping and `L`. Near a saddle more damping is needed, and trying it here saves a whole iteration."""

    def again(stiffness: Tensor, damping: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        if not retries:
            return damping, stiffness * torch.nan
        extra = torch.add(damping, sizes.narrow(1, 0, 1), alpha=1e-4).mul_(3.0)
        diagonal(stiffness).add_(extra)
        return _definite(stiffness, damping + extra, sizes, retries - 1)

    U, failed = torch.linalg.cholesky_ex(stiffness.mT, upper=True)
    return renewed((damping, U.mT), failed, again, stiffness, damping, sizes)
