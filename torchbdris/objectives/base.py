"""The base class of every objective."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.core.autodiff import transforms
from torchbdris.core.capacity import NATS_PER_BIT, stream_rates
from torchbdris.core.linalg import normalised
from torchbdris.core.waterfilling import precoder_from_modes, transmit_modes
from torchbdris.data.channel import Channel

Draw = Callable[..., Tensor]


class Slopes(NamedTuple):
    """A value in nats, which changes by `2 Re tr(Dᴴ dHeq) + 2 Re tr(Eᴴ dX)`."""

    value: Tensor
    D: Tensor
    E: Tensor


class Objective:
    """What a solver maximises over the surface and the precoder. A subclass needs `value` alone.

    Every method gets `Heq` `(N, Nr, Nt)` in complex128, scaled to unit power and noise, for any number N of candidates.
    A solver moves the surface together with variables `X`, which by default are the precoder itself. A subclass that
    knows a better form overrides `initial`, `precoder`, `variables` and `slopes`.

    Attributes:
        shared: whether one surface serves the last batch axis. Then `Heq` is `(N, K, Nr, Nt)`, and `W` has that axis.
        tensors: further inputs of `value`. Each begins with the channel's batch axes, less a shared one.
        streams: the columns of the precoder; by default min(Nr, Nt).
    """

    shared = False
    tensors: tuple[Any, ...] = ()
    streams: int | None = None
    # Whether `value` is a multiple of the sum of `user_rates`, so that the optimum is stationary for that sum too.
    _is_rate = False
    # The weight of the preconditioner's longer step in the directions that only remix the streams.
    _softness = 0.25

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        """The objective `(N,)` at a precoder `W` `(N, Nt, streams)`, in plain torch."""
        raise NotImplementedError(f"{type(self).__name__} must define value(Heq, W)")

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        """In bit/s/Hz, `(N, users)`. By default one user decodes all the streams."""
        rates = stream_rates(Heq @ W).sum(-1, keepdim=True) / NATS_PER_BIT
        return rates.mean(1) if self.shared else rates

    def feasible(self, W: Tensor) -> Tensor:
        """Any matrix, brought onto the power constraint: by default, to unit Frobenius norm."""
        return normalised(W)

    def check(self, channel: Channel) -> None:
        """Raise `ValueError` if the objective does not fit `channel`."""

    def describe(self) -> dict[str, Any]:
        """The `name` and the options that a result stores, as plain data."""
        return {"name": type(self).__qualname__}

    def _columns(self, nr: int, nt: int) -> int:
        """How many columns the precoder has."""
        return self.streams or min(nr, nt)

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        """The variables to start from. For a random start, `draw(*shape)` gives complex Gaussian entries."""
        nr, nt = Heq.shape[-2:]
        streams = self._columns(nr, nt)
        if draw is not None:
            return self.feasible(draw(*Heq.shape[1:-2], nt, streams)).expand(*Heq.shape[:-2], -1, -1)
        directions = precoder_from_modes(Heq, transmit_modes(Heq.detach(), True), True)
        return self.feasible(directions[..., torch.arange(streams, device=Heq.device) % nt])

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        """The precoder that the variables stand for."""
        return self.feasible(X)

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        """Variables that do as well as the precoder `W`, for a warm start."""
        return W

    def _nats(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Tensor:
        return NATS_PER_BIT * self.value(Heq, self.precoder(Heq, X), *tensors)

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
        return Slopes(value.detach(), D, E)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.describe().items() if name != "name")
        return f"{type(self).__name__}({options})"


def no_variables(Heq: Tensor) -> Tensor:
    """`X` for an objective whose precoder is a closed form."""
    return Heq.new_empty(len(Heq), 1, 0)
