"""Several receivers: their rates, how those are valued, and the dual uplink in which they are solved."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbdris.core import duality, zero_forcing
from torchbdris.core.capacity import NATS_PER_BIT, amplitude, stream_rates
from torchbdris.core.linalg import (
    TINY,
    diagonal,
    energy,
    identity,
    inverse_root,
    normalised,
    reciprocal_root,
    select,
)
from torchbdris.core.minimum import ANTENNAS, FLOOR, USERS
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_choice, check_flag, check_number
from torchbdris.objectives.base import Draw, Objective, Slopes, no_variables
from torchbdris.objectives.overrides import MEANING, VARIABLES, is_ours
from torchbdris.objectives.users import Seating, as_list, check_antennas, check_users, seating

_PRECODINGS = ("linear", "dpc", "zf", "rzf")
_UTILITIES = ("sum", "maxmin", "proportional")
# An antenna whose power is within this share of the busiest one's is at its limit too.
_AT_LIMIT = 1e-4


class Downlink(Objective):
    """A utility of the users' rates `Rₖ`. The precoder has one column for each receive antenna, in the users' order.

    Args:
        users: each user's antennas, which are consecutive rows of `H` and `F`. By default each row is a user.
        precoding: `"linear"`, in which a user treats the others' streams as noise; or `"dpc"`, dirty-paper coding,
            in which a user suffers only those of lower weight, and the later ones of equal weight. `"zf"` and `"rzf"`
            are zero forcing and regularised zero forcing, with the same power in every column.
        weights: one for each user, not negative. By default all are 1.
        utility: `"sum"` for `Σ wₖ Rₖ`, `"maxmin"` for `min Rₖ`, or `"proportional"` for `Σ wₖ ln Rₖ`.
        per_antenna: whether each transmit antenna has `power / Nt`, and not all of them `power` together.
    """

    def __init__(
        self,
        users: Sequence[int] | None = None,
        precoding: str = "linear",
        weights: Sequence[float] | None = None,
        utility: str = "sum",
        per_antenna: bool = False,
    ) -> None:
        self.users, self.precoding = check_users(users), check_choice(precoding, "precoding", _PRECODINGS)
        self.utility, self.per_antenna = (
            check_choice(utility, "utility", _UTILITIES),
            check_flag(per_antenna, "per_antenna"),
        )
        self.weights = None
        if weights is not None:
            self.weights = [check_number(x, "each of weights", 0) for x in as_list(weights, "weights", "[2, 1]")]
            if not any(self.weights):
                raise ValueError("at least one of weights must be above zero")
            if utility == "maxmin" and set(self.weights) != {1}:
                raise ValueError("utility='maxmin' is the plain minimum of the rates, so weights do not apply")

    @property
    def _even(self) -> bool:
        return len(set(self.weights or [1])) == 1

    @property
    def _sums_rates(self) -> bool:  # type: ignore[override]
        return self._even and self.utility == "sum"

    @property
    def _prescribed(self) -> bool:  # type: ignore[override]
        return self.precoding in ("zf", "rzf")

    @property
    def _softness(self) -> float:  # type: ignore[override]
        return 1.0 if self.precoding == "dpc" else 0.1

    @property
    def _kinked(self) -> bool:  # type: ignore[override]
        return self.utility == "maxmin" or self.per_antenna

    @property
    def _has_slopes(self) -> bool:
        """The dual uplink is that of a total power, and the slope of zero forcing is for users of one antenna."""
        closed = not self._prescribed or (self.precoding == "rzf" and set(self.users or [1]) == {1})
        return super()._has_slopes and (closed and not self.per_antenna or not is_ours(self, "slopes"))

    @property
    def _floor(self) -> Objective | None:
        plain = self.precoding == "linear" and is_ours(self, *MEANING, *VARIABLES, "slopes")
        return self._with(precoding="rzf") if plain else None

    def describe(self) -> dict[str, Any]:
        """The last two options are left out at their defaults, as in stored results, so that those compare equal."""
        users = self.users and list(self.users)
        about = {"name": self._name("downlink"), "users": users, "precoding": self.precoding, "weights": self.weights}
        about |= {} if self.utility == "sum" else {"utility": self.utility}
        return about | ({"per_antenna": True} if self.per_antenna else {})

    def check(self, channel: Channel) -> None:
        check_antennas(self.users, channel.rx_antennas, "receive")
        count = len(self.users) if self.users else channel.rx_antennas
        if self.weights and len(self.weights) != count:
            raise ValueError(f"there are {len(self.weights)} weights for {count} users")
        if self.precoding == "zf" and channel.rx_antennas > channel.tx_antennas:
            raise ValueError("zero forcing needs as many transmit antennas as receive antennas; use precoding='rzf'")

    def _columns(self, nr: int, nt: int) -> int:
        return nr

    def _seating(self, Heq: Tensor) -> Seating:
        return seating(self.users, Heq.shape[-2], Heq.device)

    def _order(self, Heq: Tensor) -> list[int]:
        """The antennas in the order of encoding."""
        owners = [user for user, count in enumerate(self.users or [1] * Heq.shape[-2]) for _ in range(count)]
        return sorted(range(len(owners)), key=lambda antenna: -self.weights[owners[antenna]] if self.weights else 0)

    def _heard(self, Heq: Tensor) -> Tensor:
        """1 where an antenna receives a stream."""
        same = self._seating(Heq).same
        if self.precoding != "dpc":
            return torch.ones_like(same)
        place = same.new_tensor(self._order(Heq)).argsort()
        return torch.maximum(same, place[:, None] <= place)

    def _harmless(self, Heq: Tensor) -> Tensor | None:
        return self._heard(Heq) == self._seating(Heq).same if is_ours(self, "user_rates") else None

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        members, same = self._seating(Heq)
        Y = Heq @ W
        own, others = Y * same, Y * (self._heard(Heq) - same)
        whitened = inverse_root(others @ others.mH * same + identity(Y))[0] @ own
        return stream_rates(whitened) @ members / NATS_PER_BIT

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
            return self._minimum(rates, USERS)
        weights = rates.new_tensor(self.weights) if self.weights else None
        if self.utility == "sum":
            return rates.sum(-1) if weights is None else rates @ weights, weights
        floored, counted = rates.clamp_min(FLOOR), 1 if weights is None else weights
        return (counted * floored.log()).sum(-1), counted * (rates > FLOOR) / floored

    def _loads(self, W: Tensor) -> Tensor:
        """Each antenna's power as a share of its own budget, `(N, Nt)`."""
        return self._pool((W.conj() * W).real.sum(-1)) * W.shape[-2]

    def feasible(self, W: Tensor) -> Tensor:
        return W * reciprocal_root(self._loads(W))[..., None] if self.per_antenna else super().feasible(W)

    def _budgeted(self, W: Tensor) -> Tensor:
        """Scaled as a whole, until the busiest antenna is at its limit. Scaling each would undo the zero forcing."""
        if not (self.per_antenna and is_ours(self, "feasible")):
            return self.feasible(W)
        room = self._loads(W).clamp_min(TINY).reciprocal()
        least = self._minimum(room, ANTENNAS)[0][:, None]
        if self._minimum.exact and not self._prescribed:
            least = torch.where(room * (1 - _AT_LIMIT) < least, room, least)
        return W * least.sqrt()[..., None]

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        if self._prescribed:
            return no_variables(Heq)
        X = identity(Heq.mT) if draw is None else draw(Heq.shape[-2], Heq.shape[-2]) * self._seating(Heq).same
        return normalised(X).expand(len(Heq), -1, -1)

    def _unit(self, Heq: Tensor, X: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
        """A sample that takes more of a pooled power is a louder channel at unit power: that, `X`, and the factor."""
        if not self._pooled:
            return Heq, X, 1.0
        size = energy(X)
        factor = amplitude(size / self._pool(size).clamp_min(TINY))
        return Heq * factor, normalised(X), factor

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        if self._prescribed:
            return no_variables(Heq)
        Heq, W, factor = self._unit(Heq, W)
        V = duality.dual_variables(Heq, W, self._seating(Heq).same, self._heard(Heq))
        return select(energy(V) > 0.5, V, self.initial(Heq)) * factor

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        seats = self._seating(Heq)
        factor: Tensor | float = 1.0
        if self._prescribed:
            # Zero forcing's own ridge is far enough above rounding that dependent users still get a steady precoder.
            ridge = len(seats.same) if self.precoding == "rzf" else 1e-13 * energy(Heq.detach())[:, None, None] + TINY
            W = zero_forcing.precoder(Heq, ridge)
        else:
            Heq, X, factor = self._unit(Heq, X * seats.same)
            if self.precoding == "linear":
                W = duality.linear_precoder(Heq, normalised(X), seats.same, seats.single)
            else:
                order = self._order(Heq)
                W = duality.successive_precoder(Heq, normalised(X)[..., order])[..., _inverse(order)]
        # Where nobody can be reached, any precoder will do.
        W = select(energy(W) > 0.5, W, normalised(torch.ones_like(W))) * factor
        return self._budgeted(W) if self.per_antenna else W

    def slopes(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Slopes:
        """Those of the dual uplink, whose variables are one block for each user, and whose rates are the same."""
        seats = self._seating(Heq)
        if self.per_antenna or (self._prescribed and not (self.precoding == "rzf" and seats.single)):
            return super().slopes(Heq, X, *tensors)
        if self._prescribed:
            rates, slope = zero_forcing.rates_and_slope(Heq, len(seats.same))
            value, weights = self._valued(rates, seats.members)
            return Slopes(value, slope(weights), X)
        X = X * seats.same if X.requires_grad else X  # No step leaves the blocks, but a derivative would.
        scale = self._pool(energy(X)).rsqrt().view(-1, 1, 1)
        V = X * scale
        order = self._order(Heq) if self.precoding == "dpc" and not self._even else None
        ordered, members = (V, seats.members) if order is None else (V[..., order], seats.members[order])
        Y = torch.bmm(Heq.mH, ordered)
        rates, half = self._dual_rates(Y, seats)
        value, weights = self._valued(rates, members)
        DY = Y @ half.mH @ (half if weights is None else half * weights[..., None])
        E = torch.bmm(Heq, DY) if order is None else torch.bmm(Heq, DY)[..., _inverse(order)]
        along = self._pool((V.conj() * E).real.sum((1, 2), keepdim=True))
        return Slopes(value, torch.bmm(ordered, DY.mH), torch.addcmul(E * seats.same, V, along, value=-1) * scale)

    def _valued(self, rates: Tensor, members: Tensor) -> tuple[Tensor, Tensor | None]:
        """The value of the streams' `rates`, all in nats, and its derivative in them unless that is 1."""
        if self.utility == "sum" and not self.weights:
            return rates.sum(-1), None
        value, weights = self._utility(self._mean(rates @ members) / NATS_PER_BIT)
        assert weights is not None
        return value * NATS_PER_BIT, weights @ members.T

    def _dual_rates(self, Y: Tensor, seats: Seating) -> tuple[Tensor, Tensor]:
        """Each stream's rate, and the rows `hᵢ` for which its slope is `Y hᵢᴴhᵢ`.

        With `I + YᴴY = LLᴴ` and `E` its inverse, a stream has `log Lᵢᵢ²` under dirty-paper coding, and a user has
        `−log det Eₖₖ` under linear precoding.
        """
        root, pivots = inverse_root(torch.baddbmm(identity(Y), Y.mH, Y))
        if self.precoding == "dpc":
            return 2 * pivots.log(), root
        E = torch.bmm(root.mH, root)
        if seats.single:
            errors = diagonal(E).real
            return -errors.log(), E * errors.rsqrt().unsqueeze(-1)
        whitening, pivots = inverse_root(E * seats.same)
        return -2 * pivots.log(), torch.bmm(whitening, E)


def _inverse(order: list[int]) -> list[int]:
    return [order.index(antenna) for antenna in range(len(order))]
