"""The one result type of every method and model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from torchbdris.core import surface
from torchbdris.data.batched import Batched, collated
from torchbdris.data.channel import Channel, check_channel
from torchbdris.data.checks import broadcast_batch
from torchbdris.data.matrices import dense
from torchbdris.data.susceptance import susceptance

# The tensors that every solution holds, and how many axes each has beyond the batch.
FIELDS = {
    "rate": 0,
    "value": 0,
    "user_rates": 1,
    "covariance": 2,
    "precoder": 2,
    "streams": 0,
    "iterations": 0,
    "converged": 0,
    "history": 1,
    "power": 0,
    "noise": 0,
}
# Those that only some solutions hold.
EXTRAS = {"twist": 3, "bound": 0}
# Those that keep the axis of the channels which share a surface.
PER_SAMPLE = ("covariance", "precoder", "streams", "power", "noise")


@collated
@dataclass(eq=False, repr=False, kw_only=True)
class Solution(Batched):
    """A surface and a transmitter for each channel of a batch.

    Attributes:
        rate: what `theta` and `precoder` achieve, in bit/s/Hz, `(...)`: the sum over the users, and the mean over
            channels that share the surface.
        value: the objective, `(...)`.
        user_rates: `(..., users)`.
        covariance: in watts, `(..., Nt, Nt)`.
        precoder: `W` with `WWᴴ = covariance`, `(..., Nt, streams)`.
        streams: how many streams carry data, `(...)`.
        iterations: how many the method made, `(...)`.
        converged: whether the method ended at a stationary point, or is a closed form, `(...)`.
        history: the value at the start and after each iteration, `(..., T)`. A finished channel repeats its last.
        power: in watts, `(...)`.
        noise: in watts, `(...)`.
        twist: for a non-reciprocal surface, the unitary `T` of each block `VTVᵀ`, `(..., groups, r, r)`.
        bound: the upper bound on `rate`, where `torchbdris solve bound=true` stored it, `(...)`.
        config: the settings that made this solution.

    Where K channels share the surface, `covariance`, `precoder`, `streams`, `power` and `noise` keep that axis.
    """

    rate: Tensor
    value: Tensor = None  # type: ignore[assignment]
    user_rates: Tensor = None  # type: ignore[assignment]
    covariance: Tensor
    precoder: Tensor
    streams: Tensor
    iterations: Tensor
    converged: Tensor
    history: Tensor
    power: Tensor
    noise: Tensor
    _factor: Tensor | Callable[[], Tensor]
    twist: Tensor | None = None
    bound: Tensor | None = None
    config: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Without them, the objective is the capacity of one user.
        if self.value is None:
            self.value = self.rate
        if self.user_rates is None:
            self.user_rates = self.rate[..., None]

    @property
    def batch_shape(self) -> torch.Size:
        return self.rate.shape

    @property
    def objective(self) -> dict[str, Any]:
        """The objective's `name` and its options."""
        return self.config.get("objective") or {
            "name": "capacity",
            "allocation": self.config.get("allocation", "waterfilling"),
        }

    @property
    def factor(self) -> Tensor:
        """The compact surface `V`, `(..., groups, group_size, r)`: each block is `VVᵀ` where the channel sees it."""
        if not isinstance(self._factor, Tensor):
            self._factor = self._factor()
        return self._factor

    @property
    def group_size(self) -> int:
        return self.factor.shape[-2]

    @cached_property
    def theta(self) -> Tensor:
        """The dense unitary surface, `(..., M, M)`."""
        with torch.set_grad_enabled(self.factor.requires_grad):
            return dense(self.factor, self.twist)

    def equivalent(self, channel: Channel) -> Tensor:
        """`H + F Θ Gᴴ` for any channel with as many elements, `(..., Nr, Nt)`, without forming `theta`.

        If the surface was solved for several subcarriers or samples, it serves the channel's whole last batch axis.
        """
        check_fit(self, check_channel(channel), is_shared(self))
        H, F, G = (link.to(torch.complex128) for link in (channel.H, channel.F, channel.G))
        V, T = (x.unsqueeze(-4) if is_shared(self) and x is not None else x for x in (self.factor, self.twist))
        assert V is not None
        return (H + F @ surface.scatter(V, G.mH, T)).to(channel.dtype)

    def susceptance(self, impedance: float | str = 50.0) -> Tensor:
        """Real symmetric `B` in siemens, `(..., groups, group_size, group_size)`, for a reference impedance in ohms.

        `(I + jZ₀B)⁻¹ (I − jZ₀B)` gives the same equivalent channel as `theta`. Outside the reduced space it differs
        from `theta`, so as to keep `B` small. Raises `ValueError` where no finite `B` exists.
        """
        check_reciprocal(self)
        return susceptance(self.factor, impedance)

    @classmethod
    def _combined(cls, function: Callable[..., Tensor], parts: Sequence[Self]) -> Self:
        kinds = {(str(part.objective), *(getattr(part, name) is None for name in EXTRAS)) for part in parts}
        if len(kinds) > 1 or len({part.factor.shape[-3:] for part in parts}) > 1:
            raise ValueError("the solutions differ in their objective or in their kind of surface")
        fields: dict[str, Any] = {name: function(*tensors) for name, tensors in _columns(parts).items()}
        return cls(**fields, _factor=function(*(part.factor for part in parts)), config=parts[0].config)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "theta"} | {"_factor": self.factor}

    def __repr__(self) -> str:
        return (
            f"Solution(batch={tuple(self.rate.shape)}, mean rate={self.rate.detach().mean():.4f} bit/s/Hz, "
            f"converged={int(self.converged.sum())}/{self.rate.numel()})"
        )


