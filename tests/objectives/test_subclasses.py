"""A user's subclass of an objective: what it inherits, what it can read, and which hooks it can use."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Average, Capacity, Constrained, Downlink, MinimumPower, Objective, Uplink, Wideband

PARENTS = {
    "capacity": (Capacity, {}),
    "downlink": (Downlink, {"utility": "maxmin"}),
    "least power": (MinimumPower, {"sinr": 2}),
    "uplink": (Uplink, {}),
    "wideband": (Wideband, {}),
    "constrained": (Constrained, {"objective": Downlink(), "min_rate": 0.5}),
}


@pytest.mark.parametrize("name", PARENTS)
def test_a_subclass_that_changes_nothing_is_solved_as_its_parent(name):
    parent, options = PARENTS[name]
    same = type("Same", (parent,), {"power": 3, "noise": "unused", "note": lambda self: None})
    ch = oracles.channel(0, (2, 2), 2, 2, 4)
    ours, theirs = (tb.solve(ch, 3, 1, objective=kind(**options), starts=1) for kind in (parent, same))
    assert torch.equal(ours.history, theirs.history) and ours.objective == theirs.objective


def test_it_serves_the_methods_of_its_parent_too():
    ch, same = oracles.channel(1), type("Same", (Capacity,), {})()
    for method in ("mm", "phase_sweep", "wmmse"):
        rates = [tb.solve(ch, 1, 1, objective=each, method=method, tolerance=0.1).rate for each in (same, Capacity())]
        assert torch.equal(*rates)


def test_a_change_counts_wherever_in_the_bases_it_is_made():
    class FirstUser:
        def value(self, Heq, W):
            return self.user_rates(Heq, W)[..., 0]

    same, first = type("Same", (Downlink,), {}), type("First", (FirstUser, Downlink), {})
    ch = oracles.channel(2, (2,), 2, 2, 4)
    alone = tb.solve(tb.Channel(ch.H[:, :1], ch.F[:, :1], ch.G), 3, 1).rate
    for kind in (first, type("Both", (same, first), {}), type("Later", (first,), {})):
        np.testing.assert_allclose(tb.solve(ch, 3, 1, objective=kind(), starts=2).value, alone, atol=1e-3)
    with pytest.raises(AttributeError, match="define it in a subclass"):
        Downlink().value = lambda Heq, W: Heq.real.sum((1, 2))


class Efficiency(Capacity):
    def feasible(self, W):
        return W / torch.linalg.matrix_norm(W, keepdim=True).clamp_min(1)

    def value(self, Heq, W):
        return self.user_rates(Heq, W).sum(-1) / (self.setting.power * W.abs().square().sum((-2, -1)) + 0.5)


def test_an_objective_reads_each_channels_power_in_watts():
    ch, budgets = oracles.channel(3, (2,), 2, 2, 4), torch.tensor([[0.01], [30.0]], dtype=torch.float64)
    best = tb.solve(ch, budgets, 1, objective=Efficiency())
    np.testing.assert_allclose(best.value, best.rate / (best.transmit_power + 0.5))
    grid = torch.logspace(-2, 0, 120, dtype=torch.float64)[:, None]
    on_the_grid = tb.solve(ch, grid, 1).rate / (grid + 0.5)
    np.testing.assert_allclose(best.value, torch.stack([on_the_grid[0], on_the_grid.amax(0)]), rtol=1e-3)


@pytest.mark.parametrize("wrapper", [None, Average, lambda inner: Constrained(Wideband(inner), min_rate=0.1)])
def test_the_noise_and_its_gradient_reach_an_objective_inside_any_wrapper(wrapper):
    class Received(Objective):
        streams = 1

        def value(self, Heq, W):
            return (Heq @ W).abs().square().sum((-2, -1)) * self.setting.noise

    ch, objective = oracles.channel(4, (2, 2), 2, 2, 4), wrapper(Received()) if wrapper else Received()
    noise = torch.tensor([[0.5], [2.0]], dtype=torch.float64, requires_grad=True)
    best = tb.solve(ch, 3, noise, objective=objective, starts=1)
    watts = (best.detach().equivalent(ch) @ best.precoder.detach()).abs().square().sum((-2, -1))
    np.testing.assert_allclose(best.value.detach(), watts.mean(1) if wrapper else watts)
    np.testing.assert_allclose(torch.autograd.grad(best.value.sum(), noise)[0], 0, atol=1e-6)


@pytest.mark.parametrize("parent", [lambda: Downlink(precoding="zf"), lambda: Capacity("uniform")])
def test_a_formula_may_leave_power_unspent(parent):
    plain = parent()
    thrifty = type("Thrifty", (type(plain),), {"feasible": Efficiency.feasible, "value": Efficiency.value})
    objective = thrifty(precoding="zf") if isinstance(plain, Downlink) else thrifty("uniform")
    ch, grid = oracles.channel(5, (2,), 2, 2, 4), torch.logspace(-2, 1, 150, dtype=torch.float64)[:, None]
    best = tb.solve(ch, 30, 1, objective=objective, starts=2)
    on_the_grid = tb.assess(ch, grid, 1, best.theta, objective=plain).rate / (grid + 0.5)
    np.testing.assert_allclose(best.value, on_the_grid.amax(0), rtol=1e-3)


def test_a_minimum_of_ones_own_is_smoothed_as_ours_is():
    class Weakest(Downlink):
        def value(self, Heq, W):
            return self.setting.multipliers.minimum(self.user_rates(Heq, W), "weakest")[0]

    ch = oracles.channel(6, (2,), 2, 2, 4)
    own, ours = (tb.solve(ch, 3, 1, objective=x, starts=2) for x in (Weakest(), Downlink(utility="maxmin")))
    np.testing.assert_allclose(own.value, own.user_rates.amin(-1))
    np.testing.assert_allclose(own.value, ours.value, atol=1e-3)


class Beam(Objective):
    """The rate of one antenna, for which the matched beam is the best precoder."""

    streams = 1

    def value(self, Heq, W):
        return self.user_rates(Heq, W)[..., 0]


class OwnHooks(Beam):
    def initial(self, Heq, draw=None):
        return torch.ones_like(Heq.mT)

    def precoder(self, Heq, X):
        return self.feasible(X * Heq.mH)

    def variables(self, Heq, W):
        return W / Heq.mH


class OwnGradients(Beam):
    def gradients(self, Heq, X):
        y, size = Heq @ X, X.abs().square().sum((1, 2), keepdim=True)
        gain = y.abs().square() / size
        factor = 1 / (size * (1 + gain))
        return gain.log1p().flatten(), factor * y * X.mH, factor * (Heq.mH * y - gain * X)


class Matched(tb.extending.Parametrisation):
    def precoder(self, objective, Heq, X):
        return objective.feasible(Heq.mH)


class OwnParametrisation(Beam):
    def parametrisation(self):
        return Matched()


@pytest.mark.parametrize("kind", [OwnHooks, OwnGradients, OwnParametrisation])
@pytest.mark.parametrize("wrapper", [None, Average])
def test_variables_of_ones_own(kind, wrapper):
    ch, objective = oracles.channel(7, (2, 1), 1, 3, 4), wrapper(kind()) if wrapper else kind()
    cold = tb.solve(ch, 3, 1, objective=objective, starts=1)
    for solution in (cold, tb.solve(ch, 3, 1, objective=objective, start=cold)):
        np.testing.assert_allclose(solution.value.flatten(), tb.solve(ch, 3, 1).rate.flatten(), atol=1e-4)


def test_a_precoder_of_ones_own_cannot_pass_the_budget():
    loud = type("Loud", (OwnHooks,), {"precoder": lambda self, Heq, X: 2 * self.feasible(X)})
    assert (
        tb.solve(oracles.channel(7, (2,), 1, 3, 4), 3, 1, objective=loud(), starts=1).transmit_power < 3.00001
    ).all()
