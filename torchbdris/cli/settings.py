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
from torchbdris.io.channels import FileChannels, read_channel
from torchbdris.objectives import Objective, Uplink
from torchbdris.objectives.base import innermost
from torchbdris.objectives.choice import with_sharing
from torchbdris.scenarios.scenario import IDLE_KEYS, Scenario
from torchbdris.studies import caveats
from torchbdris.studies.users import matched, matched_file

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has `conf` inside the package, and a checkout has it beside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
# A job's config gains this key where `scenario.users=1` was typed, or is in a file, and so is not the default below.
ONE_USER, DEFAULT_USERS = "one_user", "${oc.decode:'1'}"
# Keys that a stored config may lack, with what that means.
IDLE: dict[str, Any] = {
    "objective.utility": "sum",
    "objective.per_antenna": False,
    "objective.transmitters": None,
    "objective.serving": None,
    "objective.budgets": None,
    "input.transmitter_axis": None,
    "sharing": None,
    "architecture": None,
    "loss": {"_target_": None},
}
IDLE |= {f"data.{key}": None for key in ("pilots", "pilot_power", "precoder_pilots", "time_correlation")}
IDLE |= {f"scenario.{key}": value for key, value in IDLE_KEYS.items()}
IDLE |= {
    f"input.{key}": None
    for key in ("coupling", "transmit", "receive", "frequency", "subcarrier_axis", "surfaces", "between")
}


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


def scenario(config: dict[str, Any]) -> Scenario:
    """Build the scenario from its config.

    Its one user counts as given only where the config says `ONE_USER`.
    """
    keys = config["scenario"]
    default = keys.get("users") == 1 and not config.get(ONE_USER)
    return Scenario(**{name: value for name, value in keys.items() if not (default and name == "users")})


def source(job: Job, objective: Objective) -> Scenario | FileChannels:
    """The channels in `input.path`, or else the scenario."""
    options = dict(job.config.get("input", {"path": None}))
    path = options.pop("path")
    if path is None:
        if named := [key for key, value in options.items() if value is not None and value is not False]:
            raise ValueError(f"input.{named[0]} applies to a file, but input.path is not set")
        return scenario(job.config)
    if simulated := [key for key in job.given() if key.startswith(("scenario", "realisations"))]:
        raise ValueError(f"{simulated[0]} applies to simulated channels, so it cannot go with input.path")
    file = read_channel(str(path), uplink=isinstance(innermost(objective), Uplink), **options)
    # That key is a choice for subcarriers, so the last of several axes must hold them.
    implied = job.config.get("sharing") == "none" and len(file.channel.batch_shape) > 1
    return file._replace(has_subcarriers=file.has_subcarriers or implied)


def check_budget(job: Job, keys: Iterable[str] = ("power", "noise")) -> None:
    missing = [key for key in keys if job.config[key] is None]
    if missing and job.config.get("input", {}).get("path") is not None:
        raise ValueError(f"with a file, {' and '.join(missing)} must be given, as in power=20dBm noise=-101dBm")


class CommandProblem(NamedTuple):
    """The channels and the settings that a command solves.

    `separate` says whether the last batch axis holds subcarriers which each have a surface and a rate.
    """

    objective: Objective
    origin: Scenario | Channel
    separate: bool


def problem(job: Job, objective: Objective, match_scenario: bool = True) -> CommandProblem:
    """The objective and the channels, with the key `sharing`, and with the users of the scenario or of the file."""
    check_budget(job)
    origin, sharing = source(job, objective), job.config.get("sharing")
    objective = with_sharing(objective, sharing)
    warn(*caveats.about([objective], origin, sharing))
    if job.in_sweep:  # Its table shows the powers as they were typed.
        warn(*caveats.about_units("power", [job.config["power"]]))
    if isinstance(origin, Scenario):
        objective, origin = matched(objective, origin) if match_scenario else (objective, origin)
        return CommandProblem(objective, origin, bool(origin.subcarriers) and not objective.shared)
    objective, file = matched_file(objective, origin)
    return CommandProblem(objective, file.channel, file.has_subcarriers and not objective.shared)


def noise_power(job: Job, origin: Scenario | Channel) -> float:
    value = job.config["noise"]
    return checked_watts(
        origin.noise if value is None and isinstance(origin, Scenario) else value, "noise", positive=True
    )


def transmit_power(job: Job, origin: Scenario | Channel) -> float:
    value = job.config["power"]
    return checked_watts(origin.power if value is None and isinstance(origin, Scenario) else value, "power")


def describe_budget(power: float, noise: float) -> str:
    return f"power {power:.4g} W ({dbm(power):.1f} dBm), noise {noise:.4g} W ({dbm(noise):.1f} dBm)"


def without_idle_keys(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Drop the keys that stored configs may lack, where they are at their defaults, so that those compare equal."""
    return {
        key: without_idle_keys(x, f"{prefix}{key}.") if isinstance(x, dict) else x
        for key, x in config.items()
        if (f"{prefix}{key}", x) not in IDLE.items()
    }
