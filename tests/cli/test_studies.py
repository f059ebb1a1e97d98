from pathlib import Path

import numpy as np
import pytest
import scipy.stats

import torchbdris as tb
from tests import oracles
from tests.commands import SMALL, table
from torchbdris.studies.points import Point

SPEC = """title:
parameter: rice_factor
values: [0, 1e1]
methods:
  pairs: {method: fast, group_size: 2}
  learned: unrolled
"""


@pytest.mark.slow
def test_the_six_figures(cli):
    cli("figures quick=true realisations=2 output=f methods=[fast,none] figure=[position,elements,power,streams]")
    cli("figures quick=true realisations=2 output=f figure=[convergence,groups] scenario.tx_antennas=1")
    for name in ("position", "elements", "power", "streams", "convergence", "groups"):
        assert Path(f"f/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"f/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert {row["scenario"] for row in table(f"f/{name}.csv")} == {"published"}
    assert [row["components"] for row in table("f/groups.csv")[:3]] == ["100", "550", "5050"]
    assert [row["power_dbm"] for row in table("f/power.csv")[:3]] == ["4", "18", "30"]


@pytest.mark.sweep
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_comparison(cli, encoding):
    Path("mine.yaml").write_text(SPEC, encoding=encoding)
    cli(f"figures figure=mine.yaml scenario=paper {SMALL} power=0dBm output=f")
    scenario = tb.Scenario(elements=8, rx_antennas=2, tx_antennas=2, rice_factor=10)
    rates = tb.solve(scenario.sample(6), 1e-3, scenario.noise, group_size=2).rate.numpy()
    row = table("f/mine.csv")[1]
    assert (row["method"], float(row["rate"])) == ("pairs", pytest.approx(rates.mean()))
    assert float(row["margin95"]) == pytest.approx(
        scipy.stats.ttest_1samp(rates, 0).confidence_interval().high - rates.mean()
    )


def test_figures_resume_and_are_not_replaced(cli, monkeypatch):
    Path("mine.yaml").write_text(SPEC)
    line, measure, calls = f"figures figure=mine.yaml {SMALL}", Point.measure, []

    def interrupt_the_third(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return measure(*arguments)

    monkeypatch.setattr(Point, "measure", interrupt_the_third)
    cli(line, fails=True)
    assert "2 already finished" in cli(line)
    assert len(calls) == 5
    assert "other settings" in cli(f"{line} seed=1", fails=True)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("parameter: colour\nvalues: [1]", "unknown parameter 'colour'"),
        ("parameter: elements", "list of its `values`"),
        ("parameter: elements\nvalues: [4]\nmethod: [mm]", "unknown key"),
        ("parameter: elements\nvalues: [4]\nmethods: [magic]", "unknown method"),
        ("parameter: group_size\nvalues: [3]\nmethods: [fast]", "Sizes that do"),
        ("iterations: [1]", "methods must be"),
        ("values: [1", "not a valid YAML"),
    ],
)
def test_a_bad_comparison_stops_before_any_work(cli, spec, message):
    Path("mine.yaml").write_text(spec)
    assert message in cli("figures figure=mine.yaml output=f", fails=True)
    assert not Path("f").exists()


@pytest.mark.slow
def test_evaluate(cli):
    cli(
        f"evaluate {SMALL} models=[robust] methods=[none] estimation_error=0.5 "
        "power=-10dBm timing_seconds=0 hydra.run.dir=e"
    )
    rows = {row["method"]: row for row in table("e/evaluation.csv")}
    scenario = tb.Scenario(elements=8, rx_antennas=2, tx_antennas=2)
    truth = scenario.sample(6)
    design = tb.load_model("robust")(tb.noisy_estimate(truth, 0.5), 1e-4, scenario.noise).detach()
    Heq = oracles.equivalent(truth, design.theta.numpy())
    expected = oracles.log_det_rate(Heq, design.covariance.numpy(), scenario.noise).mean()
    np.testing.assert_allclose(float(rows["robust"]["rate"]), expected, rtol=1e-7)
    assert float(rows["none"]["gap"]) == pytest.approx(float(rows["fast"]["rate"]) - float(rows["none"]["rate"]))
    assert "fast, in the time of robust" in rows
    assert Path("e/evaluation.png").exists()
