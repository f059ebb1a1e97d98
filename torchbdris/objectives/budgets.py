"""How a downlink's precoder is brought within the budgets of its transmitters, or of their antennas."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY, reciprocal_root
from torchbdris.core.multipliers import Multipliers
from torchbdris.objectives.structure import Samples
from torchbdris.objectives.transmitters import Cells
from torchbdris.objectives.users import user_masks

# An antenna whose power is within this share of the busiest one's is at its limit too.
_AT_LIMIT = 1e-4


class Budgets(NamedTuple):
    cells: Cells
    users: tuple[int, ...] | None
    per_antenna: bool
    samples: Samples

    def _loads(self, W: Tensor) -> tuple[Tensor, Tensor]:
        """Return `W` within its transmitters' blocks, and the share of its budget used at each antenna, `(N, Nt)`."""
        nt, streams = W.shape[-2:]
        members, same = user_masks(self.cells.antennas(nt), nt, W.device)
        W = W * members[:, self.cells.senders(self.users or [1] * streams)] if self.cells.size > 1 else W
        powers = self.samples.pool((W.conj() * W).real.sum(-1))
        powers = powers * same.sum(0) if self.per_antenna else powers @ same
        return W, powers / (members @ members.new_tensor(self.cells.shares))

    def spent(self, W: Tensor) -> Tensor:
        """Return `W`, scaled so that it spends every budget."""
        W, loads = self._loads(W)
        return W * reciprocal_root(loads)[..., None]

    def at_busiest(self, W: Tensor, multipliers: Multipliers, exactly: bool) -> Tensor:
        """Scale each transmitter until its busiest antenna is at its limit.

        Scaling each antenna would undo zero forcing.

        If `exactly`, the antennas that are nearly as busy are brought to their limits too.
        """
        W, loads = self._loads(W)
        room = loads.clamp_min(TINY).reciprocal()
        parts = enumerate(room.split(list(self.cells.antennas(room.shape[1])), 1))
        least = torch.cat([multipliers.minimum(x, f"antennas {n}")[0][:, None].expand_as(x) for n, x in parts], 1)
        least = torch.where(room * (1 - _AT_LIMIT) < least, room, least) if exactly else least
        return W * least.sqrt()[..., None]
