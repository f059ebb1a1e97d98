"""From a curve's own settings and those that the curves share, to one `Point`. A curve's own always win."""

import dataclasses
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import torch

from torchbdris.architectures import Architecture, Groups
from torchbdris.architectures.choice import described as described_architecture
from torchbdris.data.checks import check_flag, check_integer, check_keywords, check_number, checked_watts, suggestion
from torchbdris.data.units import quantity
from torchbdris.hardware.realise import realise
from torchbdris.hardware.varactor import varactor
from torchbdris.nn.checkpoint import MODELS
from torchbdris.nn.unrolled import UnrolledSolver
from torchbdris.objectives import Objective
from torchbdris.objectives.choice import chosen, described
from torchbdris.objectives.systems import sum_rate_of
from torchbdris.scenarios.datasets import pilot_settings
from torchbdris.scenarios.estimation import optional_correlations
from torchbdris.scenarios.scenario import Scenario
from torchbdris.solvers.solve import METHODS, is_diagonal, options_of
from torchbdris.solvers.task import Function, forward_of, name_of, open_keywords
from torchbdris.studies.fields import fields_of, set_in, with_fields
from torchbdris.studies.origins import Origin, matched
from torchbdris.studies.pilots import PILOT_METHODS, RICIAN
from torchbdris.studies.points import BOUND, Point
from torchbdris.studies.solvers import MODEL_AWARE, ON_AN_ESTIMATE, architecture_in, method_in

Settings = dict[str, Any]

SCENARIO_FIELDS = [field.name for field in dataclasses.fields(Scenario) if field.name != "power"]
_SHORT_FORMS = ("group_size", "reciprocal")
_OF_A_SOUNDING = ("pilot_power", "precoder_pilots")
_OF_A_DESIGN = ("pilots", *_OF_A_SOUNDING, "coupling_aware", "circuit")
_PARTS = ("objective", "architecture", "circuit")
# The settings that every curve has. Any other name is a field of the scenario or of `_PARTS`, or a method's option.
GENERAL = {"power", "noise", "sharing", "coherence", "time_correlation", "timing_seconds"}
GENERAL |= {*_PARTS, *_SHORT_FORMS, *_OF_A_DESIGN}
_NAMES = (*METHODS, *PILOT_METHODS, MODEL_AWARE, BOUND, "fixed")


def mapping(value: Any, name: str) -> Settings:
    if not isinstance(value, Mapping):
        raise ValueError(f"{name} must be a mapping of names to values; got {value!r}")
    return {str(key): item for key, item in value.items()}


def named_curves(curves: Any, what: str = "curves") -> dict[str, Settings]:
    """Labels to settings. The curves of a list are their own labels."""
    curves = [curves] if isinstance(curves, str) or callable(curves) else curves
    if isinstance(curves, list | tuple):
        labels = [name_of(each).removesuffix(".forward") if callable(each) else str(each) for each in curves]
        if len(set(labels)) < len({each if isinstance(each, str) else id(each) for each in curves}):
            raise ValueError(f"two of the {what} have the same name; give them labels, as a dictionary")
        curves = dict(zip(labels, curves, strict=True))
    if not mapping(curves, what):
        raise ValueError(f"{what} must name at least one method")
    return {label: _curve(each, label) for label, each in mapping(curves, what).items()}


def _curve(curve: Any, label: str) -> Settings:
    if isinstance(curve, Objective | Architecture):
        return {"objective" if isinstance(curve, Objective) else "architecture": curve}
    settings = {"method": curve} if isinstance(curve, str | os.PathLike) or callable(curve) else mapping(curve, label)
    method = settings.get("method")
    named = isinstance(method, str | os.PathLike) and method not in _NAMES and "model" not in settings
    if named and (method in MODELS or isinstance(method, os.PathLike) or Path(str(method)).expanduser().exists()):
        settings["model"] = settings.pop("method")
    return settings


