import copy

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles

ITERATIVE = oracles.METHODS[:4]


@pytest.mark.parametrize("group_size", [1, 3, 12])
@pytest.mark.parametrize("method", ["fast", "mm", "phase_sweep", "low_complexity"])
@pytest.mark.parametrize("direct", [1, 0])
def test_single_antenna_closed_form(method, group_size, direct):
    H, F, G = oracles.links(0, (5,), 1, 1, 12)
    f, g = (np.linalg.norm(link.reshape(5, -1, group_size), axis=2) for link in (F, G))
    best = np.log2(1 + 3 * (direct * abs(H[:, 0, 0]) + (f * g).sum(1)) ** 2)
    solution = tb.solve(tb.Channel(direct * H, F, G), 3, 1, method=method, group_size=group_size)
    np.testing.assert_allclose(solution.rate, best, atol=1e-9)


@pytest.mark.parametrize("size", [2, 12])
def test_low_complexity_is_the_polar_factor(size):
    H, F, G = oracles.links(1, (), 3, 3, 12)
    X, theta = oracles.herm(F) @ H @ G, np.zeros((12, 12), complex)
    for block in (slice(first, first + size) for first in range(0, 12, size)):
        U, _, Vh = np.linalg.svd((X + X.T)[block, block])
        theta[block, block] = U @ Vh
    ch = tb.Channel(H, F, G)
    rate = tb.solve(ch, 5, 1, method="low_complexity", group_size=size).rate
    np.testing.assert_allclose(rate, oracles.capacity(oracles.equivalent(ch, theta), 5, 1), rtol=1e-10)


def test_no_surface_and_random_phases():
    ch = oracles.channel(2, m=400)
    none = tb.solve(ch, 5, 1, method="none")
    np.testing.assert_allclose(none.rate, oracles.capacity(ch.H.numpy(), 5, 1))
    assert not none.theta.any()
    first, again, other = (tb.solve(ch, 5, 1, method="random", seed=seed).theta[0].diagonal() for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert max(first.mean().abs(), first.square().mean().abs(), (first * other.conj()).mean().abs()) < 0.2


@pytest.mark.parametrize("method", oracles.METHODS)
def test_batches_broadcast_and_channels_are_independent(method):
    H, F, G = oracles.links(3)
    ch, power, noise = tb.Channel(H, F[0], G), np.array([[0.1], [30]]), np.array([1, 2, 3])
    options = {"method": method} | ({"max_iterations": 6} if method == "mm" else {})
    whole = tb.solve(ch, power, noise, **options)
    assert whole.rate.shape == whole.streams.shape == whole.iterations.shape == whole.converged.shape == (2, 3)
    oracles.assert_honest(whole, ch, power, noise, whole.group_size)
    for i, j in np.ndindex(2, 3):
        alone = tb.solve(ch[j], power[i, 0], noise[j], **options, **({"first": j} if method == "random" else {}))
        assert alone.rate.item() == pytest.approx(whole.rate[i, j].item(), abs=1e-9)
        assert alone.iterations == whole.iterations[i, j]


@pytest.mark.parametrize("group_size", [None, 4])
def test_threads_change_no_result(group_size):
    ch = oracles.channel(4, (300,), 4, 4, 16)
    alone = tb.solve(ch, 10, 1, group_size=group_size, starts=1)
    torch.set_num_threads(2)
    shared = tb.solve(ch, 10, 1, group_size=group_size, starts=1)
    assert torch.get_num_threads() == 2
    np.testing.assert_allclose(shared.rate, alone.rate, atol=1e-6)
    oracles.assert_honest(shared, ch, 10, 1, group_size)


@pytest.mark.parametrize("method", ITERATIVE)
def test_history_precoder_and_limits(method):
    ch = oracles.channel(5, nr=2, nt=3)
    solution = tb.solve(ch, 2, 1, method=method, start="random", max_iterations=4, tolerance=0)
    assert solution.history.shape == (3, 5)
    assert not solution.converged.any()
    for limit in (0, 2, 4):
        cut = tb.solve(ch, 2, 1, method=method, start="random", max_iterations=limit, tolerance=0)
        np.testing.assert_allclose(cut.rate, solution.history[:, limit], atol=1e-10)
    np.testing.assert_allclose(solution.precoder @ solution.precoder.mH, solution.covariance, atol=1e-12)
    np.testing.assert_array_equal(solution.streams, np.linalg.matrix_rank(solution.covariance.numpy(), tol=1e-12))


@pytest.mark.parametrize("method", oracles.METHODS)
def test_uniform_allocation(method):
    ch = oracles.channel(6, nr=2, nt=3)
    solution = tb.solve(ch, 0.3, 1, method=method, allocation="uniform")
    oracles.assert_honest(solution, ch, 0.3, 1)
    np.testing.assert_allclose(solution.covariance, np.broadcast_to(0.1 * np.eye(3), (3, 3, 3)), atol=1e-14)
    assert (solution.rate <= tb.solve(ch, 0.3, 1, allocation="uniform").rate + 1e-5).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fast", "mm"])
@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_from_a_finer_grouping_never_ends_lower(method, seed):
    ch = oracles.channel(seed, m=24)
    finer = tb.solve(ch, 10, 1, group_size=1)
    for size in (2, 6, 12, 24, 24):
        coarser = tb.solve(ch, 10, 1, method=method, group_size=size, start=finer, max_iterations=5)
        oracles.assert_honest(coarser, ch, 10, 1, size)
        np.testing.assert_allclose(coarser.history[:, 0], finer.rate, atol=1e-10)
        assert (coarser.rate >= finer.rate - 1e-10).all()
        finer = coarser
    with pytest.raises(ValueError, match="do not fit"):
        tb.solve(ch, 10, 1, group_size=6, start=finer)


def test_a_warm_start_from_another_channel_or_a_matrix():
    old, new = tb.solve(oracles.channel(0, m=24), 10, 1), oracles.channel(1, m=24)
    expected = oracles.capacity(oracles.equivalent(new, old.theta.numpy()), 10, 1)
    for start in (old, 3 * old.theta.numpy()):
        solution = tb.solve(new, 10, 1, start=start)
        np.testing.assert_allclose(solution.history[:, 0], expected)
        np.testing.assert_allclose(solution.rate, tb.solve(new, 10, 1).rate, atol=1e-4)


def test_a_small_link_converges_as_fast_as_second_order_steps_do():
    solution = tb.solve(oracles.channel(0, (32,), 4, 4, 16), [[0.3], [100]], 1, tolerance=1e-12)
    assert solution.converged.all() and solution.iterations.double().mean() < 10


def test_more_starts_never_lose():
    ch = tb.Scenario().sample(10)
    one, many = (tb.solve(ch, 1e-4, 8e-14, group_size=1, starts=starts).rate for starts in (1, 8))
    assert (many >= one - 1e-9).all()
    assert (many > one + 0.01).any()


def test_real_channels_leave_their_saddle():
    ch = tb.Channel(*(link.real for link in oracles.links(8, (60,), 4, 4, 16)))
    assert (tb.solve(ch, 100, 1, starts=6).rate - tb.solve(ch, 100, 1).rate).max() < 1e-3


def test_mm_is_the_same_in_the_literal_form():
    ch = oracles.channel(9, (2,), 2, 2, 12)
    reduced, literal = (tb.solve(ch, 3, 1, method="mm", max_iterations=2, reduced=flag) for flag in (True, False))
    assert (reduced.factor.shape[-1], literal.factor.shape[-1]) == (4, 12)
    np.testing.assert_allclose(literal.history, reduced.history, atol=1e-8)
    oracles.assert_honest(literal, ch, 3, 1)


def test_a_stalled_method_does_not_claim_convergence():
    ch = tb.Scenario().sample(4)
    stalled = tb.solve(ch, 0.1, 8e-14, method="mm")
    assert (stalled.iterations < 100).all()
    assert (stalled.rate < tb.solve(ch, 0.1, 8e-14).rate - 0.05).all()
    assert not stalled.converged.any()


def test_a_solution_is_its_own_copy():
    ch = oracles.channel(10)
    solution, expected = tb.solve(ch, 1, 1), tb.solve(ch, 1, 1).theta
    ch.F.zero_()
    assert torch.equal(copy.deepcopy(solution).theta, expected)
    assert not any(tensor.is_inference() for tensor in (solution.rate, solution.theta, solution.covariance))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "group_size"), [("fast", None), ("fast", 2), ("low_complexity", None), ("random", 1)]
)
def test_rate_gradient(method, group_size):
    inputs = [
        torch.as_tensor(x).requires_grad_() for x in (*oracles.links(11, (), 2, 2, 6), np.array(4.0), np.array(0.5))
    ]

    def rate(H, F, G, power, noise):
        return tb.solve(tb.Channel(H, F, G), power, noise, method=method, group_size=group_size).rate

    assert torch.autograd.gradcheck(rate, inputs, fast_mode=group_size == 2)


