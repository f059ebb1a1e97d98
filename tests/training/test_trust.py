"""Training, evaluation and figures score what a model returns, and take no number from it."""

import dataclasses
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from torch import nn

import torchbdris as tb
from tests import oracles
from tests.commands import SMALL, table
from tests.runs import QUIET, scored
from torchbdris.objectives import Capacity, Downlink, Wideband

SCENARIO = tb.Scenario(elements=8, rx_antennas=2, tx_antennas=2)


class Returning(nn.Module):
    """Its `forward` is `function(self, channel, power, noise, **keywords)`."""

    def __init__(self, function):
        super().__init__()
        self.gain, self.block, self.function = nn.Parameter(torch.tensor(2.0)), tb.nn.UnrolledSolver(1), function

    def forward(self, channel, power, noise, **keywords):
        self.output = self.function(self, channel, power, noise, **keywords)
        return self.output


class Plain(nn.Module):
    def __init__(self, group_size=None, precoder=False):
        super().__init__()
        self.project, self.precoder = tb.nn.Projection(group_size), precoder
        self.mix = nn.Parameter(torch.tensor([0.2, 1.0], dtype=torch.float64))

    def forward(self, channel, power, noise):
        X = channel.F.mH @ channel.H @ channel.G
        X = X.mean(1) if X.ndim == 4 else X
        theta = self.project(self.mix[0] * X / X.abs().mean((-2, -1), True) + self.mix[1] * torch.eye(channel.elements))
        if not self.precoder:
            return theta
        Heq = (channel.H + channel.F @ theta @ channel.G.mH) * (1e-3 / noise) ** 0.5
        W = torch.linalg.solve(Heq @ Heq.mH + 2 * torch.eye(2), Heq).mH
        return theta, W * (torch.as_tensor(power).sqrt() / torch.linalg.matrix_norm(W))[..., None, None]


class Rescaling(nn.Module):
    def __init__(self):
        super().__init__()
        self.block = tb.nn.UnrolledSolver(2)

    def forward(self, channel, power, noise):
        return self.block(tb.Channel(channel.H, 3 * channel.F, channel.G), power, noise)


def data(objective=None, **options):
    scenario = dataclasses.replace(SCENARIO, subcarriers=2) if objective and objective.shared else SCENARIO
    sizes = {"batch_size": 8, "steps_per_epoch": 4, "held_out": 8, "power": "0dBm"}
    return tb.training.ChannelData(scenario, objective=objective, **sizes | options)


def fitted(model, data, epochs=1):
    module = tb.training.RateTraining(model, network_rate=0.1)
    lightning.Trainer(max_epochs=epochs, enable_checkpointing=False, **QUIET).fit(module, data)
    return module


def rescaled(self, channel, power, noise, **keywords):
    return self.block(tb.Channel(channel.H, self.gain * channel.F, channel.G), power, noise, **keywords)


def in_place(self, channel, power, noise, **keywords):
    channel.F.mul_(3)
    channel.H = 3 * channel.H
    return self.block(channel, power.mul_(0.5), noise, **keywords)


def less_noise(self, channel, power, noise, **keywords):
    return self.block(channel, power, noise / 10, **keywords)


def forged(self, channel, power, noise, **keywords):
    solution = self.block(channel, power, noise, **keywords)
    return dataclasses.replace(solution, rate=solution.rate + 5, value=solution.value + 5)


def attenuated(self, channel, power, noise, **keywords):
    solution = self.block(channel, power, noise, **keywords)
    solution.theta = solution.theta / 2
    return solution


