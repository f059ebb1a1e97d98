import copy
import pickle

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torchbdris as tb
from tests import oracles
from torchbdris.objectives import Average, Capacity, Custom, Downlink, Uplink, Wideband

OBJECTIVES = oracles.objectives()
every_objective = pytest.mark.parametrize("name", OBJECTIVES)
pytestmark = pytest.mark.filterwarnings("ignore:.*fragile")


def lossy(*shape, seed=0):
    return torch.from_numpy(oracles.passive(np.random.default_rng(seed), *shape))


def test_a_matrix_is_scored_as_it_is_with_the_best_transmitter():
    ch = oracles.channel(0)
    for theta in (lossy(3, 8), lossy(8), np.zeros((8, 8)), np.eye(8, dtype=int).tolist()):
        solution = tb.assess(ch, "33dBm", 0.5, theta)
        np.testing.assert_array_equal(solution.theta, np.broadcast_to(theta, (3, 8, 8)))
        np.testing.assert_allclose(
            solution.rate, oracles.capacity(oracles.equivalent(ch, np.array(theta)), 10**0.3, 0.5)
        )
        np.testing.assert_allclose(solution.equivalent(ch), oracles.equivalent(ch, np.array(theta)))


@pytest.mark.slow
@every_objective
def test_no_other_precoder_does_better(name):
    ch, objective, rng = oracles.channel(1, (2, 3)), OBJECTIVES[name], np.random.default_rng(0)
    best = tb.assess(ch, 4, 1, lossy(8), objective=objective)
    oracles.assert_true(best, ch, 4, 1, objective)
    for size in (0.01, 0.1, 10) * 3 if name != "rzf" else ():
        W = best.precoder.numpy() + size * oracles.gaussian(rng, *best.precoder.shape)
        W = W * np.eye(2) if name == "uplink" else W
        other = tb.assess(
            ch, 4, 1, lossy(8), objective=objective, precoder=W / oracles.budget_used(objective, W, 4) ** 0.5
        )
        oracles.assert_true(other, ch, 4, 1, objective)
        assert (other.value <= best.value + 1e-9).all()


@every_objective
@pytest.mark.parametrize("given", [False, True])
def test_gradients_match_finite_differences(name, given):
    ch, objective = oracles.channel(2, (2,), 3, 2, 4), OBJECTIVES[name]
    W = 0.9 * tb.assess(ch, 4, 1, lossy(4), objective=objective).precoder
    inputs = [ch.H, ch.F, ch.G, 0.9 * lossy(4), torch.tensor(4.0).double(), torch.tensor(1.0).double(), W]
    directions = [torch.randn_like(x) for x in inputs]
    directions[-1] *= W != 0

    def outputs(t):
        H, F, G, theta, power, noise, W = (x + t * each for x, each in zip(inputs, directions, strict=True))
        solution = tb.assess(
            tb.Channel(H, F, G), power, noise, theta, objective=objective, precoder=W if given else None
        )
        return [solution.rate.sum(), solution.value.sum(), *[solution.user_rates[..., 0].sum()] * given]

    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    for output, above, below in zip(outputs(t), outputs(t + 1e-3), outputs(t - 1e-3), strict=True):
        (slope,) = torch.autograd.grad(output, t, retain_graph=True)
        assert slope.item() == pytest.approx((above - below).item() / 2e-3, abs=2e-3)


