"""The path that every method and model takes: frame, optimise, score."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbdris.architectures.search_space import SearchSpace
from torchbdris.core import trees
from torchbdris.core.autodiff import constant, first_order, transforms
from torchbdris.core.capacity import amplitude
from torchbdris.core.linalg import TINY, identity
from torchbdris.core.tracing import exporting, refuse_export
from torchbdris.data.checks import beyond
from torchbdris.data.inputs import Inputs, ScoreInputs
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.solution import Solution, extended, for_inference, join
from torchbdris.engine.design import Design, Outcome
from torchbdris.engine.parallel import map_batch
from torchbdris.engine.problem import Problem, transmitter_entries
from torchbdris.engine.progress import showing
from torchbdris.engine.provenance import record
from torchbdris.engine.score import Gradient, score
from torchbdris.objectives.choice import waterfilling
from torchbdris.objectives.formulations import Formulation
from torchbdris.objectives.formulations.amplified import check_drawn

Optimise = Callable[..., Outcome]

# Roughly how many copies of its ports a method holds for one channel, and a layer keeps for the backward pass.
_SCRATCH_COPIES, _RECORDED_COPIES = 16, 8
# And how many of a coupling matrix, for each candidate.
_DENSE_COPIES = 6
_UNITARY = 1e-6
_SEARCH = (
    "a search, such as that of tb.solve, since the values decide when it stops. Export a model, such as "
    "tb.nn.UnrolledSolver, and give tb.assess a precoder"
)
# An iteration that moves the precoder too makes about this many times the calls of the capacity's.
_SEARCHED_CALLS = 4


def run(
    problem: Problem,
    optimise: Optimise,
    config: dict[str, Any],
    gradient: Gradient,
    *,
    copies: int = 1,
    starts: int = 1,
    layers: int = 0,
    unreduced: bool = False,
    one_by_one: bool = False,
    progress: bool = False,
    arguments: tuple[Tensor, ...] = (),
) -> Solution:
    """Solve `problem` with `optimise`, which gets a design at the warm start, if there is one.

    Args:
        copies: how many copies of each channel `optimise` works on, on average.
        starts: and at most.
        layers: how many iterations it keeps.
        unreduced: skip the reduction.
        one_by_one: `optimise` moves one element at a time, in calls so small that threads pay only for a large batch.
        progress: show a bar.
        arguments: further ones of `optimise`, each with a row for each channel.
    """
    if gradient != "all":
        refuse_export(_SEARCH)
    if exporting():
        design, finish = split_run(problem, config)
        return finish(optimise(design))
    H, F = problem.inputs[:2]
    antennas, elements = math.prod(H.shape[1:-2]) * sum(H.shape[-2:]), F.shape[-1]
    unreduced = unreduced or not problem.linear
    work = copies * problem.architecture._entries(problem.inputs, unreduced)
    entries = elements * antennas + (_SCRATCH_COPIES + layers) * work
    if problem.inputs.coupling is not None:
        S = problem.inputs.coupling.S
        dense = not problem.linear or problem.inputs.start is not None or S.stride(0) > 0
        entries += _DENSE_COPIES * S[0].numel() * (1 if problem.linear else starts) if dense else 4 * entries
        work += copies * S[0].numel() * (not problem.linear)
    entries += transmitter_entries(problem.objective, H.shape[1:], starts)
    require_memory(entries * COMPLEX_BYTES, f"solving one channel for {problem.objective}")
    recorded = problem.needs_gradient or (gradient == "all" and torch.is_grad_enabled()) or bool(transforms())
    if recorded:
        what = f"the gradients of {layers} layers on {len(H)} channels, which torch.no_grad() does without,"
        require_memory(_RECORDED_COPIES * layers * len(H) * work * COMPLEX_BYTES, what)
    work = 4 * copies * antennas if one_by_one else work
    if recorded and gradient == "optimum":
        optimise = partial(unrecorded, optimise, work)

    def job(piece: slice) -> Solution:
        inputs = problem.inputs if piece == slice(0, len(H)) else trees.each(lambda x: x[piece], problem.inputs)
        design, finish = _begin(problem, inputs, gradient, unreduced)
        part = finish(optimise(design, *(x[piece] for x in arguments)))
        finished(len(inputs.H))
        return part

    calls = 1 if waterfilling(problem.objective) else _SEARCHED_CALLS
    with showing(progress, len(H), "channel") as finished:
        parts = map_batch(job, len(H), work, entries, H.device, recorded=recorded, calls=calls)
    return _joined(problem, parts, config, recorded)


def split_run(problem: Problem, config: dict[str, Any]) -> tuple[Design, Callable[[Outcome], Solution]]:
    """Do what `run` does in two halves, for a caller that moves the design itself.

    It returns the design, and the function that scores an outcome.
    """
    entries = problem.architecture._entries(problem.inputs, not problem.linear)
    if not problem.linear:
        entries += _DENSE_COPIES * problem.inputs.coupling.S[0].numel()  # type: ignore[union-attr]
    count = problem.inputs.H.shape[0]
    require_memory(_SCRATCH_COPIES * count * entries * COMPLEX_BYTES, f"a state of {count} channels")
    design, finish = _begin(problem, problem.inputs, "all", not problem.linear)
    return design, lambda outcome: _joined(problem, [finish(outcome)], config, torch.is_grad_enabled())


def _joined(problem: Problem, parts: list[Solution], config: dict[str, Any], recorded: bool) -> Solution:
    config = config | problem.architecture._record()
    config |= {"objective": problem.objective.describe(), "rx_antennas": problem.inputs.H.shape[-2]}
    solution = join(parts, problem.batch, config)
    vars(solution).update(problem.fields)
    if recorded:
        solution._factor = solution.factor  # Formed now, under the same transforms.
    record(problem, solution)
    return for_inference(solution, trees.leaves(problem.inputs))


def checked_unitary(optimise: Optimise) -> Optimise:
    """Wrap a method that is not ours in a check that its `Q` is unitary.

    Its link is scored as it is, which would reward a `Q` that amplifies.
    """

    def checked(*arguments: Any) -> Outcome:
        outcome = optimise(*arguments)
        for U in (x.detach() for x in (outcome.Q, outcome.core) if x is not None and x.is_complex()):
            errors = (U.mH @ U - identity(U) * U.any((1, 2, 3), keepdim=True)).abs().amax((1, 2, 3))
            if found := beyond(errors, _UNITARY, fault := "the method left the feasible surfaces"):
                raise ValueError(f"{fault}: QᴴQ − I reaches {found[0]:.3g}{found[1]}")
        return outcome

    return checked


def unrecorded(optimise: Optimise, work: int, design: Design) -> Outcome:
    """Return `optimise(design)` as a constant, which frees it to use threads."""

    refuse_export(_SEARCH)

    def search(*tensors: Tensor) -> Outcome:
        plain, count, device = trees.with_leaves(design, tensors), len(tensors[0]), tensors[0].device
        parts = map_batch(lambda piece: optimise(trees.each(lambda x: x[piece], plain)), count, work, work, device)
        length = max(part.history.shape[1] for part in parts)
        parts = [part._replace(history=extended(part.history, length)) for part in parts]
        return trees.each(torch.clone, trees.stack(parts))  # Autograd cannot save a tensor of inference mode.

    return constant(search, *trees.leaves(design))


def _begin(
    problem: Problem, inputs: Inputs, gradient: Gradient, unreduced: bool
) -> tuple[Design, Callable[[Outcome], Solution]]:
    space, terms = problem.architecture._search_space(inputs, problem.linear, unreduced), inputs.terms
    X = None
    if inputs.start is not None:
        X = resumed(problem.objective, space.start.equivalent(), inputs.start.precoder, terms)
    return Design(space.start, X, terms.tensors), partial(_finished, problem, space, terms, gradient, inputs.H.dtype)


def _finished(
    problem: Problem, space: SearchSpace, terms: ScoreInputs, gradient: Gradient, dtype: torch.dtype, outcome: Outcome
) -> Solution:
    objective = problem.objective
    # Of what the method found, only the surface and the variables are taken. The link is formed again from those.
    link, factor, core, parameters = space.finished(outcome.Q, outcome.core)
    if core is not None and problem.architecture.power is not None:
        check_drawn(objective, link.equivalent(), None, 0.0, terms.power.shape, core)
    solution = score(objective, Design(link, outcome.X, terms.tensors), terms, outcome, gradient, dtype)
    if factor is None:
        assert core is not None
        solution._blocks = _kept(core, dtype, gradient)
    else:
        solution._factor = lambda: _kept(factor(), dtype, gradient)
        solution.core = None if core is None else _kept(core, dtype, gradient)
    solution.parameters = None if parameters is None else parameters.detach().to(dtype.to_real())
    return solution


def resumed(objective: Formulation, Heq: Tensor, W: Tensor | None, terms: ScoreInputs) -> Tensor | None:
    """The variables for a precoder that came with a surface, whatever it was made for; or the usual ones, if better."""
    tensors = terms.tensors
    if W is None or W.shape[-2] != objective.signal(Heq).shape[-1] or not (X := objective.start(Heq, tensors)).numel():
        return None
    # A waterfilled precoder has its strongest streams first, so what is cut off here is what matters least.
    W = torch.nn.functional.pad(W, (0, objective.precoder(Heq, X).shape[-1] - W.shape[-1]))
    W = objective.budgeted(W / amplitude(terms.power.detach().clamp_min(TINY)))
    theirs = trees.choose(W.flatten(1).any(1), objective.start(Heq, tensors, W=W), X)
    with torch.no_grad():
        ours_wins = objective.nats(Heq, X, *tensors) > objective.nats(Heq, theirs, *tensors)
    return trees.choose(ours_wins, X, theirs)


def _kept(surface: Tensor, dtype: torch.dtype, gradient: Gradient) -> Tensor:
    surface = surface.to(dtype)
    return first_order(surface) if gradient == "all" and surface.requires_grad else surface.detach()
