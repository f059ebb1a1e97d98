"""Circuits of ideal parts, against NumPy and scikit-rf."""

import csv
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest
import skrf
import torch

import torchbdris as tb
from tests import oracles

LEVELS = np.tan(np.linspace(-1, 1, 16) * np.arctan(5)) / 50
HARD = oracles.hard_channels()
pytestmark = pytest.mark.filterwarnings("ignore:.*fragile")


def scattering(circuit, elements):
    """From the list of parts alone."""
    B = np.zeros((*circuit.rate.shape, elements + 1, elements + 1))
    for start, end, siemens in circuit.parts:
        for m, n, sign in ((start, start, 1), (end, end, 1), (start, end, -1), (end, start, -1)):
            B[..., m, n] += sign * siemens.numpy()
    B, I = B[..., 1:, 1:], np.eye(elements)
    np.testing.assert_allclose(circuit.susceptance, B, atol=1e-9)
    return np.linalg.solve(I + 1j * circuit.impedance * B, I - 1j * circuit.impedance * B)


def true_rate(circuit, ch, power, noise):
    rate = oracles.capacity(oracles.equivalent(ch, scattering(circuit, ch.elements)), power, noise)
    np.testing.assert_allclose(circuit.rate, rate, atol=1e-6)
    return rate


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("path", "topology"), list(zip(oracles.REFERENCE, cycle(["band", "stem"]))), ids=lambda x: getattr(x, "stem", x)
)
def test_the_default_width_loses_nothing(path, topology):
    ch, data = oracles.reference(path)
    solution = tb.solve(ch, data["power"], data["noise"])
    circuit = tb.realise(solution, ch, topology)
    assert (solution.rate.numpy() - true_rate(circuit, ch, data["power"], data["noise"])).max() <= 1e-3
    assert "4x4_m100" not in path.stem or len(circuit.parts) == 772
    joined = [(start, end) for start, end, _ in circuit.parts if end]
    assert all((end - start if topology == "band" else start) <= circuit.width for start, end in joined)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["2x2_m16_published", "2x4_m32_blocked", "4x4_m20_text"])
def test_levels_beat_plain_sweeps(name):
    ch, data = oracles.reference(oracles.ROOT / f"tests/reference/{name}.npz")
    circuit = tb.realise(tb.solve(ch, data["power"], data["noise"]), ch, width=3, levels=LEVELS)
    assert np.abs(circuit.siemens.numpy()[..., None] - LEVELS).min(-1).max() < 1e-15
    assert true_rate(circuit, ch, data["power"], data["noise"]).mean() >= data["rate_band3_levels"].mean() + 0.05


def test_two_levels_come_near_an_exhaustive_search():
    ch, levels = oracles.channel(0, (6,), 2, 2, 4), np.array([-0.03, 0.01])
    circuit = tb.realise(tb.solve(ch, 3, 1), ch, width=1, levels=levels, impedance=40)
    edges = np.concatenate([np.eye(4), np.diff(np.eye(4), axis=0)])
    B = np.einsum("cp,pi,pj->cij", levels[np.arange(128)[:, None] >> np.arange(7) & 1], edges, edges)[:, None]
    best = oracles.capacity(oracles.equivalent(ch, 2 * np.linalg.inv(np.eye(4) + 40j * B) - np.eye(4)), 3, 1).max(0)
    assert (best - true_rate(circuit, ch, 3, 1)).min() > -1e-9
    assert circuit.rate.mean() > 0.95 * best.mean()


@pytest.mark.sweep
@pytest.mark.parametrize(("topology", "size"), [("stem", None), ("band", 20)])
def test_no_single_change_of_level_gains_on_a_long_wiring(topology, size):
    """The sweeps see a few elements at a time. With one transmit antenna, they see the true rate."""
    ch, levels = oracles.channel(6, (), 2, 1, 40), [-0.02, 0.02]
    circuit = tb.realise(tb.solve(ch, 3, 1, group_size=size), ch, topology, 1, levels)
    ends = np.eye(41)[:, 1:]
    e = np.array([ends[start] - ends[end] for start, end, _ in circuit.parts])
    B = np.einsum("cp,pi,pj->cij", circuit.siemens.numpy() * (1 - 2 * np.eye(len(e))), e, e)
    flipped = oracles.capacity(oracles.equivalent(ch, 2 * np.linalg.inv(np.eye(40) + 50j * B) - np.eye(40)), 3, 1)
    assert flipped.max() < true_rate(circuit, ch, 3, 1) + 1e-9


