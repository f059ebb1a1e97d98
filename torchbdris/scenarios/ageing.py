"""Channel ageing: the links change between their measurement and the transmission."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.capacity import amplitude
from torchbdris.core.linalg import energy
from torchbdris.data.channel import Channel, check_channel, require_separate_links, with_links
from torchbdris.data.checks import check_number

# Keeps the draws apart from those of a scenario or a sounding with the same seed.
_STREAM = 2**20 + 3


def check_correlations(value: Any, name: str) -> list[float]:
    """Check the correlations of `H`, `F` and `G`."""
    given = value.tolist() if hasattr(value, "tolist") else value
    numbers = [check_number(x, name) for x in (given if isinstance(given, list | tuple) else [given] * 3)]
    if len(numbers) != 3 or max(map(abs, numbers)) > 1:
        raise ValueError(f"{name} must be a number from -1 to 1, or three of them, for H, F and G; got {value!r}")
    return numbers


def optional_correlations(value: Any, name: str) -> list[float] | None:
    """Check the correlations, where `None` stands for a channel that does not age."""
    numbers = None if value is None else check_correlations(value, name)
    return None if numbers == [1, 1, 1] else numbers


def aged(channel: Channel, correlations: Sequence[float], draw: Callable[[Tensor], Tensor]) -> Channel:
    """Return each link `X` as `ρX + √(1 − ρ²) E`, at its own mean power.

    `draw(X)` gives Gaussian entries of unit power.

    A coupling, and the links between surfaces, stay as they are.
    """

    def later(link: Tensor, correlation: float) -> Tensor:
        variance = (1 - correlation**2) * energy(link.to(torch.complex128)) / math.prod(link.shape[-2:])
        return correlation * link + (amplitude(variance) * draw(link)).to(link.dtype)

    links = (check_channel(channel).H, channel.F, channel.G)
    if any(correlation != 1 for correlation in correlations[1:]):
        require_separate_links(channel, "the ageing of F and G")
    return with_links(channel, *map(later, links, correlations))._with(aged=True)


def aged_by_seed(channel: Channel, correlations: Sequence[float] | None, seed: int | Sequence[int]) -> Channel:
    """Age a channel with draws that are the same on any device. Without `correlations`, it is `channel` itself."""
    if correlations is None:
        return channel
    rng = np.random.default_rng([*np.atleast_1d(seed).tolist(), _STREAM])

    def draw(link: Tensor) -> Tensor:
        return torch.view_as_complex(torch.from_numpy(rng.normal(0, 0.5**0.5, (*link.shape, 2)))).to(link.device)

    return aged(channel, correlations, draw)
