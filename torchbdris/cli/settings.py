"""From a job's config to the objects that the commands share."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchbdris.cli.display import warn
from torchbdris.data.channel import Channel
from torchbdris.data.checks import checked_watts
from torchbdris.data.units import dbm
from torchbdris.io.channels import load_channel
from torchbdris.objectives import Objective, Uplink
from torchbdris.objectives.base import innermost
from torchbdris.scenarios.scenario import Scenario
from torchbdris.studies import caveats
from torchbdris.studies.origins import Origin, matched

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has `conf` inside the package, and a checkout has it beside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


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


def source(job: Job, objective: Objective | None) -> Origin:
    """The channels in `input.path`, or else the scenario."""
    options = dict(job.config.get("input", {"path": None}))
    path = options.pop("path")
    if path is None:
        if named := [key for key, value in options.items() if value is not None and value is not False]:
            raise ValueError(f"input.{named[0]} applies to a file, but input.path is not set")
        return Scenario(**job.config["scenario"])
    if simulated := [key for key in job.given() if key.startswith(("scenario", "realisations"))]:
        raise ValueError(f"{simulated[0]} applies to simulated channels, so it cannot go with input.path")
    options["uplink"] = options["uplink"] or (objective is not None and isinstance(innermost(objective), Uplink))
    return load_channel(str(path), **options)


def check_budget(job: Job, keys: Iterable[str] = ("power", "noise")) -> None:
    missing = [key for key in keys if job.config[key] is None]
    if missing and job.config.get("input", {}).get("path") is not None:
        raise ValueError(f"with a file, {' and '.join(missing)} must be given, as in power=20dBm noise=-101dBm")


class CommandProblem(NamedTuple):
    """The channels and the objective that a command solves."""

    objective: Objective
    origin: Origin

    @property
    def separate(self) -> bool:
        """Whether the last batch axis holds subcarriers which each have a surface and a rate."""
        return bool(self.origin.subcarriers) and not self.objective.shared


def problem(job: Job, objective: Objective | None, allocation: str = "waterfilling") -> CommandProblem:
    """The objective and the channels, under the key `sharing`, and with the users of the scenario or of the file."""
    check_budget(job)
    sharing = job.config["sharing"]
    objective, origin = matched(source(job, objective), objective, sharing, allocation)
    warn(*caveats.about([objective], origin, sharing))
    if isinstance(origin, Channel):
        warn(*caveats.about_file([objective], origin))
    if job.in_sweep:  # Its table shows the powers as they were typed.
        warn(*caveats.about_units("power", [job.config["power"]]))
    # That key is a choice for subcarriers, so the last of several axes must hold them.
    if sharing == "none" and isinstance(origin, Channel) and len(origin.batch_shape) > 1:
        origin = origin._with(wideband=True)
    return CommandProblem(objective, origin)


def noise_power(job: Job, origin: Origin) -> float:
    value = job.config["noise"]
    return checked_watts(
        origin.noise if value is None and isinstance(origin, Scenario) else value, "noise", positive=True
    )


def transmit_power(job: Job, origin: Origin) -> float:
    value = job.config["power"]
    return checked_watts(origin.power if value is None and isinstance(origin, Scenario) else value, "power")


def describe_budget(power: float, noise: float) -> str:
    return f"power {power:.4g} W ({dbm(power):.1f} dBm), noise {noise:.4g} W ({dbm(noise):.1f} dBm)"
