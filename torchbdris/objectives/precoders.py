"""The variables of a downlink's precoder: a formula, the dual uplink, or power control."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.capacity import NATS_PER_BIT, amplitude
from torchbdris.core.decompositions import polar
from torchbdris.core.duality import (
    Allocation,
    allocate,
    dual_variables,
    linear_precoder,
    successive_precoder,
    unit_columns,
    unit_precoder,
)
from torchbdris.core.linalg import (
    TINY,
    diagonal,
    energy,
    identity,
    inverse_root,
    normalised,
    reciprocal_root,
    select,
    squared,
)
from torchbdris.core.multipliers import rate_margins
from torchbdris.core.precoding import zero_forcing_rates
from torchbdris.objectives.base import Draw, Gradients, Objective, Parametrisation, Samples
from torchbdris.objectives.cells import UserMasks, user_masks

# A value counts as bits in a search, and that of least power is in decibels.
_PER_LOGARITHM = NATS_PER_BIT * 10 / math.log(10)
# The share of its full amplitude at which a formula begins, if it may send less. At 1, a budget has a kink.
_FIRST_AMPLITUDE = 0.97
# The deviation of the amplitudes of a random start, around 1.
_SCATTER = 0.4


class Formula(Parametrisation):
    """A precoder that is a function of the link, such as zero forcing.

    Args:
        formula: maps `Heq` to a precoder of unit norm.
        any_amplitude: whether its amplitude is a variable, since `feasible` may let it stay below the budget.
    """

    prescribed = True

    def __init__(self, formula: Callable[[Tensor], Tensor], any_amplitude: bool = False) -> None:
        self._formula, self._any_amplitude = formula, any_amplitude

    def start(self, objective: Objective, Heq: Tensor, draw: Draw | None = None, W: Tensor | None = None) -> Tensor:
        if not self._any_amplitude:
            return super().start(objective, Heq)
        return Heq.new_full((len(Heq), 1, 1), _FIRST_AMPLITUDE) if W is None else amplitude(energy(W)).to(Heq.dtype)

    def precoder(self, objective: Objective, Heq: Tensor, X: Tensor) -> Tensor:
        W = self._formula(Heq)
        return objective.feasible_in_search(W * objective.setting.samples.mean(X.real) if self._any_amplitude else W)

    def over_samples(self) -> Parametrisation:
        return self

    def for_any_rates(self) -> Parametrisation:
        return self


class PowerAllocation(Parametrisation):
    """The beams of a formula, whose amplitudes are the variables, `(N, 1, streams)`."""

    def __init__(self, formula: Callable[[Tensor], Tensor]) -> None:
        self._formula = formula

    def start(self, objective: Objective, Heq: Tensor, draw: Draw | None = None, W: Tensor | None = None) -> Tensor:
        if W is not None:
            return torch.linalg.vector_norm(W, dim=-2, keepdim=True).to(Heq.dtype)
        X = Heq.new_ones(Heq.shape[0], 1, Heq.shape[-2])
        return _FIRST_AMPLITUDE * normalised(X if draw is None else X + _SCATTER * draw(1, Heq.shape[-2]).real)

    def precoder(self, objective: Objective, Heq: Tensor, X: Tensor) -> Tensor:
        return objective.feasible_in_search(unit_columns(self._formula(Heq)) * X.real)

    def over_samples(self) -> Parametrisation:
        return self

    def for_any_rates(self) -> Parametrisation:
        return self


class RegularisedZeroForcing(Formula):
    """That formula for one transmitter and users of one antenna, where its gradient has a closed form."""

    analytic = True

    def __init__(self, formula: Callable[[Tensor], Tensor], smooth: bool) -> None:
        super().__init__(formula)
        self.smooth = smooth

    def gradients(self, objective: Any, Heq: Tensor, X: Tensor) -> Gradients:
        rates, gradient = zero_forcing_rates(Heq, Heq.shape[-2])
        value, weights = _valued(objective, rates, user_masks(None, Heq.shape[-2], Heq.device).members)
        return Gradients(value, gradient(weights), X)


class DualUplink(Parametrisation):
    """The precoders of a downlink's dual uplink, with one block of `X` for each user.

    Under the same total power, its rates are those of the downlink.

    Args:
        fair: whether each block is measured against its user's link. For equal rates, a weak user needs far more power.
    """

    analytic = True

    def __init__(self, fair: bool) -> None:
        self._fair, self.smooth = fair, not fair

    def start(self, objective: Any, Heq: Tensor, draw: Draw | None = None, W: Tensor | None = None) -> Tensor:
        same, samples = _masks(objective, Heq).same, objective.setting.samples
        X = identity(Heq.mT) if draw is None else draw(Heq.shape[-2], Heq.shape[-2]) * same
        X = normalised(X).expand(Heq.shape[0], -1, -1)
        if W is None:
            return X
        louder, W, factor = _at_unit_power(samples, Heq, W)
        V = dual_variables(louder, W, same, objective.heard(same))
        X = select(energy(V) > 0.5, V, X) * factor
        if not self._fair:
            return X
        X = X * _gains(objective, Heq).sqrt()
        return X * reciprocal_root(samples.pool(energy(X)))[:, None, None]

    def precoder(self, objective: Any, Heq: Tensor, X: Tensor) -> Tensor:
        masks, order = _masks(objective, Heq), objective.encoding_order(Heq.shape[-2])
        X = X * masks.same * _gains(objective, Heq).rsqrt() if self._fair else X * masks.same
        Heq, X, factor = _at_unit_power(objective.setting.samples, Heq, X)
        if order is None:
            W = linear_precoder(Heq, normalised(X), masks.same, masks.single)
        else:
            W = successive_precoder(Heq, normalised(X)[..., order])[..., _inverse(order)]
        return unit_precoder(W) * factor

    def gradients(self, objective: Any, Heq: Tensor, X: Tensor) -> Gradients:
        return self._gradients(objective, Heq, X, None)

    def weighted_gradients(self, objective: Any, Heq: Tensor, X: Tensor, weights: Tensor) -> Gradients | None:
        """A user of several antennas has its rate of the dual uplink only at an optimum."""
        return self._gradients(objective, Heq, X, weights) if _masks(objective, Heq).single else None

    def _gradients(self, objective: Any, Heq: Tensor, X: Tensor, weights: Tensor | None) -> Gradients:
        if not self._fair:
            return _dual_gradients(objective, Heq, X, weights)
        gains = _gains(objective, Heq)
        V = X * gains.rsqrt()
        value, D, E = _dual_gradients(objective, Heq, V, weights)
        along = objective.setting.samples.pool((V.conj() * E).real.sum(-1)) @ _masks(objective, Heq).same
        return Gradients(value, D - Heq * (along[..., None] / gains), E * gains.rsqrt())

    def variables_near(self, objective: Any, Heq: Tensor, X: Tensor, W: Tensor) -> Tensor:
        """Neither the size of the variables counts, nor a turn among one user's streams."""
        V, same = self.start(objective, Heq, W=W), _masks(objective, Heq).same
        return V @ (polar(V.mH @ X * same) * same) * amplitude(energy(X))

    def over_samples(self) -> Parametrisation:
        return self

    def for_any_rates(self) -> Parametrisation:
        return self


