"""What `inspect` offers first, and that all it offers runs."""

import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
import yaml

import torchbdris as tb
from tests import workspaces
from tests.files import cell, save
from torchbdris.cli.main import main
from torchbdris.io.hints import roles_by_name


def draw(*shape):
    rng = np.random.default_rng(shape)
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


@pytest.fixture
def offers(cli, monkeypatch, capsys):
    """The text of `inspect`, and its commands, of which the first `runs` are run."""

    def inspect(path, runs=0):
        monkeypatch.setattr(sys, "argv", ["torchbdris", "inspect", str(path)])
        main()
        text = capsys.readouterr().out
        commands = [line for line in text.splitlines() if "torchbdris solve" in line]
        for command in commands[:runs]:
            monkeypatch.setattr(sys, "argv", [*shlex.split(command), "save=false", "solver=low_complexity"])
            main()
            assert "Read " in capsys.readouterr().out
        return text, commands

    return inspect


@pytest.mark.parametrize("nr, nt", [(2, 4), (4, 2), (3, 3)])
@pytest.mark.parametrize(
    "names", [("H_bs_ue", "H_ris_ue", "H_bs_ris"), ("hApUser", "hIrsUser", "hApIrs"), ("rx_tx", "rx_ris", "ris_tx")]
)
def test_the_names_say_which_end_transmits(offers, names, nr, nt):
    scipy.io.savemat("a.mat", dict(zip(names, (draw(nt, nr), draw(16, nr), draw(nt, 16)), strict=True)))
    text, commands = offers("a.mat")
    assert f"Nr={nr}, Nt={nt}, M=16" in text.partition(commands[0])[0] and names[0] in commands[0]
    assert all(each.index(names[1]) < each.index(names[2]) for each in commands) and "backwards" not in text


@pytest.mark.parametrize("names, nt", [("HFG", 16), ("HFG", 8), ("ABC", 8)])
def test_a_small_surface_is_not_taken_for_the_realisations(offers, names, nt):
    np.savez("a.npz", **dict(zip(names, (draw(20, 2, nt), draw(20, 2, 8), draw(20, 8, nt)), strict=True)))
    text, commands = offers("a.npz")
    assert f"20 realisations, Nr=2, Nt={nt}, M=8" in text.partition(commands[0])[0] and " + " in commands[0]


def test_a_precoder_in_the_workspace_is_not_taken_for_the_direct_link(offers):
    scipy.io.savemat("a.mat", {"A": draw(2, 16, 20), "B": draw(16, 2, 20), "P": draw(2, 2)})
    assert "'A Theta B'" in offers("a.mat")[1][0]


@pytest.mark.parametrize("name", ["first", "values", "map", "abs_H", "rise"])
def test_a_word_within_another_says_nothing(name):
    assert len(roles_by_name(name)) == 3


def test_it_says_when_the_direction_is_a_guess_and_every_command_runs(offers):
    scipy.io.savemat("a.mat", {"links": cell([draw(2, 3), draw(8, 3), draw(2, 8)])})
    text, commands = offers("a.mat", runs=6)
    assert "guess" in text and "cannot read" not in text and "links{1} + links{3} Theta links{2}" in commands[0]


def test_subcarriers_stay_out_of_the_matrices(offers):
    np.savez("a.npz", bs_ue=draw(3, 2, 4, 5), bs_ris=draw(3, 16, 4, 5), ris_ue=draw(3, 2, 16, 5))
    text, (first, *_) = offers("a.npz", runs=1)
    assert all(part in first for part in ("bs_ue + ris_ue Theta bs_ris", "matrix_axes=[1,2]", "subcarrier_axis=3"))
    assert "3 realisations of 5 subcarriers" in text and "guess" in text


@pytest.mark.parametrize("sign", ["smooth", "frequencies", "count"])
def test_subcarriers_that_are_not_last(offers, tmp_path, sign):
    def link(*shape):
        turns = np.exp(2j * np.pi * np.outer(range(2), range(12)) / 12)
        return np.einsum("abln,lk->abkn", draw(*shape, 2, 7), turns) if sign == "smooth" else draw(*shape, 12, 7)

    hint = {"smooth": {}, "frequencies": {"freqs": np.arange(12.0)}, "count": {"Nsc": 12}}[sign]
    _, commands = offers(save(tmp_path, "mat", Hd=link(2, 3), F=link(2, 8), G=link(8, 3), **hint))
    assert "subcarrier_axis=2" in commands[0]


@pytest.mark.parametrize("name", ["my runs (1)/a=b, c.npz", "it's ${x} $HOME [é].npz", "1e5/"])
def test_any_path_survives_the_shell_and_hydra(offers, name):
    file = Path(name, "a.npz") if name.endswith("/") else Path(name)
    file.parent.mkdir(exist_ok=True)
    np.savez(file, F=draw(2, 8), G=draw(3, 8))
    assert offers(name.rstrip("/"), runs=1)[1]


def test_a_reading_that_would_fail_is_not_offered(offers):
    np.savez("a.npz", F=draw(2, 8) * np.nan, G=draw(3, 8))
    text, commands = offers("a.npz")
    assert not commands and "No reading fits" in text and "NaN" in text


