"""The accuracy that the documentation promises, on channels that other solvers have solved."""

import pytest
import torch

import torchbdris as tb
from tests import oracles

pytestmark = pytest.mark.parametrize("path", oracles.REFERENCE, ids=lambda path: path.stem)


def solved(path, **options):
    ch, data = oracles.reference(path)
    solution = tb.solve(ch, data["power"], data["noise"], **options)
    oracles.assert_honest(solution, ch, data["power"], data["noise"], solution.group_size)
    return solution, data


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
def test_published_methods(path, method, key, slack):
    solution, data = solved(path, method=method)
    assert solution.rate.mean() >= data[key].mean() - slack
    if method != "phase_sweep":
        assert solution.history.diff().min() > -1e-10


@pytest.mark.sweep
@pytest.mark.parametrize(("starts", "slack"), [(None, 0.005), (16, 0.001)])
@pytest.mark.parametrize("key", ["rate_best_group", "rate_best_diagonal"])
def test_groups(path, key, starts, slack):
    size = int(oracles.reference(path)[1]["group_size"]) if key == "rate_best_group" else 1
    solution, data = solved(path, group_size=size, starts=starts)
    assert solution.group_size == size
    assert solution.rate.mean() >= data[key].mean() * (1 - slack)


def test_single_precision(path):
    ch, data = oracles.reference(path)
    single = ch.to(torch.complex64)
    solution = tb.solve(single, data["power"], data["noise"])
    oracles.assert_honest(solution, single, data["power"], data["noise"])
    assert abs(solution.rate.numpy() - data["rate_best"]).max() < 0.01
