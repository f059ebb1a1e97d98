"""Which elements a circuit's parts join."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchbdris.data.memory import require_memory

TOPOLOGIES = ("band", "stem")
_PART_BYTES = 64


@dataclass(frozen=True, eq=False)
class Wiring:
    """Part p joins the elements `first[p] ≤ second[p]`; where they are equal, it joins that element to ground.

    The parts are in the order of `second`. Each of `groups` is wired alike, as a band or a stem of this `width`.
    """

    first: np.ndarray
    second: np.ndarray
    elements: int
    topology: str = "band"
    width: int = 0
    groups: int = 1

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def group(self) -> "Wiring":
        """The wiring of one group."""
        count, size = len(self) // self.groups, self.elements // self.groups
        return Wiring(self.first[:count], self.second[:count], size, self.topology, self.width)

    def ends(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The rows of each part's two ends, where ground is one more row after the elements."""
        other = np.where(self.first == self.second, self.elements, self.second)
        return torch.from_numpy(self.first).to(device), torch.from_numpy(other).to(device)

    def matrix(self, parts: Tensor) -> Tensor:
        """Return `Σ y eeᵀ`, `(N, M, M)`, where `e` is a part's `eₘ` or `eₘ − eₙ`."""
        (m, n), size = self.ends(parts.device), self.elements + 1
        entries = torch.cat([m * size + m, n * size + n, m * size + n, n * size + m])
        B = parts.new_zeros(len(parts), size * size).index_add_(
            1, entries, torch.cat([parts, parts, -parts, -parts], 1)
        )
        return B.view(-1, size, size)[:, :-1, :-1]

    def across(self, rows: Tensor) -> Tensor:
        """Return `eᵀ rows` for every part, `(..., parts, n)`."""
        (m, n), grounded = self.ends(rows.device), torch.nn.functional.pad(rows, (0, 0, 0, 1))
        return grounded.index_select(-2, m) - grounded.index_select(-2, n)


def wiring(topology: str, width: int, elements: int, group_size: int) -> Wiring:
    """Return the wiring of a topology.

    Each group is wired on its own. A band joins elements at most `width` apart, and a stem joins the first `width` to
    all.
    """
    require_memory(_PART_BYTES * elements * (width + 1), f"a {topology} of width {width} on M={elements} elements")
    second, step = np.divmod(np.arange(group_size * (width + 1)), width + 1)
    first = second - step if topology == "band" else np.where(step == 0, second, step - 1)
    used = (step == 0) | ((first >= 0) & (first < second))
    offsets = np.arange(0, elements, group_size)[:, None]
    return Wiring(
        (first[used] + offsets).ravel(), (second[used] + offsets).ravel(), elements, topology, width, len(offsets)
    )
