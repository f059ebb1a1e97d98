"""What a receiver hears of the pilots."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import scipy  # Its submodules load on first use.
import torch
from torch import Tensor

from torchbdris.core.autodiff import tracing, unwrapped
from torchbdris.core.internals import transforms
from torchbdris.core.linalg import diagonal
from torchbdris.core.partition import Partition
from torchbdris.data.batched import Links, deduplicated, map_shared, registered
from torchbdris.data.channel import Channel, common_device
from torchbdris.data.checks import Array, Power, as_matrices, as_tensor, as_watts, broadcast_batch
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.surface import Surface, distinct
from torchbdris.data.system import Sizes, System


@registered
class Sounding(Links):
    """The pilots that a receiver measured while the surface went through T training patterns `Θₜ`.

    Each measurement is `Heq(Θₜ)` plus white noise of variance `noise / power`. A sounding can be indexed, moved and
    stacked as a `Channel` can.

    Args:
        received: `(..., T, Nr, Nt)`, in the units of `H`: the received pilots, with the sent ones divided out. For one
            link with one antenna at each end, `(T,)` will do.
        patterns: the surfaces `Θₜ`, `(T, M, M)`, or `(..., T, M, M)` if they differ between channels. For a diagonal
            surface, give `tb.diagonal` of the reflections `(..., T, M)`.
        power: that of a pilot symbol, in watts or as text such as `"20dBm"`, `(...)`.
        noise: the noise power per receive antenna, likewise.
        coupling: that of the elements, which is known beforehand. It, `frequencies` and `impedance` are as in
            `Channel`, and pass to the estimate. So do `users`, `transmitters`, `uplink` and `subcarriers`.

    Tensors and arrays both work. The batch axes broadcast, and patterns that a batch shares are held once. Diagonal
    patterns are held as vectors.

    Example:
        >>> signs = torch.tensor([[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0]])
        >>> tb.Sounding([0.3, 0.1j, -0.2], tb.diagonal(signs), "20dBm", "-101dBm").pilots
        3
    """

    _OWN = ("received", "power", "noise")

    def __init__(
        self,
        received: Array,
        patterns: Array,
        power: Power,
        noise: Power,
        coupling: Array | None = None,
        *,
        frequencies: Array | float | str | None = None,
        impedance: float | str | None = None,
        users: Sequence[int] | None = None,
        transmitters: Sequence[int] | None = None,
        uplink: bool = False,
        subcarriers: int | None = None,
    ) -> None:
        placed = patterns.entries if isinstance(patterns, Diagonal) and patterns._placed else patterns
        device = common_device("a sounding", received, placed, coupling)
        received, patterns = as_tensor(received, "received", device), as_patterns(patterns, device)
        received = as_matrices(received[:, None, None] if received.ndim == 1 else received, "received")
        if received.shape[-3:-2] != patterns.shape[-3:-2]:
            raise ValueError(
                f"received must be (..., T, Nr, Nt) with T={patterns.shape[-3]}, one matrix for each pattern; got "
                f"shape {tuple(received.shape)}"
            )
        dtype, device = torch.promote_types(received.dtype, patterns.dtype), received.device
        power = as_watts(power, "the power of the pilots", device, positive=True)
        noise = as_watts(noise, "noise", device)
        batch = broadcast_batch(
            received=received.shape[:-3], patterns=patterns.shape[:-3], power=power.shape, noise=noise.shape
        )
        # A channel without links holds what is known of the elements.
        nothing = received.new_zeros(1, patterns.shape[-2], dtype=dtype).expand(*batch, -1, -1)
        self._blank = Channel(None, nothing, nothing, coupling, frequencies=frequencies, impedance=impedance).to(dtype)
        self.received = received.to(dtype).expand(*self.batch_shape, -1, -1, -1)
        self._patterns = deduplicated(patterns, 3).to(dtype)
        self.power, self.noise = (x.to(dtype.to_real()).expand(self.batch_shape) for x in (power, noise))
        self._system = System.of((*self.batch_shape, *received.shape[-2:]), users, transmitters, uplink, subcarriers)

    @property
    def batch_shape(self) -> torch.Size:
        return self._blank.batch_shape

    @property
    def patterns(self) -> Tensor:
        """The matrices `Θₜ`, `(..., T, M, M)`. Those of a diagonal surface are formed each time."""
        return as_surface(self._patterns).dense() if self._patterns.shape[-1] < self.elements else self._patterns

    @property
    def reflections(self) -> Tensor | None:
        """The diagonals of the patterns, `(..., T, M)`, if they are held as vectors."""
        return self._patterns[..., 0] if self._patterns.shape[-1] == 1 else None

    @property
    def pilots(self) -> int:
        """The number T of patterns."""
        return self.received.shape[-3]

    @property
    def elements(self) -> int:
        return self._patterns.shape[-2]

    @property
    def group_size(self) -> int:
        """The size of the smallest equal diagonal blocks that hold the nonzero entries of all the patterns."""
        return as_surface(self._patterns).group_size

    @property
    def coupling(self) -> Tensor | None:
        return self._blank.coupling

    def _sizes(self) -> str:
        return f"T={self.pilots}, Nr={self.rx_antennas}, Nt={self.tx_antennas}, M={self.elements}"

    @classmethod
    def _combined(cls, function: Callable[..., Tensor], parts: Sequence[Self]) -> Self:
        sounding = super()._combined(function, parts)
        sounding._blank = Channel._combined(function, [part._blank for part in parts])
        batches = [part.batch_shape for part in parts]
        alike = len({part._patterns.shape[-1] for part in parts}) == 1
        patterns = [part._patterns if alike else part.patterns for part in parts]
        sounding._patterns = map_shared(function, patterns, batches, 3, "patterns")
        return sounding


def estimate_system(sounding: Sounding) -> System:
    """Return the system of a channel that is estimated from `sounding`."""
    return sounding._system._replace(estimated=True, sounded=_connected_groups(sounding._patterns))


def _connected_groups(patterns: Tensor) -> Sizes:
    """Return the groups of elements that any of the patterns connects."""
    if patterns.shape[-1] == 1 or tracing():  # A traced program has one size for all: the largest that can be.
        return patterns.shape[-1]
    used = (distinct(unwrapped(patterns)) != 0).flatten(0, -3).any(0)
    count, labels = scipy.sparse.csgraph.connected_components(used.numpy(force=True), directed=False)
    groups = tuple(tuple(np.flatnonzero(labels == label).tolist()) for label in range(count))
    return len(groups[0]) if Partition.of(groups).regular else groups


def as_patterns(patterns: Any, device: torch.device | None) -> Tensor:
    """Matrices `(..., T, M, M)`; or if they are diagonal, their diagonals as columns `(..., T, M, 1)`."""
    if isinstance(patterns, Diagonal) and patterns.entries.ndim > 1:
        return patterns.on(device)[..., None]
    matrices = as_matrices(patterns, "patterns", device)
    if matrices.ndim < 3 or matrices.shape[-2] != matrices.shape[-1]:
        raise ValueError(
            "patterns must be T square matrices, (T, M, M), or tb.diagonal of T rows of reflections, (T, M); got "
            f"shape {tuple(matrices.shape)}"
        )
    # An entry that is zero may still need its gradient.
    if matrices.requires_grad or transforms() or tracing():
        return matrices
    entries = diagonal(matrices)
    return entries[..., None].clone() if entries.count_nonzero() == matrices.count_nonzero() else matrices


def as_surface(patterns: Tensor) -> Surface:
    """The result of `as_patterns`, with T as the last batch axis."""
    return Surface(None, patterns.unsqueeze(-1 if patterns.shape[-1] == 1 else -3))


def check_sounding(sounding: Any) -> Sounding:
    if not isinstance(sounding, Sounding):
        raise ValueError(
            f"expected a tb.Sounding; got {type(sounding).__name__}. tb.sound makes one; so do data.pilots=<count> "
            "for train, and pilots=<count> for evaluate and for a figure's curve"
        )
    return sounding
