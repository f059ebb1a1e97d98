import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles

HARD = oracles.hard_channels()


@pytest.mark.parametrize("path", oracles.REFERENCE, ids=lambda path: path.stem)
def test_reference(path):
    ch, data = oracles.reference(path)
    bound = tb.upper_bound(ch, data["power"], data["noise"]).numpy()
    assert (bound - data["rate_upper_bound"]).mean() <= 0.01
    assert (bound >= data["rate_best_nonreciprocal"] - 1e-9).all()


def assert_valid(ch, power, size):
    best = tb.solve(ch, power, 1, group_size=size, reciprocal=False, starts=8).rate
    bounds = [tb.upper_bound(ch, power, 1, size, max_iterations=limit) for limit in (0, 1, 3, 200)]
    assert all((bound >= best).all() and bound.isfinite().all() for bound in bounds)
    assert (bounds[-1] <= bounds[0]).all() and (bounds[-1] <= tb.upper_bound(ch, power, 1)).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD)
def test_valid_wherever_it_stops(case):
    assert_valid(tb.Channel(*HARD[case]), torch.tensor([[0], [1e-4], [1e6]]), None)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_valid_on_random_and_badly_scaled_channels(seed):
    rng = np.random.default_rng(seed)
    H, F, G = oracles.links(seed, (2,), *rng.integers(1, 4, 2), 4)
    scale = 10 ** rng.uniform(-30, 30)
    F = F * 10 ** rng.uniform(-3, 3, 4) * scale
    assert_valid(tb.Channel(H * 10 ** rng.uniform(-6, 3), F, G / scale), 1, [1, 2, 4][seed % 3])


def test_tight_for_one_antenna():
    H, F, G = oracles.links(0, (5,), 1, 1, 8)
    for size in (1, 2, 8):
        f, g = (np.linalg.norm(link.reshape(5, -1, size), axis=2) for link in (F, G))
        expected = np.log2(1 + 3 * (abs(H[:, 0, 0]) + (f * g).sum(1)) ** 2)
        np.testing.assert_allclose(tb.upper_bound(tb.Channel(H, F, G), 3, 1, size), expected, atol=1e-4)
