"""What a receiver hears of the pilots."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchbdris.data.batched import Batched, carried, collated, held_once
from torchbdris.data.channel import Channel, common_device
from torchbdris.data.checks import Array, Power, as_matrices, as_watts, broadcast_batch
from torchbdris.data.surface import Surface

_OF_EACH_CHANNEL = ("received", "power", "noise")


@collated
class Sounding(Batched):
    """A batch of links, each measured through T trial surfaces: `Heq(Θₜ)` plus white noise of variance `noise / power`.

    Args:
        received: `(..., T, Nr, Nt)`, in the units of `H`: the received pilots, with the sent ones divided out.
        patterns: the surfaces `Θₜ`, `(T, M, M)`, or `(..., T, M, M)` if they differ between channels.
        power: that of a pilot symbol, in watts or as text such as `"20dBm"`, `(...)`.
        noise: the noise power per receive antenna, likewise.
        coupling: that of the elements, which is known beforehand. It, `frequencies` and `impedance` are as in
            `Channel`, and pass to the estimate.

    Tensors and arrays both work. The batch axes broadcast, and patterns that a batch shares are held once.
    """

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
    ) -> None:
        device = common_device("a sounding", received, patterns, coupling)
        received, patterns = as_matrices(received, "received", device), as_patterns(patterns, device)
        if received.shape[-3:-2] != patterns.shape[-3:-2]:
            raise ValueError(
                f"received must be (..., T, Nr, Nt) with T={patterns.shape[-3]}, one matrix for each pattern; got "
                f"shape {tuple(received.shape)}"
            )
        dtype, device = torch.promote_types(received.dtype, patterns.dtype), received.device
        power, noise = (
            as_watts(power, "the power of the pilots", device, positive=True),
            as_watts(noise, "noise", device),
        )
        batch = broadcast_batch(
            received=received.shape[:-3], patterns=patterns.shape[:-3], power=power.shape, noise=noise.shape
        )
        # A channel without links holds what is known of the elements.
        nothing = received.new_zeros(1, patterns.shape[-1], dtype=dtype).expand(*batch, -1, -1)
        self._blank = Channel(None, nothing, nothing, coupling, frequencies=frequencies, impedance=impedance).to(dtype)
        self.received = received.to(dtype).expand(*self.batch_shape, -1, -1, -1)
        self.patterns = held_once(patterns, 3).to(dtype)
        self.power, self.noise = (x.to(dtype.to_real()).expand(self.batch_shape) for x in (power, noise))

    @property
    def batch_shape(self) -> torch.Size:
        return self._blank.batch_shape

    @property
    def pilots(self) -> int:
        """T."""
        return self.received.shape[-3]

    @property
    def rx_antennas(self) -> int:
        return self.received.shape[-2]

    @property
    def tx_antennas(self) -> int:
        return self.received.shape[-1]

    @property
    def elements(self) -> int:
        return self.patterns.shape[-1]

    @property
    def group_size(self) -> int:
        """The smallest groups that hold all the patterns."""
        return Surface(None, self.patterns.unsqueeze(-3)).group_size

    @property
    def coupling(self) -> Tensor | None:
        return self._blank.coupling

    @property
    def dtype(self) -> torch.dtype:
        return self.received.dtype

    @property
    def device(self) -> torch.device:
        return self.received.device

    @classmethod
    def _combined(cls, function: Callable[..., Tensor], parts: Sequence[Self]) -> Self:
        sizes = {(part.pilots, part.rx_antennas, part.tx_antennas, part.elements) for part in parts}
        if len(sizes) > 1:
            raise ValueError(f"the soundings differ in (T, Nr, Nt, M): {', '.join(map(str, sorted(sizes)))}")
        sounding = object.__new__(cls)
        sounding._blank = Channel._combined(function, [part._blank for part in parts])
        for name in _OF_EACH_CHANNEL:
            setattr(sounding, name, function(*(getattr(part, name) for part in parts)))
        batches = [part.batch_shape for part in parts]
        sounding.patterns = carried(function, [part.patterns for part in parts], batches, 3, "patterns")
        return sounding

    def _converted(self, function: Callable[[Tensor], Tensor]) -> Self:
        sounding = copy.copy(self)
        sounding._blank = self._blank._converted(function)
        for name in (*_OF_EACH_CHANNEL, "patterns"):
            setattr(sounding, name, function(getattr(self, name)))
        return sounding

    def __repr__(self) -> str:
        return (
            f"Sounding(batch={tuple(self.batch_shape)}, T={self.pilots}, Nr={self.rx_antennas}, Nt={self.tx_antennas}, "
            f"M={self.elements}, {'coupled, ' * (self.coupling is not None)}{self.dtype}, {self.device})"
        )


def as_patterns(patterns: Any, device: torch.device | None) -> Tensor:
    matrices = as_matrices(patterns, "patterns", device)
    if matrices.ndim < 3 or matrices.shape[-2] != matrices.shape[-1]:
        raise ValueError(f"patterns must be T square matrices, (T, M, M); got shape {tuple(matrices.shape)}")
    return matrices


def check_sounding(sounding: Any) -> Sounding:
    if not isinstance(sounding, Sounding):
        raise ValueError(
            f"expected a tb.Sounding; got {type(sounding).__name__}. tb.sound makes one; so do data.pilots=<count> "
            "for train, and pilots=<count> for evaluate and for a figure's curve"
        )
    return sounding
