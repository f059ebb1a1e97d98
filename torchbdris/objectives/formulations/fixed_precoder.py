"""An objective as a function of the surface alone."""

from torch import Tensor

from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.objectives.formulations.amplified import within_budget
from torchbdris.objectives.formulations.base import Formulation


class FixedPrecoder(Formulation):
    """An objective at a fixed precoder, which is the last of its tensors.

    The precoder is scaled down where it would overdrive amplifiers.
    """

    def nats(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Tensor:
        return NATS_PER_BIT * self.value(Heq, within_budget(self.objective, Heq, tensors[-1]), *tensors[:-1])
