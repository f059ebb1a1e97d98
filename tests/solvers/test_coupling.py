"""Solving coupled channels, against the references, closed forms and finite differences."""

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Capacity, Downlink, Wideband


def true_rate(solution, ch, power, noise):
    oracles.assert_true(solution, ch, power, noise, Capacity())
    return oracles.capacity(oracles.equivalent(ch, oracles.array(solution.theta)), power, noise)


@pytest.mark.parametrize(
    ("key", "size", "gap"), [("rate_best", None, 0.005), ("rate_best_group", 4, 0.1), ("rate_best_diagonal", 1, 0.1)]
)
def test_the_dipole_references(key, size, gap):
    data = np.load(oracles.PHYSICAL / "coupled_dipoles_2x2_m16.npz")
    problem = (tb.Channel(data["H"], data["F"], data["G"], coupling=data["S"]), data["power"], data["noise"])
    solution = tb.solve(*problem, group_size=size)
    oracles.assert_feasible(solution.theta, size)
    assert (data[key] - true_rate(solution, *problem)).mean() <= gap and solution.converged.all()
    if size == 1:
        unaware = tb.assess(*problem, tb.solve(problem[0].uncoupled(), *problem[1:], group_size=1))
        np.testing.assert_allclose(unaware.rate, data["rate_unaware_diagonal"], atol=1e-3)


def test_the_link_from_a_field_solver():
    path, ports = oracles.PHYSICAL / "dipoles.s16p", {"transmit": [1, 2], "receive": [3, 4]}
    problem = (tb.load_channel(path, **ports, frequency="2.4GHz"), 1, 1e-6)
    assert true_rate(tb.solve(*problem), *problem) == pytest.approx(10.6756, abs=0.005)
    assert true_rate(tb.solve(*problem, group_size=1), *problem) == pytest.approx(10.5249, abs=0.05)
    sweep = tb.load_channel(path, **ports)
    shared = tb.solve(sweep, 1, 1e-6, objective=Wideband(), group_size=1)
    oracles.assert_true(shared, sweep, 1, 1e-6, Wideband())
    assert shared.rate == pytest.approx(10.1104, abs=0.05)


@pytest.mark.parametrize("strength", [0, 0.6, 1 - 1e-6])
def test_one_antenna_reaches_the_closed_form(strength):
    ch = oracles.coupled_channel(1, (4,), 1, 1, 10, strength=strength)
    (h, f, g), S = (oracles.array(link)[:, 0] for link in (ch.H, ch.F, ch.G)), oracles.array(ch.coupling)
    X = np.linalg.inv(np.eye(10) - S.conj() @ S)
    centre = h[:, 0] + np.einsum("ni,ij,nj->n", f, X @ S.conj(), g.conj())
    radius = np.sqrt(np.einsum("ni,ij,nj->n", f, X, f.conj()) * np.einsum("ni,ij,nj->n", g.conj(), X, g)).real
    best = np.log2(1 + (abs(centre) + radius) ** 2)
    solution = tb.solve(ch, 1, 1)
    oracles.assert_feasible(solution.theta)
    for rate in (true_rate(solution, ch, 1, 1), tb.upper_bound(ch, 1, 1)):
        np.testing.assert_allclose(rate, best, atol=1e-5)


@pytest.mark.parametrize("size", [None, 4])
def test_no_coupling_is_a_coupling_of_zero(size):
    ch = oracles.coupled_channel(2, strength=0)
    ours, plain = (tb.solve(each, 3, 1, group_size=size).rate for each in (ch, ch.uncoupled()))
    np.testing.assert_allclose(ours, plain, atol=1e-4)


