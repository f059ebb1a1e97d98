"""The default search ends no lower than designs that are easy to find, for our objectives and for a user's own."""

import itertools
import warnings

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.architectures import Active
from torchbdris.objectives import Constrained, Custom, Downlink, MinimumPower, Objective, Wideband

NOISE = tb.Scenario().noise


def cells(count, seed, elements=16, users=4):
    stations = [[0, 0, 1.5], [100, 0, 1.5]]
    scenario = tb.Scenario(elements=elements, users=users, rx_antennas=1, tx_antennas=2, tx_positions=stations)
    return scenario.sample(count, seed=seed)


def zero_forcing(rows, snr):
    """The sum rate of zero forcing to all these rows, at equal powers."""
    losses = np.diagonal(np.linalg.inv(rows @ oracles.herm(rows)), axis1=-2, axis2=-1).real
    return np.log2(1 + snr / (rows.shape[-2] * losses)).sum(-1)


def greedy_zero_forcing(Heq, snr):
    chosen, rates = [], []
    while len(chosen) < min(Heq.shape):
        others = [row for row in range(len(Heq)) if row not in chosen]
        chosen.append(max(others, key=lambda row: zero_forcing(Heq[[*chosen, row]], snr)))
        rates.append(zero_forcing(Heq[chosen], snr))
    return max(rates)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gap"),
    [
        ("two_cells_m32", 0.4),
        ("three_cells_m64", 1.0),
        ("eight_users_full_m32", 0.1),
        ("eight_users_diagonal_m32", 0.05),
    ],
)
def test_the_hard_references(name, gap):
    ch, data = oracles.reference(oracles.ROOT / f"tests/reference/hard/{name}.npz")
    objective = Downlink(transmitters=data["transmitters"], serving=data["serving"])
    solution = tb.solve(ch, data["power"], data["noise"], objective=objective, group_size=int(data["group_size"]))
    Heq, W = oracles.equivalent(ch, solution.theta.numpy()), oracles.array(solution.precoder)
    rate = oracles.downlink_rates(Heq, W, data["noise"]).sum(-1)
    assert (data["rate_best"] - rate).mean() < gap and solution.converged.all()


def test_many_users_get_at_least_greedy_zero_forcing():
    ch = tb.Scenario(elements=8, users=20, rx_antennas=1, tx_antennas=6).sample(2, seed=3)
    links = oracles.equivalent(ch, np.eye(8))
    assert (
        tb.assess(ch, 0.1, NOISE, np.eye(8)).rate.numpy() > [greedy_zero_forcing(x, 0.1 / NOISE) for x in links]
    ).all()


def test_each_subcarrier_serves_its_own_users():
    ch = tb.Scenario(elements=4, users=5, rx_antennas=1, tx_antennas=3, taps=3, subcarriers=6).sample(1, seed=1)
    solution = tb.solve(ch, 0.1, NOISE, objective=Wideband(Downlink()))
    Heq = oracles.equivalent(ch, solution.theta.numpy()[:, None])
    each = [zero_forcing(Heq[..., rows, :], 0.1 / NOISE) for rows in itertools.combinations(range(5), 3)]
    assert solution.rate.item() > np.max(each, 0).mean() - 0.01


@pytest.mark.parametrize(("power", "elements"), [("10dBm", 32), ("0dBm", 16)], ids=["leaders", "weak streams"])
def test_the_default_matches_many_starts_for_one_station(power, elements):
    problem = (tb.Scenario(elements=elements, users=4, rx_antennas=1).sample(12, seed=21), power, NOISE)
    one, many = (tb.solve(*problem, starts=starts).rate for starts in (1, 32))
    assert (many - one).max() > 0.1 and (many - tb.solve(*problem).rate).mean() < 0.003


def test_fewer_elements_than_antennas_get_several_starts():
    problem = (tb.Scenario(elements=6).sample(60, seed=7), "0dBm", NOISE)
    one, many = (tb.solve(*problem, starts=starts).rate for starts in (1, 16))
    assert (many - one).max() > 0.03 and (many - tb.solve(*problem).rate).max() < 0.01


