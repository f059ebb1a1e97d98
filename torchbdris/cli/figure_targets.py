"""The objects that a comparison file names: objectives, architectures, models and functions."""

from typing import Any

import torch
from torch import nn

from torchbdris.architectures import Architecture
from torchbdris.cli import targets
from torchbdris.cli.display import warn
from torchbdris.cli.identity import Recipes
from torchbdris.cli.settings import Job
from torchbdris.io.outputs import digest
from torchbdris.nn.arguments import TARGET, missing
from torchbdris.nn.checkpoint import load_model, model_file
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import described
from torchbdris.studies.settings import mapping

Spec = dict[str, Any]

_KINDS = {"objective": Objective, "architecture": Architecture}


class Targets:
    """Builds what a comparison file names, and notes the recipe of each."""

    def __init__(self, job: Job, recipes: Recipes) -> None:
        self._job, self._recipes = job, recipes

    def curve(self, settings: Spec, label: str) -> Spec:
        """Build the objects of one curve.

        A curve that is itself a target is an objective, an architecture or a method.
        """
        if TARGET in settings:
            built = self._built(settings, label)
            name = next((name for name, kind in _KINDS.items() if isinstance(built, kind)), "method")
            return {name: self._method(built, settings, label) if name == "method" else built}
        settings = self.within(settings, label)
        for name in ("method", "model"):
            if isinstance(node := settings.get(name), dict):
                settings[name] = self._method(self._built(node, f"the {name} of {label}"), node, label)
            elif name == "model" and node is not None:
                model = load_model(str(node), classes=targets.classes(self._job.config)).to(self._job.device)
                settings[name] = self._recipes.add(model, None, model_file(str(node)))
        return settings

    def within(self, settings: Spec, label: str) -> Spec:
        """Build the objective and the architecture in `settings`, if they name a target."""
        settings = dict(settings)
        for name, kind in _KINDS.items():
            if not isinstance(settings.get(name, ""), str) and missing(mapping(settings[name], name), {}):
                settings[name] = built = self._built(settings[name], f"the {name} of {label}")
                if not isinstance(built, kind):
                    raise ValueError(f"the {name} of {label} must be a {kind.__module__}.{kind.__name__}; got {built}")
        return settings

    def _built(self, node: Spec, label: str) -> Any:
        return self._recipes.add(_instantiated(node, label, self._job.config["seed"]), node)

    def _method(self, built: Any, node: Spec, label: str) -> Any:
        if not callable(built):
            raise ValueError(f"{label} must be an objective, a module or a function; got {type(built).__name__}")
        if not isinstance(built, nn.Module):
            return built
        twin = _instantiated(node, label, self._job.config["seed"] + 1)
        if digest(built.state_dict().values()) != digest(twin.state_dict().values()):
            warn(
                f"{label} has random weights, so it is untrained. For a trained one, give its run's folder as the model"
            )
        return built.to(self._job.device)


def _instantiated(node: Spec, label: str, seed: int) -> Any:
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        if TARGET not in node and isinstance(node.get("objective"), dict):
            return described(node | {"objective": targets.instantiated(node["objective"], label)})
        return targets.instantiated(node, label)
