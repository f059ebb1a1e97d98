"""The matrix of `core/amplifiers.py`, for a surface of any architecture that has a `power` and a `noise` in watts."""

import torch
from torch import Tensor

from torchbdris.core import amplifiers
from torchbdris.core.capacity import amplitude
from torchbdris.core.coupling import UnloadedLink
from torchbdris.core.linalg import energy, identity
from torchbdris.data.channel import Channel, coupling_of
from torchbdris.data.surface import Surface

Watts = tuple[float, float]


def response_through(surface: Surface, unloaded: UnloadedLink, watts: Watts) -> Tensor:
    """Return the response with one of N surfaces in each link."""
    K, (Ft, Gh) = surface.spanning(), unloaded.sides()
    if unloaded.S is not None:
        K = Surface(None, unloaded.outgoing(surface.dense(), identity(unloaded.S)).unsqueeze(-3))
    response = _response(unloaded.direct.reshape(*Ft.shape[:2], *unloaded.direct.shape[-2:]), Ft, Gh, K, watts)
    return response if unloaded.direct.ndim == 4 else response[:, 0]


def response_in(surface: Surface, channel: Channel, power: Tensor, noise: Tensor, watts: Watts) -> Tensor:
    """Return the response for batch axes that broadcast.

    `power` and `noise` are the transmitter's and the receivers'.
    """
    H, F, G = (link.to(torch.complex128) for link in (channel.H, channel.F, channel.G))
    K = Surface(None, surface.compact().blocks().to(H.dtype))
    if (coupling := coupling_of(channel)) is not None:
        K = Surface(None, K.outgoing(coupling.S, identity(F)).unsqueeze(-3))
    return _response(H * amplitude(power / noise), F.mT * amplitude(1 / noise), G.mH * amplitude(power), K, watts)


def _response(H: Tensor, Ft: Tensor, Gh: Tensor, K: Surface, watts: Watts) -> Tensor:
    heard, sent = Surface(None, K.leading.mT).scatter(Ft).mT, K.scatter(Gh)
    return amplifiers.response(H + Ft.mT @ sent, heard, sent, energy(K.leading).sum(-1), *watts)
