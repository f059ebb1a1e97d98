"""Training with a user's own loss, metrics, callbacks and architecture; what is validated; sweeps over seeds."""

import shutil
import statistics
import sys
from collections import Counter
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.runs import first_batch, scored
from torchbdris.training import ChannelData, RateTraining

pytestmark = pytest.mark.usefixtures("no_plots")
SCENARIO = tb.Scenario(elements=4, rx_antennas=2, tx_antennas=2)
TINY = (
    "train data.batch_size=4 data.steps_per_epoch=2 data.held_out=8 scenario.elements=4 scenario.rx_antennas=2 "
    "scenario.tx_antennas=2 model.layers=1 schedule=constant"
)
LAB = """import lightning, numpy, torch, torchbdris as tb
def shortfall(solution, batch, target=20.0):
    return (target - solution.rate).square()
class Scaled(torch.nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.tensor(scale))
    def forward(self, solution, batch):
        return (self.scale - solution.rate).square()
def worst(solution, batch):
    return solution.rate.min().item()
def detached(solution, batch):
    return solution.rate.detach()
def undefined(solution, batch):
    return (-solution.rate).log()
def surface(solution, batch):
    return solution.theta
class Counting(lightning.Callback):
    count = 0
    def on_train_batch_end(self, *arguments):
        self.count += 1
        print("counted", self.count)
    def state_dict(self):
        return {"count": self.count}
    def load_state_dict(self, state):
        self.count = state["count"]
class Arrays(lightning.Callback):
    def state_dict(self):
        return {"seen": numpy.zeros(2)}
class Turned(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.step, self.S = tb.nn.GeodesicStep(), torch.nn.Parameter(torch.ones(4, 4))
    def forward(self, channel, power, noise):
        Q = self.step(torch.eye(4) + 0j, self.S)
        return Q @ Q.mT
"""


