"""`torch.export` and `torch.jit.trace`: right on inputs that were not traced, or refused."""

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map

import torchbdris as tb
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
kinds = tb.objectives


class Call(torch.nn.Module):
    def __init__(self, function, *modules):
        super().__init__()
        self.function, self.parts = function, torch.nn.ModuleList(modules)

    def forward(self, *inputs):
        return self.function(*self.parts, *inputs)


def gaussian(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def powers(count):
    return 10 ** (4 * torch.rand(count, dtype=torch.float64) - 2)


def hard(ch):
    """A blocked link, a very strong one, and one of rank 1, among others."""
    H, F, G = (x.clone() for x in (ch.H, ch.F, ch.G))
    H[0], F[1], G[2] = 0, 30 * F[1], G[2][..., :1, :] / 100
    return tb.Channel(H, F, G, ch.coupling)


def exported(module, inputs):
    """For any size of the batch, which is 3 in `inputs`."""
    shapes, batch = torch.export.ShapesCollection(), torch.export.Dim("batch")
    for tensor in tree_leaves(inputs):
        if isinstance(tensor, torch.Tensor) and tensor.shape[:1] == (3,):
            shapes[tensor] = {0: batch}
    return torch.export.export(module, inputs, dynamic_shapes=shapes, strict=False)


def singular(count, size=4):
    """Symmetric matrices: zero, of rank 1, with one value repeated, and ordinary ones."""
    X = gaussian(count, size, size)
    X = X + X.mT
    X[0], X[1], X[2] = 0, X[1, :, :1] * X[1, :1], torch.eye(size)
    return X


# Each layer, and its inputs beside a batch of symmetric matrices.
LAYERS = {
    "projection": (tb.nn.Projection, lambda X: (X + 0.1 * gaussian(*X.shape),)),
    "diagonal": (lambda: tb.nn.Projection(1), lambda X: (X + 1,)),
    "capacity": (tb.nn.Capacity, lambda X: (X, powers(len(X)), torch.tensor(1.0))),
    "waterfilling": (tb.nn.Waterfilling, lambda X: (X + 0.1 * gaussian(*X.shape), powers(len(X)), torch.tensor(1.0))),
    "step": (tb.nn.GeodesicStep, lambda X: (X.clone(), 5 * X.real)),
    "quantiser": (lambda: tb.nn.PhaseQuantiser(2), lambda X: (X,)),
    "takagi": (lambda: Call(lambda A: (lambda Q, s: Q * s[..., None, :] @ Q.mT)(*tb.takagi(A))), lambda X: (X,)),
    "wmmse": (tb.nn.WMMSEStep, lambda X: (X, powers(len(X)), torch.tensor(1.0))),
}


def example(inputs):
    X = gaussian(3, 4, 4)
    return inputs(X + X.mT)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYERS)
def test_an_exported_layer_is_right_on_other_inputs_and_gives_no_wrong_gradient(name):
    layer, inputs = LAYERS[name][0](), LAYERS[name][1]
    program = exported(layer, example(inputs)).module()
    for other in (inputs(singular(40)), inputs(singular(4)[3:])):
        torch.testing.assert_close(program(*other), layer(*other))
    other[0].requires_grad_()
    if name in ("step", "quantiser"):
        gradients = [torch.autograd.grad(each(*other).imag.sum(), other[0]) for each in (program, layer)]
        torch.testing.assert_close(*gradients)
    else:
        with pytest.raises(RuntimeError, match="derivative for .* is not implemented"):
            (program(*other).abs().sum() + other[0].abs().sum()).backward()
    if name != "step":
        with pytest.raises(RuntimeError, match="NaN or infinity"):
            program(other[0] * torch.nan, *other[1:])


@pytest.mark.parametrize("name", LAYERS)
def test_a_traced_layer_is_right_on_other_inputs_or_refused(name):
    layer, inputs = LAYERS[name][0](), LAYERS[name][1]
    if name == "wmmse":
        with pytest.raises(RuntimeError, match="Use torch.export"):
            torch.jit.trace(layer, example(inputs))
        return
    traced = torch.jit.trace(layer, example(inputs), check_trace=False)
    other = inputs(singular(40))
    other[0].requires_grad_()
    results, weights = [each(*other) for each in (traced, layer)], gaussian(*layer(*other).shape)
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad((x * weights).real.sum(), other[0]) for x in results))
    X = singular(6)
    for other in (inputs(singular(5, 8)), inputs(X[:, :2, :2]), inputs(X.view(3, 2, 4, 4)[:, :1].expand(3, 3, 4, 4))):
        try:
            result = traced(*other)
        except RuntimeError:
            continue
        torch.testing.assert_close(result, layer(*other))


def test_the_layers_without_a_matrix_for_input_export():
    surface, ageing = tb.nn.SymmetricUnitary(4, 2, start=gaussian(4, 4)), tb.nn.ChannelAgeing(0.5)
    torch.testing.assert_close(torch.export.export(surface, ()).module()(), surface())
    program, ch, results = exported(ageing, (oracles.channel(0),)).module(), hard(oracles.channel(1, (5,))), []
    for each in (program, ageing):
        torch.manual_seed(0)
        results.append(tree_leaves(each(ch)))
    torch.testing.assert_close(*results)


