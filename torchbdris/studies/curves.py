"""From a curve's own settings, and those that the curves share, to one `Point`. A curve's own always win.

A setting is one of `GENERAL`, a field of the scenario, an option of the method, or a field of a part: the objective,
the architecture or the circuit. The fields of a part are the arguments of its constructor, and those of what it wraps.
A part may be a description, such as `{"name": "phases", "bits": 1}`, or an instance, which must then keep each argument
as an attribute of the same name.
"""

import dataclasses
import inspect
import os
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.architectures import Amplitude, Architecture, Groups
from torchbdris.architectures import choice as architectures
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_flag, check_integer, check_keywords, check_number, checked_watts, suggestion
from torchbdris.data.system import System
from torchbdris.data.units import quantity, ratio
from torchbdris.hardware.realise import realise
from torchbdris.hardware.varactor import Varactor, varactor
from torchbdris.nn.checkpoint import SHIPPED, load_model
from torchbdris.objectives import Objective
from torchbdris.objectives import choice as objectives
from torchbdris.objectives.wrappers import sum_rate_of
from torchbdris.scenarios.datasets import check_one_imperfection, pilot_settings
from torchbdris.scenarios.estimation import optional_correlations
from torchbdris.scenarios.fields import propagation
from torchbdris.scenarios.scenario import Scenario
from torchbdris.studies.methods import BOUND, MODEL_AWARE, NAMES, RICIAN, architecture_of, keywords_of, label_of
from torchbdris.studies.origins import Source, fields_of, matched
from torchbdris.studies.points import Point
from torchbdris.studies.sampler import Sampler

Settings = dict[str, Any]

SCENARIO_FIELDS = fields_of(Scenario())
BUDGET = ("power", "noise")
_PARTS = ("objective", "architecture", "circuit")
_SHORT_FORMS = ("group_size", "reciprocal")
# These say how a design is made, and not what the problem is. So the bound ignores them, where the curves share them.
OF_A_DESIGN = ("estimation_error", "pilots", "pilot_power", "precoder_pilots", "coupling_aware", "circuit")
GENERAL = {*BUDGET, "sharing", "coherence", "time_correlation", "ageing_aware", "timing_seconds"}
GENERAL |= {*_PARTS, *_SHORT_FORMS, *OF_A_DESIGN}
# What a description stands for: a class that it names, or the one thing that its key can mean.
_NAMED: dict[str, Mapping[str, Any]] = {"objective": objectives.BUILT_IN, "architecture": architectures.BUILT_IN}
_UNNAMED: dict[str, Any] = {"circuit": realise, "part": Varactor, "amplitude": Amplitude}


def mapping(value: Any, name: str) -> Settings:
    if not isinstance(value, Mapping):
        raise ValueError(f"{name} must be a mapping of names to values; got {value!r}")
    return {str(key): item for key, item in value.items()}


def named_curves(curves: Any, what: str = "curves") -> dict[str, Settings]:
    """Return the settings of each label. The curves of a list are their own labels."""
    curves = [curves] if isinstance(curves, str) or callable(curves) else curves
    if isinstance(curves, list | tuple):
        labels = [label_of(each) if callable(each) else str(each) for each in curves]
        if len(set(labels)) < len({each if isinstance(each, str) else id(each) for each in curves}):
            raise ValueError(f"two of the {what} have the same name; give them labels, as a dictionary")
        curves = dict(zip(labels, curves, strict=True))
    if not mapping(curves, what):
        raise ValueError(f"{what} must name at least one method")
    return {label: _settings_of(each, label) for label, each in mapping(curves, what).items()}


def _settings_of(curve: Any, label: str) -> Settings:
    if isinstance(curve, Objective | Architecture):
        return {"objective" if isinstance(curve, Objective) else "architecture": curve}
    settings = {"method": curve} if isinstance(curve, str | os.PathLike) or callable(curve) else mapping(curve, label)
    method = settings.get("method")
    named = isinstance(method, str | os.PathLike) and method not in NAMES and "model" not in settings
    if named and (method in SHIPPED or isinstance(method, os.PathLike) or Path(str(method)).expanduser().exists()):
        settings["model"] = settings.pop("method")
    return settings


