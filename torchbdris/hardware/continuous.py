"""Ascent on the parts of a wiring."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.linalg import TINY
from torchbdris.engine.design import joint_gradient
from torchbdris.hardware.network import Network
from torchbdris.solvers.ascent.lbfgs import Landscape, lbfgs
from torchbdris.solvers.ascent.loop import AscentResult, Pruning, Schedule
from torchbdris.solvers.starts.multistart import best_of

_TOLERANCE = 1e-6


class _Point(NamedTuple):
    network: Network
    angles: Tensor


class _Parts(Landscape):
    """A step changes each part's angle, and then the transmitter's variables."""

    memory = 12

    def __init__(self, count: int, penalty: float) -> None:
        self._penalty, self.longest = penalty, 0.1 * math.sqrt(count)

    def measure(self, point: _Point) -> tuple[Tensor, Tensor, Any]:
        network, angles = point
        voltages = network.voltages()
        value, D, E = network.objective.gradients(network.equivalent(voltages), network.X, *network.tensors)
        # A part with voltages a and c across it changes Heq by −2 a cᵀ dy.
        a, c = network.sides(voltages)
        forward, c = (network.wiring.across(x) for x in (a @ D.conj().reshape(*a.shape[:2], *D.shape[-2:]), c))
        change = network.kind.gradients(angles, network.frequencies)
        angle_gradient = -4 * ((forward * c).sum(-1) * change).real.sum(1)
        curvature = angle_gradient.abs() * network.kind.curvature_factor(angles)
        if self._penalty:
            b, price = network.parts, self._penalty / angles.shape[1] * network.unit[:, None]
            stretch = 1 + b.square()
            value, angle_gradient = value - (price * b.square()).sum(1), angle_gradient - 2 * price * b * stretch
            curvature = 2 * price * stretch.square()
        return value, joint_gradient(angle_gradient, E), (forward, c, change, curvature)

    def move(self, point: _Point, step: Tensor) -> _Point:
        network, angles = point
        turn, change = step[:, 0].tensor_split([angles.shape[1]], 1)
        X = network.X + torch.complex(*change.reshape(*network.X.shape, 2).unbind(-1))
        return _Point(network._replace(parts=network.kind.values(angles + turn), X=X), angles + turn)

    def metric(self, point: _Point, local: Any) -> tuple[Tensor, ...]:
        network, (forward, c, change, curvature) = point.network, local
        lengths = (torch.linalg.vector_norm(torch.view_as_real(x), dim=(-2, -1)) for x in (forward, c))
        stiffness = (next(lengths) * next(lengths) * change.abs()).sum(1)
        own = (network.unit / network.size())[:, None].expand(-1, 2 * network.X[0].numel())
        stiffness = (stiffness + 0.3 * stiffness.mean(1, keepdim=True)).square() / (stiffness.mean(1, True) + TINY)
        return (1 / (torch.cat([8 * stiffness + curvature, 2 * own], 1)[:, None] + TINY),)

    def precondition(self, metric: Any, gradient: Tensor) -> Tensor:
        return metric[0] * gradient


def ascended(starts: list[Network], iterations: int, penalty: float = 0.0, schedule: Schedule | None = None) -> Network:
    """Return each channel's best circuit from its `starts`.

    `penalty` is the price of the mean square of `Z₀b`, in the network's `unit`. It keeps ideal parts small.
    """
    network = trees.stack(starts)

    def local_search(point: _Point, prune: Pruning | None) -> AscentResult:
        return lbfgs(_Parts(len(network.wiring), penalty), point, _TOLERANCE, iterations, prune)

    return best_of(
        local_search, _Point(network, network.kind.angles(network.parts)), len(starts), schedule or {}
    ).point.network
