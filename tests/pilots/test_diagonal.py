"""Soundings of a diagonal surface, which are held and estimated as vectors."""

import pickle

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles


@pytest.mark.parametrize("rice_factor", [None, 3])
def test_a_laboratorys_rows_of_signs_give_the_least_squares_estimate_in_little_memory(rice_factor):
    rng = np.random.default_rng(0)
    cascade, signs = oracles.gaussian(rng, 64), rng.choice([1.0, -1.0], (400, 64))
    heard = 3 + signs @ cascade + 0.1 * oracles.gaussian(rng, 400)
    tb.set_memory_limit("20MB")  # The matrices would take 26.
    sounding = tb.Sounding(heard, tb.diagonal(signs), 100, 1)
    found = tb.estimate(sounding, rice_factor)
    direct, *wanted = np.linalg.lstsq(np.c_[np.ones(400), signs], heard, rcond=None)[0]
    np.testing.assert_allclose(oracles.array(found.F * found.G.conj())[0], wanted, atol=5e-3)
    assert complex(found.H) == pytest.approx(direct, abs=5e-3)
    assert (sounding.group_size, sounding.reflections.shape) == (1, (400, 64))


@pytest.mark.parametrize("make", [oracles.channel, oracles.coupled_channel])
@pytest.mark.parametrize("own", [(), (3,)])
def test_vectors_and_matrices_give_the_same_sounding_and_the_same_estimate(make, own):
    ch, rows = make(0, m=4), torch.exp(6j * torch.rand(*own, 9, 4, dtype=torch.float64))
    matrices = torch.diag_embed(rows)
    # With a gradient, matrices stay matrices.
    vectors, dense = (tb.sound(ch, x, 10, 1) for x in (tb.diagonal(rows), matrices.clone().requires_grad_()))
    assert dense.reflections is None
    assert torch.equal(vectors.patterns, matrices)
    assert torch.equal(tb.Sounding(vectors.received, matrices, 10, 1).reflections, rows)
    torch.testing.assert_close(vectors.received, dense.received)
    links = [oracles.equivalent(tb.estimate(x), np.eye(4)) for x in (vectors, dense)]
    np.testing.assert_allclose(*links, atol=1e-5)


def test_vectors_batch_move_and_pass_gradients():
    ch, angles = oracles.channel(0, m=4), 6 * torch.rand(6, 4, dtype=torch.float64)
    sounding, other = tb.sound(ch, tb.diagonal(torch.exp(1j * angles)), 1, 1), tb.sound(ch, 6, 1, 1)
    for same in (tb.Sounding.cat(list(sounding)), pickle.loads(pickle.dumps(sounding)), sounding.to(torch.complex64)):
        np.testing.assert_allclose(same.reflections, np.exp(1j * angles.numpy()), atol=1e-6)
    mixed = tb.Sounding.cat([sounding, other])
    assert torch.equal(mixed[0].patterns, sounding.patterns)
    assert torch.equal(mixed[3].patterns, other.patterns)
    oracles.assert_gradient(lambda x: tb.sound(ch, tb.diagonal(torch.exp(1j * x)), 1, 1).received, angles)
