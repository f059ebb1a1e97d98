"""The objectives for several receivers: a utility of their rates, or the least power that meets their demands."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchbdris.core.capacity import NATS_PER_BIT, amplitude
from torchbdris.core.linalg import TINY, energy, identity, inverse_root, squared
from torchbdris.core.multipliers import FLOOR, rate_margins
from torchbdris.core.precoding import StreamAssignment, private_rates, raised_to_floors, shared_out, sum_rate_gradients
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_choice, check_flag, check_integer, check_number
from torchbdris.data.system import System, check_antennas, check_counts
from torchbdris.data.units import ratio
from torchbdris.objectives.base import Gradients, Layout, Objective, Parametrisation, Quantity, Senders, changed
from torchbdris.objectives.cells import FORMULAS, Budgets, Cells, UserMasks, as_list, by_formula, sent_mask, user_masks
from torchbdris.objectives.precoders import (
    DualUplink,
    Formula,
    PowerAllocation,
    PowerControl,
    RegularisedZeroForcing,
    refuse_own_precoder,
)

_PRECODINGS = ("linear", "dpc", "rsma", *FORMULAS)
_UTILITIES = ("sum", "maxmin", "proportional")
# In bit/s/Hz. Double precision cannot resolve the SINR of a higher rate.
_HIGHEST_RATE = 300
# Rates that differ by less than this share count as equal.
_EQUAL = 1e-7


class Downlink(Objective):
    """A utility of the rates `Rₖ` of several receivers, which are in bit/s/Hz.

    The precoder is `(..., Nt, Nr)`. It has one column for each receive antenna, in the users' order, and then any
    `sensing_streams`.

    Args:
        users: each user's antennas, which are consecutive rows of `H` and `F`. By default they are the channel's, and
            if it states none, each row is a user.
        precoding: `"linear"`, in which a user treats the others' streams as noise; or `"dpc"`, dirty-paper coding,
            in which a user suffers only those of lower weight, and the later ones of equal weight. `"rsma"` is rate
            splitting: a last column carries a common stream, which every user decodes first. `"zf"`, `"rzf"` and
            `"mrt"` are zero forcing, its regularised form and maximum ratio transmission.
        weights: one for each user, not negative. By default all are 1.
        utility: `"sum"` for `Σ wₖ Rₖ`, `"maxmin"` for `min Rₖ`, or `"proportional"` for `Σ wₖ ln Rₖ`.
        per_antenna: whether a transmitter's budget is split evenly among its antennas.
        transmitters: each one's antennas, which are consecutive columns of `H`. By default they are the channel's.
        serving: each user's transmitter, counted from 0, or a list of those that serve it jointly and coherently, as in
            a cell-free network. By default the users are split evenly, in order.
        budgets: each transmitter's power, in watts or as text such as `"20dBm"`. By default each has `power`.
        powers: those of a formula's columns. They are `"equal"` within a transmitter, or `"optimal"` for the objective.
        sensing_streams: how many further beams carry no data. All the transmitters send them, and every user hears them
            as noise. They pay only where something else is to be lit, as under `Constrained` or `CramerRao`.

    The ridge of `"rzf"` is `Nr noise / power`. With `per_antenna`, a formula's precoder is scaled as a whole, until its
    busiest antenna is at the limit. With several transmitters, a formula knows each transmitter's own users alone, and
    at equal powers spends its whole budget. But if all of them serve every user, it takes them for one array, which is
    scaled until the busiest is at its budget. `"dpc"` and `"rsma"` need that too. The order of dirty-paper coding is
    fixed, and is the best one only for a sum.

    The common stream of `"rsma"` has the rate of the user who hears it worst. That rate is shared out in the way that
    is best for the utility, and `user_rates` includes each user's share.

    `"maxmin"` takes no weights, and ends with all the users at one rate unless a formula fixes their powers.
    `"proportional"` is minus infinity if a user cannot be reached.

    Example:
        >>> channel = tb.Scenario(elements=8, users=2, rx_antennas=1).sample(3)
        >>> tb.solve(channel, "0dBm", "-101dBm", objective=tb.objectives.Downlink()).user_rates.shape
        torch.Size([3, 2])
    """

    stored_as, own_budget, _cells = "downlink", False, Cells()
    _powers, sensing_streams = "equal", 0

    def __init__(
        self,
        users: Sequence[int] | None = None,
        precoding: str = "linear",
        weights: Sequence[float] | None = None,
        utility: str = "sum",
        per_antenna: bool = False,
        transmitters: Sequence[int] | None = None,
        serving: Sequence[int | Sequence[int]] | None = None,
        budgets: Sequence[float | str] | None = None,
        powers: str = "equal",
        sensing_streams: int = 0,
    ) -> None:
        self.users, self.precoding = check_counts(users, "users"), check_choice(precoding, "precoding", _PRECODINGS)
        self.utility = check_choice(utility, "utility", _UTILITIES)
        self.per_antenna = check_flag(per_antenna, "per_antenna")
        self._powers = check_choice(powers, "powers", ("equal", "optimal"))
        self.sensing_streams = check_integer(sensing_streams, "sensing_streams", 0)
        if powers == "optimal" and precoding not in FORMULAS:
            raise ValueError(f"powers is for the formulas {', '.join(FORMULAS)}. {precoding!r} optimises them already")
        if sensing_streams and precoding in FORMULAS:
            raise ValueError(f"precoding={precoding!r} is a formula for the users' beams, and has no sensing_streams")
        self._cells, self.weights = Cells.of(transmitters, serving, budgets), None
        if weights is not None:
            self.weights = [check_number(x, "each of weights", 0) for x in as_list(weights, "weights", "[2, 1]")]
            if not any(self.weights):
                raise ValueError("at least one of weights must be above zero")
            if utility == "maxmin" and set(self.weights) != {1}:
                raise ValueError("utility='maxmin' is the plain minimum of the rates, so weights do not apply")

    def __getattr__(self, name: str) -> Any:
        """Return `transmitters`, `serving`, `budgets` or `powers`.

        A subclass may have `budgets` and the like of its own, which then mean nothing to this class.
        """
        if name not in (*Cells._fields, "powers"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self._powers if name == "powers" else getattr(self._cells, name)

    def describe(self) -> dict[str, Any]:
        """Return the name and the options that a result stores.

        The later options are left out at their defaults, as in stored results, so that those compare equal.
        """
        users = self.users and list(self.users)
        about = super().describe() | {"users": users, "precoding": self.precoding}
        about |= {"weights": self.weights} | ({} if self.utility == "sum" else {"utility": self.utility})
        about |= {"per_antenna": True} if self.per_antenna else {}
        about |= {"powers": self._powers} if self._powers != "equal" else {}
        about |= {"sensing_streams": self.sensing_streams} if self.sensing_streams else {}
        lists = {name: x for name, x in self._cells._asdict().items() if x}
        return about | {name: [list(x) if isinstance(x, tuple) else x for x in xs] for name, xs in lists.items()}

    @property
    def is_rate(self) -> bool:  # type: ignore[override]
        return self.utility == "sum" and len(set(self.weights or [1])) == 1

    @property
    def _is_weighted(self) -> bool:
        return set(self.weights or [1]) != {1}

    @property
    def quantity(self) -> Quantity:  # type: ignore[override]
        if self.utility == "maxmin":
            return Quantity("weakest user's rate")
        total = "weighted sum" if self._is_weighted else "sum"
        return Quantity(f"{total} rate") if self.utility == "sum" else Quantity(f"{total} of the log rates", "")

    @property
    def own_power(self) -> float | None:  # type: ignore[override]
        return max(self._cells.budgets) if self._cells.budgets else None

    def for_system(self, system: System) -> Self:
        objective = changed(self, users=system.users) if system.users and not self.users else self
        if system.transmitters and not (system.uplink or self._cells.transmitters):
            return changed(objective, _cells=self._cells._replace(transmitters=system.transmitters))
        return objective

    def check(self, channel: Channel) -> None:
        nr, nt = channel.rx_antennas, channel.tx_antennas
        check_antennas(self.users, nr, "receive")
        count = len(self.users) if self.users else nr
        if self.weights and len(self.weights) != count:
            raise ValueError(f"there are {len(self.weights)} weights for {count} users")
        self._cells.check(nt, count)
        antennas, senders = self._cells.antennas(nt), self._senders(nr)
        streams = [sum(sender in each for each in senders) for sender in range(len(antennas))]
        if self.precoding in ("dpc", "rsma") and not self._cells.joint:
            raise ValueError(
                f"precoding={self.precoding!r} needs all the users' data at one transmitter, so it cannot serve "
                f"transmitters={list(antennas)}, unless they all serve every user jointly"
            )
        if self.sensing_streams > nt:
            raise ValueError(f"{nt} antennas form at most {nt} beams; got sensing_streams={self.sensing_streams}")
        loads = [(len(senders), nt)] if self._cells.joint else zip(streams, antennas, strict=True)
        if self.precoding == "zf" and any(count > room for count, room in loads):
            raise ValueError("zero forcing needs as many transmit antennas as receive antennas; use precoding='rzf'")

    @property
    def _several(self) -> bool:
        return self._cells.size > 1

    @property
    def _other_streams(self) -> int:
        """The columns after those of the users."""
        return self.sensing_streams + (self.precoding == "rsma")

    @property
    def _fixed_powers(self) -> bool:
        return self.precoding in FORMULAS and self._powers == "equal"

    def _senders(self, rx_antennas: int) -> Senders:
        return self._cells.senders(self.users or [1] * rx_antennas, self._other_streams)

    def encoding_order(self, antennas: int) -> list[int] | None:
        """For dirty-paper coding, the receive antennas in the order of encoding."""
        if self.precoding != "dpc":
            return None
        owners = [user for user, count in enumerate(self.users or [1] * antennas) for _ in range(count)]
        return sorted(range(len(owners)), key=lambda antenna: -self.weights[owners[antenna]] if self.weights else 0)

    def heard(self, same: Tensor) -> Tensor:
        """Return 1 where an antenna receives a private stream. `same` is 1 where two antennas have one user."""
        order = self.encoding_order(len(same))
        if order is None:
            return torch.ones_like(same)
        place = same.new_tensor(order).argsort()
        return torch.maximum(same, place[:, None] <= place)

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        masks, Y = user_masks(self.users, Heq.shape[-2], Heq.device), Heq @ W
        if self.precoding != "rsma":
            return self._private_rates(Y, masks)
        private, common = Y[..., :-1], Y[..., -1:]
        whitened = inverse_root(private @ private.mH * masks.same + identity(Y.mT))[0] @ common
        decodable = (squared(whitened)[..., 0] @ masks.members).log1p() / NATS_PER_BIT
        least = self.setting.multipliers.minimum(decodable.reshape(-1, decodable.shape[-1]), "common")[0]
        rates = self._private_rates(private, masks)
        parts = (self.setting.samples.mean(x) for x in (rates.reshape(len(least), -1), least[:, None]))
        return self.with_common_rate(*parts).view_as(rates)

    def _private_rates(self, Y: Tensor, masks: UserMasks) -> Tensor:
        return private_rates(Y, *masks, self.heard(masks.same)) / NATS_PER_BIT

    def with_common_rate(self, rates: Tensor, common: Tensor) -> Tensor:
        """The private `rates`, with the shares of the `common` rate that are best for the utility."""
        if self.setting.floors is not None:
            rates, common = raised_to_floors(rates, common, self.setting.floors)
        weights = rates.new_tensor(self.weights or [1] * rates.shape[1])
        if self.utility == "maxmin":
            weights = self.setting.multipliers.balance(rates, "users")
        elif self.utility == "sum":
            weights = (weights == weights.max()).to(rates.dtype)
        return shared_out(rates, common, weights)

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        rates = self.user_rates(Heq, W)
        value = self.utility_of(rates)[0]
        if self.utility != "proportional":
            return value
        starved = (rates <= 0) & (rates.new_tensor(self.weights or 1) > 0)
        return value.masked_fill(starved.any(-1), -torch.inf)

    def utility_of(self, rates: Tensor) -> tuple[Tensor, Tensor | None]:
        """The value of `rates` `(N, users)`, and its derivative in them unless that is 1."""
        if self.utility == "maxmin":
            return self.setting.multipliers.minimum(rates, "users")
        weights = rates.new_tensor(self.weights) if self.weights else None
        if self.utility == "sum":
            return rates.sum(-1) if weights is None else rates @ weights, weights
        floored, counted = rates.clamp_min(FLOOR), 1 if weights is None else weights
        return (counted * floored.log()).sum(-1), counted * (rates > FLOOR) / floored

    def _power_limits(self, W: Tensor) -> Budgets:
        senders = self._senders(W.shape[-1] - self._other_streams)
        return Budgets(self._cells, senders, self.per_antenna, self.setting.samples)

    def feasible(self, W: Tensor) -> Tensor:
        return self._power_limits(W).spent(W) if self.per_antenna or self._several else super().feasible(W)

    def feasible_in_search(self, W: Tensor) -> Tensor:
        multipliers, formula = self.setting.multipliers, self.precoding in FORMULAS
        as_one = formula and self._several and self._cells.joint
        if not (self.per_antenna or as_one):
            return self.feasible(W)
        return self._power_limits(W).at_busiest(W, multipliers, multipliers.exact and not formula, as_one)

    def layout(self, rx_antennas: int, tx_antennas: int) -> Layout:
        common = self.precoding == "rsma"

        def interference_free(device: torch.device) -> Tensor:
            same = user_masks(self.users, rx_antennas, device).same
            private = torch.nn.functional.pad(self.heard(same) == same, (0, self.sensing_streams), value=False)
            return torch.nn.functional.pad(private, (0, int(common)), value=True)

        return Layout(
            rx_antennas + self._other_streams,
            self._cells.antennas(tx_antennas),
            senders=self._senders(rx_antennas) if self._several else None,
            beams=self.sensing_streams,
            common=common,
            interference_free=interference_free,
            softness=1.0 if self.precoding == "dpc" else 0.1,
            competing=self.utility == "sum" and self.precoding in ("linear", "rsma"),
            weighted=len(set(self.weights or [1])) > 1,
        )

    def required_parametrisation(self) -> Parametrisation | None:
        if self.precoding in FORMULAS:
            refuse_own_precoder(self, f"precoding={self.precoding!r}")
            formula = partial(by_formula, self.precoding, self._cells, self.users)
            return Formula(formula, self.own_budget) if self._fixed_powers else PowerAllocation(formula)
        return super().required_parametrisation()

    def parametrisation(self) -> Parametrisation | None:
        single, fair = set(self.users or [1]) == {1}, self.utility == "maxmin"
        if self._several or self.per_antenna or self.sensing_streams:
            return self.required_parametrisation()
        if self.precoding == "linear" and single and fair:
            return PowerControl()
        if self.precoding in ("linear", "dpc"):
            return DualUplink(fair)
        if self.precoding == "rzf" and single and self._fixed_powers:
            return RegularisedZeroForcing(partial(by_formula, "rzf", self._cells, self.users), smooth=not fair)
        return self.required_parametrisation()

    def value_gradients(self, Heq: Tensor, W: Tensor) -> Gradients:
        if self.precoding != "linear" or self.utility != "sum" or set(self.users or [1]) != {1}:
            return super().value_gradients(Heq, W)
        return Gradients(*sum_rate_gradients(Heq, W, Heq.real.new_tensor(self.weights or 1)))

    def receiver_antennas(self, rx_antennas: int) -> tuple[int, ...]:
        return self.users or (1,) * rx_antennas

    def weighted_sum_rate(self, rx_antennas: int, tx_antennas: int, device: torch.device) -> StreamAssignment | None:
        if self.precoding != "linear" or self.utility != "sum" or self.per_antenna or self.sensing_streams:
            return None
        if any(len(each) > 1 for each in self._senders(rx_antennas)):
            return None
        (members, same), antennas = user_masks(self.users, rx_antennas, device), self._cells.antennas(tx_antennas)
        weights = members @ members.new_tensor(self.weights) if self.weights else torch.ones_like(same[0])
        sent = sent_mask(antennas, self._senders(rx_antennas), device)
        return StreamAssignment(same, same, weights, antennas, sent, self._cells.shares, False)

    def equalised(self, Heq: Tensor, W: Tensor) -> Tensor | None:
        """Turn each user down to the weakest one's rate, and give the power that this frees to all.

        Beside a weak user, a strong one's surplus costs less than any tolerance, so a search leaves it.
        """
        if self.utility != "maxmin" or self._fixed_powers:
            return None
        members, nats = user_masks(self.users, Heq.shape[-2], W.device).members, NATS_PER_BIT * self.user_rates(Heq, W)
        least, streams = nats.amin(1, keepdim=True), members.sum(0)
        above = (nats > least * (1 + _EQUAL)) & (least > 0)
        if not above.any():
            return W
        # The factor is exact for equal streams, and too mild for any others.
        factors = torch.where(above, (least / streams).expm1() / (nats / streams).expm1(), 1).sqrt() @ members.T
        W = W * torch.nn.functional.pad(factors, (0, W.shape[-1] - len(members)), value=1)[:, None]
        used, allowed = (x.abs().square().sum(-1) for x in (W, self.feasible(W)))
        return W * amplitude(torch.where(used > TINY, allowed / used, torch.inf).amin(-1).nan_to_num(1, 1))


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

    stored_as, spares_power = "minimum_power", True
    quantity = Quantity("power saved", "dB")
    receiver_antennas = Downlink.receiver_antennas

    def __init__(
        self,
        sinr: Any = None,
        rates: Any = None,
        users: Sequence[int] | None = None,
        precoding: str = "linear",
        per_antenna: bool = False,
        transmitters: Sequence[int] | None = None,
        serving: Sequence[int | Sequence[int]] | None = None,
        budgets: Sequence[float | str] | None = None,
        powers: str = "equal",
        sensing_streams: int = 0,
    ) -> None:
        cells = (transmitters, serving, budgets)
        super().__init__(users, precoding, None, "sum", per_antenna, *cells, powers, sensing_streams)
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
        about = {key: x for key, x in super().describe().items() if key != "weights"}
        return {"name": about["name"], name: list(demands) if len(demands) > 1 else demands[0]} | about

    def check(self, channel: Channel) -> None:
        super().check(channel)
        users = self.users or [1] * channel.rx_antennas
        if len(self._rates) not in (1, len(users)):
            raise ValueError(f"there are {len(self._rates)} {'SINRs' if self.sinr else 'rates'} for {len(users)} users")
        if self.sinr and max(users) > 1:
            raise ValueError(f"a user of {max(users)} antennas has several streams and no one SINR; give rates")

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return -10 * self.setting.samples.mean(energy(W)).clamp_min(TINY).log10()

    def margins(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        # An SINR holds on each subcarrier, so it cannot take the rates that a shared surface has averaged.
        rates = Downlink.user_rates(self, Heq, W) if self.sinr else self.user_rates(Heq, W)
        return rate_margins(rates, rates.new_tensor(self._rates))[0]

    def with_common_rate(self, rates: Tensor, common: Tensor) -> Tensor:
        """Share out the common rate, so that the users who fall short get the same share of their demands."""
        demands, floors = rates.new_tensor([self._rates]), self.setting.floors
        return shared_out(rates, common, demands if floors is None else torch.maximum(floors, demands))

    def layout(self, rx_antennas: int, tx_antennas: int) -> Layout:
        return super().layout(rx_antennas, tx_antennas)._replace(competing=False)

    def parametrisation(self) -> Parametrisation | None:
        plain = self.precoding == "linear" and not (self._several or self.per_antenna or self.sensing_streams)
        if not plain or set(self.users or [1]) != {1}:
            return self.required_parametrisation()
        return PowerControl(self.sinr or tuple(math.expm1(rate * NATS_PER_BIT) for rate in self._rates))


def _demands(given: Any, name: str, read: Callable[[Any], Any]) -> tuple[float, ...] | None:
    if given is None:
        return None
    several = isinstance(given, list | tuple) or any(getattr(given, x, 0) for x in ("ndim", "requires_grad"))
    values = as_list(given, name, "[2, 1]") if several else [given.item() if hasattr(given, "item") else given]
    return tuple(check_number(read(x), f"each of {name}" if several else name, 0) for x in values)
