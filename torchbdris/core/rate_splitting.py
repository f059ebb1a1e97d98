"""How the rate of a common stream is shared out among the users."""

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY


def waterfilled(rates: Tensor, amount: Tensor, widths: Tensor) -> Tensor:
    """Return `max(rates, level · widths)` `(N, users)`, at the level that adds `amount` `(N, 1)` to their sum.

    With any set of users raised to one level, that level is `(amount + their rates) / their widths`. The true level is
    the lowest of these, and its set holds the users whose rates are lowest for their widths.
    """
    widths = widths.expand_as(rates)
    order = torch.where(widths > 0, rates / widths, torch.inf).detach().argsort(dim=1, stable=True)
    levels = (amount + rates.gather(1, order).cumsum(1)) / widths.gather(1, order).cumsum(1).clamp_min(TINY)
    return torch.maximum(rates, levels.amin(1, keepdim=True) * widths)


def raised_to_floors(rates: Tensor, amount: Tensor, floors: Tensor) -> tuple[Tensor, Tensor]:
    """Return `rates`, raised toward their `floors` as far as `amount` goes, and what is left of it."""
    needed = (floors - rates).clamp_min(0).sum(1, keepdim=True)
    short = waterfilled(rates, amount, floors)
    return torch.where(needed > amount, short, torch.maximum(rates, floors)), (amount - needed).clamp_min(0)
