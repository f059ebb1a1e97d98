"""The voltages in a network of parts: `(I + Σ y eeᵀ)⁻¹ currents`. For a narrow wiring, the cost is linear in M."""

import torch
from scipy.linalg.lapack import zgbsv
from torch import Tensor

from torchbdris.core.linalg import diagonal, left_divide
from torchbdris.hardware.wiring import Wiring


def nodal_matrix(wiring: Wiring, admittances: Tensor) -> Tensor:
    """Return `I + Σ y eeᵀ`, `(N, M, M)`. With `N` its inverse, `Θ = 2N − I`."""
    matrix = wiring.matrix(admittances)
    diagonal(matrix).add_(1)
    return matrix


def is_narrow(wiring: Wiring) -> bool:
    """Whether the structure of a group is worth using."""
    return wiring.group.elements > 6 * (wiring.width + 1)


def voltages(wiring: Wiring, admittances: Tensor, currents: Tensor) -> Tensor:
    """Return the voltages for `admittances` `(..., parts)` and `currents` `(..., M, n)` with the same batch axes."""
    group = wiring.group
    y, rows = admittances.reshape(-1, len(group)), currents.reshape(-1, group.elements, currents.shape[-1])
    if not wiring.width:
        solved = rows / (1 + y[..., None])
    elif is_narrow(wiring):
        solved = (_band if wiring.topology == "band" else _stem)(group, y, rows)
    else:
        solved = left_divide(nodal_matrix(group, y), rows)
    return solved.reshape(currents.shape)


def _band(wiring: Wiring, y: Tensor, rows: Tensor) -> Tensor:
    """Torch has no banded solver. So all the systems go to LAPACK's as one, on the CPU, in its storage by diagonals."""
    (m, n), width = wiring.ends(y.device), wiring.width
    height, y = 3 * width + 1, y.nan_to_num(0, 0, 0)  # One failed trial must not spill into the next system.
    joined = y * (n < wiring.elements)
    n = torch.where(n < wiring.elements, n, m)
    places = torch.cat([m * height, n * height, n * height + m - n, m * height + n - m]) + 2 * width
    bands = y.new_zeros(len(y), wiring.elements * height)
    bands = bands.index_add_(1, places, torch.cat([y, joined, -joined, -joined], 1)).view(-1, height)
    bands[:, 2 * width] += 1
    solved = zgbsv(width, width, bands.numpy(force=True).T, rows.flatten(0, 1).numpy(force=True), overwrite_ab=True)[2]
    return torch.from_numpy(solved).to(rows.device)


def _stem(wiring: Wiring, y: Tensor, rows: Tensor) -> Tensor:
    """The other elements touch only the stem, so they are eliminated at once."""
    (m, n), width, size = wiring.ends(y.device), wiring.width, wiring.elements
    own = y.new_ones(len(y), size + 1).index_add_(1, m, y).index_add_(1, n, y)[:, :size, None]
    links = y.new_zeros(len(y), (width + 1) * (size + 1)).index_add_(1, m.clamp_max(width) * (size + 1) + n, -y)
    inner, border = links.view(len(y), width + 1, -1)[:, :width, :size].tensor_split([width], 2)
    shares = border / own[:, width:].mT
    reduced = inner + inner.mT + torch.diag_embed(own[:, :width, 0]) - shares @ border.mT

    def solved(currents: Tensor) -> Tensor:
        stem = left_divide(reduced, currents[:, :width] - shares @ currents[:, width:])
        return torch.cat([stem, currents[:, width:] / own[:, width:] - shares.mT @ stem], 1)

    # Without pivoting, the large parts of an exact circuit cost digits. One refinement restores them.
    first = solved(rows)
    flows = y[..., None] * wiring.across(first)
    missing = torch.nn.functional.pad(rows - first, (0, 0, 0, 1)).index_add_(1, m, -flows).index_add_(1, n, flows)
    return first + solved(missing[:, :size])
