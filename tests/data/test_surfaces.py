"""Several surfaces in one channel, and what a result remembers of the channel that it was made for."""

import copy
import itertools
import pickle

import numpy as np
import pytest
import skrf
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.architectures import Groups
from torchbdris.objectives import Capacity, Downlink, Wideband

NOISE = tb.Scenario().noise
CHAIN = {"surfaces": (3, 2, 4), "pairs": ((0, 2), (1, 0), (1, 2))}  # From 2 through 0 to 1, and past 0.


def test_the_link_is_the_sum_over_its_paths():
    ch = oracles.chained_channel(0, **CHAIN)
    solution = tb.solve(ch, 1, 1)
    ends = np.cumsum([0, *ch.surfaces])
    F, Gh, T = ([x[..., a:b] for a, b in itertools.pairwise(ends)] for x in (ch.F, ch.G.conj(), solution.theta))
    T, Gh, D = [x[:, a : a + x.shape[-1]] for x, a in zip(T, ends, strict=False)], [x.mT for x in Gh], ch.between
    Heq = ch.H + sum(f @ t @ g for f, t, g in zip(F, T, Gh, strict=True))
    Heq += (
        sum(F[i] @ T[i] @ D[i, j] @ T[j] @ Gh[j] for i, j in D) + F[1] @ T[1] @ D[1, 0] @ T[0] @ D[0, 2] @ T[2] @ Gh[2]
    )
    np.testing.assert_allclose(solution.equivalent(ch), Heq, atol=1e-12)
    np.testing.assert_allclose(solution.rate, tb.capacity(Heq, 1, 1))
    oracles.assert_of_architecture(solution.theta, solution.architecture, ch.surfaces)
    np.testing.assert_allclose(tb.assess(ch.reversed(), 1, 1, solution).equivalent(ch.reversed()), Heq.mT)


@pytest.mark.parametrize("options", [{}, {"group_size": 2}, {"reciprocal": False}, {"method": "mm"}], ids=str)
@pytest.mark.parametrize("coupled", [False, True])
def test_the_short_forms_apply_within_each_surface(options, coupled):
    S = oracles.coupling(np.random.default_rng(0), 6, strength=0.4) if coupled else None
    ch = oracles.chained_channel(1, surfaces=(4, 2), coupling=S)
    solution = tb.solve(ch, 1, 1, **options, starts=2, max_iterations=20)
    oracles.assert_true(solution, ch, 1, 1, Capacity())
    about = Groups(options.get("group_size"), options.get("reciprocal", True)).describe()
    oracles.assert_of_architecture(solution.theta, about, ch.surfaces)


def test_a_stack_of_one_element_layers_has_its_closed_form():
    H, F, G = oracles.links(0, (4,), 1, 1, 3)
    D, first, last = oracles.gaussian(np.random.default_rng(0), 2, 4, 1, 1) * 3, [1, 0, 0], [0, 0, 1]
    ch = tb.Channel(H, F * last, G * first, surfaces=[1, 1, 1], between={(1, 0): D[0], (2, 1): D[1]})
    gain = abs(H[:, 0, 0]) + abs(F[:, 0, 2] * D[1, :, 0, 0] * D[0, :, 0, 0] * G[:, 0, 0])
    np.testing.assert_allclose(tb.solve(ch, 1, 1).rate, np.log2(1 + gain**2), atol=1e-5)


def test_the_surfaces_follow_the_batch():
    ch = oracles.chained_channel(0, (4,))
    rates = tb.solve(ch, 1, 1, method="random").rate
    loader = torch.utils.data.DataLoader(ch, batch_size=4)
    for same in (
        tb.Channel.cat([ch[:1], ch[1:]]),
        next(iter(loader)),
        pickle.loads(pickle.dumps(ch)),
        ch.to(torch.complex64),
    ):
        assert same.surfaces == (4, 4)
        np.testing.assert_allclose(tb.solve(same, 1, 1, method="random").rate, rates, rtol=1e-5)
    assert not torch.equal(tb.noisy_estimate(ch, 0.1).between[1, 0], ch.between[1, 0])
    with pytest.raises(ValueError, match="differ in their surfaces"):
        tb.Channel.cat([ch, oracles.channel(0)])


