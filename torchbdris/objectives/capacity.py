"""The capacity of one link."""

from typing import Any

import torch
from torch import Tensor

from torchbdris.core.capacity import NATS_PER_BIT, rate_and_gradient, rate_gradient
from torchbdris.core.waterfilling import ALLOCATIONS, Modes, covariance_from_modes, precoder_from_modes, transmit_modes
from torchbdris.data.checks import check_choice
from torchbdris.objectives.base import Draw, Gradients, Objective, no_variables, stored_name
from torchbdris.objectives.overrides import is_ours
from torchbdris.objectives.structure import Structure


class Capacity(Objective):
    """The capacity of one link in bit/s/Hz. This is the default objective for one user.

    It is `log2 det(I + Heq R Heqᴴ / noise)`, for the best covariance `R` `(Nt, Nt)` whose trace is `power`. All
    the antennas at each end cooperate, whatever users and transmitters the channel has.

    Args:
        allocation: `"waterfilling"`, or `"uniform"` for `R = power I / Nt`.

    Example:
        >>> even = tb.objectives.Capacity("uniform")
        >>> tb.solve(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm", objective=even).streams
        tensor([4, 4])
    """

    allocation, uniform = "waterfilling", False

    def __init__(self, allocation: str = "waterfilling") -> None:
        self.allocation = check_choice(allocation, "allocation", ALLOCATIONS)
        self.uniform = allocation == "uniform"

    def describe(self) -> dict[str, Any]:
        return {"name": stored_name(self, "capacity"), "allocation": self.allocation}

    def _structure(self) -> Structure:
        base = super()._structure()
        base = base._replace(has_variables=base.has_variables or self.uniform, is_rate=is_ours(self, "value"))
        return base._replace(columns=lambda nr, nt: nt, softness=1.0)

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        # By singular values: a Gram matrix with more columns than streams loses the noise at high SNR.
        return torch.linalg.svdvals(Heq @ W).square().log1p().sum(-1, keepdim=True) / NATS_PER_BIT

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self.user_rates(Heq, W).sum(-1)

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        return no_variables(Heq)

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        return no_variables(Heq)

    def _modes(self, Heq: Tensor) -> tuple[Tensor, Modes, bool, bool]:
        """The arguments of `precoder_from_modes`, with the samples of a shared surface on an axis of their own."""
        grouped, pooled = Heq.unflatten(0, (-1, self._samples.size)), self._samples.pooled and not self.uniform
        return grouped, transmit_modes(grouped.detach(), self.uniform, pooled), self.uniform, pooled

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        return precoder_from_modes(*self._modes(Heq)).flatten(0, 1)

    def gradients(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Gradients:
        if not self._samples.pooled or self.uniform:
            return Gradients(*rate_and_gradient(Heq, self.uniform), X)
        grouped, (gains, powers, V), *_ = arguments = self._modes(Heq)
        if Heq.requires_grad:
            D = rate_gradient(grouped, covariance_from_modes(*arguments))
        else:
            D = grouped @ (V * (powers / (1 + powers * gains)).unsqueeze(-2)) @ V.mH
        return Gradients((powers * gains).log1p().sum(-1).flatten(), D.flatten(0, 1), X)


# What a wrapper holds that was given no objective. On a channel with users, their sum rate takes its place.
NOT_GIVEN = Capacity()
