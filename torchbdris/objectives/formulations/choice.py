"""The choice of a formulation for an objective."""

from torchbdris.objectives.base import Objective
from torchbdris.objectives.formulations.back_off import PowerBackOff
from torchbdris.objectives.formulations.base import Analytic, Formulation
from torchbdris.objectives.formulations.power_control import PowerControl
from torchbdris.objectives.formulations.rzf import RZFParametrisation
from torchbdris.objectives.formulations.smoothed import Smoothed


def formulate(objective: Objective) -> Formulation:
    """Return `objective` as every solver takes it.

    A closed form is used only if it was written for this very objective.
    """
    if isinstance(objective, Formulation):
        return objective
    structure = objective._structure()
    if structure.targets:
        return PowerControl(objective, structure._replace(floor=None, equal_rates=None))
    form = (Analytic if structure.has_gradients else Formulation if structure.has_variables else RZFParametrisation)(
        objective, structure
    )
    form = PowerBackOff(form) if structure.backs_off else form
    return Smoothed(form) if structure.nonsmooth or structure.constrained else form