def test_the_bound_the_models_and_the_circuits_see_the_bounce():
    ch = oracles.chained_channel(2)
    ch = tb.Channel(ch.H, ch.F, ch.G, surfaces=[4, 4], between={(1, 0): ch.between[1, 0] / 2})
    best = tb.solve(ch, 1, 1)
    assert (best.rate < tb.upper_bound(ch, 1, 1)).all()
    circuit = tb.realise(best, ch)
    np.testing.assert_allclose(circuit.rate, best.rate, atol=1e-3)
    for result in (
        circuit,
        tb.load_model("configurator")(ch, 1, 1),
        tb.realise(best, ch, width=1, levels=[-0.02, 0.02]),
    ):
        oracles.assert_true(result, ch, 1, 1, Capacity())
        assert not result.theta[:, :4, 4:].any()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"surfaces": [4, 3]}, "have 7 elements, but the channel has M=8"),
        ({"surfaces": 8}, "must be a list"),
        ({"between": {(1, 0): np.eye(4)}}, "Say which elements form each with surfaces"),
        ({"surfaces": [4, 4], "between": np.eye(4)}, "must map"),
        ({"surfaces": [4, 4], "between": {(2, 0): np.eye(4)}}, "the last one is 1"),
        ({"surfaces": [4, 4], "between": {(0, 0): np.eye(4)}}, "cycle"),
        ({"surfaces": [4, 4], "between": {(1, 0): np.eye(4), (0, 1): np.eye(4)}}, "form a cycle"),
        ({"surfaces": [5, 3], "between": {(1, 0): np.ones((5, 3))}}, r"must be \(..., 3, 5\)"),
        ({"surfaces": [4, 4], "between": {(1, 0): np.ones((2, 4, 4))}}, "do not broadcast"),
    ],
)
def test_a_wrong_channel(keywords, message):
    with pytest.raises(ValueError, match=message):
        tb.Channel(*oracles.links(0), **keywords)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ch: tb.solve(ch, 1, 1, group_size=8), "must divide each surface's M=4"),
        (lambda ch: tb.solve(ch, 1, 1, architecture=Groups([3, 5])), "joins elements of separate surfaces"),
        (lambda ch: tb.solve(ch, 1, 1, method="phase_sweep"), "nor links between surfaces"),
        (lambda ch: tb.assess(ch, 1, 1, np.eye(8)[::-1]), "separate surfaces"),
        (lambda ch: tb.assess(ch, 1, 1, tb.solve(oracles.channel(0), 1, 1)), "separate surfaces"),
        (lambda ch: tb.sound(ch, 4, 1, 1), "a sounding is of one surface"),
        (lambda ch: tb.upper_bound(ch, 1, 1), "passive together"),
    ],
)
def test_what_would_join_the_surfaces_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(oracles.chained_channel(0))


def test_a_weak_one_way_coupling_is_noticed_and_designed_for():
    ch = oracles.chained_channel(3)
    S = np.zeros((3, 8, 8), complex)
    S[:, 4:, :4], scale = 1e-3 * oracles.array(ch.between[1, 0]), np.repeat([1, 1e3], 4)
    with pytest.warns(UserWarning, match="stronger one way"):
        coupled = tb.Channel(ch.H, ch.F * scale, ch.G / scale, S)
    np.testing.assert_allclose(*(tb.solve(x, 1, 1, group_size=1).rate for x in (coupled, ch)), atol=1e-4)


Z_II, Z_RI, Z_IT = (
    np.array([[73 + 42j, -12 - 30j], [-12 - 30j, 73 + 42j]]),
    np.array([[4, 1 + 3j]]),
    np.array([[3], [1j - 2]]),
)


