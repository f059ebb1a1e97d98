"""`torchbdris evaluate`: its rows, its default curves, and what it knows of a model's run."""

import dataclasses
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.stats

import torchbdris as tb
from tests import oracles
from tests.commands import SMALL, table, write

pytestmark = pytest.mark.usefixtures("no_plots")
SCENARIO = tb.Scenario(elements=8, rx_antennas=2, tx_antennas=2)
PROBLEM = (SCENARIO.sample(6), 1e-3, SCENARIO.noise)
EVALUATE = "evaluate timing_seconds=0 hydra.run.dir=e"
SIZES = "scenario.elements=4 scenario.rx_antennas=2 scenario.tx_antennas=2"
TRAIN = "train model.layers=1 trainer.max_epochs=1 data.steps_per_epoch=1 data.batch_size=2 hydra.run.dir=run"


def rows():
    return {row["method"]: row for row in table("e/evaluation.csv")}


def changes(cli, keys):
    """The keys that a warning names, each with the run's value."""
    text = cli(f"evaluate models=[run] methods=[] timing_seconds=0 {keys}")
    return dict(re.findall(r"^  (\S+): (.*) in the run, ", text, re.M))


def test_designs_for_an_estimate_are_scored_on_the_true_channel(cli):
    assert "ran out" not in cli(f"{EVALUATE} {SMALL} estimation_error=0.5 power=1mW scenario.rice_factor=1")
    truth, budget, found = dataclasses.replace(SCENARIO, rice_factor=1).sample(6), PROBLEM[1:], rows()
    seen = tb.noisy_estimate(truth, 0.5)
    designs = {
        "fast": tb.solve(seen, *budget),
        "robust": tb.load_model("robust")(seen, *budget),
        "denoising": tb.load_model("denoising")(seen, *budget, error=0.5),
        "model_aware": tb.solve(tb.model_aware_estimate(seen, 0.5, rice_factor=1), *budget),
    }
    rates = {
        name: oracles.log_det_rate(
            oracles.equivalent(truth, oracles.array(x.theta)), oracles.array(x.covariance), budget[1]
        )
        for name, x in designs.items()
    }
    for name, own in rates.items():
        assert float(found[name]["rate"]) == pytest.approx(own.mean(), rel=1e-7)
    low, high = scipy.stats.ttest_rel(rates["fast"], rates["robust"]).confidence_interval()
    gap, margin = (float(found["robust"][name]) for name in ("gap", "margin95"))
    assert (gap - margin, gap + margin) == pytest.approx((low, high), abs=1e-6)
    assert abs(float(found["fast, cut short"]["gap"])) < 1e-5 and "fast, in the time of robust" in found
    assert Path("e/evaluation.png").exists()


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("objective=downlink objective.precoding=zf", "fast unrolled downlink low_complexity"),
        ("scenario.coupling=0.5 group_size=2", "fast unrolled configurator"),
        ("architecture=phases architecture.bits=1", "fast"),
        ("architecture=groups architecture.sizes=[3,1] pilots=8", "exact bilinear rician best_pattern"),
    ],
)
def test_the_default_curves_are_those_that_can_run(cli, keys, expected):
    cli(f"{EVALUATE} {SIZES} realisations=2 power=1mW {keys}")
    gaps = {label.split()[0]: float(row["gap"]) for label, row in rows().items() if not row["iterations"]}
    assert list(gaps) == expected.split() and min(gaps.values()) > -1e-6


def test_the_reference_for_pilots_knows_the_aged_channel(cli):
    cli(f"{EVALUATE} {SMALL} power=1mW models=[] methods=[bilinear] pilots=16 time_correlation=[0,1,1]")
    aged = tb.compare(SCENARIO, "fast", power=1e-3, realisations=6, time_correlation=[0, 1, 1], ageing_aware=True)
    assert float(rows()["exact channel"]["rate"]) == pytest.approx(aged["fast"].mean().item())


def test_it_counts_the_infeasible(cli):
    direct = oracles.capacity(PROBLEM[0].H.numpy(), *PROBLEM[1:])
    least = np.sort(direct)[1:3].mean()
    keys = f"objective=constrained objective.objective.users=[2] objective.min_rate={least}"
    cli(f"{EVALUATE} {SMALL} power=1mW {keys} models=[] methods=[none]")
    assert list(rows()) == ["fast", "none"] and rows()["none"]["infeasible"] == "2"
    assert float(rows()["none"]["rate"]) == pytest.approx(direct[direct > least].mean(), abs=1e-4)


def test_a_run_that_is_named_like_a_method_is_not_the_reference(cli):
    tb.save_model(tb.nn.UnrolledSolver(1), "model.pt")
    Path("fast").mkdir()
    Path("model.pt").rename("fast/model.pt")
    cli(f"{EVALUATE} {SMALL} power=1mW models=[fast] methods=[]")
    assert float(rows()["fast"]["rate"]) == pytest.approx(tb.solve(*PROBLEM).rate.mean().item())
    assert float(rows()[str(Path("fast").resolve())]["gap"]) > 0


