"""An objective with fewer local optima, whose optimum is a good start for the true one."""

from torch import Tensor

from torchbdris.objectives.base import Slopes, configured
from torchbdris.objectives.forms.base import Form

_ALL_ON = 1e4


class Easier(Form):
    """The same variables on a weaker link. The last of its tensors is the amplitude `(N,)` by which `Heq` is scaled.

    Args:
        all_on: whether a downlink's users count their own signals as far stronger than they are. A rate is then about
            `log det(own signal) − log det(I + interference)`, which keeps every stream on.
    """

    objective: Form

    def __init__(self, objective: Form, all_on: bool) -> None:
        super().__init__(configured(objective, _own_gain=_ALL_ON) if all_on else objective)

    def moving(self, Heq: Tensor, X: Tensor) -> Tensor:
        return self.objective.moving(Heq, X)

    def slopes(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Slopes:
        amplitude = tensors[-1].view(-1, *[1] * (Heq.ndim - 1))
        value, D, E = self.objective.slopes(Heq * amplitude, X, *tensors[:-1])
        return Slopes(value, D * amplitude, E)
