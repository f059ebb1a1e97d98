"""Pilots in training, `evaluate` and figures."""

from pathlib import Path

import lightning
import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.commands import table
from tests.runs import first_batch, scored, weights

pytestmark = pytest.mark.usefixtures("no_plots")
SCENARIO = tb.Scenario(elements=4, rx_antennas=2, tx_antennas=2)
SIZES = "scenario.elements=4 scenario.rx_antennas=2 scenario.tx_antennas=2"


class Mixer(torch.nn.Module):
    """Adds up the patterns, each by how loud it was."""

    def __init__(self):
        super().__init__()
        self.sharpness, self.heard = torch.nn.Parameter(torch.ones(())), []

    def forward(self, sounding, power, noise, group_size=None):
        self.heard.append(sounding.detach())
        loudness = sounding.received.abs().square().sum((-2, -1)).log()
        mix = (self.sharpness * loudness).softmax(-1)[..., None, None] * sounding.patterns
        return tb.nn.Projection(group_size)(mix.sum(1))


class Designer(Mixer):
    def __init__(self, spoil=lambda x: x):
        super().__init__()
        self.trials, self.spoil = tb.nn.SymmetricUnitary(4, start=torch.randn(6, 4, 4, dtype=torch.complex64)), spoil

    def patterns(self, count, elements):
        return self.spoil(self.trials()[:count])


def data(**options):
    sizes = {"batch_size": 4, "steps_per_epoch": 6, "held_out": 4}
    return tb.training.ChannelData(SCENARIO, power=(0.01, 0.1), **sizes | options)


def test_a_users_network_hears_fixed_patterns_and_is_scored_on_the_truth():
    source, model = data(pilots=[2, 8], group_sizes=[None, 2], steps_per_epoch=30), Mixer()
    batches = list(source.train_dataloader())
    assert {batch.pilots for batch in batches} <= set(range(2, 9)) and len({batch.pilots for batch in batches}) > 4
    assert [batch.pilots for batch in source.validation] == [2, 4, 8] * 2
    errors = []
    for batch in batches[:6]:
        solution, sounding = scored(batch, model), model.heard[-1]
        oracles.assert_true(solution, batch.truth, batch.power.numpy(), batch.noise, batch.objective)
        clean = tb.sound(batch.truth, batch.pilots, 1, 0, group_size=batch.group_size)
        assert torch.equal(sounding.patterns, clean.patterns)
        errors += (
            (sounding.received - clean.received) * (batch.power / batch.noise).sqrt().view(-1, 1, 1, 1)
        ).flatten()
    assert len(set(np.round(errors, 6))) == len(errors) and np.mean(np.abs(errors) ** 2) == pytest.approx(1, abs=0.2)


def test_a_users_patterns_are_sounded_and_trained():
    model = Designer()
    before, module = model.trials().detach(), tb.training.RateTraining(model)
    lightning.Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False).fit(
        module, data(pilots=5)
    )
    np.testing.assert_allclose(model.heard[0].patterns, before[:5], atol=1e-6)
    moved = (model.trials() - before).abs().amax((1, 2))
    assert (moved[:5] > 1e-3).all() and moved[5] < 1e-6 and module.curve[-1]["gap"] > 0


@pytest.mark.parametrize(
    ("spoil", "size", "message"),
    [
        (lambda x: 1.01 * x, None, "a pattern from Designer.patterns amplifies"),
        (lambda x: x.flip(-1), None, "not symmetric"),
        (lambda x: x, 2, "outside groups of 2.*does not take the keyword group_size"),
        (lambda x: torch.cat([x, x]), None, r"must return a tensor of shape \(3, 4, 4\)"),
        (lambda x: x * torch.nan, None, "Designer.patterns returned holds NaN"),
    ],
)
def test_patterns_that_cannot_be_built_are_refused(spoil, size, message):
    with pytest.raises(ValueError, match=message):
        scored(first_batch(data(pilots=3, group_sizes=size)), torch.compile(Designer(spoil)))


