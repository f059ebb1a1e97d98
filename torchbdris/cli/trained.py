"""How the settings of a command differ from those that a model was trained with."""

import dataclasses
import json
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from torchbdris.cli import settings
from torchbdris.cli.display import warn
from torchbdris.cli.settings import Job
from torchbdris.data.checks import check_choice, checked_watts
from torchbdris.data.system import System
from torchbdris.data.units import dbm
from torchbdris.io.outputs import quoted
from torchbdris.io.upgrades import run_config
from torchbdris.nn.arguments import TARGET
from torchbdris.nn.checkpoint import model_file, read_checkpoint
from torchbdris.objectives.systems import sum_rate_of
from torchbdris.scenarios.datasets import error_range, pilot_range, power_range
from torchbdris.scenarios.scenario import Scenario

# The keys that tell the config of `torchbdris train` from one that a user stored.
_OF_A_RUN = {"scenario", "data", "model", "trainer", "memory_limit"}


class _Change(NamedTuple):
    """A setting, its value in the run and here, and the overrides that take the run's."""

    name: str
    theirs: Any
    ours: Any
    overrides: list[str]


def _run_of(source: str) -> dict[str, Any] | None:
    content = read_checkpoint(model_file(source))
    return run_config(content) if isinstance(run := content.get("config"), dict) and run.keys() >= _OF_A_RUN else None


def _is_same_file(theirs: dict[str, Any], ours: dict[str, Any]) -> bool:
    first, second = (each["path"] and Path(each["path"]).expanduser().resolve() for each in (theirs, ours))
    return first == second


def part_to_use(config: dict[str, Any], models: Iterable[Any]) -> str:
    """Return the key `split`. By default it is the test set if any of the `models` was trained on the file."""
    if config["split"] is not None:
        return check_choice(config["split"], "split", ("all", "test"))
    for source in models if config["input"]["path"] else ():
        if isinstance(source, str) and (run := _run_of(source)) and _is_same_file(run["input"], config["input"]):
            print(
                f"{source} was trained on most of this file, so only its test set is used. split=all uses the rest too"
            )
            return "test"
    return "all"


def warn_of_changes(source: str, job: Job, system: System, power: float, noise: float, error: float) -> None:
    """A value within a range that the run covered is no change."""
    if (run := _run_of(source)) is None:
        return
    changes = [*_channels(run, job.config), *_objective(run, job, system), *_architecture(run, job.config)]
    changes += _conditions(run, job.config, power, noise, error)
    if changes:
        lines = "".join(f"  {name}: {theirs} in the run, {ours} here\n" for name, theirs, ours, _ in changes)
        words = " ".join(quoted(word) for change in changes for word in change.overrides)
        warn(f"{source} was trained with other settings:\n{lines}To take the run's, add: {words}")


