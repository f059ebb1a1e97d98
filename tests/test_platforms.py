"""Other machines, imitated: a Mac's GPU, Windows, and a PyTorch whose loader is flawed."""

import re
import runpy
import shlex
import sys
from pathlib import Path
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


@pytest.mark.parametrize("version", ["2.6.0+cpu", "2.9.1", "2.10.0a0+git1"])
def test_an_old_pytorch_opens_no_pt_file_of_a_user(version, cli, monkeypatch):
    ch, links = oracles.channel(0, (2,)), dict(zip("HFG", oracles.links(0, (2,)), strict=True))
    torch.save({name: torch.from_numpy(link) for name, link in links.items()}, "a.pt")
    tb.save_solution(tb.solve(ch, 1, 1), "result.pt")
    tb.save_model(tb.nn.UnrolledSolver(1), "model.pt")
    monkeypatch.setattr(torch, "__version__", version)
    monkeypatch.delenv("TORCHBDRIS_TRUST_FILES", raising=False)
    calls = [(tb.load_channel, "a.pt"), (tb.load_solution, "result.pt"), (tb.load_model, "model.pt")]
    with monkeypatch.context() as patch:
        patch.setattr(torch, "load", lambda *_, **__: pytest.fail("the file was opened"))
        for load, path in calls:
            with pytest.raises(ValueError, match="before 2.10.*TORCHBDRIS_TRUST_FILES=1"):
                load(path)
        for name, link in links.items():
            np.save(name, link)
        assert torch.equal(tb.load_channel(".", link="H + F Theta G^H").F, ch.F)
    monkeypatch.setenv("TORCHBDRIS_TRUST_FILES", "1")
    assert all(load(path) is not None for load, path in calls)


def test_an_old_pytorch_still_trains_and_has_the_shipped_models(cli, monkeypatch, no_plots):
    monkeypatch.setattr(torch, "__version__", "2.6.0")
    monkeypatch.delenv("TORCHBDRIS_TRUST_FILES", raising=False)
    assert tb.load_model("unrolled")(oracles.channel(0, (2,)), 1, 1).rate.isfinite().all()
    sizes = "scenario.elements=4 data.batch_size=2 data.steps_per_epoch=1 data.held_out=2 trainer.max_epochs=2"
    cli(f"train {sizes} hydra.run.dir=run")
    assert Path("run/model.pt").exists() and "before 2.10" in cli("train resume=run", fails=True)