@pytest.mark.slow
def test_it_names_each_key_that_differs_from_the_runs(cli):
    theirs = {
        "scenario.rice_factor": "0",
        "scenario.tx_position": "[1,0,2]",
        "objective.allocation": "uniform",
        "noise": "-80dBm",
    }
    own = " ".join(f"{key}={value}" for key, value in theirs.items())
    ranges = "power=[-10dBm,0dBm] data.estimation_error=[0.2,0.4] data.vary={elements:[4,8]} data.group_sizes=[2,4]"
    cli(f"{TRAIN} {SIZES} {own} {ranges} data.held_out=2")
    theirs |= {"power": "-10dBm to 0dBm", "estimation_error": "0.2 to 0.4", "group_size": "2"}
    assert changes(cli, f"{SIZES} realisations=2") == theirs
    covered = "scenario.elements=8 scenario.bandwidth=20MHz group_size=4 estimation_error=0.3 power=-5dBm"
    assert not changes(cli, f"{SIZES} realisations=2 {own} {covered}")


@pytest.mark.slow
def test_it_names_another_objective_and_another_sharing(cli):
    link = f"{SIZES} scenario.subcarriers=2 power=1mW"
    cli(f"{TRAIN} {link} objective=uplink scenario.users=1 data.held_out=2")
    expected = {"scenario.users": "1", "sharing": "wideband", "objective": "torchbdris.objectives.Uplink"}
    assert changes(cli, f"{link} realisations=1 sharing=none") == expected
    assert "cannot change" in cli("train resume=run sharing=average", fails=True)


def test_a_run_of_format_1_is_compared_too(cli):
    shutil.copytree(oracles.ROOT / "tests/training/data/run_v1", "run")
    assert "scenario.elements" in changes(cli, "realisations=2")


@pytest.mark.slow
def test_a_model_is_tested_on_the_realisations_that_it_did_not_train_on(cli):
    H, F, G = oracles.links(0, (20, 3), 1, 2, 4)
    np.savez("a.npz", H=H, F=F, G=G)
    keys = "input.path=a.npz sharing=none power=1 noise=1"
    cli(f"{TRAIN} {keys}")
    data = tb.training.ChannelData(tb.Channel(H, F, G, subcarriers=3), power=1, noise=1, sharing="none")
    held, trained = data.held_out_batches("test")[0].truth, data.training_batch(0, 0).truth
    assert held.batch_shape == (2, 3) and not np.isin(held.H, trained.H).any()
    write("f.yaml", "parameter: group_size\nvalues: [1]\nmethods: {none: none, Mine: {model: run}}")
    text = cli(f"{EVALUATE} {keys} models=[run] methods=[none]") + cli(f"figures {keys} figure=f.yaml output=f")
    assert text.count("only its test set") == 2 and "warning" not in text
    for row in (rows()["none"], table("f/f.csv")[0]):
        assert float(row["rate"]) == pytest.approx(oracles.capacity(held.H.numpy(), 1, 1).mean())
    assert changes(cli, f"{keys} split=all input.blocked=true").keys() == {"split", "input.blocked"}


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["scenario", "file"])
def test_subcarriers_do_not_narrow_an_interval(cli, origin):
    """With one tap, they are copies of one channel."""
    channel = tb.Scenario(elements=2, subcarriers=4).sample(5)
    np.savez("a.npz", H=channel.H, F=channel.F, G=channel.G)
    keys = "scenario.elements=2 scenario.subcarriers=4 realisations=5" if origin == "scenario" else "input.path=a.npz"
    keys += " sharing=none power=1mW noise=1e-13"
    best, direct = (tb.solve(channel[:, 0], 1e-3, 1e-13, method=method).rate for method in ("fast", "none"))
    margin, paired = (np.ptp(scipy.stats.ttest_1samp(x, 0).confidence_interval()) / 2 for x in (direct, best - direct))
    low, high = re.search(r"^none\s+\S+\s+(\S+) to (\S+)", cli(f"solve {keys} solver=none save=false"), re.M).groups()
    assert float(high) - float(low) == pytest.approx(2 * margin, abs=2e-4)
    cli(f"evaluate {keys} models=[] methods=[none] timing_seconds=0 hydra.run.dir=e")
    assert float(table("e/evaluation.csv")[1]["margin95"]) == pytest.approx(paired, rel=1e-4)
    Path("f.yaml").write_text("parameter: group_size\nvalues: [1]\nmethods: [none]")
    cli(f"figures {keys} figure=f.yaml output=f" + " scenario=paper" * (origin == "scenario"))
    assert float(table("f/f.csv")[0]["margin95"]) == pytest.approx(margin)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "system",
    [{"users": 2, "uplink": True}, {"subcarriers": 2, "taps": 2}, {"geometry": "exact", "frequency": "28GHz"}],
    ids=str,
)
def test_every_command_solves_what_python_does(cli, system):
    sizes = {"elements": 4, "rx_antennas": 1, "tx_antennas": 2} | system
    keys = " ".join(["realisations=3", *(f"scenario.{name}={x}" for name, x in sizes.items())])
    expected = tb.solve(tb.Scenario(**sizes).sample(3), 0.1, SCENARIO.noise)
    write("mine.yaml", "parameter: power\nvalues: [20dBm]\nmethods: {Best: fast}")
    text = cli(f"solve {keys} output=a.npz") + cli(f"{EVALUATE} {keys} models=[] methods=[]")
    assert "warning" not in text + cli(f"figures {keys} figure=mine.yaml output=f")
    np.testing.assert_allclose(tb.load_solution("a.npz").user_rates, expected.user_rates, atol=1e-9)
    rates = [float(row["rate"]) for row in (rows()["fast"], *table("f/mine.csv"))]
    np.testing.assert_allclose(rates, expected.rate.mean(), atol=1e-6)
