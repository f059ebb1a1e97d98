"""The half of a search's state that holds the precoder, and through which a solver evaluates its objective.

A `Criterion` is an objective as one problem poses it: with the variables of its precoder, and behind any amplifiers. A
`Transmitter` holds those variables for N candidates. Where the objective takes a minimum or has constraints, it also
holds multipliers, and its gradients are those of an augmented Lagrangian. Its value and its precoder are always the
true ones, so nothing smoothed is ever reported.
"""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.architectures.amplifiers import Reception
from torchbdris.core import trees
from torchbdris.core.capacity import NATS_PER_BIT, amplitude
from torchbdris.core.linalg import TINY, energy
from torchbdris.core.multipliers import (
    FLOOR,
    MOST_ROUNDS,
    AugmentedLagrangian,
    MultiplierIndex,
    Multipliers,
    Ranking,
    violation,
)
from torchbdris.core.streams import only, streams_on
from torchbdris.objectives.alignment import Alignment
from torchbdris.objectives.base import Draw, Gradients, Layout, Objective, Parametrisation, Setting, gradients_of
from torchbdris.objectives.free_matrix import BackOff, FreeMatrix, overdriven
from torchbdris.objectives.wrappers import margins_of
from torchbdris.solvers.users import Users

_EXACT, _RANKING = Multipliers(), Ranking()
# Where the value gains from less power without end, but no margin falls without end, the first penalty is so much
# higher. It then walls that way off.
_WALL = 10.0


class Criterion:
    """An objective on links of one size, with the variables in which its precoder is searched for.

    Args:
        reception: how the objective sees an amplifying surface, if there is one.
        layout: in place of the objective's own.

    Attributes:
        free: whether the variables are the free matrix.
        closed_form: whether the gradients are a closed form that needs no multipliers.
    """

    def __init__(
        self,
        objective: Objective,
        size: tuple[int, int],
        reception: Reception | None = None,
        layout: Layout | None = None,
    ) -> None:
        self.objective, self.size, self.reception = objective, size, reception
        self.layout = layout or objective.layout(*size)
        self.users = Users(objective, self.layout, size)
        self.user_count: int | None = None  # Counted when it is first needed.
        # Waterfilling and the dual uplink are for one power budget, so they would miss the best precoder under two.
        self._use(objective.required_parametrisation() if reception else objective.parametrisation())

    def _use(self, offered: Parametrisation | None) -> None:
        """Search in the variables that are `offered`, or else in the free matrix."""
        objective, layout, reception = self.objective, self.layout, self.reception
        self.free = offered is None
        self.parametrisation = offered or FreeMatrix(layout, self.size[0])
        self.backs_off = self._may_back_off()
        if self.backs_off:
            self.parametrisation = BackOff(self.parametrisation, layout)
        self.optimal, self.allocation = self.parametrisation.optimal, self.parametrisation.allocation
        self.analytic = self.parametrisation.analytic and reception is None and not objective.one_precoder
        self.closed_form = self.optimal or (self.analytic and self.parametrisation.smooth and not objective.constrained)
        self.slots: MultiplierIndex | None = None  # Counted at the first start.

    def without_shortcuts(self) -> "Criterion":
        """The same criterion, in variables that can stand for any precoder that the objective allows."""
        other = copy.copy(self)
        other._use(self.objective.required_parametrisation())
        return other

    def _may_back_off(self) -> bool:
        """Whether it may pay to leave a budget unspent: for a constraint, another cell, or the amplifiers' budget."""
        objective, layout, variables = self.objective, self.layout, self.parametrisation
        if variables.optimal:
            return False
        shares_amplifiers = self.reception is not None and len(layout.transmitters) > 1
        if self.free and (layout.spare or shares_amplifiers):
            return True
        return objective.backs_off(*self.size) or (layout.senders is not None and not variables.prescribed)

    def spent(self, objective: Objective, W: Tensor) -> Tensor:
        """Return `W`, scaled so that it spends every budget."""
        return objective.feasible(overdriven(self.layout, W))

    def alignment(self) -> "Criterion | None":
        """The criterion of `Alignment` in the same variables, where transmitters interfere."""
        if not (self.layout.senders and self.free and self.users.rows) or self.layout.common:
            return None
        other = copy.copy(self)
        other.objective = Alignment(self.objective, self.layout, self.users.receivers)
        return other

    @property
    def is_capacity(self) -> bool:
        """Whether the value is the capacity of one link."""
        return self.allocation is not None and not self.objective.shared

    @property
    def uniform(self) -> bool:
        return self.allocation == "uniform"


