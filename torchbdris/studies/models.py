"""What a method sees: its own copy of the channel, or a sounding before its design and one after."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.groups import Groups
from torchbdris.data.channel import Channel, without_surface
from torchbdris.data.checks import as_watts
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.feasibility import SINGLE, check_passive
from torchbdris.data.solution import Solution
from torchbdris.data.sounding import Sounding
from torchbdris.data.surface import Surface
from torchbdris.nn.pilots import PilotSolver
from torchbdris.pilots.estimate import estimate
from torchbdris.pilots.sound import as_given, measured, random_patterns, sound
from torchbdris.solvers.scoring import outside, score_output
from torchbdris.solvers.task import Function, Task, keywords_for, unwrapped


def observed(task: Task, model: nn.Module | None = None) -> Channel | Sounding:
    """What a method gets to see of the channel. A model may choose the patterns of a sounding."""
    if task.pilots is None:
        return task.seen
    patterns = _patterns(task, task.pilots - (task.precoder_pilots or 0), model)
    return sound(task.seen, patterns, task.pilot_power or task.power, task.noise, task.seed)


def scored(
    output: Any, task: Task, seen: Channel | Sounding, model: Function | None = None, any_symmetry: bool = False
) -> Solution:
    """What the `output` of a method that has `seen` this achieves.

    With `precoder_pilots`, the precoder comes from sounding its surface. Without them, a missing precoder comes from
    the bilinear estimate.
    """
    if not isinstance(seen, Sounding):
        return score_output(output, task, model, any_symmetry=any_symmetry)

    def known(surface: Surface) -> tuple[Channel, Surface]:
        if not task.precoder_pilots:
            return estimate(seen.detach()), surface
        given = {"power": task.pilot_power or task.power, "noise": task.noise}
        power, noise = (as_watts(value, name, task.seen.device) for name, value in given.items())
        # The mean of n measurements is one at n times the power.
        Heq = measured(task.seen, surface, noise / (power * task.precoder_pilots), task.seed)
        return without_surface(Heq), Surface.of(Heq.new_zeros(1, 1))

    return score_output(
        output, task, model, any_symmetry=any_symmetry, known=known, measured=bool(task.precoder_pilots)
    )


def call_model(model: nn.Module, task: Task, seen: Channel | Sounding) -> Any:
    """Call a model on copies, so that one that works in place cannot change what it is scored on."""
    power = task.power.clone() if isinstance(task.power, Tensor) else task.power
    return model(seen._converted(Tensor.clone), power, task.noise, **keywords_for(model, task))


def _patterns(task: Task, count: int, model: nn.Module | None) -> Tensor | Diagonal:
    """The model's own; or else random ones that no seed changes, so that a network can learn what they mean."""
    elements, architecture = task.truth.elements, task.fitted()
    if architecture.power is not None:
        raise ValueError(
            f"a sounding has no noise of amplifiers, so it cannot serve {architecture}; use estimation_error"
        )
    owner = next((x for x in ([] if model is None else [model, unwrapped(model)]) if hasattr(x, "patterns")), None)
    if owner is None:
        return as_given(_random_patterns(architecture, count), task.truth.device)
    equal = isinstance(architecture, Groups) and architecture._partition.regular and len(task.truth.surfaces) == 1
    if isinstance(owner, PilotSolver) and not equal:
        raise ValueError(
            f"PilotSolver makes one surface of equal, lossless groups, and cannot serve {architecture._in_words()}. "
            "For one surface of another kind, use the method rician"
        )
    method: Any = owner.patterns
    name = f"{type(unwrapped(owner)).__name__}.patterns"
    if not callable(method):
        raise ValueError(f"{name} must be a method, patterns(count, elements); it is a {type(method).__name__}")
    function = getattr(method, "forward", method)
    patterns = method(count, elements, **task.keywords(function))
    if not isinstance(patterns, Tensor | Diagonal) or patterns.shape != (count, elements, elements):
        got = f"shape {tuple(patterns.shape)}" if hasattr(patterns, "shape") else f"a {type(patterns).__name__}"
        raise ValueError(f"{name} must return a tensor of shape {(count, elements, elements)}; it returned {got}")
    trials = Surface.of(patterns, f"what {name} returned")
    check_passive(trials, SINGLE, f"a pattern from {name}")
    if faults := outside(trials, architecture, SINGLE):
        advice = task.advice(function, name)
        raise ValueError(
            f"a pattern from {name} is outside the run's architecture: {'; '.join(faults)}.{advice} "
            "tb.nn.Projection maps any matrix to a feasible one"
        )
    return patterns


def _random_patterns(architecture: Architecture, count: int) -> Surface:
    if isinstance(architecture, Groups):
        return random_patterns(count, architecture._partition)
    return architecture._surface(architecture._starts(count, np.random.default_rng(0), torch.device("cpu")))
