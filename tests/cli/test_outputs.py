"""How the commands own their outputs: locks, resuming, and changes that forbid it."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchbdris as tb
from tests import oracles
from tests.commands import SMALL, table, write
from torchbdris.cli.outputs import source_files
from torchbdris.io.outputs import locked

OWN = """
import torchbdris as tb

def hook():
    pass

class Mine(tb.objectives.Capacity):
    def value(self, Heq, W):
        hook()
        return %s * self.user_rates(Heq, W).sum(-1)
"""
LINK = "--config-dir lab objective=mine input.path=a.npz power=1W noise=1W"
SIZES = "model.layers=1 data.batch_size=2 data.steps_per_epoch=1 trainer.max_epochs=1"
LINES = {
    "solve": f"solve {LINK} chunk_size=2 solver=none output=out/r.npz",
    "figures": f"figures {LINK} figure=f.yaml output=out",
    "train": f"train {LINK} {SIZES} hydra.run.dir=out",
}
# What each command calls after its work and before its last file, and that file.
KILLS = {
    "solve": ("torchbdris.cli.solve.print_table", "out/r.npz"),
    "figures": ("matplotlib.figure.Figure.savefig", "out/f.pdf"),
    "train": ("matplotlib.figure.Figure.savefig", "out/model.pt"),
}
RESUMED = {"solve": "5 channels came from an interrupted run", "figures": "; 2 already finished", "train": "Resuming"}


@pytest.fixture
def lab(cli, monkeypatch, no_plots):
    """Writes a user's code and channels, as a new process would find them."""

    def write(weight=1, seed=0):
        Path("lab/objective").mkdir(parents=True, exist_ok=True)
        Path("lab/objective/mine.yaml").write_text("_target_: lab_outputs.Mine")
        Path("f.yaml").write_text("parameter: power\nvalues: [1W, 2W]\nmethods: [none]\nmetric: value")
        Path("lab_outputs.py").write_text(OWN % weight)
        np.savez("a.npz", **dict(zip("HFG", oracles.links(seed, (5,), 1, 1, 2), strict=True)))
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


@pytest.mark.slow
@pytest.mark.parametrize("command", LINES)
def test_a_killed_run_resumes_and_a_changed_one_does_not(cli, lab, monkeypatch, command):
    line, (where, last) = LINES[command], KILLS[command]
    again = "train resume=out classes=[lab_outputs.Mine]" if command == "train" else line
    killed(cli, monkeypatch, line, where)
    lab(weight=100, seed=1)
    assert "a change in the input and in your code" in cli(again, fails=True)
    lab()  # The same content, in files of a later date.
    assert re.search("a change in a key|exists", cli(f"{line} seed=1", fails=True)) and not Path(last).exists()
    assert RESUMED[command] in cli(line) and Path(last).exists()
    assert not list(Path("out").glob("*.lock")) and not list(Path("out").glob("*.partial"))
    if command == "train":
        lab(weight=100)
        assert "Resuming" in cli(f"{again} accept_changes=true")


@pytest.mark.slow
def test_overwrite_discards_the_chunks_of_other_code(cli, lab, monkeypatch):
    killed(cli, monkeypatch, LINES["solve"], KILLS["solve"][0])
    lab(weight=100)
    assert "interrupted run" not in cli(f"{LINES['solve']} overwrite=true")
    result = np.load("out/r.npz")
    np.testing.assert_allclose(result["value"], 100 * result["rate"])


def test_missing_and_damaged_chunks_are_solved_again(cli, monkeypatch):
    line = f"solve {SMALL} chunk_size=1 output=a.npz"
    with monkeypatch.context() as patch:
        patch.setattr(KILLS["solve"][0], interrupt)
        cli(line, fails=True)
    missing, *damaged, _, _ = sorted(Path("a.npz.partial").glob("*.npz"))
    missing.unlink()
    for chunk, kept in zip(damaged, (0, 100, -200), strict=True):
        chunk.write_bytes(chunk.read_bytes()[:kept])
    assert "2 channels came from an interrupted run" in cli(line) and not Path("a.npz.partial").exists()
    scenario = tb.Scenario(elements=8, rx_antennas=2, tx_antennas=2)
    saved, expected = tb.load_solution("a.npz"), tb.solve(scenario.sample(6), 0.1, scenario.noise)
    for name in ("rate", "theta", "history", "iterations"):
        np.testing.assert_allclose(getattr(saved, name), getattr(expected, name), atol=1e-6)


def test_a_figure_goes_on_from_its_finished_points(cli, lab):
    import lab_outputs

    lab_outputs.hook = lambda: interrupt() if list(Path("out/.points").glob("*.json")) else None
    assert "interrupted" in cli(LINES["figures"], fails=True)
    lab_outputs.hook = lambda: None
    assert "; 1 already finished" in cli(LINES["figures"]) and len(table("out/f.csv")) == 2


@pytest.mark.sweep
@pytest.mark.parametrize("command", LINES)
def test_a_second_run_is_refused_while_the_first_is_at_work(cli, lab, command):
    import lab_outputs

    path, refusals = Path({"solve": "out/r.npz", "figures": "out/f", "train": "out/last.ckpt"}[command]), []

    def try_to_own():
        if Path("out").exists() and not refusals and len(list(Path("out").glob("*.lock"))) > 1:
            with pytest.raises(FileExistsError) as refusal, locked(path):
                pass
            refusals.append(refusal)

    with locked(path):
        assert "another run is writing" in cli(f"{LINES[command]}", fails=True)
    lab_outputs.hook = try_to_own
    with locked(Path("out/other")):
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fragile")
def test_a_solve_that_was_killed_after_saving_finishes(cli, monkeypatch):
    line = f"solve {SMALL} chunk_size=3 circuit=band output=a.npz"
    killed(cli, monkeypatch, line, "torchbdris.Circuit.save_parts")
    assert Path("a.npz").exists() and "interrupted run" in cli(line)
    assert "exists" in cli(line, fails=True)


def test_chunks_of_another_release_are_kept_and_not_mixed_with_ours(cli):
    """The record is the one that release wrote for this command."""
    line = "solve scenario.elements=2 realisations=4 chunk_size=2 solver=none output=r.npz"
    write("r.npz.partial/settings.json", (Path(__file__).parent / "data/partial_settings.json").read_text())
    tb.save_solution(tb.solve(tb.Scenario(elements=2).sample(2), 1, 1), chunk := Path("r.npz.partial/000000000.npz"))
    assert "the release" in cli(line, fails=True) and chunk.exists()
    assert "interrupted" not in cli(f"{line} overwrite=true")


def test_a_figure_of_another_release_is_not_replaced_unasked(cli, lab):
    Path("out/.points").mkdir(parents=True)
    Path("out/.points/f.figure").write_text('"88bdc59b48d25441c5a6e551a44c96d51267849cf32101eab85818f64a5d58d6"')
    Path("out/f.csv").write_text("earlier")
    assert "other settings" in cli(LINES["figures"], fails=True) and Path("out/f.csv").read_text() == "earlier"
    cli(f"{LINES['figures']} overwrite=true")
    assert len(table("out/f.csv")) == 2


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
