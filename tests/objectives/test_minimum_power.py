"""Least power: against the best known values, and against a fixed point in NumPy."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles, system_oracles
from torchbdris.architectures import Groups, Phases
from torchbdris.objectives import Downlink, MinimumPower


class Searched(MinimumPower):
    """A subclass is solved by the method of multipliers, and not by power control."""

    def value(self, Heq, W):
        return super().value(Heq, W)


def least_power(H, targets, noise):
    """Yates's iteration in the dual uplink."""
    powers, rows = np.zeros(H.shape[:2]), H / noise**0.5
    for _ in range(3000):
        inverse = np.linalg.inv(np.eye(H.shape[2]) + oracles.herm(rows) * powers[:, None] @ rows)
        powers = 1 / ((1 + 1 / np.array(targets)) * np.einsum("nki,nij,nkj->nk", rows, inverse, rows.conj()).real)
    return powers.sum(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "options", "most"),
    [
        ("none", {"method": "none"}, 0.001),
        ("diagonal", {"group_size": 1}, 0.05),
        ("group", {"group_size": 4}, 0.05),
        ("full", {}, 0.05),
        ("1bit", {"architecture": Phases(1)}, 0.25),
    ],
)
def test_the_best_known_values(key, options, most):
    ch, data = oracles.reference(oracles.ROOT / "tests/reference/systems/users_4x1_m32.npz")
    problem, objective = (ch, 1.0, float(data["noise"])), MinimumPower(sinr="10dB")
    solution = tb.solve(*problem, objective=objective, **options)
    system_oracles.assert_true(solution, *problem, objective)
    assert (
        solution.feasible.all() and (10 * np.log10(solution.transmit_power.numpy() / data[f"power_{key}"])).max() < most
    )


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "error"), [(MinimumPower, 1e-9), (Searched, 1e-4)])
@pytest.mark.parametrize(("nt", "targets"), [(3, [4, 0.5, 9]), (2, [0.8, 1, 0.3, 0.5]), (1, [0.2, 0.4])])
def test_without_a_surface_it_is_the_convex_optimum(kind, error, nt, targets):
    ch = oracles.channel(nt, (4,), len(targets), nt)
    solution = tb.solve(ch, 1e6, 0.5, objective=kind(sinr=targets), method="none")
    assert (solution.streams == len(targets)).all()
    np.testing.assert_allclose(solution.transmit_power, least_power(oracles.array(ch.H), targets, 0.5), rtol=error)


def test_one_user_of_several_antennas_inverts_waterfilling():
    ch = oracles.channel(0, (2,))
    solution = tb.solve(ch, 50, 0.5, objective=MinimumPower(rates=5, users=[3]))
    np.testing.assert_allclose(tb.solve(ch, solution.transmit_power, 0.5).rate, 5, atol=1e-4)


def test_it_inverts_max_min_fairness():
    ch = oracles.channel(1, (1,), 3, 3)
    fair = tb.solve(ch, 4, 0.5, objective=Downlink(utility="maxmin"), architecture=Groups(4))
    least = tb.solve(ch, 99, 0.5, objective=MinimumPower(rates=fair.value[0]), architecture=Groups(4))
    assert least.transmit_power.item() == pytest.approx(4, rel=1e-4)


@pytest.mark.parametrize("kind", [MinimumPower, Searched])
def test_a_demand_above_the_cap_marks_that_channel_alone(kind, tmp_path):
    ch = oracles.channel(2, (4,), 3, 3)
    needed = least_power(oracles.array(ch.H), [3] * 3, 0.5)
    cap = needed * [1.001, 0.999, 30, 0]
    solution = tb.solve(ch, cap, 0.5, objective=kind(sinr=3), method="none")
    assert solution.feasible.tolist() == [True, False, True, False] and "2 feasible of 4" in repr(solution)
    np.testing.assert_allclose(solution.transmit_power[::2], needed[::2], rtol=1e-4)
    assert (solution.precoder.abs().square().sum((1, 2)).numpy() <= cap * (1 + 1e-12)).all()
    for name in ("rate", "value", "transmit_power"):
        assert torch.equal(getattr(solution, name).isnan(), ~solution.feasible)
    for suffix in ("npz", "pt", "mat"):
        tb.save_solution(solution, tmp_path / f"a.{suffix}")
        assert torch.equal(tb.load_solution(tmp_path / f"a.{suffix}").feasible, solution.feasible)
    assert tb.Solution.cat([solution[1:], solution[:1]]).to(torch.complex64).feasible.tolist() == [
        False,
        True,
        False,
        True,
    ]


def test_a_demand_that_no_power_meets():
    """Three users on two antennas cannot each have an SINR of 2 or more."""
    solution = tb.solve(oracles.channel(0), 1e9, 1, objective=MinimumPower(sinr=2.1))
    assert not solution.feasible.any()
    np.testing.assert_allclose(solution.user_rates, np.log2(3), atol=1e-4)
    np.testing.assert_allclose(solution.precoder.abs().square().sum((1, 2)), 1e9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either sinr"),
        ({"sinr": 1, "rates": 1}, "either sinr"),
        ({"sinr": "10dBm"}, "unknown unit"),
        ({"sinr": -3}, "at least 0"),
        ({"rates": "3dB"}, "finite number"),
        ({"rates": 0}, "above zero"),
        ({"rates": [1, 2]}, "2 rates for 3 users"),
        ({"sinr": 1, "users": [2, 1]}, "no one SINR"),
        ({"sinr": 1, "precoding": "rsma"}, "no one SINR"),
        ({"rates": torch.ones(3, requires_grad=True)}, "carry no gradient"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        tb.solve(oracles.channel(0), 1, 1, objective=MinimumPower(**options))