@pytest.fixture
def lab(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("lab_steps.py").write_text(LAB)
    yield f"{TINY} hydra.run.dir=run"
    sys.modules.pop("lab_steps", None)


def stored(path):
    return torch.load(path, weights_only=True)


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(accelerator="cpu", enable_model_summary=False, **quiet | options)


def test_a_loss_is_what_is_minimised_and_a_metric_is_what_is_logged():
    data, model = ChannelData(SCENARIO, batch_size=4, steps_per_epoch=1, held_out=4), tb.nn.UnrolledSolver(1)
    batch, before = first_batch(data), model.steps.detach().clone()
    (slope,) = torch.autograd.grad(model(batch.truth, batch.power, batch.noise).rate.square().mean(), model.steps)
    options = {"optimiser": torch.optim.SGD, "step_rate": 0.1, "schedule": None}
    metrics = {"worst": lambda solution, batch: solution.rate.min()}
    module = RateTraining(model, loss=lambda solution, batch: solution.rate.square(), metrics=metrics, **options)
    (fitted := trainer(max_epochs=1)).fit(module, data)
    np.testing.assert_allclose(model.steps.detach(), before - 0.1 * slope, rtol=1e-5, atol=1e-7)
    held = data.validation[0]
    rates = model(held.truth, held.power, held.noise).rate.detach()
    assert fitted.callback_metrics["val/worst"] == pytest.approx(rates.min())
    assert module.curve[-1]["loss"] == pytest.approx(rates.square().mean())


@pytest.mark.slow
def test_own_parts_resume_to_the_weights_of_an_unbroken_run(cli, lab):
    own = (
        "loss._target_=lab_steps.Scaled +loss.scale=9.0 +metrics.worst._target_=lab_steps.worst "
        "+callbacks.count._target_=lab_steps.Counting callbacks=early_stopping architecture=phases architecture.bits=2"
    )
    whole = cli(f"{TINY} {own} trainer.max_epochs=2 hydra.run.dir=whole")
    assert all(word in whole for word in ("validation loss", "worst", "Phases(bits=2)", "counted 4"))
    classes = "classes=[lab_steps.Scaled,lab_steps.worst,lab_steps.Counting]"
    assert classes in cli(f"{lab} {own} trainer.max_epochs=1")
    del sys.modules["lab_steps"]
    assert "needs lab_steps.Scaled" in cli("train resume=run trainer.max_epochs=2", fails=True)
    assert "lab_steps" not in sys.modules
    assert "resuming cannot change" in cli(f"train resume=run loss=supervised {classes}", fails=True)
    assert "counted 4" in cli(f"train resume=run trainer.max_epochs=2 {classes}")
    first, second = (stored(f"{name}/last.ckpt") for name in ("whole", "run"))
    torch.testing.assert_close(first["state_dict"], second["state_dict"], rtol=0, atol=0)
    assert first["state_dict"]["criteria.0.scale"] != 9
    assert stored("run/best.ckpt")["curve"][-1]["loss"] == min(point["loss"] for point in second["curve"])
    line = "evaluate models=[run] methods=[] realisations=2 timing_seconds=0 power=0dBm scenario.elements=4"
    assert "architecture: torchbdris.architectures.Phases in the run, null here" in cli(line)


@pytest.mark.slow
def test_lightnings_callbacks_stop_a_run_and_average_its_weights(cli, lab):
    stop = "callbacks=early_stopping callbacks.early_stopping.patience=1 callbacks.early_stopping.min_delta=100"
    average = "+callbacks.mean._target_=lightning.pytorch.callbacks.WeightAveraging"
    with pytest.warns(UserWarning, match="callback Arrays is left out"):
        text = cli(f"{lab} {stop} {average} +callbacks.arrays._target_=lab_steps.Arrays loss=supervised")
    assert "epoch 2/30" in text
    assert "epoch 3/30" not in text
    best = stored("run/best.ckpt")
    assert not torch.equal(best["current_model_state"]["model.steps"], tb.load_model("run").steps)
    data = ChannelData(SCENARIO, held_out=8)
    with torch.no_grad():  # As in validation. With gradients, PyTorch may round differently.
        assert scored(data.validation[0], tb.load_model("run")).rate.mean().item() == best["curve"][-1]["rate"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("loss._target_=lab_steps.detached", "the loss has no gradient"),
        ("loss._target_=lab_steps.undefined", "the loss is nan at step 0"),
        ("loss._target_=lab_steps.surface", "must return a real tensor or a number"),
        ("loss._target_=lab_steps.shortfall +loss.targte=3", "the nearest is 'target'"),
        ("+metrics.rate._target_=lab_steps.worst", "another name"),
        ("+metrics._target_=lab_steps.worst", "needs a name of your choice"),
        ("+metrics.worst=lab_steps.worst", "metrics.worst needs a _target_"),
        ("+callbacks.mine._target_=lab_steps.Turned", "must give a Lightning Callback"),
        ("architecture=phases data.group_sizes=[2]", "cannot go with"),
        ("data.pilot_power=0dBm", "needs data.pilots"),
        ("data.pilots=[2,8] data.precoder_pilots=2", "leaves none to design by"),
    ],
)
def test_a_bad_part_is_named(cli, lab, override, message):
    assert message in cli(f"{lab} {override}", fails=True)


@pytest.mark.parametrize("name", ["interleaved", "1 bit", "amplitude", "active groups", "custom", "varactors"])
def test_any_architecture_trains(name):
    architecture, model = oracles.architectures()[name], tb.nn.UnrolledSolver(2)
    data = ChannelData(oracles.channel(0, (10,)), power=1, noise=1, batch_size=3, architecture=architecture)
    batch = first_batch(data)
    solution = scored(batch, model)
    oracles.assert_true(solution, batch.truth, 1, 1, batch.objective)
    architecture.check(solution.theta.detach())
    assert torch.autograd.grad(solution.value.sum(), model.steps)[0].abs().sum() > 0


def test_the_gap_is_to_the_solver_on_the_runs_own_architecture():
    bits = tb.architectures.Phases(1)
    (batch,) = ChannelData(SCENARIO, held_out=3, architecture=bits).validation
    scores = RateTraining(tb.nn.UnrolledSolver(1)).score(batch)
    best = tb.solve(batch.truth, batch.power, batch.noise, architecture=bits)
    assert scores["value"] + scores["gap"] == pytest.approx(best.value.mean())


