"""Seeded properties of every method and model, on the channels that break solvers."""

from functools import partial

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles

HARD = oracles.hard_channels()
everything = pytest.mark.parametrize("name", oracles.METHODS + oracles.MODELS)


def solver(name):
    if name in oracles.MODELS:
        return tb.load_model(name)
    return partial(tb.solve, method=name, **({"max_iterations": 3} if name == "mm" else {}))


@everything
@pytest.mark.parametrize("case", HARD)
def test_feasible_finite_and_honest_from_zero_power_to_100_db(name, case):
    ch, power = tb.Channel(*HARD[case]), np.array([0, 1e-6, 1, 1e4, 1e10])[:, None]
    solution = solver(name)(ch, power, 1)
    oracles.assert_honest(solution, ch, power, 1, solution.group_size)
    assert solution.history.isfinite().all()
    assert not solution.streams[0].any()
    if name == "fast":
        assert solution.converged.all()
    if name in ("fast", "mm", "elementwise"):
        nearby = tb.solve(ch, power, 1, group_size=solution.group_size, start=solution, max_iterations=2)
        assert ((nearby.rate - solution.rate)[solution.converged] <= (1e-4 if name == "fast" else 0.05)).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in HARD if case != "M = 1"])
def test_groups_of_two(case):
    ch, power = tb.Channel(*HARD[case]), np.array([0, 1e-6, 1, 1e10])[:, None]
    for name in ("fast", "mm", "low_complexity", "configurator"):
        oracles.assert_honest(solver(name)(ch, power, 1, group_size=2), ch, power, 1, 2)


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD)
def test_the_default_is_not_beaten(case):
    ch, power = tb.Channel(*HARD[case]), np.array([1e-6, 1, 1e4, 1e10])[:, None]
    rate = tb.solve(ch, power, 1).rate
    for options in ({"method": "phase_sweep"}, {"start": "random", "starts": 4}):
        assert (tb.solve(ch, power, 1, **options).rate - rate <= 0.01 * rate.clamp_max(1)).all()


@pytest.mark.slow
@everything
@pytest.mark.parametrize("case", ["blocked", "line of sight", "F = G", "one receive antenna", "many antennas"])
def test_units_and_precision_change_no_rate(name, case):
    ch, run = tb.Channel(*HARD[case]), solver(name)
    expected = run(ch, 10, 1).rate.detach()
    # On a blocked link the phase sweep zigzags chaotically, so rounding moves its stop (docs/methods.md). Powers of two
    # rescale without rounding.
    rounding = 2e-3 if (name, case) == ("phase_sweep", "blocked") else 1e-5
    for direct, share, slack in ((1e-6, 1e-2, rounding), (1e9, 1e-8, rounding), (2.0**-40, 2.0**-40, 1e-12)):
        scaled = tb.Channel(ch.H * direct, ch.F * share, ch.G * direct / share)
        np.testing.assert_allclose(run(scaled, 0.625, direct**2 / 16).rate.detach(), expected, rtol=0, atol=slack)
    single = tb.Channel(ch.H * 1e-6, ch.F * 1e-2, ch.G * 1e-4).to(torch.complex64)
    solution = run(single, 0.1, 1e-14)
    oracles.assert_honest(solution, single, 0.1, 1e-14, solution.group_size)
    np.testing.assert_allclose(solution.rate.detach(), expected, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "case"), oracles.paired(oracles.METHODS + oracles.MODELS, ["blocked", "real", "many antennas"])
)
def test_no_tensor_lands_on_the_default_device(name, case):
    """With the default device set to `meta`, a tensor made without the input's device fails as it would under CUDA."""
    ch, run = tb.Channel(*HARD[case]), solver(name)
    ch.F.requires_grad_(name == "unrolled")
    with torch.device("meta"):
        solution = run(ch, [[1.0]] * 8, "1W")
        warm = tb.solve(ch, 1, 1, start=solution, starts=2, allocation="uniform")
        tensors = [solution.rate, solution.precoder, solution.history, solution.theta, warm.theta, warm.equivalent(ch)]
        tensors += [tb.solve(ch, 1, 1, method="random").susceptance()]
        tensors += [tb.waterfill(solution.rate, 1), tb.capacity(ch.H, 1, 1), *tb.takagi(solution.theta)]
        tensors += [tb.noisy_estimate(ch, 0.5).F, tb.Scenario().sample(1).F]
    assert {tensor.device.type for tensor in tensors} == {"cpu"}
    oracles.assert_honest(solution, ch, 1, 1, solution.group_size)
