"""Figures of a user's channels, objectives and models, and what they must not keep silent."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import torchbdris as tb
from tests import oracles
from tests.commands import SMALL, table
from torchbdris.objectives import Downlink
from torchbdris.studies.points import Point

FILE = "input.path=a.npz power=1W noise=0.5"
PAPER = f"scenario=paper {SMALL} power=0dBm"
SCENARIO = tb.Scenario(elements=8, rx_antennas=2, tx_antennas=2)
PROBLEM = (SCENARIO.sample(6), 1e-3, SCENARIO.noise)
ONE_POINT = "parameter: rice_factor\nvalues: [3]\n"
OWN = """
import torch
import torchbdris as tb

def mirror(channel, power, noise, loss=1.0):
    return loss * torch.eye(channel.elements, dtype=channel.dtype)

def shift(channel, power, noise):
    assert power == 1e-3 and torch.is_grad_enabled()
    return torch.eye(8).roll(1, 0).numpy()

class Net(torch.nn.Linear):
    def forward(self, channel, power, noise):
        return torch.diag(torch.exp(1j * self.bias.double()))

class Scaled(tb.objectives.Capacity):
    def value(self, Heq, W):
        from lab_parts import constants
        return constants.SCALE * self.user_rates(Heq, W).sum(-1)
"""


@pytest.fixture
def drawn(monkeypatch):
    """The figures that were saved, which are not rendered."""
    figures = []

    def save(figure, path, **options):
        figures.append(figure)
        Path(path).touch()

    monkeypatch.setattr(Figure, "savefig", save)
    return figures


@pytest.fixture
def figure(cli):
    def run(spec, keys, fails=False):
        Path("mine.yaml").write_text(spec)
        return cli(f"figures figure=mine.yaml output=f overwrite=true {keys}", fails)

    return run


@pytest.fixture
def channel(cli):
    np.savez("a.npz", **dict(zip("HFG", links := oracles.links(0, (5,), 2, 3, 8), strict=True)))
    return tb.Channel(*links)


@pytest.fixture
def own_code(cli, monkeypatch):
    """Writes a user's modules, as a new process would find them."""

    def write(scale):
        Path("lab_parts").mkdir(exist_ok=True)
        Path("lab_parts/constants.py").write_text("from .deeper import SCALE\n")
        Path("lab_parts/deeper.py").write_text(f"SCALE = {scale}\n")
        Path("lab_own.py").write_text(OWN)
        forget()

    def forget():
        for name in [name for name in sys.modules if name.startswith(("lab_own", "lab_parts"))]:
            del sys.modules[name]

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield write
    forget()


def column(name):
    return np.array([float(row[name]) for row in table("f/mine.csv")])


@pytest.mark.parametrize(
    ("parameter", "values", "settings"),
    [
        ("power", "[20dBm, 2W]", [(0.1, 0.5, 8), (2, 0.5, 8)]),
        ("noise", "[0dBm, 30dBm]", [(1, 1e-3, 8), (1, 1, 8)]),
        ("group_size", "[1, 4]", [(1, 0.5, 1), (1, 0.5, 4)]),
    ],
)
def test_a_comparison_on_a_file(figure, channel, drawn, parameter, values, settings):
    text = figure(f"parameter: {parameter}\nvalues: {values}\nmethods: [fast, none]", FILE)
    best = [tb.solve(channel, power, noise, group_size=size).rate.mean() for power, noise, size in settings]
    direct = [oracles.capacity(channel.H.numpy(), power, noise).mean() for power, noise, _ in settings]
    np.testing.assert_allclose(column("rate"), best + direct, 1e-6)
    assert "warning" not in text and {(x["input"], x["realisations"]) for x in table("f/*.csv")} == {("a.npz", "5")}


def test_the_default_figures_of_a_file_follow_its_content(cli, channel, drawn):
    line = f"figures {FILE} methods=[low_complexity]"
    cli(line)
    assert [row["power_dbm"] for row in table("outputs/figures/a/power.csv")] == [str(n) for n in range(10, 45, 5)]
    assert [row["group_size"] for row in table("outputs/figures/a/groups.csv")] == ["1", "2", "4", "8"]
    np.savez("a.npz", H=channel.H, F=2 * channel.F, G=channel.G)
    assert "other settings" in cli(line, fails=True)
    assert "; 0 already finished" in cli(f"{line} overwrite=true")


@pytest.mark.parametrize(
    ("spec", "keys", "message"),
    [
        (ONE_POINT, FILE, "rice_factor applies to simulated channels"),
        ("parameter: group_size", "input.path=a.npz power=1W", "noise must be given"),
        ("parameter: group_size", f"{FILE} realisations=3", "cannot go with input.path"),
        ("parameter: group_size", f"{FILE} style=nature", "ieee"),
        ("cdf: true\nmethods: {a: {_target_: builtins.list}}", FILE, "an objective, a module or a function"),
    ],
)
def test_mistakes(figure, channel, spec, keys, message):
    assert message in figure(spec, keys, fails=True)
    assert not list(Path().glob("f/mine*"))


