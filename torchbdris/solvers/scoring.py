"""Scoring what a user's function or model returns, without trusting it."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import Passive
from torchbdris.architectures.groups import Groups
from torchbdris.data.channel import Channel
from torchbdris.data.checks import Array, fits_into
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.feasibility import SINGLE, is_symmetric, violations
from torchbdris.data.solution import Scored, Solution
from torchbdris.data.surface import Surface
from torchbdris.engine.problem import BatchLayout, pose
from torchbdris.engine.provenance import is_same, scored_for
from torchbdris.objectives.base import innermost
from torchbdris.objectives.choice import family, waterfilling
from torchbdris.objectives.minimum_power import MinimumPower
from torchbdris.solvers.answers import check_shared
from torchbdris.solvers.assess import aligned, assess_quietly, checked_precoder, own_precoder, with_record
from torchbdris.solvers.precoding import KnownLink
from torchbdris.solvers.task import Function, Task, forward_of, name_of


def score_output(
    output: Any,
    task: Task,
    model: Function | None = None,
    *,
    any_symmetry: bool = False,
    known: Callable[[Surface], tuple[Channel, Surface]] | None = None,
    measured: bool = False,
) -> Solution:
    """What the `output` of `model` achieves on the true channel. Only its surface and its precoder are read.

    With `any_symmetry`, passive groups need not be symmetric. The solution's `architecture` says whether they are.

    A missing precoder is computed from what the transmitter knows. That is `task.seen`, or else the channel and the
    surface that `known` gives for the checked surface. If those were `measured` after the design, their precoder takes
    the place of the model's own.
    """
    name = "the solver" if model is None else name_of(model)
    theta, precoder = output if isinstance(output, tuple | list) and len(output) == 2 else (output, None)
    if not isinstance(theta, Scored | Tensor | Diagonal) or not isinstance(precoder, Tensor | None):
        got = f"({type(theta).__name__}, {type(precoder).__name__})" if theta is not output else type(output).__name__
        raise ValueError(f"{name} must return a tb.Solution, a theta, or (theta, precoder); it returned {got}")
    truth, power, noise, objective = task.truth, task.power, task.noise, task.objective
    # A network that works in single precision has that rounding, also where its output has been widened.
    weights = model.parameters() if isinstance(model, nn.Module) else ()
    narrow = any(x.dtype not in (torch.float64, torch.complex128) for x in weights)
    try:
        surface = _checked_surface(theta, precoder, task, model, SINGLE * narrow, any_symmetry)
        if (record := scored_for(output)) and is_same(pose(truth, power, noise, task.fitted(), objective), record):
            return output
        # Groups have been checked. The run says whether a surface may amplify, and what a model returns does not.
        architecture = Passive() if isinstance(task.fitted(), Groups) else task.architecture or Passive()

        def known_link() -> KnownLink:
            channel, through = (task.seen, surface) if known is None else known(surface)
            return KnownLink(channel, power, noise, through, objective, Passive() if known else architecture)

        if isinstance(output, Solution):
            precoder = own_precoder(output, power, noise, objective, task.is_estimated)
        if measured or (precoder is None and _must_precode(task)):
            precoder = known_link().best_precoder()
        elif precoder is not None and theta is not output and isinstance(innermost(objective), MinimumPower):
            # A precoder at the cap gives only the beams. The power that they need is what is asked for.
            precoder = known_link().turned_down(
                checked_precoder(precoder, truth, BatchLayout(truth, power, noise, objective))
            )
        options: dict[str, Any] = {"slack": SINGLE * narrow, "scale_to_budget": not task.is_exact}
        solution = assess_quietly(truth, power, noise, theta, objective, precoder, architecture=architecture, **options)
    except ValueError as error:
        raise type(error)(f"in what {name} returned, {error}") from None
    if isinstance(output, Solution) and family(output.objective) != family(solution.objective):
        warnings.warn(
            f"{name} returned a solution for the objective {family(output.objective)}, so only its surface is scored "
            f"for {objective}. Pass `objective` on to its solver",
            stacklevel=1,
        )
    solution = _with_iterations(solution, output, trusted=model is None)
    solution.estimated |= task.is_estimated
    if any_symmetry and not is_symmetric(solution._surface):
        solution.config["architecture"] = solution.architecture | {"reciprocal": False}
    return solution


def _must_precode(task: Task) -> bool:
    """Whether the best precoder for the true channel is beyond the transmitter.

    One that merely ignores the coupling still measures its link, so it can waterfill.
    """
    return not task.is_exact and (task.is_estimated or not waterfilling(task.objective))


def _with_iterations(solution: Solution, output: Any, trusted: bool) -> Solution:
    if isinstance(output, Solution) and output.value.shape == solution.value.shape:
        # A model's own account of its iterations stands only where it ends in the true value.
        claimed, true = (each.value.detach().double() for each in (output, solution))
        if trusted or torch.allclose(claimed, true, rtol=1e-5, atol=1e-5, equal_nan=True):
            return with_record(solution, output)
    solution.config.pop("method")
    return dataclasses.replace(solution, converged=torch.zeros_like(solution.converged))


def _checked_surface(
    theta: Scored | Array, precoder: Tensor | None, task: Task, model: Function | None, slack: float, any_symmetry: bool
) -> Surface:
    layout = BatchLayout(task.truth, task.power, task.noise, task.objective)
    surface = aligned(theta, task.truth, layout)
    if layout.samples:
        check_shared(surface.batch_shape[-1])
    for name, shape in (
        ("theta", surface.batch_shape),
        ("the precoder", () if precoder is None else precoder.shape[:-2]),
    ):
        fits = len(shape) == len(layout.whole) and fits_into(shape, layout.whole)
        if not fits and not (len(shape) < len(layout.whole) and set(shape) <= {1}):
            raise ValueError(f"{name} has the batch axes {tuple(shape)}, but the channels have {layout.whole}")
    if model is not None and (faults := outside(surface, task.fitted(), slack, any_symmetry)):
        advice = task.advice(forward_of(model), name_of(model))
        raise ValueError(
            f"the surface is outside the run's architecture: {'; '.join(faults)}.{advice} tb.nn.Projection maps any "
            "matrix to a feasible one"
        )
    return surface


def outside(surface: Surface, architecture: Architecture, slack: float, any_symmetry: bool = False) -> list[str]:
    """Describe each way in which a user's surface is outside a fitted `architecture`.

    A user's groups may be lossy, since that gains them nothing unfairly.
    """
    if not isinstance(architecture, Groups):
        return architecture._violations(surface, slack)
    symmetric = architecture.reciprocal and not any_symmetry
    return violations(surface, architecture._partition, symmetric=symmetric, slack=slack)
