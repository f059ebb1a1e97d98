"""The path that every method and model takes: reduce, scale, optimise, assemble."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.autodiff import constant, first_order, transforms
from torchbdris.core.capacity import amplitude
from torchbdris.core.linalg import TINY, polar
from torchbdris.core.link import FreeLink, Link
from torchbdris.core.reduction import reduce
from torchbdris.core.takagi import project
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.solution import Solution, extended, join
from torchbdris.engine.design import Design, Outcome
from torchbdris.engine.parallel import map_batch
from torchbdris.engine.problem import Inputs, Problem, Terms, transmitter_entries
from torchbdris.engine.progress import showing
from torchbdris.engine.score import Gradient, score
from torchbdris.objectives.base import Objective

Optimise = Callable[[Design], Outcome]

# Roughly how many copies of its ports a method holds for one channel, and a layer keeps for the backward pass.
_SCRATCH_COPIES, _RECORDED_COPIES = 16, 8


def run(
    problem: Problem,
    optimise: Optimise,
    config: dict[str, Any],
    gradient: Gradient,
    *,
    copies: int = 1,
    starts: int = 1,
    layers: int = 0,
    literal: bool = False,
    progress: bool = False,
) -> Solution:
    """Solve `problem` with `optimise`, which gets a design at the warm start, if there is one.

    Args:
        copies: how many copies of each channel `optimise` works on, on average.
        starts: and at most.
        layers: how many iterations it keeps.
        literal: skip the reduction.
        progress: show a bar.
    """
    H, F = problem.inputs[:2]
    antennas, elements = math.prod(H.shape[1:-2]) * sum(H.shape[-2:]), F.shape[-1]
    rank = problem.group_size if literal else min(problem.group_size, antennas)
    work = copies * (elements // problem.group_size) * rank * (antennas + rank)
    entries = elements * antennas + (_SCRATCH_COPIES + layers) * work
    entries += transmitter_entries(problem.objective, H.shape[1:], starts)
    require_memory(entries * COMPLEX_BYTES, f"solving one channel for {problem.objective}")
    recorded = problem.needs_gradient or (gradient == "all" and torch.is_grad_enabled()) or bool(transforms())
    if recorded:
        what = f"the gradients of {layers} layers on {len(H)} channels, which torch.no_grad() does without,"
        require_memory(_RECORDED_COPIES * layers * len(H) * work * COMPLEX_BYTES, what)
    if recorded and gradient == "optimum":
        optimise = partial(unrecorded, optimise, work)

    def job(piece: slice) -> Solution:
        inputs = problem.inputs if piece == slice(0, len(H)) else trees.each(lambda x: x[piece], problem.inputs)
        part = _run_piece(problem, inputs, optimise, gradient, literal)
        finished(len(inputs.H))
        return part

    config = config | {"objective": problem.objective.describe(), "rx_antennas": H.shape[-2]}
    with showing(progress, len(H), "channel") as finished:
        solution = join(map_batch(job, len(H), work, entries, H.device, recorded=recorded), problem.batch, config)
    if recorded:
        solution._factor = solution.factor  # Formed now, under the same transforms.
    return solution


def unrecorded(optimise: Optimise, work: int, design: Design) -> Outcome:
    """`optimise(design)` as a constant, which frees it to use threads."""

    def search(*tensors: Tensor) -> Outcome:
        plain, count, device = trees.refilled(design, tensors), len(tensors[0]), tensors[0].device
        parts = map_batch(lambda piece: optimise(trees.each(lambda x: x[piece], plain)), count, work, work, device)
        length = max(part.history.shape[1] for part in parts)
        parts = [part._replace(history=extended(part.history, length)) for part in parts]
        return trees.each(torch.clone, trees.stack(parts))  # Autograd cannot save a tensor of inference mode.

    return constant(search, *trees.leaves(design))


def _run_piece(problem: Problem, inputs: Inputs, optimise: Optimise, gradient: Gradient, literal: bool) -> Solution:
    # Every rate is computed in double precision: at high SNR, single precision cannot resolve the weak streams.
    F, G, start, objective = inputs.F.flatten(1, -2), inputs.G.flatten(1, -2), inputs.start, problem.objective
    receive, transmit, terms = F.shape[1], G.shape[1], inputs.terms
    columns = torch.cat([F, G], 1).to(torch.complex128).mT
    columns[..., receive:].imag.neg_()  # Now [Fᵀ | Gᴴ].
    if start is not None:
        # With these columns added, the start maps the reduced space onto itself, and so keeps its rate.
        columns = torch.cat([columns, start.surface.scatter(columns).conj()], -1)
    coordinates, lift = reduce(columns.unflatten(1, (-1, problem.group_size)), literal=literal)

    gain = amplitude(terms.power / terms.noise)
    H = inputs.H.to(torch.complex128) * gain
    rows = gain.expand(*H.shape[:-1], 1).reshape(-1, 1, 1, receive) if objective.shared else gain.unsqueeze(1)
    At = coordinates[..., :receive] * rows
    Bt = coordinates[..., receive : receive + transmit]
    link, X = Link.at_identity(H, At, Bt), None
    if start is not None:
        basis = lift(link.Q).conj()
        seen = basis.mT @ start.surface.scatter(basis.flatten(1, 2)).view(basis.shape)
        link = link.turned(project(seen)) if problem.reciprocal else FreeLink.of(link, polar(seen))
        X = resumed(objective, link.equivalent(), start.precoder, terms)

    outcome = optimise(Design(link, X, terms.tensors))
    Q, twist, dtype = outcome.Q, outcome.twist, inputs.H.dtype
    # Of what the method found, only the surface and the variables are taken. The link is formed again from those.
    link = Link.at_identity(H, Q.mT @ At, Q.mT @ Bt if twist is None else twist @ Q.mT @ Bt)
    final = Design(link if twist is None else FreeLink.of(link), outcome.X, terms.tensors)
    solution = score(objective, final, terms, outcome, gradient, dtype)
    solution._factor = partial(_form_factor, lift, Q, dtype, gradient == "all")
    solution.twist = None if twist is None else twist.to(dtype)
    return solution


def resumed(objective: Objective, Heq: Tensor, W: Tensor | None, terms: Terms) -> Tensor | None:
    """The variables for a precoder that came with a surface, whatever it was made for; or the usual ones, if better."""
    tensors = terms.tensors
    if W is None or W.shape[-2] != Heq.shape[-1] or not (X := objective._start(Heq, tensors)).numel():
        return None
    # A waterfilled precoder has its strongest streams first, so what is cut off here is what matters least.
    W = torch.nn.functional.pad(W, (0, objective.precoder(Heq, X).shape[-1] - W.shape[-1]))
    W = objective._budgeted(W / amplitude(terms.power.detach().clamp_min(TINY)))
    theirs = trees.choose(W.flatten(1).any(1), objective._start(Heq, tensors, W=W), X)
    with torch.no_grad():
        ours_wins = objective._nats(Heq, X, *tensors) > objective._nats(Heq, theirs, *tensors)
    return trees.choose(ours_wins, X, theirs)


def _form_factor(lift: Callable[[Tensor], Tensor], Q: Tensor, dtype: torch.dtype, differentiable: bool) -> Tensor:
    factor = lift(Q).to(dtype)
    return first_order(factor) if differentiable and factor.requires_grad else factor.detach()