def test_the_step_rate_reaches_a_geodesic_step():
    model = torch.nn.Sequential(tb.nn.GeodesicStep(), torch.nn.Linear(1, 1), tb.nn.UnrolledSolver(1))
    steps, others = RateTraining(model, step_rate=0.5, schedule=None).configure_optimizers().param_groups
    assert (steps["lr"], set(steps["params"])) == (0.5, {model[0].step, model[2].steps})
    assert set(others["params"]) == set(model[1].parameters())


def test_validation_has_the_proportions_of_training():
    vary = {"elements": [4, 8, 8, 8], "rice_factor": [0, 3]}
    data = ChannelData(SCENARIO, vary=vary, held_out=16, batch_size=1, group_sizes=[1, 2])
    sizes = [(batch.truth.elements, len(batch.truth), batch.weight) for batch in data.validation]
    assert sizes == [(4, 2, 1), (4, 2, 1), (8, 6, 3), (8, 6, 3)] * 2
    links = [H for batch in data.validation[:4] + list(data.test_dataloader())[:4] for H in batch.truth.H]
    assert len({complex(H[0, 0]) for H in links}) == 32
    model = tb.nn.UnrolledSolver(1)
    (logged,) = trainer().validate(module := RateTraining(model), data, verbose=False)
    rates = [model(x.truth, x.power, x.noise, group_size=x.group_size).rate.detach() for x in data.validation]
    assert logged["val/rate"] == pytest.approx(torch.cat(rates).mean())
    assert module.curve[-1]["rate"] == pytest.approx(torch.cat(rates).mean())


def test_too_many_combinations_are_sampled_in_proportion():
    vary = {"elements": [1, 2, 2, 3], "rx_antennas": list(range(1, 9)), "tx_antennas": [1, 2, 3, 4]}
    batches = ChannelData(SCENARIO, vary=vary, held_out=64).validation
    assert len(batches) <= 64
    for name, values in vary.items():
        counts = Counter(getattr(batch.truth, name) for batch in batches for _ in range(batch.weight))
        assert counts == {value: 64 * values.count(value) / len(values) for value in values}


@pytest.mark.slow
def test_a_released_run_keeps_its_validation_set_and_its_learning_rates(cli, lab):
    shutil.copytree(Path(__file__).with_name("data") / "run_varied_v2", "run")
    resume = "train resume=run classes=[lab_steps.Turned]"
    assert "epoch 3/3: validation rate 4.4578, gap 1.2434" in cli(f"{resume} trainer.max_epochs=3")
    assert "epoch 4/4: validation rate 4.45" in cli(f"{resume} trainer.max_epochs=4")


def test_ageing_lies_between_what_is_seen_and_what_is_scored():
    batch = first_batch(ChannelData(SCENARIO, batch_size=500, time_correlation=[1, 0.6, 0]))
    for name, correlation in (("H", 1), ("F", 0.6), ("G", 0)):
        old, new = getattr(batch.seen, name), getattr(batch.truth, name)
        assert (old.conj() * new).sum().real / old.abs().square().sum() == pytest.approx(correlation, abs=0.03)
    solution = scored(batch, model := tb.nn.UnrolledSolver(1))
    assert torch.equal(solution.theta, model(batch.seen, batch.power, batch.noise).theta)
    oracles.assert_true(solution, batch.truth, batch.power, batch.noise, batch.objective)


class Edited(torch.nn.Module):
    def __init__(self, edit):
        super().__init__()
        self.block, self.edit = tb.nn.UnrolledSolver(1), edit

    def forward(self, channel, power, noise, **keywords):
        return self.edit(lambda *x, **own: self.block(*x, **keywords | own), channel, power, noise)


def own_layer(solve, channel, power, noise):
    state = tb.nn.start(channel, power, noise)
    return state.moved(state.direction()).solution()


def changed(name, change):
    def edit(solve, *problem):
        solution = solve(*problem)
        setattr(solution, name, change(getattr(solution, name)))
        return solution

    return edit


def scaled_in_place(solve, channel, power, noise):
    channel.H.mul_(2)
    solution = solve(channel, power, noise)
    channel.H.div_(2)
    return solution


