import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.soundings import true_rate


@pytest.fixture(scope="module")
def model():
    return tb.load_model("pilots").requires_grad_(False)


def gain(model, scenario, channels, count, power, rice_factor):
    """Over an estimator with random patterns."""
    ch, budget = scenario.sample(channels, seed=11), (power, scenario.noise)
    solution = model(tb.sound(ch, model.patterns(count, ch.elements), *budget), *budget)
    oracles.assert_feasible(solution.theta, ch.elements)
    ours = oracles.capacity(oracles.equivalent(ch, solution.theta.numpy()), *budget).mean()
    return ours - true_rate(ch, tb.estimate(tb.sound(ch, count, *budget), rice_factor), *budget)


@pytest.mark.slow
def test_it_beats_the_rician_estimator_on_few_pilots(model):
    assert np.mean([gain(model, tb.Scenario(elements=32), 40, 8, power, 3) for power in (1e-3, 0.1)]) > 0.3


def test_it_invents_no_line_of_sight(model):
    assert gain(model, tb.Scenario(elements=32, rice_factor=0), 8, 32, 1e-3, None) > -0.3


@pytest.mark.parametrize(("antennas", "elements"), [(1, 6), (4, 16)])
@pytest.mark.parametrize("noise", [1, 1e6])
def test_pilots_that_tell_nothing_promise_no_strong_path(model, antennas, elements, noise):
    ch = tb.Channel(*oracles.links(0, (16,), antennas, antennas, elements)).to(torch.complex64)
    sounding = tb.sound(ch, 2, 1, noise)
    found = tb.estimate(sounding, 3)
    assert (found.F.abs().amax((1, 2)) * found.G.abs().amax((1, 2))).max() < sounding.received.abs().max()
    assert model(sounding, 1, noise).rate.max() < 10 * antennas


@pytest.mark.parametrize(("count", "elements", "size"), [(1, 4, None), (8, 32, None), (50, 6, 2), (3, 40, 1)])
def test_its_patterns_are_feasible_at_any_size_and_carry_gradients(count, elements, size):
    model = tb.nn.PilotSolver()
    patterns = model.patterns(count, elements, size)
    assert patterns.shape == (count, elements, elements)
    oracles.assert_feasible(patterns.detach(), size or elements)
    patterns[0].real.sum().backward()
    gradient = torch.cat([each.grad.flatten() for each in model.parameters() if each.grad is not None])
    assert gradient.isfinite().all() and gradient.any()


def test_its_groups_are_those_that_were_sounded(model):
    sounding = tb.sound(oracles.channel(0), 6, 9, 1, group_size=4)
    assert model(sounding, 9, 1).group_size == 4 and model(sounding, 9, 1, group_size=2).group_size == 2
    with pytest.raises(ValueError, match="patterns have groups of 4, so they cannot serve groups of 8"):
        model(sounding, 9, 1, group_size=8)


@pytest.mark.parametrize("objective", [None, tb.objectives.Downlink()])
@pytest.mark.parametrize("make", [oracles.channel, oracles.coupled_channel])
def test_with_clean_pilots_it_is_the_unrolled_block_on_the_truth(model, objective, make):
    ch, power = make(0, (2,)), np.array([[3.0], [30.0]])
    sounding = tb.sound(ch, 24, 1, 1e-9)
    solution = model(sounding, power, 1, objective=objective)
    true = tb.assess(ch, power, 1, solution, precoder=solution.precoder)
    np.testing.assert_allclose(solution.rate, true.rate, atol=1e-2)
    block = tb.nn.UnrolledSolver(model.layers)
    block.steps = model.steps
    # Pilots leave one complex scale open, and the free part of the block's start depends on it.
    scale = (tb.estimate(sounding).F / ch.F).mean((1, 2), keepdim=True)
    same = tb.Channel(ch.H, ch.F * scale, ch.G / scale.conj(), coupling=ch.coupling)
    np.testing.assert_allclose(true.rate, block(same, power, 1, objective=objective).rate, atol=0.05)


def test_the_gradient_of_the_true_rate_is_that_of_finite_differences():
    model, ch = tb.load_model("pilots").double(), tb.Scenario(elements=10, rx_antennas=2, tx_antennas=2).sample(2)
    budget, parameters = (0.01, 8e-14), list(model.parameters())
    changes = [torch.randn_like(each) for each in parameters]

    def rate(step):
        for parameter, change in zip(parameters, changes, strict=True):
            parameter.data += step * change
        return tb.assess(ch, *budget, model(tb.sound(ch, model.patterns(6, 10), *budget), *budget)).rate.sum()

    slope = sum((x * y).sum() for x, y in zip(torch.autograd.grad(rate(0), parameters), changes, strict=True))
    assert slope.item() == pytest.approx((rate(1e-7) - rate(-2e-7)).item() / 2e-7, rel=1e-3)


def test_a_run_named_like_a_shipped_model_is_not_hidden(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tb.save_model(tb.nn.UnrolledSolver(2), tmp_path / "pilots/model.pt")
    with pytest.raises(ValueError, match=r"Write \./pilots"):
        tb.load_model("pilots")
    assert tb.load_model("./pilots").layers == 2
