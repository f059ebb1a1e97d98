"""The two paths that search in single precision lose nothing to it."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles

POWERS = torch.tensor([[0], [1e-30], [1e-4], [1], [1e4], [1e12]], dtype=torch.float64)


def large(case):
    H, F, G = oracles.links(0, (2,), 7, 8, 24)
    weak = np.logspace(0, -6, 7)[:, None]
    return {
        "plain": (H, F, G),
        "blocked": (None, F, G),
        "weak streams": (H * weak, F * weak, G),
        "rank one": (None, F[:, :1] * np.ones((7, 1)), G),
        "odd units": (H, F * 1e60, G * 1e-60),
    }[case]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "blocked", "weak streams", "rank one", "odd units"])
def test_large_blocks(case):
    ch = tb.Channel(*large(case))
    solution, best = tb.solve(ch, POWERS, 1), tb.solve(ch, POWERS, 1, tolerance=1e-9)
    oracles.assert_feasible(solution.theta)
    assert solution.converged.all() and (solution.history.diff() >= -1e-9).all()
    assert (best.rate - solution.rate <= 1e-3 * best.rate.clamp_max(1)).all()
    oracles.assert_honest(solution[3], ch, 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize("scale", [1, 1e60])
def test_many_small_blocks(size, scale):
    H, F, G = oracles.links(1, (4,), 3, 3, 48)
    ch = tb.Channel(H, F * scale, G / scale)
    solution, best = (tb.solve(ch, POWERS, 1, group_size=size, starts=starts) for starts in (None, 4))
    assert solution.converged.all()
    assert (solution.rate.mean(1) >= 0.995 * best.rate.mean(1)).all()
    oracles.assert_honest(solution[3], ch, 1, 1, size)