def arguments(command):
    words = (word.removeprefix("input.").partition("=") for word in shlex.split(command) if word.startswith("input."))
    return {key: yaml.safe_load(value) for key, _, value in words}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("seed", "name"), [*enumerate(workspaces.MAKERS)])
@pytest.mark.slow
def test_the_first_offer_is_the_link_of_a_workspace(offers, tmp_path, seed, name):
    path, right = workspaces.make(name, seed, tmp_path)
    offered, expected = tb.load_channel(**arguments(offers(path)[1][0])), tb.load_channel(path, **right)
    for link in "HFG":
        torch.testing.assert_close(getattr(offered, link), getattr(expected, link), atol=0, rtol=1e-12)


def links(commands):
    return [arguments(command)["link"] for command in commands]


def test_what_the_file_cannot_decide_is_shown_both_ways(offers):
    scipy.io.savemat("a.mat", {"hd": draw(3, 3), "hr": draw(8, 3), "G": 2 * draw(8, 3, 1)[..., 0]})
    text, commands = offers("a.mat", runs=3)
    assert links(commands)[0] == "hd^H + hr^H Theta G"
    for question, link in {"hd is transposed": "hd + hr^H Theta G", "its conjugate": "hd^T + hr^T Theta G"}.items():
        assert f"{question}. Readings 1 and {links(commands).index(link) + 1} show both" in text


@pytest.mark.parametrize("link", ["hd^H + hr^H Theta G", "hd + hr^H Theta G", "hd^T + hr^T Theta G"])
def test_a_stored_result_settles_it(offers, link):
    d = workspaces.Draw(0)
    arrays, theta = {"hd": d(3, 3), "hr": d(8, 3), "G": d(8, 3)}, d.phases(8)
    scipy.io.savemat("a.mat", arrays)
    channel = tb.load_channel("a.mat", link=link)
    result = channel.H.numpy() + channel.F.numpy() * theta @ channel.G.numpy().conj().T
    scipy.io.savemat("a.mat", arrays | {"e": theta, "Y": result.T})
    text, commands = offers("a.mat")
    assert links(commands)[0] == link and "Y equals this link, with e" in text and "is transposed" not in text


def test_values_tell_what_the_names_do_not(offers):
    d = workspaces.Draw(1)
    A, B, C = d(2, d.m, decibels=-50), d(d.m, 4, decibels=-60), d(4, 4)
    others = {
        "a surface": d.unitary(),
        "a precoder": d.precoder(4, 2, power=0.2),
        "a Hermitian matrix": C @ C.conj().T,
        "B without its path loss": 1e3 * B,
        "a part of A": A[1],
        "a cascaded channel": A[0][:, None] * B,
    }
    scipy.io.savemat("a.mat", {"A": A, "B": B, "Pmax": 0.2} | {f"u{n}": x for n, x in enumerate(others.values())})
    text, commands = offers("a.mat")
    rows = {line.split()[0]: line.rstrip() for line in text.splitlines() if "complex128" in line}
    assert all(rows[f"u{n}"].endswith(what) for n, what in enumerate(others)) and links(commands)[0] == "A Theta B"
    assert "input.coupling" not in text


@pytest.mark.slow
def test_named_links_among_many_larger_arrays(offers):
    d = workspaces.Draw(2)
    scratch = {f"m{n}": d(*[(9, 9), (8, 8), (8, 4), (40, 8)][n % 4]) for n in range(160)}
    np.savez("a.npz", **scratch, H_bs_ue=d(4, 2), H_irs_ue=d(8, 2), H_bs_irs=d(8, 4))
    assert links(offers("a.npz")[1])[0] == "H_bs_ue^H + H_irs_ue^H Theta H_bs_irs"


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["a_measured_cascade", "rows_in_csv_files", "pairs_that_interfere"])
def test_the_offers_for_other_layouts_run(offers, cli, tmp_path, name):
    first, *_ = offers(workspaces.make(name, 0, tmp_path)[0])[1]
    assert "Read " in cli([*shlex.split(first)[1:], "save=false", "solver=none"])


@pytest.mark.parametrize("arrays", [{"F": draw(2, 8), "G": draw(3, 9)}, {"Z": draw(3, 8, 8), "pair": np.ones(2)}])
def test_an_array_is_no_cascaded_channel_without_a_reason(offers, arrays):
    np.savez("a.npz", **arrays)
    assert "No reading fits" in offers("a.npz")[0]


def test_one_csv_file_points_to_its_folder(offers):
    np.savetxt("V.csv", draw(8, 20), delimiter=",")
    assert "Give its folder" in offers("V.csv")[0] and offers(".", runs=1)[1]


def test_a_pair_of_real_numbers_is_one_complex_number(tmp_path):
    np.savez(tmp_path / "a.npz", h=[1.0, 2], f=np.ones((8, 2)), g=np.ones((8, 2)))
    assert tb.load_channel(tmp_path / "a.npz", link="h + f Theta g", complex_axis="last").H.item() == 1 + 2j


def test_real_links_in_a_file_without_complex_arrays(offers):
    scipy.io.savemat("a.mat", {"H": draw(2, 3).real, "F": draw(2, 8).real, "G": draw(3, 8).real})
    text, commands = offers("a.mat")
    assert links(commands)[0] == "H + F Theta G^H" and "H is real" in text
