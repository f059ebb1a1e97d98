"""The WMMSE step, the phase quantiser and channel ageing."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Capacity, Downlink, Uplink, Wideband

SUM_RATES = {
    "users": Downlink(),
    "weighted": Downlink([2, 1], weights=[1, 2]),
    "cells": Downlink(transmitters=[2, 2], serving=[0, 0, 1], budgets=[1, 3]),
    "uplink": Uplink([1, 3]),
    "capacity": Capacity(),
    "wideband": Wideband(Downlink()),
}


def links(seed, *shape):
    return torch.from_numpy(oracles.gaussian(np.random.default_rng(seed), *shape))


@pytest.mark.parametrize("seed", range(4))
def test_a_wmmse_step_is_the_published_update(seed):
    H, W, weights, power, noise = links(seed, 4, 3).numpy(), links(9, 3, 4).numpy() / 2, [1, 2, 1, 0.5], 2.0, 0.3
    Y = H @ W
    u = np.diag(Y) / ((abs(Y) ** 2).sum(1) + noise)
    w = weights / (1 - (u.conj() * np.diag(Y)).real)

    def precoder(mu):
        return np.linalg.solve(oracles.herm(H) * (w * abs(u) ** 2) @ H + mu * np.eye(3), oracles.herm(H) * (w * u))

    def excess(mu):
        return np.linalg.norm(precoder(mu)) ** 2 - power

    expected = precoder(scipy.optimize.brentq(excess, 0, 1e3, xtol=1e-14) if excess(0) > 0 else 0)
    np.testing.assert_allclose(tb.nn.WMMSEStep()(H, power, noise, W, objective=Downlink(weights=weights)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", SUM_RATES)
def test_wmmse_steps_keep_the_budget_and_climb_to_the_best_precoder(name):
    Heq, W, values = links(0, 2, 3, 3, 4), None, []
    problem = (tb.Channel(Heq, np.zeros((3, 1)), np.zeros((4, 1))), 3, 1, np.zeros((1, 1)))
    for step in range(60):
        W = tb.nn.WMMSEStep()(Heq, 3, 1, W, objective=SUM_RATES[name])
        if step in (0, 1, 2, 59):
            values.append(tb.assess(*problem, objective=SUM_RATES[name], precoder=W).value)
    assert (torch.stack(values).diff(dim=0) > -1e-9).all()
    assert (tb.assess(*problem, objective=SUM_RATES[name]).value - values[-1]).median() < 0.01


@pytest.mark.parametrize("name", SUM_RATES)
@pytest.mark.parametrize("power", [0.3, 300.0])
def test_the_gradient_of_wmmse_steps(name, power):
    def twice(Heq, W, power):
        for _ in range(2):
            W = tb.nn.WMMSEStep()(Heq, power, 1, W, objective=SUM_RATES[name])
        return W

    Heq = links(1, 2, 3, 3, 4)
    W = 0.3 * links(2, *tb.nn.WMMSEStep()(Heq, 1, 1, objective=SUM_RATES[name]).shape)
    oracles.assert_gradient(twice, Heq, W, torch.tensor(power).double())


@pytest.mark.parametrize("case", oracles.hard_channels())
def test_a_wmmse_step_has_finite_gradients(case):
    Heq = tb.Channel(*oracles.hard_channels()[case]).to(torch.complex64).H.clone().requires_grad_()
    W = tb.nn.WMMSEStep()(Heq, [[0], [1], [1e6]], 1)
    (W * torch.randn_like(W)).real.sum().backward()
    assert W.dtype == torch.complex64 and W.isfinite().all() and Heq.grad.isfinite().all()


@pytest.mark.parametrize("bits", [1, 2, 3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_quantiser_takes_the_nearest_state_and_passes_the_gradient(bits, dtype):
    phases, layer = (5 * torch.randn(3, 8, dtype=dtype)).requires_grad_(), tb.nn.PhaseQuantiser(bits)
    states, free = np.exp(2j * np.pi * np.arange(2**bits) / 2**bits), 3 * torch.exp(1j * phases)
    expected = states[abs(oracles.array(free)[..., None] - states).argmin(-1)]
    dense = layer(torch.diag_embed(free))
    for got in (torch.exp(1j * layer(phases)), layer(free), layer(tb.diagonal(free)).entries, dense.sum(-1)):
        np.testing.assert_allclose(oracles.array(got), expected, atol=1e-5)
        (slope,) = torch.autograd.grad((got * got.detach().conj()).imag.sum(), phases, retain_graph=True)
        np.testing.assert_allclose(slope, 1, atol=1e-5)
        tb.assess(oracles.channel(0), 1, 1, tb.diagonal(got), architecture=tb.architectures.Phases(bits))


def test_ageing_keeps_each_links_power_and_has_its_correlation():
    ch = tb.Scenario(elements=16).sample(400).to(torch.complex64)
    later = tb.nn.ChannelAgeing([0.9, -0.3, 1])(ch)
    for name, correlation in zip("HFG", (0.9, -0.3, 1), strict=True):
        old, new = (oracles.array(getattr(each, name)) for each in (ch, later))
        assert np.vdot(old, new) / np.vdot(old, old) == pytest.approx(correlation, abs=0.02)
        assert np.vdot(new, new) / np.vdot(old, old) == pytest.approx(1, abs=0.03)
    assert later.dtype == ch.dtype and torch.equal(later.G, ch.G)


@pytest.mark.parametrize("change", [tb.nn.ChannelAgeing(0.7), lambda ch: tb.noisy_estimate(ch, 0.5)])
def test_the_gradient_counts_that_an_error_grows_with_its_link(change):
    def links_after(F, G):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            later = change(tb.Channel(None, F, G))
        return later.H, later.F, later.G

    oracles.assert_gradient(links_after, links(0, 2, 3, 4), links(1, 2, 2, 4))


def test_the_layers_are_saved_with_a_model(tmp_path):
    layers = torch.nn.Sequential(tb.nn.ChannelAgeing(0.5), tb.nn.PhaseQuantiser(3), tb.nn.WMMSEStep())
    tb.save_model(layers, tmp_path / "layers.pt")
    assert repr(tb.load_model(tmp_path / "layers.pt", classes=[torch.nn.Sequential])) == repr(layers)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tb.nn.WMMSEStep()(links(0, 2, 3), 1, 1, links(0, 2, 3)), r"must be \(..., 3, 2\)"),
        (lambda: tb.nn.WMMSEStep()(links(0, 2, 3), 1, 1, objective=Downlink(utility="maxmin")), "cannot serve"),
        (lambda: tb.nn.WMMSEStep()(links(0, 2, 3), 1, 1, objective=Downlink([2, 1])), "have 3 antennas"),
        (lambda: tb.nn.PhaseQuantiser(0), "bits must be"),
        (lambda: tb.nn.PhaseQuantiser(1)(torch.tensor([torch.nan])), "NaN"),
        (lambda: tb.nn.ChannelAgeing(1.1), "from -1 to 1"),
        (lambda: tb.nn.ChannelAgeing([0.5, 0.5]), "three of them"),
        (lambda: tb.nn.ChannelAgeing(0.5)(links(0, 2, 2)), "expected a tb.Channel"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()
