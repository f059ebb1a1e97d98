"""The tensors of a problem, along one batch axis."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.capacity import amplitude
from torchbdris.core.coupling import Coupling, UnloadedLink
from torchbdris.data.surface import Surface


class Start(NamedTuple):
    """A warm start: a feasible surface, its parameters if the architecture has any, and its precoder, if known."""

    surface: Surface
    parameters: Tensor | None = None
    precoder: Tensor | None = None


class ScoreInputs(NamedTuple):
    """What a score needs beside the link. `power` and `noise` have a shared axis next."""

    power: Tensor
    noise: Tensor
    tensors: tuple[Tensor, ...]


class Inputs(NamedTuple):
    """The links and the budgets of a problem, along one batch axis.

    Where the objective shares a surface, the links have that axis next.

    The coupling has a second axis in any case, of length 1 unless it differs among the channels that share a surface.
    """

    H: Tensor
    F: Tensor
    G: Tensor
    terms: ScoreInputs
    start: Start | None
    coupling: Coupling | None

    def unloaded(self, *, in_watts: bool = False) -> UnloadedLink:
        """The channels at unit power and noise, in double precision. `S` has a batch axis of 1 if they share it.

        Args:
            in_watts: scale `G` by the power and `F` by the noise, so that the waves at the elements are in √W.
        """
        power, noise, _ = self.terms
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
