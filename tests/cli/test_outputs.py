"""How `solve`, `figures` and `train` own their outputs, and summaries that must not mislead."""

import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.cli.chunks import Parts
from torchbdris.cli.sources import source_files
from torchbdris.io.outputs import locked
from torchbdris.studies.statistics import over_realisations

OWN = """
import torchbdris as tb
from torchbdris.cli.sources import source_files

def hook():
    pass

class Mine(tb.objectives.Capacity):
    def value(self, Heq, W):
        hook()
        return %s * self.user_rates(Heq, W).sum(-1)

def design(channel, power, noise):
    hook()
    return channel.F[..., 0, :].sgn()
"""
LINK = "--config-dir lab objective=mine input.path=a.npz power=1W noise=1W"
SIZES = "model.layers=1 data.batch_size=2 data.steps_per_epoch=1 trainer.max_epochs=2"
LINES = {
    "solve": f"solve {LINK} chunk_size=2 solver=none output=out/r.npz",
    "figures": f"figures {LINK} figure=f.yaml output=out",
    "train": f"train {LINK} {SIZES} hydra.run.dir=out",
}
# Where each is killed, and the file that is last to be written.
KILLS = {
    "solve": ("torchbdris.cli.solve.report", "out/r.npz"),
    "figures": ("torchbdris.studies.plotting.save_figure", "out/f.pdf"),
    "train": ("torchbdris.cli.train._plot", "out/model.pt"),
}
RESUMED = {"solve": "5 channels came from an interrupted run", "figures": "; 2 already finished", "train": "Resuming"}


@pytest.fixture
def lab(cli, monkeypatch, no_plots, short_searches):
    """Writes a user's code and channels, as a new process would find them."""

    def write(weight=1, seed=0):
        Path("lab/objective").mkdir(parents=True, exist_ok=True)
        Path("lab/objective/mine.yaml").write_text("_target_: lab_outputs.Mine")
        Path("f.yaml").write_text("parameter: power\nvalues: [1W, 2W]\nmethods: [none]\nmetric: value")
        Path("lab_outputs.py").write_text(OWN % weight)
        np.savez("a.npz", **dict(zip("HFG", oracles.links(seed, (5,), 1, 2, 3), strict=True)))
        sys.modules.pop("lab_outputs", None)

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(Path.cwd())
    write()
    yield write
    sys.modules.pop("lab_outputs", None)


def interrupt(*_, **__):
    raise KeyboardInterrupt


def killed(cli, monkeypatch, line, where):
    with monkeypatch.context() as patch:
        patch.setattr(where, interrupt)
        assert "interrupted" in cli(line, fails=True)


def rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


@pytest.mark.parametrize("command", LINES)
@pytest.mark.slow
def test_a_killed_run_resumes_and_a_changed_one_does_not(cli, lab, monkeypatch, command):
    line, (where, last) = LINES[command], KILLS[command]
    again = "train resume=out classes=[lab_outputs.Mine]" if command == "train" else line
    killed(cli, monkeypatch, line, where)
    lab(weight=100)
    assert "a change in your code" in cli(again, fails=True)
    lab(seed=1)
    assert "a change in the input" in cli(again, fails=True)
    lab()  # The same content, in files of a later date.
    assert re.search("a change in a key|exists", cli(f"{line} seed=1", fails=True)) and not Path(last).exists()
    assert RESUMED[command] in cli(line) and Path(last).exists()
    assert not list(Path("out").glob("*.lock")) and not list(Path("out").glob("*.partial"))


@pytest.mark.slow
def test_a_change_that_is_meant(cli, lab, monkeypatch):
    killed(cli, monkeypatch, LINES["solve"], KILLS["solve"][0])
    cli(LINES["figures"])
    killed(cli, monkeypatch, LINES["train"], KILLS["train"][0])
    lab(weight=100)
    assert "interrupted run" not in cli(f"{LINES['solve']} overwrite=true")
    result = np.load("out/r.npz")
    np.testing.assert_allclose(result["value"], 100 * result["rate"])
    cli(f"{LINES['figures']} overwrite=true")
    assert float(rows("out/f.csv")[0]["value"]) == pytest.approx(result["value"].mean())
    cli("train resume=out classes=[lab_outputs.Mine] accept_changes=true")
    cli("train resume=out classes=[lab_outputs.Mine]")


