"""The function `assess`, which gives the rate of any surface."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import for_scoring
from torchbdris.core import trees
from torchbdris.core.autodiff import require_reverse_mode, without_derivative
from torchbdris.core.capacity import amplitude
from torchbdris.core.linalg import TINY
from torchbdris.core.link import Link
from torchbdris.core.tracing import possibly
from torchbdris.data.channel import Channel, beyond_sounding, check_channel, matrices_of, sounded_groups
from torchbdris.data.checks import Array, Power, as_matrices, as_watts, beyond, broadcast_batch
from torchbdris.data.feasibility import SINGLE, rounding, violations
from torchbdris.data.inputs import ScoreInputs
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.solution import Scored, Solution, for_inference, serving, spans, surface_fields, tensors_of
from torchbdris.data.surface import Surface
from torchbdris.engine.design import Design, closed_form_outcome
from torchbdris.engine.problem import BatchLayout, precoder_of, transmitter_entries
from torchbdris.engine.run import resumed
from torchbdris.engine.score import score
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import family, has_own_power, has_precoder_for, is_constrained, waterfilling
from torchbdris.objectives.formulations import Formulation
from torchbdris.objectives.formulations.amplified import check_drawn, within_budget
from torchbdris.objectives.systems import posed, posed_for
from torchbdris.solvers.convergence import warn_if_unfinished
from torchbdris.solvers.transmitter import MAX_ITERATIONS, best_transmitter

# A precoder is often normalised in single precision, and then widened by a power in double.
_SCALED = 3e-7
_SEARCHED = (
    "a precoder or covariance that was found by a search has no derivative. Differentiate `rate` or `value`, "
    "or detach it"
)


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
            form, it is searched for from 16 starts, of which a solution's own precoder is one. But a solution keeps
            its own if it was made from an estimate or from pilots, or if either channel has aged, since its transmitter
            does not know this channel. Pass `solution.theta` to get the best one all the same.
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
    constraints or budgets of its own.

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
        lacks_subcarriers = check_channel(channel).subcarriers and theta.precoder.ndim - 2 < len(channel.batch_shape)
        channel, objective = posed_for(theta, channel, objective, sharing)
        if lacks_subcarriers and not objective.shared:
            theta = theta[..., None]  # type: ignore[index]
        if precoder is None and (theta.estimated or channel.aged):
            precoder, options["scale_to_budget"] = _kept_precoder(theta, power, objective), True
    solution = assess_quietly(channel, power, noise, theta, objective, precoder, **options)
    warn_if_unfinished(solution)
    return solution


def _kept_precoder(design: Scored, power: Power, objective: Objective) -> Tensor:
    """Return the precoder of a design whose transmitter does not know the channel that it is scored on."""
    if not has_precoder_for(design.objective, objective.describe()):
        raise ValueError(
            f"this design was made for the objective {family(design.objective)} without knowing this channel, so it "
            f"has no precoder for {objective}. Solve its own channel for that. To score the surface with the best "
            "precoder for this channel, pass its theta"
        )
    W = _precoder_of(design)
    if is_constrained(objective) or has_own_power(objective):
        return W
    power = as_watts(power, "power", W.device)
    power = power.mean(-1, keepdim=True) if power.ndim and getattr(objective, "pooled", False) else power
    broadcast_batch(solution=design.power.shape, power=power.shape)
    return (W * amplitude(power / design.power.clamp_min(TINY))).to(W.dtype)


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
    origin: Any = None,
    slack: float = 0.0,
    scale_to_budget: bool = False,
) -> Solution:
    """Do what `assess` does, without its warning.

    Args:
        origin: its precoder is one start of a search. By default `theta`.
        slack: the least rounding to allow, whatever the dtype.
        scale_to_budget: scale a precoder that overdrives an active surface, as one for an estimate may, to its budget.
    """
    layout = BatchLayout(check_channel(channel), power, noise, objective)
    objective = layout.objective
    surface = aligned(theta, channel, layout)
    layout.include("theta", surface.batch_shape)
    if precoder is not None:
        precoder = checked_precoder(precoder, channel, layout)
    terms = layout.terms()
    fitted = for_scoring(theta, architecture)._fitted(channel)
    if (groups := sounded_groups(channel)) and violations(surface, groups, symmetric=False, slack=SINGLE):
        raise beyond_sounding(groups, "this surface")
    if isinstance(theta, Solution) or not isinstance(theta, Scored) or architecture or len(channel.surfaces) > 1:
        fitted._check(surface, slack)  # Otherwise it is a circuit, which is passive by construction.
    budget = (x.reshape(layout.whole) for x in terms[:2])
    Heq = layout.flat(fitted._equivalent(surface, channel, *budget), 2)
    form = fitted._form(objective, (*layout.samples, *channel.H.shape[-2:]), Heq, terms.tensors)
    if precoder is None:
        check_drawn(form, Heq, None, slack, layout.whole, surface.leading)
        X = resumed(form, Heq.detach(), precoder_of(theta if origin is None else origin, layout), terms)
        flat, _ = score_link(form, Heq, terms, channel.dtype, X)
    else:
        W = layout.flat(precoder.to(torch.complex128), 2) / amplitude(terms.power.clamp_min(TINY))
        tolerance = max(rounding(precoder), slack, _SCALED)
        _check_budget(objective, form.signal(Heq.detach()), W.detach(), terms.tensors, tolerance, layout.batch)
        W = within_budget(form, Heq, W) if scale_to_budget else W
        check_drawn(form, Heq, W, tolerance, layout.whole, surface.leading)
        link = Link.frozen(Heq)
        flat = score(
            form,
            Design(link),
            terms,
            closed_form_outcome(link),
            "all",
            channel.dtype,
            W,
            max(tolerance, rounding(surface.leading)),
        )
        flat.config["transmitter"] = "given"
    fields: dict[str, Any] = {name: x.reshape(layout.batch + x.shape[1:]) for name, x in tensors_of(flat).items()}
    fields |= surface_fields(_kept(surface, layout, channel.dtype)) | fitted._fields(channel, layout.whole)
    fields["estimated"] |= isinstance(theta, Scored) and theta.estimated and precoder is not None
    config = {"method": "assess", "objective": objective.describe(), "rx_antennas": channel.rx_antennas}
    inputs = [*matrices_of(channel), *trees.leaves((terms, surface, precoder))]
    return for_inference(Solution(**fields, config=config | fitted._record() | flat.config), inputs)


def score_link(
    objective: Formulation, Heq: Tensor, terms: ScoreInputs, dtype: torch.dtype, X: Tensor | None
) -> tuple[Solution, Tensor]:
    """The rates of `Heq`, at unit power and noise, under the best transmitter; and its variables. `X` is a start."""
    entries = transmitter_entries(objective, Heq.shape[1:], 0)
    require_memory(Heq.shape[0] * entries * COMPLEX_BYTES, f"scoring {Heq.shape[0]} channels for {objective}")
    design = Design(Link.frozen(Heq), X, terms.tensors)
    outcome = best_transmitter(design, objective)
    assert outcome.X is not None
    searched = objective.moving(Heq, outcome.X).numel() > 0
    solution = score(objective, design._replace(X=outcome.X), terms, outcome, "surface" if searched else "all", dtype)
    solution.config["transmitter"] = "searched" if searched else "closed form"
    if searched:
        solution.config["max_iterations"] = MAX_ITERATIONS
        for name in ("precoder", "covariance"):
            setattr(solution, name, without_derivative(getattr(solution, name), solution.value, _SEARCHED))
    return solution, outcome.X


def aligned(theta: Scored | Surface | Array, channel: Channel, layout: BatchLayout) -> Surface:
    """The surface in `theta`, with batch axes that broadcast against all of the channel's. A `Surface` has those."""
    if isinstance(theta, Surface):
        surface = theta
    else:
        surface = theta._surface if isinstance(theta, Scored) else Surface.of(theta, "theta", channel.device)
        if isinstance(theta, Scored) and not layout.samples:
            surface = serving(theta, surface, channel, layout.whole)
        elif isinstance(theta, Scored) and theta.precoder.ndim - 2 > theta.rate.ndim:
            surface = surface.spanning() if spans(theta, surface) else surface
        elif layout.samples and len(surface.batch_shape) < len(layout.whole):
            surface = surface.spanning()
    surface.check_fit(channel, "theta")
    require_reverse_mode(*trees.leaves(surface))
    return surface


