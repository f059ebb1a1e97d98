"""What a graph network can see of a state, and how it steers each user and each group."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles, system_oracles
from torchbdris.architectures import Groups, Phases
from torchbdris.objectives import Capacity, Downlink, EnergyEfficiency, MinimumPower, Uplink, Wideband

ARCHITECTURES = oracles.architectures() | {"groups": Groups(2), "diagonal": Phases()}
OBJECTIVES = oracles.objectives() | system_oracles.objectives()
CHANNEL = oracles.channel(0, (2,), 4, 4)
CELLS = Downlink(transmitters=[2, 2])
RIDGES = {
    "cells": CELLS,
    "cells of large users": Downlink([2, 2], transmitters=[2, 2]),
    "cell-free": Downlink(transmitters=[2, 2], serving=[[0, 1]] * 4),
    "one transmitter": Downlink(),
    "large users": Downlink([2, 2], weights=[1, 2]),
    "efficiency": EnergyEfficiency(Downlink(), static_power=1),
}


def first(objective=None, ch=CHANNEL, **options):
    state = tb.nn.start(ch, 2, 0.5, objective=objective or Downlink(), **options)
    return state.moved(0.2 * state.direction())


def change(state, step, read):
    return (read(state.moved(1e-6 * step)) - read(state.moved(-1e-6 * step))) / 2e-6


def blocks(state, size):
    theta = state.solution().theta.numpy(force=True)
    return np.stack([theta[..., at : at + size, at : at + size] for at in range(0, theta.shape[-1], size)], -3)


@pytest.mark.sweep
@pytest.mark.parametrize("name", [name for name in OBJECTIVES if name != "least power"])
def test_weights_ascend_the_weighted_rates(name):
    state = first(OBJECTIVES[name], oracles.channel(1, (2, 2)))
    assert torch.equal(state.user_rates, state.solution().user_rates)
    weights = 0.5 + torch.rand_like(state.user_rates)
    step = state.direction(weights=weights)
    gain = change(state, step, lambda state: (weights * state.user_rates).sum(-1))
    np.testing.assert_allclose(gain, state.gradient(weights).dot(step), rtol=1e-4, atol=1e-6)
    assert (gain > 0).all()
    features = state.features()
    assert all(x.isfinite().all() and (x >= 0).all() for x in features)
    assert features.received.shape == (*state.user_rates.shape, weights.shape[-1])


@pytest.mark.parametrize("objective", [Downlink(), CELLS, Capacity()], ids=str)
def test_equal_weights_give_the_usual_direction(objective):
    state = first(objective)
    ones = [7.0] * state.user_rates.shape[-1]
    np.testing.assert_allclose((state.direction(weights=ones) - state.direction()).norm(), 0, atol=1e-9)


@pytest.mark.parametrize("size", [1, 2, 8])
def test_one_user_can_be_favoured(size):
    state = first(group_size=size)
    for user, weights in enumerate(torch.eye(4)):
        assert (state.moved(0.01 * state.direction(weights=weights)).user_rates > state.user_rates)[:, user].all()


@pytest.mark.parametrize(
    ("architecture", "size"),
    [
        (Phases(), 1),
        (Groups(4, reciprocal=False), 4),
        (ARCHITECTURES["amplitude"], 1),
        (ARCHITECTURES["1 bit"], 1),
        (tb.architectures.Active(10, 0.1, group_size=2, max_gain=1.5), 2),
        (ARCHITECTURES["varactors"], 4),
        (ARCHITECTURES["star, coupled"], 2),
    ],
    ids=str,
)
def test_each_group_takes_its_own_factor(architecture, size):
    state = first(architecture=architecture)
    step, groups = state.direction().surface, 8 // size
    step = step if architecture.continuous else -1e3 * step / step.norm()
    moved = []
    for group, factors in enumerate(torch.eye(groups)):
        alone = abs(blocks(state.moved(step.scaled(factors)), size) - blocks(state, size)).max((0, 2, 3))
        assert np.delete(alone, group).max() < 1e-12
        moved.append(alone[group] > 1e-6)
    assert all(moved) if architecture.continuous else any(moved)
    factors = torch.rand(2, groups, dtype=torch.float64)
    np.testing.assert_allclose(step.scaled(factors).dot(step), (factors * step.group_dots(step)).sum(-1))


def test_scaling_the_groups_leaves_the_precoder():
    step = first(group_size=2).direction()
    np.testing.assert_allclose((step.scaled(torch.zeros(4)) - step.precoder).norm(), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("objective", "rows", "columns"),
    [
        (Downlink([1, 3]), [[0], [1, 2, 3]], [range(4)] * 2),
        (CELLS, [[0], [1], [2], [3]], [[0, 1], [0, 1], [2, 3], [2, 3]]),
        (Uplink([3, 1]), [range(4)] * 2, [[0, 1, 2], [3]]),
        (Wideband(Downlink([2, 2])), [[0, 1], [2, 3]], [range(4)] * 2),
    ],
    ids=["downlink", "cells", "uplink", "wideband"],
)
def test_the_features_are_what_they_say(objective, rows, columns):
    ch = oracles.channel(2, (2, 3), 4, 4)
    state = first(objective, ch, group_size=2)
    features, solution = state.features(), state.solution()
    theta, W = oracles.array(solution.theta), oracles.array(solution.precoder)
    Y = oracles.equivalent(ch, theta[:, None] if objective.shared else theta) @ W
    H, F, G = map(oracles.array, (ch.H, ch.F, ch.G))
    streams = columns if isinstance(objective, Uplink) else rows

    def power(matrix, rows, columns):
        return (abs(matrix[..., list(rows), :][..., list(columns)]) ** 2).sum((-2, -1))

    def assert_is(found, expected):
        np.testing.assert_allclose(found, expected.mean(1) if objective.shared else expected, rtol=1e-7, atol=1e-12)

    for i in range(len(rows)):
        assert_is(features.powers[..., i], power(W, range(4), streams[i]) / 2)
        for j in range(len(rows)):
            assert_is(features.received[..., i, j], power(Y, rows[i], streams[j]) / 0.5)
            assert_is(features.direct[..., i, j], power(H, rows[i], columns[j]) * 4)
        for g, group in enumerate(np.arange(8).reshape(4, 2)):
            assert_is(features.reflected[..., i, g], power(F, rows[i], group) * power(G, columns[i], group) * 4)
    np.testing.assert_allclose(features.slopes.sum(-1), state.gradient().surface.norm() ** 2)


def test_nothing_depends_on_a_basis_or_on_the_units():
    """Each group is turned by a unitary matrix, which leaves the problem as it is."""
    rng, ch = np.random.default_rng(0), oracles.channel(3, (2,), 3, 3, 16)
    U = torch.block_diag(*torch.from_numpy(np.linalg.qr(oracles.gaussian(rng, 2, 8, 8))[0]))
    turned = tb.Channel(1e-3 * ch.H, 1e-1 * ch.F @ U, 1e-2 * ch.G @ U.conj())
    weights, factors = torch.rand(2, 3) + 0.5, torch.rand(2, 2)

    def seen(channel, noise):
        state = tb.nn.start(channel, 2, noise, objective=Downlink(), group_size=8)
        state = state.moved(state.direction(weights=weights).scaled(factors))
        state = state.moved(state.gauss_newton(2.0))
        return state.user_rates, *state.features()

    for ours, theirs in zip(seen(ch, 0.5), seen(turned, 0.5e-6), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", RIDGES)
@pytest.mark.parametrize("architecture", [Phases(), Groups(reciprocal=False)], ids=str)
def test_a_gauss_newton_step_ascends_and_shrinks_with_its_damping(name, architecture):
    state = first(RIDGES[name], architecture=architecture)
    longer, shorter = state.gauss_newton(1e3), state.gauss_newton(1e6)
    if name == "large users":  # On its way back to the dual uplink, their precoder gains from new receivers too.
        longer, shorter = longer.surface, shorter.surface
    assert (shorter.norm() < 0.01 * longer.norm()).all()
    assert (change(state, state.gauss_newton(10.0), lambda state: state.value) > 0).all()
    for _ in range(3):
        state, before = state.moved(state.gauss_newton(4.0)), state
        assert (state.value > before.value).all()
    system_oracles.assert_true(state.solution(), CHANNEL, 2, 0.5, RIDGES[name])


@torch.no_grad()
def test_gauss_newton_steps_follow_the_ridge_of_two_cells():
    scenario = tb.Scenario(
        elements=32, users=4, rx_antennas=1, tx_antennas=2, tx_positions=[[0, 0, 1.5], [100, 0, 1.5]]
    )
    problem = scenario.sample(16), "10dBm", scenario.noise
    plain = newton = tb.nn.start(*problem, group_size=1)
    for factor in np.geomspace(0.003, 1, 12):
        plain = plain.moved(0.5 * plain.direction())
        newton = newton.moved(newton.gauss_newton(snr_factor=factor))
    best = tb.solve(*problem, group_size=1).rate.mean()
    assert newton.value.mean() > 0.8 * best and newton.value.mean() > 1.3 * plain.value.mean()


@pytest.mark.parametrize("name", RIDGES)
def test_gradcheck_of_all_that_a_network_steers(name):
    ch, objective = oracles.channel(4, (1,), 4, 4, 4), RIDGES[name]

    def outputs(H, theta, W, weights, factors, damping, share):
        options = {"objective": objective, "group_size": 2, "start": theta, "precoder": W}
        state = tb.nn.start(tb.Channel(H, ch.F, ch.G), 2, 0.5, **options)
        state = state.moved(state.direction(weights=weights).scaled(factors))
        state = state.moved(state.gauss_newton(damping, snr_factor=share))
        state = state.moved(state.gauss_newton(damping, weights))
        return torch.cat([x.flatten() for x in (state.user_rates, *state.features())])

    users = first(objective).user_rates.shape[-1]
    matrices = ch.H, torch.randn(4, 4, dtype=torch.complex128), 0.3 * torch.randn(4, 4, dtype=torch.complex128)
    numbers = (0.5 + torch.rand(1, size, dtype=torch.float64) for size in (users, 2, 1, 1))
    inputs = [x.clone().requires_grad_() for x in (*matrices, *numbers)]
    assert torch.autograd.gradcheck(outputs, inputs, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("name", ["one transmitter", "large users"])
def test_gradients_in_the_dual_uplink(name):
    ch = oracles.channel(5, (2,), 4, 4, 4)

    def rates(H, weights, damping):
        state = tb.nn.start(tb.Channel(H, ch.F, ch.G), 2, 0.5, objective=RIDGES[name], group_size=1)
        state = state.moved(state.direction(weights=weights))
        return state.moved(state.gauss_newton(damping)).user_rates

    oracles.assert_gradient(rates, ch.H, 0.5 + torch.rand_like(first(RIDGES[name]).user_rates), torch.ones(2).double())


@pytest.mark.parametrize("objective", [Downlink(), CELLS, Capacity(), Downlink(utility="maxmin"), Uplink()], ids=str)
def test_a_state_begins_at_the_given_surface_and_precoder(objective):
    ch = oracles.channel(6, (2,), 4, 4)
    theta = tb.nn.Projection()(torch.randn(2, 8, 8, dtype=torch.complex128))
    W = objective.feasible(torch.randn(2, 4, 4, dtype=torch.complex128)) * 2**0.5
    state = tb.nn.start(ch, 2, 0.5, objective=objective, start=theta, precoder=10 * W)
    np.testing.assert_allclose(state.solution().precoder, W, atol=1e-8)
    np.testing.assert_allclose(state.value, tb.assess(ch, 2, 0.5, theta, objective=objective, precoder=W).value)
    assert (state.moved(0.05 * state.direction()).value > state.value).all()


@pytest.mark.parametrize("case", oracles.hard_channels())
def test_steering_has_finite_gradients_on_hard_channels(case):
    ch = tb.Channel(*oracles.hard_channels()[case])
    inputs = [x.clone().requires_grad_() for x in (ch.H, ch.F, ch.G, torch.ones(ch.rx_antennas), torch.ones(()))]
    state = tb.nn.start(tb.Channel(*inputs[:3]), torch.tensor([[1e-3], [1e3]]), 1, objective=Downlink())
    state = state.moved(state.direction(weights=inputs[3]) * inputs[4])
    state = state.moved(state.gauss_newton(inputs[4])) if ch.rx_antennas > 1 else state
    total = state.value.sum() + sum(x.sum() for x in state.features())
    assert all(x.isfinite().all() for x in torch.autograd.grad(total, inputs))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: first().direction(weights=torch.ones(2)), r"for each user, of shape \(2, 4\)"),
        (lambda: first().direction(weights=torch.full((4,), torch.nan)), "NaN or infinity"),
        (lambda: first(group_size=2).direction().scaled(torch.ones(2, 8)), r"for each group, of shape \(2, 4\)"),
        (lambda: first(MinimumPower(sinr=0.1)).direction(weights=torch.ones(4)), "at its demand"),
        (lambda: first().gauss_newton(0), "above zero"),
        (lambda: first().gauss_newton(torch.ones(3)), "one damping for each channel"),
        (lambda: first(Capacity()).gauss_newton(), "several users"),
        (lambda: first(Downlink(precoding="rzf")).gauss_newton(), "a precoder that is free"),
        (lambda: first(architecture=Phases(bits=1)).gauss_newton(), "lossless groups"),
        (lambda: first(Downlink(transmitters=[2, 2], utility="maxmin")).gauss_newton(), "give the users' weights"),
        (lambda: first(precoder=torch.ones(4, 3)), "4 columns"),
        (lambda: first(precoder=torch.zeros(4, 4)), "is zero"),
        (lambda: first(Downlink(precoding="zf"), precoder=torch.ones(4, 4)), "a formula fixes"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()
