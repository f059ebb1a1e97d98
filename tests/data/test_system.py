"""A channel holds its system, keeps it through everything, and is solved as that system by default."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Average, Capacity, Constrained, Custom, Downlink, MinimumPower, Uplink, Wideband

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*ran out of iterations", "ignore:.*fragile")

QUICK = {"starts": 1, "max_iterations": 10}
SYSTEM = {"users": (2, 1), "transmitters": (1, 1), "uplink": False, "subcarriers": 4}
NOISE = tb.Scenario().noise


def channel(batch=(3, 4), **system):
    return tb.Channel(*oracles.links(0, batch, 3, 2, 4), **system)


def system_of(links):
    return {name: getattr(links, name) for name in SYSTEM}


KEEPS = {
    "a row": lambda ch: ch[1],
    "rows": lambda ch: ch[[0, 2]],
    "a mask": lambda ch: ch[torch.tensor([True, False, True])],
    "a new axis": lambda ch: ch[:, None],
    "an ellipsis": lambda ch: ch[0, ...],
    "reordered": lambda ch: ch[..., [3, 2, 1, 0]],
    "a grid": lambda ch: ch[np.ix_([0, 1], range(4))],
    "to": lambda ch: ch.to(torch.complex64).detach().cpu(),
    "a pickle": lambda ch: pickle.loads(pickle.dumps(copy.deepcopy(ch))),
    "cat": lambda ch: tb.Channel.cat([ch[0], ch[1:]]),
    "a loader": lambda ch: next(iter(torch.utils.data.DataLoader(ch, batch_size=2))),
    "twice reversed": lambda ch: ch.reversed().reversed(),
    "uncoupled": lambda ch: ch.uncoupled(),
    "ageing": tb.nn.ChannelAgeing(0.9),
    "noise": lambda ch: tb.model_aware_estimate(tb.noisy_estimate(ch, 0.1), 0.1),
    "a sounding": lambda ch: tb.Sounding.cat(tb.sound(ch, 3, 1, 1).to(torch.complex64)),
    "an estimate": lambda ch: tb.estimate(tb.sound(ch, 3, 1, 1)[1:]),
}


@pytest.mark.parametrize("way", KEEPS)
def test_the_system_lasts(way):
    assert system_of(KEEPS[way](channel(**SYSTEM))) == SYSTEM


@pytest.mark.parametrize(
    "index", [np.s_[:, 1], np.s_[..., -1], np.s_[:1, 0], np.s_[0, 0], ([0, 1], [1, 2]), np.eye(3, 4) > 0]
)
def test_single_subcarriers_are_narrowband_channels(index):
    for links in (ch := channel(**SYSTEM), tb.sound(ch, 2, 1, 1)):
        assert system_of(links[index]) == SYSTEM | {"subcarriers": None}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: channel(users=[1, 1]), "have 2 antennas, but the channel has 3 receive"),
        (lambda: channel(users=[2, 1], uplink=True), "has 2 transmit"),
        (lambda: channel(transmitters=[3]), "has 2 transmit"),
        (lambda: channel(users=3), "list of each one's antennas"),
        (lambda: channel(subcarriers=3), "must be the last batch axis"),
        (lambda: channel((), subcarriers=True), "must be the last batch axis"),
        (lambda: channel(subcarriers=4)[..., None], "narrowband"),
        (lambda: tb.Channel.cat([channel(users=[2, 1]), channel(users=[1, 2])]), "differ in their users"),
        (lambda: tb.Channel.cat([channel(subcarriers=4), channel()]), "axis of subcarriers"),
        (lambda: tb.solve(channel(users=[2, 1]), 1, 1, objective=Uplink()), r"reversed\(\)"),
        (lambda: tb.solve(channel(users=[1, 1], uplink=True), 1, 1, objective=Downlink([2, 1])), r"reversed\(\)"),
        (lambda: tb.solve(channel(transmitters=[1, 1]), 1, 1), "2 transmitters for one user"),
        (lambda: tb.solve(channel(**SYSTEM).reversed(), 1, 1), "2 base stations"),
        (lambda: tb.solve(channel(users=[2, 1]), 1, 1, allocation="uniform"), "an option of Capacity"),
        (lambda: tb.solve(channel(users=[2, 1]), 1, 1, method="mm"), "capacity only"),
        (lambda: tb.solve(channel(), 1, 1, sharing="all"), "unknown sharing"),
    ],
)
def test_a_system_that_cannot_be_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


SOLVERS = {
    "solve": lambda ch: tb.solve(ch, 2, 1, **QUICK),
    "assess": lambda ch: tb.assess(ch, 2, 1, np.eye(4)),
    "a function": lambda ch: tb.solve(ch, 2, 1, method=lambda *_: np.eye(4)),
    "a model": lambda ch: tb.nn.UnrolledSolver(1)(ch, 2, 1),
    "a state": lambda ch: tb.nn.start(ch, 2, 1).solution(),
    "labels": lambda ch: tb.training.labels(ch, 2, 1, **QUICK),
    "a circuit": lambda ch: tb.realise(tb.solve(ch, 2, 1, **QUICK), ch),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("system", "objective"),
    [
        ({}, Capacity()),
        ({"users": [3]}, Capacity()),
        ({"users": [2, 1]}, Downlink([2, 1])),
        ({"users": [1, 1], "uplink": True}, Uplink([1, 1])),
        ({"subcarriers": True}, Wideband()),
        ({"users": [1, 2], "subcarriers": 2}, Wideband(Downlink([1, 2]))),
    ],
    ids=str,
)
def test_the_default_is_the_sum_rate_of_the_system(solver, system, objective):
    result = SOLVERS[solver](ch := channel((1, 2), **system))
    assert result.objective == objective.describe()
    oracles.assert_true(result, ch, 2, 1, objective)


def test_transmitters_keep_their_own_users_and_budgets():
    places = [[0, 0, 1.5], [100, 0, 1.5]]
    ch = tb.Scenario(elements=4, users=2, rx_antennas=1, tx_antennas=2, tx_positions=places).sample(2)
    for objective in (None, Downlink(), MinimumPower(sinr=1)):
        W = tb.solve(ch, 1e-3, NOISE, objective=objective, **QUICK).precoder
        assert not W[:, :2, 1].any() and not W[:, 2:, 0].any() and (W.abs().square().sum(1) < 1.00001e-3).all()
    assert tb.solve(ch, 1e-3, NOISE, objective=Downlink(transmitters=[4]), **QUICK).precoder.all()


def test_a_scenario_states_its_system():
    places = [[0, 0, 1.5], [100, 0, 1.5]]
    keys = {"elements": 2, "users": 3, "rx_antennas": 2, "tx_positions": places, "subcarriers": 5}
    expected = {"users": (2, 2, 2), "transmitters": (4, 4), "uplink": True, "subcarriers": 5}
    assert system_of(tb.Scenario(**keys, uplink=True).sample(1)) == expected
    assert [tb.Scenario(elements=2, **keys).sample(1).users for keys in ({}, {"users": 1})] == [None, (4,)]


@pytest.mark.parametrize(
    "objective",
    [
        Capacity(),
        Downlink(utility="maxmin"),
        Custom(oracles.determinant_rate),
        Constrained(Downlink(), function=lambda Heq, W: 2 - (Heq @ W)[:, 0].abs().square().sum(-1)),
        Average(),
    ],
    ids=lambda each: type(each).__name__,
)
def test_subcarriers_share_a_surface_under_any_objective(objective):
    solution = tb.solve(channel((2, 3), users=[2, 1], subcarriers=3), 2, 1, objective=objective, **QUICK)
    assert solution.theta.shape == (2, 4, 4) and solution.rate.shape == (2,) and solution.precoder.shape[:2] == (2, 3)


def test_the_other_thing_can_still_be_asked_for():
    ch, plain = channel(users=[2, 1], subcarriers=4), tb.solve(channel(), 2, 1)
    each = tb.solve(ch, 2, 1, objective=Capacity(), sharing="none")
    assert torch.equal(each.rate, plain.rate) and torch.equal(
        tb.solve(ch.narrowband(), 2, 1, objective=Capacity()).rate, plain.rate
    )
    np.testing.assert_allclose(tb.assess(ch, 2, 1, each).rate, plain.rate)
    np.testing.assert_allclose(tb.realise(each, ch).rate, plain.rate, atol=1e-4)
    table = tb.compare(ch, {"each": {"objective": "capacity", "sharing": "none"}}, power=2, noise=1)
    np.testing.assert_allclose(table["each"][0], plain.rate.mean(1))


def test_a_design_for_one_subcarrier_serves_them_all():
    """There are as many realisations as subcarriers, so the shapes could mislead."""
    ch = channel((4, 4), subcarriers=4)
    middle = tb.solve(ch[:, 2], 2, 1)
    scored = tb.assess(ch, 2, 1, middle)
    assert torch.equal(scored.theta, middle.theta)
    oracles.assert_true(scored, ch, 2, 1, Wideband())


def test_a_probe_is_none_of_the_channels_users():
    objective = Constrained(Downlink(), min_received={1: 0.1})
    assert tb.solve(channel((2,), users=[1, 1, 1]), 2, 1, objective=objective, **QUICK).user_rates.shape == (2, 2)


@pytest.mark.parametrize("power", [0.05, 20])
def test_the_bound_of_subcarriers_lets_the_power_move(power):
    """With one antenna at each end and no surface, the bound is tight: it is waterfilling over the subcarriers."""
    ch = channel(subcarriers=4)
    assert (tb.upper_bound(ch, power, 1) >= tb.solve(ch, power, 1, reciprocal=False, starts=2).rate).all()
    H = oracles.gaussian(np.random.default_rng(0), 3, 4, 1, 1)
    gains, bare = abs(H[..., 0, 0]) ** 2, tb.Channel(H, np.zeros((1, 2)), np.zeros((1, 2)), subcarriers=4)
    expected = np.log2(1 + gains * oracles.bisected_powers(gains, 4 * power)).mean(1)
    np.testing.assert_allclose(tb.upper_bound(bare, power, 1), expected, rtol=1e-6)


def test_a_file_keeps_its_users_and_its_subcarriers(tmp_path):
    rng = np.random.default_rng(0)
    H, F, G = (oracles.gaussian(rng, *shape, 4) for shape in [(1, 3, 2), (1, 6, 2), (6, 3, 1)])
    np.savez(tmp_path / "a.npz", H=H, F=F, G=G)
    options = {"link": "H + F Theta G", "user_axis": 2, "subcarrier_axis": 3}
    ch = tb.load_channel(tmp_path / "a.npz", **options)
    best = tb.solve(ch, 1, 1, **QUICK)
    Heq = H[0].transpose(2, 1, 0) + np.einsum("muk,mn,ntk->kut", F[0], best.theta, G[:, :, 0])
    np.testing.assert_allclose(best.user_rates, oracles.downlink_rates(Heq, best.precoder.numpy(), 1).mean(0))
    up = tb.load_channel(tmp_path / "a.npz", **options, uplink=True)
    assert (up.users, up.uplink) == ((1, 1), True) and torch.equal(up.H, ch.H.mT)
    with pytest.raises(ValueError, match="users cannot go with it"):
        tb.load_channel(tmp_path / "a.npz", **options, users=[1, 1])


@pytest.mark.slow
def test_an_exported_program_keeps_the_system():
    class Rate(torch.nn.Module):
        def forward(self, ch):
            return tb.assess(ch, 2, 1, torch.eye(4), precoder=torch.ones(2, 3) / 2).user_rates

    ch = channel((2,), users=[2, 1])
    assert torch.allclose(torch.export.export(Rate(), (ch,), strict=False).module()(ch), Rate()(ch))
    assert Rate()(ch).shape == (2, 2)


@pytest.mark.parametrize("system", [{"users": [1, 1, 1], "uplink": True}, {"users": [1, 1], "transmitters": [1, 2]}])
def test_no_bound_is_given_for_less_power_than_the_system_has(system):
    links = oracles.links(0, (2,), 2, 3, 4)
    with pytest.raises(ValueError, match="under one budget"):
        tb.upper_bound(tb.Channel(*links, **system), 1, 1)
    joint = tb.upper_bound(tb.Channel(*links, **system), 1, 1, objective=tb.objectives.Capacity())
    assert torch.equal(joint, tb.upper_bound(tb.Channel(*links), 1, 1))


@pytest.mark.parametrize(
    "wrap", [tb.objectives.Wideband, tb.objectives.Average, lambda *x: tb.objectives.Constrained(*x, min_rate=0.01)]
)
def test_an_empty_wrapper_takes_the_channels_sum_rate(wrap, tmp_path):
    ch = tb.Channel(*oracles.links(0, (2, 2), 2, 2, 4), users=[1, 1], subcarriers=2)
    apart, joint = (
        tb.solve(ch, 1, 1, objective=copy.deepcopy(x), method="none") for x in (wrap(), wrap(tb.objectives.Capacity()))
    )
    np.testing.assert_allclose(
        apart.user_rates, oracles.downlink_rates(ch.H.numpy(), apart.precoder.numpy(), 1).mean(1), atol=1e-12
    )
    assert joint.user_rates.shape == (2, 1)
    tb.save_solution(joint, tmp_path / "a.mat")
    np.testing.assert_allclose(tb.assess(ch, 1, 1, tb.load_solution(tmp_path / "a.mat")).rate, joint.rate, rtol=1e-4)


def test_a_design_for_one_receiver_is_assessed_for_the_channels_users():
    links = oracles.links(0, (2,), 2, 2, 4)
    scored = tb.assess(ch := tb.Channel(*links, users=[1, 1]), 1, 1, design := tb.solve(tb.Channel(*links), 1, 1))
    Heq = oracles.equivalent(ch, design.theta.numpy())
    np.testing.assert_allclose(scored.user_rates, oracles.downlink_rates(Heq, scored.precoder.numpy(), 1))


def test_a_design_stays_with_its_realisation_on_other_subcarriers():
    def capacity(ch, theta):
        return oracles.capacity(oracles.equivalent(ch, theta.numpy()), 1, 1)

    wide = tb.Channel(*oracles.links(0, (3, 4), 2, 2, 4), subcarriers=4)
    shared = tb.solve(wide, 1, 1, starts=1)
    np.testing.assert_allclose(tb.assess(wide[:, 1], 1, 1, shared).rate, capacity(wide[:, 1], shared.theta))
    np.testing.assert_allclose(
        tb.assess(wide, 1, 1, shared, sharing="none").rate, capacity(wide, shared.theta[:, None])
    )

    square = wide[:, :3]  # As many subcarriers as realisations.
    first = tb.solve(square[:, 0], 1, 1)
    theta = first.theta[:, None]
    np.testing.assert_allclose(tb.assess(square, 1, 1, first, sharing="none").rate, capacity(square, theta))
    np.testing.assert_allclose(first.equivalent(square), oracles.equivalent(square, theta.numpy()))
    np.testing.assert_allclose(tb.sound(square, first, 1, 1e-30).received[..., 0, :, :], first.equivalent(square))


def test_a_solutions_users_are_no_leaves_of_its_tree():
    solution = tb.solve(tb.Channel(*oracles.links(0, (2,), 2, 2, 4), users=[1, 1]), 1, 1, method="none")
    clone = torch.utils._pytree.tree_map(torch.clone, solution)
    assert clone.users == (1, 1) and torch.equal(clone.user_rates, solution.user_rates)
