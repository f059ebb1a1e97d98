"""Several receivers: their rates, and how those are valued."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbdris.core import rate_splitting, zero_forcing
from torchbdris.core.capacity import NATS_PER_BIT, stream_rates
from torchbdris.core.linalg import diagonal, identity, inverse_root
from torchbdris.core.multipliers import FLOOR
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_choice, check_flag, check_number
from torchbdris.data.system import check_antennas, check_counts
from torchbdris.objectives.base import Draw, Gradients, Objective, changed, no_variables, stored_name
from torchbdris.objectives.budgets import Budgets
from torchbdris.objectives.dual_uplink import DualUplink
from torchbdris.objectives.formulas import FORMULAS, by_formula
from torchbdris.objectives.margins import rate_margins
from torchbdris.objectives.overrides import MEANING, VARIABLES, is_ours
from torchbdris.objectives.structure import Structure
from torchbdris.objectives.transmitters import Cells
from torchbdris.objectives.users import UserMasks, as_list, user_masks

_PRECODINGS = ("linear", "dpc", "rsma", *FORMULAS)
_UTILITIES = ("sum", "maxmin", "proportional")


class Downlink(Objective):
    """A utility of the rates `Rₖ` of several receivers, which are in bit/s/Hz.

    The precoder is `(..., Nt, Nr)`. It has one column for each receive antenna, in the users' order.

    Args:
        users: each user's antennas, which are consecutive rows of `H` and `F`. By default they are the channel's, and
            if it states none, each row is a user.
        precoding: `"linear"`, in which a user treats the others' streams as noise; or `"dpc"`, dirty-paper coding,
            in which a user suffers only those of lower weight, and the later ones of equal weight. `"rsma"` is rate
            splitting: a last column carries a common stream, which every user decodes first. `"zf"`, `"rzf"` and
            `"mrt"` are zero forcing, its regularised form and maximum ratio transmission. They give the same power to
            each of a transmitter's columns.
        weights: one for each user, not negative. By default all are 1.
        utility: `"sum"` for `Σ wₖ Rₖ`, `"maxmin"` for `min Rₖ`, or `"proportional"` for `Σ wₖ ln Rₖ`.
        per_antenna: whether a transmitter's budget is split evenly among its antennas.
        transmitters: each one's antennas, which are consecutive columns of `H`. By default they are the channel's.
        serving: each user's transmitter, counted from 0. By default the users are split evenly, in order.
        budgets: each transmitter's power, in watts or as text such as `"20dBm"`. By default each has `power`.

    The ridge of `"rzf"` is `Nr noise / power`. With `per_antenna`, a formula's precoder is scaled as a whole, until its
    busiest antenna is at the limit. With several transmitters, a formula knows each transmitter's own users alone, and
    spends its whole budget. `"dpc"` and `"rsma"` need all the data at one transmitter. The order of dirty-paper coding
    is fixed, and is the best one only for a sum.

    The common stream of `"rsma"` has the rate of the user who hears it worst. That rate is shared out in the way that
    is best for the utility, and `user_rates` includes each user's share.

    `"maxmin"` takes no weights, and ends with all the users at one rate unless the precoder is a formula.
    `"proportional"` is minus infinity if a user cannot be reached.

    Example:
        >>> channel = tb.Scenario(elements=8, users=2, rx_antennas=1).sample(3)
        >>> tb.solve(channel, "0dBm", "-101dBm", objective=tb.objectives.Downlink()).user_rates.shape
        torch.Size([3, 2])
    """

    _cells = Cells()
    # On the copy that `Constrained` works with: the users' least rates.
    _least_rates: Tensor | None = None
    # On the copy that `LowerSNR` works with: the factor by which each user counts its own signal.
    _own_gain = 1.0

    def __init__(
        self,
        users: Sequence[int] | None = None,
        precoding: str = "linear",
        weights: Sequence[float] | None = None,
        utility: str = "sum",
        per_antenna: bool = False,
        transmitters: Sequence[int] | None = None,
        serving: Sequence[int] | None = None,
        budgets: Sequence[float | str] | None = None,
    ) -> None:
        self.users, self.precoding = check_counts(users, "users"), check_choice(precoding, "precoding", _PRECODINGS)
        self.utility = check_choice(utility, "utility", _UTILITIES)
        self.per_antenna = check_flag(per_antenna, "per_antenna")
        self._cells, self.weights = Cells.of(transmitters, serving, budgets), None
        if weights is not None:
            self.weights = [check_number(x, "each of weights", 0) for x in as_list(weights, "weights", "[2, 1]")]
            if not any(self.weights):
                raise ValueError("at least one of weights must be above zero")
            if utility == "maxmin" and set(self.weights) != {1}:
                raise ValueError("utility='maxmin' is the plain minimum of the rates, so weights do not apply")

    def __getattr__(self, name: str) -> Any:
        """Return `transmitters`, `serving` or `budgets`.

        A subclass may have `budgets` and the like of its own, which then mean nothing to this class.
        """
        if name not in Cells._fields:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self._cells, name)

    def describe(self) -> dict[str, Any]:
        """Return the name and the options that a result stores.

        The later options are left out at their defaults, as in stored results, so that those compare equal.
        """
        users = self.users and list(self.users)
        about: dict[str, Any] = {"name": stored_name(self, "downlink"), "users": users, "precoding": self.precoding}
        about |= {"weights": self.weights} | ({} if self.utility == "sum" else {"utility": self.utility})
        about |= {"per_antenna": True} if self.per_antenna else {}
        return about | {name: list(x) for name, x in self._cells._asdict().items() if x}

    def check(self, channel: Channel) -> None:
        nr, nt = channel.rx_antennas, channel.tx_antennas
        check_antennas(self.users, nr, "receive")
        count = len(self.users) if self.users else nr
        if self.weights and len(self.weights) != count:
            raise ValueError(f"there are {len(self.weights)} weights for {count} users")
        self._cells.check(nt, count)
        if self._several and self.precoding in ("dpc", "rsma"):
            raise ValueError(
                f"precoding={self.precoding!r} needs all the users' data at one transmitter, so it cannot serve "
                f"transmitters={list(self._cells.antennas(nt))}"
            )
        streams = self._cells.senders(self.users or [1] * nr)
        if self.precoding == "zf" and any(streams.count(n) > x for n, x in enumerate(self._cells.antennas(nt))):
            raise ValueError("zero forcing needs as many transmit antennas as receive antennas; use precoding='rzf'")

    @property
    def _several(self) -> bool:
        return self._cells.size > 1

    @property
    def _prescribed(self) -> bool:
        """Whether the precoder is a formula, and is not searched for."""
        return self.precoding in FORMULAS

    @property
    def _has_dual(self) -> bool:
        return self.precoding in ("linear", "dpc") and not self._several

    def _structure(self) -> Structure:
        base, single, even = super()._structure(), set(self.users or [1]) == {1}, len(set(self.weights or [1])) == 1
        plain, common = is_ours(self, *MEANING, *VARIABLES, "gradients"), self.precoding == "rsma"
        closed = (self._has_dual or (self.precoding == "rzf" and single and not self._several)) and not self.per_antenna
        controlled = plain and closed and single and self.precoding == "linear"
        floor = {"linear": "rzf", "rsma": "linear"}.get(self.precoding) if plain and not self._several else None
        relaxes = plain and self.per_antenna and self._has_dual
        equalises = plain and self.utility == "maxmin" and not self._prescribed
        return base._replace(
            columns=lambda nr, nt: nr + common,
            has_gradients=base.has_gradients and (closed or not is_ours(self, "gradients")),
            has_variables=base.has_variables or self._prescribed,
            backs_off=base.backs_off or (self._several and not self._prescribed),
            nonsmooth=self.utility == "maxmin" or self.per_antenna or common,
            is_rate=even and self.utility == "sum" and is_ours(self, "value"),
            softness=1.0 if self.precoding == "dpc" else 0.1,
            interference_free=self._interference_free if is_ours(self, "user_rates") else None,
            transmitters=self._cells.antennas,
            interfering=self._several,
            common_stream=common,
            power=max(self._cells.budgets) if self._cells.budgets else None,
            targets=(1.0,) if controlled and self.utility == "maxmin" else None,
            equal_rates=(lambda nr: self.users or (1,) * nr) if equalises else None,
            floor=floor and changed(self, precoding=floor),
            relaxation=changed(self, per_antenna=False) if relaxes else None,
            switches_off=(self._several or not even) and self.utility == "sum" and self.precoding == "linear",
        )

    def _order(self, antennas: int) -> list[int]:
        """The receive antennas in the order of encoding."""
        owners = [user for user, count in enumerate(self.users or [1] * antennas) for _ in range(count)]
        return sorted(range(len(owners)), key=lambda antenna: -self.weights[owners[antenna]] if self.weights else 0)

    def _heard(self, same: Tensor) -> Tensor:
        """Return 1 where an antenna receives a private stream."""
        if self.precoding != "dpc":
            return torch.ones_like(same)
        place = same.new_tensor(self._order(len(same))).argsort()
        return torch.maximum(same, place[:, None] <= place)

    def _interference_free(self, antennas: int, like: Tensor) -> Tensor:
        same = user_masks(self.users, antennas, like.device).same
        return torch.nn.functional.pad(self._heard(same) == same, (0, int(self.precoding == "rsma")), value=True)

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        masks, Y = user_masks(self.users, Heq.shape[-2], Heq.device), Heq @ W
        if self.precoding != "rsma":
            return self._private_rates(Y, masks)
        private, common = Y[..., :-1], Y[..., -1:]
        whitened = inverse_root(private @ private.mH * masks.same + identity(private))[0] @ common
        decodable = ((whitened.conj() * whitened).real[..., 0] @ masks.members).log1p() / NATS_PER_BIT
        least = self._multipliers.minimum(decodable.reshape(-1, decodable.shape[-1]), "common")[0]
        rates = self._private_rates(private, masks)
        parts = (self._samples.mean(x) for x in (rates.reshape(len(least), -1), least[:, None]))
        return self._with_shares(*parts).view_as(rates)

    def _private_rates(self, Y: Tensor, masks: UserMasks) -> Tensor:
        if masks.single:
            received = (Y.conj() * Y).real
            interference = (received * (self._heard(masks.same) - masks.same)).sum(-1)
            return (self._own_gain * diagonal(received) / (1 + interference)).log1p() / NATS_PER_BIT
        own, others = Y * (masks.same * self._own_gain**0.5), Y * (self._heard(masks.same) - masks.same)
        whitened = inverse_root(others @ others.mH * masks.same + identity(Y))[0] @ own
        return stream_rates(whitened) @ masks.members / NATS_PER_BIT

    def _with_shares(self, rates: Tensor, common: Tensor) -> Tensor:
        """The private `rates`, with the shares of the `common` rate that are best for the utility."""
        if self._least_rates is not None:
            floors = self._least_rates.repeat_interleave(len(rates) // len(self._least_rates), 0)
            rates, common = rate_splitting.raised_to_floors(rates, common, floors)
        weights = rates.new_tensor(self.weights or [1] * rates.shape[1])
        if self.utility == "maxmin":
            weights = self._multipliers.balance(rates, "users")
        elif self.utility == "sum":
            weights = (weights == weights.max()).to(rates.dtype)
        return rate_splitting.waterfilled(rates, common, weights)

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        rates = self.user_rates(Heq, W)
        value = self._utility(rates)[0]
        if self.utility != "proportional":
            return value
        starved = (rates <= 0) & (rates.new_tensor(self.weights or 1) > 0)
        return value.masked_fill(starved.any(-1), -torch.inf)

    def _utility(self, rates: Tensor) -> tuple[Tensor, Tensor | None]:
        """The value of `rates` `(N, users)`, and its derivative in them unless that is 1."""
        if self.utility == "maxmin":
            return self._multipliers.minimum(rates, "users")
        weights = rates.new_tensor(self.weights) if self.weights else None
        if self.utility == "sum":
            return rates.sum(-1) if weights is None else rates @ weights, weights
        floored, counted = rates.clamp_min(FLOOR), 1 if weights is None else weights
        return (counted * floored.log()).sum(-1), counted * (rates > FLOOR) / floored

    @property
    def _power_limits(self) -> Budgets:
        return Budgets(self._cells, self.users, self.per_antenna, self._samples)

    def feasible(self, W: Tensor) -> Tensor:
        return self._power_limits.spent(W) if self.per_antenna or self._several else super().feasible(W)

    def _budgeted(self, W: Tensor) -> Tensor:
        if not (self.per_antenna and is_ours(self, "feasible")):
            return self.feasible(W)
        return self._power_limits.at_busiest(W, self._multipliers, self._multipliers.exact and not self._prescribed)

    def _dual(self, Heq: Tensor) -> DualUplink:
        masks = user_masks(self.users, Heq.shape[-2], Heq.device)
        order = self._order(Heq.shape[-2]) if self.precoding == "dpc" else None
        return DualUplink(masks, order, self._samples, self.utility == "maxmin")

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        if self._prescribed:
            return no_variables(Heq)
        return self._dual(Heq).initial(Heq, draw) if self._has_dual else super().initial(Heq, draw)

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        if not self._has_dual:
            return no_variables(Heq) if self._prescribed else W
        dual = self._dual(Heq)
        return dual.variables(Heq, W, self._heard(dual.masks.same))

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        if self._prescribed:
            return self._budgeted(by_formula(self.precoding, Heq, self._cells, self.users or [1] * Heq.shape[-2]))
        if not self._has_dual:
            return self._budgeted(X)
        W = self._dual(Heq).precoder(Heq, X)
        return self._budgeted(W) if self.per_antenna else W

    def gradients(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Gradients:
        """Return the gradients of the dual uplink, or of regularised zero forcing for users of one antenna.

        Any other case takes autograd.
        """
        dual = self._dual(Heq)
        if self._has_dual and not self.per_antenna:
            return dual.gradients(Heq, X, self._valued)
        if self.per_antenna or self._several or not (self.precoding == "rzf" and dual.masks.single):
            return super().gradients(Heq, X, *tensors)
        rates, gradient = zero_forcing.rates_and_gradient(Heq, Heq.shape[-2])
        value, weights = self._valued(rates, dual.masks.members)
        return Gradients(value, gradient(weights), X)

    def _valued(self, rates: Tensor, members: Tensor) -> tuple[Tensor, Tensor | None]:
        """The value of the streams' `rates`, all in nats, and its derivative in them unless that is 1."""
        if self.utility == "sum" and not self.weights and self._least_rates is None:
            return rates.sum(-1), None
        rates = self._samples.mean(rates @ members) / NATS_PER_BIT
        value, weights = self._utility(rates)
        value, weights = value * NATS_PER_BIT, torch.ones_like(rates) if weights is None else weights
        if self._least_rates is not None:
            margins, growth = rate_margins(rates, self._least_rates)
            penalty, prices = self._multipliers.penalty(margins)
            value, weights = value - penalty, weights + prices * growth / NATS_PER_BIT
        return value, weights @ members.T
