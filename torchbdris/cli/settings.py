"""From a job's config to the objects that the commands share."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchbdris.cli.display import warn
from torchbdris.data.channel import Channel
from torchbdris.data.checks import checked_watts
from torchbdris.data.units import dbm
from torchbdris.io.channels import read_channel
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import with_sharing
from torchbdris.scenarios.scenario import IDLE_KEYS, Scenario
from torchbdris.studies.solvers import matched, with_receivers

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has `conf` inside the package, and a checkout has it beside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
# A job's config gains this key where `scenario.users=1` was typed, or is in a file, and so is not the default below.
ONE_USER, DEFAULT_USERS = "one_user", "${oc.decode:'1'}"
# Keys that a stored config may lack, with what that means.
IDLE: dict[str, Any] = {
    "objective.utility": "sum",
    "objective.per_antenna": False,
    "sharing": None,
    "data.pilots": None,
}
IDLE |= {f"scenario.{key}": value for key, value in IDLE_KEYS.items()}
IDLE |= {f"input.{key}": None for key in ("coupling", "transmit", "receive", "frequency")}
_PLAUSIBLE_SNR_DB = (-30, 100)


@dataclass
class Job:
    """One run of a command.

    Attributes:
        folder: this run's own folder.
        overrides: as the user typed them.
        choices: the option that each config group took.
        config_folders: where config files are looked for, in that order.
        users: each user's antennas, once a file with a user axis has been read.
    """

    config: dict[str, Any]
    folder: Path
    device: torch.device
    overrides: list[str]
    choices: dict[str, Any]
    in_sweep: bool
    config_folders: list[Path]
    users: list[int] | None = None

    def given(self) -> list[str]:
        """The keys that the user overrode."""
        return [override.partition("=")[0].lstrip("+~") for override in self.overrides]


def scenario(config: dict[str, Any]) -> Scenario:
    """Its one user counts as given only where the config says `ONE_USER`."""
    keys = config["scenario"]
    default = keys.get("users") == 1 and not config.get(ONE_USER)
    return Scenario(**{name: value for name, value in keys.items() if not (default and name == "users")})


def source(job: Job) -> Scenario | Channel:
    """The channels in `input.path`, or else the scenario."""
    options = dict(job.config.get("input", {"path": None}))
    path = options.pop("path")
    if path is None:
        if named := [key for key, value in options.items() if value is not None and value is not False]:
            raise ValueError(f"input.{named[0]} applies to a file, but input.path is not set")
        return scenario(job.config)
    if missing := [key for key in ("power", "noise") if job.config[key] is None]:
        raise ValueError(f"with a file, {' and '.join(missing)} must be given, as in power=20dBm noise=-101dBm")
    if simulated := [key for key in job.given() if key.startswith(("scenario", "realisations"))]:
        raise ValueError(f"{simulated[0]} applies to simulated channels, so it cannot go with input.path")
    channel, job.users = read_channel(str(path), **options)
    return channel


def objective_for(job: Job, objective: Objective, origin: Scenario | Channel) -> tuple[Objective, Scenario | Channel]:
    """Both, with the key `sharing`, and with the users of the scenario or of the file."""
    objective = shared(job, objective, origin)
    if isinstance(origin, Scenario):
        return matched(objective, origin)
    if objective.shared and not origin.batch_shape:
        raise ValueError(f"{objective} serves the file's last batch axis with one surface, but it holds one channel")
    return with_receivers(objective, job.users), origin


def shared(job: Job, objective: Objective, origin: Scenario | Channel) -> Objective:
    """`objective` under the key `sharing`."""
    objective = with_sharing(objective, job.config.get("sharing"))
    if not objective.shared and job.config.get("sharing") is None:
        warn_if_unshared(origin)
    return objective


def warn_if_unshared(origin: Scenario | Channel) -> None:
    advice = "set sharing=wideband for one surface that serves them all. sharing=none silences this"
    if isinstance(origin, Scenario):
        if (origin.subcarriers or 1) > 1:
            warn(f"each of the {origin.subcarriers} subcarriers gets a surface of its own; {advice}")
    elif origin.frequencies is not None and origin.frequencies.numel() > 1:
        warn(f"each of the {origin.frequencies.numel()} frequencies gets a surface of its own; {advice}")
    elif len(origin.batch_shape) > 1 and origin.batch_shape[-1] > 1:
        warn(
            f"each channel of the file's {tuple(origin.batch_shape)} gets a surface of its own. If the last axis holds "
            f"subcarriers, {advice}"
        )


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


def warn_if_absurd(channel: Channel, power: float, noise: float) -> None:
    """Judge the SNR per antenna pair that a coherent surface would give."""
    H, F, G = (torch.linalg.matrix_norm(link.to(torch.complex128)) for link in (channel.H, channel.F, channel.G))
    snr = (H + F * G).square().median().item() / (channel.rx_antennas * channel.tx_antennas) * power / noise
    decibels = 10 * math.log10(snr) if snr > 0 else -math.inf
    if not _PLAUSIBLE_SNR_DB[0] <= decibels <= _PLAUSIBLE_SNR_DB[1]:
        warn(
            f"these channels, power and noise imply an SNR of about {decibels:.0f} dB. Check the units: a bare number "
            "is watts, and the channels must include the path loss"
        )


def without_idle_keys(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Less the keys that stored configs may lack, where they are at their defaults, so that those compare equal."""
    return {
        key: without_idle_keys(x, f"{prefix}{key}.") if isinstance(x, dict) else x
        for key, x in config.items()
        if (f"{prefix}{key}", x) not in IDLE.items()
    }
