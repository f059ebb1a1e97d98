"""A user's own unrolled solver, from `tb.nn.start`."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.architectures import Groups, Phases
from torchbdris.objectives import Capacity, Downlink, MinimumPower

ARCHITECTURES = oracles.architectures() | {"groups": Groups(2), "diagonal": Phases(), "free": Groups(reciprocal=False)}
SMOOTH = [name for name, each in ARCHITECTURES.items() if each.continuous]
OBJECTIVES = oracles.objectives() | {"uniform": Capacity("uniform"), "equal rates": Downlink(utility="maxmin")}
CHANNELS = {
    "coupled": oracles.coupled_channel(0, (2,)),
    "chained": oracles.chained_channel(0, (2,)),
    "large and chained": oracles.chained_channel(0, (2,), 1, 2, (6, 6)),
    "large": oracles.channel(0, (2,), 2, 2, 12),
}


def unrolled(state, steps, momenta):
    velocity = 0
    for step, momentum in zip(steps, momenta, strict=True):
        velocity = momentum * velocity + state.direction()
        state = state.moved(step * velocity)
    return state


def outputs_on(ch, **options):
    def outputs(H, F, G, power, steps, start=None):
        channel = tb.Channel(H, F, G, ch.coupling, surfaces=ch.surfaces, between=ch.between or None)
        state = unrolled(tb.nn.start(channel, power, 1, **options, start=start), steps[:2], steps[2:])
        solution = state.moved(0.01 * state.gradient()).solution()
        return state.value, solution.rate, solution.theta, solution.covariance

    return outputs, [ch.H, ch.F, ch.G, torch.tensor(3.0).double(), torch.tensor([0.9, 0.7, 0.3, 0.4]).double()]


def assert_gradient(ch, *start, **options):
    outputs, inputs = outputs_on(ch, **options)
    oracles.assert_gradient(outputs, *inputs, *start)


@pytest.mark.parametrize(("name", "objective"), oracles.paired(ARCHITECTURES, ["capacity", "weighted", "wideband"]))
def test_every_state_is_feasible_and_its_rates_are_true(name, objective):
    ch, architecture, objective = oracles.channel(0, (2, 3)), ARCHITECTURES[name], OBJECTIVES[objective]
    first = tb.nn.start(ch, 3, 1, objective=objective, architecture=architecture)
    last = unrolled(first, [0.5] * 4, [0.3] * 4)
    for state in (first, last, last.moved(1e12 * last.gradient())):
        solution = state.solution()
        oracles.assert_true(solution, ch, 3, 1, objective)
        oracles.assert_of_architecture(solution.theta, solution.architecture, [8])
        assert torch.equal(state.value, solution.value)
    assert last.value.mean() > first.value.mean() - 0.05 * (not architecture.continuous)
    np.testing.assert_allclose(last.solution().history[..., 0], first.value, atol=1e-9)
    assert (last.solution().iterations == 4).all()


@pytest.mark.parametrize(("name", "objective"), oracles.paired(SMOOTH, ["capacity", "weighted"]))
def test_gradients_on_every_architecture(name, objective):
    assert_gradient(oracles.channel(1, (2,)), architecture=ARCHITECTURES[name], objective=OBJECTIVES[objective])


@pytest.mark.parametrize("name", OBJECTIVES)
def test_gradients_under_every_objective(name):
    assert_gradient(oracles.channel(2, (2,)), objective=OBJECTIVES[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.parametrize("architecture", [Groups(), Groups(2), Groups(reciprocal=False)], ids=str)
@pytest.mark.parametrize("warm", [False, True])
def test_gradients_on_every_channel_and_in_the_start(name, architecture, warm):
    start = [torch.randn(2, *[CHANNELS[name].elements] * 2, dtype=torch.complex128)] * warm
    assert_gradient(CHANNELS[name], *start, architecture=architecture)


@pytest.mark.parametrize("name", ["connected", "interleaved", "amplitude", "custom"])
@pytest.mark.parametrize("objective", ["capacity", "weighted", "custom"])
def test_the_gradient_is_that_of_the_value(name, objective):
    state = tb.nn.start(oracles.channel(3), 3, 1, objective=OBJECTIVES[objective], architecture=ARCHITECTURES[name])
    state = state.moved(0.3 * state.direction())
    for step in (state.direction(), state.gradient().surface, state.gradient().precoder):
        change = (state.moved(1e-6 * step).value - state.moved(-1e-6 * step).value) / 2e-6
        np.testing.assert_allclose(change, state.gradient().dot(step), rtol=1e-5, atol=1e-7)
    assert (state.gradient().dot(state.direction()) > 0).all()


def test_the_first_state_is_the_low_complexity_surface():
    ch = oracles.channel(0, nr=3, nt=3)
    expected = tb.solve(ch, 3, 1, method="low_complexity").rate
    np.testing.assert_allclose(tb.nn.start(ch, 3, 1).value, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("power", ["-10dBm", "20dBm"])
def test_three_layers_learn_to_come_near_the_solver(power):
    scenario, weights = tb.Scenario(elements=64), torch.tensor([[1.0] * 3, [0.0] * 3], requires_grad=True)
    optimiser = torch.optim.Adam([weights], 0.05)
    for seed in range(20):
        state = unrolled(tb.nn.start(scenario.sample(16, seed=seed), power, scenario.noise), *weights)
        optimiser.zero_grad()
        (-state.solution().rate.mean()).backward()
        optimiser.step()
    problem = (scenario.sample(128, seed=99), power, scenario.noise)
    assert (tb.solve(*problem).rate - unrolled(tb.nn.start(*problem), *weights).value).mean() < 0.08


def test_directions_are_vectors_with_a_factor_for_each_channel():
    state = tb.nn.start(oracles.channel(0, (2, 3)), 3, 1, objective=Downlink())
    d, g, factors = state.direction(), state.gradient(), torch.rand(2, 3).double()
    np.testing.assert_allclose(sum([d, np.float64(2) * g, -d / 2]).dot(g), d.dot(g) / 2 + 2 * g.norm() ** 2)
    np.testing.assert_allclose((0 - d.surface - d.precoder + d).norm(), 0, atol=1e-12)
    np.testing.assert_allclose(g.clipped(0.1).norm(), (g.norm() ** -2 + 100) ** -0.5)
    for shaped in (factors, factors[..., None]):
        np.testing.assert_allclose(state.moved(shaped * d).value[1, 2], state.moved(factors[1, 2] * d).value[1, 2])


def test_what_was_read_without_a_gradient_does_not_hide_one():
    ch, power = oracles.channel(0), torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    fresh, read = (tb.nn.start(ch, power, 1) for _ in range(2))
    with torch.no_grad():
        read.direction(), read.value
    gradients = [torch.autograd.grad((x.value + x.moved(x.direction()).value).sum(), power)[0] for x in (fresh, read)]
    assert gradients[0] == gradients[1]


def test_few_bit_phases_pass_the_gradient_straight_through():
    ch, steps = oracles.channel(0, (16,), m=16), torch.ones(3, requires_grad=True)
    first = tb.nn.start(ch, 3, 1, architecture=Phases(bits=2))
    last = unrolled(first, steps, [0] * 3)
    last.value.mean().backward()
    assert steps.grad.all() and last.value.mean() > first.value.mean()
    best = tb.solve(ch, 3, 1, architecture=Phases(bits=2))
    assert torch.equal(tb.nn.start(ch, 3, 1, architecture=Phases(bits=2), start=best).solution().theta, best.theta)


def test_a_start_without_a_derivative_says_so():
    guess = torch.eye(8, dtype=torch.complex128, requires_grad=True)
    state = tb.nn.start(oracles.channel(0), 3, 1, architecture=ARCHITECTURES["amplitude"], start=guess)
    with pytest.raises(RuntimeError, match="Detach the start"):
        state.value.sum().backward()


def test_a_solution_says_whether_its_constraints_are_met():
    state = tb.nn.start(oracles.channel(0, nr=2), [[1e-6], [1e3]], 1, objective=MinimumPower(sinr=2))
    assert state.moved(state.direction()).solution().feasible.tolist() == [[False] * 3, [True] * 3]


@pytest.mark.parametrize("case", oracles.hard_channels())
def test_gradients_are_finite_on_hard_channels(case):
    ch = tb.Channel(*oracles.hard_channels()[case])
    inputs = [x.clone().requires_grad_() for x in (ch.H, ch.F, ch.G, torch.tensor([[0], [1e-3], [1e3]]), torch.ones(2))]
    for objective in (Capacity(), Downlink()):
        state = unrolled(tb.nn.start(tb.Channel(*inputs[:3]), inputs[3], 1, objective=objective), inputs[4], [0, 0.3])
        assert all(x.isfinite().all() for x in torch.autograd.grad(state.value.sum(), inputs))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda state: state.moved(torch.zeros(3)), "expected a direction"),
        (lambda state: state.moved(torch.nan * state.direction()), "NaN or infinity"),
        (lambda state: state.direction() + 1, "only another direction"),
        (lambda state: torch.ones(()) + state.direction(), "only another direction"),
        (lambda state: torch.ones(2) * state.direction(), r"one factor for each channel, of shape \(3,\)"),
        (lambda state: 1j * state.direction(), "a real number"),
        (lambda state: state.direction() * state.direction(), "a real number"),
        (lambda state: tb.nn.start(oracles.channel(1), 3, 1).moved(state.direction()), "another call"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call(tb.nn.start(oracles.channel(0), 3, 1))


@pytest.mark.parametrize(
    ("name", "model"), oracles.paired(ARCHITECTURES, ["unrolled", "configurator", "downlink", "denoising"])
)
def test_our_models_serve_every_architecture(name, model):
    ch, options = oracles.channel(4), {"error": 0.2} if model == "denoising" else {}
    solution = tb.load_model(model)(ch, 3, 1, objective=Downlink(), architecture=ARCHITECTURES[name], **options)
    oracles.assert_true(solution, ch, 3, 1, Downlink())
    oracles.assert_of_architecture(solution.theta, solution.architecture, [8])
    assert solution.value.requires_grad


@pytest.mark.parametrize(
    "objective",
    [
        tb.objectives.Constrained(max_received={1: 0.5}),
        tb.objectives.Constrained(tb.objectives.Downlink(), min_rate=1),
        tb.objectives.MinimumPower(rates=1, per_antenna=True),
        tb.objectives.Downlink(transmitters=[1, 1], budgets=[10.0, 3.0]),
    ],
    ids=["cap", "floors", "least power", "cells"],
)
def test_the_gradient_of_a_step_includes_how_its_start_and_its_penalty_follow_the_channel(objective):
    ch = oracles.channel(5, (6,), 2, 2, 4)

    def value(H):
        state = tb.nn.start(tb.Channel(H, ch.F, ch.G), 10, 1, objective=objective)
        return state.moved(0.5 * state.direction()).value

    oracles.assert_gradient(value, ch.H)
