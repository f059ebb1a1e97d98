"""The function `solve`: from a call's arguments to a problem and its solver."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import asked_for, for_fixed
from torchbdris.architectures.feasible import FeasibleSet
from torchbdris.architectures.groups import Groups
from torchbdris.core import trees
from torchbdris.core.boundary import eager, warn_caller
from torchbdris.core.internals import transforms
from torchbdris.core.linalg import identity
from torchbdris.core.progress import showing
from torchbdris.core.surface import block_diagonal
from torchbdris.data.channel import Channel, check_channel, matrices_of
from torchbdris.data.checks import (
    Power,
    check_choice,
    check_flag,
    check_integer,
    check_keywords,
    check_number,
    suggestion,
)
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.solution import Scored, Solution, refuse_derivatives
from torchbdris.data.surface import Surface, has_surface
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import posed
from torchbdris.solvers.assess import score_surface, warn_if_unfinished
from torchbdris.solvers.functions import by_function, check_function
from torchbdris.solvers.methods import SOLVERS, solver_of
from torchbdris.solvers.problem import Problem
from torchbdris.solvers.starts import STARTS
from torchbdris.solvers.task import Function, Task

# Their passive surfaces do not depend on the channel.
_CHANNEL_INDEPENDENT = ("random", "none", "fixed")
_OPTIMUM = (
    "the surface and the precoder from tb.solve have no derivative, since the optimum is not unique. Differentiate its "
    "`rate`, or its `value`, which for MinimumPower is the saving in decibels. solution.detach() holds the design "
    "fixed, and tb.nn.UnrolledSolver gives one that has a gradient"
)
_FUNCTION = (
    "a solve by your own function or solver has no derivative, since nothing says that its surface is an optimum. "
    "Call the function yourself, and differentiate tb.assess of its result"
)
_START = (
    "the surface from tb.solve has no gradient in its start. To keep one, use tb.nn.UnrolledSolver, tb.nn.start or "
    "tb.nn.Projection. If none is wanted, detach the start"
)


@eager
def solve(
    channel: Channel,
    power: Power,
    noise: Power,
    *,
    objective: Objective | None = None,
    architecture: Architecture | None = None,
    method: str | Function = "fast",
    group_size: int | None = None,
    reciprocal: bool = True,
    allocation: str = "waterfilling",
    sharing: str | None = None,
    progress: bool = False,
    **options: Any,
) -> Solution:
    """Find the surface `Θ` and the precoder that maximise an objective of the link `Heq = H + F Θ Gᴴ`.

    Args:
        channel: the links, with any batch axes `(...)`. If it has a coupling `S`, then `Heq = H + F (I − ΘS)⁻¹ Θ Gᴴ`.
        power: the transmit power in watts, or text such as `"20dBm"`. A tensor broadcasts against the batch.
        noise: the noise power at each receive antenna, in the same form.
        objective: one of `tb.objectives`. By default it is the sum rate of the channel's users, who do not cooperate.
            For one user that is the capacity, `log2 det(I + Heq R Heqᴴ / noise)`.
        architecture: one of `tb.architectures`. By default each of the channel's surfaces is symmetric, lossless and
            fully connected. For `"random"`, `"none"` and `"elementwise"`, the default is diagonal. For an estimate from
            pilots, it is the groups that were sounded.
        method: `"fast"`, `"wmmse"`, `"mm"`, `"phase_sweep"`, `"elementwise"`, `"low_complexity"`, `"random"` or
            `"none"`. `"fixed"` takes the feasible surface nearest to `start`, and warns if that is another surface. It
            may also be a `tb.Solver`, or your own `method(channel, power, noise)`. A function gets one channel at a
            time, unless it is wrapped in `tb.batched`, and a module gets the batch.
        group_size: the number of connected elements, which must divide M. It is short for
            `architecture=Groups(group_size, reciprocal)`.
        reciprocal: whether `Θ` must be symmetric.
        allocation: for one user, `"uniform"` is short for `objective=Capacity("uniform")`.
        sharing: by default a channel's subcarriers share one surface, and `"none"` gives each its own. `"wideband"` and
            `"average"` wrap the objective in `Wideband` or `Average`, whatever the last batch axis holds.
        progress: whether to show a progress bar. It changes no result.
        options: the options of the method, which are listed below. Your own function gets them as keywords.

    Returns:
        A `Solution`. Its `rate` is `(...)` in bit/s/Hz, its `theta` is `(..., M, M)`, and its `precoder` is `(..., Nt,
        streams)` in √W. `rate` and `value` are differentiable in the channel, the power and the noise.

    The iterative methods take these options:

    - `tolerance`: a channel stops when it gains less than this, in bit/s/Hz. Below 1 bit/s/Hz it is relative to the
    rate. The default is 1e-6 for `fast`, but 1e-4 for an active surface, a robust design and the other methods. When an
    input requires a gradient, that of `fast` is 1e-13.
    - `max_iterations`: the default is 1000 for `fast` and `wmmse`, 100 for `mm`, and 200 for the others. If any
    channels reach it or stall, one warning gives their number.
    - `start`: `"relaxed"` (the default of `fast`), `"low_complexity"` (that of the others) or `"random"`. It may also
    be a `Solution` whose groups fit into these, a `Circuit`, or a matrix `(..., M, M)`, which is projected. The result
    is never below a feasible start.
    - `starts`: how many starts to run to the end. By default, a problem with many local optima gets rounds of starts,
    for as long as they gain, and the worse ones are dropped early. With `start`, the default is usually 1.
    - `seed`: the seed of random starts, which all the channels of a batch share.
    - `reduced`: `False` iterates on the full M x M matrix, as the paper does.
    - `max_minorisers` and `max_steps`: the two inner loops of `mm`, both 4 by default. For `wmmse`, `max_steps` counts
    the steps of the surface in one iteration, and is 2.

    `method="random"` gives each realisation a surface of its own, which depends on `seed` and on its place in the
    batch. To solve a batch in parts, pass the place of each part's first realisation as `first`.

    Example:
        >>> channel = tb.Scenario(elements=16).sample(3)
        >>> best = tb.solve(channel, "0dBm", "-101dBm")
        >>> best.rate.shape, best.theta.shape
        (torch.Size([3]), torch.Size([3, 16, 16]))
    """
    call = prepared(
        channel,
        power,
        noise,
        objective=objective,
        architecture=architecture,
        method=method,
        group_size=group_size,
        reciprocal=reciprocal,
        allocation=allocation,
        sharing=sharing,
        progress=progress,
        **options,
    )
    solution = call()
    warn_if_unfinished(solution)
    return solution


def prepared(
    channel: Channel,
    power: Power,
    noise: Power,
    *,
    objective: Objective | None = None,
    architecture: Architecture | None = None,
    method: str | Function = "fast",
    group_size: int | None = None,
    reciprocal: bool = True,
    allocation: str = "waterfilling",
    sharing: str | None = None,
    progress: bool = False,
    **options: Any,
) -> Callable[[], Solution]:
    """Check the arguments of `solve`, and return the call that does the work. That does not warn if it is cut short."""
    channel, objective = posed(check_channel(channel), objective, allocation, sharing)
    architecture = architecture_for(method, architecture, group_size, reciprocal, channel.sounded)
    arguments, start = (channel, power, noise, objective, architecture), options.get("start")
    work: Callable[[bool], Solution]
    if callable(method) and not solver_of(method):
        task = Task(channel, *arguments)
        check_function(method, task, options)
        work = partial(_in_one_piece, partial(by_function, method, task, options))
    elif method == "fixed":
        _check_options("fixed", {"start": None}, options)
        work = partial(_in_one_piece, partial(_fixed, *arguments, start))
    else:
        work = _by_solver(method, *arguments, options)
    inputs, bar = [*matrices_of(channel), power, noise, *objective.inputs(channel)], check_flag(progress, "progress")
    return lambda: _with_refusals(work(bar), method, inputs, start)


def architecture_for(
    method: Any, architecture: Any = None, group_size: Any = None, reciprocal: bool = True, sounded: Any = None
) -> Architecture | None:
    """The one that these arguments of `solve` ask for, or `None` if they leave it open."""
    if architecture is None and group_size is None and method != "fixed":
        solver = solver_of(method)
        group_size = (solver and solver.group_size) or sounded
    return asked_for(architecture, group_size, reciprocal)


def _by_solver(
    method: str | Function,
    channel: Channel,
    power: Power,
    noise: Power,
    objective: Objective,
    architecture: Architecture | None,
    options: dict[str, Any],
) -> Callable[[bool], Solution]:
    start = options.get("start")
    solver = solver_of(method) or SOLVERS[check_choice(method, "method", [*SOLVERS, "fixed"])]
    if callable(method):
        check_keywords(solver.function, options.keys() - {"start"}, solver.name)
    else:
        options = {name: x for name, x in options.items() if name != "tolerance" or x is not None}
        _check_options(method, solver.defaults(), options)
        start = None if isinstance(start, str) else start
    problem = solver.pose(channel, power, noise, objective, architecture or Groups()).to_search(start)
    if reason := solver.refusal(problem):
        able = ", ".join(name for name, other in SOLVERS.items() if not other.refusal(problem))
        raise ValueError(f"method {solver.name!r} {reason}; use {able}")
    if problem.start is None:
        return partial(solver.solve, problem, options)
    # The start counts as a constant, also where it came from an earlier solve of the same inputs.
    nearest = trees.each(Tensor.detach, problem.start)
    if isinstance(start, Scored):
        faults = problem.surfaces.violations(start._surface, parameters=nearest.parameters)
        _warn_if_moved(faults, "so the result may be below the start's own value")
    return partial(solver.solve, replace(problem, start=nearest), options)


def options_of(method: Any) -> list[str]:
    """The names of the options of a shipped method or of a `Solver`."""
    return list(solver.defaults()) if (solver := solver_of(method)) else []


def _check_options(method: str, defaults: dict[str, Any], options: dict[str, Any]) -> None:
    """Check each of the `options` of a shipped method, by the kind of its default."""
    for name, value in options.items():
        if name not in defaults:
            owners = [other for other in SOLVERS if name in options_of(other)]
            known = [*inspect.unwrap(solve).__kwdefaults__, *defaults]
            advice = f"it belongs to {', '.join(owners)}" if owners else suggestion(name, known)
            raise ValueError(f"unknown option {name!r} for method {method!r}; {advice}")
        if name == "start":
            if isinstance(value, str):
                check_choice(value, name, [*STARTS, "random"])
        elif isinstance(defaults[name], bool):
            check_flag(value, name)
        elif isinstance(defaults[name], float):
            check_number(value, name, 0)
        elif not (name == "starts" and value is None):
            check_integer(value, name, 0 if name in ("seed", "first", "max_iterations") else 1)


def _in_one_piece(work: Callable[[], Solution], progress: bool) -> Solution:
    with showing(progress, None, "channel") as finished:
        solution = work()
        finished(solution.rate.numel())
    return solution


def _fixed(
    channel: Channel, power: Power, noise: Power, objective: Objective, architecture: Architecture | None, start: Any
) -> Solution:
    """The method `"fixed"`, which scores the feasible surface nearest to `start`."""
    if start is None or isinstance(start, str):
        raise ValueError("method 'fixed' keeps the surface that is given as start=<a solution or a matrix>")
    problem = Problem.of(channel, power, noise, objective)
    given = problem.start_surface(start)
    problem = problem.among(for_fixed(start, given, architecture, channel))
    surfaces = problem.surfaces
    surface, parameters, _ = surfaces.warm_start(given, getattr(start, "parameters", None))
    if surface is given:
        surface = _regrouped(surface, surfaces)
    else:
        faults = surfaces.violations(given, parameters=parameters)
        _warn_if_moved(faults, "so the rates are not the start's own")
        # A start without a surface stays so.
        on = has_surface(given.leading)
        surface = surface._replace(**{"core" if surface.factor is None else "factor": surface.leading * on})
    surfaces.check_own_conditions(surface)
    # As with every method, only the rates have a gradient, and only if the problem has.
    with torch.set_grad_enabled(problem.needs_gradient or (bool(transforms()) and torch.is_grad_enabled())):
        scored = score_surface(problem, surface.spanning() if problem.samples else surface, origin=start)
    solution = replace(scored.detach(), rate=scored.rate, value=scored.value, user_rates=scored.user_rates)
    if parameters is not None and not surfaces.identifiable:
        solution.parameters = parameters.to(solution.rate).expand(*solution.batch_shape, -1)
    solution.config = solution.config | {"method": "fixed"}
    return solution


def _regrouped(surface: Surface, surfaces: FeasibleSet) -> Surface:
    """Return the same factored surface, as a set of unitary blocks stores it."""
    groups = surfaces.groups
    if not groups.regular:
        return Surface(None, surface.dense().unsqueeze(-3))
    count = groups.size // surface.group_size
    require_memory(count * surface.leading.numel() * COMPLEX_BYTES, f"the start in {groups}")
    V, core = trees.each(lambda x: block_diagonal(x.unflatten(-3, (-1, count))), surface)
    assert V is not None
    if core is None and not surfaces.reciprocal:
        core = identity(V).expand(*V.shape[:-2], -1, -1)
    return Surface(V, core)


def _warn_if_moved(faults: list[str], consequence: str) -> None:
    if faults:
        warn_caller(
            f"the start was moved to the nearest feasible surface, since {'; '.join(faults)}; {consequence}. "
            "tb.assess scores a surface as it is"
        )


def _with_refusals(solution: Solution, method: str | Function, inputs: list[Any], start: Any) -> Solution:
    """Return `solution`, in which a derivative that is not known raises, and so never passes for a constant."""
    given = start._surface if isinstance(start, Scored) else start.entries if isinstance(start, Diagonal) else start
    inputs, starts = _tracked(*inputs), _tracked(*trees.leaves(given))
    constant = not inputs or (method in _CHANNEL_INDEPENDENT and (method != "random" or not solution.amplifies))
    if starts and constant:
        warn_caller(_START)
    if inputs:
        names, ours = ["precoder", "covariance"], isinstance(method, str)
        if not constant:
            names.append("theta")
        if not ours:
            names += ["rate", "value", "user_rates"]
        refuse_derivatives(solution, names, inputs + starts, _OPTIMUM if ours else _FUNCTION)
    return solution


def _tracked(*values: Any) -> list[Tensor]:
    return [x for x in values if isinstance(x, Tensor) and x.requires_grad and torch.is_grad_enabled()]
