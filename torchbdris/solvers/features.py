"""What a graph network sees of a state: powers between the users, and between the users and the groups."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.linalg import squared
from torchbdris.objectives.cells import sent_mask, user_masks
from torchbdris.solvers.problem import Problem
from torchbdris.solvers.transmitter import Criterion


class Features(NamedTuple):
    """The nodes and edges of a graph of users and groups. In a diagonal surface, each element is a group.

    None is negative, and none depends on units or on a choice of basis. Gains are multiplied by `power / noise`, and
    summed over the antennas. They span many decades, so take their logarithms. Over subcarriers, each is the mean.

    Attributes:
        powers: the share of `power` that each user's streams take, `(..., users)`.
        received: `[i, j]` is the power of user j's streams at user i's receiver, over the noise, `(..., users, users)`.
            So the diagonal holds the signals, and the rest is interference.
        direct: `[i, j]` is the gain of `H` from user j's transmitter to user i's receiver, `(..., users, users)`.
        reflected: `[i, g]` is the gain from user i's transmitter to group g, times that from there to its receiver,
            `(..., users, groups)`.
        slopes: the squared length of each group's part of `state.gradient()`, `(..., groups)`.

    Example:
        >>> channel = tb.Scenario(elements=8, users=3, rx_antennas=1).sample(2)
        >>> tb.nn.start(channel, "0dBm", "-101dBm", group_size=2).features().reflected.shape
        torch.Size([2, 3, 4])
    """

    powers: Tensor
    received: Tensor
    direct: Tensor
    reflected: Tensor
    slopes: Tensor


def powers_of(problem: Problem, rows: slice, Heq: Tensor, W: Tensor, users: int) -> list[Tensor]:
    """The `Features` but for the slopes, for these `rows` of the flat batch, at the link `Heq` and the precoder `W`."""
    channels, groups = problem.channels, problem.surfaces.groups
    hears, streams, sends = _members(problem.criterion, users, W)
    H, F, G = (squared(link[rows].to(torch.complex128)) for link in channels[:3])
    snr = (channels.power / channels.noise)[rows][..., None, None]
    arriving, leaving = (groups.split(x.mT).sum(-2).mT for x in (sends.T @ G, hears.T @ F))
    found = [
        squared(W).sum(-2) @ streams,
        hears.T @ squared(Heq @ W) @ streams,
        hears.T @ H @ sends * snr,
        arriving * leaving * snr,
    ]
    return [x.mean(1) for x in found] if problem.samples else found


def _members(criterion: Criterion, count: int, W: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Masks with a column for each of `count` users: of its receive antennas, its streams and its transmit antennas."""
    users, layout, (nr, nt), device = criterion.users, criterion.layout, criterion.size, W.device
    rows = torch.eye(nr, dtype=torch.float64, device=device)[:, layout.served(nr)]
    everyone = rows.sum(1, keepdim=True).expand(-1, count)
    if count == 1:
        return everyone, rows.new_ones(W.shape[-1], 1), rows.new_ones(nt, 1)
    if users.count == count:
        members = user_masks(users.receivers, len(users.rows), device).members
        streams = torch.nn.functional.pad(members, (0, 0, 0, W.shape[-1] - len(members)))
        return rows @ members, streams, (sent_mask(layout.transmitters, layout.sent_by, device) @ streams).clamp_max(1)
    if len(layout.transmitters) == count and W.shape[-1] == nt:  # An uplink.
        members = user_masks(layout.transmitters, nt, device).members
        return everyone, members, members
    raise ValueError(
        f"{criterion.objective} has {count} users, but does not say which antennas are whose. Give it receiver_antennas"
    )
