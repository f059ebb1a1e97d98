"""Small batched helpers."""

import torch
from torch import Tensor

# Stands in for zero in a denominator. Its square and its reciprocal's square are still finite in double precision.
TINY = 1e-150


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
