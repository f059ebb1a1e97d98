"""Ascent on the parts of a wiring."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY
from torchbdris.engine.design import joint_gradient
from torchbdris.hardware.network import Network
from torchbdris.hardware.wiring import Wiring
from torchbdris.objectives.base import Objective
from torchbdris.solvers.ascent.lbfgs import Landscape, lbfgs

_TOLERANCE = 1e-6


class _Parts(Landscape):
    """A step changes each part's angle `arctan(Z₀b)`, and then the transmitter's variables."""

    memory = 12

    def __init__(self, wiring: Wiring, objective: Objective, penalty: float) -> None:
        self._wiring, self._objective, self._penalty = wiring, objective, penalty
        self.longest = 0.1 * math.sqrt(len(wiring.first))

    def measure(self, point: Network) -> tuple[Tensor, Tensor, Any]:
        voltages, b = point.voltages(self._wiring), point.parts
        Heq = point.equivalent(voltages)
        value, D, E = self._objective.slopes(Heq, point.X, *point.tensors)
        # A part with voltages a and c across it changes Heq by −2j a cᵀ db.
        a, c = point.sides(self._wiring.across(voltages))
        forward = a @ D.conj()
        slope, stiffness = (
            (forward * c).sum(-1).imag,
            (forward.abs().square().sum(-1) * c.abs().square().sum(-1)).sqrt(),
        )
        slope, stiffness = (x.sum(1) if x.ndim == 3 else x for x in (slope, stiffness))
        price, stretch = self._penalty / b.shape[1] * point.unit[:, None], 1 + b.square()
        value = value - (price * b.square()).sum(1)
        gradient = joint_gradient((4 * slope - 2 * price * b) * stretch, E)
        return value, gradient, (stiffness * stretch, 2 * price * stretch.square())

    def move(self, point: Network, step: Tensor) -> Network:
        angles, change = step[:, 0].tensor_split([point.parts.shape[1]], 1)
        X = point.X + torch.complex(*change.reshape(*point.X.shape, 2).unbind(-1))
        return point._replace(parts=(point.parts.atan() + angles).tan(), X=X)

    def metric(self, point: Network, local: Any) -> tuple[Tensor, ...]:
        stiffness, penalised = local
        own = (point.unit / point.size(self._objective))[:, None].expand(-1, 2 * point.X[0].numel())
        stiffness = (stiffness + 0.3 * stiffness.mean(1, keepdim=True)).square() / (stiffness.mean(1, True) + TINY)
        return (1 / (torch.cat([8 * stiffness + penalised, 2 * own], 1)[:, None] + TINY),)

    def precondition(self, metric: Any, gradient: Tensor) -> Tensor:
        return metric[0] * gradient


def ascended(network: Network, wiring: Wiring, objective: Objective, iterations: int, penalty: float) -> Network:
    """`penalty` is the price of the mean square of `Z₀b`, in the network's `unit`. It keeps the parts small."""
    return lbfgs(_Parts(wiring, objective, penalty), network, _TOLERANCE, iterations).point
