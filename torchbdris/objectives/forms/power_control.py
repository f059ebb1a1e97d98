"""The form of max-min fairness and of least power, for one transmitter and users of one antenna."""

import math

import torch
from torch import Tensor

from torchbdris.core import duality
from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.core.linalg import identity
from torchbdris.core.power_control import Allocation, allocate
from torchbdris.objectives.base import Draw, Slopes, no_variables
from torchbdris.objectives.forms.base import Form

# A value counts as bits in a search, and that of least power is in decibels.
_PER_LOGARITHM = NATS_PER_BIT * 10 / math.log(10)


class PowerControl(Form):
    """The best precoder is computed for each link, so there are no variables and no multipliers.

    Where the least power is above the cap, the search raises the share of their targets that all the users get.
    """

    has_slopes = True

    def _allocation(self, Heq: Tensor) -> Allocation:
        return allocate(Heq, Heq.real.new_tensor(self.structure.targets), self.structure.constrained)

    def start(
        self, Heq: Tensor, tensors: tuple[Tensor, ...], draw: Draw | None = None, W: Tensor | None = None
    ) -> Tensor:
        return no_variables(Heq)

    def budgeted(self, W: Tensor) -> Tensor:
        return W

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        allocation = self._allocation(Heq)
        V = torch.diag_embed((allocation.logarithms / 2).exp()).to(Heq.dtype)
        W = duality.linear_precoder(Heq, V, identity(V).real, True)
        return duality.unit_precoder(W) * (allocation.spent.clamp_max(0) / 2).exp()[:, None, None]

    def nats(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Tensor:
        return self.slopes(Heq, X).value

    def slopes(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Slopes:
        _, level, spent, slope = self._allocation(Heq)
        if self.structure.constrained:
            return Slopes(_PER_LOGARITHM * (level - spent).detach(), _PER_LOGARITHM * (slope @ Heq), X)
        return Slopes(level.detach().exp().log1p(), level.sigmoid()[:, None, None] * (slope @ Heq), X)
