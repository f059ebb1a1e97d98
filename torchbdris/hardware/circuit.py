"""A surface as a network of parts."""

import math
import os
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchbdris.core.linalg import identity, inverted
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.solution import Scored
from torchbdris.data.surface import Surface
from torchbdris.data.units import hertz
from torchbdris.hardware.network import admittance
from torchbdris.hardware.wiring import Wiring
from torchbdris.io.safety import check_writable
from torchbdris.io.tables import write_csv


class Part(NamedTuple):
    """A susceptance, `(...)`, between two nodes. As in SPICE, node 0 is ground, and the elements count from 1."""

    start: int
    end: int
    siemens: Tensor


@dataclass(eq=False, repr=False, kw_only=True)
class Circuit(Scored):
    """One circuit for each channel of a batch, all on the same wiring.

    Attributes:
        rate: what this very circuit gives, with the transmitter optimised again, in bit/s/Hz, `(...)`.
        value: the objective, `(...)`.
        user_rates: `(..., users)`.
        covariance: in watts, `(..., Nt, Nt)`.
        precoder: `(..., Nt, streams)`.
        siemens: the susceptance of each of `parts`, `(..., parts)`.
        fragility: the mean rate that is lost when every part is off by a random 1%, `(...)`.
    """

    rate: Tensor
    value: Tensor
    user_rates: Tensor
    covariance: Tensor
    precoder: Tensor
    siemens: Tensor
    fragility: Tensor
    topology: str
    width: int
    impedance: float
    _wiring: Wiring
    _objective: dict[str, Any]

    @property
    def objective(self) -> dict[str, Any]:
        return self._objective

    @property
    def _surface(self) -> Surface:
        """From the parts, in double precision."""
        N = inverted(admittance(self.impedance * self._matrix()))
        return Surface(None, (N + N.mT - identity(N)).unsqueeze(-3))

    @property
    def parts(self) -> list[Part]:
        ends = zip(self._wiring.first.tolist(), self._wiring.second.tolist(), self.siemens.unbind(-1), strict=True)
        return [Part(m + 1, 0 if m == n else n + 1, siemens) for m, n, siemens in ends]

    @property
    def largest(self) -> Tensor:
        """The magnitude of the largest part, in siemens, `(...)`."""
        return self.siemens.abs().amax(-1)

    def _matrix(self) -> Tensor:
        size = self._wiring.elements
        require_memory(self.rate.numel() * size**2 * COMPLEX_BYTES, "the dense matrices of these circuits")
        return self._wiring.matrix(self.siemens.double().reshape(self.rate.numel(), -1)).reshape(
            *self.rate.shape, size, size
        )

    @cached_property
    def susceptance(self) -> Tensor:
        """The real symmetric `B`, in siemens, `(..., M, M)`."""
        return self._matrix().to(self.siemens.dtype)

    @cached_property
    def theta(self) -> Tensor:
        """`(I + jZ₀B)⁻¹ (I − jZ₀B)`, `(..., M, M)`."""
        return self._surface.dense().to(self.precoder.dtype)

    def __getitem__(self, index: Any) -> "Circuit":
        """Select along the batch axes."""
        index = index if isinstance(index, tuple) else (index,)
        tensors: dict[str, Any] = {
            name: x[(*index, *[slice(None)] * (x.ndim - self.rate.ndim))] for name, x in self._tensors().items()
        }
        return replace(self, **tensors)

    def _tensors(self) -> dict[str, Tensor]:
        """The attributes that begin with the batch axes."""
        return {field.name: x for field in fields(self) if isinstance(x := getattr(self, field.name), Tensor)}

    def save_parts(
        self, path: str | os.PathLike[str], *, frequency: float | str = 2.4e9, overwrite: bool = False
    ) -> None:
        """Write a CSV of the parts: capacitors in farads and inductors in henries, at `frequency` in hertz.

        For a batch, the column `channel` counts its circuits from 0.
        """
        omega = 2 * math.pi * hertz(frequency, "frequency")
        ends, values = (
            [part[:2] for part in self.parts],
            np.reshape(self.siemens.numpy(force=True), (self.rate.numel(), -1)),
        )
        rows = (
            {"from": start, "to": end, "siemens": b, "farads": b / omega if b >= 0 else None}
            | {"henries": -1 / (omega * b) if b < 0 else None}
            | ({"channel": channel} if self.rate.ndim else {})
            for channel, own in enumerate(values)
            for (start, end), b in zip(ends, own.tolist(), strict=True)
        )
        # An exact circuit needs every digit.
        write_csv(check_writable(path, overwrite, [".csv"]), rows, digits=17)

    def __repr__(self) -> str:
        return (
            f"Circuit(batch={tuple(self.rate.shape)}, {self.topology} of width {self.width}, "
            f"{self.siemens.shape[-1]} parts, largest {self.largest.max():.3g} S, "
            f"mean rate={self.rate.mean():.4f} bit/s/Hz)"
        )
