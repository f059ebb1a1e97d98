"""A figure of how fast the iterative methods approach the optimum."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchbdris.data.checks import check_integer
from torchbdris.objectives.choice import is_constrained
from torchbdris.solvers.solve import is_diagonal
from torchbdris.studies import plotting
from torchbdris.studies.comparison import Results, Row, check_key, named_solvers
from torchbdris.studies.labels import gap_label
from torchbdris.studies.measure import mean_and_margin
from torchbdris.studies.points import Point


class Convergence:
    """Each method run again for each limit on its iterations, so that every time is a measured one.

    The gap is to the best of many tight runs of the default method, on the same architecture.
    """

    def __init__(self, spec: Mapping[str, Any], base: Point, quick: bool) -> None:
        for key in spec:
            check_key(key, ("title", "iterations", "methods"))
        self.title = str(spec.get("title") or "")
        if not isinstance(spec["iterations"], list) or not spec["iterations"]:
            raise ValueError("`iterations` must be a list of limits")
        limits = [limit for limit in spec["iterations"] if check_integer(limit, "iterations", 0) <= 10 or not quick]
        self.points: dict[tuple[str, int | None], Point] = {}
        for label, solver in named_solvers(spec.get("methods")).items():
            size = solver.get("group_size", 1 if is_diagonal(solver.get("method")) else None)
            own = {"architecture": solver["architecture"]} if "architecture" in solver else {"group_size": size}
            self.points[label, None] = base._replace(solver=own | {"starts": 16, "tolerance": 1e-10})
            for limit in limits:
                options = solver | {"max_iterations": limit}
                self.points[label, limit] = base._replace(solver=options, budget=0.05 if quick else 0.5)
        for objective in filter(is_constrained, (point.asked()[1] for point in self.points.values())):
            raise ValueError(
                f"a solve that is cut short may miss its constraints, so this figure cannot serve {objective}"
            )

    def rows(self, results: Results) -> list[Row]:
        rows: list[Row] = []
        for (label, limit), point in self.points.items():
            result = results(point)
            if limit is None:
                best = np.array(result["value"])
                continue
            rate, (gap, margin) = float(np.mean(result["rate"])), mean_and_margin(best - result["value"])
            # A method that has stopped on every channel gives the same point again.
            if not rows or (rows[-1]["method"], rows[-1]["rate"]) != (label, rate):
                time = 1e3 * result["seconds"] / len(best)
                rows.append(
                    {
                        "method": label,
                        "iterations": limit,
                        "ms_per_channel": time,
                        "rate": rate,
                        "gap": gap,
                        "margin95": margin,
                    }
                )
        return rows

    def plot(self, rows: list[Row]) -> Figure:
        figure, (left, right) = plotting.panels(2)
        gap = gap_label("the best known", [point.asked()[1] for point in self.points.values()])
        for ax, column, label in ((left, "iterations", "Iterations"), (right, "ms_per_channel", plotting.TIME_LABEL)):
            plotting.curves(ax, rows, column, "gap")
            ax.set(xlabel=label, ylabel=gap, yscale="log")
        left.set_xscale("symlog", linthresh=1, linscale=0.4)
        left.set_xlim(left=-0.2)
        left.xaxis.set_major_formatter("{x:g}")
        right.set_xscale("log")
        return figure
