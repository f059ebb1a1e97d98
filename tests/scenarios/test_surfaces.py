"""The physics of a scenario's elements, and several surfaces in one."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.scenarios.geometry import impedances

WAVELENGTH = 299_792_458 / 2.4e9
SIGHT = {"geometry": "exact", "reference_gain_db": None, "rice_factor": np.inf, "blocked": True}
SISO = {"rx_antennas": 1, "tx_antennas": 1, "surface_x": 0, "surface_y": 0, "surface_z": 0}
TWO = {"elements": 8, "surface_positions": [[2, 5, 5], [50, -5, 5]]}


@pytest.mark.parametrize("degrees", [0, 60])
@pytest.mark.parametrize("spacing", [0.25, 0.5])
def test_a_panel_of_apertures_reflects_as_a_plate_of_its_size(degrees, spacing):
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    places = {"tx_position": [-30 * sine, -30 * cosine, 0], "rx_position": [20 * sine, -20 * cosine, 0]}
    ch = tb.Scenario(
        elements=16, surface_rows=4, spacing=spacing, element="aperture", **places, **SIGHT, **SISO
    ).sample(1)
    mirrored = (ch.F @ ch.G.mH).abs().item()
    assert mirrored == pytest.approx(16 * (spacing * WAVELENGTH) ** 2 * cosine / (4 * np.pi * 30 * 20), rel=1e-3)


@pytest.mark.parametrize("keys", [SIGHT, {"geometry": "exact", "subcarriers": 2, "sectors": 2, "uplink": True}])
def test_open_circuited_dipoles_scatter_nothing(keys):
    coupled, plain = (tb.Scenario(elements=8, spacing=0.3, coupling=x, **keys).sample(2) for x in ("dipoles", 0))
    Heq = tb.assess(coupled, 1, 1, np.eye(8)).equivalent(coupled)
    np.testing.assert_allclose(Heq, plain.H, atol=1e-12 * coupled.H.abs().max())


def test_loaded_dipoles_obey_circuit_theory():
    keys = SIGHT | SISO | {"elements": 4, "spacing": 0.3, "tx_position": [-20, -20, 0], "rx_position": [10, -20, 0]}
    coupled, plain = (tb.Scenario(coupling=x, **keys).sample(1)[0] for x in ("dipoles", 0))
    Z, load = impedances(4, 0.3), 1j * np.array([30, -80, 5, 200])
    R, Z = Z[0, 0].real, Z + (2 - 1j * Z[0, 0].imag) * np.eye(4)
    R /= 2 * 0.3  # Without a coupling, dense elements share their power.
    expected = -2 * R * plain.F.numpy() @ np.linalg.solve(Z + np.diag(load), plain.G.mH.resolve_conj().numpy())
    found = tb.assess(coupled, 1, 1, tb.diagonal((load - 50) / (load + 50))).equivalent(coupled)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_the_link_between_two_panels_follows_their_places():
    normals = [[1, -1, 0], [-1, 1, 0]]
    scenario = tb.Scenario(**TWO, surfaces=[3, 5], surface_normals=normals, element="aperture", **SIGHT)
    ch, points = scenario.sample(1)[0], scenario.antennas[2].numpy()
    offsets = points[3:, None] - points[:3]
    distances = np.linalg.norm(offsets, axis=-1)
    gains = np.pi * (offsets @ normals[0]) / 2**0.5 / distances  # The two face each other, so their angles are equal.
    expected = gains * WAVELENGTH / (4 * np.pi * distances) * np.exp(-2j * np.pi * distances / WAVELENGTH)
    assert ch.surfaces == (3, 5)
    np.testing.assert_allclose(ch.between[1, 0], expected, rtol=1e-9)
    assert not tb.Scenario(**TWO, **SIGHT).sample(1).between[1, 0].any()  # The second faces away from the first.


@pytest.mark.parametrize("keys", [{}, {"geometry": "exact", "surface_normals": [[0, -1, 0], [0, 1, 0]]}])
def test_each_surface_has_its_own_path_loss_and_fading(keys):
    scenario = tb.Scenario(**TWO, **keys)
    ch = scenario.sample(2000)
    tx, rx, (first, second) = np.array([0, 0, 1.5]), np.array([50, 0, 1.5]), np.array(TWO["surface_positions"])
    links = [ch.G[..., :4], ch.G[..., 4:], ch.F[..., :4], ch.F[..., 4:], ch.between[1, 0]]
    offsets = [first - tx, second - tx, first - rx, second - rx, first - second]
    powers = [
        link.abs().square().mean().item() * (offset @ offset) for link, offset in zip(links, offsets, strict=True)
    ]
    np.testing.assert_allclose(powers, 10**-2.8, rtol=0.03)
    scattered = [(link - link.mean(0))[:, 0, 0] for link in links]
    assert (torch.stack(scattered).corrcoef() - torch.eye(5)).abs().max() < 0.1
    assert torch.equal(scenario.sample(2, first=5).between[1, 0], ch[5:7].between[1, 0])


@pytest.mark.parametrize(
    ("keys", "released"),
    [
        (
            {},
            [
                -3.9170523091e-05 + 1.6415401954e-05j,
                4.2165563866e-02 - 4.1127638087e-03j,
                5.5166294663e-03 + 6.3412233743e-03j,
                6.6236261873e-04 - 3.6447734975e-04j,
            ],
        ),
        (
            {"geometry": "exact", "surface_normals": [[1, -1, 0], [-1, -2, 0]]},
            [
                -3.9170523091e-05 + 1.6415401954e-05j,
                -5.8091706922e-03 - 3.1585715607e-04j,
                1.6452606970e-03 + 2.3505280528e-03j,
                8.9087134818e-05 - 1.2189054654e-04j,
            ],
        ),
    ],
)
def test_several_transmitters_and_surfaces_keep_their_seeds(keys, released):
    places = {"tx_positions": [[0, 0, 1.5], [90, 0, 2]], "surface_positions": [[5, 9, 5], [50, 5, 5]]}
    ch = tb.Scenario(users=2, rx_antennas=1, tx_antennas=1, elements=4, **places, **keys).sample(2, seed=7)
    np.testing.assert_allclose([link.sum() for link in (ch.H, ch.F, ch.G, ch.between[1, 0])], released, rtol=1e-9)


def test_users_subcarriers_and_the_uplink_go_with_several_surfaces():
    keys = {
        "elements": 6,
        "surface_positions": [[2, 5, 5], [20, 5, 5], [50, 5, 5]],
        "users": 2,
        "taps": 2,
        "subcarriers": 3,
    }
    down, up = (tb.Scenario(**keys, uplink=uplink).sample(2) for uplink in (False, True))
    assert set(down.between) == {(1, 0), (2, 0), (2, 1)} and down.between[1, 0].shape == (2, 3, 2, 2)
    theta = np.diag(np.exp(1j * np.arange(6)))
    np.testing.assert_allclose(
        oracles.equivalent(up, theta), oracles.equivalent(down, theta).swapaxes(-1, -2), atol=1e-18
    )
    assert not tb.Scenario(**keys, between=[]).sample(1).between


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"element": "aperture"}, "set geometry=exact"),
        ({"element": "patch", "geometry": "exact"}, "choose from isotropic, aperture"),
        ({"element": "aperture", "geometry": "exact", "coupling": "dipoles"}, "makes the elements dipoles"),
        ({"between": [[1, 0]]}, "needs surface_positions"),
        (TWO | {"elements": 9}, "do not split evenly"),
        (TWO | {"surfaces": [2, 2, 4]}, "3 surfaces for 2 surface_positions"),
        (TWO | {"surface_x": 20}, "cannot move one"),
        (TWO | {"coupling": 0.5}, "that of one surface"),
        (TWO | {"between": [[1, 0], [0, 1]]}, "cycle"),
        (TWO | {"surface_normals": [[0, 1, 0]] * 2}, "set geometry=exact"),
        (TWO | {"geometry": "exact", "surface_rows": 8}, "do not fill"),
    ],
)
def test_mistakes(keys, message):
    with pytest.raises(ValueError, match=message):
        tb.Scenario(**keys)
