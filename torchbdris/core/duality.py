"""The dual uplink of a downlink: the maps between their precoders, and the powers that give each user its SINR.

In the dual uplink, the users send with the variables `V` through the channel `X = Heqᴴ V`. Both maps keep the total
power and lose no rate. `same` marks the pairs of streams that have one user, and `hears[i, j]` whether stream i suffers
stream j in the direction that is given.

With users of one antenna, the powers `q` and MMSE receivers, user k has the error `Eₖₖ` for
`E = (I + √q Heq Heqᴴ √q)⁻¹`, and the SINR `1/Eₖₖ − 1`. Power control solves that for `q`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.autodiff import possibly
from torchbdris.core.decompositions import eigh
from torchbdris.core.linalg import (
    TINY,
    diagonal,
    energy,
    identity,
    inverse_root,
    inverted,
    left_divide,
    normalised,
    reciprocal_root,
    select,
    squared,
)

# In the logarithms of the powers: the longest step, and one after which the next would be lost in rounding.
_LONGEST, _SHORTEST = 4.0, 1e-7
_MOST_STEPS = 60


def unit_columns(X: Tensor) -> Tensor:
    return X * reciprocal_root(squared(X).sum(-2, keepdim=True))


def unit_precoder(W: Tensor) -> Tensor:
    """A precoder of unit norm, from one of unit norm or zero. Where nobody can be reached, any precoder will do."""
    return select(energy(W) > 0.5, W, normalised(torch.ones_like(W)))


def _decoupling(E: Tensor, same: Tensor) -> Tensor:
    """The block-diagonal unitary matrix that diagonalises each user's block of an error covariance `0 < E ≤ I`."""
    # Shifting the blocks apart keeps their eigenvectors in their own blocks.
    first = same.argmax(0)
    shifted = E * same + torch.diag_embed(2 * first)
    U = eigh(shifted.detach())[1]
    # Each of Jacobi's steps doubles the order to which the derivatives are right. A layer's gradient needs the second.
    for _ in range(2 if E.requires_grad else 0):
        turned = U.mH @ shifted @ U
        gaps = diagonal(turned).real[..., None, :] - diagonal(turned).real[..., :, None]
        apart = gaps.abs() > 1e-9  # Where two errors are equal, any turn between them will do.
        turn = (turned - turned.detach()) * apart / torch.where(apart, gaps, 1)
        U = U + U @ (turn + turn @ turn / 2)
    # A real first entry makes each column a function of E.
    leading = U.gather(-2, first.expand(*U.shape[:-2], 1, -1))
    return U * same * torch.where(leading.abs() > 1e-12, leading, 1).sgn().conj()


def _reversed(receivers: Tensor, X: Tensor, V: Tensor, hears: Tensor) -> Tensor:
    """The `receivers` as transmitters, with the powers that give each stream the same SINR in the other direction."""
    T = unit_columns(receivers)
    coupling = T.mH @ X
    C = squared(coupling) * hears
    powers = left_divide(torch.diag_embed(C.sum(-1) + 1) - C.mT, squared(V).sum(-2)[..., None])
    return normalised(T * powers.mT.clamp_min(TINY).sqrt())


def linear_precoder(Heq: Tensor, V: Tensor, same: Tensor, single: bool) -> Tensor:
    X = Heq.mH @ V
    root, _ = inverse_root(X.mH @ X + identity(X))
    E = root.mH @ root
    turn = identity(X) if single else _decoupling(E, same)
    return _reversed(X @ E @ turn, X @ turn, V @ turn, 1 - identity(same))


def successive_precoder(Heq: Tensor, V: Tensor) -> Tensor:
    """Return the precoder for dirty-paper coding in which stream i suffers the later streams alone."""
    X = Heq.mH @ V
    root, _ = inverse_root(X.mH @ X + identity(X))
    return _reversed(X @ root.mH, X, V, torch.ones_like(X.real[0, :1]).expand(X.shape[-1], -1).tril(-1))


