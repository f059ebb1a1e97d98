import json

import numpy as np
import pytest
import scipy.io
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.data.solution import FIELDS
from torchbdris.io import solutions

every_format = pytest.mark.parametrize("suffix", [".npz", ".pt", ".mat"])


@every_format
@pytest.mark.parametrize(
    ("batch", "nt", "group_size"), [((), 2, None), ((1,), 1, 1), ((3,), 2, 4), ((2, 1), 1, None), ((2, 3), 3, 2)]
)
@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_round_trip(tmp_path, suffix, batch, nt, group_size, dtype):
    solution = tb.solve(oracles.channel(0, batch, nt=nt).to(dtype), 2, 1, group_size=group_size, starts=np.int64(1))
    tb.save_solution(solution, tmp_path / f"a{suffix}")
    loaded = tb.load_solution(tmp_path / f"a{suffix}")
    for name in (*FIELDS, "factor"):
        torch.testing.assert_close(getattr(loaded, name), getattr(solution, name), rtol=0, atol=0)
    torch.testing.assert_close(loaded.theta, solution.theta)
    assert loaded.config == solution.config


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_matlab_axis_order(tmp_path, dtype):
    ch = oracles.channel(1, (5,), nt=3, m=7).to(dtype)
    solution = tb.solve(ch, 2, 1)
    tb.save_solution(solution, tmp_path / "a.mat")
    data = scipy.io.loadmat(tmp_path / "a.mat")
    assert (data["rate"].shape, data["factor"].shape) == ((5, 1), (7, 6, 1, 5))
    assert json.loads(data["units"][0])["rate"] == "bit/s/Hz"
    rate = oracles.log_det_rate(oracles.equivalent(ch[3], data["theta"][:, :, 3]), data["covariance"][:, :, 3], 1)
    assert rate == pytest.approx(data["rate"][3, 0], rel=1e-5)


def test_a_large_surface_is_stored_factored(tmp_path, monkeypatch):
    monkeypatch.setattr(solutions, "LARGEST_DENSE", 100)
    solution = tb.solve(oracles.channel(2), 2, 1)
    tb.save_solution(solution, tmp_path / "a.npz")
    assert "theta" not in np.load(tmp_path / "a.npz")
    torch.testing.assert_close(tb.load_solution(tmp_path / "a.npz").theta, solution.theta)


@every_format
@pytest.mark.parametrize("solved", [False, True])
def test_a_large_diagonal_surface_stays_compact(tmp_path, suffix, solved):
    """Its matrix would take 26 GB, which the memory limit refuses."""
    ch, path = oracles.channel(0, (), 1, 1, 40_000), tmp_path / f"a{suffix}"
    solution = tb.solve(ch, 1, 1, group_size=1) if solved else tb.assess(ch, 1, 1, tb.diagonal(ch.F[0].sgn()))
    tb.save_solution(solution, path)
    reflections = tb.load_solution(path).reflections
    assert path.stat().st_size < 1e6 and torch.equal(reflections, solution.reflections)
    gain = abs(ch.H + (ch.F * reflections) @ ch.G.mH).item() ** 2
    assert np.log2(1 + gain) == pytest.approx(solution.rate.item())


def test_nothing_is_lost(tmp_path, monkeypatch):
    solution, path = tb.solve(oracles.channel(3), 2, 1), tmp_path / "a.npz"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite"):
        tb.save_solution(solution, path)

    def full_disk(scratch, **arrays):
        scratch.write_text("half")
        raise OSError("no space")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        tb.save_solution(solution, path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


def test_foreign_and_future_files(tmp_path):
    with pytest.raises(ValueError, match="not a torchbdris solution"):
        tb.load_solution(oracles.REFERENCE[0])
    np.savez(tmp_path / "a.npz", format_version=6)
    with pytest.raises(ValueError, match="format version 6"):
        tb.load_solution(tmp_path / "a.npz")


@every_format
def test_stored_version_1_files_still_open(suffix):
    solution = tb.load_solution(oracles.ROOT / f"tests/io/data/solution_v1{suffix}")
    ch, data = oracles.reference(oracles.ROOT / "tests/reference/2x2_m16_published.npz")
    oracles.assert_honest(solution, ch[:2], data["power"], data["noise"])
    assert solution.config["method"] == "fast"


@every_format
def test_stored_version_2_files_still_open(suffix):
    users, wide = (
        tb.load_solution(oracles.ROOT / f"tests/io/data/{name}_v2{suffix}") for name in ("downlink", "wideband")
    )
    oracles.assert_feasible(users.theta, 4, symmetric=False)
    Heq = oracles.equivalent(oracles.channel(0, (2,), 3, 2, 8), users.theta.numpy())
    np.testing.assert_allclose(users.user_rates, oracles.downlink_rates(Heq, oracles.array(users.precoder), 1, [2, 1]))
    np.testing.assert_allclose(users.value, users.user_rates.numpy() @ users.objective["weights"])
    assert (users.bound > users.rate).all() and users.core is not None
    Heq = oracles.equivalent(oracles.channel(0, (2, 3), 1, 2, 8), wide.theta.numpy()[:, None])
    np.testing.assert_allclose(wide.rate, oracles.log_det_rate(Heq, oracles.array(wide.covariance), 1).mean(1))


@every_format
def test_stored_version_3_files_still_open(suffix):
    matrix, groups = (
        tb.load_solution(oracles.ROOT / f"tests/io/data/{name}_v3{suffix}") for name in ("matrix", "groups")
    )
    np.testing.assert_array_equal(matrix.theta, np.load(oracles.ROOT / "tests/io/data/matrix_v3.npz")["theta"])
    # The last bit of a new draw depends on the processor's LAPACK.
    np.testing.assert_allclose(matrix.theta, oracles.passive(np.random.default_rng(0), 2, 3, 4), rtol=0, atol=1e-15)
    oracles.assert_true(matrix, oracles.channel(0, (2, 3), 2, 2, 4), 2, 1, tb.objectives.Wideband())
    oracles.assert_true(groups, oracles.channel(0, (2,), 3, 2, 8), 2, 1, tb.objectives.Downlink())
    oracles.assert_feasible(groups.theta, 4, symmetric=False)
