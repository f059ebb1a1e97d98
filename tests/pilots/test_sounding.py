import copy
import pickle

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles


def answers(ch, patterns):
    return np.stack([oracles.equivalent(ch, theta) for theta in np.moveaxis(patterns, -3, 0)], -3)


@pytest.mark.parametrize("make", [oracles.channel, oracles.coupled_channel])
@pytest.mark.parametrize(("batch", "own"), [((), ()), ((2, 3), ()), ((2, 3), (3,)), ((), (2,))])
def test_without_noise_it_is_the_link_through_each_pattern(make, batch, own):
    ch, patterns = make(0, batch), oracles.passive(np.random.default_rng(0), *own, 5, 8)
    sounding = tb.sound(ch, patterns, 1, 0)
    assert sounding.batch_shape == (batch or own) and sounding.patterns.shape == patterns.shape
    np.testing.assert_allclose(sounding.received, answers(ch, patterns), atol=1e-12)


def test_the_noise_is_white_with_the_variance_of_noise_over_power():
    ch = oracles.channel(0, (400,))
    sounding = tb.sound(ch, 6, [["2W"], ["8W"]], 0.5)
    errors = (sounding.received.numpy() - answers(ch, sounding.patterns.numpy())).reshape(2, 400, -1)
    errors = np.concatenate([errors[0] * 2, errors[1] * 4], 1)
    assert np.abs(oracles.herm(errors) @ errors / 400 - np.eye(72)).max() < 0.25
    assert np.mean(np.abs(errors) ** 2) == pytest.approx(1, abs=0.02) and abs(np.mean(errors**2)) < 0.02


@pytest.mark.parametrize("size", [None, 4, 1])
def test_random_patterns_are_feasible_uniform_and_repeatable(size):
    ch = oracles.channel(0)
    sounding = tb.sound(ch, 300, 1, 1, group_size=size)
    oracles.assert_feasible(sounding.patterns, size or 8)
    assert sounding.group_size == (size or 8) and sounding.patterns.mean(0).abs().max() < 0.15
    fewer, other = tb.sound(ch, 4, 1, 1, group_size=size), tb.sound(ch, 4, 1, 1, 1, group_size=size)
    np.testing.assert_allclose(fewer.received, sounding.received[:, :4], atol=1e-12)
    assert not torch.allclose(other.patterns, fewer.patterns)
    assert not torch.allclose(tb.sound(ch, fewer.patterns, 1, 1, seed=1).received, fewer.received)


def test_it_batches_and_moves_as_a_channel_does():
    ch = oracles.coupled_channel(0, (4,))
    one, two = (tb.sound(ch, 5, [1, 2, 3, 4], 0.1, seed) for seed in (0, 1))
    assert len(one) == 4 and one[1].power == 2 and one[1:].patterns is one.patterns
    both = tb.Sounding.cat([one, two[0]])
    assert torch.equal(both.patterns[3], one.patterns) and torch.equal(both[4].patterns, two.patterns)
    first, _ = torch.utils.data.DataLoader(one, batch_size=3)
    assert torch.equal(first.received, one.received[:3]) and first.patterns.shape == (5, 8, 8)
    assert torch.equal(first.coupling, ch.coupling)
    single = one.to(torch.complex64)
    assert (single.received.dtype, single.patterns.dtype, single.coupling.dtype) == (torch.complex64,) * 3
    assert tb.sound(ch.to(torch.complex64), one.patterns, 1, 1).dtype == torch.complex64
    for twin in (copy.deepcopy(one), pickle.loads(pickle.dumps(one)), one.detach().cpu()):
        assert torch.equal(twin.received, one.received) and repr(twin) == repr(one)
    with pytest.raises(ValueError, match="differ in"):
        tb.Sounding.cat([one, tb.sound(ch, 6, 1, 1)])


def test_gradients_reach_the_patterns_the_channel_and_the_power():
    ch, patterns = oracles.coupled_channel(0, (2,), 2, 1, 3), oracles.passive(np.random.default_rng(0), 2, 3)
    inputs = [x.clone().requires_grad_() for x in (torch.from_numpy(0.9 * patterns), ch.F, torch.tensor(2.0).double())]

    def received(patterns, F, power):
        return tb.sound(tb.Channel(ch.H, F, ch.G, ch.coupling), patterns, power, 0.1)[1:].received

    assert torch.autograd.gradcheck(received, inputs, fast_mode=True)


EYES = np.stack([np.eye(8)] * 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ch: tb.sound(ch, 0, 1, 1), "number of patterns"),
        (lambda ch: tb.sound(ch, 2.5, 1, 1), "number of patterns"),
        (lambda ch: tb.sound(ch, EYES[0], 1, 1), r"\(T, M, M\)"),
        (lambda ch: tb.sound(ch, EYES[:, :4, :4], 1, 1), "M=4 elements"),
        (lambda ch: tb.sound(ch, 1.01 * EYES, 1, 1), "a pattern amplifies"),
        (lambda ch: tb.sound(ch, EYES[:, ::-1], 1, 1, group_size=4), "outside groups of 4"),
        (lambda ch: tb.sound(ch, 2, 1, 1, group_size=3), "must divide"),
        (lambda ch: tb.sound(ch, 2, 0, 1), "power of the pilots"),
        (lambda ch: tb.sound(ch, 2, [1, 2], 1), "do not broadcast"),
        (lambda ch: tb.sound(ch, 2, 1, 1, seed=-1), "seed"),
        (lambda ch: tb.sound(ch, 10**9, 1, 1), "memory limit"),
        (lambda ch: tb.Sounding(np.ones((2, 3, 2, 2)), EYES, 1, 1), "T=2"),
        (lambda ch: tb.Sounding(np.full((2, 2, 2), np.nan), EYES, 1, 1), "received holds NaN"),
        (lambda ch: tb.solve(tb.sound(ch, 2, 1, 1), 1, 1), "tb.estimate turns it"),
        (lambda ch: tb.estimate(ch), "tb.sound makes one"),
        (lambda ch: tb.estimate(tb.sound(ch, 1, 1, 1)), "two different patterns"),
        (lambda ch: tb.estimate(tb.sound(ch, EYES, 1, 1)), "2 that are all alike"),
        (lambda ch: tb.estimate(tb.sound(ch, 2, 1, 1), rice_factor=-1), "rice_factor"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(oracles.channel(0))
