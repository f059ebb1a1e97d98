"""Elements that take one of a table of reflections, their `states` `(L,)`."""

import torch
from torch import Tensor

_MOST_ENTRIES = 2**22


def merits(states: Tensor, direction: Tensor, weight: Tensor) -> Tensor:
    """Return `2 Re(direction s) − weight |s|²` for each state `s`, on a new last axis."""
    table = torch.stack([2 * states.real, -2 * states.imag, -states.abs().square()])
    return torch.stack([direction.real, direction.imag, weight.expand(direction.shape)], -1) @ table


def nearest_states(states: Tensor, theta: Tensor) -> Tensor:
    """The index of the one that is nearest to each reflection."""
    pieces = theta.flatten().split(max(1, _MOST_ENTRIES // len(states)))
    return torch.cat([(states - some[:, None]).abs().argmin(1) for some in pieces]).view(theta.shape)
