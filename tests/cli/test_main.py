"""What all the commands share: keys, config files, messages, sweeps and the wheel."""

import argparse
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.commands import SMALL, table, write

pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("text", "key", "nearest"),
    [
        ("elements: 8", "elements", "scenario.elements"),
        ("scenario: {elemnts: 8}", "scenario.elemnts", "scenario.elements"),
        ("model: {layer: 8}", "layer", "layers"),
        ("trainer: {max_epoch: 8}", "max_epoch", "max_epochs"),
        ("optimiser: {weight_decy: 1}", "weight_decy", "weight_decay"),
    ],
)
def test_an_unknown_key_in_a_file(cli, text, key, nearest):
    write("lab/experiment/typo.yaml", f"# @package _global_\n{text}")
    line = cli("train --config-dir lab experiment=typo", fails=True).splitlines()[-1]
    assert line.startswith("error:") and f"'{key}'" in line and f"nearest is '{nearest}'" in line


@pytest.mark.parametrize(
    ("override", "nearest"),
    [
        ("+input.lnk=1", "input.link"),
        ("solver.tolerence=1", "solver.tolerance"),
        ("circut=band", "circuit"),
    ],
)
def test_an_unknown_key_on_the_command_line(cli, override, nearest):
    (line,) = cli(f"solve {override}", fails=True).splitlines()
    assert f"nearest is '{nearest}'" in line


def test_a_group_must_be_a_mapping(cli):
    assert "input must be a mapping of keys" in cli("solve ++input=a.mat", fails=True)


@pytest.mark.parametrize(
    ("name", "line"),
    [("paper", "solve realisations=1"), ("hall", "figures figure=position quick=true methods=[none] realisations=2")],
)
def test_a_users_file_wins_over_our_defaults(cli, monkeypatch, name, line):
    sample, sizes = tb.Scenario.sample, set()
    monkeypatch.setattr(tb.Scenario, "sample", lambda self, *a, **k: sizes.add(self.elements) or sample(self, *a, **k))
    write(f"lab/scenario/{name}.yaml", "elements: 10")
    cli(f"{line} scenario={name} --config-dir lab")
    assert sizes == {10}


def test_a_path_beyond_ascii_needs_no_quotes(cli):
    tb.save_model(tb.nn.UnrolledSolver(1), "déjà cité.pt")
    cli(["solve", *SMALL.split(), "solver=model", "solver.model='déjà cité.pt'", "output=données/结果.npz"])
    assert len(tb.load_solution("données/结果.npz")) == 6
    tb.save_model(tb.nn.UnrolledSolver(1), "modèle.pt")
    assert "modèle.pt" in cli(f"evaluate {SMALL} models=[modèle.pt,unrolled] methods=[] timing_seconds=0")


def test_cuda_without_one(cli, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert "no CUDA device" in cli("solve device=cuda", fails=True)
    assert "6/6" in cli(f"solve {SMALL} device=auto dtype=complex64 group_size=2")


@pytest.mark.slow
def test_a_sweep_lists_a_failure_and_keeps_the_rest(cli):
    line = f"solve -m {SMALL} group_size=1,3,8 output=a.npz hydra.sweep.dir=sweep"
    assert "1 of 3 runs failed" in cli(line, fails=True)
    rows = table("sweep/runs.csv")
    assert [(row["group_size"], row["status"], row["best"]) for row in rows] == [
        ("1", "ok", ""),
        ("3", "failed", ""),
        ("8", "ok", "*"),
    ]
    assert "Sizes that do" in rows[1]["error"]
    assert tb.load_solution("sweep/0/a.npz").rate.mean() == pytest.approx(float(rows[0]["rate"]))
    assert "earlier sweep" in cli(line, fails=True)


@pytest.mark.slow
def test_a_failed_run_fails_the_sweep_wherever_hydra_puts_it(cli):
    options = "hydra.output_subdir=null hydra.sweep.subdir=a/${hydra.job.num}/b hydra.job.chdir=true"
    assert "1 of 2 runs failed" in cli(f"solve -m {SMALL} power=1W,oops {options} hydra.sweep.dir=s", fails=True)
    assert [(row["power"], row["status"]) for row in table("s/runs.csv")] == [("1W", "ok"), ("oops", "failed")]


@pytest.mark.slow
def test_a_sweep_does_not_call_a_mean_over_fewer_channels_the_best(cli):
    cli(f"solve -m {SMALL} objective=constrained objective.min_rate=0,90 solver=none hydra.sweep.dir=s")
    assert [(row["infeasible"], row["best"]) for row in table("s/runs.csv")] == [("0", "*"), ("6", "")]


@pytest.mark.sweep
@pytest.mark.parametrize("command", ["", "solve", "figures", "train", "evaluate", "coverage"])
def test_help(cli, command):
    assert f"usage: torchbdris {command}" in cli(f"{command} --help")


def test_the_help_check_of_python_3_14(cli, monkeypatch):
    """That version formats each help text as it is added, which the lazy one of Hydra 1.3 does not survive."""
    container = argparse._ActionsContainer
    add = container.add_argument

    def check(self, action):
        if action.help:
            assert "%" not in action.help or action.help

    def add_checked(self, *names, **options):
        action = add(self, *names, **options)
        self._check_help(action)
        return action

    monkeypatch.setattr(container, "_check_help", check, raising=False)
    monkeypatch.setattr(container, "add_argument", add_checked)
    assert "6/6" in cli(f"solve {SMALL}")


@pytest.mark.slow
def test_the_wheel_works_in_any_folder(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=oracles.ROOT, check=True
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    line = f"-m torchbdris solve {SMALL} solver=robust output=a.npz"
    subprocess.run([sys.executable, *line.split()], cwd=tmp_path, env=os.environ | {"PYTHONPATH": "site"}, check=True)
    (record,) = tmp_path.glob("outputs/solve/*/.hydra/hydra.yaml")
    assert str(Path("site", "torchbdris", "conf")) in record.read_text()
    assert tb.load_solution(tmp_path / "a.npz").rate.shape == (6,)
