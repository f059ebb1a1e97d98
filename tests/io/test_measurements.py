"""What laboratories save: one antenna at each end, cascaded channels, constants, and CSV files."""

import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.architectures import Active, Custom, Phases

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
M = 8


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def draw(*shape):
    return oracles.gaussian(np.random.default_rng([len(shape), *shape, torch.randint(10**6, ()).item()]), *shape)


def load(arrays, link, kind="mat", **options):
    scipy.io.savemat("a.mat", arrays) if kind == "mat" else np.savez("a.npz", **arrays)
    return tb.load_channel(f"a.{kind}", link=link, verbose=False, **options)


def received(channel, phases):
    return oracles.equivalent(channel, np.diag(phases))


STACKS = [("realisation",), ("subcarrier",), ("user",), ("subcarrier", "user"), ("user", "subcarrier")]
STACKS += [("realisation", "subcarrier"), ("realisation", "user")]


@pytest.mark.sweep
@pytest.mark.parametrize("stack", STACKS, ids="-".join)
@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize(("kind", "sizes"), [("mat", (3, 5)), ("npz", (M, M))], ids=["mat", "npz"])
def test_one_antenna_at_each_end(stack, rows, kind, sizes):
    """Rows have the elements last, and columns are those arrays with all the axes reversed."""
    shape, theta = sizes[: len(stack)], np.exp(1j * np.arange(M))
    shared = tuple(1 if name == "user" else size for name, size in zip(stack, shape, strict=True))
    hd, hr, ht = draw(*shape), draw(*shape, M), draw(*shared, M)
    options = {f"{name}_axis": axis if rows else len(stack) - axis for axis, name in enumerate(stack)}
    options |= {"realisation_axis": "first" if rows else "last"} if "realisation" in stack else {}
    order = [stack.index(name) for name in ("realisation", "subcarrier", "user") if name in stack]
    directs = [None, hd, hd[..., None]] + [hd[None]] * (hd.ndim == 1)
    for direct, marks in product(directs, [("", ""), ("^T", ""), ("^H", ""), ("", "^T"), ("^T", "^H")]):
        arrays = {"hr": hr, "ht": ht.squeeze()} | ({} if direct is None else {"hd": direct})
        link = "hd + " * (direct is not None) + "hr{} Theta ht{}".format(*marks)
        channel = load({name: x if rows else x.T for name, x in arrays.items()}, link, kind, **options)
        f, g = (x.conj() if mark == "^H" else x for x, mark in zip((hr, ht), marks, strict=True))
        expected = ((direct is not None) * hd + (f * theta * g).sum(-1)).transpose(order)
        expected = expected[..., None] if "user" in stack else expected[..., None, None]
        np.testing.assert_allclose(received(channel, theta), expected, err_msg=link, strict=True)


@pytest.mark.parametrize("options", [{"subcarrier_axis": 0}, {"subcarrier_axis": 1}, {"realisation_axis": "first"}])
def test_rows_to_the_receiver_beside_columns_from_the_transmitter(options):
    arrays = {"hd": draw(1, 5), "hr": draw(5, M), "ht": draw(M, 5)}
    channel = load(arrays, "hd + hr Theta ht", **options)
    expected = arrays["hd"][0] + np.diag(arrays["hr"] @ arrays["ht"])
    np.testing.assert_allclose(received(channel, np.ones(M))[:, 0, 0], expected, strict=True)
    with pytest.raises(ValueError, match="one fixed matrix"):
        load(arrays, "hr Theta ht", **options)


def test_a_surface_of_one_element_is_read_as_written_with_a_warning():
    with pytest.warns(UserWarning, match="one element"):
        assert load({"a": draw(4, 1), "b": draw(4, 1)}, "a Theta b'").elements == 1


