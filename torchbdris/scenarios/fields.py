"""The settings of a scenario, as the modules that simulate it read them. `Scenario` checks and documents them."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor


class DefaultCount(int):
    """A count that the user did not give. It lasts through `dataclasses.replace`, and `asdict` makes it plain."""

    def __deepcopy__(self, memo: Any) -> int:
        return int(self)


class DefaultNumber(float):
    """A number that the user did not give, likewise."""

    def __deepcopy__(self, memo: Any) -> float:
        return float(self)


PAPER_GAIN_DB = DefaultNumber(-28)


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

    def __deepcopy__(self, memo: Any) -> Self:
        """A scenario never changes, so a copy can share its values, and with them which were given."""
        return copy.copy(self)

    def _centre(self) -> Tensor:
        coordinates = (self.surface_x, self.surface_y, self.surface_z)
        return torch.stack([torch.as_tensor(value, dtype=torch.float64, device="cpu") for value in coordinates])