class Curve(NamedTuple):
    """A method, and the settings that are its own."""

    method: Any
    own: Settings

    @classmethod
    def of(cls, settings: Settings, device: torch.device, classes: Iterable[Any] = ()) -> "Curve":
        """Take the `method` or the `model` out of `settings`. A model that is named is loaded onto `device`."""
        own = dict(settings)
        if "model" in own:
            if "method" in own:
                raise ValueError("unknown option 'method' for a trained model; give either a method or a model")
            model = own.pop("model")
            return cls(model if callable(model) else load_model(str(model), classes=classes).to(device), own)
        method = own.pop("method", "fast")
        if not callable(method) and method not in NAMES:
            known = ", ".join(name for name in (*NAMES, *SHIPPED) if name != "fixed")
            raise ValueError(f"unknown method {method!r}; choose from {known}, or give a function or a model")
        return cls(method, own)

    @property
    def has_architecture(self) -> bool:
        return bool(self.own.keys() & {"architecture", "group_size"})

    def names(self, system: System, shared: Settings) -> set[str]:
        """Return the names that mean something to this curve, beside the general ones and those of the scenario."""
        parts = {part: _fields_of(part, self._given(part, system, shared)) for part in _PARTS}
        parts["method"] = set(keywords_of(self.method))
        return {name for part, fields in parts.items() for field in fields for name in (field, f"{part}.{field}")}

    def point(self, origin: Source, shared: Settings, seed: int) -> Point:
        """Return this curve's point at one place of the sweep. `origin` has taken the scenario's fields already."""
        idle = OF_A_DESIGN if self.method == BOUND else ()
        settings = {name: x for name, x in shared.items() if name not in idle} | self.own
        objective, objective_recipe = self._part("objective", origin, shared)
        objective = objectives.described(objective) if isinstance(objective, dict | str) else objective
        objective, directed = matched(origin, objectives.chosen(objective), settings.get("sharing"))
        architecture, architecture_recipe = self._architecture(origin, shared)
        pilots, error = _count(settings, "pilots"), ratio(settings.get("estimation_error", 0), "estimation_error")
        check_one_imperfection(check_number(error, "estimation_error", 0), pilots)
        seconds = quantity(settings.get("timing_seconds", 0), "timing_seconds", "time")
        return Point(
            origin=directed,
            seed=seed,
            power=watts(settings, "power", origin),
            noise=watts(settings, "noise", origin),
            objective=objective,
            architecture=architecture,
            method=self.method,
            options=self._options(origin, shared),
            estimation_error=float(error),
            pilots=pilots,
            **pilot_settings(self.own if pilots is None else settings, pilots),
            time_correlation=optional_correlations(settings.get("time_correlation"), "time_correlation"),
            ageing_aware=check_flag(settings.get("ageing_aware", False), "ageing_aware"),
            coupling_aware=check_flag(settings.get("coupling_aware", True), "coupling_aware"),
            circuit=None if settings.get("circuit") is None else _circuit(self._part("circuit", origin, shared)[0]),
            timing_seconds=check_number(seconds, "timing_seconds", 0),
            coherence=_count(settings, "coherence"),
            recipes={"objective": [*objective_recipe, settings.get("sharing")], "architecture": architecture_recipe},
        )

    def _given(self, part: str, system: System, shared: Settings) -> Any:
        given = self.own.get(part, shared.get(part))
        return sum_rate_of(system) if part == "objective" and given is None else given

    def _part(self, part: str, origin: Source, shared: Settings) -> tuple[Any, list[Any]]:
        """Return the objective, the architecture or the circuit with its fields set, and what that was made from."""
        given = self._given(part, origin._system, shared)
        fields = _fields_of(part, given)
        changes = _addressed(shared, part, fields - _settled_fields(part, given) if part in self.own else fields)
        # What a curve gives its own function is meant for that alone.
        own = {name: x for name, x in self.own.items() if name not in keywords_of(self.method)}
        changes |= _addressed(own, part, fields)
        return _with_fields(part, given, changes), [given, changes]

    def _architecture(self, origin: Source, shared: Settings) -> tuple[Architecture | None, Any]:
        """A curve that names an architecture or a diagonal method is a level line in a sweep over `group_size`."""
        given, recipe = self._part("architecture", origin, shared)
        own, short = ({key: x[key] for key in _SHORT_FORMS if key in x} for x in (self.own, shared))
        if "architecture" in self.own or (given is None and architecture_of(self.method) is not None):
            short = {}
        given = architectures.described(given) if isinstance(given, dict | str) else given
        if given is not None and "architecture" not in self.own and (short or own):
            if type(given) is Groups:  # Each of its two fields is a setting of its own.
                short = {"group_size": given.sizes, "reciprocal": given.reciprocal} | short
                given = None
            elif own:
                given, short = None, {}
            elif "group_size" in _fields_of("architecture", given) and "reciprocal" not in short:
                return _with_fields("architecture", given, short), [*recipe, short]
        return architecture_of(self.method, given, **short | own), [*recipe, short | own]

    def _options(self, origin: Source, shared: Settings) -> Settings:
        """A name of the curve's own that is no field goes to the method, which refuses it if it is unknown."""
        taken, names = keywords_of(self.method), self.names(origin._system, shared)
        options = _addressed(shared, "method", taken) | _addressed(self.own, "method", taken)
        options |= {name: x for name, x in self.own.items() if name not in (*GENERAL, *names)}
        if self.method in (RICIAN, MODEL_AWARE):
            # They take one factor for both links. The lower one assumes no line of sight that is not there.
            scenario = origin if isinstance(origin, Scenario) else Scenario()
            options.setdefault("rice_factor", min(propagation(scenario, link).rice_factor for link in ("tx", "rx")))
        return options