def _kept(surface: Surface, layout: BatchLayout, dtype: torch.dtype) -> Surface:
    """The result's own copy. A surface that the batch shares is still held once."""
    copy = trees.each(lambda x: x.to(dtype, copy=True), surface.compact())
    if layout.samples and surface.batch_shape[-1] == 1:
        return trees.each(lambda x: x.squeeze(-4), copy).expanded(layout.batch)
    return copy.expanded(layout.whole)


def checked_precoder(precoder: Array, channel: Channel, layout: BatchLayout) -> Tensor:
    W = as_matrices(precoder, "precoder", channel.device)
    if W.device != channel.device:
        raise ValueError(f"precoder is on {W.device}, but the channel is on {channel.device}")
    if W.shape[-2] != channel.tx_antennas:
        raise ValueError(f"precoder must be (..., Nt, streams) with Nt={channel.tx_antennas}; got {tuple(W.shape)}")
    if layout.samples and 0 < W.ndim - 2 < len(channel.batch_shape):
        raise ValueError(
            f"precoder must have all the channel's batch axes {tuple(channel.batch_shape)}, the shared one too, or "
            f"none; got shape {tuple(W.shape)}"
        )
    require_reverse_mode(W)
    layout.include("precoder", W.shape[:-2])
    return W


def _check_budget(
    objective: Formulation,
    Heq: Tensor,
    W: Tensor,
    tensors: tuple[Tensor, ...],
    tolerance: float,
    batch: tuple[int, ...],
) -> None:
    """Raise if a given precoder is over its budget.

    Within any constraint that `feasible` scales onto, no entry of `W` is larger than it becomes there.
    """
    require_memory(4 * math.prod(W.shape[:-2]) * max(W.shape[-2:]) ** 2 * COMPLEX_BYTES, f"scoring {objective}")
    if not waterfilling(objective):
        columns = objective.precoder(Heq[:1], objective.start(Heq[:1], tuple(x[:1] for x in tensors))).shape[-1]
        if W.shape[-1] != columns:
            raise ValueError(f"the precoder of {objective} has {columns} columns on this link; got {W.shape[-1]}")
    used, allowed = (x.abs().square().flatten(1) for x in (W, objective.feasible(W)))
    shares = ((used - allowed).clamp_min(0).sum(1) / allowed.sum(1).clamp_min(1)).view(batch)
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
    waterfilled = waterfilling(objective) and not solution.amplifies and solution.config.get("transmitter") != "given"
    if not has_precoder_for(solution.objective, objective.describe()) or (waterfilled and not estimated):
        return None
    W, device = _precoder_of(solution), solution.precoder.device
    power, noise = as_watts(power, "power", device), as_watts(noise, "noise", device)
    # Solved at another noise, it is in units of its own, and stands for a share of its power.
    rescaled = ~torch.isclose(solution.noise.double(), noise, rtol=1e-5, atol=0)
    if not possibly(rescaled):
        return W
    return (W * amplitude(torch.where(rescaled, power / solution.power.clamp_min(TINY), 1))).to(W.dtype)


def with_record(scored: Solution, source: Solution) -> Solution:
    """Return `scored`, with the settings and the iterations of the solution that it came from."""
    history = torch.cat([source.history[..., :-1], scored.history[..., -1:]], -1)
    kept = {key: x for key, x in source.config.items() if key != "architecture" or not source.amplifies}
    config = kept | {key: x for key, x in scored.config.items() if key in ("objective", "rx_antennas", "architecture")}
    return dataclasses.replace(
        scored, history=history, iterations=source.iterations, converged=source.converged, config=config
    )