@pytest.mark.slow
def test_the_shipped_model_trains_resumes_and_is_evaluated(cli):
    line = f"train model=pilots model.layers=1 model.pilots=4 model.elements=4 {SIZES} data.pilots=[3,4] power=0dBm"
    line += " data.batch_size=2 data.held_out=2 data.steps_per_epoch=1 schedule=constant"
    cli(f"{line} trainer.max_epochs=2 hydra.run.dir=whole")
    cli(f"{line} trainer.max_epochs=1 hydra.run.dir=run")
    cli("train resume=run trainer.max_epochs=2")
    assert torch.equal(weights("run/last.ckpt"), weights("whole/last.ckpt"))
    text = cli(f"evaluate models=[run] {SIZES} power=0dBm realisations=2 timing_seconds=0", fails=True)
    assert "pilots: 3 to 4 in the run, null here" in text and "expected a tb.Sounding" in text
    assert "cannot go with an estimation_error" in cli(f"{line} data.estimation_error=0.1", fails=True)


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 2])
def test_evaluate_sets_the_model_beside_the_classical_ways(cli, size):
    cli(
        f"evaluate pilots=6 {SIZES} group_size={size} power=0.01 realisations=3 timing_seconds=0 seed=2 hydra.run.dir=e"
    )
    rates = {row["method"]: float(row["rate"]) for row in table("e/evaluation.csv")}
    ch, budget, model = SCENARIO.sample(3, seed=2), (0.01, SCENARIO.noise), tb.load_model("pilots")
    heard = tb.sound(ch, tb.sound(ch, 6, 1, 1, group_size=size).patterns, *budget, seed=2)
    best = oracles.capacity(heard.received.numpy(), *budget).argmax(1)
    designs = {
        "exact channel": tb.solve(ch, *budget, group_size=size),
        "pilots": model(tb.sound(ch, model.patterns(6, 4, size), *budget, seed=2), *budget),
        "bilinear": tb.solve(tb.estimate(heard), *budget),
        "rician": tb.solve(tb.estimate(heard, 3), *budget),
    }
    pairs = {name: (oracles.array(x.theta), oracles.array(x.covariance)) for name, x in designs.items()}
    pairs["best_pattern"] = (
        heard.patterns[best].numpy(),
        oracles.best_covariance(heard.received[range(3), best].numpy(), *budget),
    )
    true = {
        name: oracles.log_det_rate(oracles.equivalent(ch, theta), R, budget[1]) for name, (theta, R) in pairs.items()
    }
    assert rates == pytest.approx({name: rate.mean() for name, rate in true.items()})


@pytest.mark.slow
def test_the_figure_takes_the_pilots_share_off_the_rate(cli):
    line = "figures figure=mine.yaml realisations=2 output=a"
    spec = "{parameter: pilots, values: [2, 5], scenario: {elements: 4, tx_antennas: 2, rx_antennas: 3}, "
    spec += "panels: {raw: {}, net: {coherence: 40}, up: {coherence: 40, uplink: true}, back: {uplink: true}}, "
    spec += "methods: {exact: {pilots: null}, rician: rician}}"
    Path("mine.yaml").write_text(spec)
    cli(f"{line} bound=true")
    rates = {(row["panel"], row["method"], int(row["pilots"])): float(row["rate"]) for row in table("a/mine.csv")}
    for count in (2, 5):
        assert rates["net", "rician", count] == pytest.approx(rates["raw", "rician", count] * (1 - 2 * count / 40))
        assert rates["up", "rician", count] == pytest.approx(rates["back", "rician", count] * (1 - 3 * count / 40))
        assert rates["raw", "rician", count] < rates["net", "exact", count] == rates["raw", "exact", 2]
    Path("mine.yaml").write_text(spec.replace("40", "50"))
    assert "made with other settings" in cli(f"{line} bound=true", fails=True)
    Path("mine.yaml").write_text(spec.replace("40", "8"))
    assert "more than the coherence" in cli(line, fails=True)
    assert "needs their number" in cli("figures figure=power methods=[rician] output=b", fails=True)
