"""The three links of a BD-RIS channel, and the coupling of its elements."""

import copy
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor

from torchbdris.core.linalg import identity, inverted
from torchbdris.core.surface import product
from torchbdris.data.batched import Batched, carried, collated, held_once
from torchbdris.data.checks import Array, as_hertz, as_matrices, broadcast_batch, check_impedance
from torchbdris.data.coupling import check_coupling

# What a batch may share, and how many axes each has beyond it.
_SHARED = {"coupling": 2, "frequencies": 0}


@collated
class Channel(Batched):
    """A batch of links `Heq = H + F Θ Gᴴ`, or with a coupling `S`, `Heq = H + F (I − ΘS)⁻¹ Θ Gᴴ`.

    Args:
        H: transmitter to receiver, `(..., Nr, Nt)`, or `None` if that link is blocked.
        F: surface to receiver, `(..., Nr, M)`.
        G: transmitter to surface, `(..., Nt, M)`. It enters conjugated and transposed.
        coupling: `S`, the scattering matrix of the bare elements, `(..., M, M)`. It is passive and nearly symmetric.
        frequencies: each channel's, in hertz, `(...)`. Lossy parts are tuned for them.
        impedance: the reference of these S-parameters and of `Θ`, in ohms. Circuits are built for it.

    Tensors and arrays both work. The batch axes broadcast, and the widest precision among the matrices is kept.
    `coupling` and `frequencies` are held in the smallest shape that broadcasts against the batch.
    """

    coupling: Tensor | None = None
    frequencies: Tensor | None = None
    impedance: float | None = None

    def __init__(
        self,
        H: Array | None,
        F: Array,
        G: Array,
        coupling: Array | None = None,
        *,
        frequencies: Array | float | str | None = None,
        impedance: float | str | None = None,
    ) -> None:
        self.impedance = None if impedance is None else check_impedance(impedance)
        device = common_device("a channel", H, F, G, coupling)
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
        shapes = {name: matrix.shape[:-2] for name, matrix in matrices.items()}
        if frequencies is not None:
            hertz = as_hertz(frequencies, "frequencies", F.device)
            self.frequencies, shapes["frequencies"] = hertz if hertz.numel() == 1 else held_once(hertz, 0), hertz.shape
        batch = broadcast_batch(**shapes)
        dtype = reduce(torch.promote_types, (matrix.dtype for matrix in matrices.values()))
        self.H, self.F, self.G = (link.to(dtype).expand(*batch, -1, -1) for link in (H, F, G))
        if coupling is not None:
            self.coupling = held_once(S, 2).to(dtype).contiguous()
            check_coupling(self.coupling)

    @classmethod
    def from_impedances(
        cls, Z_RT: Array | None, Z_RI: Array, Z_IT: Array, Z_II: Array, impedance: float | str = 50.0
    ) -> Self:
        """The link `(Z_RT − Z_RI (Z_II + Z)⁻¹ Z_IT) / 2Z₀`, where `Z = Z₀ (I + Θ)(I − Θ)⁻¹` loads the elements.

        Args:
            Z_RT: transmitter to receiver, in ohms, `(..., Nr, Nt)`, or `None` if that is zero.
            Z_RI: surface to receiver, `(..., Nr, M)`.
            Z_IT: transmitter to surface, `(..., M, Nt)`.
            Z_II: the self and mutual impedances of the elements, `(..., M, M)`.
            impedance: the reference `Z₀`, to which the antennas at both ends are matched.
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
        return cls(H.to(dtype), F.to(dtype), G.to(dtype), S.to(dtype), impedance=Z0)

    def uncoupled(self) -> Self:
        """The same `H`, `F` and `G` without the coupling: what a design sees that ignores it."""
        channel = copy.copy(self)
        channel.coupling = None
        return channel

    @property
    def batch_shape(self) -> torch.Size:
        return self.H.shape[:-2]

    @property
    def rx_antennas(self) -> int:
        return self.H.shape[-2]

    @property
    def tx_antennas(self) -> int:
        return self.H.shape[-1]

    @property
    def elements(self) -> int:
        return self.F.shape[-1]

    @property
    def dtype(self) -> torch.dtype:
        return self.H.dtype

    @property
    def device(self) -> torch.device:
        return self.H.device

    @classmethod
    def _combined(cls, function: Callable[..., Tensor], parts: Sequence[Self]) -> Self:
        sizes = {(part.rx_antennas, part.tx_antennas, part.elements) for part in parts}
        if len(sizes) > 1:
            raise ValueError(f"the channels differ in (Nr, Nt, M): {', '.join(map(str, sorted(sizes)))}")
        if len(references := {part.impedance for part in parts if part.impedance}) > 1:
            raise ValueError(f"the channels differ in their reference impedance: {sorted(references)} ohms")
        # The parts were checked when they were made.
        channel = object.__new__(cls)
        channel.impedance = references.pop() if references else None
        channel.H, channel.F, channel.G = (function(*(getattr(part, name) for part in parts)) for name in "HFG")
        if not channel.H.numel():
            raise ValueError("the selection holds no channel")
        for name, axes in _SHARED.items():
            tensors = [tensor for part in parts if (tensor := getattr(part, name)) is not None]
            if 0 < len(tensors) < len(parts):
                raise ValueError(f"some of the channels have {name} and others have none, so they make no one batch")
            if tensors:
                setattr(channel, name, carried(function, tensors, [part.batch_shape for part in parts], axes, name))
        return channel

    def _converted(self, function: Callable[[Tensor], Tensor]) -> Self:
        channel = copy.copy(self)
        channel.H, channel.F, channel.G = map(function, (self.H, self.F, self.G))
        channel.coupling = None if self.coupling is None else function(self.coupling)
        channel.frequencies = None if self.frequencies is None else self.frequencies.to(channel.device, copy=True)
        return channel

    def __repr__(self) -> str:
        return (
            f"Channel(batch={tuple(self.batch_shape)}, Nr={self.rx_antennas}, Nt={self.tx_antennas}, "
            f"M={self.elements}, {'coupled, ' * (self.coupling is not None)}{self.dtype}, {self.device})"
        )


def common_device(owner: str, *arrays: Any) -> torch.device | None:
    devices = {array.device for array in arrays if isinstance(array, Tensor)}
    if len(devices) > 1:
        raise ValueError(f"{owner}'s matrices must be on one device; got {', '.join(sorted(map(str, devices)))}")
    return devices.pop() if devices else None


def matrices_of(channel: Channel) -> list[Tensor]:
    """All that a rate can be differentiated in."""
    return [channel.H, channel.F, channel.G, *([] if channel.coupling is None else [channel.coupling])]


def has_swept_coupling(channel: Channel) -> bool:
    """Whether the coupling differs along the last batch axis, as it does over frequency."""
    return channel.coupling is not None and channel.coupling.shape[-3:-2].numel() > 1


def with_links(channel: Channel, H: Tensor, F: Tensor, G: Tensor) -> Channel:
    """Other links on the same elements, at the same frequencies."""
    return Channel(H, F, G, channel.coupling, frequencies=channel.frequencies, impedance=channel.impedance)


def reversed_link(channel: Channel) -> Channel:
    """From the receiver to the transmitter. For a symmetric `Θ` and coupling, its `Heq` is the transpose."""
    return with_links(channel, channel.H.mT, channel.G.conj_physical(), channel.F.conj_physical())


def flatten(channel: Channel, shared: bool = False) -> Channel:
    """The same channels along exactly one batch axis, and if `shared`, their last one too."""
    return channel._mapped(lambda link: link.reshape(-1, *link.shape[-2 - shared :]))


def check_channel(channel: Any) -> Channel:
    if not isinstance(channel, Channel):
        name = type(channel).__name__
        advice = ". tb.estimate turns it into a channel" * (name == "Sounding")
        raise ValueError(f"expected a tb.Channel(H, F, G); got {name}{advice}")
    return channel
