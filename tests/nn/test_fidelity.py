"""A saved model gives the outputs of the one that was saved, or saving is refused."""

import functools
import threading
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch import nn

import torchbdris as tb
from tests import oracles

CHANNEL = oracles.channel(0, (3,), 4, 4, 8)


class Net(nn.Module):
    def __init__(self, activation=torch.tanh, offsets=None, gain=1.0):
        super().__init__()
        self.project, self.layer = tb.nn.Projection(), nn.Linear(8, 8).double()
        self.act, self.gain = activation, gain
        self.shift = torch.as_tensor(np.zeros(8) if offsets is None else offsets)
        self.mix, self.temperature, self.robustness = torch.eye(8), 1.0, 0.0

    def forward(self, channel, power, noise, error=0):
        x = channel.F.mH @ channel.H @ channel.G
        x = x / x.abs().mean() / (self.temperature + self.robustness * error)
        weights = self.gain * self.act(self.layer(x.abs())) + self.extra()
        return self.project(self.mix.to(x.dtype) @ x * weights + self.shift)

    def extra(self):
        return getattr(self, "bias", 0)


def variant(build, extra=None):
    """A `Net` whose constructor also runs `build`, and which adds `extra` to its weights."""

    class Variant(Net):
        def __init__(self):
            super().__init__()
            build(self)

    if extra:
        Variant.extra = extra
    return Variant


def edited(kind=Net, **attributes):
    model = kind()
    for name, value in attributes.items():
        setattr(model, name, value)
    return model


def called(model):
    model(CHANNEL, 1, 1)
    return model


def hooked(hook):
    model = Net()
    model.layer.register_forward_hook(hook)
    return model


def counted(self):
    self.calls += 1
    return 0


def counted_in_training(self):
    self.calls += self.training
    return 0


def annealed(self):
    self.calls += 1
    return self.calls


def remembering(self):
    self.last = self.layer.weight.sum()
    return 0


def collecting(self):
    self.seen.append(self.layer.weight.sum())
    return 0


def locked(self):
    with self.lock:
        return 0


def drawn_in_training(self):
    return torch.rand((), generator=self.generator) if self.training else 0


@dataclass
class Settings:
    scale: float


def setting(name, make):
    return lambda self: setattr(self, name, make())


REFUSED = {
    "a function under another name": (lambda: Net(activation=torch.cos), "act"),
    "layers in a plain list": (
        variant(setting("heads", lambda: [nn.Linear(1, 1)]), lambda self: self.heads[0].bias),
        "heads",
    ),
    "a lambda set later": (lambda: edited(act=lambda x: 2 * x), "act"),
    "a method replaced": (lambda: edited(extra=lambda: 3), "extra"),
    "a layer replaced": (lambda: edited(project=nn.Identity()), "project"),
    "a field of an object": (
        lambda: edited(
            variant(setting("settings", lambda: Settings(1)), lambda self: self.settings.scale), settings=Settings(2)
        ),
        "settings",
    ),
    "a function that no example calls": (lambda: edited(variant(setting("spare", lambda: abs)), spare=round), "spare"),
    "an object that no example reads": (
        lambda: edited(variant(setting("spare", lambda: Settings(1))), spare=Settings(2)),
        "spare",
    ),
    "a hook that changes the output": (lambda: hooked(lambda module, inputs, output: output + 1), "hooks"),
}
KEPT = {
    "as built": Net,
    "an array under another name": lambda: Net(offsets=np.arange(8.0)),
    "a tensor that is no buffer": variant(setting("mix", lambda: torch.randn(8, 8))),
    "a draw of NumPy": variant(setting("temperature", np.random.rand)),
    "a draw among two values": variant(setting("temperature", lambda: 1 + np.random.randint(2))),
    "a buffer that is not stored": variant(lambda self: self.register_buffer("bias", torch.rand(()), persistent=False)),
    "an attribute set later": lambda: edited(temperature=20.0),
    "a number of NumPy": lambda: edited(temperature=np.float32(20), gain=np.int64(2)),
    "one that only a keyword brings in": lambda: edited(robustness=3.0),
    "a new one that getattr finds": lambda: edited(bias=2.0),
    "a counter that counts": lambda: called(variant(setting("calls", int), annealed)()),
    "a list of results": lambda: called(variant(setting("seen", list), collecting)()),
    "an argument changed later": lambda: edited(gain=3.0),
    "a note": lambda: edited(note="tried on Monday", losses=np.arange(3)),
    "a lambda of the constructor": variant(setting("act", lambda: lambda x: x.tanh() / 2)),
    "a partial": variant(setting("act", lambda: functools.partial(nn.functional.elu, alpha=2))),
    "an object": variant(setting("settings", lambda: Settings(2)), lambda self: self.settings.scale),
    "an objective": variant(setting("objective", lambda: tb.objectives.Downlink([2, 2]))),
    "an unused draw": variant(setting("unused", lambda: torch.rand(3))),
    "a counter": lambda: called(variant(setting("calls", int), counted)()),
    "a counter of training steps": lambda: called(variant(setting("calls", int), counted_in_training)()),
    "a result that is kept": lambda: called(variant(lambda self: None, remembering)()),
    "a lock": variant(setting("lock", threading.Lock), locked),
    "a generator": lambda: called(variant(setting("generator", torch.Generator), drawn_in_training)()),
    "dropout and a norm": lambda: called(
        variant(setting("act", lambda: nn.Sequential(nn.Dropout(), nn.BatchNorm1d(8).double())))()
    ),
    "a parametrisation": variant(lambda self: nn.utils.parametrizations.weight_norm(self.layer)),
    "a lazy layer": lambda: called(variant(setting("layer", lambda: nn.LazyLinear(8, dtype=torch.float64)))()),
    "a recurrent layer": lambda: called(variant(setting("unused", lambda: nn.GRU(2, 2)))()),
    "a widened buffer": lambda: variant(lambda self: self.register_buffer("bias", torch.ones(()), False))().double(),
    "a hook that watches": lambda: hooked(lambda module, inputs, output: None),
}


