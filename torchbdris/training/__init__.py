"""Training with Lightning, which no other package imports."""

from torchbdris.solvers.task import Task
from torchbdris.training.data import ChannelData
from torchbdris.training.labels import labels
from torchbdris.training.losses import supervised_loss
from torchbdris.training.module import RateTraining
from torchbdris.training.schedules import cosine_decay

__all__ = ["ChannelData", "RateTraining", "Task", "cosine_decay", "labels", "supervised_loss"]
