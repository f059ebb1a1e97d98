"""Which search a problem gets, and with how many starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from torchbdris.architectures.groups import Groups, is_reciprocal
from torchbdris.engine.design import Outcome
from torchbdris.engine.problem import Problem
from torchbdris.objectives.formulations import Formulation, formulate
from torchbdris.solvers.ascent.loop import Schedule
from torchbdris.solvers.discrete import search as discrete
from torchbdris.solvers.starts.multistart import schedule_for, schedule_for_parameters
from torchbdris.solvers.starts.parameters import ParameterSearch
from torchbdris.solvers.starts.search import Search


@dataclass
class Plan:
    """What a method and its caller say about the starts.

    Attributes:
        local_search: the method, as a function of an objective, a design and a pruning rule.
        start: the name of the first start, or `None` for the design as it is.
        cold: whether the caller left the start open, so that several may be taken.
        starts: how many the caller asked for, if any.
        default_starts: the method's own number where local optima are common; or `None`, if it can prune.
    """

    problem: Problem
    local_search: Callable[..., Outcome]
    start: str | None
    cold: bool
    starts: int | None
    default_starts: int | None
    seed: int
    max_iterations: int

    @property
    def _ours(self) -> bool:
        """Whether the method may be helped by our own ascents. A baseline may not."""
        return self.default_starts is None

    def search(self) -> Search | discrete.StateSearch:
        objective, architecture = self.problem.objective, self.problem.architecture
        if architecture.levels() is None:
            return self._continuous(objective, isinstance(architecture, Groups))
        # The search among levels begins at the best continuous phases, which are unitary blocks of one element.
        ideal = replace(self, starts=1 if self.starts == 1 else None)
        relaxed = None if self.start is None else ideal._continuous(objective, True)
        local_search, schedule = partial(self.local_search, objective), self._schedule(discrete.SCHEDULE)
        steps = self.max_iterations * self._ours
        return discrete.StateSearch(local_search, objective, relaxed, schedule, self.seed, steps, self._ours)

    def _continuous(self, objective: Formulation, unitary: bool) -> Search:
        architecture, shape = self.problem.architecture, self.problem.inputs.H.shape[1:]
        if unitary:
            schedule = schedule_for(objective, shape, architecture._partition, self.problem.linear)
        else:
            schedule = schedule_for_parameters(
                objective, shape, architecture._partition.elements, architecture.power is not None
            )
        simpler = objective.structure.simpler if self.cold and self.starts != 1 and self._ours else (None, None)
        floor, relaxation = (each and self._continuous(formulate(each), unitary) for each in simpler)
        return (Search if unitary else ParameterSearch)(
            partial(self.local_search, objective),
            objective,
            self.start,
            self._schedule(schedule),
            self.seed,
            is_reciprocal(architecture),
            chosen=self.starts is not None,
            floor=floor,
            relaxation=relaxation,
            max_iterations=self.max_iterations * self._ours,
        )

    def _schedule(self, schedule: Schedule) -> Schedule:
        if self.starts or not self.cold or schedule[0] == 1:
            return {0: self.starts or 1}
        return schedule if self.default_starts is None else {0: self.default_starts}
