"""Training with a user's own network, trainer, optimiser and folders."""

import shutil
import sys
from pathlib import Path

import lightning
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.commands import table
from tests.runs import TINY, Mine

pytestmark = pytest.mark.usefixtures("no_plots")
NETS = """import torch, torchbdris as tb
class Net(torch.nn.Module):
    def __init__(self, hidden):
        super().__init__()
        self.unused, self.block = torch.nn.Linear(1, hidden), tb.nn.UnrolledSolver(1)
    def forward(self, channel, power, noise):
        return self.block(channel, power, noise)
def weakest(Heq, W):
    return (Heq @ W).abs().square().sum(-1).add(1).log().amin(-1)
"""


@pytest.fixture
def lab(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for group in ("model", "objective"):
        Path("lab", group).mkdir(parents=True)
    Path("own_nets.py").write_text(NETS)
    Path("lab/model/net.yaml").write_text("_target_: own_nets.Net\nhidden: 5\n")
    Path("lab/objective/fair.yaml").write_text(
        "_target_: torchbdris.objectives.Custom\nfunction: {_target_: own_nets.weakest, _partial_: true}\n"
    )
    yield f"{TINY} --config-dir lab hydra.run.dir=run"
    sys.modules.pop("own_nets", None)


def stored(path):
    return torch.load(path, weights_only=True)


@pytest.mark.slow
def test_a_users_network_resumes_only_with_its_class(cli, lab):
    assert "classes=[own_nets.Net]" in cli(f"{lab} model=net model.hidden=7 trainer.max_epochs=1")
    del sys.modules["own_nets"]
    assert "needs own_nets.Net" in cli("train resume=run trainer.max_epochs=2", fails=True)
    assert "own_nets" not in sys.modules
    assert "epoch 2/2" in cli("train resume=run trainer.max_epochs=2 classes=[own_nets.Net]")
    assert "epoch 3/3" in cli("train resume=run trainer.max_epochs=3 --config-dir lab model=net")
    line = "solve solver=model solver.model=run classes=[own_nets.Net] realisations=2"
    assert "mean rate" in cli(line)
    assert "Net.forward does not take" in cli(f"{line} group_size=4", fails=True)


@pytest.mark.slow
def test_two_devices_with_a_users_network(cli, lab):
    cli(f"{lab} model=net trainer.devices=2 trainer.max_epochs=1")
    assert tb.load_model("run", classes=[sys.modules["own_nets"].Net]).unused.out_features == 5


@pytest.mark.slow
def test_a_users_objective_in_every_command(cli, lab):
    assert "validation value" in cli(f"{lab} objective=fair trainer.max_epochs=1 data.held_out=2")
    assert "needs own_nets.weakest" in cli("train resume=run trainer.max_epochs=2", fails=True)
    sizes = "--config-dir lab objective=fair realisations=2 scenario.elements=4 scenario.rx_antennas=1"
    assert "mean value" in cli(f"solve {sizes}")
    assert "value" in cli(f"evaluate {sizes} models=[run] timing_seconds=0")
    Path("mine.yaml").write_text("parameter: power\nvalues: [1]\nmetric: value\nmethods: [fast]")
    cli(f"figures {sizes} figure=mine.yaml output=f")
    assert float(table("f/mine.csv")[0]["value"]) > 0


@pytest.mark.slow
@pytest.mark.parametrize("group", ["model", "objective", "optimiser", "schedule"])
def test_a_checkpoint_cannot_name_code(cli, group):
    shutil.copytree(oracles.ROOT / "tests/training/data/run_v1", "run")
    content = stored("run/last.ckpt")
    content["config"][group] = {"_target_": "os.mkdir", "path": "made"}
    torch.save(content, "run/last.ckpt")
    assert "needs os.mkdir" in cli("train resume=run trainer.max_epochs=3", fails=True)
    assert not Path("made").exists()


def test_a_moved_run_of_format_1_resumes_and_keeps_its_best(cli):
    shutil.copytree(oracles.ROOT / "tests/training/data/run_v1", "moved")
    best = stored("moved/best.ckpt")
    best["curve"][-1]["rate"] += 100
    torch.save(best, "moved/best.ckpt")
    before = Path("moved/best.ckpt").read_bytes()
    assert "epoch 3/3" in cli("train resume=moved trainer.max_epochs=3")
    assert Path("moved/best.ckpt").read_bytes() == before
    assert [point["step"] for point in stored("moved/last.ckpt")["curve"]] == [2, 4, 6]


def test_a_run_of_format_2_resumes_as_it_did(cli):
    shutil.copytree(oracles.ROOT / "tests/training/data/run_v2", "run")
    assert "epoch 3/3: validation rate 6.6772, gap 0.3351" in cli("train resume=run trainer.max_epochs=3")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "step"),
    [("+trainer.max_steps=2", 2), ("+trainer.check_val_every_n_epoch=2", 12), ("+trainer.log_every_n_steps=1", 12)],
)
def test_any_schedule_of_validation_ends_with_a_model(cli, options, step):
    cli(f"{TINY} {options} hydra.run.dir=run")
    assert stored("run/last.ckpt")["curve"][-1]["step"] == step
    assert tb.load_model("run").layers == 5
    assert "log_every" not in options or sum(bool(row["train/rate"]) for row in table("run/logs/*/metrics.csv")) == step


@pytest.mark.slow
def test_the_optimiser_and_its_schedule_are_replaced_by_config(cli):
    schedule = "schedule._target_=torch.optim.lr_scheduler.ExponentialLR +schedule.gamma=0.5 schedule.interval=epoch"
    optimiser = "optimiser=sgd +optimiser.lr=0.8"
    cli(f"{TINY} {optimiser} {schedule} trainer.max_epochs=1 model.name=configurator hydra.run.dir=run")
    cli("train resume=run trainer.max_epochs=2")
    groups = stored("run/last.ckpt")["optimizer_states"][0]["param_groups"]
    assert [(group["lr"], group["momentum"]) for group in groups] == [(0.2, 0.9)] * 2
    assert type(tb.load_model("run")) is tb.nn.Configurator


def test_a_notebooks_own_trainer(tmp_path):
    seen = []

    class Watch(lightning.Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            seen.append(batch.truth.H[0, 0, 0].item())

    data = tb.training.ChannelData(oracles.channel(0, (500,)), power=3, noise=1, batch_size=4, steps_per_epoch=2)
    module = tb.training.RateTraining(Mine(5), schedule=None)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=2, callbacks=[Watch()], default_root_dir=tmp_path, enable_progress_bar=False
    )
    trainer.fit(module, data)
    assert len(set(seen)) == 4
    assert trainer.test(module, data, verbose=False)[0]["test/gap"] > 0
    loaded = tb.load_model(trainer.checkpoint_callback.best_model_path, classes=[Mine])
    assert torch.equal(loaded.block.steps, module.model.block.steps)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["downlink", "denoising"])
def test_the_experiments_of_the_shipped_models(cli, name):
    sizes = "data.batch_size=4 data.held_out=4 data.steps_per_epoch=2 trainer.max_epochs=1 scenario.elements=8"
    cli(f"train experiment={name} {sizes} data.vary=null hydra.run.dir=run")
    assert tb.load_model("run").state_dict().keys() == tb.load_model(name).state_dict().keys()
    assert tb.load_model("run").layers == tb.load_model(name).layers
