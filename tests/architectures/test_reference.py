"""The default method against the best known values, and against exhaustive search."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.architectures import Active, Amplitude, Custom, Groups, Phases
from torchbdris.objectives import Capacity, Downlink, Uplink, Wideband

SYSTEMS = oracles.ROOT / "tests/reference/systems"
NOISE = tb.Scenario().noise


def gap(name, key, architecture, channel=None):
    ch, data = oracles.reference(SYSTEMS / f"{name}.npz")
    ch, objective = channel or ch, Downlink() if "x1_" in name and "1x1" not in name else Capacity()
    problem = (ch, float(data["power"]), float(data["noise"]))
    solution = tb.solve(*problem, objective=objective, architecture=architecture)
    oracles.assert_true(solution, *problem, objective)
    oracles.assert_of_architecture(solution.theta, architecture.describe(), ch.surfaces)
    assert solution.converged.all()
    return (data[key] - solution.rate.numpy()).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key", "architecture", "most"),
    [
        ("phases_1x1_m100", "rate_1bit", Phases(1), 1e-9),
        ("phases_1x1_m100", "rate_2bit", Phases(2), 1e-9),
        ("phases_2x2_m12", "rate_1bit", Phases(1), 0.02),
        ("phases_4x4_m64", "rate_1bit", Phases(1), 0.05),
        ("phases_4x4_m64", "rate_2bit", Phases(2), 0.05),
        ("phases_4x4_m64", "rate_continuous", Phases(), 0.02),
        ("phases_4x4_m64", "rate_amplitude", Phases(amplitude=Amplitude()), 0.05),
        ("phases_4x4_m64", "rate_amplitude_2bit", Phases(2, Amplitude()), 0.05),
        ("users_4x1_m32", "rate_1bit", Phases(1), 0.1),
        ("users_4x1_m32", "rate_2bit", Phases(2), 0.1),
        ("users_4x1_m32", "rate_continuous", Custom(lambda x: tb.diagonal(torch.exp(1j * x)), 32), 0.02),
    ],
    ids=str,
)
def test_phases(name, key, architecture, most):
    assert gap(name, key, architecture) < most


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key", "size"), [("active_2x2_m16", "rate_group", 4), ("active_3x1_m16", "rate_diagonal", 1)]
)
def test_active(name, key, size):
    _, data = oracles.reference(SYSTEMS / f"{name}.npz")
    assert gap(name, key, Active(float(data["surface_power"]), float(data["surface_noise"]), size)) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("key", "size"), [("rate_diagonal", 1), ("rate_group", 4), ("rate_full", None)])
def test_two_surfaces_with_a_bounce(key, size):
    ch, data = oracles.reference(SYSTEMS / "bounce_2x2_m24.npz")
    ch = tb.Channel(ch.H, ch.F, ch.G, surfaces=[12, 12], between={(1, 0): data["between"]})
    assert gap("bounce_2x2_m24", key, Groups(size), ch) < 0.05


@pytest.mark.parametrize("seed", range(12))
def test_one_antenna_at_each_end_is_exact_for_any_table(seed):
    rng = np.random.default_rng(seed)
    table = oracles.gaussian(rng, 5)
    # Also states on one line, inside the hull, and a single one.
    tables = [table / abs(table).max(), [1, 0.2, -0.5, -1], [1j, 0.5, 0], [0.5j], [1, 1j, -1, -1j], [0, 1]]
    states, ch = np.array(tables[seed % 6]), oracles.channel(seed, (8,), 1, 1, 5)
    ch = tb.Channel(ch.H * (seed < 6), ch.F, ch.G)
    every = np.array(list(itertools.product(states, repeat=5)))
    links = oracles.array(ch.H)[:, 0] + oracles.array(ch.F * ch.G.conj())[:, 0] @ every.T
    # Without any steps, nothing but the exact start can find it.
    solution = tb.solve(ch, 1, 1, architecture=Phases(states=states), starts=1, max_iterations=0)
    np.testing.assert_allclose(solution.rate, np.log2(1 + abs(links).max(1) ** 2), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("make", [oracles.channel, oracles.coupled_channel, oracles.chained_channel])
@pytest.mark.parametrize("shared", [False, True])
def test_one_bit_reaches_the_exhaustive_optimum(make, shared):
    ch, objective = make(4, (4, 2)), Wideband() if shared else Capacity()
    signs = np.array(list(itertools.product([1, -1], repeat=8)))[:, None, None]
    every = tb.assess(ch, 1, 1, tb.diagonal(signs), objective=objective).rate
    np.testing.assert_allclose(tb.solve(ch, 1, 1, objective=objective, architecture=Phases(1)).rate, every.amax(0))


def test_no_single_change_gains_and_rounding_is_beaten():
    problem = (tb.Scenario(elements=24).sample(6), "0dBm", NOISE)
    solution = tb.solve(*problem, architecture=Phases(3))
    turns = 1 + np.eye(24)[:, None, None] * (np.exp(0.25j * np.pi * np.arange(8))[:, None, None] - 1)
    changed = tb.assess(*problem, tb.diagonal(solution.theta.diagonal(0, 1, 2).numpy() * turns))
    rounded = tb.assess(*problem, Phases(3).project(tb.solve(*problem, group_size=1).theta))
    assert (changed.rate <= solution.rate + 1e-6).all() and (rounded.rate <= solution.rate + 1e-9).all()


def blocks(sizes):
    def exponential(parameters):
        parts = parameters.split([size * size for size in sizes], 1)
        generators = [x.view(-1, size, size) for x, size in zip(parts, sizes, strict=True)]
        return torch.vmap(torch.block_diag)(*(torch.linalg.matrix_exp(0.5j * (S + S.mT)) for S in generators))

    return Custom(exponential, sum(size * size for size in sizes))


@pytest.mark.parametrize(("sizes", "objective"), [([1, 5, 6], Downlink([2, 2]))])
@pytest.mark.slow
def test_groups_agree_with_the_same_surface_as_a_function(sizes, objective):
    problem = (tb.Scenario(elements=12).sample(3), "0dBm", NOISE)
    ours, spelled = (tb.solve(*problem, objective=objective, architecture=x) for x in (Groups(sizes), blocks(sizes)))
    assert (ours.rate - spelled.rate).mean().abs() < 0.02


@pytest.mark.slow
def test_a_susceptance_can_come_back_from_infinity():
    def loaded(b):
        return torch.diag_embed((1 - 1j * b) / (1 + 1j * b))

    problem = (tb.Scenario(elements=16).sample(4), "0dBm", NOISE)
    assert (
        tb.solve(*problem, group_size=1).rate - tb.solve(*problem, architecture=Custom(loaded, 16)).rate
    ).mean() < 0.02


def test_index_lists_are_the_same_groups_on_sorted_elements():
    ch, order = oracles.channel(3, m=9), [4, 0, 7, 8, 2, 1, 3, 5, 6]
    listed = tb.solve(ch, 1, 1, architecture=Groups([order[:3], order[3:6], order[6:]]), starts=16)
    in_order = tb.solve(tb.Channel(ch.H, ch.F[..., order], ch.G[..., order]), 1, 1, group_size=3, starts=16)
    np.testing.assert_allclose(listed.rate, in_order.rate, atol=1e-4)


@pytest.mark.parametrize("max_gain", [None, 3.0])
def test_an_active_link_without_a_direct_path_has_its_closed_form(max_gain):
    """With one antenna at each end, the SNR is a Rayleigh quotient in the gains. One element has one gain."""
    ch = tb.Channel(None, *oracles.links(0, (4,), 1, 1, 1 if max_gain else 6)[1:])
    f, g = (abs(oracles.array(link))[:, 0] ** 2 for link in (ch.F, ch.G))
    squares = np.minimum(20 / (2 * g + 0.3), (max_gain or np.inf) ** 2)
    snr = (2 * f * g / (0.3 * f + 0.5 / squares)).sum(1)
    solution = tb.solve(ch, 2, 0.5, architecture=Active(20, 0.3, max_gain=max_gain), tolerance=1e-8)
    np.testing.assert_allclose(solution.rate, np.log2(1 + snr), atol=1e-5)


def test_a_near_user_holds_power_back_where_the_surface_is_short_of_it():
    """Against SciPy on the powers of two users, for a fixed surface."""
    H, F, G = oracles.links(1, (), 2, 2, 4)
    ch, theta = tb.Channel(None, F, G * np.array([[10], [1]])), np.eye(4)

    def scored(powers):
        Heq, drawn = oracles.amplified(ch, theta, np.diag(np.sqrt(abs(powers))), 1, 0.01)
        return oracles.log_det_rate(Heq, np.diag(abs(powers)), 1), 30 - drawn

    limit = {"type": "ineq", "fun": lambda p: scored(p)[1]}
    best = scipy.optimize.minimize(lambda p: -scored(p)[0], [0.01, 0.5], bounds=[(0, 1)] * 2, constraints=limit)
    found = tb.assess(ch, 1, 1, theta, objective=Uplink(), architecture=Active(30, 0.01))
    assert best.x[0] < 0.5 and found.rate.item() == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.parametrize(("key", "width"), [("rate_diagonal", 0), ("rate_band3", 3)])
def test_a_network_of_varactors(key, width):
    ch, data = oracles.reference(oracles.ROOT / "tests/reference/physical/lossy_2x2_m16.npz")
    network = tb.ImpedanceNetwork(width, part=tb.Varactor(2.5))
    solution = tb.solve(ch[:3], float(data["power"]), float(data["noise"]), architecture=network)
    assert (data[key][:3] - solution.rate.numpy()).mean() < 0.02
