"""`method="fixed"`: the feasible surface nearest to a given one, scored as it is."""

import dataclasses

import torch

from torchbdris.core import trees
from torchbdris.core.autodiff import transforms
from torchbdris.core.surface import block_diagonal
from torchbdris.data.channel import Channel, matrices_of
from torchbdris.data.checks import Array, Power, check_group_size
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.solution import Scored, Solution
from torchbdris.data.surface import Surface
from torchbdris.engine.problem import feasible_start, start_surface
from torchbdris.objectives.base import Objective
from torchbdris.solvers.assess import assess_quietly
from torchbdris.solvers.starts.warm import warn_if_moved


def on_fixed_surface(
    channel: Channel,
    power: Power,
    noise: Power,
    start: Scored | Array | str | None,
    objective: Objective,
    group_size: int | None,
    reciprocal: bool,
) -> Solution:
    if start is None or isinstance(start, str):
        raise ValueError("method 'fixed' keeps the surface that is given as start=<a solution or a matrix>")
    given = start_surface(start, channel, objective)
    if given.factor is not None:
        group_size, reciprocal = group_size or given.group_size, reciprocal and given.core is None
    size = check_group_size(group_size, channel.elements)
    surface = _regrouped(feasible_start(given, size, reciprocal), size)
    if given.factor is None:
        present = given.leading.detach().flatten(-3).any(-1)[..., None, None, None]
        surface = surface._replace(factor=surface.leading * present)
        warn_if_moved(given, size, reciprocal, "so the rates are not the start's own", stacklevel=5)
    elif not reciprocal and surface.core is None:
        rank = surface.leading.shape[-1]
        twist = torch.eye(rank, dtype=surface.leading.dtype, device=channel.device)
        surface = surface._replace(core=twist.expand(*surface.leading.shape[:-2], rank, rank))
    surface = surface.spanning() if objective.shared else surface
    # As with every method, only the rates have a gradient, and only if the problem has.
    inputs = (*matrices_of(channel), power, noise, *objective.tensors)
    recorded = bool(transforms()) or any(getattr(each, "requires_grad", False) for each in inputs)
    with torch.set_grad_enabled(recorded and torch.is_grad_enabled()):
        scored = assess_quietly(channel, power, noise, surface, objective, origin=start)
    rates = {name: getattr(scored, name) for name in ("rate", "value", "user_rates")}
    solution = dataclasses.replace(scored.detach(), **rates)
    solution.config |= {"method": "fixed", "group_size": size, "reciprocal": reciprocal}
    return solution


def _regrouped(surface: Surface, size: int) -> Surface:
    """The same surface, as groups of `size`."""
    count = size // surface.group_size
    require_memory(count * surface.leading.numel() * COMPLEX_BYTES, f"the start in groups of {size}")
    return trees.each(lambda x: block_diagonal(x.unflatten(-3, (-1, count))), surface)
