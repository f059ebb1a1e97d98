import argparse
from pathlib import Path

import pytest

import torchbdris as tb
from tests.commands import SMALL, table, write
from torchbdris.io.outputs import write_csv

pytestmark = pytest.mark.usefixtures("no_plots")
QUICK = {
    "solve": "realisations=1",
    "evaluate": "realisations=2 timing_seconds=0 models=[] methods=[]",
    "train": "data.batch_size=2 data.held_out=2 data.steps_per_epoch=1 trainer.max_epochs=1",
    "figures": "figure=position quick=true methods=[none] realisations=2 output=f",
}


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("text", "key", "nearest"),
    [
        ("noice: -90dBm", "noice", "noise"),
        ("elements: 8", "elements", "scenario.elements"),
        ("scenario: {elemnts: 8}", "scenario.elemnts", "scenario.elements"),
        ("data: {batchsize: 8}", "data.batchsize", "data.batch_size"),
        ("model: {layer: 8}", "layer", "layers"),
        ("trainer: {max_epoch: 8}", "max_epoch", "max_epochs"),
        ("objective: {alocation: uniform}", "alocation", "allocation"),
        ("optimiser: {weight_decy: 1}", "weight_decy", "weight_decay"),
    ],
)
def test_an_unknown_key_in_a_file(cli, text, key, nearest):
    write("lab/experiment/typo.yaml", f"# @package _global_\n{text}")
    line = cli("train --config-dir lab experiment=typo", fails=True).splitlines()[-1]
    assert line.startswith("error:") and f"'{key}'" in line and f"nearest is '{nearest}'" in line


@pytest.mark.parametrize(
    ("override", "nearest"),
    [
        ("powr=1", "power"),
        ("+input.lnk=1", "input.link"),
        ("solver.tolerence=1", "solver.tolerance"),
        ("circut=band", "circuit"),
    ],
)
def test_an_unknown_key_on_the_command_line(cli, override, nearest):
    (line,) = cli(f"solve {override}", fails=True).splitlines()
    assert f"nearest is '{nearest}'" in line


@pytest.mark.sweep
@pytest.mark.parametrize("command", QUICK)
def test_a_users_file_wins_over_our_defaults(cli, monkeypatch, command):
    sample, sizes = tb.Scenario.sample, set()
    monkeypatch.setattr(tb.Scenario, "sample", lambda self, *a, **k: sizes.add(self.elements) or sample(self, *a, **k))
    name = "paper" if command == "solve" else "hall"
    write(f"lab/scenario/{name}.yaml", "elements: 10")
    cli(f"{command} scenario={name} --config-dir lab {QUICK[command]}")
    assert sizes == {10}


@pytest.mark.sweep
@pytest.mark.parametrize(
    "option", ["hydra.output_subdir=null", "hydra.sweep.subdir=a/${hydra.job.num}/b", "hydra.job.chdir=true"]
)
def test_a_failed_run_always_fails_the_sweep(cli, option):
    assert "1 of 2 runs failed" in cli(f"solve -m {SMALL} power=1W,oops {option} hydra.sweep.dir=s", fails=True)
    assert [(row["power"], row["status"]) for row in table("s/runs.csv")] == [("1W", "ok"), ("oops", "failed")]


def test_the_help_check_of_python_3_14(cli, monkeypatch):
    """That version formats each help text as it is added, which the lazy one of Hydra 1.3 does not survive."""
    container = argparse._ActionsContainer
    add = container.add_argument

    def check(self, action):
        if action.help:
            assert "%" not in action.help or action.help

    def add_checked(self, *names, **options):
        action = add(self, *names, **options)
        self._check_help(action)
        return action

    monkeypatch.setattr(container, "_check_help", check, raising=False)
    monkeypatch.setattr(container, "add_argument", add_checked)
    assert "6/6" in cli(f"solve {SMALL}")


def test_comparison_files_from_windows(cli):
    spec = "title: Débit\nparameter: power\nvalues: [-10dBm]\nmethods: {'=1+1': none, '@a': none}"
    Path("A.YAML").write_text(spec, encoding="cp1252")
    assert "code page" in cli("figures figure=A.YAML", fails=True)
    Path("A.YAML").write_text(spec, encoding="utf-8")
    cli(f"figures figure=A.YAML {SMALL} output=f bound=true")
    rows = table("f/A.csv")
    assert [(row["method"], row["power_dbm"]) for row in rows] == [
        ("'=1+1", "-10"),
        ("'@a", "-10"),
        ("Upper bound", "-10"),
    ]


def test_text_stays_text_in_a_csv(cli):
    cells = {"=a": "'=a", "+a": "'+a", "-a(1)": "'-a(1)", " =1": "' =1", "-10dBm": "-10dBm", "+1e-3": "+1e-3", "a": "a"}
    write_csv(Path("a.csv"), [{"=key": text} for text in cells])
    assert [row["'=key"] for row in table("a.csv")] == list(cells.values())


@pytest.mark.parametrize(
    ("options", "precoder", "users"),
    [
        ("objective=downlink scenario.users=3", (6, 2, 6), 3),
        ("objective=uplink scenario.users=3", (6, 6, 6), 3),
        ("objective=wideband scenario.subcarriers=4 reciprocal=false", (6, 4, 2, 2), 1),
        ("scenario.subcarriers=2 bound=true", (6, 2, 2, 2), 1),
    ],
)
@pytest.mark.slow
def test_objectives_through_chunks(cli, options, precoder, users):
    cli(f"solve {SMALL} {options} chunk_size=4 solver.max_iterations=5 output=a.mat")
    solution = tb.load_solution("a.mat")
    assert (solution.precoder.shape, solution.user_rates.shape[-1]) == (precoder, users)


@pytest.mark.slow
def test_the_figures_of_objectives_and_circuits(cli):
    write("lab/comparison/circuits.yaml", "widths: [1]\ngroup_sizes: [2]\nlevels: [null, 2]")
    line = "figures --config-dir lab quick=true realisations=1 scenario.elements=4 output=f"
    cli(f"{line} figure=[sum_rate,taps,circuits] methods=[low_complexity]")
    bound, *circuits = table("f/circuits.csv")
    assert [row["parts"] for row in circuits] == ["4", "6", "7", "7"] * 2
    assert all(float(row["rate"]) < float(bound["rate"]) for row in circuits)
    assert [row["taps"] for row in table("f/taps.csv") if float(row["gain"]) > 0] == ["1", "4", "8"]
    assert len(table("f/sum_rate.csv")) == 3


def test_evaluate_covers_the_models_for_users_and_for_estimates(cli):
    cli(f"evaluate {SMALL} timing_seconds=0 estimation_error=0.5 hydra.run.dir=a")
    cli(f"evaluate {SMALL} timing_seconds=0 objective=downlink hydra.run.dir=b")
    margins = {row["method"]: row["margin95"] for name in "ab" for row in table(f"{name}/evaluation.csv")}
    assert all(float(margins[name]) > 0 for name in ("denoising", "model_aware", "downlink"))
