"""The function `solve`, and the table of methods behind it."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import asked_for, or_default
from torchbdris.architectures.groups import Groups, is_reciprocal
from torchbdris.core import trees
from torchbdris.core.link import NonreciprocalLink
from torchbdris.data.channel import Channel, check_channel, without_bounces
from torchbdris.data.checks import (
    Array,
    Power,
    check_choice,
    check_flag,
    check_integer,
    check_number,
    suggestion,
)
from torchbdris.data.solution import Scored, Solution
from torchbdris.engine.design import Design, Outcome
from torchbdris.engine.problem import Problem, pose
from torchbdris.engine.progress import showing
from torchbdris.engine.run import Optimise, checked_unitary, run
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import is_capacity
from torchbdris.objectives.formulations import Formulation, formulate
from torchbdris.objectives.networks import is_sum_rate
from torchbdris.objectives.systems import posed
from torchbdris.solvers.answers import surfaces_of
from torchbdris.solvers.ascent.loop import Pruning
from torchbdris.solvers.convergence import warning_if_unfinished
from torchbdris.solvers.gradients import with_refusals
from torchbdris.solvers.methods.closed_forms import low_complexity, no_surface, random_surface
from torchbdris.solvers.methods.elementwise import elementwise
from torchbdris.solvers.methods.fast import fast
from torchbdris.solvers.methods.fixed import on_fixed_surface
from torchbdris.solvers.methods.function import by_function, check_function
from torchbdris.solvers.methods.mm import mm
from torchbdris.solvers.methods.phase_sweep import phase_sweep
from torchbdris.solvers.methods.wmmse import wmmse
from torchbdris.solvers.plan import Plan
from torchbdris.solvers.starts.surfaces import STARTS
from torchbdris.solvers.starts.warm import from_warm_start, warn_if_moved
from torchbdris.solvers.task import Function, Task
from torchbdris.solvers.transmitter import MAX_ITERATIONS, best_transmitter


class Method(NamedTuple):
    """A function whose keyword-only arguments are the method's options.

    Attributes:
        start: the default start of an iterative method.
        default_starts: its default number of starts where local optima are common, unless it is general, and prunes.
        diagonal: whether its surface is diagonal, or if it is `universal`, diagonal by default.
        gradient_tolerance: the default tolerance when the rate will be differentiated. Its gradient is off by about
            the square root of the gap that the method leaves.
        linear: whether it relies on `Heq` being linear in `Θ`, which under a coupling holds only after the reduction.
        kind: `"capacity"` for `function(link, uniform) -> Outcome`, which serves that objective alone. The others serve
            any: `"general"` for `function(design, objective, prune) -> Outcome`, and `"surface"` for
            `function(link) -> Link`, after which the transmitter is optimised.
        universal: whether it serves every architecture. Otherwise it needs `Groups`, and unless it is general,
            symmetric ones.
        baseline: whether a general method runs as it is published, from one start and without our other ascents.
        sums_only: whether it serves only a weighted sum rate under linear precoding.
    """

    function: Callable[..., Any]
    start: str | None = None
    default_starts: int = 1
    diagonal: bool = False
    gradient_tolerance: float | None = None
    kind: Literal["capacity", "general", "surface"] = "capacity"
    linear: bool = False
    universal: bool = False
    baseline: bool = False
    sums_only: bool = False


METHODS = {
    "fast": Method(fast, start="relaxed", gradient_tolerance=1e-13, kind="general", universal=True),
    "mm": Method(mm, start="low_complexity"),
    "phase_sweep": Method(phase_sweep, start="low_complexity", linear=True),
    "elementwise": Method(elementwise, start="low_complexity", diagonal=True, linear=True),
    "wmmse": Method(wmmse, start="low_complexity", kind="general", universal=True, baseline=True, sums_only=True),
    "low_complexity": Method(low_complexity, kind="surface", linear=True),
    "random": Method(random_surface, diagonal=True, kind="surface", universal=True),
    "none": Method(no_surface, diagonal=True, kind="surface", universal=True),
}
# The optimum of an active surface is so flat that the last two digits would take most of the iterations.
_AMPLIFIED_TOLERANCE = 1e-4
_ITERATIVE_OPTIONS = {"start": None, "starts": None, "seed": 0, "reduced": True}


@warning_if_unfinished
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
            may also be your own `method(channel, power, noise)`. A function gets one channel at a time, unless it is
            wrapped in `tb.batched`, and a module gets the batch.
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
    rate. The default is 1e-6 for `fast` on a passive surface, and otherwise 1e-4. When an input requires a gradient,
    that of `fast` is 1e-13.
    - `max_iterations`: the default is 1000 for `fast` and `wmmse`, 100 for `mm`, and 200 for the others. If any
    channels reach it, one warning gives their number.
    - `start`: `"relaxed"` (the default of `fast`), `"low_complexity"` (that of the others) or `"random"`. It may also
    be a `Solution` whose groups fit into these, a `Circuit`, or a matrix `(..., M, M)`, which is projected. The result
    is never below a feasible start.
    - `starts`: how many starts to run to the end. By default, a problem with many local optima gets several starts, and
    the worse ones are dropped early. With `start`, the default is usually 1.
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
    channel, objective = posed(check_channel(channel), objective, allocation, sharing)
    if architecture is None and group_size is None and method != "fixed" and not is_diagonal(method):
        group_size = channel.sounded  # type: ignore[assignment]
    architecture = architecture_for(method, architecture, group_size, reciprocal)
    task = Task(channel, channel, power, noise, objective, architecture)
    solution = prepared(method, task, options, check_flag(progress, "progress"))()
    return with_refusals(solution, task, method, options.get("start"))


def prepared(
    method: str | Function, task: Task, options: dict[str, Any], progress: bool = False
) -> Callable[[], Solution]:
    """Check the settings of a solve, and return the call that does the work."""
    if callable(method):
        check_function(method, task, options)
        return partial(_at_once, partial(by_function, method, task, options), {}, progress)
    channel, power, noise, architecture = task.seen, task.power, task.noise, task.architecture
    objective = formulate(task.objective)
    uniform = getattr(objective, "uniform", False)
    config: dict[str, Any] = {"method": method, "allocation": "uniform" if uniform else "waterfilling"}
    if check_choice(method, "method", [*METHODS, "fixed"]) == "fixed":
        given = _settings(method, {"start": None}, options)["start"]
        work = partial(on_fixed_surface, channel, power, noise, given, objective, architecture)
        return partial(_at_once, work, config, progress)
    entry, architecture = METHODS[method], or_default(architecture, channel)
    settings = _settings(method, _defaults(entry), options)
    if entry.function is no_surface:
        architecture._for(channel.surfaces)  # It must fit, although nothing of it is left to reflect or to couple.
        channel, architecture = without_bounces(channel), Groups(1)
    start: str | Scored | Array | None = settings.pop("start", None)
    problem = pose(channel, power, noise, architecture, objective, None if isinstance(start, str) else start)
    # The start counts as a constant, also where it came from an earlier solve of the same inputs.
    problem.inputs = problem.inputs._replace(start=trees.each(Tensor.detach, problem.inputs.start))
    if reason := refusal(method, problem.architecture, problem.objective, problem.linear):
        raise ValueError(reason)
    if entry.start is None:
        return partial(_closed_form, entry, problem, surfaces_of(channel, objective.shared), settings, config, progress)
    if architecture.power is not None and "tolerance" not in options:
        settings["tolerance"] = _AMPLIFIED_TOLERANCE
    if entry.gradient_tolerance and "tolerance" not in options and problem.needs_gradient:
        settings["tolerance"] = entry.gradient_tolerance
    return partial(_iterative, entry, problem, start, settings, config, progress)


def _at_once(work: Callable[[], Solution], config: dict[str, Any], progress: bool) -> Solution:
    with showing(progress, None, "channel") as finished:
        solution = work()
        finished(solution.rate.numel())
    solution.config |= config
    return solution


def _trusted(entry: Method, optimise: Callable[..., Outcome]) -> Callable[..., Outcome]:
    ours = str(getattr(entry.function, "__module__", "")).startswith(__package__)
    return optimise if ours else checked_unitary(optimise)


def _closed_form(
    entry: Method,
    problem: Problem,
    batch: tuple[int, ...],
    settings: dict[str, Any],
    config: dict[str, Any],
    progress: bool,
) -> Solution:
    """Run a method that does not iterate on the surface. `batch` counts the channel's realisations alone."""

    def optimise(design: Design, *numbers: Tensor) -> Outcome:
        link = design.link if is_reciprocal(problem.architecture) else NonreciprocalLink.of(design.link)
        return best_transmitter(design._replace(link=entry.function(link, *numbers, **settings)), problem.objective)

    options: dict[str, Any] = {"progress": progress}
    if entry.function is random_surface:
        # A surface that is random in the reduced space, or behind the reduction of a coupling, would know the channel.
        problem = dataclasses.replace(problem, linear=problem.inputs.coupling is None)
        numbers = torch.arange(math.prod(batch), device="cpu").view(batch).expand(problem.batch)
        options |= {"unreduced": True, "arguments": (numbers.flatten(),)}
    limit = {} if is_capacity(problem.objective) else {"max_iterations": MAX_ITERATIONS}  # That of the transmitter.
    return run(problem, _trusted(entry, optimise), config | limit | settings, "surface", **options)


