"""What `inspect` offers first, and that all it offers runs."""

import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.io.test_channels import cell, save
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
    assert "subcarrier_axis=2" in commands[0] and "sharing=wideband" in commands[0]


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
