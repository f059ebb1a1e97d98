"""Methods and trained models behind one call, and the users of a scenario as those of an objective."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import described
from torchbdris.architectures.groups import Groups
from torchbdris.data.channel import Channel, reversed_link
from torchbdris.data.checks import Power, suggestion
from torchbdris.data.solution import Solution
from torchbdris.engine.problem import pose
from torchbdris.io.channels import Recorded
from torchbdris.nn.checkpoint import load_model
from torchbdris.objectives import Capacity, Downlink, Objective, Uplink
from torchbdris.objectives.base import innermost
from torchbdris.objectives.choice import with_allocation, with_transmitters, with_users
from torchbdris.objectives.forms import form_of
from torchbdris.objectives.overrides import is_ours
from torchbdris.scenarios.estimation import model_aware_estimate
from torchbdris.scenarios.scenario import Scenario, has_user_count
from torchbdris.solvers.solve import architecture_for, refusal, solve_quietly
from torchbdris.studies.models import Task, judged, keywords_for
from torchbdris.studies.own import Own
from torchbdris.studies.pilots import PILOT_METHODS, from_pilots

# The default method, on an estimate that `model_aware_estimate` has cleaned.
MODEL_AWARE = "model_aware"
_MODEL_OPTIONS = ("architecture", "group_size", "allocation", "reciprocal", "error")


class Solver:
    """A method, with the options of `tb.solve`; or a `model`, with `_MODEL_OPTIONS`: a name, a path or `Own`.

    It does not warn of channels that run out of iterations, so that its caller can do so once.
    """

    def __init__(self, options: Mapping[str, Any], device: torch.device, classes: Iterable[Any] = ()) -> None:
        self._options, self._model = dict(options), None
        self.architecture = architecture_in(self._options)
        if "model" in options:
            source = self._options.pop("model")
            model = source.built if isinstance(source, Own) else load_model(str(source), classes=classes)
            self._model = model.to(device).eval().requires_grad_(False)
            for name in self._options.keys() - _MODEL_OPTIONS:
                raise ValueError(f"unknown option {name!r} for a trained model; {suggestion(name, _MODEL_OPTIONS)}")
            if not (isinstance(source, Own) or getattr(self.architecture, "reciprocal", True)):
                raise ValueError("a trained model makes symmetric surfaces only; reciprocal=false needs method 'fast'")

    def __call__(self, task: Task) -> Solution:
        return self.scored(task, self.run(task, *self.arguments(task)))

    def arguments(self, task: Task) -> tuple[Any, ...]:
        task, method = self._told(task), self._options.get("method")
        if method in PILOT_METHODS and task.pilots is None:
            raise ValueError(f"the method {method} works on pilots, so it needs their number, as in pilots=16")
        return task.arguments(self._model)

    @torch.no_grad()
    def run(self, task: Task, channel: Any, power: Power, noise: float) -> Any:
        """The work that is timed."""
        options = dict(self._options)
        if self._model is not None:
            uniform = {"allocation": "uniform"} if options.get("allocation") == "uniform" else {}
            return self._model(channel, power, noise, **keywords_for(self._model, self._told(task), **uniform))
        if task.pilots is not None:
            return from_pilots(channel, power, noise, task.objective, architecture=self.architecture, **options)
        if options.get("method") == MODEL_AWARE:
            error, rice_factor = 0 if task.error is None else task.error, options.pop("rice_factor", 3.0)
            channel, options["method"] = model_aware_estimate(channel, error, rice_factor=rice_factor), "fast"
        return solve_quietly(channel, power, noise, objective=task.objective, architecture=self.architecture, **options)

    @torch.no_grad()
    def scored(self, task: Task, output: Any) -> Solution:
        """What the `output` of `run` achieves on the true channel."""
        if self._model is None:
            return output if task.is_exact and task.error is None else judged(output, self._told(task))
        objective = with_allocation(task.objective, self._options.get("allocation", "waterfilling"))
        solution = judged(output, self._told(task)._replace(objective=objective), self._model)
        solution.config = {"model": type(self._model).__name__} | solution.config
        return solution

    def _told(self, task: Task) -> Task:
        return task._replace(architecture=self.architecture, error=self._options.get("error", task.error))


def architecture_in(options: dict[str, Any]) -> Architecture | None:
    """Takes the architecture out of a solver's `options`: an instance, a description, `Own`, or the short forms."""
    given = options.pop("architecture", None)
    given = given.built if isinstance(given, Own) else described(given) if isinstance(given, dict | str) else given
    return architecture_for(
        options.get("method"), given, options.pop("group_size", None), options.pop("reciprocal", True)
    )


def matched(objective: Objective, scenario: Scenario) -> tuple[Objective, Scenario]:
    """A scenario's users and transmitters become those of an objective that lists none. For `Uplink`, users transmit.

    Where the scenario was given no count of users, the objective keeps its own: by default, one for each antenna.
    """
    if objective.shared and scenario.subcarriers is None:
        raise ValueError(f"{objective} shares a surface among subcarriers, so it needs scenario.subcarriers")
    inner = innermost(objective)
    if scenario.tx_positions and isinstance(inner, Downlink) and not scenario.uplink:
        objective = with_transmitters(objective, [scenario.tx_antennas] * len(scenario.tx_positions))
    if not has_user_count(scenario) or (scenario.users == 1 and getattr(inner, "users", None)):
        return objective, scenario
    scenario._check_size(1)
    users = [scenario.rx_antennas] * scenario.users
    if isinstance(inner, Uplink):
        return with_users(objective, users), dataclasses.replace(scenario, uplink=True)
    return with_users(objective, users) if isinstance(inner, Downlink) and not scenario.uplink else objective, scenario


def matched_file(objective: Objective, file: Recorded) -> tuple[Objective, Recorded]:
    """Likewise. If the file's users are at the other end than the objective's, the link is reversed."""
    if objective.shared and not file.channel.batch_shape:
        raise ValueError(f"{objective} serves the file's last batch axis with one surface, but it holds one channel")
    inner = innermost(objective)
    if file.transmitters and isinstance(inner, Downlink):
        objective = with_transmitters(objective, file.transmitters)
    users = file.users
    if users is None or not isinstance(inner, Downlink | Uplink) or inner.users:
        return objective, file
    if isinstance(inner, Uplink) != file.uplink:
        file = file._replace(channel=reversed_link(file.channel), uplink=not file.uplink)
    return with_users(objective, users), file


def check_bounded(objective: Objective) -> None:
    """The capacity bounds the sum rate of receivers that cannot cooperate too, however their rates are valued."""
    structure = form_of(objective).structure
    ours = isinstance(objective, Capacity | Downlink) and is_ours(objective, "user_rates", "feasible")
    if not ours or structure.constrained or structure.interfering or structure.power:
        raise ValueError(
            f"the upper bound is on the capacity and on a downlink's sum rate under one budget, and not on {objective}"
        )


def serves(method: str, objective: Objective, architecture: Architecture | None, channel: Channel) -> bool:
    """Whether a method can solve this problem, and so belongs among the defaults."""
    name = "fast" if method in PILOT_METHODS else method
    problem = pose(channel, 1.0, 1.0, architecture_for(name, architecture) or Groups(), objective)
    return refusal(name, problem.architecture, problem.objective, problem.linear) is None
