"""The three links of a BD-RIS channel, and what passes between its elements."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.autodiff import exporting, unwrapped
from torchbdris.core.boundary import eager, warn_caller
from torchbdris.core.coupling import Coupling
from torchbdris.core.linalg import identity, inverted
from torchbdris.core.partition import Partition
from torchbdris.core.surface import product
from torchbdris.data.batched import Links, deduplicated, map_shared, registered
from torchbdris.data.checks import Array, as_hertz, as_matrices, broadcast_batch, check_flag, check_impedance
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.system import (
    Sizes,
    System,
    check_between,
    check_coupling,
    check_sides,
    check_surfaces,
    common,
    is_one_way,
    most_bounces,
)

Kind = TypeVar("Kind", bound=Links)

# What a batch may share, and how many axes each has beyond it.
_SHARED = {"coupling": 2, "frequencies": 0}
_ONE_WAY = (
    "the coupling is much stronger one way than the other, which that of a reciprocal array is not. Every rate is that "
    "of this S, but a fully connected surface is designed for its symmetric part. If it is a link from one surface to "
    "another, pass surfaces= and between="
)


@registered
class Channel(Links):
    """A batch of links `Heq = H + F Θ Gᴴ`, or with a coupling `S`, `Heq = H + F (I − ΘS)⁻¹ Θ Gᴴ`.

    Args:
        H: transmitter to receiver, `(..., Nr, Nt)`, or `None` if that link is blocked.
        F: surface to receiver, `(..., Nr, M)`.
        G: transmitter to surface, `(..., Nt, M)`. It enters conjugated and transposed.
        coupling: `S`, the scattering matrix of the unloaded elements, `(..., M, M)`. It must be passive.
        frequencies: each channel's, in hertz, `(...)`. Lossy parts are tuned for them.
        impedance: the reference of these S-parameters and of `Θ`, in ohms. Circuits are built for it.
        surfaces: how many consecutive elements each of several surfaces has. By default all form one.
        between: maps `(i, j)` to the link `(..., Mᵢ, Mⱼ)` that carries what surface j reflects on to surface i. These
            are blocks of `S` too. They run one way, so they may form no cycle.
        cascaded: only each element's product of `F` and `G` is known, as from a measurement of a diagonal surface.
            Whatever would depend on how that product is split, such as any other architecture, is then refused.
        users: each user's antennas, which are consecutive rows of `H` and `F`, such as `[1, 1, 2]`. Users do not
            cooperate. By default the link has one receiver.
        transmitters: each base station's antennas, which are consecutive columns of `H`. Each has its own power.
        uplink: whether the users transmit. They are then the columns of `H`, and the base stations are its rows.
        subcarriers: the length of the last batch axis, or `True`, if that axis holds subcarriers. They share one
            surface.
        estimated: whether these links are an estimate. A design for them then keeps its precoder in `tb.assess`.

    With no objective, `tb.solve` maximises the sum rate of the system that these arguments describe.

    Tensors and arrays both work. The batch axes broadcast, and the widest precision among the matrices is kept.
    `coupling`, `between` and `frequencies` are held in the smallest shape that broadcasts against the batch.

    A channel has `len`, indexing over the batch, `to`, `cpu`, `detach` and `cat`, and a `DataLoader` can stack it. All
    of these keep its system. The links are plain ratios of amplitudes, so they must include the path loss.

    The largest singular value of `S` must be 1e-10 below 1, or 1e-4 in complex64. An entry of `S − Sᵀ` may reach 0.02.
    The surface is then designed for the symmetric part, and every rate is that of your `S`. If the coupling is much
    stronger one way than the other, there is a warning, and groups are designed for `S` itself.

    Example:
        >>> H, F, G = (torch.randn(5, *shape, dtype=torch.complex128) for shape in [(2, 4), (2, 16), (4, 16)])
        >>> tb.Channel(H, F, G)
        Channel(batch=(5,), Nr=2, Nt=4, M=16, torch.complex128, cpu)
        >>> tb.Channel(H, F, G, users=[1, 1], subcarriers=5)
        Channel(batch=(5,), Nr=2, Nt=4, M=16, 5 subcarriers, users=[1, 1], torch.complex128, cpu)
    """

    _OWN = ("H", "F", "G")
    coupling: Tensor | None = None
    frequencies: Tensor | None = None
    impedance: float | None = None
    cascaded: bool = False
    # None stands for the usual case, which is also what a pickled channel without these attributes has.
    _surfaces: tuple[int, ...] | None = None
    _between: dict[tuple[int, int], Tensor] | None = None

    @eager
    def __init__(
        self,
        H: Array | None,
        F: Array,
        G: Array,
        coupling: Array | None = None,
        *,
        frequencies: Array | float | str | None = None,
        impedance: float | str | None = None,
        surfaces: Sequence[int] | None = None,
        between: Mapping[tuple[int, int], Array] | None = None,
        cascaded: bool = False,
        users: Sequence[int] | None = None,
        transmitters: Sequence[int] | None = None,
        uplink: bool = False,
        subcarriers: int | None = None,
        estimated: bool = False,
    ) -> None:
        self.cascaded = check_flag(cascaded, "cascaded")
        if cascaded and (coupling is not None or between):
            require_separate_links(self, "a coupling or a link between surfaces")
        self.impedance = None if impedance is None else check_impedance(impedance)
        bounces = between.values() if isinstance(between, Mapping) else ()
        device = common_device("a channel", H, F, G, coupling, *bounces)
        F = as_matrices(F, "F (surface to receiver)", device)
        G = as_matrices(G, "G (transmitter to surface)", device)
        size = (F.shape[-2], G.shape[-2])
        H = F.new_zeros(size) if H is None else as_matrices(H, "H (the direct link)", device)
        if H.shape[-2:] != size or F.shape[-1] != G.shape[-1]:
            raise ValueError(
                "mismatched shapes: H, F and G must be (..., Nr, Nt), (..., Nr, M) and (..., Nt, M); "
                f"got {tuple(H.shape)}, {tuple(F.shape)} and {tuple(G.shape)}"
            )
        matrices = {"H": H, "F": F, "G": G}
        if coupling is not None:
            matrices["coupling"] = S = as_matrices(coupling, "the coupling", device)
            if S.shape[-2:] != (F.shape[-1],) * 2:
                raise ValueError(f"the coupling must be (..., M, M) with M={F.shape[-1]}; got shape {tuple(S.shape)}")
        self._surfaces = check_surfaces(surfaces, F.shape[-1])
        links = {} if between is None else check_between(between, self._surfaces, device)
        matrices |= {f"between{list(pair)}": D for pair, D in links.items()}
        shapes = {name: matrix.shape[:-2] for name, matrix in matrices.items()}
        if frequencies is not None:
            hertz = as_hertz(frequencies, "frequencies", F.device)
            shapes["frequencies"] = hertz.shape
            self.frequencies = hertz if hertz.numel() == 1 else deduplicated(hertz, 0)
        batch = broadcast_batch(**shapes)
        dtype = reduce(torch.promote_types, (matrix.dtype for matrix in matrices.values()))
        self.H, self.F, self.G = (link.to(dtype).expand(*batch, -1, -1) for link in (H, F, G))
        system = System.of(self.H.shape, users, transmitters, uplink, subcarriers)
        self._system = system._replace(estimated=check_flag(estimated, "estimated"))
        if coupling is not None:
            self.coupling = deduplicated(S, 2).to(dtype).contiguous()
            check_coupling(self.coupling)
            if is_one_way(self.coupling):
                warn_caller(_ONE_WAY)
        self._between = {pair: deduplicated(D, 2).to(dtype) for pair, D in links.items()}

    @classmethod
    @eager
    def from_impedances(
        cls, Z_RT: Array | None, Z_RI: Array, Z_IT: Array, Z_II: Array, impedance: float | str = 50.0, **system: Any
    ) -> Self:
        """Build a coupled channel from impedances, for the link `(Z_RT − Z_RI (Z_II + Z)⁻¹ Z_IT) / 2Z₀`.

        Here `Z = Z₀ (I + Θ)(I − Θ)⁻¹` is the network that loads the elements.

        Args:
            Z_RT: transmitter to receiver, in ohms, `(..., Nr, Nt)`, or `None` if that is zero.
            Z_RI: surface to receiver, `(..., Nr, M)`.
            Z_IT: transmitter to surface, `(..., M, Nt)`.
            Z_II: the self and mutual impedances of the elements, `(..., M, M)`.
            impedance: the reference `Z₀`, to which the antennas at both ends are matched.
            system: further keywords of `Channel`, such as `users` and `subcarriers`.

        Example:
            >>> Z_II = [[73 + 42j, -12 - 30j], [-12 - 30j, 73 + 42j]]  # Two dipoles, half a wavelength apart.
            >>> tb.Channel.from_impedances(None, [[0.1, 0.1j]], [[0.1], [-0.1]], Z_II).coupling.shape
            torch.Size([2, 2])
        """
        given = {"Z_RT": Z_RT, "Z_RI": Z_RI, "Z_IT": Z_IT, "Z_II": Z_II}
        Z0, device = check_impedance(impedance), common_device("a channel", *given.values())
        Z = {name: as_matrices(x, name, device) for name, x in given.items() if x is not None or name != "Z_RT"}
        (nr, elements), nt = Z["Z_RI"].shape[-2:], Z["Z_IT"].shape[-1]
        sizes = {"Z_RT": (nr, nt), "Z_RI": (nr, elements), "Z_IT": (elements, nt), "Z_II": (elements, elements)}
        if any(matrix.shape[-2:] != sizes[name] for name, matrix in Z.items()):
            raise ValueError(
                "mismatched shapes: Z_RT, Z_RI, Z_IT and Z_II must be (..., Nr, Nt), (..., Nr, M), (..., M, Nt) and "
                f"(..., M, M); got {', '.join(f'{name} {tuple(matrix.shape)}' for name, matrix in Z.items())}"
            )
        broadcast_batch(**{name: matrix.shape[:-2] for name, matrix in Z.items()})
        dtype = reduce(torch.promote_types, (matrix.dtype for matrix in Z.values()))
        *direct, to_receiver, from_transmitter, mutual = (matrix.to(torch.complex128) / Z0 for matrix in Z.values())
        N = inverted(mutual + identity(mutual))
        F = product(to_receiver, N)
        H = (sum(direct) - product(F, from_transmitter)) / 2
        G, S = product(N, from_transmitter).mH.resolve_conj(), identity(N) - 2 * N
        return cls(H.to(dtype), F.to(dtype), G.to(dtype), S.to(dtype), impedance=Z0, **system)

    @classmethod
    @eager
    def two_sided(cls, H: Array | None, F: Array, G: Array, sides: Sequence[int], **system: Any) -> Self:
        """Build the channel of a surface with two faces, such as a STAR surface, from the links of its cells.

        Each cell gets two ports, the front one first, so the channel has twice as many `elements` as there are cells.
        The base stations are in front. A user in front hears each cell's reflection `Θ[2m, 2m]`, and a user behind
        hears its transmission `Θ[2m + 1, 2m]`.

        Args:
            H: transmitter to receiver, `(..., Nr, Nt)`, or `None` if that link is blocked.
            F: cells to receiver, `(..., Nr, cells)`.
            G: transmitter to cells, `(..., Nt, cells)`. It enters conjugated and transposed.
            sides: for each user, 0 if it is in front and 1 if it is behind. Unless `users` says otherwise, each user
                has one antenna. One entry for each antenna of the users works too.
            system: further keywords of `Channel`, such as `users` and `uplink`. `coupling`, `surfaces` and `between`
                count ports, not cells.

        Example:
            >>> tb.Channel.two_sided(None, torch.randn(3, 8), torch.randn(4, 8), sides=[0, 1], users=[1, 2])
            Channel(batch=(), Nr=3, Nt=4, M=16, users=[1, 2], torch.complex64, cpu)
        """
        cells, uplink = Channel(H, F, G), check_flag(system.get("uplink", False), "uplink")
        of_users, of_stations = (cells.G, cells.F) if uplink else (cells.F, cells.G)
        users = System.of(cells.H.shape, system.pop("users", None), None, uplink, None).users
        users = users or (1,) * of_users.shape[-2]
        behind = torch.tensor(check_sides(sides, users), device=cells.device)[:, None]
        faces = (of_users * ~behind, of_users * behind), (of_stations, torch.zeros_like(of_stations))
        F, G = (torch.stack(pair, -1).flatten(-2) for pair in (faces[::-1] if uplink else faces))
        return cls(cells.H, F, G, users=users, **system)

    def uncoupled(self) -> Self:
        """Return the same links without the mutual coupling, for a design that ignores it."""
        channel = copy.copy(self)
        channel.coupling = None
        return channel

    @eager
    def reversed(self) -> "Channel":
        """Return the link in the other direction: the uplink of a downlink, or the downlink of an uplink.

        For a symmetric `Θ` and coupling, its `Heq` is the transpose.
        """
        between = {(j, i): D.mT for (i, j), D in self.between.items()}
        links = self.H.mT, self.G.conj_physical(), self.F.conj_physical()
        return with_links(self, *links, between=between)._with(uplink=not self.uplink)

    @property
    def estimated(self) -> bool:
        """Whether these links are an estimate of the true ones."""
        return self._system.estimated

    @property
    def aged(self) -> bool:
        """Whether these links are those of a moment after the measurement."""
        return self._system.aged

    @property
    def sounded(self) -> Sizes | None:
        """For an estimate from pilots, the groups that the patterns had, as the `sizes` of `Groups`.

        `tb.solve` defaults to those groups, and refuses larger ones, of which the pilots say nothing.
        """
        return self._system.sounded

    @property
    def surfaces(self) -> tuple[int, ...]:
        """The number of elements of each surface."""
        return self._surfaces or (self.elements,)

    @property
    def one_sided(self) -> bool:
        """Whether some antenna reaches all the elements, and so they cannot be the ports of two faces.

        An estimate from pilots does not show that, since its error is in every entry.
        """
        links = (unwrapped(link) != 0 for link in (self.F, self.G))
        return not (self.sounded or exporting()) and any(link.all(-1).any() for link in links)

    @property
    def between(self) -> dict[tuple[int, int], Tensor]:
        """The links `(..., Mᵢ, Mⱼ)` from surface j to surface i, under the keys `(i, j)`."""
        return dict(self._between or {})

    @property
    def batch_shape(self) -> torch.Size:
        """The batch axes `(...)`."""
        return self.H.shape[:-2]

    @property
    def elements(self) -> int:
        """The number M of elements."""
        return self.F.shape[-1]

    def _sizes(self) -> str:
        return f"Nr={self.rx_antennas}, Nt={self.tx_antennas}, M={'+'.join(map(str, self.surfaces))}"

    @classmethod
    def _combined(cls, function: Callable[..., Tensor], parts: Sequence[Self]) -> Self:
        common("surfaces, or the links between them", ((part.surfaces, tuple(sorted(part.between))) for part in parts))
        channel = super()._combined(function, parts)
        channel.impedance = common("reference impedance", (part.impedance for part in parts if part.impedance))
        channel.cascaded = any(part.cascaded for part in parts)
        if not channel.H.numel():
            raise ValueError("the selection holds no channel")
        channel._surfaces, batches = parts[0].surfaces, [part.batch_shape for part in parts]
        channel._between = {
            pair: map_shared(function, [part.between[pair] for part in parts], batches, 2, "links between surfaces")
            for pair in parts[0].between
        }
        for name, axes in _SHARED.items():
            tensors = [tensor for part in parts if (tensor := getattr(part, name)) is not None]
            if 0 < len(tensors) < len(parts):
                raise ValueError(f"some of the channels have {name} and others have none, so they make no one batch")
            if tensors:
                setattr(channel, name, map_shared(function, tensors, batches, axes, name))
        return channel


def require_separate_links(channel: Channel, what: str, advice: str = "") -> None:
    if channel.cascaded:
        raise ValueError(
            "this is a cascaded channel: it holds only the product of each element's links to the two ends, which is "
            f"all that a passive diagonal surface sees. It cannot serve {what}, which needs the two links apart{advice}"
        )


def sounded_groups(channel: Channel) -> Partition | None:
    """The groups within which an estimate from pilots holds."""
    if isinstance(sizes := channel.sounded, int):
        return Partition(channel.elements, sizes)
    return None if sizes is None else Partition.of(sizes)


def beyond_sounding(groups: Partition, what: str) -> ValueError:
    return ValueError(
        f"this channel was estimated from patterns with {groups}, which leave the scale between F and G unknown in "
        f"each. So it cannot serve {what}, which joins those groups. Keep within them, or sound larger ones"
    )


def common_device(owner: str, *arrays: Any) -> torch.device | None:
    devices = {array.device for array in arrays if isinstance(array, Tensor)}
    if len(devices) > 1:
        raise ValueError(f"{owner}'s matrices must be on one device; got {', '.join(sorted(map(str, devices)))}")
    return devices.pop() if devices else None


def matrices_of(channel: Channel) -> list[Tensor]:
    """Return all that a rate can be differentiated in."""
    coupling = [] if channel.coupling is None else [channel.coupling]
    return [channel.H, channel.F, channel.G, *coupling, *channel.between.values()]


def coupling_of(channel: Channel) -> Coupling | None:
    """Return all that passes from element to element, as one `S`. It is `None` where `Heq` is linear in `Θ`."""
    S, between = channel.coupling, channel.between
    if not between:
        return None if S is None else Coupling(S, not is_one_way(S))
    starts, size = [0, *accumulate(channel.surfaces)], channel.elements
    batch = torch.Size(np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices_of(channel)[3:])))
    require_memory(2 * batch.numel() * size**2 * COMPLEX_BYTES, "the links between the surfaces, as dense matrices,")
    for (i, j), D in between.items():
        block = torch.nn.functional.pad(D, (starts[j], size - starts[j + 1], starts[i], size - starts[i + 1]))
        S = block if S is None else S + block
    assert S is not None
    return Coupling(S, False, most_bounces(list(between)) if channel.coupling is None else 0)


def has_swept_coupling(channel: Channel) -> bool:
    """Whether `S` differs along the last batch axis, as it does over frequency."""
    return any(matrix.shape[-3:-2].numel() > 1 for matrix in matrices_of(channel)[3:])


def with_links(
    channel: Channel, H: Tensor, F: Tensor, G: Tensor, *, between: Mapping[tuple[int, int], Tensor] | None = None
) -> Channel:
    """Other links of the same system, on the same elements and at the same frequencies."""
    kept = {name: getattr(channel, name) for name in ("frequencies", "impedance", "surfaces", "cascaded")}
    other = Channel(H, F, G, channel.coupling, **kept, between=channel.between if between is None else between)
    other._system = channel._system
    return other


def without_surface(H: Tensor) -> Channel:
    """The links `H`, beside one element that reaches nobody."""
    return Channel(H, H.new_zeros(H.shape[-2], 1), H.new_zeros(H.shape[-1], 1))


def has_surface(channel: Channel) -> bool:
    """Whether it is more than what `without_surface` returns."""
    return channel.elements > 1 or bool(channel.F.any() or channel.G.any())


def blank_channel(surfaces: Sequence[int]) -> Channel:
    """A channel that carries nothing, whose surfaces have so many elements each."""
    link = torch.zeros(1, sum(surfaces), dtype=torch.complex64, device="cpu")
    return Channel(None, link, link, surfaces=surfaces)


def without_bounces(channel: Channel) -> Channel:
    """Return the channel without the coupling, and without the links between surfaces."""
    direct = channel.uncoupled()
    direct._between = None
    return direct


def flatten(channel: Kind, shared: bool = False) -> Kind:
    """Return the same channels or soundings along exactly one batch axis, and if `shared`, their last one too."""
    axes = max(len(channel.batch_shape) - shared, 0)
    return (channel if shared else channel.narrowband())._mapped(lambda x: x.reshape(-1, *x.shape[axes:]))


def check_channel(channel: Any) -> Channel:
    if not isinstance(channel, Channel):
        advice = ". tb.estimate turns it into a channel" if isinstance(channel, Links) else ""
        raise ValueError(f"expected a tb.Channel(H, F, G); got {type(channel).__name__}{advice}")
    return channel
