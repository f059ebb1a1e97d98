"""With default settings, the commands solve the system that was described."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.commands import table, write
from torchbdris.cli.chunks import Parts

pytestmark = pytest.mark.usefixtures("no_plots")

SIZES = "scenario.elements=4 scenario.rx_antennas=1 scenario.tx_antennas=2 realisations=3"
SCENARIO = {"elements": 4, "rx_antennas": 1, "tx_antennas": 2}
NOISE = tb.Scenario().noise


def figure_rate(cli, keys, figure="mine.yaml"):
    text = cli(f"figures figure={figure} {keys} output=out overwrite=true")
    assert "warning" not in text or "changed no curve" in text
    return float(table(f"out/{Path(figure).stem}.csv")[-1]["rate"])


@pytest.mark.sweep
@pytest.mark.parametrize(
    "system",
    [
        {},
        {"users": 2},
        {"users": 2, "uplink": True},
        {"users": 2, "subcarriers": 2, "taps": 2},
        {"geometry": "exact", "frequency": "28GHz"},
    ],
    ids=str,
)
def test_every_command_solves_what_python_does(cli, system):
    keys = " ".join([SIZES, *(f"scenario.{name}={x}" for name, x in system.items())])
    expected = tb.solve(tb.Scenario(**SCENARIO | system).sample(3), 0.1, NOISE)
    write("mine.yaml", "parameter: power\nvalues: [20dBm]\nmethods: {Best: fast}\n")
    text = cli(f"solve {keys} output=a.npz") + cli(
        f"evaluate {keys} models=[] methods=[] timing_seconds=0 hydra.run.dir=e"
    )
    assert "warning" not in text
    np.testing.assert_allclose(tb.load_solution("a.npz").user_rates, expected.user_rates, atol=1e-9)
    rates = [figure_rate(cli, keys), float(table("e/evaluation.csv")[0]["rate"])]
    np.testing.assert_allclose(rates, expected.rate.mean(), atol=1e-6)


def test_the_papers_figures_name_their_scenario_unless_the_command_does(cli):
    def expected(**keys):
        scenario = tb.Scenario(**SCENARIO | keys, surface_x=100)
        return pytest.approx(
            tb.solve(scenario.sample(3), 0.1, scenario.noise, method="none").rate.mean().item(), abs=1e-6
        )

    keys = f"{SIZES} methods=[none]"
    assert figure_rate(cli, keys, "position") == expected(reference_gain_db=-28.05, noise_density_dbm=-144)
    assert table("out/position.csv")[0]["scenario"] == "published"
    assert figure_rate(cli, f"{keys} scenario=paper", "position") == expected()
    assert figure_rate(cli, f"{keys} scenario.noise_density_dbm=-174", "position") == expected(reference_gain_db=-28.05)


@pytest.mark.parametrize("keys", ["", "scenario.subcarriers=2", "scenario.subcarriers=2 sharing=none"])
def test_random_surfaces_do_not_depend_on_the_chunks(cli, keys):
    for size in (2, 3):
        cli(f"solve {SIZES} {keys} solver=random chunk_size={size} output={size}.npz")
    first, second = (tb.load_solution(f"{size}.npz").theta.flatten(0, -3) for size in (2, 3))
    assert torch.equal(first, second) and len(first[:, 0, 0].real.unique()) == len(first)


def test_a_model_is_tested_on_the_realisations_that_it_did_not_train_on(cli):
    H, F, G = oracles.links(0, (20, 3), 1, 2, 4)
    np.savez("a.npz", H=H, F=F, G=G)
    keys = "input.path=a.npz input.subcarrier_axis=1 sharing=none power=1 noise=1"
    cli(f"train {keys} model.layers=1 trainer.max_epochs=1 data.steps_per_epoch=1 hydra.run.dir=run")
    line = f"evaluate {keys} models=[run] methods=[] timing_seconds=0"
    assert "only its test set" in (text := cli(line)) and "\n2 channels" in text and "warning" not in text
    assert "\n20 channels" in cli(f"{line} split=all")
    data = tb.training.ChannelData(tb.Channel(H, F, G, subcarriers=3), power=1, noise=1, sharing="none")
    held, trained = data.held_out_batches("test")[0].truth, data.training_batch(0, 0).truth
    assert held.batch_shape == (2, 3) and not np.isin(held.H, trained.H).any()


@pytest.mark.parametrize("name", ["résultats.npz", "données/结果.npz", "'déjà cité.npz'"])
def test_a_path_beyond_ascii_needs_no_quotes(cli, name):
    cli(["solve", *SIZES.split(), "solver=none", f"output={name}"])
    assert len(tb.load_solution(name.strip("'"))) == 3


def test_nor_does_one_in_a_list(cli):
    tb.save_model(tb.nn.UnrolledSolver(1), "modèle.pt")
    assert "modèle.pt" in cli(f"evaluate {SIZES} models=[modèle.pt,unrolled] methods=[] timing_seconds=0")


@pytest.mark.parametrize("kept", [0, 100, -200])
def test_a_damaged_chunk_is_solved_again(cli, monkeypatch, kept):
    line = f"solve {SIZES} chunk_size=1 output=a.npz"
    with monkeypatch.context() as patch:
        patch.setattr(Parts, "begin_saving", lambda self: (_ for _ in ()).throw(KeyboardInterrupt))
        cli(line, fails=True)
    chunk = Path("a.npz.partial/000000001.npz")
    chunk.write_bytes(chunk.read_bytes()[:kept])
    assert "2 channels came from an interrupted run" in cli(line)
    np.testing.assert_allclose(
        tb.load_solution("a.npz").rate, tb.solve(tb.Scenario(**SCENARIO).sample(3), 0.1, NOISE).rate
    )
