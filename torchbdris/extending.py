"""What the optional hooks of an `Objective` or an `Architecture` take and return. The shipped ones use the same."""

from torchbdris.architectures.base import FeasibleSet, ParametrisedSet
from torchbdris.objectives.base import Layout, Parametrisation, Setting
from torchbdris.objectives.wrappers import Wrapper

__all__ = ["FeasibleSet", "Layout", "Parametrisation", "ParametrisedSet", "Setting", "Wrapper"]
