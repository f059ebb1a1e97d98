"""`inspect` prints no wrong command, and every command that it prints runs."""

import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
import yaml

import torchbdris as tb
from tests import oracles, workspaces
from tests.files import cell

LAYOUTS = oracles.ROOT / "tests/io/layouts"
CASES = json.loads((LAYOUTS / "cases.json").read_text())


@pytest.fixture
def draw():
    return workspaces.Draw(0)


@pytest.fixture
def inspect(cli):
    """Returns what `inspect` printed, and its command or `None`. A dictionary is saved as a MATLAB file first."""

    def run(file, *words, fails=False):
        if isinstance(file, dict):
            scipy.io.savemat("a.mat", file)
        text = cli(["inspect", "a.mat" if isinstance(file, dict) else str(file), *words], fails)
        commands = [line for line in text.splitlines() if "torchbdris solve" in line]
        assert len(commands) <= 1
        return text, commands[0] if commands else None

    return run


def words_of(command):
    """The arguments as a real shell passes them on."""
    if shutil.which("sh") is None:
        return shlex.split(command)[1:]
    line = "torchbdris() { printf '%s\\n' \"$@\"; }; " + command
    return subprocess.run(["sh", "-c", line], capture_output=True, encoding="utf-8", check=True).stdout.splitlines()


def arguments(command):
    words = (word.removeprefix("input.").partition("=") for word in shlex.split(command) if word.startswith("input."))
    return {key: yaml.safe_load(value) for key, _, value in words}


def keys(options):
    return [f"input.{name}={value}".replace(" ", "") for name, value in options.items() if name != "link"]


def assert_loads(command, path, options):
    offered, expected = tb.load_channel(**arguments(command)), tb.load_channel(path, **options)
    for link in "HFG":
        torch.testing.assert_close(getattr(offered, link), getattr(expected, link), atol=0, rtol=1e-12)


@pytest.mark.parametrize(
    "eavesdropper",
    [{"h_ae": (1, 3), "h_ie": (1, 20)}, {"h_ae": (3, 1), "h_ie": (20, 1)}, {"h_ae": (2, 3), "h_ie": (2, 20)}]
    + [{"h_ae": (1, 3)}, {"h_ie": (1, 20)}, {"h_ie": (2, 20)}, {"H_ji": (20, 3)}],
    ids=str,
)
def test_the_links_of_two_receivers_are_not_joined(inspect, draw, eavesdropper):
    shapes = {"H_ai": (20, 3), "h_ab": (1, 3), "h_ib": (1, 20)} | eavesdropper
    text, command = inspect({name: draw(*shape) for name, shape in shapes.items()})
    listing = text.partition("shapes that fit each link")[2]
    assert command is None and all(name in listing for name in shapes) and text.count("conjugate") == 1
    assert arguments(inspect("a.mat", "h_ab + h_ib Theta H_ai")[1])["link"] == "h_ab + h_ib Theta H_ai"


def test_each_link_lists_the_variables_that_fit_it(inspect, draw):
    shapes = {"a": (1, 3), "b": (1, 3), "c": (1, 20), "d": (20, 1), "e": (20, 3), "f": (7, 9)}
    text, _ = inspect({name: draw(*shape) for name, shape in shapes.items()})
    assert re.search(r"With 20 elements\n +direct link: +a, b\n.*one end: +c, d\n.*other end: +e\n", text)


@pytest.mark.parametrize(
    ("shapes", "link"),
    [
        ({"a": (2, 4, 30), "b": (16, 4, 30), "c": (2, 16, 30)}, "a + c Theta b"),
        ({"a": (30, 16, 4), "b": (30, 1, 16)}, "b Theta a"),
        ({"S_RT": (4, 4), "S_RI": (4, 16), "S_IT": (16, 4), "S_II": (16, 16)}, "S_RT + S_RI Theta S_IT"),
        ({"H": (4, 2), "F": (4, 16), "G": (2, 16)}, "H + F Theta G^H"),
        # These would multiply as stored for a surface of 16, but the manual says what their names mean.
        ({"H": (20, 2, 16), "F": (20, 2, 8), "G": (20, 16, 8)}, "H + F Theta G^H"),
        ({"a": (20, 2, 16), "b": (20, 2, 8), "c": (20, 8, 16)}, None),  # More antennas than elements.
        ({"hd": (4, 2), "hr": (16, 2), "G": (16, 4)}, None),  # A downlink in columns, or an uplink.
        ({"hd": (4, 2), "hr": (16, 2), "G": (4, 16)}, None),  # Likewise.
        ({"H": (2, 8), "F": (2, 8), "G": (8, 8)}, None),  # G or its transpose.
        ({"hd": (30, 4), "hr": (30, 16), "G": (30, 16, 4)}, None),  # Vectors, with or without a conjugate.
        ({"A": (2, 16, 20), "B": (16, 2, 20), "P": (2, 2)}, None),  # A direct link, or a precoder.
        ({"Hd": (2, 4, 3), "Hr": (2, 16, 3), "G": (16, 4)}, None),  # Realisations, or users.
        ({"H": (5, 6, 2, 3), "F": (5, 6, 2, 8), "G": (5, 6, 3, 8)}, None),  # Realisations, or subcarriers.
        ({"Z_RT": (2, 4), "Z_RI": (2, 16), "Z_IT": (16, 4)}, None),
    ],
    ids=str,
)
def test_a_command_needs_one_choice_and_no_doubt(inspect, draw, shapes, link):
    text, command = inspect({name: draw(*shape) for name, shape in shapes.items()})
    assert (command and arguments(command)["link"]) == link and text.count("conjugate") == 1


