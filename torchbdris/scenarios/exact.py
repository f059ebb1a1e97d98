"""A scenario whose antennas stand at known points, so that its lines of sight follow from their distances."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.linalg import identity, inverted
from torchbdris.core.surface import product
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_integer, check_number
from torchbdris.data.units import USUAL_FREQUENCY, hertz
from torchbdris.scenarios import dipoles, geometry, isotropic
from torchbdris.scenarios.fields import DefaultNumber, ScenarioFields
from torchbdris.scenarios.several import each_surface
from torchbdris.scenarios.transmitters import transmitter_positions

DIPOLES = "dipoles"
# The keys that only this geometry reads, with their defaults and their checks.
KEYS: dict[str, tuple[Any, Any]] = {
    "frequency": (
        DefaultNumber(USUAL_FREQUENCY),
        lambda value, name: value if isinstance(value, DefaultNumber) else hertz(value, name),
    ),
    "surface_rows": (1, check_integer),
    "spacing": (0.5, lambda value, name: check_number(value, f"{name}, in wavelengths,", 0, strict=True)),
    "sectors": (1, geometry.check_sectors),
    "surface_normal": ((0, -1, 0), geometry.check_direction),
    "tx_axis": ((0, 1, 0), geometry.check_direction),
    "rx_axis": ((0, 1, 0), geometry.check_direction),
}


class ArrayGeometry(NamedTuple):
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


def array_geometry(scenario: ScenarioFields) -> ArrayGeometry:
    return ArrayGeometry(**{name: getattr(scenario, name) for name in KEYS})


def checked_geometry(scenario: ScenarioFields) -> ArrayGeometry:
    """The scenario's `KEYS`, with the defaults of those that were not given."""
    given = {name: value for name in KEYS if (value := getattr(scenario, name)) is not None}
    array = ArrayGeometry(**{name: check(given.get(name, default), name) for name, (default, check) in KEYS.items()})
    if scenario.elements % (array.surface_rows * array.sectors):
        each = f", with sectors={array.sectors} elements in each cell" * (array.sectors > 1)
        raise ValueError(f"elements={scenario.elements} do not fill surface_rows={array.surface_rows} evenly{each}")
    if scenario.coupling and scenario.coupling != DIPOLES:
        raise ValueError(
            f"coupling={scenario.coupling} ignores the spacing; with geometry='exact', use coupling='{DIPOLES}'"
        )
    if scenario.coupling and array.surface_rows > 1:
        raise ValueError(
            f"coupling='{DIPOLES}' is that of one row, so it cannot go with surface_rows={array.surface_rows}. "
            "A planar surface's coupling needs a field solver, whose Touchstone file tb.load_channel reads"
        )
    if scenario.coupling and scenario.element != "isotropic":
        raise ValueError(
            f"coupling='{DIPOLES}' makes the elements dipoles, so it cannot go with element={scenario.element}"
        )
    geometry.subcarrier_frequencies(array.frequency, scenario.bandwidth, 1)
    return array


def links(scenario: ScenarioFields, draws: list[Tensor]) -> Channel:
    """Return the channel with the batch shape `(count, subcarriers)`. The `draws` hold the scattered part alone."""
    H, F, G, places = draws
    tx, rx, surface = antennas(scenario, places[:1] if (places == places[0]).all() else places)
    direct, gain_db = torch.linalg.vector_norm(rx[..., None, :] - tx, dim=-1), _reference_gain_db(scenario)
    H = _late(scenario, H, direct) * geometry.amplitude(direct, gain_db, scenario.direct_exponent).unsqueeze(-3)
    waves = _plane_waves(scenario)
    correlate = partial(_correlated, scenario) if waves is None else partial(_from_waves, scenario, waves)
    F = _to_surface(scenario, rx[..., None, :] - surface, partial(correlate, F), gain_db)
    G = _to_surface(scenario, tx[..., None, :] - surface, partial(correlate, G.conj()), gain_db).conj_physical()
    H, S = H * (not scenario.blocked), None
    if row := _dipoles(scenario):
        # An open circuit carries no current, so at Θ = I the surface must scatter nothing: H holds −F (I − S)⁻¹ Gᴴ.
        S, to_ports = (_on_each_face(scenario, matrix) for matrix in (row.coupling, row.to_ports))
        F, G = product(F, to_ports), product(G, to_ports.conj())
        H = H - product(F, inverted(identity(S) - S)) @ G.mH
    H, F, G = (link.expand(len(places), -1, -1, -1).contiguous() for link in (H, F, G))
    return Channel(H, F, G, S, frequencies=_frequencies(scenario))


def bounce(target: ScenarioFields, source: ScenarioFields, fading: Tensor) -> Tensor:
    """The link from one scenario's surface to another's, from a `fading` of that shape."""
    offsets = ports(target)[:, None] - ports(source)
    scattering = partial(_correlated, source, _correlated(target, fading.mT).mT)
    link = _to_surface(source, offsets, scattering, _reference_gain_db(source))
    return link * _pattern(target, -offsets.transpose(0, 1)).mT


