import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.soundings import true_rate

both = pytest.mark.parametrize("rice_factor", [None, 3])


def error(estimate, ch, size=None):
    """Relative, in the link through a surface that was not sounded."""
    theta = tb.sound(ch, 1, 1, 1, seed=99, group_size=size).patterns[0].numpy()
    true = oracles.equivalent(ch, theta)
    return np.linalg.norm(oracles.equivalent(estimate, theta) - true) / np.linalg.norm(true)


@pytest.mark.slow
@both
@pytest.mark.parametrize("make", [oracles.channel, oracles.coupled_channel])
@pytest.mark.parametrize("size", [8, 4, 1])
def test_enough_clean_pilots_give_the_link_of_their_architecture(rice_factor, make, size):
    ch = make(size, (2,))
    estimate = tb.estimate(tb.sound(ch, 24, 1, 0, group_size=size), rice_factor)
    assert error(estimate, ch, size) < 1e-4
    if size < 8 and ch.coupling is None:
        assert error(estimate, ch) > 0.1


@both
def test_measurements_with_lossy_patterns_of_each_channels_own(rice_factor):
    rng, ch = np.random.default_rng(0), oracles.channel(0, (2, 2))
    patterns = oracles.passive(rng, 2, 30, 8)
    received = np.stack([oracles.equivalent(ch, patterns[:, t]) for t in range(30)], -3)
    sounding = tb.Sounding(received + 1e-4 * oracles.gaussian(rng, *received.shape), patterns, "1W", "10nW")
    assert error(tb.estimate(sounding, rice_factor), ch) < 1e-3


def test_what_is_known_of_the_elements_passes_to_the_estimate():
    ch = tb.Channel(
        *oracles.links(0), oracles.coupling(np.random.default_rng(0), 8), frequencies=[1e9] * 3, impedance=75
    )
    estimate = tb.estimate(tb.sound(ch.to(torch.complex64), 4, 1, 1))
    assert (estimate.dtype, estimate.impedance, estimate.frequencies) == (torch.complex64, 75, 1e9)
    np.testing.assert_allclose(estimate.coupling, ch.coupling, atol=1e-7)


# The gaps are those of a plain ridge estimator with one grid search, from another implementation.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("rice_factor", "count", "power", "gap"), [(None, 8, 1e-3, 9.51), (None, 48, 1e-3, 0.65), (3, 16, 0.1, 1.2)]
)
def test_the_gap_to_the_exact_channel(rice_factor, count, power, gap):
    scenario = tb.Scenario(elements=32)
    ch, budget = scenario.sample(24, seed=5), (power, scenario.noise)
    estimate = tb.estimate(tb.sound(ch, count, *budget), rice_factor)
    assert 0 < true_rate(ch, ch, *budget) - true_rate(ch, estimate, *budget) < gap + 0.15


@pytest.mark.parametrize("changes", [{"users": 4, "rx_antennas": 1}, {"users": 2, "rx_antennas": 2, "uplink": True}])
def test_the_rician_estimator_finds_each_users_wave(changes):
    scenario = tb.Scenario(elements=32, rice_factor=30, **changes)
    ch = scenario.sample(6)
    sounding = tb.sound(ch, 16, 0.01, scenario.noise)
    assert error(tb.estimate(sounding, 30), ch) < 0.15 < 0.3 < error(tb.estimate(sounding), ch)


def test_a_pure_line_of_sight_needs_few_patterns():
    ch, budget = tb.Scenario(elements=32, rice_factor=float("inf")).sample(4), (1, 8e-14)
    estimate = tb.estimate(tb.sound(ch, 8, *budget), float("inf"))
    assert true_rate(ch, estimate, *budget) > true_rate(ch, ch, *budget) - 0.05


def test_one_antenna_at_each_end_keeps_its_waves():
    ch, budget = tb.Scenario(elements=32, rx_antennas=1, tx_antennas=1).sample(12), (0.01, 8e-14)
    sounding = tb.sound(ch, 16, *budget)
    assert true_rate(ch, tb.estimate(sounding, 3), *budget) > true_rate(ch, tb.estimate(sounding), *budget) + 2


def test_a_wrong_rice_factor_costs_little_on_rayleigh_links():
    ch = oracles.channel(0, (6,), 4, 4, 16)
    sounding = tb.sound(ch, 14, 100, 1)
    assert error(tb.estimate(sounding, 3), ch) < 1.05 * error(tb.estimate(sounding), ch)


@both
def test_units_and_the_rest_of_the_batch_change_nothing(rice_factor):
    sounding = tb.sound(tb.Scenario(elements=8).sample(3), 6, 0.01, 8e-14)
    whole = tb.estimate(sounding, rice_factor)
    alone = tb.estimate(tb.Sounding(1e9 * sounding.received[1], sounding.patterns, 1e-20, 8e-14), rice_factor)
    assert error(tb.Channel(alone.H / 1e9, alone.F / 1e9, alone.G), whole[1]) < 1e-6


@pytest.mark.slow
@both
@pytest.mark.parametrize("case", oracles.hard_channels())
def test_hard_channels_are_estimated_to_within_the_noise(rice_factor, case):
    ch = tb.Channel(*oracles.hard_channels()[case])
    sounding = tb.sound(ch, 12, 1, 0 if case == "all zero" else 0.03)
    estimate, theta = tb.estimate(sounding, rice_factor), sounding.patterns[0].numpy()
    assert np.abs(oracles.equivalent(estimate, theta) - oracles.equivalent(ch, theta)).max() < 0.6


@both
def test_its_gradient_is_that_of_finite_differences(rice_factor):
    ch = tb.Scenario(elements=6, rx_antennas=2, tx_antennas=3).sample(2)
    X, change = torch.randn(2, 8, 6, 6, dtype=torch.complex128)

    def power_through_the_identity(step):
        estimate = tb.estimate(tb.sound(ch, tb.nn.Projection()(X + step * change), 0.01, 8e-14), rice_factor)
        return 1e10 * (estimate.H + estimate.F @ estimate.G.mH).abs().square().sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    power_through_the_identity(step).backward()
    expected = (power_through_the_identity(1e-6) - power_through_the_identity(-1e-6)) / 2e-6
    assert step.grad.item() == pytest.approx(expected.item(), rel=1e-4)
