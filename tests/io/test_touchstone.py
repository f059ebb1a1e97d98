"""Whole links and couplings from Touchstone files, which are written here from the specification."""

import pickle
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import skrf

import torchbdris as tb
from tests import oracles

RNG, I, FREQUENCIES = np.random.default_rng(0), np.eye(5), np.array([1e9, 1.5e9])
S = oracles.coupling(RNG, 2, 5, asymmetry=1e-3)
Z = 50 * np.linalg.solve(I - S, I + S)
PORTS = {"transmit": [4], "receive": [5, 1]}


def for_references(R):
    root = np.broadcast_to(R, 5) ** 0.5
    return np.linalg.solve(Z / np.outer(root, root) + I, Z / np.outer(root, root) - I)


def data(X, form="RI", unit=1e9, keep=None):
    pairs = {
        "RI": (X.real, X.imag),
        "MA": (abs(X), np.angle(X, True)),
        "DB": (20 * np.log10(abs(X)), np.angle(X, True)),
    }
    lines = []
    for frequency, matrix in zip(FREQUENCIES / unit, np.stack(pairs[form], -1), strict=True):
        rows = [row if keep is None else row[keep[index]] for index, row in enumerate(matrix)]
        lines.append(f"{frequency} " + "\n".join(" ".join(map(str, row.ravel())) for row in rows))
    return "\n".join(lines) + "\n"


def second(options, body, keywords="", ports=5):
    head = f"[Version] 2.0\n{options}\n[Number of Ports] {ports}\n[Number of Frequencies] 2\n"
    return f"{head}{keywords}[Network Data]\n{body}[End]\n"


FILES = {
    "plain.s5p": "! A comment\n# GHz S RI R 50\n" + data(S),
    "defaults.s5p": "#\n" + data(S, "MA"),
    "any order.S5P": "# r 75 db mhz ! Ports\n" + data(for_references(75), "DB", 1e6),
    "z.s5p": "# Hz Z RI R 75\n" + data(Z / 75, unit=1),
    "y.y5p": "# GHz Y MA R 20\n" + data(np.linalg.inv(Z) * 20, "MA"),
    "z.ts": second("# GHz Z RI R 75", data(Z)),
    "y2.s5p": second("# GHz Y RI", data(np.linalg.inv(Z))),
    "each.ts": second("# S RI", data(for_references([50, 75, 10, 100, 50])), "[Reference] 50 75\n10 100 50\n"),
}


def assert_link(ch, S):
    for ours, rows, columns in ((ch.H, [4, 0], [3]), (ch.F, [4, 0], [1, 2]), (ch.G.mH, [1, 2], [3])):
        np.testing.assert_allclose(oracles.array(ours), S[..., rows, :][..., columns], atol=1e-9)
    np.testing.assert_allclose(ch.coupling, S[..., 1:3, 1:3], atol=1e-9)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plain.s5p").write_text(FILES["plain.s5p"])


@pytest.mark.parametrize("name", FILES)
def test_every_form_gives_the_same_link(name):
    Path(name).write_text(FILES[name])
    ch = tb.load_channel(name, **PORTS)
    assert_link(ch, S)
    assert ch.frequencies.tolist() == FREQUENCIES.tolist() and ch.impedance == 50


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("cp1252", "\r")])
def test_encodings(encoding, newline):
    Path("a.s5p").write_text("! 25 °C\n" + FILES["plain.s5p"], encoding, newline=newline)
    ch = tb.load_channel("a.s5p", **PORTS, frequency="1500MHz")
    assert_link(ch, S[1])
    assert ch.batch_shape == () and ch.frequencies == 1.5e9


@pytest.mark.parametrize("waves", ["traveling", "power", "pseudo"])
def test_port_impedances_as_hfss_writes_them(waves):
    z0 = 40 + 30 * RNG.uniform(size=(2, 5)) + 5j * RNG.standard_normal((2, 5))
    network = skrf.Network(f=FREQUENCIES, f_unit="Hz", s=skrf.network.z2s(Z, z0, waves), z0=z0, s_def=waves)
    network.write_touchstone("a.s5p", write_z0=True)
    assert_link(tb.load_channel("a.s5p", **PORTS), S)


