"""The methods that do not iterate on the surface."""

import torch

from torchbdris.core.link import Link
from torchbdris.solvers.starts.surfaces import low_complexity_start, random_start


def low_complexity(link: Link) -> Link:
    """Fang and Mao's surface (IEEE Commun. Lett. 2024): the feasible one nearest to `FᴴHG`."""
    return low_complexity_start(link)


def random_phases(link: Link, *, seed: int = 0) -> Link:
    """A diagonal surface with uniformly random phases, which all channels share."""
    return random_start(link, seed, 0)


def no_surface(link: Link) -> Link:
    """`Θ = 0`: the direct link alone."""
    return Link(link.direct, torch.zeros_like(link.ports.detach()))
