"""Comparison files: finding one, reading it, and fitting it to the command's keys."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import yaml
from omegaconf import OmegaConf
from torch import nn

from torchbdris.architectures import Architecture, Groups
from torchbdris.cli import targets
from torchbdris.cli.display import warn
from torchbdris.cli.settings import CONF, Job
from torchbdris.data.checks import check_flag, check_integer
from torchbdris.data.units import dbm
from torchbdris.io.safety import check_readable
from torchbdris.nn.arguments import TARGET, missing
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import described, is_capacity
from torchbdris.scenarios.scenario import Scenario
from torchbdris.studies.comparison import OF_A_FILE, PAPER_CURVES, changed, check_key, mapping, named_solvers
from torchbdris.studies.own import Own, digest
from torchbdris.studies.points import BOUND, Point
from torchbdris.studies.solvers import architecture_in, serves

Spec = dict[str, Any]

# Where our figures over the power lie for a file, in dB from the power that was given.
_AROUND_DB = range(-20, 11, 5)
_KINDS = {"objective": Objective, "architecture": Architecture, "model": nn.Module}


def path_of(name: str, job: Job) -> Path:
    known = {
        path.stem: path for folder in job.config_folders[::-1] for path in sorted(folder.glob("comparison/*.yaml"))
    }
    if name not in known and not name.lower().endswith((".yaml", ".yml")):
        raise ValueError(f"unknown figure {name!r}; choose from {', '.join(known)}, or give the path of a .yaml file")
    return known.get(name) or check_readable(name)


def is_ours(path: Path) -> bool:
    return path.parent == CONF / "comparison"


def read(path: Path) -> Spec:
    try:
        # From bytes, the parser detects UTF-16 and a byte-order mark.
        with path.open("rb") as file:
            spec = OmegaConf.to_container(OmegaConf.load(file))
    except (yaml.reader.ReaderError, UnicodeError):
        raise ValueError(
            f"{path} is not in UTF-8 or UTF-16; it may be in a Windows code page. Save it with the encoding UTF-8"
        ) from None
    except (yaml.YAMLError, OSError) as error:
        raise ValueError(f"{path} is not a valid YAML mapping: {error}") from None
    if not isinstance(spec, dict):
        raise ValueError(f"{path} must hold a mapping with `parameter` and `values`")
    return {str(key): value for key, value in spec.items()}


def settings_in(spec: Spec, name: str) -> Iterator[Any]:
    """Every value that `spec` gives to the parameter `name`."""
    if spec.get("parameter") == name and isinstance(spec.get("values"), list):
        yield from spec["values"]
    layers = [spec.get("scenario", {}), *mapping(spec.get("panels") or {}, "panels").values()]
    yield from (layer[name] for layer in layers if isinstance(layer, dict) and name in layer)


def unless_given(spec: Spec, job: Job, base: Point, quick: bool) -> Point:
    """`base` with the sizes that `spec` asks for, where the command has left ours. They are taken out of `spec`."""
    ours = {"realisations": read(CONF / "figures.yaml")["realisations"], "elements": Scenario().elements}
    config, given = job.config["scenario"] | job.config, {key.removeprefix("scenario.") for key in job.given()}
    for name, size in mapping(spec.pop("unless_given", {}), "unless_given").items():
        check_key(name, ours)
        size = check_integer(size, name)
        if base.recorded or name in given or config[name] != ours[name]:
            continue
        if name == "elements":
            base = changed(base, {name: size})
        else:
            base = base._replace(realisations=min(size, base.realisations) if quick else size)
    return base


def adapted(spec: Spec, job: Job, base: Point, ours: bool) -> Spec:
    """`spec` with the command's keys, and with its targets built. Default curves that cannot serve are dropped."""
    config = job.config
    spec = _for_a_file(spec, job, base) if ours and base.recorded else spec
    if chosen := {key: config[key] for key in ("metric", "cdf") if config[key] is not None}:
        if {"widths", "iterations"} & spec.keys():
            raise ValueError(f"{next(iter(chosen))} does not apply to a figure of circuits or of convergence")
        # The title and the label of the quantity were written for another.
        stale = ["ylabel", *["title"] * ours, *["label"] * ("cdf" in chosen or bool(spec.get("cdf")))]
        changes = any(value != spec.get(key, {"metric": "rate", "cdf": False}[key]) for key, value in chosen.items())
        spec = {key: value for key, value in spec.items() if not (changes and key in stale)} | chosen
    if "widths" in spec:
        if config.get("architecture"):
            raise ValueError("a figure of circuits has architectures of its own, so architecture does not apply")
        return spec
    if any(key.startswith("objective") for key in job.given()) or not is_capacity(base.objective):
        spec = {key: value for key, value in spec.items() if key != "objective"}
    spec = _with_targets(spec, "the figure", base.seed)
    curves = named_solvers(config["methods"] or spec.get("methods", None if "iterations" in spec else PAPER_CURVES))
    curves = {label: _with_targets(each, label, base.seed) for label, each in curves.items()}
    defaults = config["methods"] is None and (ours or "methods" not in spec)
    if config.get("architecture"):
        curves = _on_architecture(curves, _own(config["architecture"], "architecture", base.seed), defaults, spec)
    if defaults:
        curves = {label: each for label, each in curves.items() if _serves(each, spec, base)}
    if check_flag(config["bound"], "bound") and "iterations" not in spec:
        for label, each in curves.items():
            if getattr(architecture_in(dict(each)), "power", None) is not None:
                raise ValueError(f"the upper bound is for passive surfaces, but the curve {label!r} is active")
        curves |= (
            {} if spec.get("metric") in ("streams", "weakest", "transmit_power") else {"Upper bound": {"method": BOUND}}
        )
    return spec | {"methods": curves}


