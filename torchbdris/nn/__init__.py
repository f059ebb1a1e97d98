"""Differentiable layers and learned solvers, as plain `torch.nn` modules."""

from torchbdris.nn.configurator import Configurator
from torchbdris.nn.denoising import DenoisingSolver
from torchbdris.nn.direction import Direction
from torchbdris.nn.downlink import DownlinkSolver
from torchbdris.nn.layers import Capacity, GeodesicStep, Waterfilling
from torchbdris.nn.parametrisation import SymmetricUnitary
from torchbdris.nn.pilots import PilotSolver
from torchbdris.nn.projection import Projection
from torchbdris.nn.robust import RobustSolver
from torchbdris.nn.starting import start
from torchbdris.nn.state import State
from torchbdris.nn.unrolled import UnrolledSolver

__all__ = [
    "Capacity",
    "Configurator",
    "DenoisingSolver",
    "Direction",
    "DownlinkSolver",
    "GeodesicStep",
    "PilotSolver",
    "Projection",
    "RobustSolver",
    "State",
    "SymmetricUnitary",
    "UnrolledSolver",
    "Waterfilling",
    "start",
]
