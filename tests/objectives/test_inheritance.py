"""However a subclass is put together, it solves the problem that it states."""

import dataclasses

import pytest
import torch

import torchbdris as tb
from torchbdris.objectives import Capacity, Downlink, MinimumPower, Objective


def links(**system):
    generator = torch.Generator().manual_seed(0)
    H, F, G = (torch.randn(2, 2, n, dtype=torch.complex128, generator=generator) for n in (2, 4, 4))
    return tb.Channel(H, F, G, **system), 10.0, 1.0


def test_a_mixin_leaves_each_cell_its_budget():
    class Checked(Objective):
        def check(self, channel):
            super().check(channel)

    class Mixed(Checked, Downlink):
        pass

    problem = links(users=[1, 1], transmitters=[1, 1])
    mixed, plain = (tb.solve(*problem, objective=kind(), starts=1) for kind in (Mixed, Downlink))
    assert torch.allclose(mixed.rate, plain.rate)
    assert (mixed.precoder.abs().square().sum(-1) <= 10 + 1e-9).all()


def test_a_method_that_is_assigned_later_counts():
    class Later(Capacity):
        pass

    objective = Later()
    Later.value = lambda self, Heq, W: 3 * self.user_rates(Heq, W).sum(-1)
    solution = tb.solve(*links(), objective=objective, starts=1)
    assert torch.allclose(solution.value, 3 * solution.rate)


def test_a_capacity_keeps_to_the_streams_of_its_subclass():
    class Beam(Capacity):
        streams = 1

    channel, power, noise = links()
    solution = tb.solve(channel, power, noise, objective=Beam(), starts=1)
    gain = torch.linalg.svdvals(channel.H + channel.F @ solution.theta @ channel.G.mH)[:, 0] ** 2
    assert torch.allclose(solution.rate, (1 + power * gain).log2(), atol=1e-3)


def test_beams_are_turned_down_under_other_margins():
    class Mine(MinimumPower):
        def margins(self, Heq, W):
            return super().margins(Heq, W)

    def at_the_cap(channel, power, noise):
        W = torch.linalg.inv(channel.H + channel.F @ channel.G.mH)
        return torch.eye(4, dtype=W.dtype), W * power**0.5 / W.norm()

    channel, _, noise = links()
    solution = tb.solve(channel, 1e3, noise, objective=Mine(sinr=1), method=at_the_cap)
    assert (solution.transmit_power < 100).all()
    assert torch.allclose(solution.user_rates.amin(-1), torch.ones(2).double(), atol=1e-3)


@pytest.mark.parametrize(("kind", "option"), [(Downlink, {"precoding": "mrt"}), (Capacity, {"allocation": "uniform"})])
def test_a_precoder_beside_a_formula_is_refused(kind, option):
    class Mine(kind):
        def precoder(self, Heq, X):
            return super().precoder(Heq, X)

    with pytest.raises(ValueError, match="is a formula for the precoder too"):
        tb.solve(*links(), objective=Mine(**option))


def test_variables_that_overspend_are_refused():
    class Unscaled(tb.extending.Parametrisation):
        def precoder(self, objective, Heq, X):
            return Heq.mH

    class Mine(Downlink):
        def parametrisation(self):
            return Unscaled()

    with pytest.raises(ValueError, match="more than the budget"):
        tb.solve(*links(), objective=Mine(), starts=1)


def test_a_budget_that_may_stay_unspent_is_pooled_over_subcarriers():
    class UpTo(Capacity):
        def feasible(self, W):
            return W / torch.linalg.matrix_norm(W, keepdim=True).clamp_min(1)

    channel, objective = links()[0], tb.objectives.Wideband(UpTo())
    own = tb.solve(channel, 0.05, 1, objective=objective, starts=2)
    assert torch.allclose(own.rate, tb.solve(channel, 0.05, 1, sharing="wideband").rate, atol=1e-4)
    assert torch.allclose(tb.assess(channel, 0.05, 1, own, objective=objective, precoder=own.precoder).rate, own.rate)


def test_a_budget_of_ones_own_does_not_join_the_stations():
    class Same(Downlink):
        def feasible(self, W):
            return super().feasible(W)

    W = tb.solve(*links(users=[1, 1], transmitters=[1, 1]), objective=Same(), starts=1).precoder
    assert not W[:, 0, 1].any() and not W[:, 1, 0].any() and (W.abs().square() <= 10 + 1e-9).all()


class Matched(tb.extending.Parametrisation):
    prescribed = True

    def precoder(self, objective, Heq, X):
        return Heq.mH / torch.linalg.matrix_norm(Heq, keepdim=True)


def test_a_required_parametrisation_outranks_the_shortcuts():
    formula = type("Formula", (Downlink,), {"required_parametrisation": lambda self: Matched()})()
    channel, *budget = links()
    scored = tb.assess(channel, *budget, torch.eye(4), objective=formula)
    Heq = channel.H + channel.F @ channel.G.mH
    assert torch.allclose(scored.precoder, 10**0.5 * Heq.mH / torch.linalg.matrix_norm(Heq, keepdim=True))
    assert scored.objective["name"] == "Formula"


def test_a_parametrisation_cannot_pass_the_limit_of_one_antenna():
    careless = type("Careless", (Downlink,), {"parametrisation": lambda self: Matched()})(per_antenna=True)
    with pytest.raises(ValueError, match="more than the budget"):
        tb.assess(*links(), torch.eye(4), objective=careless)


def test_streams_cannot_be_set_behind_a_shortcut():
    with pytest.raises(AttributeError, match="subclass's body"):
        Capacity().streams = 1


def test_an_objective_may_have_slots():
    @dataclasses.dataclass(slots=True)
    class Scaled(Objective):
        factor: float

        def value(self, Heq, W):
            return self.factor * self.user_rates(Heq, W).sum(-1)

    solution = tb.solve(*links(), objective=Scaled(2.0), starts=1)
    assert torch.allclose(solution.value, 2 * solution.rate)
