"""Constraints as margins: numbers of order one that are not negative where the constraints hold."""

from typing import Any

import torch
from torch import Tensor

from torchbdris.core.multipliers import FLOOR
from torchbdris.objectives.base import Objective
from torchbdris.objectives.overrides import is_ours


def rate_margins(rates: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """The margins of `rates` over the `least` that they may be, and their derivatives in the rates.

    A logarithm keeps a user from being switched off, where no gradient would bring it back. Its factor makes the margin
    about the excess in bit/s/Hz, or the relative excess where the rates are small.
    """
    asked, floored = least > 0, rates.clamp_min(FLOOR)
    factor = (1 + least) * asked
    return factor * (floored / torch.where(asked, least, 1)).log() + ~asked, factor * (rates > FLOOR) / floored


def ratio_margins(ratios: Tensor, asked: Tensor) -> Tensor:
    """The margins of `ratios` that must be at least 1, wherever that is `asked`."""
    return torch.where(asked, ratios.clamp(FLOOR, 1 / FLOOR).log(), 1)


def checked_margins(margins: Any, name: str, Heq: Tensor, W: Tensor) -> Tensor:
    """Check the margins that a user's function of this `name` returned, as `(N, n)`."""
    if not isinstance(margins, Tensor) or margins.shape[:1] != Heq.shape[:1] or not margins.is_floating_point():
        tensor = isinstance(margins, Tensor)
        got = f"{margins.dtype} of shape {tuple(margins.shape)}" if tensor else type(margins).__name__
        raise ValueError(
            f"{name} must return real margins of shape ({len(Heq)},) or ({len(Heq)}, n) for Heq of shape "
            f"{tuple(Heq.shape)}; it returned {got}"
        )
    if margins.isnan().any() and Heq.isfinite().all() and W.isfinite().all():
        raise ValueError(f"{name} returned NaN")
    if W.requires_grad and Heq.requires_grad and not margins.requires_grad:
        raise ValueError(f"{name} has no gradient; write it in differentiable torch")
    return margins[..., None].flatten(1).double().clamp(-1 / FLOOR, 1 / FLOOR)


def margins_of(objective: Objective, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
    """Return `objective.margins`, checked if they are a subclass's."""
    margins = objective.margins(Heq, W, *tensors)
    ours = is_ours(objective, "margins")
    return margins if ours else checked_margins(margins, f"{type(objective).__name__}.margins", Heq, W)
