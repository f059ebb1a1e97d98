"""The Takagi factorisation, and the projection onto symmetric unitary matrices that it gives."""

import cmath
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.autodiff import differentiated, first_order, tracing
from torchbdris.core.decompositions import eigh, gram_qr, qr
from torchbdris.core.linalg import TINY, diagonal, energy, identity, newton_schulz, phase

# So many columns of a sketch must add nothing, for the rank to count as found.
_SPARE = 2


def factorise(A: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Takagi factors `Q` and `s` of a symmetric `A`.

    `A (x + jy)* = s (x + jy)` is a real symmetric eigenproblem, whose eigenvalues are `±s`.
    """
    n = A.shape[-1]
    real = torch.cat([torch.cat([A.real, A.imag], -1), torch.cat([A.imag, -A.real], -1)], -2)
    values, vectors = eigh(-real)
    # Columns for s = 0 may hold both q and jq. QR completes the others to a unitary matrix instead.
    Q = torch.complex(vectors[..., :n, :n], vectors[..., n:, :n])
    if differentiated(Q):
        Q = qr(Q)[0]
    else:
        spanning, mixing, _ = gram_qr(Q.reshape(-1, n, n))
        Q = (spanning @ mixing).view_as(Q)
    return Q, (-values[..., :n]).clamp_min(0)


def takagi_factors(A: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """Return differentiable Takagi factors. `Q` is a smooth function of `A`, also where values repeat.

    With `C = Qᴴ dA Q*` and `dQ = QK`, we have `Re C = ds + (sⱼ − sᵢ) Re K` and `Im C = (sᵢ + sⱼ) Im K`. The columns of
    one value can be mixed by any real rotation, or for the value zero by any unitary matrix, and there these equations
    leave `K` open. Both are settled by making that diagonal block of `Re Q`, or of `Q`, lower triangular.

    Args:
        rounding: values that differ by less than this share of the largest count as one.
    """
    Q, s = factorise(A.detach())
    apart = -torch.nn.functional.pad(s, (0, 1)).diff() > rounding * s[..., :1]
    after = apart.flip(-1).cumsum(-1).flip(-1)  # How many distinct values come after each, zero included.
    same, vanishing = after[..., :, None] == after[..., None, :], (after == 0)[..., None, :]

    def blocks(Q: Tensor) -> Tensor:
        return torch.complex(Q.real, Q.imag * vanishing) * same

    Q = Q @ qr(blocks(Q).mH)[0]
    C, left, right = Q.mH @ (A - A.detach()) @ Q.conj(), s[..., :, None], s[..., None, :]
    weights = torch.where(same, 0, 1 / (right - left)), torch.where(same & vanishing, 0, 1 / (left + right))
    change, lower = Q @ torch.complex(C.real * weights[0], C.imag * weights[1]), blocks(Q).tril()
    # At a zero on the diagonal `Q` jumps, and any finite derivative will do.
    lower = lower + torch.diag_embed(diagonal(lower).abs() < 1e-8)
    drift = torch.linalg.solve_triangular(lower, blocks(change), upper=False)
    back = drift.triu(1).mH - drift.triu(1) - 1j * torch.diag_embed(diagonal(drift).imag)
    Q, s = _Splitting.apply(Q + change + Q @ back, s + diagonal(C).real, C.real, same)
    return first_order(Q), first_order(s)


class _Splitting(torch.autograd.Function):
    """The identity on `Q` and `s`, with the gradient for a change `Re C` that splits a repeated value.

    `Q` has no derivative then, but `Q f(s) Qᵀ` has. For a loss of that, the gradients in `s` are a common multiple of
    the diagonal of `B = Re(Qᴴ ∇Q)`, and the gradient in the rest of `Re C` is the same multiple of the rest of `B`.
    """

    @staticmethod
    def forward(Q: Tensor, s: Tensor, change: Tensor, same: Tensor) -> tuple[Tensor, Tensor]:
        return Q.clone(), s.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(inputs[0], inputs[3])

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        (Q, same), (by_Q, by_s) = ctx.saved_tensors, gradients
        B = (Q.mH @ by_Q).real
        x, y = ((each[..., :, None] - each[..., None, :]) * same for each in (diagonal(B), by_s))
        floor = 1e-12 * energy(B)[..., None, None] + TINY
        multiple = (x * y).sum(-1, keepdim=True) / (x.square().sum(-1, keepdim=True) + floor)
        return by_Q, by_s, multiple * B * same * (1 - identity(B)), None

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> Any:
        return changes[:2]


class _Projection(torch.autograd.Function):
    """The Takagi factor, differentiated up to the real rotation `Q → QO` that `QQᵀ` cannot see.

    That rotation holds every division by `sᵢ − sⱼ`. What remains is `dQ = jQ Im(Qᴴ dA Q*) / (sᵢ + sⱼ)`.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(A: Tensor) -> tuple[Tensor, Tensor]:
        return factorise(A.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*output)
        ctx.mark_non_differentiable(output[1])

    @staticmethod
    def backward(ctx: Any, grad: Any, _: Any) -> Tensor:
        Q, s = ctx.saved_tensors
        sums = s[..., :, None] + s[..., None, :]
        weights = torch.where(sums > 1e-12 * s[..., :1, None], 1 / sums, 0)
        inner = (Q.mH @ grad).imag
        return Q @ (0.5j * weights * (inner + inner.mT)) @ Q.mT


def project(X: Tensor) -> Tensor:
    """A unitary `Q` such that `QQᵀ` is the symmetric unitary matrix nearest to `X`.

    Gradients are right for any function that is unchanged by `Q → QO` with `O` real orthogonal.
    """
    if X.shape[-1] == 1 and not X.requires_grad and not tracing():
        return phase(X).sqrt()
    return first_order(_Projection.apply(X + X.mT)[0], X)


class _SymmetricProduct(torch.autograd.Function):
    """`(X + Xᵀ) columns` for constant `columns`. Its gradient takes one array of the size of `X`, and not three."""

    @staticmethod
    def forward(X: Tensor, columns: Tensor) -> Tensor:
        return X @ columns + (columns.mT @ X).mT

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, grad: Any) -> Any:
        columns = ctx.saved_tensors[0].conj()
        return torch.cat([grad, columns], -1) @ torch.cat([columns, grad], -1).mT, None


