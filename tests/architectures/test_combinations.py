"""Each architecture, with each objective and each way in, gives the rates that NumPy gets from its matrices."""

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
@every_architecture
@pytest.mark.parametrize("name", OBJECTIVES)
def test_every_architecture_serves_every_objective(kind, name, tmp_path):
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
    check(tb.solve(ch, power, 0.5, **options, method="random"), ch, power, objective, architecture)


@pytest.mark.slow
@every_architecture
@pytest.mark.parametrize("name", ["capacity", "linear", "maxmin", "uplink", "wideband"])
def test_a_solution_is_a_start_and_can_be_scored(kind, name):
    architecture, objective = ARCHITECTURES[kind], OBJECTIVES[name]
    ch = drawn_channel(np.random.default_rng([len(kind), len(name)]), architecture)
    problem, options = (ch, 2, 0.5), {"objective": objective, "architecture": architecture}
    start = tb.solve(*problem, **options, **QUICK)
    fixed = tb.solve(*problem, **options, method="fixed", start=start)
    np.testing.assert_allclose(fixed.theta, start.theta, atol=1e-4)
    for again in (
        fixed,
        tb.solve(*problem, **options, start=start, max_iterations=2),
        tb.assess(*problem, start, **options),
    ):
        check(again, ch, 2, objective, architecture)
        assert (again.value >= start.value - 2e-3).all()


@every_architecture
def test_no_surface_is_the_same_under_each(kind):
    ch = oracles.chained_channel(0)
    nothing = tb.solve(ch, 2, 0.5, architecture=ARCHITECTURES[kind], method="none")
    np.testing.assert_allclose(nothing.rate, oracles.capacity(oracles.array(ch.H), 2, 0.5))
    scored = tb.assess(ch, 2, 0.5, nothing, architecture=ARCHITECTURES[kind])
    assert not nothing.theta.any() and (scored.rate - nothing.rate).abs().max() < 0.05


@pytest.mark.sweep
@every_architecture
@pytest.mark.parametrize("case", oracles.hard_channels())
def test_hard_channels(kind, case):
    H, F, G = oracles.hard_channels()[case]
    if F.shape[-1] == 8:
        ch, architecture = tb.Channel(H, F, G), ARCHITECTURES[kind]
        power = np.array([[0], [1e-6], [100]])
        solution = tb.solve(ch, power, 0.5, architecture=architecture, **QUICK)
        assert (solution.rate[0] == 0).all()
        check(solution[1:], ch, power[1:], Capacity(), architecture)
    else:
        with pytest.raises(ValueError, match="elements|M=|shape"):
            tb.solve(tb.Channel(H, F, G), 1, 1, architecture=ARCHITECTURES["unequal"])


@every_architecture
def test_a_channel_does_not_feel_its_batch(kind):
    ch, options = oracles.channel(1), {"architecture": ARCHITECTURES[kind], **QUICK}
    np.testing.assert_allclose(
        tb.solve(ch[1], 2, 0.5, **options).rate, tb.solve(ch, 2, 0.5, **options).rate[1], atol=1e-6
    )


@pytest.mark.sweep
@every_architecture
@pytest.mark.parametrize("name", ["capacity", "linear", "wideband"])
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
