"""Comparison files: finding one, reading it, and fitting it to the command's keys."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import OmegaConf

from torchbdris.architectures import Groups
from torchbdris.cli import targets
from torchbdris.cli.figure_targets import Spec, Targets
from torchbdris.cli.identity import Recipes
from torchbdris.cli.settings import CONF, Job
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_choice, check_flag, check_integer, checked_watts
from torchbdris.data.units import dbm
from torchbdris.io.safety import check_readable
from torchbdris.scenarios.scenario import Scenario
from torchbdris.studies.figures import PAPER_CURVES, Base, Curves, check_keys
from torchbdris.studies.points import BOUND
from torchbdris.studies.settings import SCENARIO_FIELDS, mapping, named_curves
from torchbdris.studies.solvers import serves

# Where our figures over the power lie for a file, in dB from the power that was given.
_AROUND_DB = range(-20, 11, 5)
_USUAL_SCENARIO = "paper"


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


def adapted(spec: Spec, job: Job, base: Base, recipes: Recipes, ours: bool) -> tuple[Spec, Base]:
    """Return `spec` and `base` under the command's keys, with the targets built.

    Default curves that cannot serve go.
    """
    config, base = job.config, _unless_given(spec, job, base)
    spec = _with_quantity({key: value for key, value in spec.items() if key != "unless_given"}, config, ours)
    spec = _for_a_file(spec, config) if ours and isinstance(base.source, Channel) else spec
    if "widths" in spec:
        if config.get("architecture"):
            raise ValueError("a figure of circuits has architectures of its own, so architecture does not apply")
        return spec, base
    if any(key.startswith("objective") for key in job.given()) or base.settings["objective"] is not None:
        spec = {key: value for key, value in spec.items() if key != "objective"}
    build = Targets(job, recipes)
    spec = build.within(spec, "the figure")
    curves = config["methods"] or spec.get("methods", None if "iterations" in spec else PAPER_CURVES)
    curves = {label: build.curve(each, label) for label, each in named_curves(curves, "methods").items()}
    defaults = config["methods"] is None and (ours or "methods" not in spec)
    if config.get("architecture"):
        architecture = recipes.add(targets.architecture(config), config["architecture"])
        if defaults:
            curves = _on_architecture(architecture, spec)
        else:
            base = base._replace(settings=base.settings | {"architecture": architecture})
    curves = _serving(curves, spec, base) if defaults else curves
    if check_flag(config["bound"], "bound") and "iterations" not in spec:
        if getattr(targets.architecture(config), "power", None) is not None:
            raise ValueError("the upper bound is for passive surfaces, but the command's architecture is active")
        if spec.get("metric") not in ("streams", "weakest", "transmit_power"):
            curves |= {"Upper bound": {"method": BOUND}}
    return spec | {"methods": curves}, base


def preset_of(spec: Spec, job: Job) -> str:
    """Return the scenario of a figure: the command's, if it chose one, and else any that the figure asks for."""
    chosen = "scenario" in job.given() or job.choices["scenario"] != _USUAL_SCENARIO
    asked = mapping(spec.get("unless_given", {}), "unless_given").get("scenario")
    return job.choices["scenario"] if chosen or asked is None else check_choice(asked, "scenario", _presets(job))


def _presets(job: Job) -> dict[str, Path]:
    return {path.stem: path for folder in job.config_folders[::-1] for path in sorted(folder.glob("scenario/*.yaml"))}


def _unless_given(spec: Spec, job: Job, base: Base) -> Base:
    """Return `base` with the scenario and the sizes that a figure asks for, where the command has left ours."""
    ours = {"realisations": read(CONF / "figures.yaml")["realisations"], "elements": Scenario().elements}
    asked = mapping(spec.get("unless_given", {}), "unless_given")
    check_keys(asked, [*ours, "scenario"])
    wanted: Spec = {name: check_integer(asked[name], name) for name in ours.keys() & asked.keys()}
    if isinstance(base.source, Channel):
        return base
    if (preset := preset_of(spec, job)) != job.choices["scenario"]:
        wanted = {name: x for name, x in read(_presets(job)[preset]).items() if name != "defaults"} | wanted
        ours = read(CONF / "common.yaml")["scenario"] | read(_presets(job)[_USUAL_SCENARIO]) | ours
    config, given = job.config | job.config["scenario"], {key.removeprefix("scenario.") for key in job.given()}
    wanted = {name: x for name, x in wanted.items() if name not in given and config.get(name) == ours.get(name)}
    if count := wanted.pop("realisations", None):
        base = base._replace(realisations=min(count, base.realisations or count) if base.quick else count)
    return base._replace(source=dataclasses.replace(cast(Scenario, base.source), **wanted))


def _with_quantity(spec: Spec, config: Spec, ours: bool) -> Spec:
    """Apply the command's `metric` and `cdf` to a figure."""
    if not (chosen := {key: config[key] for key in ("metric", "cdf") if config[key] is not None}):
        return spec
    if {"widths", "iterations"} & spec.keys():
        raise ValueError(f"{next(iter(chosen))} does not apply to a figure of circuits or of convergence")
    # The title and the label of the quantity were written for another.
    stale = ["ylabel", *["title"] * ours, *["label"] * ("cdf" in chosen or bool(spec.get("cdf")))]
    changes = any(value != spec.get(key, {"metric": "rate", "cdf": False}[key]) for key, value in chosen.items())
    return {key: value for key, value in spec.items() if not (changes and key in stale)} | chosen


def _on_architecture(architecture: Any, spec: Spec) -> dict[str, Spec]:
    """The labels of our curves name other surfaces, so new ones replace them."""
    if spec.get("parameter") in ("pilots", "resistance"):
        raise ValueError(f"our figure over {spec['parameter']} has curves of its own, so architecture does not apply")
    name, own = architecture._in_words(), {"architecture": architecture}
    best = {name[0].upper() + name[1:]: own}
    others = {"The same, at random": {"method": "random"} | own, "Ideal, passive BD-RIS": {}}
    return best if "iterations" in spec else best | others | {"No RIS": {"method": "none"}}


def _serving(curves: dict[str, Spec], spec: Spec, base: Base) -> dict[str, Spec]:
    """Return those of our curves that can be solved at every point, also with the smallest groups."""
    doubtful = {
        label: x for label, x in curves.items() if x.get("method", "fast") != "fast" and "architecture" not in x
    }
    if not doubtful:
        return curves
    alone = {"fast": "fast"}
    probe = base.comparison(spec, alone) if "iterations" in spec else Curves(spec | {"methods": alone}, base).comparison
    problems = [(point.objective, point.channel(1)) for point in probe.each()]

    def able(curve: Spec) -> bool:
        groups = Groups(1) if spec.get("parameter") == "group_size" or "group_size" in curve else None
        return all(serves(curve["method"], objective, groups, channel) for objective, channel in problems)

    return {label: curve for label, curve in curves.items() if label not in doubtful or able(curve)}


def _for_a_file(spec: Spec, config: Spec) -> Spec:
    """Drop the settings that set up a scenario, which a file has no use for."""
    panels = {title: each for title, each in spec.get("panels", {}).items() if not each.keys() & set(SCENARIO_FIELDS)}
    spec = {key: value for key, value in spec.items() if key not in ("scenario", "panels")}
    if spec.get("parameter") == "power" and config["power"] is not None:
        spec["values"] = [f"{dbm(checked_watts(config['power'], 'power')) + step:.9g}dBm" for step in _AROUND_DB]
    return spec | ({"panels": panels} if panels else {})
