"""Equations of `torchbdris.core` that no public function shows alone, against NumPy."""

import numpy as np
import pytest
import torch

from tests import oracles
from torchbdris.core.minoriser import Minoriser
from torchbdris.core.precoding import zero_forcing_rates
from torchbdris.scenarios.estimation import strongest_path


def test_the_minoriser_is_a_tight_lower_bound():
    rng = np.random.default_rng(2)
    Ht, change = 2 * oracles.gaussian(rng, 50, 3, 2), oracles.gaussian(rng, 50, 3, 2)
    R = oracles.best_covariance(Ht, 1, 1)
    bound = Minoriser.at(torch.from_numpy(Ht), torch.from_numpy(R))
    for size in (1e-4, 0.1, 3):
        gain = np.log(2) * (oracles.log_det_rate(Ht + size * change, R, 1) - oracles.log_det_rate(Ht, R, 1))
        slack = gain - bound.value(torch.from_numpy(Ht + size * change)).numpy()
        assert slack.min() > -1e-12
        assert slack.max() < 20 * size**2


@pytest.mark.parametrize(("nr", "nt"), [(3, 4), (4, 2)])
def test_the_slope_of_regularised_zero_forcing(nr, nt):
    rng = np.random.default_rng(0)
    H, change, weights = 3 * oracles.gaussian(rng, 5, nr, nt), oracles.gaussian(rng, 5, nr, nt), rng.uniform(1, 2, nr)

    def rates(Heq):
        W = oracles.herm(Heq) @ np.linalg.inv(Heq @ oracles.herm(Heq) + nr * np.eye(nr))
        return np.log(2) * oracles.downlink_rates(Heq, W / np.linalg.norm(W, axis=1, keepdims=True) / nr**0.5, 1)

    found, slope = zero_forcing_rates(torch.from_numpy(H), nr)
    np.testing.assert_allclose(found, rates(H))
    along = 2 * (slope(torch.from_numpy(weights)).numpy().conj() * change).real.sum((1, 2))
    np.testing.assert_allclose(along, (rates(H + 1e-5 * change) - rates(H - 1e-5 * change)) @ weights / 2e-5, atol=1e-6)


def test_a_plane_wave_is_found_off_the_grid():
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, (3, 50, 1, 1))
    wave = torch.from_numpy(np.exp(1j * (angles[0] + angles[1] * np.arange(3)[:, None] + angles[2] * np.arange(20))))
    np.testing.assert_allclose(strongest_path(wave), wave, atol=1e-6)