def dual_variables(Heq: Tensor, W: Tensor, same: Tensor, heard: Tensor) -> Tensor:
    """Return the variables of the dual uplink for a precoder. User i's antennas receive stream j if `heard[i, j]`."""
    Y = Heq @ W
    received = (Y * heard) @ (Y * heard).mH * same
    receivers = left_divide(received + identity(received), Y * same)
    turn = _decoupling(identity(Y) - (Y * same).mH @ receivers, same)
    return _reversed(receivers @ turn, Y @ turn, W @ turn, heard - torch.diag_embed(diagonal(heard)))


class Allocation(NamedTuple):
    """The result of power control.

    Each user has `exp(level)` times its target, and the powers `exp(logarithms)` sum to `exp(spent)`.

    Either `level` or `spent` is zero. `level − spent` changes by `2 Re tr(Dᴴ dHeq)` for `D = gradient_factor @ Heq`.
    """

    logarithms: Tensor
    level: Tensor
    spent: Tensor
    gradient_factor: Tensor


def allocate(Heq: Tensor, targets: Tensor, least: bool) -> Allocation:
    """The highest common multiple of the SINRs `targets` `(users,)` that a unit power gives.

    If `least`, and the targets themselves can be met, the least power that meets them. It is differentiable once.
    """
    gram = Heq @ Heq.mH
    # A user whom nothing reaches still gets a finite power.
    gram = gram + identity(gram) * (1e-30 * diagonal(gram.detach()).real.amax(1) + TINY)[:, None, None]
    fixed, log_targets = gram.detach(), targets.clamp_min(1e-30).log()
    x = log_targets - diagonal(fixed).real.log()
    total = x.logsumexp(1, keepdim=True)
    x = x - (total.clamp_min(0) if least else total)
    longest, before = torch.full_like(total, _LONGEST), torch.zeros_like(x)
    for _ in range(_MOST_STEPS):
        step, finish = _newton(fixed, x, log_targets, least)
        length = step.abs().amax(1, keepdim=True)
        if not possibly(length > _SHORTEST):
            break
        # Steps that go back and forth are cut shorter each time.
        longest = torch.where((step * before).sum(1, keepdim=True) < 0, longest * 0.7, longest)
        before = step * (longest / length).clamp_max(1)
        x = x + before
    if gram.requires_grad:
        # At the solution, the derivative of a Newton step is that of the solution itself.
        step, _ = _newton(gram, x, log_targets, least)
        _, finish = _newton(gram, x + step.clamp(-_SHORTEST, _SHORTEST), log_targets, least)
    return finish()


def _newton(gram: Tensor, x: Tensor, log_targets: Tensor, least: bool) -> tuple[Tensor, Callable[[], Allocation]]:
    """The step in `x = log q`, and the function that gives the allocation after it."""
    roots = (x / 2).exp()
    outer = roots[:, :, None] * roots[:, None, :]
    M = gram * outer
    I = identity(M)
    E = inverted(M + I)
    errors, rest = diagonal(E).real, (M * E.mT).real.sum(2).clamp_min(TINY)  # The second is 1 − Eₖₖ.
    excess, total = (rest / errors).log() - log_targets, x.logsumexp(1, keepdim=True)
    shares = (x - total).exp()
    # The Jacobian of the log SINRs is singular where interference drowns the noise. Adding the shares mends that.
    jacobian = torch.where(I.real > 0, 1, squared(E) / -(errors * rest)[:, :, None])
    inverse = inverted(jacobian + shares[:, None, :])
    weights = (shares[:, None, :] @ inverse)[:, 0]
    mean, whole = (weights * excess).sum(1, keepdim=True), weights.sum(1, keepdim=True)
    shift = (mean - total) / whole
    met = (shift + total > 0) & least
    divisor = torch.where(met, (1 - whole).clamp_min(1e-15), whole)
    shift = torch.where(met, -mean / divisor, shift)
    step = (inverse @ (shift - excess)[:, :, None])[:, :, 0].nan_to_num(0, 0, 0)

    def finish() -> Allocation:
        gradient_factor = (E * (weights / (divisor * errors * rest))[:, None, :]) @ E * outer
        after = x + step.clamp(-_SHORTEST, _SHORTEST)
        return Allocation(after, ((shift + total) * ~met)[:, 0], after.logsumexp(1) * met[:, 0], gradient_factor)

    return step, finish
