"""A batch of channels in the reduced space, seen through the current surface.

A *link* is the half of a search's state that holds the surface. It gives `Heq`, turns a gradient in `Heq` into one in
its own steps, knows how long those should be, and takes them. The links here are for unitary blocks. A surface with
parameters and a circuit have links of their own, which answer the same questions.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.autodiff import tracing
from torchbdris.core.coupling import Decoupling, UnloadedLink, symmetric_part
from torchbdris.core.decompositions import polar, singular_values
from torchbdris.core.linalg import TINY, diagonal, identity
from torchbdris.core.manifold import (
    LONGEST_STEP,
    ascent,
    cayley,
    hermitian_ascent,
    hermitian_cayley,
    precondition,
    preconditioner,
    soft_modes,
    typical_curvature,
)
from torchbdris.core.partition import Partition
from torchbdris.core.seeding import random_unitaries
from torchbdris.core.takagi import project_quickly

# How far the random starts of a coupled surface are drawn toward a resonance, in turn.
_PULLS = (0.85, 0.5, 0.95, 0.0, 0.7)
# Chosen on simulated channels, so that steps of 1 converge: the stiff step, and the curvature that the soft one is
# measured against.
_STEADY_STEP, _SOFT_UNIT = 1.4, 1.6
# Streams of at most this softness must not be mixed.
_STIFF = 0.1
# Above so many entries in the ports, a copy costs more than a call for each candidate.
_MOST_COPIED = 2**15


class Link(NamedTuple):
    """A batch of channels at the current surface, in the reduced space.

    `Heq = H + A Bᵀ`, with `A = FQ` and `B = G*Q`, where `Q` has one unitary r×r block per group.

    Attributes:
        direct: `H`, `(N, Nr, Nt)`; or `(N, K, Nr, Nt)` where K channels share the surface. `A` and `B` then hold the
            rows of all K.
        ports: `[Aᵀ | Bᵀ | Qᵀ]`, `(N, groups, r, Nr + Nt + r)`. A step multiplies all three by the same factor.
        mixing: that of a `TappedLink`.
        unloaded: where the elements couple, the link without a surface. `direct`, `A` and `B` are then those of the
            uncoupled link that has the same `Heq` and the same derivative at this surface. Every move renews them.
        partition: the groups, if they are not equal ones of neighbours. No move touches their padding.

    Example:
        >>> state = tb.nn.start(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm")
        >>> state.link.equivalent().shape, state.link.step_shape
        (torch.Size([2, 4, 4]), torch.Size([1, 8, 8]))
    """

    direct: Tensor
    ports: Tensor
    mixing: Any = None
    unloaded: UnloadedLink | None = None
    partition: Partition | None = None

    @classmethod
    def at_identity(cls, H: Tensor, At: Tensor, Bt: Tensor, partition: Partition | None = None) -> "Link":
        """The link with `Q = I`, from `Aᵀ` `(N, groups, r, Nr)` and `Bᵀ` `(N, groups, r, Nt)`."""
        ports = torch.cat([At, Bt, identity(At.mT).expand(*At.shape[:-1], -1)], -1)
        return cls(H, ports, partition=None if partition is None or partition.regular else partition)

    @classmethod
    def unreduced(cls, unloaded: UnloadedLink, partition: Partition) -> "Link":
        """The link with `Q = I`, and one row for each element."""
        At, Bt = (partition.split(side.transpose(1, 2).flatten(2)) for side in unloaded.sides())
        link = cls.at_identity(unloaded.direct, At, Bt, partition)
        return link if unloaded.S is None else link._replace(unloaded=unloaded)._relinearised()

    @classmethod
    def frozen(cls, Heq: Tensor) -> "Link":
        """The link `Heq`, with a surface that reaches nobody, so that only the transmitter can move."""
        return cls(Heq, Heq.new_zeros(Heq.shape[0], 1, 1, Heq.shape[1:-2].numel() * sum(Heq.shape[-2:]) + 1))

    @property
    def shared(self) -> bool:
        return self.direct.ndim == 4

    @property
    def linear(self) -> bool:
        """Whether `Heq` is linear in `Θ`."""
        return self.unloaded is None

    @property
    def unitary(self) -> bool:
        """Whether it moves lossless blocks."""
        return True

    @property
    def plain(self) -> bool:
        """Whether it is linear, with equal and symmetric blocks, as the specialised optimisers need."""
        return self.unloaded is None and self.partition is None and self.core is None

    @property
    def beyond_groups(self) -> str | None:
        """Describe what the link has beyond symmetric, lossless groups in which `Heq` is linear."""
        if self.core is not None:
            return "a non-reciprocal surface"
        return None if self.linear else "a coupled channel with groups"

    @property
    def longest(self) -> float:
        """The largest norm of a step."""
        return LONGEST_STEP * math.sqrt(self.ports.shape[1])

    @property
    def groups(self) -> Partition:
        """The groups of the rows of `ports`."""
        _, groups, rank, _ = self.ports.shape
        return self.partition or Partition(groups * rank, rank)

    @property
    def step_shape(self) -> torch.Size:
        """The shape of one channel's gradient, and of its step."""
        _, groups, rank, _ = self.ports.shape
        return torch.Size((groups, rank, rank))

    @property
    def widths(self) -> tuple[int, int]:
        """The columns of `Aᵀ` and of `Bᵀ`."""
        shape = self.direct.shape
        return (shape[1], shape[2]) if len(shape) == 3 else (shape[1] * shape[2], shape[1] * shape[3])

    @property
    def At(self) -> Tensor:
        return self.ports.narrow(-1, 0, self.widths[0])

    @property
    def Bt(self) -> Tensor:
        return self.ports.narrow(-1, *self.widths)

    @property
    def Q(self) -> Tensor:
        return self.ports[..., -self.ports.shape[2] :].mT

    @property
    def core(self) -> Tensor | None:
        """Return `T` in `Θ = QTQᵀ`, for a surface that is not symmetric."""
        return None

    def _relinearised(self) -> Self:
        """Linearise a coupled link again after a move.

        With `K = (Θᴴ − S)⁻¹`, a change of the surface gives `dHeq = F K Θᴴ dΘ Θᴴ K Gᴴ`.
        """
        if self.unloaded is None:
            return self
        Q, T = self.Q, self.core
        direct, *sides = self.unloaded.around(self.groups.as_equal((Q if T is None else Q @ T) @ Q.mT), T is None)
        At, Bt = (Q.mH @ self._by_group(side) for side in sides)
        kept = self.ports[..., sum(self.widths) :]
        return self._replace(direct=direct, ports=torch.cat([At if T is None else T.conj() @ At, Bt, kept], -1))

    def _by_sample(self, rows: Tensor) -> Tensor:
        """Return `(N, groups, r, K n)` as `(N, K, groups r, n)`, or without K."""
        rows = rows.flatten(1, 2)
        return rows.unflatten(2, (self.direct.shape[1], -1)).transpose(1, 2) if self.shared else rows

    def decoupled(self) -> tuple["Link", Callable[[Tensor], Tensor]]:
        """Return a linear link that approximates this one, and the function that takes its `Q` to ours.

        This link must be at `Q = I`. Only the coupling within each group is kept. Where subcarriers differ in their
        coupling, it takes the mean.
        """
        if self.unloaded is None:
            return self, lambda Q: Q
        H, own = self.unloaded.direct, Decoupling.of(symmetric_part(self.groups.blocks(self.unloaded.S.mean(1))))
        Ft, Gh = map(self._by_group, self.unloaded.sides())
        At = own.right @ Ft
        H = Link.at_identity(H, At, (own.S @ own.left).mH @ Gh).equivalent()
        return Link.at_identity(H, At, own.right @ Gh, self.partition), lambda Q: own.outward(Q, None)[0]

    def _by_group(self, rows: Tensor) -> Tensor:
        """Return `(N, K, M, n)` as `(N, groups, r, K n)`."""
        return self.groups.split(rows.transpose(1, 2).flatten(2))

    def separated(self) -> "Link":
        """A shared link as N K links, each with a surface of its own."""
        count = self.direct.shape[1]
        At, Bt = (rows.unflatten(3, (count, -1)).movedim(3, 1).flatten(0, 1) for rows in (self.At, self.Bt))
        ports = torch.cat([At, Bt, self.Q.mT.repeat_interleave(count, 0)], -1)
        return Link(self.direct.flatten(0, 1), ports, partition=self.partition)

    def equivalent(self) -> Tensor:
        At, Bt = self._by_sample(self.At), self._by_sample(self.Bt)
        return self.direct + self._product(At.mT, Bt) if self.shared else torch.baddbmm(self.direct, At.mT, Bt)

    def _product(self, left: Tensor, right: Tensor) -> Tensor:
        """Return `left @ right`. Views of many samples would be copied, unless each candidate is taken alone."""
        if self.shared and left.is_cpu and self.ports.shape[1:].numel() > _MOST_COPIED and not tracing():
            return torch.stack([each @ other for each, other in zip(left, right, strict=True)])
        return left @ right

    def grams(self) -> tuple[Tensor, Tensor]:
        """Return `FFᴴ` and `GGᴴ`, which no step changes."""
        At, Bt = self._by_sample(self.At), self._by_sample(self.Bt)
        return At.mT @ At.conj(), Bt.mH @ Bt

    def sensitivity(self, D: Tensor) -> Tensor:
        """The diagonal blocks of `Z = Bᵀ Dᴴ A`, for which `tr(Dᴴ A X Bᵀ) = tr(Z X)`."""
        At, left = self.At, self._product(self._by_sample(self.Bt), D.mH)
        return (left.transpose(1, 2) if self.shared else left).reshape(At.shape) @ At.mT

    def jacobian(self, left: Tensor, right: Tensor) -> Tensor:
        """The derivatives of `leftᵀ Heq right` for each of n pairs of columns, in each entry of a step, `(N, P, n)`."""
        shape = (*self.ports.shape[:3], left.shape[2])
        heard, sent = (torch.bmm(x.flatten(1, 2), y).view(shape) for x, y in ((self.At, left), (self.Bt, right * 0.5j)))
        paths = heard.unsqueeze(3) * sent.unsqueeze(2)
        return self._by_entry(paths, paths.transpose(2, 3)).flatten(1, 3)

    def _by_entry(self, paths: Tensor, mirrored: Tensor) -> Tensor:
        return paths + mirrored

    def ascent(self, Z: Tensor) -> Tensor:
        """The gradient in `S` at sensitivity `Z`."""
        return ascent(Z)

    def linearised(self) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, Tensor]]]:
        """Return `Heq`, and the function that takes a gradient `D` in it to that in a step and the sensitivity `Z`."""

        def gradient(D: Tensor) -> tuple[Tensor, Tensor]:
            Z = self.sensitivity(D)
            return self.ascent(Z), Z

        return self.equivalent(), gradient

    def memory(self, stiff: bool) -> int:
        """How many steps L-BFGS should remember. Penalties and interference each add `stiff` directions."""
        return 24 if stiff else 8

    def metric(self, Z: Tensor, unit: Tensor, softness: float) -> tuple[Tensor, Tensor | None]:
        """The stiff and the soft part of the inverse curvature. `unit` is the size of one stream's sensitivity."""
        # One surface cannot remix the streams of several channels, and a user's own stream must not be.
        weights, soft = preconditioner(Z / unit, not self.shared and softness > _STIFF)
        reached = (diagonal(Z).abs().mean((1, 2)) > TINY).view(-1, 1, 1, 1)
        return weights * reached / unit, None if soft is None else soft * (softness / unit).sqrt()

    def steady_metric(self, Z: Tensor, unit: Tensor, softness: float) -> tuple[Tensor, Tensor | None]:
        """A `metric` for unrolled layers. It does not depend on the choice of `Q`, which has no derivative."""
        stiff = (_STEADY_STEP / typical_curvature(Z, self.core is None)).expand(self.Q.shape)
        return stiff, self.soft_metric(Z, _SOFT_UNIT / stiff[..., :1, :1], softness) if Z.shape[1] == 1 else None

    def soft_metric(self, Z: Tensor, unit: Tensor, softness: float) -> Tensor:
        """The directions that only remix the streams, and so take a longer step."""
        return soft_modes(Z / unit) * (softness / unit).sqrt()

    def precondition(self, weights: Tensor, soft: Tensor | None, gradient: Tensor) -> Tensor:
        """An approximate Newton step, for the two parts of a metric."""
        return precondition(weights, soft, gradient, self.core is None)

    def rotated(self, U: Tensor) -> "Link":
        """The link at `Q ← QU`."""
        return self._replace(ports=U.mT @ self.ports)._relinearised()

    def at(self, Q: Tensor, core: Tensor | None = None) -> "Link":
        """Return this link, which is at `Q = I`, at the surface that a method found."""
        return self.rotated(Q) if core is None else NonreciprocalLink.of(self.rotated(Q), core)

    def aligned_to(self, D: Tensor) -> "Link":
        """The link at the surface that maximises `Re tr(Dᴴ Heq)`, roughly."""
        return self.rotated(self.groups.each(partial(project_quickly, tolerance=1e-2), self.sensitivity(D).conj()))

    def random_rotation(self, *seeds: Sequence[int]) -> Tensor:
        """A uniformly random unitary block for each group, from one seed for all the channels, or from one for each."""
        return random_unitaries(seeds, self.groups, self.ports.shape[2]).squeeze(0).to(self.ports)

    def random(self, *seeds: Sequence[int]) -> "Link":
        """The link at a uniformly random surface, for the seeds of `random_rotation`."""
        return self.rotated(self.random_rotation(*seeds))

    def random_starts(self, seed: int, draws: Iterable[int]) -> list["Link"]:
        """The link at a random surface for each of `draws`.

        The best coupled surfaces often lie on resonances, which fill so little of the space that few uniform starts
        reach one. So the starts are drawn toward each group's own resonance, from not at all to nearly as sharply as
        the whole surface resonates.
        """
        turns = [self.random_rotation((seed, draw)) for draw in draws]
        if self.unloaded is None or self.unloaded.bounces or not turns:
            return [self.rotated(U) for U in turns]
        S = self.unloaded.S.mean(1)
        own = symmetric_part(self.groups.blocks(S))
        own = own / singular_values(own)[..., :1, None].clamp_min(TINY)
        own = own * singular_values(S)[:, 0].clamp_max(1).view(-1, 1, 1, 1)
        pulls = cycle(_PULLS)
        return [self.rotated(Decoupling.of(own * next(pulls)).outward(U.expand_as(own), None)[0]) for U in turns]

    def mixed(self, fresh: "Link", share: float, rng: np.random.Generator) -> "Link":
        """A neighbour of this surface, which takes about this `share` of its groups from the `fresh` one."""
        groups = self.ports.shape[1]
        anew = torch.from_numpy(rng.permutation(groups) + rng.uniform() < share * groups).to(self.ports.device)
        return self._replace(ports=torch.where(anew[:, None, None], fresh.ports, self.ports))._relinearised()

    def for_power(self, share: float) -> "Link":
        """The surface that suits a transmitter which sends this `share` of its present power."""
        return self

    def at_origin(self) -> "Link":
        """Return the same channels at `Q = I`, and without a core."""
        if self.unloaded is not None:
            return Link.unreduced(self.unloaded, self.groups)
        Bt, back = self.Bt if self.core is None else self.core.mH @ self.Bt, self.Q.conj()
        return Link.at_identity(self.direct, back @ self.At, back @ Bt, self.partition)

    def stepped(self, S: Tensor, symmetrise: bool = False) -> Self:
        """The link after a Cayley step along `S`, or along its symmetric part."""
        return self._replace(ports=cayley((S + S.mT) / 2 if symmetrise else S, self.ports))._relinearised()