def _iterative(
    entry: Method, problem: Problem, start: Any, settings: dict[str, Any], config: dict[str, Any], progress: bool
) -> Solution:
    if isinstance(start, Scored):
        warn_if_moved(start._surface, problem.architecture, "so the result may be below the start's own value")
    starts, seed, reduced = (settings.pop(key) for key in ("starts", "seed", "reduced"))
    name = entry.start if start is None else start if isinstance(start, str) else None
    general = entry.kind == "general"

    def local_search(objective: Any, design: Design, prune: Pruning | None = None) -> Outcome:
        return entry.function(
            *((design, objective, prune) if general else (design.link, objective.uniform)), **settings
        )

    prunes = general and not entry.baseline
    default_count, limit = None if prunes else entry.default_starts, settings.get("max_iterations", 0)
    plan = Plan(problem, _trusted(entry, local_search), name, start is None, starts, default_count, seed, limit)
    search = plan.search()
    config |= settings | {"starts": search.schedule[0], "seed": seed, "reduced": reduced}
    config |= {"start": name or "warm", "pruning": len(search.schedule) > 1}
    optimise: Optimise = search
    if name is None:
        free = prunes and starts is None and settings["max_iterations"] >= _defaults(entry)["max_iterations"]
        afresh = dataclasses.replace(plan, start=entry.start, cold=True).search() if free else None
        optimise, search = partial(from_warm_start, search, afresh, problem.objective), afresh or search
    sizes: dict[str, Any] = {"copies": search.copies, "starts": search.schedule[0], "one_by_one": entry.diagonal}
    return run(problem, optimise, config, "optimum", **sizes, unreduced=not reduced, progress=progress)


