"""The function `assess`, which gives the rate of any surface, and the notice for a search that was cut short."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import for_scoring
from torchbdris.core import trees
from torchbdris.core.autodiff import possibly, require_reverse_mode
from torchbdris.core.boundary import eager, warn_caller
from torchbdris.core.capacity import amplitude
from torchbdris.core.devices import surely
from torchbdris.core.linalg import TINY
from torchbdris.core.loop import Record
from torchbdris.data.channel import Channel, beyond_sounding, check_channel, matrices_of, sounded_groups
from torchbdris.data.checks import Array, Power, as_matrices, as_watts, beyond, broadcast_batch
from torchbdris.data.memory import Footprint
from torchbdris.data.solution import (
    Scored,
    Solution,
    for_inference,
    has_one_precoder,
    is_edited,
    serving,
    spans,
)
from torchbdris.data.surface import SINGLE, Surface, rounding, violations
from torchbdris.objectives.base import Objective, overspent
from torchbdris.objectives.choice import allocation_of, family, has_precoder_for, posed, posed_for
from torchbdris.solvers.precoding import score_best
from torchbdris.solvers.problem import Problem
from torchbdris.solvers.score import score
from torchbdris.solvers.state import State

# A precoder is often normalised in single precision, and then widened by a power in double.
_SCALED = 3e-7


@eager
def assess(
    channel: Channel,
    power: Power,
    noise: Power,
    theta: Scored | Array,
    *,
    objective: Objective | None = None,
    precoder: Array | None = None,
    architecture: Architecture | None = None,
    sharing: str | None = None,
) -> Solution:
    """Return the rate of a surface that you already have. The surface may be lossy, not symmetric, or zero.

    Args:
        channel: the links, with any batch axes `(...)`.
        power: the transmit power in watts, or text such as `"20dBm"`. A tensor broadcasts against the batch.
        noise: the noise power at each receive antenna, in the same form.
        theta: matrices `(..., M, M)`, a `tb.diagonal`, a `Solution` or a `Circuit`.
        objective: one of `tb.objectives`. By default it is that of the solution or circuit, and otherwise the
            sum rate of the channel's users.
        precoder: `(..., Nt, streams)`, in √W. By default it is optimised for this surface. Where that has no closed
            form, it is searched for, and a solution's own precoder is one of the starts. But a solution keeps
            its own if it was made from an estimate or from pilots, if it is robust, or if either channel has aged,
            since its transmitter does not know this channel. Pass `solution.theta` to get the best one all the same.
        architecture: one of `tb.architectures`, to which the surface must belong unless it is zero. An active one adds
            its noise and its budget. By default any passive surface is taken, and an active solution keeps its own
            architecture.
        sharing: as in `tb.solve`. By default a solution with a surface for each subcarrier has a rate for each.

    Returns:
        A `Solution`. Its `rate` and `value` are differentiable in the surface, the precoder, the channel, the power and
        the noise. Where the precoder was searched for, a gradient of `user_rates`, `precoder` or `covariance` raises an
        error.

    Raises:
        ValueError: if the surface amplifies, leaves its architecture or joins separate surfaces by more than 1e-8, or
            if the precoder passes its budget by more than 6e-7 of the power. In single precision, these limits are 1e-4
            and 2e-4. Numbers that were widened from single precision count as single.

    A precoder that is kept has the same share of `power` as it had of the solution's, unless the objective has
    constraints or budgets of its own, or is an energy efficiency.

    Where K subcarriers share the surface, the batch is `(N, K)`. Then a `theta` of shape `(M, M)`, `(N, M, M)` or
    `(N, 1, M, M)` serves all K, and one of shape `(N, K, M, M)` gives each its own surface. A solution that was made
    for all K serves all K under any objective. On one subcarrier, `channel[:, k]`, each surface stays with its own
    channel.

    Example:
        >>> channel = tb.Scenario(elements=16).sample(3)
        >>> tb.assess(channel, "0dBm", "-101dBm", torch.eye(16)).rate.shape
        torch.Size([3])
    """
    options: dict[str, Any] = {"architecture": architecture}
    if not isinstance(theta, Scored):
        channel, objective = posed(check_channel(channel), objective, sharing=sharing)
    else:
        lacks_subcarriers = check_channel(channel).subcarriers and theta.power.ndim < len(channel.batch_shape)
        channel, objective = posed_for(theta, channel, objective, sharing)
        if lacks_subcarriers and not objective.shared:
            theta = theta[..., None]  # type: ignore[index]
        if precoder is None and (theta.estimated or channel.aged or has_one_precoder(theta)):
            precoder, options["scale_to_budget"] = _kept_precoder(theta, channel, power, objective), True
        elif precoder is not None and _meets_samples(theta, channel, objective):
            precoder = on_samples(as_matrices(precoder, "precoder", channel.device), theta.rate.ndim + 1)
    solution = assess_quietly(channel, power, noise, theta, objective, precoder, **options)
    warn_if_unfinished(solution)
    return solution


def _meets_samples(design: Scored, channel: Channel, objective: Objective) -> bool:
    """Whether `design` has one precoder for all its samples, and the channel has such an axis too."""
    if not has_one_precoder(design):
        return False
    if objective.shared and channel.batch_shape == design.rate.shape and design.rate.numel() > 1:
        raise ValueError(
            f"there is one channel for each of these designs, but {objective} would take them for samples. Leave "
            "objective out, or give the channel an axis of samples"
        )
    return objective.shared or serving(design, surface := design._surface, channel) is not surface


def _kept_precoder(design: Scored, channel: Channel, power: Power, objective: Objective) -> Tensor:
    """Return the precoder of a design whose transmitter does not know the channel that it is scored on."""
    if not has_precoder_for(design.objective, objective.describe()):
        raise ValueError(
            f"this design was made for the objective {family(design.objective)} without knowing this channel, so it "
            f"has no precoder for {objective}. Solve its own channel for that, or pass its precoder too. To score "
            "the surface with the best precoder for this channel, pass its theta"
        )
    W, before = _precoder_of(design), design.power
    if has_one_precoder(design):
        before, spanning = before[..., 0], _meets_samples(design, channel, objective)
    else:
        spanning = objective.one_precoder and before.ndim == design.rate.ndim
    if spanning:
        W, before = W.unsqueeze(-3), before[..., None]
    capped = objective.constrained or objective.backs_off(channel.rx_antennas, channel.tx_antennas)
    if capped or objective.own_power is not None:
        return W
    power = as_watts(power, "power", W.device)
    power = power.mean(-1, keepdim=True) if power.ndim and objective.pooled else power
    broadcast_batch(solution=before.shape, power=power.shape)
    return (W * amplitude(power / before.clamp_min(TINY))).to(W.dtype)


def _precoder_of(design: Scored) -> Tensor:
    """One that was searched for has no derivative, so it counts as a constant."""
    searched = isinstance(design, Solution) and design.config.get("transmitter") == "searched"
    return design.precoder.detach() if searched else design.precoder


def assess_quietly(
    channel: Channel,
    power: Power,
    noise: Power,
    theta: Scored | Surface | Array,
    objective: Objective,
    precoder: Array | None = None,
    *,
    architecture: Architecture | None = None,
    scale_to_budget: bool = False,
) -> Solution:
    """Do what `assess` does for a complete objective, and without its warning."""
    problem = Problem.of(channel, power, noise, objective, for_scoring(theta, architecture))
    surface = aligned(theta, problem)
    # A circuit is passive by construction.
    if isinstance(theta, Solution) or not isinstance(theta, Scored) or architecture or len(channel.surfaces) > 1:
        problem.surfaces.check(surface, parameters=getattr(theta, "parameters", None))
    return score_surface(problem, surface, precoder, origin=theta, scale_to_budget=scale_to_budget)


def score_surface(
    problem: Problem,
    surface: Surface,
    precoder: Array | None = None,
    *,
    origin: Any = None,
    slack: float = 0.0,
    scale_to_budget: bool = False,
) -> Solution:
    """Score a `surface` that has been checked and `aligned`, with a `precoder` in √W or else with the best one.

    Args:
        origin: what the surface came with. Its precoder is one start of a search.
        slack: the least rounding to allow, whatever the dtype.
        scale_to_budget: scale a precoder that overdrives an active surface, as one for an estimate may, to its budget.
    """
    channel, problem = problem.channel, problem.including("theta", surface.batch_shape)
    if (groups := sounded_groups(channel)) and violations(surface, groups, symmetric=False, slack=SINGLE):
        raise beyond_sounding(groups, "this surface")
    if precoder is not None:
        precoder = checked_precoder(precoder, problem)
        problem = problem.including("precoder", precoder.shape[:-2])
    state = State.holding(problem, surface)
    transmitter, Heq, reception = state.transmitter, state.link.direct, problem.criterion.reception
    if precoder is None:
        if reception is not None:
            reception.check_drawn(Heq, None, max(slack, rounding(surface.leading)), problem.whole)
        flat, _ = score_best(state.at(transmitter=transmitter.resumed(Heq.detach(), problem.precoder_of(origin))))
    else:
        W = problem.flat_precoder(precoder) / amplitude(transmitter.sent_power.clamp_min(TINY))
        tolerance = max(rounding(precoder), slack, _SCALED)
        _check_budget(problem, Heq.detach(), W.detach(), tolerance)
        W, tolerance = (
            transmitter.within_budget(Heq, W) if scale_to_budget else W,
            max(tolerance, rounding(surface.leading)),
        )
        if reception is not None:
            reception.check_drawn(Heq, W, tolerance, problem.whole)
        flat = score(state.link, transmitter, Record.of_closed_form(Heq), "all", channel.dtype, W, tolerance)
        flat.config["transmitter"] = "given"
    solution = problem.gathered([flat], {"method": "assess"} | flat.config, problem.batch, _own_copy(surface, problem))
    solution.estimated |= isinstance(origin, Scored) and origin.estimated and precoder is not None
    if isinstance(origin, Solution) and _has_parameters_for(origin, solution):
        solution.parameters = origin.parameters
    return for_inference(solution, [*matrices_of(channel), *trees.leaves((transmitter, surface, precoder))])


def _has_parameters_for(origin: Solution, scored: Solution) -> bool:
    """Whether any parameters of `origin` are those of the surfaces that were `scored`, in their architecture."""
    same = origin.config.get("architecture") == scored.config.get("architecture")
    return same and origin.batch_shape == scored.batch_shape and not is_edited(origin)


def aligned(theta: Scored | Surface | Array, problem: Problem) -> Surface:
    """The surface in `theta`, with batch axes that broadcast against all of the channel's. A `Surface` has those."""
    channel = problem.channel
    if isinstance(theta, Surface):
        surface = theta
    else:
        surface = theta._surface if isinstance(theta, Scored) else Surface.of(theta, "theta", channel.device)
        if isinstance(theta, Scored) and not problem.samples:
            surface = serving(theta, surface, channel, problem.whole)
        elif isinstance(theta, Scored) and theta.power.ndim > theta.rate.ndim:
            surface = surface.spanning() if spans(theta, surface) else surface
        elif problem.samples and len(surface.batch_shape) < len(problem.whole):
            surface = surface.spanning()
    surface.check_fit(channel, "theta")
    require_reverse_mode(*trees.leaves(surface))
    return surface


