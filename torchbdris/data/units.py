"""Quantities that users type with a unit."""

import math
import re
import unicodedata
from typing import Any

_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d_]*(?:/[^\W\d_]+)?)")
_WATTS = {"": 1.0, "kW": 1e3, "W": 1.0, "mW": 1e-3, "uW": 1e-6, "µW": 1e-6, "μW": 1e-6, "nW": 1e-9, "pW": 1e-12}
_DECIBELS_ABOVE_WATT = {"dbm": -30.0, "dbw": 0.0}
_HERTZ = {"": 1, "hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
# The units that each kind of quantity may be typed in. A bare number is in the first.
_UNITS: dict[str, dict[str, float]] = {
    "length": {"m": 1, "km": 1e3, "cm": 1e-2, "mm": 1e-3},
    "time": {"s": 1, "min": 60, "ms": 1e-3},
    "impedance": {"ohm": 1, "ohms": 1, "Ohm": 1, "Ohms": 1, "Ω": 1, "kohm": 1e3, "kOhm": 1e3, "kΩ": 1e3},
    "susceptance": {"S": 1, "mS": 1e-3, "uS": 1e-6, "μS": 1e-6},
    "capacitance": {"F": 1, "nF": 1e-9, "pF": 1e-12, "pf": 1e-12, "fF": 1e-15},
    "inductance": {"H": 1, "uH": 1e-6, "μH": 1e-6, "nH": 1e-9, "nh": 1e-9, "pH": 1e-12},
    "gain": {"dB": 1, "db": 1},
    "noise density": {"dBm/Hz": 1, "dBm": 1, "dbm/hz": 1, "dbm": 1},
}
# In hertz and ohms, where nothing says otherwise.
USUAL_FREQUENCY, USUAL_IMPEDANCE = 2.4e9, 50.0
_BYTES = {"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12, "kib": 2**10, "mib": 2**20, "gib": 2**30}


def split_quantity(value: object, name: str, examples: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(str(value).strip().replace("\N{MINUS SIGN}", "-"))
    if match is None:
        raise ValueError(f"{name} must be a finite number with an optional unit, such as {examples}; got {value!r}")
    return float(match[1]), match[2]


def is_quantity(text: str) -> bool:
    """Whether `text` is a number, with or without a unit."""
    return _QUANTITY.fullmatch(text) is not None and "/" not in text


def quantity(value: Any, name: str, kind: str) -> Any:
    """Read text such as `50cm` or `10mS` as a number in the base unit of its `kind`. Anything else stays as it is."""
    if not isinstance(value, str):
        return value
    units = _UNITS[kind]
    number, unit = split_quantity(value, name, f"5{next(iter(units))}")
    unit = unicodedata.normalize("NFKC", unit)  # The ohm and micro signs become Greek letters.
    if unit and unit not in units:
        raise ValueError(f"{name}={value} has an unknown unit {unit!r}; use {', '.join(units)}")
    return number * units.get(unit, 1)


def ratio(value: Any, name: str) -> Any:
    """Read text such as `5dB` as a ratio of powers. A bare number is the ratio itself."""
    if not isinstance(value, str):
        return value
    number = quantity(value, name, "gain")
    return 10 ** min(number / 10, 308) if value.strip().lower().endswith("db") else number


def watts(value: object, name: str = "power") -> float:
    """Read `20dBm`, `100mW`, `0.1W` or a bare number of watts."""
    number, unit = split_quantity(value, name, "20dBm, 100mW or 0.1W")
    if unit.lower() in _DECIBELS_ABOVE_WATT:
        exponent = (number + _DECIBELS_ABOVE_WATT[unit.lower()]) / 10
        return 10**exponent if exponent < 308 else math.inf
    # The prefix keeps its case, since MW is not mW.
    factor = _WATTS.get(unit.replace("w", "W"))
    if factor is None:
        raise ValueError(f"{name}={value} has an unknown unit {unit!r}; use dBm, dBW, kW, W, mW, uW, nW or pW")
    return number * factor


def hertz(value: object, name: str) -> float:
    """Read `2.4GHz`, `900MHz` or a bare number of hertz."""
    number, unit = split_quantity(value, name, "2.4GHz or 900MHz")
    if unit.lower() not in _HERTZ or not 0 < number < math.inf:
        raise ValueError(f"{name} must be a positive frequency in Hz, kHz, MHz, GHz or THz; got {value!r}")
    return number * _HERTZ[unit.lower()]


def in_gigahertz(frequencies: Any) -> str:
    """The range of an array of frequencies, for a message."""
    return " to ".join(dict.fromkeys(f"{x / 1e9:.9g}" for x in (frequencies.min(), frequencies.max()))) + " GHz"


def dbm(power: float) -> float:
    return 10 * math.log10(power) + 30 if power > 0 else -math.inf


def byte_count(value: object, name: str) -> int:
    """Read `500MB`, `8GB` or a bare number of bytes."""
    number, unit = split_quantity(value, name, "500MB or 8GB")
    if unit.lower() not in _BYTES or not 0 < number < math.inf:
        raise ValueError(f"{name} must be a positive size in B, kB, MB, GB or TB; got {value!r}")
    return int(number * _BYTES[unit.lower()])
