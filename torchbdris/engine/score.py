"""The transmitter and the rates at the surface that a method found. No method reports its own rate."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.autodiff import without_derivative
from torchbdris.core.capacity import NATS_PER_BIT, amplitude
from torchbdris.core.linalg import TINY
from torchbdris.core.waterfilling import covariance_from_modes, precoder_from_modes, transmit_modes
from torchbdris.data.batched import in_precision
from torchbdris.data.channel import Channel
from torchbdris.data.checks import Power, as_watts
from torchbdris.data.solution import Solution
from torchbdris.engine.problem import pose
from torchbdris.objectives.base import Objective, no_variables
from torchbdris.objectives.capacity import Waterfilled

# A stream that an iteration has switched off keeps less than this share of the power.
_OFF = 1e-5
_USER_RATES = "tb.solve has no derivative of a single user's rate; differentiate `rate` or `value`, or use a model"


def transmission(
    objective: Objective,
    Heq: Tensor,
    X: Tensor | None,
    tensors: tuple[Tensor, ...],
    power: Tensor,
    whole: bool,
    W: Tensor | None = None,
) -> tuple[dict[str, Tensor], Tensor]:
    """The fields of a solution, and the precoder at unit power. If `whole`, the transmitter has a gradient too.

    The precoder is the waterfilled one where the objective has that; otherwise `W`, or else the one for `X`.
    """
    if isinstance(objective, Waterfilled) and type(objective).value is Waterfilled.value:
        rate, R, W, streams = _waterfilled(objective, Heq, whole)
        value, user_rates = rate, rate[:, None]
    else:
        if W is None:
            X = no_variables(Heq) if X is None else X
            # At its optimum the value is stationary in the precoder, which can then be held fixed.
            W = objective.precoder(Heq if whole or not X.numel() else Heq.detach(), X)
        value, user_rates = objective.value(Heq, W, *tensors), objective.user_rates(Heq, W)
        if not value.isfinite().all():
            raise ValueError(f"{objective} is not finite on these channels. Check the units of the power and the noise")
        rate, W = user_rates.sum(-1), W if whole else W.detach()
        R, streams = W @ W.mH, ((W.abs().square().sum(-2) > _OFF) & (Heq @ W != 0).any(-2)).sum(-1)
        if not whole and (user_rates.shape[-1] > 1 or not objective._is_rate):
            user_rates = without_derivative(user_rates.detach(), user_rates, _USER_RATES)
    power = power if whole else power.detach()
    fields = {"rate": rate, "value": value, "user_rates": user_rates, "streams": streams}
    return fields | {"covariance": R * power[..., None, None], "precoder": W * amplitude(power)}, W


def carried(solution: Solution, channel: Channel, power: Power, noise: Power, objective: Objective) -> Solution:
    """`solution` on another channel, such as the true one. The surface stays, and so does any precoder but a
    waterfilled one, which follows the channel.
    """
    power = as_watts(power, "power", channel.device).expand_as(solution.power)
    problem = pose(channel, power, noise, solution.group_size, objective)
    H, _, _, power, noise, tensors, _ = problem.inputs
    Heq = solution.equivalent(channel.to(torch.complex128)).reshape(H.shape) * amplitude(power / noise)
    W = solution.precoder.to(torch.complex128).reshape(*H.shape[:-2], H.shape[-1], -1)
    fields, _ = transmission(objective, Heq, None, tensors, power, True, W / amplitude(power.clamp_min(TINY)))
    shaped: dict[str, Any] = {
        name: in_precision(x.reshape(problem.batch + x.shape[1:]), channel.dtype) for name, x in fields.items()
    }
    history = torch.cat([solution.history[..., :-1], shaped["value"].detach()[..., None]], -1)
    return dataclasses.replace(solution, **shaped, history=history)


def _waterfilled(objective: Waterfilled, Heq: Tensor, whole: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    kind = (objective.uniform, objective.pooled)
    gains, powers, V = modes = transmit_modes(Heq.detach(), *kind)
    streams = ((powers > 0) & (gains > 1e-28 * gains[..., :1])).sum(-1)
    if Heq.requires_grad:
        # The same gains, in a form whose gradient is right by the envelope theorem and finite at repeated values.
        gains = torch.view_as_real(Heq @ V).square().sum((-3, -1))
    rate = torch.log1p(powers * gains).sum(-1) / NATS_PER_BIT
    seen = Heq if whole else Heq.detach()
    R, W = covariance_from_modes(seen, modes, *kind), precoder_from_modes(seen, modes, *kind)
    return rate.mean(1) if objective.shared else rate, R, W, streams
