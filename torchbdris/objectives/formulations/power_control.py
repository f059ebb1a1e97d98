"""The formulation of max-min fairness and of least power, for one transmitter and users of one antenna."""

import math

import torch
from torch import Tensor

from torchbdris.core import duality
from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.core.linalg import identity
from torchbdris.core.power_control import Allocation, allocate
from torchbdris.objectives.base import Draw, Gradients, no_variables
from torchbdris.objectives.formulations.base import Formulation

# A value counts as bits in a search, and that of least power is in decibels.
_PER_LOGARITHM = NATS_PER_BIT * 10 / math.log(10)


class PowerControl(Formulation):
    """A formulation that computes the best precoder for each link, and so has no variables and no multipliers.

    Where the least power is above the cap, the search raises the share of their targets that all the users get.
    """

    has_gradients = True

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
        return self.gradients(Heq, X).value

    def gradients(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Gradients:
        _, level, spent, gradient_factor = self._allocation(Heq)
        if self.structure.constrained:
            return Gradients(_PER_LOGARITHM * (level - spent).detach(), _PER_LOGARITHM * (gradient_factor @ Heq), X)
        return Gradients(level.detach().exp().log1p(), level.sigmoid()[:, None, None] * (gradient_factor @ Heq), X)
