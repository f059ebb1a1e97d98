"""What a command must know of the run that trained a model: which channels it has seen, and which settings differ."""

import inspect
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from torchbdris.cli.display import warn
from torchbdris.cli.job import CONF, Job, as_list, located
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_choice
from torchbdris.data.system import System
from torchbdris.data.units import dbm
from torchbdris.io.upgrades import run_config
from torchbdris.nn.arguments import TARGET
from torchbdris.nn.checkpoint import model_file, read_checkpoint
from torchbdris.objectives import Objective
from torchbdris.objectives.wrappers import sum_rate_of
from torchbdris.scenarios.datasets import error_range, pilot_range, power_range, split, varied
from torchbdris.scenarios.scenario import Scenario
from torchbdris.studies.curves import SCENARIO_FIELDS, watts
from torchbdris.studies.origins import Origin
from torchbdris.studies.points import Point

# The keys that tell the config of `torchbdris train` from one that a user stored.
_OF_A_RUN = {"scenario", "data", "model", "trainer", "memory_limit"}

# A key, its value in the run, and its value in the command.
Change = tuple[str, Any, Any]


def _run_of(source: str) -> dict[str, Any] | None:
    content = read_checkpoint(model_file(source))
    return run_config(content) if isinstance(run := content.get("config"), dict) and run.keys() >= _OF_A_RUN else None


def _is_same_file(theirs: dict[str, Any], ours: dict[str, Any]) -> bool:
    first, second = (each["path"] and Path(each["path"]).expanduser().resolve() for each in (theirs, ours))
    return first == second


def part_to_use(config: dict[str, Any], origin: Origin, objective: Objective | None, models: Iterable[Any]) -> Origin:
    """Return the channels of the key `split`. By default it is the test set if any model was trained on the file."""
    part = config["split"] and check_choice(config["split"], "split", ("all", "test"))
    if not isinstance(origin, Channel):
        return origin
    for source in () if part else models:
        if isinstance(source, str) and (run := _run_of(source)) and _is_same_file(run["input"], config["input"]):
            print(f"{source} was trained on most of this file, so only its test set is used. split=all uses it all")
            part = "test"
            break
    # The last axis stays whole where it does in training.
    shared = config["sharing"] in ("wideband", "average") or (objective is not None and objective.shared)
    return split(origin, shared)["test"] if part == "test" else origin


def warn_of_changes(source: str, job: Job, point: Point) -> None:
    """Name the keys in which the run of a model differs. A value within a range that the run covered is no change."""
    if (run := _run_of(source)) is None:
        return
    config, system = job.config, point.origin._system
    changes = [*_channels(run, config), *_problem(run, config, system), *_conditions(run, config, point)]
    if changes:
        lines = (f"\n  {key}: {_typed(theirs)} in the run, {_typed(ours)} here" for key, theirs, ours in changes)
        warn(f"{source} was trained with other settings:{''.join(lines)}")


