"""The layers under `torch.func.vmap` and `torch.compile`, and the projection of a proposal of low rank."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.func import grad, vmap

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Downlink

LAYERS = {
    "Capacity": lambda X: tb.nn.Capacity()(X, 1.0, 1.0),
    "Waterfilling": lambda X: tb.nn.Waterfilling()(X, X[..., 0, 0].abs(), 1.0),
    "Projection": tb.nn.Projection(),
    "Projection, diagonal": tb.nn.Projection(1),
    "Projection, unequal": lambda X: tb.nn.Projection()(X, architecture=tb.architectures.Groups([3, 1])),
    "PhaseQuantiser": lambda X: tb.nn.PhaseQuantiser(bits=2)(X.real),
    "PhaseQuantiser, complex": tb.nn.PhaseQuantiser(bits=2),
    "WMMSEStep": lambda X: tb.nn.WMMSEStep()(X, 1.0, 1.0, None),
    "WMMSEStep, cells": lambda X: tb.nn.WMMSEStep()(X, 9.0, 1.0, X / 9, objective=Downlink(transmitters=[2, 2])),
    "GeodesicStep": lambda X: tb.nn.GeodesicStep()(X, X.real),
}


@pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)
def test_vmap_gives_the_values_and_the_gradients_of_a_batch(layer):
    X = torch.randn(3, 4, 4, dtype=torch.complex128, requires_grad=True)
    expected = layer(X)
    weights = torch.randn_like(expected)

    def loss(outputs, weights=weights):
        return (outputs * weights).real.sum()

    torch.testing.assert_close(vmap(layer)(X), expected)
    (slope,) = torch.autograd.grad(loss(expected), X)
    torch.testing.assert_close(torch.autograd.grad(loss(vmap(layer)(X)), X)[0], slope)
    torch.testing.assert_close(grad(lambda X: loss(vmap(layer)(X)))(X), slope)
    torch.testing.assert_close(vmap(grad(lambda X, own: loss(layer(X), own)))(X, weights), slope)


@pytest.mark.parametrize("name", ["Projection", "PhaseQuantiser", "WMMSEStep"])
def test_vmap_keeps_the_checks(name):
    X = torch.randn(3, 4, 4, dtype=torch.complex128)
    X[1, 0, 0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        vmap(LAYERS[name])(X)


def test_waterfilling_in_forward_mode():
    X, change = torch.randn(2, 3, 4, 4, dtype=torch.complex128)
    layer, forward = LAYERS["Waterfilling"], torch.autograd.forward_ad
    with forward.dual_level():
        slope = forward.unpack_dual(layer(forward.make_dual(X, change))).tangent
    np.testing.assert_allclose(slope, (layer(X + 1e-6 * change) - layer(X - 1e-6 * change)) / 2e-6, atol=1e-6)


class Network(nn.Module):
    """It goes through a layer of each kind."""

    def __init__(self):
        super().__init__()
        self.own = nn.Sequential(nn.Linear(3, 8), nn.SiLU(), nn.Linear(8, 2)).double()
        self.block, self.quantiser, self.project = tb.nn.UnrolledSolver(2), tb.nn.PhaseQuantiser(2), tb.nn.Projection()

    def forward(self, channel):
        phases, factors = self.own(channel.F.abs().mT).unbind(-1)
        guess = tb.diagonal(torch.complex(self.quantiser(phases).cos(), phases.sin()))
        theta = self.project(self.block(channel, 3, 1, start=guess, group_size=1).theta)
        W = tb.nn.WMMSEStep()(tb.assess(channel, 3, 1, theta).equivalent(channel), 3, 1)
        state = tb.nn.start(channel, 3, 1, objective=Downlink(), group_size=1, start=theta, precoder=W)
        for _ in range(2):
            step = state.direction(weights=state.user_rates.softmax(-1))
            state = state.moved(step.scaled(factors + state.features().slopes) + 0.1 * state.gauss_newton())
        return state.solution().rate


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Torchinductor does not support", "ignore::DeprecationWarning")
def test_a_compiled_network_has_the_same_values_and_gradients():
    """With the default backend, whose gradients through complex numbers can be wrong."""
    model = Network()
    compiled = torch.compile(model)
    for seed in range(2):
        rates = [each(oracles.channel(seed, (4,))) for each in (model, compiled)]
        torch.testing.assert_close(*rates)
        torch.testing.assert_close(*(torch.autograd.grad(rate.sum(), list(model.parameters())) for rate in rates))


def proposal(ch, D):
    return ch.F.mH @ D @ ch.G


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_a_proposal_of_low_rank_starts_at_its_projection(dtype):
    ch = oracles.channel(0, (3,), 3, 3, 40)
    U, _, Vh = np.linalg.svd(oracles.array((X := proposal(ch, ch.H)) + X.mT))
    expected = oracles.capacity(oracles.equivalent(ch, U @ Vh), 3, 1)
    solution = tb.nn.start(ch.to(dtype), 3, 1, start=X.to(dtype)).solution()
    np.testing.assert_allclose(solution.rate, expected, atol=1e-9 if dtype == torch.complex128 else 1e-4)
    oracles.assert_honest(solution, ch.to(dtype), 3, 1)


def test_the_start_of_one_proposal_does_not_depend_on_its_batch():
    ch = oracles.channel(0, (3,), 3, 3, 40)
    X = proposal(ch, ch.H * torch.tensor([[1, 0, 0], [1, 1, 1], [1, 1, 1]])[..., None])
    X[2] += torch.randn_like(X[2])
    alone = torch.cat([tb.nn.start(ch[n : n + 1], 3, 1, start=X[n : n + 1]).value for n in range(3)])
    for count in (2, 3):
        np.testing.assert_allclose(tb.nn.start(ch[:count], 3, 1, start=X[:count]).value, alone[:count])


def test_the_gradient_through_a_proposal_of_low_rank():
    ch, model = oracles.channel(0, (2,), 3, 3, 40), tb.nn.UnrolledSolver(1)

    def outputs(F, G, D):
        channel = tb.Channel(ch.H, F, G)
        X = proposal(channel, D)
        return model(channel, 3, 1, start=X).rate, F @ tb.nn.Projection()(X) @ G.mH

    oracles.assert_gradient(outputs, ch.F, ch.G, ch.H)
