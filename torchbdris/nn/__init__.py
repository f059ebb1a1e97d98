"""Differentiable layers and learned solvers, as plain `torch.nn` modules."""

from torchbdris.nn.ageing import ChannelAgeing
from torchbdris.nn.configurator import Configurator
from torchbdris.nn.denoising import DenoisingSolver
from torchbdris.nn.direction import Direction
from torchbdris.nn.downlink import DownlinkSolver
from torchbdris.nn.layers import Capacity, GeodesicStep, Waterfilling
from torchbdris.nn.parametrisation import SymmetricUnitary
from torchbdris.nn.pilots import PilotSolver
from torchbdris.nn.projection import Projection
from torchbdris.nn.quantiser import PhaseQuantiser
from torchbdris.nn.robust import RobustSolver
from torchbdris.nn.starting import start
from torchbdris.nn.state import State
from torchbdris.nn.unrolled import UnrolledSolver
from torchbdris.nn.wmmse import WMMSEStep

__all__ = [
    "Capacity",
    "ChannelAgeing",
    "Configurator",
    "DenoisingSolver",
    "Direction",
    "DownlinkSolver",
    "GeodesicStep",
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
