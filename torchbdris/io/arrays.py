"""An array in a file, known by its shape before it is read, and the containers that hold such arrays."""

import re
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from torchbdris.data.memory import MemoryLimitError
from torchbdris.io.safety import UnreadableFile

# A word for the real part, at the end of a name or at its start. The shorter the word, the more it needs a separator.
_REAL_PARTS = [
    re.compile(r"(?P<name>.*?)(?:^|[-_. ]|(?=real))(?P<word>real|re|(?<=\w[-_. ])r)", re.IGNORECASE | re.DOTALL),
    re.compile(r"(?P<name>.+)(?P<word>Re)", re.DOTALL),
    re.compile(r"(?P<word>(?i:real)|[Rr]e(?![a-z]))[-_. ]?(?P<name>.+)", re.DOTALL),
]
# The field under which a container keeps its single entries.
ENTRIES = "{}"


class Variable(NamedTuple):
    """An array, with its axes in the order that its author saw.

    Attributes:
        kind: a NumPy type, such as `complex128`, or what else the variable is.
        cells: how many leading axes come from a cell array, a struct array or a list, and so count realisations.
        entries: for the field `ENTRIES` of such a container, the variables in its entry at each flat index.
    """

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    kind: str
    cells: int = 0
    entries: Callable[[int], "Variables"] | None = None

    @property
    def is_real(self) -> bool:
        return self.kind.startswith(("float", "bfloat", "int", "uint"))

    @property
    def is_numeric(self) -> bool:
        return self.is_real or self.kind.startswith("complex")


# By dotted name. An array that has no name of its own is listed under `""`.
Variables = dict[str, Variable]
EMPTY = Variable((0, 0), lambda: np.zeros((0, 0)), "float64")


def kind_of(dtype: np.dtype) -> str:
    return "text" if dtype.kind in "US" else "object" if dtype.kind in "OV" else dtype.name


def unreadable(kind: str, problem: str | Exception, shape: tuple[int, ...] = ()) -> Variables:
    """A variable that stops only the reader who needs it."""

    def read() -> np.ndarray:
        raise problem if isinstance(problem, MemoryLimitError | UnreadableFile) else UnreadableFile(str(problem))

    return {"": Variable(shape, read, kind)}


def nested(children: dict[str, Variables]) -> Variables:
    return {f"{name}.{inner}".rstrip("."): each for name, child in children.items() for inner, each in child.items()}


def stacked(cells: Sequence[Variables], shape: tuple[int, ...]) -> Variables:
    """The variables that all filled `cells` have, stacked along leading axes of the container's `shape`."""
    if len(cells) <= 1:
        return cells[0] if cells else {}
    cells = [{name: each for name, each in cell.items() if not each.entries} for cell in cells]
    axes = tuple(size for size in shape if size != 1)
    filled = [cell for cell in cells if any(0 not in each.shape for each in cell.values())] or cells

    def place(index: int) -> str:
        subscripts = [str(each + 1) for each in np.unravel_index(index, axes)]
        return f"cell {subscripts[0]}" if len(axes) == 1 else f"cell {{{','.join(subscripts)}}}"

    def stack(name: str) -> Variable:
        items = [cell.get(name, EMPTY) for cell in cells]
        first = next((item for item in items if 0 not in item.shape), items[0])

        def read() -> np.ndarray:
            for index, item in enumerate(items):
                if item.shape != first.shape:
                    unlike = f"{place(items.index(first))} is {first.shape}, but {place(index)} is {item.shape}"
                    problem = f"{place(index)} is empty" if 0 in item.shape else f"the cells differ in shape: {unlike}"
                    raise UnreadableFile(f"{problem} (counting from 1)")
            return np.stack([item.read() for item in items]).reshape(axes + first.shape)

        kind = next((item.kind for item in items if not item.is_real), first.kind)
        return Variable(axes + first.shape, read, kind, len(axes) + first.cells)

    return {name: stack(name) for name in filled[0] if all(name in cell for cell in filled)}


def indexed(cells: Sequence[Variables], shape: tuple[int, ...]) -> Variables:
    """A cell array or a list: `stacked`, and each entry by itself."""
    return stacked(cells, shape) | {ENTRIES: Variable(shape, EMPTY.read, "cells", entries=cells.__getitem__)}


def densified(sparse: Any) -> np.ndarray:
    """SciPy trusts the indices of a sparse matrix, so they are checked first."""
    if hasattr(sparse, "check_format"):
        sparse.check_format()
    return sparse.toarray()


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    whole = np.array(real, np.result_type(real, imaginary, np.complex64 if real.dtype.kind == "f" else complex))
    whole.imag = imaginary
    return whole


def pairs(variables: Variables) -> dict[str, tuple[str, str]]:
    """Return `H` for `H_real` and `H_imag`, `real_H` and `imag_H`, `HRe` and `HIm`, or `H_r` and `H_i`.

    The last two are also common names of whole links, so they pass for parts only if they are alike.
    """
    found = {}
    for (name, real), pattern in product(variables.items(), _REAL_PARTS):
        if real.is_real and (match := pattern.fullmatch(name)):
            short, (start, end) = "imag"[: len(match["word"])], match.span("word")
            for word, case in product((short, "imaginary"), (str.upper, str.title, str.lower)):
                each = variables.get(other := name[:start] + case(word) + name[end:])
                if each and each.is_real and (len(short) > 1 or each.shape == real.shape):
                    found[match["name"]] = name, other
    return found


def with_pairs(variables: Variables) -> Variables:
    """Adds the complex array of each of the `pairs`, unless its name is taken."""

    def whole(real: Variable, imaginary: Variable) -> Variable:
        if real.shape != imaginary.shape:
            return unreadable("unlike parts", f"its parts differ in shape: {real.shape} and {imaginary.shape}")[""]
        kind = "complex64" if real.kind == imaginary.kind == "float32" else "complex128"
        return real._replace(read=lambda: joined(real.read(), imaginary.read()), kind=kind)

    new = {name: whole(*map(variables.__getitem__, parts)) for name, parts in pairs(variables).items()}
    return variables | {name: each for name, each in new.items() if name not in variables}
