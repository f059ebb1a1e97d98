"""A scenario whose antennas stand at known points, so that its lines of sight follow from their distances."""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.linalg import identity, inverted
from torchbdris.core.surface import product
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_integer, check_number
from torchbdris.data.units import USUAL_FREQUENCY, hertz
from torchbdris.scenarios import dipoles, geometry
from torchbdris.scenarios.several import each_surface
from torchbdris.scenarios.transmitters import transmitter_positions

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
    if scenario.coupling and scenario.element != "isotropic":
        raise ValueError(
            f"coupling='{DIPOLES}' makes the elements dipoles, so it cannot go with element={scenario.element}"
        )
    geometry.subcarrier_frequencies(layout.frequency, scenario.bandwidth, 1)
    return layout


def links(scenario: "Scenario", draws: list[Tensor]) -> Channel:
    """From the transmitter to the users, with the batch shape `(count, subcarriers)`. `draws` are all scattered."""
    H, F, G, places = draws
    tx, rx, surface = antennas(scenario, places[:1] if (places == places[0]).all() else places)
    direct, gain_db = torch.linalg.vector_norm(rx[..., None, :] - tx, dim=-1), _reference_gain_db(scenario)
    H = _late(scenario, H, direct) * geometry.amplitude(direct, gain_db, scenario.direct_exponent).unsqueeze(-3)
    F = _to_surface(scenario, rx[..., None, :] - surface, F, gain_db)
    G = _to_surface(scenario, tx[..., None, :] - surface, G.conj(), gain_db).conj_physical()
    H, S = H * (not scenario.blocked), None
    if row := _dipoles(scenario):
        # An open circuit carries no current, so at Θ = I the surface must scatter nothing: H holds −F (I − S)⁻¹ Gᴴ.
        S, to_ports = (_on_each_face(scenario, matrix) for matrix in (row.coupling, row.to_ports))
        F, G = product(F, to_ports), product(G, to_ports.conj())
        H = H - product(F, inverted(identity(S) - S)) @ G.mH
    H, F, G = (link.expand(len(places), -1, -1, -1).contiguous() for link in (H, F, G))
    return Channel(H, F, G, S, frequencies=_frequencies(scenario))


def bounce(target: "Scenario", source: "Scenario", fading: Tensor) -> Tensor:
    """The link from one scenario's surface to another's, from a `fading` of that shape."""
    offsets = ports(target)[:, None] - ports(source)
    link = _to_surface(source, offsets, _correlated(target, fading.mT).mT, _reference_gain_db(source))
    return link * _pattern(target, -offsets.transpose(0, 1)).mT


def _to_surface(scenario: "Scenario", offsets: Tensor, fading: Tensor, gain_db: float) -> Tensor:
    """Between the ports and the n points at their `offsets` `(..., n, M, 3)`, as `(..., subcarriers, n, M)`."""
    distances, scattered = torch.linalg.vector_norm(offsets, dim=-1), 1 / (1 + scenario.rice_factor)
    link = math.sqrt(1 - scattered) * geometry.phases(distances, _frequencies(scenario))
    if scattered:
        fading = _late(scenario, _correlated(scenario, fading), distances.mean(-1, keepdim=True))
        link = link + math.sqrt(scattered) * fading
    amplitudes = geometry.amplitude(distances, gain_db, scenario.surface_exponent)
    return link * (amplitudes * _pattern(scenario, offsets)).unsqueeze(-3)


def _frequencies(scenario: "Scenario") -> Tensor:
    return geometry.subcarrier_frequencies(layout_of(scenario).frequency, scenario.bandwidth, scenario.subcarriers or 1)


def _late(scenario: "Scenario", fading: Tensor, distances: Tensor) -> Tensor:
    """The first tap arrives with the line of sight."""
    return fading * geometry.phases(distances, _frequencies(scenario) - layout_of(scenario).frequency)


def _pattern(scenario: "Scenario", offsets: Tensor) -> Tensor:
    layout = layout_of(scenario)
    area = geometry.aperture(scenario.element, layout.spacing)
    return geometry.element_pattern(offsets, layout.surface_normal, layout.sectors, area)


def _dipoles(scenario: "Scenario") -> dipoles.Row | None:
    layout = layout_of(scenario)
    return dipoles.row(scenario.elements // layout.sectors, layout.spacing) if scenario.coupling else None


def _correlated(scenario: "Scenario", fading: Tensor) -> Tensor:
    """`fading` `(..., M)`, with the correlation that scattering from all directions has across the surface."""
    layout, row = layout_of(scenario), _dipoles(scenario)
    rows, columns = layout.surface_rows, scenario.elements // (layout.surface_rows * layout.sectors)
    return product(
        fading, _on_each_face(scenario, row.root if row else geometry.isotropic(rows, columns, layout.spacing))
    )


def _on_each_face(scenario: "Scenario", matrix: np.ndarray) -> Tensor:
    return torch.from_numpy(np.kron(matrix, np.eye(layout_of(scenario).sectors))).to(torch.complex128)


def antennas(scenario: "Scenario", places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Those of the transmitters, of the users at `places` `(..., users, 3)`, and of the surface's ports."""
    layout = layout_of(scenario)
    half = layout.wavelength / 2
    tx = places.new_tensor(transmitter_positions(scenario))[:, None]
    tx = (tx + geometry.line(scenario.tx_antennas, half, layout.tx_axis)).flatten(0, 1)
    rx = places[..., None, :] + geometry.line(scenario.rx_antennas, half, layout.rx_axis)
    return tx, rx.flatten(-3, -2), torch.cat([ports(each) for each in each_surface(scenario)])


def ports(scenario: "Scenario") -> Tensor:
    """The places of one surface's ports."""
    layout = layout_of(scenario)
    rows, cells, step = layout.surface_rows, scenario.elements // layout.sectors, layout.spacing * layout.wavelength
    surface = scenario._centre() + geometry.grid(rows, cells // rows, step, layout.surface_normal)
    return surface.repeat_interleave(layout.sectors, 0)


def _reference_gain_db(scenario: "Scenario") -> float:
    layout, gain = layout_of(scenario), scenario.reference_gain_db
    if gain == PAPER_GAIN_DB and gain - layout.free_space_db > _MOST_ANTENNA_GAIN_DB:
        warnings.warn(
            f"reference_gain_db is the paper's {gain:g}, so each link is {gain - layout.free_space_db:.0f} dB above "
            f"free space at {layout.frequency / 1e9:g} GHz. For free space, set it to None, or null",
            stacklevel=5,
        )
    return layout.free_space_db if gain is None else gain
