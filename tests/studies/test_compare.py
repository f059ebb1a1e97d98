"""`tb.compare`: its curves, its channels, and the bound."""

import warnings

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.architectures import Active, Phases
from torchbdris.objectives import Constrained, Downlink, Uplink, Wideband

SCENARIO = tb.Scenario(elements=4, rx_antennas=2, tx_antennas=2)
CHANNEL = tb.Channel(*oracles.links(0, (5,), 2, 2, 4))
BUDGET = {"power": 2.0, "noise": 0.5}
POWERS = {"power": ["0dBm", "10dBm"]}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def mirror(channel, power, noise):
    return np.eye(channel.elements)


def test_each_kind_of_curve(tmp_path):
    model = tb.nn.UnrolledSolver(1)
    tb.save_model(model, tmp_path / "mine.pt")
    curves = {"function": mirror, "name": "none", "options": {"method": "elementwise", "tolerance": 0.1}}
    curves |= {"module": model, "file": tmp_path / "mine.pt", "text": str(tmp_path / "mine.pt"), "shipped": "unrolled"}
    table = tb.compare(SCENARIO, curves, over=POWERS, noise="-94dBm", realisations=3, seed=7)
    channel, noise = SCENARIO.sample(3, seed=7), 10**-12.4
    assert list(table) == list(curves) and table.points == [{"power": "0dBm"}, {"power": "10dBm"}]
    for index, power in enumerate((1e-3, 1e-2)):
        expected = {
            "function": oracles.capacity(oracles.equivalent(channel, np.eye(4)), power, noise),
            "name": oracles.capacity(channel.H.numpy(), power, noise),
            "options": tb.solve(channel, power, noise, method="elementwise", tolerance=0.1).rate,
            "shipped": tb.load_model("unrolled")(channel, power, noise).rate.detach(),
        } | dict.fromkeys(("module", "file", "text"), model(channel, power, noise).rate.detach())
        for label, rates in expected.items():
            np.testing.assert_allclose(table[label][index], rates, rtol=1e-9, err_msg=label)


def test_a_function_is_called_at_the_points_alone_and_on_the_same_channels():
    calls = []

    @tb.batched
    def design(channel, power, noise):
        calls.append((power, noise, channel.F.clone()))
        channel.F.zero_()
        return torch.ones(len(channel), 4)

    curves = {"a": design, "b": {"method": design, "power": 3.0}, "c": mirror}
    table = tb.compare(CHANNEL, curves, over={"power": np.array([1.0, 2.0])}, noise=0.5, metric="gain")
    assert [call[:2] for call in calls] == [(1, 0.5), (3, 0.5), (2, 0.5)]
    assert all(torch.equal(call[2], CHANNEL.F) for call in calls) and torch.allclose(table["a"], table["c"])
    with_surface, without = (
        oracles.capacity(x, 3, 0.5) for x in (oracles.equivalent(CHANNEL, np.eye(4)), CHANNEL.H.numpy())
    )
    np.testing.assert_allclose(table["b"], [with_surface - without] * 2)


def test_a_mistake_in_any_curve_stops_before_any_work():
    def design(channel, power, noise):
        raise AssertionError

    with pytest.raises(ValueError, match="in the curve 'b' at utility=maxmin: .*cannot serve"):
        tb.compare(
            CHANNEL, {"a": design, "b": "wmmse"}, over={"utility": ["sum", "maxmin"]}, objective="downlink", **BUDGET
        )


def test_a_wrong_answer_names_its_curve_and_its_point():
    def design(channel, power, noise):
        return np.eye(4), np.eye(2) * 0.05

    with pytest.raises(ValueError, match="'Mine' at power=0dBm: in what design returned, the precoder is over"):
        tb.compare(CHANNEL, {"Mine": design}, over={"power": ["10dBm", "0dBm"]}, noise=1)
    with pytest.raises(ZeroDivisionError, match="This arose in the curve 'Mine'"):
        tb.compare(CHANNEL, {"Mine": lambda *_: 1 / 0}, **BUDGET)


def test_random_draws_repeat_and_leave_the_callers_alone():
    def design(channel, power, noise):
        return np.exp(1j * np.random.rand(4)) * torch.rand(4).numpy()

    state = torch.get_rng_state()
    first, second, other = (tb.compare(CHANNEL, design, seed=seed, **BUDGET)["design"] for seed in (0, 0, 1))
    assert torch.equal(first, second) and not torch.equal(first, other) and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("as_channel", [False, True])
def test_subcarriers_are_no_samples(as_channel):
    """With one tap, they are copies of one channel."""

    def interval(scenario):
        source, sizes = (scenario.sample(6), {}) if as_channel else (scenario, {"realisations": 6})
        return tb.compare(source, "none", power=0.1, noise=1e-13, sharing="none", **sizes).interval("none")

    wide, narrow = interval(tb.Scenario(elements=4, subcarriers=8)), interval(tb.Scenario(elements=4))
    np.testing.assert_allclose(torch.stack(wide), torch.stack(narrow))


