"""The named arrays in a file of any supported kind, or in a folder, listed without reading them.

NumPy's, PyTorch's and HDF5 files are listed here, and MATLAB's v7.3 files are HDF5. `matlab.py` lists its older files,
and `delimited.py` CSV files. A variable that cannot be read stops only the reader who needs it.
"""

import importlib
import math
import os
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse
import torch

from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.io.arrays import (
    EMPTY,
    ENTRIES,
    ROLES,
    Variable,
    Variables,
    densified,
    indexed,
    joined,
    kind_of,
    nested,
    pairs,
    spelled,
    unreadable,
    with_entries,
    with_pairs,
)
from torchbdris.io.delimited import Dialect, csv_variables, folder_dialect
from torchbdris.io.matlab import DEEPEST, mat5_variables
from torchbdris.io.safety import UnreadableFile, check_readable, load_tensors, reading

SUFFIXES = (".npz", ".npy", ".pt", ".pth", ".mat", ".h5", ".hdf5", ".hdf", ".csv")


@contextmanager
def open_variables(path: str | os.PathLike[str], wanted: Iterable[str] = ()) -> Iterator[Variables]:
    """The variables by dotted name. A variable's `read` works within the block, and checks its size first.

    Entries of cell arrays are among them where they are `wanted`.
    """
    place, wanted = Path(path).expanduser(), [*wanted]
    with ExitStack() as stack:
        yield with_entries(_from_folder(place, stack, wanted) if place.is_dir() else _from_file(place, stack), wanted)


def _from_folder(folder: Path, stack: ExitStack, wanted: list[str]) -> Variables:
    """A file's stem names its one array. The arrays of a file with several are `stem.name`.

    A CSV file gives way to a file of another kind with the same stem, since it may hold fewer digits.
    """
    files = [file for file in sorted(folder.iterdir()) if not file.name.startswith(".") and file.is_file()]
    binary = [file for file in files if file.suffix.lower() in set(SUFFIXES) - {".csv"}]
    taken = {file.stem for file in binary}
    tables = [file for file in files if file.suffix.lower() == ".csv" and file.stem not in taken]
    halves = pairs({file.stem: EMPTY for file in tables})
    dialect = cache(lambda: folder_dialect(_link_files(tables, halves, wanted) or tables))
    children: dict[str, Variables] = {}
    for file in binary + tables:
        try:
            found = _from_file(file, stack, dialect)
        except (ValueError, OSError) as error:
            found = unreadable("unreadable", error)
        arrays = [name for name, each in found.items() if each.is_numeric and math.prod(each.shape) > 1]
        arrays = arrays or [name for name, each in found.items() if not each.entries]
        if len(arrays) == 3 and with_pairs({name: found[name] for name in arrays[:2]}).keys() == set(arrays):
            arrays = arrays[2:]
        if len(arrays) == 1 or file.stem in found:
            main = file.stem if file.stem in found else arrays[0]
            own = {main: "", f"{main}.{ENTRIES}": ENTRIES}
            found = {own.get(name, name): each for name, each in found.items()}
        if file.stem in children:
            found = unreadable("ambiguous", f"{folder} has several files named {file.stem}; keep one")
        children[file.stem] = found
    # Whoever asks for `H` should learn why `H_real.csv` cannot be read.
    broken = {name: children[stem][""] for name in halves for stem in halves[name] if not children[stem][""].is_numeric}
    variables = with_pairs(nested(children))
    return variables | {name: each for name, each in broken.items() if name not in variables}


def _link_files(files: list[Path], halves: dict[str, tuple[str, str]], wanted: list[str]) -> list[Path]:
    """The files that hold a variable, or half of one, which is `wanted` or has a link's default name."""
    names = {spelled(name).lower() for group in (wanted, *ROLES.values()) for name in group}
    wholes = {stem: name for name, stems in halves.items() for stem in stems}
    return [file for file in files if names & {spelled(x).lower() for x in (file.stem, wholes.get(file.stem, ""))}]


def _from_file(file: Path, stack: ExitStack, dialect: Callable[[], Dialect] = Dialect) -> Variables:
    suffix = check_readable(file).suffix.lower()
    if suffix not in SUFFIXES:
        raise UnreadableFile(f"{file} is not a kind of file that can be read; use {', '.join(SUFFIXES)} or .s<ports>p")
    kind = "a PyTorch file" if suffix in (".pt", ".pth") else f"a {suffix} file"

    def guarded(name: str, variable: Variable) -> np.ndarray:
        require_memory(math.prod(variable.shape) * COMPLEX_BYTES, f"reading {name} {variable.shape} from {file}")
        with reading(file, kind):
            try:
                return variable.read()
            except UnreadableFile as error:
                raise UnreadableFile(f"cannot read {name or 'the array'} in {file}: {error}") from None

    def finished(found: Variables, within: str = "") -> Variables:
        def finish(name: str, each: Variable) -> Variable:
            if entries := each.entries:
                return each._replace(entries=lambda index: finished(entries(index), name))
            return each._replace(read=partial(guarded, name, each))

        return {name: finish(f"{within}.{name}".strip("."), each) for name, each in with_pairs(found).items()}

    with reading(file, kind):
        if suffix == ".npy":
            found = _from_npy(lambda: file.open("rb"))
        elif suffix == ".csv":
            found = csv_variables(file, dialect)
        elif suffix == ".npz":
            archive = stack.enter_context(zipfile.ZipFile(file))
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            found = nested({name.removesuffix(".npy"): _from_npy(partial(archive.open, name)) for name in members})
        elif suffix in (".pt", ".pth"):
            found = _from_object(load_tensors(file, lazily=True))
        elif suffix == ".mat" and not _h5py().is_hdf5(file):
            found = _from_mat(file, stack)
        else:
            found = _from_hdf5(stack.enter_context(_h5py().File(file, "r")))
    return finished(found)


