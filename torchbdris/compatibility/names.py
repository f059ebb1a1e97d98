"""The tables of earlier names, and the functions that make those names work."""

import importlib
import operator
import sys
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

# Each table maps an earlier name to today's. Dotted names are relative to `torchbdris`.
METHODS = {"told": "rician"}
SETTINGS = {"aware": "coupling_aware"}
FIELDS = {"twist": "core"}
HOOKS = {"slopes": "gradients"}
MODULES = {
    "core.problem": "compatibility.problem",
    "objectives.forms": "objectives.formulations",
    "solvers.alternation": "solvers.ascent.alternation",
    "studies.measure": "compatibility.measure",
}
MEMBERS = {
    "cli.hydra_files": {"Remember": "BackUpConfig"},
    "cli.sweep": {"NoteFolder": "StartSweep"},
    "core.capacity": {"rate_and_slope": "rate_and_gradient", "slope": "rate_gradient"},
    "objectives.base": {"Slopes": "Gradients"},
    "objectives.formulations": {"form_of": "formulate"},
    "solvers.scoring": {"judged": "score_output"},
    "training": {"Batch": "Task"},
}
# Fields of named tuples, which are also keywords of the constructor and of `_replace`.
TUPLE_FIELDS = {"solvers.solve.Method": {"crowded_starts": "default_starts"}}
ATTRIBUTES = TUPLE_FIELDS | {
    "core.link.Link": FIELDS | {"aimed": "aligned_to", "turned": "rotated"},
    "data.solution.Solution": FIELDS,
    "engine.design.Outcome": FIELDS,
}
# Members of `Task` that are functions of `torchbdris.training.tasks` today, and whether each was a property.
TASK_MEMBERS = {
    "label": ("label_of", True),
    "reference": ("reference_value", False),
    "solved_by": ("solve_task", False),
}
# Files keep the names that they were first written with, so that scripts which read them go on working.
_STORED = {new: old for old, new in (METHODS | SETTINGS | FIELDS | {"race": "pruning"}).items()}


def current_method(method: Any) -> Any:
    """Return today's name for a method that a user has named. A function or a model is returned as it is."""
    return METHODS.get(method, method) if isinstance(method, str) else method


def current_keys(given: Mapping[str, Any], table: Mapping[str, str]) -> dict[str, Any]:
    """Return a copy of `given` whose keys have today's names."""
    for old in (old for old, new in table.items() if old in given and new in given):
        raise ValueError(f"{old} is an earlier name for {table[old]}, so give only one of them")
    return {table.get(name, name): value for name, value in given.items()}


def stored_name(name: str) -> str:
    """Return the name under which files hold the field, setting or method `name`."""
    return _STORED.get(name, name)


def share_hooks(kind: type) -> None:
    """Give the class `kind` both names of each method that it overrides, so that `super()` finds either one."""
    for pair in HOOKS.items():
        for defined, other in (pair, pair[::-1]):
            if defined in vars(kind) and other not in vars(kind):
                setattr(kind, other, vars(kind)[defined])


def _module(path: str) -> Any:
    return importlib.import_module(f"torchbdris.{path}")


def _forwarded(function: str) -> Callable[..., Any]:
    """Return a method that calls a function of `training.tasks`, and so imports Lightning only when it is used."""
    return lambda task, *arguments: getattr(_module("training.tasks"), function)(task, *arguments)


def _alias(name: str) -> property:
    return property(operator.attrgetter(name), lambda owner, value: setattr(owner, name, value))


def _with_earlier_keywords(function: Callable[..., Any], table: Mapping[str, str]) -> Callable[..., Any]:
    return wraps(function)(lambda *arguments, **keywords: function(*arguments, **current_keys(keywords, table)))


def install_members(path: str) -> None:
    """Add the earlier names of its members to the module at `path`."""
    members = vars(_module(path))
    members.update({old: members[new] for old, new in MEMBERS[path].items()})


def install() -> None:
    """Add the earlier names to the package. `cli` and `training` are imported on first use, and add their own."""
    for old, new in MODULES.items():
        parent, _, name = old.rpartition(".")
        sys.modules[f"torchbdris.{old}"] = vars(_module(parent))[name] = _module(new)
    for path in MEMBERS:
        if not path.startswith(("cli", "training")):
            install_members(path)
    for path, names in ATTRIBUTES.items():
        module, _, name = path.rpartition(".")
        kind = getattr(_module(module), name)
        for old, new in names.items():
            setattr(kind, old, _alias(new))
        if path in TUPLE_FIELDS:
            kind.__new__ = _with_earlier_keywords(kind.__new__, names)
            kind._replace = _with_earlier_keywords(kind._replace, names)
    for old, (function, is_property) in TASK_MEMBERS.items():
        setattr(
            _module("solvers.task").Task, old, property(_forwarded(function)) if is_property else _forwarded(function)
        )
    share_hooks(_module("objectives.base").Objective)
