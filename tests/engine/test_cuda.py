"""On a GPU: true rates over the support table, the CPU's gradients, large batches and the commands."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles, support
from tests.commands import SMALL
from tests.runs import TINY, weights

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
SERVED = [(name, kind) for name in support.ARCHITECTURES for kind in support.OBJECTIVES]
SERVED = [(name, kind) for name, kind in SERVED if support.works(name, kind, "fast")]


@pytest.mark.parametrize(("name", "kind"), SERVED)
def test_the_search_gives_true_rates(name, kind):
    (architecture, channel), objective = support.ARCHITECTURES[name], support.OBJECTIVES[kind]
    solution = tb.solve(channel.cuda(), 2, 0.5, objective=objective, architecture=architecture, max_iterations=10)
    assert solution.rate.is_cuda and solution.theta.is_cuda
    support.assert_true(solution.cpu(), channel, 2, 0.5, kind)


@pytest.mark.parametrize("name", ["solve", "unrolled", "configurator", "downlink"])
def test_gradients_are_those_of_the_cpu(name):
    def gradients(device):
        links = [torch.from_numpy(link).to(device).requires_grad_() for link in oracles.links(0, (5,), 3, 3, 16)]
        solver = tb.solve if name == "solve" else tb.load_model(name).to(device)
        options = {"tolerance": 1e-12} if name == "solve" else {}
        channel = tb.Channel(*links, users=[1, 1, 1] if name == "downlink" else None)
        return [each.cpu() for each in torch.autograd.grad(solver(channel, 3, 1, **options).rate.sum(), links)]

    for found, expected in zip(gradients("cuda"), gradients("cpu"), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"method": "phase_sweep", "max_iterations": 2}], ids=["fast", "phase_sweep"])
def test_a_large_batch_keeps_the_memory_limit(options):
    channel = oracles.channel(0, (70_000,), 2, 2, 4)
    torch.cuda.reset_peak_memory_stats()
    solution = tb.solve(channel.to("cuda"), 3, 1, **options)
    assert torch.cuda.max_memory_allocated() < 4e9
    oracles.assert_honest(solution[-20:].cpu(), channel[-20:], 3, 1)


def test_the_solve_command_saves_the_rates_of_the_cpu(cli):
    for device in ("cpu", "cuda"):
        cli(f"solve {SMALL} device={device} bound=true output={device}.npz")
    np.testing.assert_allclose(np.load("cuda.npz")["rate"], np.load("cpu.npz")["rate"], atol=1e-5)


@pytest.mark.parametrize(
    "line",
    [
        "figures figure=convergence realisations=2 scenario.elements=8",
        f"evaluate {SMALL} timing_seconds=0",
        f"evaluate {SMALL} pilots=4 timing_seconds=0",
    ],
)
def test_a_study_runs(cli, line, no_plots):
    assert "Saved" in cli(f"{line} device=cuda")


def test_training_ends_at_the_weights_of_the_cpu(cli, no_plots):
    for device in ("cpu", "cuda"):
        cli(f"{TINY} model=unrolled device={device} hydra.run.dir={device}")
    np.testing.assert_allclose(weights("cuda/model.pt"), weights("cpu/model.pt"), atol=1e-3)
