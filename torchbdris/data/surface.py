"""A batch of surfaces, in factored form or as the matrices that users pass in.

`Surface` puts either form into a channel. The functions after it convert between the forms, say how far a surface is
from what can be built beyond the rounding of its numbers, and find the network of susceptances that realises it.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.core import coupling, surface, trees
from torchbdris.core.autodiff import constant, exporting, require, tracing, unwrapped
from torchbdris.core.boundary import eager
from torchbdris.core.coupling import UnloadedLink
from torchbdris.core.decompositions import singular_values, svd
from torchbdris.core.linalg import identity, newton_schulz
from torchbdris.core.partition import Partition
from torchbdris.core.seeding import gaussian
from torchbdris.core.surface import diagonal_blocks
from torchbdris.core.takagi import project, project_range
from torchbdris.data.channel import Channel, coupling_of, require_separate_links
from torchbdris.data.checks import (
    Array,
    as_matrices,
    as_tensor,
    beyond,
    broadcast_batch,
    in_realisation,
    worst,
)
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.memory import COMPLEX_BYTES, Footprint, require_memory

# Some hundred roundings in single precision, as `matrix_exp` or an inverse leaves. It adds 3e-4 bit to a stream.
SINGLE, _DOUBLE = 1e-4, 1e-8
# A group of at least this size is tried for a low rank, with a sketch of so many columns.
_LARGE_GROUP, _SKETCH = 32, 18


class Surface(NamedTuple):
    """A batch of surfaces, as a factor or as plain blocks. Both tensors have three axes beyond the batch.

    Attributes:
        factor: `V`, `(..., groups, k, r)`, as in `core/surface.py`; or `None` for plain blocks.
        core: the core, if there is one. Without a factor it is the diagonal blocks of `Θ`, `(..., groups, k, k)`;
            a whole matrix is one block.

    Example:
        >>> tb.extending.Surface.of(tb.diagonal(torch.ones(3, 8))).blocks().shape
        torch.Size([3, 8, 1, 1])
    """

    factor: Tensor | None
    core: Tensor | None = None

    @classmethod
    def of(cls, theta: Any, name: str = "theta", device: torch.device | None = None) -> "Surface":
        """Make a surface from any finite square matrices, or a `tb.diagonal`. An array goes to `device`."""
        if isinstance(theta, Diagonal):
            return cls(None, theta.on(device)[..., None, None])
        matrix = as_matrices(theta, name, device)
        if matrix.shape[-2] != matrix.shape[-1]:
            raise ValueError(f"{name} must be square, (..., M, M); got shape {tuple(matrix.shape)}")
        return cls(None, matrix.unsqueeze(-3))

    @property
    def leading(self) -> Tensor:
        """The tensor whose rows are the elements."""
        return trees.leaves(self)[0]

    @property
    def batch_shape(self) -> torch.Size:
        return self.leading.shape[:-3]

    @property
    def elements(self) -> int:
        return self.leading.shape[-3:-1].numel()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense `Θ`."""
        return (*self.batch_shape, self.elements, self.elements)

    @property
    def group_size(self) -> int:
        """The size of a group.

        For a matrix, it is that of the smallest equal diagonal blocks that hold all the nonzero entries.
        """
        if self.factor is not None:
            return self.factor.shape[-2]
        return int(self.smallest_groups())

    @property
    def is_diagonal(self) -> bool:
        """Whether it is held as blocks of one element."""
        return self.leading.shape[-2] == 1

    def smallest_groups(self) -> Tensor:
        """The `group_size` of a matrix, as a tensor."""
        size = self.leading.shape[-1]
        used = (distinct(unwrapped(self.leading)) != 0).reshape(-1, size, size).any(0)
        index = torch.arange(1, size + 1, device=used.device)
        # Whether a group may end after each element, and whether each group of each size does.
        ends = ((used | used.T) * index).amax(1).cummax(0).values <= index
        fits = (ends | (index % index[:, None] != 0)).all(1) & (size % index == 0)
        return torch.where(fits, index, size).min()

    def spanning(self) -> "Surface":
        """Add a last batch axis of length 1, so that each surface serves that whole axis of a channel."""
        return trees.each(lambda x: x.unsqueeze(-4), self)

    def expanded(self, batch: Sequence[int]) -> "Surface":
        return trees.each(lambda x: x.expand(*batch, -1, -1, -1), self)

    def compact(self) -> "Surface":
        """Drop the copies that `expanded` stands for, unless each needs its own gradient."""
        return trees.each(lambda x: x if x.requires_grad else distinct(x, 3), self)

    def check_fit(self, channel: Channel, name: str) -> None:
        if self.elements != channel.elements:
            raise ValueError(f"{name} has M={self.elements} elements, but the channel has M={channel.elements}")
        if self.leading.device != channel.device:
            raise ValueError(f"{name} is on {self.leading.device}, but the channel is on {channel.device}")
        if channel.cascaded and self.group_size > 1:
            require_separate_links(channel, f"{name} with groups of {self.group_size}")

    def scatter(self, columns: Tensor) -> Tensor:
        """Return `Θ columns`."""
        if self.factor is not None:
            return surface.scatter(self.factor, columns, self.core)
        return surface.scatter_blocks(self.leading.to(columns.dtype), columns)

    def outgoing(self, S: Tensor | None, columns: Tensor) -> Tensor:
        """Return `(I − ΘS)⁻¹ Θ columns`, for `columns` in double precision."""
        if S is None:
            return self.scatter(columns)
        wide = trees.each(lambda x: x.to(torch.complex128), self)
        batch, S = broadcast_batch(surface=self.batch_shape, coupling=S.shape[:-2]), S.to(torch.complex128)
        what = f"putting surfaces into a batch of shape {batch} with a coupling"
        if wide.factor is not None and wide.factor.shape[-3] == 1 and 3 * wide.factor.shape[-1] < self.elements:
            Footprint(3 * wide.factor.shape[-2:].numel()).require(what, math.prod(batch))  # The rank of Θ − I is 3r.
            return coupling.outgoing_from_factor(wide.factor, wide.core, S, columns)
        Footprint(self.elements**2).require(what, math.prod(batch))
        return coupling.outgoing(wide.blocks(), S, columns)

    def equivalent(self, channel: Channel) -> Tensor:
        """Return `H + F Θ Gᴴ`, or `H + F (I − ΘS)⁻¹ Θ Gᴴ`, in double precision."""
        batch = broadcast_batch(surface=self.batch_shape, channel=channel.batch_shape)
        entries = math.prod(batch) * (channel.elements + channel.rx_antennas) * channel.tx_antennas
        require_memory(entries * COMPLEX_BYTES, f"putting surfaces into a batch of shape {batch}")
        H, F, G = (link.to(torch.complex128) for link in (channel.H, channel.F, channel.G))
        V, core = compact = self.compact()
        if (coupled := coupling_of(channel)) is not None:
            reflected = surface.product(F, compact.outgoing(coupled.S, G.mH))
        elif V is not None:
            reflected = surface.reflected(V, F, G, core)
        else:
            require_memory(compact.leading.numel() * COMPLEX_BYTES, f"surfaces of shape {self.shape}")
            reflected = surface.product(F, compact.scatter(G.mH))
        return (H + reflected).expand(*batch, -1, -1)

    def through(self, unloaded: UnloadedLink) -> Tensor:
        """Return `Heq`, with one of N surfaces in each of N links."""
        Gh = unloaded.sides()[1]
        if unloaded.bounces:
            return unloaded.plus(unloaded.outgoing(self.blocks(), Gh))
        return unloaded.plus(self.spanning().outgoing(unloaded.S, Gh))

    def difference(self, other: "Surface") -> Tensor:
        """Return this surface less the `other`, in the smallest equal blocks that hold both."""
        common = Partition(self.elements, math.lcm(self.leading.shape[-2], other.leading.shape[-2]))
        return self.blocks_of(common) - other.blocks_of(common)

    def blocks(self) -> Tensor:
        """The diagonal blocks of `Θ`, `(..., groups, k, k)`."""
        if self.factor is None:
            return self.leading
        size, rank = self.factor.shape[-2:]
        left, right = surface.low_rank(self.factor.to(torch.complex128), self.core)
        blocks = left @ right.mT
        if rank < size:
            blocks.diagonal(dim1=-2, dim2=-1).add_(1)
        return blocks.to(self.factor.dtype)

    def dense(self) -> Tensor:
        """Return `Θ`, `(..., M, M)`."""
        if self.factor is not None or self.leading.shape[-3] > 1:
            what = f"the dense surface of shape {self.shape}, which the solution holds compactly,"
            require_memory(math.prod(self.shape) * COMPLEX_BYTES, what)
        return surface.block_diagonal(self.blocks())

    def blocks_of(self, partition: Partition) -> Tensor:
        """The part of `Θ` that lies in each group, `(..., groups, size, size)`."""
        size = self.leading.shape[-2]
        if partition.regular and partition.size % size == 0:
            count = partition.size // size
            if count > 1:
                require_memory(
                    self.batch_shape.numel() * self.elements * partition.size * COMPLEX_BYTES,
                    f"a surface in {partition}",
                )
            return surface.block_diagonal(self.blocks().unflatten(-3, (-1, count)))
        if partition.regular and size % partition.size == 0:
            return surface.diagonal_blocks(self.blocks(), partition.size).flatten(-4, -3)
        padded = self.batch_shape.numel() * partition.count * partition.size**2
        require_memory(padded * COMPLEX_BYTES, f"a surface in {partition}, each as large as the largest,")
        return partition.blocks(self.dense())


