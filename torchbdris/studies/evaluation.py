"""Rate against time, for models and classical methods on the same channels."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from torch import Tensor

from torchbdris.data.solution import Solution
from torchbdris.io.outputs import Row
from torchbdris.objectives import Objective
from torchbdris.objectives.choice import is_constrained, is_rate
from torchbdris.solvers.convergence import warn_if_unfinished
from torchbdris.solvers.task import Task
from torchbdris.studies import plotting
from torchbdris.studies.labels import axis_label, gap_label
from torchbdris.studies.solvers import Solver
from torchbdris.studies.statistics import over_realisations

_CUT, _EXACT = "fast, cut short", "exact channel"
_LIMITS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 30, 50)


class Trial(NamedTuple):
    task: Task
    realisations: Tensor  # The number of the realisation that each channel belongs to.
    budget: float  # Seconds to spend on timing each solver.
    classes: Sequence[Any] = ()

    def measure(self, options: Mapping[str, Any], label: str) -> tuple[Solution, float]:
        """The solution on the true channel, and the milliseconds per channel."""
        solution, seconds = Solver(options, self.task.seen.device, self.classes).measure(self.task, self.budget)
        if "max_iterations" not in options:
            warn_if_unfinished(solution, f" under {label}")
        return solution.cpu(), 1e3 * seconds / solution.rate.numel()


def evaluate(trial: Trial, solvers: Mapping[str, dict[str, Any]], progress: Callable[[], object]) -> list[Row]:
    """A row for each solver; for each model, one for the default method cut to its time; and that method's whole curve.

    `gap` is how far a row's mean value of the objective is below the default method's, and `margin95` belongs to it.
    With pilots, that method gets the exact channel, and is not cut. Nor is it under constraints, where the means leave
    out the channels that a row counts as `infeasible`.
    """
    default, has_pilots = {"method": "fast", "architecture": trial.task.architecture}, trial.task.pilots is not None
    name, constrained = _EXACT if has_pilots else "fast", is_constrained(trial.task.objective)
    exact = replace(trial.task, pilots=None, seen=trial.task.truth) if has_pilots else trial.task
    reference, reference_time = trial._replace(task=exact).measure(default, name)

    def row(label: str, solution: Solution, time: float) -> Row:
        met = solution.feasible
        gaps = reference.value.double() - solution.value
        gap, margin = over_realisations(gaps, met & reference.feasible, trial.realisations)
        means = {key: getattr(solution, key)[met].double().mean().item() for key in ("rate", "value")}
        means = {"rate": means["rate"]} if is_rate(trial.task.objective) else means
        means |= {"infeasible": int((~met).sum())} if constrained else {}
        return {"method": label, **means, "gap": gap, "margin95": margin, "ms_per_channel": time}

    rows: list[Row] = [row(name, reference, reference_time) | {"iterations": None}]
    for label, options in solvers.items():
        if has_pilots or options != default:
            rows.append(row(label, *trial.measure(options, label)) | {"iterations": None})
        progress()
    if has_pilots or constrained:
        return rows

    def cuts() -> Iterator[Row]:
        for limit in _LIMITS:
            options = default | {"starts": 1, "max_iterations": limit}
            cut = row(_CUT, *trial.measure(options, _CUT)) | {"iterations": limit}
            yield cut
            if abs(cut["gap"]) < 1e-5:
                return

    curve = list(cuts())
    for model in [each for each in rows if "model" in solvers.get(each["method"], {})]:
        within = [cut for cut in curve if cut["ms_per_channel"] <= model["ms_per_channel"]] or curve[:1]
        rows.append(min(within, key=lambda cut: cut["gap"]) | {"method": f"fast, in the time of {model['method']}"})
    return rows + curve


def summary(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row["method"] != _CUT]


def plot(rows: list[Row], objective: Objective) -> Figure:
    """The rate, and beside it the gap on a scale that resolves the small ones."""
    shown = [row for row in rows if row["iterations"] is None or row["method"] == _CUT]
    figure, (left, right) = plotting.panels(2)
    labels = (axis_label("rate", [objective]), gap_label(rows[0]["method"], [objective]))
    for ax, column, label in zip((left, right), ("rate", "gap"), labels, strict=True):
        plotting.curves(ax, shown, "ms_per_channel", column)
        ax.set(xscale="log", xlabel=plotting.TIME_LABEL, ylabel=label)
        plotting.plain_log_ticks(ax)
    right.set_yscale("symlog", linthresh=1e-4)
    right.autoscale_view()
    return figure