def project_range(X: Tensor, sketch: Tensor, rounding: float) -> Tensor | None:
    """The columns of `project(X)` that `X` decides, if `X + Xᵀ` has a low rank up to its relative `rounding`.

    A random `sketch` `(M, n)` finds that range. The matrices of a lower rank than the rest of their batch get arbitrary
    further columns. The gradient is that at a constant rank.
    """
    basis, R = qr(_SymmetricProduct.forward(X.detach(), sketch))
    lengths = diagonal(R).abs()
    counting = (lengths > rounding * lengths.amax(-1, keepdim=True)).reshape(-1, sketch.shape[1]).any(0).tolist()
    rank = max([1, *(column for column, counts in enumerate(counting, 1) if counts)])
    if rank > len(counting) - _SPARE:
        return None
    basis = basis[..., :rank]
    image = _SymmetricProduct.apply(X, basis.conj())
    core = basis.mH @ image
    Q, outside = project(core), image - basis @ core
    values = diagonal(Q.mH @ core @ Q.conj()).real.detach()[..., None, :]
    inverse = torch.where(values > rounding * values.amax(-1, keepdim=True), 1 / values, 0)
    return first_order(basis @ Q + (outside - outside.detach()) @ Q.conj() * inverse)


def project_quickly(X: Tensor, tolerance: float) -> Tensor:
    """Do what `project` does to a relative `tolerance`, at a third of the cost.

    The eigenvectors of `AAᴴ` are the Takagi vectors up to their phases, unless values repeat or vanish. The matrices
    for which that shows get the exact factor.
    """
    if X.requires_grad or X.shape[-1] == 1 or tracing():
        return project(X)
    A = X + X.mT
    Q = eigh(A @ A.mH)[1]
    core = Q.mH @ A @ Q.conj()
    squares = core.real.square() + core.imag.square()
    inexact = (squares.sum(-1) > (1 + tolerance**2) * diagonal(squares)).any(-1)
    Q = Q * phase(diagonal(core)).sqrt()[..., None, :]
    if inexact.any():
        Q[inexact] = project(X[inexact])
    return Q


def factor_of(theta: Tensor) -> Tensor:
    """Return a unitary `Q` with `QQᵀ = Θ`, for a `Θ` that is symmetric and nearly unitary. It takes no eigenproblem.

    For `|c| = 1`, the columns of `X = c*Θ + cI` satisfy `ΘX* = X`. So their Gram matrix is real, and their orthonormal
    basis satisfies it too. `X` is singular only if `−c²` is an eigenvalue, which is no number that structure leads to.
    """
    theta, c = newton_schulz(theta), cmath.exp(0.5j)
    spanning, mixing, _ = gram_qr(torch.add(theta / c, identity(theta), alpha=c))
    return spanning @ mixing