def _typed(value: Any) -> str:
    """Write a value as Hydra reads it."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_typed, value))}]"
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, str) and re.fullmatch(r"[\w./-]+", value):
        return value
    return json.dumps(value, ensure_ascii=False)


def _change(key: str, theirs: Any, ours: Any, prefix: str = "") -> _Change:
    return _Change(key, _typed(theirs), _typed(ours), [f"{prefix}{key}={_typed(theirs)}"])


def _channels(run: dict[str, Any], config: dict[str, Any]) -> Iterator[_Change]:
    theirs, ours = run["input"], config["input"]
    for key, value in ours.items():
        was = theirs.get(key)
        if not _is_same_file(theirs, ours) if key == "path" else was != value:
            yield _change(f"input.{key}", was, value)
    if theirs["path"]:
        if config["split"] == "all":
            yield _Change("split", "test, for the channels that it did not train on", config["split"], ["split=test"])
        return
    trained, current, vary = Scenario(**run["scenario"]), Scenario(**config["scenario"]), run["data"].get("vary") or {}
    for name in (field.name for field in dataclasses.fields(Scenario) if field.name != "power"):
        covered = [getattr(dataclasses.replace(trained, **{name: value}), name) for value in vary.get(name, [])]
        if getattr(current, name) not in (getattr(trained, name), *covered):
            yield _change(f"scenario.{name}", getattr(trained, name), getattr(current, name))
    # Without a count, each antenna is a user of an objective that has users.
    counts = [1 if each._system.users else "not given" for each in (trained, current)]
    if trained.users == current.users == 1 and counts[0] != counts[1] and "users" in run.get("objective", ()):
        yield _Change(
            "scenario.users", counts[0], counts[1], ["scenario.users=1" if counts[0] == 1 else "scenario.users=null"]
        )


def _leaves(node: Any, prefix: str = "objective") -> dict[str, Any]:
    if not isinstance(node, dict):
        return {prefix: node}
    return {path: leaf for key, value in node.items() for path, leaf in _leaves(value, f"{prefix}.{key}").items()}


def _objective(run: dict[str, Any], job: Job, system: System) -> Iterator[_Change]:
    sharings = [each["sharing"] or ("wideband" if system.wideband else "none") for each in (run, job.config)]
    if sharings[0] != sharings[1]:
        yield _change("sharing", *sharings)
    node, here = (_spelled_out(each["objective"], system) for each in (run, job.config))
    theirs, ours = _leaves(node), _leaves(here)
    if node[TARGET] == here[TARGET]:
        for key, value in theirs.items():
            if ours.get(key) != value:
                yield _change(key, value, ours.get(key), "" if key in ours else "++")
        for key in (key for key, value in ours.items() if key not in theirs and value is not None):
            yield _Change(key, "not given", _typed(ours[key]), [f"~{key}"])
        return
    overrides, known = ["~objective"], {}
    for path in (path for folder in job.config_folders for path in sorted(folder.glob("objective/*.yaml"))):
        content: Any = OmegaConf.to_container(OmegaConf.load(path))
        if content.get("objective", content).get(TARGET) == node[TARGET]:
            overrides, known = [f"objective={path.stem}"], _leaves(content.get("objective", content))
            sizes = () if run["input"]["path"] else content.get("scenario", ())  # Those that the file would change.
            overrides += [f"scenario.{key}={_typed(run['scenario'].get(key))}" for key in sizes]
            break
    overrides += [
        f"{'' if key in known else '++'}{key}={_typed(value)}"
        for key, value in theirs.items()
        if known.get(key) != value
    ]
    was, now = (each[TARGET].rpartition(".")[2] for each in (node, here))
    yield _Change("objective", was, now, overrides)


def _spelled_out(node: dict[str, Any], system: System) -> Any:
    """Return the config of an objective, with the default one replaced by that which it stands for on `system`."""
    if node[TARGET] is not None:
        return node
    try:
        name = sum_rate_of(system)
    except ValueError:  # The run had another system, which is a change of its own.
        name = "capacity"
    own: Any = OmegaConf.to_container(OmegaConf.load(settings.CONF / "objective" / f"{name}.yaml"))
    return own | {key: value for key, value in node.items() if key in own and key != TARGET}


def _conditions(
    run: dict[str, Any], config: dict[str, Any], power: float, noise: float, error: float
) -> Iterator[_Change]:
    scenario = Scenario(**run["scenario"])
    powers, errors = power_range(run.get("power"), scenario), error_range(run["data"].get("estimation_error", 0))
    for key, (low, high), value, text in (
        ("power", powers, power, lambda watts: f"{dbm(watts):.10g}dBm"),
        ("estimation_error", errors, error, _typed),
    ):
        nearest, span = min(max(value, low), high), " to ".join(dict.fromkeys(map(text, (low, high))))
        if not math.isclose(value, nearest, rel_tol=1e-8) or (run["input"]["path"] and config[key] is None):
            yield _Change(key, span, text(value), [f"{key}={text(nearest)}"])
    counts, count = pilot_range(run["data"].get("pilots")), config["pilots"]
    if (closest := counts and min(max(count or 0, counts[0]), counts[1])) != count:
        span = " to ".join(dict.fromkeys(map(str, counts))) if counts else "null"
        yield _Change("pilots", span, _typed(count), [f"pilots={_typed(closest)}"])
    trained = scenario.noise if run["noise"] is None else checked_watts(run["noise"], "noise")
    # A noise that both take from their scenarios differs only as those do.
    differs = (run["noise"], config["noise"]) != (None, None) and not math.isclose(trained, noise, rel_tol=1e-8)
    if differs or (run["input"]["path"] and config["noise"] is None):
        yield _change("noise", trained, noise)
    for key in ("pilot_power", "time_correlation"):
        if run["data"].get(key) != config[key]:
            yield _change(key, run["data"].get(key), config[key])
    sizes = run["data"].get("group_sizes") or [None]
    sizes = [size or run["model"].get("group_size") for size in (sizes if isinstance(sizes, list) else [sizes])]
    if not run.get("architecture") and config["group_size"] not in sizes:
        yield _change("group_size", sizes[0], config["group_size"])


def _architecture(run: dict[str, Any], config: dict[str, Any]) -> Iterator[_Change]:
    if (node := run.get("architecture")) and node != (here := config.get("architecture")):
        theirs, ours = _leaves(node, "architecture"), _leaves(here or {}, "architecture")
        was, now = (_in_words(each) for each in (node, here))
        fresh = ["~architecture"] * bool(ours.keys() - theirs.keys())
        yield _Change("architecture", was, now, fresh + [f"++{key}={_typed(x)}" for key, x in theirs.items()])


def _in_words(node: dict[str, Any] | None) -> str:
    if not node:
        return "null"
    options = ", ".join(f"{key}={_typed(x)}" for key, x in node.items() if key != TARGET and x is not None)
    return f"{node[TARGET].rpartition('.')[2]}({options})"
