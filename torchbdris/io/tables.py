"""Tables as text and as CSV."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from torchbdris.data.units import is_quantity
from torchbdris.io.safety import atomic

Row = dict[str, Any]


def columns(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def aligned(lines: Sequence[Sequence[str]]) -> list[str]:
    """Return each line's cells, padded so that the columns line up."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]], digits: int = 9) -> None:
    """Rows that are not a list are written as they come, with the columns of the first."""
    rest = iter(rows)
    known = list(rest if isinstance(rows, Sequence) else islice(rest, 1))
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        names, writer = columns(known), csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, names))
        writer.writerows([_cell(row.get(name), digits) for name in names] for row in chain(known, rest))


def _cell(value: Any, digits: int = 9) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(value, str):
        return f"{value:.{digits}g}" if isinstance(value, float) else value
    text = value.replace("\r\n", "\n").replace("\r", "\n")  # The writer would not quote a bare carriage return.
    formula = value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "@", "+", "-"))
    return f"'{text}" if formula and not is_quantity(value) else text