def _from_npy(open_file: Callable[[], IO[bytes]]) -> Variables:
    with open_file() as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    if dtype.hasobject:
        return unreadable("object", "it holds Python objects, which are not unpickled. Save a numeric array", shape)

    def read() -> np.ndarray:
        require_memory(math.prod(shape) * dtype.itemsize, f"reading an array of shape {shape}")
        with open_file() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return {"": Variable(shape, read, kind_of(dtype))}


def _from_mat(path: Path, stack: ExitStack) -> Variables:
    file = stack.enter_context(path.open("rb"))
    header = file.read(128)
    if header.startswith(b"# "):
        raise UnreadableFile(f"{path} is in Octave's text format. Save it with: save('-v7', ...)")
    if header[126:] in (b"IM", b"MI"):
        return mat5_variables(file, header)
    # Version 4 has plain matrices alone.
    for name, shape, kind in scipy.io.whosmat(path):
        require_memory(0 if kind == "sparse" else math.prod(shape) * 8, f"reading {name} {shape} from {path}")
    with warnings.catch_warnings(action="ignore"):
        return _from_object(scipy.io.loadmat(path))


def _from_object(value: Any) -> Variables:
    """The variables in what SciPy or PyTorch loaded."""
    if isinstance(value, dict):
        return nested({str(name): _from_object(item) for name, item in value.items()})
    if isinstance(value, torch.Tensor):
        kind = str(value.dtype).removeprefix("torch.")
        return {"": Variable(tuple(value.shape), lambda: _tensor_to_array(value), kind)}
    if isinstance(value, list | tuple):
        return indexed([_from_object(item) for item in value], (len(value),))
    if scipy.sparse.issparse(value):
        return {"": Variable(value.shape, lambda: densified(value), kind_of(value.dtype))}
    array = np.asarray(value)
    return {} if array.dtype.hasobject else {"": Variable(array.shape, lambda: array, kind_of(array.dtype))}


def _tensor_to_array(tensor: torch.Tensor) -> np.ndarray:
    """A copy, since the tensor may be mapped from its file."""
    wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}.get(tensor.dtype, tensor.dtype)
    return tensor.to_dense().to(wider, copy=True).numpy(force=True)


def _h5py() -> Any:
    """It is loaded on first use, since solving needs torch, NumPy and SciPy alone."""
    return importlib.import_module("h5py")


def _from_hdf5(node: Any, above: tuple[Any, ...] = ()) -> Variables:
    """MATLAB and Octave store arrays with their axes reversed, and mark them. Other arrays are read as they are."""
    if len(above) > DEEPEST or node in above:
        return {}
    try:
        return _from_node(node, (*above, node))
    except (ValueError, KeyError, TypeError, OSError) as error:
        return unreadable("unreadable", error)


def _from_node(node: Any, above: tuple[Any, ...]) -> Variables:
    h5py = _h5py()
    if "MATLAB_object_decode" in node.attrs:
        return unreadable("object", "it is a MATLAB object, and not numeric")
    if isinstance(node, h5py.Group):
        local = [name for name in node if not isinstance(node.get(name, getlink=True), h5py.ExternalLink)]
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            return _from_hdf5(node["value"], above) if "value" in local else {}
        children = {name: _from_hdf5(node[name], above) for name in local if name[0] != "#" and name in node}
        if "MATLAB_sparse" in node.attrs:
            return _from_sparse(int(node.attrs["MATLAB_sparse"]), children)
        return nested(children)
    if not isinstance(node, h5py.Dataset) or node.shape is None or node.external or node.is_virtual:
        return {}
    if node.attrs.get("MATLAB_empty", 0):
        return {"": EMPTY}
    if h5py.check_ref_dtype(node.dtype):
        require_memory(node.size * 1024, f"reading the cell array {node.name}")
        references = node[()].T
        cells = [_from_hdf5(node.file[item], above) if item else {} for item in references.flat]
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


def _from_sparse(rows: int, parts: dict[str, Variables]) -> Variables:
    """Compressed columns. A matrix of zeros has `jc` alone."""
    starts = parts["jc"][""]
    shape = (rows, int(np.prod(starts.shape)) - 1)
    if "data" not in parts:
        return {"": Variable(shape, lambda: np.zeros(shape), "float64")}

    def read() -> np.ndarray:
        data, indices, columns = (parts[name][""].read().ravel() for name in ("data", "ir", "jc"))
        return densified(scipy.sparse.csc_array((data, indices.astype(np.int64), columns.astype(np.int64)), shape))

    return {"": Variable(shape, read, parts["data"][""].kind)}
