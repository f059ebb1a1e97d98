"""Objectives, which say what a solver maximises."""

from torchbdris.objectives.base import Objective
from torchbdris.objectives.capacity import Capacity
from torchbdris.objectives.constrained import Constrained
from torchbdris.objectives.custom import Custom
from torchbdris.objectives.downlink import Downlink
from torchbdris.objectives.minimum_power import MinimumPower
from torchbdris.objectives.shared import Average, Wideband
from torchbdris.objectives.uplink import Uplink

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
