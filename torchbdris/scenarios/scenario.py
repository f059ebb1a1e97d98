"""A simulated link: its keys, their checks, and its realisations."""

from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchbdris.data.channel import Channel, reversed_link
from torchbdris.data.checks import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    check_rice_factor,
    checked_watts,
)
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.units import hertz, quantity, ratio, watts
from torchbdris.scenarios import exact, several, transmitters
from torchbdris.scenarios.dipoles import coupled
from torchbdris.scenarios.fading import fading, fixed_places
from torchbdris.scenarios.geometry import amplitude, aperture, check_position

# What the Python objects of one user weigh, in complex numbers.
_USER_ENTRIES = 256
# The fields that may be text with a unit, beside the positions, the power, the bandwidth and the Rice factor.
_KINDS = dict.fromkeys(("surface_x", "surface_y", "surface_z", "user_radius"), "length")
_KINDS |= {"reference_gain_db": "gain", "noise_density_dbm": "noise density"}
# The keys that a stored scenario may lack, with what that means.
IDLE_KEYS: dict[str, Any] = {"coupling": 0, "geometry": "paper", "element": "isotropic"}
IDLE_KEYS |= dict.fromkeys([*exact.KEYS, *several.KEYS, "tx_positions"])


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

    In the paper's `geometry`, the lines of sight point at random angles. With `"exact"`, they follow from the distance
    between each pair of `antennas`. That geometry alone takes the fields after it, `coupling="dipoles"`, and
    `reference_gain_db=None` for free space. Its surface has `surface_rows` (1), a `spacing` in wavelengths (0.5) at the
    `frequency` (2.4 GHz), and faces `surface_normal` (−y). With `sectors=2`, every second element faces the other way.
    The arrays lie along `tx_axis` and `rx_axis` (y). With `element="aperture"`, each element fills its cell of the
    grid, and has the gain of that area.

    `surface_positions` places several surfaces, in either geometry. They share the `elements` evenly, unless `surfaces`
    gives each one's number. Each reflects on to all the later ones, unless `between` lists the pairs `(to, from)`. In
    the exact geometry, `surface_normals` says where each faces.

    `tx_positions` places several transmitters, each with `tx_antennas`. They are consecutive columns of `H`.
    """

    rx_antennas: int = 4
    tx_antennas: int = 4
    elements: int = 100
    tx_position: Sequence[float] = (0.0, 0.0, 1.5)
    rx_position: Sequence[float] = (50.0, 0.0, 1.5)
    surface_x: float | Tensor = 50.0
    surface_y: float | Tensor = 5.0
    surface_z: float | Tensor = 5.0
    reference_gain_db: float | None = exact.PAPER_GAIN_DB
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
    coupling: float | str = 0.0
    geometry: str = "paper"
    frequency: float | str | None = None
    surface_rows: int | None = None
    spacing: float | None = None
    sectors: int | None = None
    surface_normal: Sequence[float] | None = None
    tx_axis: Sequence[float] | None = None
    rx_axis: Sequence[float] | None = None
    element: str = "isotropic"
    surface_positions: Sequence[Sequence[float]] | None = None
    surface_normals: Sequence[Sequence[float]] | None = None
    surfaces: Sequence[int] | None = None
    between: Sequence[Sequence[int]] | None = None
    tx_positions: Sequence[Sequence[float]] | None = None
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
        for name in ("surface_x", "surface_y", "surface_z", "noise_density_dbm"):
            value = getattr(self, name)
            check_number(value.item() if isinstance(value, Tensor) else value, name)
        for name in ("tx_position", "rx_position"):
            object.__setattr__(self, name, check_position(getattr(self, name), name))
        object.__setattr__(self, "tx_positions", transmitters.checked_positions(self))
        if self.user_positions is not None:
            if not isinstance(self.user_positions, Sequence | np.ndarray) or not len(self.user_positions):
                raise ValueError(f"user_positions must list [x, y, z] for each user; got {self.user_positions!r}")
            places = tuple(check_position(place, "each of user_positions") for place in self.user_positions)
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
        if self.reference_gain_db is not None:
            check_number(self.reference_gain_db, "reference_gain_db")
        if isinstance(self.coupling, str):
            check_choice(self.coupling, "coupling", [exact.DIPOLES])
        elif check_number(self.coupling, "coupling", 0) >= 1:
            raise ValueError(f"coupling is the norm of a passive S, so it must be below 1; got {self.coupling}")
        check_flag(self.blocked, "blocked")
        check_flag(self.uplink, "uplink")
        object.__setattr__(self, "power", checked_watts(self.power, "power"))
        aperture(self.element, 1)
        vars(self).update(several.checked_keys(self))
        self._settle_geometry()
        several.each_surface(self)  # Each must be a scenario too.

    def _settle_geometry(self) -> None:
        if check_choice(self.geometry, "geometry", ("paper", "exact")) == "exact":
            for name, value in exact.checked_layout(self)._asdict().items():
                object.__setattr__(self, name, value)
            return
        idle = [name for name in (*exact.KEYS, "surface_normals") if getattr(self, name) is not None]
        idle += ["coupling"] * isinstance(self.coupling, str) + ["element"] * (self.element != "isotropic")
        for name in idle + ["reference_gain_db"] * (self.reference_gain_db is None):
            raise ValueError(f"{name}={getattr(self, name)} means nothing in the paper's geometry; set geometry=exact")

    @property
    def noise(self) -> float:
        """The noise power in watts."""
        return watts(f"{self.noise_density_dbm}dBm") * self.bandwidth

    @property
    def antennas(self) -> tuple[Tensor, Tensor, Tensor]:
        """Where the channel's Nt transmitting antennas, Nr receiving ones and M elements stand, each `(n, 3)`."""
        if self.geometry != "exact":
            raise ValueError("in the paper's geometry, the antennas have no places of their own; set geometry=exact")
        if (places := fixed_places(self)) is None:
            raise ValueError(f"the {self.users} users stand elsewhere in each realisation; give user_positions")
        tx, rx, surface = exact.antennas(self, torch.tensor(places, dtype=torch.float64, device="cpu"))
        return (rx, tx, surface) if self.uplink else (tx, rx, surface)

    def _check_size(self, count: int) -> None:
        """Refuse `count` realisations, with their users and delays, if they pass the memory limit."""
        rows, subcarriers = self.users * self.rx_antennas, self.subcarriers or 1
        columns = self.tx_antennas * len(self.tx_positions or [0])
        entries = self.elements * (rows + columns) + rows * columns
        entries += self.elements**2 // 2 * bool(several.pairs_of(self))
        size = count * subcarriers * entries + subcarriers * self.taps + _USER_ENTRIES * self.users
        require_memory(size * COMPLEX_BYTES, f"{count} simulated channels")

    def sample(self, count: int, *, seed: int | Sequence[int] = 0, first: int = 0) -> Channel:
        """Realisations `first` to `first + count − 1` of the sequence that `seed` names, in complex128 on the CPU.

        The batch shape is `(count,)`, or `(count, subcarriers)`.
        """
        self._check_size(check_integer(count, "the number of realisations"))
        check_integer(first, "first", 0)
        seeds = [check_integer(part, "seed", 0) for part in (seed if isinstance(seed, Sequence) else [seed])]
        # The exact geometry adds its own lines of sight.
        rice_factor, *ways = (
            (0, exact.links, exact.bounce) if self.geometry == "exact" else (self.rice_factor, _links, _bounce)
        )
        channel = transmitters.sample(
            self,
            lambda each, seed: fading(each, rice_factor, count, seed, first),
            lambda each, draw: several.sample(each, seeds, draw, *ways),  # type: ignore[arg-type]
        )
        channel = reversed_link(channel) if self.uplink else channel
        if self.coupling and self.geometry == "paper":
            channel = coupled(channel, float(self.coupling))
        return channel if self.subcarriers else channel[:, 0]

    def _centre(self) -> Tensor:
        coordinates = (self.surface_x, self.surface_y, self.surface_z)
        return torch.stack([torch.as_tensor(value, dtype=torch.float64, device="cpu") for value in coordinates])


