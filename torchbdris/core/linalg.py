"""Small batched helpers."""

import torch
from torch import Tensor

# Stands in for zero in a denominator. Its square and its reciprocal's square are still finite in double precision.
TINY = 1e-150
# A Gram matrix is cheaper to decompose, but loses as many digits as its condition number has.
LARGEST_GRAM_CONDITION = 1e6
# For fewer matrices, the calls that avoid an SVD cost more than the SVD.
FEWEST_FOR_GRAM = 32


def identity(matrix: Tensor) -> Tensor:
    """The identity that multiplies `matrix` from the right."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def energy(matrix: Tensor) -> Tensor:
    """The squared Frobenius norm over the last two axes."""
    parts = torch.view_as_real(matrix.resolve_conj()) if matrix.is_complex() else matrix[..., None]
    return parts.square().sum((-3, -2, -1))


def normalised(matrix: Tensor) -> Tensor:
    """Scaled to unit Frobenius norm. Zero stays zero, and passes no gradient."""
    size = energy(matrix)[..., None, None]
    return matrix * (torch.where(size > TINY, size, 1).rsqrt() * (size > TINY))


def phase(values: Tensor) -> Tensor:
    """`values / |values|`, and 1 at zero."""
    return values.sgn() + (values == 0)


def select(mask: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` for the channels where `mask` holds, and `old` for the others."""
    return torch.where(mask.view(-1, *[1] * (new.ndim - 1)), new, old)


def svd(X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The full `U`, `values`, `Vᴴ`, without gradients. Well-conditioned square matrices take half the time by `XᴴX`."""
    if X.ndim != 3 or X.shape[0] < FEWEST_FOR_GRAM or X.shape[1] != X.shape[2]:
        return torch.linalg.svd(X)
    negated, V = torch.linalg.eigh(torch.bmm(X.mH, X).neg_())
    values = negated.neg().sqrt_()
    U, Vh = torch.bmm(X, V * values.reciprocal().unsqueeze(1)), V.mH
    rest = (negated[:, -1] * LARGEST_GRAM_CONDITION >= negated[:, 0]).nonzero().view(-1)
    if rest.numel():
        Vh = Vh.resolve_conj()
        U[rest], values[rest], Vh[rest] = torch.linalg.svd(X[rest])
    return U, values, Vh
