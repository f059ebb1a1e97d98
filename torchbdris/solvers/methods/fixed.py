"""The method `"fixed"`, which scores the feasible surface nearest to a given one."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import described, or_default
from torchbdris.architectures.groups import Groups
from torchbdris.core import trees
from torchbdris.core.autodiff import transforms
from torchbdris.core.linalg import identity
from torchbdris.core.surface import block_diagonal
from torchbdris.data.channel import Channel, matrices_of
from torchbdris.data.checks import Array, Power
from torchbdris.data.feasibility import has_surface
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.solution import Scored, Solution
from torchbdris.data.surface import Surface
from torchbdris.engine.problem import BatchLayout, start_surface
from torchbdris.objectives.base import Objective
from torchbdris.solvers.assess import assess_quietly
from torchbdris.solvers.starts.warm import warn_if_moved


def on_fixed_surface(
    channel: Channel,
    power: Power,
    noise: Power,
    start: Scored | Array | str | None,
    objective: Objective,
    architecture: Architecture | None,
) -> Solution:
    if start is None or isinstance(start, str):
        raise ValueError("method 'fixed' keeps the surface that is given as start=<a solution or a matrix>")
    given = start_surface(start, channel, BatchLayout(channel, power, noise, objective))
    fitted = _architecture_of(start, given, architecture, channel)._fitted(channel)
    surface, parameters, _ = fitted._nearest(given, start)
    if surface is not given:
        surface = _switched(surface, has_surface(given.leading))
        warn_if_moved(given, fitted, "so the rates are not the start's own", stacklevel=6, moved=surface)
    elif isinstance(fitted, Groups):
        surface = _regrouped(surface, fitted)
    surface = surface.spanning() if objective.shared else surface
    # As with every method, only the rates have a gradient, and only if the problem has.
    inputs = (*matrices_of(channel), power, noise, *objective.tensors)
    recorded = bool(transforms()) or any(getattr(each, "requires_grad", False) for each in inputs)
    with torch.set_grad_enabled(recorded and torch.is_grad_enabled()):
        scored = assess_quietly(channel, power, noise, surface, objective, architecture=fitted, origin=start)
    rates = {name: getattr(scored, name) for name in ("rate", "value", "user_rates")}
    solution = dataclasses.replace(scored.detach(), **rates)
    if parameters is not None and not fitted._invertible:
        solution.parameters = parameters.reshape(*surface.batch_shape[: -1 if objective.shared else None], -1)
        solution.parameters = solution.parameters.to(solution.rate).expand(*solution.batch_shape, -1)
    return solution


def _architecture_of(start: Any, given: Surface, asked: Architecture | None, channel: Channel) -> Architecture:
    """What was not asked for is the start's own."""
    if given.factor is not None and (asked is None or isinstance(asked, Groups)):
        asked = asked or Groups()
        return Groups(asked.sizes or given.group_size, asked.reciprocal and given.core is None)
    about = start.config.get("architecture") if isinstance(start, Solution) else None
    return asked or (described(about) if about else or_default(None, channel))


def _switched(surface: Surface, on: Tensor) -> Surface:
    """A start without a surface stays so."""
    return (
        Surface(None, surface.leading * on) if surface.factor is None else surface._replace(factor=surface.factor * on)
    )


def _regrouped(surface: Surface, architecture: Groups) -> Surface:
    """Return the same factored surface, as the architecture stores it."""
    groups = architecture._partition
    if not groups.regular:
        return Surface(None, surface.dense().unsqueeze(-3))
    count = groups.size // surface.group_size
    require_memory(count * surface.leading.numel() * COMPLEX_BYTES, f"the start in {groups}")
    V, core = trees.each(lambda x: block_diagonal(x.unflatten(-3, (-1, count))), surface)
    assert V is not None
    if core is None and not architecture.reciprocal:
        core = identity(V).expand(*V.shape[:-2], -1, -1)
    return Surface(V, core)
