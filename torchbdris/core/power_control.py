"""The powers that give users of one antenna their SINRs, found in the dual uplink.

With the powers `q` and MMSE receivers, user k's error is `Eₖₖ` for `E = (I + √q Heq Heqᴴ √q)⁻¹`, and its SINR is
`1/Eₖₖ − 1`. The downlink reaches the same SINRs with the same total power.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY, diagonal, identity, inverted
from torchbdris.core.tracing import possibly

# In the logarithms of the powers: the longest step, and one after which the next would be lost in rounding.
_LONGEST, _SHORTEST = 4.0, 1e-7
_MOST_STEPS = 60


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
    jacobian = torch.where(I.real > 0, 1, (E * E.conj()).real / -(errors * rest)[:, :, None])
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