def test_the_values_can_withhold_a_command(inspect, draw):
    hops = {"b": draw(2, 16, decibels=-90), "c": draw(16, 4, decibels=-60)}
    assert "dB above the most" in inspect(hops | {"a": draw(2, 4, decibels=-60)})[0]
    assert inspect({"a": np.diag(draw(4, decibels=-130)), "b": draw(4, 16, decibels=-90), "c": hops["c"]})[1] is None
    assert "are real" in inspect({name: x.real for name, x in hops.items()})[0]
    text, command = inspect(hops | {"b": np.nan * hops["b"]})
    assert "NaN" in text and command is None


@pytest.mark.parametrize("link", ["hd^H + hr^H Theta G", "hd + hr^H Theta G", "hd^T + hr^T Theta G", "hr^H Theta G"])
def test_a_stored_result_settles_the_link(inspect, draw, link):
    hd, hr, G, theta = draw(3, 3), draw(8, 3), draw(8, 3), draw.phases(8)
    direct = {"hd^H": hd.conj().T, "hd": hd, "hd^T": hd.T}.get(link.split()[0], 0)
    arrays = {"hr": hr, "G": G, "e": theta, "Y": direct + (hr.T if "hr^T" in link else hr.conj().T) * theta @ G}
    text, command = inspect(arrays | ({"hd": hd, "other": draw(3, 3)} if "hd" in link else {}))
    assert arguments(command)["link"] == link and "Y equals it, with the surface in e" in text


def test_a_result_for_each_receiver_or_for_one_term_settles_nothing(inspect, draw):
    links = {"G": draw(16, 4), "d1": draw(1, 4), "d2": draw(1, 4), "r1": draw(1, 16), "r2": draw(1, 16)}
    theta = np.diag(draw.phases(16))
    reflected = {n: links[f"r{n}"] @ theta @ links["G"] for n in "12"}
    text, command = inspect(links | {"Theta": theta} | {f"h{n}": links[f"d{n}"] + x for n, x in reflected.items()})
    assert command is None and all(f"confirms d{n} + r{n} Theta G" in text for n in "12")
    assert inspect(links | {"Theta": theta, "y": reflected["1"]})[1] is None


@pytest.mark.parametrize(("seed", "name"), [*enumerate(workspaces.MAKERS)])
def test_a_papers_workspace_gets_the_right_command_or_none(inspect, tmp_path, seed, name):
    path, right = workspaces.make(name, seed, tmp_path)
    if command := inspect(path)[1]:
        assert_loads(command, path, right)
    assert_loads(inspect(path, right["link"], *keys(right))[1], path, right)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["path"])
def test_each_layout_gets_the_right_command_or_none(inspect, case):
    text, command = inspect(LAYOUTS / case["path"])
    unsettled = ("column_vectors", "transposed", "real_imag_axis", "seven_axes", "user_axis")
    assert (command is None) == case["path"].startswith(unsettled) and " dB" in text
    if command:
        assert_loads(command, LAYOUTS / case["path"], case["arguments"])


def test_a_typed_link_shows_its_sizes_its_axes_and_its_terms(inspect, draw):
    links = {"hd": 1e-4 * draw.phases(3, 5), "hr": 1e-2 * draw.phases(10, 5), "G": 1e-3 * draw.phases(10, 3, 5)}
    text, _ = inspect(links, "hd^H + 0.1 hr^H Theta G")
    for part in (
        "5 realisations, Nr=1, Nt=3, M=10",
        "hd (3, 5): transmit antennas x realisations",
        "hr (10, 5): elements x realisations",
        "G (10, 3, 5): elements x transmit antennas x realisations",
        "direct term: -80.0 dB",
        "-110.0 dB with random phases, and -100.0 dB with all elements in phase",
    ):
        assert part in text


