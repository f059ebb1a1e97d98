"""Whom a model of a fixed depth serves. No gradient hands a stream to another user, so it chooses at the start."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.autodiff import possibly
from torchbdris.core.decompositions import eigh
from torchbdris.core.linalg import diagonal
from torchbdris.core.streams import precoder_for, strongest_streams
from torchbdris.objectives.cells import sent_mask
from torchbdris.solvers.state import State


class Schedule(NamedTuple):
    """Whom the transmitters serve. A row of the link that is no user's counts as served by all.

    Attributes:
        own: 1 where an antenna belongs to a row's cell, `(Nr, Nt)`.
        on: 1 where a row is served, `(N, Nr)`.
    """

    own: Tensor
    on: Tensor

    @classmethod
    def of(cls, state: State) -> "Schedule":
        """Every user is served, unless the objective lets the streams compete, as a sum rate does."""
        criterion, like = state.transmitter.criterion, state.link.direct.real
        layout, rows, (senders, antennas) = criterion.layout, criterion.users.rows, criterion.layout.stations()
        own, on = like.new_ones(criterion.size), like.new_ones(like.shape[0], criterion.size[0])
        if rows:
            own[rows] = sent_mask(antennas, tuple((sender,) for sender in senders[: len(rows)]), like.device).T
        if rows and layout.competing and layout.interference_free:
            on[:, rows] = _strongest(state, own[rows]).to(on.dtype)
        return cls(own, on)

    def started(self, state: State) -> State:
        """Give `state` its first precoder: the usual one, or zero forcing in each cell if users are left out."""
        usual, left_out = state.started(), (self.on == 0).any(1)
        if not possibly(left_out):
            return usual
        transmitter, rows = state.transmitter, state.transmitter.criterion.users.rows
        Heq = (transmitter.known(transmitter.signal(state.link.equivalent())) * self.own)[..., rows, :]
        on = self.on[:, rows].repeat_interleave(Heq.shape[1:-2].numel(), 0) > 0
        # A stream that was only weak would be as stiff as the SNR, and would grow again with each fixed step.
        W = (precoder_for(Heq.flatten(0, -3), on) * on[:, None]).unflatten(0, Heq.shape[:-2])
        if transmitter.criterion.layout.streams > len(rows):
            W = torch.cat([W, usual.precoder()[..., len(rows) :]], -1)
        return trees.choose(left_out, state.started(W=transmitter.criterion.spent(transmitter.objective(), W)), usual)


def _strongest(state: State, own: Tensor) -> Tensor:
    """The users to serve, `(N, rows)`, judged by what their direct links and a perfect surface could carry.

    A transmitter gets one stream for each of its modes that could rise above the noise, and at least one. Channels that
    share a surface are judged by their mean.
    """
    criterion = state.transmitter.criterion
    rows, (senders, antennas) = criterion.users.rows, criterion.layout.stations()
    H, F, G, power, noise = (x[state.space.rows].detach() for x in state.space.problem.channels[:5])
    snr = (power / noise)[..., None, None]
    H, F, G = H[..., rows, :].to(torch.complex128) * own, F[..., rows, :].to(torch.complex128), G.to(torch.complex128)
    FF, GG = F @ F.mH, G @ G.mH
    arriving = (diagonal(GG).real @ own.T / own.sum(1)).sqrt()
    leaving = diagonal(FF).real.amax(-1)[..., None, None]
    heard, sent = H @ H.mH + FF * arriving[..., None] * arriving[..., None, :], H.mH @ H + GG * leaving
    heard, sent = ((x * snr).reshape(x.shape[0], -1, *x.shape[-2:]).mean(1) for x in (heard, sent))
    blocks = (x.split(list(antennas), 2)[cell] for cell, x in enumerate(sent.split(list(antennas), 1)))
    room = torch.stack([(eigh(block)[0] > 1).sum(1).clamp_min(1) for block in blocks], 1)
    network = criterion.objective.weighted_sum_rate(*criterion.size, own.device)
    weights = torch.ones_like(own[:, 0]) if network is None else network.weights
    return strongest_streams(heard, weights, senders[: len(rows)], room, min(len(rows), sum(antennas)))
