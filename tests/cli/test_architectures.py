"""Architectures and several surfaces, on the command line and in figures."""

import csv
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import torchbdris as tb
from tests import oracles
from torchbdris.architectures import Active, Amplitude, Groups, Phases

SIZES = "scenario=paper scenario.elements=8 scenario.rx_antennas=2 scenario.tx_antennas=2 power=0dBm"
SMALL = f"realisations=3 {SIZES}"
SCENARIO = tb.Scenario(elements=8, rx_antennas=2, tx_antennas=2)
PROBLEM = (SCENARIO.sample(3), 1e-3, SCENARIO.noise)
ACTIVE = "architecture=active architecture.power=-20dBm architecture.noise=-100dBm"
OWN = """
import torch
import torchbdris as tb

def lossy(phases):
    return tb.diagonal(0.8 * torch.exp(1j * phases))

def mirror(channel, power, noise, gain=1.0):
    return tb.diagonal(gain * torch.ones(channel.elements, dtype=channel.dtype))
"""


def rows(pattern):
    (path,) = Path().glob(pattern)
    return list(csv.DictReader(path.read_text().splitlines()))


def rates(pattern):
    return {row["method"]: float(row["rate"]) for row in rows(pattern)}


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("keys", "architecture", "words"),
    [
        ("architecture=groups architecture.sizes=[5,3]", Groups([5, 3]), "groups of 5, 3"),
        ("architecture=phases architecture.bits=1", Phases(1), "diagonal, 1-bit phases"),
        ("architecture=phases architecture.amplitude={low:0.5}", Phases(None, Amplitude(0.5)), "dependent amplitude"),
        (
            "architecture=phases architecture.states=[0.9,-0.8+0.1j,0.5i]",
            Phases(states=[0.9, -0.8 + 0.1j, 0.5j]),
            "3 states",
        ),
        (f"{ACTIVE} solver.tolerance=1e-4", Active("-20dBm", "-100dBm"), "active with -20 dBm"),
        (
            "architecture=network architecture.part={levels:4}",
            tb.ImpedanceNetwork(part=tb.Varactor(levels=4)),
            "varactors",
        ),
    ],
    ids=str,
)
def test_solve_in_chunks_is_the_python_call(cli, keys, architecture, words):
    assert words in cli(f"solve {SMALL} {keys} solver.starts=2 chunk_size=2 output=a.mat")
    saved, expected = tb.load_solution("a.mat"), tb.solve(*PROBLEM, architecture=architecture, starts=2)
    np.testing.assert_allclose(saved.rate, expected.rate, atol=1e-3)
    oracles.assert_true(saved, *PROBLEM, tb.objectives.Capacity())
    np.testing.assert_allclose(tb.solve(*PROBLEM, method="fixed", start=saved).rate, saved.rate, atol=1e-2)


@pytest.mark.slow
def test_a_users_function_is_a_surface_and_a_curve(cli, no_plots):
    Path("lab_surfaces.py").write_text(OWN)
    custom = "architecture=custom architecture.function._target_=lab_surfaces.lossy architecture.count=8"
    cli(f"solve {SMALL} {custom} output=a.npz")
    weaker = tb.Channel(PROBLEM[0].H, 0.8 * PROBLEM[0].F, PROBLEM[0].G)
    np.testing.assert_allclose(
        tb.load_solution("a.npz").rate, tb.solve(weaker, *PROBLEM[1:], group_size=1).rate, atol=1e-4
    )
    Path("a.yaml").write_text(
        """
parameter: rice_factor
values: [3]
methods:
  The command's: fast
  By name: {architecture: {name: phases, bits: 1}}
  By class: {_target_: torchbdris.architectures.Phases, bits: 1}
  Short: {group_size: 1}
  Mine:
    architecture: {name: active, power: 1W, noise: 0}
    model: {_target_: lab_surfaces.mirror, _partial_: true, gain: 3}
"""
    )
    cli(f"figures figure=a.yaml {SMALL} {custom} output=out")
    expected = {
        "The command's": tb.load_solution("a.npz"),
        "By name": (one_bit := tb.solve(*PROBLEM, architecture=Phases(1))),
        "By class": one_bit,
        "Short": tb.solve(*PROBLEM, group_size=1),
        "Mine": tb.assess(tb.Channel(PROBLEM[0].H, 3 * PROBLEM[0].F, PROBLEM[0].G), *PROBLEM[1:], np.eye(8)),
    }
    assert rates("out/a.csv") == pytest.approx({name: x.rate.mean().item() for name, x in expected.items()}, abs=1e-4)


