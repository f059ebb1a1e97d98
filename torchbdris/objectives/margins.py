"""Constraints as margins: numbers of order one that are not negative where the constraints hold."""

import torch
from torch import Tensor

from torchbdris.core.multipliers import FLOOR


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
