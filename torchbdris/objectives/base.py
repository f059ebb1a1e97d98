"""The base class of every objective."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchbdris.core.autodiff import transforms
from torchbdris.core.capacity import NATS_PER_BIT, stream_rates
from torchbdris.core.linalg import energy, reciprocal_root
from torchbdris.core.minimum import Minimum
from torchbdris.core.waterfilling import precoder_from_modes, transmit_modes
from torchbdris.data.channel import Channel
from torchbdris.objectives.overrides import MEANING, VARIABLES, depth, is_ours

Draw = Callable[..., Tensor]


class Slopes(NamedTuple):
    """A value in nats, which changes by `2 Re tr(Dᴴ dHeq) + 2 Re tr(Eᴴ dX)`."""

    value: Tensor
    D: Tensor
    E: Tensor


class Objective:
    """What a solver maximises over the surface and the precoder. A subclass needs `value` alone.

    Every method gets `Heq` `(N, Nr, Nt)` in complex128, scaled to unit power and noise, for any number N of candidates.
    `value`, `user_rates` and `feasible` say what is solved. A solver moves the surface together with variables `X` for
    the precoder, which `forms.py` picks. A subclass that knows better ones overrides `initial`, `precoder`,
    `variables` or `slopes`; in those that it leaves, `X` is the precoder itself.

    Attributes:
        shared: whether one surface serves the last batch axis. Then `Heq` is `(N, K, Nr, Nt)`, and `W` has that axis.
        tensors: further inputs of `value`. Each begins with the channel's batch axes, less a shared one.
        streams: the columns of the precoder; by default min(Nr, Nt).
    """

    shared = False
    tensors: tuple[Any, ...] = ()
    streams: int | None = None
    # Whether our `value` is a multiple of the sum of `user_rates`.
    _sums_rates = False
    # Whether the precoder is given by the objective, and not searched for.
    _prescribed = False
    # The weight of the preconditioner's longer step in the directions that only remix the streams.
    _softness = 0.25
    # Whether `value` or the budget takes a `_minimum`, for which a search puts a smooth one on a copy.
    _kinked, _minimum = False, Minimum()
    # On the copy that a shared surface works with: how many consecutive candidates are one, and if they pool power.
    _samples, _pooled = 1, False

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        """The objective `(N,)` at a precoder `W` `(N, Nt, streams)`, in plain torch."""
        raise NotImplementedError(f"{type(self).__name__} must define value(Heq, W)")

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        """In bit/s/Hz, `(N, users)`. By default one user decodes all the streams."""
        rates = stream_rates(Heq @ W).sum(-1, keepdim=True) / NATS_PER_BIT
        return rates.mean(1) if self.shared else rates

    def feasible(self, W: Tensor) -> Tensor:
        """Any matrix, brought onto the power constraint: by default, to unit Frobenius norm."""
        return W * reciprocal_root(self._pool(energy(W)))[..., None, None]

    def check(self, channel: Channel) -> None:
        """Raise `ValueError` if the objective does not fit `channel`."""

    def describe(self) -> dict[str, Any]:
        """The `name` and the options that a result stores, as plain data."""
        return {"name": type(self).__qualname__}

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        """The variables to start from. For a random start, `draw(*shape)` gives complex Gaussian entries."""
        nr, nt = Heq.shape[-2:]
        streams = self._columns(nr, nt)
        if draw is not None:
            return self.feasible(draw(*Heq.shape[1:-2], nt, streams).expand(*Heq.shape[:-2], -1, -1))
        directions = precoder_from_modes(Heq, transmit_modes(Heq.detach(), True), True)
        return self.feasible(directions[..., torch.arange(streams, device=Heq.device) % nt])

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        """The precoder that the variables stand for."""
        return self.feasible(X)

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        """Variables that do as well as the precoder `W`, for a warm start."""
        return W

    def slopes(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Slopes:
        """By autograd. The slopes have gradients of their own if any input has."""
        if transforms():
            value, pull_back = torch.func.vjp(lambda *z: self._nats(*z, *tensors), Heq, X)[:2]
            return Slopes(value, *pull_back(torch.full_like(value, 0.5)))
        nested = any(x.requires_grad for x in (Heq, X, *tensors))
        with torch.inference_mode(False), torch.enable_grad():
            tensors = tuple(x.clone() if x.is_inference() else x for x in tensors)
            inputs = [x.clone().requires_grad_() for x in (Heq, X)]
            value = self._nats(*inputs, *tensors)
            D, E = torch.autograd.grad(value.sum() / 2, inputs, create_graph=nested, materialize_grads=True)
        return self._checked(Slopes(value.detach(), D, E))

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.describe().items() if name != "name")
        return f"{type(self).__name__}({options})"

    def _name(self, ours: str) -> str:
        """A subclass that solves something else must not be stored, and later scored, as its parent."""
        return ours if is_ours(self, *MEANING, "precoder") else type(self).__qualname__

    @property
    def _is_rate(self) -> bool:
        """Whether the optimum is stationary for the sum of `user_rates` too."""
        return self._sums_rates and is_ours(self, "value")

    @property
    def _has_slopes(self) -> bool:
        """Whether `slopes` is a closed form that was written for this very objective."""
        return type(self).slopes is not Objective.slopes and depth(self, "slopes") <= depth(self, *MEANING, "precoder")

    @property
    def _has_variables(self) -> bool:
        """Whether the variables stand without those slopes. Ours reach the best precoder for our own value alone."""
        return self._prescribed or not is_ours(self, *VARIABLES)

    @property
    def _floor(self) -> "Objective | None":
        """The same objective under a simpler precoder, below whose result a solve must not end."""
        return None

    def _columns(self, nr: int, nt: int) -> int:
        """How many columns the precoder has."""
        return self.streams or min(nr, nt)

    def _signal(self, Heq: Tensor) -> Tensor:
        """The link that the precoder goes through. Behind amplifiers, a form gets more than that for `Heq`."""
        return Heq

    def _harmless(self, Heq: Tensor) -> Tensor | None:
        """Where a stream does not interfere at an antenna, `(Nr, streams)`, if that is known."""
        return None

    def _budgeted(self, W: Tensor) -> Tensor:
        """How a search brings `W` within the power constraint."""
        return self.feasible(W)

    def _start(
        self, Heq: Tensor, tensors: tuple[Tensor, ...], draw: Draw | None = None, W: Tensor | None = None
    ) -> Tensor:
        """`initial`, or `variables` for a `W`."""
        return self.initial(Heq, draw) if W is None else self.variables(Heq, W)

    def _moving(self, Heq: Tensor, X: Tensor) -> Tensor:
        """The variables that a step moves, `(N, rows, columns)`. A closed form has none."""
        return X.flatten(1, -2)

    def _nats(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Tensor:
        return NATS_PER_BIT * self.value(Heq, self.precoder(Heq, X), *tensors)

    def _checked(self, slopes: Slopes) -> Slopes:
        return slopes

    def _with(self, **attributes: Any) -> Self:
        """A shallow copy with other attributes."""
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def _softened(self, minimum: Minimum) -> Self:
        return self._with(_minimum=minimum)

    def _mean(self, values: Tensor) -> Tensor:
        """Each candidate's `values`, replaced by their mean over the samples that share its surface."""
        if self._samples == 1:
            return values
        grouped = values.unflatten(0, (-1, self._samples))
        return grouped.mean(1, keepdim=True).expand_as(grouped).flatten(0, 1)

    def _pool(self, powers: Tensor) -> Tensor:
        """What counts against a budget."""
        return self._mean(powers) if self._pooled else powers


class Wrapper(Objective):
    """An objective that is made of another, and answers as that does unless it overrides."""

    objective: Objective

    @property
    def _sums_rates(self) -> bool:  # type: ignore[override]
        return self.objective._is_rate

    @property
    def _softness(self) -> float:  # type: ignore[override]
        return self.objective._softness

    @property
    def _kinked(self) -> bool:  # type: ignore[override]
        return self.objective._kinked

    def check(self, channel: Channel) -> None:
        self.objective.check(channel)

    def _columns(self, nr: int, nt: int) -> int:
        return self.objective._columns(nr, nt)

    def _signal(self, Heq: Tensor) -> Tensor:
        return self.objective._signal(Heq)

    def _checked(self, slopes: Slopes) -> Slopes:
        return self.objective._checked(slopes)

    def _softened(self, minimum: Minimum) -> Self:
        return self._with(objective=self.objective._softened(minimum))


def innermost(objective: Objective) -> Objective:
    return innermost(objective.objective) if isinstance(objective, Wrapper) else objective


def no_variables(Heq: Tensor) -> Tensor:
    """`X` for an objective whose precoder is a closed form."""
    return Heq.new_empty(len(Heq), 1, 0)
