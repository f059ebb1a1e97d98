"""The compact forms of a surface: a factor, the reduced space in which that is sought, and a table of states.

A factor `V`, `(..., groups, k, r)`, has orthonormal columns and stands for the blocks `Θ = VVᵀ + NNᵀ`, where `N` is an
orthonormal basis of the complement of `V`. The channel that was solved sees only the first term. A surface
without symmetry has a unitary core `T`, `(..., groups, r, r)`, and the blocks `VTVᵀ + NNᵀ`.

A group meets the antennas in only a few directions. Their orthonormal basis `U` spans the reduced space, and `V = UQ`.

An element of a discrete surface takes one of a table of reflections, its `states` `(L,)`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.autodiff import differentiated, tracing
from torchbdris.core.decompositions import gram_qr, pseudo_inverse, qr
from torchbdris.core.linalg import energy, inverted
from torchbdris.core.takagi import project

# A share of a row's energy that is rounding.
_OUTSIDE = 1e-12
_MOST_ENTRIES = 2**22


def low_rank(V: Tensor, core: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return `L` and `R` with `Θ = I + LRᵀ`, for the `NNᵀ` nearest to the identity. If `V` is square, `Θ = LRᵀ`.

    Turn `V` into `U` with `UᵀU` real and positive semidefinite. Then `X = Re U` has singular values of at least 1/√2,
    and `NNᵀ = I + UUᵀ − 2 X (XᵀX)⁻¹ Xᵀ`.
    """
    left = V if core is None else V @ core.to(V.dtype)
    if V.shape[-1] == V.shape[-2]:
        return left, V
    U = V @ project(V.mT @ V).conj()
    X = U.real
    dual = X @ inverted(X.mT @ X)
    return torch.cat([left, U, -2 * dual], -1), torch.cat([V, U, X], -1)


def product(A: Tensor, B: Tensor) -> Tensor:
    """Return `A @ B`, without a copy of `A` along an axis that it is broadcast over, such as the subcarriers."""
    return torch.einsum("...ij,...jk->...ik", A, B)


def scatter(factor: Tensor, columns: Tensor, core: Tensor | None = None) -> Tensor:
    """Return `Θ columns` for `columns` `(..., M, n)`, without forming `Θ`."""
    V = factor.to(columns.dtype)
    columns = columns.unflatten(-2, V.shape[-3:-1])
    left, right = low_rank(V, core)
    scattered = product(left, product(right.mT, columns))
    return (scattered if V.shape[-1] == V.shape[-2] else columns + scattered).flatten(-3, -2)


def scatter_blocks(blocks: Tensor, columns: Tensor) -> Tensor:
    """Return `Θ columns` for the diagonal `blocks` of `Θ`, `(..., groups, k, k)`. A whole matrix is one block."""
    if blocks.shape[-1] == 1:
        return blocks.squeeze(-1) * columns
    return product(blocks, columns.unflatten(-2, blocks.shape[-3:-1])).flatten(-3, -2)


def reflected(factor: Tensor, F: Tensor, G: Tensor, core: Tensor | None = None) -> Tensor:
    """Return `F Θ Gᴴ`.

    On the channel that was solved, `FN` and `NᵀGᴴ` both vanish, so even the derivative needs no `N`.
    """
    V = factor.to(F.dtype)
    if V.shape[-1] < V.shape[-2] and not tracing():
        A, B = (product(link.unflatten(-1, V.shape[-3:-1]).transpose(-3, -2), V) for link in (F, G.conj()))
        if _holds_all(A, F) and _holds_all(B, G):
            return ((A if core is None else product(A, core.to(V.dtype))) @ B.mT).sum(-3)
    return product(F, scatter(V, G.mH, core))


def _holds_all(coordinates: Tensor, link: Tensor, error: float = _OUTSIDE) -> bool:
    """Whether `coordinates` `(..., groups, n, r)` hold all the energy of each row of `link`."""
    inside, whole = energy(coordinates.detach().transpose(-3, -2)), energy(link.detach().unsqueeze(-2))
    return bool(((whole - inside).abs() <= error * whole).all())


def lies_within(link: Tensor, V: Tensor, error: float = _OUTSIDE) -> bool:
    """Whether no row of `link` is zero, and the orthonormal columns `V` hold each but for this share of its energy."""
    rows = link.detach().to(V.dtype)
    return bool(rows.any(-1).all()) and _holds_all((rows @ V.detach()).unsqueeze(-3), rows, error)


def diagonal_blocks(matrix: Tensor, size: int) -> Tensor:
    """Cut `(..., M, M)` into its diagonal blocks `(..., groups, size, size)`."""
    return matrix.unflatten(-1, (-1, size)).unflatten(-3, (-1, size)).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def block_diagonal(blocks: Tensor) -> Tensor:
    """Join the blocks `(..., groups, k, k)` into a matrix `(..., M, M)`."""
    if blocks.shape[-3] == 1:
        return blocks.squeeze(-3)
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2, -1)


class Reduction(NamedTuple):
    """A basis `U` of the reduced space, with `columns = U* coordinates` and `lift(Q) = UQ`.

    `U` costs as much to form as the rest of the reduction, so it stays a product until it is used.
    """

    coordinates: Tensor
    lift: Callable[[Tensor], Tensor]


def reduce(*parts: Tensor, unreduced: bool = False) -> Reduction:
    """Reduce columns `(N, groups, k, n)` to `min(k, n)` rows. `unreduced` keeps all `k`.

    The columns come in `parts`, such as `Fᵀ` and `Gᴴ`, since for large M one more copy would double the time.
    """
    if unreduced or parts[0].shape[-2] <= sum(part.shape[-1] for part in parts):
        return Reduction(torch.cat(parts, -1), torch.clone)
    if not differentiated(*parts):
        spanning, mixing, R = gram_qr(*parts)
        return Reduction(R, partial(_lift, spanning, mixing))
    columns = torch.cat(parts, -1)
    basis = qr(columns.detach())[0]
    # QR has no derivative at deficient rank. Hold the basis fixed instead, and add the first-order tilt of its span.
    coordinates = basis.mH @ columns
    outside = columns - basis @ coordinates
    lengths = torch.linalg.vector_norm(coordinates.detach(), dim=-2, keepdim=True)
    lengths = torch.where(lengths > 0, lengths, 1)
    tilt = ((outside - outside.detach()) / lengths) @ pseudo_inverse(coordinates.detach() / lengths, 1e-10)
    return Reduction(coordinates, partial(torch.matmul, (basis + tilt).conj()))


def _lift(spanning: Tensor, mixing: Tensor, Q: Tensor) -> Tensor:
    return (spanning @ (mixing @ Q.conj())).conj_physical()


def merits(states: Tensor, direction: Tensor, weight: Tensor) -> Tensor:
    """Return `2 Re(direction s) − weight |s|²` for each state `s`, on a new last axis."""
    table = torch.stack([2 * states.real, -2 * states.imag, -states.abs().square()])
    return torch.stack([direction.real, direction.imag, weight.expand(direction.shape)], -1) @ table


def nearest_states(states: Tensor, theta: Tensor) -> Tensor:
    """The index of the one that is nearest to each reflection."""
    pieces = theta.flatten().split(max(1, _MOST_ENTRIES // len(states)))
    return torch.cat([(states - some[:, None]).abs().argmin(1) for some in pieces]).view(theta.shape)
