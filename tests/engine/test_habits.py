"""Ordinary PyTorch habits give the right answer or an error."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torchbdris as tb
from tests import oracles, support
from tests.gpu import Costs


def rate_of(name, ch):
    solver = tb.solve if name == "solve" else None if name == "capacity" else tb.load_model(name)

    def rate(scale):
        if solver is None:
            return tb.capacity(ch.H * scale, 3, 1).sum()
        return solver(tb.Channel(ch.H, ch.F * scale, ch.G), 3, 1).rate.sum()

    return rate


every_call = pytest.mark.parametrize("name", ["solve", "unrolled", "capacity"])
every_size = pytest.mark.parametrize("count", [3, 300])
ONE = torch.ones((), dtype=torch.float64)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count"), [("solve", 3), ("solve", 300), ("unrolled", 3), ("capacity", 300)])
def test_func_grad_is_autograd_and_finite_differences(name, count):
    torch.set_num_threads(2)
    rate, scale = rate_of(name, oracles.channel(0, (count,), 4, 4, 24)), ONE.clone().requires_grad_()
    (expected,) = torch.autograd.grad(rate(scale), scale)
    assert torch.func.grad(rate)(ONE).item() == pytest.approx(expected.item(), rel=1e-7)
    assert ((rate(ONE + 1e-3) - rate(ONE - 1e-3)) / 2e-3).item() == pytest.approx(expected.item(), rel=1e-3)


@every_call
def test_a_second_derivative_raises(name):
    rate, scale = rate_of(name, oracles.channel(1)), ONE.clone().requires_grad_()
    (slope,) = torch.autograd.grad(rate(scale), scale, create_graph=True)
    for second in (lambda: torch.autograd.grad(slope, scale), lambda: torch.func.grad(torch.func.grad(rate))(ONE)):
        with pytest.raises(RuntimeError, match="no second derivatives"):
            second()


@every_call
@every_size
def test_autocast_changes_nothing(name, count):
    torch.set_num_threads(2)
    rate = torch.no_grad()(rate_of(name, oracles.channel(2, (count,), 4, 4, 24).to(torch.complex64)))
    with torch.autocast("cpu", dtype=torch.bfloat16):
        cast = rate(1.0)
    assert cast == rate(1.0)


def test_vmap():
    H, F, G = map(torch.from_numpy, oracles.links(3))
    np.testing.assert_allclose(torch.func.vmap(lambda x: tb.capacity(x, 2, 1))(H), oracles.capacity(H.numpy(), 2, 1))
    for solver in (tb.solve, tb.nn.UnrolledSolver()):
        with pytest.raises(RuntimeError, match="batch axis"):
            torch.func.vmap(lambda *links, solver=solver: solver(tb.Channel(*links), 2, 1).rate)(H, F, G)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, each in oracles.objectives().items() if not each.shared])
def test_a_models_precoder_has_a_gradient(name):
    ch, model = oracles.channel(4, ()), tb.nn.UnrolledSolver(2)

    def precoder(F):
        return model(tb.Channel(ch.H, F, ch.G), 3, 1, objective=oracles.objectives()[name]).precoder

    assert torch.autograd.gradcheck(precoder, ch.F.clone().requires_grad_(), fast_mode=True)


def test_containers():
    ch = oracles.channel(5, (7,))
    batches = list(DataLoader(ch, batch_size=3))
    assert [len(batch) for batch in batches] == [3, 3, 1]
    assert torch.equal(tb.Channel.cat(batches).F, ch.F)
    solution = tb.nn.UnrolledSolver(1)(ch, 1, 1)
    assert len(solution) == 7 and ch[0] and solution[0]
    with pytest.raises(TypeError, match="no batch axis"):
        len(ch[0])
    for each in (solution.detach(), tb.solve(ch, 1, 1)):
        for twin in (copy.deepcopy(each), pickle.loads(pickle.dumps(each)), each.cpu()):
            assert torch.equal(twin.theta, each.theta) and not twin.rate.requires_grad
    assert torch.equal(pickle.loads(pickle.dumps(ch.detach())).G, ch.G)
    narrow = solution.to(torch.complex64)
    assert (narrow.theta.dtype, narrow.rate.dtype) == (torch.complex64, torch.float32)


LARGE_SYSTEMS = """
import sys, torch, torchbdris as tb
from tests import oracles
tb.solve(oracles.channel(0, (300,), 4, 4, 16), 1, 1)
ch = oracles.channel(0, (3,), 2, 2, 200)
tb.realise(tb.solve(ch, 1, 1), ch)
if sys.platform == "linux" and torch.backends.mkl.is_available():
    A = torch.eye(200) + 1j * torch.randn(3, 200, 200, dtype=torch.float64)
    assert (A @ torch.linalg.inv(A) - torch.eye(200)).abs().max() < 1e-8
torch.set_num_threads(2)
circuit = tb.realise(tb.solve(ch, 1, 1), ch)
assert abs(circuit.rate.numpy() - oracles.capacity(oracles.equivalent(ch, circuit.theta.numpy()), 1, 1)).max() < 1e-6
"""


@pytest.mark.slow
def test_large_systems_are_solved_after_threads_have_been_set(monkeypatch):
    """Ours, and the user's own. In a process apart, since the failure is a hang."""
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    subprocess.run([sys.executable, "-c", LARGE_SYSTEMS], cwd=oracles.ROOT, check=True, timeout=120)


def test_cuda_is_to_a_cuda_device(monkeypatch):
    asked = []
    monkeypatch.setattr(tb.Channel, "to", lambda self, device, **options: asked.append(str(device)))
    for device in (None, 0, 1, "cuda:2"):
        oracles.channel(0).cuda(device)
    assert asked == ["cuda", "cuda:0", "cuda:1", "cuda:2"]
    with pytest.raises(ValueError, match="a CUDA device"):
        oracles.channel(0).cuda("cpu")


def test_a_dispatch_mode_changes_no_value():
    objective, channel = support.OBJECTIVES["`CramerRao(...)`"], oracles.channel(0, (2,), 2, 2, 4)
    with Costs():
        watched = tb.solve(channel, 2, 0.5, objective=objective, group_size=1)
    support.assert_true(watched, channel, 2, 0.5, "`CramerRao(...)`")
