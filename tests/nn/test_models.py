from functools import cache

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

import torchbdris as tb
from tests import oracles
from tests.files import Payload

NOISE = tb.Scenario().noise
HARD = oracles.hard_channels()


def model_named(name):
    return tb.nn.UnrolledSolver(3, "mm") if name == "mm" else tb.load_model(name)


every_model = pytest.mark.parametrize("name", [*oracles.MODELS, "mm"])


@pytest.mark.parametrize("group_size", [None, 2])
def test_untrained_mm_is_the_solver(group_size):
    ch = oracles.channel(0, nr=3, nt=3)
    classical = tb.solve(
        ch, 3, 1, method="mm", group_size=group_size, max_iterations=5, max_minorisers=1, max_steps=1, tolerance=0
    )
    unrolled = tb.nn.UnrolledSolver(5, "mm", group_size)(ch, power=3, noise=1)
    assert (classical.history.diff() > 0).all()
    np.testing.assert_allclose(unrolled.history, classical.history, atol=1e-9)
    np.testing.assert_allclose(unrolled.theta.detach(), classical.theta, atol=1e-7)


def test_untrained_momentum_is_the_heavy_ball_in_numpy():
    H, F, G = oracles.links(1, (), 2, 2, 4)
    ch = tb.Channel(H, F, G)
    Q, S, I, rates = tb.solve(ch, 1, 1, method="low_complexity").factor[0].numpy(), 0, np.eye(4), []
    for layer in range(5):
        A, B = F @ Q, G.conj() @ Q
        Heq = H + A @ B.T
        R = oracles.best_covariance(Heq, 1, 1)
        rates.append(oracles.log_det_rate(Heq, R, 1))
        W = oracles.herm(A) @ np.linalg.solve(np.eye(2) + Heq @ R @ oracles.herm(Heq), Heq @ R) @ B.conj()
        if layer == 0:
            curvature = np.linalg.norm((W + W.T) @ oracles.herm(W + W.T)) / np.linalg.norm(W + W.T)
        S = (W + W.T).imag / curvature + 0.5 * S
        S = S / np.sqrt(1 + (S**2).sum() / 1.5**2)
        Q = Q @ np.linalg.solve(I - 0.25j * S, I + 0.25j * S)
    np.testing.assert_allclose(tb.nn.UnrolledSolver(4, momentum=0.5)(ch, 1, 1).history, rates, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "nt", "group_size"), [("unrolled", 3, None), ("configurator", 2, 2), ("robust", 2, None), ("mm", 3, 2)]
)
def test_gradcheck_in_parameters_channels_and_power(name, nt, group_size):
    model = model_named(name).double()
    names = [key for key, _ in model.named_parameters()]
    inputs = [torch.as_tensor(x).requires_grad_() for x in (*oracles.links(2, (), 2, nt, 6), np.array(4.0))]

    def outputs(H, F, G, power, *parameters):
        arguments = (tb.Channel(H, F, G), power, 1)
        solution = torch.func.functional_call(
            model, dict(zip(names, parameters, strict=True)), arguments, {"group_size": group_size}
        )
        return solution.rate, solution.theta, solution.covariance

    assert gradcheck(outputs, (*inputs, *model.parameters()), fast_mode=True, eps=1e-5)


@pytest.mark.parametrize("group_size", [None, 4])
def test_a_start_from_a_users_network(group_size):
    ch, model = oracles.channel(3, (), 2, 2, 12), tb.nn.UnrolledSolver(2, group_size=group_size)
    start = torch.randn(12, 12, dtype=torch.complex128, requires_grad=True)
    oracles.assert_honest(model(ch, 3, 1, start=start), ch, 3, 1, group_size)

    def outputs(start, F):
        solution = model(tb.Channel(ch.H, F, ch.G), 3, 1, start=start)
        return solution.rate, solution.theta

    assert gradcheck(outputs, (start, ch.F.clone().requires_grad_()), fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*oracles.MODELS, "mm", "solve"])
