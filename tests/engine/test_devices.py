"""Every solver, objective and model on another device: a GPU or its stand-in, and a decoy default."""

import copy

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.gpu import any_gpu
from tests.runs import first_batch, scored


def solving(**options):
    return lambda ch, models: tb.solve(ch, 3, 1, **options).value


def modelling(name, **options):
    def seen(ch, model):
        return tb.sound(ch, model.patterns(4, 16), 3, 1) if name == "pilots" else ch

    return lambda ch, models: models[name](seen(ch, models[name]), 3, 1, **options).value


def estimating(rice_factor):
    return lambda ch, models: tb.estimate(tb.Sounding.cat(tb.sound(ch, 4, 3, 1, group_size=4)), rice_factor).H.abs()


def building(**options):
    return lambda ch, models: tb.realise(tb.solve(ch, 3, 1), ch, **options).rate


def assessing(**options):
    return lambda ch, models: tb.assess(ch, 3, 1, np.eye(16) / 2, **options).value


def wide_circuit(ch, models):
    ch = tb.Channel.cat([tb.Channel(ch.H, ch.F.roll(n, -1), ch.G.roll(n, -1))[:2] for n in range(3)])[None]
    return tb.realise(tb.solve(ch, 3, 1, objective=tb.objectives.Wideband(), starts=1), ch).rate


def on_taps(ch, models):
    flat = tb.Channel(*(link[:, None].expand(-1, 8, -1, -1) for link in (ch.H, ch.F, ch.G))).to(torch.complex128)
    return tb.solve(flat, 3, 1, objective=tb.objectives.Wideband(), max_iterations=12).value.float()


def coupled(call, own=()):
    S = oracles.coupling(np.random.default_rng(0), *own, 16, asymmetry=1e-4).astype(np.complex64)
    return lambda ch, models: call(tb.Channel.cat(tb.Channel(ch.H[:2], ch.F[:2], ch.G[:2], S, frequencies=2e9)), models)


def from_impedances(ch, models):
    return tb.Channel.from_impedances(ch.H, ch.F, ch.G.mH, np.eye(16, dtype=np.float32)).H.abs()


def own_layers(**options):
    def call(ch, models):
        state = tb.nn.start(ch, 3, 1, **options)
        step = 0.5 * state.direction() + state.gradient() / (1 + state.gradient().norm())
        return state.moved(step.clipped(1.0)).value

    return call


def steering(ch, models):
    cells = tb.objectives.Downlink(transmitters=[1, 1], serving=[0, 1, 1])
    state = tb.nn.start(ch, 3, 1, objective=cells, group_size=4, precoder=np.ones((2, 3)))
    state = state.moved(state.direction(weights=[1, 2, 1]).scaled(state.features().slopes))
    return state.moved(state.gauss_newton()).user_rates


def last_pattern(ch, models):
    design = tb.solve(ch, 3, 1, group_size=1, starts=1)
    return tb.precode(tb.sound(ch, design, 3, 1), 3, 1, objective=tb.objectives.Downlink(precoding="rzf")).value


def training(**options):
    def call(ch, models):
        pytest.importorskip("lightning")
        data = tb.training.ChannelData(tb.Channel.cat([ch] * 5), power=3, noise=1, batch_size=2, **options)
        batch = first_batch(data)
        solution = scored(batch, models["pilots" if batch.pilots else "unrolled"])
        return tb.training.supervised_loss(solution, batch)

    return call


