"""What a GPU would be slow at or run out of, counted on the stand-in."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.commands import SMALL
from tests.gpu import stand_in
from tests.runs import TINY

BUDGET = ("-10dBm", "-101dBm")


def costs_of(call, channel, **card):
    with stand_in(**card) as costs:
        call(channel)
    return costs


def solving(**options):
    return lambda channel: tb.solve(channel, *BUDGET, **options)


def test_the_stand_in_notices_what_it_is_there_for():
    with stand_in() as costs:
        X = torch.ones(3, 40, 2)
        torch.linalg.qr(X), torch.linalg.svdvals(X), torch.linalg.svd(X[:, :32]), torch.linalg.eigvalsh(X.mT @ X)
        X[X > 0], X.tolist(), bool(X.sum())
    assert (costs.waits, costs.eigenproblems, costs.singular, len(costs.looped)) == (6, [3], [3, 3], 2)


def test_the_default_solve_seldom_waits():
    assert costs_of(solving(), tb.Scenario().sample(1024)).waits <= 30


@pytest.mark.parametrize(
    ("antennas", "options", "most"), [(4, {}, 1.5), (6, {}, 5), (4, {"objective": tb.objectives.Downlink()}, 2)]
)
def test_an_iteration_waits_a_few_times(antennas, options, most):
    channel = oracles.channel(1, (64,), antennas, antennas, 16)
    few, many = (
        costs_of(lambda ch, n=n: tb.solve(ch, 3, 1, start="random", max_iterations=n, **options), channel).waits
        for n in (2, 6)
    )
    assert 1 <= (many - few) / 4 <= most


def test_channels_stop_where_they_do_on_a_cpu():
    channel = tb.Scenario(elements=32).sample(24)
    expected = tb.solve(channel, *BUDGET)
    with stand_in():
        found = tb.solve(channel, *BUDGET)
    assert len(expected.iterations.unique()) > 2 and torch.equal(found.iterations, expected.iterations)
    np.testing.assert_allclose(found.history[:, : expected.history.shape[1]], expected.history, atol=1e-5)


@pytest.mark.parametrize(("size", "most"), [(1, 25), (4, 35)])
def test_groups_take_few_eigenproblems(size, most):
    costs = costs_of(solving(group_size=size), tb.Scenario().sample(32))
    assert sum(costs.eigenproblems + costs.singular) / 32 <= most


LARGE = {
    "line of sight": (tb.Scenario(geometry="exact", rice_factor=1e4), solving()),
    "coupled": (tb.Scenario(elements=40, coupling=0.9), solving()),
    "coupled, non-reciprocal": (tb.Scenario(elements=40, coupling=0.9), solving(reciprocal=False, max_iterations=3)),
    "coupled groups": (tb.Scenario(elements=40, coupling=0.9), solving(group_size=4, starts=2, max_iterations=2)),
    "bound": (tb.Scenario(), lambda channel: tb.upper_bound(channel, *BUDGET, max_iterations=2)),
    "wideband": (tb.Scenario(taps=2, subcarriers=40), solving(starts=1, max_iterations=2)),
    "large array": (tb.Scenario(tx_antennas=40, rx_antennas=2), solving(max_iterations=2)),
    "circuit": (tb.Scenario(elements=40), lambda channel: tb.realise(tb.solve(channel, *BUDGET), channel)),
    "susceptance": (tb.Scenario(elements=40), lambda channel: tb.solve(channel, *BUDGET).susceptance()),
}


@pytest.mark.filterwarnings("ignore:.*fragile")
@pytest.mark.parametrize("name", LARGE)
def test_no_call_takes_one_matrix_at_a_time(name):
    scenario, call = LARGE[name]
    assert costs_of(call, scenario.sample(3)).looped == []


@pytest.mark.parametrize("case", oracles.hard_channels())
def test_the_branches_of_a_gpu_give_the_same_rates(case):
    channel = tb.Channel(*oracles.hard_channels()[case])
    with stand_in():
        solution = tb.solve(channel, 3, 1)
    oracles.assert_honest(solution, channel, 3, 1)
    np.testing.assert_allclose(solution.rate, tb.solve(channel, 3, 1).rate, atol=1e-4)


def test_pieces_follow_the_free_memory_and_a_limit():
    def largest(free):
        sizes = []
        method = tb.Solver(lambda state: sizes.append(len(state.value)) or state)
        costs_of(solving(method=method), channel, free=free)
        return max(sizes)

    channel = tb.Scenario(elements=8, rx_antennas=2, tx_antennas=2).sample(600)
    assert largest(1e9) == 600 > largest(1e7) > largest(5e6)
    previous = tb.set_memory_limit("5MB")
    assert largest(1e9) == largest(5e6)
    tb.set_memory_limit(previous)
    assert max(costs_of(solving(), tb.Scenario(elements=8).sample(600)).eigenproblems) == 600  # 4 GB would hold 476.


@pytest.mark.parametrize(
    "call",
    [solving(), solving(method="phase_sweep", max_iterations=1), lambda ch: tb.estimate(tb.sound(ch, 3, *BUDGET), 3)],
    ids=["fast", "phase_sweep", "estimate"],
)
def test_the_workspace_of_eigh_fits_the_card(call):
    sizes = costs_of(call, tb.Scenario(elements=4, rx_antennas=2, tx_antennas=2).sample(100), free=4e8).eigenproblems
    assert 2e6 * max(sizes) <= 4e8 / 4 and sum(sizes) > 100


def test_a_command_gives_a_gpu_larger_chunks_and_a_run_goes_on_with_them_on_a_cpu(cli, monkeypatch):
    def run(line, stop=None):
        def solve(channel, power, noise, **options):
            if len(channel) > 1 and len(sizes) == stop:
                raise KeyboardInterrupt
            sizes.extend([len(channel)] * (len(channel) > 1))
            return tb.diagonal(torch.ones(len(channel), 8))

        sizes = []
        monkeypatch.setattr(oracles, "mine", tb.batched(solve), raising=False)
        cli(f"solve {SMALL} realisations=3000 {OWN} {line}", fails=stop is not None)
        return sizes

    assert run("output=cpu.npz") == [1024, 1024, 952]
    with stand_in():
        assert run("device=cuda save=false") == [3000]
    with stand_in(free=5e6):
        first = run("device=cuda output=moved.npz", stop=1)
    assert 1024 < first[0] < 1500 and run("output=moved.npz") == [first[0], 3000 - 2 * first[0]]
    np.testing.assert_allclose(np.load("moved.npz")["rate"], np.load("cpu.npz")["rate"])


OWN = "solver.method={_target_:hydra.utils.get_object,path:tests.oracles.mine}"


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("device=cuda:1", "devices [1]"),
        ("device=cuda:1 trainer=ddp", "devices [1, 2]"),
        ("device=cuda trainer=ddp", "devices 2"),
        ("device=cuda:2 trainer=ddp", "the last is cuda:2"),
        ("device=cuda:1 trainer.devices=[0,2]", "both choose GPUs"),
    ],
)
def test_the_index_of_a_device_is_the_first_of_several(line, expected, cli, monkeypatch):
    def trainer(**options):
        raise ValueError(f"devices {options['devices']}")

    monkeypatch.setattr("lightning.Trainer", trainer)
    with stand_in(count=3):
        assert expected in cli(f"{TINY} model=unrolled {line}", fails=True)