class TappedLink(Link):
    """A shared link whose K samples mix a few, as subcarriers mix taps: `Aₖ = Σₗ cₖₗ Aₗ`, and likewise `B`.

    `ports` holds the rows of the L taps alone, and `mixing` is `c`, `(N, K, L)`.
    """

    @property
    def widths(self) -> tuple[int, int]:
        (nr, nt), taps = self.direct.shape[2:], self.mixing.shape[2]
        return taps * nr, taps * nt

    def _by_sample(self, rows: Tensor) -> Tensor:
        return torch.einsum("bkl,brln->bkrn", self.mixing, rows.flatten(1, 2).unflatten(2, (self.mixing.shape[2], -1)))

    def equivalent(self) -> Tensor:
        (count, _, nr, nt), taps = self.direct.shape, self.mixing.shape[2]
        pairs = torch.bmm(self.At.flatten(1, 2).mT, self.Bt.flatten(1, 2))
        halves = torch.bmm(self.mixing, pairs.view(count, taps, -1)).view(count, -1, nr, taps, nt)
        return self.direct + (halves * self.mixing[:, :, None, :, None]).sum(3)

    def sensitivity(self, D: Tensor) -> Tensor:
        halves = (D.conj().unsqueeze(3) * self.mixing[:, :, None, :, None]).flatten(2)
        pairs = torch.bmm(self.mixing.mT, halves).view(len(D), *self.widths)
        left = torch.bmm(self.Bt.flatten(1, 2), pairs.mT).view(self.At.shape)
        return left @ self.At.mT if left.shape[2] > 1 else (left * self.At).sum(-1, keepdim=True)


