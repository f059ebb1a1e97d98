"""Pruning, the floor under linear precoding, and the smaller link of a shared surface."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.core import zero_forcing
from torchbdris.core.link import Link, NonreciprocalLink, TappedLink
from torchbdris.objectives import Downlink, Wideband
from torchbdris.solvers.starts.compression import compressed
from torchbdris.solvers.starts.multistart import SCHEDULES

NOISE = tb.Scenario().noise


def users(count, **keys):
    return tb.Scenario(**{"elements": 8, "users": 4, "rx_antennas": 1} | keys).sample(count, seed=5)


def link_of(ch, groups=1):
    At, Bt = (link.flatten(1, -2).mT.unflatten(1, (groups, -1)) for link in (ch.F, ch.G.conj()))
    return Link.at_identity(ch.H, At, Bt)


@pytest.mark.parametrize("name", SCHEDULES)
def test_pruning_only_gives_starts_up(name):
    iterations, counts = zip(*SCHEDULES[name].items(), strict=True)
    assert iterations[0] == 0 and (np.diff(iterations) > 0).all() and (np.diff(counts) < 0).all() and counts[-1] > 0


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("objective", "size"), [(None, 1), (None, 6), (Downlink(), None), (Downlink(precoding="dpc"), 2)]
)
def test_pruning_is_near_16_full_starts_and_independent_of_the_batch(objective, size):
    ch, options = users(8, elements=24), {"objective": objective, "group_size": size}
    pruned = tb.solve(ch, "-10dBm", NOISE, **options)
    assert (
        pruned.config["pruning"]
        and (tb.solve(ch, "-10dBm", NOISE, starts=16, **options).value - pruned.value).mean() < 0.01
    )
    np.testing.assert_allclose(tb.solve(ch[5:6], "-10dBm", NOISE, **options).value, pruned.value[5:6], atol=1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "options", [{}, {"group_size": 1}, {"starts": 2}, {"reciprocal": False}, {"method": "random"}], ids=str
)
def test_linear_precoding_never_ends_below_regularised_zero_forcing(options):
    problem = (users(12), np.array([[1e-3], [1]]), NOISE)
    linear, forcing = (tb.solve(*problem, objective=Downlink(precoding=name), **options) for name in ("linear", "rzf"))
    assert (linear.value >= forcing.value - 1e-8).all()


@pytest.mark.parametrize(("nr", "nt"), [(3, 4), (4, 2)])
def test_the_slope_of_regularised_zero_forcing(nr, nt):
    rng = np.random.default_rng(0)
    H, change, weights = 3 * oracles.gaussian(rng, 5, nr, nt), oracles.gaussian(rng, 5, nr, nt), rng.uniform(1, 2, nr)

    def rates(Heq):
        W = oracles.herm(Heq) @ np.linalg.inv(Heq @ oracles.herm(Heq) + nr * np.eye(nr))
        return np.log(2) * oracles.downlink_rates(Heq, W / np.linalg.norm(W, axis=1, keepdims=True) / nr**0.5, 1)

    found, slope = zero_forcing.rates_and_gradient(torch.from_numpy(H), nr)
    np.testing.assert_allclose(found, rates(H))
    along = 2 * (slope(torch.from_numpy(weights)).numpy().conj() * change).real.sum((1, 2))
    np.testing.assert_allclose(along, (rates(H + 1e-5 * change) - rates(H - 1e-5 * change)) @ weights / 2e-5, atol=1e-6)


@pytest.mark.parametrize("groups", [1, 24])
def test_the_link_on_the_taps_is_the_link_on_the_subcarriers(groups):
    ch = tb.Scenario(elements=24, rx_antennas=2, tx_antennas=2, taps=2, subcarriers=16).sample(2)
    smaller, lifted = compressed(link_of(ch, groups))
    assert isinstance(smaller, TappedLink) and smaller.ports.shape[2] == min(24 // groups, 8)
    smaller = smaller.rotated(smaller.random_rotation((0, 1)))
    Q = lifted(smaller.Q)
    theta = np.stack([torch.block_diag(*blocks) for blocks in Q @ Q.mT])
    np.testing.assert_allclose(smaller.equivalent(), oracles.equivalent(ch, theta[:, None]), atol=1e-15)

    D, S = torch.randn_like(ch.H), torch.randn_like(smaller.Q.real)
    S = S + S.mT
    above, below = (2 * (D.conj() * smaller.stepped(step * S).equivalent()).real.sum() for step in (1e-5, -1e-5))
    assert (smaller.gradient(D) * S).sum().item() == pytest.approx((above - below).item() / 2e-5, rel=1e-6, abs=0)


def test_the_taps_cost_no_rate():
    ch = tb.Scenario(elements=16, rx_antennas=2, tx_antennas=2, taps=2, subcarriers=8).sample(2)
    solution = tb.solve(ch, "0dBm", NOISE, objective=Wideband())
    oracles.assert_true(solution, ch, 1e-3, NOISE, Wideband())
    assert (tb.solve(ch, "0dBm", NOISE, objective=Wideband(), start=solution).rate < solution.rate + 1e-4).all()


def test_a_link_can_be_turned_back():
    link = link_of(oracles.channel(0), 2)
    rotated = link.rotated(link.random_rotation((0, 1)))
    for moved in (rotated, NonreciprocalLink.of(rotated, link.random_rotation((0, 2)))):
        np.testing.assert_allclose(moved.at_origin().ports, link.ports, atol=1e-12)


def test_a_start_that_was_given_up_does_not_win():
    scenario = tb.Scenario(taps=2, subcarriers=16, elements=32)
    solution = tb.solve(scenario.sample(24), scenario.power, scenario.noise, objective=tb.objectives.Wideband())
    assert solution.converged.all()
