"""Writing MATLAB files, with the batch axes last."""

import math
import struct
from pathlib import Path

import numpy as np
import scipy.io

LARGEST_VARIABLE = 2**31 - 1024
# SciPy copies an array to write it. Larger complex arrays are appended piece by piece instead.
_LARGEST_COPY = 2**26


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
    large = {name: array for name, array in arrays.items() if array.nbytes > _LARGEST_COPY and array.dtype.kind == "c"}
    scipy.io.savemat(path, {name: array for name, array in arrays.items() if name not in large}, oned_as="column")
    for name, array in large.items():
        _append_complex(path, name, array)


def _append_complex(path: Path, name: str, array: np.ndarray) -> None:
    """Write one complex level-5 matrix.

    Its flags, dimensions, name, real part and imaginary part are each padded to 8 bytes.
    """

    def element(kind: int, data: bytes) -> bytes:
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    matlab_class, number_type = (6, 9) if array.dtype == np.complex128 else (7, 7)
    head = element(6, struct.pack("=II", 0x800 | matlab_class, 0))
    head += element(5, np.array(array.shape, np.int32).tobytes()) + element(1, name.encode())
    size = array.nbytes // 2
    with path.open("ab") as file:
        file.write(struct.pack("=II", 14, len(head) + 2 * (8 + size + -size % 8)) + head)
        for part in (array.real, array.imag):
            file.write(struct.pack("=II", number_type, size))
            for piece in np.nditer(part, flags=["external_loop", "buffered"], order="F", buffersize=2**20):
                file.write(np.asarray(piece).tobytes())
            file.write(bytes(-size % 8))
