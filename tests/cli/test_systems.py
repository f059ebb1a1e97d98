"""Several transmitters, least power and constraints on the command line."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch

import torchbdris as tb
from torchbdris.objectives import Downlink, MinimumPower

SIZES = "scenario.users=3 scenario.rx_antennas=1 scenario.elements=4 realisations=6"
KEYS = {"users": 3, "rx_antennas": 1, "elements": 4}
NOISE = tb.Scenario().noise


def table(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def needed():
    """The watts that each realisation needs for 10 dB, and a cap that two of them pass."""
    watts = tb.solve(tb.Scenario(**KEYS).sample(6), 10, NOISE, objective=MinimumPower("10dB")).transmit_power.numpy()
    return watts, np.sort(watts)[3:5].mean()


def test_solve_counts_the_infeasible_and_averages_the_others(cli, needed):
    watts, cap = needed
    text = cli(f"solve objective=minimum_power objective.sinr=10dB {SIZES} power={cap}W output=a.npz chunk_size=4")
    assert " 2/6 " in text and f"{3 * np.log2(11):.4f}" in text and f"is {watts[watts < cap].mean():.4g} W" in text
    assert "mean power (W)" in text
    assert tb.load_solution("a.npz").feasible.tolist() == (watts < cap).tolist()


@pytest.mark.slow
def test_a_sweep_does_not_call_a_mean_over_fewer_channels_the_best(cli, needed):
    line = "solve -m objective=constrained objective.min_rate=0,9 solver=none hydra.sweep.dir=s"
    cli(f"{line} {SIZES} power={needed[1]}W")
    assert [(row["infeasible"], row["best"]) for row in table("s/runs.csv")] == [("0", "*"), ("6", "")]


def test_a_probe_is_no_user(cli):
    cli(
        f"solve objective=constrained objective.min_received={{1:-90dBm}} {SIZES} solver=none output=a.npz chunk_size=4"
    )
    solution = tb.load_solution("a.npz")
    received = (tb.Scenario(**KEYS).sample(6).H @ solution.precoder)[:, 1].abs().square().sum(-1)
    assert solution.user_rates.shape == (6, 2) and solution.feasible.all() and received.min() >= 1e-12


@pytest.mark.sweep
@pytest.mark.parametrize("cdf", [False, True])
def test_a_figure_counts_the_infeasible(cli, needed, cdf, no_plots):
    watts, cap = needed
    Path("f.yaml").write_text(
        f"{{parameter: power, values: [1e-9, {cap}, 1W], metric: transmit_power, cdf: {cdf}, methods: [fast],"
        " objective: {name: minimum_power, sinr: 10dB}}"
    )
    assert "leaves out infeasible" in cli(f"figures figure=f.yaml scenario=paper {SIZES} output=.")
    rows, dbm = table("f.csv"), 10 * np.log10(np.sort(watts)) + 30
    expected = [*dbm[:4], *dbm] if cdf else [dbm[:4].mean(), dbm.mean()]
    np.testing.assert_allclose([float(row["transmit_power_dbm"]) for row in rows[1:]], expected, atol=1e-4)
    assert [*dict.fromkeys(row["infeasible"] for row in rows)] == ["6", "2", "0"]


def test_evaluate_counts_the_infeasible(cli, needed, no_plots):
    line = f"objective=minimum_power objective.sinr=10dB {SIZES} power={needed[1]}W"
    cli(f"evaluate {line} models=[] methods=[none] timing_seconds=0 hydra.run.dir=e")
    fast, none = table("e/evaluation.csv")
    assert fast["infeasible"] == "2" and float(fast["rate"]) == pytest.approx(3 * np.log2(11))
    assert int(none["infeasible"]) >= 2


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train objective=minimum_power objective.sinr=3", "would learn to break the constraints"),
        ("coverage objective=minimum_power objective.rates=3", "which some may not meet"),
        ("figures figure=convergence objective=minimum_power objective.sinr=3", "may miss its constraints"),
        ("solve objective=minimum_power objective.sinr=3 bound=true", "the upper bound is on"),
        ("solve objective=downlink objective.transmitters=[2,2] bound=true", "the upper bound is on"),
    ],
)
def test_what_would_hide_a_constraint_or_a_budget_is_refused(cli, line, message):
    assert message in cli(line, fails=True)


def test_the_transmitters_of_a_scenario_or_a_file_become_the_objectives(cli):
    places = [[0, 0, 1.5], [100, 0, 1.5]]
    ch = tb.Scenario(users=2, rx_antennas=1, tx_antennas=2, elements=4, tx_positions=places).sample(2)
    expected = tb.solve(ch, 0.1, NOISE, objective=Downlink(transmitters=[2, 2], precoding="mrt"), method="none").rate
    keys = "scenario.users=2 scenario.rx_antennas=1 scenario.tx_antennas=2 scenario.elements=4 realisations=2"
    simulated = f"{keys} scenario.tx_positions={places}".replace(", ", ",")
    np.savez("c.npz", H=ch.H.unflatten(2, (2, 2)).movedim(2, 0), F=ch.F, G=ch.G.unflatten(1, (2, 2)).movedim(1, 0))
    for source in (simulated, f"input.path=c.npz input.transmitter_axis=0 power=0.1 noise={NOISE}"):
        cli(f"solve objective=downlink objective.precoding=mrt solver=none {source} output=a.npz overwrite=true")
        torch.testing.assert_close(tb.load_solution("a.npz").rate, expected)
    assert "transmitters=[2, 2]" in cli(f"solve solver=none {simulated} save=false")
    assert "2 transmitters for one user" in cli(f"solve solver=none {source} save=false", fails=True)
    assert "transmitters=[2, 2])" in cli(f"solve solver=none {source} input.users=[1,1] save=false")
