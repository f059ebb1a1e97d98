"""A user's function as the method of `tb.solve`, however it is written."""

import functools

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.architectures import Active, Phases
from torchbdris.objectives import Downlink, Wideband

POWER, NOISE = 2.0, 0.5


def channels(batch, nr=2, nt=3, elements=6):
    return tb.Channel(*oracles.links(0, batch, nr, nt, elements))


def aligned(channel):
    """The phases that every function below stands for, `(..., M)`."""
    H, F, G = (np.asarray(x) for x in (channel.H, channel.F, channel.G))
    return np.exp(1j * np.angle(np.einsum("...rm,...rt,...tm->...m", F.conj(), H, G)))


def capacity(channel, phases, power=POWER):
    theta = phases[..., None] * np.eye(channel.elements)
    return oracles.capacity(oracles.equivalent(channel, theta), power, NOISE)


def for_one(channel, power, noise):
    H, F, G = channel.H.numpy(), channel.F.numpy(), channel.G.numpy()
    return np.exp(1j * np.angle(np.diag(F.conj().T @ H @ G)))


@tb.batched
def for_a_batch(channel, power, noise):
    return torch.einsum("...rm,...rt,...tm->...m", channel.F.conj(), channel.H, channel.G).sgn()


@tb.batched
def by_autograd(channel, power, noise):
    x = torch.zeros(*channel.batch_shape, channel.elements, dtype=channel.dtype, requires_grad=True)
    (channel.H + (channel.F * x[..., None, :]) @ channel.G.mH).abs().square().sum().backward()
    return tb.diagonal(x.grad.sgn() + 0 * x)


@tb.batched
def in_place(channel, power, noise):
    channel.F.mul_(100)
    return for_a_batch(channel, power, noise)


BUFFER = {}


def into_one_array(channel, power, noise):
    phases = for_one(channel, power, noise)
    np.copyto(BUFFER.setdefault(len(phases), phases), phases)
    return BUFFER[len(phases)]


WAYS = {
    "a NumPy vector": for_one,
    "a NumPy matrix": lambda *problem: np.diag(for_one(*problem)),
    "a column": lambda *problem: for_one(*problem)[:, None],
    "a row": lambda *problem: for_one(*problem)[None],
    "a list of numbers": lambda *problem: for_one(*problem).tolist(),
    "vectors": for_a_batch,
    "matrices": tb.batched(lambda *problem: for_a_batch(*problem).diag_embed()),
    "single precision": tb.batched(lambda *problem: for_a_batch(*problem).to(torch.complex64)),
    "a list": tb.batched(
        lambda *problem: [x if x.ndim == 2 else list(x) for x in for_a_batch(*problem).diag_embed().numpy()]
    ),
    "a list of vectors": tb.batched(lambda channel, *rest: list(for_a_batch(channel, *rest))),
    "any axes": lambda channel, *rest: aligned(channel),
    "a solution": lambda channel, *rest: tb.assess(channel, *rest, tb.diagonal(aligned(channel))),
    "a solution for the batch": tb.batched(
        lambda channel, *rest: tb.assess(channel, *rest, tb.diagonal(aligned(channel)))
    ),
    "a partial": functools.partial(for_a_batch),
    "autograd": by_autograd,
    "in place": in_place,
    "into one array": into_one_array,
}


@pytest.mark.parametrize("way", WAYS)
def test_each_way_to_write_it_gives_the_same_rates(way):
    """Among the sizes are those at which a batch axis is as long as the others."""
    for batch, sizes in (((5,), ()), ((6,), ()), ((2,), (2, 2, 2)), ((), ()), ((1,), ()), ((2, 6), ())):
        channel = channels(batch, *sizes)
        with torch.inference_mode():
            solution = tb.solve(channel, POWER, NOISE, method=WAYS[way])
        np.testing.assert_allclose(solution.rate, capacity(channel, aligned(channel)), rtol=1e-6, err_msg=str(batch))
        assert solution.rate.shape == batch and solution.architecture["reciprocal"]


