"""A table of `compare` as text, as rows, and as CSV, MATLAB and LaTeX files."""

import math
import os
import re
from collections.abc import Callable

import numpy as np

from torchbdris.io.matlab import write_mat
from torchbdris.io.outputs import Row, aligned, write_csv
from torchbdris.io.safety import atomic, check_writable
from torchbdris.studies.results import Interval, Results

FORMAT_VERSION = 1
_TEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_TEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "*": "{*}", "\n": " "} | {x: "\\" + x for x in "&%$#_{}"}
_MATH = re.compile(r"(\$[^$%#&]+\$)")


def column_of(table: Results) -> str:
    return table.metric + "_dbm" * (table.metric == "transmit_power")


def shown(table: Results, label: str) -> str:
    """The label, with its note unless it says that itself."""
    note = table.note(label)
    return f"{label} ({note})" if note and note not in label.lower() else label


def _where(table: Results) -> list[tuple[str, int, Row]]:
    """Panel by panel and curve by curve: each label, the index of its point, and the first columns of its row."""
    return [
        (label, index, {"panel": panel, "method": label, **table.positions[index]})
        for panel in dict.fromkeys(table.panels)
        for label in table
        for index in range(len(table.points))
        if table.panels[index] == panel
    ]


def _remarks(table: Results, label: str, index: int) -> Row:
    missed = {"infeasible": int(table[label][index].isnan().sum())} if table.constrained else {}
    return missed | ({"note": table.note(label)} if any(map(table.note, table)) else {})


def rows(table: Results, whole: bool = False) -> list[Row]:
    """The means. If `whole`, also the paired difference from the first curve, and the time."""
    first, means = next(iter(table), ""), {label: table.interval(label) for label in table}
    differences, made = {label: table.difference(label, first) for label in table if whole}, []
    for label, index, row in _where(table):
        result = table.results[label][index]
        row |= {column_of(table): means[label].mean[index].item(), "margin95": means[label].margin[index].item()}
        row |= {"converged": float(np.mean(result["converged"]))} | _remarks(table, label, index)
        if whole:
            row |= {"difference_from": first, "difference": differences[label].mean[index].item()}
            row |= {"difference_margin95": differences[label].margin[index].item(), "seconds": result["seconds"]}
            row |= {"realisations": table.realisations}
        made.append({name: x for name, x in row.items() if name != "panel" or any(table.panels) or not whole})
    return made


def distribution_rows(table: Results) -> list[Row]:
    """Return each feasible realisation, in rising order, with the share of them that are at most as high."""
    made = []
    for label, index, row in _where(table):
        sample = sorted(x for x in table[label][index].tolist() if not math.isnan(x))
        remarks, ranked = _remarks(table, label, index), list(enumerate(sample, 1)) or [(0, math.nan)]
        made += [row | {column_of(table): x, "probability": n / max(len(sample), 1)} | remarks for n, x in ranked]
    return made


def _cells(interval: Interval, signed: bool = False) -> list[str]:
    """Three decimals, or two digits of a number that those would hide."""

    def cell(mean: float, margin: float) -> str:
        form = ".1e" if 0 < max(abs(mean), 0 if math.isnan(margin) else margin) < 0.005 else ".3f"
        spread = "" if math.isnan(margin) else f" ± {margin:{form}}"
        return "none" if math.isnan(mean) else f"{mean:{'+' * signed}{form}}{spread}"

    return list(map(cell, interval.mean.tolist(), interval.margin.tolist()))


def _grid(table: Results, columns: dict[str, list[str]], heading: Callable[..., str]) -> list[list[str]]:
    """A line for each point, below a line of headings."""
    left = [["", *table.panels]] * any(table.panels)
    for axis in table.axes:
        values = (position[axis.column] for position in table.positions)
        left.append([heading(axis), *(x if isinstance(x, str) else f"{x:g}" for x in values)])
    return [list(line) for line in zip(*left, *([name, *cells] for name, cells in columns.items()), strict=True)]


