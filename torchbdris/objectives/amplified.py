"""Any objective behind a surface that amplifies: its noise is whitened, and its budget limits the precoder."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchbdris.core.amplifiers import Response
from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.core.linalg import TINY
from torchbdris.core.minimum import AMPLIFIERS, FLOOR, Minimum
from torchbdris.data.checks import worst
from torchbdris.data.feasibility import rounding
from torchbdris.objectives.base import Draw, Objective, innermost
from torchbdris.objectives.choice import waterfilling
from torchbdris.objectives.downlink import Downlink
from torchbdris.objectives.forms import Following, Form, Smoothed, without_forms
from torchbdris.objectives.overrides import is_ours
from torchbdris.objectives.receivers import receivers
from torchbdris.objectives.uplink import Uplink

# What a start gives up of each column's amplitude, since no gradient leads away from giving up none.
_HELD_BACK = 0.03


def amplified(objective: Objective, shape: Sequence[int], like: Tensor, tensors: tuple[Tensor, ...]) -> Objective:
    """The form of `objective` for the `response` of a link whose `Heq` has this `shape`."""
    own = without_forms(objective)
    # Waterfilling and the dual uplink are for one power budget, so they would miss the best precoder under two.
    form: Objective = (Form if own._has_variables else Following)(own)
    inner = innermost(own)
    if isinstance(form, Following) and (isinstance(inner, Uplink) or not is_ours(inner, "feasible")):
        form = BackingOff(form)
    return Smoothed(Amplified(form, *receivers(own, shape, like, tensors), shape[-2] > shape[-1]))


def within_budget(form: Objective, Heq: Tensor, W: Tensor) -> Tensor:
    """`W`, turned down until the surface keeps its budget, if `form` is for one that has any."""
    inner = getattr(form, "objective", None)
    return inner.within_budget(Heq, W) if isinstance(inner, Amplified) else W


def check_drawn(
    form: Objective, Heq: Tensor, W: Tensor | None, slack: float, batch: Sequence[int], blocks: Tensor
) -> None:
    """Raise if the surface with these `blocks` passes its budget under `W`, or without one, by its noise alone."""
    inner = getattr(form, "objective", None)
    if isinstance(inner, Amplified):
        load, spare = inner.drawn(Heq.detach(), 0 * inner._signal(Heq.detach()).mT if W is None else W.detach())
        excess, place = worst((load - spare).reshape(tuple(batch)))
        if excess > 4 * max(slack, rounding(blocks)):
            cause = "by its own noise alone" if W is None else "with this precoder"
            raise ValueError(f"{cause}, the surface is over its power budget by {100 * excess:.3g}%{place}")


class Amplified(Form):
    """A form that takes the matrix of `core/amplifiers.py` for `Heq`.

    The precoder is the inner form's, scaled down as a whole until the surface keeps its budget, which spoils no zero
    forcing. Under `Average` the budget holds for each sample; where channels share a surface otherwise, for the mean.

    Args:
        for_value, for_rates: which rows form one receiver in `value`, and in `user_rates`.
        overloaded: whether there are more receive antennas than transmit antennas.
    """

    def __init__(self, objective: Objective, for_value: Tensor, for_rates: Tensor, overloaded: bool) -> None:
        super().__init__(objective)
        self._for_value, self._for_rates, self._overloaded = for_value, for_rates, overloaded
        self._even = waterfilling(without_forms(objective)) == (True, False)

    @property
    def _floor(self) -> Objective | None:
        """With too many users, the same in the dual uplink's variables, which are better at switching some off."""
        own = without_forms(self)
        if not (self._overloaded and isinstance(self.objective, Following) and isinstance(innermost(own), Downlink)):
            return None
        return Smoothed(Amplified(Form(own), self._for_value, self._for_rates, False))

    def _budgeted(self, W: Tensor) -> Tensor:
        """A warm start may be below its transmitter's budget for a reason."""
        return W

    def _softened(self, minimum: Minimum) -> Self:
        return super()._softened(minimum)._with(_minimum=minimum)

    def _parts(self, response: Tensor) -> Response:
        return Response.of(response, len(self._for_value))

    def _signal(self, Heq: Tensor) -> Tensor:
        return self._parts(Heq).whitened(self._for_value)

    def drawn(self, response: Tensor, W: Tensor) -> tuple[Tensor, Tensor]:
        """The share of the surface's budget that `W` draws, and the share that it may."""
        parts = self._parts(response)
        load, spare = parts.load(W), parts.spare
        if innermost(self).shared or getattr(self, "pooled", False):
            return load.mean(1, keepdim=True).expand_as(load), spare.mean(1, keepdim=True).expand_as(spare)
        return load, spare

    def within_budget(self, response: Tensor, W: Tensor) -> Tensor:
        load, spare = self.drawn(response, W)
        room = (spare / load.clamp_min(TINY)).clamp(FLOOR, 1 / FLOOR)
        room = room[:, :1] if innermost(self).shared else room
        least, _ = self._minimum(torch.stack([torch.ones_like(room), room], -1).view(-1, 2), AMPLIFIERS)
        return W * least.sqrt().view(*room.shape, 1, 1)

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self.objective.value(self._signal(Heq), W, *tensors)

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        return self.objective.user_rates(self._parts(Heq).whitened(self._for_rates), W)

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        return self._precoded(Heq, self._signal(Heq), X)

    def _precoded(self, response: Tensor, signal: Tensor, X: Tensor) -> Tensor:
        # An even split is the same in any directions, which have no derivative where gains repeat.
        return self.within_budget(response, self.objective.precoder(signal.detach() if self._even else signal, X))

    def _nats(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Tensor:
        signal = self._signal(Heq)
        return NATS_PER_BIT * self.objective.value(signal, self._precoded(Heq, signal, X), *tensors)

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        return self.objective.initial(self._signal(Heq), draw)

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        return self.objective.variables(self._signal(Heq), W)

    def _start(
        self, Heq: Tensor, tensors: tuple[Tensor, ...], draw: Draw | None = None, W: Tensor | None = None
    ) -> Tensor:
        return self.objective._start(self._signal(Heq), tensors, draw, W)


class BackingOff(Form):
    """For several budgets, of which some are best left unspent: a user near the surface would take all its power.

    `X` has one more row, `t`, and each column of the precoder is divided by `√(1 + |t|²)`.
    """

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        W = self.objective.precoder(Heq, X[..., :-1, :])
        t = X[..., -1:, :]
        return W * (1 + (t.conj() * t).real).rsqrt()

    def _joined(self, X: Tensor, draw: Draw | None, W: Tensor | None) -> Tensor:
        t = torch.full_like(X[..., :1, :], _HELD_BACK) + (0 if draw is None else draw(X.shape[-1]) / 2)
        if W is not None:
            used, allowed = (torch.linalg.vector_norm(x, dim=-2, keepdim=True) for x in (W, self.feasible(W)))
            shares = (used / allowed.clamp_min(TINY)).clamp_min(1e-3)
            t = t + ((shares.amax(-1, keepdim=True) / shares).square() - 1).sqrt() * (allowed > 0)
        return torch.cat([X, t], -2)

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        return self._joined(self.objective.initial(Heq, draw), draw, None)

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        return self._joined(self.objective.variables(Heq, W), None, W)

    def _start(
        self, Heq: Tensor, tensors: tuple[Tensor, ...], draw: Draw | None = None, W: Tensor | None = None
    ) -> Tensor:
        return self._joined(self.objective._start(Heq, tensors, draw, W), draw, W)