EDITS = {
    "none": lambda solve, *problem: solve(*problem),
    "a layer of one's own": own_layer,
    "a new rate": changed("rate", lambda rate: 2 * rate),
    "a value edited in place": changed("value", lambda value: (value.data.mul_(2), value)[1]),
    "a new surface": changed("theta", lambda theta: -theta),
    "another power": lambda solve, channel, power, noise: solve(channel, 2 * power, noise),
    "another channel": lambda solve, ch, *budget: solve(tb.Channel(2 * ch.H, ch.F, ch.G), *budget),
    "another allocation": lambda solve, *problem: solve(*problem, allocation="uniform"),
    "a channel edited in place": scaled_in_place,
}


@pytest.mark.parametrize("name", EDITS)
def test_the_loss_gets_true_rates_whatever_was_done_to_the_answer(name):
    batch = first_batch(ChannelData(oracles.channel(0, (10,)), power=1, noise=1))
    oracles.assert_true(scored(batch, Edited(EDITS[name])), batch.truth, 1, 1, batch.objective)


@pytest.mark.slow
def test_a_sweep_over_seeds_ends_in_means_and_spreads(cli):
    text = cli(f"{TINY} -m trainer.max_epochs=1 seed=0,1 +model.step=0.1,1 hydra.sweep.dir=sweep")
    runs, summary = oracles.csv_rows("sweep/runs.csv"), oracles.csv_rows("sweep/summary.csv")
    assert [(row["model.step"], row["seeds"], row["best"]) for row in summary] == [("0.1", "2", ""), ("1", "2", "*")]
    for row in summary:
        rates = [float(run["test_rate"]) for run in runs if run["model.step"] == row["model.step"]]
        assert float(row["test_rate"]) == pytest.approx(statistics.mean(rates))
        assert float(row["test_rate_std"]) == pytest.approx(statistics.stdev(rates), rel=1e-3, abs=1e-7)
        assert f"{statistics.mean(rates):.4f} ± " in text
    for line in ("train resume=sweep", "evaluate models=[sweep]"):
        assert "Name one of them, such as sweep/0" in cli(line, fails=True)


@pytest.mark.slow
def test_a_failed_seed_is_counted_and_left_out(cli):
    text = cli("solve -m seed=0,1,-1 realisations=2 scenario.elements=4 hydra.sweep.dir=sweep", fails=True)
    (row,) = oracles.csv_rows("sweep/summary.csv")
    assert (row["seeds"], row["failed"]) == ("2", "1")
    assert "run 2 failed" in text


def test_several_parameters_vary_together():
    cells = {"users": 2, "tx_antennas": 1, "tx_positions": [[0, 0, 1], [90, 0, 1]]}
    data = ChannelData(SCENARIO, vary={"system": [{"users": 3}, cells], "elements": [4, 8]}, held_out=4, batch_size=1)
    for batches in (data.validation, [data.training_batch(0, step) for step in range(30)]):
        found = {(len(each.truth.users), each.truth.transmitters, each.truth.elements) for each in batches}
        assert found == {(*system, size) for system in ((3, None), (2, (1, 1))) for size in (4, 8)}
    with pytest.raises(ValueError, match="same parameter"):
        ChannelData(SCENARIO, vary={"system": [cells], "users": [2]})
    with pytest.raises(ValueError, match="colour"):
        ChannelData(SCENARIO, vary={"system": [{"colour": 1}]})


@pytest.mark.parametrize("precision", ["16-true", "bf16-true"])
def test_a_precision_that_rounds_the_weights_is_refused(precision):
    module = RateTraining(tb.nn.UnrolledSolver(1))
    with pytest.raises(ValueError, match=f"precision={precision} would round"):
        trainer(precision=precision).fit(module, ChannelData(SCENARIO, held_out=2))
    assert module.model.steps.dtype == torch.float32


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_other_precisions_give_the_same_rates(precision):
    data = ChannelData(SCENARIO, held_out=4)
    scores = [
        trainer(precision=x).validate(RateTraining(tb.nn.GraphSolver(2)), data, verbose=False) for x in (32, precision)
    ]
    assert scores[0][0] == pytest.approx(scores[1][0], rel=1e-6)
