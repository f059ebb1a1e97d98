"""The decompositions of a batch of matrices. Use these and not torch's, which fail a GPU on a batch in three ways.

- `qr`, and `svd` above 32 rows or columns, take one matrix at a time.
- `eigh` takes up to 2 MB of workspace for each matrix, however small that is.
- `eigh` fails above about 32,000 matrices.

One loop remains: before torch 2.12, `eigh` takes matrices of more than 32 rows one at a time.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.autodiff import differentiated, first_order, tracing
from torchbdris.core.devices import gpu_room, readable
from torchbdris.core.linalg import TINY, diagonal, energy, identity, phase, reciprocal_root
from torchbdris.core.trees import renewed

# A Gram matrix is cheaper to decompose, but loses as many digits as its condition number has.
LARGEST_GRAM_CONDITION = 1e6
# For fewer matrices, the calls that avoid an SVD cost more than the SVD.
FEWEST_FOR_GRAM = 32
# The same for a QR decomposition, in entries.
_FEWEST_ENTRIES = 2**13
# A basis from a Gram matrix is orthonormal to this many roundings.
_LARGEST_BASIS_CONDITION = 1e4
# An eigenvalue below this share of the largest is rounding.
_ROUNDING = 1e-14
# Up to so many columns, NumPy's dot products give a Gram matrix faster than MKL's matrix product.
_MOST_FOR_DOTS = 16
_CACHED_ENTRIES = 2**18
_LARGEST_BATCHED_SVD = 32
_WORKSPACE_BYTES, _MOST_EIGENPROBLEMS = 2**21, 2**14
# The workspace of so few fits any card, so its memory is not asked for.
_FEW_EIGENPROBLEMS = 32


def _gpu_batch(X: Tensor) -> bool:
    return not X.is_cpu and not tracing() and X.shape[:-2].numel() > 1


def eigh(A: Tensor) -> tuple[Tensor, Tensor]:
    """Return `torch.linalg.eigh`. On a GPU, the workspace of each call takes at most a quarter of the room."""
    if not _gpu_batch(A) or A.shape[:-2].numel() <= _FEW_EIGENPROBLEMS:
        return torch.linalg.eigh(A)
    size = min(max(gpu_room(A.device) // (4 * _WORKSPACE_BYTES), 1), _MOST_EIGENPROBLEMS)
    values, vectors = zip(*map(torch.linalg.eigh, A.flatten(0, -3).split(size)), strict=True)
    return torch.cat(values).view(A.shape[:-1]), torch.cat(vectors).view(A.shape)


def qr(X: Tensor, full: bool = False) -> tuple[Tensor, Tensor]:
    """Return `Q` and `R`. The diagonal of `R` is real and not negative, so at full rank all devices find the same."""
    Q, R = _householder(X, full) if _gpu_batch(X) else torch.linalg.qr(X, "complete" if full else "reduced")
    turns = _turns(diagonal(R))
    if full:
        turns = torch.nn.functional.pad(turns, (0, Q.shape[-1] - turns.shape[-1]), value=1)
    return Q * turns.unsqueeze(-2), R * turns.conj().unsqueeze(-1)


def _turns(values: Tensor) -> Tensor:
    """Return their `phase`. Equal columns leave values so small that dividing by them overflows."""
    return phase(values * (values.abs() > torch.finfo(values.dtype).tiny))


def _householder(X: Tensor, full: bool) -> tuple[Tensor, Tensor]:
    """Reflect one column of all the matrices at a time. The reflections `I − vvᴴ` multiply to `I − V T⁻¹ Vᴴ`."""
    rows, steps = X.shape[-2], min(X.shape[-2:])
    scales = X.detach().abs().amax(-2, keepdim=True)
    scales = scales.masked_fill(scales == 0, 1).double()
    R, reflectors = X / scales, []
    axes = torch.eye(rows, rows if full else steps, dtype=R.dtype, device=R.device)
    below = axes[:, :steps].cumsum(0)
    for k in range(steps):
        v = R[..., k : k + 1] * below[:, k : k + 1]
        v = v + axes[:, k : k + 1] * (_turns(v[..., k : k + 1, :]) * torch.linalg.matrix_norm(v, keepdim=True))
        v = v * reciprocal_root(energy(v)[..., None, None] / 2)
        R = R - v @ (v.mH @ R)
        reflectors.append(v)
    V, width = torch.cat(reflectors, -1), axes.shape[1]
    Q = axes - V @ torch.linalg.solve_triangular(V.mH @ V, V.mH[..., :width], upper=True, unitriangular=True)
    return Q.to(X.dtype), (R[..., :width, :].triu() * scales).to(X.dtype)


def gram_qr(*parts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `Y`, `C` and the `R` of `qr`, such that `YC` is its `Q`. No gradients.

    The `parts` `(N, ..., rows, columns)` stand side by side in one `X`. Cholesky on `XᴴX` is the fastest way for a
    batch, and leaves `Y` a copy of `X`. `qr` gets the matrices that are too badly conditioned for that.
    """
    if tracing() or (parts[0].is_cpu and sum(part.numel() for part in parts) < _FEWEST_ENTRIES):
        Y, R = qr(torch.cat(parts, -1))
        return Y, identity(R).expand_as(R), R
    X, gram = _with_gram(parts)
    R, failed = torch.linalg.cholesky_ex(gram, upper=True)
    C = torch.linalg.solve_triangular(R, identity(R), upper=True)
    condition = energy(C * diagonal(gram).real.sqrt().unsqueeze(-1))
    rest = (condition < _LARGEST_BASIS_CONDITION).logical_and_(failed.logical_not()).logical_not_().nonzero()
    if len(rest):
        index = rest.unbind(1)
        (X[index], R[index]), C[index] = qr(X[index]), identity(C)
    return X, C, R


