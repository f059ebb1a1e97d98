"""`tb.raytrace`, against Friis, a two-ray model, and Sionna's own response."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.commands import table
from tests.manual import TRACED, run_example
from tests.places import SIGHT, C, distances, exact
from torchbdris.raytracing.scenes import walls

pytestmark = pytest.mark.slow
rt = pytest.importorskip("sionna.rt", exc_type=ModuleNotFoundError)

FEW = {"samples_per_src": 20_000}
FREE = {"reference_gain_db": None, **SIGHT}
STREET = {
    "frequency": "3.5GHz",
    "tx_position": [-25, 1, 8],
    "surface_x": 5,
    "surface_y": 7,
    "rx_position": [12, -4, 1.5],
}


@pytest.fixture(scope="module")
def street():
    return rt.load_scene(rt.scene.simple_street_canyon)


def error(link, expected):
    link, expected = (oracles.array(torch.as_tensor(each)) for each in (link, expected))
    return np.linalg.norm(link - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("keys", "resolution"),
    [
        ({}, "25cm"),
        ({"frequency": "28GHz", "rx_position": [50.1, 4.7, 5], "subcarriers": 3, "bandwidth": 4e8}, 10),
        ({"user_positions": [[48, 2, 1], [52, 8, 1]], "sectors": 2}, 0),
        ({"user_positions": [[48, 2, 1], [52, 8, 1]], "surface_normal": [-1, -2, -0.5]}, 10),
        ({"uplink": True, "tx_antennas": 40}, 0),
        ({"spacing": 0.2}, "25cm"),
        ({"element": "aperture", "spacing": 0.4, "user_positions": [[48, 2, 1], [52, 8, 1]], "sectors": 2}, 10),
    ],
)
def test_free_space_is_the_exact_link(keys, resolution):
    scenario = exact(**{"elements": 12, "surface_rows": 2, "rx_antennas": 2, "tx_antennas": 2} | FREE | keys)
    expected, (tx, rx, surface) = scenario.sample(1)[0], scenario.antennas
    shared = {key: keys[key] for key in ("subcarriers", "bandwidth", "sectors", "element") if key in keys}
    ch = tb.raytrace(
        rt.load_scene(), tx, rx, surface, frequency=scenario.frequency, resolution=resolution, **shared, **FEW
    )
    assert ch.batch_shape == expected.batch_shape and torch.equal(ch.frequencies.ravel(), expected.frequencies.ravel())
    d, frequencies = distances(rx, tx), ch.frequencies.numpy().reshape(-1, 1, 1)
    friis = C / scenario.frequency / (4 * np.pi * d) * np.exp(-2j * np.pi * d * frequencies / C)
    assert max(error(ch.F, expected.F), error(ch.G, expected.G), error(ch.H, friis)) < 1e-5


def test_devices_that_stand_apart_do_not_cooperate():
    scenario = exact(elements=4, rx_antennas=2, tx_antennas=2, user_positions=[[48, 2, 1], [52, 3, 1]], **FREE)
    tx, rx, surface = scenario.antennas

    def traced(tx, rx, **system):
        return tb.raytrace(rt.load_scene(), tx, rx, surface, frequency=scenario.frequency, **system, **FEW)

    ch = traced(tx, rx, subcarriers=2, bandwidth="1MHz")
    assert (ch.users, ch.transmitters, ch.uplink, ch.subcarriers) == ((2, 2), None, False, 2)
    best = tb.solve(ch, 1, scenario.noise, starts=1)
    assert best.theta.shape == (4, 4) and best.user_rates.shape == (2,)
    assert traced(rx, tx, uplink=True).users == (2, 2) and traced(tx, rx, users=[4]).users == (4,)
    rows = torch.cartesian_prod(torch.arange(2.0), torch.zeros(1), torch.arange(16.0)) * C / scenario.frequency / 2
    assert traced(tx[0] + rows, rx).transmitters is None  # One panel, whose rows are 7.5 wavelengths long.


def test_a_traced_map_gains_from_apertures(cli, no_plots):
    line = "coverage scene=simple_reflector scenario.elements=4 scenario.surface_rows=2 trace.samples_per_src=1000"
    line += " area.x=[49,51] area.y=[3,4] area.step=1 scenario.rx_position=[50,0,5] scenario.tx_position=[50,-40,5]"
    gains = []
    for element in ("isotropic", "aperture"):
        cli(f"{line} scenario.element={element} hydra.run.dir={element}")
        gains.append([float(row["rate_full"]) - float(row["rate_none"]) for row in table(f"{element}/coverage.csv")])
    assert (np.diff(gains, axis=0) > 0).all()


def test_a_metal_floor_gives_the_two_ray_link():
    """A vertical antenna's image in a perfect conductor has the same sign."""
    scene, mirror = rt.load_scene(rt.scene.simple_reflector), np.array([1, 1, -1])
    places = {"tx_position": [-2, 0, 3], "surface_x": 2, "surface_y": 0.1, "surface_z": 3, "rx_position": [0, 0, 4]}
    tx, rx, surface = exact(elements=9, surface_rows=3, surface_normal=[-1, 0, 0], **places).antennas
    rays = distances(surface, tx), distances(surface, tx * torch.from_numpy(mirror))
    expected = sum(C / 2.4e9 / (4 * np.pi * d) * np.exp(-2j * np.pi * d * 2.4e9 / C) for d in rays)
    assert error(tb.raytrace(scene, tx, rx, surface, frequency=2.4e9, **FEW).G.mH, expected) < 1e-3


