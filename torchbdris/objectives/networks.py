"""The objectives that are a weighted sum rate under linear precoding, as WMMSE sees them."""

import torch
from torch import Tensor

from torchbdris.core.wmmse import StreamAssignment
from torchbdris.objectives.base import Objective
from torchbdris.objectives.capacity import Capacity
from torchbdris.objectives.downlink import Downlink
from torchbdris.objectives.overrides import MEANING, is_ours
from torchbdris.objectives.shared import Shared
from torchbdris.objectives.uplink import Uplink
from torchbdris.objectives.users import user_masks


def _unshared(objective: Objective) -> Objective:
    return objective.objective if isinstance(objective, Shared) else objective


def is_sum_rate(objective: Objective) -> bool:
    """Whether it is a weighted sum rate of linear precoders, with one budget for each transmitter."""
    inner = _unshared(objective)
    if not all(is_ours(each, *MEANING) for each in (objective, inner)) or objective._structure().constrained:
        return False
    if isinstance(inner, Downlink):
        return inner.precoding == "linear" and inner.utility == "sum" and not inner.per_antenna
    return isinstance(inner, Uplink) or (isinstance(inner, Capacity) and not inner.uniform)


def network_of(objective: Objective, Heq: Tensor) -> StreamAssignment:
    """Return who sends and who decodes each stream, for an objective that `is_sum_rate`."""
    inner, (nr, nt), pooled = _unshared(objective), Heq.shape[-2:], getattr(objective, "pooled", False)
    antennas = objective._structure().transmitters(nt)
    transmitters = user_masks(antennas, nt, Heq.device)
    if not isinstance(inner, Downlink):
        ones = Heq.real.new_ones
        return StreamAssignment(
            ones(nr, nr), ones(nr, nt), ones(nt), antennas, transmitters.same, [1] * len(antennas), pooled
        )
    members, same = user_masks(inner.users, nr, Heq.device)
    weights = members @ members.new_tensor(inner.weights) if inner.weights else torch.ones_like(same[0])
    sent = transmitters.members[:, inner._cells.senders(inner.users or [1] * nr)]
    return StreamAssignment(same, same, weights, antennas, sent, inner._cells.shares, pooled)