@eager
def diagonal(entries: Array) -> Diagonal:
    """Return the diagonal surface `Θ = diag(entries)`, for the reflections `entries` `(..., M)`.

    You can pass it wherever a `Θ` is taken. It holds M numbers in place of M², and is differentiable in them. Its
    attribute `theta` is the dense matrix.

    Example:
        >>> tb.diagonal(torch.exp(1j * torch.rand(5, 16))).theta.shape
        torch.Size([5, 16, 16])
    """
    vectors = as_tensor(entries, "entries")
    if not vectors.ndim or not vectors.numel():
        raise ValueError(f"entries must be reflections, (..., M), not empty; got shape {tuple(vectors.shape)}")
    return Diagonal(as_matrices(vectors[..., None], "entries")[..., 0], placed=isinstance(entries, Tensor))


def distinct(tensor: Tensor, axes: int = 2) -> Tensor:
    """The values of `tensor`, with length 1 on each batch axis along which it was only expanded."""
    strides = () if tracing() else tensor.stride()[: tensor.ndim - axes]
    return tensor.detach()[tuple(slice(None if stride else 1) for stride in strides)]


def nearest(given: Surface, partition: Partition, dtype: torch.dtype | None = None) -> Tensor:
    """The factor of the symmetric unitary surface with these groups that is nearest to the `given` one."""
    blocks = given.blocks_of(partition)
    Footprint(formed=blocks.numel()).require(f"projecting blocks of shape {tuple(blocks.shape)}")
    return partition.each(project, blocks.to(torch.complex128)).to(dtype or blocks.dtype)