def by_sionna(scene, sources, targets, frequencies, **options):
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.add([rt.Transmitter(f"t{index}", point) for index, point in enumerate(sources.tolist())])
    scene.add([rt.Receiver(f"r{index}", point) for index, point in enumerate(targets.tolist())])
    response = rt.PathSolver()(scene, **options).cfr(frequencies, normalize_delays=False, out_type="numpy")
    scene.remove([*scene.transmitters, *scene.receivers])
    return response.reshape(len(targets), len(sources), -1).transpose(2, 0, 1)


@pytest.mark.parametrize("options", [{}, {"diffraction": True, "max_depth": 1}])
def test_a_street_is_sionnas_own_response(street, options):
    """Two sectors together hear every ray. Sionna's diffraction is not quite reciprocal, so it starts where we do."""
    tx, rx, surface = exact(elements=8, surface_rows=2, sectors=2, tx_antennas=2, rx_antennas=2, **STREET).antennas
    options = options | {"samples_per_src": 200_000, "refraction": False}
    offsets, cells = np.array([-5e6, 5e6]), surface[::2]
    expected = [by_sionna(street, *ends, offsets, **options) for ends in ((tx, rx), (rx, cells), (tx, cells))]
    for resolution, most in ((0, 2e-3), (0.25, 2e-2)):
        ch = tb.raytrace(
            street, tx, rx, surface, sectors=2, subcarriers=2, bandwidth=2e7, resolution=resolution, **options
        )
        F, G = (link.unflatten(-1, (-1, 2)).sum(-1) for link in (ch.F, ch.G))
        assert max(map(error, (ch.H, F.mT, G.mH), expected)) < most


def test_a_batch_of_receivers_and_one_that_nothing_reaches(street):
    tx, rx, surface = exact(elements=4, **STREET).antennas
    shifts = torch.tensor([[[0, 0, 0], [3, 1, 0]], [[-9, -15, 0], [1, 2, 0]]])[..., None, :]
    ch = tb.raytrace(street, tx, rx + shifts, surface, refraction=False, **FEW)
    one = tb.raytrace(street, tx.numpy(), (rx + shifts[0, 1]).tolist(), surface, refraction=False, **FEW)
    assert ch.batch_shape == (2, 2) and error(ch.F[0, 1], one.F) < 1e-4 and error(ch.H[0, 1], one.H) < 1e-4
    assert (tb.solve(ch, 0.1, 8e-14).rate > 0).tolist() == [[True, True], [False, True]]
    assert not tb.raytrace(street, tx, rx + shifts[1, 0], surface, refraction=False, **FEW).F.any()


@pytest.mark.parametrize("options", [{"frequency": "28GHz"}, {}, {"frequency": "900THz"}, {"max_depth": -1}])
def test_the_scene_is_left_as_it_was(options):
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.add([rt.Transmitter("source", [1, 2, 3]), rt.Receiver("0", [4, 5, 6])])
    scene.rx_array = rt.PlanarArray(num_rows=2, num_cols=2, pattern="dipole", polarization="VH")
    scene.radio_materials["brick"].conductivity = 0.123

    def state():
        constants = {name: (x.conductivity[0], x.relative_permittivity[0]) for name, x in scene.radio_materials.items()}
        radios = scene.transmitters, scene.receivers, scene.tx_array, scene.rx_array
        return constants, radios, scene.frequency[0], scene.bandwidth[0], scene.objects

    before, antennas = state(), exact(elements=2, **STREET).antennas
    if options in ({}, {"frequency": "28GHz"}):
        assert tb.raytrace(scene, *antennas, **options, **FEW).frequencies == (28e9 if options else 3.5e9)
    else:
        with pytest.raises(ValueError, match="frequency|max_depth"):
            tb.raytrace(scene, *antennas, **options)
    assert state() == before