def _to_surface(scenario: ScenarioFields, offsets: Tensor, scattering: Callable[[], Tensor], gain_db: float) -> Tensor:
    """Return the link `(..., subcarriers, n, M)` between the ports and n points at their `offsets` `(..., n, M, 3)`."""
    distances, scattered = torch.linalg.vector_norm(offsets, dim=-1), 1 / (1 + scenario.rice_factor)
    link = math.sqrt(1 - scattered) * geometry.phases(distances, _frequencies(scenario))
    if scattered:
        fading = _late(scenario, scattering(), distances.mean(-1, keepdim=True))
        link = link + math.sqrt(scattered) * fading
    amplitudes = geometry.amplitude(distances, gain_db, scenario.surface_exponent)
    return link * (amplitudes * _pattern(scenario, offsets)).unsqueeze(-3)


def _frequencies(scenario: ScenarioFields) -> Tensor:
    return geometry.subcarrier_frequencies(
        array_geometry(scenario).frequency, scenario.bandwidth, scenario.subcarriers or 1
    )


def _late(scenario: ScenarioFields, fading: Tensor, distances: Tensor) -> Tensor:
    """The first tap arrives with the line of sight."""
    return fading * geometry.phases(distances, _frequencies(scenario) - array_geometry(scenario).frequency)


def _pattern(scenario: ScenarioFields, offsets: Tensor) -> Tensor:
    array = array_geometry(scenario)
    area = geometry.aperture(scenario.element, array.spacing)
    pattern = geometry.element_pattern(offsets, array.surface_normal, array.sectors, area)
    if area is not None or scenario.coupling:  # Their cells, or their coupling, limit what they catch.
        return pattern
    sides = array.surface_rows, scenario.elements // (array.surface_rows * array.sectors)
    return pattern.double() * geometry.crowding(array.spacing, sum(side > 1 for side in sides))


def _dipoles(scenario: ScenarioFields) -> dipoles.Row | None:
    array = array_geometry(scenario)
    return dipoles.row(scenario.elements // array.sectors, array.spacing) if scenario.coupling else None


def _correlated(scenario: ScenarioFields, fading: Tensor) -> Tensor:
    """Return `fading` `(..., M)`, with the correlation that scattering from all directions has across the surface."""
    array, row = array_geometry(scenario), _dipoles(scenario)
    rows, columns = array.surface_rows, scenario.elements // (array.surface_rows * array.sectors)
    if not row and isotropic.is_white(rows, columns, array.spacing):
        return fading
    root = row.root if row else isotropic.correlation_root(rows, columns, array.spacing)
    return product(fading, _on_each_face(scenario, root))


def _plane_waves(scenario: ScenarioFields) -> isotropic.PlaneWaves | None:
    """Return the plane waves that make the scattered field of a large surface, or `None` for a small one."""
    array = array_geometry(scenario)
    rows, columns = array.surface_rows, scenario.elements // (array.surface_rows * array.sectors)
    unscattered = scenario.coupling or scenario.rice_factor == math.inf
    return None if unscattered else isotropic.plane_waves(rows, columns, array.spacing)


def fading_columns(scenario: ScenarioFields) -> int:
    """Return how many independent numbers `links` needs for each row of `F` and of `G`."""
    waves = _plane_waves(scenario)
    return scenario.elements if waves is None else waves.count * array_geometry(scenario).sectors


def _from_waves(scenario: ScenarioFields, waves: isotropic.PlaneWaves, amplitudes: Tensor) -> Tensor:
    """Return the field `(..., M)` at the ports. Each face of the surface has waves of its own."""
    return waves.field(amplitudes.unflatten(-1, (array_geometry(scenario).sectors, -1))).mT.flatten(-2)


def _on_each_face(scenario: ScenarioFields, matrix: np.ndarray) -> Tensor:
    return torch.from_numpy(np.kron(matrix, np.eye(array_geometry(scenario).sectors))).to(torch.complex128)


def antennas(scenario: ScenarioFields, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the antennas of the transmitters and of the users at `places` `(..., users, 3)`, and the ports."""
    array = array_geometry(scenario)
    half = array.wavelength / 2
    tx = places.new_tensor(transmitter_positions(scenario))[:, None]
    tx = (tx + geometry.line(scenario.tx_antennas, half, array.tx_axis)).flatten(0, 1)
    rx = places[..., None, :] + geometry.line(scenario.rx_antennas, half, array.rx_axis)
    return tx, rx.flatten(-3, -2), torch.cat([ports(each) for each in each_surface(scenario)])


def ports(scenario: ScenarioFields) -> Tensor:
    """The places of one surface's ports."""
    array = array_geometry(scenario)
    rows, cells, step = array.surface_rows, scenario.elements // array.sectors, array.spacing * array.wavelength
    surface = scenario._centre() + geometry.grid(rows, cells // rows, step, array.surface_normal)
    return surface.repeat_interleave(array.sectors, 0)


def _reference_gain_db(scenario: ScenarioFields) -> float:
    gain = scenario.reference_gain_db
    return array_geometry(scenario).free_space_db if gain is None else gain