def _on_architecture(curves: dict[str, Spec], own: Own, defaults: bool, spec: Spec) -> dict[str, Spec]:
    """It goes to each curve that has none. The labels of our curves name other surfaces, so new ones replace them."""
    if not isinstance(own.built, Architecture):
        raise ValueError(f"architecture.{TARGET} must give a tb.architectures.Architecture")
    if not defaults:
        if spec.get("parameter") == "group_size":
            raise ValueError("a figure over group_size sets each curve's architecture, so the command's cannot apply")
        chosen = {"architecture", "group_size", "reciprocal"}
        return {label: each if chosen & each.keys() else each | {"architecture": own} for label, each in curves.items()}
    if spec.get("parameter") in ("pilots", "resistance"):
        raise ValueError(f"our figure over {spec['parameter']} has curves of its own, so architecture does not apply")
    name = own.built._in_words()
    best = {name[0].upper() + name[1:]: {"architecture": own}}
    others = {"The same, at random": {"method": "random", "architecture": own}, "Ideal, passive BD-RIS": {}}
    return best if "iterations" in spec else best | others | {"No RIS": {"method": "none"}}


def _serves(curve: Spec, spec: Spec, base: Point) -> bool:
    """Whether one of our curves can be solved where the figure's link is hardest: at its strongest coupling, and
    with the smallest groups.
    """
    if "architecture" in curve:
        return True
    options = {key: spec[key] for key in spec.keys() & {"objective"}}
    point = changed(base._replace(solver=options, realisations=1), mapping(spec.get("scenario", {}), "scenario"))
    point = changed(point, *({"coupling": value} for value in settings_in(spec, "coupling") if value))
    _, objective, origin = point.posed()
    architecture = Groups(1) if spec.get("parameter") == "group_size" or "group_size" in curve else None
    channel = origin.sample(1) if isinstance(origin, Scenario) else origin
    return serves(curve.get("method", "fast"), objective, architecture, channel)


def _for_a_file(spec: Spec, job: Job, base: Point) -> Spec:
    """Less what sets up a scenario."""
    panels = {title: each for title, each in spec.get("panels", {}).items() if each.keys() <= set(OF_A_FILE)}
    spec = {key: value for key, value in spec.items() if key not in ("scenario", "panels")}
    if spec.get("parameter") == "power" and job.config["power"] is not None:
        spec["values"] = [f"{dbm(float(base.scenario.power)) + step:.9g}dBm" for step in _AROUND_DB]
    return spec | ({"panels": panels} if panels else {})


def _with_targets(options: Spec, label: str, seed: int) -> Spec:
    """A curve that is itself a target is whichever of the three it builds."""
    if TARGET in options:
        own = _own(options, label, seed)
        return {next((name for name, kind in _KINDS.items() if isinstance(own.built, kind)), "model"): own}
    options = dict(options)
    for name, kind in _KINDS.items():
        if isinstance(options.get(name), dict) and (name == "model" or missing(options[name], {})):
            options[name] = own = _own(options[name], f"the {name} of {label}", seed)
            if not isinstance(own.built, kind):
                raise ValueError(f"the {name} of {label} must be a {kind.__module__}.{kind.__name__}; got {own.built}")
    return options


def _own(node: Spec, label: str, seed: int) -> Own:
    def build(seed: int) -> Any:
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            if TARGET not in node and isinstance(node.get("objective"), dict):
                return described(node | {"objective": targets.instantiated(node["objective"], label)})
            return targets.instantiated(node, label)

    built = build(seed)
    if isinstance(built, Architecture):
        return Own(node, built)
    if isinstance(built, Objective) and not isinstance(built, nn.Module):
        return Own(node, built, digest(built.tensors))
    if not callable(built):
        raise ValueError(f"{label} must be an objective, a module or a function; got {type(built).__name__}")
    if not isinstance(built, nn.Module):
        return Own(node, _Function(built))
    state = digest(built.state_dict().values())
    if state != digest(build(seed + 1).state_dict().values()):
        warn(f"{label} has random weights, so it is untrained. For a trained one, give its run's folder as the model")
    return Own(node, built, state)


class _Function(nn.Module):
    def __init__(self, function: Any) -> None:
        super().__init__()
        self.forward = function
