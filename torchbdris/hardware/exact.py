"""The parts that give a wiring the effect of a given surface."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from torchbdris.data.channel import Channel, has_swept_coupling
from torchbdris.hardware.wiring import Wiring

# A direction this far below a link's strongest is rounding, or as good as.
_NEGLIGIBLE = {torch.complex64: 1e-6, torch.complex128: 1e-10}
# From this ridge on, the system needs no pivoting, whose fill grows far faster than the wiring.
_RIDGE_WITHOUT_PIVOTING = 1e-3
_UNPIVOTED = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def directions(channel: Channel, shared: bool) -> tuple[int, int]:
    """In how many directions the elements meet the receiver, and the transmitter, over all that one circuit serves.

    A circuit that does to either set what the surface does gives the same link, and a width of `2n − 1` can.
    """
    counts = [channel.rx_antennas, channel.tx_antennas]
    if shared and has_swept_coupling(channel):
        # Each subcarrier's coupling turns its waves in a way of its own.
        counts = [min(count * channel.batch_shape[-1], channel.elements) for count in counts]
    elif shared:
        for side, link in enumerate((channel.F, channel.G)):
            values = torch.linalg.svdvals(link.detach().flatten(-3, -2).to(torch.complex128))
            counts[side] = max(counts[side], int((values > _NEGLIGIBLE[link.dtype] * values[..., :1]).sum(-1).max()))
    return counts[0], counts[1]


def lossless_width(count: int, group_size: int) -> int:
    return min(2 * count, group_size) - 1


def spanning(columns: Tensor, count: int) -> Tensor:
    """Return `count` combinations of `columns` `(N, M, n)` that hold all of them."""
    if columns.shape[2] <= count:
        return columns
    U, values, _ = torch.linalg.svd(columns, full_matrices=False)
    return U[..., :count] * values[:, None, :count]


def _system(U: Tensor, scattered: Tensor) -> tuple[Tensor, Tensor]:
    """Return `jB (U + ΘU) = U − ΘU` as the real `BX = Y`, with rows of about unit length."""
    scale = torch.linalg.matrix_norm(U)[:, None, None].clamp_min(1e-300) / U.shape[1] ** 0.5
    X, Y = (torch.view_as_real(x / scale).flatten(2) for x in (U + scattered, 1j * (scattered - U)))
    return X, Y


def eliminated(wiring: Wiring, U: Tensor, scattered: Tensor) -> Tensor:
    """The parts `(N, parts)` that solve that system, one element's row at a time, from the last to the first.

    A row's parts to later elements are known by then, and a lossless width leaves it as many others as it has
    equations. This costs far less than `fitted` on a wide wiring, but does nothing to keep the parts small.
    """
    X, Y = _system(U, scattered)
    across, parts = wiring.across(X), []
    bounds = np.searchsorted(wiring.second, np.arange(wiring.elements + 1))
    for element in reversed(range(wiring.elements)):
        own = slice(*bounds[element : element + 2])
        first = torch.from_numpy(wiring.first[own]).to(X.device)
        rows = across[:, own] * torch.where(first == element, 1, -1)[:, None]
        b = Y[:, element, None] @ torch.linalg.pinv(rows, rtol=1e-12)
        Y = Y.index_add(1, first, b.mT * rows)
        parts.append(b[:, 0])
    return torch.cat(parts[::-1], 1)


def fitted(wiring: Wiring, U: Tensor, scattered: Tensor, ridge: float) -> Tensor:
    """The parts `(N, parts)` that solve that system in least squares, with a penalty of `(ridge ‖parts‖)²`.

    The system is sparse and badly conditioned. So it goes to SciPy on the CPU, in the augmented form that does not
    square its condition number.
    """
    X, Y = _system(U, scattered)
    count, width, size = len(wiring), X.shape[2], X[0].numel()
    joining = (wiring.first != wiring.second).repeat(width)
    first, second = ((ends[:, None] * width + np.arange(width)).ravel() for ends in (wiring.first, wiring.second))
    unknowns = np.arange(count).repeat(width)
    places = np.concatenate([first, second[joining]]), np.concatenate([unknowns, unknowns[joining]])
    upper, lower = ridge * scipy.sparse.identity(size), -ridge * scipy.sparse.identity(count)
    parts = []
    for entries, target in zip(wiring.across(X).flatten(1).numpy(force=True), Y.numpy(force=True), strict=True):
        A = scipy.sparse.coo_array((np.concatenate([entries, -entries[joining]]), places), (size, count))
        system = scipy.sparse.bmat([[upper, A], [A.T, lower]], "csc")
        factors = scipy.sparse.linalg.splu(system, **_UNPIVOTED if ridge >= _RIDGE_WITHOUT_PIVOTING else {})
        parts.append(factors.solve(np.concatenate([target.ravel(), np.zeros(count)]))[size:])
    return torch.from_numpy(np.stack(parts)).to(U.device)
