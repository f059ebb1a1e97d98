"""The sum capacity of several transmitters."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.capacity import NATS_PER_BIT, stream_rates
from torchbdris.core.linalg import TINY, identity, inverse_root
from torchbdris.data.channel import Channel
from torchbdris.data.system import check_antennas, check_counts
from torchbdris.objectives.base import Draw, Gradients, Objective, stored_name
from torchbdris.objectives.overrides import is_ours
from torchbdris.objectives.structure import Structure
from torchbdris.objectives.users import user_masks


class Uplink(Objective):
    """The sum capacity of several transmitters in bit/s/Hz, where each has `power`.

    It is `log2 det(I + Heq R Heqᴴ / noise)`, for the best block-diagonal covariance `R` `(Nt, Nt)`.

    The users' rates are those of successive decoding, from the last user to the first.

    Args:
        users: each user's antennas, which are consecutive transmit antennas. By default they are the channel's, and
            if it states none, each antenna is a user.

    Example:
        >>> channel = tb.Scenario(elements=8, users=2, rx_antennas=1, uplink=True).sample(3)
        >>> tb.solve(channel, "0dBm", "-101dBm", objective=tb.objectives.Uplink()).user_rates.shape
        torch.Size([3, 2])
    """

    def __init__(self, users: Sequence[int] | None = None) -> None:
        self.users = check_counts(users, "users")

    def describe(self) -> dict[str, Any]:
        return {"name": stored_name(self, "uplink"), "users": self.users and list(self.users)}

    def check(self, channel: Channel) -> None:
        check_antennas(self.users, channel.tx_antennas, "transmit")

    def _structure(self) -> Structure:
        base = super()._structure()._replace(is_rate=is_ours(self, "value"), softness=1.0)
        return base._replace(columns=lambda nr, nt: nt, transmitters=lambda nt: self.users or (1,) * nt)

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self.user_rates(Heq, W).sum(-1)

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        return stream_rates(Heq @ W) @ user_masks(self.users, W.shape[-1], W.device).members / NATS_PER_BIT

    def _scales(self, X: Tensor, same: Tensor) -> Tensor:
        """What brings each user's block to unit norm."""
        return (
            same
            * self._samples.pool((X.conj() * X).real.mul(same).sum(-2, keepdim=True) @ same).clamp_min(TINY).rsqrt()
        )

    def feasible(self, W: Tensor) -> Tensor:
        return W * self._scales(W, user_masks(self.users, W.shape[-1], W.device).same)

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        X = identity(Heq) if draw is None else draw(Heq.shape[-1], Heq.shape[-1])
        return self.feasible(X.expand(len(Heq), -1, -1))

    def gradients(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Gradients:
        same = user_masks(self.users, X.shape[-1], X.device).same
        scales = self._scales(X, same)
        V = X * scales
        Y = torch.bmm(Heq, V)
        root, pivots = inverse_root(torch.baddbmm(identity(Y), Y.mH, Y))
        DY = Y @ root.mH @ root
        E = torch.bmm(Heq.mH, DY)
        along = self._samples.pool((V.conj() * E).real.sum(-2, keepdim=True) @ same)
        return Gradients(2 * pivots.log().sum(-1), torch.bmm(DY, V.mH), (E - V * along) * scales)
