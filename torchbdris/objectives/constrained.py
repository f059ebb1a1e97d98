"""Any objective under hard constraints."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.autodiff import require_reverse_mode
from torchbdris.data.channel import Channel
from torchbdris.data.checks import fits_into
from torchbdris.objectives.base import Gradients, Objective, Wrapper, changed, configured, innermost, stored_name
from torchbdris.objectives.capacity import NOT_GIVEN, Capacity
from torchbdris.objectives.custom import function_name
from torchbdris.objectives.downlink import Downlink
from torchbdris.objectives.limits import check_rates, check_received, for_each_user, on_device, plain_data
from torchbdris.objectives.margins import checked_margins, rate_margins, ratio_margins
from torchbdris.objectives.overrides import MEANING, VARIABLES, is_ours
from torchbdris.objectives.probes import WithoutProbes
from torchbdris.objectives.shared import averaged
from torchbdris.objectives.structure import Structure

_RECEIVED = ("min_received", "max_received")


class Constrained(WithoutProbes):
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

    objective: Objective = NOT_GIVEN

    def __init__(
        self,
        objective: Objective | None = None,
        min_rate: Any = None,
        min_received: Mapping[int, Any] | None = None,
        max_received: Mapping[int, Any] | None = None,
        function: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        objective = NOT_GIVEN if objective is None else objective
        if not isinstance(objective, Objective):
            raise ValueError(f"Constrained wraps an instance from tb.objectives, such as Downlink(); got {objective!r}")
        if objective._structure().limits:
            raise ValueError(f"{objective} has constraints already; give them all to one Constrained")
        if not (function is None or callable(function)):
            raise ValueError(f"function must be a function of (Heq, W) that returns margins; got {function!r}")
        self.min_rate, self.function = check_rates(min_rate), function
        self.min_received = check_received(min_received, "min_received")
        self.max_received = check_received(max_received, "max_received")
        if min_rate is None and function is None and not (self.min_received or self.max_received):
            raise ValueError("Constrained needs a constraint: min_rate, min_received, max_received or function")
        super().__init__(objective, tuple(sorted({*self.min_received, *self.max_received})))
        if objective is NOT_GIVEN:
            del self.objective  # The class holds it, so that a copy does not take it for a given one.

    def describe(self) -> dict[str, Any]:
        about: dict[str, Any] = {"name": stored_name(self, "constrained"), "objective": self.objective.describe()}
        about |= {} if self.min_rate is None else {"min_rate": plain_data(self.min_rate)}
        for name in (name for name in _RECEIVED if getattr(self, name)):
            about[name] = {str(row): plain_data(power) for row, power in getattr(self, name).items()}
        return about | ({} if self.function is None else {"function": function_name(self.function)})

    def __repr__(self) -> str:
        options = [f"{name}={x!r}" for name, x in self.describe().items() if name not in ("name", "objective")]
        return f"{type(self).__name__}({self.objective}, {', '.join(options)})"

    def _structure(self) -> Structure:
        base, inner = super()._structure(), self.objective._structure()
        plain, users = is_ours(self, *MEANING, *VARIABLES, "gradients"), innermost(self)
        only_rates = plain and not (self.probes or self.function or inner.constrained)
        # The dual uplink reaches all the rates that the downlink does, so it serves constraints on them too.
        dual = only_rates and inner.has_gradients and isinstance(users, Downlink) and is_ours(users, "gradients")
        # More power raises every rate of one transmitter's users, and every received power.
        rival_senders = self.min_rate is not None and not isinstance(users, Downlink | Capacity)
        may_be_too_loud = bool(self.max_received or self.function) or rival_senders
        return base._replace(
            has_gradients=dual and not self.shared,
            has_variables=dual or inner.has_variables or not is_ours(self, *VARIABLES),
            constrained=True,
            backs_off=inner.backs_off or not plain or may_be_too_loud,
            limits=self._limits,
            equal_rates=None,
            floor=None,
            relaxation=WithoutProbes(self.objective, self.probes) if plain else None,
            switches_off=False,
        )

    def _limits(self, channel: Channel, noise: Tensor, shared: bool = False) -> Tensor:
        """The least rates, and then each limit on a received power in units of the noise, `(..., n)`."""
        shared = shared or self.shared
        batch = channel.batch_shape[: -1 if shared else None]
        columns: list[Tensor] = []
        if self.min_rate is not None:
            rates = for_each_user(self.min_rate, batch, self._count_users(channel), channel.device)
            columns += rates.unbind(-1)
        scaled = len(columns)
        for name in _RECEIVED:
            for row, watts in getattr(self, name).items():
                columns.append(on_device(watts, f"{name}[{row}]", channel.device))
                if not fits_into(columns[-1].shape, batch):
                    raise ValueError(
                        f"{name}[{row}] must be one power, or one for each channel of the batch {tuple(batch)}; got "
                        f"shape {tuple(columns[-1].shape)}"
                    )
        require_reverse_mode(*columns)
        columns = [x[..., None] if shared else x for x in columns]
        columns[scaled:] = [x.clamp_max(1e150) / noise for x in columns[scaled:]]
        return torch.stack(torch.broadcast_tensors(*columns), -1) if columns else noise.new_zeros(0)

    def _count_users(self, channel: Channel) -> int:
        nr, nt = channel.rx_antennas - len(self.probes), channel.tx_antennas
        shape = (1, *[1] * self.shared)
        Heq = channel.H.new_ones(*shape, nr, nt, dtype=torch.complex128).detach()
        W = Heq.new_ones(*shape, nt, self.objective._structure().columns(nr, nt))
        return self.objective.user_rates(Heq, W).shape[-1]

    def _parts(self, tensors: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        """The least rates and the limits on the received powers."""
        if len(tensors) <= len(self.tensors):
            raise ValueError("these margins depend on the noise, which a solver supplies. tb.assess gives `feasible`")
        limits = tensors[-1]
        rates, powers = limits.tensor_split([limits.shape[-1] - len(self.min_received) - len(self.max_received)], -1)
        return rates[:, 0] if self.shared else rates, powers

    def _unconstrained(self, tensors: tuple[Tensor, ...]) -> WithoutProbes:
        """Return the objective without its constraints.

        It knows the least rates, by which a common stream is shared out.
        """
        inner = self.objective
        if self.min_rate is not None and len(tensors) > len(self.tensors):
            inner = configured(inner, _least_rates=self._parts(tensors)[0])
        return WithoutProbes(averaged(inner), self.probes)

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self._unconstrained(tensors).value(Heq, W, *tensors)

    def user_rates(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self._unconstrained(tensors).user_rates(Heq, W)

    def gradients(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Gradients:
        return self._unconstrained(tensors).gradients(Heq, X, *tensors)

    def margins(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        (rates, powers), inner = self._parts(tensors), self._unconstrained(tensors)
        margins = [inner.margins(Heq, W, *tensors)]
        if self.min_rate is not None:
            margins.append(rate_margins(inner.user_rates(Heq, W), rates)[0])
        if self.probes:
            margins.append(self._received_margins(Heq, W, powers))
        if self.function is not None:
            name = f"the constraint {function_name(self.function)}"
            margins.append(checked_margins(self.function(Heq, W), name, Heq, W))
        return torch.cat(margins, 1)

    def _received_margins(self, Heq: Tensor, W: Tensor, limits: Tensor) -> Tensor:
        Y, asked = Heq[..., [*self.min_received, *self.max_received], :] @ W, limits > 0
        ratios = self._samples.mean((Y.conj() * Y).real.sum(-1) / torch.where(asked, limits, 1))
        ratios, asked = (ratios.mean(1), asked[:, 0]) if self.shared else (ratios, asked)
        signs = [1] * len(self.min_received) + [-1] * len(self.max_received)
        return ratio_margins(ratios, asked) * ratios.new_tensor(signs)


def without_constraints(objective: Objective) -> Objective:
    """What is maximised, on the users' rows."""
    if isinstance(objective, Constrained):
        return objective.objective
    return (
        changed(objective, objective=without_constraints(objective.objective))
        if isinstance(objective, Wrapper)
        else objective
    )
