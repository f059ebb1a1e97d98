"""An objective as a function of the surface alone."""

from torch import Tensor

from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.objectives.forms.amplified import within_budget
from torchbdris.objectives.forms.base import Form


class FixedPrecoder(Form):
    """It has no variables. The precoder is the last of its tensors, turned down where it would overdrive amplifiers."""

    def nats(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Tensor:
        return NATS_PER_BIT * self.value(Heq, within_budget(self.objective, Heq, tensors[-1]), *tensors[:-1])
