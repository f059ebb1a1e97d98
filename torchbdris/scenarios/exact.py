"""A scenario whose antennas stand at known points, so that its lines of sight follow from their distances."""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.surface import product
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_integer, check_number
from torchbdris.data.units import USUAL_FREQUENCY, hertz
from torchbdris.scenarios import dipoles, geometry
from torchbdris.scenarios.fading import fading

if TYPE_CHECKING:
    from torchbdris.scenarios.scenario import Scenario

DIPOLES, PAPER_GAIN_DB = "dipoles", -28.0
# The keys that only this geometry reads, with their defaults and their checks.
KEYS: dict[str, tuple[Any, Any]] = {
    "frequency": (USUAL_FREQUENCY, hertz),
    "surface_rows": (1, check_integer),
    "spacing": (0.5, lambda value, name: check_number(value, f"{name}, in wavelengths,", 0, strict=True)),
    "sectors": (1, geometry.check_sectors),
    "surface_normal": ((0, -1, 0), geometry.check_direction),
    "tx_axis": ((0, 1, 0), geometry.check_direction),
    "rx_axis": ((0, 1, 0), geometry.check_direction),
}
# More than this above free space is no antenna's gain, but an oversight.
_MOST_ANTENNA_GAIN_DB = 25


class Layout(NamedTuple):
    """The checked values of `KEYS`."""

    frequency: float
    surface_rows: int
    spacing: float
    sectors: int
    surface_normal: Sequence[float]
    tx_axis: Sequence[float]
    rx_axis: Sequence[float]

    @property
    def wavelength(self) -> float:
        return geometry.LIGHT / self.frequency

    @property
    def free_space_db(self) -> float:
        """The gain between isotropic antennas one metre apart."""
        return 20 * math.log10(self.wavelength / (4 * math.pi))


def layout_of(scenario: "Scenario") -> Layout:
    return Layout(**{name: getattr(scenario, name) for name in KEYS})


def checked_layout(scenario: "Scenario") -> Layout:
    """The scenario's `KEYS`, with the defaults of those that were not given."""
    given = {name: value for name in KEYS if (value := getattr(scenario, name)) is not None}
    layout = Layout(**{name: check(given.get(name, default), name) for name, (default, check) in KEYS.items()})
    if scenario.elements % (layout.surface_rows * layout.sectors):
        each = f", with sectors={layout.sectors} elements in each cell" * (layout.sectors > 1)
        raise ValueError(f"elements={scenario.elements} do not fill surface_rows={layout.surface_rows} evenly{each}")
    if scenario.coupling and scenario.coupling != DIPOLES:
        raise ValueError(
            f"coupling={scenario.coupling} ignores the spacing; with geometry='exact', use coupling='{DIPOLES}'"
        )
    if scenario.coupling and layout.surface_rows > 1:
        raise ValueError(
            f"coupling='{DIPOLES}' is that of one row, so it cannot go with surface_rows={layout.surface_rows}. "
            "A planar surface's coupling needs a field solver, whose Touchstone file tb.load_channel reads"
        )
    geometry.subcarrier_frequencies(layout.frequency, scenario.bandwidth, 1)
    return layout


def sample(scenario: "Scenario", count: int, seed: Sequence[int], first: int) -> Channel:
    """From the transmitter to the users, with the batch shape `(count, subcarriers)`."""
    layout = layout_of(scenario)
    frequencies = geometry.subcarrier_frequencies(layout.frequency, scenario.bandwidth, scenario.subcarriers or 1)
    H, F, G, places = fading(scenario, 0, count, seed, first)
    tx, rx, surface = antennas(scenario, places[:1] if (places == places[0]).all() else places)
    columns = scenario.elements // (layout.surface_rows * layout.sectors)
    row = dipoles.row(columns, layout.spacing) if scenario.coupling else None
    gain_db, scattered = _reference_gain_db(scenario), 1 / (1 + scenario.rice_factor)

    def late(fading: Tensor, distances: Tensor) -> Tensor:
        """The first tap arrives with the line of sight."""
        return fading * geometry.phases(distances, frequencies - layout.frequency)

    def on_each_face(matrix: np.ndarray) -> Tensor:
        return torch.from_numpy(np.kron(matrix, np.eye(layout.sectors))).to(torch.complex128)

    def through_surface(points: Tensor, fading: Tensor) -> Tensor:
        offsets = points[..., None, :] - surface
        distances = torch.linalg.vector_norm(offsets, dim=-1)
        link = math.sqrt(1 - scattered) * geometry.phases(distances, frequencies)
        if scattered:
            root = row.root if row else geometry.isotropic(layout.surface_rows, columns, layout.spacing)
            fading = late(product(fading, on_each_face(root)), distances.mean(-1, keepdim=True))
            link = link + math.sqrt(scattered) * fading
        amplitudes = geometry.amplitude(distances, gain_db, scenario.surface_exponent)
        link = link * (amplitudes * geometry.seen(offsets, layout.surface_normal, layout.sectors)).unsqueeze(-3)
        return product(link, on_each_face(row.to_ports)) if row else link

    direct = torch.linalg.vector_norm(rx[..., None, :] - tx, dim=-1)
    H = late(H, direct) * geometry.amplitude(direct, gain_db, scenario.direct_exponent).unsqueeze(-3)
    F, G = through_surface(rx, F), through_surface(tx, G.conj()).conj_physical()
    H, F, G = (link.expand(count, -1, -1, -1).contiguous() for link in (H * (not scenario.blocked), F, G))
    return Channel(H, F, G, row and on_each_face(row.coupling), frequencies=frequencies)


def antennas(scenario: "Scenario", places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Those of the transmitter, of the users at `places` `(..., users, 3)`, and of the surface's ports."""
    layout = layout_of(scenario)
    half, cells = layout.wavelength / 2, scenario.elements // layout.sectors
    tx = places.new_tensor(scenario.tx_position) + geometry.line(scenario.tx_antennas, half, layout.tx_axis)
    rx = places[..., None, :] + geometry.line(scenario.rx_antennas, half, layout.rx_axis)
    rows, step = layout.surface_rows, layout.spacing * layout.wavelength
    surface = scenario._centre() + geometry.grid(rows, cells // rows, step, layout.surface_normal)
    return tx, rx.flatten(-3, -2), surface.repeat_interleave(layout.sectors, 0)


def _reference_gain_db(scenario: "Scenario") -> float:
    layout, gain = layout_of(scenario), scenario.reference_gain_db
    if gain == PAPER_GAIN_DB and gain - layout.free_space_db > _MOST_ANTENNA_GAIN_DB:
        warnings.warn(
            f"reference_gain_db is the paper's {gain:g}, so each link is {gain - layout.free_space_db:.0f} dB above "
            f"free space at {layout.frequency / 1e9:g} GHz. For free space, set it to None, or null",
            stacklevel=4,
        )
    return layout.free_space_db if gain is None else gain
