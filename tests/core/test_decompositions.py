"""The decompositions, on a CPU and as a GPU takes them, against NumPy and finite differences."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch

from tests import oracles
from tests.gpu import stand_in
from torchbdris.core import decompositions

on_both = pytest.mark.parametrize("device", [nullcontext, stand_in], ids=["cpu", "gpu"])
every_shape = pytest.mark.parametrize("shape", [(5, 5), (50, 3), (3, 50), (40, 35), (34, 34), (33, 1)])


def matrices(rows, columns):
    """One of full rank, one of rank 2, equal columns, zero, repeated values, graded ones, and two extreme scales."""
    rng, rank = np.random.default_rng(0), min(rows, columns)
    X = oracles.gaussian(rng, rows, columns)
    U, _, Vh = np.linalg.svd(X, full_matrices=False)
    kinds = [X, U[:, :2] @ Vh[:2], X[:, :1] * np.ones(columns), 0 * X, U @ Vh, U * np.logspace(0, -14, rank) @ Vh]
    return torch.from_numpy(np.stack([*kinds, 1e-120 * X, 1e120 * X]))


def assert_product(found, X):
    assert ((found - X).abs().amax((1, 2)) <= 1e-13 * X.abs().amax((1, 2))).all()


def assert_orthonormal(Q):
    assert (Q.mH @ Q - torch.eye(Q.shape[2])).abs().max() < 1e-12


@on_both
@every_shape
@pytest.mark.parametrize("full", [False, True])
def test_qr_and_svd(device, shape, full):
    X, rank = matrices(*shape), min(shape)
    with device():
        (Q, R), (U, values, Vh) = decompositions.qr(X, full), decompositions.svd(X, full)
    assert (Q.shape[2], U.shape[2], Vh.shape[1]) == ((shape[0], *shape) if full else (rank,) * 3)
    for basis in (Q, U, Vh.mH):
        assert_orthonormal(basis)
    assert_product(Q @ R, X)
    assert_product(U[..., :rank] * values[:, None] @ Vh[:, :rank], X)
    assert_product(values[:, None], torch.from_numpy(np.linalg.svd(X, compute_uv=False))[:, None])
    np.testing.assert_allclose(R[0, :rank, :rank], np.linalg.cholesky((X[0].mH @ X[0])[:rank, :rank], upper=True))


@on_both
@pytest.mark.parametrize("shape", [(600, 4), (80, 20)])
def test_a_basis_from_parts_is_that_of_qr_and_owns_its_memory(device, shape):
    X = matrices(*shape)
    given = X.clone()
    with device():
        spanning, mixing, R = decompositions.gram_qr(given[..., :1], given[..., 1:].conj_physical().conj())
    given.zero_()
    assert_orthonormal(spanning @ mixing)
    assert_product(spanning @ mixing @ R, X)
    np.testing.assert_allclose(R[0], decompositions.qr(X[0])[1], atol=1e-11)


@pytest.mark.parametrize("name", ["qr", "singular_values", "pseudo_inverse"])
@pytest.mark.parametrize("shape", [(34, 2), (2, 34)])
def test_the_gradients_of_a_gpu(name, shape):
    options = [1e-10] if name == "pseudo_inverse" else []
    X = torch.randn(2, *shape, dtype=torch.complex128, requires_grad=True)
    with stand_in():
        assert torch.autograd.gradcheck(lambda X: getattr(decompositions, name)(X, *options), X, fast_mode=True)


def test_only_badly_conditioned_matrices_leave_the_batched_reduction(monkeypatch):
    sizes, qr = [], torch.linalg.qr
    monkeypatch.setattr(torch.linalg, "qr", lambda A, mode: sizes.append(len(A)) or qr(A, mode))
    X = torch.randn(60, 40, 4, dtype=torch.complex128)
    X[1, :, 3], X[4, :, 0] = X[1, :, 2] * (1 + 1e-9), 0
    spanning, mixing, R = decompositions.gram_qr(X)
    assert sizes == [2]
    assert_orthonormal(spanning @ mixing)
    np.testing.assert_allclose(spanning @ mixing @ R, X, atol=1e-12)


@pytest.mark.parametrize("kinds", [slice(0, 1), slice(0, 6), slice(1, 4)], ids=["none", "some", "all"])
def test_the_quick_svd_of_badly_conditioned_matrices(kinds):
    X = matrices(5, 5)[kinds].repeat(32, 1, 1)
    U, values, Vh = decompositions.quick_svd(X)
    assert_orthonormal(U)
    assert_product(U * values[:, None] @ Vh, X)


def test_a_pseudo_inverse_drops_rounding():
    X = matrices(40, 6)[:5]
    with stand_in():
        found = decompositions.pseudo_inverse(X, 1e-10)
    np.testing.assert_allclose(found, np.linalg.pinv(X, rcond=1e-10), atol=1e-12)


def test_no_card_gets_more_eigenproblems_than_its_solver_takes():
    A = torch.randn(200, 200, 2, 2, dtype=torch.float64)
    with stand_in(free=1e12) as costs:
        values, _ = decompositions.eigh(A + A.mT)
    assert max(costs.eigenproblems) <= 32000 < sum(costs.eigenproblems)
    np.testing.assert_allclose(values, np.linalg.eigvalsh((A + A.mT).numpy()), atol=1e-12)
