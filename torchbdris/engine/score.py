"""The one source of every rate: from a link and a transmitter to a solution. Nothing else reports a rate."""

from typing import Literal

import torch
from torch import Tensor

from torchbdris.core.autodiff import first_order, without_derivative
from torchbdris.core.capacity import NATS_PER_BIT, amplitude
from torchbdris.core.multipliers import MARGIN_TOLERANCE, violation
from torchbdris.core.tracing import require
from torchbdris.core.waterfilling import covariance_from_modes, precoder_from_modes, transmit_modes
from torchbdris.data.batched import in_precision
from torchbdris.data.inputs import ScoreInputs
from torchbdris.data.solution import Solution, nan_unless
from torchbdris.engine.design import Design, Outcome
from torchbdris.engine.implicit import at_optimum
from torchbdris.objectives.base import no_variables
from torchbdris.objectives.choice import waterfilling
from torchbdris.objectives.formulations import Formulation, Smoothed
from torchbdris.objectives.formulations.equal_rates import equalised

# What carries a gradient: nothing but the channel, since the rest is at its optimum; the surface too; or everything.
Gradient = Literal["optimum", "surface", "all"]

# A stream that an iteration has switched off keeps less than this share of the power that is spent.
_OFF = 1e-5
_USER_RATES = (
    "a single user's rate has no derivative where the transmitter was found by a search. Differentiate `rate` or "
    "`value`, use a model, or give tb.assess a precoder"
)


def score(
    objective: Formulation,
    design: Design,
    terms: ScoreInputs,
    record: Outcome,
    gradient: Gradient,
    dtype: torch.dtype,
    W: Tensor | None = None,
    rounding: float = 0.0,
) -> Solution:
    """What `design` achieves, as a solution that still lacks its surface.

    Args:
        record: how the design was reached. Its history ends in the value that is computed here.
        W: the precoder at unit power. By default the waterfilled one, or the one for the design's variables.
        rounding: that of a design which was given, and so may have been stored in single precision.
    """
    Heq, whole = design.link.equivalent(), gradient == "all"
    feasible, is_rate = torch.ones_like(record.converged), objective.structure.is_rate
    if W is None and (kind := waterfilling(objective)):
        rate, R, W, streams = _waterfilled(kind, Heq, whole)
        value, user_rates = rate, rate[:, None]
    else:
        if W is None:
            design = design._replace(X=no_variables(Heq)) if design.X is None else design
            W = objective.precoder(Heq, design.X)  # type: ignore[arg-type]
            if objective.structure.equal_rates is not None and not whole:
                W, is_rate = equalised(objective, Heq, W), True
        value, user_rates = objective.value(Heq, W, *terms.tensors), objective.user_rates(Heq, W, *terms.tensors)
        # The logarithm of the rate of a user who cannot be reached is truly minus infinity.
        starved = value.isneginf() & (user_rates <= 0).any(-1)
        finite = (value.isfinite() | starved) & user_rates.isfinite().all(-1)
        require(finite, f"{objective} is not finite on these channels. Check the units of the power and the noise")
        if objective.structure.constrained:
            margins = objective.margins(Heq.detach(), W.detach(), *terms.tensors).detach()
            feasible = violation(margins) <= MARGIN_TOLERANCE + (rounding if rounding > MARGIN_TOLERANCE else 0)
        rate, W = user_rates.sum(-1), W if whole else W.detach()
        R, streams = W @ W.mH, _count_streams(objective.signal(Heq), W)
        if not whole and (user_rates.shape[-1] > 1 or not is_rate):
            user_rates = without_derivative(user_rates.detach(), user_rates, _USER_RATES)
        searched = not whole and (gradient == "optimum" or objective.moving(Heq, design.X).numel() > 0)  # type: ignore[arg-type]
        if searched and value.requires_grad:
            known = feasible & (record.converged | (not isinstance(objective, Smoothed)))
            value, rate = at_optimum(objective, design, value, rate, is_rate, known, gradient == "optimum")
    running = torch.arange(record.history.shape[1], device=Heq.device) < record.iterations[:, None]
    history = torch.where(running, record.history.detach() / NATS_PER_BIT, value.detach()[:, None])
    if objective.structure.constrained:
        rate, value = nan_unless(feasible, rate), nan_unless(feasible, value)
    power = terms.power if whole else terms.power.detach()
    fields = {
        "rate": rate,
        "value": value,
        "user_rates": user_rates,
        "streams": streams,
        "covariance": R * power[..., None, None],
        "precoder": W * amplitude(power),
        "history": history,
    }
    return Solution(
        **{name: in_precision(first_order(x) if x.requires_grad else x, dtype) for name, x in fields.items()},  # type: ignore[arg-type]
        iterations=record.iterations,
        converged=record.converged,
        feasible=feasible,
        power=terms.power.detach(),
        noise=terms.noise.detach(),
    )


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