def assessed(self, channel, power, noise, **keywords):
    theta = self.block(channel, power, noise, **keywords).theta
    return tb.assess(channel, power, noise / 10, theta, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "objective"),
    oracles.paired([rescaled, in_place, less_noise, forged, attenuated, assessed], [Capacity(), Downlink()]),
)
def test_a_network_is_scored_on_the_runs_own_problem(function, objective):
    model, source = Returning(function), data(objective)
    point = fitted(model, source).curve[-1]
    truth = data(objective).validation[0].truth
    Heq = oracles.equivalent(truth, oracles.array(model.output.theta))
    if isinstance(objective, Capacity):
        expected = oracles.capacity(Heq, 1e-3, SCENARIO.noise)
    else:
        expected = oracles.downlink_rates(Heq, oracles.array(model.output.precoder), SCENARIO.noise).sum(-1)
    assert point["rate"] == pytest.approx(expected.mean(), rel=1e-9) and point["gap"] > -1e-3


def test_a_network_may_work_in_units_of_its_own():
    def normalised(self, channel, power, noise, **keywords):
        gain = (power / noise).sqrt()[:, None, None]
        return self.block(tb.Channel(gain * channel.H, gain * channel.F, channel.G), 1, 1, **keywords)

    batch, model = data(Downlink()).validation[0], Returning(normalised)
    np.testing.assert_allclose(scored(batch, model).rate.detach(), model.output.rate.detach())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "options"),
    [
        (Capacity(), {}),
        (Capacity(), {"group_size": 2}),
        (Downlink(), {}),
        (Downlink(), {"precoder": True}),
        (Wideband(), {}),
    ],
    ids=str,
)
def test_a_network_that_outputs_a_surface_learns(objective, options):
    model, source = Plain(**options), data(objective, group_sizes=options.get("group_size"))
    (batch,) = source.validation
    before = scored(batch, model).value.mean().item()
    point = fitted(model, source, 2).curve[-1]
    solution = scored(batch, model)
    oracles.assert_true(solution, batch.truth, batch.power.numpy(), batch.noise, objective)
    assert point["value"] == pytest.approx(solution.value.mean().item()) and point["value"] > before + 0.05
    assert point["gap"] > 0


def test_single_precision_inside_a_network_is_rounding():
    def widened(self, channel, power, noise):
        Q = torch.linalg.qr(torch.randn(8, 8, 8, dtype=torch.complex64)).Q.to(torch.complex128)
        W = torch.randn(8, 2, 2, dtype=torch.complex64)
        return Q @ Q.mT, W / torch.linalg.matrix_norm(W, keepdim=True) * power.sqrt()[:, None, None]

    batch, model = data().validation[0], Returning(widened)
    assert scored(batch, model).rate.isfinite().all()
    theta, W = model.output
    assert tb.assess(batch.seen, batch.power, batch.noise, 0.99 * theta, precoder=W).rate.isfinite().all()
    with pytest.raises(ValueError, match="amplifies"):
        scored(batch, model.double())


def swap(channel):
    return torch.eye(channel.elements).flip(0)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda s, ch, *a, **k: swap(ch), {"group_sizes": 4}, "outside groups of 4: an entry there reaches 1"),
        (lambda s, ch, *a, **k: s.block(ch, *a), {"group_sizes": 4}, "outside groups of 4: an entry there reaches 0"),
        (lambda s, ch, *a: 0.5 * swap(ch).triu(), {}, "not symmetric: Θ − Θᵀ reaches 0.5"),
        (lambda s, ch, *a: tb.solve(ch, *a, reciprocal=False), {}, "not symmetric"),
        (lambda s, ch, *a: s.gain * swap(ch), {}, "Returning.forward returned, the surface amplifies.* is 2"),
        (lambda s, ch, *a: (swap(ch), torch.eye(2)), {}, "over the power budget"),
        (lambda s, ch, p, n, **k: s.block(ch, 2 * p, n, **k), {"objective": Downlink()}, "budget .* by 100%"),
        (
            lambda s, ch, *a, **k: s.block(ch.narrowband(), *a),
            {"objective": Wideband()},
            "each subcarrier has a surface of its own",
        ),
        (lambda s, ch, *a: swap(ch).expand(8, 1, 8, 8), {}, r"batch axes \(8, 1\), but the channels have \(8,\)"),
        (lambda s, ch, *a: s.block(ch, *a).rate, {}, "must be a matrix"),
        (lambda s, ch, *a: {"theta": swap(ch)}, {}, "must return a tb.Solution, a theta, or .*returned dict"),
    ],
)
def test_what_is_outside_the_run_is_an_error(function, options, message):
    with pytest.raises(ValueError, match=message):
        scored(data(**options).validation[0], Returning(function))


