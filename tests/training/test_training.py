import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.commands import table
from tests.runs import DATA, TINY, data, fingerprints, weights


@pytest.mark.parametrize("source", [tb.Scenario(elements=8), oracles.channel(0, (60,))], ids=["simulated", "file"])
def test_the_sets_are_fixed_and_disjoint(source):
    def drawn(loader):
        return set().union(*map(fingerprints, loader))

    sets = tb.training.ChannelData(source, power=1, noise=1, batch_size=8, steps_per_epoch=30, held_out=8)
    training, validation, test = map(drawn, (sets.train_dataloader(), sets.val_dataloader(), sets.test_dataloader()))
    assert len(validation | test | training) == len(validation) + len(test) + len(training)
    assert drawn(data(source, seed=5).test_dataloader()) == test


@pytest.mark.slow
@pytest.mark.parametrize("model", ["configurator", "unrolled model.algorithm=mm"])
def test_training_improves_and_keeps_its_files(cli, model, no_plots):
    # Enough validation channels that the gain stands out from the estimation error's scatter.
    sizes = "data.steps_per_epoch=8 data.batch_size=32 data.held_out=256 trainer.max_epochs=4"
    cli(f"train {sizes} model={model} model.layers=1 power=-10dBm hydra.run.dir=run")
    logged = [row for row in table("run/logs/*/metrics.csv") if row["val/gap"]]
    assert float(logged[-1]["val/gap"]) < float(logged[0]["val/gap"])
    assert Path("run/curve.png").exists()
    assert torch.equal(weights("run/best.ckpt"), weights("run/model.pt"))
    assert "mean rate" in cli("solve solver=model solver.model=run/last.ckpt realisations=2")


@pytest.mark.slow
def test_a_seed_reproduces_and_a_killed_run_resumes(cli, monkeypatch, no_plots):
    line, step, steps = f"{TINY} model=configurator", torch.optim.Adam.step, itertools.count()
    cli(f"{line} hydra.run.dir=whole")
    cli(f"{line} hydra.run.dir=other seed=1")

    def die_in_the_last_epoch(self, *arguments, **keywords):
        if next(steps) == 10:
            raise OSError("killed")
        return step(self, *arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(torch.optim.Adam, "step", die_in_the_last_epoch)
        cli(f"{line} hydra.run.dir=killed", fails=True)
    assert "cannot change" in cli("train resume=killed model.layers=2", fails=True)
    assert "exists" in cli(f"{line} hydra.run.dir=killed seed=1", fails=True)
    shutil.copytree("killed", "copy")
    assert "epoch 2/3" not in cli("train resume=copy") + cli(f"{line} hydra.run.dir=killed")
    assert all(torch.equal(weights(f"{run}/last.ckpt"), weights("whole/last.ckpt")) for run in ("copy", "killed"))
    assert "model.pt exists" in cli(f"{line} hydra.run.dir=killed", fails=True)
    assert not torch.equal(weights("other/last.ckpt"), weights("whole/last.ckpt"))
    assert "epoch 4/4" in cli("train resume=killed trainer.max_epochs=4")


@pytest.mark.slow
def test_a_users_file_and_tensorboard(cli):
    np.savez("c.npz", **dict(zip("HFG", oracles.links(0, (30,)), strict=True)))
    cli(f"train {DATA} input.path=c.npz power=[1,10] noise=1 logger=tensorboard hydra.run.dir=run")
    assert list(Path("run/logs").glob("*/events.*"))
    assert "3 channels" in cli(
        "evaluate input.path=c.npz power=1 noise=1 split=test models=run/model.pt timing_seconds=0"
    )


@pytest.mark.slow
def test_sweeps_end_in_one_table(cli, no_plots):
    cli(f"{TINY} -m model.layers=1,4 trainer.max_epochs=1 hydra.sweep.dir=grid")
    assert [(row["model.layers"], row["best"]) for row in table("grid/runs.csv")] == [("1", ""), ("4", "*")]
    line = f"{TINY.replace('data.batch_size=8', '')} search=optuna hydra.sweeper.n_trials=3 trainer.max_epochs=1"
    cli(f"{line} -m model.layers=0,2 hydra.sweep.dir=search", fails=True)
    rows = table("search/runs.csv")
    assert len({row["optimiser.step_rate"] for row in rows}) == 3
    assert {row["status"] for row in rows} == {"ok", "failed"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+trainer.strategy=ddp", "Use trainer=ddp"),
        ("+trainer.speed=1", "bad trainer option"),
        ("+model.depth=1", "unknown option"),
        ("model.group_size=3", "Sizes that do"),
        ("power=[1,2,3]", "lowest, highest"),
        ("resume=nowhere", "no file"),
    ],
)
def test_mistakes(cli, override, message):
    assert message in cli(f"{TINY} {override}", fails=True)
