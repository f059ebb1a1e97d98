"""One surface for several channels: any objective, over the last batch axis."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from torchbdris.core.linalg import TINY, energy, reciprocal_root
from torchbdris.objectives.base import Draw, Gradients, Objective, Wrapper, changed, configured, innermost, stored_name
from torchbdris.objectives.capacity import NOT_GIVEN
from torchbdris.objectives.overrides import MEANING, VARIABLES, depth, is_ours
from torchbdris.objectives.structure import Samples, Structure


def averaged(objective: Objective) -> Objective:
    """Return `objective`, whose `user_rates` gives the means over the samples that share a surface.

    A wrapper sees to that.
    """
    samples = objective._samples
    if samples.size == 1 or isinstance(objective, Wrapper):
        return objective
    return changed(objective, user_rates=lambda Heq, W: samples.mean(objective.user_rates(Heq, W)))


class Shared(Wrapper):
    """The base class of the objectives in which several samples share a surface.

    Each user's rate is averaged over the samples, and valued afterwards. A value without user rates is averaged.

    The objective sees the N K samples as one batch, and its own `user_rates` returns their means to its `value`.

    Args:
        objective: by default the channel's sum rate. Its tensors have the shared axis too.
    """

    shared = True
    objective: Objective = NOT_GIVEN
    pooled = False

    def __init__(self, objective: Objective | None = None) -> None:
        if objective is None or objective is NOT_GIVEN:
            return
        name = type(self).__name__
        if not isinstance(objective, Objective):
            raise ValueError(f"{name} wraps an instance from tb.objectives, such as Downlink(); got {objective!r}")
        if objective.shared:
            raise ValueError(f"{objective} already shares its surface, so {name} cannot wrap it")
        self.objective, self.tensors, self.streams = objective, objective.tensors, objective.streams

    def _described(self, name: str) -> dict[str, Any]:
        inner = self.objective.describe()
        return {"name": stored_name(self, name)} | ({} if inner == NOT_GIVEN.describe() else {"objective": inner})

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.objective if 'objective' in self.describe() else ''})"

    @property
    def _inner(self) -> Structure:
        """The structure of the wrapped objective. A user's own closed form knows nothing of the other samples."""
        inner = self.objective._structure()
        closed = inner.has_gradients and is_ours(self.objective, "gradients") and not inner.constrained
        return inner._replace(has_gradients=closed)

    def _structure(self) -> Structure:
        inner, plain = self._inner, is_ours(self, *MEANING, *VARIABLES)
        own_margins = not is_ours(self, "margins")
        written = depth(self, "gradients") <= depth(self, *MEANING, "precoder") and not own_margins
        return inner._replace(
            has_gradients=written and (inner.has_gradients or not is_ours(self, "gradients")),
            has_variables=inner.has_variables or not is_ours(self, *VARIABLES),
            own_budget=inner.own_budget or not is_ours(self, "feasible"),
            constrained=inner.constrained or own_margins,
            backs_off=inner.backs_off or own_margins,
            is_rate=inner.is_rate and is_ours(self, "value"),
            limits=inner.limits and partial(inner.limits, shared=True),
            targets=None,
            equal_rates=inner.equal_rates if plain else None,
            floor=changed(self, objective=inner.floor) if plain and inner.floor else None,
            relaxation=changed(self, objective=inner.relaxation) if plain and inner.relaxation else None,
        )

    def _flat(self, samples: int) -> Objective:
        """The objective, for a batch in which each `samples` consecutive candidates share a surface."""
        inner, unknown = self.objective, self.pooled and not is_ours(innermost(self), "feasible")
        flat = configured(inner, _samples=Samples(samples, self.pooled and not unknown))

        def pooled(W: Tensor) -> Tensor:
            """A constraint that we do not know is scaled as a whole, by each sample's share of the power."""
            V = inner.feasible(W)
            share = energy(W) / energy(V).clamp_min(TINY)
            return V * (share * reciprocal_root(share * flat._samples.mean(share)))[:, None, None]

        return changed(flat, feasible=pooled) if unknown else flat

    def _each(self, method: str, *arguments: Tensor, **options: Any) -> Tensor:
        """The objective's `method`, from and to tensors `(N, K, ...)`."""
        count, samples = arguments[0].shape[:2]
        flat = self._flat(samples)
        function: Callable[..., Tensor] = getattr(averaged(flat) if method in ("value", "margins") else flat, method)
        flattened = (x.expand(count, samples, *x.shape[2:]).flatten(0, 1) for x in arguments)
        return function(*flattened, **options).unflatten(0, (count, samples))

    def _passed(self, tensors: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """Return the tensors that are the wrapped objective's."""
        return tensors if isinstance(self.objective, Wrapper) else tensors[: len(self.objective.tensors)]

    def user_rates(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self._each("user_rates", Heq, W, *tensors).mean(1)

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self._each("value", Heq, W, *self._passed(tensors)).mean(1)

    def margins(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        """Return the margins of every sample."""
        return self._each("margins", Heq, W, *self._passed(tensors)).flatten(1)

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

    def gradients(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Gradients:
        if not self._inner.has_gradients:
            return super().gradients(Heq, X, *tensors)
        count, samples = Heq.shape[:2]
        value, D, E = self._flat(samples).gradients(Heq.flatten(0, 1), X.flatten(0, 1))
        return Gradients(
            value.view(count, samples).mean(1), D.reshape(Heq.shape) / samples, E.reshape(X.shape) / samples
        )


class Wideband(Shared):
    """Any objective with one surface for all the subcarriers, which are the last batch axis.

    On a channel that has `subcarriers`, every objective is wrapped in this by default.

    `power` is the mean over the subcarriers in watts, and moves freely between them. Each user's rate is averaged
    first, and valued afterwards. For a batch `(N, K)`, `theta` is `(N, M, M)` and `precoder` is `(N, K, Nt, streams)`.

    Args:
        objective: what is maximised. By default it is the sum rate of the channel's users.

    Example:
        >>> channel = tb.Scenario(elements=8, taps=2, subcarriers=4).sample(3)
        >>> tb.solve(channel, "0dBm", "-101dBm", objective=tb.objectives.Wideband()).theta.shape
        torch.Size([3, 8, 8])
    """

    pooled = True

    def describe(self) -> dict[str, Any]:
        return self._described("wideband")


class Average(Shared):
    """Any objective with one surface for all the samples on the last batch axis, each with its own `power`.

    Use it to design from statistics, or for a user who moves. The shapes are those of `Wideband`.

    Args:
        objective: what is maximised. By default it is the sum rate of the channel's users.

    Example:
        >>> samples = tb.Scenario(elements=8).sample(5)
        >>> tb.solve(samples, "0dBm", "-101dBm", objective=tb.objectives.Average()).theta.shape
        torch.Size([8, 8])
    """

    def describe(self) -> dict[str, Any]:
        return self._described("average")
