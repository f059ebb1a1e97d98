"""The module `torchbdris.studies.measure`, which the example scripts of an earlier release import."""

from torchbdris.engine.timing import timed
from torchbdris.studies.statistics import mean_and_margin

__all__ = ["mean_and_margin", "timed"]
