"""The users of a link in which stream k is meant for row k: who interferes with whom, and what tells optima apart.

Two optima of a sum rate differ in the streams that are on, or in their *leaders*. A transmitter reaches the surface
best through one mode, above all with a line of sight. At an optimum, the surface passes that mode on to one user, who
then has the highest rate. No gradient hands it to another, so a search tries each user as the leader.
"""

import math
from collections import Counter

import torch
from torch import Tensor

from torchbdris.core.decompositions import eigh
from torchbdris.core.linalg import TINY, normalised, phase, squared
from torchbdris.core.streams import orthogonalised, streams_on
from torchbdris.objectives.base import Layout, Objective
from torchbdris.objectives.cells import sent_mask, user_masks

# A target is the direct link. It gets this share of `Heq`, which stands in where that link is blocked. The second share
# of the unchanged target is added at the end, so that rounding does not steer the users that are left out.
_WHOLE_LINK, _UNLED = 1e-2, 1e-3
_MOST_LEADERS = 2**31


class Users:
    """The users that an objective with this `layout` has on links of this `size`.

    Attributes:
        rows: those that each have a stream of their own. There are none if the streams are not meant for the rows.
        receivers: each receiver's antennas, if the objective says.
        count: how many users have those rows.
        crowded: whether a transmitter has more streams than antennas.
        leaders: in how many ways each transmitter can pick a leader. It is 0 where the streams may be mixed.
    """

    def __init__(self, objective: Objective, layout: Layout, size: tuple[int, int]) -> None:
        self._layout, self._size, self.receivers = layout, size, objective.receiver_antennas(size[0])
        rows = layout.served(size[0])
        self.rows = rows if layout.streams - layout.beams - layout.common == len(rows) else []
        cells, antennas = layout.stations()
        self.crowded = any(count > antennas[cell] for cell, count in Counter(cells[: len(self.rows)]).items())
        self._antennas = layout.transmitters if layout.senders else (size[1],)
        self._senders = (layout.senders or ((0,),) * len(rows))[: len(self.rows)]
        counts = Counter(sender for each in self._senders for sender in each)
        self.count = len(self.receivers or self.rows) if self.rows else 0
        self.leaders = min(math.prod(counts.values()), _MOST_LEADERS) if self.count > 1 and layout.softness < 1 else 0

    def interfering(self, device: torch.device) -> Tensor:
        """A mask `(rows, streams)` of the entries of `Heq W` that are interference."""
        layout = self._layout
        mask = torch.zeros(self._size[0], layout.streams, dtype=torch.bool, device=device)
        own = torch.eye(len(self.rows), layout.streams, dtype=torch.bool, device=device)
        mask[self.rows] = ~(own if layout.interference_free is None else layout.interference_free(device))
        return mask

    def streams(self, W: Tensor) -> Tensor:
        """Return `W` with as many columns on for each user as it has streams, where those compete."""
        if not (self.rows and self._layout.competing) or max(self.receivers or [1]) == 1:
            return W
        own, others = W.tensor_split([len(self.rows)], -1)
        return torch.cat([orthogonalised(own, user_masks(self.receivers, len(self.rows), W.device).same), others], -1)

    def evenness(self, Heq: Tensor, W: Tensor) -> Tensor:
        """The weakest row's rate as a share of the mean one, `(N,)`. A stream that is off makes it zero."""
        received = squared(Heq @ W)
        interference = received * self.interfering(W.device)
        rates = ((1 + received.sum(-1)) / (1 + interference.sum(-1))).log()[..., self.rows]
        rates = (rates * streams_on(self.streams(W))[..., : len(self.rows)]).flatten(1)
        return rates.amin(1) / rates.mean(1).clamp_min(TINY)

    def led(self, direct: Tensor, Heq: Tensor, turns: Tensor, scatter: Tensor | float, W: Tensor | None) -> Tensor:
        """A gradient in `Heq`, whose projection gives each transmitter's strongest mode to its leader alone.

        For the mode `v` and the leader's row `e`, a target `T` becomes `(I − eeᴴ) T (I − vvᴴ) + c e vᴴ`. The factor `c`
        has the phase of `eᴴTv`, and the size of a mean row.

        Args:
            Heq: the links of good designs, which show those modes.
            turns: which of the `leaders` each design gets, `(N,)`.
            scatter: is added to a target of unit size, for variety.
            W: leaves out the users whose streams it has switched off.
        """
        antennas = user_masks(self._antennas, self._size[1], Heq.device).members
        served = antennas.new_zeros(self._size[0], len(self._antennas))  # 1 where a row is a transmitter's.
        served[self.rows] = sent_mask((1,) * len(self._antennas), self._senders, Heq.device).T
        on = served.any(1).expand(Heq.shape[:-1]).clone()
        if W is not None:
            on[..., self.rows] = streams_on(W)[..., : len(self.rows)]
        own, whole = served @ antennas.T, direct + _WHOLE_LINK * Heq
        sent = Heq.unsqueeze(-3) * antennas.T[:, None]
        modes = eigh(sent.mH @ sent)[1][..., -1].conj()  # A row vᴴ for each transmitter.
        target = (normalised(whole * own) + scatter) * own * on[..., None]
        leading = _leading(served * on[..., None], turns)
        heard = target @ modes.mH
        size = (squared(target).sum(-1).unsqueeze(-2) @ served / served.sum(0).clamp_min(1)).sqrt()
        others = (target - heard @ modes) * ~leading.any(-1, keepdim=True)
        return others + (phase(heard) * size * leading) @ modes + _UNLED * normalised(whole)


def _leading(served: Tensor, turns: Tensor) -> Tensor:
    """Keep one row in each column of the masks `served`. The digits of a turn say which, so each picks another set."""
    places = served.cumsum(-2)
    counts = places[..., -1:, :].clamp_min(1)
    picks = turns.view(-1, *[1] * (served.ndim - 1)) // (counts.cumprod(-1) / counts) % counts
    return (served > 0) & (places == picks + 1)
