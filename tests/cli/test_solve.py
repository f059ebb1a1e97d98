import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import torchbdris as tb
from tests import oracles
from tests.commands import SMALL, table
from torchbdris.cli.chunks import Parts
from torchbdris.solvers.solve import _ITERATIVE_OPTIONS, METHODS

RAYTRACED = oracles.ROOT / "tests/reference/4x4_m64_raytraced.npz"


def test_the_default_run(cli):
    text = cli("solve")
    (path,) = Path().glob("outputs/solve/*/result.npz")
    solution = tb.load_solution(path)
    assert solution.rate.shape == (100,)
    assert solution.rate.mean() == pytest.approx(59, abs=0.5)
    assert all(part in text for part in (f"{solution.rate.mean():.4f}", "no surface", "95% interval", "100/100"))
    assert (solution.config["scenario"]["elements"], solution.config["power"]) == (100, 0.1)


def test_a_file_in_and_a_file_out_that_numpy_confirms(cli):
    text = cli(f"solve input.path={RAYTRACED} power=10dBm noise=7.962e-14 output=out.npz")
    (ch, data), out = oracles.reference(RAYTRACED), np.load("out.npz")
    np.testing.assert_allclose(
        oracles.log_det_rate(oracles.equivalent(ch, out["theta"]), out["covariance"], 7.962e-14), out["rate"]
    )
    np.testing.assert_allclose(out["rate"], data["rate_best"], atol=1e-3)
    assert json.loads(out["config"].item())["input"]["path"] == str(RAYTRACED)
    assert "warning" not in text
    assert "warning" in cli(f"solve input.path={RAYTRACED} power=-90dBm noise=1 save=false")


@pytest.mark.sweep
@pytest.mark.parametrize("name", [*METHODS, "unrolled"])
def test_every_solver_config_is_the_library_default(cli, name):
    cli(f"solve {SMALL} solver={name} power=-10dBm output=a.pt")
    scenario = tb.Scenario(elements=8, rx_antennas=2, tx_antennas=2)
    arguments = (scenario.sample(6), 1e-4, scenario.noise)
    expected = tb.solve(*arguments, method=name) if name in METHODS else tb.load_model(name)(*arguments)
    np.testing.assert_allclose(tb.load_solution("a.pt").rate, expected.rate.detach(), atol=1e-9)
    if name in METHODS and METHODS[name].start:
        config = yaml.safe_load((oracles.ROOT / f"conf/solver/{name}.yaml").read_text())
        assert config | {"seed": 0} == {"method": name} | METHODS[name].function.__kwdefaults__ | _ITERATIVE_OPTIONS


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("dance", "unknown command"),
        ("solve power=3kg", "unknown unit 'kg'"),
        ("solve power=-1", "not negative"),
        ("solve noise=0", "above zero"),
        ("solve powr=1", "unknown option 'powr'"),
        ("solve +powr=1", "nothing reads"),
        ("solve +solver.speed=1", "unknown option 'speed'"),
        ("solve solver=magic", "phase_sweep"),
        ("solve solver=model", "solver.model"),
        ("solve power", "key=value"),
        ("solve group_size=3", "1, 2, 4, 5, 10"),
        ("solve realisations=0", "at least 1"),
        ("solve realisations=1000000", "memory limit"),
        ("solve scenario.elements=lots", "elements must be an integer"),
        ("solve device=tpu", "unknown device"),
        ("solve output=a.txt", "must end in"),
        (f"solve output={RAYTRACED}/a.npz", "cannot write"),
        ("solve input.path=missing.mat power=1 noise=1", "no file"),
        ("solve input.blocked=true", "input.path is not set"),
        (f"solve input.path={RAYTRACED}", "power and noise must be given"),
        (f"solve input.path={RAYTRACED} power=1 noise=1 scenario.blocked=true", "simulated channels"),
        (f"solve input.path={RAYTRACED} power=1 noise=1 input.direct=D", "rate_best (8,)"),
    ],
)
def test_a_mistake_gets_one_message(cli, line, message):
    text = cli(line, fails=True)
    assert message in text
    assert text.startswith("error:")
    assert text.count("error:") == 1


def test_cuda_without_one(cli, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert "no CUDA device" in cli("solve device=cuda", fails=True)
    assert "6/6" in cli(f"solve {SMALL} device=auto dtype=complex64 group_size=2")


def test_an_output_is_replaced_only_on_request(cli):
    Path("a.mat").write_text("precious")
    assert "overwrite" in cli(f"solve {SMALL} output=a.mat", fails=True)
    assert Path("a.mat").read_text() == "precious"
    cli(f"solve {SMALL} output=a.mat overwrite=true")
    assert tb.load_solution("a.mat").rate.shape == (6,)
    assert "is the input" in cli("solve input.path=a.mat output=a.mat overwrite=true power=1 noise=1", fails=True)


def test_an_interrupted_run_resumes(cli, monkeypatch):
    save = Parts.save

    def interrupt_the_third(self, first, solution):
        if first == 4:
            raise KeyboardInterrupt
        save(self, first, solution)

    line = f"solve {SMALL} chunk_size=2 output=a.npz"
    with monkeypatch.context() as patch:
        patch.setattr(Parts, "save", interrupt_the_third)
        assert "a.npz.partial" in cli(line, fails=True)
    assert "other settings" in cli(f"{line} power=1W", fails=True)
    assert "4 channels came from an interrupted run" in cli(line)
    cli(f"solve {SMALL} output=whole.npz")
    for name in ("rate", "theta", "history", "iterations"):
        np.testing.assert_allclose(np.load("a.npz")[name], np.load("whole.npz")[name], atol=1e-6)
    assert not Path("a.npz.partial").exists()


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


@pytest.mark.sweep
@pytest.mark.parametrize("command", ["", "solve", "figures", "train", "evaluate", "coverage"])
def test_help(cli, command):
    assert f"usage: torchbdris {command}" in cli(f"{command} --help")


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