def test_the_gradient_keeps_no_iterations():
    H, F, G = (torch.from_numpy(link).requires_grad_() for link in oracles.links(12))

    def saved(limit):
        tensors = []
        with torch.autograd.graph.saved_tensors_hooks(lambda tensor: tensors.append(tensor.numel()), lambda _: None):
            tb.solve(tb.Channel(H, F, G), 1, 1, start="random", max_iterations=limit)
        return sum(tensors)

    assert saved(1) == saved(30) > 0


@pytest.mark.parametrize("sizes", [(3, 2, 8), (4, 4, 32)])
def test_a_channel_of_a_large_batch_has_the_rate_that_it_has_alone(sizes):
    """A batch is reduced in another way, and rounding must not steer what the start leaves open."""
    ch = oracles.channel(0, (300,), *sizes)
    alone = [tb.solve(ch[n], 100, 1).rate.item() for n in range(10)]
    np.testing.assert_allclose(tb.solve(ch, 100, 1).rate[:10], alone, atol=1e-9, rtol=0)


def test_a_solution_keeps_its_surface_when_the_channel_is_overwritten():
    ch = oracles.channel(0, (200,), 2, 2, 32)
    buffer = tb.Channel(ch.H.clone(), ch.F.clone(), ch.G.clone())
    solution = tb.solve(buffer, 3, 1)
    buffer.F.zero_(), buffer.G.zero_()
    oracles.assert_honest(solution, ch, 3, 1)


def test_small_work_leaves_the_threads_as_they_were():
    torch.set_num_threads(2)
    before = torch.__config__.parallel_info()
    tb.solve(oracles.channel(0, (1,)), 3, 1)
    assert torch.__config__.parallel_info() == before
