"""A smaller link for the search of a shared surface. The result is scored on the whole link all the same."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbdris.core.linalg import eigh
from torchbdris.core.link import Link, TappedLink
from torchbdris.core.seeding import gaussian

# The share of a channel's energy below which a direction is left out.
_NEGLIGIBLE = 1e-12


def compressed(link: Link) -> tuple[Link, Callable[[Tensor], Tensor]]:
    """The smaller link, and the function that takes its `Q` to that of `link`, which is at `Q = I`."""
    link = _tapped(link)
    # Subcarriers span few directions, at most taps x (Nr + Nt).
    columns = torch.cat([_unit(link.At), _unit(link.Bt)], -1)
    negated, U = eigh(-columns @ columns.mH)
    rank = _rank(-negated)
    if rank == U.shape[-1]:
        return link, lambda Q: Q
    rotated = link.rotated(U.conj())
    ports = Link.at_identity(link.direct, rotated.At[:, :, :rank], rotated.Bt[:, :, :rank]).ports
    return link._replace(ports=ports), lambda Q: torch.cat([rotated.Q[..., :rank] @ Q, rotated.Q[..., rank:]], -1)


def _unit(rows: Tensor) -> Tensor:
    return rows / (rows.abs().amax((1, 2, 3), True) + 1e-300)


def _rank(energies: Tensor) -> int:
    """The most directions that count on any channel, from their `energies` in descending order."""
    return max(1, int((energies > _NEGLIGIBLE * energies[..., :1]).sum(-1).max()))


def _tapped(link: Link) -> Link:
    """A step on L taps costs L², and one on K samples K. So a sketch of about √K columns shows whether taps pay."""
    samples = link.direct.shape[1]
    most = math.isqrt(2 * samples)
    sides = [rows.unflatten(3, (samples, -1)) for rows in (link.At, link.Bt)]
    responses = torch.cat([_unit(side.movedim(3, 1).flatten(2, 3)).flatten(2) for side in sides], 2)
    sketch = responses @ gaussian((0,), responses, responses.shape[2], most + 1)
    basis, values, _ = torch.linalg.svd(sketch, full_matrices=False)
    taps = _rank(values.square())
    if taps > most or taps == samples:
        return link
    mixing = basis[..., :taps].contiguous()
    At, Bt = (torch.einsum("bkl,bgrkn->bgrln", mixing.conj(), side).flatten(3) for side in sides)
    return TappedLink(link.direct, Link.at_identity(link.direct, At, Bt).ports, mixing)