class NonreciprocalLink(Link):
    """A link through a surface without symmetry: `Θ = QTQᵀ` with `T` unitary, and `Bᵀ = TQᵀGᴴ`.

    `ports` is `[Aᵀ | Bᵀ | T | Qᵀ]`. A step is `T ← exp(jX) T`, with `X` Hermitian. Any real `S` stands for one: its
    symmetric part is `Re X`, and the rest is `Im X`.
    """

    @classmethod
    def of(cls, link: Link, core: Tensor | None = None) -> "NonreciprocalLink":
        """A symmetric link, with `core` put into its surface."""
        T = identity(link.Q).expand_as(link.Q) if core is None else core.expand_as(link.Q)
        return cls._make(link._replace(ports=torch.cat([link.At, T @ link.Bt, T, link.Q.mT], -1)))._relinearised()

    @property
    def core(self) -> Tensor:
        return self.ports.narrow(-1, sum(self.widths), self.ports.shape[2])

    def _by_entry(self, paths: Tensor, mirrored: Tensor) -> Tensor:
        return (1 + 1j) * paths + (1 - 1j) * mirrored

    def ascent(self, Z: Tensor) -> Tensor:
        return hermitian_ascent(Z)

    def stepped(self, S: Tensor, symmetrise: bool = False) -> Self:
        moving = self.ports[..., self.widths[0] : -self.ports.shape[2]]
        return self._replace(ports=torch.cat([self.At, hermitian_cayley(S, moving), self.Q.mT], -1))._relinearised()

    def aligned_to(self, D: Tensor) -> "NonreciprocalLink":
        Z = self.sensitivity(D)
        return self.core_rotated(self.groups.each(polar, Z.mH + 1e-9 * identity(Z)))

    def random(self, *seeds: Sequence[int]) -> "NonreciprocalLink":
        return self.core_rotated(self.random_rotation(*seeds))

    def random_starts(self, seed: int, draws: Iterable[int]) -> list[Link]:
        return [self.random((seed, draw)) for draw in draws]

    def core_rotated(self, U: Tensor) -> "NonreciprocalLink":
        """The link at `T ← UT`."""
        return self._replace(ports=torch.cat([self.At, U @ self.Bt, U @ self.core, self.Q.mT], -1))._relinearised()