def test_one_batch_axis_holds_subcarriers_if_a_curve_or_the_frequencies_say_so():
    table = tb.compare(CHANNEL, {"one": Wideband(), "each": "fast"}, **BUDGET)
    assert table["one"].shape == table["each"].shape == (1, 1)
    assert table["each"].item() == pytest.approx(tb.solve(CHANNEL, 2, 0.5).rate.mean())
    swept = tb.Channel(CHANNEL.H, CHANNEL.F, CHANNEL.G, frequencies=np.linspace(2e9, 3e9, 5))
    with pytest.warns(UserWarning, match="each channel gets a surface"):
        assert tb.compare(swept, "none", **BUDGET).realisations == 1
    assert tb.compare(CHANNEL[0], "none", **BUDGET).realisations == 1
    assert tb.compare(CHANNEL, "none", realisations=2, **BUDGET).realisations == 2


def test_an_uplink_and_a_downlink_see_the_same_users():
    scenario = tb.Scenario(elements=4, users=2, rx_antennas=1, tx_antennas=3)
    table = tb.compare(scenario, {"up": {"objective": Uplink(), "method": "none"}}, realisations=3)
    H = scenario.sample(3).H.numpy()
    expected = np.linalg.slogdet(np.eye(2) + scenario.power / scenario.noise * H @ oracles.herm(H))[1] / np.log(2)
    np.testing.assert_allclose(table["up"][0], expected)


def test_a_function_gets_pilots_or_no_coupling_where_its_curve_says_so():
    seen = []

    @tb.batched
    def design(observation, power, noise):
        seen.append(observation)
        return np.ones((3, 4))

    curves = {"pilots": {"method": design, "pilots": 5}, "unaware": {"method": design, "coupling_aware": False}}
    table = tb.compare(SCENARIO, curves, coupling=0.5, coherence=100, realisations=3)
    assert seen[0].pilots == 5 and seen[1].coupling is None
    coupled = tb.Scenario(elements=4, rx_antennas=2, tx_antennas=2, coupling=0.5).sample(3)
    true = tb.assess(coupled, 0.1, SCENARIO.noise, np.eye(4))
    np.testing.assert_allclose(table["unaware"][0], true.rate)
    believed = oracles.equivalent(tb.estimate(seen[0]), np.eye(4))
    R, Heq = oracles.best_covariance(believed, 0.1, SCENARIO.noise), true.equivalent(coupled).numpy()
    np.testing.assert_allclose(table["pilots"][0] / 0.9, oracles.log_det_rate(Heq, R, SCENARIO.noise))


def test_a_method_gets_an_estimate_and_is_scored_on_the_truth():
    table = tb.compare(CHANNEL, ["fast", "bound"], over={"estimation_error": [0, "-3dB"]}, seed=4, **BUDGET)
    design = tb.solve(tb.noisy_estimate(CHANNEL, "-3dB", seed=4), 2, 0.5)
    true = oracles.log_det_rate(oracles.equivalent(CHANNEL, design.theta.numpy()), design.covariance.numpy(), 0.5)
    np.testing.assert_allclose(table["fast"], [tb.solve(CHANNEL, 2, 0.5).rate, true])
    assert torch.equal(*table["bound"])


def test_a_curve_that_is_aware_of_the_ageing_sees_the_channel_that_it_is_scored_on():
    seen = []

    @tb.batched
    def design(channel, power, noise):
        seen.append(channel)
        return np.ones((5, 4))

    curves = {"before": design, "after": {"method": design, "ageing_aware": True}}
    table = tb.compare(CHANNEL, curves, time_correlation=0.5, **BUDGET)
    before, after = (oracles.equivalent(channel, np.eye(4)) for channel in seen)
    stale = oracles.log_det_rate(after, oracles.best_covariance(before, 2, 0.5), 0.5)
    np.testing.assert_allclose([table["before"][0], table["after"][0]], [stale, oracles.capacity(after, 2, 0.5)])
    assert torch.equal(seen[0].H, CHANNEL.H)


def test_it_warns_once_of_channels_that_run_out_of_iterations_unless_the_limit_is_meant():
    @tb.batched
    def hasty(channel, power, noise):
        with warnings.catch_warnings(action="ignore"):
            return tb.solve(channel, power, noise, start="random", max_iterations=1)

    curves = {"hasty": hasty, "meant": {"start": "random", "max_iterations": 1}}
    with pytest.warns(UserWarning, match="10 of 10 channels ran out of iterations in this comparison") as caught:
        tb.compare(CHANNEL, curves, over={"power": [1, 2]}, noise=1)
    assert len(caught) == 1


def test_the_weakest_of_one_user_is_questioned():
    with pytest.warns(UserWarning, match="has one user"):
        tb.compare(CHANNEL, "none", metric="weakest", **BUDGET)