def _means(table: Results) -> dict[str, list[str]]:
    def cells(label: str) -> list[str]:
        missed = table[label].isnan().sum(1).tolist()
        return [x + f" ({n} infeasible)" * bool(n) for x, n in zip(_cells(table.interval(label)), missed, strict=True)]

    return {shown(table, label): cells(label) for label in table}


def _heading(table: Results) -> str:
    net = any(result["share"] < 1 for results in table.results.values() for result in results)
    return table.quantities[table.metric] + ", net of the pilots where coherence is set" * net


def as_text(table: Results) -> str:
    def block(title: str, columns: dict[str, list[str]]) -> str:
        lines = _grid(table, columns, lambda axis: axis.name + f" ({axis.unit})" * bool(axis.unit))
        return "\n".join([title, *aligned(lines)])

    count, (first, *others) = table.realisations, list(table) or [""]
    sample = f"the mean of {count} realisations ± its 95% confidence margin" if count > 1 else "one realisation"
    blocks = [block(f"{_heading(table)}: {sample}", _means(table))]
    differences = {f"{label} - {first}": _cells(table.difference(label, first), True) for label in others}
    blocks += [block("Paired differences", differences)] if others else []
    times = {label: [_time(1e3 * x / count) for x in seconds.tolist()] for label, seconds in table.seconds.items()}
    return "\n\n".join([*blocks, block("Time for each realisation (ms)", times), table.settings])


def _time(milliseconds: float) -> str:
    return f"{milliseconds:.3g}" if milliseconds < 100 else f"{milliseconds:.0f}"


def _escaped(text: str) -> str:
    """Text between two dollar signs stays mathematics, as it is in a legend."""
    parts = _MATH.split(text)
    parts[::2] = ("".join(_TEX.get(letter, letter) for letter in part) for part in parts[::2])
    return "".join(parts)


def _as_latex(table: Results) -> str:
    """Write the table as a LaTeX `tabular`, which needs no package."""

    def line(cells: list[str]) -> str:
        return " & ".join(re.sub(r"(?:^|(?<=\de))-(?=\d)", "$-$", _escaped(cell)) for cell in cells) + r" \\"

    head, *body = _grid(table, _means(table), lambda axis: axis.label)
    about = f"{_heading(table)}: the mean of {table.realisations} realisations, and its 95% confidence margin"
    lines = [f"% {text}" for text in (about, *table.settings.splitlines())]
    lines += [rf"\begin{{tabular}}{{{'r' * len(head)}}}", r"\hline", line(head), r"\hline", *map(line, body)]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _as_arrays(table: Results) -> dict[str, np.ndarray]:
    """Return the variables of a `.mat` file.

    The curves are the last axis. No name hides a function of MATLAB's.
    """

    def texts(values: list[str]) -> np.ndarray:
        return np.array(values, dtype=object)

    labels = list(table)
    means = [table.interval(label) for label in labels]
    curves = {"samples": [table[label] for label in labels], "time_s": list(table.seconds.values())}
    curves |= {"means": [each.mean for each in means], "margins95": [each.margin for each in means]}
    arrays = {name: np.stack([x.numpy() for x in tensors], -1) for name, tensors in curves.items()}
    arrays |= {"labels": texts(labels), "notes": texts(list(map(table.note, labels)))}
    for column in table.positions[0]:
        values = [position[column] for position in table.positions]
        arrays[f"x_{column}"] = texts(values) if isinstance(values[0], str) else np.array(values, dtype=float)
    about = {"metric": column_of(table), "description": table.settings, "format_version": float(FORMAT_VERSION)}
    return arrays | {name: np.array(value) for name, value in about.items()}


def save(table: Results, path: str | os.PathLike[str], overwrite: bool) -> None:
    path = check_writable(path, overwrite, (".csv", ".mat", ".tex"))
    if path.suffix.lower() == ".csv":
        write_csv(path, rows(table, whole=True))
        return
    with atomic(path, overwrite) as scratch:
        if scratch.suffix == ".mat":
            write_mat(scratch, _as_arrays(table))
        else:
            scratch.write_text(_as_latex(table), encoding="utf-8")