def _links(scenario: Scenario, draws: list[Tensor]) -> Channel:
    """In the paper's geometry, where the positions set the path loss alone."""
    H, F, G, places = draws
    surface, gain_db = scenario._centre(), cast(float, scenario.reference_gain_db)
    tx, rx = surface.new_tensor(scenario.tx_position), places.repeat_interleave(scenario.rx_antennas, 1)[:, None]

    def over(offset: Tensor, exponent: float) -> Tensor:
        return amplitude(torch.linalg.vector_norm(offset, dim=-1, keepdim=True), gain_db, exponent)

    H *= 0 if scenario.blocked else over(rx - tx, scenario.direct_exponent)
    F *= over(rx - surface, scenario.surface_exponent)
    G *= over(surface - tx, scenario.surface_exponent)
    return Channel(H, F, G)


def _bounce(target: Scenario, source: Scenario, fading: Tensor) -> Tensor:
    distance = torch.linalg.vector_norm(target._centre() - source._centre())
    return fading * amplitude(distance, cast(float, source.reference_gain_db), source.surface_exponent)


def has_user_count(scenario: Scenario) -> bool:
    return scenario.users != 1 or bool(vars(scenario).get("_users_given"))


def varied(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """`scenario` at one point of a sweep. A count of users that is swept has been given, also as 1."""
    return replace(scenario, **changes, _users_given=has_user_count(scenario) or "users" in changes)
