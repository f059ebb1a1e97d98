"""The exact gradient and Hessian of the capacity, in the P coordinates of a direction `S`."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.capacity import rate_and_weights
from torchbdris.core.linalg import svd
from torchbdris.core.link import Link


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