@pytest.mark.parametrize("case", HARD)
def test_gradients_are_finite(name, case):
    ch, model = tb.Channel(*HARD[case]), tb.solve if name == "solve" else model_named(name)
    inputs = [x.clone().requires_grad_() for x in (ch.H, ch.F, ch.G, torch.tensor([[0], [1e-3], [1e3]]))]
    solution = model(tb.Channel(*inputs[:3]), inputs[3], 1)
    designed = () if name == "solve" else (solution.theta, solution.covariance)  # A solve's have no derivative.
    sum(x.real.sum() for x in (solution.rate, *designed)).backward()
    for tensor in (*inputs, *([] if name == "solve" else model.parameters())):
        assert tensor.grad.isfinite().all()


@every_model
@pytest.mark.parametrize(("nr", "nt"), [(4, 4), (2, 4), (3, 1)])
def test_the_order_of_the_elements_changes_no_rate(name, nr, nt):
    ch, order, model = (
        tb.Scenario(rx_antennas=nr, tx_antennas=nt, elements=24).sample(8),
        torch.randperm(24),
        model_named(name),
    )
    with torch.no_grad():
        rates = [model(each, 1e-3, NOISE).rate for each in (ch, tb.Channel(ch.H, ch.F[..., order], ch.G[..., order]))]
    np.testing.assert_allclose(*rates, atol=1e-7)


def test_state_dict_precision_and_device():
    ch, trained, fresh = oracles.channel(4), tb.load_model("configurator"), tb.nn.Configurator()
    fresh.load_state_dict(trained.state_dict())
    assert torch.equal(fresh.double()(ch, 1, 1).rate, trained(ch, 1, 1).rate)
    with pytest.raises(ValueError, match="the model is on meta"):
        fresh.to("meta")(ch, 1, 1)


@cache
def unseen(count=512):
    return tb.Scenario(elements=64).sample(count, seed=2026)


@torch.no_grad()
def mean_rate(model, power, count=512, **options):
    return model(unseen(count), power, NOISE, **options).rate.mean().item()


@pytest.mark.slow
@pytest.mark.parametrize(("power", "limit"), [(1e-4, 0.02), (0.1, 0.01)])
def test_the_shipped_models_earn_their_place(power, limit):
    best = mean_rate(tb.solve, power)
    fixed = [
        tb.nn.UnrolledSolver(step=step, momentum=momentum) for step in (1.5, 2, 2.5, 3) for momentum in (0, 0.3, 0.6)
    ]
    unrolled, configurator = (best - mean_rate(tb.load_model(name), power) for name in ("unrolled", "configurator"))
    assert unrolled <= min(limit, min(best - mean_rate(model, power) for model in fixed) / 2)
    assert configurator < unrolled
    grouped = [mean_rate(tb.load_model(name), power, 128, group_size=4) for name in ("unrolled", "configurator")]
    assert grouped[1] > grouped[0]


@torch.no_grad()
def test_the_robust_model_beats_a_solver_that_trusts_its_input():
    truth = unseen()
    seen = tb.noisy_estimate(truth, 0.5, seed=1)
    surfaces = [solver(seen, 1e-4, NOISE).theta.numpy() for solver in (tb.load_model("robust"), tb.solve)]
    robust, trusting = (oracles.capacity(oracles.equivalent(truth, theta), 1e-4, NOISE).mean() for theta in surfaces)
    assert robust - trusting >= 0.7


def test_bad_checkpoints(tmp_path):
    good = {"format_version": 1, "model": {"name": "unrolled"}, "weights": tb.nn.UnrolledSolver().state_dict()}
    for content, message in [
        (good | {"format_version": 5}, "format version 5"),
        (good | {"model": {"name": "robust"}}, "do not fit"),
        (good | {"extra": Payload()}, "not unpickled"),
        (torch.ones(1), "not a torchbdris model"),
    ]:
        torch.save(content, tmp_path / "model.pt")
        with pytest.raises(ValueError, match=message):
            tb.load_model(tmp_path / "model.pt")
    with pytest.raises(FileNotFoundError, match="unrolled, configurator, robust"):
        tb.load_model("best")
