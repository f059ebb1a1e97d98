import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.core.takagi import project, project_quickly

SPECTRA = [[5, 4, 3, 2, 1], [1] * 5, [2, 2, 1, 0, 0], [0] * 5, [1, 1e-8, 1e-15, 1e-17, 0], [3, 0, 0, 0, 0]]


def symmetric(values, seed=0):
    U = np.linalg.qr(oracles.gaussian(np.random.default_rng(seed), 10, 5, 5))[0]
    return U * np.array(values) @ U.swapaxes(1, 2)


@pytest.mark.parametrize("values", SPECTRA)
@pytest.mark.parametrize("scale", [1, 1e-12])
def test_factors(values, scale):
    A = scale * symmetric(values)
    Q, s = (part.numpy() for part in tb.takagi(A))
    np.testing.assert_allclose(s, np.broadcast_to(values, s.shape) * scale, atol=1e-13 * scale)
    np.testing.assert_allclose(Q * s[:, None] @ Q.swapaxes(1, 2), A, atol=1e-13 * scale)
    assert np.abs(Q @ oracles.herm(Q) - np.eye(5)).max() < 1e-13


@pytest.mark.parametrize("values", SPECTRA[:2])
def test_projection_is_the_polar_factor(values):
    A = symmetric(values)
    U, _, Vh = np.linalg.svd(A)
    for Q in (project(torch.from_numpy(A)), project_quickly(torch.from_numpy(A), 1e-7)):
        np.testing.assert_allclose(Q @ Q.mT, U @ Vh, atol=1e-10)


def test_projection_gradient_at_repeated_values():
    A = torch.from_numpy(symmetric([1] * 5)[0]).requires_grad_()
    assert torch.autograd.gradcheck(lambda A: project(A) @ project(A).mT, A)


def test_precision_and_bad_input():
    Q, s = tb.takagi(torch.tensor([[0.0, 1], [1, 0]]))
    assert (Q.dtype, s.dtype) == (torch.complex64, torch.float32)
    with pytest.raises(ValueError, match="symmetric"):
        tb.takagi([[0, 1], [2, 0]])
    with pytest.raises(ValueError, match="square"):
        tb.takagi(np.ones((2, 3)))


def test_the_factor_of_a_surface_is_a_smooth_function_of_it():
    """All its values are 1. A geodesic step depends on which of the many factors it gets."""
    S = torch.randn(5, 5, dtype=torch.float64)

    def stepped(X):
        Q, s = tb.takagi(tb.nn.Projection()(X))
        return Q, s, tb.nn.GeodesicStep().double()(Q, S)

    oracles.assert_gradient(stepped, torch.randn(50, 5, 5, dtype=torch.complex128))
    assert torch.equal(tb.takagi(torch.eye(3))[0], torch.eye(3) + 0j)


@pytest.mark.parametrize("values", [[5, 4, 3, 2, 1], [2, 2, 1, 1, 1], [2, 2, 1, 0, 0], [3, 0, 0, 0, 0]])
def test_the_gradient_of_the_factors_while_values_stay_repeated(values):
    def factors(X, scale):
        U = torch.linalg.qr(X).Q
        return tb.takagi(U * (scale * torch.tensor(values)) @ U.mT)

    oracles.assert_gradient(factors, torch.randn(10, 5, 5, dtype=torch.complex128), torch.tensor(2.0).double())


@pytest.mark.parametrize("values", [[5, 4, 3, 2, 1], [1] * 5, [2, 2, 1, 1, 1]])
def test_the_gradient_of_a_function_of_the_values_when_they_split(values):
    def cubed(X):
        Q, s = tb.takagi(X + X.mT)
        return Q * s[:, None] ** 3 @ Q.mT, s.square().sum()

    oracles.assert_gradient(cubed, torch.from_numpy(symmetric(values)))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_gradients_are_finite_for_any_values(dtype):
    matrices = [*(symmetric(values) for values in SPECTRA), np.stack([np.eye(5), -np.eye(5), np.eye(5)[::-1]])]
    A = torch.from_numpy(np.concatenate(matrices)).to(dtype).requires_grad_()
    Q, s = tb.takagi(A)
    np.testing.assert_allclose((Q * s[:, None] @ Q.mT).detach(), A.detach(), atol=2e-5)
    ((Q * torch.randn_like(Q)).real.sum() + (s * torch.randn_like(s)).sum()).backward()
    assert A.grad.isfinite().all()