@pytest.mark.slow
def test_narrow_widths_lie_between_diagonal_and_fully_connected():
    ch = oracles.channel(1, (3,), 3, 3, 12)
    solution = tb.solve(ch, 10, 1)
    tree, stem = (true_rate(tb.realise(solution, ch, *shape), ch, 10, 1).mean() for shape in (("band", 1), ("stem", 3)))
    assert tb.solve(ch, 10, 1, group_size=1).rate.mean() + 0.1 < tree < stem < solution.rate.mean()


@pytest.mark.parametrize("case", HARD)
def test_hard_channels(case):
    ch = tb.Channel(*HARD[case])
    solution = tb.solve(ch, 3, 1)
    circuit = tb.realise(solution, ch)
    Heq = oracles.equivalent(ch, scattering(circuit, ch.elements))
    np.testing.assert_allclose(circuit.rate, oracles.log_det_rate(Heq, oracles.array(circuit.covariance), 1), atol=1e-6)
    assert (solution.rate - circuit.rate).max() < 1e-3


@pytest.mark.parametrize("size", [1, 4])
def test_groups_are_wired_on_their_own(size):
    ch = oracles.channel(2, (2,), 2, 2, 16)
    solution = tb.solve(ch, 3, 1, group_size=size)
    exact, coarse = tb.realise(solution, ch), tb.realise(solution, ch, "stem", 1, LEVELS)
    np.testing.assert_allclose(exact.rate, solution.rate, atol=1e-3)
    assert (0.9 * solution.rate.numpy() < true_rate(coarse, ch, 3, 1)).all()
    for circuit in (exact, coarse):
        oracles.assert_feasible(circuit.theta, size)


@pytest.mark.sweep
@pytest.mark.parametrize("options", [{}, {"width": 2, "levels": LEVELS}], ids=["exact", "levels"])
def test_downlink(options):
    ch = oracles.channel(3, (2,), 3, 3, 8)
    solution = tb.solve(ch, 10, 1, objective=tb.objectives.Downlink([2, 1], weights=[1, 2]))
    circuit = tb.realise(solution, ch, **options)
    rates = oracles.downlink_rates(
        oracles.equivalent(ch, scattering(circuit, 8)), oracles.array(circuit.precoder), 1, [2, 1]
    )
    np.testing.assert_allclose(circuit.user_rates, rates, atol=1e-7)
    assert (circuit.value > solution.value * (0.85 if options else 0.9999)).all()


def test_a_wideband_circuit():
    ch = oracles.channel(4, (2, 3), 1, 2, 6)
    solution = tb.solve(ch, 3, 1, objective=tb.objectives.Average())
    circuit = tb.realise(solution, ch, width=2, levels=LEVELS)
    rates = oracles.capacity(oracles.equivalent(ch, scattering(circuit, 6)[:, None]), 3, 1)
    np.testing.assert_allclose(circuit.rate, rates.mean(1))
    assert (circuit.rate > 0.85 * solution.rate).all()


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("taps", "size", "width", "dtype", "topology"),
    [
        (1, None, 3, torch.complex64, "band"),
        (4, None, 15, torch.complex128, "stem"),
        (5, None, 19, torch.complex64, "stem"),
        (5, None, 19, torch.complex128, "band"),
        (5, 12, 11, torch.complex128, "stem"),
        (8, None, 23, torch.complex64, "band"),
    ],
)
def test_the_default_width_loses_nothing_over_subcarriers(taps, size, width, dtype, topology):
    scenario = tb.Scenario(elements=24, rx_antennas=3, tx_antennas=2, taps=taps, subcarriers=8)
    ch, objective = scenario.sample(2).to(dtype), tb.objectives.Wideband()
    solution = tb.solve(ch, 1e-3, scenario.noise, objective=objective, group_size=size, starts=1)
    circuit = tb.realise(solution, ch, topology)
    oracles.assert_true(circuit, ch, 1e-3, scenario.noise, objective)
    assert circuit.width == width and (solution.rate - circuit.rate).max() < 1e-3


