"""A resumed run ends with the weights of an unbroken one, or says why it cannot."""

import functools
import random
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

import torchbdris as tb
from tests.runs import QUIET, TINY

SCHEDULERS = "schedule._target_=torch.optim.lr_scheduler"
PLATEAU = f"{SCHEDULERS}.ReduceLROnPlateau +schedule.patience=0 +schedule.threshold=0.9"


class Noisy(nn.Module):
    """It draws from every generator that there is, and anneals by a counter of its own."""

    def __init__(self, frozen=False):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 8), nn.Dropout(0.5), nn.Linear(8, 1)).double()
        self.project, self.steps, self.frozen = tb.nn.Projection(), 0, frozen
        self.own = torch.Generator().manual_seed(1)
        self.rng, self.legacy, self.plain = np.random.default_rng(1), np.random.RandomState(1), random.Random(1)
        self.offsets = [torch.rand(()) if frozen else 0]  # No file holds a tensor in a list.

    def forward(self, channel, power, noise):
        x = channel.F.mH @ channel.H @ channel.G
        x, shift = x / x.abs().mean(), torch.rand(()) + self.offsets[0]
        if self.training:
            self.steps += 1
            draws = [np.random.rand(), random.random(), self.rng.random(), self.legacy.rand(), self.plain.random()]
            shift = shift + (sum(draws) + torch.rand((), generator=self.own)) / self.steps
        return self.project(x * self.net(x.abs()[..., None])[..., 0] + shift)


@pytest.fixture
def train(cli, monkeypatch, no_plots):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("lab/model").mkdir(parents=True)
    Path("lab/model/noisy.yaml").write_text(f"_target_: {__name__}.Noisy\nfrozen: false\n")

    def run(keys, **options):
        start = f"train classes=[{__name__}.Noisy]" if "resume=" in keys else f"{TINY} --config-dir lab model=noisy"
        return cli(f"{start} {keys}", **options)

    return run


def assert_same_weights(*paths):
    torch.testing.assert_close(*(torch.load(path, weights_only=True)["state_dict"] for path in paths), rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "cut", "resumed"),
    [
        (PLATEAU, "trainer.max_epochs=1", "resume=cut/best.ckpt"),
        (f"{PLATEAU} +trainer.val_check_interval=2", "+trainer.max_steps=6", "resume=cut +trainer.max_steps=-1"),
        (f"{PLATEAU} +trainer.accumulate_grad_batches=2", "+trainer.max_steps=3", "resume=cut +trainer.max_steps=-1"),
        (
            f"{SCHEDULERS}.ExponentialLR +schedule.gamma=0.5 schedule.interval=epoch",
            "trainer.max_epochs=2",
            "resume=cut",
        ),
    ],
    ids=lambda keys: keys.replace(PLATEAU, "plateau").replace(SCHEDULERS, ""),
)
def test_a_resumed_run_ends_with_the_same_weights(train, keys, cut, resumed):
    train(f"{keys} trainer.max_epochs=4 hydra.run.dir=whole")
    assert "None" not in train(f"{keys} {cut} hydra.run.dir=cut")
    train(f"{resumed} trainer.max_epochs=4")
    assert_same_weights("whole/last.ckpt", "cut/last.ckpt")
    rates = [group["lr"] for group in torch.load("cut/last.ckpt")["optimizer_states"][0]["param_groups"]]
    assert rates[1] < 0.003


@pytest.mark.slow
def test_a_schedule_that_cannot_be_extended_says_so(train):
    train(f"{SCHEDULERS}.OneCycleLR +schedule.max_lr=0.01 trainer.max_epochs=2 hydra.run.dir=run")
    before = Path("run/last.ckpt").read_bytes()
    assert "OneCycleLR was laid out for 8 steps, and cannot be extended" in train(
        "resume=run trainer.max_epochs=3", fails=True
    )
    assert Path("run/last.ckpt").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("keys", ["", f"{SCHEDULERS}.CosineAnnealingLR +schedule.T_max=4"])
def test_a_schedule_that_is_stretched_warns(train, keys):
    train(f"{keys} trainer.max_epochs=1 hydra.run.dir=run")
    with pytest.warns(UserWarning, match="laid out for 4 steps, and this run has 8"):
        assert "epoch 2/2" in train("resume=run trainer.max_epochs=2")


@pytest.mark.slow
def test_a_model_that_cannot_be_saved_keeps_its_weights_and_resumes(train):
    for keys in (
        "model.frozen=true schedule=constant trainer.max_epochs=1 hydra.run.dir=run",
        "resume=run trainer.max_epochs=2",
    ):
        with pytest.warns(UserWarning, match="will not open"):
            assert "no model.pt, since this Noisy cannot be saved" in train(keys, fails=True)
    with pytest.raises(ValueError, match="differs in offset"):
        tb.load_model("run/last.ckpt", classes=[Noisy])
    assert torch.load("run/last.ckpt")["global_step"] == 8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["step=3", "step=4"])
def test_a_users_trainer_resumes_from_any_step(tmp_path, name):
    def fit(folder, checkpoint=None):
        torch.manual_seed(0)
        schedule = functools.partial(torch.optim.lr_scheduler.OneCycleLR, max_lr=0.01)
        module = tb.training.RateTraining(Noisy(), schedule=schedule)
        data = tb.training.ChannelData(tb.Scenario(elements=4), batch_size=2, steps_per_epoch=4, held_out=2)
        saving = ModelCheckpoint(tmp_path / folder, "{step}", every_n_train_steps=1, save_top_k=-1)
        lightning.Trainer(max_epochs=3, callbacks=[saving], **QUIET).fit(module, data, ckpt_path=checkpoint)

    fit("whole")
    fit("cut", tmp_path / f"whole/{name}.ckpt")
    assert_same_weights(tmp_path / "whole/step=12.ckpt", tmp_path / "cut/step=12.ckpt")
