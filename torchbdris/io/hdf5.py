"""The variables of an HDF5 file, which MATLAB's v7.3 files are too."""

from typing import Any

import h5py
import numpy as np
import scipy.sparse

from torchbdris.data.memory import require_memory
from torchbdris.io.arrays import EMPTY, Variable, Variables, densified, indexed, joined, kind_of, nested, unreadable

_DEEPEST = 32


def hdf5_variables(node: Any, above: tuple[Any, ...] = ()) -> Variables:
    """MATLAB and Octave store arrays with their axes reversed, and mark them. Other arrays are read as they are."""
    if len(above) > _DEEPEST or node in above:
        return {}
    try:
        return _variables(node, (*above, node))
    except (ValueError, KeyError, TypeError, OSError) as error:
        return unreadable("unreadable", error)


def _variables(node: Any, above: tuple[Any, ...]) -> Variables:
    if "MATLAB_object_decode" in node.attrs:
        return unreadable("object", "it is a MATLAB object, and not numeric")
    if isinstance(node, h5py.Group):
        local = [name for name in node if not isinstance(node.get(name, getlink=True), h5py.ExternalLink)]
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            return hdf5_variables(node["value"], above) if "value" in local else {}
        children = {name: hdf5_variables(node[name], above) for name in local if name[0] != "#" and name in node}
        return (
            _sparse(int(node.attrs["MATLAB_sparse"]), children) if "MATLAB_sparse" in node.attrs else nested(children)
        )
    if not isinstance(node, h5py.Dataset) or node.shape is None or node.external or node.is_virtual:
        return {}
    if node.attrs.get("MATLAB_empty", 0):
        return {"": EMPTY}
    if h5py.check_ref_dtype(node.dtype):
        require_memory(node.size * 1024, f"reading the cell array {node.name}")
        references = node[()].T
        cells = [hdf5_variables(node.file[item], above) if item else {} for item in references.flat]
        return indexed(cells, references.shape)
    reverse = "MATLAB_class" in node.attrs or "OCTAVE_NEW_FORMAT" in node.parent.attrs
    parts = {name.lower()[0]: name for name in node.dtype.names or ()}
    is_text, is_pair = node.attrs.get("MATLAB_class") == b"char", parts.keys() == {"r", "i"}

    def read() -> np.ndarray:
        require_memory(node.size * node.dtype.itemsize, f"reading {node.name}")
        array = np.asarray(node[()])
        if is_text:
            return np.array(array.astype("<u2").tobytes().decode("utf-16-le", "replace"))
        array = joined(array[parts["r"]], array[parts["i"]]) if is_pair else array
        return array.T if reverse else array

    kind = "text" if is_text else f"complex{max(64, 8 * node.dtype.itemsize)}" if is_pair else kind_of(node.dtype)
    return {"": Variable(node.shape[::-1] if reverse else node.shape, read, kind)}


def _sparse(rows: int, parts: dict[str, Variables]) -> Variables:
    """Compressed columns. A matrix of zeros has `jc` alone."""
    starts = parts["jc"][""]
    shape = (rows, int(np.prod(starts.shape)) - 1)
    if "data" not in parts:
        return {"": Variable(shape, lambda: np.zeros(shape), "float64")}

    def read() -> np.ndarray:
        data, indices, columns = (parts[name][""].read().ravel() for name in ("data", "ir", "jc"))
        return densified(scipy.sparse.csc_array((data, indices.astype(np.int64), columns.astype(np.int64)), shape))

    return {"": Variable(shape, read, parts["data"][""].kind)}
