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
