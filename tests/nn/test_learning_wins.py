import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Downlink

NOISE = tb.Scenario().noise
OBJECTIVES, HARD = oracles.objectives(), oracles.hard_channels()


@pytest.mark.slow
@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_unrolled_block_serves_any_objective(name):
    ch, objective, model = oracles.channel(0, (2, 3)), OBJECTIVES[name], tb.nn.Configurator(12, width=4)
    solution = model(ch, 3, 1, objective=objective)
    oracles.assert_feasible(solution.theta)
    assert solution.value.mean() > 0.9 * tb.solve(ch, 3, 1, objective=objective, starts=2).value.mean()
    assert (solution.value >= solution.history[..., 0] - 1e-9).all()
    solution.value.sum().backward()
    assert model.steps.grad.isfinite().all() and model.steps.grad.any()


@torch.no_grad()
@pytest.mark.parametrize(("power", "gain"), [(1e-4, 0.9), (0.1, 0.3)])
@pytest.mark.slow
def test_denoising_beats_trusting_the_estimate(power, gain):
    truth = tb.Scenario(elements=64).sample(1024, seed=2027)
    seen = tb.noisy_estimate(truth, 0.5, seed=1)
    solutions = [tb.solve(each, power, NOISE) for each in (seen, tb.model_aware_estimate(seen, 0.5))]
    solutions.append(tb.load_model("denoising")(seen, power, NOISE, error=0.5))
    trusting, aware, learned = (
        oracles.capacity(each.equivalent(truth).numpy(), power, NOISE).mean() for each in solutions
    )
    assert min(aware, learned) - trusting >= gain
    oracles.assert_honest(solutions[-1][:4], seen[:4], power, NOISE)


@torch.no_grad()
@pytest.mark.parametrize("change", [{"rx_antennas": 2}, {"rice_factor": 0}, {"elements": 16}, {"elements": 256}])
def test_denoising_trusts_an_exact_channel(change):
    problem = tb.Scenario(**{"elements": 64} | change).sample(64, seed=2027), torch.tensor([[1e-4], [0.1]]), NOISE
    for error in (0, torch.zeros(64)):
        assert (tb.solve(*problem).rate - tb.load_model("denoising")(*problem, error=error).rate).mean(1).max() <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize("name", ["downlink", "denoising"])
def test_gradients_are_finite(name, case):
    ch, model = tb.Channel(*HARD[case]), tb.load_model(name)
    inputs = [x.clone().requires_grad_() for x in (ch.H, ch.F, ch.G)]
    options = {"error": torch.tensor([[0], [0.5]])} if name == "denoising" else {"objective": Downlink()}
    model(tb.Channel(*inputs), torch.tensor([[1e-3], [1e3]]), 1, **options).rate.sum().backward()
    assert all(tensor.grad.isfinite().all() for tensor in (*inputs, *model.parameters()))


@pytest.mark.parametrize(("name", "options"), [("downlink", {"objective": Downlink()}), ("denoising", {"error": 0.3})])
def test_gradcheck(name, options):
    ch, model = oracles.channel(1, (), 2, 2, 6), tb.load_model(name)
    inputs = [x.clone().requires_grad_() for x in (ch.H, ch.F, ch.G)]
    assert torch.autograd.gradcheck(
        lambda *links: model(tb.Channel(*links), 3, 1, **options).rate, inputs, fast_mode=True
    )
