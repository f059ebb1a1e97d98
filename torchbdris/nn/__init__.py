"""Differentiable layers and learned solvers, as plain `torch.nn` modules."""

from torchbdris.nn.graph import GraphSolver
from torchbdris.nn.imperfect import DenoisingSolver, PilotSolver
from torchbdris.nn.layers import (
    Capacity,
    ChannelAgeing,
    GeodesicStep,
    PhaseQuantiser,
    Projection,
    SymmetricUnitary,
    Waterfilling,
    WMMSEStep,
)
from torchbdris.nn.models import Configurator, DownlinkSolver, RobustSolver
from torchbdris.nn.unrolled import UnrolledSolver, start
from torchbdris.solvers.direction import Direction
from torchbdris.solvers.features import Features
from torchbdris.solvers.state import State

__all__ = [
    "Capacity",
    "ChannelAgeing",
    "Configurator",
    "DenoisingSolver",
    "Direction",
    "DownlinkSolver",
    "Features",
    "GeodesicStep",
    "GraphSolver",
    "PhaseQuantiser",
    "PilotSolver",
    "Projection",
    "RobustSolver",
    "State",
    "SymmetricUnitary",
    "UnrolledSolver",
    "WMMSEStep",
    "Waterfilling",
    "start",
]