def test_pairs_of_two_antennas_align_their_interference_in_few_steps():
    """Three such pairs have three streams without a surface. A small one makes room for a fourth."""
    stations = [[0, 0, 1.5], [100, 0, 1.5], [50, 50, 1.5]]
    ch = tb.Scenario(elements=16, users=3, rx_antennas=2, tx_antennas=2, tx_positions=stations).sample(2, seed=11)
    solution = tb.solve(ch, 0.1, NOISE, group_size=1)
    Heq, W = oracles.equivalent(ch, solution.theta.numpy()), oracles.array(solution.precoder)
    low, high = (oracles.downlink_rates(Heq, W, noise, [2, 2, 2]).sum(-1) for noise in (2 * NOISE, NOISE))
    assert solution.converged.all() and solution.iterations.max() < 200 and (high - low).max() > 3.8


def test_a_sum_rate_of_ones_own_serves_more_users_than_antennas():
    ch = tb.Scenario(elements=8, users=6, rx_antennas=1, tx_antennas=3).sample(4, seed=5)
    own, ours = (tb.solve(ch, 1, NOISE, objective=x) for x in (Custom(oracles.sum_rate, streams=6), Downlink()))
    assert own.converged.all() and own.value.mean() > ours.value.mean() - 0.03


def test_the_order_of_the_rows_does_not_matter_to_an_objective_of_ones_own():
    ch = tb.Scenario(elements=8, users=4, rx_antennas=1, tx_antennas=2).sample(4, seed=1)
    rolled = Custom(lambda Heq, W: oracles.sum_rate(Heq.roll(1, -2), W), streams=4)
    own, ours = (tb.solve(ch, "10dBm", NOISE, objective=x).value for x in (rolled, Downlink()))
    assert own.mean() > ours.mean() - 0.1


def test_a_stream_that_is_switched_off_keeps_a_logarithm_finite():
    def proportional(Heq, W):
        received = (Heq @ W).abs().square()
        signal = received.diagonal(dim1=-2, dim2=-1)
        return (signal / (1 + received.sum(-1) - signal)).log1p().div(np.log(2)).log().sum(-1)

    ch = tb.Scenario(elements=8, users=4, rx_antennas=1).sample(3, seed=1)
    own, ours = (
        tb.solve(ch, "-5dBm", NOISE, objective=x) for x in (Custom(proportional), Downlink(utility="proportional"))
    )
    np.testing.assert_allclose(own.value, ours.value, atol=0.03)


class OneWay(tb.architectures.Architecture):
    """Amplifying blocks of two, which are not symmetric."""

    power, noise = 30.0, 0.1

    def start(self, elements, rng):
        return rng.uniform(-1, 1, 4 * elements)

    def surface(self, parameters):
        blocks = torch.view_as_complex(parameters.tanh().reshape(len(parameters), -1, 2, 2, 2))
        return torch.stack([torch.block_diag(*each) for each in blocks])


@pytest.mark.parametrize(
    "architecture", [Active(30, 0.1), Active(30, 0.1, 2), OneWay()], ids=["diagonal", "groups", "own"]
)
@pytest.mark.parametrize("objective", [Downlink(), Wideband(Downlink([2, 1]))], ids=str)
def test_the_gradient_through_amplifiers_is_that_of_autograd(architecture, objective):
    """Links between the surfaces need autograd, even if they are too weak to count."""
    H, F, G = oracles.links(3, (2, 2), 3, 3, 4)
    apart, linked = (tb.Channel(H, F, G, surfaces=[2, 2], between=x) for x in (None, {(1, 0): 1e-12 * np.eye(2)}))
    options = {"objective": objective, "architecture": architecture}
    start = tb.solve(apart, 10, 1, starts=1, max_iterations=2, **options)
    states = [tb.nn.start(ch, 10, 1, start=start, **options) for ch in (apart, linked)]
    closed, expected = (state.moved(0.1 * state.gradient()).value - state.value for state in states)
    np.testing.assert_allclose(closed, expected, rtol=1e-6)


class OwnCells(Objective):
    """Two stations of two antennas, which each serve two users."""

    streams = 4

    def feasible(self, W):
        sent = (W * torch.block_diag(torch.ones(2, 2), torch.ones(2, 2))).unflatten(1, (2, 2))
        return (sent / torch.linalg.matrix_norm(sent, keepdim=True).clamp_min(1)).flatten(1, 2)

    def value(self, Heq, W):
        return oracles.sum_rate(Heq, W)