@pytest.mark.sweep
@pytest.mark.parametrize("command", LINES)
def test_a_second_run_is_refused_while_the_first_is_at_work(cli, lab, command):
    import lab_outputs

    path, refusals = Path({"solve": "out/r.npz", "figures": "out/f", "train": "out/last.ckpt"}[command]), []

    def try_to_own():
        if Path("out").exists() and not refusals and list(Path("out").glob("*.lock")):
            with pytest.raises(FileExistsError) as refusal, locked(path):
                pass
            refusals.append(refusal)

    with locked(path):
        assert "another run is writing" in cli(f"{LINES[command]}", fails=True)
    lab_outputs.hook = try_to_own
    cli(LINES[command])
    assert len(refusals) == 1


def test_a_refused_run_leaves_the_config_of_the_first(cli):
    line = "solve scenario.elements=2 realisations=1 solver=none hydra.run.dir=out"
    cli(f"{line} seed=7")
    assert "exists" in cli(f"{line} seed=8", fails=True)
    assert "seed=7" in Path("out/.hydra/overrides.yaml").read_text()


@pytest.mark.parametrize(("command", "name"), [("evaluate", "evaluation.csv"), ("coverage", "coverage.csv")])
def test_the_other_commands_take_the_lock_too(cli, command, name):
    with locked(Path("out", name)):
        assert "another run is writing" in cli(f"{command} hydra.run.dir=out", fails=True)


def test_other_outputs_in_the_same_folder_are_free(cli, lab):
    with locked(Path("out/g")), locked(Path("out/s.npz")):
        assert "Saved" in cli(LINES["figures"]) and "Saved" in cli(LINES["solve"])


def test_the_lock_of_a_killed_process_is_free(tmp_path):
    code = "import filelock, sys; lock = filelock.FileLock(sys.argv[1]); lock.acquire(); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path / ".a.lock"], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(FileExistsError), locked(tmp_path / "a"):
            pass
        other.kill()
    with locked(tmp_path / "a"):
        assert (tmp_path / ".a.lock").exists()


def test_a_solve_that_was_killed_after_saving_finishes(cli, lab, monkeypatch):
    killed(cli, monkeypatch, LINES["solve"], "torchbdris.cli.chunks.Parts.remove")
    assert "a change in a key" in cli(f"{LINES['solve']} seed=1", fails=True)
    assert "interrupted run" in cli(LINES["solve"])
    assert "exists" in cli(LINES["solve"], fails=True)


def test_chunks_of_another_release_are_kept_and_not_mixed_with_ours(cli, monkeypatch):
    """The record is the one that release wrote for this command."""
    line, save = "solve scenario.elements=2 realisations=4 chunk_size=2 solver=none output=r.npz", Parts.save
    with monkeypatch.context() as patch:
        patch.setattr(Parts, "save", lambda self, first, part: interrupt() if first else save(self, first, part))
        cli(line, fails=True)
    record = json.loads((Path(__file__).parent / "data/partial_settings.json").read_text())
    Path("r.npz.partial/settings.json").write_text(json.dumps(record))
    assert "the release" in cli(line, fails=True) and len(tb.load_solution("r.npz.partial/000000000.npz")) == 2
    assert "interrupted" not in cli(f"{line} overwrite=true")


def test_a_figure_of_another_release_is_not_replaced_unasked(cli, lab):
    Path("out/.points").mkdir(parents=True)
    Path("out/.points/f.figure").write_text('"88bdc59b48d25441c5a6e551a44c96d51267849cf32101eab85818f64a5d58d6"')
    Path("out/f.csv").write_text("earlier")
    assert "other settings" in cli(LINES["figures"], fails=True) and Path("out/f.csv").read_text() == "earlier"
    cli(f"{LINES['figures']} overwrite=true")
    assert len(rows("out/f.csv")) == 2
    Path("out/.points/f.figure").unlink()
    assert "other settings" in cli(LINES["figures"], fails=True)


def test_ones_own_function_on_the_command_line(cli, lab):
    Path("lab/solver").mkdir()
    Path("lab/solver/mine.yaml").write_text("method: {_target_: lab_outputs.design, _partial_: true}")
    cli("solve --config-dir lab solver=mine input.path=a.npz power=1W noise=1W chunk_size=2 output=r.npz")
    channel = tb.load_channel("a.npz")
    Heq = oracles.equivalent(channel, channel.F.sgn().numpy() * np.eye(3))
    np.testing.assert_allclose(tb.load_solution("r.npz").rate, oracles.capacity(Heq, 1, 1))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device that is always full")
@pytest.mark.parametrize("name", ["a.pt", "a.npz", "a.mat", "model.pt"])
def test_a_full_disk_names_the_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr("uuid.uuid4", lambda: type("Fixed", (), {"hex": "scratch"}))
    (tmp_path / f".scratch{Path(name).suffix}").symlink_to("/dev/full")
    solution = tb.solve(tb.Scenario(elements=32).sample(4), 1, 1, method="random")
    with pytest.raises(OSError, match=f"cannot write .*{name}: No space left"):
        tb.save_model(tb.nn.UnrolledSolver(), tmp_path / name) if "model" in name else tb.save_solution(
            solution, tmp_path / name
        )
    assert not list(tmp_path.iterdir())


