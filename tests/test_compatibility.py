"""Programs and files that use the names of earlier releases keep working."""

import importlib
import pickle

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from tests.commands import table
from torchbdris.compatibility import names
from torchbdris.solvers.solve import METHODS, Method


def test_every_earlier_path_and_member_exists():
    for old, new in names.MODULES.items():
        assert importlib.import_module(f"torchbdris.{old}") is importlib.import_module(f"torchbdris.{new}")
    for path, members in names.MEMBERS.items():
        module = importlib.import_module(f"torchbdris.{path}")
        assert all(getattr(module, old) is getattr(module, new) for old, new in members.items())
    assert tb.solvers.alternation.alternate and tb.core.problem.pose


def test_a_method_takes_its_number_of_starts_under_either_name(monkeypatch):
    old = Method(METHODS["mm"].function, "low_complexity", crowded_starts=3)
    assert old == METHODS["mm"]._replace(default_starts=3) == METHODS["mm"]._replace(crowded_starts=3)
    assert old.crowded_starts == 3
    monkeypatch.setitem(METHODS, "mine", old)
    assert tb.solve(oracles.channel(0), 1, 1, method="mine", group_size=2, max_iterations=2).config["starts"] == 3


def test_twist_is_the_core_in_memory_in_a_pickle_and_in_a_file(tmp_path):
    solution = tb.solve(oracles.channel(0), 1, 1, reciprocal=False, starts=1)
    assert solution.twist is solution.core is not None
    tb.save_solution(solution, tmp_path / "a.npz")
    np.testing.assert_array_equal(np.load(tmp_path / "a.npz")["twist"], solution.core)
    state = {{"core": "twist"}.get(name, name): x for name, x in solution.__getstate__().items()}
    old = object.__new__(tb.Solution)
    old.__setstate__(pickle.loads(pickle.dumps(state)))
    assert torch.equal(old.theta, solution.theta)


@pytest.mark.parametrize("hook", ["slopes", "gradients"])
@pytest.mark.parametrize("parent", [tb.objectives.Objective, tb.objectives.Uplink])
def test_an_objectives_gradient_is_used_under_either_name(hook, parent):
    calls = []

    def gradient(self, Heq, X):
        calls.append(hook)
        return getattr(super(kind, self), hook)(Heq, X)

    members = {"value": lambda self, Heq, W: self.user_rates(Heq, W).sum(-1)}
    kind, plain = type("Mine", (parent,), members | {hook: gradient}), type("Plain", (parent,), members)
    mine, other = (tb.solve(oracles.channel(0), 1, 1, objective=each(), starts=2) for each in (kind, plain))
    assert calls and (mine.value - other.value).abs().max() < 1e-3


def test_told_and_aware_give_the_curves_of_their_new_names():
    curves = {"old": {"method": "told", "pilots": 4}, "new": {"method": "rician", "pilots": 4}}
    curves |= {"a": {"aware": False}, "b": {"coupling_aware": False}, "c": "fast"}
    scenario = tb.Scenario(elements=4, coupling=0.9, power="0dBm")
    found = tb.compare(scenario, curves, realisations=2)
    assert torch.equal(found["old"], found["new"]) and torch.equal(found["a"], found["b"])
    swept = tb.compare(scenario, ["fast"], over={"aware": [False, True]}, realisations=2)
    assert torch.equal(swept["fast"], torch.cat([found["a"], found["c"]])) and (found["a"] < found["c"]).all()
    with pytest.raises(ValueError, match="aware is an earlier name for coupling_aware"):
        tb.compare(scenario, {"both": {"aware": True, "coupling_aware": False}})


def test_told_on_the_command_line(cli, no_plots):
    keys = "pilots=4 scenario.elements=4 realisations=2 timing_seconds=0 models=[] hydra.run.dir=run"
    cli(f"evaluate methods=[told,rician] {keys}")
    rates = {next(iter(row.values())): row["rate"] for row in table("run/evaluation.csv")}
    assert rates["told"] == rates["rician"]


def test_a_batch_is_a_task_with_its_earlier_members():
    batch = tb.training.ChannelData(tb.Scenario(elements=4), power="0dBm", held_out=2).validation[0]
    best = tb.solve(batch.truth, batch.power, batch.noise).rate
    assert isinstance(batch, tb.training.Batch) and batch.label is batch.label
    np.testing.assert_allclose([batch.label.rate.mean(), batch.reference(4)], best.mean(), atol=1e-4)
    assert (batch.solved_by(tb.nn.UnrolledSolver(1)).rate <= best + 1e-6).all()
