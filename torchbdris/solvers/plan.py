"""Which search a problem gets, and with how many starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from torchbdris.architectures.groups import Groups, is_reciprocal
from torchbdris.engine.design import Outcome
from torchbdris.engine.problem import Problem
from torchbdris.objectives.forms import Form, form_of
from torchbdris.solvers.ascent.loop import Schedule
from torchbdris.solvers.discrete import search as discrete
from torchbdris.solvers.starts.parameters import ParameterSearch
from torchbdris.solvers.starts.race import race_for, race_of_parameters
from torchbdris.solvers.starts.search import Search


@dataclass
class Plan:
    """What a method and its caller say about the starts.

    Attributes:
        climb: the method, as a function of an objective, a design and a cull.
        start: the name of the first start, or `None` for the design as it is.
        cold: whether the caller left the start open, so that several may be taken.
        starts: how many the caller asked for, if any.
        crowded_starts: the method's own number where local optima are common; or `None`, if it can race.
    """

    problem: Problem
    climb: Callable[..., Outcome]
    start: str | None
    cold: bool
    starts: int | None
    crowded_starts: int | None
    seed: int
    max_iterations: int

    @property
    def _ours(self) -> bool:
        """Whether the method may be helped by our own ascents. A baseline may not."""
        return self.crowded_starts is None

    def search(self) -> Search | discrete.StateSearch:
        objective, architecture = self.problem.objective, self.problem.architecture
        if architecture.levels() is None:
            return self._continuous(objective, isinstance(architecture, Groups))
        # The search among levels begins at the best continuous phases, which are unitary blocks of one element.
        ideal = replace(self, starts=1 if self.starts == 1 else None)
        relaxed = None if self.start is None else ideal._continuous(objective, True)
        climb, schedule = partial(self.climb, objective), self._schedule(discrete.RACE)
        steps = self.max_iterations * self._ours
        return discrete.StateSearch(climb, objective, relaxed, schedule, self.seed, steps, self._ours)

    def _continuous(self, objective: Form, unitary: bool) -> Search:
        architecture, shape = self.problem.architecture, self.problem.inputs.H.shape[1:]
        if unitary:
            race = race_for(objective, shape, architecture._partition, self.problem.linear)
        else:
            race = race_of_parameters(
                objective, shape, architecture._partition.elements, architecture.power is not None
            )
        simpler = objective.structure.simpler if self.cold and self.starts != 1 and self._ours else (None, None)
        floor, relaxation = (each and self._continuous(form_of(each), unitary) for each in simpler)
        return (Search if unitary else ParameterSearch)(
            partial(self.climb, objective),
            objective,
            self.start,
            self._schedule(race),
            self.seed,
            is_reciprocal(architecture),
            chosen=self.starts is not None,
            floor=floor,
            relaxation=relaxation,
            max_iterations=self.max_iterations * self._ours,
        )

    def _schedule(self, race: Schedule) -> Schedule:
        if self.starts or not self.cold or race[0] == 1:
            return {0: self.starts or 1}
        return race if self.crowded_starts is None else {0: self.crowded_starts}
