"""Small batched helpers."""

import torch
from torch import Tensor

from torchbdris.core.autodiff import tracing

# Stands in for zero in a denominator. Its square and its reciprocal's square are still finite in double precision.
TINY = 1e-150
# A Gram matrix is cheaper to decompose, but loses as many digits as its condition number has.
LARGEST_GRAM_CONDITION = 1e6
# For fewer matrices, the calls that avoid an SVD cost more than the SVD.
FEWEST_FOR_GRAM = 32
# A basis from a Gram matrix is orthonormal to this many roundings.
_LARGEST_BASIS_CONDITION = 1e4
# The batched eigensolver of cuSOLVER takes up to 1.5 MB of workspace for each matrix, however small that is.
_MOST_EIGENPROBLEMS = 2**10
# After `torch.set_num_threads`, a batched LU on a CPU hangs or returns garbage from about 150 rows.
_MOST_BATCHED_ROWS = 128
# An eigenvalue below this share of the largest is rounding.
_ROUNDING = 1e-14


def identity(matrix: Tensor) -> Tensor:
    """The identity that multiplies `matrix` from the right."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def squared(values: Tensor) -> Tensor:
    """Return `|values|²`, with a gradient at zero too."""
    return (values.conj() * values).real


def energy(matrix: Tensor) -> Tensor:
    """The squared Frobenius norm over the last two axes."""
    parts = torch.view_as_real(matrix.resolve_conj()) if matrix.is_complex() else matrix[..., None]
    return parts.square().sum((-3, -2, -1))


def reciprocal_root(size: Tensor) -> Tensor:
    """Return `1 / √size`. Zero stays zero, and passes no gradient."""
    present = size > TINY
    return torch.where(present, size, 1).rsqrt() * present


def normalised(matrix: Tensor) -> Tensor:
    """Scaled to unit Frobenius norm."""
    return matrix * reciprocal_root(energy(matrix)[..., None, None])


def phase(values: Tensor) -> Tensor:
    """Return `values / |values|`, and 1 at zero."""
    return values.sgn() + (values == 0)


def select(mask: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """Return `new` for the channels where `mask` holds, and `old` for the others."""
    return torch.where(mask.view(-1, *[1] * (new.ndim - 1)), new, old)


def _one_by_one(A: Tensor) -> bool:
    return A.shape[-1] > _MOST_BATCHED_ROWS and A.ndim > 2 and A.device.type == "cpu"


def left_divide(A: Tensor, B: Tensor) -> Tensor:
    """Return `A⁻¹B` for matrices with the same batch axes, without waiting for a check."""
    if _one_by_one(A):
        return torch.stack([left_divide(a, b) for a, b in zip(A, B, strict=True)])
    return torch.linalg.solve_ex(A, B).result


def inverted(A: Tensor) -> Tensor:
    """Return `A⁻¹`, without waiting for a check."""
    return torch.stack([inverted(a) for a in A]) if _one_by_one(A) else torch.linalg.inv_ex(A).inverse


def eigh(A: Tensor) -> tuple[Tensor, Tensor]:
    """Return `torch.linalg.eigh`, in calls whose workspace stays within 1.6 GB on a GPU.

    On a GPU, torch 2.11 solves matrices of more than 32 rows one at a time. On an H100, one of 64 rows takes 750 µs.
    """
    if tracing() or A.shape[:-2].numel() <= _MOST_EIGENPROBLEMS:
        return torch.linalg.eigh(A)
    values, vectors = zip(*map(torch.linalg.eigh, A.flatten(0, -3).split(_MOST_EIGENPROBLEMS)), strict=True)
    return torch.cat(values).view(A.shape[:-1]), torch.cat(vectors).view(A.shape)


def svd(X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The full `U`, `values`, `Vᴴ`, without gradients. Well-conditioned square matrices take half the time by `XᴴX`."""
    if tracing() or X.ndim != 3 or X.shape[0] < FEWEST_FOR_GRAM or X.shape[1] != X.shape[2]:
        return torch.linalg.svd(X)
    negated, V = eigh(torch.bmm(X.mH, X).neg_())
    values = negated.neg().sqrt_()
    U, Vh = torch.bmm(X, V * values.reciprocal().unsqueeze(1)), V.mH
    rest = (negated[:, -1] * LARGEST_GRAM_CONDITION >= negated[:, 0]).nonzero().view(-1)
    if rest.numel():
        Vh = Vh.resolve_conj()
        U[rest], values[rest], Vh[rest] = torch.linalg.svd(X[rest])
    return U, values, Vh


def polar(X: Tensor) -> Tensor:
    """The unitary matrix nearest to `X`. Its first derivative is finite at repeated singular values."""
    U, values, Vh = torch.linalg.svd(X.detach())
    if not X.requires_grad:
        return U @ Vh
    change, sums = U.mH @ (X - X.detach()) @ Vh.mH, values[..., :, None] + values[..., None, :]
    turn = (change - change.mH) * torch.where(sums > 1e-12 * values[..., :1, None], 1 / sums, 0)
    return (U + U @ turn) @ Vh


def square_root(A: Tensor) -> Tensor:
    """The root of the positive part of a Hermitian `A`. Its first derivative is finite at repeated eigenvalues."""
    values, U = eigh(A.detach())
    positive = values.clamp_min(0)
    roots = positive.sqrt()
    if not A.requires_grad:
        return (U * roots[..., None, :]) @ U.mH
    # The divided differences of the root. Between a positive value and a negative one, only a share of the way counts.
    sums, lower = roots[..., :, None] + roots[..., None, :], torch.minimum(values[..., :, None], values[..., None, :])
    slopes = sums / (sums.square() - lower.clamp_max(0) + _ROUNDING * positive[..., -1:, None] + TINY)
    return U @ (torch.diag_embed(roots) + U.mH @ (A - A.detach()) @ U * slopes) @ U.mH


def inverse_root(A: Tensor) -> tuple[Tensor, Tensor]:
    """Return `L⁻¹` and the diagonal of `L`, for a positive definite `A = LLᴴ`."""
    L = torch.linalg.cholesky_ex(A).L
    return torch.linalg.solve_triangular(L, identity(L), upper=False), diagonal(L).real


def gram_qr(X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `Y`, `C` and a triangular `R`, such that `YC` has orthonormal columns and `X = YCR`. No gradients.

    Cholesky on `XᴴX` is one batched call on any device, and leaves `Y = X`. Householder's method, which a GPU may run
    one matrix at a time, gets the matrices that are too badly conditioned for that.
    """
    if tracing():
        Y, R = torch.linalg.qr(X)
        return Y, identity(R).expand_as(R), R
    # The first form is the one that BLAS conjugates without a copy.
    gram = (X.mT @ X.conj()).mT if X.mT.is_contiguous() else X.mH @ X
    R, failed = torch.linalg.cholesky_ex(gram, upper=True)
    C = torch.linalg.solve_triangular(R, identity(R), upper=True)
    condition = (diagonal(gram).real * torch.view_as_real(C).square().sum((-2, -1))).sum(-1)
    rest = ~(condition < _LARGEST_BASIS_CONDITION) | (failed != 0)
    if rest.any():
        X = X.clone()
        (X[rest], R[rest]), C[rest] = torch.linalg.qr(X[rest]), identity(C)
    return X, C, R
