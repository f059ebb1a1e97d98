"""The two kinds of component: a varactor, and an ideal susceptance.

`Varactor` is what a user describes. `Ideal` and `Lossy` are what a search knows of either kind. It moves angles, in
which the admittances change about evenly and have no limits to respect. The angles and the values are `(N, parts)`.
The admittances are in units of `1 / Z₀`, `(N, J, parts)`, at the frequencies `(N, J)`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.data.checks import Array, as_tensor, check_integer, check_keywords, check_number, read_each
from torchbdris.data.memory import require_memory
from torchbdris.data.units import quantity

# A bare number from here on is picofarads or nanohenries without their unit.
_IMPLAUSIBLE = 1e-3
_LARGEST_PART = 1e12
_GRID = 128


@dataclass(frozen=True)
class Varactor:
    """A varactor diode with its inductors. Its admittance is `1 / (jωL₁) + 1 / (jωL₂ + 1 / (jωC) + R)`.

    Args:
        resistance: `R`, in ohms.
        capacitance: the lowest and the highest `C`, in farads.
        shunt: `L₁`, in henries.
        series: `L₂`, in henries.
        levels: the capacitances that can be set, or how many, evenly spaced over the range. By default any.

    Each may be text with a unit. The attributes are numbers in the base units, and `levels` lists the capacitances.

    Example:
        >>> tb.Varactor(resistance=2.5, capacitance=("0.5pF", "2pF"), levels=2).levels
        (5e-13, 2e-12)
    """

    resistance: Any = 1.0
    capacitance: Any = ("0.35pF", "3.2pF")
    shunt: Any = "6nH"
    series: Any = "0.7nH"
    levels: Any = None

    def __post_init__(self) -> None:
        ends = _capacitances(self.capacitance, "capacitance")
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise ValueError(f"capacitance must be the lowest and then the highest; got {self.capacitance!r}")
        checked = {
            "resistance": check_number(quantity(self.resistance, "resistance", "impedance"), "resistance", 0),
            "capacitance": ends,
            "shunt": _small(self.shunt, "shunt", "inductance", "6nH"),
            "series": _small(self.series, "series", "inductance", "0.7nH", strict=False),
            "levels": None if self.levels is None else _levels(self.levels, *ends),
        }
        vars(self).update(checked)


def varactor(arguments: Any, name: str) -> Varactor:
    """Build a `Varactor` from a config."""
    if not isinstance(arguments, Mapping):
        raise ValueError(
            f"{name} must map arguments of tb.Varactor to values, such as {{resistance: 2}}; got {arguments!r}"
        )
    check_keywords(Varactor, arguments, name)
    return Varactor(**arguments)


def _small(value: Any, name: str, kind: str, example: str, *, strict: bool = True) -> float:
    number = check_number(quantity(value, name, kind), name, 0, strict=strict)
    if number >= _IMPLAUSIBLE:
        unit = "farads" if kind == "capacitance" else "henries"
        raise ValueError(f"{name} is {number:g} {unit}, which no such part has. Give its unit, as in {example}")
    return number


def _capacitances(values: Any, name: str) -> tuple[float, ...]:
    values = values.tolist() if isinstance(values, np.ndarray | torch.Tensor) else values
    if isinstance(values, str) or not isinstance(values, Sequence) or not values:
        raise ValueError(f"{name} must list capacitances, such as ['0.35pF', '3.2pF']; got {values!r}")
    return tuple(_small(value, name, "capacitance", "1pF") for value in values)


def _levels(levels: Any, low: float, high: float) -> tuple[float, ...]:
    if isinstance(levels, Integral):
        count = check_integer(levels, "a count of levels", 2)
        require_memory(64 * count, f"{count} levels")
        return tuple(np.linspace(low, high, count).tolist())
    values = sorted(set(_capacitances(levels, "levels")))
    if values[0] < low * (1 - 1e-6) or values[-1] > high * (1 + 1e-6):
        raise ValueError(
            f"levels reach from {values[0]:.3g} to {values[-1]:.3g} F, outside the capacitance of {low:.3g} to "
            f"{high:.3g} F"
        )
    return tuple(values)


class Ideal:
    """A susceptance `b` in siemens, the same at every frequency. Its angle is `arctan(Z₀b)`.

    Attributes:
        levels: the values that it can take, ascending, or `None` for any.
    """

    def __init__(self, impedance: float, levels: Tensor | None = None) -> None:
        self.impedance, self.levels = impedance, levels

    def values(self, angles: Tensor) -> Tensor:
        return angles.tan() / self.impedance

    def angles(self, values: Tensor) -> Tensor:
        return (self.impedance * values).atan()

    def admittances(self, values: Tensor, frequencies: Tensor) -> Tensor:
        return 1j * self.impedance * values[:, None]

    def values_for(self, admittances: Tensor, frequencies: Tensor) -> Tensor:
        """Undo `admittances`, at one frequency."""
        return admittances.imag / self.impedance

    def slopes(self, angles: Tensor, values: Tensor, frequencies: Tensor) -> Tensor:
        """Return the derivatives of the admittances in the angles."""
        return 1j * (1 + (self.impedance * values).square())[:, None]

    def nearest(self, susceptances: Tensor, frequencies: Tensor) -> Tensor:
        """Return the angles at which the parts reflect most like these susceptances."""
        return self.angles(susceptances)


class Lossy:
    """A varactor, with the methods of `Ideal`. Its value is `C`, and `log C` sweeps its range as the angle's sine."""

    def __init__(self, varactor: Varactor, impedance: float, levels: Tensor | None = None) -> None:
        self.varactor, self.impedance, self.levels = varactor, impedance, levels
        offered = varactor.levels if len(varactor.levels or ()) > 1 else varactor.capacitance
        self._range = offered[0], offered[-1]
        low, high = map(math.log, self._range)
        self._middle, self._reach = (high + low) / 2, (high - low) / 2

    def values(self, angles: Tensor) -> Tensor:
        return (self._middle + self._reach * angles.sin()).exp().clamp(*self._range)

    def angles(self, values: Tensor) -> Tensor:
        return ((values.log() - self._middle) / self._reach).clamp(-1, 1).asin()

    def admittances(self, values: Tensor, frequencies: Tensor) -> Tensor:
        s, C = 2j * math.pi * frequencies[..., None], values[:, None]
        return self.impedance * (1 / (s * self.varactor.shunt) + self._diode(s, C))

    def values_for(self, admittances: Tensor, frequencies: Tensor) -> Tensor:
        s = 2j * math.pi * frequencies
        diode = 1 / (admittances / self.impedance - 1 / (s * self.varactor.shunt))
        return (1 / (s * (diode - s * self.varactor.series - self.varactor.resistance))).real

    def slopes(self, angles: Tensor, values: Tensor, frequencies: Tensor) -> Tensor:
        s, C = 2j * math.pi * frequencies[..., None], values[:, None]
        return self._diode(s, C).square() / (s * C) * (self.impedance * self._reach * angles.cos())[:, None]

    def nearest(self, susceptances: Tensor, frequencies: Tensor) -> Tensor:
        """The match is at the mean frequency. No angle is at a limit, where it would have no gradient."""
        grid = torch.linspace(-1.4, 1.4, _GRID, dtype=frequencies.dtype, device=frequencies.device)
        offered = self.admittances(self.values(grid)[None], frequencies.mean(1, keepdim=True))
        return grid[(1 / (1 + offered) - 1 / (1 + 1j * self.impedance * susceptances[..., None])).abs().argmin(-1)]

    def _diode(self, s: Tensor, C: Tensor) -> Tensor:
        """Return the admittance of the diode's branch at `s = jω`, in siemens."""
        return 1 / (s * self.varactor.series + 1 / (s * C) + self.varactor.resistance)