def test_a_bare_surface_beside_other_links():
    H, F, G = oracles.links(0, (3, 2), m=5)
    np.savez("a.npz", H=H, F=F, G=G)
    np.testing.assert_allclose(tb.load_channel("a.npz", coupling="plain.s5p").coupling, S, atol=1e-12)
    one = tb.load_channel("a.npz", coupling=Path("plain.s5p"), frequency=1e9)
    np.testing.assert_allclose(one.coupling, S[0], atol=1e-12)
    np.savez("b.npz", H=H[:, 0], F=F[:, 0], G=G[:, 0])
    with pytest.raises(ValueError, match=r"2 frequencies, at 1 to 1.5 GHz, but b.npz has the batch \(3,\)"):
        tb.load_channel("b.npz", coupling="plain.s5p")


@pytest.mark.parametrize("triangle", [False, True])
def test_the_order_of_two_ports(triangle):
    X = (S + triangle * S.swapaxes(1, 2))[:, :2, :2] / 2
    lower = second(
        "# RI", data(X, keep=np.tri(2, dtype=bool)), "[Two-Port Data Order] 21_12\n[Matrix Format] Lower\n", 2
    )
    Path("a.s2p").write_text(lower if triangle else "# RI\n" + data(X.swapaxes(1, 2)))
    np.savez("a.npz", **dict(zip("HFG", oracles.links(0, (), 1, 3, 2), strict=True)))
    np.testing.assert_allclose(tb.load_channel("a.npz", coupling="a.s2p").coupling, X, atol=1e-12)


