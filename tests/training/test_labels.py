"""Supervised labels: one surface among the many that reach the optimum."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.training import Task, labels, supervised_loss

kinds, surfaces = tb.objectives, tb.architectures
TIGHT = {"tolerance": 1e-14, "max_iterations": 2000}


def blocked(ch):
    return tb.Channel(None, ch.F, ch.G)


CASES = {
    "connected": (oracles.channel(0, m=12), kinds.Capacity(), surfaces.Groups()),
    "groups": (oracles.channel(1, m=12), kinds.Capacity(), surfaces.Groups(6)),
    "unequal": (oracles.channel(2, m=12), kinds.Capacity(), surfaces.Groups([7, 5])),
    "non-reciprocal": (oracles.channel(3), kinds.Capacity(), surfaces.Groups(reciprocal=False)),
    "blocked": (blocked(oracles.channel(4, nr=1)), kinds.Capacity(), surfaces.Groups()),
    "coupled": (oracles.coupled_channel(5), kinds.Capacity(), surfaces.Groups()),
    "two surfaces": (oracles.chained_channel(9, nr=1, surfaces=(7, 5)), kinds.Capacity(), surfaces.Groups()),
    "users": (oracles.channel(6, nr=2), kinds.Downlink(), surfaces.Groups()),
    "uplink": (oracles.channel(7), kinds.Uplink(), surfaces.Groups()),
    "wideband": (oracles.channel(8, (3, 2), m=12), kinds.Wideband(), surfaces.Groups()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_two_optima_that_differ_where_it_does_not_matter_get_one_label(name):
    ch, objective, architecture = CASES[name]
    options = {"objective": objective, "architecture": architecture} | TIGHT
    best, label = tb.solve(ch, 10, 1, **options), labels(ch, 10, 1, **options)
    oracles.assert_true(label, ch, 10, 1, objective)
    oracles.assert_feasible(label.theta, symmetric=architecture.reciprocal)
    np.testing.assert_allclose(label.value, best.value, atol=1e-6)
    assert (label.precoder[..., 0, :].imag.abs() < 1e-12).all()
    # The search from a start far away keeps whatever that does to the waves that are never sent.
    noise = architecture.project(oracles.gaussian(np.random.default_rng(0), *best.theta.shape))
    start = architecture.project(0.7 * best.theta + 0.3 * noise) * (1j if name == "blocked" else 1)
    other, again = (call(ch, 10, 1, start=start, starts=1, **options) for call in (tb.solve, labels))
    assert (other.theta - best.theta).abs().amax((1, 2)).min() > 0.02
    np.testing.assert_allclose(again.theta, label.theta, atol=2e-3)


def test_a_label_is_nearer_to_the_identity_than_any_other_optimum_and_follows_the_channel():
    ch = oracles.channel(0, (4,), m=16)
    label, rng = labels(ch, 10, 1, **TIGHT), np.random.default_rng(0)
    theta, waves = oracles.array(label.theta), oracles.herm(oracles.array(ch.G)) @ oracles.array(label.precoder)
    unused = np.linalg.svd(np.concatenate([waves, (theta @ waves).conj()], -1))[0][..., 4:]
    for _ in range(20):
        S = 0.3 * rng.standard_normal((12, 12))
        values, V = np.linalg.eigh(S + S.T)
        U = np.eye(16) + unused @ (V * np.exp(0.1j * values) @ V.T - np.eye(12)) @ oracles.herm(unused)
        rival = U.swapaxes(1, 2) @ theta @ U
        np.testing.assert_allclose(rival @ waves, theta @ waves, atol=1e-8)
        assert (np.trace(rival, axis1=1, axis2=2).real < np.trace(theta, axis1=1, axis2=2).real).all()
    near = tb.Channel(ch.H, ch.F + 1e-4 * torch.randn_like(ch.F), ch.G)
    assert (labels(near, 10, 1, **TIGHT).theta - label.theta).abs().max() < 5e-3


def test_other_architectures_keep_the_solvers_surface():
    ch, bits = oracles.channel(0), surfaces.Phases(1)
    label = labels(ch, 10, 1, architecture=bits)
    assert torch.equal(label.theta, tb.solve(ch, 10, 1, architecture=bits).theta)
    oracles.assert_true(label, ch, 10, 1, kinds.Capacity())


@pytest.mark.parametrize("name", ["connected", "blocked", "users", "wideband"])
def test_the_supervised_loss_is_zero_at_any_optimum_and_has_the_right_gradient(name):
    ch, objective, architecture = CASES[name]
    batch = Task(truth=ch, seen=ch, power=10.0, noise=1.0, objective=objective, architecture=architecture)
    best = tb.solve(ch, 10, 1, objective=objective)
    rotated = best.theta * (1j if name == "blocked" else 1)

    def loss(theta):
        return supervised_loss(tb.assess(ch, 10, 1, theta, objective=objective, precoder=-best.precoder), batch)

    assert loss(rotated).shape == (3,)
    assert loss(rotated).max() < 1e-8
    assert loss(0.5 * rotated).min() > 0.01
    oracles.assert_gradient(lambda X: loss(tb.nn.Projection()(X)), torch.randn_like(rotated))
