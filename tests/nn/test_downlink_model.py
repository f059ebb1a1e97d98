"""The shipped `downlink`: how near it comes to the solver, whom it serves, and what it does not depend on."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles, system_oracles
from torchbdris.objectives import Downlink

NOISE = tb.Scenario().noise
CELLS = {"users": 4, "tx_antennas": 2, "tx_positions": [[0, 0, 1.5], [100, 0, 1.5]]}
OBJECTIVES = oracles.objectives() | system_oracles.objectives()


def simulated(count, elements=64, **scenario):
    return tb.Scenario(rx_antennas=1, elements=elements, **scenario).sample(count, seed=2027)


@pytest.mark.slow
@torch.no_grad()
@pytest.mark.parametrize(("power", "allowance"), [(1e-2, 0), (1e-4, 0.02)])
@pytest.mark.parametrize(
    ("scenario", "group_size", "share"),
    [({"users": 4}, None, 0.99), ({"users": 8}, None, 0.98), ({"users": 4}, 1, 0.97), ({"users": 8}, 1, 0.95)]
    + [(CELLS, None, 0.9), (CELLS, 1, 0.9)],
)
def test_its_share_of_the_solvers_rate(scenario, group_size, share, power, allowance):
    ch = simulated(48, **scenario)
    solution = tb.load_model("downlink")(ch, power, NOISE, group_size=group_size)
    oracles.assert_feasible(solution.theta, group_size)
    W = oracles.array(solution.precoder)
    assert ((abs(W) ** 2).reshape(48, len(ch.transmitters or [0]), -1).sum(-1) <= power * (1 + 1e-9)).all()
    rates = oracles.downlink_rates(oracles.equivalent(ch, solution.theta.numpy()), W, NOISE)
    np.testing.assert_allclose(solution.user_rates, rates, atol=1e-7)
    assert solution.rate.mean() >= (share - allowance) * tb.solve(ch, power, NOISE, group_size=group_size).rate.mean()


@torch.no_grad()
@pytest.mark.parametrize("group_size", [None, 1])
@pytest.mark.parametrize(
    "scenario", [{"users": 2}, {"users": 7, "tx_antennas": 3}, {"users": 4, "blocked": True}, CELLS | {"users": 6}]
)
def test_no_order_matters(scenario, group_size):
    ch, model = simulated(4, 24, **scenario), tb.load_model("downlink")
    cells = len(ch.transmitters or [0])

    def shuffled(count):
        """The cells change places, and so do the members of each."""
        return torch.arange(count).view(cells, -1).flip(0)[:, torch.randperm(count // cells)].flatten()

    users, antennas, elements = shuffled(ch.rx_antennas), shuffled(ch.tx_antennas), torch.randperm(24)
    turn = torch.exp(6j * torch.rand(24, dtype=torch.float64))  # Nor does each element's reference for its phase.
    F, G = (ch.F * turn)[:, users][..., elements], (ch.G * turn.conj())[:, antennas][..., elements]
    links = ch.H[:, users][..., antennas], F, G
    other = tb.Channel(*links, users=ch.users, transmitters=ch.transmitters)
    first, second = (model(each, 1e-3, NOISE, group_size=group_size).user_rates for each in (ch, other))
    np.testing.assert_allclose(first[:, users], second, atol=1e-4)


@torch.no_grad()
def test_it_chooses_whom_to_serve():
    ch, model = simulated(8, users=6, tx_antennas=2), tb.load_model("downlink")

    def served(channel=ch, **options):
        return model(channel, 1e-2, NOISE, objective=Downlink(**options)).user_rates > 0.01

    assert (served().sum(-1) == 2).all() and served(utility="proportional").all()
    assert served(weights=[1, 1, 5, 1, 1, 5])[:, [2, 5]].all()
    # The two strongest users stand in one place, so only one of them can be served.
    H, F = (torch.cat([2 * x[:, :1], 1.9 * x[:, :1], x[:, 2:]], 1) for x in (ch.H, ch.F))
    twins = served(tb.Channel(H, F, ch.G))
    assert twins[:, 0].all() and not twins[:, 1].any() and (twins.sum(-1) == 2).all()


@torch.no_grad()
@pytest.mark.parametrize("users", [4, 8])
def test_a_link_of_rank_one_gets_one_stream(users):
    ch = simulated(8, 32, users=users, blocked=True, tx_rice_factor=float("inf"))
    solution = tb.load_model("downlink")(ch, 1e-2, NOISE)
    best = np.log2(1 + 1e-2 / NOISE * (ch.F.norm(dim=-1).amax(-1) * torch.linalg.matrix_norm(ch.G)).numpy() ** 2)
    assert (solution.streams == 1).all()
    np.testing.assert_allclose(solution.rate, best, atol=0.01)


@torch.no_grad()
def test_a_channel_does_not_depend_on_its_batch():
    ch, powers = simulated(4, 16, users=4), torch.tensor([1e-7, 1e-5, 1e-3, 1e-1])
    model = tb.load_model("downlink")
    alone = torch.stack([model(ch[n], powers[n], NOISE).rate for n in range(4)])
    np.testing.assert_allclose(model(ch, powers, NOISE).rate, alone, atol=1e-7)


@torch.no_grad()
def test_training_earned_something():
    ch, models = simulated(128, users=4), (tb.load_model("downlink"), tb.nn.GraphSolver())
    trained, untrained = (model(ch, 1e-4, NOISE, group_size=1).rate for model in models)
    assert trained.mean() > 1.01 * untrained.mean()


@pytest.mark.sweep
@pytest.mark.parametrize("name", OBJECTIVES)
def test_it_serves_every_objective_with_true_rates(name):
    ch, objective, model = oracles.channel(0, (2, 2)), OBJECTIVES[name], tb.load_model("downlink")
    solution = model(ch, 2, 0.5, objective=objective)
    if name in oracles.objectives():
        oracles.assert_true(solution, ch, 2, 0.5, objective)
    else:
        system_oracles.assert_true(solution, ch, 2, 0.5, objective)
    solution.user_rates.sum().backward()
    assert model.steps.grad.isfinite().all()


@pytest.mark.parametrize(
    ("objective", "antennas", "power"),
    [(Downlink(), 2, 3), (Downlink(transmitters=[1, 1]), 2, 3), (Downlink(), 4, 0.1)],
)
def test_its_gradient_where_it_leaves_users_out(objective, antennas, power):
    ch, model = oracles.channel(1, (2,), 4, antennas, 10), tb.load_model("downlink")
    oracles.assert_gradient(
        lambda *links: model(tb.Channel(*links), power, 1, objective=objective).rate, ch.H, ch.F, ch.G
    )


@torch.no_grad()
@pytest.mark.parametrize("scenario", [{"users": 8}, CELLS])
def test_a_warm_start_is_never_lost(scenario):
    ch = simulated(3, 16, **scenario)
    best = tb.solve(ch, 1e-2, NOISE, starts=2)
    assert (tb.load_model("downlink")(ch, 1e-2, NOISE, start=best).rate >= best.rate - 1e-6).all()