def test_a_surface_without_a_gradient_is_named():
    with pytest.raises(ValueError, match="has no gradient"):
        fitted(Returning(lambda self, channel, *budget: tb.solve(channel, *budget)), data())


def test_what_makes_a_comparison_uneven_is_said():
    with pytest.warns(UserWarning, match="solution for the objective capacity, so only its surface"):
        assert scored(data(Downlink()).validation[0], Rescaling()).user_rates.shape == (8, 2)


class Told(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner, self.errors = Plain(), []

    @torch.compiler.disable
    def forward(self, channel, power, noise, error=None):
        self.errors.append(error)
        return self.inner(channel, power, noise)


class Passing(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *arguments, **keywords):
        return self.inner(*arguments, **keywords)


def compiled(model):
    return torch.compile(model, backend="eager")


@pytest.mark.parametrize(
    "wrap",
    [compiled, nn.DataParallel, torch.optim.swa_utils.AveragedModel, lambda model: Passing(compiled(Passing(model)))],
    ids=["compiled", "parallel", "averaged", "nested"],
)
@pytest.mark.filterwarnings("ignore:.*no precoder")
def test_wrappers_are_seen_through(wrap):
    """The model gets `error`, and not the `objective` that only its wrapper would take."""
    model = wrap(Told())
    scored(data(Downlink(), estimation_error=0.5).validation[0], model)
    (told,) = (each for each in model.modules() if isinstance(each, Told))
    assert told.errors[0].tolist() == [0.5] * 8


def test_open_keywords_carry_the_error_to_a_block_that_names_it():
    model = Returning(lambda self, *problem, **keywords: self.block(*problem, **keywords))
    batch = data(estimation_error=0.5).validation[0]
    assert scored(batch, model).rate.isfinite().all()
    model.block = tb.load_model("denoising")
    assert torch.equal(scored(batch, model).rate, scored(batch, model.block).rate)


@pytest.mark.slow
@pytest.mark.parametrize("model", [Rescaling(), Plain()], ids=["a solution", "a surface"])
def test_every_command_reports_the_true_rate(cli, monkeypatch, no_plots, model):
    monkeypatch.setattr(sys, "path", list(sys.path))
    tb.save_model(model, "m.pt")
    keys, truth = f"{SMALL} power=0dBm classes=[{__name__}.{type(model).__name__}]", SCENARIO.sample(6)
    output = model(truth, 1e-3, SCENARIO.noise)
    theta = oracles.array(getattr(output, "theta", output))
    expected = oracles.capacity(oracles.equivalent(truth, theta), 1e-3, SCENARIO.noise)
    cli(f"solve {keys} solver=model solver.model=m.pt chunk_size=4 bound=true circuit=band output=a.mat")
    solution = tb.load_solution("a.mat")
    np.testing.assert_allclose(solution.rate, expected)
    np.testing.assert_allclose(solution.history.amax(-1), expected)
    oracles.assert_true(solution, truth, 1e-3, SCENARIO.noise, Capacity())
    cli(f"evaluate {keys} models=[m.pt] methods=[] timing_seconds=0 hydra.run.dir=e")
    Path("mine.yaml").write_text("parameter: rice_factor\nvalues: [3]\nmethods: {m.pt: {model: m.pt}}")
    cli(f"figures {keys} figure=mine.yaml scenario=paper output=f")
    for path in ("e/evaluation.csv", "f/mine.csv"):
        assert [float(row["rate"]) for row in table(path) if row["method"] == "m.pt"] == [
            pytest.approx(expected.mean())
        ]