def test_a_link_that_needs_named_axes_lists_them_and_gets_no_command(inspect, draw):
    links = {"Hd": draw(2, 4, 3, 5), "Hr": draw(2, 16, 3), "G": draw(16, 4, 1, 5)}
    text, command = inspect(links, "Hd + Hr Theta G", fails=True)
    assert command is None and "input.user_axis=2 input.transmitter_axis=3: 1 realisation, Nr=6, Nt=20, M=16" in text
    text, _ = inspect(links, "Hd + Hr Theta G", "input.user_axis=2", "transmitter_axis=3")
    assert "Hd (2, 4, 3, 5): receive antennas x transmit antennas x users x transmitters" in text
    assert "G (16, 4, 1, 5): elements x transmit antennas x 1 x transmitters" in text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["H + F Theta X"], "no variable X"),
        (["H + F G"], "character 7"),
        (["y = H + F Theta G'"], "'=' has no meaning here"),
        (["F Theta G"], "mismatched shapes"),  # It would load as two realisations with one antenna at each end.
        (["Z Theta G'"], "all zeros"),
        (["F Theta G'", "user_axs=0"], "the nearest is 'user_axis'"),
    ],
)
def test_a_mistake_gets_no_command(inspect, draw, words, message):
    arrays = {"H": draw(2, 2), "F": draw(2, 8), "G": draw(2, 8), "Z": np.zeros((2, 8))}
    text, command = inspect(arrays, *words, fails=True)
    assert command is None and message in text


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("my runs (1)/a=b, c.mat", ["hd' + hr' * Theta * G"]),
        ("it's ${x} $HOME [é]!.mat", ["hdᴴ + sqrt(0.5) hr.' Θ G"]),
        ("1e5/", ["a.A{1}", "Theta", "a.A{2}"]),
        ("a.mat", ["hr^T Theta", "input.realisation_axis=last", "memory_limit=1GB"]),
        ("a.mat", ["input.link='hd^H + hr^H Theta G'", "input.users=[1,1]", "input.frequency=2.4GHz"]),
    ],
    ids=lambda x: x[0],
)
def test_the_command_survives_the_shell_and_hydra(inspect, cli, draw, path, words):
    file = Path(path, "a.mat") if path.endswith("/") else Path(path)
    file.parent.mkdir(exist_ok=True)
    scipy.io.savemat(file, {"hd": draw(3, 2), "hr": draw(8, 2), "G": draw(8, 3), "A": cell([draw(2, 8), draw(8, 3)])})
    text, command = inspect(path.rstrip("/"), *words)
    summary = text.partition("  direct term")[0]
    assert "M=8" in summary and summary in cli([*words_of(command), "save=false", "solver=none"])


def test_the_ports_of_a_touchstone_file_are_not_guessed(inspect, cli):
    text, command = inspect(oracles.PHYSICAL / "dipoles.s16p")
    assert command is None and "16 ports" in text and "input.coupling=" in text
    _, command = inspect(oracles.PHYSICAL / "dipoles.s16p", "transmit=[1,2]", "receive=[3,4]", "frequency=2.4GHz")
    assert "Nr=2, Nt=2, M=12" in cli([*words_of(command), "save=false", "solver=none"])


def test_a_coupling_is_pointed_out(inspect):
    channel = oracles.coupled_channel(0, (10,), 2, 3, 4)
    np.savez("a.npz", H=channel.H, F=channel.F, G=channel.G, S=channel.coupling)
    assert "add input.coupling=S" in inspect("a.npz")[0]


def test_files_that_hold_no_link(inspect, draw):
    np.savetxt("V.csv", draw(8, 20), delimiter=",")
    assert "Give its folder" in inspect("V.csv")[0]
    assert "No two variables" in inspect({"F": draw(2, 8), "G": draw(3, 9)})[0]
    assert "no file" in inspect("nowhere.mat", fails=True)[0]


def test_large_variables_stay_on_the_disk(inspect):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("F", (10**7, 4, 100), complex, chunks=True)
        file["G"] = np.full((2, 100), 0.1j)
    text, command = inspect("a.h5")
    assert command is None and all(part in text for part in ("not loaded", "-20.0 dB", "memory limit"))
