"""Small batched helpers."""

import torch
from torch import Tensor

# Stands in for zero in a denominator. Its square and its reciprocal's square are still finite in double precision.
TINY = 1e-150
# After `torch.set_num_threads`, a batched LU on a CPU hangs or returns garbage from about 150 rows.
_MOST_BATCHED_ROWS = 128


def identity(matrix: Tensor) -> Tensor:
    """The identity that multiplies `matrix` from the right."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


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


def newton_schulz(V: Tensor) -> Tensor:
    """One step toward orthonormal columns. It squares the distance of columns that are nearly so."""
    return 1.5 * V - 0.5 * V @ (V.mH @ V)


def phase(values: Tensor) -> Tensor:
    """Return `values / |values|`, and 1 at zero."""
    return values.sgn() + values.logical_not()


def select(mask: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """Return `new` for the channels where `mask` holds, and `old` for the others."""
    return torch.where(mask.view(-1, *[1] * (new.ndim - 1)), new, old)


def _one_by_one(A: Tensor) -> bool:
    return A.shape[-1] > _MOST_BATCHED_ROWS and A.ndim > 2 and A.is_cpu


def left_divide(A: Tensor, B: Tensor) -> Tensor:
    """Return `A⁻¹B` for matrices with the same batch axes, without waiting for a check."""
    if _one_by_one(A):
        return torch.stack([left_divide(a, b) for a, b in zip(A, B, strict=True)])
    return torch.linalg.solve_ex(A, B).result


def inverted(A: Tensor) -> Tensor:
    """Return `A⁻¹`, without waiting for a check."""
    return torch.stack([inverted(a) for a in A]) if _one_by_one(A) else torch.linalg.inv_ex(A).inverse


def inverse_root(A: Tensor) -> tuple[Tensor, Tensor]:
    """Return `L⁻¹` and the diagonal of `L`, for a positive definite `A = LLᴴ`."""
    L = torch.linalg.cholesky_ex(A).L
    return torch.linalg.solve_triangular(L, identity(L), upper=False), diagonal(L).real
