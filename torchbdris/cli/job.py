"""One run of a command, and the objects that its config stands for: the channels, the objective and the budget.

A config names an object by its `_target_`. The user's own configs may import; a stored one never does.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.errors import InstantiationException
from torch import nn

from torchbdris.architectures import Architecture
from torchbdris.cli.display import warn
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_keywords
from torchbdris.io.channels import load_channel
from torchbdris.nn.arguments import HYDRA_KEYS, TARGET, keep_record, missing
from torchbdris.objectives import Capacity, Objective, Uplink
from torchbdris.objectives.wrappers import innermost
from torchbdris.scenarios.scenario import Scenario
from torchbdris.studies.curves import watts
from torchbdris.studies.origins import Origin, matched, warnings_of_file, warnings_of_problem, warnings_of_units

# Builds the object of a node, whose key an error names.
Build = Callable[[Any, str], Any]

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has `conf` inside the package, and a checkout has it beside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def located(path: Any) -> Callable[..., Any]:
    log = logging.getLogger("hydra.utils")
    was, log.disabled = log.disabled, True  # It would print the error a second time.
    try:
        found = hydra.utils.get_object(str(path))
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        raise ValueError(f"cannot import {path}: {cause}. Give it as module.Name, from the working folder") from None
    finally:
        log.disabled = was
    if not callable(found):
        raise ValueError(f"{path} is not a class or a function")
    return found


def instantiated(node: Any, group: str) -> Any:
    if not isinstance(node, dict) or not node.get(TARGET):
        raise ValueError(f"{group} needs a {TARGET}, the class to build; got {node!r}")
    check_keywords(located(node[TARGET]), node.keys() - HYDRA_KEYS, f"{group} {node[TARGET]}")
    try:
        built = hydra.utils.instantiate(node, _convert_=node.get("_convert_", "all"))
    except InstantiationException as error:
        cause = error.__cause__
        if isinstance(cause, TypeError):
            raise ValueError(f"cannot build {group} {node[TARGET]}: {cause}") from None
        raise cause or error from None
    if isinstance(built, nn.Module):
        keep_record(built, node, {name: located(name) for name in missing(node, {})})
    return built


@dataclass
class Job:
    """One run of a command.

    Attributes:
        folder: this run's own folder.
        overrides: as the user typed them.
        choices: the option that each config group took.
        config_folders: where config files are looked for, in that order.
    """

    config: dict[str, Any]
    folder: Path
    device: torch.device
    overrides: list[str]
    choices: dict[str, Any]
    in_sweep: bool
    config_folders: list[Path]

    def given(self) -> list[str]:
        """The keys that the user overrode."""
        return [override.partition("=")[0].lstrip("+~") for override in self.overrides]

    def files(self, group: str) -> dict[str, Path]:
        """Return the file of each option of a config group. A user's wins over ours."""
        return {path.stem: path for each in self.config_folders[::-1] for path in sorted(each.glob(f"{group}/*.yaml"))}

    def classes(self) -> list[Callable[..., Any]]:
        """Return what the key `classes` lists."""
        return [located(name) for name in as_list(self.config["classes"])]

    def objective(self, build: Build = instantiated) -> Objective | None:
        """Build the objective of the key `objective`. `None` leaves it to the channels."""
        if isinstance(node := self.config["objective"], dict) and node.get(TARGET, "") is None:
            check_keywords(Capacity, node.keys() - {TARGET}, "objective=sum_rate")
            capacity = Capacity(node.get("allocation", "waterfilling"))
            return capacity if capacity.allocation == "uniform" else None
        built = build(node, "objective")
        if not isinstance(built, Objective):
            raise ValueError(f"objective.{TARGET} must give a tb.objectives.Objective; it gave {type(built).__name__}")
        return built

    def architecture(self, build: Build = instantiated) -> Architecture | None:
        """Build the architecture of the key `architecture`, if it is set."""
        node = self.config.get("architecture")
        built = None if node is None else build(node, "architecture")
        if not isinstance(built, Architecture | None):
            raise ValueError(
                f"architecture.{TARGET} must give a tb.architectures.Architecture; it gave {type(built).__name__}"
            )
        return built

    def source(self, objective: Objective | None) -> Origin:
        """Return the channels in `input.path`, or else the scenario."""
        options = dict(self.config.get("input", {"path": None}))
        path = options.pop("path")
        if path is None:
            if named := [key for key, value in options.items() if value is not None and value is not False]:
                raise ValueError(f"input.{named[0]} applies to a file, but input.path is not set")
            return Scenario(**self.config["scenario"])
        if simulated := [key for key in self.given() if key.startswith(("scenario", "realisations"))]:
            raise ValueError(f"{simulated[0]} applies to simulated channels, so it cannot go with input.path")
        options["uplink"] = options["uplink"] or (objective is not None and isinstance(innermost(objective), Uplink))
        channel = load_channel(str(path), **options)
        # `sharing=none` is a choice for subcarriers, so the last of several axes must hold them.
        if self.config["sharing"] == "none" and len(channel.batch_shape) > 1:
            return channel._with(wideband=True)
        return channel

    def problem(self, objective: Objective | None, allocation: str = "waterfilling") -> tuple[Objective, Origin]:
        """Return the objective and the channels, under the key `sharing`, and with the channels' users."""
        self.check_budget(("power", "noise"))
        sharing = self.config["sharing"]
        objective, origin = matched(self.source(objective), objective, sharing, allocation)
        warn(*warnings_of_problem([objective], origin, sharing))
        if isinstance(origin, Channel):
            warn(*warnings_of_file([objective], origin))
        if self.in_sweep:  # Its table shows the powers as they were typed.
            warn(*warnings_of_units("power", [self.config["power"]]))
        return objective, origin

    def check_budget(self, keys: Iterable[str]) -> None:
        absent = [key for key in keys if self.config[key] is None]
        if absent and self.config.get("input", {}).get("path") is not None:
            raise ValueError(f"with a file, {' and '.join(absent)} must be given, as in power=20dBm noise=-101dBm")

    def budget(self, origin: Origin) -> tuple[float, float]:
        """Return the power and the noise in watts."""
        return watts(self.config, "power", origin), watts(self.config, "noise", origin)


def as_list(value: Any) -> list[Any]:
    """Read a key that takes a list, but may hold one entry or none."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]
