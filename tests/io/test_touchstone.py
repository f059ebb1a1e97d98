"""Whole links and couplings from Touchstone files, which are written here from the specification."""

import pickle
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


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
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