def test_cells_of_ones_own_reach_ours_and_beat_a_fair_design():
    ch = cells(2, 1)
    ours, fair = (tb.solve(ch, 0.1, NOISE, objective=Downlink(utility=x)) for x in ("sum", "proportional"))
    own = tb.solve(tb.Channel(ch.H, ch.F, ch.G), 0.1, NOISE, objective=OwnCells())
    assert own.value.mean() > ours.value.mean() - 0.03 and (ours.rate > fair.rate - 0.05).all()


@pytest.mark.parametrize("options", [{"group_size": 1}, {"group_size": 4, "reciprocal": False}], ids=str)
def test_the_ridge_ends_at_a_stationary_point_that_does_not_depend_on_the_batch(options):
    ch = cells(3, 4, elements=8)
    whole, one = (tb.solve(each, 0.1, NOISE, **options) for each in (ch, ch[1:2]))
    assert whole.converged.all() and one.rate.item() == pytest.approx(whole.rate[1].item(), abs=1e-3)
    assert (
        tb.solve(ch, 0.1, NOISE, method="wmmse", start=whole, max_iterations=20, **options).rate < whole.rate + 1e-3
    ).all()


class UpToTheCap(Downlink):
    def feasible(self, W):
        return W / torch.linalg.matrix_norm(W, keepdim=True).clamp_min(1)


def test_a_least_power_of_ones_own_reaches_ours_far_below_the_cap():
    class Least(UpToTheCap):
        def value(self, Heq, W):
            return -W.abs().square().sum((1, 2)).log()

        def margins(self, Heq, W):  # These stay above -1, while the value rises without end.
            return (2 ** self.user_rates(Heq, W) - 1) / 3 - 1

    problem = (tb.Scenario(elements=4, users=2, rx_antennas=1).sample(3, seed=2), "40dBm", NOISE)
    own, ours = (tb.solve(*problem, objective=x, group_size=1) for x in (Least(), MinimumPower(sinr=3)))
    np.testing.assert_allclose(own.transmit_power, ours.transmit_power, rtol=0.02)


def test_an_efficiency_does_not_depend_on_a_slack_cap():
    class Efficiency(UpToTheCap):
        def value(self, Heq, W):
            return self.user_rates(Heq, W).sum(-1) / (self.setting.power * W.abs().square().sum((1, 2)) + 2)

    low, high = (tb.solve(oracles.channel(3, (2,), 3, 4, 4), cap, 1, objective=Efficiency()) for cap in (10, 1e5))
    np.testing.assert_allclose(high.value, low.value, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ch", "options"),
    [
        (cells(4, 2)[2:3], {"objective": MinimumPower(rates=3.2), "group_size": 1}),
        (
            tb.Scenario(elements=8, users=4, rx_antennas=1).sample(1, seed=2),
            {"objective": MinimumPower(sinr="5dB"), "architecture": Active("-10dBm", NOISE)},
        ),
    ],
    ids=["cells", "amplifiers"],
)
def test_the_least_power_does_not_depend_on_a_slack_cap(ch, options):
    low, high = (tb.solve(ch, cap, NOISE, **options).transmit_power for cap in ("23dBm", "50dBm"))
    np.testing.assert_allclose(high, low, rtol=0.03)


@pytest.mark.slow
def test_a_floor_below_the_maxmin_rate_is_met():
    problem = (cells(16, 2)[13:14], 0.1, NOISE)
    fair = tb.solve(*problem, objective=Downlink(utility="maxmin"), group_size=1)
    assert tb.solve(*problem, objective=Constrained(min_rate=0.95 * fair.value.item()), group_size=1).feasible.all()


