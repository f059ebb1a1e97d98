"""The accuracy that the documentation promises, on channels that other solvers have solved."""

import pytest
import torch

import torchbdris as tb
from tests import oracles


def on(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


def solved(path, **options):
    ch, data = oracles.reference(path)
    solution = tb.solve(ch, data["power"], data["noise"], **options)
    oracles.assert_honest(solution, ch, data["power"], data["noise"], solution.group_size)
    return solution, data


@on(oracles.REFERENCE)
def test_default(path):
    solution, data = solved(path)
    gaps = data["rate_best"] - solution.rate.numpy()
    assert gaps.mean() < 0.001
    assert gaps.max() < 0.01
    assert solution.converged.all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "key", "slack"),
    [
        ("mm", "rate_authors_2024", 0.05),
        ("elementwise", "rate_authors_diagonal", 0.1),
        ("phase_sweep", "rate_authors_2026", 0.01),
    ],
)
@on(oracles.REFERENCE[:2])
def test_published_methods(path, method, key, slack):
    solution, data = solved(path, method=method)
    assert solution.rate.mean() >= data[key].mean() - slack
    if method != "phase_sweep":
        assert solution.history.diff().min() > -1e-10


@pytest.mark.slow
@on(oracles.REFERENCE)
@pytest.mark.parametrize("key", ["rate_best_group", "rate_best_diagonal"])
def test_groups(path, key):
    size = int(oracles.reference(path)[1]["group_size"]) if key == "rate_best_group" else 1
    solution, data = solved(path, group_size=size)
    assert solution.group_size == size
    assert solution.rate.mean() >= data[key].mean() * (1 - 0.005)


@pytest.mark.slow
@on(oracles.REFERENCE[::3])
def test_more_starts_come_nearer(path):
    solution, data = solved(path, group_size=1, starts=16)
    assert solution.rate.mean() >= data["rate_best_diagonal"].mean() * (1 - 0.001)


@on(oracles.REFERENCE)
def test_single_precision(path):
    ch, data = oracles.reference(path)
    single = ch.to(torch.complex64)
    solution = tb.solve(single, data["power"], data["noise"])
    oracles.assert_honest(solution, single, data["power"], data["noise"])
    assert abs(solution.rate.numpy() - data["rate_best"]).max() < 0.01
