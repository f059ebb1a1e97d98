"""What a model is trained and tested over: the ranges of power, error and pilots, and the split of a file."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchbdris.data.channel import Channel, flatten
from torchbdris.data.checks import check_integer, check_keywords, check_number, checked_watts
from torchbdris.data.units import ratio
from torchbdris.scenarios.scenario import Scenario

# Without a `power`, training covers this range around the scenario's.
_POWER_RANGE_DB = (-35, 5)


def varied(scenario: Scenario, choices: Mapping[str, Any]) -> Scenario:
    """Return `scenario` with one value from some entries of `vary`. A mapping sets several parameters together."""
    parts = [value if isinstance(value, Mapping) else {name: value} for name, value in choices.items()]
    changes = {name: value for part in parts for name, value in part.items()}
    if len(changes) < sum(map(len, parts)):
        raise ValueError(f"two entries of data.vary set the same parameter, in {dict(choices)}")
    check_keywords(Scenario, changes, "data.vary")
    if "noise" in changes:
        raise ValueError("data.vary cannot change the noise. To vary the SNR, give power=[lowest, highest]")
    return replace(scenario, **changes)


def power_range(power: Any, source: object) -> list[float]:
    """The lowest and the highest, in watts."""
    if power is None and isinstance(source, Scenario):
        power = [float(source.power) * 10 ** (db / 10) for db in _POWER_RANGE_DB]
    return sorted(checked_watts(end, "power", positive=True) for end in _ends(power, "power"))


def error_range(error: Any) -> list[float]:
    name = "data.estimation_error"
    return sorted(check_number(ratio(end, name), name, 0) for end in _ends(error, name))


def pilot_range(pilots: Any) -> list[int] | None:
    return None if pilots is None else sorted(check_integer(end, "data.pilots") for end in _ends(pilots, "data.pilots"))


def check_one_imperfection(error: float, pilots: object) -> None:
    if error and pilots is not None:
        raise ValueError(
            "pilots are heard on the true channel, so they cannot go with an estimation_error; set it to 0"
        )


def pilot_settings(keys: Mapping[str, Any], fewest: int | None, prefix: str = "") -> dict[str, Any]:
    """The checked `pilot_power` and `precoder_pilots` among `keys`, where a sounding has at least `fewest` patterns."""
    power, kept = keys.get("pilot_power"), keys.get("precoder_pilots")
    power = None if power is None else checked_watts(power, f"{prefix}pilot_power", positive=True)
    kept = None if kept is None else check_integer(kept, f"{prefix}precoder_pilots", 0)
    if fewest is None and (power or kept):
        name = "pilot_power" if power else "precoder_pilots"
        raise ValueError(f"{prefix}{name} applies to a sounding, so it needs {prefix}pilots=<count>")
    if kept and fewest is not None and kept >= fewest:
        raise ValueError(
            f"{prefix}precoder_pilots={kept} counts among the {fewest} patterns, and leaves none to design by"
        )
    return {"pilot_power": power, "precoder_pilots": kept}


def _ends(value: Any, name: str) -> Sequence[Any]:
    ends = value if isinstance(value, list | tuple) else [value, value]
    if len(ends) != 2:
        raise ValueError(f"{name} must be one value or [lowest, highest]; got {value}")
    return ends


def split(channel: Channel, shared: bool = False) -> dict[str, Channel]:
    """Disjoint `train`, `validation` and `test` sets of 80%, 10% and 10%, shuffled the same way on every call.

    The subcarriers of a realisation stay together, and so does the last batch axis if it is `shared`.
    """
    channel = flatten(channel, shared or channel.subcarriers is not None)
    if (count := len(channel)) < 3:
        raise ValueError(f"training, validation and test sets need at least 3 realisations; the file has {count}")
    held = max(1, count // 10)
    parts = torch.from_numpy(np.random.default_rng(0).permutation(count)).split([count - 2 * held, held, held])
    return {name: channel[part] for name, part in zip(("train", "validation", "test"), parts, strict=True)}
