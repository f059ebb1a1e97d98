"""A user's own solver, which works on the state that ours and the unrolled layers work on."""

from functools import partial

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles


@tb.Solver
def backtracking(state, iterations=40):
    step = torch.ones_like(state.value)
    for _ in range(iterations):
        trial = state.moved(step * state.direction())
        better = trial.value > state.value
        state, step = trial.where(better, state), torch.where(better, 1.2 * step, 0.5 * step)
    return state


def test_it_reaches_the_optimum_and_says_so():
    ch = oracles.channel(0, (2, 2), 2, 2, 4)
    own = tb.solve(ch, 3, 1, method=backtracking)
    np.testing.assert_allclose(own.rate, tb.solve(ch, 3, 1).rate, atol=1e-2)
    oracles.assert_honest(own, ch, 3, 1)
    assert own.converged.all() and own.config["method"] == "backtracking"
    assert not tb.solve(ch, 3, 1, method=backtracking, iterations=0).converged.all()


@pytest.mark.parametrize(("objective", "architecture"), oracles.paired(oracles.objectives(), oracles.architectures()))
def test_it_serves_any_problem_as_the_layers_do(objective, architecture):
    options = {"objective": oracles.objectives()[objective], "architecture": oracles.architectures()[architecture]}
    ch = oracles.channel(1, (2, 2), 3, 2, 8)
    own = tb.solve(ch, 3, 1, method=backtracking, iterations=2, **options)
    oracles.assert_true(own, ch, 3, 1, options["objective"])
    np.testing.assert_allclose(own.value, backtracking(tb.nn.start(ch, 3, 1, **options), iterations=2).solution().value)


def test_it_is_a_curve_whose_options_can_be_swept():
    ch = oracles.channel(2, (3,), 2, 2, 4)
    table = tb.compare(ch, [backtracking, "fast"], over={"iterations": [0, 5]}, power=3, noise=1)
    expected = [tb.solve(ch, 3, 1, method=partial(backtracking, iterations=n)).rate for n in (0, 5)]
    np.testing.assert_allclose(table["backtracking"], torch.stack(expected))
    estimated = tb.compare(ch, {"mine": {"method": backtracking, "estimation_error": 0.5}}, power=3, noise=1)
    assert (estimated["mine"] < tb.solve(ch, 3, 1).rate).all()


def test_it_begins_at_a_warm_start():
    ch = oracles.channel(3)
    best = tb.solve(ch, 3, 1)
    np.testing.assert_allclose(tb.solve(ch, 3, 1, method=backtracking, start=best, iterations=0).rate, best.rate)


def test_its_rate_has_no_derivative_since_it_need_not_be_an_optimum():
    power = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    with pytest.raises(RuntimeError, match="no derivative"):
        tb.solve(oracles.channel(4), power, 1, method=backtracking, iterations=1).rate.sum().backward()


def amplifying(state):
    return state.at(state.link._replace(ports=2 * state.link.ports))


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda state: state.solution(), {}, "must return a state"),
        (lambda state: tb.nn.start(oracles.channel(9), 1, 1), {}, "must return a state"),
        (lambda state: state, {"steps": 3}, "unknown option 'steps'"),
        (lambda state: state.where(torch.ones(7, dtype=torch.bool), state), {}, "the condition"),
        (amplifying, {}, "left the feasible surfaces"),
    ],
)
def test_mistakes(function, options, message):
    with pytest.raises(ValueError, match=message):
        tb.solve(oracles.channel(5), 1, 1, method=tb.Solver(function), **options)


def test_it_keeps_all_the_threads_on_a_small_batch():
    torch.set_num_threads(2)
    seen = []
    method = tb.Solver(lambda state: seen.append(torch.get_num_threads()) or state)
    tb.solve(oracles.channel(0, (2,)), 3, 1, method=method)
    assert seen == [2]
