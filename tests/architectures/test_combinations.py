"""Each architecture, through a file and as a start, gives the rates that NumPy gets from its matrices."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Average, Capacity, Downlink, Uplink, Wideband

ARCHITECTURES = oracles.architectures()
OBJECTIVES = oracles.objectives() | {
    "uniform": Capacity("uniform"),
    "zf": Downlink(precoding="rzf", per_antenna=True, utility="maxmin"),
    "average uplink": Average(Uplink([2])),
    "wideband fair": Wideband(Downlink(utility="maxmin")),
}
HARD = {case: links for case, links in oracles.hard_channels().items() if links[1].shape[-1] == 8}
QUICK = {"starts": 3, "max_iterations": 4}
every_architecture = pytest.mark.parametrize("kind", ARCHITECTURES)


def check(solution, ch, power, objective, architecture):
    oracles.assert_true(solution, ch, power, 0.5, objective)
    oracles.assert_of_architecture(solution.theta, architecture.describe(), ch.surfaces)


def drawn_channel(rng, architecture):
    seed, batch = int(rng.integers(1000)), [(2,), (1, 2), (2, 3)][rng.integers(3)]
    kinds = [oracles.channel, oracles.chained_channel] + [oracles.coupled_channel] * (architecture.power is None)
    return kinds[rng.integers(len(kinds))](seed, batch).to([torch.complex128, torch.complex64][rng.integers(2)])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), oracles.paired(ARCHITECTURES, OBJECTIVES, 3))
def test_a_solution_is_saved_scored_and_taken_as_a_start(kind, name, tmp_path):
    architecture, objective = ARCHITECTURES[kind], OBJECTIVES[name]
    rng = np.random.default_rng([list(ARCHITECTURES).index(kind), list(OBJECTIVES).index(name)])
    ch = drawn_channel(rng, architecture)
    power = [2.0, np.array([0.5, 5]).reshape(2, *[1] * len(ch.batch_shape))][rng.integers(2)]
    options = {"objective": objective, "architecture": architecture}
    solution = tb.solve(ch, power, 0.5, **options, **QUICK)
    tb.save_solution(solution, path := tmp_path / f"a.{rng.choice(['npz', 'pt', 'mat'])}")
    loaded = tb.load_solution(path)
    torch.testing.assert_close(loaded.theta, solution.theta)
    assert loaded.architecture == solution.architecture
    check(loaded, ch, power, objective, architecture)
    kept = tb.assess(ch, power, 0.5, loaded, objective=objective, precoder=loaded.precoder)
    np.testing.assert_allclose(kept.user_rates, solution.user_rates, atol=1e-4)
    fixed = tb.solve(ch, power, 0.5, **options, method="fixed", start=solution)
    np.testing.assert_allclose(fixed.theta, solution.theta, atol=1e-4)
    for again in (fixed, tb.solve(ch, power, 0.5, **options, start=solution, max_iterations=2)):
        check(again, ch, power, objective, architecture)
        assert (again.value >= solution.value - 2e-3).all()


@every_architecture
def test_no_surface_is_the_same_under_each(kind):
    ch = oracles.chained_channel(0)
    nothing = tb.solve(ch, 2, 0.5, architecture=ARCHITECTURES[kind], method="none")
    np.testing.assert_allclose(nothing.rate, oracles.capacity(oracles.array(ch.H), 2, 0.5))
    scored = tb.assess(ch, 2, 0.5, nothing, architecture=ARCHITECTURES[kind])
    assert not nothing.theta.any() and (scored.rate - nothing.rate).abs().max() < 0.05


@pytest.mark.parametrize(("kind", "case"), oracles.paired(ARCHITECTURES, HARD) + oracles.paired(ARCHITECTURES, HARD, 5))
def test_hard_channels(kind, case):
    ch, architecture, power = tb.Channel(*HARD[case]), ARCHITECTURES[kind], np.array([[0], [1e-6], [100]])
    solution = tb.solve(ch, power, 0.5, architecture=architecture, **QUICK)
    assert (solution.rate[0] == 0).all()
    check(solution[1:], ch, power[1:], Capacity(), architecture)


@every_architecture
def test_a_channel_does_not_feel_its_batch(kind):
    ch, options = oracles.channel(1), {"architecture": ARCHITECTURES[kind], **QUICK}
    np.testing.assert_allclose(
        tb.solve(ch[1], 2, 0.5, **options).rate, tb.solve(ch, 2, 0.5, **options).rate[1], atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("interleaved", "wideband"),
        ("amplitude, 2 bits", "linear"),
        ("active groups", "capacity"),
        ("varactors", "capacity"),
    ],
)
def test_no_tensor_is_made_on_the_default_device(kind, name):
    ch = (oracles.channel if name == "linear" else oracles.chained_channel)(0, (2,)).to(torch.complex64)
    options = {"objective": OBJECTIVES[name], "architecture": ARCHITECTURES[kind]}
    with torch.device("meta"):
        start = tb.solve(ch, 2, 0.5, **options, **QUICK)
        results = [start, tb.assess(ch, 2, 0.5, start, **options), tb.solve(ch, 2, 0.5, **options, method="random")]
        results.append(tb.solve(ch, 2, 0.5, **options, start=start, max_iterations=1))
        surfaces = [ARCHITECTURES[kind].project(start.theta), *(each.theta for each in results)]
    assert {(each.device.type, each.dtype) for each in surfaces} == {("cpu", torch.complex64)}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@every_architecture
def test_cuda_gives_true_rates(kind):
    ch = oracles.chained_channel(0)
    solution = tb.solve(ch.to("cuda"), 2, 0.5, architecture=ARCHITECTURES[kind])
    assert solution.rate.is_cuda
    check(solution.cpu(), ch, 2, Capacity(), ARCHITECTURES[kind])


@pytest.mark.parametrize("objective", [Capacity(), Wideband(), Wideband(Capacity("uniform"))], ids=str)
@pytest.mark.parametrize("sizes", [(2, 1, 4), (2, 3, 1)], ids=["one transmit antenna", "one element"])
def test_amplifiers_where_the_transmitter_has_no_choice(objective, sizes):
    ch, architecture = oracles.channel(0, (2, 2), *sizes), tb.architectures.Active(5, 0.1)
    ch = tb.Channel(None, ch.F, ch.G)
    for options in ({"method": "random"}, QUICK):
        solution = tb.solve(ch, 2, 0.5, objective=objective, architecture=architecture, **options)
        check(solution, ch, 2, objective, architecture)
