"""The recipes of docs/files.md, with the tools that they are for."""

import re
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

import torchbdris as tb
from tests import oracles

pytestmark = pytest.mark.slow
PAGE = (oracles.ROOT / "docs/files.md").read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recipe(tool):
    return re.search(rf"\*\*{tool}.*?```\w+\n(.*?)```", PAGE, re.DOTALL)[1]


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
def test_octave_computes_the_same_equivalent_channel():
    check = """
        Theta = diag(exp(1i * (1:8)));
        for n = 1:50, Heq(n, :) = hd(:, n)' + hr(:, n)' * Theta * G(:, :, n); end
        dlmwrite('Heq.txt', [real(Heq), imag(Heq)], 'precision', 17);
    """
    subprocess.run(["octave-cli", "--norc", "--eval", recipe("MATLAB") + check], check=True, capture_output=True)
    channel = tb.load_channel("w.mat", link=re.search(r'"w.mat", link="(.*?)"', PAGE)[1])
    real, imaginary = np.hsplit(np.loadtxt("Heq.txt", delimiter=","), 2)
    found = oracles.equivalent(channel, np.diag(np.exp(1j * np.arange(1, 9))))
    np.testing.assert_allclose(found[:, 0], real + 1j * imaginary)


def test_sionnas_links_follow_friis_with_their_delays():
    pytest.importorskip("sionna.rt", exc_type=ModuleNotFoundError)
    exec(recipe("Sionna"), made := {})
    channel, wavelength = made["channel"], 299_792_458 / 3.5e9
    for link, ends in zip((channel.H, channel.F, channel.G.mH), ("bs ue", "ris ue", "bs ris"), strict=True):
        link, distance = oracles.array(link), np.linalg.norm(np.subtract(*map(made["places"].get, ends.split())))
        np.testing.assert_allclose(abs(link), wavelength / (4 * np.pi * distance), rtol=1e-3)
        np.testing.assert_allclose(link[1:] / link[:-1], np.exp(-2j * np.pi * 1e6 * distance / 299_792_458), atol=1e-3)


def test_deepmimos_links_are_the_sums_of_their_paths():
    dm = pytest.importorskip("deepmimo")
    exec(recipe("DeepMIMO"), made := {})
    rng, expected = np.random.default_rng(0), []
    for name, (users, rows, columns) in {"bs_ue": (3, 1, 4), "ris_ue": (3, 1, 8), "bs_ris": (1, 8, 4)}.items():
        limits = {"power": (-90, -80), "phase": (-180, 180), "delay": (0, 1e-6), "inter": (0, 0)}
        limits |= dict.fromkeys(("aoa_az", "aoa_el", "aod_az", "aod_el"), (10, 170))
        rays = {key: rng.uniform(*each, (users, 2)) for key, each in limits.items()}
        places = {"rx_pos": np.zeros((users, 3)), "tx_pos": np.zeros((1, 3)), "scene": SimpleNamespace(objects=[])}
        arrays = dm.ChannelParameters(bs_antenna={"shape": [columns, 1]}, ue_antenna={"shape": [rows, 1]})
        np.save(f"links/{name}.npy", dm.Dataset(rays | places).compute_channels(arrays))
        expected.append((10 ** (rays["power"] / 20) * np.exp(1j * np.deg2rad(rays["phase"]))).sum(1))
    channel = tb.load_channel("links", link=made["link"], matrix_axes=[1, 2], user_axis=0, subcarrier_axis=3)
    # An array's first antenna is the origin of its phases.
    for link, sums in zip((channel.H, channel.F, channel.G.mH[:, :1]), expected, strict=True):
        np.testing.assert_allclose(oracles.array(link)[0, :, 0], sums, rtol=1e-4)