def _addressed(settings: Settings, part: str, fields: Collection[str]) -> Settings:
    """The settings that name one of the `fields`, as `bits` or as `architecture.bits`."""
    named = {name.removeprefix(f"{part}."): x for name, x in settings.items() if name not in GENERAL}
    return {name: x for name, x in named.items() if name in fields}


def watts(settings: Settings, name: str, origin: Source) -> float:
    """Return the power or the noise in watts. One that is given is never replaced by the scenario's."""
    if settings.get(name) is None and not isinstance(origin, Scenario):
        raise ValueError(f"with your own channels, the {name} must be given too, in watts or as text such as '-10dBm'")
    value = getattr(origin, name) if settings.get(name) is None else settings[name]
    return checked_watts(value.item() if getattr(value, "ndim", None) == 0 else value, name, positive=name == "noise")


def _count(settings: Settings, name: str) -> int | None:
    return None if settings.get(name) is None else check_integer(settings[name], name)


def _circuit(given: Any) -> Settings:
    circuit = mapping(given, "circuit")
    check_keywords(realise, circuit, "circuit")
    if isinstance(circuit.get("part"), Mapping):
        circuit["part"] = varactor(circuit["part"], "part")
    return circuit


def apply_to_scenario(source: Source, shared: Settings, curves: Collection[Curve]) -> tuple[Source, Settings]:
    """Return `source` with those of its fields that `shared` holds, and the other settings.

    A function that names the power or the noise gets it as well as the curves do.
    """
    fields = set(fields_of(source))
    for name in fields & shared.keys() & GENERAL - {*BUDGET}:
        raise ValueError(
            f"{name} is a setting both of the channels and of the curves. Write scenario.{name} for the channels, or "
            "give it to a curve"
        )
    fields |= {f"scenario.{name}" for name in fields}
    # The system of a function is not known before it is called, so any default objective may have a claim.
    systems = (System(), System(users=(1, 1)), System(users=(1, 1), uplink=True)) if isinstance(source, Sampler) else ()
    claimed = [curve.names(system, shared) for curve in curves for system in systems]
    if isinstance(source, Sampler) and source.takes_any:
        plain = {name for name in shared if "." not in name.removeprefix("scenario.")}
        fields |= plain - (GENERAL.union(*claimed) - {*SCENARIO_FIELDS})
    own = {name.removeprefix("scenario."): x for name, x in shared.items() if name in fields}
    shared = {name: x for name, x in shared.items() if name not in fields or name in BUDGET}
    if isinstance(source, Scenario):
        # All at once, since `taps` alone is no scenario without its `subcarriers`.
        source = dataclasses.replace(source, **own)
    elif isinstance(source, Sampler):
        _check_names(shared, claimed, source)  # A mistyped argument says more than the call that lacks it.
        source = dataclasses.replace(source, settings=own)
    _check_names(shared, [curve.names(source._system, shared) for curve in curves], source)
    return source, shared


