import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.core.capacity import rate_and_gradient


def test_waterfill_by_hand():
    np.testing.assert_allclose(tb.waterfill([0.5, 1.0, 0.0, 0.1], 3.0), [1, 2, 0, 0])
    np.testing.assert_allclose(tb.waterfill([0.0, 0.0], 1.0), [0.5, 0.5])
    np.testing.assert_array_equal(tb.waterfill([1.0, 2.0], 0.0), [0, 0])
    np.testing.assert_array_equal(tb.waterfill([1e-20, 2e-20], 1.0), [0, 1])


def test_waterfill_broadcasts_and_matches_bisection():
    gains = 10 ** np.random.default_rng(0).uniform(-3, 3, (20, 5))
    power = np.array([[0.01], [1], [100]])
    powers = tb.waterfill(gains, power)
    for row, total in zip(powers, power[:, 0], strict=True):
        np.testing.assert_allclose(row, oracles.bisected_powers(gains, total), atol=1e-11)
    assert tb.waterfill(torch.ones(2, 3), 1).dtype == torch.float32


@pytest.mark.parametrize("shape", [(4, 4), (2, 5), (5, 2), (1, 1)])
@pytest.mark.parametrize("power", [1e-6, 1e-3, 10])
def test_capacity_at_physical_magnitudes(shape, power):
    Heq = 1e-5 * oracles.gaussian(np.random.default_rng(1), 6, *shape)
    np.testing.assert_allclose(
        tb.capacity(Heq, power=power, noise=1e-13), oracles.capacity(Heq, power, 1e-13), rtol=1e-9
    )
    even = oracles.log_det_rate(Heq, np.eye(shape[1]) * power / shape[1], 1e-13)
    np.testing.assert_allclose(tb.capacity(Heq, power, 1e-13, allocation="uniform"), even, rtol=1e-9)


@pytest.mark.parametrize("shape", [(3, 3), (2, 4), (4, 2)])
def test_slope_is_the_derivative_with_any_number_of_streams_on(shape):
    rng = np.random.default_rng(2)
    Heq, change = (
        oracles.gaussian(rng, 40, *shape) * np.logspace(-1, 2, 40)[:, None, None],
        oracles.gaussian(rng, *shape),
    )
    rate, D = rate_and_gradient(torch.from_numpy(Heq), False)
    nats = [oracles.capacity(Heq + step * change, 1, 1) * np.log(2) for step in (0, 1e-6, -1e-6)]
    np.testing.assert_allclose(rate, nats[0], rtol=1e-10)
    np.testing.assert_allclose(2 * (D.numpy().conj() * change).real.sum((1, 2)), (nats[1] - nats[2]) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("gains", [[-1.0], [np.nan], [1j], 1.0, []])
def test_bad_gains(gains):
    with pytest.raises(ValueError, match="gains"):
        tb.waterfill(gains, 1)