def nearest_for(channel: Channel, given: Surface, partition: Partition) -> Surface:
    """Return that surface, as far as `channel` can tell.

    A network's proposal is often made of the channel, such as `FᴴDG`. It then has a low rank, and decides all that the
    antennas see. The rest of the factor is not computed, which takes the cost from M³ to M².
    """
    large = partition.count == 1 and partition.size >= _LARGE_GROUP
    if large and given.batch_shape == channel.batch_shape and coupling_of(channel) is None and not tracing():
        X, error = given.blocks_of(partition).to(torch.complex128), torch.finfo(given.leading.dtype).eps ** 0.7
        V = project_range(X, gaussian((0,), X, partition.size, _SKETCH), error)
        if V is not None and surface.lies_within(torch.cat([channel.F, channel.G.conj()], -2), V.squeeze(-3), error):
            return Surface(V)
    return from_factor(nearest(given, partition, torch.complex128), None, partition)


def from_factor(V: Tensor, core: Tensor | None, partition: Partition) -> Surface:
    """Return the surface for a factor and a core.

    Only equal groups of neighbours have a compact form, so others become a matrix.
    """
    if partition.regular:
        return Surface(V, core)
    require_memory(V.shape[:-3].numel() * partition.elements**2 * COMPLEX_BYTES, f"the dense surfaces of {partition}")
    left, right = map(partition.joined, surface.low_rank(V, core))
    group = torch.from_numpy(partition.labels).to(V.device)
    theta = left @ right.mT * (group[:, None] == group)
    return Surface(None, (theta + identity(theta) if V.shape[-1] < V.shape[-2] else theta).unsqueeze(-3))


def rounding(tensor: Tensor) -> float:
    """The relative error to allow. Numbers that were widened from single precision count as single."""
    values = distinct(tensor)
    return SINGLE if exporting() or (values.to(torch.complex64) == values).all() else _DOUBLE


def check_passive(surface: Surface, slack: float = 0.0, name: str = "the surface") -> None:
    """Raise if any surface gives out more power than it receives. `slack` is the least rounding to allow."""
    V, core = surface
    if V is not None:
        V = distinct(V, 3)
        wide = V.to(torch.complex128)
        gram = wide.mH @ wide
        # A square factor may also be zero, for no surface.
        target = identity(V) * (gram.any((-2, -1), keepdim=True) if V.shape[-1] == V.shape[-2] else 1)
        fault = "the surface's factor is not orthonormal"
        if found := beyond((gram - target).abs().amax((-3, -2, -1)), rounding(V), fault):
            raise ValueError(f"{fault}: VᴴV − I reaches {found[0]:.3g}{found[1]}")
    if core is not None and exporting():
        require(singular_values(core.detach()) <= 1 + SINGLE, f"{name} amplifies")
    elif core is not None:
        blocks = core if V is not None else diagonal_blocks(distinct(core, 3), surface.group_size).flatten(-4, -3)
        constant(lambda plain: _check_gain(plain, slack, name), blocks)