def _typed(value: Any) -> str:
    """Write a value as it is typed on the command line."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_typed, value))}]"
    if isinstance(value, float):
        return f"{value:.12g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _channels(run: dict[str, Any], config: dict[str, Any]) -> Iterator[Change]:
    theirs, ours = run["input"], config["input"]
    for key, value in ours.items():
        if not _is_same_file(theirs, ours) if key == "path" else theirs.get(key) != value:
            yield f"input.{key}", theirs.get(key), value
    if theirs["path"]:
        if config["split"] == "all":
            yield "split", "test, for the channels that it did not train on", "all"
        return
    trained, current, vary = Scenario(**run["scenario"]), Scenario(**config["scenario"]), run["data"].get("vary") or {}
    covered = [trained, *(varied(trained, {name: value}) for name, values in vary.items() for value in values)]
    for name in SCENARIO_FIELDS:
        if getattr(current, name) not in (getattr(each, name) for each in covered):
            yield f"scenario.{name}", getattr(trained, name), getattr(current, name)
    # Without a count, each antenna is a user of an objective that has users.
    counts = [each["scenario"].get("users") for each in (run, config)]
    if set(counts) == {1, None} and "users" in run.get("objective", ()):
        yield "scenario.users", counts[0], counts[1]


def _problem(run: dict[str, Any], config: dict[str, Any], system: System) -> Iterator[Change]:
    theirs, ours = (each["sharing"] or ("wideband" if system.wideband else "none") for each in (run, config))
    if theirs != ours:
        yield "sharing", theirs, ours
    yield from _differences("objective", *(_spelled_out(each["objective"], system) for each in (run, config)))
    if run.get("architecture"):
        yield from _differences("architecture", run["architecture"], config.get("architecture"))
        return
    sizes = [size or run["model"].get("group_size") for size in as_list(run["data"].get("group_sizes")) or [None]]
    if config["group_size"] not in sizes:
        yield "group_size", sizes[0], config["group_size"]


def _differences(key: str, theirs: Any, ours: Any) -> Iterator[Change]:
    """Compare two nodes of a config: their classes, or if those are the same, their keys."""
    if isinstance(theirs, dict) and isinstance(ours, dict) and theirs.get(TARGET) == ours.get(TARGET):
        defaults = _defaults(ours[TARGET]) if ours.get(TARGET) and theirs.keys() != ours.keys() else {}
        for name in theirs | ours:
            yield from _differences(f"{key}.{name}", *((defaults | node).get(name) for node in (theirs, ours)))
    elif theirs != ours:
        theirs, ours = (x.get(TARGET, x) if isinstance(x, dict) else x for x in (theirs, ours))
        yield key, theirs, ours


def _defaults(target: str) -> dict[str, Any]:
    """What the keys mean that a node of the command's own `target` leaves out."""
    given = {name: x.default for name, x in inspect.signature(located(target)).parameters.items()}
    return {name: list(x) if isinstance(x, tuple) else x for name, x in given.items()}


def _spelled_out(node: dict[str, Any], system: System) -> Any:
    """Return the config of an objective, with the default one replaced by that which it stands for on `system`."""
    if node[TARGET] is not None:
        return node
    try:
        name = sum_rate_of(system)
    except ValueError:  # The run had another system, which is a change of its own.
        name = "capacity"
    own: Any = OmegaConf.to_container(OmegaConf.load(CONF / "objective" / f"{name}.yaml"))
    return own | {key: value for key, value in node.items() if key in own and key != TARGET}


def _conditions(run: dict[str, Any], config: dict[str, Any], point: Point) -> Iterator[Change]:
    scenario, data = Scenario(**run["scenario"]), run["data"]
    yield from _outside("power", power_range(run.get("power"), scenario), point.power, _in_dbm)
    yield from _outside("estimation_error", error_range(data.get("estimation_error", 0)), point.estimation_error)
    yield from _outside("pilots", pilot_range(data.get("pilots")) or [None, None], point.pilots)
    # A noise that both take from their scenarios differs only as those do.
    if any(each["noise"] is not None or each["scenario"].get("noise") is not None for each in (run, config)):
        noise = watts(run, "noise", scenario)
        yield from _outside("noise", [noise, noise], point.noise, _in_dbm)
    for key in ("pilot_power", "time_correlation"):
        yield from _differences(key, data.get(key), config[key])


def _outside(key: str, ends: Sequence[Any], value: Any, text: Callable[[Any], str] = _typed) -> Iterator[Change]:
    """Yield a change unless `value` is within the `ends` of the run's range. `None` is only within itself."""
    low, high = ends
    within = low is value if None in (low, value) else low * (1 - 1e-8) <= value <= high * (1 + 1e-8)
    if not within:
        yield key, " to ".join(dict.fromkeys(map(text, ends))), text(value)


def _in_dbm(power: float) -> str:
    return f"{dbm(power):.10g}dBm"
