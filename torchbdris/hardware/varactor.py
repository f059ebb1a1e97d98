"""A tunable part that can be bought."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.data.checks import check_integer, check_keywords, check_number
from torchbdris.data.memory import require_memory
from torchbdris.data.units import quantity

# A bare number from here on is picofarads or nanohenries without their unit.
_IMPLAUSIBLE = 1e-3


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

    def _branch(self, C: Tensor, frequency: Tensor) -> tuple[Tensor, Tensor]:
        """Return `jω`, and the admittance of the diode's branch."""
        s = 2j * math.pi * frequency
        return s, 1 / (s * self.series + 1 / (s * C) + self.resistance)

    def _admittance(self, C: Tensor, frequency: Tensor) -> Tensor:
        s, branch = self._branch(C, frequency)
        return 1 / (s * self.shunt) + branch

    def _gradient(self, C: Tensor, frequency: Tensor) -> Tensor:
        """Return the derivative of the admittance in `log C`."""
        s, branch = self._branch(C, frequency)
        return branch.square() / (s * C)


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
