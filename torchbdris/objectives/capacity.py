"""The objectives in which one receiver decodes every stream: the capacity of a link, and that of an uplink."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchbdris.core.capacity import (
    ALLOCATIONS,
    NATS_PER_BIT,
    Modes,
    covariance_from_modes,
    precoder_from_modes,
    rate_and_gradient,
    rate_gradient,
    stream_rates,
    transmit_modes,
)
from torchbdris.core.decompositions import singular_values
from torchbdris.core.linalg import TINY, identity, inverse_root, squared
from torchbdris.core.precoding import StreamAssignment
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_choice
from torchbdris.data.system import System, check_antennas, check_counts
from torchbdris.objectives.base import Draw, Gradients, Layout, Objective, Parametrisation, Quantity, Samples, changed
from torchbdris.objectives.cells import user_masks
from torchbdris.objectives.precoders import Formula, refuse_own_precoder


class Capacity(Objective):
    """The capacity of one link in bit/s/Hz. This is the default objective for one user.

    It is `log2 det(I + Heq R Heqᴴ / noise)`, for the best covariance `R` `(Nt, Nt)` whose trace is `power`. All
    the antennas at each end cooperate, whatever users and transmitters the channel has.

    Args:
        allocation: `"waterfilling"`, or `"uniform"` for `R = power I / Nt`.

    Example:
        >>> even = tb.objectives.Capacity("uniform")
        >>> tb.solve(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm", objective=even).streams
        tensor([4, 4])
    """

    allocation, stored_as, is_rate = "waterfilling", "capacity", True
    quantity = Quantity("rate")

    def __init__(self, allocation: str = "waterfilling") -> None:
        self.allocation = check_choice(allocation, "allocation", ALLOCATIONS)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"allocation": self.allocation}

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        # By singular values: a Gram matrix with more columns than streams loses the noise at high SNR.
        return singular_values(Heq @ W).square().log1p().sum(-1, keepdim=True) / NATS_PER_BIT

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self.user_rates(Heq, W).sum(-1)

    def layout(self, rx_antennas: int, tx_antennas: int) -> Layout:
        return Layout(self.streams or tx_antennas, (tx_antennas,), softness=1.0)

    def required_parametrisation(self) -> Parametrisation | None:
        if self.allocation == "uniform":
            refuse_own_precoder(self, "allocation='uniform'")
            return Formula(lambda Heq: identity(Heq).expand(len(Heq), -1, -1) / Heq.shape[-1] ** 0.5, self.own_budget)
        return super().required_parametrisation()

    def parametrisation(self) -> Parametrisation:
        return Waterfilling(self.allocation)

    def receiver_antennas(self, rx_antennas: int) -> tuple[int, ...]:
        return (rx_antennas,)

    def weighted_sum_rate(self, rx_antennas: int, tx_antennas: int, device: torch.device) -> StreamAssignment | None:
        return None if self.allocation == "uniform" else _one_receiver(rx_antennas, (tx_antennas,), device)


class Waterfilling(Parametrisation):
    """The precoder that achieves the capacity: the link's own modes, with the power waterfilled or split evenly."""

    analytic = optimal = True

    def __init__(self, allocation: str) -> None:
        self.allocation, self._uniform = allocation, allocation == "uniform"

    def _modes(self, samples: Samples, Heq: Tensor) -> tuple[Tensor, Modes, bool, bool]:
        """The arguments of `precoder_from_modes`, with the samples of a shared surface on an axis of their own."""
        grouped, pooled = Heq.unflatten(0, (-1, samples.size)), samples.pooled and not self._uniform
        return grouped, transmit_modes(grouped.detach(), self._uniform, pooled), self._uniform, pooled

    def precoder(self, objective: Objective, Heq: Tensor, X: Tensor) -> Tensor:
        return precoder_from_modes(*self._modes(objective.setting.samples, Heq)).flatten(0, 1)

    def gradients(self, objective: Objective, Heq: Tensor, X: Tensor) -> Gradients:
        samples = objective.setting.samples
        if self._uniform or not samples.pooled:
            return Gradients(*rate_and_gradient(Heq, self._uniform), X)
        grouped, (gains, powers, V), *_ = arguments = self._modes(samples, Heq)
        if Heq.requires_grad:
            D = rate_gradient(grouped, covariance_from_modes(*arguments))
        else:
            D = grouped @ (V * (powers / (1 + powers * gains)).unsqueeze(-2)) @ V.mH
        return Gradients((powers * gains).log1p().sum(-1).flatten(), D.flatten(0, 1), X)

    def weighted_gradients(self, objective: Objective, Heq: Tensor, X: Tensor, weights: Tensor) -> Gradients:
        return self.gradients(objective, Heq, X).times(weights[:, 0])

    def over_samples(self) -> Parametrisation:
        return self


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

    users: tuple[int, ...] | None = None
    stored_as, is_rate, own_budget = "uplink", True, False
    quantity = Quantity("sum rate")

    def __init__(self, users: Sequence[int] | None = None) -> None:
        self.users = check_counts(users, "users")

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"users": self.users and list(self.users)}

    def for_system(self, system: System) -> Self:
        return changed(self, users=system.users) if system.users and not self.users else self

    def check(self, channel: Channel) -> None:
        check_antennas(self.users, channel.tx_antennas, "transmit")

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self.user_rates(Heq, W).sum(-1)

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        return stream_rates(Heq @ W) @ user_masks(self.users, W.shape[-1], W.device).members / NATS_PER_BIT

    def feasible(self, W: Tensor) -> Tensor:
        return W * _block_scales(self, W)

    def layout(self, rx_antennas: int, tx_antennas: int) -> Layout:
        return Layout(tx_antennas, self.users or (1,) * tx_antennas, softness=1.0)

    def parametrisation(self) -> Parametrisation:
        return UplinkBlocks()

    def receiver_antennas(self, rx_antennas: int) -> tuple[int, ...]:
        return (rx_antennas,)

    def weighted_sum_rate(self, rx_antennas: int, tx_antennas: int, device: torch.device) -> StreamAssignment:
        return _one_receiver(rx_antennas, self.layout(rx_antennas, tx_antennas).transmitters, device)


