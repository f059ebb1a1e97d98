"""`torchbdris coverage`."""

import re
import sys
from pathlib import Path

import pytest
import scipy.io
import scipy.stats

import torchbdris as tb
from tests import oracles
from tests.commands import table
from tests.places import exact

pytestmark = pytest.mark.usefixtures("no_plots")
SIZES = "scenario.elements=4 scenario.surface_rows=2 scenario.rx_antennas=2 scenario.tx_antennas=3"
AREA = "area.x=[40,60] area.y=[-5,15] area.step=10"


def test_a_map_holds_the_rates_of_its_places(cli):
    """Its 24 realisations for each place make two batches."""
    cli(f"coverage {SIZES} {AREA} realisations=24 power=0dBm seed=2 hydra.run.dir=m")
    rows = [{key: float(value) for key, value in row.items()} for row in table("m/coverage.csv")]
    assert [(row["x"], row["y"]) for row in rows] == [(45, 0), (55, 0), (45, 10), (55, 10)]
    for row in reversed(rows):
        scenario = exact(
            elements=4, surface_rows=2, rx_antennas=2, tx_antennas=3, rx_position=[row["x"], row["y"], 1.5]
        )
        ch, budget = scenario.sample(24, seed=2), (1e-3, scenario.noise)
        low, high = scipy.stats.ttest_1samp(oracles.capacity(ch.H.numpy(), *budget), 0).confidence_interval()
        assert (row["rate_none"], row["margin95_none"]) == pytest.approx(((low + high) / 2, (high - low) / 2))
    for name, size in (("diagonal", 1), ("full", None)):
        best = tb.solve(ch, *budget, group_size=size).rate.mean().item()
        assert rows[0][f"rate_{name}"] == pytest.approx(best, abs=1e-3) and best > rows[0]["rate_none"] + 1e-2
        assert rows[3][f"rate_{name}"] == pytest.approx(rows[3]["rate_none"])
    assert Path("m/coverage.png").exists() and Path("m/coverage.pdf").exists()
    assert "exists" in cli(f"coverage {SIZES} {AREA} hydra.run.dir=m", fails=True)


@pytest.mark.slow
def test_two_sectors_reach_behind_the_surface(cli):
    line = f"coverage {SIZES} {AREA} realisations=1 scenario.blocked=true"
    assert "2 of 4 places" in cli(line)
    assert "4 of 4 places" in cli(f"{line} scenario.sectors=2 scenario.subcarriers=2 hydra.run.dir=m")
    assert all(0 < float(row["rate_diagonal"]) < float(row["rate_full"]) for row in table("m/coverage.csv"))


def test_a_map_of_two_panels_of_one_bit(cli):
    panels = "scenario.surface_positions=[[2,5,5],[50,5,5]] scenario.element=aperture"
    area = "realisations=1 area.x=[45,50] area.y=[-5,0] area.step=5"
    cli(f"coverage {SIZES} {panels} {area} power=0dBm architecture=phases architecture.bits=1")
    (row,) = table("outputs/coverage/*/coverage.csv")
    assert float(row["rate_none"]) < float(row["rate_architecture"]) < float(row["rate_diagonal"])


@pytest.mark.sweep
@pytest.mark.parametrize("objective", ["downlink", "uplink objective.users=[2]"])
def test_a_map_is_of_one_user_with_all_its_antennas(cli, objective):
    keys = "scenario.elements=2 scenario.surface_rows=1 scenario.rx_antennas=2 scenario.tx_antennas=3 realisations=1"
    cli(f"coverage {keys} area.x=[40,50] area.y=[-5,5] area.step=10 objective={objective} hydra.run.dir=m")
    scenario = tb.Scenario(elements=2, rx_antennas=2, tx_antennas=3, geometry="exact", rx_position=(45, 0, 1.5))
    H = scenario.sample(1).H.numpy()
    expected = oracles.capacity(H if objective == "downlink" else H.swapaxes(1, 2), 0.1, scenario.noise)
    assert float(table("m/coverage.csv")[0]["rate_none"]) == pytest.approx(expected.item(), abs=1e-4)


@pytest.mark.slow
def test_a_map_keeps_the_users_that_an_objective_lists(cli):
    keys = "scenario.elements=2 scenario.surface_rows=1 scenario.rx_antennas=2 realisations=1 objective=downlink"
    line = f"coverage {keys} objective.weights=[2,1] objective.precoding=zf area.x=[40,50] area.y=[-5,5] area.step=10"
    assert "Downlink(users=None, precoding='zf', weights=[2.0, 1.0])" in cli(line)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("scenario.geometry=paper", "must be exact"),
        ("scenario.users=2", "one user"),
        ("objective=minimum_power objective.rates=3", "which some may not meet"),
        ("area.x=[3,1]", "area.x must be [lowest, highest]"),
        ("area.step=1mm", "memory"),
        ("area.x=[-0.1,0.1] area.y=[-0.1,0.1] area.step=0.2", "within a wavelength"),
        ("trace.max_depth=1", "no scene is set"),
        ("place=street scenario.rice_factor=1", "cannot go with a scene"),
    ],
)
def test_mistakes(cli, override, message):
    assert message in cli(f"coverage {override}", fails=True)


def test_without_sionna_it_says_what_to_install(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.rt", None)
    assert re.search("`sionna` extra.*libllvm19", cli("coverage place=street", fails=True))