def test_the_materials_follow_the_frequency(street):
    tuned, antennas = rt.load_scene(rt.scene.simple_street_canyon), exact(elements=2, **STREET).antennas
    tuned.frequency = 28e9
    assert error(tb.raytrace(street, *antennas, frequency=28e9, **FEW).H, tb.raytrace(tuned, *antennas, **FEW).H) < 1e-4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scene": "munic"}, "nearest is 'munich'"),
        ({"scene": 3}, "a name or a path"),
        ({"receivers": [[1, 2]]}, r"receivers must be real positions"),
        ({"transmitter": [0, np.nan, 0]}, "finite"),
        ({"transmitter": torch.ones(3, requires_grad=True)}, "no gradient"),
        ({"receivers": [0, 0, 1]}, "different positions"),
        ({"surface": [[5, 5, 5]] * 2}, "pass sectors=2"),
        ({"sectors": 2}, "twice in a row"),
        ({"surface": [[5, 5, 5], [6, 5, 5], [5, 6, 5], [5, 5, 6]]}, "one plane"),
        ({"surface_normal": [1, 0, 0]}, "not in a plane that faces"),
        ({"transmitter": [0, 5, 1]}, "which side is the front"),
        ({"bandwidth": 1e6}, "needs their number"),
        ({"depth": 2}, "nearest is 'max_depth'"),
        ({"synthetic_array": True}, "resolution"),
    ],
)
def test_mistakes(street, changes, message):
    given = {"scene": street, "transmitter": [0, 0, 1], "receivers": [9, 0, 1], "surface": [[5, 5, 5], [6, 5, 5]]}
    with pytest.raises(ValueError, match=message):
        tb.raytrace(**given | changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [('<shape type="mine"/>', "can load code"), ('<include filename="a.xml"/>', "can load code"), ("<", "damaged")],
)
def test_a_scene_file_names_no_code(tmp_path, text, message):
    (tmp_path / "own.xml").write_text(f'<scene version="2.1.0">{text}</scene>')
    with pytest.raises(ValueError, match=message):
        tb.raytrace(tmp_path / "own.xml", *exact().antennas)


def test_a_missing_llvm_is_named():
    code = "import torchbdris as tb; tb.raytrace('box', [0, 0, 1], [1, 0, 1], [0, 1, 1])"
    environment = os.environ | {"DRJIT_LIBLLVM_PATH": "nowhere.so", "CUDA_VISIBLE_DEVICES": ""}
    assert (
        "libllvm19"
        in subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True).stderr
    )


def test_an_old_llvm_is_named(monkeypatch):
    monkeypatch.setattr(rt.dr.detail, "llvm_version", lambda: (15, 0, 6))
    monkeypatch.setattr(rt.mi, "variant", lambda: "llvm_ad_mono_polarized")
    with pytest.raises(ImportError, match="libllvm19.*found version 15"):
        tb.raytrace("box", *exact().antennas)


def test_the_walls_of_a_box():
    lines = walls(rt.load_scene(rt.scene.box), 1.5)
    assert np.linalg.norm(lines[:, 0] - lines[:, 1], axis=1).sum() == pytest.approx(40)


@pytest.mark.parametrize("extra", ["", "scenario.uplink=true scenario.subcarriers=2 sharing=wideband"])
def test_a_traced_map(cli, street, extra):
    area = "area.x=[0,24] area.y=[-24,0] area.step=12 scenario.elements=16 scenario.surface_rows=4"
    assert "3 of 4 places" in cli(f"coverage place=street {area} trace.diffraction=false {extra} hydra.run.dir=m")
    rows, places = (
        table("m/coverage.csv"),
        {"surface_x": 32, "surface_y": 10, "surface_z": 6, "rx_position": [18, -6, 1.5]},
    )
    scenario = exact(
        elements=16, surface_rows=4, surface_normal=[-1, -1, 0], **STREET | places | {"tx_position": [-45, 0, 10]}
    )
    ch = tb.raytrace(street, *scenario.antennas, refraction=False, samples_per_src=100_000)
    assert [float(rows[3][key]) for key in "xy"] == [18, -6] and float(rows[0]["rate_full"]) == 0
    assert float(rows[3]["rate_full"]) == pytest.approx(
        tb.solve(ch, 0.1, scenario.noise).rate.item(), abs=1 if extra else 0.01
    )


@pytest.mark.parametrize("name", TRACED)
def test_example_runs(name, tmp_path, monkeypatch):
    run_example(name, tmp_path, monkeypatch)


def test_a_trace_is_repeatable(street):
    tx, rx, surface = exact(elements=4, rx_antennas=2, tx_antennas=2, **STREET).antennas
    options = {"frequency": "3.5GHz", "diffuse_reflection": True, "diffraction": True, "samples_per_src": 100_000}
    first, *others = (tb.raytrace(street, tx, rx, surface, **options) for _ in range(3))
    assert all(torch.equal(getattr(first, name), getattr(other, name)) for other in others for name in "HFG")
