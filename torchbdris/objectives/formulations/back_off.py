"""Variables in which a transmitter can stay below its budget."""

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY
from torchbdris.objectives.base import Draw
from torchbdris.objectives.formulations.base import Extended
from torchbdris.objectives.users import user_masks

# No gradient leads away from t = 0, so a start has this.
_HELD_BACK = 0.03
_QUIETEST = 1e-12


class PowerBackOff(Extended):
    """A formulation in which a transmitter can stay below its budget.

    Each transmitter has a further variable `t`, and sends at `exp(1 − √(1 + t²))` of its full amplitude.

    The formulation inside sees a link that is so much weaker, and so gives a precoder that suits the lower power.
    """

    def _members(self, Heq: Tensor) -> Tensor:
        """Return 1 where an antenna is a transmitter's. Under a user's own constraint, each antenna counts as one."""
        nt = Heq.shape[-1]
        return user_masks(
            None if self.structure.own_budget else self.structure.transmitters(nt), nt, Heq.device
        ).members

    def _amplitudes(self, Heq: Tensor, t: Tensor) -> Tensor:
        """Return each antenna's share of its full amplitude, `(..., 1, Nt)`."""
        return ((1 - (1 + t.square()).sqrt()).exp() @ self._members(Heq).T)[..., None, :]

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        X, t = self._split(Heq, X)
        amplitudes = self._amplitudes(Heq, t)
        return self.objective.precoder(Heq * amplitudes, X) * amplitudes.mT

    def budgeted(self, W: Tensor) -> Tensor:
        """Limit `W` to its budget without scaling it up, since a warm start may be below it for a reason."""
        allowed = self.feasible(W)
        return torch.where(W.abs() > allowed.abs(), allowed, W)

    def moving(self, Heq: Tensor, X: Tensor) -> Tensor:
        """A step in `t` should be about 1, however large `t` is."""
        inner = self.objective.moving(Heq, self._split(Heq, X)[0])
        return inner if inner.numel() else torch.ones_like(X[..., :1])

    def start(
        self, Heq: Tensor, tensors: tuple[Tensor, ...], draw: Draw | None = None, W: Tensor | None = None
    ) -> Tensor:
        members = self._members(Heq)
        t = Heq.real.new_full((*Heq.shape[:-2], members.shape[1]), _HELD_BACK)
        if W is not None:
            used, allowed = ((x.conj() * x).real.sum(-1) @ members for x in (W.detach(), self.feasible(W.detach())))
            shares = torch.where(allowed > 0, used / allowed.clamp_min(TINY), 0).clamp(_QUIETEST, 1)
            t = ((1 - shares.log() / 2).square() - 1).sqrt().clamp_min(1e-5)
            # A transmitter that is off still needs a direction.
            W = W + _QUIETEST * (members @ (used == 0).to(t.dtype)[..., None])
        elif draw is not None:
            t = t + draw(members.shape[1]).abs() / 2
        amplitudes = self._amplitudes(Heq, t)
        X = self.objective.start(Heq * amplitudes, tensors, draw, None if W is None else W / amplitudes.mT)
        return self._joined(Heq, X, t)