def _with_gram(parts: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Return the `parts` side by side as `X`, and `XᴴX`."""
    first, widths = parts[0], [part.shape[-1] for part in parts]
    if not readable(first) or sum(widths) > min(_MOST_FOR_DOTS, first.shape[-2] - 1):
        rows = torch.cat([part.mT for part in parts], -2)
        flat = rows.flatten(0, -3)  # With one batch axis, BLAS conjugates without a copy.
        return rows.mT, torch.bmm(flat, flat.mH).view(*rows.shape[:-1], -1).mT
    # NumPy asks the system for large pages, which fill five times as fast. Each piece is read while it is in the cache.
    shape = (*first.shape[:-2], sum(widths), first.shape[-2])
    rows = torch.from_numpy(np.empty(shape, first.new_empty(0).numpy().dtype))
    size, grams = max(1, _CACHED_ENTRIES // rows.shape[1:].numel()), []
    for piece, *sources in zip(rows.split(size), *(part.split(size) for part in parts), strict=True):
        for place, source in zip(piece.mT.split_with_sizes(widths, -1), sources, strict=True):
            place.copy_(source)
        with np.errstate(all="ignore"):
            grams.append(np.vecdot(piece.numpy()[..., None, :], piece.numpy()[..., None, :, :]))
    return rows.mT, torch.from_numpy(np.concatenate(grams))


def _svd_loops(X: Tensor) -> bool:
    return _gpu_batch(X) and max(X.shape[-2:]) > _LARGEST_BATCHED_SVD


def svd(X: Tensor, full: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    """Return `U`, the singular values and `Vᴴ`. No gradients."""
    if not _svd_loops(X):
        return torch.linalg.svd(X, full)
    n = X.shape[-1]
    if X.shape[-2] < n:
        V, values, Uh = svd(X.mT, full)
        return Uh.mT, values, V.mT
    Q, R = qr(X, full)
    R = R[..., :n, :]
    if n <= _LARGEST_BATCHED_SVD:
        U, values, Vh = torch.linalg.svd(R)
    else:
        # The eigenvectors of [0 Rᴴ; R 0] are [v; ±u]. Where a value is zero they may repeat a v, which `qr` mends.
        half = torch.nn.functional.pad(R, (0, n, n, 0))
        negated, vectors = eigh(-half - half.mH)
        V = qr(vectors[..., :n, :n])[0]
        U, values, Vh = qr(R @ V)[0], negated[..., :n].neg().clamp_min(0), V.mH
    return torch.cat([Q[..., :n] @ U, Q[..., n:]], -1), values, Vh


def quick_svd(X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the full `svd` to ten digits.

    On a CPU, well-conditioned square matrices take half the time by `XᴴX`. On a GPU that way would add a wait for the
    check, and the workspace of `eigh`.
    """
    if not readable(X) or X.ndim != 3 or X.shape[1] != X.shape[2] or X.shape[0] < FEWEST_FOR_GRAM:
        return svd(X, full=True)
    negated, V = eigh(torch.bmm(X.mH, X).neg_())
    values = negated.neg().sqrt_()
    U = torch.bmm(X, V * values.reciprocal().unsqueeze(1))
    return renewed((U, values, V.mH), negated[:, -1] * LARGEST_GRAM_CONDITION >= negated[:, 0], svd, X)


def singular_values(X: Tensor) -> Tensor:
    """In descending order."""
    if not _svd_loops(X):
        return torch.linalg.svdvals(X)
    U, values, Vh = svd(X.detach())
    return first_order(values + diagonal(U.mH @ (X - X.detach()) @ Vh.mH).real) if differentiated(X) else values


def pseudo_inverse(X: Tensor, rounding: float) -> Tensor:
    """Singular values below this share of the largest count as zero. The derivative is that at a constant rank."""
    if not _svd_loops(X):
        return torch.linalg.pinv(X, rtol=rounding)
    fixed = X.detach()
    U, values, Vh = svd(fixed)
    P = (Vh.mH * torch.where(values > rounding * values[..., :1], 1 / values, 0).unsqueeze(-2)) @ U.mH
    if not differentiated(X):
        return P
    change = X - fixed
    left, right = P @ P.mH @ change.mH, change.mH @ P.mH @ P
    return first_order(P - P @ change @ P + left - left @ fixed @ P + right - P @ fixed @ right)


def polar(X: Tensor) -> Tensor:
    """The unitary matrix nearest to `X`. Its first derivative is finite at repeated singular values."""
    U, values, Vh = svd(X.detach())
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
