"""A result of `tb.solve` has the right gradient, or says that it has none."""

import pytest
import torch

import torchbdris as tb
from tests import oracles

SOLVES = {
    "default": {},
    "closed form": {"method": "low_complexity"},
    "published": {"method": "mm", "group_size": 2},
    "non-reciprocal": {"reciprocal": False},
    "unequal": {"architecture": tb.architectures.Groups([3, 5])},
    "1 bit": {"architecture": tb.architectures.Phases(bits=1), "starts": 1},
    "custom": {"architecture": oracles.architectures()["custom"], "starts": 1, "max_iterations": 3},
    "random amplifiers": {"architecture": tb.architectures.Active(40, 0.2), "method": "random"},
    "users": {"objective": tb.objectives.Downlink(), "starts": 1},
    "function": {"method": lambda channel, power, noise: tb.solve(channel, power, noise).theta},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVES)
def test_no_part_of_a_solved_design_passes_for_a_constant(name):
    ch, scale = oracles.channel(0, (2,)), torch.ones((), dtype=torch.float64, requires_grad=True)
    solution = tb.solve(tb.Channel(ch.H, scale * ch.F, ch.G), 3, 1, **SOLVES[name])
    parts = [getattr(solution, name) for name in ("theta", "factor", "core", "parameters", "precoder", "covariance")]
    parts += [solution[0].theta, solution.equivalent(ch), solution.transmit_power, tb.assess(ch, 3, 1, solution).rate]
    for part in (part for part in parts if part is not None):
        with pytest.raises(RuntimeError, match="no derivative"):
            torch.autograd.grad(part.real.sum() + scale**2, scale, retain_graph=True)
    assert torch.autograd.grad(tb.assess(ch, 3, 1, solution.detach()).rate.sum() + scale**2, scale)[0] == 2


def test_torch_func_cannot_differentiate_a_solved_surface_either():
    with pytest.raises(RuntimeError, match="no derivative"):
        torch.func.grad(lambda power: tb.solve(oracles.channel(0), power, 1).theta.real.sum())(torch.tensor(2.0))


def test_a_random_surface_is_a_constant_and_an_earlier_solve_is_a_start():
    ch, power = oracles.channel(0), torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    assert not tb.solve(ch, power, 1, method="random").theta.requires_grad
    first = tb.solve(ch, power, 1)
    gradients = [torch.autograd.grad(x.rate.sum(), power)[0] for x in (first, tb.solve(ch, power, 1, start=first))]
    assert gradients[1].item() == pytest.approx(gradients[0].item(), rel=1e-5)


def test_a_start_that_would_lose_its_gradient_warns():
    with pytest.warns(UserWarning, match="no gradient in its start") as caught:
        tb.solve(oracles.channel(0), 2, 1, start=torch.eye(8, requires_grad=True))
    assert [each.filename for each in caught] == [__file__]