def _own_copy(surface: Surface, problem: Problem) -> Surface:
    """The result's own copy. A surface that the batch shares is still held once."""
    copy = trees.each(lambda x: x.to(problem.channel.dtype, copy=True), surface.compact())
    if problem.samples and surface.batch_shape[-1] == 1:
        return trees.each(lambda x: x.squeeze(-4), copy).expanded(problem.batch)
    return copy.expanded(problem.whole)


def on_samples(precoder: Tensor, axes: int) -> Tensor:
    """Return one precoder for all the samples with their axis, which is the last of so many batch `axes`."""
    return precoder.unsqueeze(-3) if 2 <= precoder.ndim < axes + 2 else precoder


def checked_precoder(precoder: Array, problem: Problem) -> Tensor:
    channel = problem.channel
    W = as_matrices(precoder, "precoder", channel.device)
    if W.device != channel.device:
        raise ValueError(f"precoder is on {W.device}, but the channel is on {channel.device}")
    if W.shape[-2] != channel.tx_antennas:
        raise ValueError(f"precoder must be (..., Nt, streams) with Nt={channel.tx_antennas}; got {tuple(W.shape)}")
    if problem.objective.one_precoder:
        W = on_samples(W, len(problem.whole))
        if W.shape[-3] > 1 and (W[..., :1, :, :] != W).any():
            raise ValueError(
                f"{problem.objective} has one precoder for all the samples, with the batch axes {problem.batch}; got "
                f"shape {tuple(W.shape)}"
            )
        W = W[..., :1, :, :]
    elif problem.samples and 0 < W.ndim - 2 < len(channel.batch_shape):
        raise ValueError(
            f"precoder must have all the channel's batch axes {tuple(channel.batch_shape)}, the shared one too, or "
            f"none; got shape {tuple(W.shape)}"
        )
    require_reverse_mode(W)
    return W


