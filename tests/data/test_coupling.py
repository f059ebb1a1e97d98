"""A channel's coupling and frequencies: their checks, and how they follow the batch."""

import pickle

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torchbdris as tb
from tests import oracles

MOVES = {
    "one": lambda x: x[1],
    "slice": lambda x: x[1:],
    "list": lambda x: x[[2, 0, 0]],
    "mask": lambda x: x[torch.tensor([True, False, True])],
    "column": lambda x: x[:, 1],
    "new axis": lambda x: x[None],
    "pairs": lambda x: x[[0, 2], [1, 0]],
}


def whole(ch):
    return ch.coupling.expand(*ch.batch_shape, -1, -1), ch.frequencies.expand(ch.batch_shape)


def swept(own):
    S = oracles.coupling(np.random.default_rng(0), *own, 8)
    return tb.Channel(*oracles.links(0, (3, 2)), S, frequencies=["2.4GHz", 2.400000001e9], impedance=75)


@pytest.mark.parametrize("own", [(), (2,), (3, 1), (3, 2)])
def test_both_follow_the_batch(own):
    ch = swept(own)
    for move in MOVES.values():
        assert all(torch.equal(a, move(b)) for a, b in zip(whole(move(ch)), whole(ch), strict=True))
    for same in (tb.Channel.cat([ch[:1], ch[1:]]), next(iter(DataLoader(ch, 3))), pickle.loads(pickle.dumps(ch))):
        assert all(map(torch.equal, whole(same), whole(ch))) and same.impedance == 75
        assert same.coupling.shape == ch.coupling.shape and same.frequencies.shape == (2,)
    for other in (tb.noisy_estimate(ch, 0.1), tb.model_aware_estimate(ch, 0.1), ch.detach(), ch.cpu()):
        assert all(map(torch.equal, whole(other), whole(ch))) and other.impedance == 75
    single = ch.to(torch.complex64)
    assert single.coupling.dtype == torch.complex64 and torch.equal(single.frequencies, ch.frequencies)


def test_a_shared_matrix_is_stored_once():
    H, F, G = oracles.links(0, (50,))
    S = oracles.coupling(np.random.default_rng(0), 8)
    ch, twin = tb.Channel(H, F, G, np.tile(S, (50, 1, 1))), tb.Channel(H, F, G, S)
    for each in (ch, ch[[3, 4]], tb.Channel.cat([ch, twin]), next(iter(DataLoader(ch, 9))), ch.to(torch.complex64)):
        assert each.coupling.untyped_storage().nbytes() == 64 * each.coupling.element_size()
    assert ch.uncoupled().coupling is None and ch.coupling is not None and "coupled" in repr(ch)


def test_gradients_pass_through_the_batch():
    S = torch.tensor(oracles.coupling(np.random.default_rng(0), 8)).repeat(3, 1, 1).requires_grad_()
    ch = tb.Channel(*oracles.links(0), S)
    tb.Channel.cat([ch[[2, 2]], ch[:1]]).coupling.real.sum().backward()
    assert S.grad[:, 0, 0].tolist() == [1, 0, 2]


@pytest.mark.parametrize(
    ("S", "message"),
    [
        (1.25 * np.eye(8), r"not passive: its largest singular value is 1\.25, and must be"),
        (np.eye(8) * [[[0.5]], [[73]], [[0.5]]], "73 in realisation 1.*from_impedances"),
        (np.eye(8), "is 1, and must be 1e-10 below 1"),
        (0.3 * np.eye(8, k=1), r"not symmetric: S − Sᵀ reaches 0\.3,"),
        (np.zeros((7, 7)), "M=8"),
        (np.zeros((2, 8, 8)), "do not broadcast"),
        (np.full((8, 8), np.nan), "NaN"),
        (torch.zeros(8, 8, device="meta"), "one device"),
    ],
)
def test_a_bad_coupling_is_refused(S, message):
    with pytest.raises(ValueError, match=message):
        tb.Channel(*map(torch.tensor, oracles.links(0)), S)


def test_what_happens_to_a_coupling_later_is_checked_too():
    ch = oracles.coupled_channel(0, strength=1 - 1e-6)
    with pytest.raises(ValueError, match="1e-4 in complex64"):
        tb.solve(ch.to(torch.complex64), 1, 1)
    with pytest.raises(ValueError, match="some of the channels have coupling"):
        tb.Channel.cat([ch, ch.uncoupled()])
    ch.coupling.mul_(2)
    for call in (tb.solve, tb.upper_bound, lambda *problem: tb.assess(*problem, np.eye(8))):
        with pytest.raises(ValueError, match="not passive"):
            call(ch, 1, 1)


@pytest.mark.parametrize(("reference", "direct"), [(50, True), (75, False)])
def test_impedances_give_the_link_of_circuit_theory(reference, direct):
    rng = np.random.default_rng(0)
    Z_RT, Z_RI, Z_IT = (oracles.gaussian(rng, 4, *shape) for shape in ((3, 2), (3, 6), (6, 2)))
    Z_II, X = (73 + 42j) * np.eye(6) + 60 * oracles.coupling(rng, 6), rng.standard_normal((6, 6)) * 40
    ch = tb.Channel.from_impedances(Z_RT if direct else None, Z_RI, Z_IT, Z_II, impedance=reference)
    load = 1j * (X + X.T)
    theta = np.linalg.solve(load + reference * np.eye(6), load - reference * np.eye(6))
    expected = (Z_RT * direct - Z_RI @ np.linalg.solve(Z_II + load, Z_IT)) / (2 * reference)
    np.testing.assert_allclose(tb.assess(ch, 1, 1, theta).equivalent(ch), expected, atol=1e-14)
    assert tb.realise(tb.solve(ch, 1, 1, group_size=1, starts=1), ch).impedance == reference
    with pytest.raises(ValueError, match="impedance cannot be 60"):
        tb.realise(tb.solve(ch, 1, 1), ch, impedance=60)
    with pytest.raises(ValueError, match=r"mismatched shapes.*Z_IT \(4, 2, 6\)"):
        tb.Channel.from_impedances(Z_RT, Z_RI, Z_IT.swapaxes(1, 2), Z_II)


def test_simulated_dipoles():
    S = np.load(oracles.PHYSICAL / "coupled_dipoles_2x2_m16.npz")["S"]
    ch = tb.Scenario(elements=16, coupling=np.linalg.norm(S, 2)).sample(2)
    np.testing.assert_allclose(ch.coupling, S, atol=1e-3)
    # What is not reflected at the ports is all that a link can carry.
    plain, radiated = tb.Scenario(elements=16).sample(2), torch.linalg.inv(torch.eye(16) - ch.coupling.mH @ ch.coupling)
    np.testing.assert_allclose(ch.F @ radiated @ ch.F.mH, plain.F @ plain.F.mH, rtol=1e-9)
    np.testing.assert_allclose(ch.G @ radiated.mT @ ch.G.mH, plain.G @ plain.G.mH, rtol=1e-9)
    with pytest.raises(ValueError, match="below 1"):
        tb.Scenario(coupling=1)
