"""Other machines, imitated: a Mac's GPU, Windows, and one with few libraries."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles


def test_a_trainer_on_mps_is_told_what_to_do():
    module = tb.training.RateTraining(tb.nn.UnrolledSolver(1))
    module.trainer = SimpleNamespace(strategy=SimpleNamespace(root_device=torch.device("mps")))
    with pytest.raises(ValueError, match='accelerator="cpu"'):
        module.setup("fit")


@pytest.mark.parametrize("name", ["a b.npz", "it's.npz", "A{1}.npz", "$5 & 6%.npz"])
def test_a_command_in_a_hint_is_quoted_for_the_shell_of_the_system(name, tmp_path, monkeypatch):
    def hinted(platform):
        with monkeypatch.context() as patch, pytest.raises(ValueError) as caught:
            patch.setattr(sys, "platform", platform)
            tb.load_channel(name)
        return re.search(r"`torchbdris inspect (.*?)`", caught.value.__notes__[0])[1]

    monkeypatch.chdir(tmp_path)
    np.savez(name, x=np.ones((2, 2)))
    assert shlex.split(hinted("linux")) == [name]
    assert hinted("win32") == f'"{name}"'


def test_the_benchmark_starts_without_the_resource_module(monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.syspath_prepend(oracles.ROOT / "experiments")
    assert callable(runpy.run_path(oracles.ROOT / "experiments/benchmark.py")["main"])


@pytest.mark.slow
def test_the_core_of_the_gpu_command_needs_only_torch_numpy_scipy_and_pytest():
    absent = ["hydra", "omegaconf", "yaml", "lightning", "matplotlib", "h5py", "tqdm"]
    tests = ["-q", "-p", "no:cacheprovider", "tests/engine/test_cuda.py", "-k", "training_step or solve_command"]
    program = f"import sys; sys.modules.update(dict.fromkeys({absent})); import benchmark, pytest; pytest.main({tests})"
    environment = os.environ | {"PYTHONPATH": "experiments", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    run = subprocess.run([sys.executable, "-c", program], cwd=oracles.ROOT, env=environment, capture_output=True)
    assert b"1 passed, 1 skipped" in run.stdout, run


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_the_gpu_command_fails_without_a_gpu():
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    line = ["make", "test-gpu", f"GPU_PYTHON={sys.executable}"]
    run = subprocess.run(line, cwd=oracles.ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode and "finds no CUDA device" in run.stderr and "pytest" not in run.stdout
