"""Any objective behind a surface that amplifies: its noise is whitened, and its budget limits the precoder."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbdris.core.amplifiers import Response
from torchbdris.core.linalg import TINY
from torchbdris.core.multipliers import FLOOR
from torchbdris.data.checks import worst
from torchbdris.data.feasibility import rounding
from torchbdris.objectives.base import Draw, Objective, innermost
from torchbdris.objectives.choice import waterfilling
from torchbdris.objectives.constrained import without_constraints
from torchbdris.objectives.downlink import Downlink
from torchbdris.objectives.formulations.back_off import PowerBackOff
from torchbdris.objectives.formulations.base import Formulation
from torchbdris.objectives.formulations.receivers import receivers
from torchbdris.objectives.formulations.rzf import RZFParametrisation
from torchbdris.objectives.formulations.smoothed import Smoothed


def amplified(form: Formulation, shape: Sequence[int], like: Tensor, tensors: tuple[Tensor, ...]) -> Formulation:
    """Formulate the same objective for the `response` of a link whose `Heq` has this `shape`."""
    own, (nr, nt) = form.original, shape[-2:]
    structure = own._structure()._replace(floor=None, relaxation=None)
    masks = receivers(own, shape, like, tensors)
    # Waterfilling and the dual uplink are for one power budget, so they would miss the best precoder under two.
    searched = not without_constraints(own)._structure().has_variables
    inner: Formulation = (RZFParametrisation if searched else Formulation)(own, structure)
    # A user near the surface would take all its power.
    if structure.backs_off or (searched and (structure.own_budget or len(structure.transmitters(nt)) > 1)):
        inner = PowerBackOff(inner)
    elif searched and nr > nt and isinstance(innermost(own), Downlink) and not structure.constrained:
        # With too many users, the dual uplink's variables are better at switching some off.
        inner.structure = structure._replace(floor=Smoothed(Amplified(Formulation(own, structure), *masks)))
    return Smoothed(Amplified(inner, *masks))


def amplifiers_of(form: Objective) -> "Amplified | None":
    """Return the part of `form` that knows the amplifiers, if it is for a surface that has any."""
    inner = getattr(form, "objective", None)
    return inner if isinstance(inner, Amplified) else None


def within_budget(form: Objective, Heq: Tensor, W: Tensor) -> Tensor:
    """Return `W`, turned down until the surface keeps its budget, if `form` is for one that has any."""
    inner = amplifiers_of(form)
    return W if inner is None else inner.within_budget(Heq, W)


def check_drawn(
    form: Objective, Heq: Tensor, W: Tensor | None, slack: float, batch: Sequence[int], blocks: Tensor
) -> None:
    """Raise if the surface with these `blocks` passes its budget under `W`, or without one, by its noise alone."""
    if inner := amplifiers_of(form):
        load, spare = inner.drawn(Heq.detach(), 0 * inner.signal(Heq.detach()).mT if W is None else W.detach())
        excess, place = worst((load - spare).reshape(tuple(batch)))
        if excess > 4 * max(slack, rounding(blocks)):
            cause = "by its own noise alone" if W is None else "with this precoder"
            raise ValueError(f"{cause}, the surface is over its power budget by {100 * excess:.3g}%{place}")


class Amplified(Formulation):
    """A formulation that takes the matrix of `core/amplifiers.py` in place of `Heq`.

    The precoder is the inner one's, scaled down as a whole until the surface keeps its budget, which spoils no zero
    forcing. Under `Average` the budget holds for each sample; where channels share a surface otherwise, for the mean.

    Args:
        for_value, for_rates: which rows form one receiver in `value`, and in `user_rates`.
    """

    objective: Formulation

    def __init__(self, objective: Formulation, for_value: Tensor, for_rates: Tensor) -> None:
        super().__init__(objective)
        self._for_value, self._for_rates = for_value, for_rates
        self._even = waterfilling(objective.original) == (True, False)

    def budgeted(self, W: Tensor) -> Tensor:
        """Keep `W` as it is, since a warm start may be below its transmitter's budget for a reason."""
        return W

    def parts(self, response: Tensor) -> Response:
        return Response.of(response, len(self._for_value))

    def signal(self, Heq: Tensor) -> Tensor:
        return self.parts(Heq).whitened(self._for_value)

    def drawn(self, response: Tensor, W: Tensor) -> tuple[Tensor, Tensor]:
        """The share of the surface's budget that `W` draws, and the share that it may."""
        parts = self.parts(response)
        load, spare = parts.load(W), parts.spare
        if innermost(self).shared or getattr(self, "pooled", False):
            return load.mean(1, keepdim=True).expand_as(load), spare.mean(1, keepdim=True).expand_as(spare)
        return load, spare

    def within_budget(self, response: Tensor, W: Tensor) -> Tensor:
        load, spare = self.drawn(response, W)
        room = (spare / load.clamp_min(TINY)).clamp(FLOOR, 1 / FLOOR)
        room = room[:, :1] if innermost(self).shared else room
        least, _ = self._multipliers.minimum(torch.stack([torch.ones_like(room), room], -1).view(-1, 2), "amplifiers")
        return W * least.sqrt().view(*room.shape, 1, 1)

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self.objective.value(self.signal(Heq), W, *tensors)

    def user_rates(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self.objective.user_rates(self.parts(Heq).whitened(self._for_rates), W, *tensors)

    def margins(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self.objective.margins(self.signal(Heq), W, *tensors)

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        return self._precoded(Heq, self.signal(Heq), X)

    def _precoded(self, response: Tensor, signal: Tensor, X: Tensor) -> Tensor:
        # An even split is the same in any directions, which have no derivative where gains repeat.
        return self.within_budget(response, self.objective.precoder(signal.detach() if self._even else signal, X))

    def moving(self, Heq: Tensor, X: Tensor) -> Tensor:
        return self.objective.moving(self.parts(Heq).Heq, X)

    def nats(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Tensor:
        signal = self.signal(Heq)
        return self._nats_at(signal, self._precoded(Heq, signal, X), tensors)

    def start(
        self, Heq: Tensor, tensors: tuple[Tensor, ...], draw: Draw | None = None, W: Tensor | None = None
    ) -> Tensor:
        return self.objective.start(self.signal(Heq), tensors, draw, W)