class Transmitter(NamedTuple):
    """The precoders of N candidates. Each method takes their links `Heq`, at unit power and noise.

    Attributes:
        power: in watts, as are `noise`; `tensors` are the objective's further inputs.
        X: the precoder's variables, or `None` before they have a start.
        multipliers: those of the minima and the constraints, if there are any, as `AugmentedLagrangian` holds them.
        gain: a factor `(N,)` on the amplitude of the link, by which a start solves its problem at a lower SNR.
        weights: one for each user, `(N, users)`. The gradients are then those of the sum of the rates so weighted.
    """

    criterion: Criterion
    power: Tensor
    noise: Tensor
    tensors: tuple[Tensor, ...]
    X: Any = None
    multipliers: Any = None
    gain: Any = None
    weights: Any = None

    @property
    def searched(self) -> bool:
        """Whether there are variables to move."""
        return self.X.numel() > 0

    @property
    def smoothed(self) -> bool:
        """Whether the gradients are those of a smooth approximation."""
        return self.multipliers is not None

    @property
    def tunable(self) -> bool:
        """Whether a search at a fixed link would change anything."""
        return self.searched or self.smoothed

    @property
    def tight(self) -> bool:
        """Whether the rounds of any approximation lead to the true optimum."""
        return self.criterion.slots is None or self.criterion.slots.tight

    @property
    def priced(self) -> bool:
        """Whether it has multipliers for constraints."""
        return self.smoothed and self.criterion.objective.constrained

    @property
    def sent_power(self) -> Tensor:
        """The `power`, with the batch axes of the precoder."""
        return self.power[:, :1] if self.criterion.objective.one_precoder else self.power

    def size(self) -> Tensor:
        """The squared length against which a step in `X` is measured, `(N,)`."""
        return self.criterion.parametrisation.size(self.X)

    def objective(self, multipliers: Multipliers = _EXACT) -> Objective:
        """The objective, within the setting of these candidates."""
        setting = Setting(self.power, self.noise, self.tensors, multipliers=multipliers)
        return self.criterion.objective.within(setting)

    def under(self, criterion: Criterion) -> "Transmitter":
        """The same candidates under another criterion, before their variables have a start."""
        return Transmitter(criterion, self.power, self.noise, self.tensors)

    def signal(self, Heq: Tensor) -> Tensor:
        """Return the link that the precoder goes through. Behind amplifiers, `Heq` holds more than that."""
        signal = Heq if self.criterion.reception is None else self.criterion.reception.signal(Heq)
        return signal if self.gain is None else signal * self.gain.view(-1, *[1] * (Heq.ndim - 1))

    def known(self, signal: Tensor) -> Tensor:
        """Return the link from which the precoder is made.

        One precoder for all the samples has only their mean. Their scatter acts as noise, so that weakens each row.
        """
        if not self.criterion.objective.one_precoder:
            return signal
        mean = signal.mean(1, keepdim=True)
        scatter = torch.view_as_real(signal - mean).square().sum(-1).mean((1, 3), keepdim=True)
        return mean * (1 + scatter).rsqrt()

    def within_budget(self, Heq: Tensor, W: Tensor, multipliers: Multipliers = _EXACT) -> Tensor:
        """Return `W`, turned down until any amplifiers keep their budget."""
        reception = self.criterion.reception
        return W if reception is None else reception.within_budget(Heq, W, multipliers)

    def started(self, Heq: Tensor, draw: Draw | None = None, W: Tensor | None = None) -> "Transmitter":
        """The transmitter at the precoder `W`, or else at random variables by `draw`, or at the usual ones."""
        criterion, objective, signal = self.criterion, self.objective(), self.known(self.signal(Heq))
        first = self._replace(X=criterion.parametrisation.start(objective, signal, draw, W), multipliers=None)
        if criterion.closed_form:
            return first
        if criterion.slots is None:
            slots = MultiplierIndex(len(Heq))
            with torch.no_grad():
                first._nats(Heq, slots)
            criterion.slots = slots
        if not criterion.slots.places:
            return first
        scale = self._scale(Heq) if objective.constrained else Heq.real.new_ones(len(Heq))
        return first._replace(multipliers=criterion.slots.first_state(scale))

    def _scale(self, Heq: Tensor) -> Tensor:
        """The size of the value's changes, in nats, so that the penalty does not depend on the objective's unit."""
        usual = self.criterion.parametrisation.start(self.objective(), self.known(self.signal(Heq)))
        W = self._replace(X=usual).precoder(Heq)
        full, less = (self.value(Heq, each).nan_to_num(0, 0, 0) for each in (W, W / 2))
        change = torch.maximum((full - less).abs() / 2, full.abs() / 20)
        quiet, silent = (violation(self.margins(Heq, W * share)) for share in (1e-6, 1e-7))
        runs_away = (less > full) & (silent < quiet + 0.01)
        return NATS_PER_BIT * torch.where(runs_away, _WALL * change, change).clamp_min(FLOOR)

    def resumed(self, Heq: Tensor, W: Tensor | None) -> "Transmitter":
        """Begin at a precoder in √W that came with a surface, whatever it was made for; or at the usual one, if better.

        If the precoder is of no use, the variables stay without a start.
        """
        if W is None or W.shape[-2] != self.criterion.size[1] or not (usual := self.started(Heq)).tunable:
            return self
        # A waterfilled precoder has its strongest streams first, so what is cut off here is what matters least.
        W = self.at_unit_power(torch.nn.functional.pad(W, (0, usual.precoder(Heq).shape[-1] - W.shape[-1])))
        theirs = trees.choose(W.flatten(1).any(1), self.started(Heq, W=W), usual)
        with torch.no_grad():
            usual_wins = usual.nats(Heq) > theirs.nats(Heq)
        return trees.choose(usual_wins, usual, theirs)

    def at_unit_power(self, W: Tensor) -> Tensor:
        """Return a precoder in √W as one that the variables can stand for."""
        W = W / amplitude(self.sent_power.clamp_min(TINY))
        if self.criterion.reception is not None:  # It may be below its budget for the amplifiers' sake.
            return W
        return self.criterion.parametrisation.warm_start(self.objective(), W)

    def precoder(self, Heq: Tensor) -> Tensor:
        """The feasible precoder that the variables stand for, at unit power."""
        W = self.criterion.parametrisation.precoder(self.objective(), self.known(self.signal(Heq)), self.X)
        return self.within_budget(Heq, W)

    def neighbour(self, Heq: Tensor, W: Tensor, noise: Tensor) -> Tensor | None:
        """The objective's neighbour of the precoder `W`, at the power of that, if it offers one."""
        objective, criterion = self.objective(), self.criterion
        used, allowed = (energy(x.flatten(1, -2)) for x in (W, criterion.spent(objective, W)))
        share = amplitude(used / allowed.clamp_min(TINY)).view(-1, *[1] * (W.ndim - 1))
        known = self.known(self.signal(Heq) * share)
        other = objective.neighbour(known, criterion.users.streams(W), noise, criterion.layout)
        return None if other is None else only(criterion.spent(objective, other), streams_on(other)) * share

    def value(self, Heq: Tensor, W: Tensor) -> Tensor:
        return self.objective().value(self.signal(Heq), W, *self.tensors)

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        reception = self.criterion.reception
        return self.objective().user_rates(Heq if reception is None else reception.signal_for_rates(Heq), W)

    def margins(self, Heq: Tensor, W: Tensor) -> Tensor:
        return margins_of(self.objective(), self.signal(Heq), W, *self.tensors)

    def _nats(self, Heq: Tensor, multipliers: Multipliers) -> Tensor:
        objective, signal = self.objective(multipliers), self.signal(Heq)
        W = self.criterion.parametrisation.precoder(objective, self.known(signal), self.X)
        W = self.within_budget(Heq, W, multipliers)
        value = NATS_PER_BIT * objective.value(signal, W, *self.tensors)
        if not objective.constrained:
            return value
        return value - multipliers.penalty(margins_of(objective, signal, W, *self.tensors))[0]

    def _lagrangian(self) -> Any:
        slots = self.criterion.slots
        return _RANKING if slots is None or self.multipliers is None else AugmentedLagrangian(self.multipliers, slots)

    def nats(self, Heq: Tensor) -> Tensor:
        """The value by which designs are ranked. One that misses a constraint is below all that do not."""
        return self.gradients(Heq).value if self.criterion.optimal else self._nats(Heq, _RANKING)

    def smooth_nats(self, Heq: Tensor) -> Tensor:
        """The value of the smooth approximation, in nats.

        At an optimum, this has the derivative of the optimal value. The true minimum has that of one user's rate.
        """
        return self._nats(Heq, self._lagrangian())

    def gradients(self, Heq: Tensor) -> Gradients:
        """The value of `smooth_nats`, and its gradients in `Heq` and `X`."""
        if self.weights is not None:
            return self._weighted_gradients(Heq)
        if self.criterion.analytic:
            return Gradients(*self.criterion.parametrisation.gradients(self.objective(self._lagrangian()), Heq, self.X))
        return gradients_of(
            lambda Heq, X, rest: rest._replace(X=X).smooth_nats(Heq), Heq, self.X, self._replace(X=None)
        )

    def _weighted_gradients(self, Heq: Tensor) -> Gradients:
        def nats(Heq: Tensor, X: Tensor, rest: Transmitter) -> Tensor:
            return rest._weighted_nats(Heq, rest._replace(X=X).precoder(Heq))

        if self.criterion.analytic:
            weights = self.weights[:, None] if self.criterion.objective.shared else self.weights
            if known := self.criterion.parametrisation.weighted_gradients(self.objective(), Heq, self.X, weights):
                return known
        return gradients_of(nats, Heq, self.X, self._replace(X=None))

    def _weighted_nats(self, Heq: Tensor, W: Tensor) -> Tensor:
        return NATS_PER_BIT * (self.user_rates(Heq, W) * self.weights).sum(-1)

    def value_gradients(self, Heq: Tensor, W: Tensor) -> Gradients:
        """The value in nats, and its gradients in `Heq` and in the precoder itself, without amplifiers."""
        if self.weights is None:
            value, D, E = self.objective().value_gradients(self.signal(Heq), W)
        else:
            value, D, E = gradients_of(lambda Heq, W, rest: rest._weighted_nats(Heq, W), self.signal(Heq), W, self)
        return Gradients(value, self.signal(D), E)

    def estimate(self, Heq: Tensor) -> Tensor:
        """About what `nats` would be once the constraints were met. It reaches `smooth_nats` when the rounds end."""
        if not self.priced:
            return self.nats(Heq)
        signal, W, lagrangian = self.signal(Heq), self.precoder(Heq), self._lagrangian()
        value = self.objective(_RANKING).value(signal, W, *self.tensors)
        margins = margins_of(self.objective(_EXACT if self.tight else lagrangian), signal, W, *self.tensors)
        return NATS_PER_BIT * value - lagrangian.penalty(margins)[0] - lagrangian.shortfall(margins)

    def prices(self) -> Tensor:
        """The multipliers of the constraints, `(N, n)`."""
        return self._lagrangian().prices

    def exhausted(self) -> Tensor:
        """Return where no further round is worth making."""
        return self.multipliers[:, 0] >= (MOST_ROUNDS if self.priced else torch.inf)

    def tightened(self, Heq: Tensor) -> "Transmitter":
        """The transmitter with the multipliers of the next round."""
        lagrangian = self._lagrangian()
        self._nats(Heq, lagrangian)
        return self._replace(multipliers=lagrangian.next_state())

    def restarted(self, source: "Transmitter | None" = None) -> "Transmitter":
        """The transmitter for a new ascent: in an early round, with its own multipliers or with those of `source`."""
        return self._replace(multipliers=(source or self)._lagrangian().early_state())