def _check_budget(problem: Problem, Heq: Tensor, W: Tensor, tolerance: float) -> None:
    """Raise if a given precoder is over its budget."""
    objective, streams = problem.transmitter.objective(), problem.criterion.layout.streams
    Footprint(max(W.shape[-2:]) ** 2).require("scoring a precoder", math.prod(W.shape[:-2]))
    if W.shape[-1] != streams and allocation_of(objective) is None:  # A capacity depends on the covariance alone.
        # An objective's own variables may make any number of columns.
        streams = trees.each(lambda x: x[:1], problem.transmitter).started(Heq[:1]).precoder(Heq[:1]).shape[-1]
        if W.shape[-1] != streams:
            raise ValueError(f"the precoder of {objective} has {streams} columns on this link; got {W.shape[-1]}")
    shares = overspent(objective, W).view(problem.batch)
    if found := beyond(shares, 2 * tolerance, "the precoder is over the power budget"):
        excess, place = found
        raise ValueError(
            f"the precoder is over the power budget of {objective} by {100 * excess:.3g}%{place}. It is in √W: the "
            "squared norm of the entries that a transmitter owns is its power, and any other entry must be zero"
        )


def own_precoder(
    solution: Solution, power: Power, noise: Power, objective: Objective, estimated: bool
) -> Tensor | None:
    """The precoder that `solution` keeps on another channel, or `None` if it has none for `objective`.

    A waterfilled one follows the channel, unless all that the transmitter knows is `estimated`.
    """
    estimated = estimated or solution.estimated
    waterfilled = allocation_of(objective) and not solution.amplifies and solution.config.get("transmitter") != "given"
    if not has_precoder_for(solution.objective, objective.describe()) or (waterfilled and not estimated):
        return None
    W, before, level = _precoder_of(solution), solution.power, solution.noise
    if has_one_precoder(solution):
        W, before, level = (W.unsqueeze(-3), before, level) if objective.shared else (W, before[..., 0], level[..., 0])
    power, noise = as_watts(power, "power", W.device), as_watts(noise, "noise", W.device)
    # Solved at another noise, it is in units of its own, and stands for a share of its power.
    rescaled = ~torch.isclose(level.double(), noise, rtol=1e-5, atol=0)
    if not possibly(rescaled):
        return W
    return (W * amplitude(torch.where(rescaled, power / before.clamp_min(TINY), 1))).to(W.dtype)


