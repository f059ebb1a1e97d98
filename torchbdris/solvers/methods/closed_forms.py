"""The methods that do not iterate on the surface."""

import torch

from torchbdris.core.link import Link
from torchbdris.solvers.starts.surfaces import low_complexity_start


def low_complexity(link: Link) -> Link:
    """Fang and Mao's surface (IEEE Commun. Lett. 2024): the feasible one nearest to `FᴴHG`."""
    return low_complexity_start(link)


def random_surface(link: Link, *, seed: int = 0) -> Link:
    """A random surface of the architecture, whose draws all the channels share. For groups it is uniform."""
    return link.random(seed)


def no_surface(link: Link) -> Link:
    """Set `Θ = 0`, which leaves the direct link alone."""
    return Link(link.direct, torch.zeros_like(link.ports.detach()))
