"""A lossless surface whose elements are connected in groups."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.search_space import SearchSpace
from torchbdris.architectures.unitary import unitary_search_space
from torchbdris.core.linalg import identity, polar
from torchbdris.core.partition import Partition
from torchbdris.data.checks import check_flag, check_group_size, check_integer, check_list
from torchbdris.data.feasibility import violations
from torchbdris.data.inputs import Inputs, Start
from torchbdris.data.surface import Surface, from_factor, nearest


@dataclass(frozen=True, repr=False)
class Groups(Architecture):
    """A lossless surface: `Θ` has one unitary block for each group of connected elements.

    Args:
        sizes: one size for all the groups, of which 1 is a diagonal surface; a list of sizes, such as `[8, 4]`; or a
            list of each group's elements, counted from 0, such as `[[0, 2], [1, 3]]`. By default each of the
            channel's surfaces is fully connected.
        reciprocal: whether `Θ` is symmetric.

    Equal groups of neighbours are stored compactly. Other groups take M² numbers for each channel.

    Example:
        >>> groups = tb.architectures.Groups([8, 4])
        >>> theta = tb.solve(tb.Scenario(elements=12).sample(1), "0dBm", "-101dBm", architecture=groups).theta
        >>> bool(theta[:, :8, 8:].any())
        False
    """

    sizes: Any = None
    reciprocal: bool = True

    def __post_init__(self) -> None:
        check_flag(self.reciprocal, "reciprocal")
        vars(self)["sizes"] = check_sizes(self.sizes, "sizes")

    def describe(self) -> dict[str, Any]:
        return {"name": "groups", "sizes": as_lists(self.sizes), "reciprocal": self.reciprocal}

    def _keeps_to(self, groups: Partition) -> bool:
        return self._partition.within(groups)

    def _record(self) -> dict[str, Any]:
        groups = self._partition
        about = self.describe() | (
            {} if groups.regular or self.sizes else {"sizes": np.bincount(groups.labels).tolist()}
        )
        return {
            "architecture": about,
            "group_size": groups.size if groups.regular else None,
            "reciprocal": self.reciprocal,
        }

    def _in_words(self) -> str:
        return in_words(self.sizes, getattr(self, "_surfaces", None)) + ", non-reciprocal" * (not self.reciprocal)

    def _groups(self, surfaces: Sequence[int]) -> Partition:
        return partition_of(self.sizes, surfaces)

    def _fit_to(self, given: Surface, origin: Any = None) -> Start:
        """A factored surface stays as it is."""
        groups = self._partition
        if given.factor is not None:
            if not Partition(given.elements, given.group_size).within(groups):
                raise ValueError(f"the start has groups of {given.group_size}, which do not fit into {groups}")
            return Start(given)
        if self.reciprocal:
            return Start(from_factor(nearest(given, groups, torch.complex128), None, groups))
        core = groups.each(polar, given.blocks_of(groups).to(torch.complex128))
        return Start(from_factor(identity(core).expand_as(core), core, groups))

    def _violations(self, surface: Surface, slack: float = 0.0) -> list[str]:
        return violations(surface, self._partition, symmetric=self.reciprocal, lossless=True, slack=slack)

    def _is_linear(self, inputs: Inputs) -> bool:
        """Return whether `Heq` is linear in `Θ`. One fully connected surface on one `S` reduces to an uncoupled one."""
        return inputs.coupling is None or (self._partition.count == 1 and inputs.coupling.S.shape[1] == 1)

    def _entries(self, inputs: Inputs, unreduced: bool) -> int:
        antennas, groups = math.prod(inputs.H.shape[1:-2]) * sum(inputs.H.shape[-2:]), self._partition
        rank = groups.size if unreduced else min(groups.size, antennas)
        return groups.count * rank * (antennas + rank) + (0 if groups.regular else groups.elements**2 // 16)

    def _search_space(self, inputs: Inputs, linear: bool, unreduced: bool) -> SearchSpace:
        return unitary_search_space(inputs, self._partition, self.reciprocal, linear, unreduced)


def is_symmetric_groups(architecture: Architecture) -> bool:
    """Whether its surfaces are symmetric unitary blocks, which is what our layers and models make."""
    return isinstance(architecture, Groups) and architecture.reciprocal


def is_reciprocal(architecture: Architecture) -> bool:
    """Whether a method may keep to symmetric unitary blocks, if it moves such blocks at all."""
    return not isinstance(architecture, Groups) or architecture.reciprocal


def check_sizes(sizes: Any, name: str) -> Any:
    """Check `sizes`, and return them as `None`, a number, or tuples."""
    if sizes is None or (isinstance(sizes, Integral) and not isinstance(sizes, bool)):
        return sizes if sizes is None else int(sizes)  # The channel has the last word, and can name those that fit.
    groups = check_list(sizes, name, "[8, 4] or [[0, 2], [1, 3]], or one whole number")
    if all(isinstance(group, Integral) for group in groups):
        return tuple(check_integer(size, f"each of {name}") for size in groups)
    lists = (check_list(group, f"each group in {name}", "[0, 2]") for group in groups)
    return tuple(tuple(check_integer(index, "an element's index", 0) for index in group) for group in lists)


def as_lists(sizes: Any) -> Any:
    return [as_lists(each) for each in sizes] if isinstance(sizes, tuple) else sizes


def partition_of(sizes: Any, surfaces: Sequence[int]) -> Partition:
    """The groups that checked `sizes` make of a channel's surfaces. No group may join two of those."""
    elements, whole = sum(surfaces), Partition.consecutive(surfaces)
    if sizes is None:
        return whole
    if isinstance(sizes, int):
        for size in surfaces:
            check_group_size(sizes, size, "M" if len(surfaces) == 1 else "each surface's M")
        return Partition(elements, sizes)
    if isinstance(sizes[0], int):
        if sum(sizes) != elements:
            raise ValueError(f"the groups {list(sizes)} have {sum(sizes)} elements, but the channel has M={elements}")
        groups = Partition.consecutive(sizes)
    else:
        _check_indices([index for group in sizes for index in group], elements)
        groups = Partition.of(sizes)
    if not groups.within(whole):
        raise ValueError(f"a group joins elements of separate surfaces, which have {list(surfaces)} elements")
    return groups


def _check_indices(indices: list[int], elements: int) -> None:
    counts = np.bincount([min(x, elements) for x in indices], minlength=elements + 1)
    if counts[elements]:
        raise ValueError(f"a group lists element {max(indices)}, but the channel's count from 0 to {elements - 1}")
    for index in np.flatnonzero(counts[:elements] != 1):
        raise ValueError(f"each element must be in one group, but element {index} is listed {int(counts[index])} times")


def in_words(sizes: Any, surfaces: Partition | None) -> str:
    """Describe checked `sizes`, on the channel's `surfaces` if those are known."""
    if sizes is None or (surfaces and surfaces.regular and sizes == surfaces.size):
        return "fully connected" + " within each surface" * bool(surfaces and surfaces.count > 1)
    if isinstance(sizes, int):
        return "diagonal" if sizes == 1 else f"groups of {sizes}"
    return str(Partition.consecutive([each if isinstance(each, int) else len(each) for each in sizes]))
