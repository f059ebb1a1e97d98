"""The one source of every rate: from a link and a transmitter to a solution. Nothing else reports a rate.

At an optimum that a search found, the value's gradient follows from the envelope theorem. Where the rate is not what
was maximised, as with unequal weights, that theorem does not apply: the optimum `z` moves with the inputs `p`, and the
rate `g` is not stationary in it. For the objective `f`, the total derivative is `∂g/∂p + λ · ∂²f/∂z∂p`, where
`−∂²f/∂z² λ = ∂g/∂z`. `z` is in the objective's own variables. In the precoder itself, the curvatures would differ by
as much as the SNR.
"""

from typing import Any, Literal

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.autodiff import anchor_of, constant, first_order, require, where_defined, without_derivative
from torchbdris.core.capacity import NATS_PER_BIT, amplitude, covariance_from_modes, precoder_from_modes, transmit_modes
from torchbdris.core.decompositions import eigh
from torchbdris.core.linalg import TINY, diagonal
from torchbdris.core.link import Link
from torchbdris.core.loop import Record
from torchbdris.core.multipliers import MARGIN_TOLERANCE, violation
from torchbdris.data.batched import in_precision
from torchbdris.data.memory import Footprint
from torchbdris.data.solution import Solution, nan_unless
from torchbdris.objectives.base import overspent
from torchbdris.solvers.transmitter import Transmitter, joint_gradient, joint_step

# What carries a gradient: nothing but the channel, since the rest is at its optimum; the surface too; or everything.
Gradient = Literal["optimum", "surface", "all"]
# A stream that an iteration has switched off keeps less than this share of the power that is spent.
_OFF = 1e-5
_OVERSPENT = 1e-4
_EQUALISING_STEPS = 50
# Directions whose curvature is below this fraction of the largest leave the objective unchanged.
_FLAT = 1e-12
_UNSOLVED = (
    "under constraints, a channel has a derivative only at an optimum that meets them. Select those with "
    "`solution.feasible & solution.converged`"
)
_OTHER_RATE = (
    "under constraints and under rate splitting, `rate` has a derivative only where it is what is maximised. "
    "Differentiate `value`"
)
_SPLIT = "rate splitting under constraints has no derivative, since the shares of the common stream end at a kink"
_QUANTILE = (
    "the optimum under an outage has no derivative, since the search follows a smooth quantile. Differentiate "
    "tb.assess of the design"
)
_USER_RATES = (
    "a single user's rate has no derivative where the transmitter was found by a search. Differentiate `rate` or "
    "`value`, use a model, or give tb.assess a precoder"
)


def score(
    link: Any,
    transmitter: Transmitter,
    record: Record,
    gradient: Gradient,
    dtype: torch.dtype,
    W: Tensor | None = None,
    rounding: float = 0.0,
) -> Solution:
    """What `link` and `transmitter` achieve, as a solution that still lacks its surface.

    Args:
        record: how they were reached. Its history ends in the value that is computed here.
        W: a precoder at unit power, in place of the transmitter's own.
        rounding: that of a design which was given, and so may have been stored in single precision.
    """
    Heq, whole, criterion = link.equivalent(), gradient == "all", transmitter.criterion
    objective, feasible = criterion.objective, torch.ones_like(record.converged)
    if W is None and criterion.allocation:
        rate, R, W, streams = _waterfilled((criterion.uniform, objective.pooled and not criterion.uniform), Heq, whole)
        value, user_rates = rate, rate[:, None]
    else:
        is_rate = objective.is_rate
        if W is None:
            W = transmitter.precoder(Heq)
            if not criterion.free:
                excess = overspent(transmitter.objective(), W.detach())
                require(~(excess > _OVERSPENT), f"the parametrisation of {objective} sends more than the budget")
            if not (whole or criterion.optimal) and (equal := _equalised(transmitter, Heq, W)) is not None:
                W, is_rate = equal, True
        value, user_rates = transmitter.value(Heq, W), transmitter.user_rates(Heq, W)
        # The logarithm of the rate of a user who cannot be reached is truly minus infinity.
        starved = value.isneginf() & (user_rates <= 0).any(-1)
        finite = (value.isfinite() | starved) & user_rates.isfinite().all(-1)
        require(finite, f"{objective} is not finite on these channels. Check the units of the power and the noise")
        if objective.constrained:
            margins = transmitter.margins(Heq.detach(), W.detach())
            # The optimum depends on the limits too, although the value at a given design does not.
            value = value + anchor_of([margins]) if margins.requires_grad else value
            feasible = violation(margins.detach()) <= MARGIN_TOLERANCE + (
                rounding if rounding > MARGIN_TOLERANCE else 0
            )
        rate, W = user_rates.sum(-1), W if whole else W.detach()
        R, streams = W @ W.mH, _count_streams(transmitter.signal(Heq), W)
        if not whole and (user_rates.shape[-1] > 1 or not is_rate):
            user_rates = without_derivative(user_rates.detach(), user_rates, _USER_RATES)
        if not whole and value.requires_grad and (gradient == "optimum" or transmitter.searched):
            solved = feasible & (record.converged | (not transmitter.smoothed))
            moving = link if gradient == "optimum" else Link.frozen(Heq)
            value, rate = _at_optimum(moving, transmitter, value, rate, is_rate, solved)
    history = record._replace(history=record.history.detach() / NATS_PER_BIT).ending_at(value.detach()).history
    if objective.constrained:
        rate, value = nan_unless(feasible, rate), nan_unless(feasible, value)
    power = transmitter.power if whole else transmitter.power.detach()
    if objective.one_precoder:
        R, W, power = R[:, 0], W[:, 0], power[:, 0]
    fields = {
        "rate": rate,
        "value": value,
        "user_rates": user_rates,
        "streams": streams,
        "covariance": R * power[..., None, None],
        "precoder": W * amplitude(power),
        "history": history,
    }
    rounded: dict[str, Any] = {
        name: in_precision(first_order(x) if x.requires_grad else x, dtype) for name, x in fields.items()
    }
    budget: dict[str, Any] = {"power": transmitter.power.detach(), "noise": transmitter.noise.detach()}
    return Solution(**rounded, **budget, iterations=record.iterations, converged=record.converged, feasible=feasible)


