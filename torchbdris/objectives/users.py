"""Users as consecutive antennas."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.autodiff import transforms
from torchbdris.core.tracing import tracing
from torchbdris.data.checks import check_list


def as_list(values: Any, name: str, example: str) -> list[Any]:
    if getattr(values, "requires_grad", False):
        raise ValueError(f"{name} are fixed numbers and carry no gradient; to learn them, pass them to a Custom")
    return check_list(values, name, example, "a list with an entry for each user")


class UserMasks(NamedTuple):
    """Which antennas belong to which user.

    Attributes:
        members: 1 where an antenna is a user's, `(antennas, users)`.
        same: 1 where two antennas have one user, `(antennas, antennas)`.
    """

    members: Tensor
    same: Tensor

    @property
    def single(self) -> bool:
        """Whether every user has one antenna."""
        return self.members.shape[0] == self.members.shape[1]


def user_masks(users: tuple[int, ...] | None, antennas: int, device: torch.device) -> UserMasks:
    # A tensor made under a transform or a tracer must not outlive it in the cache.
    return (_user_masks.__wrapped__ if transforms() or tracing() else _user_masks)(
        tuple(users or (1,) * antennas), device
    )


@lru_cache(maxsize=32)
def _user_masks(users: tuple[int, ...], device: torch.device) -> UserMasks:
    with torch.inference_mode(False):
        members = torch.from_numpy(np.eye(len(users)).repeat(users, 0)).to(device)
        return UserMasks(members, members @ members.T)
