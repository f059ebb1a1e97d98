"""A user's own function as an objective, and the checks of what such functions return."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.autodiff import require
from torchbdris.core.multipliers import FLOOR
from torchbdris.data.checks import Array, check_integer, function_name
from torchbdris.objectives.base import Objective


class Custom(Objective):
    """An objective of your own, given as `function(Heq, W, *tensors)` in plain PyTorch.

    Args:
        function: maps `Heq` `(..., Nr, Nt)`, scaled to unit power and noise, and `W` `(..., Nt, streams)`, of unit
            Frobenius norm, to one real number for each channel, `(...)`. It gets one flat batch axis of any length.
        tensors: further arguments. Each begins with the channel's batch axes, and follows its channel.
        streams: by default min(Nr, Nt).

    If stream k is meant for one antenna, make that row k. The solver then starts from zero forcing, which converges far
    faster at high SNR. With more such streams than transmit antennas it cannot, and at high SNR a sum rate then ends up
    to about 1 bit/s/Hz below `Downlink`. The solution's `rate` is that of one receiver who decodes all the streams. For
    other rates, subclass `Objective`.

    Under `Wideband` and `Average`, the value is averaged. Each of `tensors` may then have the shared axis or lack it.
    An axis of that length, right after the other batch axes, is taken for it.

    Example:
        >>> received = tb.objectives.Custom(lambda Heq, W: (Heq @ W).abs().square().sum((-2, -1)).log(), streams=1)
        >>> tb.solve(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm", objective=received, starts=1).value.shape
        torch.Size([2])
    """

    def __init__(self, function: Callable[..., Tensor], *tensors: Array, streams: int | None = None) -> None:
        if not callable(function):
            raise ValueError(f"Custom takes a function of (Heq, W); got {function!r}")
        self.function, self.tensors = function, tensors
        self.streams = None if streams is None else check_integer(streams, "streams")
        self._function_name = function_name(function)

    def describe(self) -> dict[str, Any]:
        return {"name": "custom", "function": self._function_name, "streams": self.streams}

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        value = self.function(self._watched(Heq), self._watched(W), *tensors)
        if not isinstance(value, Tensor) or value.shape != Heq.shape[:-2] or not value.is_floating_point():
            got = f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"the custom objective {self._function_name} must return one real number for each channel, of shape "
                f"{tuple(Heq.shape[:-2])} for Heq of shape {tuple(Heq.shape)}; it returned {got}"
            )
        self._require_finite("returned", value)
        if W.requires_grad and Heq.requires_grad and not value.requires_grad:
            raise ValueError(
                f"the custom objective {self._function_name} has no gradient; write it in differentiable torch"
            )
        return value.double()

    def _require_finite(self, verb: str, tensor: Tensor) -> None:
        fault = f"the custom objective {self._function_name} {verb}"
        require(
            tensor.isfinite(),
            f"{fault} NaN or infinity",
            lambda: f"{fault} {'NaN' if tensor.isnan().any() else 'infinity'}",
        )

    def _watched(self, tensor: Tensor) -> Tensor:
        """Return `tensor`, whose gradient raises an error unless it is finite."""
        if tensor.requires_grad and torch.is_grad_enabled():
            tensor = tensor.view_as(tensor)
            tensor.register_hook(lambda x: None if x is None else self._require_finite("has a gradient of", x.sum()))
        return tensor


def checked_margins(margins: Any, name: str, Heq: Tensor, W: Tensor) -> Tensor:
    """Check the margins that a user's function of this `name` returned, as `(N, n)`."""
    if not isinstance(margins, Tensor) or margins.shape[:1] != Heq.shape[:1] or not margins.is_floating_point():
        tensor = isinstance(margins, Tensor)
        got = f"{margins.dtype} of shape {tuple(margins.shape)}" if tensor else type(margins).__name__
        raise ValueError(
            f"{name} must return real margins of shape ({len(Heq)},) or ({len(Heq)}, n) for Heq of shape "
            f"{tuple(Heq.shape)}; it returned {got}"
        )
    if margins.isnan().any() and Heq.isfinite().all() and W.isfinite().all():
        raise ValueError(f"{name} returned NaN")
    if W.requires_grad and Heq.requires_grad and not margins.requires_grad:
        raise ValueError(f"{name} has no gradient; write it in differentiable torch")
    return margins[..., None].flatten(1).double().clamp(-1 / FLOOR, 1 / FLOOR)
