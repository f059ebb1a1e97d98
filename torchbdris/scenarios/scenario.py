"""`Scenario`, which simulates a link.

Each realisation is made in two steps. The fading is drawn at unit power, from the seed, the index and the sizes alone.
A geometry then gives it the path loss: the paper's is here, and the exact one is in `exact.py`. Several transmitters
and surfaces are simulated one pair at a time, and joined.

A change to the order of the draws, or to their seeds, changes every seeded result.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_integer
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.system import System
from torchbdris.scenarios import exact
from torchbdris.scenarios.estimation import noisy_estimate
from torchbdris.scenarios.fields import (
    DefaultCount,
    ScenarioFields,
    each_surface,
    fixed_places,
    linked_surfaces,
    propagation,
    transmitter_positions,
)
from torchbdris.scenarios.geometry import amplitude, coupled

# What the Python objects of one user weigh, in complex numbers.
_USER_ENTRIES = 256
_MOST_EXTRA_DRAWS = 2**22
# Channels are drawn in blocks of about this many entries, each from its own seed, so that a realisation depends on its
# index and not on how many are drawn at once.
_BLOCK_ENTRIES = 2**14
_BLOCKS_FOR_A_THREAD = 16
# These keep the draws of further surfaces and transmitters apart from those of any other seed.
_SURFACE_STREAM, _TRANSMITTER_STREAM, _ERROR_STREAM = 2**20 + 2, 2**20 + 3, 2**20 + 7


@dataclass(frozen=True, kw_only=True)
class Scenario(ScenarioFields):
    """A simulated link, with a direct path and two paths through the surface. Each is Rician.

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
        tx_exponent: with `tx_rice_factor`, replaces those two on the link between the transmitter and the surface.
        rx_exponent: with `rx_rice_factor`, replaces them on the link between the surface and the users. These four
            stay with their links in an `uplink`.
        direct_rice_factor: the Rice factor of `H`. By default it is 0, which is Rayleigh fading.
        blocked: whether there is no direct link.
        power: the transmit power in watts.
        bandwidth: in hertz. With `noise_density_dbm`, in dBm per hertz, it gives the default `noise`.
        noise: the noise power at each receive antenna, in watts. One that is given is kept, whatever the bandwidth.
        users: the number of users. Each has its own line of sight, and its own consecutive rows of `H` and `F`.
            If it is not given, the link has one receiver, whose antennas `Downlink()` takes for separate users.
        user_positions: one `[x, y, z]` for each user. By default several users stand at random within `user_radius` of
            `rx_position`.
        uplink: whether the link is reversed, so that the users transmit.
        taps: the scattered power is spread evenly over this many delays. The line of sight has the first.
        subcarriers: if it is set, the batch gains a last axis of this length. These share one surface.
        samples: how many versions of each channel to draw on a last batch axis, as `Robust` takes them.
        uncertainty: the variance of their errors, as a multiple of each link's mean entry power.
        coupling: a number below 1 gives the elements the `S` of resonant half-wave dipoles with 2 Ω of loss, a quarter
            wavelength apart, scaled to that norm. Their own norm is 0.96. The exact geometry takes `"dipoles"` instead,
            for one row at any `spacing`.
        tx_positions: the places of several transmitters, in place of `tx_position`. Each has its own consecutive
            columns of `H`.
        surface_positions: the places of several surfaces, in place of `surface_x`, `surface_y` and `surface_z`.
        surfaces: each one's number of elements. By default they share `elements` evenly.
        between: the links between those surfaces, as pairs `(to, from)`. By default each reaches all the later ones.
            These links have the `surface_exponent` and the `rice_factor`.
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
        rows, subcarriers = self.users * self.rx_antennas, self.subcarriers or self.samples or 1
        columns = self.tx_antennas * len(transmitter_positions(self))
        entries = self.elements * (rows + columns) + rows * columns
        if linked_surfaces(self):
            entries += self.elements**2 // 2
        size = count * subcarriers * entries + subcarriers * self.taps + _USER_ENTRIES * self.users
        require_memory(size * COMPLEX_BYTES, f"{count} simulated channels")

    def sample(self, count: int, *, seed: int | Sequence[int] = 0, first: int = 0) -> Channel:
        """Draw `count` channels, in complex128 on the CPU. Any subcarriers or samples are a second batch axis.

        The channels hold the scenario's users, transmitters, direction and subcarriers.

        Each `seed` names an endless sequence of realisations, and this returns those from the index `first` on. The
        fading of a realisation depends on the seed, its index and the sizes alone. So a sweep over position or power
        shares it, and has smooth curves.
        """
        self._check_size(check_integer(count, "the number of realisations"))
        check_integer(first, "first", 0)
        seeds = [check_integer(part, "seed", 0) for part in (seed if isinstance(seed, Sequence) else [seed])]
        kind = exact.Panel if self.geometry == "exact" else _PaperPanel
        stations = [replace(self, tx_positions=None, tx_position=place) for place in self.tx_positions or ()]
        grid = [[kind(each) for each in each_surface(station)] for station in stations or [self]]
        # Plane waves take more draws than there are elements, so those are made a few realisations at a time.
        extra = max(panel.columns - panel.scenario.elements for panel in grid[0])
        rows = (self.users * self.rx_antennas + self.tx_antennas) * (self.subcarriers or 1)
        size = max(1, _MOST_EXTRA_DRAWS // (extra * rows)) if extra > 0 else count
        parts = [_simulate(self, grid, seeds, min(size, count - at), first + at) for at in range(0, count, size)]
        channel = parts[0] if len(parts) == 1 else Channel.cat(parts)
        channel = channel.reversed() if self.uplink else channel
        if self.coupling and self.geometry == "paper":
            channel = coupled(channel, float(self.coupling))
        if self.samples:
            drawn = partial(noisy_estimate, error=self.uncertainty, samples=self.samples)
            channel = Channel.cat([drawn(channel[n], seed=(*seeds, _ERROR_STREAM, first + n)) for n in range(count)])
        elif not self.subcarriers:
            channel = channel[:, 0]
        return channel._with(**self._system._asdict())


class _PaperPanel:
    """The one surface of a scenario in the paper's geometry, where the places set the path loss alone.

    It answers as an `exact.Panel` does.
    """

    def __init__(self, scenario: ScenarioFields) -> None:
        self.scenario, self.columns, self.centre = scenario, scenario.elements, scenario._centre()

    def links(self, H: Tensor, F: Tensor, G: Tensor, places: Tensor) -> Channel:
        scenario = self.scenario
        tx, rx = places.new_tensor(scenario.tx_position), places.repeat_interleave(scenario.rx_antennas, 1)[:, None]
        H *= 0 if scenario.blocked else self._amplitude(rx - tx, "direct")
        F *= self._amplitude(rx - self.centre, "rx")
        G *= self._amplitude(self.centre - tx, "tx")
        return Channel(H, F, G)

    def bounce(self, target: "_PaperPanel", fading: Tensor) -> Tensor:
        return fading * self._amplitude(target.centre - self.centre, "between")

    def _amplitude(self, offset: Tensor, link: str) -> Tensor:
        distance = torch.linalg.vector_norm(offset, dim=-1, keepdim=True)
        return amplitude(
            distance, cast(float, self.scenario.reference_gain_db), propagation(self.scenario, link).exponent
        )


def _simulate(scenario: Scenario, grid: list[list[Any]], seed: Sequence[int], count: int, first: int) -> Channel:
    """Return the downlink, from a `grid` of panels with a row for each transmitter and a column for each surface.

    The first transmitter and the first surface are as they would be without the others.
    """
    pairs, places = {}, None
    for station, surface in np.ndindex(len(grid), len(grid[0])):
        panel, own = grid[station][surface], (*seed, _SURFACE_STREAM, surface) if surface else seed
        H, F, G, drawn = _fading(panel.scenario, own, panel.columns, count, first)
        if station:
            H, _, G, _ = _fading(panel.scenario, (*own, _TRANSMITTER_STREAM, station), panel.columns, count, first)
        places = drawn if places is None else places
        pairs[station, surface] = panel.links(H, F, G, places)
    if len(pairs) == 1:
        return pairs[0, 0]
    panels, between = grid[0], {}
    sizes = [panel.scenario.elements for panel in panels]
    for i, j in linked_surfaces(scenario):
        # Surface j fades toward surface i as a transmitter of its size would.
        like = replace(panels[i].scenario, tx_antennas=sizes[j], rx_antennas=1, users=1, user_positions=None)
        like = replace(like, tx_rice_factor=propagation(scenario, "between").rice_factor)
        fading = _fading(like, (*seed, _SURFACE_STREAM, i, j), sizes[i], count, first)[2].mH
        between[i, j] = panels[j].bounce(panels[i], fading)
    stations, surfaces = range(len(grid)), range(len(panels))
    H = torch.cat([pairs[station, 0].H for station in stations], -1)
    F = torch.cat([pairs[0, surface].F for surface in surfaces], -1)
    G = torch.cat([torch.cat([pairs[station, surface].G for surface in surfaces], -1) for station in stations], -2)
    known = pairs[0, 0]
    return Channel(H, F, G, known.coupling, frequencies=known.frequencies, surfaces=sizes, between=between)


def _fading(scenario: Scenario, seed: Sequence[int], elements: int, count: int, first: int) -> list[Tensor]:
    """Return `H`, `F` and `G` of unit mean entry power, `(count, subcarriers, rows, columns)`, and the users' places.

    The lines of sight are those of linear arrays at random angles. `F` and `G` have `elements` columns.
    The exact geometry adds lines of sight of its own, so there these are all scattered.
    """
    rows, nt = scenario.users * scenario.rx_antennas, scenario.tx_antennas
    size = max(1, _BLOCK_ENTRIES // (elements * (rows + nt)))
    shapes = [(rows, nt), (rows, elements), (nt, elements)]
    arrays = [np.empty((count, scenario.subcarriers or 1, *shape), complex) for shape in shapes]
    arrays.append(np.empty((count, scenario.users, 3)))

    def draw(block: int) -> None:
        rng = np.random.default_rng(np.random.SeedSequence(seed[0], spawn_key=(*seed[1:], block)))
        offset = block * size - first
        low, high = max(offset, 0), min(offset + size, count)
        kept, outputs = slice(low - offset, high - offset), [array[low:high] for array in arrays]
        _draw_block(scenario, size, rng, kept, outputs)

    blocks = range(first // size, (first + count - 1) // size + 1)
    threads = max(1, min(torch.get_num_threads(), len(blocks) // _BLOCKS_FOR_A_THREAD))
    with ThreadPoolExecutor(threads) as pool:
        list((pool.map if threads > 1 else map)(draw, blocks))
    return list(map(torch.from_numpy, arrays))


def _draw_block(scenario: Scenario, count: int, rng: np.random.Generator, kept: slice, outputs: list) -> None:
    """Draw `count` realisations, and write the `kept` ones.

    The later taps are drawn last, so that links which differ in their taps share the first ones.
    """
    rows, nt, elements = scenario.users * scenario.rx_antennas, scenario.tx_antennas, outputs[1].shape[-1]
    shares = [
        1.0 if scenario.geometry == "exact" else propagation(scenario, x).scattered for x in ("direct", "rx", "tx")
    ]

    def rayleigh(rows: int, columns: int) -> np.ndarray:
        return rng.standard_normal((count, rows, 2 * columns))[kept].view(complex) * math.sqrt(0.5)

    def steering(size: int, angles: np.random.Generator) -> np.ndarray:
        """A half-wavelength uniform linear array, at a uniformly random angle."""
        return np.exp(1j * np.pi * np.sin(angles.uniform(0, 2 * np.pi, (count, 1))[kept]) * np.arange(size))

    def sight(scattered: float, arrays: int, antennas: int, columns: int, angles: np.random.Generator) -> np.ndarray:
        """The lines of sight of so many `arrays`, one below the other."""
        ends = [(steering(antennas, angles), steering(columns, angles)) for _ in range(arrays)]
        return np.concatenate([math.sqrt(1 - scattered) * near[:, :, None] * far[:, None, :] for near, far in ends], 1)

    users, H_sight = (scenario.users, scenario.rx_antennas), None
    if shares[0] < 1:  # Its angles have a stream of their own, so that it changes no other draw.
        H_sight = sight(shares[0], *users, nt, np.random.Generator(cast(np.random.PCG64, rng.bit_generator).jumped()))
    H = [rayleigh(rows, nt)]
    F_sight, F = sight(shares[1], *users, elements, rng), [rayleigh(rows, elements)]
    G_sight, G = sight(shares[2], 1, nt, elements, rng), [rayleigh(nt, elements)]
    if places := fixed_places(scenario):
        outputs[3][:] = places
    else:
        area, turn = rng.uniform(size=(2, count, scenario.users))[:, kept]
        offset = scenario.user_radius * np.sqrt(area) * np.exp(2j * np.pi * turn)
        outputs[3][:] = np.stack([offset.real, offset.imag, 0 * area], -1) + scenario.rx_position
    for _ in range(1, scenario.taps):
        for taps in (H, F, G):
            taps.append(rayleigh(*taps[0].shape[1:]))
    subcarriers = scenario.subcarriers or 1
    # G enters conjugated, so its delays turn the other way.
    lines = (H_sight, F_sight, G_sight)
    for output, taps, sign, line, scattered in zip(outputs, (H, F, G), (-1, -1, 1), lines, shares, strict=False):
        delays = np.exp(sign * 2j * np.pi * np.outer(range(subcarriers), range(scenario.taps)) / subcarriers)
        np.einsum("kl,lnij->nkij", delays / math.sqrt(scenario.taps), taps, out=output)
        if line is not None:
            output *= math.sqrt(scattered)
            output += line[:, None]
