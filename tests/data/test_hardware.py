import numpy as np
import pytest
import skrf
import torch

import torchbdris as tb
from tests import oracles


def scattering(B, impedance):
    X = 1j * impedance * oracles.array(oracles.block_diagonal(B))
    I = np.eye(X.shape[-1])
    return np.linalg.solve(I + X, I - X)


@pytest.mark.parametrize("group_size", [1, 2, 6, 24])
@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_susceptance_round_trip(group_size, dtype):
    ch = oracles.channel(0, m=24).to(dtype)
    solution = tb.solve(ch, 10, 1, group_size=group_size)
    for B, impedance in ((solution.susceptance(), 50), (solution.susceptance(75), 75)):
        assert B.shape == (3, 24 // group_size, group_size, group_size)
        assert B.dtype == dtype.to_real()
        assert torch.equal(B, B.mT)
        rate = oracles.log_det_rate(
            oracles.equivalent(ch, scattering(B, impedance)), oracles.array(solution.covariance), 1
        )
        np.testing.assert_allclose(rate, solution.rate, atol=1e-9 if dtype == torch.complex128 else 1e-4)


def test_the_free_space_keeps_the_susceptance_small():
    assert (50 * tb.solve(oracles.channel(1, (50,), m=64), 10, 1).susceptance()).abs().max() < 2


@pytest.mark.parametrize("name", ["no F", "all zero", "line of sight", "blocked", "F = G"])
def test_susceptance_of_degenerate_channels(name):
    ch = tb.Channel(*oracles.hard_channels()[name])
    solution = tb.solve(ch, 10, 1)
    Heq = oracles.equivalent(ch, scattering(solution.susceptance(), 50))
    np.testing.assert_allclose(Heq, oracles.equivalent(ch, solution.theta.numpy()), atol=1e-8)


def test_a_short_circuit_is_named():
    solution = tb.solve(tb.Channel([[[1.0]], [[-1.0]]], [[1.0]], [[1.0]]), 1, 1)
    with pytest.raises(ValueError, match="group 0 in realisation 1.*eigenvalue of -1"):
        solution.susceptance()
    assert solution[0].susceptance().item() == pytest.approx(0)
    with pytest.raises(ValueError, match="no surface"):
        tb.solve(oracles.channel(0), 1, 1, method="none").susceptance()


@pytest.mark.parametrize("elements", [1, 2, 12])
def test_touchstone_round_trip(tmp_path, elements):
    ch, path = oracles.channel(0, m=elements), tmp_path / f"surface.s{elements}p"
    solution = tb.solve(ch, 10, 1)
    tb.save_touchstone(solution[1], path, frequency=3e9, impedance=75)
    network = skrf.Network()
    network.read_touchstone(str(path))
    assert (network.f[0], network.z0[0, 0]) == (3e9, 75)
    np.testing.assert_allclose(oracles.capacity(oracles.equivalent(ch[1], network.s[0]), 10, 1), solution.rate[1])
    with pytest.raises(FileExistsError):
        tb.save_touchstone(solution[1], path)
    with pytest.raises(ValueError, match="one surface"):
        tb.save_touchstone(solution, path)
    with pytest.raises(ValueError, match=f"s{elements}p"):
        tb.save_touchstone(solution[1], tmp_path / "surface.s3p")
