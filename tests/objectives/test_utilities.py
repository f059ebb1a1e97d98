"""How a downlink's rates are valued, and its budget for each antenna."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Average, Downlink


def without_interference(gains):
    """Each user hears one antenna, and the surface nobody."""
    count = len(gains)
    return tb.Channel(np.diag(np.sqrt(gains)), np.zeros((count, 2)), np.zeros((count, 2)))


@pytest.mark.parametrize("precoding", ["linear", "dpc"])
def test_maxmin_inverts_the_gains_of_separate_users(precoding):
    gains = np.array([0.2, 1, 30])
    solution = tb.solve(
        without_interference(gains), 5, 1, objective=Downlink(None, precoding, utility="maxmin"), starts=1
    )
    np.testing.assert_allclose(solution.value, np.log2(1 + 5 / (1 / gains).sum()), atol=1e-5)
    assert solution.value == solution.user_rates.min()


def test_proportional_fairness_matches_a_grid():
    gains, weights, first = np.array([0.2, 30]), np.array([3, 1]), np.linspace(0, 5, 20001)[1:-1]
    values = np.log(np.log2(1 + gains * np.stack([first, 5 - first], -1))) @ weights
    objective = Downlink(weights=weights.tolist(), utility="proportional")
    assert tb.solve(without_interference(gains), 5, 1, objective=objective).value == pytest.approx(
        values.max(), abs=1e-5
    )


def test_one_user_gets_every_antenna_in_phase_at_its_limit():
    H, F, G = oracles.links(0, (2,), 1, 3, 2)
    solution = tb.solve(tb.Channel(H, F, G), 6, 1, objective=Downlink(per_antenna=True), method="none")
    np.testing.assert_allclose(solution.rate, np.log2(1 + 2 * abs(H).sum((1, 2)) ** 2), atol=1e-5)
    np.testing.assert_allclose(abs(solution.precoder.numpy()) ** 2, 2, rtol=1e-6)


def test_a_user_who_cannot_be_reached_shows_in_the_value():
    ch = without_interference([0, 1])
    assert tb.solve(ch, 1, 1, objective=Downlink(utility="maxmin"), starts=1).value == 0
    assert tb.solve(ch, 1, 1, objective=Downlink(utility="proportional"), starts=1).value == -np.inf
    ignored = tb.solve(ch, 3, 1, objective=Downlink(weights=[0, 1], utility="proportional"), starts=1)
    assert ignored.value == pytest.approx(np.log(2), abs=1e-5)


def test_each_utility_wins_by_its_own_measure():
    problem = (oracles.channel(1, (2,), 3, 3, 6), 2, 1)
    objectives = [Downlink(utility=name) for name in ("sum", "maxmin", "proportional")]
    solutions = [tb.solve(*problem, objective=each) for each in objectives]
    for objective, own in zip(objectives, solutions, strict=True):
        for other in solutions:
            assert (
                tb.assess(*problem, other, objective=objective, precoder=other.precoder).value <= own.value + 1e-5
            ).all()


@pytest.mark.slow
def test_the_gradient_under_a_budget_for_each_antenna():
    H, F, G = map(torch.from_numpy, oracles.links(1, (1,), 2, 3, 4))
    direction, options = torch.randn_like(F), {"objective": Downlink(per_antenna=True), "starts": 1}
    best = tb.solve(tb.Channel(H, F, G), 4, 1, **options)

    def value(t):
        return tb.solve(tb.Channel(H, F + t * direction, G), 4, 1, start=best, tolerance=1e-12, **options).value.sum()

    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(value(t), t)
    assert slope.item() == pytest.approx((value(1e-2) - value(-1e-2)).item() / 2e-2, abs=5e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"utility": "fair"}, "sum, maxmin, proportional"),
        ({"utility": "maxmin", "weights": [1, 2]}, "weights do not apply"),
        ({"per_antenna": "no"}, "per_antenna"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        Downlink(**options)


@pytest.mark.slow
@pytest.mark.parametrize("precoding", ["linear", "rzf"])
def test_each_sample_of_an_average_has_its_own_busiest_antenna(precoding):
    ch, objective = oracles.channel(2, (3,), 2, 3, 2), Downlink(precoding=precoding, per_antenna=True)
    shared, each = (tb.solve(ch, 2, 1, objective=one, method="none") for one in (Average(objective), objective))
    assert shared.converged and shared.value.item() == pytest.approx(each.value.mean().item(), abs=1e-5)


@pytest.mark.parametrize(
    "objective", [Downlink(None, "dpc", per_antenna=True), Downlink([2, 1], per_antenna=True)], ids=str
)
def test_a_budget_for_each_antenna_converges_at_high_snr(objective):
    solution = tb.solve(oracles.channel(3, (2,), 3, 4, 4), 1e4, 1, objective=objective, starts=1, max_iterations=150)
    assert solution.converged.all()
