"""Rate splitting, maximum ratio transmission and WMMSE, against the best known values and NumPy."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torchbdris as tb
from tests import oracles, system_oracles
from torchbdris.objectives import Capacity, Constrained, Downlink, Uplink, Wideband


@pytest.mark.slow
@pytest.mark.parametrize(("precoding", "key"), [("rsma", "diagonal"), ("linear", "linear")])
def test_the_best_known_values(precoding, key):
    ch, data = oracles.reference(oracles.ROOT / "tests/reference/systems/splitting_4x1_m16.npz")
    problem, objective = (
        (ch, float(data["power"]), float(data["noise"])),
        Downlink(precoding=precoding, utility="maxmin"),
    )
    solution = tb.solve(*problem, objective=objective, group_size=1, tolerance=1e-4)
    system_oracles.assert_true(solution, *problem, objective)
    assert (data[f"rate_maxmin_{key}"] - solution.value.numpy()).mean() < 0.1


@pytest.mark.parametrize(
    ("options", "floor"),
    [
        ({"weights": [1, 3, 2]}, 0),
        ({"weights": [1, 3, 2]}, 0.3),
        ({"utility": "maxmin"}, 0),
        ({"utility": "proportional", "weights": [1, 3, 2]}, 0),
    ],
)
def test_the_shares_of_the_common_stream_are_the_best(options, floor):
    ch, objective = oracles.channel(5, (4,)), Downlink(precoding="rsma", **options)
    W = oracles.gaussian(np.random.default_rng(0), 4, 2, 4) * [0.1, 0.3, 0.2, 2]
    scored = tb.assess(ch, 50, 0.05, np.eye(8), precoder=W, objective=Constrained(objective, min_rate=floor))
    weights = np.array(options.get("weights", [1] * 3))
    utility = {"maxmin": np.min, "proportional": lambda x: np.log(x) @ weights}.get(options.get("utility"), weights.dot)
    parts = system_oracles.split_rates(oracles.equivalent(ch, np.eye(8)), W, 0.05, [1] * 3)
    grid = np.array([(a, b, 100 - a - b) for a in range(101) for b in range(101 - a)]) / 100
    for private, common, value in zip(*parts, scored.value, strict=True):
        best = max(utility(rates) for rates in private + common * grid if rates.min() >= floor)
        assert best - 1e-9 <= value <= best + 0.04 * common


def test_rate_splitting_reaches_linear_precoding():
    problem = (oracles.channel(0, (2,)), 30, 0.5)
    linear, split = (tb.solve(*problem, objective=Downlink(precoding=x)) for x in ("linear", "rsma"))
    assert split.precoder.shape[-1] == 4 and (split.rate >= linear.rate - 1e-4).all()


def test_maximum_ratio_transmission_points_at_each_user():
    ch = oracles.channel(0)
    solution = tb.solve(ch, 6, 0.5, objective=Downlink(precoding="mrt"), starts=1)
    Heq = oracles.equivalent(ch, oracles.array(solution.theta))
    np.testing.assert_allclose(
        solution.precoder, 2**0.5 * oracles.herm(Heq / np.linalg.norm(Heq, axis=-1, keepdims=True))
    )
    assert (solution.rate > solution.history[:, 0]).all()


def wmmse_step(H, W, weights, antennas, serving, power):
    """For users of one antenna, as Shi and others print it."""
    Y = H @ W
    receivers = Y.diagonal() / (1 + (abs(Y) ** 2).sum(1))
    gains = weights / (1 - receivers.conj() * Y.diagonal()).real
    V, owner = np.zeros_like(W), np.repeat(range(len(antennas)), antennas)
    for index in range(len(antennas)):
        own, mine = H[:, owner == index], serving == index
        A, B = (
            oracles.herm(own) * (gains * abs(receivers) ** 2) @ own,
            (oracles.herm(own) * (gains * receivers))[:, mine],
        )

        def excess(shift, A=A, B=B):
            return np.linalg.norm(np.linalg.solve(A + shift * np.eye(len(A)), B)) ** 2 - power

        shift = scipy.optimize.brentq(excess, 0, 1e4, xtol=1e-14) if excess(0) > 0 else 0
        V[np.ix_(owner == index, mine)] = np.linalg.solve(A + shift * np.eye(len(A)), B)
    return V


def test_wmmse_makes_the_published_steps():
    H, weights, serving = oracles.links(0, (), 4, 4)[0], np.array([1, 2, 1, 1.5]), np.array([0, 1, 1, 0])
    ch = tb.Channel(H, np.zeros((4, 2)), np.zeros((4, 2)))
    objective = Downlink(weights=weights, transmitters=[2, 2], serving=serving)
    W = oracles.array(tb.solve(ch, 3, 1, objective=objective, method="wmmse", max_iterations=0).precoder)
    history = tb.solve(ch, 3, 1, objective=objective, method="wmmse", max_iterations=6, tolerance=0).history
    for value in history[:6]:
        assert value.item() == pytest.approx(oracles.downlink_rates(H, W, 1) @ weights, abs=1e-6)
        W = wmmse_step(H, W, weights, [2, 2], serving, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "objective", [Capacity(), Downlink([2, 1], weights=[1, 2]), Uplink(), Wideband(Downlink())], ids=str
)
def test_wmmse_climbs_to_a_stationary_point(objective):
    ch = oracles.channel(0, (1, 2))
    solution = tb.solve(ch, 1, 0.5, objective=objective, method="wmmse")
    oracles.assert_true(solution, ch, 1, 0.5, objective)
    assert solution.converged.all() and (solution.history.diff() >= -1e-9).all()
    onward = tb.solve(ch, 1, 0.5, objective=objective, start=solution, starts=1)
    assert (onward.value - solution.value).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", oracles.architectures())
def test_wmmse_serves_every_architecture(kind):
    ch, architecture = oracles.chained_channel(0, (2,)), oracles.architectures()[kind]
    objective = system_oracles.objectives()["cells"]
    with torch.device("meta"):
        solution = tb.solve(
            ch, 2, 0.5, objective=objective, architecture=architecture, method="wmmse", max_iterations=3
        )
    system_oracles.assert_true(solution, ch, 2, 0.5, objective)
    oracles.assert_of_architecture(solution.theta, architecture.describe(), ch.surfaces)
    assert (solution.history.diff() >= -1e-9).all() and (solution.value > solution.history[:, 0]).all()


@pytest.mark.parametrize("name", ["fair cells", "rsma", "mrt", "least power", "floors", "wideband cells"])
def test_wmmse_refuses_what_it_was_not_derived_for(name):
    with pytest.raises(ValueError, match="maximises a weighted sum rate.*; use fast, low_complexity"):
        tb.solve(oracles.channel(0), 1, 1, objective=system_oracles.objectives()[name], method="wmmse")
