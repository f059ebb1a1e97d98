"""Which form an objective gets."""

from torchbdris.objectives.base import Objective
from torchbdris.objectives.forms.backing_off import BackingOff
from torchbdris.objectives.forms.base import Analytic, Form
from torchbdris.objectives.forms.following import Following
from torchbdris.objectives.forms.power_control import PowerControl
from torchbdris.objectives.forms.smoothed import Smoothed


def form_of(objective: Objective) -> Form:
    """`objective` as every solver takes it. A closed form is used only if it was written for this very objective."""
    if isinstance(objective, Form):
        return objective
    structure = objective._structure()
    if structure.targets:
        return PowerControl(objective, structure._replace(floor=None, equal_rates=None))
    form = (Analytic if structure.has_slopes else Form if structure.has_variables else Following)(objective, structure)
    form = BackingOff(form) if structure.backs_off else form
    return Smoothed(form) if structure.kinked or structure.constrained else form