@pytest.mark.parametrize("reciprocal", [True, False])
@pytest.mark.parametrize(("elements", "size"), [(24, None), (6, 2)])
def test_a_measured_asymmetry_is_scored_as_it_is(elements, size, reciprocal):
    ch = oracles.coupled_channel(3, m=elements, strength=0.9, asymmetry=2e-3)
    solution = tb.solve(ch, 3, 1, group_size=size, reciprocal=reciprocal, starts=2)
    oracles.assert_feasible(solution.theta, size, reciprocal)
    assert (true_rate(solution, ch, 3, 1) <= tb.upper_bound(ch, 3, 1, size).numpy()).all()
    np.testing.assert_allclose(
        solution.equivalent(ch), oracles.equivalent(ch, oracles.array(solution.theta)), atol=1e-9
    )


def rates(case, S, F):
    ch = oracles.channel(4, (2,), 2, 2, 16 if case.startswith("large") else 4)
    ch, weighted = tb.Channel(ch.H, F, ch.G, S), Downlink(weights=[1, 2])
    if case.endswith("model"):
        return tb.load_model("unrolled")(ch, 3, 1, group_size=2 if case == "group model" else None).rate.sum()
    if case == "large assess":
        return tb.assess(ch, 3, 1, tb.solve(oracles.channel(5, (2,), 2, 2, 16), 3, 1)).rate.sum()
    options = {
        "groups": {"group_size": 2},
        "free groups": {"group_size": 2, "reciprocal": False},
        "large free": {"reciprocal": False},
        "weights": {"objective": weighted},
        "weights in groups": {"objective": weighted, "group_size": 2},
        "sweep": {"objective": Wideband()},
    }
    return tb.solve(ch, 3, 1, starts=1, tolerance=1e-14, **options.get(case, {})).rate.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    ["large", "large free", "large model", "large assess", "large at zero", "groups", "free groups", "group model"]
    + ["weights", "weights in groups", "sweep"],
)
def test_gradients_match_finite_differences(case):
    rng, size = np.random.default_rng(0), 16 if case.startswith("large") else 4
    S = oracles.coupling(rng, *[2] * (case == "sweep"), size, strength=0 if "zero" in case else 0.6)
    inputs = [torch.tensor(x, requires_grad=True) for x in (S, oracles.links(4, (2,), 2, 2, size)[1])]
    gradients = torch.autograd.grad(rates(case, *inputs), inputs)
    steps = [torch.tensor(oracles.gaussian(rng, *x.shape)) * 1e-5 for x in inputs]
    steps[0] = steps[0] + steps[0].mT
    with torch.no_grad():
        up, down = (rates(case, *(x + sign * step for x, step in zip(inputs, steps, strict=True))) for sign in (1, -1))
    expected = sum((gradient.conj() * step).real.sum() for gradient, step in zip(gradients, steps, strict=True))
    assert (up - down).item() / 2 == pytest.approx(expected.item(), rel=2e-3)


@pytest.mark.parametrize("method", ["elementwise", "phase_sweep", "low_complexity"])
def test_a_method_for_linear_links_refuses_coupled_groups(method):
    with pytest.raises(ValueError, match="cannot serve a coupled channel.*uncoupled"):
        tb.solve(oracles.coupled_channel(0), 3, 1, method=method, group_size=1)


def test_the_papers_algorithm_never_falls_on_coupled_groups():
    solution = tb.solve(oracles.coupled_channel(0), 3, 1, method="mm", group_size=2, max_iterations=10)
    assert (solution.history.diff() >= -1e-12).all() and (solution.rate > solution.history[:, 0] + 0.1).all()


@pytest.mark.parametrize("size", [None, 2])
def test_the_unrolled_block_gains_from_knowing_the_coupling(size):
    scenario = tb.Scenario(elements=16, rx_antennas=2, tx_antennas=2, coupling=0.9)
    ch, model = scenario.sample(16), tb.load_model("unrolled")
    aware, unaware = (model(each, 1e-3, scenario.noise, group_size=size) for each in (ch, ch.uncoupled()))
    assert aware.rate.mean() > tb.assess(ch, 1e-3, scenario.noise, unaware).rate.mean() + 0.5