class PowerControl(Parametrisation):
    """The best precoder for max-min fairness or for least power, with one transmitter and users of one antenna.

    Where the least power is above the cap, the search raises the share of their targets that all the users get.

    Args:
        targets: the users' SINRs, or one for all. Without any, the users get the highest SINR that they all can.
    """

    analytic = optimal = True

    def __init__(self, targets: tuple[float, ...] | None = None) -> None:
        self._targets = targets

    def _allocated(self, Heq: Tensor) -> Allocation:
        return allocate(Heq, Heq.real.new_tensor(self._targets or (1.0,)), least=self._targets is not None)

    def precoder(self, objective: Objective, Heq: Tensor, X: Tensor) -> Tensor:
        allocation = self._allocated(Heq)
        V = torch.diag_embed((allocation.logarithms / 2).exp()).to(Heq.dtype)
        W = linear_precoder(Heq, V, identity(V).real, True)
        return unit_precoder(W) * (allocation.spent.clamp_max(0) / 2).exp()[:, None, None]

    def gradients(self, objective: Objective, Heq: Tensor, X: Tensor) -> Gradients:
        _, level, spent, gradient_factor = self._allocated(Heq)
        if self._targets is not None:
            return Gradients(_PER_LOGARITHM * (level - spent).detach(), _PER_LOGARITHM * (gradient_factor @ Heq), X)
        return Gradients(level.detach().exp().log1p(), level.sigmoid()[:, None, None] * (gradient_factor @ Heq), X)

    def weighted_gradients(self, objective: Objective, Heq: Tensor, X: Tensor, weights: Tensor) -> Gradients:
        if self._targets is not None:
            raise ValueError(f"{objective} holds each user at its demand, so no weights can raise a rate")
        return self.gradients(objective, Heq, X).times(weights.sum(-1))  # Every user has the same rate.

    def over_samples(self) -> Parametrisation | None:
        return self.for_any_rates()

    def for_any_rates(self) -> Parametrisation | None:
        return DualUplink(fair=True) if self._targets is None else None


