"""Tables and progress bars."""

import math
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchbdris.io.outputs import aligned, columns


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    names = columns(rows)
    cells = [names, *([_cell(row.get(name)) for name in names] for row in rows)]
    print("", *aligned(cells), "", sep="\n")


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return number(value) if isinstance(value, float) else str(value)


def number(value: float) -> str:
    """Four decimals, or three digits of a value that those would hide."""
    return f"{value:.2e}" if 0 < abs(value) < 1e-3 else f"{value:.4f}"


def progress(total: int, unit: str) -> Any:
    """A bar that appears once a job has taken a second. A log file gets an update every ten."""
    from tqdm import tqdm  # The benchmark prints its tables without it.

    return tqdm(total=total, unit=unit, delay=1, leave=False, mininterval=0.2 if sys.stderr.isatty() else 10)


def warn(*messages: str) -> None:
    from tqdm import tqdm

    for message in messages:
        tqdm.write(f"warning: {message}", file=sys.stderr)


def short(path: Path) -> str:
    """Return `path` from the working folder, if it lies within it."""
    return os.path.relpath(path) if path.resolve().is_relative_to(Path.cwd()) else str(path)