def test_a_model_outside_the_architecture_is_refused(cli):
    Path("lab_surfaces.py").write_text(OWN)
    Path("a.yaml").write_text("cdf: true\nmethods: {Mine: {_target_: lab_surfaces.mirror, _partial_: true, gain: 0.5}}")
    text = cli(f"figures figure=a.yaml {SMALL} architecture=phases architecture.bits=1", fails=True)
    assert "outside the run's architecture" in text


def test_our_figures_name_the_architecture_that_they_draw(cli, no_plots):
    cli(f"figures figure=groups {SMALL} architecture=phases architecture.bits=2 output=out")
    drawn, best = rows("out/groups.csv"), tb.solve(*PROBLEM, architecture=Phases(2)).rate.mean().item()
    assert [float(row["rate"]) for row in drawn if row["method"] == "Diagonal, 2-bit phases"] == pytest.approx(
        [best] * 4
    )
    assert "for passive surfaces" in cli(f"figures figure=groups {SMALL} {ACTIVE} bound=true output=other", fails=True)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "keys",
    [
        "architecture=phases architecture.bits=1",
        "architecture=phases architecture.bits=1 pilots=8",
        "architecture=groups architecture.sizes=[5,3]",
        "architecture=groups architecture.sizes=[5,3] pilots=8",
        f"{ACTIVE} estimation_error=0.5",
        "scenario.surface_positions=[[2,5,5],[50,5,5]]",
    ],
)
def test_evaluate(cli, no_plots, keys, monkeypatch):
    monkeypatch.setattr("torchbdris.studies.evaluation._LIMITS", (0, 2))
    cli(f"evaluate {SMALL} {keys} timing_seconds=0")
    first, *others = rates("outputs/evaluate/*/evaluation.csv").values()
    assert others and ("error" in keys or max(others) <= first + 1e-6)


def test_a_map_of_two_panels_of_one_bit(cli, no_plots):
    places = "scenario.surface_positions=[[2,5,5],[50,5,5]] scenario.surface_rows=2 scenario.element=aperture"
    area = "realisations=1 area.x=[40,50] area.y=[-5,0] area.step=5"
    cli(f"coverage {SIZES} {places} {area} architecture=phases architecture.bits=1")
    for row in rows("outputs/coverage/*/coverage.csv"):
        assert float(row["rate_none"]) < float(row["rate_architecture"]) < float(row["rate_diagonal"])


def test_several_surfaces_from_a_file(cli):
    ch = oracles.chained_channel(0, surfaces=(5, 3))
    arrays = {"H": ch.H, "F": ch.F, "G": ch.G, "D": ch.between[1, 0]}
    scipy.io.savemat("a.mat", {name: np.moveaxis(x.numpy(), 0, -1) for name, x in arrays.items()})
    line = "solve input.path=a.mat input.realisation_axis=last power=1W noise=1W input.surfaces=[5,3]"
    assert "M=5+3, fully connected within each surface" in cli(f"{line} input.between=[[1,0,D]] output=out.npz")
    oracles.assert_true(tb.load_solution("out.npz"), ch, 1, 1, tb.objectives.Capacity())
    assert tb.load_channel("a.mat", realisation_axis="last", surfaces=[5, 3], between={(1, 0): "D"}).between
    assert "must be 5 x 3" in cli(f"{line} input.between=[[0,1,D]]", fails=True)
    assert "[to, from, variable]" in cli(f"{line} input.between=[D]", fails=True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("architecture.bits=1", "needs architecture=<name>"),
        ("architecture=active", "architecture.power has no default"),
        ("architecture=phases architecture.bit=1", "the nearest is 'architecture.bits'"),
        ("architecture=phases group_size=2", "short for an architecture"),
        ("architecture=phases architecture.bits=1 solver=mm", "use fast, random, none"),
        (f"{ACTIVE} bound=true", "for passive surfaces"),
    ],
)
def test_mistakes(cli, keys, message):
    assert message in cli(shlex.split(f"solve {SMALL} {keys}"), fails=True)
