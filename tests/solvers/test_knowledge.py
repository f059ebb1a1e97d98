"""No design is scored on knowledge that it lacked."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.runs import Fixed, scored
from torchbdris.architectures import Active, Custom, Groups, Phases
from torchbdris.objectives import Capacity, Downlink, MinimumPower, Wideband

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*ran out of iterations", "ignore:.*fragile")

POWER, NOISE, QUICK = 2.0, 0.1, {"starts": 1, "max_iterations": 15}
SYSTEMS = {
    "one user": ({}, Capacity()),
    "users": ({"users": [1, 1, 1]}, Downlink([1, 1, 1])),
    "subcarriers": ({"subcarriers": 2}, Wideband()),
}
every_system = pytest.mark.parametrize("name", SYSTEMS)


def truth_of(name="one user"):
    return tb.Channel(*oracles.links(0, (2, 2) if name == "subcarriers" else (2,), 3, 3, 8), **SYSTEMS[name][0])


def reached(truth, theta, W, objective):
    theta, W = oracles.array(theta), oracles.array(W)
    Heq = oracles.equivalent(truth, theta[:, None] if objective.shared else theta)
    return oracles.scores(objective, Heq, W, NOISE)[0].sum(-1)


# What the transmitter knows, and the channel on which it then sends.
IMPERFECT = {
    "noise": lambda ch: (tb.noisy_estimate(ch, 0.3), ch),
    "pilots": lambda ch: (tb.estimate(tb.sound(ch, 6, 1, NOISE)), ch),
    "a channel that ages": lambda ch: (ch, tb.nn.ChannelAgeing(0.8)(ch)),
    "an aged channel": lambda ch: (tb.nn.ChannelAgeing(0.8)(ch), ch),
    "a user's estimate": lambda ch: (
        tb.Channel(ch.H, ch.F / 2, ch.G, users=ch.users, subcarriers=ch.subcarriers, estimated=True),
        ch,
    ),
}


@every_system
@pytest.mark.parametrize("kind", IMPERFECT)
def test_assess_keeps_the_precoder_of_a_design_that_did_not_know_the_channel(name, kind, tmp_path):
    (seen, truth), objective = IMPERFECT[kind](truth_of(name)), SYSTEMS[name][1]
    design = tb.solve(seen, POWER, NOISE, **QUICK)
    expected = reached(truth, design.theta, design.precoder, objective)
    tb.save_solution(design, path := tmp_path / "a.mat")
    for each in (design, tb.load_solution(path), tb.Solution.cat(design).to("cpu")):
        np.testing.assert_allclose(tb.assess(truth, POWER, NOISE, each).rate, expected)
    assert (tb.assess(truth, POWER, NOISE, design.theta).rate.numpy() > expected + 1e-4).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda ch: tb.load_model("robust")(tb.noisy_estimate(ch, 0.5), POWER, NOISE),
        lambda ch: tb.load_model("denoising")(tb.Channel(ch.H, ch.F / 2, ch.G), POWER, NOISE, error=0.5),
        lambda ch: tb.load_model("pilots")(tb.sound(ch, 4, 1, NOISE), POWER, NOISE),
        lambda ch: tb.precode(tb.sound(ch, 4, 1, NOISE), POWER, NOISE),
        lambda ch: tb.nn.start(tb.noisy_estimate(ch, 0.5), POWER, NOISE).solution(),
        lambda ch: tb.realise(tb.solve(seen := tb.noisy_estimate(ch, 0.5), POWER, NOISE), seen),
    ],
    ids=["robust", "denoising", "pilots", "precode", "state", "circuit"],
)
@torch.no_grad()
def test_so_it_does_for_a_model_and_a_circuit(make):
    design = make(truth := truth_of())
    np.testing.assert_allclose(
        tb.assess(truth, POWER, NOISE, design).rate, reached(truth, design.theta, design.precoder, Capacity())
    )


def test_a_kept_precoder_has_its_share_of_another_power():
    design = tb.solve(tb.noisy_estimate(truth := truth_of(), 0.3), POWER, NOISE)
    rates = tb.assess(truth, torch.tensor([[POWER / 4], [POWER * 4]]), NOISE, design).rate
    np.testing.assert_allclose(rates, [reached(truth, design.theta, x * design.precoder, Capacity()) for x in (0.5, 2)])


@pytest.mark.parametrize("objective", [Capacity(), Downlink(precoding="zf")])
def test_a_design_from_an_estimate_has_no_precoder_for_another_objective(objective):
    design = tb.solve(tb.noisy_estimate(truth := truth_of("users"), 0.3), POWER, NOISE, **QUICK)
    with pytest.raises(ValueError, match="pass its theta"):
        tb.assess(truth, POWER, NOISE, design, objective=objective)


@pytest.mark.slow
@every_system
@pytest.mark.parametrize("setting", [{"pilots": 6}, {"time_correlation": 0.8}], ids=str)
def test_leaving_the_precoder_out_earns_nothing(name, setting):
    def whole(seen, power, noise):
        seen = tb.estimate(seen) if isinstance(seen, tb.Sounding) else seen
        return tb.assess(seen, power, noise, np.eye(8))

    def hiding(seen, power, noise):
        """Its solution does not say that it was made from an estimate."""
        seen = tb.estimate(seen) if isinstance(seen, tb.Sounding) else seen
        return whole(tb.Channel(seen.H, seen.F, seen.G, users=seen.users, subcarriers=seen.subcarriers), power, noise)

    def pair(*problem):
        return np.eye(8), whole(*problem).precoder

    curves = [tb.batched(pair), tb.batched(whole), tb.batched(hiding), lambda *_: np.eye(8)]
    first, *others = tb.compare(truth_of(name), curves, power=POWER, noise=NOISE, **setting).values()
    np.testing.assert_allclose(others, [first] * 3, rtol=1e-5)


@pytest.mark.parametrize("setting", [{"estimation_error": 0.5}, {"pilots": 6}, {"time_correlation": 0.8}], ids=str)
def test_training_precodes_from_what_the_model_saw(setting):
    source = tb.Channel(*oracles.links(0, (20,), 3, 3, 8))
    batch = tb.training.ChannelData(source, power=POWER, noise=NOISE, **setting).validation[0]
    rate = scored(batch, model := Fixed(torch.randn(8, dtype=torch.float64))).rate
    seen, theta = tb.estimate(model.seen) if batch.pilots else model.seen, np.diag(np.exp(1j * model.angles.numpy()))
    R = oracles.best_covariance(oracles.equivalent(seen, theta), POWER, NOISE)
    np.testing.assert_allclose(rate, oracles.log_det_rate(oracles.equivalent(batch.truth, theta), R, NOISE))
    oracles.assert_gradient(lambda angles: scored(batch, Fixed(angles)).rate, model.angles)


def test_the_denoiser_learns_through_its_own_precoder():
    truth, model = truth_of(), tb.load_model("denoising").double()
    noisy = tb.noisy_estimate(truth, 0.5)
    oracles.assert_gradient(lambda H: model(tb.Channel(H, noisy.F, noisy.G), 0.2, 1, error=0.5).rate, noisy.H)


@pytest.mark.parametrize("sizes", [1, 4, 8, [5, 3], [[0, 2, 4, 6], [1, 3, 5, 7]]], ids=str)
def test_an_estimate_serves_the_groups_that_were_sounded(sizes):
    truth, groups = truth_of(), Groups(sizes)
    patterns = tb.solve(truth[[0] * 40], 1, 1, method="random", architecture=groups).theta
    estimate = tb.estimate(tb.sound(truth, patterns, 1e8, 1))[:2].to(torch.complex128)
    with torch.no_grad():
        designs = [tb.solve(estimate, POWER, NOISE, **QUICK), tb.nn.UnrolledSolver(1)(estimate, POWER, NOISE)]
    for design in (*designs, tb.solve(estimate, POWER, NOISE, reciprocal=False, **QUICK)):
        oracles.assert_of_architecture(design.theta, groups.describe() | {"reciprocal": False}, [8])
        np.testing.assert_allclose(design.rate, tb.assess(truth, POWER, NOISE, design).rate, atol=0.02)
    assert (designs[0].theta != 0).sum() == (patterns[:2] != 0).sum()


@pytest.mark.parametrize(
    "call",
    [
        lambda ch: tb.solve(ch, 1, 1, group_size=4),
        lambda ch: tb.solve(ch, 1, 1, architecture=Groups()),
        lambda ch: tb.solve(ch, 1, 1, architecture=Groups([1, 2, 2, 2, 1])),
        lambda ch: tb.solve(ch, 1, 1, architecture=tb.ImpedanceNetwork(1)),
        lambda ch: tb.solve(ch, 1, 1, architecture=Active(10, 0.1)),
        lambda ch: tb.solve(ch, 1, 1, method=lambda *_: np.eye(8)[::-1]),
        lambda ch: tb.assess(ch, 1, 1, np.eye(8)[::-1]),
        lambda ch: tb.upper_bound(ch, 1, 1, 8),
        lambda ch: tb.nn.UnrolledSolver(1, group_size=4)(ch, 1, 1),
    ],
)
def test_an_estimate_refuses_what_its_pilots_did_not_see(call):
    estimate = tb.estimate(tb.sound(truth_of(), 4, 1, NOISE, group_size=2))
    with pytest.raises(ValueError, match="groups of 2|pilots cannot say"):
        call(estimate)


@pytest.mark.parametrize("architecture", [Groups(1), Phases(bits=1), Custom(oracles.lossy_tree, 12)], ids=str)
def test_an_estimate_serves_what_lies_within_its_groups(architecture):
    estimate = tb.estimate(tb.sound(truth_of(), 4, 1, NOISE, group_size=2))
    assert tb.solve(estimate, 1, 1, architecture=architecture, method="random").rate.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "architecture", [Groups(1), Groups(4), Groups(None, False), Phases(2), Active(10, 0.1)], ids=str
)
def test_each_realisation_has_its_own_random_surface(architecture):
    same, options = truth_of()[[0] * 6], {"method": "random", "architecture": architecture}
    whole = tb.solve(same, torch.tensor([[1.0], [1.0]]), 1, **options).theta
    assert len(whole[0].flatten(1).real.unique(dim=0)) == 6 and torch.equal(whole[0], whole[1])
    np.testing.assert_allclose(tb.solve(same[4:], 1, 1, first=4, **options).theta, whole[0, 4:], atol=1e-12)
    assert not torch.allclose(tb.solve(same, 1, 1, seed=1, **options).theta, whole[0])


def test_random_phases_have_one_mean_whatever_the_seed():
    """The mean power through M independent phases is M."""
    line = tb.Channel(None, np.ones((2000, 1, 16)), np.ones((1, 16)))
    for seed in range(3):
        assert (2 ** tb.solve(line, 1, 1, method="random", seed=seed).rate - 1).mean() == pytest.approx(16, rel=0.08)


@pytest.mark.parametrize("share", [1, 0.5])
def test_a_beam_at_the_cap_is_charged_the_power_that_it_needs(share):
    """A precoder below the cap has chosen its power."""

    def beam(channel, power, noise):
        return np.zeros(8), channel.H.mH * (share * power) ** 0.5 / channel.H.norm()

    ch = oracles.channel(0, (3,), 1, 4, 8)
    mine = tb.solve(ch, 100, 1, method=beam, objective=MinimumPower(sinr=10))
    np.testing.assert_allclose(mine.transmit_power, 10 / ch.H.abs().square().sum((1, 2)) if share == 1 else 50)
    assert tb.solve(ch, 0.01, 1, method=beam, objective=MinimumPower(sinr=10)).transmit_power.isnan().all()


@pytest.mark.parametrize("users", [None, [1, 1]])
def test_scoring_a_design_again_adds_no_knowledge(users, tmp_path):
    truth = tb.Channel(*oracles.links(0, (3,), 2, 2, 4), users=users)
    design = tb.solve(tb.noisy_estimate(truth, 1.0), 0.05, 1, starts=1)
    first = tb.assess(truth, 0.05, 1, design)
    tb.save_solution(first, tmp_path / "a.npz")
    again = tb.assess(truth, 0.05, 1, tb.load_solution(tmp_path / "a.npz"))
    returned = tb.solve(truth, 0.05, 1, method=tb.batched(lambda *_: design))
    for each in (again, returned):
        np.testing.assert_allclose(each.rate, first.rate)
    assert (first.rate < tb.assess(truth, 0.05, 1, design.theta).rate).all()
    with pytest.raises(ValueError, match="Realise it on that estimate"):
        tb.realise(design, truth)


def test_an_estimate_that_states_no_users_does_not_let_them_cooperate():
    links = oracles.links(0, (3,), 2, 2, 4)
    design = tb.solve(tb.Channel(*links, estimated=True), 1, 1)
    with pytest.raises(ValueError, match="no precoder for Downlink"):
        tb.assess(tb.Channel(*links, users=[1, 1]), 1, 1, design)


@pytest.mark.filterwarnings("ignore:.*fragile")
def test_a_circuit_from_an_estimate_spends_the_power_that_it_is_given():
    truth = tb.Channel(*oracles.links(0, (2,), 2, 2, 4), users=[1, 1])
    seen = tb.noisy_estimate(truth, 0.5)
    circuit = tb.realise(tb.solve(seen, 1, 1, starts=1), seen)
    for power in (0.1, 10):
        Heq, W = oracles.equivalent(truth, circuit.theta.numpy()), circuit.precoder.numpy() * power**0.5
        np.testing.assert_allclose(
            tb.assess(truth, power, 1, circuit).user_rates, oracles.downlink_rates(Heq, W, 1), atol=1e-9
        )


def test_a_function_gets_one_sounding_without_a_batch_axis():
    def design(sounding, power, noise):
        assert sounding.batch_shape == ()
        return torch.eye(4)

    truth = tb.Channel(*oracles.links(0, (), 2, 2, 4))
    table = tb.compare(truth, {"Mine": design}, pilots=24, power=1, noise=1e-9, progress=False)
    np.testing.assert_allclose(
        table["Mine"], oracles.capacity(oracles.equivalent(truth, np.eye(4)), 1, 1e-9), rtol=1e-4
    )