def test_it_is_called_once_with_watts_for_each_power_that_was_asked_for():
    calls, channel = [], channels((5,))

    @tb.batched
    def design(channel, power, noise):
        calls.append((power, noise, len(channel)))
        return for_a_batch(channel, power, noise) * (1 if power > 1 else -1)

    tb.solve(channel, "2W", "500mW", method=design)
    assert calls == [(2.0, 0.5, 5)]
    powers = torch.tensor([2, 0.25, 2, 4, 0.25], dtype=torch.float64)
    for power in (powers, powers[:2, None]):
        expected = capacity(channel, aligned(channel) * np.where(power > 1, 1, -1)[..., None], power.numpy()[..., None])
        np.testing.assert_allclose(tb.solve(channel, power, NOISE, method=design).rate, expected)
    assert {call[0] for call in calls} == {0.25, 2, 4} and all(type(call[0]) is float for call in calls)


def matched_filter(channel, power, noise):
    """It runs on a batch too, where its norm is that of all the channels together."""
    theta = torch.diag_embed(torch.from_numpy(aligned(channel)))
    W = (channel.H + channel.F @ theta @ channel.G.mH).mH
    return theta, W * power**0.5 / torch.linalg.norm(W)


@pytest.mark.parametrize(
    "wrap", [lambda f: f, lambda f: tb.batched(lambda channel, *rest: [f(each, *rest) for each in channel])]
)
def test_a_precoder_is_kept(wrap):
    channel = channels((4,))
    solution = tb.solve(channel, POWER, NOISE, method=wrap(matched_filter), objective=Downlink())
    Heq = oracles.equivalent(channel, aligned(channel)[..., None] * np.eye(6))
    W = Heq.conj().swapaxes(1, 2) * np.sqrt(POWER) / np.linalg.norm(Heq, axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(solution.user_rates, oracles.downlink_rates(Heq, W, NOISE))


@pytest.mark.parametrize("wrap", [tb.batched, lambda f: f])
@pytest.mark.parametrize("count", [3, 4])
def test_a_beam_may_be_a_vector(count, wrap):
    def design(channel, power, noise):
        w = channel.H[..., 0, :].conj()
        return aligned(channel), w * power**0.5 / w.norm(dim=-1, keepdim=True)

    channel = channels((count,))
    phases, w = design(channel, POWER, NOISE)
    heard = oracles.equivalent(channel, phases[..., None] * np.eye(6)) @ w.numpy()[..., None]
    expected = np.log2(1 + np.linalg.norm(heard, axis=(1, 2)) ** 2 / NOISE)
    np.testing.assert_allclose(tb.solve(channel, POWER, NOISE, method=wrap(design)).rate, expected)


@pytest.mark.parametrize(
    "design",
    [tb.batched(lambda channel, *_: aligned(channel)[:, 0]), lambda channel, *rest: for_one(channel[0], *rest)],
    ids=["for a batch", "for one realisation"],
)
def test_subcarriers_share_what_it_returns(design):
    channel = channels((3, 4))
    expected = tb.assess(channel, POWER, NOISE, tb.diagonal(aligned(channel)[:, 0]), objective=Wideband())
    np.testing.assert_allclose(tb.solve(channel, POWER, NOISE, method=design, objective=Wideband()).rate, expected.rate)


def test_one_matrix_for_a_batch():
    channel = channels((4,))
    for mirror in (lambda *_: np.eye(6), tb.batched(lambda *_: np.eye(6))):
        np.testing.assert_allclose(tb.solve(channel, POWER, NOISE, method=mirror).rate, capacity(channel, np.ones(6)))
    first = tb.solve(channel, POWER, NOISE, method=tb.batched(lambda channel, *rest: for_one(channel[0], *rest)))
    np.testing.assert_allclose(first.rate, capacity(channel, aligned(channel)[0]))


def test_an_answer_that_fits_two_readings_is_refused():
    with pytest.raises(ValueError, match=r"theta\[None\]"):
        tb.solve(channels((6,)), POWER, NOISE, method=tb.batched(lambda *_: np.eye(6)))
    with pytest.raises(ValueError, match="a beam for each"):
        tb.solve(channels((3,)), POWER, NOISE, method=tb.batched(lambda *_: (np.eye(6), np.eye(3) / 2)))
    mirror = tb.solve(channel := channels((6,)), POWER, NOISE, method=tb.batched(lambda *_: np.eye(6)[None]))
    np.testing.assert_allclose(mirror.rate, capacity(channel, np.ones(6)))


@pytest.mark.parametrize("batch", [(), (1,), (6,), (2, 3)])
def test_a_function_is_called_once_for_each_channel_and_a_batched_one_once(batch):
    def design(channel, power, noise):
        shapes.append(tuple(channel.batch_shape))
        return aligned(channel)

    shapes, channel = [], channels(batch)
    tb.solve(channel, POWER, NOISE, method=design)
    tb.solve(channel, POWER, NOISE, method=tb.batched(design))
    assert shapes == [()] * channel.batch_shape.numel() + [batch or (1,)]


def test_code_that_also_runs_on_a_batch_is_scored_for_each_channel():
    def exact(channel, power, noise):  # On a batch, H[0, 0] is the direct link of the first channel.
        H, F, G = channel.H.numpy(), channel.F.numpy(), channel.G.numpy()
        return np.exp(1j * (np.angle(H[0, 0]) - np.angle((F * G.conj()).squeeze())))

    channel = channels((5,), 1, 1)
    best = np.log2(
        1 + POWER / NOISE * (channel.H.abs().flatten() + (channel.F * channel.G).abs().sum((1, 2))).numpy() ** 2
    )
    np.testing.assert_allclose(tb.compare(channel, exact, power=POWER, noise=NOISE)["exact"][0], best)


def test_solutions_for_single_channels_keep_their_record():
    channel = channels((2, 2))
    mine = tb.solve(channel, POWER, NOISE, method=lambda *problem: tb.solve(*problem))
    np.testing.assert_allclose(mine.rate, tb.solve(channel, POWER, NOISE).rate)
    assert mine.converged.all() and mine.factor is not None


def test_code_for_a_batch_is_told_how_to_get_one():
    with pytest.raises(TypeError) as caught:
        tb.solve(channels((3,)), POWER, NOISE, method=lambda channel, *_: np.ones((len(channel), 6)))
    assert "tb.batched" in caught.value.__notes__[0]


def test_code_for_one_channel_is_known_where_the_batch_is_as_long_as_the_antennas():
    def first_antennas(channel, power, noise):
        return (channel.F[0].conj() * channel.G[0]).sgn()

    channel = channels((3,), 3, 3)
    solution = tb.solve(channel, POWER, NOISE, method=first_antennas)
    np.testing.assert_allclose(
        solution.rate, capacity(channel, (channel.F[:, 0].conj() * channel.G[:, 0]).sgn().numpy())
    )


def test_a_transpose_for_one_channel_is_known_where_the_batch_is_as_long_as_the_surface():
    def design(channel, power, noise):
        X = (channel.F.mH @ channel.H @ channel.G).numpy() + np.eye(6)
        U, _, Vh = np.linalg.svd(X + X.T)
        return U @ Vh

    channel = channels((6,))
    solution = tb.solve(channel, POWER, NOISE, method=design)
    np.testing.assert_allclose(solution.theta, [design(each, POWER, NOISE) for each in channel])


def test_a_surface_that_is_not_symmetric_is_labelled():
    channel, shift = channels((3,)), np.roll(np.eye(6), 1, 0)
    solution = tb.solve(channel, POWER, NOISE, method=lambda *_: shift)
    np.testing.assert_allclose(solution.rate, oracles.capacity(oracles.equivalent(channel, shift), POWER, NOISE))
    assert solution.architecture["reciprocal"] is False and "non-reciprocal" in repr(solution)
    assert tb.assess(channel, POWER, NOISE, shift).architecture["reciprocal"] is False


def test_it_gets_the_keywords_that_it_names():
    @tb.batched
    def design(channel, power, noise, objective=None, group_size=None, loss=1.0):
        got.append((objective, group_size, loss))
        return for_a_batch(channel, power, noise)

    got, problem, objective = [], (channels((4,)), POWER, NOISE), Wideband()
    assert tb.solve(*problem, method=design, group_size=2, loss=0.5).config["method"] == "design"
    tb.solve(*problem, method=functools.partial(design, group_size=1), group_size=2)
    with pytest.raises(ValueError, match="each subcarrier has a surface of its own"):
        tb.solve(*problem, method=design, objective=objective)
    assert got == [(None, 2, 0.5), (None, 1, 1.0), (objective, None, 1.0)]


def test_a_model_is_left_as_it_was():
    model, problem = tb.nn.UnrolledSolver(2), (channels((3,)), POWER, NOISE)
    np.testing.assert_allclose(tb.solve(*problem, method=model).rate, model(*problem).rate.detach())
    assert model.training and all(weight.requires_grad for weight in model.parameters())


def test_an_active_surface_may_amplify_within_its_budget():
    problem, active = (channels((3,)), POWER, NOISE), Active(1000.0, 0.01)
    solution = tb.solve(*problem, method=lambda *x: 2 * for_one(*x), architecture=active)
    theta = tb.diagonal(2 * aligned(problem[0]))
    np.testing.assert_allclose(solution.rate, tb.assess(*problem, theta, architecture=active).rate)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (lambda *x: 1.01 * for_one(*x), {}, "amplifies: its largest singular value is 1.01"),
        (lambda *x: (for_one(*x), np.eye(3)), {}, "over the power budget .* by 50%"),
        (lambda *x: np.nan * for_one(*x), {}, "NaN"),
        (lambda *x: np.ones(5), {}, r"shape \(5,\).*matrices \(6, 6\) or reflections \(6,\)"),
        (lambda *x: None, {}, "it returned NoneType"),
        (lambda *x: (for_one(*x), 1.5), {}, r"it returned \(ndarray, float\)"),
        (lambda *x: np.eye(6)[::-1], {"group_size": 2}, "outside groups of 2"),
        (for_one, {"architecture": Phases(bits=1)}, "nearest reflection"),
        (for_one, {"step": 1}, "unknown option 'step' for for_one"),
    ],
)
def test_a_wrong_answer_is_reported(design, options, message):
    with pytest.raises(ValueError, match=message):
        tb.solve(channels((4,)), POWER, NOISE, method=design, **options)


def test_its_own_error_comes_through():
    def design(channel, power, noise):
        phases = for_one(channel, power, noise)
        done.append(phases)
        return phases if len(done) < 3 else 1 / 0

    done = []
    with pytest.raises(ZeroDivisionError):
        tb.solve(channels((4,)), POWER, NOISE, method=design)


def test_its_rate_says_that_it_has_no_gradient():
    H, F, G = map(torch.from_numpy, oracles.links(0, (3,), 2, 3, 6))
    solution = tb.solve(tb.Channel(H.requires_grad_(), F, G), POWER, NOISE, method=for_one)
    with pytest.raises(RuntimeError, match="no derivative"):
        (solution.rate.sum() + H.abs().sum()).backward()


def test_it_follows_the_channels_device_and_dtype():
    channel = channels((3,)).to(torch.complex64)
    with torch.device("meta"):
        solutions = [tb.solve(channel, [1.0, 2.0, 1.0], NOISE, method=WAYS[way]) for way in ("a column", "vectors")]
    assert all((each.rate.dtype, each.rate.device.type) == (torch.float32, "cpu") for each in solutions)