def tensors_of(solution: Solution) -> dict[str, Tensor]:
    """All but the factor, which may not have been formed."""
    return {name: tensor for name in (*FIELDS, *EXTRAS) if (tensor := getattr(solution, name)) is not None}


def is_shared(solution: Solution) -> bool:
    return solution.streams.ndim > solution.rate.ndim


def check_reciprocal(solution: Solution) -> None:
    if solution.twist is not None:
        raise ValueError(
            "this surface is non-reciprocal, so no network of susceptances realises it; solve with reciprocal=True"
        )


def check_fit(solution: Solution, channel: Channel, shared: bool = False) -> None:
    """Check that the surface of `solution` can be put into `channel`; if `shared`, into its whole last batch axis."""
    elements = solution.factor.shape[-3:-1].numel()
    if elements != channel.elements:
        raise ValueError(f"the solution has M={elements} elements, but the channel has M={channel.elements}")
    if solution.factor.device != channel.device:
        raise ValueError(f"the solution is on {solution.factor.device}, but the channel is on {channel.device}")
    broadcast_batch(solution=solution.rate.shape, channel=channel.batch_shape[: -1 if shared else None])


def join(parts: Sequence[Solution], batch: Sequence[int], config: dict[str, Any]) -> Solution:
    """Join solutions with one batch axis, and give the result the shape `batch`."""
    return Solution(
        **{name: _joined(tensors, batch) for name, tensors in _columns(parts).items()},
        _factor=partial(_joined, [part._factor for part in parts], batch),
        config=config,
    )


def _columns(parts: Sequence[Solution]) -> dict[str, list[Tensor]]:
    fields = {name: [getattr(part, name) for part in parts] for name in tensors_of(parts[0])}
    length = max(history.shape[-1] for history in fields["history"])
    return fields | {"history": [extended(history, length) for history in fields["history"]]}


def extended(history: Tensor, length: int) -> Tensor:
    """`history` `(..., T)`, with its last value repeated up to `length`."""
    missing = length - history.shape[-1]
    return torch.cat([history, history[..., -1:].expand(*history.shape[:-1], missing)], -1) if missing else history


def _joined(parts: Sequence[Tensor | Callable[[], Tensor]], batch: Sequence[int]) -> Tensor:
    tensors = [part if isinstance(part, Tensor) else part() for part in parts]
    whole = torch.cat(tensors)
    return whole if len(batch) == 1 else whole.reshape((*batch, *whole.shape[1:]))
