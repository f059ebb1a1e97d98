"""A lossless surface whose elements are connected in groups, and the link in the reduced space that moves it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.feasible import FeasibleSet, Found
from torchbdris.core.autodiff import differentiated, first_order, tracing
from torchbdris.core.capacity import amplitude
from torchbdris.core.coupling import Coupling, Decoupling, UnloadedLink, symmetric_part
from torchbdris.core.decompositions import polar
from torchbdris.core.linalg import identity
from torchbdris.core.link import Link, NonreciprocalLink
from torchbdris.core.partition import Partition
from torchbdris.core.surface import lies_within, reduce
from torchbdris.core.takagi import project
from torchbdris.data.channel import Channel
from torchbdris.data.checks import beyond, check_flag, check_group_size, check_integer, check_list
from torchbdris.data.flat import FlatChannel, Start
from torchbdris.data.memory import Footprint
from torchbdris.data.surface import Surface, from_factor, nearest_for, violations

# Takes a `Q` to the factor of its surface.
Lift = Callable[[Tensor], Tensor]
# How far `QᴴQ` may be from the identity. Beyond that, the rate of a link would not be that of a passive surface.
_UNITARY = 1e-6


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

    def in_words(self, surfaces: Sequence[int] | None = None) -> str:
        sizes, symmetry = self.sizes, "" if self.reciprocal else ", non-reciprocal"
        if sizes is None or (surfaces and set(surfaces) == {sizes}):
            return f"fully connected{' within each surface' if surfaces and len(surfaces) > 1 else ''}{symmetry}"
        if isinstance(sizes, int):
            return ("diagonal" if sizes == 1 else f"groups of {sizes}") + symmetry
        return f"{Partition.consecutive([each if isinstance(each, int) else len(each) for each in sizes])}{symmetry}"

    def bind(self, channel: Channel) -> FeasibleSet:
        return UnitaryBlocks(self, channel, self)


class UnitaryBlocks(FeasibleSet):
    """All the surfaces with a unitary block for each of these `Groups`, which the architecture is or equals.

    Example:
        >>> class Pairs(tb.architectures.Architecture):
        ...     def bind(self, channel):
        ...         return tb.extending.UnitaryBlocks(self, channel, tb.architectures.Groups(2))
        >>> tb.solve(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm", architecture=Pairs()).group_size
        2
    """

    unitary = True

    def __init__(self, architecture: Architecture, channel: Channel, groups: Groups) -> None:
        super().__init__(architecture, channel, partition_of(groups.sizes, channel.surfaces))
        self.reciprocal, self._description = groups.reciprocal, groups.describe()
        if self.amplifiers:
            raise ValueError(f"{architecture} is lossless, so it cannot have a power. Amplifiers are in Active")

    def record(self) -> dict[str, Any]:
        groups, about = self.groups, dict(self._description)
        if not groups.regular and not about.get("sizes"):
            about |= {"sizes": np.bincount(groups.labels).tolist()}
        return {
            "architecture": about,
            "group_size": groups.size if groups.regular else None,
            "reciprocal": self.reciprocal,
        }

    def violations(self, surface: Surface, slack: float = 0.0, parameters: Tensor | None = None) -> list[str]:
        return violations(surface, self.groups, symmetric=self.reciprocal, lossless=True, slack=slack)

    def nearest(self, given: Surface, parameters: Tensor | None = None) -> Start:
        """A factored surface stays as it is."""
        groups = self.groups
        if given.factor is not None:
            if not Partition(given.elements, given.group_size).within(groups):
                raise ValueError(f"the start has groups of {given.group_size}, which do not fit into {groups}")
            return Start(given)
        if self.reciprocal:
            return Start(nearest_for(self.channel, given, groups))
        core = groups.each(polar, given.blocks_of(groups).to(torch.complex128))
        return Start(from_factor(identity(core).expand_as(core), core, groups))

    def decouples(self, coupling: Coupling) -> bool:
        """One fully connected surface on one `S` reduces to an uncoupled one."""
        return self.groups.count == 1 and coupling.S.shape[1] == 1

    def footprint(self, channels: FlatChannel, reduced: bool) -> Footprint:
        groups = self.groups
        rank = min(groups.size, channels.antennas) if reduced else groups.size
        ports = groups.count * rank * (channels.antennas + rank)
        return Footprint(moved=ports, kept=0 if groups.regular else groups.elements**2)

    def link(
        self, channels: FlatChannel, start: Start | None, reduced: bool, linear: bool
    ) -> tuple[Link, Callable[[Link], Found]]:
        groups, surface, links = self.groups, None if start is None else start.surface, channels[:3]
        unloaded, decoupling = None if channels.coupling is None else channels.unloaded(), None
        if unloaded is not None and linear:
            decoupling = Decoupling.of(symmetric_part(unloaded.S))
            if surface is not None:
                surface = Surface(None, decoupling.inward(surface.dense().to(unloaded.S.dtype)[:, None]))
            H, F, G = decoupling.links(*(x.to(unloaded.S.dtype).reshape(x.shape[0], -1, *x.shape[-2:]) for x in links))
            links = H.view_as(channels.H), F, G
        if unloaded is None or linear:
            origin, lift = reduced_link(
                *links, amplitude(channels.power / channels.noise), surface, groups, not reduced
            )
        else:
            origin, lift = Link.unreduced(unloaded.for_design(), groups), torch.clone
        first = origin if surface is None else _started(origin, lift, surface, groups, self.reciprocal)

        def found(reached: Link) -> Found:
            result = _found(origin, lift, groups, unloaded, decoupling, reached)
            if self.architecture.overrides("check"):
                self.check_own_conditions(Surface(None if result.factor is None else result.factor(), result.core))
            return result

        return first, found


def reduced_link(
    H: Tensor, F: Tensor, G: Tensor, gain: Tensor, start: Surface | None, groups: Partition, unreduced: bool
) -> tuple[Link, Lift]:
    """The link at `Q = I` with this `gain`, in a space that also holds the `start`, and its way back to a factor."""
    parts = [F.flatten(1, -2).to(torch.complex128).mT, G.flatten(1, -2).to(torch.complex128).mH]
    receive, transmit = parts[0].shape[2], parts[1].shape[2]
    if start is not None and not _keeps_span(start, columns := torch.cat(parts, -1)):
        # With these columns added, the start maps the reduced space onto itself, and so keeps its rate.
        parts.append(start.scatter(columns).conj())
    coordinates, lift = reduce(*map(groups.split, parts), unreduced=unreduced)
    gains = gain.expand(*H.shape[:-1], 1).reshape(-1, 1, 1, receive) if H.ndim == 4 else gain.unsqueeze(1)
    At, Bt = coordinates[..., :receive] * gains, coordinates[..., receive : receive + transmit]
    return Link.at_identity(H.to(torch.complex128) * gain, At, Bt, groups), lift


def _keeps_span(start: Surface, columns: Tensor) -> bool:
    """Whether the factor of `start` spans just these `columns`, as one that was made for the same channel does.

    A change of the channel would leave that span, so there must be no derivative in it.
    """
    V = start.factor
    if V is None or V.shape[-3:] != (1, *columns.shape[-2:]) or differentiated(columns) or tracing():
        return False
    return lies_within(columns.mT, V.squeeze(-3).to(columns.dtype))


def _started(link: Link, lift: Lift, start: Surface, groups: Partition, reciprocal: bool) -> Link:
    basis = lift(link.Q).conj()
    seen = basis.mT @ groups.split(start.scatter(groups.joined(basis)))
    return (
        link.rotated(groups.each(project, seen)) if reciprocal else NonreciprocalLink.of(link, groups.each(polar, seen))
    )


def _found(
    origin: Link,
    lift: Lift,
    groups: Partition,
    unloaded: UnloadedLink | None,
    decoupling: Decoupling | None,
    reached: Link,
) -> Found:
    """Return the surface of `reached`. Only its `Q` and its core are taken, and put into the link at the `origin`.

    `unloaded` is the true link where the elements couple, and `decoupling` how `origin` stands for it.
    """
    Q, core = reached.Q, reached.core
    for U in (x.detach() for x in (Q, core) if x is not None):
        errors = (U.mH @ U - identity(U) * U.any((1, 2, 3), keepdim=True)).abs().amax((1, 2, 3))
        if found := beyond(errors, _UNITARY, fault := "the method left the feasible surfaces"):
            raise ValueError(f"{fault}: QᴴQ − I reaches {found[0]:.3g}{found[1]}")
    link = origin.at(Q, core)
    if unloaded is None and groups.regular:
        return Found(link, partial(lift, Q), core)
    V = lift(Q)
    if decoupling is not None:
        V, core = decoupling.outward(V, core)
    surface = from_factor(V if groups.regular else first_order(V), core, groups)
    if unloaded is not None:
        # The rate is that of the very surface that is returned, on the true link.
        error = surface.through(unloaded) - link.equivalent()
        seen = link.unloaded and link.unloaded._replace(direct=link.unloaded.direct + error)
        link = link._replace(direct=link.direct + error, unloaded=seen)
    return Found(link, (lambda: V) if groups.regular else None, surface.core)


def is_symmetric_groups(architecture: Architecture) -> bool:
    """Whether its surfaces are symmetric unitary blocks, which is what our layers and models make."""
    return isinstance(architecture, Groups) and architecture.reciprocal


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
