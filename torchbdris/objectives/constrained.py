"""Any objective under hard constraints, and the numbers in those as users give them."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchbdris.core.autodiff import unwrapped
from torchbdris.core.linalg import squared
from torchbdris.core.multipliers import FLOOR, rate_margins
from torchbdris.data.channel import Channel
from torchbdris.data.checks import Array, as_tensor, check_integer, check_number, fits_into, function_name, read_each
from torchbdris.data.system import System
from torchbdris.data.units import watts
from torchbdris.objectives.base import Gradients, Layout, Objective, Parametrisation, Setting
from torchbdris.objectives.custom import checked_margins
from torchbdris.objectives.wrappers import Wrapped, Wrapper, layers

_RECEIVED = ("min_received", "max_received")
# What a stored result says in place of a tensor.
FOR_EACH_CHANNEL = "one for each channel"


class Constrained(Wrapper):
    """Any objective under hard constraints.

    Each constraint is met to a relative error of 1e-6, or else `solution.feasible` is false.

    Args:
        objective: by default the sum rate of the channel's users.
        min_rate: in bit/s/Hz. It is a number, a list with one for each user, or a tensor `(..., users)` or `(..., 1)`
            with the channel's batch axes.
        min_received: maps a row of the channel to the least power that it must receive: watts, text such as
            `"-60dBm"`, or a tensor with the channel's batch axes. That row is a probe. It gets no stream, and
            `objective` does not see it.
        max_received: likewise, the most that a probe may receive.
        function: maps `Heq` `(N, Nr, Nt)` with all its rows, scaled to unit power and noise, and `W` to margins `(N,)`
            or `(N, n)`, in plain torch. They should be of order one, and must not be negative.
        tensors: a list of further arguments of `function`. Each begins with the channel's batch axes, as in `Custom`.

    Where subcarriers share the surface, the rates and the received powers are their means.

    In `Wideband(Constrained(...))`, `function` must hold on each subcarrier. In `Constrained(Wideband(...))`, it gets
    the subcarriers as a second axis. A received power is that of the signal, without any noise. The norm of `W` may be
    below 1, since it can pay to hold power back. With complex64 inputs, the results are rounded after the check, which
    can move a deep null by a few parts in a million.

    Example:
        >>> channel = tb.Scenario(elements=8, users=2, rx_antennas=1).sample(2)
        >>> floored = tb.objectives.Constrained(min_rate=1)
        >>> tb.solve(channel, "0dBm", "-101dBm", objective=floored).feasible
        tensor([True, True])
    """

    stored_as = "constrained"
    is_rate, constrained = Wrapper.is_rate, True

    def __init__(
        self,
        objective: Objective | None = None,
        min_rate: Any = None,
        min_received: Mapping[int, Any] | None = None,
        max_received: Mapping[int, Any] | None = None,
        function: Callable[..., Tensor] | None = None,
        tensors: Sequence[Array] = (),
    ) -> None:
        super().__init__(objective)
        if any(isinstance(each, Constrained) for each in layers(self.objective)):
            raise ValueError(f"{objective} has constraints already; give them all to one Constrained")
        if not isinstance(tensors, Sequence) or (tensors and function is None):
            raise ValueError("tensors is a list of further arguments for function, as in function=f, tensors=[caps]")
        self.tensors = tuple(tensors)
        if not (function is None or callable(function)):
            raise ValueError(f"function must be a function of (Heq, W) that returns margins; got {function!r}")
        self.min_rate, self.function = _checked_rates(min_rate), function
        self.min_received = _checked_received(min_received, "min_received")
        self.max_received = _checked_received(max_received, "max_received")
        self.probes = tuple(sorted({*self.min_received, *self.max_received}))
        if self.min_rate is None and function is None and not self.probes:
            raise ValueError("Constrained needs a constraint: min_rate, min_received, max_received or function")

    def describe(self) -> dict[str, Any]:
        about = super().describe() | {"objective": self.objective.describe()}
        about |= {} if self.min_rate is None else {"min_rate": _plain_data(self.min_rate)}
        for name in (name for name in _RECEIVED if getattr(self, name)):
            about[name] = {str(row): _plain_data(power) for row, power in getattr(self, name).items()}
        return about | ({} if self.function is None else {"function": function_name(self.function)})

    def _rows(self, count: int) -> list[int]:
        """The users' among `count` rows."""
        return [row for row in range(count) if row not in self.probes]

    def for_system(self, system: System) -> Self:
        if system.users and not system.uplink:
            owners = [user for user, count in enumerate(system.users) for _ in range(count)]
            served = tuple(Counter(owners[row] for row in self._rows(len(owners))).values())
            system = system._replace(users=served or system.users)  # If all are probes, `check` says so.
        return super().for_system(system)

    def check(self, channel: Channel) -> None:
        nr = channel.rx_antennas
        if not self.probes:
            return self.objective.check(channel)
        if max(self.probes) >= nr:
            raise ValueError(f"row {max(self.probes)} is to be a probe, but the channel's count from 0 to {nr - 1}")
        if len(self.probes) == nr:
            raise ValueError("every row of the channel is a probe, so no user is left to serve")
        try:
            self.objective.check(Channel(self.seen(channel.H), self.seen(channel.F), channel.G))
        except ValueError as error:
            raise ValueError(f"{error}, not counting the probes in rows {list(self.probes)}") from None

    def inputs(self, channel: Channel, wrapped: bool = False) -> tuple[Tensor, ...]:
        """The last tensor holds the least rates, and then each limit on a received power in watts."""
        batch, device = channel.batch_shape[: -1 if wrapped or self.shared else None], channel.device
        inputs = super().inputs(channel, wrapped)
        columns = [torch.zeros(*batch, 0, dtype=torch.float64, device=device)]
        if self.min_rate is not None:
            columns.append(_for_each_user(self.min_rate, batch, self._count_users(channel), device))
        for name in _RECEIVED:
            for row, given in getattr(self, name).items():
                if not fits_into(given.shape, batch):
                    raise ValueError(
                        f"{name}[{row}] must be one power, or one for each channel of the batch {tuple(batch)}; got "
                        f"shape {tuple(given.shape)}"
                    )
                columns.append(given.to(device, torch.float64).clamp_max(1e150)[..., None])
        limits = torch.cat([x.expand(*batch, -1) for x in columns], -1)
        return (*inputs, limits.unsqueeze(-2) if wrapped else limits)

    def _count_users(self, channel: Channel) -> int:
        nr, nt = self.extended(channel).rx_antennas - len(self.probes), channel.tx_antennas
        shape = (1, 1) if self.shared else (1,)
        Heq = channel.H.new_ones(*shape, nr, nt, dtype=torch.complex128).detach()
        W = Heq.new_ones(*shape, nt, self.objective.layout(nr, nt).streams)
        one = Heq.real.new_ones(shape)
        return self.objective.within(Setting(one, one)).user_rates(Heq, W).shape[-1]

    def _limits(self) -> tuple[Tensor, ...]:
        """The least rates, and the limits on the received powers."""
        if not self.setting.tensors:
            raise ValueError("these margins depend on the noise, which a solver supplies. tb.assess gives `feasible`")
        limits = self.setting.tensors[-1]
        return limits.tensor_split([limits.shape[-1] - len(self.min_received) - len(self.max_received)], -1)

    def each(self, function: Callable[..., Any], *tensors: Tensor) -> Any:
        setting = self.setting
        floors = self._limits()[0] if self.min_rate is not None and setting.tensors else None
        inner = setting._replace(tensors=self.passed(setting.tensors), floors=floors)
        return function(self.objective.within(inner), *tensors)

    def seen(self, Heq: Tensor) -> Tensor:
        return Heq[..., self._rows(Heq.shape[-2]), :] if self.probes else Heq

    def passed(self, tensors: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return super().passed(tensors[:-1] if self.setting.tensors else tensors)

    def gathered(self, gradients: Gradients, Heq: Tensor) -> Gradients:
        if not self.probes:
            return gradients
        rows = torch.tensor(self._rows(Heq.shape[-2]), device=Heq.device)
        return gradients._replace(D=torch.zeros_like(Heq).index_copy(-2, rows, gradients.D))

    def margins(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        (rates, powers), margins = self._limits(), [super().margins(Heq, W, *tensors)]
        if self.min_rate is not None:
            margins.append(rate_margins(self.user_rates(Heq, W), rates)[0])
        if self.min_received or self.max_received:
            margins.append(self._received_margins(Heq, W, powers))
        if self.function is not None:
            name = f"the constraint {function_name(self.function)}"
            margins.append(checked_margins(self.function(Heq, W, *tensors[-1 - len(self.tensors) : -1]), name, Heq, W))
        return torch.cat(margins, 1)

    def _received_margins(self, Heq: Tensor, W: Tensor, limits: Tensor) -> Tensor:
        Y, asked = Heq[..., [*self.min_received, *self.max_received], :] @ W, limits > 0
        watts = self.setting.samples.mean(squared(Y).sum(-1) * self.setting.noise[..., None])
        ratios = (watts.mean(1) if self.shared else watts) / torch.where(asked, limits, 1)
        signs = ratios.new_tensor([1] * len(self.min_received) + [-1] * len(self.max_received))
        return torch.where(asked, ratios.clamp(FLOOR, 1 / FLOOR).log(), 1) * signs

    def layout(self, rx_antennas: int, tx_antennas: int) -> Layout:
        inner = self.objective.layout(rx_antennas - len(self.probes), tx_antennas)
        rows = self._rows(rx_antennas)
        probes, nulled = (self.probes + tuple(rows[row] for row in own) for own in (inner.probes, inner.nulled))
        return inner._replace(probes=probes, nulled=nulled, competing=inner.competing and self.min_rate is None)

    def parametrisation(self) -> Parametrisation | None:
        inner = self.objective.parametrisation()
        if inner is None or self.probes or self.function or self.objective.constrained:
            return self.required_parametrisation()
        # Variables that reach all the users' rates serve constraints on those rates too.
        return Wrapped.of(inner.for_any_rates()) or self.required_parametrisation()

    def receiver_antennas(self, rx_antennas: int) -> tuple[int, ...] | None:
        return self.objective.receiver_antennas(rx_antennas - len(self.probes))

    def backs_off(self, rx_antennas: int, tx_antennas: int) -> bool:
        """More power raises every received power, and every rate of the users of one transmitter."""
        layout = self.layout(rx_antennas, tx_antennas)
        rival_senders = len(layout.transmitters) > 1 and not layout.cells
        unknown = rival_senders or self.receiver_antennas(rx_antennas) is None
        too_loud = bool(self.max_received or self.function) or (self.min_rate is not None and unknown)
        return too_loud or self.objective.backs_off(rx_antennas - len(self.probes), tx_antennas)


def _checked_rates(given: Any) -> Any:
    """A number, a tuple with one for each user, or a tensor."""
    if given is None:
        return None
    if isinstance(given, list | tuple) and not any(isinstance(x, list | tuple | Tensor) for x in given) and given:
        return tuple(check_number(x, "each of min_rate", 0) for x in given)
    if not (hasattr(given, "shape") or isinstance(given, list | tuple)):
        return check_number(given, "min_rate", 0)
    rates = _real(given, "min_rate")
    for extreme in torch.aminmax(unwrapped(rates)):
        check_number(extreme.item(), "min_rate", 0)
    return rates


def _checked_received(given: Any, name: str) -> dict[int, Tensor]:
    """The watts for each probe. A row may be text, as it is in a stored result."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(f"{name} must map rows of the channel to powers, such as {{3: '-60dBm'}}; got {given!r}")
    limits = {}
    for key, value in given.items():
        row = check_integer(int(key) if isinstance(key, str) and key.isdecimal() else key, f"a row in {name}", 0)
        limits[row] = power = _real(read_each(value, partial(watts, name=f"{name}[{row}]")), f"{name}[{row}]")
        values, capped = unwrapped(power), name == "max_received"
        if not (values > 0 if capped else (values >= 0) & values.isfinite()).all():
            raise ValueError(
                f"{name}[{row}] must be {'above zero' if capped else 'finite and not negative'}; got {value!r}. A bare "
                "number is watts, and decibels are written as '-60dBm'"
            )
    return limits


def _real(given: Any, name: str) -> Tensor:
    tensor = as_tensor(given, name)
    if tensor.is_complex() or not tensor.numel():
        raise ValueError(f"{name} must be real and not empty")
    return tensor


def _for_each_user(rates: Any, batch: Sequence[int], users: int, device: torch.device) -> Tensor:
    """Checked `rates` as `(..., users)`, with axes that broadcast against `batch`."""
    tensor, shape = as_tensor(rates, "min_rate").to(device, torch.float64), (*batch, users)
    by_channel = isinstance(rates, Tensor) and tensor.numel() > 1 and tensor.shape == tuple(batch)
    if by_channel and fits_into(tensor.shape, shape):
        raise ValueError(
            f"min_rate of shape {tuple(tensor.shape)} could be for the channels or for the {users} users. Give it the "
            "users' axis too: min_rate[..., None] for each channel, or min_rate[None] for each user"
        )
    tensor = tensor[..., None] if by_channel else tensor
    if not fits_into(tensor.shape, shape):
        raise ValueError(
            f"min_rate must be one number, or broadcast against the channels and their {users} users, {shape}; got "
            f"shape {tuple(tensor.shape)}"
        )
    return tensor.expand(*tensor.shape[:-1], users)


def _plain_data(limit: Any) -> Any:
    """Return a limit as a result stores it."""
    if not isinstance(limit, Tensor):
        return list(limit) if isinstance(limit, tuple) else limit
    return unwrapped(limit).item() if limit.numel() == 1 else FOR_EACH_CHANNEL
