"""The tensors of a problem along one batch axis, which is how an architecture gets them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.capacity import amplitude
from torchbdris.core.coupling import Coupling, UnloadedLink
from torchbdris.data.surface import Surface


class Start(NamedTuple):
    """A warm start: a feasible surface, its parameters if the architecture has any, and its precoder, if known.

    Example:
        >>> surfaces = tb.architectures.Phases(bits=1).bind(tb.Scenario(elements=2).sample(1))
        >>> surfaces.warm_start(tb.extending.Surface.of(tb.diagonal([0.9, -0.2]))).parameters
        tensor([0.0000, 3.1416], dtype=torch.float64)
    """

    surface: Surface
    parameters: Tensor | None = None
    precoder: Tensor | None = None


class FlatChannel(NamedTuple):
    """N channels with their power and noise in watts. Where K channels share a surface, all have that axis next.

    The coupling has a second axis in any case, of length 1 unless it differs among the channels that share a surface.

    Example:
        >>> state = tb.nn.start(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm")
        >>> state.space.problem.channels.F.shape
        torch.Size([2, 4, 8])
    """

    H: Tensor
    F: Tensor
    G: Tensor
    power: Tensor
    noise: Tensor
    coupling: Coupling | None

    @property
    def antennas(self) -> int:
        """The antennas at both ends, over all the channels that share a surface."""
        return math.prod(self.H.shape[1:-2]) * sum(self.H.shape[-2:])

    def unloaded(self, *, in_watts: bool = False) -> UnloadedLink:
        """The channels at unit power and noise, in double precision. `S` has a batch axis of 1 if they share it.

        Args:
            in_watts: scale `G` by the power and `F` by the noise, so that the waves at the elements are in √W.
        """
        power, noise = self.power, self.noise
        H, F, G = (link.to(torch.complex128) for link in self[:3])
        gain = amplitude(power / noise)
        F, G = (F * amplitude(1 / noise), G * amplitude(power)) if in_watts else (F * gain, G)
        columns = torch.cat([F.mT, G.mH], -1)
        unloaded = UnloadedLink(H * gain, columns.reshape(H.shape[0], -1, *columns.shape[-2:]))
        if self.coupling is None:
            return unloaded
        S, symmetric, bounces = self.coupling
        return UnloadedLink(
            unloaded.direct, unloaded.columns, (S if S.stride(0) else S[:1]).to(torch.complex128), symmetric, bounces
        )
