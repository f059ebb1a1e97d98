"""What a model is called with: its own copy of the channel, or a sounding."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.groups import Groups
from torchbdris.data.channel import Channel
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.feasibility import SINGLE, check_passive
from torchbdris.data.sounding import Sounding
from torchbdris.data.surface import Surface
from torchbdris.pilots.sound import random_patterns, sound
from torchbdris.solvers.scoring import outside
from torchbdris.solvers.task import Task, keywords_for, unwrapped


def observed(task: Task, model: nn.Module | None = None) -> Channel | Sounding:
    """What a method gets to see of the channel. A model may choose the patterns of a sounding."""
    if task.pilots is None:
        return task.seen
    return sound(task.truth, _patterns(task, task.pilots, model), task.power, task.noise, task.seed)


def call_model(model: nn.Module, task: Task) -> Any:
    """It gets copies, so that one that works in place cannot change what it is scored on."""
    power = task.power.clone() if isinstance(task.power, Tensor) else task.power
    return model(observed(task, model)._converted(Tensor.clone), power, task.noise, **keywords_for(model, task))


def _patterns(task: Task, count: int, model: nn.Module | None) -> Tensor:
    """The model's own; or else random ones that no seed changes, so that a network can learn what they mean."""
    elements, architecture = task.truth.elements, task.fitted()
    if architecture.power is not None:
        raise ValueError(
            f"a sounding has no noise of amplifiers, so it cannot serve {architecture}; use estimation_error"
        )
    owner = next((x for x in ([] if model is None else [model, unwrapped(model)]) if hasattr(x, "patterns")), None)
    if owner is None:
        return _random_patterns(architecture, count).to(task.truth.device)
    method: Any = owner.patterns
    name = f"{type(unwrapped(owner)).__name__}.patterns"
    if not callable(method):
        raise ValueError(f"{name} must be a method, patterns(count, elements); it is a {type(method).__name__}")
    function = getattr(method, "forward", method)
    patterns = method(count, elements, **task.keywords(function))
    patterns = patterns.theta if isinstance(patterns, Diagonal) else patterns
    if not isinstance(patterns, Tensor) or patterns.shape != (count, elements, elements):
        got = f"shape {tuple(patterns.shape)}" if isinstance(patterns, Tensor) else f"a {type(patterns).__name__}"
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


def _random_patterns(architecture: Architecture, count: int) -> Tensor:
    if isinstance(architecture, Groups):
        return random_patterns(count, architecture._partition)
    return architecture._surface(architecture._starts(count, np.random.default_rng(0), torch.device("cpu"))).dense()