def _check_gain(blocks: Tensor, slack: float, name: str) -> None:
    limit, wide = 1 + max(rounding(blocks), slack), blocks.to(torch.complex128)
    # Cholesky answers at a tenth of the cost of the singular values.
    if torch.linalg.cholesky_ex(limit**2 * identity(wide) - wide.mH @ wide).info.any():
        gain, place = worst(torch.linalg.matrix_norm(wide, 2).amax(-1))
        raise ValueError(
            f"{name} amplifies: its largest singular value is {gain:.9g}{place}, and that of a passive one is at "
            "most 1. tb.nn.Projection maps any matrix to a feasible one, and tb.architectures.Active models amplifiers"
        )


def violations(
    surface: Surface, groups: Partition, *, symmetric: bool = True, lossless: bool = False, slack: float = 0.0
) -> list[str]:
    """Describe each way in which `surface` is not of this kind. Having no surface at all is no fault."""
    size, whole = surface.leading.shape[-2], surface.elements
    inside = groups.size % size == 0 if groups.regular else Partition(whole, size).within(groups)
    # A factor is lossless, and symmetric unless it has a core.
    if inside and not (symmetric and surface.core is not None) and not (lossless and surface.factor is None):
        return []
    theta = distinct(surface.blocks(), 3) if inside else distinct(surface.dense()).unsqueeze(-3)
    errors = {}
    if not inside:
        group = torch.from_numpy(groups.labels).to(theta.device)
        errors[f"it joins elements outside {groups}: an entry there"] = theta * (group[:, None] != group)
    if symmetric:
        errors["it is not symmetric: Θ − Θᵀ"] = theta - theta.mT
    if lossless:
        errors["it is not lossless: ΘᴴΘ − I"] = (theta.mH @ theta - identity(theta)) * has_surface(theta)
    return beyond_rounding(errors, surface, slack)


def is_symmetric(surface: Surface) -> bool:
    """Whether `Θ = Θᵀ`, up to the rounding of single precision."""
    return not violations(surface, Partition(surface.elements, surface.elements), slack=SINGLE)


def has_surface(blocks: Tensor) -> Tensor:
    """Whether each of a batch has a surface at all, `(..., 1, 1, 1)`."""
    return blocks.detach().any((-3, -2, -1), keepdim=True)


def beyond_rounding(errors: dict[str, Tensor], surface: Surface, slack: float = 0.0) -> list[str]:
    """Describe those of the named `errors` `(..., groups, k, k)` that the rounding of `surface` does not explain."""
    tolerance = max(rounding(surface.leading), slack)
    found = {text: beyond(x.abs().amax((-3, -2, -1)), tolerance, f"{text} is not zero") for text, x in errors.items()}
    return [f"{text} reaches {each[0]:.3g}{each[1]}" for text, each in found.items() if each]


def susceptance(factor: Tensor, impedance: float) -> Tensor:
    """The real symmetric `B` of least norm whose `Θ = (I + jZ₀B)⁻¹ (I − jZ₀B)` acts like the factor's, per group.

    `Θ V* = V` is the same as `Z₀B Re V = −Im V`. That fixes `B` on the span of `Re V`; the rest is set to zero.
    """
    require_memory(factor.shape[:-1].numel() * factor.shape[-2] * COMPLEX_BYTES, "the susceptance matrix")
    V = factor.detach().to(torch.complex128)
    # One Newton-Schulz step restores the orthonormality that single precision rounds away.
    V = newton_schulz(V)
    E, cosines, Ot = svd(V.real)
    infinite = cosines[..., -1] < torch.finfo(factor.dtype).eps ** (2 / 3)
    if infinite.any():
        *realisation, group = infinite.nonzero()[0].tolist()
        raise ValueError(
            f"no finite susceptance realises group {group}{in_realisation(realisation)}: its scattering matrix has an "
            "eigenvalue of -1, a short circuit, inside the reduced space, where the rest of the surface cannot move it"
        )
    tangents = V.imag @ Ot.mT / cosines[..., None, :]
    core = E.mT @ tangents
    outside = tangents - E @ core
    # `core` is symmetric. Its lower triangle was divided by the larger cosines, so it is the more accurate one.
    half = (E @ (core.tril() + core.tril(-1).mT) / 2 + outside) @ E.mT
    return (-(half + half.mT) / impedance).to(factor.dtype.to_real())
