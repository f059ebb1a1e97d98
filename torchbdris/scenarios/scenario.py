"""A simulated link: its keys, their checks, and its realisations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbdris.data.channel import Channel
from torchbdris.data.checks import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    check_rice_factor,
    checked_watts,
)
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.system import System
from torchbdris.data.units import hertz, quantity, ratio, watts
from torchbdris.scenarios import exact, several, transmitters
from torchbdris.scenarios.dipoles import coupled
from torchbdris.scenarios.fading import fading, fixed_places
from torchbdris.scenarios.fields import PAPER_GAIN_DB, DefaultCount, DefaultNumber, ScenarioFields
from torchbdris.scenarios.geometry import amplitude, aperture, check_position

# What the Python objects of one user weigh, in complex numbers.
_USER_ENTRIES = 256
_MOST_EXTRA_DRAWS = 2**22
# The fields that may be text with a unit, beside the positions, the power, the bandwidth and the Rice factor.
_KINDS = dict.fromkeys(("surface_x", "surface_y", "surface_z", "user_radius"), "length")
_KINDS |= {"reference_gain_db": "gain", "noise_density_dbm": "noise density"}


@dataclass(frozen=True, kw_only=True)
class Scenario(ScenarioFields):
    """A simulated link, with a Rayleigh direct path and two Rician paths through the surface.

    The defaults follow the text of the paper. Lengths are in metres, and any quantity may be text with a unit, such as
    `"50cm"`, `"20MHz"` or `"-28dB"`. A link of length d has a power gain of `reference_gain_db − 10 exponent log10(d)`
    dB.

    Args:
        rx_antennas: the antennas of each user.
        tx_antennas: the antennas of each transmitter.
        elements: M, the elements of all the surfaces together.
        tx_position: the place `[x, y, z]` of the transmitter.
        rx_position: the place of the receiver.
        surface_x: with `surface_y` and `surface_z`, the middle of the surface. These three may be tensors, and the
            channels are then differentiable in them.
        reference_gain_db: the path gain at one metre. By default, or as `"auto"`, it is that of free space if a
            `frequency` is given, such as −61 dB at 28 GHz, and otherwise the paper's −28 dB. A number does not follow
            the frequency. In the exact geometry, `None` always stands for free space.
        direct_exponent: the path-loss exponent of `H`.
        surface_exponent: the path-loss exponent of `F` and `G`.
        rice_factor: the Rice factor of `F` and `G`. Infinity is a pure line of sight.
        blocked: whether there is no direct link.
        power: the transmit power in watts.
        bandwidth: in hertz. With `noise_density_dbm`, in dBm per hertz, it gives the `noise`.
        users: the number of users. Each has its own line of sight, and its own consecutive rows of `H` and `F`.
            If it is not given, the link has one receiver, whose antennas `Downlink()` takes for separate users.
        user_positions: one `[x, y, z]` for each user. By default several users stand at random within `user_radius` of
            `rx_position`.
        uplink: whether the link is reversed, so that the users transmit.
        taps: the scattered power is spread evenly over this many delays. The line of sight has the first.
        subcarriers: if it is set, the batch gains a last axis of this length. These share one surface.
        coupling: a number below 1 gives the elements the `S` of resonant half-wave dipoles with 2 Ω of loss, a quarter
            wavelength apart, scaled to that norm. Their own norm is 0.96. The exact geometry takes `"dipoles"` instead,
            for one row at any `spacing`.
        tx_positions: the places of several transmitters, in place of `tx_position`. Each has its own consecutive
            columns of `H`.
        surface_positions: the places of several surfaces, in place of `surface_x`, `surface_y` and `surface_z`.
        surfaces: each one's number of elements. By default they share `elements` evenly.
        between: the links between those surfaces, as pairs `(to, from)`. By default each reaches all the later ones.
            These links have the path loss and the Rice factor of `F` and `G`.
        geometry: with `"paper"`, each line of sight is the outer product of two half-wavelength steering vectors, at
            uniform angles that are drawn anew for each link. With `"exact"`, it follows from the distance between each
            pair of `antennas`. The fields below are for the exact geometry alone.
        frequency: the carrier, 2.4 GHz by default. Subcarriers lie at the middles of equal parts of `bandwidth` around
            it.
        surface_rows: the rows of the surface's grid, 1 by default. The elements are in reading order, so groups run
            along the rows.
        spacing: the distance between elements in wavelengths, 0.5 by default. Closer elements share what they
            catch, so a denser surface of the same size catches no more.
        sectors: with 1, the default, the surface serves only its front. With 2, each cell has a port on each face.
        surface_normal: the direction in which the surface faces, `[0, -1, 0]` by default. Its rows stay level, and on a
            ceiling they run along x. `surface_normals` gives one for each of several surfaces.
        tx_axis: with `rx_axis`, the directions of the linear arrays, `[0, 1, 0]` by default. Their antennas are half a
            wavelength apart.
        element: `"isotropic"`, or `"aperture"` for an element that fills its cell of the grid.

    Example:
        >>> tb.Scenario(elements=16, users=2, rx_antennas=1, power="10dBm").sample(5).F.shape
        torch.Size([5, 2, 16])
    """

    def __post_init__(self) -> None:
        if not isinstance(self.users, DefaultCount):
            object.__setattr__(
                self, "users", ScenarioFields.users if self.users is None else check_integer(self.users, "users")
            )
        if self.reference_gain_db == "auto" or isinstance(self.reference_gain_db, DefaultNumber):
            follows = self.geometry == "exact" and not isinstance(self.frequency, DefaultNumber | None)
            object.__setattr__(self, "reference_gain_db", None if follows else PAPER_GAIN_DB)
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
            for name, value in exact.checked_geometry(self)._asdict().items():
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
        """The places in metres of the Nt transmit antennas, the Nr receive antennas and the M elements, each `(n, 3)`.

        They follow the channel, so in an uplink the users come first. Several users need `user_positions`.
        """
        if self.geometry != "exact":
            raise ValueError("in the paper's geometry, the antennas have no places of their own; set geometry=exact")
        if (places := fixed_places(self)) is None:
            raise ValueError(f"the {self.users} users stand elsewhere in each realisation; give user_positions")
        tx, rx, surface = exact.antennas(self, torch.tensor(places, dtype=torch.float64, device="cpu"))
        return (rx, tx, surface) if self.uplink else (tx, rx, surface)

    @property
    def _system(self) -> System:
        """The system of its channels."""
        self._check_size(1)
        users = None if isinstance(self.users, DefaultCount) else (self.rx_antennas,) * self.users
        transmitters = self.tx_positions and (self.tx_antennas,) * len(self.tx_positions)
        return System(users, transmitters or None, self.uplink, self.subcarriers is not None)

    def _check_size(self, count: int) -> None:
        """Refuse `count` realisations, with their users and delays, if they pass the memory limit."""
        rows, subcarriers = self.users * self.rx_antennas, self.subcarriers or 1
        columns = self.tx_antennas * len(self.tx_positions or [0])
        entries = self.elements * (rows + columns) + rows * columns
        entries += self.elements**2 // 2 * bool(several.pairs_of(self))
        size = count * subcarriers * entries + subcarriers * self.taps + _USER_ENTRIES * self.users
        require_memory(size * COMPLEX_BYTES, f"{count} simulated channels")

    def sample(self, count: int, *, seed: int | Sequence[int] = 0, first: int = 0) -> Channel:
        """Draw `count` channels, in complex128 on the CPU. The batch is `(count,)` or `(count, subcarriers)`.

        The channels hold the scenario's users, transmitters, direction and subcarriers.

        Each `seed` names an endless sequence of realisations, and this returns those from the index `first` on. The
        fading of a realisation depends on the seed, its index and the sizes alone. So a sweep over position or power
        shares it, and has smooth curves.
        """
        self._check_size(check_integer(count, "the number of realisations"))
        check_integer(first, "first", 0)
        seeds = [check_integer(part, "seed", 0) for part in (seed if isinstance(seed, Sequence) else [seed])]
        # The exact geometry adds its own lines of sight.
        paper = (self.rice_factor, lambda each: each.elements, _links, _bounce)
        rice_factor, *ways = (0, exact.fading_columns, exact.links, exact.bounce) if self.geometry == "exact" else paper
        # Plane waves take more draws than there are elements, so those are made a few realisations at a time.
        extra = max(ways[0](each) - each.elements for each in several.each_surface(self))  # type: ignore[operator]
        rows = (self.users * self.rx_antennas + self.tx_antennas) * (self.subcarriers or 1)
        size = max(1, _MOST_EXTRA_DRAWS // (extra * rows)) if extra > 0 else count
        parts = [
            transmitters.sample(
                self,
                partial(fading, rice_factor=rice_factor, count=min(size, count - done), first=first + done),
                lambda each, draw: several.sample(each, seeds, draw, *ways),  # type: ignore[arg-type]
            )
            for done in range(0, count, size)
        ]
        channel = parts[0] if len(parts) == 1 else Channel.cat(parts)
        channel = channel.reversed() if self.uplink else channel
        if self.coupling and self.geometry == "paper":
            channel = coupled(channel, float(self.coupling))
        return (channel if self.subcarriers else channel[:, 0])._with(**self._system._asdict())


def _links(scenario: Scenario, draws: list[Tensor]) -> Channel:
    """Return the channel in the paper's geometry, where the positions set the path loss alone."""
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
