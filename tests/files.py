"""Channel files in every format, for the tests of the readers."""

import uuid

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torchbdris as tb

KINDS = ["npz", "pt", "mat", "v73.mat", "h5"]


def save_v73(group, name, value):
    """MATLAB's layout: reversed axes, complex numbers as a compound, and cells as references."""
    if isinstance(value, dict):
        node = group.create_group(name)
        for key, item in value.items():
            save_v73(node, key, item)
    elif isinstance(value, list):
        store = group.file.require_group("#refs#")
        references = [[save_v73(store, uuid.uuid4().hex, item).ref] for item in value]
        node = group.create_dataset(name, data=np.array(references, dtype=h5py.ref_dtype))
    else:
        value = np.atleast_2d(value).T
        pairs = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        node = group.create_dataset(name, data=pairs if np.iscomplexobj(value) else value)
    node.attrs["MATLAB_class"] = np.bytes_({dict: "struct", list: "cell"}.get(type(value), "double"))
    return node


def converted(value, leaf, sequence):
    if isinstance(value, dict):
        return {key: converted(item, leaf, sequence) for key, item in value.items()}
    return sequence([converted(item, leaf, sequence) for item in value]) if isinstance(value, list) else leaf(value)


def cell(items):
    cells = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        cells[0, index] = item
    return cells


def save(folder, kind, **variables):
    path = folder / f"channels.{kind}"
    if kind == "npz":
        np.savez(path, **variables)
    elif kind == "pt":
        torch.save(converted(variables, lambda x: torch.from_numpy(x.copy()), list), path)
    elif kind == "mat":
        scipy.io.savemat(path, converted(variables, np.asarray, cell), do_compression=True)
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                save_v73(file, name, value) if kind == "v73.mat" else file.create_dataset(name, data=value)
    return path


def assert_reads(path, links, **options):
    ch, expected = tb.load_channel(path, **options), tb.Channel(*links)
    for name in "HFG":
        assert torch.equal(getattr(ch, name), getattr(expected, name))


def last(link):
    return np.moveaxis(link, 0, -1)


class Payload:
    def __reduce__(self):
        return (pytest.fail, ("a file was unpickled",))
