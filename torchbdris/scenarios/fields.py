"""The settings of a scenario, their checks, and what follows from them before anything is drawn.

`Scenario` documents them, and adds the drawing. A scenario with several transmitters or surfaces splits into scenarios
with one of each, which is all that the geometries have to know.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchbdris.data.checks import (
    check_choice,
    check_flag,
    check_integer,
    check_list,
    check_number,
    check_rice_factor,
    checked_watts,
)
from torchbdris.data.coupling import check_pair, check_surfaces, most_bounces
from torchbdris.data.units import USUAL_FREQUENCY, hertz, quantity, ratio
from torchbdris.scenarios import geometry
from torchbdris.scenarios.geometry import check_direction, check_position

Fields = TypeVar("Fields", bound="ScenarioFields")


class DefaultCount(int):
    """A count that the user did not give. It lasts through `dataclasses.replace`, and `asdict` makes it plain."""

    def __deepcopy__(self, memo: Any) -> int:
        return int(self)


class DefaultNumber(float):
    """A number that the user did not give, likewise."""

    def __deepcopy__(self, memo: Any) -> float:
        return float(self)


PAPER_GAIN_DB = DefaultNumber(-28)
# The fields that may be text with a unit, beside the positions, the power, the bandwidth and the Rice factor.
_KINDS = dict.fromkeys(("surface_x", "surface_y", "surface_z", "user_radius"), "length")
_KINDS |= {"reference_gain_db": "gain", "noise_density_dbm": "noise density"}
_OF_SEVERAL_SURFACES = ("surface_positions", "surface_normals", "surfaces", "between")
# The fields that only the exact geometry reads, with their defaults and their checks.
_OF_EXACT_GEOMETRY: dict[str, tuple[Any, Any]] = {
    "frequency": (
        DefaultNumber(USUAL_FREQUENCY),
        lambda value, name: value if isinstance(value, DefaultNumber) else hertz(value, name),
    ),
    "surface_rows": (1, check_integer),
    "spacing": (0.5, lambda value, name: check_number(value, f"{name}, in wavelengths,", 0, strict=True)),
    "sectors": (1, geometry.check_sectors),
    "surface_normal": ((0, -1, 0), check_direction),
    "tx_axis": ((0, 1, 0), check_direction),
    "rx_axis": ((0, 1, 0), check_direction),
}


@dataclass(frozen=True, kw_only=True)
class ScenarioFields:
    """The fields of `Scenario`, with their defaults."""

    rx_antennas: int = 4
    tx_antennas: int = 4
    elements: int = 100
    tx_position: Sequence[float] = (0.0, 0.0, 1.5)
    rx_position: Sequence[float] = (50.0, 0.0, 1.5)
    surface_x: float | Tensor = 50.0
    surface_y: float | Tensor = 5.0
    surface_z: float | Tensor = 5.0
    reference_gain_db: float | None = PAPER_GAIN_DB
    direct_exponent: float = 3.75
    surface_exponent: float = 2.0
    rice_factor: float = 3.0
    blocked: bool = False
    power: float | str = 0.1
    bandwidth: float = 20e6
    noise_density_dbm: float = -174.0
    users: int = DefaultCount(1)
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

    def __post_init__(self) -> None:
        _check_numbers(self)
        _check_ends(self)
        _check_several_surfaces(self)
        if check_choice(self.geometry, "geometry", ("paper", "exact")) == "exact":
            _check_exact_geometry(self)
        else:
            _check_paper_geometry(self)
        each_surface(self)  # Each must be a scenario too.

    def __deepcopy__(self, memo: Any) -> Self:
        """A scenario never changes, so a copy can share its values, and with them which were given."""
        return copy.copy(self)

    def _centre(self) -> Tensor:
        coordinates = (self.surface_x, self.surface_y, self.surface_z)
        return torch.stack([torch.as_tensor(value, dtype=torch.float64, device="cpu") for value in coordinates])


def _check_numbers(scenario: ScenarioFields) -> None:
    """Like the other checks, this also replaces each value by its plain form, such as a text by its number."""
    values = vars(scenario)
    if scenario.reference_gain_db == "auto" or isinstance(scenario.reference_gain_db, DefaultNumber):
        follows = scenario.geometry == "exact" and not isinstance(scenario.frequency, DefaultNumber | None)
        values["reference_gain_db"] = None if follows else PAPER_GAIN_DB
    values |= {name: quantity(values[name], name, kind) for name, kind in _KINDS.items()}
    values["rice_factor"] = ratio(scenario.rice_factor, "rice_factor")
    values["power"] = checked_watts(scenario.power, "power")
    if isinstance(scenario.bandwidth, str):
        values["bandwidth"] = hertz(scenario.bandwidth, "bandwidth")
    for name in ("rx_antennas", "tx_antennas", "elements", "taps"):
        check_integer(values[name], name)
    for name in ("surface_x", "surface_y", "surface_z", "noise_density_dbm"):
        check_number(values[name].item() if isinstance(values[name], Tensor) else values[name], name)
    for name in ("direct_exponent", "surface_exponent", "user_radius"):
        check_number(values[name], name, 0)
    for name in ("blocked", "uplink"):
        check_flag(values[name], name)
    check_rice_factor(scenario.rice_factor)
    check_number(scenario.bandwidth, "bandwidth", 0, strict=True)
    if scenario.reference_gain_db is not None:
        check_number(scenario.reference_gain_db, "reference_gain_db")
    taps, subcarriers = scenario.taps, scenario.subcarriers
    if taps > (1 if subcarriers is None else check_integer(subcarriers, "subcarriers")):
        raise ValueError(f"taps={taps} needs at least as many subcarriers; got subcarriers={subcarriers}")
    if isinstance(scenario.coupling, str):
        check_choice(scenario.coupling, "coupling", ["dipoles"])
    elif check_number(scenario.coupling, "coupling", 0) >= 1:
        raise ValueError(f"coupling is the norm of a passive S, so it must be below 1; got {scenario.coupling}")
    geometry.aperture(scenario.element, 1)


def _check_places(value: Any, name: str) -> tuple[tuple[float, ...], ...]:
    places = check_list(value, name, "[[0, 0, 1.5], [50, 5, 5]]")
    return tuple(check_position(place, f"each of {name}") for place in places)


def _check_ends(scenario: ScenarioFields) -> None:
    values = vars(scenario)
    values |= {name: check_position(values[name], name) for name in ("tx_position", "rx_position")}
    if not isinstance(scenario.users, DefaultCount):
        values["users"] = ScenarioFields.users if scenario.users is None else check_integer(scenario.users, "users")
    if scenario.user_positions is not None:
        places = _check_places(scenario.user_positions, "user_positions")
        if scenario.users not in (1, len(places)):
            raise ValueError(f"there are {len(places)} user_positions for {scenario.users} users")
        values |= {"user_positions": places, "users": len(places)}
    if scenario.tx_positions is not None:
        values["tx_positions"] = places = _check_places(scenario.tx_positions, "tx_positions")
        if scenario.tx_position not in (type(scenario).tx_position, places[0]):
            raise ValueError("tx_positions places every transmitter, so tx_position cannot move one")


def _check_several_surfaces(scenario: ScenarioFields) -> None:
    values = vars(scenario)
    given = [name for name in _OF_SEVERAL_SURFACES if values[name] is not None]
    if not given:
        return
    if scenario.surface_positions is None:
        raise ValueError(f"{given[0]} is for several surfaces, so it needs surface_positions")
    values["surface_positions"] = places = _check_places(scenario.surface_positions, "surface_positions")
    usual = tuple(getattr(type(scenario), f"surface_{axis}") for axis in "xyz")
    if tuple(scenario._centre().tolist()) not in (usual, places[0]):
        raise ValueError(
            "surface_positions places every surface, so surface_x, surface_y and surface_z cannot move one"
        )
    if scenario.coupling:
        raise ValueError("a scenario's coupling is that of one surface, so it cannot go with surface_positions")
    if scenario.surface_normals is not None:
        normals = check_list(scenario.surface_normals, "surface_normals", "[[1, 0, 0], [0, -1, 0]]")
        values["surface_normals"] = tuple(check_direction(normal, "each of surface_normals") for normal in normals)
    if scenario.surfaces is not None:
        values["surfaces"] = check_surfaces(scenario.surfaces, scenario.elements)
    elif scenario.elements % len(places):
        raise ValueError(
            f"elements={scenario.elements} do not split evenly among {len(places)} surfaces; give surfaces"
        )
    for name in ("surface_normals", "surfaces"):
        if name in given and len(values[name]) != len(places):
            raise ValueError(f"there are {len(values[name])} {name} for {len(places)} surface_positions")
    if scenario.between is not None:
        pairs = [] if scenario.between in ([], ()) else check_list(scenario.between, "between", "[[1, 0]]")
        values["between"] = tuple(dict.fromkeys(check_pair(pair, len(places)) for pair in pairs))
        most_bounces(values["between"])


def _check_paper_geometry(scenario: ScenarioFields) -> None:
    is_exact = {name: getattr(scenario, name) is not None for name in (*_OF_EXACT_GEOMETRY, "surface_normals")}
    is_exact["coupling"] = isinstance(scenario.coupling, str)
    is_exact["element"] = scenario.element != "isotropic"
    is_exact["reference_gain_db"] = scenario.reference_gain_db is None
    for name in filter(is_exact.get, is_exact):
        raise ValueError(f"{name}={getattr(scenario, name)} means nothing in the paper's geometry; set geometry=exact")


def _check_exact_geometry(scenario: ScenarioFields) -> None:
    values = vars(scenario)
    for name, (default, check) in _OF_EXACT_GEOMETRY.items():
        values[name] = check(default if values[name] is None else values[name], name)
    array = array_geometry(scenario)
    if scenario.elements % (array.surface_rows * array.sectors):
        each = f", with sectors={array.sectors} elements in each cell" if array.sectors > 1 else ""
        raise ValueError(f"elements={scenario.elements} do not fill surface_rows={array.surface_rows} evenly{each}")
    if scenario.coupling and scenario.coupling != "dipoles":
        raise ValueError(
            f"coupling={scenario.coupling} ignores the spacing; with geometry='exact', use coupling='dipoles'"
        )
    if scenario.coupling and array.surface_rows > 1:
        raise ValueError(
            f"coupling='dipoles' is that of one row, so it cannot go with surface_rows={array.surface_rows}. "
            "A planar surface's coupling needs a field solver, whose Touchstone file tb.load_channel reads"
        )
    if scenario.coupling and scenario.element != "isotropic":
        raise ValueError(
            f"coupling='dipoles' makes the elements dipoles, so it cannot go with element={scenario.element}"
        )
    geometry.subcarrier_frequencies(array.frequency, scenario.bandwidth, 1)


class ArrayGeometry(NamedTuple):
    """The fields of the exact geometry, none of which is `None` there, and the columns of the surface's grid."""

    frequency: float
    surface_rows: int
    spacing: float
    sectors: int
    surface_normal: Sequence[float]
    tx_axis: Sequence[float]
    rx_axis: Sequence[float]
    surface_columns: int

    @property
    def wavelength(self) -> float:
        return geometry.LIGHT / self.frequency

    @property
    def free_space_db(self) -> float:
        """The gain between isotropic antennas one metre apart."""
        return 20 * math.log10(self.wavelength / (4 * math.pi))