def with_record(scored: Solution, source: Solution) -> Solution:
    """Return `scored`, with the settings and the iterations of the solution that it came from."""
    history = torch.cat([source.history[..., :-1], scored.history[..., -1:]], -1)
    kept = {key: x for key, x in source.config.items() if key != "architecture" or not source.amplifies}
    config = kept | {key: x for key, x in scored.config.items() if key in ("objective", "rx_antennas", "architecture")}
    return dataclasses.replace(
        scored,
        history=history,
        iterations=source.iterations,
        converged=source.converged,
        config=config,
        parameters=None if is_edited(source) else source.parameters,
    )


def unfinished(solution: Solution) -> int:
    """How many channels an iterative method left short of a stationary point.

    One that has shown its constraints to be out of reach is marked as infeasible, and does not count.
    """
    if (limit := solution.config.get("max_iterations")) is None or surely(solution.converged):
        return 0
    return int((~solution.converged & (solution.feasible | (solution.iterations >= limit))).sum())


def notice(count: int, total: int, what: str = "") -> str:
    return (
        f"{count} of {total} channels ran out of iterations{what}, or stalled, and did not converge. Their rates are "
        "true, but may be below the best. `converged` marks them, and max_iterations sets the limit"
    )


def warn_if_unfinished(solution: Solution, what: str = "") -> None:
    if count := unfinished(solution):
        warn_caller(notice(count, solution.rate.numel(), what))
