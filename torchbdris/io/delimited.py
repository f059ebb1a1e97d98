"""One matrix in a CSV file, as MATLAB, NumPy, pandas or a spreadsheet writes it."""

import re
from itertools import dropwhile
from pathlib import Path

import numpy as np

from torchbdris.data.memory import require_memory
from torchbdris.io.arrays import Variable, Variables
from torchbdris.io.safety import UnreadableFile, read_text

# The text is held in several forms, and as numbers.
_BYTES_PER_LETTER = 12
# What a spreadsheet writes in place of a number, such as `#DIV/0!`. It begins no comment.
_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?])")
_COMMENT = re.compile(rf"\s*(?!{_ERROR.pattern})[#%]")
_IMAGINARY = re.compile(r"(?<=[\d.])[ijIJ](?!\w)")


def csv_variables(file: Path) -> Variables:
    """Return the variable of a CSV file. Its numbers are converted only when they are read."""
    rows, delimiter = _rows(file)
    kind = "complex128" if any(map(_IMAGINARY.search, rows)) else "float64"

    def read() -> np.ndarray:
        return _numbers(*_rows(file), kind)

    return {"": Variable((len(rows), len(rows[0].split(delimiter))), read, kind)}


def _rows(file: Path) -> tuple[list[str], str | None]:
    """Return the rows without comments, a header, or the row numbers that pandas writes.

    The delimiter `None` is white space.
    """
    require_memory(_BYTES_PER_LETTER * file.stat().st_size, f"reading {file}")
    text = read_text(file).replace("−", "-")
    rows = [row for row in re.split(r"\r\n?|\n", text) if row.strip(" \t,;") and not _COMMENT.match(row)]
    rows = [*dropwhile(_is_heading, rows)]
    if not rows:
        raise UnreadableFile(f"{file} holds no numbers")
    delimiter = next((each for each in ";\t," if each in rows[-1].strip()), None)
    if delimiter is None and _IMAGINARY.search(rows[-1]) and re.search(r"[-+]\s", rows[-1]):
        delimiter = ","  # One column of numbers such as `1 + 2i`.
    # Where commas do not part the columns, they are decimal points.
    rows = [row.replace('"', "").replace(",", "," if delimiter == "," else ".") for row in rows]
    rows = [row.rstrip().removesuffix(delimiter or " ") for row in rows]
    first = [cell.strip() for cell in rows[0].split(delimiter)]
    numbered = not first[0] and [row.partition(delimiter or " ")[0] for row in rows[1:]] == _counted(len(rows) - 1)
    if numbered and len(rows) > 1:
        return [row.partition(delimiter or " ")[2] for row in rows[1:]], delimiter
    counts_columns = len(rows) > 1 and len(first) > 2 and first == _counted(len(first))
    return rows[counts_columns:], delimiter


def _is_heading(row: str) -> bool:
    cells = re.split("[,;\t]", row.replace('"', ""))
    if not cells[0].strip():
        return False  # As pandas begins the header above its index.
    words = " ".join(cells).split()
    return not (_ERROR.search(row) or any(map(_is_number, cells)) or 2 * sum(map(_is_number, words)) >= len(words))


def _counted(count: int) -> list[str]:
    return [*map(str, range(count))]


def _as_python(text: str, delimiter: str | None) -> str:
    text = _IMAGINARY.sub("j", text).replace("+-", "-")
    return text if delimiter is None else re.sub(r" *([-+]) *", r"\1", text)


def _is_number(cell: str) -> bool:
    try:
        complex(_as_python(cell, ","))
    except ValueError:
        return False
    return True


def _numbers(rows: list[str], delimiter: str | None, kind: str) -> np.ndarray:
    try:
        return np.loadtxt([_as_python(row, delimiter) for row in rows], kind, None, delimiter, ndmin=2)
    except ValueError:
        pass
    table = [row.split(delimiter) for row in rows]
    for number, cells in enumerate(table, 1):
        if len(cells) != len(table[0]):
            raise UnreadableFile(f"row {number} of its numbers has {len(cells)} entries, and the first {len(table[0])}")
        for cell in (cell for cell in cells if not _is_number(cell)):
            raise UnreadableFile(f"row {number} of its numbers has the entry {cell.strip()[:40]!r}, which is no number")
    raise UnreadableFile("its numbers cannot be read. Write them as in 1.5e-3 or 1.5-2i")