@pytest.mark.slow
def test_curves_of_ones_own_and_an_edit_to_what_they_import(figure, own_code, drawn):
    spec = f"""{ONE_POINT}metric: value
methods:
  Scaled: {{objective: {{_target_: lab_own.Scaled}}}}
  Mirror: {{model: {{_target_: lab_own.mirror, _partial_: true, loss: 0.9}}}}
  Net: {{_target_: lab_own.Net, in_features: 1, out_features: 8}}
  Ours: fast
"""
    mirror = oracles.capacity(oracles.equivalent(PROBLEM[0], 0.9 * np.eye(8)), *PROBLEM[1:]).mean()
    for scale, finished in ((2, 0), (2, 4), (5, 1)):
        own_code(scale)
        text = figure(spec, PAPER)
        scaled, lossy, _, best = column("value")
        assert (scaled, lossy) == (pytest.approx(scale * best, 1e-3), pytest.approx(mirror))
        assert f"; {finished} already finished" in text and "Net has random weights" in text
    assert drawn[-1].axes[0].get_ylabel() == "Value of each curve's own objective"


def test_the_distribution_of_the_weakest_rate(figure, drawn):
    figure("cdf: true\nmetric: weakest\nobjective: downlink\nmethods: [fast]", PAPER)
    solution = tb.solve(*PROBLEM, objective=Downlink())
    gains = abs(oracles.equivalent(PROBLEM[0], solution.theta.numpy()) @ solution.precoder.numpy()) ** 2
    own = np.einsum("nkk->nk", gains)
    weakest = np.sort(np.log2(1 + own / (gains.sum(2) - own + SCENARIO.noise)).min(1))
    np.testing.assert_allclose(column("weakest"), weakest, atol=1e-6)
    np.testing.assert_allclose(column("probability"), np.arange(1, 7) / 6)
    (ax,) = drawn[-1].axes
    assert ax.get_xlabel() == "Weakest user's rate (bit/s/Hz)"
    np.testing.assert_allclose(ax.lines[0].get_xydata()[1:], np.c_[weakest, np.arange(1, 7) / 6], atol=1e-6)
    assert "has one user" in figure("cdf: true\nmetric: weakest\nmethods: [fast]", PAPER)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("options", "metric", "label"),
    [
        ("weights: [2, 1]", "value", "Weighted sum rate (bit/s/Hz)"),
        ("weights: [2, 1]", "rate", "Unweighted sum rate (bit/s/Hz)"),
        ("utility: maxmin", "value", "Weakest user's rate (bit/s/Hz)"),
        ("utility: maxmin", "rate", "Sum rate (bit/s/Hz)"),
        ("utility: proportional", "value", "Sum of the log rates"),
    ],
)
def test_the_axis_names_its_quantity(figure, drawn, options, metric, label):
    figure(
        f"{ONE_POINT}objective: {{name: downlink, precoding: zf, {options}}}\nmethods: [none]\nmetric: {metric}", PAPER
    )
    assert drawn[-1].axes[0].get_ylabel() == label


def test_the_ieee_style_solves_nothing_again(figure, monkeypatch):
    spec = "parameter: power\nvalues: [0dBm, 9dBm]\nmethods: {{{}: fast, b: none, c: random}}\ntitle: {}\nlabel: {}"
    save, drawn = Figure.savefig, []
    monkeypatch.setattr(Figure, "savefig", lambda self, path, **options: Path(path).touch())
    figure(spec.format("a", "First", "x"), PAPER)
    monkeypatch.setattr(Point, "measure", None)
    monkeypatch.setattr(Figure, "savefig", lambda self, *x, **options: drawn.append(self) or save(self, *x, **options))
    text = figure(spec.format("Ours", "Second", "$P$"), f"{PAPER} style=ieee overwrite=false")
    assert "6 already finished" in text and "For its caption: 2x2, M = 8" in text

    pdf = Path("f/mine.pdf").read_bytes()
    assert float(re.search(rb"/MediaBox \[ 0 0 (\S+)", pdf)[1]) == 3.5 * 72
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    texts = [each for each in drawn[-1].findobj(Text) if each.get_text() and each.get_visible()]
    words = {each.get_text() for each in texts if not each.get_text()[-1].isdigit()}
    assert words == {"Ours", "b", "c", "$P$", "Rate (bit/s/Hz)"} and {each.get_fontsize() for each in texts} == {8}
    lines = drawn[-1].axes[0].lines
    assert len({line.get_marker() for line in lines}) == len({line.get_linestyle() for line in lines}) == 3