def _count_streams(signal: Tensor, W: Tensor) -> Tensor:
    powers = W.abs().square().sum(-2)
    spent = powers.sum(-1).view(W.shape[0], -1).mean(1).clamp_max(1).view(-1, *[1] * (powers.ndim - 1))
    return ((powers > _OFF * spent) & (signal @ W != 0).any(-2)).sum(-1)


def _waterfilled(kind: tuple[bool, bool], Heq: Tensor, whole: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    gains, powers, V = modes = transmit_modes(Heq.detach(), *kind)
    streams = ((powers > 0) & (gains > 1e-28 * gains[..., :1])).sum(-1)
    if Heq.requires_grad:
        # The same gains, in a form whose gradient is right by the envelope theorem and finite at repeated values.
        gains = torch.view_as_real(Heq @ V).square().sum((-3, -1))
    rate = torch.log1p(powers * gains).sum(-1) / NATS_PER_BIT
    seen = Heq if whole else Heq.detach()
    R, W = covariance_from_modes(seen, modes, *kind), precoder_from_modes(seen, modes, *kind)
    return rate.mean(1) if Heq.ndim == 4 else rate, R, W, streams


@torch.no_grad()
def _equalised(transmitter: Transmitter, Heq: Tensor, W: Tensor) -> Tensor | None:
    """Return `W` with all the users at one rate, if the objective wants them so."""
    objective, signal = transmitter.objective(), transmitter.signal(Heq)
    for _ in range(_EQUALISING_STEPS):
        nearer = objective.equalised(signal, W)
        if nearer is None or torch.equal(nearer, W):
            return nearer
        W = transmitter.within_budget(Heq, nearer)
    return W


def _at_optimum(
    link: Any, transmitter: Transmitter, value: Tensor, rate: Tensor, is_rate: bool, solved: Tensor
) -> tuple[Tensor, Tensor]:
    """Return `value` and `rate` with the gradients that they have as the optimum moves, or an error in their place.

    Args:
        is_rate: whether the rate is a multiple of the value.
        solved: under constraints, where they are met and their multipliers are known.
    """
    constrained, split = transmitter.criterion.objective.constrained, transmitter.criterion.layout.common
    if not transmitter.tight or (constrained and split):
        reason = _SPLIT if transmitter.tight else _QUANTILE
        return without_derivative(value.detach(), value, reason), without_derivative(rate.detach(), value, reason)
    if transmitter.smoothed:
        smooth = transmitter.smooth_nats(link.equivalent()) / NATS_PER_BIT
        value = value.detach() + (smooth - smooth.detach())
        rate = value * (rate / value).detach().nan_to_num(1) if is_rate else rate
    if constrained:
        value, rate = where_defined(value, solved, _UNSOLVED), where_defined(rate, solved, _UNSOLVED)
    if is_rate:
        return value, rate
    if constrained or split:
        return value, without_derivative(rate.detach(), value, _OTHER_RATE)
    return value, rate + _rate_correction(link, transmitter)


def _gradient(link: Any, transmitter: Transmitter) -> Tensor:
    """Return `∂f/∂z`, `(N, size)`."""
    Heq, pull_back = link.linearised()
    _, D, E = transmitter.gradients(Heq)
    return joint_gradient(pull_back(D)[0], E)[:, 0]


def _rate_correction(link: Any, transmitter: Transmitter) -> Tensor:
    """Return zero, with the gradient `λ · ∂²f/∂z∂p`."""
    X = transmitter.X
    size = 2 * X[0].numel() + link.step_shape.numel()
    if not size:
        return X.real.new_zeros(len(X))
    Footprint(size**2 // 2).require(f"the gradient of the rate under {transmitter.criterion.objective}", len(X))

    def multiplier(*tensors: Tensor) -> Tensor:
        return _multiplier(*trees.with_leaves((link, transmitter), tensors), size)

    change = (constant(multiplier, *trees.leaves((link, transmitter))) * _gradient(link, transmitter)).sum(1)
    return change - change.detach()


def _multiplier(link: Any, transmitter: Transmitter, size: int) -> Tensor:
    """Return `λ`, `(N, size)`."""
    with torch.enable_grad():
        z = link.direct.real.new_zeros(len(link.direct), 1, size, requires_grad=True)
        link, transmitter = joint_step(link, transmitter, z, symmetrise=True)
        rows = [torch.autograd.grad(entry, z, retain_graph=True)[0] for entry in _gradient(link, transmitter).sum(0)]
        Heq = link.equivalent()
        (pull,) = torch.autograd.grad(transmitter.user_rates(Heq, transmitter.precoder(Heq)).sum(), z)
    hessian = torch.cat(rows, 1)
    # The variable of a user who is off is as stiff as the SNR. Scaled down, it does not make the others look flat.
    stiffness = diagonal(hessian).abs()
    scale = torch.maximum(stiffness, stiffness.quantile(0.75, 1, keepdim=True)).clamp_min(TINY).rsqrt()[:, None]
    curvatures, V = eigh((hessian + hessian.mT) * (scale.mT * scale) / -2)
    inverse = torch.where(curvatures > _FLAT * curvatures[:, -1:], 1 / curvatures, 0)
    V = scale.mT * V
    return (V @ (inverse[..., None] * (V.mT @ pull.mT)))[..., 0]