def test_constants_and_a_conjugated_surface():
    H, F, G, theta = draw(2, 3), draw(2, M), draw(M, 3), np.exp(1j * np.arange(M))
    arrays, path = {"H": H, "F": F, "G": G, "eta": 0.64, "s": {"K": 3}, "c": 2j}, F * theta @ G
    for link, expected in {
        "H + sqrt(eta) * F * Theta * G": H + 0.8 * path,
        "H / s.K - F Theta G * c'": H / 3 + 2j * path,
        "sqrt(s.K / (s.K + 1)) * (H + eta * F Theta G)": 0.75**0.5 * (H + 0.64 * path),
        "1e-3 H + F 10^(-6/20) Theta G": 1e-3 * H + 10**-0.3 * path,
    }.items():
        np.testing.assert_allclose(received(load(arrays, link), theta), expected)
    with pytest.raises(ValueError, match=r"for your Theta\^H"):
        load(arrays, "H + F * Theta' * G")
    with pytest.raises(ValueError, match="no variable beta"):
        load(arrays, "H + sqrt(beta) F Theta G")


@pytest.mark.parametrize("link", ["hd + V^T Theta", "hd + Theta^T V", "hd + V.' * theta", "V Theta", "Theta V"])
@pytest.mark.parametrize("options", [{"realisation_axis": "last"}, {"subcarrier_axis": 1}])
def test_a_cascade_reaches_the_closed_form(link, options):
    hd, V = draw(3, 1), draw(M, 3)
    channel = load({"hd": hd, "V": V}, link, **options)
    best = np.log2(1 + (("hd" in link) * abs(hd[:, 0]) + abs(V).sum(0)) ** 2)
    np.testing.assert_allclose(tb.solve(channel, 1, 1, group_size=1, sharing="none").rate, best, atol=1e-5)
    np.testing.assert_allclose(tb.upper_bound(channel, 1, 1, 1, sharing="none"), best, atol=1e-3)


@pytest.mark.parametrize("antennas", [1, 4])
def test_the_cascades_of_several_users(antennas):
    hd, hr, G, theta = draw(3, antennas), draw(3, M), draw(M, antennas), np.exp(1j * np.arange(M))
    arrays, expected = {"hd": hd[:, None], "V": hr[..., None] * G}, hd + hr * theta @ G
    np.testing.assert_allclose(received(load(arrays, "hd + Theta^T V", user_axis=0), theta), expected)
    if antennas > 1:
        np.testing.assert_allclose(received(load(arrays, "hd^T + V^T Theta", user_axis=0), theta), expected.T)
        with pytest.raises(ValueError, match="do not share one link"):
            load(arrays | {"V": draw(3, M, antennas)}, "hd + Theta^T V", user_axis=0)


def own(dense):
    def surface(x):
        return torch.linalg.matrix_exp(1j * (x[:, None] * x[..., None] if dense else torch.diag_embed(x)))

    return Custom(surface, M)


def test_a_cascade_serves_diagonal_surfaces_alone():
    channel = load({"hd": draw(4, 3), "V": draw(M, 4, 3)}, "hd + V^T Theta")
    channel = pickle.loads(pickle.dumps(tb.Channel.cat([channel[:1], channel[1:]]).to(torch.complex64)))
    plain = tb.Channel(channel.H, channel.F, channel.G)
    for architecture in (Phases(1), own(False), tb.ImpedanceNetwork(width=0)):
        solution = tb.solve(channel, 1, 1, architecture=architecture, starts=1)
        np.testing.assert_allclose(tb.assess(channel, 1, 1, solution.theta).rate, solution.rate, atol=1e-3)
    assert tb.estimate(tb.sound(channel, 9, 1, 1, group_size=1)).elements == M
    full = tb.solve(plain, 1, 1)
    for call in (
        lambda: tb.solve(channel, 1, 1),
        lambda: tb.solve(channel, 1, 1, group_size=2),
        lambda: tb.solve(channel, 1, 1, architecture=own(True)),
        lambda: tb.solve(channel, 1, 1, architecture=Active(power=1, noise=1)),
        lambda: tb.solve(channel, 1, 1, architecture=tb.ImpedanceNetwork(width=1)),
        lambda: tb.assess(channel, 1, 1, full.theta),
        lambda: full.equivalent(channel),
        lambda: tb.realise(full, channel),
        lambda: tb.upper_bound(channel, 1, 1),
        lambda: tb.sound(channel, 4, 1, 1),
        lambda: tb.nn.start(channel, 1, 1),
        lambda: tb.load_model("configurator")(channel, 1, 1),
        lambda: tb.noisy_estimate(channel, 0.1),
        lambda: tb.nn.ChannelAgeing(0.9)(channel),
        lambda: load({"V": draw(M, 1), "S": np.zeros((M, M))}, "V^T Theta", coupling="S"),
    ):
        with pytest.raises(ValueError, match="cascaded channel.*diagonal"):
            call()