def assert_same(program, model, inputs, ch, objective):
    got, wanted = (each(*inputs) for each in (program, model))
    np.testing.assert_allclose(got.value.detach(), wanted.value.detach(), atol=1e-6)
    np.testing.assert_allclose(got.covariance.detach(), wanted.covariance.detach(), atol=1e-5)
    assert got.config == wanted.config
    oracles.assert_feasible(got.theta)
    if ch is not None:
        oracles.assert_true(got, ch, inputs[1].numpy(), 1, objective)


@pytest.mark.slow
def test_a_model_exports_to_a_file_and_serves_a_blocked_link(tmp_path):
    # Each channel of the example is the same tensor, which must not be taken for a rule.
    same = tb.Channel(*(torch.from_numpy(x).expand(3, -1, -1) for x in oracles.links(0, ())))
    model, ch = tb.nn.UnrolledSolver(1), hard(oracles.channel(1, (40,)))
    recorded = exported(model, (same, powers(3), 1.0))
    recorded.example_inputs = None
    torch.export.save(recorded, tmp_path / "model.pt2")
    program = torch.export.load(tmp_path / "model.pt2").module()
    for each in (ch, ch[:1]):
        assert_same(program, model, (each, powers(len(each)), 1.0), each, kinds.Capacity())
    with pytest.raises(RuntimeError, match="power must be finite and not negative"):
        program(ch, -powers(40), 1.0)
    with pytest.raises(ValueError, match="tree spec"):
        program(oracles.coupled_channel(0), powers(3), 1.0)
    with pytest.raises(RuntimeError, match="derivative for .* is not implemented"):
        program(ch, powers(40).requires_grad_(), 1.0).rate.sum().backward()


def first_layer_of(name):
    """A shipped model with its trained networks. The time of an export grows with the layers, which are all alike."""
    trained = tb.load_model(name)
    model = type(trained)(layers=1)
    shapes = {key: value.shape for key, value in model.state_dict().items()}
    model.load_state_dict({key: x for key, x in trained.state_dict().items() if shapes.get(key) == x.shape}, False)
    return model


def own_layers(ch, power, noise, objective):
    state = tb.nn.start(ch, power, noise, objective=objective, group_size=4)
    return state.moved(state.direction()).solution()


@pytest.mark.slow
@pytest.mark.parametrize("name", [*oracles.SHIPPED[1:], "own layers"])
def test_every_trained_model_exports(name):
    objective = kinds.Downlink() if name in ("downlink", "own layers") else kinds.Capacity()
    options = {"objective": objective} | ({"error": 0.3} if name == "denoising" else {})
    if name == "own layers":
        model = Call(lambda *problem: own_layers(*problem, objective))
    else:
        model = Call(lambda inner, *problem: inner(*problem, **options), first_layer_of(name))
    make = oracles.coupled_channel if name == "configurator" else oracles.channel
    first, ch = make(0), hard(make(1, (5,)))
    first, seen = (tb.sound(x, 6, 10, 1, len(x)) for x in (first, ch)) if name == "pilots" else (first, ch)
    program = exported(model, (first, powers(3), 1.0)).module()
    assert_same(program, model, (seen, powers(5), 1.0), ch if seen is ch else None, objective)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ch: tb.solve(ch, 1, 1), "cannot record a search"),
        (lambda ch: tb.assess(ch, 1, 1, torch.eye(8), objective=kinds.Downlink()), "cannot record a search"),
        (lambda ch: tb.nn.start(ch, 1, 1, architecture=tb.architectures.Phases(1)).value, "Lossless groups work"),
        (lambda ch: own_layers(ch, 1, 1, kinds.Custom(oracles.determinant_rate)), "by autograd"),
        (lambda ch: tb.nn.start(ch, 1, 1, objective=kinds.Downlink()).gauss_newton().norm(), "a Gauss-Newton step"),
    ],
)
def test_what_cannot_be_exported_is_refused_and_leaves_nothing_behind(call, message):
    ch = oracles.channel(0)
    with pytest.raises(RuntimeError, match=message):
        torch.export.export(Call(call), (ch,), strict=False)
    assert tb.solve(ch, 1, 1, objective=kinds.Downlink(), starts=1).rate.isfinite().all()


def test_a_solver_refuses_the_older_tracer():
    model, ch = Call(lambda inner, *x: inner(tb.Channel(*x), 1, 1).theta, tb.nn.UnrolledSolver(1)), oracles.channel(0)
    with pytest.raises(RuntimeError, match="Use torch.export"):
        torch.jit.trace(model, (ch.H, ch.F, ch.G))


def test_what_a_user_holds_is_flattened_whole():
    ch = oracles.chained_channel(0)
    solution, sounding = tb.solve(ch, 1, 1, starts=1), tb.sound(oracles.coupled_channel(0), 3, 1, 1, group_size=1)
    solution.theta = -solution.theta
    same, again, heard = tree_map(torch.clone, (ch, solution, sounding))
    assert (same.surfaces, again.config) == (ch.surfaces, solution.config)
    assert torch.equal(again.equivalent(same), solution.equivalent(ch))
    assert torch.equal(tb.estimate(heard).F, tb.estimate(sounding).F)


def test_the_estimator_takes_the_names_that_saved_programs_hold():
    received, patterns = (torch.randn(shape, dtype=torch.complex128) for shape in ((2, 5, 2, 2), (1, 5, 4, 1)))
    saved = {"received": received, "patterns": patterns, "variance": torch.ones(2, dtype=torch.float64)}
    saved |= {"coupled": False, "rice": 3.0, "count": 1}
    estimates = torch.ops.torchbdris.estimates
    torch.testing.assert_close(estimates(**saved), estimates(*saved.values()))
