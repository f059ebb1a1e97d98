"""Objectives that are made of another, and the two that share one surface among several channels.

A wrapper calls its objective through `each`, which maps its own tensors to those that the objective sees and back.
Every method and shortcut passes through there, so a new wrapper says only what it changes.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.capacity import amplitude
from torchbdris.core.linalg import TINY, energy, reciprocal_root
from torchbdris.core.precoding import StreamAssignment
from torchbdris.data.channel import Channel
from torchbdris.data.system import System
from torchbdris.objectives.base import (
    Draw,
    Gradients,
    Layout,
    Objective,
    Parametrisation,
    Samples,
    Setting,
    capped,
    changed,
)
from torchbdris.objectives.capacity import Capacity, Uplink
from torchbdris.objectives.custom import checked_margins
from torchbdris.objectives.downlink import Downlink

# What a wrapper holds that was given no objective. On a channel with users, their sum rate takes its place.
NOT_GIVEN = Capacity()


def _forwarded(name: str) -> Any:
    return property(lambda self: getattr(self.objective, name))


class Wrapper(Objective):
    """The base class of an objective that is made of another, its `objective`. Its tensors follow those of the other.

    Args:
        objective: by default the sum rate of the channel's users.

    Example:
        >>> class Doubled(tb.extending.Wrapper):
        ...     def value(self, Heq, W):
        ...         return 2 * super().value(Heq, W)
        >>> best = tb.solve(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm", objective=Doubled(), starts=1)
        >>> torch.allclose(best.value, 2 * best.rate)
        True
    """

    objective: Objective = NOT_GIVEN
    own_power, constrained, own_budget = _forwarded("own_power"), _forwarded("constrained"), _forwarded("own_budget")
    shared, pooled = _forwarded("shared"), _forwarded("pooled")
    one_precoder, two_way = _forwarded("one_precoder"), _forwarded("two_way")
    is_rate, spares_power, quantity = _forwarded("is_rate"), _forwarded("spares_power"), _forwarded("quantity")

    def __init__(self, objective: Objective | None = None) -> None:
        if objective is None:
            return
        if not isinstance(objective, Objective):
            name = type(self).__name__
            raise ValueError(f"{name} wraps an instance from tb.objectives, such as Downlink(); got {objective!r}")
        self.objective = objective

    def describe(self) -> dict[str, Any]:
        inner = self.objective.describe()
        return super().describe() | ({} if inner == NOT_GIVEN.describe() else {"objective": inner})

    def __repr__(self) -> str:
        options = (
            f"{self.objective}" if name == "objective" else f"{name}={x!r}"
            for name, x in self.describe().items()
            if name != "name"
        )
        return f"{type(self).__name__}({', '.join(options)})"

    def each(self, function: Callable[..., Any], *tensors: Tensor) -> Any:
        """Return `function(objective, *tensors)` for the wrapped objective, in its own setting and on its own axes."""
        return function(
            self.objective.within(self.setting._replace(tensors=self.passed(self.setting.tensors))), *tensors
        )

    def seen(self, Heq: Tensor) -> Tensor:
        """The rows of `Heq` that the wrapped objective sees."""
        return Heq

    def gathered(self, gradients: Gradients, Heq: Tensor) -> Gradients:
        """Turn the gradients that `each` gave for the wrapped objective into those of this one."""
        return gradients

    def passed(self, tensors: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """Return those of the `tensors` that are the wrapped objective's."""
        return tensors[: max(0, len(tensors) - len(self.tensors))]

    def _call(self, method: str, *tensors: Tensor) -> Any:
        return self.each(lambda objective, *own: getattr(objective, method)(*own), *tensors)

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self._call("value", self.seen(Heq), W, *self.passed(tensors))

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        return self._call("user_rates", self.seen(Heq), W)

    def margins(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self.each(margins_of, self.seen(Heq), W, *self.passed(tensors))

    def feasible(self, W: Tensor) -> Tensor:
        return self._call("feasible", W)

    def feasible_in_search(self, W: Tensor) -> Tensor:
        return self.feasible(W) if self.own_budget else self._call("feasible_in_search", W)

    def check(self, channel: Channel) -> None:
        self.objective.check(channel)

    def extended(self, channel: Channel) -> Channel:
        return self.objective.extended(channel)

    def for_system(self, system: System) -> Self:
        inner = self.objective
        if inner is NOT_GIVEN and (name := sum_rate_of(system)) != "capacity":
            inner = Uplink() if name == "uplink" else Downlink()
        inner = inner.for_system(system)
        return self if inner is self.objective else changed(self, objective=inner)

    def inputs(self, channel: Channel, wrapped: bool = False) -> tuple[Tensor, ...]:
        return (*self.objective.inputs(channel, wrapped), *super().inputs(channel, wrapped))

    def layout(self, rx_antennas: int, tx_antennas: int) -> Layout:
        return self.objective.layout(rx_antennas, tx_antennas)

    def required_parametrisation(self) -> Parametrisation | None:
        return super().required_parametrisation() or Wrapped.of(self.objective.required_parametrisation())

    def receiver_antennas(self, rx_antennas: int) -> tuple[int, ...] | None:
        return self.objective.receiver_antennas(rx_antennas)

    def backs_off(self, rx_antennas: int, tx_antennas: int) -> bool:
        return self.objective.backs_off(rx_antennas, tx_antennas)

    def neighbour(self, Heq: Tensor, W: Tensor, noise: Tensor, layout: Layout) -> Tensor | None:
        return self.each(lambda objective, *own: objective.neighbour(*own, layout), self.seen(Heq), W, noise)


class Wrapped(Parametrisation):
    """The variables of the objective inside a wrapper.

    Example:
        >>> dual = tb.objectives.Downlink().parametrisation()
        >>> tb.extending.Wrapped.of(dual, analytic=False).analytic  # For a wrapper with a value of its own.
        False
    """

    def __init__(self, inner: Parametrisation, analytic: bool) -> None:
        self._inner, self.analytic = inner, analytic and inner.analytic
        self.smooth, self.prescribed, self.optimal = inner.smooth, inner.prescribed, inner.optimal and self.analytic

    @classmethod
    def of(cls, inner: Parametrisation | None, analytic: bool = True) -> "Wrapped | None":
        return None if inner is None else cls(inner, analytic)

    def start(self, objective: Wrapper, Heq: Tensor, draw: Draw | None = None, W: Tensor | None = None) -> Tensor:
        given = () if W is None else (W,)
        return objective.each(
            lambda inner, Heq, *W: self._inner.start(inner, Heq, draw, *W), objective.seen(Heq), *given
        )

    def precoder(self, objective: Wrapper, Heq: Tensor, X: Tensor) -> Tensor:
        W = objective.each(self._inner.precoder, objective.seen(Heq), X)
        return capped(objective, W) if objective.own_budget else W

    def gradients(self, objective: Wrapper, Heq: Tensor, X: Tensor) -> Gradients:
        return objective.gathered(Gradients(*objective.each(self._inner.gradients, objective.seen(Heq), X)), Heq)

    def weighted_gradients(self, objective: Wrapper, Heq: Tensor, X: Tensor, weights: Tensor) -> Gradients | None:
        inner = objective.each(self._inner.weighted_gradients, objective.seen(Heq), X, weights)
        return inner and objective.gathered(inner, Heq)

    def variables_near(self, objective: Wrapper, Heq: Tensor, X: Tensor, W: Tensor) -> Tensor:
        return objective.each(self._inner.variables_near, objective.seen(Heq), X, W)

    def over_samples(self) -> Parametrisation | None:
        return Wrapped.of(self._inner.over_samples(), self.analytic)

    def for_any_rates(self) -> Parametrisation | None:
        return Wrapped.of(self._inner.for_any_rates(), analytic=False)


class Shared(Wrapper):
    """The base class of the objectives in which several samples share a surface.

    Each user's rate is averaged over the samples, and valued afterwards. A value without user rates is averaged.

    The objective sees the N K samples as one batch, and its own `user_rates` returns their means to its `value`.

    Args:
        objective: by default the channel's sum rate. Its tensors have the shared axis too.

    Example:
        >>> class Worst(tb.extending.Shared):
        ...     def value(self, Heq, W):
        ...         return self.setting.multipliers.minimum(tb.extending.Wrapper.value(self, Heq, W), "samples")[0]
        ...
        ...     def samples(self, size):
        ...         return tb.extending.Samples()
        >>> best = tb.solve(tb.Scenario(elements=4).sample(2), "0dBm", "-101dBm", objective=Worst(), starts=1)
        >>> best.value <= best.rate
        tensor(True)
    """

    shared, pooled = True, False
    constrained, own_budget, feasible_in_search = Wrapper.constrained, Wrapper.own_budget, Wrapper.feasible_in_search
    is_rate, spares_power, backs_off = Wrapper.is_rate, Wrapper.spares_power, Wrapper.backs_off
    receiver_antennas, quantity = Wrapper.receiver_antennas, Wrapper.quantity

    def __init__(self, objective: Objective | None = None) -> None:
        super().__init__(objective)
        if self.objective.shared:
            raise ValueError(f"{objective} already shares its surface, so {type(self).__name__} cannot wrap it")

    def samples(self, size: int) -> Samples:
        """What the wrapped objective knows of so many samples.

        A constraint that we do not know holds for each sample, and `feasible` pools it afterwards.
        """
        return Samples(size, self.pooled and not self.objective.own_budget)

    def each(self, function: Callable[..., Any], *tensors: Tensor) -> Any:
        (count, size), setting = tensors[0].shape[:2], self.setting
        floors = None if setting.floors is None else setting.floors[:, None]
        own = (setting.power, setting.noise, self.passed(setting.tensors), floors, tensors)
        power, noise, inputs, floors, tensors = trees.each(
            lambda x: x[:, :size].expand(count, size, *x.shape[2:]).flatten(0, 1), own
        )
        inner = Setting(power, noise, inputs, self.samples(size), setting.multipliers, floors)
        return trees.each(lambda x: x.unflatten(0, (count, size)), function(self.objective.within(inner), *tensors))

    def gathered(self, gradients: Gradients, Heq: Tensor) -> Gradients:
        value, D, E = gradients
        return Gradients(value.mean(1), D / Heq.shape[1], E / Heq.shape[1])

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return super().value(Heq, W, *tensors).mean(1)

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        return super().user_rates(Heq, W).mean(1)

    def margins(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        """Return the margins of every sample."""
        return super().margins(Heq, W, *tensors).flatten(1)

    def feasible(self, W: Tensor) -> Tensor:
        if not (self.pooled and self.objective.own_budget):
            return super().feasible(W)
        # Each sample meets its constraint at the mean power, and is then scaled as a whole by its share of that power.
        powers = energy(W)
        V = super().feasible(W * (amplitude(powers.mean(1, keepdim=True)) * reciprocal_root(powers)[..., None, None]))
        share = powers / energy(V).clamp_min(TINY)
        return V * (share * reciprocal_root(share * share.mean(1, keepdim=True)))[..., None, None]

    def inputs(self, channel: Channel, wrapped: bool = False) -> tuple[Tensor, ...]:
        return (*self.objective.inputs(channel, wrapped=True), *Objective.inputs(self, channel))

    def parametrisation(self) -> Parametrisation | None:
        inner = self.objective.parametrisation()
        inner = inner and inner.over_samples()
        if inner is None:
            return self.required_parametrisation()
        # A closed form prices the constraints of one sample alone.
        variables = Wrapped(inner, analytic=not self.constrained)
        variables.allocation = inner.allocation
        return variables

    def weighted_sum_rate(self, rx_antennas: int, tx_antennas: int, device: torch.device) -> StreamAssignment | None:
        inner = self.objective.weighted_sum_rate(rx_antennas, tx_antennas, device)
        return None if inner is None else inner._replace(pooled=self.pooled)

    def equalised(self, Heq: Tensor, W: Tensor) -> Tensor | None:
        return self._call("equalised", Heq, W)


class Wideband(Shared):
    """Any objective with one surface for all the subcarriers, which are the last batch axis.

    On a channel that has `subcarriers`, every objective is wrapped in this by default.

    `power` is the mean over the subcarriers in watts, and moves freely between them. So an objective's own
    `feasible` holds for that mean too. Each user's rate is averaged
    first, and valued afterwards. For a batch `(N, K)`, `theta` is `(N, M, M)` and `precoder` is `(N, K, Nt, streams)`.

    Args:
        objective: what is maximised. By default it is the sum rate of the channel's users.

    Example:
        >>> channel = tb.Scenario(elements=8, taps=2, subcarriers=4).sample(3)
        >>> tb.solve(channel, "0dBm", "-101dBm", objective=tb.objectives.Wideband()).theta.shape
        torch.Size([3, 8, 8])
    """

    pooled, stored_as = True, "wideband"


class Average(Shared):
    """Any objective with one surface for all the samples on the last batch axis, each with its own `power`.

    Use it for a two-timescale design, in which the surface follows the statistics and the precoder each channel, or for
    a user who moves. The shapes are those of `Wideband`. A surface fits the samples that it was made for, so its own
    rate is too high. Use many, and judge it on fresh ones.

    Args:
        objective: what is maximised. By default it is the sum rate of the channel's users.

    Example:
        >>> scenario = tb.Scenario(elements=8)
        >>> design = tb.solve(scenario.sample(20), "0dBm", scenario.noise, objective=tb.objectives.Average())
        >>> judged = tb.assess(scenario.sample(2000, seed=1), "0dBm", scenario.noise, design)
        >>> design.theta.shape, judged.rate < design.rate
        (torch.Size([8, 8]), tensor(True))
    """

    stored_as = "average"


def layers(objective: Objective) -> list[Objective]:
    """Return `objective`, and then each one that it wraps."""
    return [objective, *layers(objective.objective)] if isinstance(objective, Wrapper) else [objective]


def innermost(objective: Objective) -> Objective:
    return layers(objective)[-1]


def margins_of(objective: Objective, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
    """Return the checked margins of `objective`, `(N, n)`."""
    if not objective.constrained:
        return Heq.real.new_zeros(len(Heq), 0)
    return checked_margins(objective.margins(Heq, W, *tensors), f"{type(objective).__name__}.margins", Heq, W)


def sum_rate_of(system: System) -> str:
    """Name the objective whose value is the sum rate of `system`, in which no two users or base stations cooperate."""
    users, stations = len(system.users or [0]), len(system.transmitters or [0])
    if stations > 1 and system.uplink:
        raise ValueError(
            f"this uplink has {stations} base stations, and no objective lets each decode alone. If they decode "
            "jointly, ask for that with the objective Uplink(), or objective=uplink in a command"
        )
    if stations > 1 and users == 1:
        raise ValueError(
            f"there are {stations} transmitters for one user. Name those that serve it, as in "
            "Downlink(serving=[0]) or Downlink(serving=[[0, 1]]). If they pool their antennas and their power, ask "
            "for Capacity(), or objective=capacity in a command"
        )
    return "capacity" if users == 1 else "uplink" if system.uplink else "downlink"