def array_geometry(scenario: ScenarioFields) -> ArrayGeometry:
    values = {name: getattr(scenario, name) for name in _OF_EXACT_GEOMETRY}
    return ArrayGeometry(**values, surface_columns=scenario.elements // (values["surface_rows"] * values["sectors"]))


def fixed_places(scenario: ScenarioFields) -> Sequence[Sequence[float]] | None:
    """Return where the users stand, unless that is random."""
    return scenario.user_positions or ([scenario.rx_position] if scenario.users == 1 else None)


def transmitter_positions(scenario: ScenarioFields) -> Sequence[Sequence[float]]:
    return scenario.tx_positions or [scenario.tx_position]


def each_transmitter(scenario: Fields) -> list[Fields]:
    """The scenario with each of its transmitters alone."""
    if scenario.tx_positions is None:
        return [scenario]
    return [replace(scenario, tx_positions=None, tx_position=place) for place in scenario.tx_positions]


def each_surface(scenario: Fields) -> list[Fields]:
    """The scenario with each of its surfaces alone."""
    if (places := scenario.surface_positions) is None:
        return [scenario]
    sizes = scenario.surfaces or [scenario.elements // len(places)] * len(places)
    normals: Sequence[Any] = scenario.surface_normals or [scenario.surface_normal] * len(places)
    alone: dict[str, Any] = dict.fromkeys(_OF_SEVERAL_SURFACES)
    return [
        replace(scenario, **alone, elements=size, surface_x=x, surface_y=y, surface_z=z, surface_normal=normal)
        for size, (x, y, z), normal in zip(sizes, places, normals, strict=True)
    ]


def linked_surfaces(scenario: ScenarioFields) -> Sequence[Sequence[int]]:
    """Return the links `(to, from)`. By default each surface reaches all the later ones."""
    if scenario.between is not None:
        return scenario.between
    return [(later, earlier) for earlier, later in combinations(range(len(scenario.surface_positions or ())), 2)]