@pytest.mark.parametrize("count", [2, 5])
def test_a_variable(count):
    links, X = dict(zip("HFG", oracles.links(0, (count,), m=5), strict=True)), oracles.coupling(RNG, count, 5)
    np.savez("a.npz", **links, S=X, one_re=X[0].real, one_im=X[0].imag, many=np.zeros((7, 5, 5)))
    scipy.io.savemat("a.mat", {name: np.moveaxis(x, 0, -1) for name, x in (links | {"S": X}).items()})
    for path, name, expected in (("a.npz", "S", X), ("a.npz", "one", X[0]), ("a.mat", "S", X)):
        np.testing.assert_array_equal(tb.load_channel(path, coupling=name).coupling, expected)
    for name, message in (("T", "no variable T"), ("H", "M x M with M=5"), ("many", r"the batch \(7,\)")):
        with pytest.raises(ValueError, match=message):
            tb.load_channel("a.npz", coupling=name)
    with pytest.raises(ValueError, match="transmit lists ports of a Touchstone file"):
        tb.load_channel("a.npz", transmit=[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequency": "1.4GHz"}, "no point at 1.4 GHz; the nearest is 1.5 GHz"),
        ({"frequency": [1e9, 1.1e9]}, "no point at 1.1 GHz; the nearest is 1 GHz"),
        ({"transmit": None}, "say which transmit"),
        ({"transmit": [0]}, "ports from 1 to 5"),
        ({"transmit": [1.5]}, "ports from 1 to 5"),
        ({"transmit": 5}, "port 5 is listed twice"),
        ({"transmit": [2, 3, 4]}, "none for the surface"),
        ({"coupling": "S"}, "coupling cannot go with it"),
        ({"user_axis": 0}, "user_axis cannot go with it"),
    ],
)
def test_a_bad_request_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tb.load_channel("plain.s5p", **PORTS | options)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.s5p", FILES["plain.s5p"][:-200], "truncated"),
        ("a.s5p", "# RI\n1 0.1 0.2\n", "cut short"),
        ("a.s4p", FILES["plain.s5p"], "truncated|4 ports"),
        ("a.s5p", data(S), "no option line"),
        ("a.s5p", "# GHz S RI 75\n" + data(S), "option line that cannot be read"),
        ("a.s5p", "# GHz H RI\n" + data(S), "hybrid"),
        ("a.s5p", "# RI R 0\n" + data(S), "not positive"),
        ("a.s5p", "# RI\n" + data(4 * S), "a.s5p, the coupling is not passive"),
        ("a.s5p", "# RI\n" + data(S) * 2, "do not rise"),
        ("a.ts", FILES["z.ts"].replace("Frequencies] 2", "Frequencies] 3"), "announces 3 frequencies"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_refused(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(ValueError, match=message):
        tb.load_channel(name, **PORTS)


def test_nothing_is_unpickled():
    class Marker:
        def __reduce__(self):
            return Path.touch, (Path("unpickled"),)

    Path("a.s5p").write_bytes(pickle.dumps(Marker()))
    with pytest.raises(ValueError, match="not a Touchstone file"):
        tb.load_channel("a.s5p", **PORTS)
    assert not Path("unpickled").exists()


COMMENTS = [
    "Port impedance 50 ohm at 28 GHz",
    "Port Impedance: 50",
    "Port Impedance 75",
    "gamma = 0.4",
    "Gamma",
    "Port[9] = spare",
    "Port[0] = ground",
    "# MHz Z MA R 75",
    "[Version] 2.0",
    "[End]",
    "[Begin Information]",
    "21_12",
    "1 2 3 4",
    "S-parameter uses the pseudo definition",
    "! \x0c\x85\u2028 ]",
    "",
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FILES)
def test_a_comment_changes_nothing_wherever_it_stands(name):
    forms = cycle(["{0}!{1}\n", "! {1}\n\n{0}\n", "{0} ! {1}\n  !{1}\n"])
    for comment in COMMENTS:
        text = "".join(next(forms).format(line, comment) for line in FILES[name].splitlines())
        Path(name).write_text(text, encoding="utf-8")
        assert_link(tb.load_channel(name, **PORTS, verbose=False), S)


def test_the_information_block_and_the_text_after_the_end_are_skipped():
    block = "[Begin Information]\n[Number of Ports] 9\n# Z\n1 2 3\n[End Information]\n"
    Path("a.ts").write_text(second("# S RI", data(S), block).replace("Ports] ", "Ports]") + "Made by us.\n3 0 0\n")
    assert_link(tb.load_channel("a.ts", **PORTS), S)


@pytest.mark.parametrize("matrix", [False, True])
def test_hfss_comments_are_references_only_in_its_own_form(matrix, capsys):
    R = np.array([50, 75, 10, 100, 30])
    numbers = [f"{x} 0" for x in (np.diag(R) if matrix else R).ravel()]
    block = f"! Gamma ! 0 1\n! 0 1\n! Port Impedance{' '.join(numbers[:4])}\n!   {' '.join(numbers[4:])}\n\n"
    rows = data(for_references(R)).splitlines(keepends=True)
    Path("a.s5p").write_text("".join(["# RI\n", *rows[:5], block, *rows[5:], block]))
    assert_link(tb.load_channel("a.s5p", **PORTS), S)
    assert "Port Impedance" in capsys.readouterr().out
    Path("a.s5p").write_text(f"{block}# RI\n{block}{data(S)}")
    assert_link(tb.load_channel("a.s5p", **PORTS), S)
    Path("a.s5p").write_text(f"# RI\n{data(S)}{block}")
    with pytest.raises(ValueError, match="a.s5p has 1 whole `! Port Impedance` blocks for 2 frequencies"):
        tb.load_channel("a.s5p", **PORTS)


def hfss(*comments):
    """Data for `OHMS`, with a comment after each frequency."""
    rows = data(for_references(OHMS)).splitlines(keepends=True)
    return "".join(["!Data is not renormalized\n# RI\n", *rows[:5], comments[0], *rows[5:], comments[1]])


OHMS = np.array([50, 75, 10, 100, 30])
BLOCK = "! Port Impedance 50 0 75 0 10 0 100 0 30 0\n"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("impedance", ["0 300", "0 0", "-1e-9 300", "inf 0", "nan nan"])
def test_a_port_below_cut_off_spoils_only_its_own_frequency(impedance):
    Path("a.s5p").write_text(hfss(BLOCK.replace("75 0", impedance), BLOCK))
    assert_link(tb.load_channel("a.s5p", **PORTS, frequency="1.5GHz"), S[1])
    np.savez("a.npz", **dict(zip("HFG", oracles.links(0, (), m=5), strict=True)))
    np.testing.assert_allclose(tb.load_channel("a.npz", coupling="a.s5p", frequency=1.5e9).coupling, S[1], atol=1e-9)
    for frequency in (None, "1GHz", [1.5e9, 1e9]):
        for path, options in (("a.s5p", PORTS), ("a.npz", {"coupling": "a.s5p"})):
            with pytest.raises(ValueError, match="a.s5p, port 2 has .* at 1 GHz, .* among the 1 at 1.5 GHz"):
                tb.load_channel(path, **options, frequency=frequency)


def test_inspect_shows_a_frequency_above_cut_off(cli):
    Path("a.s5p").write_text(hfss(BLOCK, BLOCK.replace("75 0", "0 300")))
    assert "At 1 GHz, for 50 ohms" in cli("inspect a.s5p")


@pytest.mark.parametrize(
    ("comments", "message"),
    [
        ((BLOCK, ""), "1 whole .* for 2 frequencies"),
        ((BLOCK, BLOCK[:-6]), "1 whole .* for 2 frequencies"),
        ((BLOCK[:-6] + "\n", BLOCK[:-6]), "0 whole .* for 2 frequencies"),
        ((BLOCK + "! 1 2 3\n", BLOCK), "1 whole .* for 2 frequencies"),
        ((BLOCK.replace("75 0", "0 75"),) * 2, "port 2 .* at 1 GHz, .* No frequency is usable"),
    ],
)
def test_references_that_are_not_known_are_refused(comments, message):
    Path("a.s5p").write_text(hfss(*comments))
    with pytest.raises(ValueError, match=message):
        tb.load_channel("a.s5p", **PORTS, frequency="1.5GHz")


@pytest.mark.filterwarnings("error")
def test_a_comment_that_only_resembles_a_block_changes_nothing():
    Path("a.s5p").write_text(hfss(*["! Port Impedance 75\n" + BLOCK] * 2))
    assert_link(tb.load_channel("a.s5p", **PORTS), S)
    Path("a.s5p").write_text(f"# RI\n{data(S)}! Port Impedance{' 50 0' * 5}\n")
    assert_link(tb.load_channel("a.s5p", **PORTS), S)


@pytest.mark.parametrize("waves", ["real", "traveling", "power", "pseudo"])
def test_links_are_renormalised_with_their_coupling(waves):
    """Ports 1 and 2 are the ends. The whole network for 50 ohms says what the parts must give."""
    z0 = np.full((2, 5), 50, complex)
    z0[:, 2:] = 75 if waves == "real" else 40 + 30 * RNG.uniform(size=(2, 3)) + 9j * RNG.standard_normal((2, 3))
    kind = waves.replace("real", "power")
    X = skrf.network.z2s(Z, z0, kind)
    np.savez("a.npz", H=X[:, 1:2, :1], F=X[:, 1:2, 2:], G=X[:, 2:, :1])
    surface = skrf.Network(f=FREQUENCIES, f_unit="Hz", s=X[:, 2:, 2:], z0=z0[:, 2:], s_def=kind)
    surface.write_touchstone("a.s3p", write_z0=waves != "real")
    ch = tb.load_channel("a.npz", link="H + F Theta G", coupling="a.s3p", matrix_axes=[1, 2])
    for ours, true in zip(
        (ch.H, ch.F, ch.G.mH, ch.coupling), (S[:, 1:2, :1], S[:, 1:2, 2:], S[:, 2:, :1], S[:, 2:, 2:]), strict=True
    ):
        np.testing.assert_allclose(oracles.array(ours), true, atol=1e-12)
    assert ch.impedance == 50


def six_digits(X, form="RI"):
    pairs = {
        "RI": (X.real, X.imag),
        "MA": (abs(X), np.angle(X, True)),
        "DB": (20 * np.log10(abs(X)), np.angle(X, True)),
    }
    return f"# {form}\n1 " + "\n".join(" ".join(f"{x:.6g}" for x in row.ravel()) for row in np.stack(pairs[form], -1))


@pytest.mark.parametrize("form", ["RI", "MA", "DB"])
@pytest.mark.parametrize("ports", [6, 40])
def test_a_lossless_network_with_six_digits_is_accepted_and_stays_passive(form, ports):
    U = np.linalg.qr(oracles.gaussian(np.random.default_rng(ports), ports, ports)).Q
    Path(path := f"a.s{ports}p").write_text(six_digits(U @ U.T, form))
    with pytest.warns(UserWarning, match="rounding explains"):
        ch = tb.load_channel(path, transmit=1, receive=2, frequency=1e9)
    np.testing.assert_allclose(ch.coupling, (U @ U.T)[2:, 2:], atol=1e-4)
    # The best lossless surface passes all the power, and no more.
    assert tb.solve(ch, 1, 1).rate.item() == pytest.approx(1, abs=1e-3)
    Path(path).write_text(six_digits(1.001 * U @ U.T, form))
    with pytest.raises(ValueError, match="not passive"):
        tb.load_channel(path, transmit=1, receive=2)


@pytest.mark.parametrize("scale", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("beside", [0, 1])
def test_a_one_way_coupling_is_noticed_at_any_scale(scale, beside):
    X = np.eye(4) * 0.5 + beside * np.kron(np.eye(2), [[0, 0.3], [0.3, 0]])
    X[2:, :2] = scale
    Path("a.s4p").write_text(six_digits(X + 1e-99))
    np.savez("a.npz", **dict(zip("HFG", oracles.links(0, (), 1, 3, 4), strict=True)))
    with pytest.warns(UserWarning, match="stronger one way"):
        tb.load_channel("a.npz", coupling="a.s4p")
