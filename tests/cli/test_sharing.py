"""Utilities and shared surfaces, from config keys."""

from pathlib import Path

import numpy as np
import pytest

import torchbdris as tb
from tests import oracles
from tests.commands import table
from torchbdris.objectives import Downlink, Wideband

pytestmark = pytest.mark.usefixtures("no_plots")
KEYS = {"elements": 4, "users": 2, "rx_antennas": 1, "tx_antennas": 2, "taps": 2, "subcarriers": 2}
LINK = " ".join(f"scenario.{key}={value}" for key, value in KEYS.items()) + " objective=downlink power=1mW"
FAIR, UNSHARED = "sharing=wideband objective.utility=proportional", "a surface of its own"
OBJECTIVE, NOISE = Wideband(Downlink([1, 1], utility="proportional")), tb.Scenario().noise
TRAIN = "train trainer.max_epochs=1 data.steps_per_epoch=1 data.batch_size=2 data.held_out=2"


def channels():
    return tb.Scenario(**KEYS).sample(2)


def test_solve(cli):
    assert UNSHARED not in cli(f"solve {LINK} {FAIR} realisations=2 circuit=band output=a.npz")
    solution = tb.load_solution("a.npz")
    assert solution.objective == OBJECTIVE.describe() and solution.theta.shape == (2, 4, 4)
    oracles.assert_true(solution, channels(), 1e-3, NOISE, OBJECTIVE)
    np.testing.assert_allclose(tb.realise(solution, channels()).value, solution.value, atol=1e-4)


def test_the_budget_for_each_antenna(cli):
    cli(f"solve {LINK} sharing=none objective.per_antenna=true realisations=1 solver.starts=1 output=a.npz")
    assert oracles.budget_used(Downlink(per_antenna=True), tb.load_solution("a.npz").precoder.numpy(), 1e-3) < 1 + 1e-9


@pytest.mark.slow
def test_a_figure_shares_by_the_key_or_by_a_curve(cli):
    spec = "parameter: power\nvalues: [1mW]\nmetric: value\nscenario: {taps: 2, subcarriers: 2}\nmethods: "
    Path("key.yaml").write_text(spec + "[fast]")
    inner = "{name: downlink, utility: proportional}"
    Path("curve.yaml").write_text(spec + f"{{own: {{objective: {{name: wideband, objective: {inner}}}}}}}")
    line = (
        f"figures scenario=paper realisations=2 output=f {LINK.replace('scenario.taps=2 scenario.subcarriers=2', '')}"
    )
    assert UNSHARED not in cli(f"{line} figure=key.yaml {FAIR}") + cli(f"{line} figure=curve.yaml")
    expected = tb.solve(channels(), 1e-3, NOISE, objective=OBJECTIVE).value.mean().item()
    for name in ("key", "curve"):
        assert float(table(f"f/{name}.csv")[0]["value"]) == pytest.approx(expected, abs=1e-6)
    cli(f"{line} figure=key.yaml objective.utility=proportional overwrite=true")
    assert float(table("f/key.csv")[0]["value"]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_training_keeps_its_sharing(cli):
    cli(f"{TRAIN} {LINK} {FAIR} hydra.run.dir=run")
    assert "cannot change" in cli("train resume=run sharing=average", fails=True)
    line = f"evaluate models=[run] methods=[] timing_seconds=0 realisations=2 {LINK}"
    assert f"add: {FAIR}" in cli(f"{line} sharing=none")
    assert "warning" not in cli(f"{line} {FAIR} hydra.run.dir=e")
    learned = tb.load_model("run")(channels(), 1e-3, NOISE, objective=OBJECTIVE).value.mean().item()
    (row,) = (row for row in table("e/evaluation.csv") if row["method"] == "run")
    assert float(row["value"]) == pytest.approx(learned, abs=1e-6)


@pytest.mark.slow
def test_a_files_unnamed_axis_is_questioned(cli):
    ch = channels()
    np.savez("c.npz", H=ch.H, F=ch.F, G=ch.G)
    line = "solve input.path=c.npz power=1mW noise=-101dBm"
    assert UNSHARED in cli(line)
    assert UNSHARED not in cli(f"{line} sharing=none") + cli(f"{line} input.subcarrier_axis=1")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("sharing=wide", "none, wideband, average"),
        ("sharing=average", "needs scenario.subcarriers"),
        ("objective=wideband sharing=average", "already shares"),
    ],
)
def test_mistakes(cli, keys, message):
    assert message in cli(f"solve {keys}", fails=True)
