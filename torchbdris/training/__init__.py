"""Training with Lightning, which no other package imports."""

from torchbdris.solvers.task import Task
from torchbdris.training.data import ChannelData
from torchbdris.training.module import RateTraining, cosine_decay
from torchbdris.training.supervised import labels, supervised_loss

__all__ = ["ChannelData", "RateTraining", "Task", "cosine_decay", "labels", "supervised_loss"]
