"""Training with Lightning, which no other package imports."""

from torchbdris.training.batch import Batch
from torchbdris.training.data import ChannelData
from torchbdris.training.labels import labels
from torchbdris.training.losses import supervised_loss
from torchbdris.training.module import RateTraining
from torchbdris.training.schedules import cosine_decay

__all__ = ["Batch", "ChannelData", "RateTraining", "cosine_decay", "labels", "supervised_loss"]
