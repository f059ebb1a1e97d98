"""The fields of an objective, an architecture or a circuit, which a sweep may change.

They are the arguments of its constructor, and those of what it wraps. It may be an instance, or a description such as
`{"name": "phases", "bits": 1}`. An instance must keep each argument as an attribute of the same name.
"""

import dataclasses
import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchbdris.architectures import Amplitude, Architecture
from torchbdris.architectures import choice as architectures
from torchbdris.hardware.realise import realise
from torchbdris.hardware.varactor import Varactor
from torchbdris.objectives import Objective
from torchbdris.objectives import choice as objectives

_NAMED: dict[str, Mapping[str, Any]] = {"objective": objectives.BUILT_IN, "architecture": architectures.BUILT_IN}
_UNNAMED: dict[str, Any] = {"circuit": realise, "part": Varactor, "amplitude": Amplitude}


def _description(key: str, value: Any) -> dict[str, Any] | None:
    if key in _NAMED and isinstance(value, str):
        return {"name": value}
    if key == "amplitude" and value is True:
        return {}
    return dict(value) if isinstance(value, Mapping) and key in (*_NAMED, *_UNNAMED) else None


def _opened(key: str, value: Any) -> tuple[list[str], dict[str, Any]]:
    """The names of the fields of `value`, which stands under `key`; and the values that it holds for them."""
    if (description := _description(key, value)) is not None:
        kind = _UNNAMED.get(key) or _NAMED[key].get(description.get("name", ""))
        return list(inspect.signature(kind).parameters) if kind else [], description
    if isinstance(value, partial):
        return list(value.keywords), dict(value.keywords)
    if not isinstance(value, Objective | Architecture) and not dataclasses.is_dataclass(type(value)):
        return [], {}
    parameters = inspect.signature(type(value)).parameters.values()
    names = [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]
    return names, {name: getattr(value, name) for name in names if hasattr(value, name)}


def fields_of(key: str, value: Any) -> set[str]:
    names, held = _opened(key, value)
    return set(names).union(*(fields_of(*item) for item in held.items()))


def set_in(key: str, value: Any) -> set[str]:
    """The fields that `value` settles. An instance settles them all, and a description those that it lists."""
    if (description := _description(key, value)) is None:
        return fields_of(key, value)
    return set(description).union(*(set_in(*item) for item in description.items()))


def with_fields(key: str, value: Any, changes: Mapping[str, Any]) -> Any:
    """A new `value` with those of the `changes` that are its fields. A description stays one."""
    names, held = _opened(key, value)
    inner = {name: x for name, x in changes.items() if name not in names}
    new = {name: with_fields(name, x, inner) for name, x in held.items() if fields_of(name, x) & inner.keys()}
    new |= {name: x for name, x in changes.items() if name in names}
    if not new:
        return value
    if _description(key, value) is not None:
        return held | new
    if isinstance(value, partial):
        return partial(value, **new)
    _check_rebuilds(value, names, held)
    return _built(type(value), held | new)


def _built(kind: Any, arguments: dict[str, Any]) -> Any:
    """What stands before `*arguments` in the signature is passed by position."""
    parameters = list(inspect.signature(kind).parameters.values())
    rest = next((index for index, each in enumerate(parameters) if each.kind is each.VAR_POSITIONAL), None)
    if rest is None:
        return kind(**arguments)
    *first, others = (arguments[each.name] for each in parameters[: rest + 1])
    keywords = {each.name: arguments[each.name] for each in parameters[rest + 1 :] if each.name in arguments}
    return kind(*first, *others, **keywords)


def _check_rebuilds(value: Any, names: list[str], held: dict[str, Any]) -> None:
    """Raise unless `value` can be built again, so that a sweep over one field cannot change another."""
    faults = [name for name in names if name not in held]
    if not faults:
        twin = vars(_built(type(value), held))
        faults = [name for name, x in vars(value).items() if name not in twin or _differs(x, twin[name])]
    if faults:
        raise ValueError(
            f"{type(value).__name__} cannot be built again with another field, since its {faults[0]!r} would be lost. "
            "Its constructor must take each setting, and keep it unchanged as an attribute of the same name"
        )


def _differs(first: Any, second: Any) -> bool:
    """Return whether two values hold different data. Other objects follow from that, and are not compared."""
    if isinstance(first, Tensor | np.ndarray):
        return first is not second and not np.array_equal(first.tolist(), getattr(second, "tolist", list)())
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) != len(second) or any(map(_differs, first, second))
    return isinstance(first, int | float | complex | str | None) and first != second