def test_a_cascade_on_the_command_line(cli, no_plots):
    np.savez("a.npz", hd=draw(20), V=draw(20, M))
    keys = ["input.path=a.npz", "input.link='hd + V Theta'", "input.realisation_axis=first", "power=1W", "noise=1W"]
    assert "group_size=1" in cli(["solve", *keys], fails=True)
    assert "a cascaded channel" in cli(["solve", *keys, "group_size=1"])
    assert "fast" in cli(["evaluate", *keys, "group_size=1", "timing_seconds=0"])


X = np.array([[1.5 - 2j, -3e-5 + 0.25j, 7], [0.5j, 1e3 - 1e-3j, -1 - 1j]])
TEXTS = {
    "matlab": "1.5-2i,-3e-05+0.25i,7+0i\n0+0.5i,1000-0.001i,-1-1i\n",
    "spaces": "1.5 - 2i, -3e-05 + 0.25i, 7\r\n0.5i, 1E+3 - 0.001i, -1 - 1i\r\n\r\n",
    "numpy": "# h\n (1.5-2j)  (-3e-05+0.25j)  (7+0j)\n (0+0.5j)  (1000+-0.001j)  (-1-1j)\n",
    "pandas": ",0,1,2\n0,(1.5-2j),(-3e-05+0.25j),(7+0j)\n1,0.5j,(1000-0.001j),(-1-1j)\n",
    "pandas without an index": "0,1,2\n(1.5-2j),(-3e-05+0.25j),(7+0j)\n0.5j,(1000-0.001j),(-1-1j)\n",
    "spreadsheet": '\ufeffa;b;c;\n"1,5-2i";-3E-05+0,25i;7;\n0,5i;1000-0,001i;-1-1i;\n;;;\n',
    "titles": "sep=,\nRun 7 of the lab\ne1,e2,e3\n-,-,-\n1.5-2i,-3e-05+0.25i,7\n0.5i,1000-0.001i,-1-1i",
    "pandas with names": ",a,b,c\n0,(1.5-2j),(-3e-05+0.25j),(7+0j)\n1,0.5j,(1000-0.001j),(-1-1j)\n",
    "tabs": "1.5-2j\t-3e-05+0.25j\t7\n0.5j\t1000-0.001j\t-1-1j",
}


@pytest.mark.parametrize("name", TEXTS)
def test_the_dialects_of_csv(name):
    Path("ris-ue.csv").write_text(TEXTS[name], encoding="utf-8", newline="")
    np.testing.assert_array_equal(oracles.array(tb.load_channel(".", link="ris_ue Theta").F), X)


@pytest.mark.parametrize(
    "names",
    ["h_r h_i", "h_re h_im", "h-real h-imag", "hReal hImag", "real_h imag_h", "Re_h Im_h", "h_real h_imaginary"],
)
def test_halves_in_separate_files(names):
    for name, half in zip(names.split(), (X.real, X.imag), strict=True):
        np.savetxt(f"{name}.csv", half, delimiter=",")
    Path("notes.csv").write_text("who,when\nme,today,late\n")
    np.testing.assert_array_equal(oracles.array(tb.load_channel(".", link="h Theta").F), X)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3\n4,5", "row 2 of its numbers has 1 entries"),
        ("1,2\n3,=A1", "'=A1', which is no number"),
        ("1,,2\n3,4,5", "'', which is no number"),
        ("1,2\n#DIV/0!,4\n5,6", "'#DIV/0!', which is no number"),
        ("#N/A\n1\n2", "'#N/A', which is no number"),
        ("1 x 2\n3 4 5", "'x', which is no number"),
        ("1,x\n3,4", "'x', which is no number"),
        ("1,NaN\n3,4", "NaN"),
        ("a,b\n", "no numbers"),
    ],
)
def test_a_bad_csv_file(text, message):
    Path("h.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        tb.load_channel(".", link="h Theta")
