import csv
import shutil
import sys

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.commands import table


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(oracles.ROOT / "experiments")
    return __import__


@pytest.fixture
def own_network(cli, monkeypatch, no_plots):
    """That example, in the working folder of `cli`."""
    shutil.copytree(oracles.ROOT / "experiments/own_network", ".", dirs_exist_ok=True)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.mark.slow
def test_secrecy(script):
    example, ch = script("secrecy"), oracles.channel(0, (3,), 4, 3, 12)
    solution = tb.solve(ch, 10, 1, objective=tb.objectives.Custom(example.secrecy_rate, streams=2))
    Heq, R = oracles.equivalent(ch, solution.theta.numpy()), oracles.array(solution.covariance)
    expected = oracles.log_det_rate(Heq[:, :2], R, 1) - oracles.log_det_rate(Heq[:, 2:], R, 1)
    np.testing.assert_allclose(solution.value, expected)
    assert (solution.value <= tb.solve(tb.Channel(ch.H[:, :2], ch.F[:, :2], ch.G), 10, 1).rate).all()
    none, diagonal, connected = example.compare(2).values()
    assert none < diagonal < connected


@pytest.mark.slow
def test_own_network(cli, own_network):
    sizes = "scenario.elements=16 power=-10dBm"
    data = "data.held_out=64 data.batch_size=16 data.steps_per_epoch=8 trainer.max_epochs=3 optimiser.network_rate=0.02"
    cli(f"train --config-dir lab model=mine model.hidden=7 {sizes} {data} hydra.run.dir=run")
    with pytest.raises(ValueError, match="lab_nets.Mine"):
        tb.load_model("run")
    Mine = sys.modules.pop("lab_nets").Mine
    assert tb.load_model("run", classes=[Mine]).ridges[0].out_features == 7
    line = f"evaluate models=[run] {sizes} realisations=64 timing_seconds=0 methods=[low_complexity]"
    assert "classes=[lab_nets.Mine]" in cli(line, fails=True)
    cli(f"{line} classes=[lab_nets.Mine] hydra.run.dir=e")
    del sys.modules["lab_nets"]
    gaps = {row["method"]: float(row["gap"]) for row in table("e/evaluation.csv")}
    assert 0 < gaps["run"] < gaps["low_complexity"]
    logged = [float(row["val/gap"]) for row in table("run/logs/*/metrics.csv") if row["val/gap"]]
    assert logged[-1] < logged[0]


@pytest.mark.slow
def test_plain_network(cli, own_network):
    sizes = "scenario.elements=16 power=20dBm"
    data = "data.held_out=64 data.steps_per_epoch=20 trainer.max_epochs=2 optimiser.network_rate=0.03"
    cli(f"train --config-dir lab model=plain {sizes} {data} hydra.run.dir=run")
    line = f"evaluate models=[run] {sizes} realisations=64 timing_seconds=0 methods=[low_complexity]"
    assert "warning" not in cli(f"{line} classes=[lab_nets.Plain] hydra.run.dir=e")
    del sys.modules["lab_nets"]
    gaps = {row["method"]: float(row["gap"]) for row in table("e/evaluation.csv")}
    assert 0 < gaps["run"] < gaps["low_complexity"]


def test_best_position_matches_a_grid(script):
    example, grid = script("best_position"), np.arange(40, 56, 0.5)
    best = grid[np.argmax([example.mean_rate(x) for x in grid])]
    assert example.best_position(35.0, steps=25) == pytest.approx(best, abs=0.5)


def test_the_baseline_is_the_published_method(script):
    _, data = oracles.reference(oracles.ROOT / "tests/reference/4x4_m100_published.npz")
    links = zip(data["H"], data["F"], data["G"], strict=True)
    rates = [script("baseline").phase_sweep(*link, data["power"], data["noise"]) for link in links]
    assert np.mean(rates) == pytest.approx(data["rate_authors_2026"].mean(), abs=0.02)


@pytest.mark.slow
def test_the_benchmark_reports_rates(script, tmp_path):
    script("benchmark").main(["quick=true", "only=[targets,methods]", f"output={tmp_path / 'b.csv'}"])
    rows = list(csv.DictReader((tmp_path / "b.csv").read_text().splitlines()))
    rows = [row for row in rows if row["table"] == "targets" or row["method"] == "unrolled"]
    assert {row["method"] for row in rows} == {"baseline", "fast", "unrolled"}
    assert all(-1e-6 < float(row["gap"]) < 0.05 for row in rows)


def test_the_pilots_experiment_scores_every_method(script, monkeypatch):
    pilots = script("pilots")
    monkeypatch.setattr(pilots, "BATCH", 1)
    users = {"users": 2, "rx_antennas": 1, "objective": tb.objectives.Downlink(precoding="rzf"), "last_pattern": True}
    row = pilots.compared(tb.nn.PilotSolver(1).requires_grad_(False), 6, "20dBm", 2, group_size=1, **users)
    assert 0 < max(row[name] for name in ("best_pattern", "bilinear", "rician", "pilots")) < row["exact"]


@pytest.mark.slow
@torch.no_grad()
def test_the_table_of_the_downlink_model(script, monkeypatch):
    example = script("downlink_model")
    monkeypatch.setattr(example, "COUNT", 4)
    with pytest.warns(UserWarning, match="did not converge"):
        row = example.row(tb.load_model("downlink"), "8 users", None, 16, 10)
    assert all(50 < row[name] < 101 for name in ("model", "untrained", "0.2 on the strongest"))
    assert 0 < row["solver in its time"] < 101
