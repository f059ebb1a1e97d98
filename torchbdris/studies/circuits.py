"""A figure of the rate against the number of parts, for each wiring and each number of levels."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchbdris.data.checks import check_group_size, check_integer, check_number
from torchbdris.hardware.wiring import TOPOLOGIES, wiring
from torchbdris.studies import plotting
from torchbdris.studies.comparison import Results, Row, changed, check_key, mapping
from torchbdris.studies.labels import axis_label
from torchbdris.studies.measure import mean_and_margin
from torchbdris.studies.points import BOUND, Point

_KEYS = ("title", "scenario", "widths", "group_sizes", "levels", "largest")
_IMPEDANCE = 50.0
_BOUND = "Upper bound"


def spread_levels(count: int, largest: float) -> list[float]:
    """Susceptances whose angles `arctan(Z₀b)` are the centres of `count` equal cells, as far as `largest` allows."""
    reach = min(math.atan(largest), math.pi / 2 * (1 - 1 / count))
    return (np.tan(np.linspace(-reach, reach, count)) / _IMPEDANCE).tolist()


class Circuits:
    """One panel for each number of levels."""

    def __init__(self, spec: Mapping[str, Any], base: Point, quick: bool) -> None:
        for key in spec:
            check_key(key, _KEYS)
        if not all(isinstance(spec.get(key), list) and spec[key] for key in ("widths", "group_sizes", "levels")):
            raise ValueError("a figure of circuits needs lists of `widths`, `group_sizes` and `levels`")
        base = changed(base, mapping(spec.get("scenario", {}), "scenario"))
        self.title, elements = str(spec.get("title") or ""), base.scenario.elements
        largest = check_number(spec.get("largest", 5), "largest", 0, strict=True)
        sizes = [check_group_size(size, elements) for size in spec["group_sizes"][: 1 if quick else None]]
        widths = [check_integer(width, "each of widths") for width in spec["widths"][: 1 if quick else None]]
        # The curve, the group size, the topology and the width of each circuit.
        wirings = [("Diagonal", 1, "band", 0), *(("Groups", size, "band", size - 1) for size in sizes)]
        wirings += [(topology.title(), elements, topology, width) for topology in TOPOLOGIES for width in widths]
        self.points: dict[tuple[str, str, int], Point] = {("", _BOUND, 0): base._replace(solver={"method": BOUND})}
        for count in spec["levels"]:
            levels = None if count is None else spread_levels(check_integer(count, "each of levels", 2), largest)
            for curve, size, topology, width in wirings:
                parts = len(wiring(topology, min(width, size - 1), elements, size).first)
                circuit = {"topology": topology, "width": width or None, "levels": levels}
                solver = {"group_size": size} | ({"circuit": circuit} if levels or size == elements else {})
                self.points[f"{count} levels" if count else "Continuous values", curve, parts] = base._replace(
                    solver=solver
                )

    def rows(self, results: Results) -> list[Row]:
        measured = {key: mean_and_margin(results(point)["rate"]) for key, point in self.points.items()}
        return [
            {"panel": panel, "method": curve, "parts": parts or None, "rate": rate, "margin95": margin}
            for (panel, curve, parts), (rate, margin) in measured.items()
        ]

    def plot(self, rows: list[Row]) -> Figure:
        bound, *others = rows
        panels = plotting.grouped(others, "panel")
        figure, axes = plotting.panels(len(panels))
        label = axis_label("rate", [point.asked()[1] for point in self.points.values()])
        for ax, (panel, own) in zip(axes, panels.items(), strict=True):
            plotting.curves(ax, own, "parts", "rate")
            ax.axhline(bound["rate"], color="0.4", linewidth=1, label=_BOUND)
            ax.set(title=panel, xlabel="Tunable components", ylabel=label, xscale="log")
            plotting.plain_log_ticks(ax)
            if ax is not axes[0]:
                ax.sharey(axes[0])
        axes[0].autoscale_view()
        return figure