# For callers that cut a solve short on purpose, or that warn once for many calls.
solve_quietly: Callable[..., Solution] = inspect.unwrap(solve)


def is_diagonal(method: Any) -> bool:
    """Whether the method's surface is diagonal where no architecture is given."""
    return isinstance(method, str) and method in METHODS and METHODS[method].diagonal


def architecture_for(
    method: Any, architecture: Any = None, group_size: Any = None, reciprocal: bool = True
) -> Architecture | None:
    """The one that these arguments of `solve` ask for, or `None` if they leave it open."""
    usual = architecture is None and group_size is None and is_diagonal(method)
    return asked_for(architecture, 1 if usual else group_size, reciprocal)


def refusal(method: str, architecture: Architecture, objective: Formulation, linear: bool) -> str | None:
    """Why `method` cannot serve a fitted `architecture` and an objective, if it cannot."""
    entry = METHODS[method]
    if not (entry.universal or isinstance(architecture, Groups)):
        able = ", ".join(name for name, each in METHODS.items() if each.universal and not each.sums_only)
        return f"method {method!r} moves lossless groups only, and cannot serve {architecture}; use {able}"
    if entry.diagonal and not entry.universal and architecture._partition.size > 1:
        return f"method {method!r} makes diagonal surfaces only, so it cannot serve {architecture._partition}; use fast"
    if entry.kind == "capacity" and not is_capacity(objective):
        return f"method {method!r} maximises the capacity only, and cannot serve {objective}; use {_able(objective)}"
    if entry.sums_only and not is_sum_rate(objective.original):
        return (
            f"method {method!r} maximises a weighted sum rate, with linear precoding and one budget for each "
            f"transmitter, and cannot serve {objective}; use {_able(objective)}"
        )
    if not (is_reciprocal(architecture) or entry.universal or entry.kind == "general"):
        return f"method {method!r} makes symmetric surfaces only; reciprocal=False needs method 'fast'"
    if entry.linear and not linear:
        return (
            f"method {method!r} cannot serve a coupled channel, except with one fully connected surface on one S, nor "
            "links between surfaces. Use method 'fast'; or to ignore a coupling, solve channel.uncoupled() and "
            "tb.assess the result"
        )
    return None


def _able(objective: Formulation) -> str:
    sums = is_sum_rate(objective.original)
    return ", ".join(name for name, each in METHODS.items() if each.kind != "capacity" and (sums or not each.sums_only))


def options_of(method: str) -> list[str]:
    return list(_defaults(METHODS[method])) if method in METHODS else []


def _defaults(entry: Method) -> dict[str, Any]:
    return (entry.function.__kwdefaults__ or {}) | (_ITERATIVE_OPTIONS if entry.start else {})


def _settings(method: str, defaults: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """The method's defaults, with the checked `options` on top."""
    for name, value in options.items():
        if name not in defaults:
            owners = [other for other, each in METHODS.items() if name in _defaults(each)]
            known = [*(solve_quietly.__kwdefaults__ or ()), *defaults]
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
    return defaults | options
