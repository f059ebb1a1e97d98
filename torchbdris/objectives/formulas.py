"""The precoders that are a formula of the link: zero forcing, its regularised form, and maximum ratio transmission."""

from collections.abc import Sequence

from torch import Tensor

from torchbdris.core import zero_forcing
from torchbdris.core.duality import unit_columns, unit_precoder
from torchbdris.core.linalg import TINY, energy, normalised
from torchbdris.objectives.transmitters import Cells
from torchbdris.objectives.users import user_masks

FORMULAS = ("zf", "rzf", "mrt")


def by_formula(name: str, Heq: Tensor, cells: Cells, users: Sequence[int]) -> Tensor:
    """Return the precoder `name`, with equal columns and unit norm. Each transmitter sees its own users alone."""
    ridge: Tensor | float = Heq.shape[-2]
    if cells.size > 1:
        senders, shares = cells.senders(users), cells.shares
        Heq = Heq * user_masks(cells.transmitters, Heq.shape[-1], Heq.device).members[:, senders].T
        ridge = Heq.real.new_tensor([senders.count(each) / shares[each] for each in senders])
    if name == "zf":
        # Its own ridge is far enough above rounding that dependent users still get a steady precoder.
        ridge = 1e-13 * energy(Heq.detach())[:, None, None] + TINY
    W = normalised(unit_columns(Heq.mH)) if name == "mrt" else zero_forcing.precoder(Heq, ridge)
    return unit_precoder(W)
