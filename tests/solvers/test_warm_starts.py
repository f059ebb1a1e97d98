"""Starting from a given surface, staying on it, and running out of iterations."""

import warnings

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Capacity, Custom, Downlink, Uplink

NOISE = tb.Scenario().noise
pytestmark = pytest.mark.filterwarnings("ignore:.*converge")


def users(count=8, **keys):
    return tb.Scenario(**{"elements": 16, "users": 4, "rx_antennas": 1} | keys).sample(count, seed=3)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Downlink(), Custom(oracles.sum_rate)),
        (Capacity(), Custom(oracles.determinant_rate)),
        (Downlink(precoding="zf"), Downlink()),
    ],
    ids=str,
)
def test_a_start_from_another_objective_brings_its_precoder(first, second):
    problem = (users(2), "20dBm", NOISE)
    start = tb.solve(*problem, objective=first)
    assert (tb.solve(*problem, objective=second, start=start, max_iterations=2).value >= start.value - 1e-6).all()


def test_a_matrix_as_a_start_gets_its_best_transmitter():
    problem = (users(users=6), "-20dBm", NOISE)
    start = tb.solve(*problem, objective=Downlink())
    floor = tb.assess(*problem, start.theta, objective=Downlink()).value
    assert (tb.solve(*problem, objective=Downlink(), start=start.theta, max_iterations=1).value >= floor - 1e-6).all()


@pytest.mark.parametrize("name", [*oracles.METHODS[:4], *oracles.MODELS[:2]])
@pytest.mark.parametrize("antennas", [3, 8])
def test_no_method_and_no_model_ends_below_the_optimum_that_it_starts_from(name, antennas):
    problem, size = (oracles.channel(0, (4,), antennas, antennas, 16), 0.3, 1), 1 if name == "elementwise" else None
    start = tb.solve(*problem, group_size=size, tolerance=1e-12)
    if name in oracles.MODELS:
        solution = tb.load_model(name)(*problem, start=start)
    else:
        solution = tb.solve(*problem, method=name, start=start)
    assert (solution.rate >= start.rate - 1e-10).all()
    oracles.assert_honest(solution, *problem, size)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "keys"),
    [
        (Downlink(), {}),
        (Downlink(precoding="dpc"), {}),
        (Uplink([2, 2]), {"users": 2, "rx_antennas": 2, "uplink": True}),
    ],
    ids=["linear", "dpc", "uplink"],
)
def test_a_stream_that_was_off_comes_back(objective, keys):
    ch, power = users(**keys), "20dBm"
    quiet = tb.solve(ch, "-40dBm", NOISE, objective=objective)
    assert (np.linalg.matrix_rank(quiet.covariance.numpy(), tol=1e-10) < 4).all()
    warm, cold = (tb.solve(ch, power, NOISE, objective=objective, **start).value for start in ({"start": quiet}, {}))
    assert (cold - warm).mean() < 0.15


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda theta: 0.7 * theta, {}, "not lossless: ΘᴴΘ − I reaches 0.51"),
        (lambda theta: theta.roll(1, -1), {}, "not symmetric"),
        (lambda theta: theta, {"group_size": 4}, "outside groups of 4"),
    ],
)
def test_a_fixed_surface_does_not_move_in_silence(change, options, message):
    problem = (oracles.channel(1), 2, 1)
    with pytest.warns(UserWarning, match=f"{message}.*tb.assess") as caught:
        solution = tb.solve(*problem, method="fixed", start=change(tb.solve(*problem).theta), **options)
    assert [each.filename for each in caught] == [__file__]
    oracles.assert_honest(solution, *problem, options.get("group_size"))