class Curve(NamedTuple):
    """A method, and the settings that are its own."""

    method: str | Function
    own: Settings

    @classmethod
    def of(cls, settings: Settings, device: torch.device) -> "Curve":
        own = dict(settings)
        method = method_in(own, device)
        if not callable(method) and method not in _NAMES:
            known = ", ".join([*_NAMES[:-1], *MODELS])
            raise ValueError(f"unknown method {method!r}; choose from {known}, or give a function or a model")
        return cls(method, own)

    @property
    def has_architecture(self) -> bool:
        return bool(self.own.keys() & {"architecture", "group_size"})

    def on(self, origin: Origin, shared: Settings) -> tuple["Curve", Settings]:
        """Return this curve and the `shared` settings, with the default objective of `origin` if they leave it open."""
        if self._given("objective", shared) is not None:
            return self, shared
        default = {"objective": sum_rate_of(origin._system)}
        return (self._replace(own=self.own | default), shared) if "objective" in self.own else (self, shared | default)

    def options(self) -> list[str]:
        """Return the options of its method that the curves may share."""
        if callable(self.method):
            return [] if isinstance(self.method, UnrolledSolver) else open_keywords(forward_of(self.method))
        return options_of("fast" if self.method in ON_AN_ESTIMATE else self.method)

    def names(self, shared: Settings) -> set[str]:
        """The names that mean something to this curve, beside the general ones and those of the scenario."""
        parts = {part: fields_of(part, self._given(part, shared)) for part in _PARTS}
        parts["method"] = set(self.options())
        return {name for part, fields in parts.items() for field in fields for name in (field, f"{part}.{field}")}

    def point(self, origin: Origin, shared: Settings, seed: int) -> Point:
        """Return this curve's `Point` at one place of the sweep.

        `origin` has taken the scenario's fields from `shared`.
        """
        return Curve._point(*self.on(origin, shared), origin, seed)

    def _point(self, shared: Settings, origin: Origin, seed: int) -> Point:
        idle = _OF_A_DESIGN if self.method == BOUND else ()
        settings = {name: x for name, x in shared.items() if name not in idle} | self.own
        objective, made = self._part("objective", shared)
        recipes = {"objective": [*made, settings.get("sharing")]}
        objective = described(objective) if isinstance(objective, dict | str) else chosen(objective)
        objective, origin = matched(origin, objective, settings.get("sharing"))
        architecture, recipes["architecture"] = self._architecture(shared)
        budget = quantity(settings.get("timing_seconds", 0), "timing_seconds", "time")
        pilots = _count(settings, "pilots")
        point = Point(
            origin=origin,
            seed=seed,
            power=_watts(settings, "power", origin),
            noise=_watts(settings, "noise", origin),
            objective=objective,
            architecture=architecture,
            method=self.method,
            options=MappingProxyType(self._options(shared, origin)),
            pilots=pilots,
            **pilot_settings(self.own if pilots is None else settings, pilots),
            time_correlation=optional_correlations(settings.get("time_correlation"), "time_correlation"),
            coupling_aware=check_flag(settings.get("coupling_aware", True), "coupling_aware"),
            circuit=None if settings.get("circuit") is None else _circuit(self._part("circuit", shared)[0]),
            timing_seconds=check_number(budget, "timing_seconds", 0),
            coherence=_count(settings, "coherence"),
            recipes=MappingProxyType(recipes),
        )
        _check_together(point)
        return point

    def _given(self, part: str, shared: Settings) -> Any:
        return self.own.get(part, shared.get(part))

    def _part(self, part: str, shared: Settings) -> tuple[Any, list[Any]]:
        """The objective, the architecture or the circuit with its fields set; and what that was made from."""
        given = self._given(part, shared)
        fields = fields_of(part, given)
        changes = _addressed(shared, part, fields - set_in(part, given) if part in self.own else fields)
        # What a curve gives its own function is meant for that alone.
        changes |= _addressed({name: x for name, x in self.own.items() if name not in self.options()}, part, fields)
        return with_fields(part, given, changes), [given, changes]

    def _architecture(self, shared: Settings) -> tuple[Architecture | None, Any]:
        """A curve that names an architecture or a diagonal method is a level line in a sweep over `group_size`."""
        given, made = self._part("architecture", shared)
        own, short = ({key: x[key] for key in _SHORT_FORMS if key in x} for x in (self.own, shared))
        if "architecture" in self.own or (given is None and is_diagonal(self.method)):
            short = {}
        given = described_architecture(given) if isinstance(given, dict | str) else given
        if given is not None and "architecture" not in self.own and (short or own):
            if type(given) is Groups:  # Each of its two fields is a setting of its own.
                short = {"group_size": given.sizes, "reciprocal": given.reciprocal} | short
                given = None
            elif own:
                given, short = None, {}
            elif "group_size" in fields_of("architecture", given) and "reciprocal" not in short:
                return with_fields("architecture", given, short), [*made, short]
        return architecture_in({"method": self.method, "architecture": given, **short | own}), [*made, short | own]

    def _options(self, shared: Settings, origin: Origin) -> Settings:
        """A name of the curve's own that is no field goes to the method, which refuses it if it is unknown."""
        taken, names = self.options(), self.names(shared)
        options = _addressed(shared, "method", taken) | _addressed(self.own, "method", taken)
        options |= {name: x for name, x in self.own.items() if name not in (*GENERAL, *names)}
        if self.method == RICIAN:
            options.setdefault("rice_factor", getattr(origin, "rice_factor", Scenario.rice_factor))
        return options


