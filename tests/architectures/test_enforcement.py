"""No way of bringing a surface gets it past an architecture's levels or its own hooks."""

import pytest
import torch

import torchbdris as tb
from torchbdris.architectures import Architecture, Custom, Phases

PROBLEM = (tb.Scenario(elements=4).sample(2), "0dBm", "-101dBm")


class Unit(Architecture):
    def start(self, elements, rng):
        return rng.uniform(0, 6, elements)

    def surface(self, parameters):
        return tb.diagonal(torch.exp(1j * parameters))


def test_parameters_between_the_levels_vouch_for_nothing():
    free = tb.solve(*PROBLEM, architecture=Custom(Unit().surface, 4), starts=1)
    with pytest.raises(ValueError, match="nearest reflection"):
        tb.assess(*PROBLEM, free, architecture=Phases(bits=1))
    with pytest.warns(UserWarning, match="moved to the nearest"):
        assert (tb.solve(*PROBLEM, architecture=Phases(bits=1), start=free).reflections.imag == 0).all()


def test_a_random_start_between_the_levels_is_refused():
    class Careless(Unit):
        continuous = False

        def levels(self):
            return [0.0, torch.pi]

    with pytest.raises(ValueError, match="nearest reflection"):
        tb.solve(*PROBLEM, architecture=Careless(), method="random")


def test_the_check_of_a_subclass_of_phases_is_run():
    class Never(Phases):
        def check(self, theta):
            raise ValueError("not this one")

    with pytest.raises(ValueError, match="not this one"):
        tb.solve(*PROBLEM, architecture=Never())


def test_a_projection_may_call_check():
    class Careful(Unit):
        def project(self, theta):
            nearest = torch.diag_embed(theta.diagonal(dim1=-2, dim2=-1).sgn())
            self.check(nearest)
            return nearest

    theta = torch.eye(4, dtype=torch.complex128)
    assert torch.allclose(tb.assess(*PROBLEM, theta, architecture=Careful()).rate, tb.assess(*PROBLEM, theta).rate)
    with pytest.raises(ValueError, match="is outside"):
        tb.assess(*PROBLEM, theta / 2, architecture=Careful())


def test_other_surfaces_are_not_stored_as_phases():
    class Lossy(Phases):
        def surface(self, parameters):
            return tb.diagonal(0.5 * torch.exp(1j * parameters))

    assert tb.solve(*PROBLEM, architecture=Lossy(), starts=1).config["architecture"]["name"].endswith("Lossy")


def test_a_diagonal_solution_beside_a_precoder_stays_diagonal():
    def method(channel, power, noise):
        solution = tb.solve(channel, power, noise, group_size=1, method="low_complexity")
        return solution, solution.precoder

    # The two matrices would take 28 GB.
    problem = (tb.Scenario(elements=30_000).sample(2), *PROBLEM[1:])
    direct = tb.solve(*problem, group_size=1, method="low_complexity")
    assert torch.allclose(tb.solve(*problem, method=method).rate, direct.rate)


def test_a_fixed_surface_must_pass_the_check_of_a_subclass_of_groups():
    class Never(tb.architectures.Groups):
        def check(self, theta):
            raise ValueError("not this one")

    with pytest.raises(ValueError, match="not this one"):
        tb.solve(*PROBLEM, method="fixed", start=tb.solve(*PROBLEM), architecture=Never())