@pytest.mark.sweep
@pytest.mark.parametrize("origin", ["scenario", "file"])
def test_subcarriers_do_not_narrow_an_interval(cli, no_plots, origin):
    """With one tap, they are copies of one channel."""
    channel = tb.Scenario(elements=2, subcarriers=4).sample(5)
    np.savez("a.npz", H=channel.H, F=channel.F, G=channel.G)
    keys = "scenario.elements=2 scenario.subcarriers=4 realisations=5" if origin == "scenario" else "input.path=a.npz"
    keys += " sharing=none power=1mW noise=1e-13"
    best, direct = (tb.solve(channel[:, 0], 1e-3, 1e-13, method=method).rate for method in ("fast", "none"))
    margin, paired = (np.ptp(scipy.stats.ttest_1samp(x, 0).confidence_interval()) / 2 for x in (direct, best - direct))
    low, high = re.search(r"^none\s+\S+\s+(\S+) to (\S+)", cli(f"solve {keys} solver=none save=false"), re.M).groups()
    assert float(high) - float(low) == pytest.approx(2 * margin, abs=2e-4)
    cli(f"evaluate {keys} models=[] methods=[none] timing_seconds=0 hydra.run.dir=e")
    assert float(rows("e/evaluation.csv")[1]["margin95"]) == pytest.approx(paired, rel=1e-4)
    Path("f.yaml").write_text("parameter: group_size\nvalues: [1]\nmethods: [none]")
    cli(f"figures {keys} figure=f.yaml output=f" + " scenario=paper" * (origin == "scenario"))
    assert float(rows("f/f.csv")[0]["margin95"]) == pytest.approx(margin)


def test_an_interval_over_some_subcarriers_covers_the_true_mean():
    rng, numbers, covered = np.random.default_rng(0), torch.arange(160) // 8, 0
    for _ in range(400):
        values = torch.from_numpy(rng.standard_normal((20, 1)) + 0.1 * rng.standard_normal((20, 8)))
        mean, margin = over_realisations(values, torch.from_numpy(rng.random((20, 8)) < 0.6), numbers)
        covered += abs(mean) < margin
    assert 0.91 < covered / 400 < 0.98


@pytest.mark.parametrize("objective", ["uplink", "downlink", "uplink objective.users=[2]"])
def test_a_map_is_of_one_user_with_all_its_antennas(cli, no_plots, objective):
    keys = "scenario.elements=2 scenario.surface_rows=1 scenario.rx_antennas=2 scenario.tx_antennas=3 realisations=1"
    cli(f"coverage {keys} area.x=[40,50] area.y=[-5,5] area.step=10 objective={objective} hydra.run.dir=m")
    scenario = tb.Scenario(elements=2, rx_antennas=2, tx_antennas=3, geometry="exact", rx_position=(45, 0, 1.5))
    H = scenario.sample(1).H.numpy()
    expected = oracles.capacity(H if objective == "downlink" else H.swapaxes(1, 2), 0.1, scenario.noise)
    assert float(rows("m/coverage.csv")[0]["rate_none"]) == pytest.approx(expected.item(), abs=1e-4)


def test_a_map_keeps_the_users_that_an_objective_lists(cli, no_plots, short_searches):
    keys = "scenario.elements=2 scenario.surface_rows=1 scenario.rx_antennas=2 realisations=1 objective=downlink"
    line = f"coverage {keys} objective.weights=[2,1] objective.precoding=zf area.x=[40,50] area.y=[-5,5] area.step=10"
    assert "Downlink(users=None, precoding='zf', weights=[2.0, 1.0])" in cli(line)


def test_a_users_code_is_every_python_file_that_it_could_import(tmp_path, monkeypatch):
    counted = ["work/lab_counted.py", "work/deep/er/helper.py", "elsewhere/library.py"]
    ignored = ["work/venv/lib/a.py", "work/outputs/2026-01-01/b.py", "work/notes.txt", "work/venv/pyvenv.cfg"]
    for name in (*counted, *ignored):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path / "work")
    for folder in ("work", "elsewhere"):
        monkeypatch.syspath_prepend(tmp_path / folder)
    found = source_files(["lab_counted.Net", "torch.nn.Linear"])
    assert {file.relative_to(tmp_path).as_posix() for file in found if tmp_path in file.parents} == set(counted)
    assert not any("site-packages" in file.parts for file in found) and not source_files(["torch.nn.Linear"])