def _addressed(settings: Settings, part: str, fields: Collection[str]) -> Settings:
    """The settings that name one of the `fields`, as `bits` or as `architecture.bits`."""
    named = {name.removeprefix(f"{part}."): x for name, x in settings.items() if name not in GENERAL}
    return {name: x for name, x in named.items() if name in fields}


def _watts(settings: Settings, name: str, origin: Origin) -> float:
    """Return the power or the noise in watts. One that is given is never replaced by the scenario's."""
    if settings.get(name) is None and not isinstance(origin, Scenario):
        raise ValueError(f"with given channels, the {name} must be given too, in watts or as text such as '-10dBm'")
    value = getattr(origin, name) if settings.get(name) is None else settings[name]
    return checked_watts(value.item() if getattr(value, "ndim", None) == 0 else value, name, positive=name == "noise")


def _count(settings: Settings, name: str) -> int | None:
    return None if settings.get(name) is None else check_integer(settings[name], name)


def _circuit(given: Any) -> Mapping[str, Any]:
    circuit = mapping(given, "circuit")
    check_keywords(realise, circuit, "circuit")
    if isinstance(circuit.get("part"), Mapping):
        circuit["part"] = varactor(circuit["part"], "part")
    return MappingProxyType(circuit)


def _check_together(point: Point) -> None:
    on_the_channel = point.circuit is not None or point.method == BOUND
    if on_the_channel and not point.coupling_aware:
        raise ValueError("a circuit and the bound are for the true link, so they cannot go with coupling_aware: false")
    if point.circuit is not None and point.time_correlation:
        raise ValueError("a circuit is scored on the channel that it was tuned for, so it cannot go with ageing")
    if point.pilots is not None and (on_the_channel or not point.coupling_aware):
        raise ValueError(
            "a circuit, the bound and coupling_aware: false work on the channel, so they cannot go with pilots"
        )


def placed(source: Origin, shared: Settings, curves: Collection[Curve]) -> tuple[Origin, Settings]:
    """Return `source` with the scenario's fields that `shared` holds, and the other settings."""
    if isinstance(source, Scenario):
        # All at once, since `taps` alone is no scenario without its `subcarriers`.
        source = dataclasses.replace(source, **{name: x for name, x in shared.items() if name in SCENARIO_FIELDS})
        shared = {name: x for name, x in shared.items() if name not in SCENARIO_FIELDS}
    _check_names(shared, [Curve.names(*curve.on(source, shared)) for curve in curves], isinstance(source, Scenario))
    return source, shared


def _check_names(shared: Settings, each: Collection[set[str]], simulated: bool) -> None:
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
        if name in SCENARIO_FIELDS:
            raise ValueError(f"{name} applies to simulated channels, and cannot change those that are given")
        if name == "resistance":
            raise ValueError("resistance is that of a circuit's varactors, so a curve needs circuit: {part: {}}")
        choices = suggestion(name, sorted(x for x in known if "." not in x) + SCENARIO_FIELDS * simulated)
        raise ValueError(f"unknown parameter {name!r}, which is no field of the scenario or of any curve; {choices}")
