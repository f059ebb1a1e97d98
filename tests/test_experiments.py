import csv

import numpy as np
import pytest

import torchbdris as tb
from tests import oracles


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(oracles.ROOT / "experiments")
    return __import__


def test_sum_rate(script):
    ch = oracles.channel(0, (), 3, 4, 16)
    theta, precoder, rates = script("sum_rate").optimise(ch, 10, 1, steps=100)
    received = abs(oracles.equivalent(ch, theta.numpy()) @ oracles.array(precoder.resolve_conj())) ** 2
    sinr = [received[user, user] / (np.delete(received[user], user).sum() + 1) for user in range(3)]
    assert rates[-1] == pytest.approx(np.log2(1 + np.array(sinr)).sum())
    assert rates[0] + 2 < rates[-1] < tb.solve(ch, 10, 1, group_size=8).rate


def test_best_position_matches_a_grid(script):
    example, grid = script("best_position"), np.arange(40, 56, 0.5)
    best = grid[np.argmax([example.mean_rate(x) for x in grid])]
    assert example.best_position(35.0, steps=25) == pytest.approx(best, abs=0.5)


def test_the_baseline_is_the_published_method(script):
    _, data = oracles.reference(oracles.ROOT / "tests/reference/4x4_m100_published.npz")
    links = zip(data["H"], data["F"], data["G"], strict=True)
    rates = [script("baseline").phase_sweep(*link, data["power"], data["noise"]) for link in links]
    assert np.mean(rates) == pytest.approx(data["rate_authors_2026"].mean(), abs=0.02)


def test_the_benchmark_reports_rates(script, tmp_path):
    script("benchmark").main(["quick=true", "only=targets", f"output={tmp_path / 'b.csv'}"])
    rows = list(csv.DictReader((tmp_path / "b.csv").read_text().splitlines()))
    assert {row["method"] for row in rows} == {"baseline", "fast", "unrolled"}
    assert all(-1e-6 < float(row["gap"]) < 0.05 for row in rows)
