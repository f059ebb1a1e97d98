import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Capacity, Custom, Downlink, Objective, Uplink, Wideband

OBJECTIVES, HARD = oracles.objectives(), oracles.hard_channels()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["capacity", "weighted", "dpc", "uplink", "wideband"])
def test_more_freedom_never_loses_from_a_warm_start(name):
    problem, objective = (oracles.channel(0, (2, 2)), 4, 1), OBJECTIVES[name]
    previous = tb.solve(*problem, objective=objective, group_size=1, starts=2)
    for size, reciprocal in ((4, True), (4, False), (8, False)):
        solution = tb.solve(*problem, objective=objective, group_size=size, reciprocal=reciprocal, start=previous)
        oracles.assert_feasible(solution.theta, size, reciprocal)
        assert (solution.value >= previous.value - 1e-9).all()
        assert solution.rate.shape == ((2,) if objective.shared else (2, 2))
        previous = solution


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in OBJECTIVES if name != "maxmin"]
)  # `test_constrained.py` has that one.
def test_gradients_match_finite_differences(name):
    H, F, G = map(torch.from_numpy, oracles.links(1, (2,), 3, 2, 6))
    direction, objective = torch.randn_like(F), OBJECTIVES[name]
    best = tb.solve(tb.Channel(H, F, G), 4, 1, objective=objective, tolerance=1e-13)

    def outputs(t):
        solution = tb.solve(
            tb.Channel(H, F + t * direction, G), 4 + t, 1, objective=objective, start=best, starts=1, tolerance=1e-15
        )
        return solution.rate.sum(), solution.value.sum()

    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    for output, above, below in zip(outputs(t), outputs(1e-3), outputs(-1e-3), strict=True):
        (slope,) = torch.autograd.grad(output, t, retain_graph=True)
        assert slope.item() == pytest.approx((above - below).item() / 2e-3, abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["blocked", "no F", "all zero", "line of sight", "real", "M = 1"])
def test_hard_channels_get_true_rates(case):
    ch = tb.Channel(*HARD[case])
    for precoding in ("linear", "dpc", "zf"):
        solution = tb.solve(ch, 5, 1, objective=Downlink(precoding=precoding), starts=2)
        Heq, W = oracles.equivalent(ch, solution.theta.numpy()), oracles.array(solution.precoder)
        rates = oracles.downlink_rates(Heq, W, 1, order=[0, 1, 2] if precoding == "dpc" else None)
        np.testing.assert_allclose(solution.user_rates, rates, atol=1e-7)
        assert (solution.rate <= tb.upper_bound(ch, 5, 1)).all()
    for objective in (Uplink(), Wideband()):
        assert tb.solve(ch, 5, 1, objective=objective, starts=2).rate.isfinite().all()


def test_one_user_is_the_capacity():
    ch = oracles.channel(2)
    for objective in (Downlink([3]), Downlink([3], "dpc"), Uplink([2])):
        np.testing.assert_allclose(tb.solve(ch, 3, 1, objective=objective).rate, tb.solve(ch, 3, 1).rate, atol=1e-3)
    uniform = tb.solve(ch, 3, 1, objective=Capacity("uniform"))
    assert torch.equal(uniform.rate, tb.solve(ch, 3, 1, allocation="uniform").rate)


def test_weights_shift_the_rates_and_order_the_encoding():
    ch, weights = oracles.channel(3, nt=3), [1, 4, 2]
    even, weighted = (tb.solve(ch, 3, 1, objective=Downlink(None, "dpc", each)) for each in (None, weights))
    Heq, W = oracles.equivalent(ch, weighted.theta.numpy()), oracles.array(weighted.precoder)
    np.testing.assert_allclose(weighted.value, oracles.downlink_rates(Heq, W, 1, order=[1, 2, 0]) @ weights)
    assert (weighted.user_rates[:, 1] > even.user_rates[:, 1]).all()


