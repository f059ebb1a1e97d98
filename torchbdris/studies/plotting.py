"""One style for every plot. Curves differ in marker and dash as well as colour, so they survive printing in grey."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from torchbdris.io.safety import atomic

RATE_LABEL = "Rate (bit/s/Hz)"
TIME_LABEL = "Time per channel (ms)"
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#777777", "#E69F00", "#56B4E9")
_MARKERS = "os^Dvx*P<>"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (6, 3)))


def grouped(rows: Sequence[dict[str, Any]], column: str) -> dict[str, list[dict[str, Any]]]:
    return {
        value: [row for row in rows if row[column] == value] for value in dict.fromkeys(row[column] for row in rows)
    }


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(2.6 + 3.0 * count, 4.2), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for ax in axes:
        ax.grid(color="0.9", linewidth=0.6)
        ax.set_axisbelow(True)
    return figure, axes


def curves(ax: Axes, rows: Sequence[dict[str, Any]], x: str, y: str, band: str | None = None) -> None:
    """One curve for each `method`, with a band of half-width `band`."""
    for index, (label, own) in enumerate(grouped(rows, "method").items()):
        xs, ys = (np.array([row[column] for row in own], dtype=float) for column in (x, y))
        colour, marker = _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]
        dash = _DASHES[index % len(_DASHES)] if len(own) > 1 else "none"
        ax.plot(xs, ys, label=label, color=colour, marker=marker, linestyle=dash, lw=1.2, ms=5, markerfacecolor="none")
        if band:
            margins = np.array([row[band] for row in own])
            ax.fill_between(xs, ys - margins, ys + margins, color=colour, alpha=0.15, linewidth=0)


def mark_peaks(ax: Axes) -> None:
    """Fill the marker at the highest point of each curve that is not level."""
    for line in list(ax.lines):
        xs, ys = np.asarray(line.get_xydata()).T
        if ys.max() > ys.min():
            ax.plot(xs[ys.argmax()], ys.max(), marker=line.get_marker(), color=line.get_color(), ms=7)


def plain_log_ticks(ax: Axes) -> None:
    """Label a logarithmic x axis so that the labels do not collide, however few decades it spans."""
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())


def save_figure(figure: Figure, stem: Path, title: str, note: str, legend: bool = True) -> None:
    """Write PNG and PDF, with `title` and `note` above and one legend below."""
    figure.suptitle("\n".join(filter(None, [title, note])), fontsize=9)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if legend and len(labels) > 1:
        figure.legend(
            handles, labels, loc="outside lower center", ncols=1 + len(figure.axes), frameon=False, fontsize=9
        )
    for suffix in (".png", ".pdf"):
        # Publishers reject the Type 3 fonts that Matplotlib embeds by default.
        with atomic(stem.with_name(stem.name + suffix)) as scratch, matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(scratch, dpi=160)
