"""Objectives, which say what a solver maximises."""

from torchbdris.objectives.base import Objective
from torchbdris.objectives.capacity import Capacity, Uplink
from torchbdris.objectives.constrained import Constrained
from torchbdris.objectives.custom import Custom
from torchbdris.objectives.downlink import Downlink, MinimumPower
from torchbdris.objectives.wrappers import Average, Wideband

__all__ = [
    "Average",
    "Capacity",
    "Constrained",
    "Custom",
    "Downlink",
    "MinimumPower",
    "Objective",
    "Uplink",
    "Wideband",
]
