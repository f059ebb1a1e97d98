"""A figure from its short description, which holds the arguments of `compare` and the words around them."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure

from torchbdris.data.checks import check_flag, check_integer, suggestion
from torchbdris.io.outputs import Row
from torchbdris.studies import export
from torchbdris.studies.comparison import Comparison
from torchbdris.studies.drawing import draw
from torchbdris.studies.origins import Origin
from torchbdris.studies.settings import Settings, mapping, named_curves
from torchbdris.studies.table import Table

PAPER_CURVES = {
    "BD-RIS, default solver": "fast",
    "BD-RIS, paper's algorithm": "mm",
    "BD-RIS, low complexity": "low_complexity",
    "Diagonal RIS, element-wise": "elementwise",
    "Diagonal RIS, random phases": "random",
    "No RIS": "none",
}
_KEYS = ("title", "parameter", "values", "label", "ylabel", "metric", "cdf", "panels", "methods")
_KEYS_OF_SETTINGS = ("scenario", "objective")


class Base(NamedTuple):
    """What the figures of one command share. A `quick` one is a preview."""

    source: Origin
    settings: Settings
    realisations: int | None
    seed: int
    device: torch.device
    quick: bool

    def comparison(self, spec: Mapping[str, Any], curves: Any, **options: Any) -> Comparison:
        """The `scenario` and the `objective` of `spec` win over those of the command."""
        settings = self.settings | mapping(spec.get("scenario", {}), "scenario")
        settings |= {"objective": spec["objective"]} if "objective" in spec else {}
        sizes: dict[str, Any] = {"realisations": self.realisations, "seed": self.seed, "device": self.device}
        return Comparison(self.source, curves, settings=settings, **sizes, **options)

    def elements(self, spec: Mapping[str, Any]) -> int:
        own = self.source.elements
        return check_integer(mapping(spec.get("scenario", {}), "scenario").get("elements", own), "elements")


def check_keys(spec: Mapping[str, Any], known: Collection[str]) -> None:
    for key in (key for key in spec if key not in known):
        raise ValueError(f"unknown key {key!r} in a comparison; {suggestion(key, known)}")


class Curves:
    """The means over one parameter; or with `cdf`, the distribution at each of its values."""

    def __init__(self, spec: Mapping[str, Any], base: Base) -> None:
        check_keys(spec, (*_KEYS, *_KEYS_OF_SETTINGS))
        self._cdf, self._spec = check_flag(spec.get("cdf", False), "cdf"), spec
        curves = named_curves(spec.get("methods", PAPER_CURVES), "methods")
        if base.quick:
            curves = {
                label: {"max_iterations": 20} | x if x.get("method") == "mm" else x for label, x in curves.items()
            }
        options = {"over": _sweep(spec, base), "panels": spec.get("panels"), "metric": spec.get("metric", "rate")}
        self.comparison = base.comparison(spec, curves, **options)

    def rows(self, table: Table) -> list[Row]:
        return export.distribution_rows(table) if self._cdf else export.rows(table)

    def plot(self, table: Table, style: str, title: str) -> Figure:
        x, y = (self._spec.get(key) for key in ("label", "ylabel"))
        return draw(table, style, cdf=self._cdf, title=title, xlabel=x, ylabel=y, components=True)


def _sweep(spec: Mapping[str, Any], base: Base) -> dict[str, list[Any]]:
    values = spec.get("values")
    if values is None and spec.get("parameter") == "group_size":
        elements = base.elements(spec)
        values = [size for size in range(1, elements + 1) if elements % size == 0]
    if spec.get("cdf") and not {"parameter", "values"} & spec.keys():
        return {}
    if "parameter" not in spec or not isinstance(values, list) or not values:
        raise ValueError("a comparison needs a `parameter` and a list of its `values`, or `cdf: true`")
    few = [values[0], values[len(values) // 2], values[-1]]
    return {str(spec["parameter"]): few if base.quick and len(values) > 3 else values}
