"""A command keeps the settings that it was given, and says where it leaves those of a run."""

import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import torchbdris as tb
from tests import oracles
from tests.commands import SMALL, table, write
from tests.runs import DATA
from torchbdris.objectives import Downlink, Uplink

pytestmark = pytest.mark.usefixtures("no_plots")
TRAIN = f"train {DATA} trainer.max_epochs=1 data.steps_per_epoch=1 data.held_out=2 hydra.run.dir=run"
EVALUATE = "evaluate models=[run] methods=[] timing_seconds=0"
SIZES = "scenario.elements=4 scenario.rx_antennas=2 scenario.tx_antennas=2"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "names"),
    [
        ("scenario.rice_factor=0 scenario.tx_position=[1,0,2] power=-10dBm", ["rice_factor", "tx_position", "power"]),
        ("objective=downlink objective.weights=[2,1] scenario.users=2", ["objective", "scenario.users"]),
        ("objective=uplink scenario.users=1 noise=-80dBm", ["objective", "scenario.users", "noise"]),
        ("objective=wideband scenario.taps=1 scenario.subcarriers=2", ["objective", "subcarriers"]),
        ("objective.allocation=uniform model.group_size=2", ["objective.allocation", "group_size"]),
        ("data.estimation_error=[0.2,0.4] scenario=published", ["estimation_error", "noise_density_dbm"]),
        ("--config-dir lab objective=own", ["objective"]),
        ("input.path=c.npz input.blocked=true power=[1,10] noise=1", ["input.path", "input.blocked", "power"]),
    ],
)
def test_evaluate_names_what_differs_and_how_to_take_the_runs(cli, monkeypatch, keys, names):
    monkeypatch.setattr(sys, "path", list(sys.path))
    function = "{_target_: tests.oracles.determinant_rate, _partial_: true}"
    write("lab/objective/own.yaml", f"_target_: torchbdris.objectives.Custom\nfunction: {function}")
    np.savez("c.npz", **dict(zip("FG", oracles.links(0, (10,))[1:], strict=True)))
    simulated = "input" not in keys
    cli(f"{TRAIN} {SIZES * simulated} {keys}")
    line = f"{EVALUATE} {'realisations=2' * simulated}"
    text = cli(f"{line} {'' if simulated else 'realisations=2'}")
    assert all(f"{name}: " in text for name in names)
    advice = shlex.split(text.partition("To take the run's, add: ")[2].splitlines()[0])
    assert "other settings" not in cli(f"{line} {' '.join(advice)}")


def test_values_that_a_run_covered_are_no_change(cli):
    cli(f"{TRAIN} {SIZES} data.vary={{elements:[4,8]}} data.group_sizes=[null,2] data.estimation_error=[0,1]")
    keys = "scenario.elements=8 scenario.bandwidth=20MHz group_size=2 estimation_error=0.5 power=0dBm realisations=2"
    assert "warning" not in cli(f"{EVALUATE} {SIZES} {keys}")


def test_a_run_of_format_1_is_compared_too(cli):
    shutil.copytree(oracles.ROOT / "tests/training/data/run_v1", "run")
    assert "scenario.elements: " in cli(f"{EVALUATE} realisations=2")


@pytest.mark.sweep
@pytest.mark.parametrize("objective", ["uplink", "downlink"])
def test_a_user_count_that_is_given_is_kept(cli, objective):
    write("lab/scenario/alone.yaml", "elements: 8\nusers: 1")
    line = (
        f"solve {SMALL.replace('scenario.', '++scenario.')} objective={objective} power=1mW overwrite=true output=a.npz"
    )
    for keys, users in (("", 2), ("scenario.users=1", 1), ("--config-dir lab scenario=alone", 1)):
        cli(f"{line} {keys}")
        solution = tb.load_solution("a.npz")
        assert solution.user_rates.shape == (6, users)
        total = solution.covariance.diagonal(dim1=-2, dim2=-1).sum(-1).real
        np.testing.assert_allclose(total, 1e-3 * (users if objective == "uplink" else 1))


@pytest.mark.parametrize("objective", ["uplink", "downlink"])
def test_a_user_count_that_is_swept_is_kept(cli, objective):
    Path("mine.yaml").write_text("parameter: users\nvalues: [1, 2]\nmethods: [fast]")
    cli(f"figures figure=mine.yaml scenario=paper {SMALL} objective={objective} power=1mW output=f")
    scenario = tb.Scenario(elements=8, rx_antennas=2, tx_antennas=2, uplink=objective == "uplink")
    alone = tb.solve(scenario.sample(6), 1e-3, scenario.noise).rate.mean().item()
    assert float(table("f/mine.csv")[0]["rate"]) == pytest.approx(alone, abs=1e-3)


@pytest.mark.parametrize("kind", [Uplink, Downlink])
def test_training_keeps_a_user_count(kind):
    def users(scenario, **options):
        data = tb.training.ChannelData(scenario, objective=kind(), batch_size=1, **options)
        return data.training_batch(0, 0).objective.users

    assert users(tb.Scenario(elements=4)) is None
    assert users(tb.Scenario(elements=4, users=1)) == users(tb.Scenario(elements=4), vary={"users": [1]}) == (4,)


def test_a_command_warns_once_of_channels_that_run_out_of_iterations(cli):
    text = cli(f"solve {SMALL} chunk_size=2 solver.start=random solver.max_iterations=1")
    assert text.count("warning") == 1 and "6 of 6 channels ran out of iterations" in text


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*converge")
def test_studies_that_cut_a_solve_short_stay_quiet(cli):
    Path("mine.yaml").write_text("parameter: power\nvalues: [1]\nmethods: {cut: {max_iterations: 1}, paper: mm}")
    figures = f"figures figure=[convergence,mine.yaml] {SMALL} quick=true output=f"
    assert "ran out" not in cli(f"evaluate {SMALL} timing_seconds=0") + cli(figures)


def test_a_figure_warns_once_of_other_solves(cli):
    Path("mine.yaml").write_text(
        "parameter: power\nvalues: [1W, 2W]\nmethods: {endless: {tolerance: 0, start: random}}"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(tb.solvers.methods.fast.fast.__kwdefaults__, "max_iterations", 1)
        text = cli(f"figures figure=mine.yaml {SMALL} scenario=published output=f")
    assert text.count("warning") == 1 and "12 of 12 channels ran out of iterations in the figure mine" in text
