"""A figure of how fast the iterative methods approach the optimum."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from torchbdris.data.checks import check_integer
from torchbdris.io.outputs import Row
from torchbdris.objectives.choice import is_constrained
from torchbdris.solvers.solve import is_diagonal, options_of
from torchbdris.studies import plotting
from torchbdris.studies.drawing import footnote
from torchbdris.studies.figures import Base, check_keys
from torchbdris.studies.labels import gap_label
from torchbdris.studies.settings import named_curves
from torchbdris.studies.table import Table

_TIGHT = {"starts": 16, "tolerance": 1e-10, "max_iterations": 1000}
_OF_A_METHOD = ("method", "model", "pilots", "pilot_power", "precoder_pilots", "coupling_aware", "circuit")


def _best(label: str) -> str:
    return f"the best known for {label}"


class Convergence:
    """The figure of convergence.

    Each method runs again for each limit on its iterations, so that every time is a measured one.

    The gap is to the best of many tight runs of the default method, on the same problem.
    """

    def __init__(self, spec: Mapping[str, Any], base: Base) -> None:
        check_keys(spec, ("title", "iterations", "methods"))
        if not isinstance(spec["iterations"], list) or not spec["iterations"]:
            raise ValueError("`iterations` must be a list of limits")
        limits = [x for x in spec["iterations"] if check_integer(x, "iterations", 0) <= 10 or not base.quick]
        self._methods, curves = named_curves(spec.get("methods"), "methods"), {}
        for label, own in self._methods.items():
            others = (*_OF_A_METHOD, *options_of(own.get("method", "fast")))
            problem = {name: x for name, x in own.items() if name not in others}
            diagonal = is_diagonal(own.get("method")) and not {"architecture", "group_size"} & own.keys()
            curves[_best(label)] = problem | ({"group_size": 1} if diagonal else {}) | _TIGHT
            curves[label] = own | {"timing_seconds": 0.05 if base.quick else 0.5}
        self.comparison = base.comparison(spec, curves, over={"max_iterations": limits}, metric="value")
        for point in self.comparison.each():
            if is_constrained(point.objective):
                raise ValueError(
                    f"a solve that is cut short may miss its constraints, so this figure cannot serve {point.objective}"
                )
            if "max_iterations" not in point.options:
                raise ValueError(
                    f"a figure of convergence needs methods that take max_iterations; got {point.method!r}"
                )

    def rows(self, table: Table) -> list[Row]:
        rows: list[Row] = []
        for label in self._methods:
            rates, gaps = table.with_metric("rate")[label].mean(1).tolist(), table.difference(_best(label), label)
            times = (1e3 * table.seconds[label] / table.realisations).tolist()
            for index, point in enumerate(table.points):
                # A method that has stopped on every channel gives the same point again.
                if not index or rates[index] != rates[index - 1]:
                    row = {"method": label, "iterations": point["max_iterations"], "ms_per_channel": times[index]}
                    gap = {"gap": gaps.mean[index].item(), "margin95": gaps.margin[index].item()}
                    rows.append(row | {"rate": rates[index]} | gap)
        return rows

    def plot(self, table: Table, style: str, title: str) -> Figure:
        gap, rows = gap_label("the best known", [x.objective for x in self.comparison.each()]), self.rows(table)
        with plotting.styled(style):
            figure, (left, right) = plotting.panels(2)
            for ax, x, label in ((left, "iterations", "Iterations"), (right, "ms_per_channel", plotting.TIME_LABEL)):
                plotting.curves(ax, rows, x, "gap")
                ax.set(xlabel=label, ylabel=gap, yscale="log")
            left.set_xscale("symlog", linthresh=1, linscale=0.4)
            left.set_xlim(left=-0.2)
            left.xaxis.set_major_formatter("{x:g}")
            right.set_xscale("log")
            return plotting.finished(figure, title, footnote(table))