def joint_gradient(S: Tensor, E: Tensor) -> Tensor:
    """Join the gradients of the surface and of the precoder into one real row `(N, 1, P)`.

    The gradient `S` of the blocks comes first. Then come those in the real and the imaginary
    parts of `X`, from `E`.
    """
    if not E.numel():
        return S.flatten(1).unsqueeze(1)
    parts = 2 * torch.view_as_real(E.resolve_conj()).reshape(E.shape[0], 1, -1)
    return torch.cat([S.flatten(1).unsqueeze(1), parts], 2)


def joint_row(S: Tensor, change: Tensor) -> Tensor:
    """The step that `joint_step` takes as `S` and this `change` of the precoder's variables."""
    return joint_gradient(S, change / 2)


def joint_step(link: Any, transmitter: Transmitter, step: Tensor, symmetrise: bool = False) -> tuple[Any, Transmitter]:
    """Return both after a `step` that is laid out as `joint_gradient` is.

    `symmetrise` is for a step that need not respect the surface's symmetry.
    """
    (S, change), X = step.tensor_split([link.step_shape.numel()], 2), transmitter.X
    if X.numel():
        transmitter = transmitter._replace(X=X + torch.complex(*change.reshape(*X.shape, 2).unbind(-1)))
    return link.stepped(S.reshape(S.shape[0], *link.step_shape), symmetrise), transmitter