def test_the_gradient_reaches_entries_that_are_zero_and_a_models_factor():
    ch, model = oracles.channel(3, (), 2, 2, 6), tb.nn.UnrolledSolver(2).double()
    zero = torch.zeros(6, 6, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(lambda theta: tb.assess(ch, 2, 1, theta).rate, zero)
    np.testing.assert_allclose(
        torch.func.grad(lambda theta: tb.assess(ch, 2, 1, theta).rate)(zero.detach()),
        torch.autograd.grad(tb.assess(ch, 2, 1, zero).rate, zero)[0],
    )

    def rate(steps):
        return tb.assess(
            oracles.channel(4, (), 2, 2, 6), 2, 1, torch.func.functional_call(model, {"steps": steps}, (ch, 2, 1))
        ).rate

    assert torch.autograd.gradcheck(rate, model.steps.detach().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("options", [{}, {"group_size": 6, "reciprocal": False}], ids=str)
def test_a_factored_surface_has_the_gradient_of_its_matrix(options):
    ch = oracles.channel(3, (2,), 2, 2, 12)
    solution, links = tb.solve(ch, 2, 1, **options), [x.clone().requires_grad_() for x in (ch.F, ch.G)]
    factored, dense = (
        torch.autograd.grad(tb.assess(tb.Channel(ch.H, *links), 2, 1, each).rate.sum(), links)
        for each in (solution, solution.theta)
    )
    torch.testing.assert_close(factored, dense)


def test_what_has_no_derivative_raises():
    ch, theta = oracles.channel(5), lossy(3, 8).requires_grad_()
    for name in ("precoder", "covariance", "user_rates"):
        with pytest.raises(RuntimeError, match="no derivative"):
            getattr(tb.assess(ch, 2, 1, theta, objective=Downlink()), name).abs().sum().backward()
    (slope,) = torch.autograd.grad(tb.assess(ch, 2, 1, theta).rate.sum(), theta, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        slope.abs().sum().backward()
    with pytest.raises(RuntimeError, match="batch axis"):
        torch.func.vmap(lambda each: tb.assess(ch, 2, 1, each).rate)(theta.detach())


@pytest.mark.slow
def test_a_solution_and_a_circuit_bring_their_objective():
    ch = oracles.channel(6)
    solution = tb.solve(ch, 3, 1, objective=Downlink([2, 1], weights=[1, 2]))
    for given in (solution, tb.realise(solution, ch, width=1, levels=[-0.02, 0.02])):
        np.testing.assert_allclose(tb.assess(ch, 3, 1, given).value, given.value, atol=1e-5)
        expected = oracles.capacity(oracles.equivalent(ch, given.theta.numpy()), 3, 1)
        np.testing.assert_allclose(tb.assess(ch, 3, 1, given, objective=Capacity()).rate, expected)
    with pytest.raises(ValueError, match="passed in as objective="):
        tb.assess(ch, 3, 1, tb.solve(ch, 3, 1, objective=Custom(oracles.determinant_rate), starts=1))


def test_a_factored_surface_stays_factored():
    ch = oracles.channel(7, (), 2, 2, 100_000)
    solution = tb.solve(ch, 1, 1)
    again = tb.assess(ch, 1, 1, solution)
    assert again.factor.shape == (1, 100_000, 4) and again.rate.item() == pytest.approx(solution.rate.item())


def test_a_theta_that_was_edited_is_what_is_scored():
    ch = oracles.channel(8)
    replaced, edited = tb.solve(ch, 1, 1), tb.solve(ch, 1, 1)
    expected = oracles.capacity(oracles.equivalent(ch, replaced.theta.numpy() / 2), 1, 1)
    assert tb.assess(ch, 1, 1, replaced).factor is not None
    replaced.theta = replaced.theta / 2
    edited.theta.mul_(0.5)
    for solution in (replaced, edited):
        np.testing.assert_allclose(tb.assess(ch, 1, 1, solution).rate, expected)


def test_which_surface_serves_which_subcarrier():
    ch = oracles.channel(9, (3, 3))
    shared, each = tb.solve(ch, 2, 1, objective=Average()), tb.solve(ch, 2, 1)
    rates = oracles.capacity(oracles.equivalent(ch, shared.theta.numpy()[:, None]), 2, 1)
    for theta in (shared, shared.theta, shared.theta[:, None]):
        solution = tb.assess(ch, 2, 1, theta, objective=Average())
        assert solution.theta.shape == (3, 8, 8)
        np.testing.assert_allclose(solution.rate, rates.mean(1))
    np.testing.assert_allclose(tb.assess(ch, 2, 1, shared, objective=Capacity()).rate, rates)
    np.testing.assert_allclose(tb.solve(ch, 2, 1, method="fixed", start=shared).rate, rates)
    for theta in (each, each.theta):
        solution = tb.assess(ch, 2, 1, theta, objective=Average())
        np.testing.assert_allclose(solution.rate, each.rate.mean(1))
        np.testing.assert_allclose(solution.equivalent(ch), each.equivalent(ch), atol=1e-12)
        np.testing.assert_allclose(tb.assess(ch, 2, 1, solution).rate, solution.rate)
        assert solution[1].theta.shape == (3, 8, 8)
        with pytest.raises(ValueError, match="each subcarrier"):
            tb.realise(solution, ch)


def test_rounding_is_allowed_for_and_gain_is_not():
    ch, X = oracles.channel(10, m=100), torch.randn(3, 100, 100)
    single = torch.linalg.matrix_exp(1j * (X + X.mT) / 2)
    double = torch.linalg.matrix_exp(1j * (X + X.mT).double() / 2)
    for theta in (single, single.to(torch.complex128), double):
        assert tb.assess(ch, 1, 1, theta).rate.isfinite().all()
    louder = torch.tensor([1, 1, 1.001])[:, None, None]
    with pytest.raises(ValueError, match=r"amplifies: its largest singular value is 1.001\d* in realisation 2"):
        tb.assess(ch, 1, 1, double * louder)
    for theta in (single * louder, double * (1 + 1e-6), torch.ones(100, 100) / 99, 1e200 * double):
        with pytest.raises(ValueError, match="amplifies"):
            tb.assess(ch, 1, 1, theta)


def test_each_objective_has_its_own_budget():
    ch, theta, I = oracles.channel(11, (2,)), lossy(8), np.eye(2)
    uneven = np.array([1.3, 0.5])[:, None, None] * I / 2**0.5
    for objective, W in ((Wideband(), uneven), (Uplink(), I), (Capacity(), I[:, :1]), (Capacity(), 0 * I)):
        oracles.assert_true(tb.assess(ch, 1, 1, theta, objective=objective, precoder=W), ch, 1, 1, objective)
    for objective, W, share in (
        (Capacity(), I, "100"),
        (Average(), uneven, "[\\d.]+"),
        (Wideband(), 1.1 * uneven, "17.4"),
        (Uplink(), np.diag([1.1, 0.1]), "10.5"),
        (Uplink(), np.full((2, 2), 0.5), "25"),
        (Downlink(), np.full((2, 3), 0.5), "50"),
    ):
        with pytest.raises(ValueError, match=f"over the power budget .* by {share}%"):
            tb.assess(ch, 1, 1, theta, objective=objective, precoder=W)
    with pytest.raises(ValueError, match="over the power budget"):
        tb.assess(ch, 0, 1, theta, precoder=1e-9 * I)


def test_a_given_precoder_at_a_very_high_snr():
    ch = oracles.channel(12, (), 1, 4, 4)
    W = np.linalg.qr(oracles.gaussian(np.random.default_rng(0), 4, 4))[0] / 2
    expected = np.log2(1 + (abs(ch.H.numpy()) ** 2).sum() / 4 * 1e18)
    assert tb.assess(ch, 1, 1e-18, np.zeros((4, 4)), precoder=W).rate.item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"theta": np.eye(7)}, "M=7 elements, but the channel has M=8"),
        ({"theta": np.ones(8)}, "must be a matrix"),
        ({"theta": np.zeros((3, 8))}, "must be square"),
        ({"theta": np.zeros((2, 8, 8))}, r"do not broadcast.*theta \(2,\)"),
        ({"theta": np.full((8, 8), np.nan)}, "theta holds NaN"),
        ({"theta": "identity"}, "must be numeric"),
        ({"precoder": np.zeros((3, 2))}, "Nt=2"),
        ({"precoder": np.zeros((2, 2)), "objective": Downlink()}, "has 3 columns"),
        ({"objective": "capacity"}, "instance from tb.objectives"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        tb.assess(oracles.channel(0), 1, 1, **{"theta": np.eye(8)} | options)


def test_a_result_is_a_solution_like_any_other(tmp_path):
    ch, theta = oracles.channel(13, (5,)), lossy(5, 8)
    solution = tb.assess(ch, 1, 1, theta)
    kept = theta.clone()
    theta.zero_()
    twins = [copy.deepcopy(solution), pickle.loads(pickle.dumps(solution)), tb.Solution.cat(DataLoader(solution, 2))]
    assert all(torch.equal(twin.theta, kept) and twin.factor is None for twin in twins)
    assert solution.to(torch.complex64).theta.dtype == torch.complex64
    with pytest.raises(ValueError, match="kind of surface"):
        tb.Solution.cat([solution, tb.solve(ch, 1, 1)])
    for call in (solution.susceptance, lambda: tb.realise(solution, ch)):
        with pytest.raises(ValueError, match="not symmetric.*not lossless"):
            call()
    tb.save_touchstone(solution[0], tmp_path / "a.s8p")
    assert (tb.solve(ch, 1, 1, start=solution).rate > solution.rate).all()


@pytest.mark.parametrize("size", [1, 4, 8])
def test_a_feasible_matrix_can_be_built(size):
    ch = oracles.channel(14)
    solution = tb.assess(ch, 1, 1, tb.solve(ch, 1, 1, group_size=size).theta)
    assert solution.group_size == size and solution.susceptance().shape == (3, 8 // size, size, size)
    np.testing.assert_allclose(tb.realise(solution, ch).rate, solution.rate, atol=1e-4)


@pytest.mark.parametrize("suffix", ["npz", "pt", "mat"])
@pytest.mark.parametrize("shape", [(), (2,), (2, 3)], ids=["one", "each channel", "each subcarrier"])
def test_a_matrix_is_saved_whole(tmp_path, suffix, shape):
    solution = tb.assess(oracles.channel(15, (2, 3)), 1, 1, lossy(*shape, 8), objective=Wideband())
    tb.save_solution(solution, tmp_path / f"a.{suffix}")
    loaded = tb.load_solution(tmp_path / f"a.{suffix}")
    assert torch.equal(loaded.theta, solution.theta) and loaded.config == solution.config


def test_cells_behind_amplifiers_find_the_best_powers_and_their_gradient():
    """Where two budgets bind, full power can be a saddle of the search. A grid of both powers shows the optimum."""
    cells, active = tb.objectives.Downlink(transmitters=[1, 1], budgets=[10.0, 3.0]), tb.architectures.Active(30, 0.1)
    ch = oracles.channel(5, (12,), 2, 2, 4)
    theta = tb.solve(ch, 10, 1, objective=cells, architecture=active, starts=1, tolerance=0.1).theta

    def value(scale):
        return tb.assess(tb.Channel(ch.H, ch.F, ch.G * scale), 10, 1, theta, objective=cells, architecture=active).value

    scale = torch.ones(12, 1, 1, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(value(scale).sum(), scale)
    np.testing.assert_allclose(gradient.flatten(), (value(1 + 1e-4) - value(1 - 1e-4)) / 2e-4, atol=0.01)
    H, F, G, theta = map(oracles.array, (ch.H, ch.F, ch.G, theta))
    watts = np.stack(np.meshgrid(np.linspace(0, 10, 101), np.linspace(0, 3, 101)), -1).reshape(-1, 1, 2)
    received = abs(H + F @ theta @ oracles.herm(G)) ** 2 * watts[:, :, None]
    own, noise = np.diagonal(received, axis1=2, axis2=3), 1 + 0.1 * (abs(F @ theta) ** 2).sum(-1)
    drawn = ((abs(theta @ oracles.herm(G)) ** 2).sum(1) * watts).sum(-1) + 0.1 * (abs(theta) ** 2).sum((1, 2))
    rates = np.log2(1 + own / (noise + received.sum(-1) - own)).sum(-1)
    assert (value(1.0).numpy() > np.where(drawn <= 30, rates, 0).max(0) - 1e-6).all()
