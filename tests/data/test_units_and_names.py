"""Every quantity takes its units, and a wrong name leads to the right one."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.commands import SMALL


@pytest.mark.parametrize(
    ("name", "text", "number"),
    [
        ("bandwidth", "20MHz", 20e6),
        ("bandwidth", "15 kHz", 15e3),
        ("surface_x", "0.03km", 30),
        ("surface_z", "250 cm", 2.5),
        ("user_radius", "2m", 2),
        ("tx_position", ["1m", 0, "1500mm"], (1, 0, 1.5)),
        ("reference_gain_db", "−30dB", -30),
        ("noise_density_dbm", "-170dBm/Hz", -170),
        ("rice_factor", "10dB", 10),
        ("rice_factor", "3", 3),
    ],
)
def test_a_scenario_takes_units(name, text, number):
    assert tb.Scenario(**{name: text}) == tb.Scenario(**{name: number})


@pytest.mark.parametrize("options", [{"bandwidth": "20mW"}, {"surface_x": "5GHz"}, {"reference_gain_db": "3dBm"}])
def test_a_unit_of_another_kind_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tb.Scenario(**options)


@pytest.mark.parametrize("ohms", ["75ohm", "75 \N{OHM SIGN}", "0.075kΩ"])
def test_circuits_take_units(ohms, tmp_path):
    ch = oracles.channel(0, (), 1, 1, 4)
    solution = tb.solve(ch, 1, 1)
    assert torch.equal(solution.susceptance(ohms), solution.susceptance(75))
    circuit = tb.realise(solution, ch, levels=["-10mS", "0.02S"], impedance=ohms)
    assert torch.equal(circuit.siemens, tb.realise(solution, ch, levels=[-0.01, 0.02], impedance=75).siemens)
    tb.save_touchstone(circuit, tmp_path / "a.s4p", impedance=ohms)
    assert "R 75" in (tmp_path / "a.s4p").read_text()


def test_errors_and_nested_powers_take_units():
    ch = oracles.channel(0)
    assert torch.equal(tb.noisy_estimate(ch, "-10dB").F, tb.noisy_estimate(ch, 0.1).F)
    for powers in ([["30dBm"], ["2W"]], np.array([["30dBm"], ["2W"]])):
        np.testing.assert_allclose(tb.solve(ch, powers, 1).power[:, 0], [1, 2])


@pytest.mark.slow
def test_units_on_the_command_line(cli):
    assert "noise 3.981e-15 W" in cli(f"solve {SMALL} scenario.bandwidth=1MHz scenario.noise_density_dbm=-174dBm/Hz")
    assert "error 0.1" in cli(f"evaluate {SMALL} models=[] methods=[] timing_seconds=1ms estimation_error=-10dB")


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("groupsize", "nearest is 'group_size'"),
        ("objectiv", "nearest is 'objective'"),
        ("reciprocity", "nearest is 'reciprocal'"),
        ("tol", "nearest is 'tolerance'"),
        ("maxiter", "nearest is 'max_iterations'"),
        ("n_starts", "nearest is 'starts'"),
        ("max_steps", "belongs to mm"),
        ("verbose", "it takes objective, architecture, method, group_size"),
    ],
)
def test_a_wrong_option_of_solve(typed, advice):
    with pytest.raises(ValueError, match=advice):
        tb.solve(oracles.channel(0), 1, 1, **{typed: 4})


@pytest.mark.parametrize(
    ("override", "nearest"),
    [
        ("groupsize=4", "group_size"),
        ("tolerance=1", "solver.tolerance"),
        ("solver.groupsize=4", "group_size"),
        ("scenario.realizations=4", "realisations"),
        ("bandwith=1", "scenario.bandwidth"),
    ],
)
def test_a_key_in_the_wrong_group(cli, override, nearest):
    assert f"nearest is '{nearest}'" in cli(f"solve {override}", fails=True)
