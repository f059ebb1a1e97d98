"""Where an unrolled solver begins."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import asked_for, or_default
from torchbdris.architectures.groups import Groups, is_reciprocal
from torchbdris.architectures.straight_through import differentiable
from torchbdris.core.linalg import identity, normalised
from torchbdris.core.link import Link, NonreciprocalLink
from torchbdris.core.takagi import project_quickly
from torchbdris.core.tracing import exporting, refuse_export
from torchbdris.data.channel import Channel, check_channel
from torchbdris.data.checks import Array, Power
from torchbdris.data.solution import Solution
from torchbdris.engine.design import Design
from torchbdris.engine.problem import Problem, pose
from torchbdris.engine.run import split_run
from torchbdris.nn.state import State, state_at
from torchbdris.objectives.base import Objective
from torchbdris.objectives.systems import objective_for
from torchbdris.solvers.starts.surfaces import TIE_WEIGHT, direct_target, tie_break

T = TypeVar("T")


def start(
    channel: Channel,
    power: Power,
    noise: Power,
    *,
    objective: Objective | None = None,
    architecture: Architecture | None = None,
    group_size: int | None = None,
    start: Solution | Array | None = None,
    allocation: str = "waterfilling",
) -> State:
    """Return the first `State` of an unrolled solver of your own. The arguments are those of `tb.solve`.

    Args:
        channel: the links, with any batch axes `(...)`.
        power: in watts, or as text such as `"20dBm"`. Broadcasts against the batch.
        noise: the noise power per receive antenna, likewise.
        start: a solution, or any complex `(..., M, M)`, which is projected to be feasible. By default the surface is
            the low-complexity one, or for an architecture of your own, one random surface.

    Few-bit phases have no useful derivative. So each element has a free complex number, takes the state nearest to it,
    and passes its gradient straight through. That trains a network, but does not agree with finite differences.

    A surface of your own and an `ImpedanceNetwork` need more layers, since they begin at random. With those, an active
    surface or an amplitude that depends on the phase, a gradient in `start` raises an error.

    Example:
        >>> state = tb.nn.start(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm", group_size=4)
        >>> state.moved(0.5 * state.direction()).solution().rate.shape
        torch.Size([2])
    """
    architecture = or_default(asked_for(architecture, group_size), check_channel(channel))
    objective = objective_for(channel._system, objective, allocation)
    problem = pose_unrolled(channel, power, noise, architecture, objective, start)
    design, finish = split_run(problem, {"allocation": problem.objective.describe().get("allocation", allocation)})
    design = unrestricted(design, problem.architecture)
    if start is None:
        link, _ = started(design.link, lambda plain: (direct_target(plain), None))
        design = design._replace(link=link)
    return state_at(design, problem.objective, problem.batch, finish)


def pose_unrolled(
    channel: Channel, power: Power, noise: Power, architecture: Architecture, objective: Objective, start: Any
) -> Problem:
    """Pose the problem so that the surface is a differentiable function of the steps."""
    if exporting() and not isinstance(architecture._fitted(check_channel(channel)), Groups):
        refuse_export(f"a solver for {architecture}, since that finds its gradient by autograd. Lossless groups work")
    problem = pose(check_channel(channel), power, noise, differentiable(architecture), objective, start)
    if is_reciprocal(architecture):
        return problem
    # Without symmetry, the way back from the reduction of a coupling has no derivative.
    return dataclasses.replace(problem, linear=problem.inputs.coupling is None)


def unrestricted(design: Design, architecture: Architecture) -> Design:
    """Return `design`, with a link whose steps may break the symmetry if the architecture allows that."""
    free = is_reciprocal(architecture) or design.link.core is not None
    return design if free else design._replace(link=NonreciprocalLink.of(design.link))


def started(link: Any, configure: Callable[[Link], tuple[Tensor, T]], warm: bool = False) -> tuple[Any, T]:
    """Move `link` to the start for the target that `configure` returns, unless it is `warm`.

    It also returns what else `configure` does.

    `configure` sees lossless, symmetric groups without any coupling between them, and one surface for each of the
    channels that share one.
    """
    origin = link if link.core is None else link.at_origin()
    plain, outward = origin.decoupled()
    target, rest = configure(plain.separated() if plain.shared else plain)
    if warm:
        return link, rest
    reached = aligned_to(plain, target.reshape(plain.direct.shape))
    reached = reached if plain is origin else origin.at(outward(reached.Q))
    return reached if link.core is None else NonreciprocalLink.of(reached), rest


def aligned_to(link: Link, target: Tensor) -> Link:
    """The surface that maximises `Re tr(targetᴴ F Θ Gᴴ)`."""
    Z = normalised(link.sensitivity(target))
    if Z.shape[-1] > 2 * min(link.direct.shape[-2:]):
        Z = Z + TIE_WEIGHT * tie_break(link)
    if Z.shape[-1] > sum(link.widths):
        # A link that was not reduced has directions that no antenna sees. There the surface stays near the identity.
        seen = torch.cat([normalised(link.At), normalised(link.Bt)], -1)
        unseen = identity(Z) - seen @ torch.linalg.pinv(seen, rtol=1e-10)
        Z = Z + unseen @ unseen.mT
    return link.rotated(link.groups.each(partial(project_quickly, tolerance=1e-7), Z.conj()))