@pytest.mark.parametrize("case", REFUSED)
def test_another_model_is_refused(tmp_path, case):
    build, name = REFUSED[case]
    with pytest.raises(ValueError, match=f"differs in .*{name}.*arguments=.*register_buffer"):
        tb.save_model(build(), tmp_path / "a.pt")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("case", KEPT)
def test_the_same_model_is_saved(tmp_path, case):
    model = KEPT[case]()
    before, draws = dict(vars(model)), torch.get_rng_state()
    tb.save_model(model, tmp_path / "a.pt")
    assert all(vars(model)[name] is value for name, value in before.items()) and torch.equal(
        draws, torch.get_rng_state()
    )
    loaded = tb.load_model(tmp_path / "a.pt", classes=[type(model)])
    assert torch.equal(loaded(CHANNEL, 1, 1, error=1), model.eval()(CHANNEL, 1, 1, error=1))


def test_the_ways_out_work(tmp_path):
    model = Net(torch.cos, np.arange(8.0))
    with pytest.raises(ValueError, match="differs in act"):
        tb.save_model(model, tmp_path / "a.pt", arguments={"offsets": np.arange(8.0)})
    tb.save_model(model, tmp_path / "a.pt", arguments={"activation": torch.cos, "offsets": np.arange(8.0)})
    assert torch.equal(tb.load_model(tmp_path / "a.pt", classes=[Net, torch.cos])(CHANNEL, 1, 1), model(CHANNEL, 1, 1))


def test_an_example_stands_in_for_simulated_channels(tmp_path):
    class Counting(nn.Linear):
        def __init__(self):
            super().__init__(2, 1)
            self.inputs = []

        def forward(self, x):
            self.inputs.append(x)
            return super().forward(x)

    model = Counting()
    model(torch.ones(2))
    with pytest.raises(ValueError, match="no input was found.*example="):
        tb.save_model(model, tmp_path / "a.pt")
    tb.save_model(model, tmp_path / "a.pt", example=(torch.ones(2),))
    assert torch.equal(tb.load_model(tmp_path / "a.pt", classes=[Counting]).weight, model.weight)


def test_a_loaded_model_that_is_changed_is_checked_again(tmp_path):
    tb.save_model(Net(), tmp_path / "a.pt")
    model = tb.load_model(tmp_path / "a.pt", classes=[Net])
    model.gain = 2.0
    tb.save_model(torch.compile(model, backend="eager"), tmp_path / "b.pt")
    assert tb.load_model(tmp_path / "b.pt", classes=[Net]).gain == 2
    model.act = torch.cos
    with pytest.raises(ValueError, match="differs in"):
        tb.save_model(model, tmp_path / "c.pt")
    shipped = tb.load_model("unrolled")
    shipped.layers = 3
    with pytest.raises(ValueError, match="cannot be saved"):
        tb.save_model(shipped, tmp_path / "c.pt")


def test_a_hook_that_no_example_tries_is_refused(tmp_path):
    model = nn.Linear(2, 1)
    model.register_forward_hook(lambda module, inputs, output: output + 1)
    with pytest.raises(ValueError, match="differs in forward hooks, and no input was found"):
        tb.save_model(model, tmp_path / "a.pt")