@pytest.mark.parametrize("suffix", ["npz", "pt", "mat"])
@pytest.mark.parametrize("way", ["solve", "assess", "model"])
def test_the_exported_network_is_the_one_that_was_designed(suffix, way, tmp_path):
    link = tb.Channel.from_impedances(None, Z_RI, Z_IT, Z_II, impedance=75)
    ch = tb.Channel(link.H, link.F, link.G, link.coupling, impedance=75, frequencies=[28e9 + 1, 39e9])
    best = tb.nn.UnrolledSolver()(ch, 1, 1e-7) if way == "model" else tb.solve(ch, 1, 1e-7)
    tb.save_solution(tb.assess(ch, 1, 1e-7, best) if way == "assess" else best, tmp_path / f"a.{suffix}")
    loaded = tb.load_solution(tmp_path / f"a.{suffix}")[0]
    assert loaded.to(torch.complex64).frequencies == 28e9 + 1
    tb.save_touchstone(loaded, tmp_path / "load.s2p")
    network = skrf.Network(str(tmp_path / "load.s2p"))
    assert network.f.tolist() == [28e9 + 1]
    for load in (network.z[0], np.linalg.inv(1j * loaded.susceptance()[0].numpy())):
        h = (Z_RI @ np.linalg.solve(Z_II + load, Z_IT)).item() / 150  # By circuit theory alone.
        assert np.log2(1 + abs(h) ** 2 * 1e7) == pytest.approx(loaded.rate.item(), abs=1e-6)
    with pytest.raises(ValueError, match="reference of 75 ohms"):
        loaded.susceptance(50)


def test_a_shared_surface_is_exported_at_each_frequency(tmp_path):
    ch = tb.Scenario(geometry="exact", elements=4, subcarriers=3).sample(1)
    tb.save_touchstone(tb.solve(ch, 1, NOISE, objective=Wideband(), starts=1), tmp_path / "a.s4p")
    np.testing.assert_allclose(skrf.Network(str(tmp_path / "a.s4p")).f, ch.frequencies)


def test_a_wideband_surface_on_one_subcarrier_stays_with_its_own_channel():
    ch = oracles.channel(0, (5, 3))
    best, one = tb.solve(ch, 1, 1, objective=Wideband(), starts=1), ch[:, 0]
    right = tb.assess(one, 1, 1, best.theta)
    np.testing.assert_allclose(tb.assess(one, 1, 1, best, objective=Capacity()).rate, right.rate)
    np.testing.assert_allclose(tb.solve(one, 1, 1, method="fixed", start=best).rate, right.rate)
    np.testing.assert_allclose(best.equivalent(one), right.equivalent(one))
    assert tb.solve(one, 1, 1, start=best).rate.shape == (5,)
    with pytest.raises(ValueError, match="could be either"):
        best[:3].equivalent(one[:3])


@pytest.mark.parametrize("in_place", [False, True])
def test_an_edited_surface_is_kept_and_not_saved_with_the_old_rates(in_place, tmp_path):
    best = tb.solve(oracles.channel(0), 1, 1)
    expected = -best.theta
    if in_place:
        best.theta.neg_()
    else:
        best.theta = expected
    for same in (best[:], copy.deepcopy(best), best.detach(), tb.Solution.cat(best), pickle.loads(pickle.dumps(best))):
        assert torch.equal(same.theta, expected) and torch.equal(same[1].theta, expected[1])
    with pytest.raises(ValueError, match="theta was edited"):
        tb.save_solution(best, tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("objective", "keys"),
    [(Downlink(utility="maxmin"), {"elements": 8, "users": 2}), (Capacity(), {"elements": 16})],
    ids=["maxmin", "capacity"],
)
def test_the_levels_of_a_diagonal_circuit_are_not_below_plain_rounding(objective, keys):
    problem = (tb.Scenario(rx_antennas=1, **keys).sample(6), 1e-3, NOISE)
    best = tb.solve(*problem, objective=objective, group_size=1)
    rounded = tb.assess(*problem, tb.diagonal(best.theta.diagonal(0, 1, 2).real.sign()), objective=objective)
    assert (rounded.value - tb.realise(best, problem[0], levels=[0, 1e6]).value).max() < 0.01


def test_one_bit_levels_reach_the_exhaustive_optimum():
    ch = tb.Scenario(elements=12, rx_antennas=1, tx_antennas=1).sample(50)
    circuit = tb.realise(tb.solve(ch, 0.1, 1e-13, group_size=1), ch, levels=[0, 1e9])
    links = (
        ch.H.numpy()[:, 0] + (ch.F * ch.G.conj()).numpy()[:, 0] @ np.array([*itertools.product([1, -1], repeat=12)]).T
    )
    np.testing.assert_allclose(circuit.rate, np.log2(1 + 1e12 * abs(links) ** 2).max(1), atol=1e-6)