CALLS = {
    "own layers": own_layers(),
    "own layers for users": own_layers(objective=tb.objectives.Downlink(), group_size=4),
    "own layers for bits": own_layers(architecture=tb.architectures.Phases(1)),
    "steering": steering,
    "downlink for users": modelling("downlink", objective=tb.objectives.Downlink()),
    "downlink for cells": modelling(
        "downlink", objective=tb.objectives.Downlink(transmitters=[1, 1], serving=[0, 1, 1])
    ),
    "wmmse step": lambda ch, models: tb.nn.WMMSEStep()(ch.H, 3, 1).abs(),
    "quantiser": lambda ch, models: tb.nn.PhaseQuantiser(2)(ch.F).real,
    "ageing": lambda ch, models: tb.nn.ChannelAgeing(1.0)(ch).F.abs(),
    "takagi": lambda ch, models: tb.takagi(ch.G @ ch.G.mT)[1],
    "diagonal pilots": lambda ch, models: tb.estimate(tb.sound(ch, tb.diagonal(1 - np.eye(16) * 2), 3, 1), 3).H.abs(),
    "last pattern": last_pattern,
    "labels": training(time_correlation=0.9),
    "training on pilots": training(pilots=4, precoder_pilots=1, pilot_power=1),
    **{name: solving(method=name) for name in [*oracles.METHODS, "wmmse", "none"]},
    "two starts": solving(objective=tb.objectives.Downlink(), starts=2),
    **{f"groups of {size}": solving(group_size=size) for size in (1, 2, 8)},
    "non-reciprocal": solving(reciprocal=False),
    **{f"pruned {name}": solving(objective=each, max_iterations=12) for name, each in oracles.objectives().items()},
    "per antenna": solving(objective=tb.objectives.Downlink(per_antenna=True), max_iterations=12),
    "taps": on_taps,
    **{f"model {name}": modelling(name) for name in oracles.SHIPPED},
    **{f"unrolled {name}": modelling("unrolled", objective=each) for name, each in oracles.objectives().items()},
    "denoising with error": modelling("denoising", error=0.5),
    "model-aware": lambda ch, models: tb.model_aware_estimate(ch, 0.5).F.abs(),
    "bilinear": estimating(None),
    "rician": estimating(3),
    "measured": lambda ch, models: tb.Sounding(ch.H[None], np.ones((len(ch.H), 4, 4), np.float32), "1W", [1, 2]).noise,
    "bound": lambda ch, models: tb.upper_bound(ch, 3, 1, 4),
    **{f"assess {name}": assessing(objective=each) for name, each in oracles.objectives().items()},
    "assess a precoder": assessing(precoder=np.eye(2)),
    "assess a solution": lambda ch, models: tb.assess(ch, 3, 1, tb.solve(ch, 3, 1, reciprocal=False)).value,
    "assess a circuit": lambda ch, models: tb.assess(ch, 3, 1, tb.realise(tb.solve(ch, 3, 1), ch)).value,
    "fixed": solving(method="fixed", start=np.eye(16), group_size=4),
    "warm": solving(objective=tb.objectives.Downlink(), start=np.eye(16)),
    "projection": lambda ch, models: tb.nn.Projection(2)(ch.F.mH @ ch.H @ ch.G).abs(),
    "wide circuit": wide_circuit,
    "exact circuit": building(),
    "narrow circuit": building(width=1),
    "circuit with levels": building(width=1, levels=[-0.02, 0.02]),
    "stem": building(topology="stem", width=1),
    "varactors": building(width=1, part=tb.Varactor(levels=2)),
    "impedances": from_impedances,
    "coupled": coupled(solving(start=np.eye(16))),
    "coupled, non-reciprocal": coupled(solving(reciprocal=False)),
    "coupled groups": coupled(solving(group_size=4, reciprocal=False, starts=2, max_iterations=5)),
    "coupled subcarriers": coupled(solving(objective=tb.objectives.Wideband(), starts=2, max_iterations=5), (2,)),
    "coupled model": coupled(modelling("configurator", group_size=2)),
    "coupled pilots": coupled(modelling("pilots")),
    "coupled bound": coupled(lambda ch, models: tb.upper_bound(ch, 3, 1)),
    "coupled circuit": coupled(building(width=1, levels=[-0.02, 0.02])),
}
every_call = pytest.mark.parametrize("name", CALLS)
pytestmark = pytest.mark.filterwarnings("ignore:.*fragile")


@pytest.fixture(scope="module")
def models():
    return {name: tb.load_model(name) for name in oracles.SHIPPED}


@pytest.mark.slow
@every_call
def test_no_tensor_is_made_on_the_default_device(name, models):
    # No other size is 5, so a call that assumes a size of the batch fails here too, and not only on a GPU.
    ch = oracles.channel(0, (5,), 3, 2, 16).to(torch.complex64)
    with torch.device("meta"):
        result = CALLS[name](ch, models)
    assert (result.device.type, result.dtype) == ("cpu", torch.float32) and result.isfinite().all()


@pytest.mark.slow
@every_call
def test_cuda_agrees_with_the_cpu(name, models):
    ch, others = oracles.channel(0, (40,), 3, 2, 16), copy.deepcopy(models)
    with any_gpu() as costs:
        result = CALLS[name](ch.to("cuda"), {key: model.cuda() for key, model in others.items()})
        assert result.is_cuda
    # Rounding can lead a search to another local optimum.
    np.testing.assert_allclose(result.detach().cpu().mean(), CALLS[name](ch, models).detach().mean(), rtol=0.01)
    assert costs is None or not costs.looped
