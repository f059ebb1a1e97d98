import numpy as np
import pytest

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Average, Custom, Downlink, Uplink, Wideband

FOLDER = oracles.ROOT / "tests/reference/objectives"


def every(paths):
    return pytest.mark.parametrize("path", sorted(paths), ids=lambda path: path.stem)


@every(FOLDER.glob("users_*"))
@pytest.mark.parametrize("key", ["rate_linear", "rate_dpc", "rate_linear_group"])
@pytest.mark.slow
def test_downlink(path, key):
    ch, data = oracles.reference(path)
    users, dpc, size = data["users"].tolist(), key == "rate_dpc", 4 if key == "rate_linear_group" else None
    objective = Downlink(users, "dpc" if dpc else "linear")
    solution = tb.solve(ch, data["power"], data["noise"], objective=objective, group_size=size)
    oracles.assert_feasible(solution.theta, size)
    Heq, W = oracles.equivalent(ch, solution.theta.numpy()), oracles.array(solution.precoder)
    rates = oracles.downlink_rates(Heq, W, data["noise"], users, list(range(len(users))) if dpc else None)
    np.testing.assert_allclose(solution.user_rates, rates, atol=1e-7)
    np.testing.assert_allclose(solution.rate, rates.sum(-1))
    np.testing.assert_allclose((abs(W) ** 2).sum((1, 2)), data["power"])
    limit = 0.015 * data[key].mean() if size else 0.15 if len(users) > ch.tx_antennas else 0.03
    assert (data[key] - rates.sum(-1)).mean() <= limit


@every(FOLDER.glob("users_*"))
def test_uplink(path):
    ch, data = oracles.reference(path)
    ch, users = tb.Channel(ch.H.mT, ch.G.conj(), ch.F.conj()), data["users"].tolist()
    solution = tb.solve(ch, data["power"], data["noise"], objective=Uplink(users))
    R, owner = oracles.array(solution.covariance), np.repeat(range(len(users)), users)
    assert not R[:, owner[:, None] != owner].any()
    np.testing.assert_allclose(np.einsum("nii->ni", R).real @ np.eye(len(users))[owner], data["power"])
    rate = oracles.log_det_rate(oracles.equivalent(ch, solution.theta.numpy()), R, data["noise"])
    np.testing.assert_allclose(solution.rate, rate)
    assert (data["rate_uplink"] - rate).mean() <= 0.01


@every(FOLDER.glob("wideband_*"))
@pytest.mark.parametrize("key", ["rate_wideband", "rate_wideband_diagonal", "rate_average"])
def test_shared_surfaces(path, key):
    ch, data = oracles.reference(path)
    objective, size = Average() if key == "rate_average" else Wideband(), 1 if "diagonal" in key else None
    solution = tb.solve(ch, data["power"], data["noise"], objective=objective, group_size=size)
    oracles.assert_feasible(solution.theta, size)
    W = oracles.array(solution.precoder)
    powers = (abs(W) ** 2).sum((2, 3))
    np.testing.assert_allclose(powers if key == "rate_average" else powers.mean(1), data["power"])
    Heq = oracles.equivalent(ch, solution.theta.numpy()[:, None])
    rate = oracles.log_det_rate(Heq, W @ oracles.herm(W), data["noise"]).mean(1)
    np.testing.assert_allclose(solution.rate, rate)
    assert (data[key] - rate).mean() <= 0.03


@every(oracles.REFERENCE[::3])
def test_the_capacity_as_a_custom_objective(path):
    ch, data = oracles.reference(path)
    solution = tb.solve(ch[:3], data["power"], data["noise"], objective=Custom(oracles.determinant_rate))
    assert (data["rate_best"][:3] - solution.value.numpy()).mean() <= 0.02


@every(oracles.REFERENCE)
def test_without_symmetry(path):
    ch, data = oracles.reference(path)
    solution = tb.solve(ch, data["power"], data["noise"], reciprocal=False)
    oracles.assert_feasible(solution.theta, symmetric=False)
    rate = oracles.capacity(oracles.equivalent(ch, solution.theta.numpy()), data["power"], data["noise"])
    np.testing.assert_allclose(solution.rate, rate, rtol=1e-7)
    assert (data["rate_best_nonreciprocal"] - rate).mean() <= 0.005


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key", "objective"),
    [
        ("fair_4x1_m32", "rate_maxmin", Downlink(utility="maxmin")),
        ("fair_4x1_m32", "rate_maxmin_diagonal", Downlink(utility="maxmin")),
        ("fair_4x1_m32", "value_proportional", Downlink(utility="proportional")),
        ("fair_4x1_m32", "rate_per_antenna", Downlink(per_antenna=True)),
        ("ofdm_3x1_m16", "rate_linear", Wideband(Downlink())),
        ("ofdm_3x1_m16", "rate_linear_diagonal", Wideband(Downlink())),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_utilities_and_users_on_subcarriers(name, key, objective):
    ch, data = oracles.reference(FOLDER / f"{name}.npz")
    problem, size = (ch, data["power"], data["noise"]), 1 if "diagonal" in key else None
    solution = tb.solve(*problem, objective=objective, group_size=size)
    oracles.assert_feasible(solution.theta, size)
    oracles.assert_true(solution, *problem, objective)
    assert (data[key] - solution.value.numpy()).mean() <= 0.01
