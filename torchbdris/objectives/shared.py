"""One surface for several channels: any objective, over the last batch axis."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchbdris.core.linalg import TINY, energy, reciprocal_root
from torchbdris.objectives.base import Draw, Objective, Slopes, Wrapper
from torchbdris.objectives.capacity import Capacity
from torchbdris.objectives.overrides import MEANING, VARIABLES, is_ours


class Shared(Wrapper):
    """Each user's rate is averaged over the samples, and valued afterwards. A value without user rates is averaged.

    The objective sees the N K samples as one batch, and its own `user_rates` returns their means to its `value`.

    Args:
        objective: by default the capacity. Its tensors have the shared axis too.
    """

    shared = True
    objective: Objective = Capacity()
    pooled = False

    def __init__(self, objective: Objective | None = None) -> None:
        if objective is None:
            return
        name = type(self).__name__
        if not isinstance(objective, Objective):
            raise ValueError(f"{name} wraps an instance from tb.objectives, such as Downlink(); got {objective!r}")
        if objective.shared:
            raise ValueError(f"{objective} already shares its surface, so {name} cannot wrap it")
        self.objective, self.tensors, self.streams = objective, objective.tensors, objective.streams

    def _described(self, name: str) -> dict[str, Any]:
        inner = self.objective.describe()
        return {"name": self._name(name)} | ({} if inner == Shared.objective.describe() else {"objective": inner})

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.objective if 'objective' in self.describe() else ''})"

    @property
    def _shares_slopes(self) -> bool:
        """A user's own closed form knows nothing of the other samples."""
        return self.objective._has_slopes and is_ours(self.objective, "slopes")

    @property
    def _has_slopes(self) -> bool:
        return super()._has_slopes and (self._shares_slopes or not is_ours(self, "slopes"))

    @property
    def _has_variables(self) -> bool:
        return super()._has_variables or self.objective._has_variables

    @property
    def _floor(self) -> Objective | None:
        floor = self.objective._floor if is_ours(self, *MEANING, *VARIABLES) else None
        return floor and self._with(objective=floor)

    def _flat(self, samples: int) -> Objective:
        """The objective, for a batch in which each `samples` consecutive candidates share a surface."""
        inner, ours = self.objective, is_ours(self.objective, "feasible")
        flat = inner._with(_samples=samples, _pooled=self.pooled)

        def pooled(W: Tensor) -> Tensor:
            """A constraint that we do not know is scaled as a whole, by each sample's share of the power."""
            V = inner.feasible(W)
            share = energy(W) / energy(V).clamp_min(TINY)
            return V * (share * reciprocal_root(share * flat._mean(share)))[:, None, None]

        return flat if ours or not self.pooled else flat._with(_pooled=False, feasible=pooled)

    def _each(self, method: str, *arguments: Tensor, **options: Any) -> Tensor:
        """The objective's `method`, from and to tensors `(N, K, ...)`."""
        count, samples = arguments[0].shape[:2]
        function: Callable[..., Tensor] = getattr(self._flat(samples), method)
        return function(*(x.flatten(0, 1) for x in arguments), **options).unflatten(0, (count, samples))

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        return self._each("user_rates", Heq, W).mean(1)

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        count, samples = Heq.shape[:2]
        flat = self._flat(samples)
        averaging = flat._with(user_rates=lambda *arguments: flat._mean(flat.user_rates(*arguments)))
        tensors = tuple(x.expand(count, samples, *x.shape[2:]) for x in tensors) if self.objective.tensors else ()
        return averaging.value(*(x.flatten(0, 1) for x in (Heq, W, *tensors))).view(count, samples).mean(1)

    def feasible(self, W: Tensor) -> Tensor:
        return self._each("feasible", W)

    def _budgeted(self, W: Tensor) -> Tensor:
        return self._each("_budgeted", W) if is_ours(self, "feasible") else self.feasible(W)

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        return self._each("initial", Heq, draw=draw)

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        W = self._each("precoder", Heq, X)
        return W if is_ours(self.objective, "feasible") else self.feasible(W)

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        return self._each("variables", Heq, W)

    def slopes(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Slopes:
        if not self._shares_slopes:
            return super().slopes(Heq, X, *tensors)
        count, samples = Heq.shape[:2]
        value, D, E = self._flat(samples).slopes(Heq.flatten(0, 1), X.flatten(0, 1))
        return Slopes(value.view(count, samples).mean(1), D.reshape(Heq.shape) / samples, E.reshape(X.shape) / samples)


class Wideband(Shared):
    """The last batch axis is the subcarrier. `power` is the mean per subcarrier, and moves freely between them."""

    pooled = True

    def describe(self) -> dict[str, Any]:
        return self._described("wideband")


class Average(Shared):
    """The last batch axis holds samples of the channel, each with its own `power` and its own transmitter."""

    def describe(self) -> dict[str, Any]:
        return self._described("average")
