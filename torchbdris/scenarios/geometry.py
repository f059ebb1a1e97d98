"""Where the antennas stand, and what follows from that alone. Positions are `(..., n, 3)`, in metres."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.data.checks import check_choice, check_integer, check_number
from torchbdris.data.units import quantity

LIGHT = 299_792_458.0  # In metres a second.
# In metres. Points this near are in one place, and one this little behind the surface counts as in front.
_ROUNDING = 1e-9


def check_position(value: Any, name: str, meaning: str = "in metres") -> tuple[float, ...]:
    value = value.tolist() if isinstance(value, np.ndarray | Tensor) else value
    if not isinstance(value, Sequence) or isinstance(value, str) or len(value) != 3:
        raise ValueError(f"{name} must be [x, y, z] {meaning}; got {value!r}")
    return tuple(check_number(quantity(coordinate, name, "length"), name) for coordinate in value)


def check_direction(value: Any, name: str) -> tuple[float, ...]:
    direction = check_position(value, name, "of a direction, such as [0, -1, 0]")
    if not np.linalg.norm(direction):
        raise ValueError(f"{name} is a direction, so it cannot be zero")
    return direction


def check_sectors(sectors: Any, name: str) -> int:
    if check_integer(sectors, name) > 2:
        raise ValueError(f"{name} must be 1, for the front of the surface, or 2, for both sides; got {sectors}")
    return int(sectors)


def check_apart(distances: Tensor) -> Tensor:
    if (distances < _ROUNDING).any():
        raise ValueError("the transmitter, the receiver and the surface must be at different positions")
    return distances


def unit(direction: Sequence[float] | np.ndarray) -> np.ndarray:
    return np.divide(direction, np.linalg.norm(direction))


def line(count: int, step: float, axis: Sequence[float] | np.ndarray) -> Tensor:
    """Return `count` points around the origin."""
    return torch.from_numpy(np.outer(np.arange(count) - (count - 1) / 2, step * unit(axis)))


def grid(rows: int, columns: int, step: float, normal: Sequence[float]) -> Tensor:
    """Points around the origin, in reading order as seen from the front. Rows are level, and along x on a ceiling."""
    across = np.cross([0, 0, 1], normal) if any(normal[:2]) else np.array([1, 0, 0])
    return (line(rows, step, np.cross(across, normal))[:, None] + line(columns, step, across)).flatten(0, 1)


def subcarrier_frequencies(carrier: float, bandwidth: float, count: int) -> Tensor:
    """The middles of `count` equal parts of the band around `carrier`, in hertz."""
    if bandwidth >= 2 * carrier:
        raise ValueError(
            f"a frequency of {carrier:g} Hz is too low for a bandwidth of {bandwidth:g} Hz. A bare number is in hertz; "
            "write it as 28GHz"
        )
    return torch.from_numpy(carrier + (np.arange(count) - (count - 1) / 2) * bandwidth / count)


def phases(lengths: Tensor, frequencies: Tensor) -> Tensor:
    """Return `exp(−j2πd/λ)` for the lengths `(..., n, m)` at each frequency, as `(..., K, n, m)`."""
    return torch.exp(-2j * np.pi / LIGHT * (frequencies[:, None, None] * lengths[..., None, :, :]))


def amplitude(distances: Tensor, gain_db: float, exponent: float) -> Tensor:
    """Return the amplitude of a link whose power gain is `gain_db − 10 exponent log10(d)` dB."""
    return 10 ** (gain_db / 20) * check_apart(distances) ** (-exponent / 2)


def seen(offsets: Tensor, normal: Sequence[float] | np.ndarray, sectors: int) -> Tensor:
    """Whether each port sees what lies at its `offsets` `(..., M, 3)`.

    The ports of a cell are neighbours, the front one first, so groups that are multiples of `sectors` hold whole cells.
    """
    behind = offsets @ offsets.new_tensor(unit(normal)) < -_ROUNDING
    return behind == torch.arange(offsets.shape[-2], device=offsets.device) % sectors


def element_pattern(offsets: Tensor, normal: Sequence[float] | np.ndarray, sectors: int, area: float | None) -> Tensor:
    """The amplitude with which each port receives from its `offsets` `(..., M, 3)`.

    An element that fills an `area`, in square wavelengths, has the gain `4π area cos θ`. Without one, it is isotropic.
    """
    if area is None:
        return seen(offsets, normal, sectors)
    cosines = (torch.nn.functional.normalize(offsets, dim=-1) @ offsets.new_tensor(unit(normal))).abs()
    return seen(offsets, normal, sectors) * (4 * np.pi * area * cosines.clamp_min(1e-300)).sqrt()


def crowding(spacing: float, dimensions: int) -> float:
    """The factor on the amplitude of isotropic elements that are `spacing` wavelengths apart, on a line or in a plane.

    A field has one degree of freedom for each half wavelength. So closer elements share the power that one would catch.
    """
    return min(1.0, 2 * spacing) ** (dimensions / 2)


def aperture(element: Any, spacing: float) -> float | None:
    """The `area` of `element_pattern`, for a `spacing` in wavelengths."""
    return spacing**2 if check_choice(element, "element", ("isotropic", "aperture")) == "aperture" else None