def test_a_function_with_a_kink_sees_only_finite_points():
    def superposed(Heq, W):
        assert Heq.isfinite().all() and W.isfinite().all()
        heard = (Heq @ W).abs().square()
        near, far = heard[:, 0], heard[:, 1]
        return torch.stack([near[:, 0], near[:, 1] / (1 + near[:, 0]), far[:, 1] / (1 + far[:, 0])]).amin(0).log1p()

    with warnings.catch_warnings(action="ignore"):  # An ascent stalls at a kink.
        solution = tb.solve(oracles.channel(4, (40,), 2, 2, 1), 30, 1, objective=Custom(superposed), method="none")
    assert solution.value.isfinite().all()


def test_a_tree_reaches_the_optimum_of_one_antenna():
    ch = oracles.channel(5, (2,), 1, 1, 24)
    H, F, G = (np.linalg.norm(oracles.array(x), axis=(1, 2)) for x in (ch.H, ch.F, ch.G))
    solution = tb.solve(ch, 1, 1, architecture=tb.ImpedanceNetwork(width=1), starts=1)
    np.testing.assert_allclose(solution.rate, np.log2(1 + (H + F * G) ** 2), atol=1e-4)


@pytest.mark.parametrize(
    ("columns", "elements", "options"), [(1, 2, {"method": "none"}), (2, 8, {})], ids=["precoder", "with leaders"]
)
def test_the_search_takes_the_neighbours_that_an_objective_offers(columns, elements, options):
    class Needle(Objective):
        """The optimum is on the last antenna, and too narrow for any ascent to find."""

        streams = columns

        def value(self, Heq, W):
            share = W.abs().square().sum(2)
            return share[:, 0] + 2 * (-1e4 * (1 - share[:, -1])).exp()

    class Guided(Needle):
        def neighbour(self, Heq, W, noise, layout):
            return torch.zeros_like(W).index_fill(1, torch.tensor(W.shape[1] - 1), 1)

    blind, guided = (
        tb.solve(oracles.channel(6, (1,), 2, 6, elements), 1, 1, objective=x, **options) for x in (Needle(), Guided())
    )
    assert blind.value.item() == pytest.approx(1) and guided.value.item() == pytest.approx(2, abs=1e-3)


def test_an_easy_channel_asks_for_neighbours_too():
    asked = []

    class Offering(Custom):
        def neighbour(self, Heq, W, noise, layout):
            asked.append(len(W))
            return W + noise

    ch = tb.Scenario(users=4, rx_antennas=1).sample(1, seed=1)  # Its leaders would fill the first round.
    own, ours = (tb.solve(ch, 0.1, NOISE, objective=x).value.item() for x in (Offering(oracles.sum_rate), Downlink()))
    assert asked and own == pytest.approx(ours, abs=1e-3)


def test_a_table_counts_the_channels_that_did_not_converge():
    curves = {"cut": {"start": "random", "max_iterations": 1}, "whole": "fast"}
    text = str(tb.compare(oracles.channel(7, (3,)), curves, power=2, noise=1))
    assert text.count("not converged") == 1 and "(3 not converged)" in text


def test_each_channel_may_have_its_own_cells():
    class Associated(Custom):
        def feasible(self, W):
            sent = (W * self.setting.tensors[0]).unflatten(1, (2, 2))
            return (sent / torch.linalg.matrix_norm(sent, keepdim=True)).flatten(1, 2)

    def value(ch, masks):
        return tb.solve(
            ch, 10, 1, objective=Associated(lambda Heq, W, _: oracles.sum_rate(Heq, W), masks), starts=4
        ).value

    ch, mask = oracles.channel(8, (1,), 4, 4, 4), torch.block_diag(torch.ones(2, 2), torch.ones(2, 2)).double()
    together = value(ch[[0, 0]], torch.stack([mask, torch.ones_like(mask)]))
    assert together[1].item() == pytest.approx(value(ch, torch.ones_like(mask)[None]).item(), abs=0.3)
    assert together[1] > together[0] + 1


def test_one_user_among_several_stations_gets_the_capacity_of_its_own():
    ch = oracles.channel(9, (2,), 2, 4, 4)
    solution = tb.solve(ch, 10, 1, objective=Downlink([2], transmitters=[2, 2], serving=[1]))
    np.testing.assert_allclose(
        solution.rate, tb.solve(tb.Channel(ch.H[..., 2:], ch.F, ch.G[:, 2:]), 10, 1).rate, atol=1e-3
    )
