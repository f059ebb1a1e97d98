"""The base class of every objective."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchbdris.core.autodiff import transforms
from torchbdris.core.capacity import NATS_PER_BIT, stream_rates
from torchbdris.core.linalg import energy, reciprocal_root
from torchbdris.core.multipliers import Multipliers
from torchbdris.core.tracing import refuse_export
from torchbdris.core.waterfilling import precoder_from_modes, transmit_modes
from torchbdris.data.channel import Channel
from torchbdris.objectives.overrides import MEANING, VARIABLES, depth, is_ours
from torchbdris.objectives.structure import Samples, Structure

Draw = Callable[..., Tensor]
Kind = TypeVar("Kind", bound="Objective")


class Gradients(NamedTuple):
    """A value in nats, which changes by `2 Re tr(Dᴴ dHeq) + 2 Re tr(Eᴴ dX)`."""

    value: Tensor
    D: Tensor
    E: Tensor


class Objective:
    """The base class of every objective, which says what a solver maximises. A subclass needs only `value`.

    Every method gets `Heq` `(N, Nr, Nt)` in complex128, scaled to unit power and noise, for any number N of candidates.
    `value`, `user_rates`, `feasible` and `margins` say what is solved. A solver moves the surface together with
    variables `X` for the precoder, which it picks itself. A subclass that knows better ones overrides `initial`,
    `precoder`, `variables` or `gradients`; in those that it leaves, `X` is the precoder itself.

    Attributes:
        shared: whether one surface serves the last batch axis. Then `Heq` is `(N, K, Nr, Nt)`, and `W` has that axis.
        tensors: further inputs of `value` and `margins`. Each begins with the channel's batch axes, less a shared one.
        streams: the columns of the precoder; by default min(Nr, Nt).

    `Wideband` hands its objective all the subcarriers as one batch, and makes `user_rates` return their means. So call
    `self.user_rates` in `value`, if the rates are to be averaged first. An inherited `gradients` is used only if the
    subclass has not changed what it was derived from. A subclass's results are stored under its own name, so pass it
    again to `tb.assess` and `tb.realise`.

    Example:
        >>> class Multicast(tb.objectives.Objective):
        ...     streams = 1
        ...
        ...     def user_rates(self, Heq, W):
        ...         return (1 + (Heq @ W).abs().square()[..., 0]).log2()
        ...
        ...     def value(self, Heq, W):  # A smooth minimum of the rates.
        ...         return -(-20 * self.user_rates(Heq, W)).logsumexp(-1) / 20
        >>> channel = tb.Scenario(elements=8).sample(2)
        >>> tb.solve(channel, "0dBm", "-101dBm", objective=Multicast(), starts=1).user_rates.shape
        torch.Size([2, 4])
    """

    shared = False
    tensors: tuple[Any, ...] = ()
    streams: int | None = None
    # A search and a shared surface set these on a copy, with `configured`.
    _multipliers, _samples = Multipliers(), Samples()

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        """The objective `(N,)` at a precoder `W` `(N, Nt, streams)`, in plain torch."""
        raise NotImplementedError(f"{type(self).__name__} must define value(Heq, W)")

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        """Return each user's rate in bit/s/Hz, `(N, users)`. By default one user decodes all the streams."""
        rates = stream_rates(Heq @ W).sum(-1, keepdim=True) / NATS_PER_BIT
        return rates.mean(1) if self.shared else rates

    def feasible(self, W: Tensor) -> Tensor:
        """Scale any matrix `W` onto the power constraint. By default that is a Frobenius norm of 1."""
        return W * reciprocal_root(self._samples.pool(energy(W)))[..., None, None]

    def margins(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        """Hard constraints, as numbers of order one that must not be negative, `(N,)` or `(N, n)`. By default none."""
        return Heq.real.new_zeros(len(Heq), 0)

    def check(self, channel: Channel) -> None:
        """Raise `ValueError` if the objective does not fit `channel`."""

    def describe(self) -> dict[str, Any]:
        """The `name` and the options that a result stores, as plain data."""
        return {"name": type(self).__qualname__}

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        """The variables to start from. For a random start, `draw(*shape)` gives complex Gaussian entries."""
        return self.feasible(first_precoder(Heq, self._structure().columns(*Heq.shape[-2:]), draw))

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        """The precoder that the variables stand for."""
        return self.feasible(X)

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        """Variables that do as well as the precoder `W`, for a warm start."""
        return W

    def gradients(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Gradients:
        """The value in nats and its gradients, by autograd. They have gradients of their own if any input has."""
        return gradients_of(
            lambda H, X, *rest: NATS_PER_BIT * self.value(H, self.precoder(H, X), *rest), Heq, X, tensors
        )

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.describe().items() if name != "name")
        return f"{type(self).__name__}({options})"

    def _structure(self) -> Structure:
        """What a solver may rely on. Ours add what they know, as far as no subclass has changed it."""
        constrained = getattr(self.margins, "__func__", None) is not Objective.margins
        written = type(self).gradients is not Objective.gradients and depth(self, "gradients") <= depth(
            self, *MEANING, "precoder"
        )
        return Structure(
            columns=lambda nr, nt: self.streams or min(nr, nt),
            has_gradients=written and not constrained,
            has_variables=not is_ours(self, *VARIABLES),
            own_budget=not is_ours(self, "feasible"),
            constrained=constrained,
            backs_off=constrained,
        )

    def _budgeted(self, W: Tensor) -> Tensor:
        """How a search brings `W` within the power constraint."""
        return self.feasible(W)


class Wrapper(Objective):
    """An objective that is made of another."""

    objective: Objective

    def check(self, channel: Channel) -> None:
        self.objective.check(channel)


def innermost(objective: Objective) -> Objective:
    return innermost(objective.objective) if isinstance(objective, Wrapper) else objective


def changed(original: Kind, /, **attributes: Any) -> Kind:
    """A shallow copy with other attributes."""
    other = copy.copy(original)
    vars(other).update(attributes)
    return other


def configured(objective: Kind, **attributes: Any) -> Kind:
    """Copy an objective and all that it wraps, with other attributes."""
    inner = {"objective": configured(objective.objective, **attributes)} if isinstance(objective, Wrapper) else {}
    return changed(objective, **attributes, **inner)


def stored_name(objective: Objective, ours: str) -> str:
    """A subclass that solves something else must not be stored, and later scored, as its parent."""
    return ours if is_ours(objective, *MEANING, "precoder") else type(objective).__qualname__


def first_precoder(Heq: Tensor, streams: int, draw: Draw | None) -> Tensor:
    """The strongest modes of the link, or a random matrix, at no particular power."""
    nt = Heq.shape[-1]
    if draw is not None:
        return draw(*Heq.shape[1:-2], nt, streams).expand(*Heq.shape[:-2], -1, -1)
    directions = precoder_from_modes(Heq, transmit_modes(Heq.detach(), True), True)
    return directions[..., torch.arange(streams, device=Heq.device) % nt]


def gradients_of(function: Callable[..., Tensor], Heq: Tensor, X: Tensor, tensors: tuple[Tensor, ...]) -> Gradients:
    """Return the gradients of `function(Heq, X, *tensors)`, by autograd."""
    refuse_export(
        "a solver for this objective, since that finds its gradient by autograd. Give the objective `gradients`"
    )
    if transforms():
        value, pull_back = torch.func.vjp(lambda *z: function(*z, *tensors), Heq, X)[:2]
        return Gradients(value, *pull_back(torch.full_like(value, 0.5)))
    nested = any(x.requires_grad for x in (Heq, X, *tensors))
    with torch.inference_mode(False), torch.enable_grad():
        tensors = tuple(x.clone() if x.is_inference() else x for x in tensors)
        inputs = [x.clone().requires_grad_() for x in (Heq, X)]
        value = function(*inputs, *tensors)
        D, E = torch.autograd.grad(value.sum() / 2, inputs, create_graph=nested, materialize_grads=True)
    return Gradients(value.detach(), D, E)


def no_variables(Heq: Tensor) -> Tensor:
    """Return `X` for an objective whose precoder is a closed form."""
    return Heq.new_empty(Heq.shape[0], 1, 0)