def _masks(downlink: Any, Heq: Tensor) -> UserMasks:
    return user_masks(downlink.users, Heq.shape[-2], Heq.device)


def _gains(downlink: Any, Heq: Tensor) -> Tensor:
    """Return the gain of each row's user, `(N, Nr, 1)`."""
    gains = downlink.setting.samples.pool(squared(Heq).sum(-1)) @ _masks(downlink, Heq).same
    return (gains + 1e-16 * gains.detach().amax(1, keepdim=True) + TINY**0.5)[..., None]


def _at_unit_power(samples: Samples, Heq: Tensor, X: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
    """A sample that takes more of a pooled power is a louder channel at unit power: that, `X`, and the factor."""
    if not samples.pooled:
        return Heq, X, 1.0
    size = energy(X)
    factor = amplitude(size / samples.pool(size).clamp_min(TINY))
    return Heq * factor, normalised(X), factor


def _dual_gradients(downlink: Any, Heq: Tensor, X: Tensor, weights: Tensor | None) -> Gradients:
    """Those of the value, or with the users' `weights` those of the weighted sum rate."""
    masks, samples, order = _masks(downlink, Heq), downlink.setting.samples, downlink.encoding_order(Heq.shape[-2])
    reordered = order is not None and order != sorted(order)
    X = X * masks.same if X.requires_grad else X  # No step leaves the blocks, but a derivative would.
    scale = samples.pool(energy(X)).rsqrt().view(-1, 1, 1)
    V = X * scale
    ordered, members = (V[..., order], masks.members[order]) if reordered else (V, masks.members)
    Y = torch.bmm(Heq.mH, ordered)
    rates, half = _dual_rates(Y, masks, successive=order is not None)
    if weights is None:
        value, slopes = _valued(downlink, rates, members)
    else:
        value, slopes = (rates @ members * weights).sum(-1), weights @ members.T
    DY = Y @ half.mH @ (half if slopes is None else half * slopes[..., None])
    E = torch.bmm(Heq, DY)[..., _inverse(order)] if reordered else torch.bmm(Heq, DY)
    along = samples.pool((V.conj() * E).real.sum((1, 2), keepdim=True))
    return Gradients(value, torch.bmm(ordered, DY.mH), torch.addcmul(E * masks.same, V, along, value=-1) * scale)


def _dual_rates(Y: Tensor, masks: UserMasks, successive: bool) -> tuple[Tensor, Tensor]:
    """Return each stream's rate, and the rows `hᵢ` for which its gradient is `Y hᵢᴴhᵢ`.

    With `I + YᴴY = LLᴴ` and `E` its inverse, a stream has `log Lᵢᵢ²` under dirty-paper coding, and a user has
    `−log det Eₖₖ` under linear precoding.
    """
    root, pivots = inverse_root(torch.baddbmm(identity(Y), Y.mH, Y))
    if successive:
        return 2 * pivots.log(), root
    E = torch.bmm(root.mH, root)
    if masks.single:
        errors = diagonal(E).real
        return -errors.log(), E * errors.rsqrt().unsqueeze(-1)
    whitening, pivots = inverse_root(E * masks.same)
    return -2 * pivots.log(), torch.bmm(whitening, E)


def _valued(downlink: Any, rates: Tensor, members: Tensor) -> tuple[Tensor, Tensor | None]:
    """The value of the streams' `rates`, all in nats, and its derivative in them unless that is 1."""
    setting = downlink.setting
    if downlink.utility == "sum" and not downlink.weights and setting.floors is None:
        return rates.sum(-1), None
    rates = setting.samples.mean(rates @ members) / NATS_PER_BIT
    value, weights = downlink.utility_of(rates)
    value, weights = value * NATS_PER_BIT, torch.ones_like(rates) if weights is None else weights
    if setting.floors is not None:
        margins, growth = rate_margins(rates, setting.floors)
        penalty, prices = setting.multipliers.penalty(margins)
        value, weights = value - penalty, weights + prices * growth / NATS_PER_BIT
    return value, weights @ members.T


def _inverse(order: list[int]) -> list[int]:
    return [order.index(antenna) for antenna in range(len(order))]


def refuse_own_precoder(objective: Objective, option: str) -> None:
    """Raise if a subclass's `precoder` would take the place of the formula that `option` names."""
    if type(objective).precoder is not Objective.precoder:
        raise ValueError(
            f"{type(objective).__name__} defines precoder, and {option} is a formula for the precoder too. Leave one "
            "of them out"
        )