Kind = Ideal | Lossy


def checked_part(part: Any, levels: Array | None, impedance: float, device: torch.device) -> Kind:
    """Return the kind of component for a user's `part` and `levels`."""
    if part is None:
        return Ideal(impedance, None if levels is None else _susceptances(levels, impedance).to(device))
    if not isinstance(part, Varactor):
        raise ValueError(f"part must be a tb.Varactor(), or None for ideal parts; got {part!r}")
    if levels is not None:
        raise ValueError("levels are the susceptances of ideal parts. Give capacitances as tb.Varactor(levels=...)")
    return Lossy(part, impedance, part.levels and torch.tensor(part.levels, dtype=torch.float64, device=device))


def _susceptances(levels: Array, impedance: float) -> Tensor:
    values = as_tensor(read_each(levels, lambda text: quantity(text, "levels", "susceptance")), "levels").detach()
    if values.ndim != 1 or not len(values) or values.is_complex() or not values.isfinite().all():
        raise ValueError(f"levels must be a list of real, finite susceptances in siemens, not empty; got {levels!r}")
    if values.double().abs().max() * impedance > _LARGEST_PART:
        raise ValueError(f"levels above {_LARGEST_PART / impedance:.0e} siemens are short circuits; got {levels!r}")
    return values.double().unique()
