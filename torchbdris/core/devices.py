"""Where a CPU and a GPU must be treated differently: reading a value, and the room that there is to work in.

A GPU runs behind the program, which has to wait for it to read any value. On a CPU that is free, so a shortcut that
depends on values pays only there.
"""

import math

import torch
from torch import Tensor

from torchbdris.core.autodiff import tracing
from torchbdris.core.internals import transforms

# The bytes that a user has allowed, if any. `tb.set_memory_limit` sets it.
chosen_limit: int | None = None


def readable(tensor: Tensor) -> bool:
    """Whether its values can be read without waiting, and may choose a path."""
    return tensor.is_cpu and not tracing() and not transforms()


def surely(mask: Tensor) -> bool:
    """Whether all of `mask` is known to hold, without waiting for a device."""
    return readable(mask) and bool(mask.all())


def gpu_room(device: torch.device) -> int:
    """The bytes that work on a GPU may take: those that are free or in torch's cache, up to any limit that was set."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(min(torch.cuda.mem_get_info(device)[0] + cached, chosen_limit or math.inf))


def synchronise(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
