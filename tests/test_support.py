"""Each cell of the table in `docs/support.md` gives a true rate, or a refusal that names its reason."""

import functools

import pytest
import torch

import torchbdris as tb
from tests import oracles, support, system_oracles
from torchbdris.nn.checkpoint import MODELS
from torchbdris.solvers.solve import METHODS
from torchbdris.solvers.task import Task
from torchbdris.studies.solvers import Solver

pytestmark = pytest.mark.usefixtures("short_searches")

# The reason that a method must give where it serves no objective, and where it serves only others.
NO_ARCHITECTURE = {
    "mm": "moves lossless groups only|makes symmetric surfaces only",
    "phase_sweep": "moves lossless groups only|makes symmetric surfaces only|cannot serve a coupled channel",
    "elementwise": "moves lossless groups only|makes diagonal surfaces only",
    "low_complexity": "moves lossless groups only|makes symmetric surfaces only|cannot serve a coupled channel",
    "robust": "cleans the link of symmetric, lossless groups",
    "pilots": "makes one surface of equal, lossless groups|has no noise of amplifiers",
}
NO_OBJECTIVE = dict.fromkeys(("mm", "phase_sweep", "elementwise"), "maximises the capacity only") | {
    "wmmse": "maximises a weighted sum rate",
    "robust": "cleans one channel for each surface",
}


@functools.cache
def model(name):
    return MODELS[name](layers=1).requires_grad_(False)


def solved(method, architecture, channel, objective):
    options = {"objective": objective, "architecture": architecture}
    if method == "pilots":
        task = Task(channel, channel, 2.0, 0.5, objective, pilots=3, precoder_pilots=0)
        return Solver({"model": model(method), "architecture": architecture}, channel.device)(task)
    if method in MODELS:
        return model(method)(channel, 2, 0.5, **options, **{"error": 0.1} if method == "denoising" else {})
    if method == "fixed":
        options["start"] = tb.solve(channel, 2, 0.5, architecture=architecture, method="random")
        options["start"] = options["start"][:, 0] if objective.shared else options["start"]
    elif METHODS[method].start:
        options |= {"starts": 1, "max_iterations": 2}
    return tb.solve(channel, 2, 0.5, method=method, **options)


def reason(name, kind, method):
    if name == "Active, coupled":
        return "amplifiers that hear each other can oscillate"
    serves_objective = any(support.works(other, kind, method) for other in support.ARCHITECTURES)
    reasons = [NO_ARCHITECTURE[method]] if support.CELLS[name, method] == "no" else []
    return "|".join(reasons + ([] if serves_objective else [NO_OBJECTIVE[method]]))


def test_the_table_leaves_nothing_out():
    assert set(support.METHODS) == {*METHODS, "fixed", *MODELS}
    assert set(support.CELLS) == {(name, method) for name in support.ARCHITECTURES for method in support.METHODS}
    assert support.WORDS.keys() == support.OBJECTIVES.keys()
    assert set(support.CELLS.values()) == {"no"}.union(*support.WORDS.values())
    objectives, architectures = support.OBJECTIVES.values(), [each for each, _ in support.ARCHITECTURES.values()]
    assert {type(each).__name__ for each in objectives} == set(tb.objectives.__all__) - {"Objective"}
    assert {type(each).__name__ for each in architectures} > set(tb.architectures.__all__) - {
        "Architecture",
        "Amplitude",
    }


@pytest.mark.parametrize("method", support.METHODS)
@pytest.mark.parametrize("name", support.ARCHITECTURES)
@torch.no_grad()
def test_a_cell(name, method):
    architecture, channel = support.ARCHITECTURES[name]
    for kind, objective in support.OBJECTIVES.items():
        print(kind)  # A failure shows which one it was.
        if not support.works(name, kind, method):
            with pytest.raises(ValueError, match=reason(name, kind, method)):
                solved(method, architecture, channel, objective)
            continue
        solution = solved(method, architecture, channel, objective)
        of_a_system = any(word in kind for word in ("transmitters", "MinimumPower", "Constrained"))
        (system_oracles if of_a_system else oracles).assert_true(solution, channel, 2, 0.5, objective)
        if method != "none":
            oracles.assert_of_architecture(solution.theta, architecture.describe(), channel.surfaces)