def test_the_chunks_of_a_command_share_one_width(cli):
    flat, wide = (tb.Scenario(elements=12, rx_antennas=1, taps=taps, subcarriers=4).sample(1) for taps in (1, 3))
    np.savez("c.npz", **{name: getattr(tb.Channel.cat([flat, wide]), name).numpy() for name in "HFG"})
    text = cli("solve input.path=c.npz power=0dBm noise=8e-14 objective=wideband circuit=band chunk_size=1 save=false")
    assert "band of width 5" in text and abs(float(text.partition("lost in the circuit")[2].split()[0])) < 1e-3


@pytest.mark.filterwarnings("error:.*fragile")
def test_exact_circuits_are_fragile_and_tuned_ones_are_not():
    scenario = tb.Scenario(elements=24)
    ch = scenario.sample(2)
    solution = tb.solve(ch, 0.1, scenario.noise)
    with pytest.warns(UserWarning, match="fragile.*largest part"):
        exact = tb.realise(solution, ch)
    assert (tb.realise(solution, ch, width=1, levels=LEVELS).largest < exact.largest).all()


def test_scikit_rf_confirms_the_written_parts(cli):
    sizes = "realisations=1 scenario.elements=6 scenario.rx_antennas=2 scenario.tx_antennas=2"
    text = cli(f"solve {sizes} circuit=band circuit.frequency=3GHz circuit.touchstone=true bound=true output=a.npz")
    assert "18 parts" in text and "gap to the bound" in text
    frequency = skrf.Frequency(3, 3, 1, "GHz")
    media, builder = skrf.media.DefinedGammaZ0(frequency, z0=50), skrf.circuit.Circuit
    nodes = [[(builder.Ground(frequency, "ground"), 0)], *([(builder.Port(frequency, f"p{n}"), 0)] for n in range(6))]
    for index, row in enumerate(csv.DictReader(Path("a_parts.csv").read_text().splitlines())):
        kind, unit = (media.capacitor, "farads") if row["farads"] else (media.inductor, "henries")
        part = kind(float(row[unit]), name=f"part{index}")
        nodes[int(row["from"])].append((part, 0))
        nodes[int(row["to"])].append((part, 1))
    theta = builder([*nodes[1:], nodes[0]]).network.s[0]
    np.testing.assert_allclose(theta, skrf.Network("a_0.s6p").s[0], atol=1e-7)
    scenario, stored = tb.Scenario(elements=6, rx_antennas=2, tx_antennas=2), tb.load_solution("a.npz")
    rate = oracles.capacity(oracles.equivalent(scenario.sample(1), theta), 0.1, scenario.noise)
    np.testing.assert_allclose(stored.rate, rate, atol=1e-3)
    assert stored.bound >= stored.rate


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"width": 0}, "at least 1"),
        ({"width": 1.5}, "integer"),
        ({"width": 8}, "below M=8"),
        ({"levels": []}, "not empty"),
        ({"levels": [0, np.inf]}, "finite"),
        ({"topology": "ring"}, "band, stem"),
        ({"impedance": 0}, "above 0"),
        ({"channel": oracles.channel(0, m=6)}, "M=6"),
        ({"channel": oracles.channel(0, nr=2)}, "3x2 link"),
        ({"channel": oracles.channel(0, (4,))}, "batch shapes"),
        ({"solve": {"reciprocal": False}}, "non-reciprocal"),
        ({"solve": {"method": "none"}}, "no surface"),
        ({"solve": {"objective": tb.objectives.Custom(oracles.determinant_rate)}}, "must be passed in"),
    ],
)
def test_mistakes(options, message):
    options = {"channel": oracles.channel(0)} | options
    solution = tb.solve(oracles.channel(0), 1, 1, **options.pop("solve", {}))
    with pytest.raises(ValueError, match=message):
        tb.realise(solution, **options)


def test_one_unbatched_channel():
    ch = oracles.channel(5, ())
    circuit = tb.realise(tb.solve(ch, 1, 1), ch)
    assert circuit.theta.shape == (8, 8) and torch.equal(circuit.susceptance, circuit.susceptance.T)
