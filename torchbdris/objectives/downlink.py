"""The weighted sum rate of several receivers."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbdris.core import duality
from torchbdris.core.capacity import NATS_PER_BIT, stream_rates
from torchbdris.core.linalg import TINY, diagonal, energy, identity, inverse_root, left_divide, normalised, select
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_choice, check_number
from torchbdris.objectives.base import Draw, Objective, Slopes, no_variables
from torchbdris.objectives.users import Seating, as_list, check_antennas, check_users, seating

_PRECODINGS = ("linear", "dpc", "zf", "rzf")


class Downlink(Objective):
    """`Σₖ wₖ Rₖ` under a total `power`. The precoder has one column for each receive antenna, in the users' order.

    It is solved in its dual uplink, where the variables are one block for each user.

    Args:
        users: each user's antennas, which are consecutive rows of `H` and `F`. By default each row is a user.
        precoding: `"linear"`, in which a user treats the others' streams as noise; or `"dpc"`, dirty-paper coding,
            in which a user suffers only those of lower weight, and the later ones of equal weight. `"zf"` and `"rzf"`
            are zero forcing and regularised zero forcing, with the same power in every column.
        weights: one for each user, not negative. By default all are 1.
    """

    def __init__(
        self, users: Sequence[int] | None = None, precoding: str = "linear", weights: Sequence[float] | None = None
    ) -> None:
        self.users, self.precoding = check_users(users), check_choice(precoding, "precoding", _PRECODINGS)
        self.weights = None
        if weights is not None:
            self.weights = [check_number(x, "each of weights", 0) for x in as_list(weights, "weights", "[2, 1]")]
            if not any(self.weights):
                raise ValueError("at least one of weights must be above zero")
        self._is_rate = len(set(self.weights or [1])) == 1
        self._softness = 1.0 if precoding == "dpc" else 0.1
        self._closed = precoding in ("zf", "rzf")

    def describe(self) -> dict[str, Any]:
        users = self.users and list(self.users)
        return {"name": "downlink", "users": users, "precoding": self.precoding, "weights": self.weights}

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

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        members, same = self._seating(Heq)
        Y = Heq @ W
        own, others = Y * same, Y * (self._heard(Heq) - same)
        whitened = inverse_root(others @ others.mH * same + identity(Y))[0] @ own
        return stream_rates(whitened) @ members / NATS_PER_BIT

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        rates = self.user_rates(Heq, W)
        return rates @ rates.new_tensor(self.weights) if self.weights else rates.sum(-1)

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        if self._closed:
            return no_variables(Heq)
        X = identity(Heq.mT) if draw is None else draw(Heq.shape[-2], Heq.shape[-2]) * self._seating(Heq).same
        return normalised(X).expand(len(Heq), -1, -1)

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        if self._closed:
            return no_variables(Heq)
        V = duality.dual_variables(Heq, W, self._seating(Heq).same, self._heard(Heq))
        return select(energy(V) > 0.5, V, self.initial(Heq))

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        seats = self._seating(Heq)
        if self._closed:
            gram = Heq @ Heq.mH
            # Zero forcing's own ridge is far enough above rounding that dependent users still get a steady precoder.
            ridge = len(seats.same) if self.precoding == "rzf" else 1e-13 * energy(Heq.detach())[:, None, None] + TINY
            W = normalised(duality.unit_columns(left_divide(gram + ridge * identity(gram), Heq).mH))
        elif self.precoding == "linear":
            W = duality.linear_precoder(Heq, normalised(X * seats.same), seats.same, seats.single)
        else:
            order = self._order(Heq)
            W = duality.successive_precoder(Heq, normalised(X * seats.same)[..., order])
            W = W[..., [order.index(antenna) for antenna in range(len(order))]]
        # Where nobody can be reached, any precoder will do.
        return select(energy(W) > 0.5, W, normalised(torch.ones_like(W)))

    def slopes(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Slopes:
        if self._closed:
            return super().slopes(Heq, X)
        seats = self._seating(Heq)
        X = X * seats.same if X.requires_grad else X  # No step leaves the blocks, but a derivative would.
        scale = energy(X).rsqrt().view(-1, 1, 1)
        V = X * scale
        weights = seats.members @ seats.members.new_tensor(self.weights) if self.weights else None
        reorder = self.precoding == "dpc" and not self._is_rate
        if reorder and weights is not None:
            order = self._order(Heq)
            ordered, weights = V[..., order], weights[order]
        else:
            ordered = V
        Y = torch.bmm(Heq.mH, ordered)
        value, DY = self._dual_rate(Y, seats, weights)
        E = torch.bmm(Heq, DY)
        if reorder:
            E = E[..., [order.index(antenna) for antenna in range(len(order))]]
        along = (V.conj() * E).real.sum((1, 2), keepdim=True)
        return Slopes(value, torch.bmm(ordered, DY.mH), torch.addcmul(E * seats.same, V, along, value=-1) * scale)

    def _dual_rate(self, Y: Tensor, seats: Seating, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """The dual's value and its slope in `Y`. With `I + YᴴY = LLᴴ` and `E` its inverse, that value is
        `Σ wᵢ log Lᵢᵢ²` for dirty-paper coding, and `−Σ wₖ log det Eₖₖ` for linear precoding.
        """
        root, pivots = inverse_root(torch.baddbmm(identity(Y), Y.mH, Y))
        if self.precoding == "dpc":
            rates, half = 2 * pivots.log(), root
        else:
            E = torch.bmm(root.mH, root)
            if seats.single:
                errors = diagonal(E).real
                rates, half = -errors.log(), E * errors.rsqrt().unsqueeze(-1)
            else:
                whitening, pivots = inverse_root(E * seats.same)
                rates, half = -2 * pivots.log(), torch.bmm(whitening, E)
        if weights is None:
            return rates.sum(-1), Y @ half.mH @ half
        return rates @ weights, Y @ half.mH @ (half * weights[:, None])
