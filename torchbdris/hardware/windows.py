"""A walk along a wiring, a few elements at a time, with the rest of the network folded onto them.

The parts before a window and those after it each reach it through a few elements. Eliminating all others leaves a
small Schur complement for each side, which passes from one window to the next. So a walk is linear in M.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.linalg import identity, left_divide
from torchbdris.hardware.network import Network
from torchbdris.hardware.wiring import Wiring

_SIZE = 16


class Window(NamedTuple):
    """Consecutive parts and their wiring among `elements`. No earlier window has those that are `new`."""

    parts: slice
    wiring: Wiring
    elements: np.ndarray
    new: np.ndarray


def windows(network: Network) -> list[Window]:
    """A coupling joins all the elements, and so leaves one window."""
    wiring, found = network.wiring, []
    stride = wiring.elements if network.mutual is not None else max(_SIZE - wiring.width, wiring.width)
    last_used = np.zeros(wiring.elements, int)
    np.maximum.at(last_used, wiring.first, wiring.second)
    for start in range(0, wiring.elements, stride):
        elements = np.flatnonzero(last_used[: start + stride] >= start)
        parts = slice(*np.searchsorted(wiring.second, [start, start + stride]))
        ends = (np.searchsorted(elements, each[parts]) for each in (wiring.first, wiring.second))
        found.append(Window(parts, Wiring(next(ends), next(ends), len(elements)), elements, elements >= start))
    return found


def walk(network: Network, path: list[Window]) -> Iterator[tuple[Window, Tensor]]:
    """Yield each window, with `[N | N columns]` on its elements.

    That is `(N K, size, size + Nr + Nt)`, where `N` inverts the nodal matrix. The caller may change the window's parts
    in place before it asks for the next.
    """
    behind: Tensor | int = 0
    ahead: list[Tensor | int] = [0]
    for window, previous in zip(path[:0:-1], path[-2::-1], strict=True):
        ahead.append(_folded(_equations(network, window) + ahead[-1], window, previous))
    for index, window in enumerate(path):
        A, currents = (_equations(network, window) + behind + ahead.pop()).tensor_split([len(window.elements)], 2)
        yield window, left_divide(A, torch.cat([identity(A).expand_as(A), currents], 2))
        if ahead:
            behind = _folded(_equations(network, window) + behind, window, path[index + 1])


def _equations(network: Network, window: Window) -> Tensor:
    """What the window's own parts and its new elements add to `[nodal matrix | columns]`."""
    elements, new = (torch.from_numpy(x).to(network.parts.device) for x in (window.elements, window.new))
    y = network.kind.admittances(network.parts[:, window.parts], network.frequencies)
    A = window.wiring.matrix(y.flatten(0, 1)).unflatten(0, y.shape[:2])
    A = A + (new.diag() if network.mutual is None else network.mutual)
    currents = network.columns.index_select(2, elements) * new[:, None]
    return torch.cat([A.expand(*currents.shape[:2], -1, -1), currents], 3).flatten(0, 1)


def _folded(equations: Tensor, window: Window, other: Window) -> Tensor:
    """Return `equations` without the elements that the `other` window lacks, in the places that the rest have there."""
    stays, size = np.isin(window.elements, other.elements), len(other.elements)
    extra = np.arange(equations.shape[2] - len(stays))
    places = np.searchsorted(other.elements, window.elements[stays])
    indices = np.flatnonzero(stays), np.flatnonzero(~stays), places, np.append(places, size + extra)
    kept, gone, rows, columns, wanted = (
        torch.from_numpy(x).to(equations.device) for x in (*indices, np.append(indices[0], len(stays) + extra))
    )
    ours, theirs = equations[:, kept], equations[:, gone]
    folded = equations.new_zeros(len(equations), size, size + len(extra))
    folded[:, rows[:, None], columns] = ours[..., wanted] - ours[..., gone] @ left_divide(
        theirs[..., gone], theirs[..., wanted]
    )
    return folded
