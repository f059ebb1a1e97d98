"""Training with Lightning, which no other package imports."""

from torchbdris.training.data import ChannelData
from torchbdris.training.module import RateTraining
from torchbdris.training.schedules import cosine_decay

__all__ = ["ChannelData", "RateTraining", "cosine_decay"]
