"""A GPU against the CPU, over the support table, with gradients, training and the commands.

`make test-gpu` runs these on a real GPU. Without one they run on the stand-in, which takes the same branches.
"""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles, support
from tests.commands import SMALL
from tests.gpu import any_gpu
from tests.runs import TINY, weights

real_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
SERVED = [(name, kind) for name in support.ARCHITECTURES for kind in support.OBJECTIVES]
SERVED = [(name, kind) for name, kind in SERVED if support.works(name, kind, "fast")]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), SERVED)
def test_the_support_table_has_true_rates_and_the_gradients_of_the_cpu(name, kind):
    (architecture, channel), objective = support.ARCHITECTURES[name], support.OBJECTIVES[kind]
    options = {"objective": objective, "architecture": architecture, "max_iterations": 10}

    def rates_and_gradient(design, device):
        noise = torch.tensor(0.5, dtype=torch.float64, device=device, requires_grad=True)
        design = design.to(device)
        scored = tb.assess(channel.to(device), 2, noise, design, objective=objective, precoder=design.precoder)
        return scored.user_rates.detach().cpu(), torch.autograd.grad(scored.user_rates.sum(), noise)[0].cpu()

    with any_gpu():
        solution = tb.solve(channel.cuda(), 2, 0.5, **options)
        assert solution.rate.is_cuda and solution.theta.is_cuda
        found, solution = rates_and_gradient(solution, "cuda"), solution.cpu()
    support.assert_true(solution, channel, 2, 0.5, kind)
    torch.testing.assert_close(found, rates_and_gradient(solution, "cpu"))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, kind in SERVED if kind == "`Capacity()`"])
def test_each_architecture_reaches_the_capacity_of_the_cpu(name):
    architecture, channel = support.ARCHITECTURES[name]
    with any_gpu():
        found = tb.solve(channel.cuda(), 2, 0.5, architecture=architecture).rate.cpu()
    np.testing.assert_allclose(found, tb.solve(channel, 2, 0.5, architecture=architecture).rate, atol=1e-2)


@pytest.mark.parametrize("name", ["solve", "unrolled", "configurator", "downlink"])
def test_gradients_are_those_of_the_cpu(name):
    def gradients(device):
        links = [torch.from_numpy(link).to(device).requires_grad_() for link in oracles.links(0, (5,), 3, 3, 40)]
        solver = tb.solve if name == "solve" else model.to(device)
        options = {"tolerance": 1e-12} if name == "solve" else {}
        channel = tb.Channel(*links, users=[1, 1, 1] if name == "downlink" else None)
        return [each.cpu() for each in torch.autograd.grad(solver(channel, 3, 1, **options).rate.sum(), links)]

    model = None if name == "solve" else tb.load_model(name)
    expected = gradients("cpu")
    with any_gpu():
        found = gradients("cuda")
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_a_training_step_is_that_of_the_cpu():
    def change(device):
        model = tb.nn.UnrolledSolver(3).to(device)
        before = torch.nn.utils.parameters_to_vector(model.parameters()).detach().clone()
        (-model(oracles.channel(0, (8,), 3, 3, 16).to(device), 3, 1).rate.mean()).backward()
        torch.optim.SGD(model.parameters(), 1.0, foreach=False).step()
        return (torch.nn.utils.parameters_to_vector(model.parameters()).detach() - before).cpu()

    expected = change("cpu")
    with any_gpu():
        found = change("cuda")
    assert expected.abs().max() > 1e-4
    np.testing.assert_allclose(found, expected, atol=1e-6)


@real_gpu
@pytest.mark.parametrize("options", [{}, {"method": "phase_sweep", "max_iterations": 2}], ids=["fast", "phase_sweep"])
def test_a_large_batch_keeps_a_memory_limit(options):
    channel = oracles.channel(0, (70_000,), 2, 2, 4)
    tb.set_memory_limit("2GB")
    torch.cuda.reset_peak_memory_stats()
    solution = tb.solve(channel.to("cuda"), 3, 1, **options)
    assert torch.cuda.max_memory_allocated() < 2e9
    oracles.assert_honest(solution[-20:].cpu(), channel[-20:], 3, 1)


def test_the_solve_command_saves_the_rates_of_the_cpu(cli):
    line = f"solve {SMALL} bound=true chunk_size=4"
    cli(f"{line} output=cpu.npz")
    with any_gpu():
        cli(f"{line} device=cuda output=cuda.npz")
    np.testing.assert_allclose(np.load("cuda.npz")["rate"], np.load("cpu.npz")["rate"], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "figures figure=convergence realisations=2 scenario.elements=8",
        f"evaluate {SMALL} timing_seconds=0",
        f"evaluate {SMALL} pilots=4 timing_seconds=0",
    ],
)
def test_a_study_runs(cli, line, no_plots):
    with any_gpu():
        assert "Saved" in cli(f"{line} device=cuda")


@real_gpu
def test_training_ends_at_the_weights_of_the_cpu(cli, no_plots):
    pytest.importorskip("lightning")
    for device in ("cpu", "cuda"):
        cli(f"{TINY} model=unrolled device={device} hydra.run.dir={device}")
    np.testing.assert_allclose(weights("cuda/model.pt"), weights("cpu/model.pt"), atol=1e-3)
