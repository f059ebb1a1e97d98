"""The exact geometry, against the closed forms of array theory and against plain NumPy."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
import torch
import yaml

import torchbdris as tb
from tests import oracles
from tests.places import SIGHT, C, distances, exact

SINGLE = {"rx_antennas": 1, "tx_antennas": 1, "blocked": True, **SIGHT}
ORIGIN = {"surface_x": 0, "surface_y": 0, "surface_z": 0}


def far(azimuth, elevation=0.0, distance=1e4):
    """In front of a surface at the origin, by the angles from its normal."""
    azimuth, elevation = np.broadcast_arrays(azimuth, elevation)
    parts = np.cos(elevation) * np.sin(azimuth), -np.cos(elevation) * np.cos(azimuth), np.sin(elevation)
    return distance * np.stack(parts, -1)


def test_where_the_antennas_stand():
    step = 0.3 * C / 28e9
    tx, rx, surface = exact(frequency="28GHz", elements=6, surface_rows=2, spacing=0.3, rx_antennas=2).antennas
    offsets = [[x, 0, z] for z in (0.5, -0.5) for x in (-1, 0, 1)]
    np.testing.assert_allclose(surface, [50, 5, 5] + step * np.array(offsets))
    np.testing.assert_allclose(rx, [[50, -C / 28e9 / 4, 1.5], [50, C / 28e9 / 4, 1.5]])
    assert tx.shape == (4, 3) and tx.mean(0).tolist() == pytest.approx([0, 0, 1.5])


@pytest.mark.parametrize("normal", [(1, 0, 0), (0, 0, -2), (-1, 2, 0.5)])
def test_turning_is_rigid(normal):
    keys = {"elements": 12, "surface_rows": 3}
    plain, (tx, rx, rotated) = exact(**keys).antennas[2], exact(**keys, surface_normal=normal, tx_axis=normal).antennas
    np.testing.assert_allclose(distances(rotated, rotated), distances(plain, plain), atol=1e-12)
    np.testing.assert_allclose((rotated - rotated[0]).numpy() @ normal, 0, atol=1e-12)
    np.testing.assert_allclose(tx[1] - tx[0], C / 2.4e9 / 2 * np.divide(normal, np.linalg.norm(normal)), atol=1e-12)
    assert rotated[0, 2] == rotated[3, 2] and rx[0, 0] == rx[1, 0]


@pytest.mark.parametrize("uplink", [False, True])
def test_the_line_of_sight_is_that_of_each_pair_at_each_frequency(uplink):
    users = {"user_positions": [[50, 4.5, 5], [20, -3, 1]], "rx_antennas": 2, "uplink": uplink}
    scenario = exact(
        elements=12, surface_rows=3, subcarriers=4, bandwidth="200MHz", reference_gain_db=None, **users, **SIGHT
    )
    ch, (tx, rx, surface) = scenario.sample(2), scenario.antennas
    frequencies = 2.4e9 + 5e7 * np.array([-1.5, -0.5, 0.5, 1.5])
    np.testing.assert_allclose(ch.frequencies, frequencies)
    for link, d in ((ch.F, distances(rx, surface)), (ch.G.mH, distances(surface, tx))):
        friis = C / 2.4e9 / (4 * np.pi * d) * np.exp(-2j * np.pi * d * frequencies[:, None, None] / C)
        np.testing.assert_allclose(oracles.array(link[1]), friis, rtol=1e-10)


def test_the_beam_of_a_planar_array():
    """The half-power width of N elements is 0.886 λ / (N d cos θ) (Balanis, chapter 6)."""
    aim, angles = np.radians(25), np.radians(np.linspace(-12, 12, 1201))
    keys = {"elements": 16 * 32, "surface_rows": 16, "tx_position": far(-0.7, 0.2), **ORIGIN, **SINGLE}
    best = tb.solve(exact(**keys, rx_position=far(aim)).sample(1), 1e12, 1, group_size=1, starts=1)
    for places, width in ((far(aim + angles), 0.886 / (16 * np.cos(aim))), (far(aim, angles), 0.886 / 8)):
        beam = best.equivalent(exact(**keys, user_positions=places).sample(1)).abs().square().flatten().numpy()
        assert abs(angles[beam.argmax()]) < 4e-4
        assert np.ptp(angles[beam > beam.max() / 2]) == pytest.approx(width, rel=0.015)


def test_a_plain_surface_is_a_mirror():
    angles = np.radians(np.arange(-80, 81))
    ch = exact(
        elements=64,
        surface_rows=4,
        tx_position=far(np.radians(-35), distance=500),
        user_positions=far(angles),
        **ORIGIN,
        **SINGLE,
    )
    assert np.degrees(angles[abs(oracles.equivalent(ch.sample(1), np.eye(64))).argmax()]) == pytest.approx(35)


@pytest.mark.parametrize("group_size", [1, None])
def test_the_gain_grows_as_the_square_in_the_far_field(group_size):
    for side in (2, 4, 16):
        places = {"tx_position": far(-0.4, distance=300), "rx_position": far(0.9, 0.1, 200)}
        ch = exact(elements=side**2, surface_rows=side, **places, **ORIGIN, **SINGLE).sample(1)
        gain = tb.solve(ch, 1e12, 1, group_size=group_size).equivalent(ch).abs().square().item()
        assert gain == pytest.approx(side**4 * 10**-5.6 / (300 * 200) ** 2, rel=1e-4)


def test_the_rank_grows_as_a_user_comes_closer():
    """Two parallel apertures have about `Lₜ Lᵣ / λd` modes (Miller, Applied Optics, 2000)."""
    wavelength = C / 28e9
    keys = {"frequency": "28GHz", "reference_gain_db": None, "elements": 256, "rx_antennas": 128, "rx_axis": [1, 0, 0]}
    for modes in (0.01, 2, 4, 8):
        place = [0, -128 * 64 * wavelength / modes, 0]
        values = torch.linalg.svdvals(exact(**keys, rx_position=place, **ORIGIN, **SIGHT).sample(1).F[0]).square()
        assert (values > 0.5 * values[0]).sum() == max(modes, 1)


def test_the_scattered_part_has_the_sinc_correlation():
    scenario = exact(elements=6, surface_rows=2, spacing=0.3, rice_factor=0)
    ch, (tx, rx, surface) = scenario.sample(4000), scenario.antennas
    expected = np.sinc(2 * distances(surface, surface) * 2.4e9 / C)
    for link, ends in ((ch.F, rx), (ch.G, tx)):
        rows = (link.numpy() * distances(ends, surface) * 10**1.4).reshape(-1, 6) / (2 * 0.3)  # Dense elements share.
        np.testing.assert_allclose(rows.conj().T @ rows / len(rows), expected, atol=0.03)
    assert ch.H.abs().square().mean() == pytest.approx(10**-2.8 * 50**-3.75, rel=0.02)


def test_the_rice_factor_splits_the_power():
    F, sight = exact(elements=4).sample(4000).F, exact(elements=4, **SIGHT).sample(1).F
    np.testing.assert_allclose(F.mean(0) / sight[0], 0.75**0.5, atol=0.03)
    np.testing.assert_allclose(F.var(0) / sight[0].abs().square(), 0.25, atol=0.02)


def test_the_first_tap_arrives_with_the_line_of_sight():
    scenario = exact(elements=1, rx_antennas=1, tx_antennas=1, taps=2, subcarriers=8)
    ch, (tx, rx, surface) = scenario.sample(3), scenario.antennas
    for link, ends in ((ch.H, (rx, tx)), (ch.F, (rx, surface)), (ch.G.conj(), (tx, surface))):
        early = oracles.array(link)[..., 0, 0] * np.exp(2j * np.pi * ch.frequencies.numpy() * distances(*ends) / C)
        taps = abs(np.fft.ifft(early))
        assert taps[:, :2].min() > 1e8 * taps[:, 2:].max()


def test_a_realisation_depends_on_its_seed_and_index_alone():
    scenario = exact(elements=64, surface_rows=8, users=3)
    whole = scenario.sample(40, seed=1)
    for first, count in ((17, 20), (5, 1)):
        np.testing.assert_allclose(scenario.sample(count, seed=1, first=first).F, whole.F[first : first + count])


def test_the_papers_geometry_keeps_its_seeds():
    ch = tb.Scenario(users=2, rx_antennas=1, tx_antennas=1, elements=2, taps=2, subcarriers=2).sample(2, seed=7)
    released = [
        3.1144646014e-06 + 6.3643643443e-05j,
        4.8674885081e-02 - 2.2295910009e-02j,
        1.0816060590e-03 + 1.7958629880e-03j,
    ]
    np.testing.assert_allclose([link.sum() for link in (ch.H, ch.F, ch.G)], released, rtol=1e-9)


def test_the_surface_moves_with_gradients():
    def rate(x):
        return tb.solve(
            exact(elements=4, surface_rows=2, surface_x=x).sample(1), 1e-3, 8e-14, tolerance=1e-12
        ).rate.sum()

    x = torch.tensor(47.0, dtype=torch.float64, requires_grad=True)
    rate(x).backward()
    assert x.grad == pytest.approx((rate(47 + 1e-5) - rate(47 - 1e-5)).item() / 2e-5, rel=1e-3)


def test_one_sector_gives_nothing_behind_it():
    ch = exact(elements=8, rx_antennas=1, user_positions=[[50, 0, 1], [50, 9, 1]]).sample(2)
    assert ch.F[:, 0].all() and not ch.F[:, 1].any()
    assert not exact(elements=8, surface_normal=[0, 1, 0]).sample(2).G.any()


def test_two_sectors_with_groups_of_two_are_a_star_surface():
    """Each cell can then send all of its power through, or split it between the sides."""
    keys = {"surface_rows": 2, "tx_position": far(0.3, distance=30), **ORIGIN, **SINGLE}
    front = exact(elements=8, rx_position=[5, -20, 1], **keys).sample(1)
    scenario = exact(elements=16, sectors=2, user_positions=[[5, -20, 1], [5, 20, 1]], **keys)
    both = scenario.sample(1)
    assert torch.equal(scenario.antennas[2][::2], scenario.antennas[2][1::2])
    np.testing.assert_allclose(both.F[0], np.kron(front.F[0], np.eye(2)))
    np.testing.assert_allclose(both.G[0], np.kron(front.G[0], [1, 0]))
    behind, best = tb.Channel(None, both.F[:, 1:], both.G), np.log2(1 + 1e12 * abs(front.F * front.G).sum().item() ** 2)
    assert tb.solve(behind, 1, 1e-12, group_size=2).rate == pytest.approx(best, abs=1e-3)
    assert tb.solve(behind, 1, 1e-12, group_size=1).rate == 0


def test_dipoles_have_the_textbook_impedances():
    S = exact(elements=2, spacing=0.25, coupling="dipoles").sample(1).coupling.numpy()
    Z = 50 * np.linalg.solve(np.eye(2) - S, np.eye(2) + S)
    np.testing.assert_allclose(Z[0], [73.1 + 2, 40.8 - 28.3j], atol=0.08)
    S = np.load(oracles.PHYSICAL / "coupled_dipoles_2x2_m16.npz")["S"]
    two_faces = exact(elements=32, sectors=2, spacing=0.25, coupling="dipoles").sample(1).coupling
    np.testing.assert_allclose(two_faces, np.kron(S, np.eye(2)), atol=1e-3)


def test_dipoles_carry_the_link_of_their_impedances():
    keys = {"elements": 6, "spacing": 0.2, **SIGHT}
    ch, bare = exact(coupling="dipoles", **keys).sample(1), exact(**keys).sample(1)
    Z = 50 * np.linalg.solve(np.eye(6) - ch.coupling.numpy(), np.eye(6) + ch.coupling.numpy())
    ohms = 2 * np.sqrt(50 * (Z[0, 0].real - 2) / (2 * 0.2))  # Without a coupling, dense elements share their power.
    wired = tb.Channel.from_impedances(None, ohms * bare.F, ohms * bare.G.mH, Z)
    for name in ("F", "G", "coupling"):
        np.testing.assert_allclose(getattr(ch, name), getattr(wired, name), rtol=1e-9)


@pytest.mark.parametrize("rice_factor", [0, float("inf")])
def test_a_denser_row_catches_no_more_power(rice_factor):
    """A row of four wavelengths has nine modes or so. Without the coupling, the power would grow as the count."""

    def caught(elements):
        keys = {"rx_position": far(0.3), "rice_factor": rice_factor, **ORIGIN}
        ch = exact(elements=elements, spacing=4 / elements, coupling="dipoles", **keys).sample(200)
        S, F = ch.coupling.numpy(), ch.F.numpy().reshape(-1, elements) * 1e4 * 10**1.4
        return np.mean(np.sum(F @ np.linalg.inv(np.eye(elements) - oracles.herm(S) @ S) * F.conj(), 1).real)

    powers = np.array([caught(elements) for elements in (8, 16, 64)])
    assert powers.min() > 7 and powers.max() < 14


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        *(({name: value}, f"{name}=.*set geometry=exact") for name, value in [
            ("frequency", "2.4GHz"), ("surface_rows", 1), ("spacing", 0.5), ("sectors", 1), ("tx_axis", [1, 0, 0]),
            ("rx_axis", [1, 0, 0]), ("surface_normal", [1, 0, 0]), ("coupling", "dipoles"), ("reference_gain_db", None),
        ]),
        ({"geometry": "real"}, "choose from paper, exact"),
        *((keys | {"geometry": "exact"}, message) for keys, message in [
            ({"coupling": 0.5}, "use coupling='dipoles'"),
            ({"coupling": "dipole"}, "choose from dipoles"),
            ({"coupling": "dipoles", "surface_rows": 2}, "one row"),
            ({"surface_rows": 3}, "do not fill surface_rows=3"),
            ({"elements": 6, "surface_rows": 2, "sectors": 2}, "sectors=2"),
            ({"sectors": 3}, "or 2, for both sides"),
            ({"frequency": 28}, "28GHz"),
            ({"spacing": "6cm"}, "in wavelengths"),
            ({"surface_normal": [0, 0, 0]}, "cannot be zero"),
            ({"tx_axis": "y"}, "tx_axis must be"),
        ]),
    ],
)  # fmt: skip
def test_keys_that_do_not_fit_are_named(keys, message):
    with pytest.raises(ValueError, match=message):
        tb.Scenario(**keys)


@pytest.mark.parametrize(
    ("scenario", "message"), [(tb.Scenario(), "geometry=exact"), (exact(users=2), "user_positions")]
)
def test_antennas_without_a_place(scenario, message):
    with pytest.raises(ValueError, match=message):
        _ = scenario.antennas


@pytest.mark.parametrize("gigahertz", [2.4, 5.8, 28])
def test_the_path_loss_follows_a_frequency_that_is_given(gigahertz):
    usual = tb.Scenario(geometry="exact", elements=1, rx_antennas=1, rice_factor=np.inf)
    distance, wavelength = np.hypot(5, 3.5), C / (gigahertz * 1e9)
    given = tb.Scenario(geometry="exact", elements=1, rx_antennas=1, rice_factor=np.inf, frequency=f"{gigahertz}GHz")
    swept = dataclasses.replace(copy.deepcopy(pickle.loads(pickle.dumps(usual))), frequency=gigahertz * 1e9)
    for scenario in (given, swept):
        assert scenario.sample(1).F.abs().item() == pytest.approx(wavelength / (4 * np.pi * distance))
    for scenario in (usual, dataclasses.replace(usual, power=1), dataclasses.replace(given, reference_gain_db=-28)):
        assert scenario.sample(1).F.abs().item() == pytest.approx(10**-1.4 / distance)


@pytest.mark.parametrize("rows", [1, 4])
def test_a_denser_surface_of_one_size_catches_no_more(rows):
    def gain(density):
        sizes = {
            "elements": 4 * density * (rows * density if rows > 1 else 1),
            "surface_rows": rows * density if rows > 1 else 1,
        }
        ch = exact(spacing=0.5 / density, **sizes, **SIGHT, rx_antennas=1, tx_antennas=1).sample(1)
        return (ch.F * ch.G).abs().sum().item()

    assert gain(4) == pytest.approx(gain(1), rel=1e-3)


def test_the_preset_has_its_user_in_the_near_field():
    keys = yaml.safe_load((oracles.ROOT / "conf/scenario/near_field.yaml").read_text())
    del keys["defaults"]
    scenario = tb.Scenario(**keys)
    _, rx, surface = scenario.antennas
    assert scenario.frequency == 28e9
    assert distances(rx, surface).max() < 0.25 * 2 * distances(surface, surface).max() ** 2 * 28e9 / C
    fields = yaml.safe_load(yaml.safe_dump(dataclasses.asdict(scenario)))
    assert tb.Scenario(**fields) == scenario == pickle.loads(pickle.dumps(scenario))


@pytest.mark.parametrize(
    "keys", [{"surface_rows": 2, "sectors": 2, "users": 2, "taps": 2, "subcarriers": 2}, {"coupling": "dipoles"}]
)
def test_the_default_device_changes_no_channel(keys):
    expected = tb.Scenario(geometry="exact", elements=8, **keys).sample(2)
    with torch.device("meta"):
        channel = tb.Scenario(geometry="exact", elements=8, **keys).sample(2)
    assert all(torch.equal(getattr(channel, name), getattr(expected, name)) for name in "HFG")
