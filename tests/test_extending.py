"""A user's objective, architecture or solver can do all that a shipped one does, with public names alone."""

import inspect
import typing

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris import extending
from torchbdris.architectures import Architecture, Groups, Phases
from torchbdris.objectives import Average, Downlink, Objective


def classes_in(annotation):
    if inspect.isclass(annotation) and annotation.__module__.startswith("torchbdris"):
        yield annotation
    for part in annotation if isinstance(annotation, list) else typing.get_args(annotation):
        yield from classes_in(part)


def test_every_type_of_a_hook_is_public():
    public = [
        getattr(module, name) for module in (tb, tb.architectures, tb.objectives, extending) for name in module.__all__
    ]
    for owner in (Objective, Architecture, tb.Solver, *(getattr(extending, name) for name in extending.__all__)):
        if owner is extending.Problem:  # A refusal only reads its attributes.
            continue
        methods = [x for name, x in vars(owner).items() if inspect.isfunction(x) and not name.startswith("_")]
        for member in (owner, *methods):
            for kind in classes_in(list(typing.get_type_hints(member).values())):
                assert any(kind is x for x in public), f"{member.__qualname__} needs {kind.__name__}"


class MatchedFilter(extending.Parametrisation):
    """The best beam for one antenna, with its gradient as a plain tuple."""

    analytic = optimal = True

    def precoder(self, objective, Heq, X):
        return Heq.mH / torch.linalg.matrix_norm(Heq, keepdim=True)

    def gradients(self, objective, Heq, X):
        gain = Heq.abs().square().sum((1, 2))
        return gain.log1p(), Heq / (1 + gain)[:, None, None], X

    def over_samples(self):
        return self


class OneAntenna(Objective):
    def value(self, Heq, W):
        return self.user_rates(Heq, W).sum(-1)

    def parametrisation(self):
        return MatchedFilter()


@pytest.mark.parametrize("architecture", [Groups(), Groups(1), Phases(bits=1)], ids=str)
@pytest.mark.parametrize("wrap", [lambda x: x, Average], ids=["alone", "averaged"])
def test_a_closed_form_of_ones_own_reaches_the_capacity(architecture, wrap):
    ch = oracles.channel(3, (2, 1), 1, 3, 6)
    own, ours = (
        tb.solve(ch, 2, 1, objective=wrap(x), architecture=architecture)
        for x in (OneAntenna(), tb.objectives.Capacity())
    )
    np.testing.assert_allclose(own.value, ours.value, atol=1e-4)


def test_an_architecture_of_ones_own_gets_the_same_link_as_ours():
    class Pairs(Architecture):
        def bind(self, channel):
            return extending.UnitaryBlocks(self, channel, Groups(2))

    ch = oracles.channel(4, (3,), 2, 2, 8)
    own, ours = (tb.solve(ch, 2, 1, architecture=x) for x in (Pairs(), Groups(2)))
    assert torch.equal(own.history, ours.history) and torch.equal(own.theta, ours.theta)
    with pytest.raises(ValueError, match="outside"):
        tb.assess(ch, 2, 1, tb.solve(ch, 2, 1), architecture=Pairs())


@pytest.mark.parametrize("parent, arguments", [(Groups, (2,)), (Groups, ([3, 1],)), (Phases, ()), (Phases, (1,))])
def test_a_subclass_checks_the_surface_that_is_returned(parent, arguments):
    seen = []

    class Watched(parent):
        def check(self, theta):
            super().check(theta)
            seen.append(theta)

    solution = tb.solve(oracles.channel(5, (2,), 2, 2, 4), 2, 1, architecture=Watched(*arguments))
    torch.testing.assert_close(seen[-1], solution.theta)


def test_a_subclass_that_changes_a_helper_solves_its_own_problem():
    class SecondOnly(Downlink):
        def utility_of(self, rates):
            return rates[:, 1], None

    ch = oracles.channel(6, (2,), 2, 2, 4)
    alone = tb.solve(tb.Channel(ch.H[:, 1:], ch.F[:, 1:], ch.G), 2, 1)
    np.testing.assert_allclose(tb.solve(ch, 2, 1, objective=SecondOnly()).value, alone.rate, atol=1e-3)


def test_a_solver_says_which_problems_it_serves():
    def unconstrained(problem):
        return "cannot meet constraints" if problem.objective.constrained else None

    solver, ch = tb.Solver(lambda state: state, "idle", [unconstrained]), oracles.channel(7, (2,), 2, 2, 4)
    assert tb.solve(ch, 2, 1, method=solver).rate.isfinite().all()
    with pytest.raises(ValueError, match="'idle' cannot meet constraints; use fast"):
        tb.solve(ch, 2, 1, method=solver, objective=tb.objectives.Constrained(min_rate=1))


def test_parameters_stay_only_with_the_surface_and_the_architecture_that_they_are_for():
    def ring(offset, name):
        return type(
            name,
            (Architecture,),
            {
                "start": lambda self, elements, rng: rng.uniform(0, 6, elements),
                "surface": lambda self, x: tb.diagonal(torch.exp(1j * (x + offset))),
            },
        )()

    problem, first, turned = (oracles.channel(8, (2,), 2, 2, 4), 2, 1), ring(0, "First"), ring(1, "Turned")
    solution = tb.solve(*problem, architecture=first, starts=1)
    assert torch.equal(tb.assess(*problem, solution, architecture=first).parameters, solution.parameters)
    assert tb.assess(*problem, solution, architecture=turned).parameters is None
    solution.theta = -solution.theta
    assert tb.assess(*problem, solution, architecture=first).parameters is None
