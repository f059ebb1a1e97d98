"""Wrappers, subclasses and a user's own functions: what is asked for is what is solved."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Average, Capacity, Custom, Downlink, Uplink, Wideband

NOISE = tb.Scenario().noise
BASES = pytest.mark.parametrize("base", [Capacity, Downlink, Uplink])


def first_antenna(Heq, W):
    return (1 + (Heq @ W)[..., 0, :].abs().square().sum(-1)).log2()


def best_for_the_first_antenna(ch, base):
    """One transmit antenna, so that every objective has the same budget."""
    assert ch.tx_antennas == 1 or base is not Uplink
    return tb.solve(tb.Channel(ch.H[..., :1, :], ch.F[..., :1, :], ch.G), 3, 1).rate


@BASES
@pytest.mark.parametrize("method", ["value", "user_rates"])
@pytest.mark.parametrize("wrapper", [None, Average])
def test_a_subclass_gets_its_own_meaning_maximised(base, method, wrapper):
    overrides = {
        "value": lambda self, Heq, W: first_antenna(Heq, W),
        "user_rates": lambda self, Heq, W: first_antenna(Heq, W)[..., None],
    }
    objective = type("First", (base,), {method: overrides[method]})()
    ch = oracles.channel(0, (2, 1), 2, 1 if base is Uplink else 2, 6)
    solution = tb.solve(ch, 3, 1, objective=wrapper(objective) if wrapper else objective, starts=2)
    np.testing.assert_allclose(solution.value.flatten(), best_for_the_first_antenna(ch, base).flatten(), atol=1e-3)
    assert "First" in str(solution.objective)


@BASES
def test_a_subclass_keeps_to_its_own_constraint(base):
    class OneAntenna(base):
        def feasible(self, W):
            W = W * (torch.arange(W.shape[-2]) == 0)[:, None]
            return W / torch.linalg.matrix_norm(W, keepdim=True)

    ch = oracles.channel(1, (2,), 1, 2, 6)
    solution = tb.solve(ch, 3, 1, objective=OneAntenna(), starts=2)
    assert not solution.precoder[:, 1].any()
    alone = tb.solve(tb.Channel(ch.H[..., :1], ch.F, ch.G[:, :1]), 3, 1)
    np.testing.assert_allclose(solution.rate, alone.rate, atol=1e-3)


def test_a_wrappers_subclass_gets_its_own_value_maximised():
    class FirstSubcarrier(Wideband):
        def value(self, Heq, W):
            return oracles.determinant_rate(Heq[:, 0], W[:, 0])

    ch = oracles.channel(2, (2, 2), 2, 2, 6)
    solution = tb.solve(ch, 3, 1, objective=FirstSubcarrier(), starts=2)
    np.testing.assert_allclose(solution.value, tb.solve(ch[:, 0], 6, 1).rate, atol=1e-3)


def test_a_subclass_is_its_own_in_models_assessments_and_circuits():
    class First(Capacity):
        def value(self, Heq, W):
            return first_antenna(Heq, W)

    ch = oracles.channel(3, (2,), 3, 2, 6)
    best, usual = best_for_the_first_antenna(ch, Capacity), tb.solve(ch, 3, 1)
    solution = tb.solve(ch, 3, 1, objective=First(), starts=2)
    exact = [tb.assess(ch, 3, 1, solution.theta, objective=First()), tb.realise(solution, ch, objective=First())]
    for result in exact:
        np.testing.assert_allclose(result.value, best, atol=2e-3)
    learned = tb.nn.UnrolledSolver(layers=12)(ch, 3, 1, objective=First())
    assert (learned.value > tb.assess(ch, 3, 1, usual.theta, objective=First()).value).all()
    with pytest.raises(ValueError, match="cannot serve"):
        tb.solve(ch, 3, 1, objective=First(), method="mm")
    with pytest.raises(ValueError, match="must be passed in"):
        tb.realise(solution, ch)


@pytest.mark.parametrize("wrapper", [Wideband, Average])
def test_a_wrapped_function_is_averaged(wrapper):
    ch = oracles.channel(4, (2, 3), 2, 2, 6)
    own, ours = (tb.solve(ch, 2, 1, objective=each) for each in (wrapper(Custom(oracles.determinant_rate)), wrapper()))
    oracles.assert_true(own, ch, 2, 1, wrapper())
    np.testing.assert_allclose(own.value, ours.value, atol=1e-3)
    assert wrapper(Capacity()).describe() == ours.objective


@pytest.mark.parametrize("inner", [Downlink(), Downlink([1, 2], "dpc"), Uplink()], ids=str)
def test_equal_subcarriers_do_as_one(inner):
    one = oracles.channel(5, (2, 1), 3, 3, 6)
    ch = tb.Channel(*(link.expand(-1, 3, -1, -1) for link in (one.H, one.F, one.G)))
    expected = tb.solve(one[:, 0], 20, 1, objective=inner).value
    np.testing.assert_allclose(tb.solve(ch, 20, 1, objective=Wideband(inner)).value, expected, atol=1e-3)


@pytest.mark.slow
def test_rates_are_averaged_before_they_are_valued():
    """Each user hears one subcarrier alone, so the minimum on each of them is zero."""
    H = np.array([[[2], [0]], [[0], [1]]])
    ch, fair = tb.Channel(H, np.zeros((2, 2, 1)), np.zeros((2, 1, 1))), Downlink(utility="maxmin")
    assert tb.solve(ch, 5, 1, objective=Average(fair), starts=1).value == pytest.approx(np.log2(6) / 2, abs=1e-4)
    assert tb.solve(ch, 5, 1, objective=Wideband(fair), starts=1).value == pytest.approx(np.log2(9) / 2, abs=1e-4)


def test_a_wrapped_functions_tensors_follow_their_subcarriers():
    ch, weights = oracles.channel(6, (2, 2), 2, 2, 6), torch.eye(2, dtype=torch.float64)
    weighted = Custom(lambda Heq, W, weight: weight * oracles.determinant_rate(Heq, W), weights)
    solution = tb.solve(ch, 3, 1, objective=Average(weighted), starts=2)
    np.testing.assert_allclose(2 * solution.value, tb.solve(ch[[0, 1], [0, 1]], 3, 1).rate, atol=1e-3)


@pytest.mark.parametrize(("inner", "message"), [(Wideband(), "already shares"), (Downlink, "wraps an instance")])
def test_what_cannot_be_wrapped(inner, message):
    with pytest.raises(ValueError, match=message):
        Average(inner)


@pytest.mark.slow
@pytest.mark.parametrize("power", ["-10dBm", "10dBm", "30dBm"])
def test_a_sum_rate_of_ones_own_matches_ours(power):
    problem = (tb.Scenario(elements=32, users=4, rx_antennas=1).sample(12, seed=2), power, NOISE)
    own, ours = (tb.solve(*problem, objective=each) for each in (Custom(oracles.sum_rate), Downlink()))
    Heq = oracles.equivalent(problem[0], own.theta.numpy())
    np.testing.assert_allclose(own.value, oracles.downlink_rates(Heq, own.precoder.numpy(), NOISE).sum(-1))
    assert (ours.value - own.value).mean() < 0.05
