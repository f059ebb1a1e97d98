"""The figure of a table of `compare`."""

import textwrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchbdris.data.checks import check_flag
from torchbdris.io.outputs import Row
from torchbdris.studies import export, plotting
from torchbdris.studies.results import Results
from torchbdris.studies.sweeps import Axis

_MOST_TICKS = 12
_LETTERS = 48  # That fit along an axis.
_COMPONENTS = "Tunable components, $M(k+1)/2$"


def footnote(table: Results, bands: bool = False, means: bool = False) -> str:
    """The settings that a caption should give."""
    count, separator = table.realisations, ", " if "\n" in table.settings else "\n"
    note = f"{table.settings}{separator}{count} realisation{'s' * (count > 1)}" + ", 95% bands" * (bands and count > 1)
    note += ", averaged in dBm" * (means and table.metric == "transmit_power")
    missed = any(table[label].isnan().any() for label in table)
    return note + "\nInfeasible realisations are left out and counted. At a gap, all were" * missed


def draw(
    table: Results,
    style: str,
    *,
    bands: bool = True,
    cdf: bool | None = None,
    title: str = "",
    xlabel: str | None = None,
    ylabel: str | None = None,
    components: bool = False,
) -> Figure:
    """Draw a table.

    With `components`, a sweep over the group size is drawn against the number of components.
    """
    if not table:
        raise ValueError(f"there is no curve to draw: {'; '.join(table.remarks())}")
    cdf = not table.axes if cdf is None else check_flag(cdf, "cdf")
    if not cdf and not table.axes:
        raise ValueError("without a sweep there is no x axis for the means; use cdf=True, or pass over= to tb.compare")
    bands, column = check_flag(bands, "bands") and not cdf, export.column_of(table)
    rows = export.distribution_rows(table) if cdf else export.rows(table)
    net = {
        panel for each in table.results.values() for panel, x in zip(table.panels, each, strict=True) if x["share"] < 1
    }
    titled = [row | {"title": _title(row, table.axes[1:]), "method": _label(table, row, cdf)} for row in rows]
    panels = plotting.grouped(titled, "title")
    with plotting.styled(style):
        figure, axes = plotting.panels(len(panels))
        for ax, (name, own) in zip(axes, panels.items(), strict=True):
            quantity = table.quantities[table.metric]
            quantity = quantity.replace(" (", " net of the pilots (") if own[0]["panel"] in net else quantity
            if cdf:
                plotting.distributions(ax, own, column)
                ax.set(xlabel=quantity, ylabel="Cumulative probability")
            else:
                _means(ax, own, table.axes[0], column, bands, components)
                ax.set(ylabel=quantity)
                if own[0]["panel"] in net and table.axes[0].name == "pilots":
                    plotting.mark_peaks(ax)
            ax.set(title=name, xlabel=xlabel or ax.get_xlabel(), ylabel=ylabel or ax.get_ylabel())
        return plotting.finished(figure, title, footnote(table, bands, not cdf), legend=True)


def _title(row: Row, axes: list[Axis]) -> str:
    return ", ".join(filter(None, [row["panel"], *(axis.in_words(row) for axis in axes)]))


def _label(table: Results, row: Row, cdf: bool) -> str:
    """Return the label of a curve.

    In a CDF, each value of the sweep has a curve of its own.
    """
    label = export.shown(table, row["method"])
    if cdf and table.axes and len({position[table.axes[0].column] for position in table.positions}) > 1:
        label += f", {table.axes[0].in_words(row)}"
    return label + (f" ({row['infeasible']} infeasible)" if cdf and row.get("infeasible") else "")


def _means(ax: Axes, rows: list[Row], axis: Axis, y: str, bands: bool, components: bool) -> None:
    values = list(dict.fromkeys(row[axis.column] for row in rows))
    named, components = isinstance(values[0], str), components and "components" in rows[0]
    x = "components" if components else axis.column
    rows = [row | {"x": values.index(row[x]) if named else row[x]} for row in rows]
    plotting.curves(ax, sorted(rows, key=lambda row: row["x"]), "x", y, band="margin95" if bands else None)
    ax.set_xlabel(_COMPONENTS if components else axis.label)
    # The axis reaches the points at which no curve is feasible too.
    ax.update_datalim([(row["x"], 0) for row in rows], updatey=False)
    ax.autoscale_view()
    if named:
        ax.set_xticks(range(len(values)), [textwrap.fill(text, max(6, _LETTERS // len(values))) for text in values])
    elif components:
        ax.set_xscale("log")
        plotting.plain_log_ticks(ax)
        sizes = {row[x]: str(row["group_size"]) for row in rows}
        top = ax.secondary_xaxis("top")
        top.set_xticks(list(sizes), list(sizes.values()))
        top.set_xticks([], minor=True)
        top.set_xlabel(axis.label)
    elif axis.name in ("taps", "group_size"):
        ax.set_xscale("log", base=2)
        ax.set_xticks(values, list(map(str, values)))
        ax.set_xticks([], minor=True)
    elif all(isinstance(value, int) for value in values):
        if len(values) <= _MOST_TICKS and axis.name == "pilots":
            ax.set_xticks(values)
        else:
            ax.locator_params("x", integer=True)
