"""A figure that compares solvers over one parameter, from its short description."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchbdris.data.checks import (
    check_choice,
    check_flag,
    check_group_size,
    check_integer,
    check_number,
    check_watts,
    suggestion,
)
from torchbdris.data.units import dbm, watts
from torchbdris.hardware.varactor import Varactor
from torchbdris.nn.checkpoint import MODELS
from torchbdris.objectives.choice import is_constrained
from torchbdris.scenarios.scenario import Scenario, varied
from torchbdris.solvers.solve import is_diagonal
from torchbdris.studies import plotting
from torchbdris.studies.labels import METRICS, axis_label
from torchbdris.studies.measure import mean_and_margin
from torchbdris.studies.own import Own
from torchbdris.studies.points import BOUND, Point

Row = dict[str, Any]
Results = Callable[[Point], dict[str, Any]]

_KEYS = (
    "title",
    "parameter",
    "values",
    "label",
    "ylabel",
    "metric",
    "cdf",
    "panels",
    "methods",
    "scenario",
    "objective",
)
PAPER_CURVES = {
    "BD-RIS, default solver": "fast",
    "BD-RIS, paper's algorithm": "mm",
    "BD-RIS, low complexity": "low_complexity",
    "Diagonal RIS, element-wise": "elementwise",
    "Diagonal RIS, random phases": "random",
    "No RIS": "none",
}
_MOST_TICKS = 12
_SCENARIO_PARAMETERS = [field.name for field in dataclasses.fields(Scenario)]
_OTHER_PARAMETERS = ("noise", "group_size", "resistance", "pilots", "coherence")
OF_A_FILE = ("power", *_OTHER_PARAMETERS)
_UNITS = {"power": " dBm", "noise": " dBm", "frequency": " GHz", "resistance": " ohms"}
# The column and the axis label of the parameters whose names say too little.
_AXES = {
    "power": ("power_dbm", "Transmit power (dBm)"),
    "noise": ("noise_dbm", "Noise power (dBm)"),
    "group_size": ("components", "Tunable components, $M(k+1)/2$"),
    "coupling": ("coupling", r"Strength of the coupling, $\|S\|$"),
    "frequency": ("frequency_ghz", "Frequency (GHz)"),
    "spacing": ("spacing", "Spacing of the elements (wavelengths)"),
    "pilots": ("pilots", "Pilot patterns, $T$"),
    "coherence": ("coherence", "Symbols in a coherence block"),
    "resistance": ("resistance_ohm", r"Resistance of each varactor ($\Omega$)"),
}


def mapping(value: Any, name: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{name} must be a mapping of names to values; got {value!r}")
    return {str(key): item for key, item in value.items()}


def check_key(key: str, known: Collection[str]) -> None:
    if key not in known:
        raise ValueError(f"unknown key {key!r} in a comparison; {suggestion(key, known)}")


def named_solvers(methods: Any) -> dict[str, dict[str, Any]]:
    """Labels to options, from a list of names, or from labels mapped to a name or to options."""
    methods = [methods] if isinstance(methods, str) else methods
    entries = {str(name): name for name in methods} if isinstance(methods, list) else mapping(methods, "methods")
    if not entries:
        raise ValueError("methods must name at least one method")
    solvers = {
        label: {"model" if entry in MODELS else "method": entry} if isinstance(entry, str) else mapping(entry, label)
        for label, entry in entries.items()
    }
    for options in solvers.values():
        for name in ("objective", "architecture", "circuit"):
            if name in options and not (name != "circuit" and isinstance(options[name], str | Own)):
                mapping(options[name], name)
    return solvers


def changed(point: Point, *layers: Mapping[str, Any]) -> Point:
    """`point` with scenario parameters or `_OTHER_PARAMETERS` changed. Later changes win."""
    changes = [change for layer in layers for change in layer.items()]
    for name, _ in changes:
        check_choice(name, "parameter", [*_SCENARIO_PARAMETERS, *_OTHER_PARAMETERS])
        if point.recorded and name not in OF_A_FILE:
            raise ValueError(
                f"{name} applies to simulated channels. With a file, a figure can change {', '.join(OF_A_FILE)}"
            )
    # All at once, since `taps` alone is no scenario without its `subcarriers`.
    scenario = varied(point.scenario, {name: value for name, value in changes if name in _SCENARIO_PARAMETERS})
    for name, value in changes:
        # Those that keep their own are level lines to compare with.
        keeps = {
            "group_size": is_diagonal(point.solver.get("method")) or "architecture" in point.solver,
            "pilots": point.solver.get("pilots", 0) is None or point.solver.get("method") == BOUND,
        }
        if not keeps.get(name, True):
            point = point._replace(solver=point.solver | {name: value})
        elif name == "coherence":
            point = point._replace(coherence=None if value is None else check_integer(value, name))
        elif name == "resistance" and "part" in (circuit := point.solver.get("circuit", {})):
            part = mapping(circuit["part"], "part") | {name: value}
            point = point._replace(solver=point.solver | {"circuit": circuit | {"part": part}})
        elif name in ("noise", "bandwidth", "noise_density_dbm"):
            point = point._replace(noise=watts(value, name) if name == "noise" else scenario.noise)
    return point._replace(scenario=scenario)


def _values(spec: Mapping[str, Any], elements: int, quick: bool) -> list[Any]:
    values = spec.get("values")
    if values is None and spec.get("parameter") == "group_size":
        values = [size for size in range(1, elements + 1) if elements % size == 0]
    if spec.get("cdf") and not {"parameter", "values"} & spec.keys():
        return [None]
    if "parameter" not in spec or not isinstance(values, list) or not values:
        raise ValueError("a comparison needs a `parameter` and a list of its `values`, or `cdf: true`")
    return [values[0], values[len(values) // 2], values[-1]] if quick and len(values) > 3 else values


class Comparison:
    """Every method at every value of the parameter in every panel, on the same realisations of the fading.

    It draws their means over the parameter; or with `cdf`, the distribution of each.
    """

    def __init__(self, spec: Mapping[str, Any], base: Point, quick: bool) -> None:
        for key in spec:
            check_key(key, _KEYS)
        self.cdf = check_flag(spec.get("cdf", False), "cdf")
        self.metric = check_choice(spec.get("metric", "rate"), "metric", METRICS)
        # Powers are averaged in decibels. In watts, one bad channel could outweigh all the others.
        self._quantity = self.metric + "_dbm" * (self.metric == "transmit_power")
        self._parameter = str(spec.get("parameter", ""))
        self._column, label = _AXES.get(
            self._parameter, (self._parameter, self._parameter.replace("_", " ").capitalize())
        )
        self._labels = {"x": spec.get("label"), "y": spec.get("ylabel"), "parameter": label}
        self.title = str(spec.get("title") or "")
        fixed = mapping(spec.get("scenario", {}), "scenario")
        self._values = values = _values(
            spec, check_integer(fixed.get("elements", base.scenario.elements), "elements"), quick
        )
        solvers = named_solvers(spec.get("methods", PAPER_CURVES))
        if "objective" in spec:
            solvers = {label: {"objective": spec["objective"]} | each for label, each in solvers.items()}
        if quick:
            solvers = {
                label: {"max_iterations": 20} | each if each.get("method") == "mm" else each
                for label, each in solvers.items()
            }
        self.points = {
            (panel, method, index): changed(
                base._replace(solver=solver),
                fixed,
                mapping(changes, panel),
                {self._parameter: value} if self._parameter else {},
            )
            for panel, changes in mapping(spec.get("panels") or {"": {}}, "panels").items()
            for method, solver in solvers.items()
            for index, value in enumerate(values)
        }
        if self._parameter == "resistance" and not any("part" in each.get("circuit", ()) for each in solvers.values()):
            raise ValueError("resistance is that of a circuit's varactors, so a curve needs circuit: {part: {}}")
        self._constrained = any(is_constrained(point.asked()[1]) for point in self.points.values())
        self._shares = {key: point.data_share() for key, point in self.points.items()}
        if any(point.coherence for point in self.points.values()) and (
            self.metric not in ("rate", "weakest") or min(self._shares.values()) == 1
        ):
            raise ValueError(
                "coherence takes the pilots' share off the rate, so it needs pilots, and metric: rate or weakest"
            )
        self._positions = {key: self._position(point, values[key[2]]) for key, point in self.points.items()}

    def _position(self, point: Point, given: Any) -> Row:
        if not self._parameter:
            return {}
        if self._parameter == "resistance":
            return {self._column: Varactor(given).resistance}
        if self._parameter in ("pilots", "coherence"):
            return {self._column: check_integer(given, self._parameter)}
        if self._parameter == "group_size":
            size = check_group_size(given, point.scenario.elements)
            return {"group_size": size, self._column: point.scenario.elements * (size + 1) // 2}
        value = point.noise if self._parameter == "noise" else getattr(point.scenario, self._parameter)
        if self._parameter in ("power", "noise"):
            return {self._column: round(dbm(check_watts(value, self._parameter, positive=True)), 9)}
        if self._parameter == "frequency":
            return {self._column: value / 1e9}
        return {self._column: int(value) if isinstance(value, int) else check_number(value, self._parameter)}

    def rows(self, results: Results) -> list[Row]:
        rows = []
        for key, point in self.points.items():
            result = results(point)
            met = np.minimum(result["feasible"], result["feasible_direct"] if self.metric == "gain" else 1) == 1
            sample = np.multiply(result[self.metric], self._shares[key])[met]
            sample = np.array([*map(dbm, sample)]) if self.metric == "transmit_power" else sample
            where = {"panel": key[0], "method": key[1], **self._positions[key]}
            counted = {"infeasible": int((~met).sum())} if self._constrained else {}
            if self.cdf:
                ranked, total = list(enumerate(np.sort(sample).tolist(), 1)) or [(0, math.nan)], max(len(sample), 1)
                rows += [where | {self._quantity: x, "probability": rank / total} | counted for rank, x in ranked]
            else:
                statistics = dict(zip((self._quantity, "margin95"), mean_and_margin(sample), strict=True))
                rows.append(where | statistics | {"converged": float(np.mean(result["converged"]))} | counted)
        return rows

    def plot(self, rows: list[Row]) -> Figure:
        panels = plotting.grouped(rows, "panel")
        figure, axes = plotting.panels(len(panels))
        quantity = axis_label(self.metric, [point.asked()[1] for point in self.points.values()])
        for ax, (panel, own) in zip(axes, panels.items(), strict=True):
            net = any(share < 1 for key, share in self._shares.items() if key[0] == panel)
            shown = quantity.replace(" (", " net of the pilots (") if net else quantity
            x, y = (shown, "Cumulative probability") if self.cdf else (self._labels["parameter"], shown)
            ax.set(title=panel, xlabel=self._labels["x"] or x, ylabel=self._labels["y"] or y)
            if self.cdf:
                plotting.distributions(ax, [row | {"method": self._curve(row)} for row in own], self._quantity)
                continue
            plotting.curves(ax, own, self._column, self._quantity, band="margin95")
            if net and self._parameter == "pilots":
                plotting.mark_peaks(ax)
            if self._parameter == "pilots" and len(counts := {row[self._column] for row in own}) <= _MOST_TICKS:
                ax.set_xticks(sorted(counts))
            if self._parameter == "taps":
                ax.set_xscale("log", base=2)
                ax.xaxis.set_major_formatter("{x:g}")
            if self._parameter == "group_size":
                ax.set_xscale("log")
                plotting.plain_log_ticks(ax)
                sizes = {row[self._column]: str(row["group_size"]) for row in own}
                top = ax.secondary_xaxis("top")
                top.set_xticks(list(sizes), list(sizes.values()))
                top.set_xticks([], minor=True)
                top.set_xlabel("Group size $k$")
        return figure

    def _curve(self, row: Row) -> str:
        """In a CDF, each value of the parameter has a curve of its own."""
        missed = f" ({row['infeasible']} infeasible)" if row.get("infeasible") else ""
        if len(self._values) == 1:
            return row["method"] + missed
        column = "group_size" if self._parameter == "group_size" else self._column
        value = f"{row[column]:g}{_UNITS.get(self._parameter, '')}"
        return f"{row['method']}, {self._parameter.replace('_', ' ')} {value}{missed}"
