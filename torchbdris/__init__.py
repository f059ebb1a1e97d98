"""A PyTorch toolkit for beyond-diagonal reconfigurable intelligent surfaces (BD-RIS).

Begin with `solve`, which finds the best surface `Θ` for a `Channel` with the link `Heq = H + F Θ Gᴴ`.

Throughout this reference, Nt and Nr count the transmit and receive antennas, and M counts the elements of the surface.
A shape such as `(..., Nr, M)` begins with any batch axes. Powers are in watts, or are text with a unit, such as
`"20dBm"`. Rates are in bit/s/Hz. Every example assumes `import torch` and `import torchbdris as tb`.
"""

import importlib
from types import ModuleType

from torchbdris import architectures, extending, nn, objectives
from torchbdris._version import __version__
from torchbdris.data.channel import Channel
from torchbdris.data.functions import capacity, takagi, waterfill
from torchbdris.data.memory import set_memory_limit
from torchbdris.data.solution import Solution
from torchbdris.data.sounding import Sounding
from torchbdris.data.surface import diagonal
from torchbdris.hardware.architecture import ImpedanceNetwork
from torchbdris.hardware.circuit import Circuit
from torchbdris.hardware.realise import realise
from torchbdris.hardware.varactor import Varactor
from torchbdris.io import upgrades as _upgrades
from torchbdris.io.channels import load_channel
from torchbdris.io.solutions import load_solution, save_solution
from torchbdris.io.touchstone import save_touchstone
from torchbdris.nn.checkpoint import load_model, save_model
from torchbdris.pilots.estimate import estimate
from torchbdris.pilots.sound import precode, sound
from torchbdris.raytracing.trace import raytrace
from torchbdris.scenarios.estimation import model_aware_estimate, noisy_estimate
from torchbdris.scenarios.scenario import Scenario
from torchbdris.solvers.assess import assess
from torchbdris.solvers.bound import upper_bound
from torchbdris.solvers.functions import batched
from torchbdris.solvers.methods import Solver
from torchbdris.solvers.solve import solve
from torchbdris.studies.comparison import compare
from torchbdris.studies.table import Table

__all__ = [
    "Channel",
    "Circuit",
    "ImpedanceNetwork",
    "Scenario",
    "Solution",
    "Solver",
    "Sounding",
    "Table",
    "Varactor",
    "__version__",
    "architectures",
    "assess",
    "batched",
    "capacity",
    "compare",
    "diagonal",
    "estimate",
    "extending",
    "load_channel",
    "load_model",
    "load_solution",
    "model_aware_estimate",
    "nn",
    "noisy_estimate",
    "objectives",
    "precode",
    "raytrace",
    "realise",
    "save_model",
    "save_solution",
    "save_touchstone",
    "set_memory_limit",
    "solve",
    "sound",
    "takagi",
    "upper_bound",
    "waterfill",
]

_upgrades.read_earlier_pickles()


def __getattr__(name: str) -> ModuleType:
    """Import `tb.training` on first use, since Lightning takes seconds to load."""
    if name != "training":
        raise AttributeError(f"module 'torchbdris' has no attribute {name!r}")
    return importlib.import_module("torchbdris.training")
