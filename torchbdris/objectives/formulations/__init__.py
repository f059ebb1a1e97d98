"""An objective as the solvers take it: with variables for the precoder, and with gradients. One kind a file."""

from torchbdris.objectives.formulations.base import Formulation
from torchbdris.objectives.formulations.choice import formulate
from torchbdris.objectives.formulations.smoothed import Smoothed

__all__ = ["Formulation", "Smoothed", "formulate"]
