"""The exact geometry in the commands."""

import sys

import numpy as np
import pytest

import torchbdris as tb
from tests import oracles
from tests.commands import table
from tests.places import exact

SMALL = "scenario.elements=8 scenario.surface_rows=2 realisations=3"
AREA = "area.x=[40,60] area.y=[-5,15] area.step=10"


@pytest.mark.slow
def test_a_map_holds_the_rates_of_its_places(cli, tmp_path):
    cli(f"coverage {SMALL} {AREA} power=0dBm seed=2 hydra.run.dir=m")
    rows = [{key: float(value) for key, value in row.items()} for row in table("m/coverage.csv")]
    assert [(row["x"], row["y"]) for row in rows] == [(45, 0), (55, 0), (45, 10), (55, 10)]
    scenario = exact(elements=8, surface_rows=2, rx_position=[55, 0, 1.5])
    ch, budget = scenario.sample(3, seed=2), (1e-3, scenario.noise)
    assert rows[1]["rate_none"] == pytest.approx(np.mean([oracles.capacity(H, *budget) for H in ch.H.numpy()]))
    for name, size in (("diagonal", 1), ("full", None)):
        assert rows[1][f"rate_{name}"] == pytest.approx(
            tb.solve(ch, *budget, group_size=size).rate.mean().item(), abs=0.02
        )
        assert rows[3][f"rate_{name}"] == pytest.approx(rows[3]["rate_none"])
    assert (tmp_path / "m/coverage.png").stat().st_size and (tmp_path / "m/coverage.pdf").stat().st_size
    assert "exists" in cli(f"coverage {SMALL} {AREA} hydra.run.dir=m", fails=True)


def test_two_sectors_reach_behind_the_surface(cli, no_plots):
    line = f"coverage {SMALL} {AREA} scenario.blocked=true"
    assert "2 of 4 places" in cli(line)
    assert "4 of 4 places" in cli(
        f"{line} scenario.sectors=2 objective=wideband scenario.subcarriers=4 hydra.run.dir=m"
    )
    assert all(0 < float(row["rate_diagonal"]) < float(row["rate_full"]) for row in table("m/coverage.csv"))


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("scenario.geometry=paper", "must be exact"),
        ("scenario.users=2", "one user"),
        ("area.x=[3,1]", "area.x must be [lowest, highest]"),
        ("area.step=1mm", "memory"),
        ("area.x=[-0.1,0.1] area.y=[-0.1,0.1] area.step=0.2", "within a wavelength"),
        ("trace.max_depth=1", "no scene is set"),
        ("place=street scenario.rice_factor=1", "cannot go with a scene"),
        ("place=street", "`sionna` extra"),
    ],
)
def test_mistakes(cli, monkeypatch, override, message):
    monkeypatch.setitem(sys.modules, "sionna.rt", None)
    assert message in cli(f"coverage {override}", fails=True)


def test_without_sionna_the_call_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.rt", None)
    with pytest.raises(ImportError, match="`sionna` extra.*libllvm19"):
        tb.raytrace("box", *exact().antennas)


def test_solving_the_preset_and_a_circuit_at_its_frequencies(cli):
    cli("solve scenario=near_field realisations=2 output=a.npz")
    assert tb.load_solution("a.npz").config["scenario"]["frequency"] == "28GHz"
    layout = "scenario.geometry=exact scenario.coupling=dipoles scenario.spacing=0.25 scenario.elements=4"
    cli(f"solve {layout} realisations=2 output=b.npz")
    scenario = exact(coupling="dipoles", spacing=0.25, elements=4)
    oracles.assert_honest(tb.load_solution("b.npz"), scenario.sample(2), 0.1, scenario.noise)
    assert "set geometry=exact" in cli("solve scenario.frequency=28GHz", fails=True)


def test_a_figure_over_the_frequency_follows_free_space(cli, tmp_path, no_plots):
    layout = "{geometry: exact, reference_gain_db: null, elements: 2, rx_antennas: 1, tx_antennas: 1, power: 100W}"
    (tmp_path / "f.yaml").write_text(f"parameter: frequency\nvalues: [1GHz, 4GHz]\nmethods: [none]\nscenario: {layout}")
    cli("figures figure=f.yaml scenario=paper realisations=2 output=f")
    low, high = table("f/f.csv")
    assert high["frequency_ghz"] == "4" and float(low["rate"]) - float(high["rate"]) == pytest.approx(4, abs=0.01)
