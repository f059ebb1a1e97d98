"""The exact geometry, in which every antenna and element stands at a known point.

Each line of sight has the phase and the path loss of its own distance. The scattered part is the scenario's white
fading, correlated across the surface as `elements.py` says, and it arrives with the line of sight.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.linalg import identity, inverted
from torchbdris.core.surface import product
from torchbdris.data.channel import Channel
from torchbdris.scenarios import elements, geometry
from torchbdris.scenarios.fields import ScenarioFields, array_geometry, each_surface, transmitter_positions


def links(scenario: ScenarioFields, H: Tensor, F: Tensor, G: Tensor, places: Tensor) -> Channel:
    """Return the channel with the batch shape `(count, subcarriers)`, from white fading and the users' places."""
    tx, rx, surface = antennas(scenario, places[:1] if (places == places[0]).all() else places)
    direct, gain_db = torch.linalg.vector_norm(rx[..., None, :] - tx, dim=-1), _reference_gain_db(scenario)
    H = _delay(scenario, H, direct) * geometry.amplitude(direct, gain_db, scenario.direct_exponent).unsqueeze(-3)
    waves = _plane_waves(scenario)
    correlate = partial(_correlate, scenario) if waves is None else partial(_sum_waves, scenario, waves)
    F = _surface_link(scenario, rx[..., None, :] - surface, partial(correlate, F), gain_db)
    G = _surface_link(scenario, tx[..., None, :] - surface, partial(correlate, G.conj()), gain_db).conj_physical()
    H, S = 0 * H if scenario.blocked else H, None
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
    scattering = partial(_correlate, source, _correlate(target, fading.mT).mT)
    link = _surface_link(source, offsets, scattering, _reference_gain_db(source))
    return link * _pattern(target, -offsets.transpose(0, 1)).mT


def _surface_link(
    scenario: ScenarioFields, offsets: Tensor, scattering: Callable[[], Tensor], gain_db: float
) -> Tensor:
    """Return the link `(..., subcarriers, n, M)` between the ports and n points at their `offsets` `(..., n, M, 3)`."""
    distances, scattered = torch.linalg.vector_norm(offsets, dim=-1), 1 / (1 + scenario.rice_factor)
    link = math.sqrt(1 - scattered) * geometry.phases(distances, _frequencies(scenario))
    if scattered:
        fading = _delay(scenario, scattering(), distances.mean(-1, keepdim=True))
        link = link + math.sqrt(scattered) * fading
    amplitudes = geometry.amplitude(distances, gain_db, scenario.surface_exponent)
    return link * (amplitudes * _pattern(scenario, offsets)).unsqueeze(-3)


def _frequencies(scenario: ScenarioFields) -> Tensor:
    return geometry.subcarrier_frequencies(
        array_geometry(scenario).frequency, scenario.bandwidth, scenario.subcarriers or 1
    )


def _delay(scenario: ScenarioFields, fading: Tensor, distances: Tensor) -> Tensor:
    """The first tap arrives with the line of sight."""
    return fading * geometry.phases(distances, _frequencies(scenario) - array_geometry(scenario).frequency)


def _pattern(scenario: ScenarioFields, offsets: Tensor) -> Tensor:
    array = array_geometry(scenario)
    area = geometry.aperture(scenario.element, array.spacing)
    pattern = geometry.element_pattern(offsets, array.surface_normal, array.sectors, area)
    if area is not None or scenario.coupling:  # Their cells, or their coupling, limit what they catch.
        return pattern
    return pattern.double() * geometry.crowding(array.spacing, (array.surface_rows > 1) + (array.surface_columns > 1))


def _dipoles(scenario: ScenarioFields) -> elements.Dipoles | None:
    array = array_geometry(scenario)
    return elements.dipole_row(array.surface_columns, array.spacing) if scenario.coupling else None


def _correlate(scenario: ScenarioFields, fading: Tensor) -> Tensor:
    """Return `fading` `(..., M)`, with the correlation that scattering from all directions has across the surface."""
    array, row = array_geometry(scenario), _dipoles(scenario)
    rows, columns = array.surface_rows, array.surface_columns
    if not row and elements.is_white(rows, columns, array.spacing):
        return fading
    root = row.root if row else elements.correlation_root(rows, columns, array.spacing)
    return product(fading, _on_each_face(scenario, root))


def _plane_waves(scenario: ScenarioFields) -> elements.PlaneWaves | None:
    """Return the plane waves that make the scattered field of a large surface, or `None` for a small one."""
    array = array_geometry(scenario)
    if scenario.coupling or scenario.rice_factor == math.inf:
        return None
    return elements.plane_waves(array.surface_rows, array.surface_columns, array.spacing)


def fading_columns(scenario: ScenarioFields) -> int:
    """Return how many independent numbers `links` needs for each row of `F` and of `G`."""
    waves = _plane_waves(scenario)
    return scenario.elements if waves is None else waves.count * array_geometry(scenario).sectors


def _sum_waves(scenario: ScenarioFields, waves: elements.PlaneWaves, amplitudes: Tensor) -> Tensor:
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
    step = array.spacing * array.wavelength
    cells = geometry.grid(array.surface_rows, array.surface_columns, step, array.surface_normal)
    return (scenario._centre() + cells).repeat_interleave(array.sectors, 0)


def _reference_gain_db(scenario: ScenarioFields) -> float:
    gain = scenario.reference_gain_db
    return array_geometry(scenario).free_space_db if gain is None else gain
