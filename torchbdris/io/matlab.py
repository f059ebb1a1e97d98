"""MATLAB's files up to v7, read one array at a time, and written with the batch axes last.

SciPy reads a variable whole, and gives up on a file or a struct for one thing in it that it does not know. So this
walks the structure, and hands SciPy one needed array at a time.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from torchbdris.data.memory import MemoryLimitError, require_memory
from torchbdris.io.arrays import EMPTY, Variable, Variables, densified, indexed, nested, stacked, unreadable

_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_NUMBERS = ("float64", "float32", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64")
_KINDS = {_CHAR: "text", _SPARSE: "float64", **dict(enumerate(_NUMBERS, 6))}
_IS_COMPLEX = 0x800
_PIECE = 2**20
# How deeply structs and cells may be nested.
DEEPEST = 32
LARGEST_VARIABLE = 2**31 - 1024


class _Stream:
    """One top-level element, inflated as it is passed through."""

    def __init__(self, file: BinaryIO, start: int, size: int, compressed: bool) -> None:
        self._file, self._next, self._end = file, start, start + size
        self._inflater = zlib.decompressobj() if compressed else None
        self.position = 0

    def _stored(self, size: int) -> bytes:
        self._file.seek(self._next)
        data = self._file.read(max(0, min(size, self._end - self._next)))
        self._next += len(data)
        return data

    def read(self, size: int) -> bytes:
        require_memory(size, "reading a part of a MATLAB file")
        pieces, left = [], size
        while left > 0:
            if self._inflater is None:
                piece = supply = self._stored(left)
            else:
                supply = self._inflater.unconsumed_tail or self._stored(min(max(left, 4096), _PIECE))
                piece = self._inflater.decompress(supply, left)
            if not piece and not supply:
                raise EOFError("a variable ends early")
            pieces.append(piece)
            left -= len(piece)
        self.position += size
        return b"".join(pieces)

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise ValueError("a variable is longer than it says")
        if self._inflater is None:
            self._next, self.position = self._next + position - self.position, position
        while self.position < position:
            self.read(min(position - self.position, 2**14))


class _Walker:
    """Lists the arrays in one top-level element."""

    def __init__(self, header: bytes, order: str, open_stream: Callable[[], _Stream]) -> None:
        self._header, self._order, self._open = header, order, open_stream
        self._stream, self._reader = open_stream(), open_stream()
        self.name: str | None = None

    def _field(self) -> bytes:
        tag = self._stream.read(8)
        kind, size = struct.unpack(f"{self._order}II", tag)
        # A field of up to four bytes sits in its own tag.
        return tag[4 : 4 + (kind >> 16)] if kind >> 16 else self._stream.read(size + -size % 8)[:size]

    def variables(self, depth: int = 0) -> Variables:
        kind, size = struct.unpack(f"{self._order}II", self._stream.read(8))
        if kind != _MATRIX or depth > DEEPEST:
            raise ValueError("a variable is not a matrix")
        end = self._stream.position + size
        found = self._content(end, depth) if size else {"": EMPTY}
        if depth:
            self._stream.skip_to(end)
        return found

    def _content(self, end: int, depth: int) -> Variables:
        flags = self._field()
        (bits,) = struct.unpack(f"{self._order}I", flags[:4])
        kind = bits & 0xFF
        sizes = b"" if kind == _OPAQUE else self._field()
        shape, name = tuple(np.frombuffer(sizes, f"{self._order}u4").tolist()), self._field().decode("latin-1")
        self.name = name if self.name is None else self.name
        if kind in _KINDS:
            label = ("complex64" if _KINDS[kind] == "float32" else "complex128") if bits & _IS_COMPLEX else _KINDS[kind]
            return {"": Variable(shape, partial(self._array, flags, sizes, self._stream.position, end), label)}
        if kind not in (_CELL, _STRUCT):
            return unreadable("object", "it is a MATLAB object, and not numeric")
        require_memory(math.prod(shape) * 1024, f"reading the cells of {self.name}")
        item = partial(self.variables, depth + 1) if kind == _CELL else self._struct_reader(depth + 1)
        items = [item() for _ in range(math.prod(shape))]
        items = [items[index] for index in np.arange(len(items)).reshape(shape, order="F").flat]
        return (indexed if kind == _CELL else stacked)(items, shape)

    def _struct_reader(self, depth: int) -> Callable[[], Variables]:
        (length,), text = struct.unpack(f"{self._order}i", self._field()), self._field()
        names = [text[at : at + length].split(b"\0")[0].decode("latin-1") for at in range(0, len(text), length or 1)]
        return lambda: nested({name: self.variables(depth) for name in names})

    def _array(self, flags: bytes, sizes: bytes, start: int, end: int) -> np.ndarray:
        """Read one array, through a file in memory that holds this array alone."""
        if self._reader.position > start:
            self._reader = self._open()
        self._reader.skip_to(start)
        head = b"".join(
            struct.pack(f"{self._order}II", kind, len(data)) + data + bytes(-len(data) % 8)
            for kind, data in ((6, flags), (5, sizes), (1, b"x"))  # The three fields that begin a matrix.
        )
        tag = struct.pack(f"{self._order}II", _MATRIX, len(head) + end - start)
        with warnings.catch_warnings(action="ignore"):
            array = scipy.io.loadmat(io.BytesIO(self._header + tag + head + self._reader.read(end - start)))["x"]
        return densified(array) if scipy.sparse.issparse(array) else array


def mat5_variables(file: BinaryIO, header: bytes) -> Variables:
    order, length, position = "<" if header.endswith(b"IM") else ">", file.seek(0, io.SEEK_END), len(header)
    children = {}
    while position < length:
        file.seek(position)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        start, position = position, position + 8 + size
        if position > length:
            raise EOFError("the last variable ends early")
        span = (start + 8, size, True) if kind == _COMPRESSED else (start, size + 8, False)
        walker = _Walker(header, order, partial(_Stream, file, *span))
        try:
            found = walker.variables()
        except (ValueError, EOFError, struct.error, zlib.error) as error:
            if walker.name is None:
                raise
            found = unreadable("too large" if isinstance(error, MemoryLimitError) else "damaged", error)
        if walker.name:  # The element without a name holds MATLAB's objects.
            children[walker.name] = found
    return nested(children)


def to_matlab_axes(array: np.ndarray, axes: int) -> np.ndarray:
    """Move the batch axes behind the last `axes` axes. A factor `(groups, k, r)` becomes `k x r x groups`."""
    batch = array.ndim - axes
    own = [batch + 1, batch + 2, batch] if axes == 3 else range(batch, array.ndim)
    return array.transpose(*own, *range(batch))


def from_matlab_axes(array: np.ndarray, axes: int, batch: tuple[int, ...]) -> np.ndarray:
    """Undo `to_matlab_axes`, and restore the singleton axes that MATLAB adds or drops."""
    own = (*array.shape, 1, 1)[:axes] if axes != 1 else (array.size // math.prod(batch),)
    array = array.reshape(*own, *batch) if own or batch else array.reshape(())
    return array.transpose(*range(axes, array.ndim), *([2, 0, 1] if axes == 3 else range(axes)))


def write_mat(path: Path, arrays: dict[str, np.ndarray]) -> None:
    scipy.io.savemat(path, arrays, oned_as="column")
