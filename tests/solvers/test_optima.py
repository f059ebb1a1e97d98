"""Problems whose nearest optimum is far from the best."""

import pytest
import torch

import torchbdris as tb
from torchbdris.objectives import Constrained, Downlink, Wideband

NOISE = tb.Scenario().noise
USERS = {"elements": 16, "users": 4, "rx_antennas": 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weights", "options"),
    [([1, 0.1, 1, 1], {}), ([0.05, 1, 1, 0.05], {"group_size": 1}), ([1, 1, 0.1, 1], {"method": "none"})],
)
def test_a_user_of_small_weight_is_switched_off_where_that_pays(weights, options):
    ch, kept = tb.Scenario(**USERS).sample(16), [user for user, weight in enumerate(weights) if weight == 1]
    without = tb.solve(tb.Channel(ch.H[:, kept], ch.F[:, kept], ch.G), "20dBm", NOISE, objective=Downlink(), **options)
    weighted = tb.solve(ch, "20dBm", NOISE, objective=Downlink(weights=weights), **options)
    assert (without.value - weighted.value).max() < 0.05


def with_a_weak_user(rows=1, **keys):
    ch, gains = tb.Scenario(**USERS, **keys).sample(2, seed=1), torch.tensor([[1e-3]] * rows + [[1]] * (4 - rows))
    return tb.Channel(ch.H * gains, ch.F * gains, ch.G), "40dBm", NOISE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "architecture"),
    [
        ({}, None),
        ({"users": [2, 2]}, None),
        ({"precoding": "dpc"}, None),
        ({"per_antenna": True}, None),
        ({"transmitters": [2, 2]}, None),
        ({}, tb.architectures.Active("0dBm", NOISE)),
    ],
)
def test_max_min_rates_are_equal_with_one_weak_user(options, architecture):
    problem, objective = with_a_weak_user(options.get("users", [1])[0]), Downlink(utility="maxmin", **options)
    rates = tb.solve(*problem, objective=objective, architecture=architecture, starts=1, tolerance=1e-4).user_rates
    assert (rates.amax(1) - rates.amin(1)).max() < 1e-4 and rates.min() > 0.5


@pytest.mark.slow
def test_the_multipliers_reach_the_value_of_power_control_with_one_weak_user():
    fair, problem = Downlink(utility="maxmin"), with_a_weak_user()
    exact, searched = (tb.solve(*problem, objective=x).value for x in (fair, Constrained(fair, min_rate=0.1)))
    assert (exact - searched).abs().max() < 2e-3
    ch = problem[0][:, None]
    assert (exact - tb.solve(ch, *problem[1:], objective=Wideband(fair)).value).abs().max() < 2e-3