def test_a_bare_power_is_questioned(figure, drawn):
    assert "20 is 43.0 dBm" in figure(f"{ONE_POINT}methods: [none]", f"{SMALL} power=20")
    assert "warning" not in figure(f"{ONE_POINT}methods: [none]", f"{SMALL} power=20W")


def test_bare_decibels_among_the_values(figure, drawn):
    assert "Write 30dBm" in figure("parameter: power\nvalues: [10, 20, 30]\nmethods: [none]", PAPER)
    assert "dBm" in figure("parameter: power\nvalues: [-10, 0, 10]\nmethods: [none]", PAPER, fails=True)
    assert "warning" not in figure("parameter: power\nvalues: [0.01, 1]\nmethods: [none]", PAPER)


@pytest.mark.parametrize("command", ["solve save=false", "evaluate models=[] methods=[] timing_seconds=0"])
def test_the_other_commands_keep_the_users_apart_too(cli, drawn, command):
    assert "Downlink(users=[2, 2]" in cli(f"{command} {SMALL} scenario.users=2")


def test_a_figures_own_sizes_give_way_to_the_commands(figure, drawn):
    spec = f"{ONE_POINT}methods: [none]\nunless_given: {{elements: 6, realisations: 3}}"
    for keys, elements, count in (("", 6, 3), ("scenario.elements=100 realisations=100", 100, 100)):
        figure(spec, f"scenario=paper {keys}")
        assert f"M = {elements}," in drawn[-1].get_suptitle() and column("realisations") == [count]
    assert "sets elements itself, to 6" in figure(f"{spec}\nscenario: {{elements: 6}}", PAPER)


@pytest.mark.parametrize(
    ("settings", "keys"), [("bandwidth: 1MHz", "noise=-80dBm"), ("noise: -80dBm, bandwidth: 1MHz", "")]
)
def test_a_bandwidth_does_not_discard_the_noise(figure, drawn, settings, keys):
    figure(f"{ONE_POINT}scenario: {{{settings}}}\nmethods: [none]", f"{PAPER} {keys}")
    np.testing.assert_allclose(column("rate"), oracles.capacity(PROBLEM[0].H.numpy(), 1e-3, 1e-11).mean())


def test_a_curve_keeps_its_own_group_size_and_the_bound_stays_above_it(figure, drawn):
    figure(
        "parameter: group_size\nvalues: [1, 2]\nmethods: {Groups: fast, Full: {group_size: 8}}", f"{PAPER} bound=true"
    )
    level = [tb.solve(*PROBLEM).rate.mean()] * 2 + [tb.upper_bound(*PROBLEM).mean()] * 2
    np.testing.assert_allclose(column("rate")[2:], level, 1e-6)


def test_a_bound_that_does_not_hold_is_not_drawn(figure, drawn):
    text = figure(f"{ONE_POINT}methods: {{Mine: {{method: none, objective: uplink}}}}", f"{PAPER} bound=true")
    assert "'Upper bound' is left out" in text and [row["method"] for row in table("f/mine.csv")] == ["Mine"]


def test_a_panel_cannot_set_what_is_swept(figure):
    assert "would be lost" in figure(f"{ONE_POINT}panels: {{a: {{rice_factor: 0}}}}", PAPER, fails=True)


def test_a_field_of_the_objective_is_swept(figure, drawn):
    spec = "parameter: sinr\nvalues: [0dB, 10dB]\nmetric: transmit_power\nobjective: {name: minimum_power}"
    figure(f"{spec}\nmethods: [none]", "scenario=paper scenario.rx_antennas=1 scenario.elements=2 realisations=3")
    gains = tb.Scenario(rx_antennas=1, elements=2).sample(3).H.abs().square().sum((1, 2))
    least = (10 * (1e3 * SCENARIO.noise / gains).log10()).mean()
    np.testing.assert_allclose([column("sinr_db"), column("transmit_power_dbm")], [[0, 10], [least, least + 10]], 1e-6)


@pytest.mark.parametrize("key", ["method", "model"])
def test_a_function_is_drawn_as_it_is_written(figure, own_code, drawn, key):
    own_code(1)
    figure(f"{ONE_POINT}methods:\n  Mine: {{{key}: {{_target_: lab_own.shift, _partial_: true}}}}", PAPER)
    expected = oracles.capacity(oracles.equivalent(PROBLEM[0], np.roll(np.eye(8), 1, 0)), *PROBLEM[1:]).mean()
    assert column("rate") == pytest.approx(expected) and table("f/mine.csv")[0]["note"] == "non-reciprocal"
    assert drawn[-1].legends[0].get_texts()[0].get_text() == "Mine (non-reciprocal)"
