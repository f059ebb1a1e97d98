"""Any objective as a function of the surface and the transmitter's variables, in one vector."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY, diagonal, energy
from torchbdris.core.manifold import LONGEST_STEP
from torchbdris.engine.design import Design, joint_gradient, moved
from torchbdris.objectives.choice import is_capacity
from torchbdris.objectives.formulations import Formulation, Smoothed
from torchbdris.solvers.ascent.curvature import precondition, preconditioner
from torchbdris.solvers.ascent.lbfgs import Landscape

# Chosen on simulated channels.
_TRANSMITTER_STEP, _STIFF = 0.5, 0.1


class JointLandscape(Landscape):
    """The objective as a function of unitary blocks and the precoder.

    Its gradients and steps are laid out as `joint_gradient` is.
    """

    patience = 4

    def __init__(self, objective: Formulation, like: Design, rescale: bool = False) -> None:
        self._objective, self._blocks = objective, like.link.Q.shape[1:]
        self._symmetric = like.link.core is None
        self.longest = LONGEST_STEP * math.sqrt(self._blocks[0])
        # The preconditioner's constants are those of the capacity.
        self.rescale = rescale or not (is_capacity(objective) and self._symmetric and like.link.linear)
        self.smoothed = isinstance(objective, Smoothed)
        # Penalties and interference each add stiff directions.
        stiff = self.smoothed or objective.structure.interfering or objective.structure.own_budget
        self.memory = 24 if stiff else 8 if self.rescale else 5

    def measure(self, point: Design) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        link, X, tensors = point
        assert X is not None
        Heq = link.equivalent()
        value, D, E = self._objective.gradients(Heq, X, *tensors)
        Z = link.sensitivity(D)
        return value, joint_gradient(link.ascent(Z), E), (Z, D, Heq)

    def move(self, point: Design, step: Tensor) -> Design:
        return moved(point, step)

    def true_value(self, point: Design) -> Tensor:
        assert isinstance(self._objective, Smoothed) and point.X is not None
        return self._objective.estimate(point.link.equivalent(), point.X, *point.tensors)

    def exhausted(self, point: Design) -> Tensor:
        assert isinstance(self._objective, Smoothed) and point.X is not None
        return self._objective.exhausted(point.link.equivalent(), point.X)

    def tightened(self, point: Design) -> Design:
        assert isinstance(self._objective, Smoothed) and point.X is not None
        return point._replace(X=self._objective.tightened(point.link.equivalent(), point.X, *point.tensors))

    def metric(self, point: Design, local: tuple[Tensor, ...]) -> tuple[Any, ...]:
        Z = local[0]
        if not self.rescale:
            return preconditioner(Z)
        unit, transmitter = self.scales(point, local)
        # One surface cannot remix the streams of several channels, and a user's own stream must not be.
        weights, soft = preconditioner(Z / unit, not point.link.shared and self._objective.structure.softness > _STIFF)
        floor = (diagonal(Z).abs().mean((1, 2)) > TINY).view(-1, 1, 1, 1)
        return weights * floor / unit, None if soft is None else self.softened(soft, unit), transmitter

    def scales(self, point: Design, local: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        """The size of one stream's sensitivity, and the transmitter's step for a unit gradient."""
        _, D, Heq = local
        assert point.X is not None
        # The value's derivative in the logarithm of the power sets the scale, whatever the objective's unit.
        scale = (D.conj() * Heq).real.abs().flatten(1).sum(1).clamp_min(TINY)
        own = energy(self._objective.moving(Heq, point.X)) / scale * _TRANSMITTER_STEP
        return (scale / min(Heq.shape[-2:])).view(-1, 1, 1, 1), own.view(-1, 1, 1)

    def softened(self, soft: Tensor, unit: Tensor) -> Tensor:
        return soft * (self._objective.structure.softness / unit).sqrt()

    def precondition(self, metric: tuple[Any, ...], gradient: Tensor) -> Tensor:
        if gradient.shape[2] == self._blocks.numel():
            return precondition(metric[0], metric[1], gradient, self._symmetric)
        surface, transmitter = gradient.tensor_split([self._blocks.numel()], 2)
        return torch.cat([precondition(metric[0], metric[1], surface, self._symmetric), metric[2] * transmitter], 2)
