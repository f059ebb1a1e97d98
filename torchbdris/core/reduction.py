"""The reduced space: an orthonormal basis `U` of the few directions in which a group meets the antennas."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.autodiff import tracing, transforms
from torchbdris.core.linalg import gram_qr

# Up to this many columns, Householder's method is the faster one on a CPU.
_MOST_FOR_HOUSEHOLDER = 12


class Reduction(NamedTuple):
    """A basis `U` of the reduced space, with `columns = U* coordinates` and `lift(Q) = UQ`.

    `U` costs as much to form as the rest of the reduction, so it stays a product until it is used.
    """

    coordinates: Tensor
    lift: Callable[[Tensor], Tensor]


def reduce(columns: Tensor, *, unreduced: bool = False) -> Reduction:
    """Reduce `columns` `(N, groups, k, n)`, such as `[Fᵀ | Gᴴ]`, to `min(k, n)` rows. `unreduced` keeps all `k`.

    `columns` may be overwritten: for large M, a copy costs half as much as the factorisation.
    """
    size, count = columns.shape[-2:]
    if unreduced or size <= count:
        return Reduction(columns, torch.clone)
    if not columns.is_cpu or count > _MOST_FOR_HOUSEHOLDER or tracing():
        spanning, mixing, R = gram_qr(columns.detach())
        if not columns.requires_grad:
            return Reduction(R, partial(_lift, spanning, mixing))
        basis = spanning @ mixing
    elif columns.requires_grad or transforms():
        basis = torch.linalg.qr(columns.detach()).Q
    else:
        reflectors, scales = torch.geqrf(columns, out=(columns, columns.new_empty(*columns.shape[:-2], count)))
        return Reduction(reflectors[..., :count, :].triu(), partial(_reflect, reflectors, scales))
    # QR has no derivative at deficient rank. Hold the basis fixed instead, and add the first-order tilt of its span.
    coordinates = basis.mH @ columns
    outside = columns - basis @ coordinates
    lengths = torch.linalg.vector_norm(coordinates.detach(), dim=-2, keepdim=True)
    lengths = torch.where(lengths > 0, lengths, 1)
    tilt = ((outside - outside.detach()) / lengths) @ torch.linalg.pinv(coordinates.detach() / lengths, rtol=1e-10)
    return Reduction(coordinates, partial(torch.matmul, (basis + tilt).conj()))


def _reflect(reflectors: Tensor, scales: Tensor, Q: Tensor) -> Tensor:
    return torch.linalg.householder_product(reflectors, scales).conj() @ Q


def _lift(spanning: Tensor, mixing: Tensor, Q: Tensor) -> Tensor:
    return (spanning @ (mixing @ Q.conj())).conj_physical()