class UplinkBlocks(Parametrisation):
    """Each user's own precoder, as a block of `X`."""

    analytic = True

    def start(self, objective: Uplink, Heq: Tensor, draw: Draw | None = None, W: Tensor | None = None) -> Tensor:
        if W is not None:
            return W
        X = identity(Heq) if draw is None else draw(Heq.shape[-1], Heq.shape[-1])
        return objective.feasible(X.expand(Heq.shape[0], -1, -1))

    def precoder(self, objective: Uplink, Heq: Tensor, X: Tensor) -> Tensor:
        return objective.feasible(X)

    def gradients(self, objective: Uplink, Heq: Tensor, X: Tensor) -> Gradients:
        same, scales = user_masks(objective.users, X.shape[-1], X.device).same, _block_scales(objective, X)
        V = X * scales
        Y = torch.bmm(Heq, V)
        root, pivots = inverse_root(torch.baddbmm(identity(Y), Y.mH, Y))
        DY = Y @ root.mH @ root
        E = torch.bmm(Heq.mH, DY)
        along = objective.setting.samples.pool((V.conj() * E).real.sum(-2, keepdim=True) @ same)
        return Gradients(2 * pivots.log().sum(-1), torch.bmm(DY, V.mH), (E - V * along) * scales)

    def over_samples(self) -> Parametrisation:
        return self


def _block_scales(uplink: Uplink, X: Tensor) -> Tensor:
    """The factors that bring each user's block to unit norm, and all other entries to zero."""
    same = user_masks(uplink.users, X.shape[-1], X.device).same
    powers = uplink.setting.samples.pool(squared(X).mul(same).sum(-2, keepdim=True) @ same)
    return same * powers.clamp_min(TINY).rsqrt()


def _one_receiver(rx_antennas: int, transmitters: tuple[int, ...], device: torch.device) -> StreamAssignment:
    """Each transmit antenna has a stream, and one receiver decodes them all."""
    streams = sum(transmitters)
    sent = user_masks(transmitters, streams, device).same
    same, decoded = sent.new_ones(rx_antennas, rx_antennas), sent.new_ones(rx_antennas, streams)
    return StreamAssignment(same, decoded, decoded[0], transmitters, sent, [1] * len(transmitters), False)
