"""The precoder for a surface, from the channel that the transmitter knows. That may not be the true one."""

import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.core.capacity import amplitude
from torchbdris.core.linalg import TINY
from torchbdris.core.multipliers import violation
from torchbdris.data.channel import Channel
from torchbdris.data.checks import Power
from torchbdris.data.inputs import ScoreInputs
from torchbdris.data.surface import Surface
from torchbdris.engine.problem import BatchLayout
from torchbdris.objectives.base import Objective
from torchbdris.objectives.formulations import Formulation
from torchbdris.solvers.assess import score_link

# A precoder within this share of its budget spends all of it.
_WHOLE_BUDGET = 1e-4
# In the logarithm of the amplitude. The halvings leave an interval below double precision.
_LOWEST_SCALE, _HALVINGS = -64.0, 56


class KnownLink:
    """The link that a transmitter believes `surface` to make of `channel`.

    The batch axes of `surface` must broadcast against all of the channel's.
    """

    def __init__(
        self,
        channel: Channel,
        power: Power,
        noise: Power,
        surface: Surface,
        objective: Objective,
        architecture: Architecture,
    ) -> None:
        self._layout = layout = BatchLayout(channel, power, noise, objective)
        self._terms: ScoreInputs = layout.terms()
        fitted, budget = architecture._fitted(channel), (x.reshape(layout.whole) for x in self._terms[:2])
        self._Heq, self._dtype = layout.flat(fitted._equivalent(surface, channel, *budget), 2), channel.dtype
        self._size = channel.H.shape[-2:]
        shape = (*layout.samples, *self._size)
        self._objective: Formulation = fitted._form(layout.objective, shape, self._Heq, self._terms.tensors)

    def best_precoder(self) -> Tensor:
        """Return the best precoder in √W.

        Its gradient holds the objective's own variables fixed, such as the users' powers, and lets the beams follow.
        """
        solution, X = score_link(self._objective, self._Heq.detach(), self._terms, self._dtype, None)
        W = solution.precoder
        if self._Heq.requires_grad:
            W = self._objective.precoder(self._Heq, X) * amplitude(self._terms.power)
        return W.reshape(*self._layout.whole, *W.shape[-2:])

    @torch.no_grad()
    def turned_down(self, precoder: Tensor) -> Tensor:
        """Scale each `precoder` that spends its whole budget down, as far as the constraints still hold."""
        objective, (power, _, tensors) = self._objective, self._terms
        W = self._layout.flat(precoder.to(torch.complex128), 2) / amplitude(power.clamp_min(TINY))
        if W.shape[-1] != objective.structure.columns(*self._size):
            return precoder  # Scoring refuses it, and says why.
        spends_all = (W.abs() > (1 - _WHOLE_BUDGET) * objective.feasible(W).abs()).flatten(1).any(1)
        high = power.new_zeros(len(W), *[1] * (W.ndim - 1))
        low = high + _LOWEST_SCALE * spends_all.view_as(high)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            met = violation(objective.margins(self._Heq, W * middle.exp(), *tensors)).view_as(high) == 0
            low, high = torch.where(met, low, middle), torch.where(met, middle, high)
        return (W * high.exp() * amplitude(power)).reshape(*self._layout.whole, *W.shape[-2:]).to(precoder.dtype)
