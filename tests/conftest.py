import copy
import gc
import io
import math
import os
import sys
import zlib
from functools import partial, partialmethod
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

import torchbdris as tb

# For the workers of pytest-xdist, where idle BLAS threads would spin on each other's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
parsed = {}


def load_once(load_yaml, stream, Loader):
    """Hydra parses the same few files for every command."""
    if not isinstance(stream, str | io.TextIOBase):
        return load_yaml(stream, Loader)
    key = (Loader.__name__, stream if isinstance(stream, str) else stream.read())
    if key not in parsed:
        if not isinstance(stream, str):
            stream.seek(0)
        parsed[key] = load_yaml(stream, Loader)
    return copy.deepcopy(parsed[key])


def mode_if_set(self, hydra_mode, config_name, overrides):
    """Hydra composes each config a second time only to read `hydra.mode`, which none of ours sets but a search."""
    line = " ".join(sys.argv)
    return hydra_mode(self, config_name, overrides) if "search=" in line or "hydra.mode" in line else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A fixed quarter of the cases of each `sweep` runs in `make test`, and the rest with the slow tests."""
    sweeps = {}
    for item in items:
        if item.get_closest_marker("sweep"):
            sweeps.setdefault(item.function, []).append(item)
    for cases in sweeps.values():
        cases.sort(key=lambda item: zlib.crc32(item.name.encode()))  # Every fourth could miss a value of a parameter.
        for item in cases[math.ceil(len(cases) / 4) :]:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Otherwise the garbage collector walks all of torch and Lightning again and again, for a tenth of the time."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def isolated(monkeypatch):
    """One thread, which is fastest for these small cases, in subprocesses too; and the default memory limit.

    Lightning is told that there is an Apple GPU, so that a `Trainer` that would pick it fails on every machine.
    """
    if find_spec("lightning"):
        monkeypatch.setattr("lightning.pytorch.accelerators.MPSAccelerator.is_available", lambda *_: True)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    yield
    torch.set_num_threads(threads)
    tb.set_memory_limit(None)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command line in this process, in an empty folder, and returns what it printed."""
    for library in ("hydra", "tqdm", "h5py", "matplotlib"):  # `make test-gpu` runs its other tests without them.
        pytest.importorskip(library)
    import yaml
    from hydra._internal.hydra import Hydra
    from hydra.core.config_store import ConfigStore

    from torchbdris.cli.main import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(yaml, "load", partial(load_once, yaml.load))
    monkeypatch.setattr(Hydra, "get_mode", partialmethod(mode_if_set, Hydra.get_mode))
    # Hydra copies every plugin's schema for each lookup, although it copies again what it takes from them.
    monkeypatch.setattr(ConfigStore, "__deepcopy__", lambda self, memo: self, raising=False)

    def run(line, fails=False):
        monkeypatch.setattr(sys, "argv", ["torchbdris", *(line.split() if isinstance(line, str) else line)])
        code = 0
        try:
            main()
        except SystemExit as stop:
            code = stop.code
        text = "".join(capsys.readouterr()) + (code if isinstance(code, str) else "")
        assert bool(code) == fails, text
        assert "Traceback" not in text
        return text

    return run


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing is most of the time of a tiny run."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda self, path, **options: Path(path).touch())
