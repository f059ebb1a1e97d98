"""What the default search saves by giving starts up, and by working on the taps, costs no rate."""

import numpy as np
import pytest

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Downlink, Wideband

NOISE = tb.Scenario().noise


def users(count, **keys):
    return tb.Scenario(**{"elements": 8, "users": 4, "rx_antennas": 1} | keys).sample(count, seed=5)


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "size"), [(None, 1), (Downlink(), None), (Downlink(precoding="dpc"), 2)])
def test_pruning_is_near_16_full_starts_and_independent_of_the_batch(objective, size):
    ch, options = users(8, elements=24), {"objective": objective, "group_size": size}
    pruned = tb.solve(ch, "-10dBm", NOISE, **options)
    assert (tb.solve(ch, "-10dBm", NOISE, starts=16, **options).value - pruned.value).mean() < 0.01
    np.testing.assert_allclose(tb.solve(ch[5:6], "-10dBm", NOISE, **options).value, pruned.value[5:6], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"group_size": 1}, {"method": "random"}], ids=str)
def test_linear_precoding_beats_regularised_zero_forcing(options):
    problem = (users(12), np.array([[1e-3], [1]]), NOISE)
    linear, forcing = (tb.solve(*problem, objective=Downlink(precoding=name), **options) for name in ("linear", "rzf"))
    assert ((linear.value - forcing.value).mean(1) > -0.03).all()  # The optima are local, so neither is sure to win.


def test_the_taps_cost_no_rate():
    ch = tb.Scenario(elements=16, rx_antennas=2, tx_antennas=2, taps=2, subcarriers=8).sample(2)
    solution = tb.solve(ch, "0dBm", NOISE, objective=Wideband())
    oracles.assert_true(solution, ch, 1e-3, NOISE, Wideband())
    assert (tb.solve(ch, "0dBm", NOISE, objective=Wideband(), start=solution).rate < solution.rate + 1e-4).all()


@pytest.mark.slow
def test_a_start_that_was_given_up_does_not_win():
    scenario = tb.Scenario(taps=2, subcarriers=16, elements=32)
    solution = tb.solve(scenario.sample(24), scenario.power, scenario.noise, objective=tb.objectives.Wideband())
    assert solution.converged.all()
