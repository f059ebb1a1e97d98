"""The capacity of one link."""

from typing import Any

import torch
from torch import Tensor

from torchbdris.core.capacity import NATS_PER_BIT, rate_and_slope
from torchbdris.core.linalg import normalised
from torchbdris.core.waterfilling import ALLOCATIONS, precoder_from_modes, transmit_modes
from torchbdris.data.checks import check_choice
from torchbdris.objectives.base import Draw, Objective, Slopes, no_variables


class Waterfilled(Objective):
    """A mean of `log2 det(I + Heq R Heqᴴ)`, whose best covariances are a closed form.

    Attributes:
        uniform: whether `R = I / Nt` replaces waterfilling.
        pooled: whether the channels that share a surface share their power too.
    """

    uniform = pooled = False
    _is_rate = True
    _softness = 1.0

    def _columns(self, nr: int, nt: int) -> int:
        return nt

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        # By singular values: a Gram matrix with more columns than streams loses the noise at high SNR.
        rates = torch.linalg.svdvals(Heq @ W).square().log1p().sum(-1, keepdim=True) / NATS_PER_BIT
        return rates.mean(1) if self.shared else rates

    def feasible(self, W: Tensor) -> Tensor:
        return normalised(W.flatten(1, 2)).reshape_as(W) * W.shape[1] ** 0.5 if self.pooled else normalised(W)

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self.user_rates(Heq, W)[:, 0]

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        return no_variables(Heq)

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        return no_variables(Heq)

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        modes = transmit_modes(Heq.detach(), self.uniform, self.pooled)
        return precoder_from_modes(Heq, modes, self.uniform, self.pooled)


def is_waterfilled(objective: Objective) -> bool:
    """Whether the best transmitter of `objective` is waterfilling."""
    return isinstance(objective, Waterfilled) and type(objective).value is Waterfilled.value


class Capacity(Waterfilled):
    """`log2 det(I + Heq R Heqᴴ / noise)`, over covariances `R` of trace `power`.

    Args:
        allocation: `"waterfilling"`, or `"uniform"` for `R = power I / Nt`.
    """

    def __init__(self, allocation: str = "waterfilling") -> None:
        self.allocation = check_choice(allocation, "allocation", ALLOCATIONS)
        self.uniform = allocation == "uniform"

    def describe(self) -> dict[str, Any]:
        return {"name": "capacity", "allocation": self.allocation}

    def slopes(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Slopes:
        return Slopes(*rate_and_slope(Heq, self.uniform), X)
