"""An objective as the solvers take it: with variables for the precoder, and with gradients. One kind a file."""

from torchbdris.objectives.forms.base import Form
from torchbdris.objectives.forms.choice import form_of
from torchbdris.objectives.forms.smoothed import Smoothed

__all__ = ["Form", "Smoothed", "form_of"]
