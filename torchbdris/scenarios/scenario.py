"""The paper's simulation scenario: geometry, path loss and fading."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_flag, check_integer, check_number, check_rice_factor
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.units import hertz, quantity, ratio, watts
from torchbdris.scenarios.dipoles import coupled

# Channels are drawn in blocks of about this many entries, each from its own seed, so that a realisation depends on its
# index and not on how many are drawn at once. Changing it changes every seeded result.
_BLOCK_ENTRIES = 2**14
# What the Python objects of one user weigh, in complex numbers.
_USER_ENTRIES = 256
# The fields that may be text with a unit, beside the positions, the power, the bandwidth and the Rice factor.
_KINDS = dict.fromkeys(("surface_x", "surface_y", "surface_z", "user_radius"), "length")
_KINDS |= {"reference_gain_db": "gain", "noise_density_dbm": "noise density"}


class _Default(int):
    """A number that nobody gave."""


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A Rayleigh direct link and two Rician links through the surface. The defaults follow the paper's text.

    Lengths are in metres. A link of length `d` has a power gain of `reference_gain_db − 10 exponent log10(d)` dB. The
    surface's coordinates may be tensors, in which case the channels are differentiable in them. Any quantity may be
    text with a unit, such as `"50cm"`, `"20MHz"` or `"-28dB"`.

    Each of several `users` has `rx_antennas`, and its own line of sight. They stand at `user_positions`, or else at
    random within `user_radius` of `rx_position`. With `uplink`, the link is reversed, so that they transmit. The
    scattered power of each link is spread evenly over `taps` delays, and the line of sight has the first. A
    `coupling` above zero gives the elements the `S` of dipoles a quarter wavelength apart, scaled to that norm.
    """

    rx_antennas: int = 4
    tx_antennas: int = 4
    elements: int = 100
    tx_position: Sequence[float] = (0.0, 0.0, 1.5)
    rx_position: Sequence[float] = (50.0, 0.0, 1.5)
    surface_x: float | Tensor = 50.0
    surface_y: float | Tensor = 5.0
    surface_z: float | Tensor = 5.0
    reference_gain_db: float = -28.0
    direct_exponent: float = 3.75
    surface_exponent: float = 2.0
    rice_factor: float = 3.0
    blocked: bool = False
    power: float | str = 0.1
    bandwidth: float = 20e6
    noise_density_dbm: float = -174.0
    users: int = _Default(1)
    user_positions: Sequence[Sequence[float]] | None = None
    user_radius: float = 4.0
    uplink: bool = False
    taps: int = 1
    subcarriers: int | None = None
    coupling: float = 0.0
    # Whether the count of users was given. It is no field, but `dataclasses.replace` carries it on.
    _users_given: InitVar[bool | None] = None

    def __post_init__(self, _users_given: bool | None) -> None:
        given = not isinstance(self.users, _Default) if _users_given is None else _users_given
        object.__setattr__(self, "_users_given", given or self.user_positions is not None)
        object.__setattr__(self, "users", check_integer(self.users, "users"))
        for name, kind in _KINDS.items():
            object.__setattr__(self, name, quantity(getattr(self, name), name, kind))
        object.__setattr__(self, "rice_factor", ratio(self.rice_factor, "rice_factor"))
        if isinstance(self.bandwidth, str):
            object.__setattr__(self, "bandwidth", hertz(self.bandwidth, "bandwidth"))
        for name in ("rx_antennas", "tx_antennas", "elements", "taps"):
            check_integer(getattr(self, name), name)
        for name in ("surface_x", "surface_y", "surface_z", "reference_gain_db", "noise_density_dbm"):
            value = getattr(self, name)
            check_number(value.item() if isinstance(value, Tensor) else value, name)
        for name in ("tx_position", "rx_position"):
            object.__setattr__(self, name, _position(getattr(self, name), name))
        if self.user_positions is not None:
            if not isinstance(self.user_positions, Sequence | np.ndarray) or not len(self.user_positions):
                raise ValueError(f"user_positions must list [x, y, z] for each user; got {self.user_positions!r}")
            places = tuple(_position(place, "each of user_positions") for place in self.user_positions)
            if self.users not in (1, len(places)):
                raise ValueError(f"there are {len(places)} user_positions for {self.users} users")
            object.__setattr__(self, "user_positions", places)
            object.__setattr__(self, "users", len(places))
        if self.taps > (1 if self.subcarriers is None else check_integer(self.subcarriers, "subcarriers")):
            raise ValueError(f"taps={self.taps} needs at least as many subcarriers; got subcarriers={self.subcarriers}")
        for name in ("direct_exponent", "surface_exponent", "user_radius"):
            check_number(getattr(self, name), name, 0)
        check_rice_factor(self.rice_factor)
        check_number(self.bandwidth, "bandwidth", 0, strict=True)
        if check_number(self.coupling, "coupling", 0) >= 1:
            raise ValueError(f"coupling is the norm of a passive S, so it must be below 1; got {self.coupling}")
        check_flag(self.blocked, "blocked")
        check_flag(self.uplink, "uplink")
        object.__setattr__(self, "power", check_number(watts(self.power), "power", 0))

    @property
    def noise(self) -> float:
        """The noise power in watts."""
        return watts(f"{self.noise_density_dbm}dBm") * self.bandwidth

    def _check_size(self, count: int) -> None:
        """Refuse `count` realisations, with their users and delays, if they pass the memory limit."""
        rows, subcarriers = self.users * self.rx_antennas, self.subcarriers or 1
        entries = self.elements * (rows + self.tx_antennas) + rows * self.tx_antennas
        size = count * subcarriers * entries + subcarriers * self.taps + _USER_ENTRIES * self.users
        require_memory(size * COMPLEX_BYTES, f"{count} simulated channels")

    def sample(self, count: int, *, seed: int | Sequence[int] = 0, first: int = 0) -> Channel:
        """Realisations `first` to `first + count − 1` of the sequence that `seed` names, in complex128 on the CPU.

        The batch shape is `(count,)`, or `(count, subcarriers)`.
        """
        self._check_size(check_integer(count, "the number of realisations"))
        check_integer(first, "first", 0)
        root, *branch = [check_integer(part, "seed", 0) for part in (seed if isinstance(seed, Sequence) else [seed])]
        rows, nt, elements = self.users * self.rx_antennas, self.tx_antennas, self.elements
        size = max(1, _BLOCK_ENTRIES // (elements * (rows + nt)))
        shapes = [(rows, nt), (rows, elements), (nt, elements)]
        arrays = [np.empty((count, self.subcarriers or 1, *shape), complex) for shape in shapes]
        arrays.append(np.empty((count, self.users, 3)))
        for block in range(first // size, (first + count - 1) // size + 1):
            rng = np.random.default_rng(np.random.SeedSequence(root, spawn_key=(*branch, block)))
            offset = block * size - first
            low, high = max(offset, 0), min(offset + size, count)
            self._draw(size, rng, slice(low - offset, high - offset), *(array[low:high] for array in arrays))
        H, F, G, places = map(torch.from_numpy, arrays)
        coordinates = (self.surface_x, self.surface_y, self.surface_z)
        surface = torch.stack([torch.as_tensor(value, dtype=torch.float64, device="cpu") for value in coordinates])
        tx, rx = surface.new_tensor(self.tx_position), places.repeat_interleave(self.rx_antennas, 1)[:, None]
        H *= 0 if self.blocked else self._amplitude(rx - tx, self.direct_exponent)
        F *= self._amplitude(rx - surface, self.surface_exponent)
        G *= self._amplitude(surface - tx, self.surface_exponent)
        channel = Channel(H.mT, G.conj_physical(), F.conj_physical()) if self.uplink else Channel(H, F, G)
        channel = coupled(channel, self.coupling) if self.coupling else channel
        return channel if self.subcarriers else channel[:, 0]

    def _amplitude(self, offset: Tensor, exponent: float) -> Tensor:
        distance = torch.linalg.vector_norm(offset, dim=-1, keepdim=True)
        if (distance == 0).any():
            raise ValueError("the transmitter, the receiver and the surface must be at different positions")
        return 10 ** (self.reference_gain_db / 20) * distance ** (-exponent / 2)

    def _draw(self, count: int, rng: np.random.Generator, kept: slice, *outputs: np.ndarray) -> None:
        """Draw `count` realisations, and write the `kept` ones: `H`, `F` and `G` of unit mean entry power,
        `(..., subcarriers, rows, columns)`, and the users' places.

        The later taps are drawn last, so that links which differ in their taps share the first ones.
        """
        rows, scattered = self.users * self.rx_antennas, 1 / (1 + self.rice_factor)

        def rayleigh(rows: int, columns: int) -> np.ndarray:
            return rng.standard_normal((count, rows, 2 * columns))[kept].view(complex) * math.sqrt(0.5)

        def steering(size: int) -> np.ndarray:
            """A half-wavelength uniform linear array, at a uniformly random angle."""
            return np.exp(1j * np.pi * np.sin(rng.uniform(0, 2 * np.pi, (count, 1))[kept]) * np.arange(size))

        def sight(antennas: int) -> np.ndarray:
            return math.sqrt(1 - scattered) * steering(antennas)[:, :, None] * steering(self.elements)[:, None, :]

        H = [rayleigh(rows, self.tx_antennas)]
        F_sight = np.concatenate([sight(self.rx_antennas) for _ in range(self.users)], 1)
        F = [rayleigh(rows, self.elements)]
        G_sight, G = sight(self.tx_antennas), [rayleigh(self.tx_antennas, self.elements)]
        outputs[3][:] = self._places(count, rng)[kept]
        for _ in range(1, self.taps):
            for taps in (H, F, G):
                taps.append(rayleigh(*taps[0].shape[1:]))
        subcarriers = self.subcarriers or 1
        # G enters conjugated, so its delays turn the other way.
        for output, taps, sign, line in zip(outputs, (H, F, G), (-1, -1, 1), (None, F_sight, G_sight), strict=False):
            delays = np.exp(sign * 2j * np.pi * np.outer(range(subcarriers), range(self.taps)) / subcarriers)
            np.einsum("kl,lnij->nkij", delays / math.sqrt(self.taps), taps, out=output)
            if line is not None:
                output *= math.sqrt(scattered)
                output += line[:, None]

    def _places(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`(count, users, 3)`."""
        if self.user_positions is not None or self.users == 1:
            return np.tile(self.user_positions or [self.rx_position], (count, 1, 1))
        area, turn = rng.uniform(size=(2, count, self.users))
        offset = self.user_radius * np.sqrt(area) * np.exp(2j * np.pi * turn)
        return np.stack([offset.real, offset.imag, 0 * area], -1) + self.rx_position


def has_user_count(scenario: Scenario) -> bool:
    return scenario.users != 1 or bool(vars(scenario).get("_users_given"))


def varied(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """`scenario` at one point of a sweep. A count of users that is swept has been given, also as 1."""
    return replace(scenario, **changes, _users_given=has_user_count(scenario) or "users" in changes)


def _position(value: object, name: str) -> tuple[float, ...]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, Sequence) or len(value) != 3:
        raise ValueError(f"{name} must be [x, y, z] in metres; got {value!r}")
    return tuple(check_number(quantity(coordinate, name, "length"), name) for coordinate in value)