def _check_names(shared: Settings, each: Collection[set[str]], source: Source) -> None:
    """Check that each shared setting means something to some curve, and means two things to none.

    `each` holds the `names` of each curve.
    """
    known = set(GENERAL).union(*each)
    for name in (name for name in shared if name not in GENERAL):
        if any(len(names & {f"{part}.{name}" for part in _PARTS}) > 1 for names in each):
            choices = " or ".join(f"{part}.{name}" for part in _PARTS if f"{part}.{name}" in known)
            raise ValueError(f"{name} is a field of two things here; write {choices}")
        if name in known:
            continue
        if name in SCENARIO_FIELDS and isinstance(source, Channel):
            raise ValueError(f"{name} applies to simulated channels, and cannot change those that are given")
        if name == "resistance":
            raise ValueError("resistance is that of a circuit's varactors, so a curve needs circuit: {part: {}}")
        plain = sorted(x for x in known if "." not in x)
        choices = suggestion(name, plain + fields_of(source))
        owner = f"argument of {source.name} and no field" if isinstance(source, Sampler) else "field of the scenario or"
        raise ValueError(f"unknown parameter {name!r}, which is no {owner} of any curve; {choices}")


def _description(key: str, value: Any) -> dict[str, Any] | None:
    if key in _NAMED and isinstance(value, str):
        return {"name": value}
    if key == "amplitude" and value is True:
        return {}
    return dict(value) if isinstance(value, Mapping) and key in (*_NAMED, *_UNNAMED) else None


def _arguments(key: str, value: Any) -> tuple[list[str], dict[str, Any]]:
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


def _fields_of(key: str, value: Any) -> set[str]:
    names, held = _arguments(key, value)
    return set(names).union(*(_fields_of(*item) for item in held.items()))


def _settled_fields(key: str, value: Any) -> set[str]:
    """The fields that `value` settles. An instance settles them all, and a description those that it lists."""
    if (description := _description(key, value)) is None:
        return _fields_of(key, value)
    return set(description).union(*(_settled_fields(*item) for item in description.items()))


def _with_fields(key: str, value: Any, changes: Mapping[str, Any]) -> Any:
    """A new `value` with those of the `changes` that are its fields. A description stays one."""
    names, held = _arguments(key, value)
    inner = {name: x for name, x in changes.items() if name not in names}
    new = {name: _with_fields(name, x, inner) for name, x in held.items() if _fields_of(name, x) & inner.keys()}
    new |= {name: x for name, x in changes.items() if name in names}
    if not new:
        return value
    if _description(key, value) is not None:
        return held | new
    if isinstance(value, partial):
        return partial(value, **new)
    _check_rebuilds(value, names, held)
    return _build(type(value), held | new)


def _build(kind: Any, arguments: dict[str, Any]) -> Any:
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
        twin = vars(_build(type(value), held))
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
