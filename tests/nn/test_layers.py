import numpy as np
import pytest
import scipy.linalg
import torch
from torch.autograd import gradcheck

import torchbdris as tb
from tests import oracles

RNG = np.random.default_rng(0)
MATRICES = {
    "tall": oracles.gaussian(RNG, 3, 2),
    "wide": oracles.gaussian(RNG, 2, 4),
    "repeated": 2 * np.linalg.qr(oracles.gaussian(RNG, 3, 3))[0],
    "rank one": oracles.gaussian(RNG, 3, 1) * oracles.gaussian(RNG, 1, 3),
    "streams off": np.diag([3, 2, 0.1, 0.1]) + 0j,
}


@pytest.mark.parametrize("name", MATRICES)
def test_values_and_gradients(name):
    Heq = MATRICES[name]
    inputs = [torch.as_tensor(x).requires_grad_() for x in (Heq, np.array(2.0), np.array(0.7))]
    np.testing.assert_allclose(tb.nn.Capacity()(*inputs).detach(), oracles.capacity(Heq, 2, 0.7))
    np.testing.assert_allclose(tb.nn.Waterfilling()(*inputs).detach(), oracles.best_covariance(Heq, 2, 0.7), atol=1e-10)
    for layer in (tb.nn.Capacity(), tb.nn.Capacity("uniform"), tb.nn.Waterfilling()):
        assert gradcheck(layer, inputs)


def test_waterfill_gradient():
    gains = torch.tensor([2.0, 2.0, 1.0, 0.01], dtype=torch.float64, requires_grad=True)
    assert gradcheck(tb.waterfill, (gains, gains.new_tensor(3.0).requires_grad_()))


def test_geodesic_step():
    Q, S = MATRICES["repeated"] / 2, np.random.default_rng(1).standard_normal((3, 3))
    layer, inputs = tb.nn.GeodesicStep(0.5).double(), [torch.from_numpy(x).requires_grad_() for x in (Q, S)]
    moved = layer(*inputs).detach()
    np.testing.assert_allclose(moved @ moved.T, Q @ scipy.linalg.expm(0.25j * (S + S.T)) @ Q.T, atol=1e-12)
    assert gradcheck(lambda step, *both: torch.func.functional_call(layer, {"step": step}, both), (layer.step, *inputs))
    with pytest.raises(ValueError, match="S real"):
        layer(inputs[0], inputs[0])


@pytest.mark.slow
@pytest.mark.parametrize("group_size", [None, 2, 1])
def test_parametrisation_is_feasible_and_reaches_the_optimum(group_size):
    ch = oracles.channel(0, (2,), 1, 2, 4)
    surface = tb.nn.SymmetricUnitary(4, group_size, batch_shape=[2]).double()
    optimiser = torch.optim.Adam(surface.parameters(), 0.1)
    for _ in range(200):
        optimiser.zero_grad()
        rate = tb.capacity(ch.H + ch.F @ surface() @ ch.G.mH, 3, 1)
        (-rate.sum()).backward()
        optimiser.step()
    theta = surface().detach().numpy()
    assert max(abs(theta - theta.swapaxes(1, 2)).max(), abs(theta @ oracles.herm(theta) - np.eye(4)).max()) < 1e-12
    np.testing.assert_allclose(rate.detach(), tb.solve(ch, 3, 1, group_size=group_size).rate, atol=0.01)


def test_parametrisation_start_state_and_device():
    theta = tb.solve(oracles.channel(0), 1, 1).theta
    surface, other = tb.nn.SymmetricUnitary(8, start=theta), tb.nn.SymmetricUnitary(8, batch_shape=[3]).double()
    other.load_state_dict(surface.state_dict())
    np.testing.assert_allclose(other().detach(), theta, atol=1e-12)
    assert surface.float()().dtype == torch.complex64
    assert {tensor.device.type for tensor in surface.to("meta").state_dict().values()} == {"meta"}


@pytest.mark.parametrize("size", [1, 2, None])
def test_a_projection_is_the_polar_factor_of_each_symmetric_block(size):
    X, k = torch.randn(2, 3, 6, 6, dtype=torch.complex128, requires_grad=True), size or 6
    expected = np.zeros(X.shape, complex)
    for block in (np.s_[..., first : first + k, first : first + k] for first in range(0, 6, k)):
        U, _, Vh = np.linalg.svd(oracles.array(X + X.mT)[block])
        expected[block] = U @ Vh
    np.testing.assert_allclose(oracles.array(tb.nn.Projection(size)(X)), expected, atol=1e-10)
    np.testing.assert_allclose(oracles.array(tb.nn.Projection(3)(X, k)), expected, atol=1e-10)
    assert torch.autograd.gradcheck(tb.nn.Projection(size), X, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64, torch.float32])
@pytest.mark.parametrize("size", [1, 3, None])
def test_a_projection_takes_any_matrix_with_finite_gradients(size, dtype):
    X, I = torch.randn(6, 6, dtype=dtype), torch.eye(6, dtype=dtype)
    cases = torch.stack([0 * X, I, -I, X - X.T, X[:, :1] * X[:1], torch.ones_like(X), 1e-25 * X, 1e30 * X])
    theta = tb.nn.Projection(size)(cases.requires_grad_())
    assert theta.dtype == torch.promote_types(dtype, torch.complex64) and torch.equal(theta, theta.mT)
    np.testing.assert_allclose(oracles.array(theta @ theta.mH), np.broadcast_to(np.eye(6), theta.shape), atol=1e-6)
    tb.assess(oracles.channel(0, (), m=6), 1, 1, theta).rate.sum().backward()
    assert cases.grad.isfinite().all()
