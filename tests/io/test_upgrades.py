"""What version 0.2 stored still opens, and means what it meant. `test_solutions.py` has the older results."""

import pickle
import shutil

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Downlink, Wideband

RESULTS, RUNS = oracles.ROOT / "tests/io/data", oracles.ROOT / "tests/training/data"


@pytest.mark.parametrize("suffix", [".npz", ".pt", ".mat"])
def test_results_of_format_4(suffix):
    least, wide = (tb.load_solution(RESULTS / f"{name}_v4{suffix}") for name in ("least_power", "wideband"))
    oracles.assert_true(wide, oracles.channel(0, (2, 3), 2, 2, 4), 2, 1, Wideband(Downlink()))
    assert wide.core is not None and not wide.estimated
    Heq = oracles.equivalent(oracles.channel(0, (4,), 2, 2, 4), least.theta.numpy())
    np.testing.assert_allclose(least.rate, oracles.downlink_rates(Heq, least.precoder.numpy(), 1).sum(1))
    assert least.feasible.tolist() == [True, True, False, True] and least.impedance == 75
    assert (least.frequencies == 2e9).all()


@pytest.mark.parametrize("name", ["value", "user_rates"])
def test_only_format_1_may_lack_the_users_rates(name, tmp_path):
    np.savez(tmp_path / "a.npz", **{key: x for key, x in np.load(RESULTS / "wideband_v4.npz").items() if key != name})
    with pytest.raises(ValueError, match=f"it has no {name}"):
        tb.load_solution(tmp_path / "a.npz")


def test_pickles():
    stored, ch = pickle.loads((RESULTS / "objects_v4.pickle").read_bytes()), oracles.channel(0, (4,), 2, 2, 4)
    assert torch.equal(tb.solve(stored["channel"][1:], 2, 1).rate, tb.solve(ch[1:], 2, 1).rate)
    assert tb.estimate(stored["sounding"][:2]).sounded == 4
    assert torch.equal(stored["solution"][:1].theta, tb.load_solution(RESULTS / "wideband_v4.npz")[:1].theta)


def test_pickles_with_earlier_fields():
    stored, ch = pickle.loads((RESULTS / "objects_v3.pickle").read_bytes()), oracles.channel(0, (2,), 2, 2, 4)
    for name in ("free", "lossy"):
        expected = oracles.capacity(oracles.equivalent(ch, stored[name].theta.numpy()), 2, 1)
        np.testing.assert_allclose(stored[name].rate, expected)
    torch.testing.assert_close(stored["sounding"].patterns, tb.sound(ch, 3, 2, 1).patterns)


def test_a_run_goes_on_with_the_system_that_it_had(cli, no_plots):
    """Its users cooperated, its subcarriers had separate surfaces, and its path loss ignored its frequency."""
    shutil.copytree(RUNS / "run_v3", "run")
    cli("train resume=run trainer.max_epochs=2")
    resumed, unbroken = (tb.load_model(path).steps for path in ("run", RUNS / "run_v3/after_two_epochs.pt"))
    torch.testing.assert_close(resumed, unbroken)


def test_a_run_without_a_count_of_users_keeps_one_for_each_antenna(cli, no_plots):
    shutil.copytree(RUNS / "run_rows_v3", "run")
    keys = "scenario.elements=4 scenario.rx_antennas=2 scenario.tx_antennas=2 objective=downlink power=0dBm"
    assert "warning" not in cli(f"evaluate {keys} models=[run] methods=[] realisations=2 timing_seconds=0")
    cli("train resume=run trainer.max_epochs=2")
    first, second = (point["rate"] for point in torch.load("run/last.ckpt")["curve"][-2:])
    assert second == pytest.approx(first, abs=0.1)  # One user of two antennas would get 0.5 more.
