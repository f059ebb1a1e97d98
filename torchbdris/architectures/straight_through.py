"""Elements with a few states, in a form that gradients can move."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.link import ParametrisedLink
from torchbdris.architectures.search_space import FoundSurface
from torchbdris.core.coupling import UnloadedLink
from torchbdris.core.states import nearest_states
from torchbdris.data.channel import Channel
from torchbdris.data.inputs import Start
from torchbdris.data.surface import Surface


class StraightThrough(Architecture):
    """An architecture with few states, which passes gradients straight through its rounding.

    Each element has a free complex number, and takes the state of `architecture` that is nearest to it.

    Rounding has no useful derivative, so the gradient passes through it as if it were the identity.
    """

    _invertible = True
    # On the copy that is fitted to a channel: the levels, and the reflection at each.
    _table: tuple[Tensor, Tensor]

    def __init__(self, architecture: Architecture) -> None:
        self._rounded = architecture

    def __repr__(self) -> str:
        return repr(self._rounded)

    def _fitted(self, channel: Channel) -> Architecture:
        fitted = StraightThrough(self._rounded._fitted(channel))
        fitted._partition, fitted._surfaces = fitted._rounded._partition, fitted._rounded._surfaces
        fitted._table = fitted._rounded._states(channel.device)
        return fitted

    def _record(self) -> dict[str, Any]:
        return self._rounded._record()

    def _fields(self, channel: Channel, shape: Sequence[int]) -> dict[str, Any]:
        return self._rounded._fields(channel, shape)

    def _starts(self, count: int, rng: np.random.Generator, device: torch.device) -> Tensor:
        return torch.zeros(count, 2 * self._partition.elements, dtype=torch.float64, device=device)

    def _surface(self, parameters: Tensor) -> Surface:
        free, (_, states) = torch.complex(*parameters.chunk(2, -1)), self._table
        return Surface(None, (states[nearest_states(states, free.detach())] + (free - free.detach()))[..., None, None])

    def _lossless(self, Q: Tensor, unloaded: UnloadedLink) -> Tensor:
        return _parameters(Q.square())

    def _nearest(self, given: Surface, origin: Any = None) -> Start:
        parameters = _parameters(given.blocks_of(self._partition).to(torch.complex128))
        return Start(self._surface(parameters), parameters)

    def _finished(self, link: ParametrisedLink, parameters: Tensor, core: None) -> FoundSurface:
        surface, (levels, states) = self._surface(parameters), self._table
        own = None if self._rounded._invertible else levels[nearest_states(states, surface.leading.detach().flatten(1))]
        return FoundSurface(link.at(parameters), None, surface.leading, own)


def _parameters(blocks: Tensor) -> Tensor:
    return torch.cat([blocks.real.flatten(-3), blocks.imag.flatten(-3)], -1)


def differentiable(architecture: Architecture) -> Architecture:
    return architecture if architecture.continuous else StraightThrough(architecture)
