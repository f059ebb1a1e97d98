"""The least transmit power that meets the users' demands."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY, energy
from torchbdris.core.rate_splitting import waterfilled
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_number
from torchbdris.data.units import ratio
from torchbdris.objectives.base import changed, stored_name
from torchbdris.objectives.downlink import Downlink
from torchbdris.objectives.margins import rate_margins
from torchbdris.objectives.overrides import MEANING, VARIABLES, is_ours
from torchbdris.objectives.structure import Structure
from torchbdris.objectives.users import as_list

# In bit/s/Hz. Double precision cannot resolve the SINR of a higher rate.
_HIGHEST_RATE = 300


class MinimumPower(Downlink):
    """The least transmit power at which each user gets its SINR or its rate. The call's `power` is the cap.

    `solution.transmit_power` is what is spent, and `solution.feasible` says whether the demand is met. The value that
    is maximised is the saving in decibels, `10 log10(power / transmit_power)`.

    Args:
        sinr: a ratio, or text such as `"10dB"`; one for all the users, or a list. It is for users of one antenna, and
            holds on each subcarrier.
        rates: in bit/s/Hz, likewise, in place of `sinr`. Over subcarriers, it is the mean that counts.

    The other arguments are those of `Downlink`.

    Example:
        >>> channel = tb.Scenario(elements=8, users=2, rx_antennas=1).sample(2)
        >>> least = tb.solve(channel, "20dBm", "-101dBm", objective=tb.objectives.MinimumPower(sinr="10dB"))
        >>> least.feasible, least.transmit_power.shape
        (tensor([True, True]), torch.Size([2]))
    """

    def __init__(
        self,
        sinr: Any = None,
        rates: Any = None,
        users: Sequence[int] | None = None,
        precoding: str = "linear",
        per_antenna: bool = False,
        transmitters: Sequence[int] | None = None,
        serving: Sequence[int] | None = None,
        budgets: Sequence[float | str] | None = None,
    ) -> None:
        super().__init__(users, precoding, None, "sum", per_antenna, transmitters, serving, budgets)
        if (sinr is None) == (rates is None):
            raise ValueError("MinimumPower takes either sinr, such as '10dB', or rates, in bit/s/Hz")
        if sinr is not None and precoding == "rsma":
            raise ValueError("under rate splitting a user has two streams and no one SINR; give rates")
        self.sinr = _demands(sinr, "sinr", lambda x: ratio(x, "sinr"))
        self.rates = _demands(rates, "rates", lambda x: x)
        if not 0 < max(self._rates) <= _HIGHEST_RATE:
            raise ValueError(f"the highest demand must be above zero, and at most {_HIGHEST_RATE} bit/s/Hz")

    @property
    def _rates(self) -> tuple[float, ...]:
        return self.rates or tuple(math.log1p(x) / math.log(2) for x in self.sinr or ())

    def describe(self) -> dict[str, Any]:
        name, demands = ("sinr", self.sinr) if self.sinr else ("rates", self._rates)
        about = {key: x for key, x in super().describe().items() if key not in ("name", "weights")}
        demand = list(demands) if len(demands) > 1 else demands[0]
        return {"name": stored_name(self, "minimum_power"), name: demand} | about

    def check(self, channel: Channel) -> None:
        super().check(channel)
        users = self.users or [1] * channel.rx_antennas
        if len(self._rates) not in (1, len(users)):
            raise ValueError(f"there are {len(self._rates)} {'SINRs' if self.sinr else 'rates'} for {len(users)} users")
        if self.sinr and max(users) > 1:
            raise ValueError(f"a user of {max(users)} antennas has several streams and no one SINR; give rates")

    def _structure(self) -> Structure:
        plain = is_ours(self, *MEANING, *VARIABLES, "gradients") and self.precoding == "linear" and not self._several
        controlled = plain and not self.per_antenna and set(self.users or [1]) == {1}
        sinrs = self.sinr or tuple(math.expm1(rate * math.log(2)) for rate in self._rates)
        floor = changed(self, precoding="linear") if self.precoding == "rsma" else None
        base = super()._structure()
        return base._replace(is_rate=False, switches_off=False, targets=sinrs if controlled else None, floor=floor)

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return -10 * self._samples.mean(energy(W)).clamp_min(TINY).log10()

    def _with_shares(self, rates: Tensor, common: Tensor) -> Tensor:
        """Share out the common rate, so that the users who fall short get the same share of their demands."""
        demands = rates.new_tensor([self._rates])
        least = demands if self._least_rates is None else torch.maximum(self._least_rates, demands)
        return waterfilled(rates, common, least.repeat_interleave(len(rates) // len(least), 0))

    def margins(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        # An SINR holds on each subcarrier, so it cannot take the rates that a shared surface has averaged.
        rates = Downlink.user_rates(self, Heq, W) if self.sinr else self.user_rates(Heq, W)
        return rate_margins(rates, rates.new_tensor(self._rates))[0]


def _demands(given: Any, name: str, read: Callable[[Any], Any]) -> tuple[float, ...] | None:
    if given is None:
        return None
    several = isinstance(given, list | tuple) or any(getattr(given, x, 0) for x in ("ndim", "requires_grad"))
    values = as_list(given, name, "[2, 1]") if several else [given.item() if hasattr(given, "item") else given]
    return tuple(check_number(read(x), f"each of {name}" if several else name, 0) for x in values)
