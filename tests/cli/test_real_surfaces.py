"""Couplings, Touchstone files and varactors, from config keys."""

import shlex
import shutil

import numpy as np
import pytest

import torchbdris as tb
from tests import oracles
from tests.commands import table

pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.mark.slow
def test_from_inspect_to_a_sweep_of_varactors(cli):
    shutil.copy(oracles.PHYSICAL / "dipoles.s16p", "a.s16p")
    printed = cli("inspect a.s16p input.transmit=[1,2] input.receive=[3,4] input.frequency=2.4GHz")
    (line,) = (line for line in printed.splitlines() if "torchbdris solve" in line)
    words = shlex.split(line)[1:-2] + ["power=1", "noise=1uW"]
    assert "10.6756" in cli(" ".join(words))
    sweep = " ".join(word for word in words if "frequency" not in word)
    cli(f"{sweep} output=sweep.npz")
    assert tb.load_solution("sweep.npz").theta.shape == (12, 12)
    circuit = "circuit=band circuit.part=varactor circuit.varactor.resistance=2 circuit.touchstone=true"
    assert "12 varactors of 2 ohms" in cli(f"{sweep} sharing=average group_size=1 {circuit} output=b.npz")
    ch = tb.load_channel("a.s16p", transmit=[1, 2], receive=[3, 4])
    solution = tb.load_solution("b.npz")
    oracles.assert_true(solution, ch, 1, 1e-6, tb.objectives.Average())
    expected = tb.realise(solution, ch, part=tb.Varactor(2)).capacitances
    np.testing.assert_allclose([float(row["farads"]) for row in table("b_parts.csv")], expected, rtol=1e-6)
    assert "set circuit.part=varactor" in cli(f"{sweep} circuit=band circuit.varactor.levels=4", fails=True)


@pytest.mark.slow
def test_training_and_evaluation_on_a_file(cli):
    ch = oracles.coupled_channel(0, (10,), 2, 3, 4)
    np.savez("a.npz", H=ch.H, F=ch.F, G=ch.G, S=ch.coupling)
    assert "input.coupling=S" in cli("inspect a.npz")
    file = "input.path=a.npz power=3 noise=1"
    run = "trainer.max_epochs=1 data.steps_per_epoch=2 data.batch_size=2 data.group_sizes=[2,4] hydra.run.dir=run"
    cli(f"train {file} input.coupling=S model=unrolled {run}")
    rest = "group_size=2 timing_seconds=0"
    assert "input.coupling: S in the run, null here" in cli(f"evaluate {file} models=run/model.pt methods=[] {rest}")
    cli(f"evaluate {file} input.coupling=S {rest} hydra.run.dir=scores")
    rows = {row["method"]: float(row["rate"]) for row in table("scores/evaluation.csv")}
    assert rows["fast"] == pytest.approx(tb.solve(ch, 3, 1, group_size=2).rate.mean().item())
    assert "unrolled" in rows and not rows.keys() & {"robust", "phase_sweep", "low_complexity"}


@pytest.mark.slow
def test_figures(cli):
    cli("figures figure=[coupling,losses] quick=true realisations=1 scenario=paper power=1mW output=a")
    scenario = tb.Scenario(elements=16, rx_antennas=2, tx_antennas=2, coupling=0.95)
    ch, rates = scenario.sample(1), {(row["method"], row["coupling"]): row["rate"] for row in table("a/coupling.csv")}
    unaware = oracles.array(tb.solve(ch.uncoupled(), 1e-3, scenario.noise).theta)
    expected = oracles.capacity(oracles.equivalent(ch, unaware), 1e-3, scenario.noise).item()
    assert float(rates["Fully connected, ignoring it", "0.95"]) == pytest.approx(expected)
    rates = {(row["method"][:4], row["resistance_ohm"]): float(row["rate"]) for row in table("a/losses.csv")}
    assert rates["Full", "0"] > rates["Band", "0"] > rates["Band", "20"] > rates["Full", "20"]
