"""The methods of `tb.solve`. Each is a `Solver`: a function from a state to a better one, and what it needs around it.

A solver says which problems it serves, which options it has, and from which starts its function runs.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.groups import Groups
from torchbdris.core.link import Link, NonreciprocalLink
from torchbdris.core.loop import Pruning, Schedule
from torchbdris.data.channel import Channel, blank_channel, without_bounces
from torchbdris.data.checks import Power
from torchbdris.data.solution import Solution
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import is_capacity
from torchbdris.objectives.custom import function_name
from torchbdris.solvers.ascent import ascend
from torchbdris.solvers.baselines import STALL, elementwise, mm, phase_sweep, wmmse
from torchbdris.solvers.discrete import STATES_SCHEDULE, DiscreteSearch
from torchbdris.solvers.elements import greedy
from torchbdris.solvers.multistart import LocalSearch, schedule_for, schedule_for_parameters
from torchbdris.solvers.newton import newton, suits_newton
from torchbdris.solvers.parallel import run
from torchbdris.solvers.precoding import MAX_ITERATIONS, best_transmitter, from_warm_start
from torchbdris.solvers.problem import Problem
from torchbdris.solvers.search import ParameterSearch, Search
from torchbdris.solvers.single_precision import in_single_precision, suits_single_precision
from torchbdris.solvers.starts import low_complexity_start, usual_first_layer
from torchbdris.solvers.state import State
from torchbdris.solvers.transmitter import Criterion

# The optimum of an active surface is so flat that the last two digits would take most of the iterations.
_AMPLIFIED_TOLERANCE = 1e-4
# The gradient of a rate is off by about the square root of the gap that the search leaves.
_GRADIENT_TOLERANCE = 1e-13
# Keeps these draws apart from those of a scenario or an estimate with the same seed.
_STREAM = 2**20 + 5

_COUPLED = (
    "cannot serve a coupled channel, except with one fully connected surface on one S, nor links between surfaces. To "
    "ignore a coupling, solve channel.uncoupled() and tb.assess the result"
)


class Solver:
    """A method of your own that improves a `tb.nn.State`. Use it as a decorator on `function(state, **options)`.

    `tb.solve` and `tb.compare` take the result as a method, for any objective and architecture. The function gets the
    state that `tb.nn.start` would give, and returns a later one. Its other arguments are the method's options, beside
    `start`. It is called on parts of the batch, along one axis, without autograd and perhaps from several threads.
    The result has `converged` where a further step promises less than 0.01 bit/s/Hz.

    Example:
        >>> @tb.Solver
        ... def gradient_ascent(state, step=0.5, iterations=20):
        ...     for _ in range(iterations):
        ...         trial = state.moved(step * state.direction())
        ...         state = trial.where(trial.value > state.value, state)
        ...     return state
        >>> tb.solve(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm", method=gradient_ascent, step=0.7).iterations
        tensor([20, 20])
    """

    def __init__(self, function: Callable[..., State], name: str | None = None) -> None:
        if not callable(function):
            raise ValueError(f"tb.Solver takes a function from a state to a state; got {function!r}")
        self.function, self.name = function, name or function_name(function)

    def __repr__(self) -> str:
        return f"Solver({self.name})"

    def __call__(self, state: State, **options: Any) -> State:
        """Apply the function, so that one solver can use another."""
        return self.function(state, **options)

    def defaults(self) -> dict[str, Any]:
        """The options, with their default values."""
        parameters = list(inspect.signature(self.function).parameters.values())[1:]
        return {x.name: x.default for x in parameters if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)} | {
            "start": None
        }

    def group_size(self) -> int | None:
        """The size of the groups where no architecture is given, if the method has one of its own."""
        return None

    def pose(
        self, channel: Channel, power: Power, noise: Power, objective: Objective, architecture: Architecture
    ) -> Problem:
        """The problem as this method takes it."""
        return Problem.of(channel, power, noise, objective, architecture).for_layers()

    def refusal(self, problem: Problem) -> str | None:
        """Why the method cannot serve `problem`, if it cannot."""
        return None

    def solve(self, problem: Problem, options: dict[str, Any], progress: bool) -> Solution:
        """Run the method with the checked `options` of a call."""
        own = {name: x for name, x in options.items() if name != "start"}

        def improve(first: State) -> State:
            state = self.function(usual_first_layer(first), **own)
            if not isinstance(state, State) or state.space is not first.space:
                raise ValueError(
                    f"{self.name} must return a state that follows the one that it got; it returned {state!r}"
                )
            return state.with_record(state.recorded()._replace(converged=ascend(state, STALL, 0).record.converged))

        plain = {name: x for name, x in own.items() if isinstance(x, str | int | float)}
        with torch.no_grad():
            return run(problem, improve, plain | {"method": self.name}, "all", progress=progress)


class Ours(Solver):
    """A shipped method, whose function moves the state's link itself."""

    def defaults(self) -> dict[str, Any]:
        return dict(self.function.__kwdefaults__ or {})

    def pose(
        self, channel: Channel, power: Power, noise: Power, objective: Objective, architecture: Architecture
    ) -> Problem:
        return Problem.of(channel, power, noise, objective, architecture)


class Iterative(Ours):
    """A published iterative method. It runs as it is published: from one start, and without our other ascents."""

    first_start = "low_complexity"

    def defaults(self) -> dict[str, Any]:
        return super().defaults() | {"start": None, "starts": None, "seed": 0, "reduced": True}

    def settings(self, problem: Problem, options: dict[str, Any]) -> dict[str, Any]:
        """The `options`, and the defaults for this problem."""
        return self.defaults() | options

    def local_search(self, settings: dict[str, Any]) -> LocalSearch:
        own = {name: settings[name] for name in super().defaults()}
        return lambda state, prune: self.function(state, **own)

    def schedule(self, usual: Schedule) -> Schedule:
        """The starts where the caller left them open, and where local optima are so common that `usual` would pay."""
        return {0: 1}

    def aids(self, criterion: Criterion) -> tuple[Criterion | None, Criterion | None]:
        """The floor and the relaxation that are solved first."""
        return None, None

    def extra_iterations(self, settings: dict[str, Any]) -> int:
        """The most iterations of each ascent of ours that prepares a start."""
        return 0

    def work(self, problem: Problem) -> int:
        """The entries that an iteration moves for one candidate."""
        return problem.link_entries()

    def solve(self, problem: Problem, options: dict[str, Any], progress: bool) -> Solution:
        settings = self.settings(problem, options)
        problem, warm = problem if settings["reduced"] else replace(problem, reduced=False), problem.start is not None
        name = None if warm else settings["start"] or self.first_start
        search = self._search(problem, settings, name)
        config = {"method": self.name, **settings, "start": name or "warm", "starts": search.schedule[0]}
        config["pruning"] = len(search.schedule) > 1
        solver: Callable[[State], State] = search
        if warm:
            # Giving `starts`, or lowering `max_iterations`, keeps the search at the start.
            free = settings["starts"] is None and self.extra_iterations(settings) >= self.defaults()["max_iterations"]
            afresh = self._search(problem, settings | {"start": None}, self.first_start) if free else None
            solver, search = partial(from_warm_start, search, afresh), afresh or search
        work = search.copies * self.work(problem)
        return run(problem, solver, config, "optimum", starts=search.schedule[0], work=work, progress=progress)

    def _search(self, problem: Problem, settings: dict[str, Any], start: str | None) -> Search | DiscreteSearch:
        surfaces, steps = problem.surfaces, self.extra_iterations(settings)
        if surfaces.levels is None:
            return self._continuous(problem, problem.criterion, settings, start, surfaces.unitary)
        # The search among levels begins at the best continuous phases, which are unitary blocks of one element.
        ideal = settings | {"starts": 1 if settings["starts"] == 1 else None}
        relaxed = None if start is None else self._continuous(problem, problem.criterion, ideal, start, True)
        schedule = self._starts(STATES_SCHEDULE, settings)
        return DiscreteSearch(self.local_search(settings), relaxed, schedule, settings["seed"], steps, self.polishes)

    polishes = False

    def _continuous(
        self, problem: Problem, criterion: Criterion, settings: dict[str, Any], start: str | None, unitary: bool
    ) -> Search:
        shape, groups = (*problem.samples, *problem.size), problem.surfaces.groups
        if unitary:
            usual = schedule_for(criterion, shape, groups, problem.linear)
        else:
            usual = schedule_for_parameters(criterion, shape, groups.elements)
        aids = self.aids(criterion) if settings["start"] is None and settings["starts"] != 1 else (None, None)
        floor, relaxation = (
            None if x is None else self._continuous(problem, x, settings, start, unitary) for x in aids
        )
        return (Search if unitary else ParameterSearch)(
            self.local_search(settings),
            criterion,
            start,
            self._starts(usual, settings),
            seed=settings["seed"],
            reciprocal=problem.surfaces.reciprocal,
            chosen=settings["starts"] is not None,
            floor=floor,
            relaxation=relaxation,
            max_iterations=self.extra_iterations(settings),
        )

    def _starts(self, usual: Schedule, settings: dict[str, Any]) -> Schedule:
        if settings["starts"] or settings["start"] is not None:
            return {0: settings["starts"] or 1}
        return self.schedule(usual)


def fast(state: State, prune: Pruning | None = None, *, tolerance: float = 1e-6, max_iterations: int = 1000) -> State:
    """Ascend with as much curvature as pays, until the next step promises less than `tolerance` bits."""
    link, criterion = state.link, state.transmitter.criterion
    if criterion.is_capacity and suits_newton(link):
        link, record = newton(link, criterion.uniform, tolerance, max_iterations)
        return state.at(link).with_record(record)
    if criterion.is_capacity and suits_single_precision(link, tolerance):
        return in_single_precision(state, tolerance, max_iterations, prune)
    return (ascend if link.step_shape.numel() else greedy)(state, tolerance, max_iterations, prune)


class Fast(Iterative):
    """The default method. It takes many starts where local optima are common, and drops those that fall behind."""

    first_start, polishes = "relaxed", True

    def settings(self, problem: Problem, options: dict[str, Any]) -> dict[str, Any]:
        if problem.needs_gradient:
            return self.defaults() | {"tolerance": _GRADIENT_TOLERANCE} | options
        return self.defaults() | ({"tolerance": _AMPLIFIED_TOLERANCE} if problem.surfaces.amplifiers else {}) | options

    def local_search(self, settings: dict[str, Any]) -> LocalSearch:
        return partial(fast, tolerance=settings["tolerance"], max_iterations=settings["max_iterations"])

    def schedule(self, usual: Schedule) -> Schedule:
        return usual

    def aids(self, criterion: Criterion) -> tuple[Criterion | None, Criterion | None]:
        return criterion.simpler(), criterion.relaxed()

    def extra_iterations(self, settings: dict[str, Any]) -> int:
        return settings["max_iterations"]


class WMMSE(Iterative):
    def refusal(self, problem: Problem) -> str | None:
        return sum_rate_refusal(problem)


def sum_rate_refusal(problem: Problem) -> str | None:
    """Why WMMSE cannot serve `problem`, if it cannot."""
    if problem.objective.weighted_sum_rate(*problem.size, problem.channel.device) is not None:
        return None
    return (
        "maximises a weighted sum rate, with linear precoding and one budget for each transmitter, and cannot serve "
        f"{problem.objective}"
    )


def _groups_refusal(problem: Problem) -> str | None:
    """Why a method that moves symmetric, lossless blocks cannot serve `problem`, if it cannot."""
    if not problem.surfaces.unitary:
        return f"moves lossless groups only, and cannot serve {problem.surfaces.architecture}"
    return None if problem.surfaces.reciprocal else "makes symmetric surfaces only, and cannot serve reciprocal=False"


class ForCapacity(Iterative):
    """A published method for the capacity of symmetric, lossless groups."""

    def refusal(self, problem: Problem) -> str | None:
        other = (
            None
            if is_capacity(problem.objective)
            else f"maximises the capacity only, and cannot serve {problem.objective}"
        )
        return _groups_refusal(problem) or other


class Sweep(ForCapacity):
    """One that sweeps over phases, and so needs an `Heq` that is linear in `Θ`."""

    def refusal(self, problem: Problem) -> str | None:
        return super().refusal(problem) or (None if problem.linear else _COUPLED)


class Elementwise(Sweep):
    def group_size(self) -> int:
        return 1

    def refusal(self, problem: Problem) -> str | None:
        surfaces = problem.surfaces
        if surfaces.unitary and surfaces.groups.size > 1:
            return f"makes diagonal surfaces only, so it cannot serve {surfaces.groups}"
        return super().refusal(problem)

    def work(self, problem: Problem) -> int:
        """It moves one element at a time, in calls so small that threads pay only for a large batch."""
        return 4 * problem.channels.antennas


class ClosedForm(Ours):
    """A method whose function gives the surface at once. The best precoder for that follows."""

    def solve(self, problem: Problem, options: dict[str, Any], progress: bool) -> Solution:
        def with_precoder(state: State) -> State:
            state = state if problem.surfaces.reciprocal else state.at(NonreciprocalLink.of(state.link))
            return best_transmitter(self.function(state, **options))

        limit = {} if problem.criterion.is_capacity else {"max_iterations": MAX_ITERATIONS}  # That of the precoder.
        return run(
            problem,
            with_precoder,
            {"method": self.name} | limit | self.defaults() | options,
            "surface",
            progress=progress,
        )


def low_complexity(state: State) -> State:
    """Fang and Mao's surface (IEEE Commun. Lett. 2024): the feasible one nearest to `FᴴHG`."""
    return state.at(low_complexity_start(state.link))


class LowComplexity(ClosedForm):
    def refusal(self, problem: Problem) -> str | None:
        return _groups_refusal(problem) or (None if problem.linear else _COUPLED)


def random_surface(state: State, *, seed: int = 0, first: int = 0) -> State:
    """A random surface of the architecture for each realisation, which depends on its number and `seed` alone.

    The numbers count from `first`. For groups, the surface is uniformly distributed.
    """
    problem = state.space.problem
    own = problem.channel.batch_shape[: len(problem.channel.batch_shape) - len(problem.samples)]
    numbers = np.broadcast_to(np.arange(own.numel()).reshape(own), problem.batch).ravel()[state.space.rows]
    return state.at(state.link.random(*((seed, _STREAM, first + number) for number in numbers.tolist())))


class RandomSurface(ClosedForm):
    def group_size(self) -> int:
        return 1

    def pose(
        self, channel: Channel, power: Power, noise: Power, objective: Objective, architecture: Architecture
    ) -> Problem:
        """A surface that is random in the reduced space, or behind the reduction of a coupling, would know the channel."""
        return replace(super().pose(channel, power, noise, objective, architecture), reduced=False, decoupled=False)


def no_surface(state: State) -> State:
    """Set `Θ = 0`, which leaves the direct link alone."""
    return state.at(Link(state.link.direct, torch.zeros_like(state.link.ports.detach())))


class NoSurface(ClosedForm):
    def group_size(self) -> int:
        return 1

    def pose(
        self, channel: Channel, power: Power, noise: Power, objective: Objective, architecture: Architecture
    ) -> Problem:
        """The architecture must fit the elements, although nothing of it is left to reflect or to couple."""
        architecture.bind(blank_channel(channel.surfaces))
        return super().pose(without_bounces(channel), power, noise, objective, Groups(1))


SOLVERS: dict[str, Solver] = {
    "fast": Fast(fast),
    "mm": ForCapacity(mm),
    "phase_sweep": Sweep(phase_sweep),
    "elementwise": Elementwise(elementwise),
    "wmmse": WMMSE(wmmse),
    "low_complexity": LowComplexity(low_complexity),
    "random": RandomSurface(random_surface, "random"),
    "none": NoSurface(no_surface, "none"),
}


def solver_of(method: Any) -> Solver | None:
    """The solver that a name or a `Solver` stands for, also within a `functools.partial`. A function is none."""
    if isinstance(method, partial) and isinstance(method.func, Solver):
        return Solver(partial(method.func.function, **method.keywords), method.func.name)
    return SOLVERS.get(method) if isinstance(method, str) else method if isinstance(method, Solver) else None
