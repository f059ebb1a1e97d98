"""The methods that do not iterate on the surface."""

import torch
from torch import Tensor

from torchbdris.core.link import Link
from torchbdris.solvers.starts.surfaces import low_complexity_start

# Keeps these draws apart from those of a scenario or an estimate with the same seed.
_STREAM = 2**20 + 5


def low_complexity(link: Link) -> Link:
    """Fang and Mao's surface (IEEE Commun. Lett. 2024): the feasible one nearest to `FᴴHG`."""
    return low_complexity_start(link)


def random_surface(link: Link, numbers: Tensor, *, seed: int = 0, first: int = 0) -> Link:
    """A random surface of the architecture for each realisation, which depends on its number and `seed` alone.

    The `numbers` count from `first`. For groups, the surface is uniformly distributed.
    """
    return link.random(*((seed, _STREAM, first + number) for number in numbers.tolist()))


def no_surface(link: Link) -> Link:
    """Set `Θ = 0`, which leaves the direct link alone."""
    return Link(link.direct, torch.zeros_like(link.ports.detach()))
