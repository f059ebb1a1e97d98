import dataclasses
import pickle

import numpy as np
import pytest
import torch
import yaml

import torchbdris as tb
from tests import oracles


def mean_power(link):
    return link.abs().square().mean().item()


def test_path_loss_and_noise():
    scenario = tb.Scenario(surface_x=30, elements=16)
    ch = scenario.sample(3000)
    assert mean_power(ch.H) == pytest.approx(10**-2.8 * 50**-3.75, rel=0.02)
    assert mean_power(ch.F) == pytest.approx(10**-2.8 / (20**2 + 5**2 + 3.5**2), rel=0.01)
    assert mean_power(ch.G) == pytest.approx(10**-2.8 / (30**2 + 5**2 + 3.5**2), rel=0.01)
    assert scenario.noise == pytest.approx(7.962143e-14, rel=1e-6, abs=0)


@pytest.mark.parametrize("factor", [0, 3, float("inf")])
def test_rician_fourth_moment(factor):
    F = tb.Scenario(rice_factor=factor).sample(300).F
    sight = 1 - 1 / (1 + factor)
    assert mean_power(F.square()) / mean_power(F) ** 2 == pytest.approx(2 - sight**2, rel=0.02)


def test_a_realisation_depends_on_its_seed_and_index_alone():
    scenario = tb.Scenario()
    whole = scenario.sample(70, seed=1)
    assert torch.equal(scenario.sample(30, seed=1, first=33).G, whole.G[33:63])
    assert not torch.equal(scenario.sample(70, seed=2).G, whole.G)
    blocked = tb.Scenario(blocked=True).sample(70, seed=1)
    assert torch.equal(blocked.F, whole.F)
    assert not blocked.H.any()


def test_the_presets():
    paper, published = (
        yaml.safe_load((oracles.ROOT / f"conf/scenario/{name}.yaml").read_text()) for name in ("paper", "published")
    )
    assert tb.Scenario(**paper) == tb.Scenario()
    del published["defaults"]
    scenario = tb.Scenario(**paper | published)
    rate = tb.solve(scenario.sample(100), scenario.power, scenario.noise).rate.mean()
    assert rate == pytest.approx(19.5, abs=0.25)


def test_a_scenario_is_plain_data():
    scenario = tb.Scenario(bandwidth="1MHz")
    fields = yaml.safe_load(yaml.safe_dump(dataclasses.asdict(scenario)))
    assert tb.Scenario(**fields) == scenario == pickle.loads(pickle.dumps(scenario)) and fields["users"] == 1


def test_estimation_error_variance():
    ch = tb.Scenario().sample(500)
    noisy = tb.noisy_estimate(ch, 0.5)
    for name in "HFG":
        truth = getattr(ch, name)
        assert mean_power(getattr(noisy, name) - truth) / mean_power(truth) == pytest.approx(0.5, rel=0.05)
    np.testing.assert_array_equal(tb.noisy_estimate(ch, 0).F, ch.F)


@pytest.mark.parametrize(
    "options",
    [
        {"elements": 0},
        {"elements": 2.5},
        {"rice_factor": -1},
        {"tx_position": [1, 2]},
        {"blocked": "no"},
        {"surface_x": "far"},
    ],
)
def test_bad_parameters_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tb.Scenario(**options)


def test_users_at_given_places_have_their_own_path_loss():
    places = [[20, 0, 1.5], [80, 0, 1.5]]
    powers = tb.Scenario(elements=4, rx_antennas=2, user_positions=places).sample(4000).H.abs().square().mean((0, 2))
    np.testing.assert_allclose(powers, 10**-2.8 * np.repeat([20.0, 80.0], 2) ** -3.75, rtol=0.05)


def test_a_wideband_link_has_its_taps_and_no_more():
    ch = tb.Scenario(elements=4, taps=3, subcarriers=8).sample(5)
    for link in (ch.H, ch.F, ch.G.conj()):
        profile = (abs(np.fft.ifft(link.numpy(force=True), axis=1)) ** 2).mean((0, 2, 3))
        assert (profile[:3] > 1e20 * profile[3:].max()).all()


def test_threads_change_no_draw():
    alone = tb.Scenario().sample(1000, seed=4, first=7)
    torch.set_num_threads(2)
    together = tb.Scenario().sample(1000, seed=4, first=7)
    assert all(torch.equal(getattr(alone, name), getattr(together, name)) for name in "HFG")
