"""Matrices in CSV files, as MATLAB, NumPy, pandas or a spreadsheet writes them.

Most files show their own dialect: `0,5;1,5` can be read in one way only. Some do not. The row `0,1257` is one number or
two, and a first row `0` is data or the header that pandas writes. Such a file has the dialect of its folder, which is
settled once from the files that do show theirs. Where they do not settle it, the file is refused.
"""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import dropwhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchbdris.data.memory import require_memory
from torchbdris.io.arrays import Variable, Variables
from torchbdris.io.safety import UnreadableFile

# The text is held in several forms, and as numbers.
_BYTES_PER_LETTER = 12
# A row is held as one string, since a list of its cells is many times larger. No cell can contain this line end.
_GAP = "\r"
_SAMPLED_LINES = 3
# What a spreadsheet writes in place of a number, such as `#DIV/0!`. It begins no comment.
_ERROR = r"#(?:N/[A-Z]|NV\b|[A-Z/0¡¿]+[!?])"
_SKIPPED = re.compile(rf"(?!\"\"$)[\s,;\"]*$|\s*(?!{_ERROR})[#%]")
_DECLARED = re.compile(r'"?sep=([^"])', re.IGNORECASE)
_IMAGINARY = re.compile(r"[ijIJ](?<=[-+\d.][ijIJ])(?!\w)")
# A number, a mistyped one, or a word for a missing one.
_LIKE_DATA = re.compile(rf"\W*\d[\W\deij]*|[-+]j|{_ERROR}|n/?a|null|none|\W*(?:nan|inf)(?:\W.*)?", re.I)
# A comma or a point that cannot mark thousands, unlike that in `1,234`.
_DECIMAL = r"\{0}(?!\d{{3}}(?![\deE]))|(?<!\d)0?\{0}"
# No program writes the integers 0123 or -0, so these commas part no columns.
_NO_INTEGERS = re.compile(r",0\d|-0,\d\d")


class Dialect(NamedTuple):
    """How a file or a folder is written. A field is empty where nothing shows it.

    Attributes:
        mark: the decimal mark.
        header: `0` or `1` where a first row numbers the columns from there, and else `none`.
    """

    separator: str = ""
    mark: str = ""
    header: str = ""


def csv_variables(file: Path, folder: Callable[[], Dialect] = Dialect) -> Variables:
    """Return the variable of a CSV file. Its numbers are converted only when they are read.

    Args:
        folder: returns the folder's dialect. It is called only where the file's own text leaves a doubt.
    """
    try:
        rows, _ = _table(file, folder)
    except (UnreadableFile, csv.Error) as error:
        raise UnreadableFile(f"cannot read {file}: {error}") from None
    shape = len(rows), rows[0].count(_GAP) + 1
    kind = "complex128" if _is_complex(rows) else "float64"
    return {"": Variable(shape, lambda: _numbers(_table(file, folder)[0]), kind)}


def folder_dialect(links: Iterable[Path]) -> Dialect:
    """Return what the CSV files of a folder's `links` agree on, as far as each shows it by itself."""
    dialects = []
    for file in links:
        with suppress(ValueError, OSError, csv.Error):
            rows, dialect = _table(file, Dialect)
            _numbers(rows)  # Only a table of numbers has a say.
            dialects.append(dialect)
    shown = [set(values) - {""} for values in zip(*dialects, strict=True)]
    return Dialect(*(values.pop() if len(values) == 1 else "" for values in shown))


def _table(file: Path, folder: Callable[[], Dialect]) -> tuple[list[str], Dialect]:
    """Return the rows without comments, headings or an index, and the dialect in which they were read."""
    require_memory(_BYTES_PER_LETTER * file.stat().st_size, f"reading {file}")
    text = _IMAGINARY.sub("j", file.read_text("utf-8-sig", "replace").replace("−", "-")).replace("+-", "-")
    if "\0" in text:
        raise UnreadableFile("it is not UTF-8 text. Save it as CSV in UTF-8")
    lines = [line for line in text.split("\n") if not _SKIPPED.match(line)]
    del text
    declared = _DECLARED.match(lines[0]) if lines else None
    separator = declared[1] if declared else _separator(lines, folder)
    if not separator and '""' in lines:  # As pandas writes a missing value in one column.
        raise UnreadableFile('its line "" is an entry without a number. Fill it in, or delete the line')
    rows = _without_headings(_split(lines[1:] if declared else lines, separator or ";"))
    del lines
    mark = _mark(rows, separator, folder)
    header = _header(rows, folder)
    rows = rows[1:] if header.isdigit() else rows
    _refuse_row_numbers(rows)
    return rows, Dialect(separator, mark, header)


