"""From the inputs to the `Link` that a method moves, and from its result back to a surface."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.capacity import amplitude
from torchbdris.core.coupling import Bare, Decoupling, symmetric_part
from torchbdris.core.linalg import polar
from torchbdris.core.link import FreeLink, Link
from torchbdris.core.reduction import reduce
from torchbdris.core.takagi import project
from torchbdris.data.surface import Surface
from torchbdris.engine.problem import Inputs, Problem, coupling_of


class Frame(NamedTuple):
    """N channels at unit power and noise. They are in double precision, since at high SNR single precision cannot
    resolve the weak streams.

    Attributes:
        link: at `Q = I`.
        start: the link at the warm start, if there is one, and else `link`.
        lift: takes a `Q` to the factor of its surface.
        bare: where the elements couple, the true link. A method sees the symmetric part of its `S`.
        decoupling: where `link` is the uncoupled one that stands for it.
    """

    link: Link
    start: Link
    lift: Callable[[Tensor], Tensor]
    bare: Bare | None = None
    decoupling: Decoupling | None = None

    def finished(self, Q: Tensor, twist: Tensor | None) -> tuple[Link, Callable[[], Tensor], Tensor | None]:
        """The link that is scored, what forms the surface's factor, and its twist."""
        link = self.link.turned(Q)
        link = link if twist is None else FreeLink.of(link, twist)
        if self.bare is None:
            return link, partial(self.lift, Q), twist
        V = self.lift(Q)
        if self.decoupling is not None:
            V, twist = self.decoupling.outward(V, twist)
        # The rate is that of the very surface that is returned, on the true link.
        error = through(Surface(V, twist), self.bare) - link.equivalent()
        bare = link.bare and link.bare._replace(direct=link.bare.direct + error)
        return link._replace(direct=link.direct + error, bare=bare), lambda: V, twist


def framed(problem: Problem, inputs: Inputs, literal: bool) -> Frame:
    gain, S = amplitude(inputs.terms.power / inputs.terms.noise), coupling_of(inputs)
    surface = None if inputs.start is None else inputs.start.surface
    if S is None:
        return _started(*_reduced(*inputs[:3], gain, surface, problem.group_size, literal), surface, problem.reciprocal)
    bare = bare_link(inputs)
    if problem.coupled:
        link = Link.coupled(bare._replace(S=symmetric_part(S).expand(len(gain), -1, -1, -1)), problem.group_size)
        return _started(link, torch.clone, surface, problem.reciprocal)._replace(bare=bare)
    decoupling = Decoupling.of(symmetric_part(S))
    if surface is not None:
        surface = Surface(None, decoupling.inward(surface.dense().to(S.dtype)[:, None]))
    H, F, G = (link.to(S.dtype).reshape(len(link), -1, *link.shape[-2:]) for link in inputs[:3])
    H, F, G = decoupling.links(H, F, G)
    link, lift = _reduced(H.view_as(inputs.H), F, G, gain, surface, problem.group_size, literal)
    return _started(link, lift, surface, problem.reciprocal)._replace(bare=bare, decoupling=decoupling)


def bare_link(inputs: Inputs) -> Bare:
    """The channels at unit power and noise. Their `S` has a batch axis of length 1 if they share it."""
    gain, S = amplitude(inputs.terms.power / inputs.terms.noise), coupling_of(inputs)
    H, F, G = (link.to(torch.complex128) for link in inputs[:3])
    columns = torch.cat([(F * gain).mT, G.mH], -1)
    return Bare(H * gain, columns.reshape(len(H), -1, *columns.shape[-2:]), S)


def through(surface: Surface, bare: Bare) -> Tensor:
    """`Heq`, with one of N surfaces in each link."""
    return bare.plus(surface.spanning().outgoing(bare.S, bare.sides()[1]))


def _reduced(
    H: Tensor, F: Tensor, G: Tensor, gain: Tensor, start: Surface | None, group_size: int, literal: bool
) -> tuple[Link, Callable[[Tensor], Tensor]]:
    F, G = F.flatten(1, -2), G.flatten(1, -2)
    receive, transmit = F.shape[1], G.shape[1]
    columns = torch.cat([F, G], 1).to(torch.complex128).mT
    columns[..., receive:].imag.neg_()  # Now [Fᵀ | Gᴴ].
    if start is not None:
        # With these columns added, the start maps the reduced space onto itself, and so keeps its rate.
        columns = torch.cat([columns, start.scatter(columns).conj()], -1)
    coordinates, lift = reduce(columns.unflatten(1, (-1, group_size)), literal=literal)
    rows = gain.expand(*H.shape[:-1], 1).reshape(-1, 1, 1, receive) if H.ndim == 4 else gain.unsqueeze(1)
    At, Bt = coordinates[..., :receive] * rows, coordinates[..., receive : receive + transmit]
    return Link.at_identity(H.to(torch.complex128) * gain, At, Bt), lift


def _started(link: Link, lift: Callable[[Tensor], Tensor], start: Surface | None, reciprocal: bool) -> Frame:
    if start is None:
        return Frame(link, link, lift)
    basis = lift(link.Q).conj()
    seen = basis.mT @ start.scatter(basis.flatten(1, 2)).view(basis.shape)
    return Frame(link, link.turned(project(seen)) if reciprocal else FreeLink.of(link, polar(seen)), lift)
