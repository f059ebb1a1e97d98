"""Our methods, trained models and users' functions behind one call, which times and scores them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import described, or_default
from torchbdris.data.channel import Channel
from torchbdris.data.checks import suggestion
from torchbdris.data.solution import Scored, Solution
from torchbdris.engine.problem import pose
from torchbdris.engine.timing import fastest, timed
from torchbdris.nn.checkpoint import load_model
from torchbdris.nn.unrolled import UnrolledSolver
from torchbdris.objectives import Objective
from torchbdris.objectives.choice import chosen
from torchbdris.scenarios.estimation import model_aware_estimate
from torchbdris.solvers.methods.function import call_function, check_function
from torchbdris.solvers.solve import architecture_for, options_of, prepared, refusal, solve_quietly
from torchbdris.solvers.task import Function, Task, forward_of, keywords_for, name_of, open_keywords
from torchbdris.studies.models import observed, scored
from torchbdris.studies.pilots import BEST_PATTERN, BILINEAR, PILOT_METHODS, RICIAN, from_pilots, precoder_pilots_for

# The default method, on an estimate that `model_aware_estimate` has cleaned.
MODEL_AWARE = "model_aware"
# The methods that are the default one, on an estimate.
ON_AN_ESTIMATE = (BILINEAR, RICIAN, MODEL_AWARE)
_MODEL_OPTIONS = ("architecture", "group_size", "allocation", "reciprocal", "error")


class Solver:
    """The options of `tb.solve`. A `model` may stand for the `method`: a module, a function, a name or a path.

    It does not warn of channels that run out of iterations, so that its caller can do so once. With `any_symmetry`, a
    model may return a surface that is not symmetric, as a function always may.
    """

    def __init__(
        self, options: Mapping[str, Any], device: torch.device, classes: Iterable[Any] = (), any_symmetry: bool = False
    ) -> None:
        self._options = dict(options)
        self.architecture = architecture_in(self._options)
        self.method = method = method_in(self._options, device, classes)
        self._allocation = self._options.pop("allocation", "waterfilling")
        self._first = self._options.get("first", 0)
        self._any_symmetry = callable(method) and (any_symmetry or not isinstance(method, nn.Module))
        if isinstance(method, nn.Module):
            known = [*_MODEL_OPTIONS, *open_keywords(forward_of(method)) * (not isinstance(method, UnrolledSolver))]
            for name in self._options.keys() - known:
                raise ValueError(f"unknown option {name!r} for a trained model; {suggestion(name, known)}")

    def __call__(self, task: Task, first: int = 0) -> Solution:
        """Solve a part of a larger batch, in which `first` surfaces come before it."""
        if isinstance(self.method, str) and "first" in options_of(self.method):
            self._options["first"] = self._first + first
        return self.measure(task)[0]

    def check(self, task: Task) -> None:
        """Raise what can be known to be wrong before any work. A user's function is not called."""
        task, options = self._posed(task)
        if callable(self.method):
            check_function(self.method, task, options)
        elif self.method != BEST_PATTERN:
            estimates = self.method in ON_AN_ESTIMATE
            ignored = {"progress", *["rice_factor"] * estimates}
            prepared("fast" if estimates else self.method, task, {k: x for k, x in options.items() if k not in ignored})

    @torch.no_grad()
    def measure(self, task: Task, budget: float = 0.0) -> tuple[Solution, float]:
        """What the method achieves on the true channel, and its shortest time within `budget` seconds of repeats."""
        (task, options), method, device = self._posed(task), self.method, task.truth.device
        seen = observed(task, method if isinstance(method, nn.Module) else None)
        if callable(method):
            output, seconds = fastest(partial(self._reply, task, seen, options), budget)
        else:
            output, seconds = timed(partial(self._solve, task, seen, options), device, budget)
            if task.is_exact and task.error is None:
                return output, seconds
        model = method if callable(method) else None
        solution, scoring = timed(partial(scored, output, task, seen, model, self._any_symmetry), device)
        if model is not None:
            name = type(model).__name__ if isinstance(model, nn.Module) else name_of(model)
            solution.config = {"model": name} | solution.config
        # The search for a missing precoder is part of the work. Without one, scoring is mostly our own checks.
        computed = solution.config.get("transmitter") == "searched" or not task.is_exact
        searched = computed and not isinstance(output, Scored | tuple)
        return solution, seconds + scoring * bool(searched or task.precoder_pilots)

    def _reply(self, task: Task, seen: Any, options: dict[str, Any]) -> tuple[Any, float]:
        assert callable(self.method)
        reply = call_function(self.method, task, seen, options)
        return reply.output, reply.seconds

    def _posed(self, task: Task) -> tuple[Task, dict[str, Any]]:
        """The task with this solver's settings, and the method's own options."""
        if self.method in PILOT_METHODS and task.pilots is None:
            raise ValueError(f"the method {self.method} works on pilots, so it needs their number, as in pilots=16")
        options, objective = dict(self._options), chosen(task.objective, self._allocation)
        error = options.pop("error", task.error) if callable(self.method) or self.method == MODEL_AWARE else task.error
        kept = precoder_pilots_for(self.method, task)
        task = replace(task, architecture=self.architecture, objective=objective, error=error, precoder_pilots=kept)
        if callable(self.method) and self._allocation == "uniform":
            options |= keywords_for(self.method, task, allocation="uniform")
        return task, options

    def _solve(self, task: Task, seen: Any, options: dict[str, Any]) -> Solution:
        options = options | {"method": self.method, "architecture": self.architecture}
        if task.pilots is not None:
            return from_pilots(seen, task.power, task.noise, task.objective, **options)
        if self.method == MODEL_AWARE:
            error, rice_factor = 0 if task.error is None else task.error, options.pop("rice_factor", 3.0)
            seen, options["method"] = model_aware_estimate(seen, error, rice_factor=rice_factor), "fast"
        return solve_quietly(seen, task.power, task.noise, objective=task.objective, **options)


def method_in(options: dict[str, Any], device: torch.device, classes: Iterable[Any] = ()) -> str | Function:
    """Takes the `method` or the `model` out of a solver's `options`. A model that is named is loaded onto `device`."""
    if "model" not in options:
        return options.pop("method", "fast")
    if "method" in options:
        raise ValueError("unknown option 'method' for a trained model; give either a method or a model")
    model = options.pop("model")
    return model if callable(model) else load_model(str(model), classes=classes).to(device)


def architecture_in(options: dict[str, Any]) -> Architecture | None:
    """Takes the architecture out of a solver's `options`: an instance, a description, or the short forms."""
    given = options.pop("architecture", None)
    given = described(given) if isinstance(given, dict | str) else given
    return architecture_for(
        options.get("method"), given, options.pop("group_size", None), options.pop("reciprocal", True)
    )


def serves(method: str, objective: Objective, architecture: Architecture | None, channel: Channel) -> bool:
    """Whether a method can solve this problem, and so belongs among the defaults."""
    name = "fast" if method in PILOT_METHODS else method
    problem = pose(channel, 1.0, 1.0, or_default(architecture_for(name, architecture), channel), objective)
    return refusal(name, problem.architecture, problem.objective, problem.linear) is None