def test_a_fixed_surface_has_the_gradients_of_any_method():
    ch, power = oracles.channel(1), torch.tensor(2.0, requires_grad=True)
    start = tb.nn.UnrolledSolver(1)(ch, 2, 1)
    with pytest.warns(UserWarning, match="no gradient in its start"):
        assert not tb.solve(ch, 2, 1, method="fixed", start=start).rate.requires_grad
        solution = tb.solve(ch, power, 1, method="fixed", start=start)
    assert not solution.theta.requires_grad
    with pytest.raises(RuntimeError, match="have no derivative"):
        solution.covariance.real.sum().backward()
    above, below = (oracles.capacity(oracles.array(start.equivalent(ch)), 2 + step, 1).sum() for step in (1e-4, -1e-4))
    assert torch.autograd.grad(solution.rate.sum(), power)[0].item() == pytest.approx((above - below) / 2e-4, rel=1e-5)


def test_a_solution_outside_the_architecture_is_not_taken_as_a_start_in_silence():
    problem = (oracles.channel(1), 2, 1)
    with pytest.warns(UserWarning, match="not symmetric.*may be below the start's own value") as caught:
        tb.solve(*problem, start=tb.solve(*problem, reciprocal=False))
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_a_feasible_surface_stays_and_no_surface_stays_none():
    ch, other = oracles.channel(2, m=24), oracles.channel(3, m=24)
    solution, none = tb.solve(other, 2, 1, group_size=12), tb.solve(ch, 2, 1, method="none")
    mixed = solution.theta * torch.tensor([1, 0, 1])[:, None, None]
    for start in (solution, solution.theta, solution.theta.to(torch.complex64), none, none.theta, mixed):
        theta = getattr(start, "theta", start)
        fixed = tb.solve(ch, 2, 1, method="fixed", start=start, group_size=24)
        assert fixed.group_size == 24 or start is none
        np.testing.assert_allclose(fixed.theta, theta, atol=1e-6)
        np.testing.assert_allclose(fixed.rate, oracles.capacity(oracles.equivalent(ch, theta.numpy()), 2, 1), atol=1e-5)


@pytest.mark.parametrize(
    "options", [{"objective": Downlink()}, *({"method": name} for name in oracles.METHODS[:4])], ids=str
)
def test_running_out_of_iterations_gives_one_warning_with_the_count(options):
    power = np.array([0, 10, 10, 10])
    with pytest.warns(UserWarning, match="3 of 4 channels ran out of iterations") as caught:
        tb.solve(oracles.channel(4, (4,)), power, 1, start="random", max_iterations=2, tolerance=1e-12, **options)
    assert [each.filename for each in caught] == [__file__]


def test_a_solve_that_ends_by_itself_is_quiet():
    with warnings.catch_warnings(action="error"):
        tb.solve(users(), "20dBm", NOISE, objective=Downlink())


def test_a_method_that_stalls_says_so():
    with pytest.warns(UserWarning, match="2 of 2 channels .* stalled"):
        solution = tb.solve(tb.Scenario().sample(2), "20dBm", NOISE, method="mm")
    assert (solution.iterations < solution.config["max_iterations"]).all() and not solution.converged.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "antennas", "power"),
    [
        (Downlink(weights=[5, 1]), 1, "0dBm"),
        (Downlink([2, 2], weights=[2, 1]), 2, "70dBm"),
        (Downlink([2, 2], "dpc", [1, 2]), 2, "50dBm"),
    ],
    ids=["linear", "two antennas", "dpc"],
)
def test_the_gradient_of_a_weighted_rate_at_any_snr(objective, antennas, power):
    both = users(4, elements=8, users=2, rx_antennas=antennas)
    ch, turn = both[:2], both.H[2:]

    def solved(t, **options):
        return tb.solve(
            tb.Channel(ch.H + t * turn, ch.F, ch.G), power, NOISE, objective=objective, tolerance=1e-14, **options
        )

    t = torch.zeros(2, 1, 1, dtype=torch.float64, requires_grad=True)
    best = solved(t, starts=2)
    (slope,) = torch.autograd.grad(best.rate.sum(), t)
    above, below = (solved(step, start=best.detach()).rate for step in (1e-3, -1e-3))
    np.testing.assert_allclose(slope.flatten(), (above - below) / 2e-3, atol=5e-4)