@pytest.mark.parametrize(("precoding", "ridge"), [("zf", 0), ("rzf", 3 / 5)])
def test_zero_forcing_on_a_given_surface(precoding, ridge):
    ch = oracles.channel(4, nt=4)
    given = tb.solve(ch, 5, 1)
    solution = tb.solve(ch, 5, 1, objective=Downlink(precoding=precoding), method="fixed", start=given)
    Heq = oracles.equivalent(ch, given.theta.numpy())
    W = oracles.herm(Heq) @ np.linalg.inv(Heq @ oracles.herm(Heq) + ridge * np.eye(3))
    W *= np.sqrt(5 / 3) / np.linalg.norm(W, axis=1, keepdims=True)
    np.testing.assert_allclose(solution.user_rates, oracles.downlink_rates(Heq, W, 1))


@pytest.mark.slow
def test_tensors_follow_their_channel_over_threads_and_starts():
    ch, rows = oracles.channel(5, (40,)), torch.arange(40) % 3

    def one_row(Heq, W, row):
        return (Heq @ W).abs().square().sum(-1).gather(-1, row[..., None])[..., 0].log1p()

    torch.set_num_threads(2)
    solution = tb.solve(ch, 2, 1, objective=Custom(one_row, rows, streams=1))
    alone = tb.Channel(ch.H[range(40), rows, None], ch.F[range(40), rows, None], ch.G)
    np.testing.assert_allclose(solution.value / np.log(2), tb.solve(alone, 2, 1).rate, atol=1e-4)


def test_a_subclass_needs_only_a_value():
    class Power(Objective):
        def value(self, Heq, W):
            return (Heq @ W).abs().square().sum((-2, -1))

    ch = tb.Channel(None, *oracles.links(6, nr=1, nt=1)[1:])
    expected = (torch.linalg.matrix_norm(ch.F) * torch.linalg.matrix_norm(ch.G)).square()
    np.testing.assert_allclose(tb.solve(ch, 1, 1, objective=Power()).value, expected, rtol=1e-5)


def scalar(Heq, W):
    return (Heq @ W).abs().sum()


def undefined(Heq, W):
    return (-(Heq @ W).abs().sum((-2, -1))).log()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"objective": Downlink([2, 2])}, "3 receive antennas"),
        (lambda: {"objective": Downlink(weights=[1, 2])}, "2 weights for 3 users"),
        (lambda: {"objective": Downlink(weights=[1, -1, 1])}, "at least 0"),
        (lambda: {"objective": Downlink(precoding="zf")}, "as many transmit antennas"),
        (lambda: {"objective": Downlink(), "method": "mm"}, "cannot serve Downlink"),
        (lambda: {"objective": Downlink(), "allocation": "uniform"}, "option of Capacity"),
        (lambda: {"objective": "downlink"}, "instance from tb.objectives"),
        (lambda: {"objective": Custom(scalar)}, "scalar must return one real number"),
        (lambda: {"objective": Custom(undefined)}, "undefined returned NaN"),
        (lambda: {"objective": Custom(scalar, torch.ones(5))}, "begin with the batch axes"),
        (lambda: {"reciprocal": False, "method": "mm"}, "symmetric surfaces only"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        tb.solve(oracles.channel(0), 1, 1, **options())


@pytest.mark.parametrize(("name", "suffix"), [("weighted", "npz"), ("wideband", "mat"), ("custom", "pt")])
def test_results_keep_the_objective_and_the_twist(tmp_path, suffix, name):
    ch = oracles.channel(7, (2, 3))
    solution = tb.solve(ch, 2, 1, objective=OBJECTIVES[name], reciprocal=False, group_size=4, max_iterations=3)
    tb.save_solution(solution, tmp_path / f"a.{suffix}")
    loaded = tb.load_solution(tmp_path / f"a.{suffix}")
    assert loaded.objective == OBJECTIVES[name].describe()
    for field in ("value", "user_rates", "precoder", "power", "streams", "core"):
        assert torch.equal(getattr(loaded, field), getattr(solution, field))
    np.testing.assert_allclose(loaded.theta, solution.theta, atol=1e-12)
    with pytest.raises(ValueError, match="non-reciprocal"):
        loaded.susceptance()
