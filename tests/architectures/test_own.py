"""A user's own architecture is enforced, and a diagonal surface stays a vector."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.architectures import Active, Amplitude, Architecture, Custom, Groups, Phases


class Dim(Architecture):
    def start(self, elements, rng):
        return rng.uniform(0, 6.28, elements)

    def surface(self, parameters):
        return tb.diagonal(0.5 * torch.exp(1j * parameters))


class Dimmed(Phases):
    def surface(self, parameters):
        return tb.diagonal(0.5 * super().surface(parameters).entries)


def half_circle(parameters):
    return tb.diagonal(0.8 * torch.exp(0.5j * torch.pi * parameters.sin()))


OWN = {
    "subclass": Dim(),
    "subclass of ours": Dimmed(),
    "function": Custom(half_circle, 8),
    "dense function": Custom(oracles.lossy_tree, 12),
    "tree": tb.ImpedanceNetwork(width=1),
    "varactors": tb.ImpedanceNetwork(width=2, part=tb.Varactor()),
}
PROBLEM = (oracles.channel(0, (2,), 2, 2, 8), 3, 1)


@pytest.mark.parametrize("name", OWN)
def test_assess_takes_its_surfaces_and_no_others(name):
    own = tb.solve(*PROBLEM, architecture=OWN[name], starts=1, tolerance=1e-2)
    for given in (own, own.theta):
        np.testing.assert_allclose(tb.assess(*PROBLEM, given, architecture=OWN[name]).rate, own.rate)
    for other in (tb.solve(*PROBLEM), 0.9 * own.theta[:1]):
        with pytest.raises(ValueError, match="outside"):
            tb.assess(*PROBLEM, other, architecture=OWN[name])


def test_parameters_that_do_not_give_the_surface_prove_nothing():
    own = tb.solve(*PROBLEM, architecture=Dim(), starts=1)
    own.theta = 2 * own.theta
    with pytest.raises(ValueError, match="outside"):
        tb.assess(*PROBLEM, own, architecture=Dim())


def test_compare_refuses_a_function_that_leaves_it():
    def curve(amplitude):
        return {"mine": {"method": lambda ch, power, noise: np.full(8, amplitude), "architecture": Dim()}}

    table = tb.compare(PROBLEM[0], curve(0.5j), power=3, noise=1)
    np.testing.assert_allclose(table["mine"].flatten(), tb.assess(*PROBLEM, 0.5j * np.eye(8)).rate)
    with pytest.raises(ValueError, match="outside"):
        tb.compare(PROBLEM[0], curve(1.0), power=3, noise=1)


@pytest.mark.parametrize("seed", range(4))
def test_any_surface_of_many_elements_is_recognised(seed):
    parameters = torch.from_numpy(3 * np.random.default_rng(seed).standard_normal((3, 200)))
    surface, architecture = half_circle(parameters), Custom(half_circle, 200)
    architecture.check(surface)
    np.testing.assert_allclose(architecture.project(surface).entries, surface.entries, atol=1e-3)


@pytest.mark.parametrize("parent", [Groups, Phases, lambda: Phases(bits=1), lambda: Active(1, 0.1)])
def test_a_subclass_that_changes_nothing_is_solved_as_its_parent(parent):
    ours = parent()
    same = type("Same", (type(ours),), {})(**vars(ours))
    assert torch.equal(*(tb.solve(*PROBLEM, architecture=x, starts=1, tolerance=1e-2).history for x in (ours, same)))


def test_an_amplifier_states_both_its_power_and_its_noise():
    def with_attributes(**attributes):
        return tb.solve(*PROBLEM, architecture=type("Mine", (Dim,), attributes)(), starts=1, tolerance=1e-2)

    with pytest.raises(ValueError, match="no `noise`"):
        with_attributes(power=0.25)
    assert with_attributes(power=0.25, noise=0.0).amplifies and not with_attributes(noise=0.1).amplifies
    assert not with_attributes(describe=lambda self: {"name": "mine", "power": 2}).amplifies


@pytest.mark.parametrize("flat", [torch.round, torch.sign, torch.Tensor.detach, lambda x: (x > 0).double()])
def test_a_surface_without_any_gradient_is_refused(flat):
    stepped = Custom(lambda x: tb.diagonal(torch.exp(0.5j * torch.pi * flat(x))), 8)
    for solver in (tb.solve, tb.nn.start, tb.nn.UnrolledSolver(1)):
        with pytest.raises(ValueError, match="no gradient"):
            solver(*PROBLEM, architecture=stepped)


@pytest.mark.parametrize(
    "architecture", [Groups(1), Phases(bits=1), Phases(amplitude=Amplitude()), Dim(), Active(1, 1e-6)], ids=str
)
def test_a_diagonal_surface_is_never_made_dense(architecture, tmp_path):
    """One dense matrix would take 256 MB."""
    ch = oracles.channel(1, (1,), 1, 1, 4000)
    tb.set_memory_limit("100MB")
    options = {"architecture": architecture, "starts": 1, "tolerance": 1e-2}
    best = tb.solve(ch, 1, 1e3, **options)
    tb.save_solution(best, tmp_path / "a.npz")
    vector = tb.diagonal(tb.load_solution(tmp_path / "a.npz").reflections)
    architecture.check(vector)
    others = [
        tb.assess(ch, 1, 1e3, architecture.project(vector), architecture=architecture),
        tb.solve(ch, 1, 1e3, architecture=architecture, method="fixed", start=best),
        tb.solve(ch, 1, 1e3, architecture=architecture, method=lambda *_: best.reflections[0]),
        tb.solve(ch, 1, 1e3, **options, start=vector, max_iterations=1000),
    ]
    for other in others:
        np.testing.assert_allclose(other.rate, best.rate, atol=0.05)
    np.testing.assert_allclose(best.equivalent(ch), ch.H + (ch.F * best.reflections[:, None]) @ ch.G.mH)
    with pytest.raises(ValueError, match="memory limit"):
        _ = best.theta


def test_reflections_are_the_diagonal_of_theta():
    for solution in (tb.solve(*PROBLEM, group_size=1), tb.assess(*PROBLEM, 0.5j * np.eye(8))):
        assert torch.equal(torch.diag_embed(solution.reflections), solution.theta)
    with pytest.raises(ValueError, match="not diagonal"):
        _ = tb.solve(*PROBLEM, group_size=2).reflections
