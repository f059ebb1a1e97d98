"""The precoder from a measurement of the designed surface; the power of the pilots; ageing."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.runs import Fixed, first_batch, scored
from torchbdris.training import ChannelData

kinds = tb.objectives
USERS = tb.Scenario(elements=8, users=2, rx_antennas=1, tx_antennas=2)
EVALUATE = (
    "evaluate objective=downlink scenario.users=2 scenario.rx_antennas=1 scenario.tx_antennas=2 scenario.elements=8 "
    "realisations=8 timing_seconds=0 models=[] methods=[bilinear,best_pattern] pilots=6 power=30dBm"
)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["capacity", "linear", "rzf", "maxmin", "uplink", "wideband users"])
def test_a_clean_measurement_gives_the_precoder_for_the_true_link(name):
    objective = oracles.objectives()[name]
    ch = oracles.coupled_channel(0, (2, 3))
    design = tb.solve(tb.noisy_estimate(ch, 0.5), 5, 1, objective=objective, method="random", group_size=2)
    found = tb.precode(tb.sound(ch, design, 1, 0), 5, 1, objective=objective)
    oracles.assert_true(found, ch, 5, 1, objective)
    np.testing.assert_allclose(found.theta, design.theta, atol=1e-12)
    np.testing.assert_allclose(found.value, tb.assess(ch, 5, 1, design.theta, objective=objective).value, atol=1e-7)


def test_among_several_patterns_it_takes_the_one_that_sounded_best():
    sounding = tb.sound(oracles.channel(0, (5,)), 6, 1, 0.1, group_size=1)
    rates, found = oracles.capacity(oracles.array(sounding.received), 5, 1), tb.precode(sounding, 5, 1)
    np.testing.assert_allclose(found.rate, rates.max(1))
    np.testing.assert_allclose(found.theta, sounding.patterns[rates.argmax(1)])


def test_the_last_pattern_has_noise_of_its_own():
    ch = oracles.channel(0, (2000,), m=2)
    design = tb.solve(ch, 1, 1, method="random")
    first, last = (
        tb.sound(ch, x, 4, 1).received[:, 0] - design.equivalent(ch) for x in (design.theta[:, None], design)
    )
    assert last.abs().square().mean() == pytest.approx(0.25, rel=0.05)
    assert (first.conj() * last).mean().abs() < 0.01


def rates(cli, options, folder):
    text = cli(f"{EVALUATE} {options} hydra.run.dir={folder}")
    return text, {row["method"]: float(row["rate"]) for row in oracles.csv_rows(f"{folder}/evaluation.csv")}


@pytest.mark.slow
def test_evaluate_counts_the_last_pattern_and_gives_the_pilots_their_power(cli, no_plots):
    text, kept = rates(cli, "pilot_power=25dBm", "kept")
    assert "1 of the patterns sounded the designed surface, for bilinear\n" in text
    truth, objective, data, pilot = USERS.sample(8), kinds.Downlink(), ("30dBm", USERS.noise), ("25dBm", USERS.noise)
    design = tb.solve(tb.estimate(tb.sound(truth, 5, *pilot)), *data, objective=objective)
    W = tb.precode(tb.sound(truth, design, *pilot), *data, objective=objective).precoder
    true = oracles.downlink_rates(oracles.equivalent(truth, oracles.array(design.theta)), oracles.array(W), USERS.noise)
    assert kept["bilinear"] == pytest.approx(true.sum(-1).mean(), abs=1e-5)
    _, plain = rates(cli, "pilot_power=25dBm precoder_pilots=0", "plain")
    assert kept["best_pattern"] == plain["best_pattern"]
    assert kept["bilinear"] > plain["bilinear"] + 5
    _, aged = rates(cli, "pilot_power=25dBm time_correlation=0.9", "aged")
    assert aged["bilinear"] < kept["bilinear"] - 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("precoder_pilots=6", "leaves none to design by"),
        ("precoder_pilots=-1", "precoder_pilots must be"),
        ("pilot_power=0", "pilot_power must be"),
        ("pilots=null methods=[] pilot_power=0dBm", "needs pilots=<count>"),
        ("time_correlation=1.1", "from -1 to 1"),
    ],
)
def test_bad_settings_are_named(cli, options, message):
    assert message in cli(f"{EVALUATE} {options}", fails=True)


def test_a_comparison_sweeps_the_pilot_power_and_the_ageing():
    scenario, methods = tb.Scenario(elements=4), {"pilots": {"method": "bilinear", "pilots": 8}, "exact": {}}
    table = tb.compare(scenario, methods, over={"pilot_power": ["-30dBm", "40dBm"]}, realisations=4)
    assert torch.equal(table["exact"][0], table["exact"][1])
    assert (table["pilots"][0] < table["exact"][0] - 0.01).all()
    np.testing.assert_allclose(table["pilots"][1], table["exact"][1], atol=0.01)
    aged = tb.compare(scenario, {"exact": {}}, over={"time_correlation": [1, 0]}, realisations=4)["exact"]
    assert torch.equal(aged[0], table["exact"][0])
    assert not torch.allclose(aged[0], aged[1])


def test_a_network_trains_through_the_last_pattern():
    options = {"pilots": 5, "precoder_pilots": 2, "pilot_power": "10dBm", "power": "0dBm", "batch_size": 3}
    batch = first_batch(ChannelData(USERS, objective=kinds.Downlink(precoding="rzf"), **options))
    solution = scored(batch, model := Fixed(torch.randn(8, dtype=torch.float64)))
    assert model.seen.pilots == 3
    np.testing.assert_allclose(model.seen.power, 0.01)
    oracles.assert_true(solution, batch.truth, 1e-3, USERS.noise, batch.objective)
    oracles.assert_gradient(lambda angles: scored(batch, Fixed(angles)).rate, model.angles)
