"""The plane waves of a large panel have the correlation of the closed form."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from torchbdris.scenarios import geometry


@pytest.fixture
def always_waves(monkeypatch):
    monkeypatch.setattr(geometry, "_MOST_CELLS_FOR_ROOT", 0)
    monkeypatch.setattr(geometry, "_WAVE_COST", 0)
    monkeypatch.setattr(geometry, "plane_waves", geometry.plane_waves.__wrapped__)


@pytest.mark.parametrize(
    ("rows", "columns", "spacing"), [(1, 40, 0.3), (5, 9, 0.5), (9, 5, 0.1), (7, 1, 1.2), (6, 6, 1)]
)
def test_the_covariance_is_the_sinc_of_the_distance(rows, columns, spacing, always_waves):
    waves = geometry.plane_waves(rows, columns, spacing)
    fields = waves.field(torch.eye(waves.count, dtype=torch.complex128)).numpy()
    points = np.indices((rows, columns)).reshape(2, -1).T * spacing
    expected = np.sinc(2 * np.linalg.norm(points[:, None] - points, axis=-1))
    np.testing.assert_allclose(fields.T @ fields.conj(), expected, atol=1e-11)


def test_both_ways_give_a_scenario_the_same_distribution(request):
    places = [[50, 0, 5], [50, 10, 5]]
    keys = {"elements": 12, "surface_rows": 2, "sectors": 2, "spacing": 0.2, "rice_factor": 0, "user_positions": places}
    scenario = tb.Scenario(geometry="exact", rx_antennas=1, tx_antennas=1, taps=2, subcarriers=2, **keys)

    def covariance():
        channel = scenario.sample(6000)
        links = torch.cat([x.flatten(1) / x.abs().square().mean().sqrt() for x in (channel.F.sum(2), channel.G)], 1)
        return links.mT @ links.conj() / len(links)

    by_root = covariance()
    request.getfixturevalue("always_waves")
    assert 0 < (covariance() - by_root).abs().max() < 0.15 < by_root.triu(1).abs().max()


def test_a_large_panel_needs_no_decomposition_and_no_square_matrix(monkeypatch):
    monkeypatch.setattr(geometry, "correlation_root", None)
    monkeypatch.setattr("torchbdris.scenarios.scenario._MOST_EXTRA_DRAWS", 150_000)
    keys = {"geometry": "exact", "elements": 2048, "tx_positions": [[0, 0, 1.5], [9, 0, 1.5]]}
    scenario = tb.Scenario(surface_rows=32, **keys)
    whole, last = scenario.sample(5), scenario.sample(1, first=4)
    torch.testing.assert_close(whole[4:].G, last.G, rtol=1e-9, atol=0)
    assert whole.frequencies == last.frequencies and tb.Scenario(**keys).sample(1).G.shape == (1, 8, 2048)
