"""The formulation of an objective that takes a minimum or has constraints."""

import torch
from torch import Tensor

from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.core.multipliers import FLOOR, MOST_ROUNDS, AugmentedLagrangian, MultiplierIndex
from torchbdris.objectives.base import Draw, Gradients, configured
from torchbdris.objectives.formulations.base import Extended, Formulation


class Smoothed(Extended):
    """A formulation with the gradients of an augmented Lagrangian. `X` ends in its multipliers, which no step moves.

    `value`, `nats` and `precoder` are the true ones, so nothing smoothed is ever reported.
    """

    def __init__(self, objective: Formulation) -> None:
        super().__init__(objective)
        self._slots: dict[torch.Size, MultiplierIndex] = {}

    def start(
        self, Heq: Tensor, tensors: tuple[Tensor, ...], draw: Draw | None = None, W: Tensor | None = None
    ) -> Tensor:
        X, shape = self.objective.start(Heq, tensors, draw, W), Heq.shape[1:]
        with torch.no_grad():
            if shape not in self._slots:
                slots = MultiplierIndex(len(Heq))
                configured(self.objective, _multipliers=slots).nats(Heq, X, *tensors)
                self._slots[shape] = slots
            scale = self._scale(Heq, tensors) if self.structure.constrained else Heq.real.new_ones(len(Heq))
        return self._joined(Heq, X, self._slots[shape].first_state(scale))

    def _scale(self, Heq: Tensor, tensors: tuple[Tensor, ...]) -> Tensor:
        """The size of the value's changes, in nats, so that the penalty does not depend on the objective's unit."""
        W = self.objective.precoder(Heq, self.objective.start(Heq, tensors))
        full, less = (self.value(Heq, each, *tensors).nan_to_num(0, 0, 0) for each in (W, W / 2))
        return NATS_PER_BIT * torch.maximum((full - less).abs() / 2, full.abs() / 20).clamp_min(FLOOR).detach()

    def _parts(self, Heq: Tensor, X: Tensor) -> tuple[Tensor, AugmentedLagrangian]:
        variables, state = self._split(Heq, X)
        return variables, AugmentedLagrangian(state.detach(), self._slots[Heq.shape[1:]])

    def moving(self, Heq: Tensor, X: Tensor) -> Tensor:
        return self.objective.moving(Heq, self._split(Heq, X)[0])

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        return self.objective.precoder(Heq, self._split(Heq, X)[0])

    def nats(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Tensor:
        return self.objective.nats(Heq, self._split(Heq, X)[0], *tensors)

    def gradients(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Gradients:
        variables, multipliers = self._parts(Heq, X)
        value, D, E = configured(self.objective, _multipliers=multipliers).gradients(Heq, variables, *tensors)
        return Gradients(value, D, torch.nn.functional.pad(E.flatten(1), (0, X.shape[2] - E[0].numel()))[:, None])

    def smooth_nats(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Tensor:
        """Return the value of the smooth approximation, in nats.

        At an optimum, this has the derivative of the optimal value. The true minimum has that of one user's rate.
        """
        variables, multipliers = self._parts(Heq, X)
        return configured(self.objective, _multipliers=multipliers).nats(Heq, variables, *tensors)

    def estimate(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Tensor:
        """Return about what `nats` would be once the constraints were met.

        It reaches `smooth_nats` when the rounds end.
        """
        if not self.structure.constrained:
            return self.nats(Heq, X, *tensors)
        variables, multipliers = self._parts(Heq, X)
        W = self.objective.precoder(Heq, variables)
        value, margins = self.value(Heq, W, *tensors), self.margins(Heq, W, *tensors)
        return NATS_PER_BIT * value - multipliers.penalty(margins)[0] - multipliers.shortfall(margins)

    def exhausted(self, Heq: Tensor, X: Tensor) -> Tensor:
        """Return where no further round is worth making."""
        return self._split(Heq, X)[1][:, 0] >= (MOST_ROUNDS if self.structure.constrained else torch.inf)

    def restarted(self, Heq: Tensor, X: Tensor, source: Tensor | None = None) -> Tensor:
        """Return `X` for a new ascent: in an early round, with its own multipliers or with those of `source`."""
        state = self._parts(Heq, X if source is None else source)[1].early_state()
        return self._joined(Heq, self._split(Heq, X)[0], state)

    def prices(self, Heq: Tensor, X: Tensor) -> Tensor:
        """The multipliers of the constraints, `(N, n)`."""
        return self._parts(Heq, X)[1].prices

    def tightened(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Tensor:
        """Return `X` with the multipliers of the next round."""
        variables, multipliers = self._parts(Heq, X)
        configured(self.objective, _multipliers=multipliers).nats(Heq, variables, *tensors)
        return self._joined(Heq, variables, multipliers.next_state())