def test_infeasible_realisations_are_nan_and_counted():
    direct = oracles.capacity(CHANNEL.H.numpy(), 2, 0.5)
    objective = Constrained(min_rate=float(np.sort(direct)[1:3].mean()))
    with pytest.warns(UserWarning, match="leaves out infeasible"):
        table = tb.compare(CHANNEL, ["none", "fast"], objective=objective, **BUDGET)
    met = direct > objective.min_rate
    np.testing.assert_allclose(table["none"][0], np.where(met, direct, np.nan), atol=1e-5)
    np.testing.assert_allclose(table.difference("fast", "none").mean, (table["fast"] - table["none"])[0, met].mean())
    assert "(2 infeasible)" in str(table) and table.rows()[0]["infeasible"] == 2


def test_the_bound_widens_to_hold_for_every_curve():
    curves = {"swept": "fast", "full": {"group_size": 4}, "top": "bound", "own": {"method": "bound", "group_size": 1}}
    table = tb.compare(CHANNEL, curves, over={"group_size": [1, 2]}, **BUDGET)
    np.testing.assert_allclose(table["top"], tb.upper_bound(CHANNEL, 2, 0.5).expand(2, 5))
    np.testing.assert_allclose(table["own"], tb.upper_bound(CHANNEL, 2, 0.5, 1).expand(2, 5))
    follows = tb.compare(CHANNEL, ["fast", "bound"], over={"group_size": [1, 2]}, **BUDGET)
    np.testing.assert_allclose(follows["bound"][1], tb.upper_bound(CHANNEL, 2, 0.5, 2))


@pytest.mark.parametrize(
    ("curve", "metric", "reason"),
    [
        ({"objective": Uplink()}, "rate", "does not hold for 'Mine'"),
        ({"objective": Wideband()}, "rate", "does not hold for 'Mine'"),
        ({"architecture": Active(1, 0.1), "method": "random"}, "rate", "does not hold for 'Mine'"),
        ({"objective": Downlink(weights=[3, 3], precoding="zf")}, "value", "'Mine' is above it"),
        ({"power": 100}, "rate", "'Mine' is above it"),
        ({}, "streams", "says nothing of the streams"),
    ],
)
def test_a_bound_that_does_not_hold_is_left_out(curve, metric, reason):
    with pytest.warns(UserWarning, match=reason):
        table = tb.compare(CHANNEL, {"Mine": curve, "Bound": "bound"}, metric=metric, **BUDGET)
    assert list(table) == ["Mine"] and "Bound" not in table and "Bound" not in str(table)
    assert len(table.plot().axes[0].lines) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"channel": CHANNEL.H}, "a tb.Channel.*or a tb.Scenario"),
        ({"curves": {}}, "at least one method"),
        ({"curves": {"a": 3}}, "a must be a mapping"),
        ({"curves": ["fats"]}, "unknown method 'fats'"),
        ({"curves": [lambda *_: 1, lambda *_: 2]}, "same name"),
        ({"curves": {"a": {"strats": 2}}}, "'a'.*unknown option 'strats'"),
        ({"curves": {"a": {"elements": 2}}}, "unknown option 'elements'"),
        ({"curves": {"a": {"architecture": Phases(), "group_size": 2}}}, "cannot go with"),
        ({"architecture": Phases(), "group_size": 2}, "cannot go with"),
        ({"noise": None}, "the noise must be given"),
        ({"power": [1, 2]}, "power must be"),
        ({"objectve": Downlink()}, "nearest is 'objective'"),
        ({"over": {"power": "0dBm"}}, "needs a list"),
        ({"over": ["power"]}, "over must be a mapping"),
        ({"over": {"elements": [2]}}, "applies to simulated channels"),
        ({"over": {"scenario.users": [2]}, "objective": Downlink()}, "applies to simulated channels"),
        ({"curves": {"a": {"pilots": 4, "estimation_error": 0.1}}}, "cannot go with an estimation_error"),
        ({"curves": {"a": {"circuit": {}, "estimation_error": 0.1}}}, "for the true link"),
        ({"curves": {"a": {"method": "model_aware", "pilots": 4}}}, "on pilots, use rician"),
        ({"curves": {"a": lambda *_: np.eye(4) / 2}, "architecture": Phases(1)}, "outside the run's architecture"),
        ({"realisations": 6}, "holds only 5"),
        ({"metric": "snr"}, "unknown metric"),
        ({"curves": ["bound"], "objective": Uplink()}, "upper bound is on the capacity"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(ValueError, match=message):
        tb.compare(**{"channel": CHANNEL, "curves": ["fast"]} | BUDGET | arguments)


def test_a_long_run_shows_progress_and_a_short_one_nothing(capsys, monkeypatch):
    clock = [0.0]

    def slow(channel, power, noise):
        clock[0] += 20
        return np.ones(4)

    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])
    tb.compare(CHANNEL, mirror, over=POWERS, noise=1)
    tb.compare(CHANNEL, slow, over=POWERS, noise=1, progress=False)
    assert not capsys.readouterr().err
    tb.compare(CHANNEL, slow, over=POWERS, noise=1)
    assert "1/2" in capsys.readouterr().err


def test_it_follows_the_channels_device():
    with torch.device("meta"):
        table = tb.compare(CHANNEL.to(torch.complex64), ["fast", "bound", mirror], over=POWERS, noise=1e-3)
        assert table.difference("bound", "fast").low.device.type == "cpu" and "fast" in str(table)
