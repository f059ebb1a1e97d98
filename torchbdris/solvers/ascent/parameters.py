"""Any objective as a function of a surface's parameters and the transmitter's variables, in one vector."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbdris.engine.design import Design, joint_gradient
from torchbdris.objectives.formulations import Formulation, Smoothed
from torchbdris.solvers.ascent.landscape import JointLandscape

# Chosen on simulated channels.
_LONGEST, _STEP = 0.7, 0.5


class ParameterLandscape(JointLandscape):
    """The objective as a function of a `ParametrisedLink` and the precoder.

    Each parameter is taken to carry an equal share of the value's curvature.
    """

    memory = 8

    def __init__(self, objective: Formulation, like: Design) -> None:
        self._objective, self._count = objective, like.link.step_shape.numel()
        self._elements = like.link.unloaded.columns.shape[2]
        self.longest, self.smoothed = _LONGEST * math.sqrt(self._elements), isinstance(objective, Smoothed)

    def measure(self, point: Design) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        link, X, tensors = point
        assert X is not None
        Heq, gradient = link.linearised()
        value, D, E = self._objective.gradients(Heq, X, *tensors)
        return value, joint_gradient(gradient(D), E), (D, D, Heq)

    def move(self, point: Design, step: Tensor) -> Design:
        """Take a step, without any entries that are not finite.

        Where the value rises without end, the direction overflows. A user's function must not see that.
        """
        return super().move(point, step.nan_to_num(0, 0, 0))

    def metric(self, point: Design, local: tuple[Tensor, ...]) -> tuple[Any, ...]:
        unit, transmitter = self.scales(point, local)
        return _STEP * self._elements / (unit[..., 0] * min(point.link.direct.shape[-2:])), None, transmitter

    def precondition(self, metric: tuple[Tensor, ...], gradient: Tensor) -> Tensor:
        surface, transmitter = gradient.tensor_split([self._count], 2)
        return torch.cat([metric[0] * surface, metric[2] * transmitter], 2)