def _split(lines: Iterable[str], separator: str) -> list[str]:
    if separator == " ":
        lines = (re.sub(r" ?([-+]) ", r"\1", " ".join(line.split())) for line in lines)  # `1 + 2i` is one cell.
    reader = csv.reader((line.rstrip() + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows = [_GAP.join(map(str.strip, cells)).rstrip(_GAP) for cells in reader]
    if any(re.search(r"\n\W*\d+[.,]\d", row) for row in rows if "\n" in row):
        raise UnreadableFile('a quotation mark (") is not closed on its line. Close it or delete it')
    return [row for row in rows if row]


def _separator(lines: list[str], folder: Callable[[], Dialect]) -> str:
    """Return what parts the columns, or nothing if there is only one."""

    def share_of_numbers(line: str, separator: str) -> float:
        with suppress(csv.Error):
            cells = [cell for row in _split([line], separator) for cell in row.split(_GAP) if cell]
            return sum(map(_is_number, cells)) / max(len(cells), 1)
        return 0

    last = lines[-_SAMPLED_LINES:]
    shares = {each: [share_of_numbers(line, each) for line in last] for each in ";\t, "}
    best = max(shares, key=lambda each: (shares[each].count(1), max(shares[each], default=0)))
    if best != ";" or any(";" in line and share_of_numbers(line, ";") for line in last):
        return best
    column = _without_headings(_split(lines, ";"))
    commas = [row for row in column if "," in row]
    if not commas:
        return ""
    if not all(map(_is_number, column)):
        return ","
    if any(map(_NO_INTEGERS.search, commas)) or any(share_of_numbers(row, ",") < 1 for row in commas):
        return ""
    if not any(_GAP in row for row in _split(lines[-len(column) :], ",")):  # The commas are in quotes.
        return ""
    if folder().separator == ",":
        return ","
    if folder().mark == ",":
        return ""
    short = (f" (row {n} of its numbers has 1 entries)" for n, row in enumerate(column, 1) if "," not in row)
    raise UnreadableFile(
        f"{commas[0][:40]!r} is one number with a decimal comma, or two columns{next(short, '')}, and no other link "
        "shows which. Add the first line sep=; for one column, or sep=, for two"
    )


def _without_headings(rows: list[str]) -> list[str]:
    """Drop titles and column names, empty columns on the left, and the row names below an empty corner."""
    margin = rows[-1][: -len(rows[-1].lstrip(_GAP))] if rows else ""
    rows = [row.removeprefix(margin) for row in rows]
    width = rows[-1].count(_GAP) + 1 if rows else 0
    body = [*dropwhile(lambda row: _is_heading(row.split(_GAP), width), rows)]
    if not body:
        raise UnreadableFile("it holds no numbers")
    if len(body) > 1 and body[0].startswith(_GAP) and _counts(body[0].split(_GAP)[1:]):
        body = body[1:]
    above = rows[-len(body) - 1] if len(body) < len(rows) else ""
    if not above.startswith(_GAP) or above.count(_GAP) + 1 != width:
        return body
    for name in (row.partition(_GAP)[0] for row in body):
        if not re.fullmatch(r"[\w ]+", name):
            raise UnreadableFile(f"its first column, with {name[:40]!r}, has no heading. Name it, or delete an index")
    return [row.partition(_GAP)[2] for row in body]


def _is_heading(cells: list[str], width: int) -> bool:
    """Return whether a leading row is text. A row of numbers with a slip in it is not, or it would be lost."""
    like_data = [_LIKE_DATA.fullmatch(cell) is not None for cell in cells]
    if len(cells) != width:
        return not like_data[0] and 2 * sum(like_data) <= len(cells)
    # In one column, no other cell tells `1.5x` or `about 1.5` from a title.
    return not any(like_data) and (width > 1 or not re.fullmatch(r"\W*\d\S*( \S+)?|(\S+ )?\S*\d[.,]\d\S*", cells[0]))


def _mark(rows: list[str], separator: str, folder: Callable[[], Dialect]) -> str:
    """Return the decimal mark that the rows show. Refuse those in which it may mark thousands or part columns."""
    commas, points = (next((row for row in rows if mark in row), "") for mark in ",.")
    if commas and points:
        raise UnreadableFile(
            f"it has {_cell_with(',', commas)} and {_cell_with('.', points)}. Use one decimal mark, and no mark for "
            "thousands"
        )
    if not (commas or points):
        if separator == "," and any(_NO_INTEGERS.search(row.replace(_GAP, ",")) for row in rows):
            raise UnreadableFile("its commas seem to be both decimal marks and separators. Part the columns with ;")
        return "," if separator == ";" else ""
    mark = "," if commas else "."
    if any(map(re.compile(_DECIMAL.format(mark)).search, rows)) or (commas and separator == ";"):
        return mark
    if mark == (folder().mark or ".") or (points and separator == ","):
        return ""
    raise UnreadableFile(
        f"the {mark!r} in {_cell_with(mark, commas or points)} may be a decimal mark or mark thousands. Write a fourth "
        "decimal, or leave out the mark for thousands"
    )


def _cell_with(mark: str, row: str) -> str:
    return repr(next(cell for cell in row.split(_GAP) if mark in cell)[:40])


def _header(rows: list[str], folder: Callable[[], Dialect]) -> str:
    """Return `Dialect.header`. The longer a count and the less like the rows below, the surer it is a header."""
    first = rows[0].split(_GAP)
    if len(rows) == 1 or not _counts(first):
        return "none"
    if first[0] == "1" and all(_are_integers(rows[1:])):
        return "none"
    if int(first[-1]) >= (2 if first[0] == "0" else 4):  # Data hardly begins with 0, 1, 2 or with 1, 2, 3, 4.
        return first[0]
    if first[0] == "0" and not any(_are_integers(rows[1:])) and (len(first) > 1 or _is_complex(rows)):
        return first[0]
    if folder().header:
        return first[0] if folder().header == first[0] else "none"
    _numbers(rows)  # An entry that is no number is the plainer fault.
    raise UnreadableFile(
        f"its first row, {' '.join(first)}, may be data or number the columns. Put # before a header, or write data "
        "with decimals"
    )


def _refuse_row_numbers(rows: list[str]) -> None:
    if len(rows) > 1 and _GAP in rows[0] and _counts([row.partition(_GAP)[0] for row in rows]):
        others = _are_integers(row.partition(_GAP)[2] for row in rows)
        if not (all if len(rows) > 3 else any)(others):
            raise UnreadableFile(
                "its first column may be data or number the rows. Delete row numbers, or write data with decimals"
            )


def _counts(cells: list[str]) -> bool:
    return cells[0] in ("0", "1") and all(cell == str(number) for number, cell in enumerate(cells, int(cells[0])))


def _are_integers(rows: Iterable[str]) -> Iterator[bool]:
    return (cell.lstrip("-").isdigit() for row in rows for cell in row.split(_GAP))


def _is_complex(rows: list[str]) -> bool:
    return any("j" in row for row in rows)


def _number(cell: str) -> complex:
    # Python takes 1_0 and j for numbers, and (1.5) for positive, which to a spreadsheet is negative.
    if "_" in cell or cell in ("j", "J") or ("(" in cell and "j" not in cell):
        raise ValueError(cell)
    if " " in cell:
        cell = re.sub(r" ?([-+]) ?", r"\1", re.sub(" +", " ", cell))
    return complex(cell.replace(",", "."))


def _is_number(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return True


def _numbers(rows: list[str]) -> np.ndarray:
    width, is_complex = rows[0].count(_GAP) + 1, _is_complex(rows)
    for number, row in enumerate(rows, 1):
        if (count := row.count(_GAP) + 1) != width:
            raise UnreadableFile(
                f"row {number} of its numbers has {count} entries, and the first {width}. Fill in what is missing, "
                "and put # before a line that is no data"
            )
    try:
        values = np.fromiter((_number(cell) for row in rows for cell in row.split(_GAP)), complex, len(rows) * width)
    except ValueError:
        cells = ((number, cell) for number, row in enumerate(rows, 1) for cell in row.split(_GAP))
        number, cell = next(each for each in cells if not _is_number(each[1]))
        raise UnreadableFile(
            f"row {number} of its numbers has the entry {cell[:40]!r}, which is no number. Write it as in 1.5e-3 or "
            "1.5-2i, or put # before a line that is no data"
        ) from None
    return (values if is_complex else values.real.copy()).reshape(-1, width)
