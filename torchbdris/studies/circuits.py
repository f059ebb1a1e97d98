"""A figure of the rate against the number of parts, for each wiring and each number of levels."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchbdris.data.checks import check_group_size, check_integer, check_number
from torchbdris.hardware.wiring import TOPOLOGIES, wiring
from torchbdris.io.outputs import Row
from torchbdris.studies import plotting
from torchbdris.studies.drawing import footnote
from torchbdris.studies.figures import Base, check_keys
from torchbdris.studies.points import BOUND
from torchbdris.studies.settings import Settings
from torchbdris.studies.table import Table

_KEYS = ("title", "scenario", "widths", "group_sizes", "levels", "largest")
_IMPEDANCE = 50.0
_BOUND = "Upper bound"


def spread_levels(count: int, largest: float) -> list[float]:
    """Susceptances whose angles `arctan(Z₀b)` are the centres of `count` equal cells, as far as `largest` allows."""
    reach = min(math.atan(largest), math.pi / 2 * (1 - 1 / count))
    return (np.tan(np.linspace(-reach, reach, count)) / _IMPEDANCE).tolist()


class Circuits:
    """The figure of the rate against the number of components, with one panel for each number of levels."""

    def __init__(self, spec: Mapping[str, Any], base: Base) -> None:
        check_keys(spec, _KEYS)
        if not all(isinstance(spec.get(key), list) and spec[key] for key in ("widths", "group_sizes", "levels")):
            raise ValueError("a figure of circuits needs lists of `widths`, `group_sizes` and `levels`")
        elements, some = base.elements(spec), slice(1 if base.quick else None)
        largest = check_number(spec.get("largest", 5), "largest", 0, strict=True)
        sizes = [check_group_size(size, elements) for size in spec["group_sizes"][some]]
        widths = [check_integer(width, "each of widths") for width in spec["widths"][some]]
        # The curve, the group size, the topology and the width of each circuit.
        wirings = [("Diagonal", 1, "band", 0), *(("Groups", size, "band", size - 1) for size in sizes)]
        wirings += [(topology.title(), elements, topology, width) for topology in TOPOLOGIES for width in widths]
        curves: dict[str, Settings] = {_BOUND: {"method": BOUND}}
        self._rows: dict[str, Row] = {_BOUND: {"panel": "", "method": _BOUND, "parts": None}}
        for count in spec["levels"]:
            levels = None if count is None else spread_levels(check_integer(count, "each of levels", 2), largest)
            panel = f"{count} levels" if count else "Continuous values"
            for curve, size, topology, width in wirings:
                parts = len(wiring(topology, min(width, size - 1), elements, size).first)
                circuit = {"topology": topology, "width": width or None, "levels": levels}
                label = f"{curve} of {parts} parts, {panel.lower()}"
                curves[label] = {"group_size": size} | ({"circuit": circuit} if levels or size == elements else {})
                self._rows[label] = {"panel": panel, "method": curve, "parts": parts}
        self.comparison = base.comparison(spec, curves)

    def rows(self, table: Table) -> list[Row]:
        means = {label: table.interval(label) for label in table}
        return [self._rows[x] | {"rate": each.mean.item(), "margin95": each.margin.item()} for x, each in means.items()]

    def plot(self, table: Table, style: str, title: str) -> Figure:
        panels = plotting.grouped([row for row in self.rows(table) if row["parts"]], "panel")
        with plotting.styled(style):
            figure, axes = plotting.panels(len(panels))
            for ax, (panel, own) in zip(axes, panels.items(), strict=True):
                plotting.curves(ax, own, "parts", "rate")
                if _BOUND in table:
                    ax.axhline(table[_BOUND].mean().item(), color="0.4", linewidth=1, label=_BOUND)
                ax.set(title=panel, xlabel="Tunable components", ylabel=table.quantities["rate"], xscale="log")
                plotting.plain_log_ticks(ax)
                if ax is not axes[0]:
                    ax.sharey(axes[0])
            axes[0].autoscale_view()
            return plotting.finished(figure, title, footnote(table))
