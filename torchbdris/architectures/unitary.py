"""From the inputs to the `Link` of a surface with unitary blocks, and from a method's result back to a surface."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchbdris.architectures.search_space import FoundSurface, SearchSpace, through
from torchbdris.core.autodiff import first_order
from torchbdris.core.capacity import amplitude
from torchbdris.core.coupling import Decoupling, UnloadedLink, symmetric_part
from torchbdris.core.linalg import polar
from torchbdris.core.link import Link, NonreciprocalLink
from torchbdris.core.partition import Partition
from torchbdris.core.reduction import reduce
from torchbdris.core.takagi import project
from torchbdris.data.inputs import Inputs
from torchbdris.data.surface import Surface, from_factor

# Takes a `Q` to the factor of its surface.
Lift = Callable[[Tensor], Tensor]


def unitary_search_space(
    inputs: Inputs, groups: Partition, reciprocal: bool, linear: bool, unreduced: bool
) -> SearchSpace:
    """Return the search space of unitary blocks.

    `linear` says that a coupling, if there is one, is to be reduced away. `unreduced` skips the reduced space.
    """
    gain = amplitude(inputs.terms.power / inputs.terms.noise)
    surface = None if inputs.start is None else inputs.start.surface
    unloaded, decoupling = None if inputs.coupling is None else inputs.unloaded(), None
    if unloaded is None:
        link, lift = _reduced(*inputs[:3], gain, surface, groups, unreduced)
    elif not linear:
        link, lift = Link.unreduced(unloaded.for_design(), groups), torch.clone
    else:
        decoupling = Decoupling.of(symmetric_part(unloaded.S))
        if surface is not None:
            surface = Surface(None, decoupling.inward(surface.dense().to(unloaded.S.dtype)[:, None]))
        H, F, G = (link.to(unloaded.S.dtype).reshape(link.shape[0], -1, *link.shape[-2:]) for link in inputs[:3])
        H, F, G = decoupling.links(H, F, G)
        link, lift = _reduced(H.view_as(inputs.H), F, G, gain, surface, groups, unreduced)
    start = link if surface is None else _started(link, lift, surface, groups, reciprocal)
    return SearchSpace(start, partial(_finished, link, lift, groups, unloaded, decoupling))


def _reduced(
    H: Tensor, F: Tensor, G: Tensor, gain: Tensor, start: Surface | None, groups: Partition, unreduced: bool
) -> tuple[Link, Lift]:
    F, G = F.flatten(1, -2), G.flatten(1, -2)
    receive, transmit = F.shape[1], G.shape[1]
    columns = torch.cat([F, G], 1).to(torch.complex128).mT
    columns[..., receive:].imag.neg_()  # Now [Fᵀ | Gᴴ].
    if start is not None:
        # With these columns added, the start maps the reduced space onto itself, and so keeps its rate.
        columns = torch.cat([columns, start.scatter(columns).conj()], -1)
    coordinates, lift = reduce(groups.split(columns), unreduced=unreduced)
    rows = gain.expand(*H.shape[:-1], 1).reshape(-1, 1, 1, receive) if H.ndim == 4 else gain.unsqueeze(1)
    At, Bt = coordinates[..., :receive] * rows, coordinates[..., receive : receive + transmit]
    return Link.at_identity(H.to(torch.complex128) * gain, At, Bt, groups), lift


def _started(link: Link, lift: Lift, start: Surface, groups: Partition, reciprocal: bool) -> Link:
    basis = lift(link.Q).conj()
    seen = basis.mT @ groups.split(start.scatter(groups.joined(basis)))
    return (
        link.rotated(groups.each(project, seen)) if reciprocal else NonreciprocalLink.of(link, groups.each(polar, seen))
    )


def _finished(
    origin: Link,
    lift: Lift,
    groups: Partition,
    unloaded: UnloadedLink | None,
    decoupling: Decoupling | None,
    Q: Tensor,
    core: Tensor | None,
) -> FoundSurface:
    """Return the surface that a method found, and the link on which it is scored.

    `unloaded` is the true link where the elements couple, and `decoupling` how `origin` stands for it.
    """
    link = origin.at(Q, core)
    if unloaded is None and groups.regular:
        return FoundSurface(link, partial(lift, Q), core)
    V = lift(Q)
    if decoupling is not None:
        V, core = decoupling.outward(V, core)
    surface = from_factor(V if groups.regular else first_order(V), core, groups)
    if unloaded is not None:
        # The rate is that of the very surface that is returned, on the true link.
        error = through(surface, unloaded) - link.equivalent()
        seen = link.unloaded and link.unloaded._replace(direct=link.unloaded.direct + error)
        link = link._replace(direct=link.direct + error, unloaded=seen)
    return FoundSurface(link, (lambda: V) if groups.regular else None, surface.core)
