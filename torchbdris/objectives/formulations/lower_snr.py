"""An objective with fewer local optima, whose optimum is a good start for the true one."""

from torch import Tensor

from torchbdris.objectives.base import Gradients, configured
from torchbdris.objectives.formulations.base import Formulation

_ALL_ON = 1e4


class LowerSNR(Formulation):
    """A formulation with the same variables on a weaker link.

    The last of its tensors is the amplitude `(N,)` by which `Heq` is scaled.

    Args:
        all_on: whether a downlink's users count their own signals as far stronger than they are. A rate is then about
            `log det(own signal) − log det(I + interference)`, which keeps every stream on.
    """

    objective: Formulation

    def __init__(self, objective: Formulation, all_on: bool) -> None:
        super().__init__(configured(objective, _own_gain=_ALL_ON) if all_on else objective)

    def moving(self, Heq: Tensor, X: Tensor) -> Tensor:
        return self.objective.moving(Heq, X)

    def gradients(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Gradients:
        amplitude = tensors[-1].view(-1, *[1] * (Heq.ndim - 1))
        value, D, E = self.objective.gradients(Heq * amplitude, X, *tensors[:-1])
        return Gradients(value, D * amplitude, E)
