"""Warnings for settings that give true rates, but probably not those that were meant."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch

from torchbdris.data.channel import Channel
from torchbdris.data.units import dbm
from torchbdris.io.channels import FileChannels
from torchbdris.objectives import Capacity, Downlink, Objective, Uplink, Wideband
from torchbdris.objectives.base import innermost
from torchbdris.objectives.choice import has_own_power
from torchbdris.scenarios.scenario import Scenario

_PLAUSIBLE_SNR_DB = (-30, 100)


def about(objectives: Sequence[Objective], origin: Scenario | FileChannels, sharing: str | None) -> Iterator[str]:
    """Yield the warnings for objectives that are compared on the same channels."""
    # Beside a shared surface, one for each subcarrier is a bound that was asked for.
    if sharing is None and not any(objective.shared for objective in objectives):
        yield from _unshared(origin)
    users = origin.users if isinstance(origin, Scenario) else len(origin.users or [0])
    inner = list(map(innermost, objectives))
    # And so is the capacity beside a sum rate.
    if users > 1 and all(type(each) is Capacity for each in inner):
        end, name = ("transmitter", "uplink") if origin.uplink else ("receiver", "downlink")
        yield (
            f"under the capacity objective the users cooperate, as one {end} with all their antennas, so the rate is "
            f"above what separate users get. For those, set objective={name}"
        )
    stations = origin.tx_positions if isinstance(origin, Scenario) else origin.transmitters
    if len(stations or ()) > 1 and not any(isinstance(each, Downlink) for each in inner):
        yield (
            "under this objective the transmitters cooperate, as one with all their antennas. For separate ones, set "
            "objective=downlink"
        )
    if any(map(has_own_power, objectives)):
        yield "the objective's budgets take the place of power, so power changes no result"
    if isinstance(origin, Scenario):
        return
    theirs = Downlink if origin.uplink else Uplink
    if origin.users and any(isinstance(each, theirs) and not each.users for each in inner):
        role = "transmit" if origin.uplink else "receive"
        yield f"the file's users {role}, so its link is reversed for {theirs.__name__}"
    batch = origin.channel.batch_shape
    unsure = not origin.has_subcarriers and batch and (len(batch) == 1 or origin.lost_last_axis)
    if unsure and any(isinstance(each, Wideband) for each in objectives):
        yield (
            f"the last axis of the file's batch {tuple(batch)} is taken for subcarriers, which share one surface. If "
            "it counts realisations, that is wrong. Name the subcarriers' axis with input.subcarrier_axis, even at "
            "length 1"
        )


def _unshared(origin: Scenario | FileChannels) -> Iterator[str]:
    advice = "set sharing=wideband for one surface that serves them all. sharing=none silences this"
    batch = (origin.subcarriers or 1,) if isinstance(origin, Scenario) else tuple(origin.channel.batch_shape)
    if batch[-1:] in ((), (1,)):
        return
    if isinstance(origin, Scenario) or origin.has_subcarriers:
        kind = "subcarriers" if isinstance(origin, Scenario) or origin.channel.frequencies is None else "frequencies"
        yield f"each of the {batch[-1]} {kind} gets a surface of its own; {advice}"
    elif len(batch) > 1:
        yield (
            f"each channel of the file's {batch} gets a surface of its own. If the last axis holds subcarriers, "
            f"{advice}"
        )


def about_units(name: str, values: Iterable[Any]) -> Iterator[str]:
    """Warn of a power that probably lacks its unit. Few links have more than a watt, and many have more than 1 dBm."""
    numbers = [float(x) for x in values if str(x).replace(".", "", 1).isdecimal()]
    if (most := max(numbers, default=0)) > 1:
        yield (
            f"a {name} without a unit is in watts, so {most:g} is {dbm(most):.1f} dBm. Write {most:g}dBm if you meant "
            f"that, or {most:g}W to silence this"
        )


def about_snr(channel: Channel, power: float, noise: float) -> Iterator[str]:
    """Warn if a coherent surface would give an implausible SNR per antenna pair."""
    H, F, G = (torch.linalg.matrix_norm(link.to(torch.complex128)) for link in (channel.H, channel.F, channel.G))
    snr = (H + F * G).square().median().item() / (channel.rx_antennas * channel.tx_antennas) * power / noise
    decibels = 10 * math.log10(snr) if snr > 0 else -math.inf
    if not _PLAUSIBLE_SNR_DB[0] <= decibels <= _PLAUSIBLE_SNR_DB[1]:
        yield (
            f"these channels, power and noise imply an SNR of about {decibels:.0f} dB. Check the units: a bare number "
            "is watts, and the channels must include the path loss"
        )


def about_comparison(
    objectives: Sequence[Objective], origins: Sequence[Scenario | FileChannels], layers: Sequence[Mapping[str, Any]]
) -> Iterator[str]:
    """Yield the warnings for a comparison.

    `layers` holds the settings at each place of a sweep, and those of each curve.
    """
    most = max(origins, key=lambda x: (x.subcarriers or 1, x.users) if isinstance(x, Scenario) else (1, 1))
    yield from about(objectives, most, next((layer["sharing"] for layer in layers if layer.get("sharing")), None))
    # A noise that is given is not replaced by the one that a scenario's density and bandwidth make.
    given = [layer for layer in layers if layer.get("noise") is not None]
    changing = len({str(layer["bandwidth"]) for layer in given if "bandwidth" in layer}) > 1
    for name in ["bandwidth"] * changing + ["noise_density_dbm"] * any("noise_density_dbm" in x for x in given):
        yield f"the noise is given, so {name} does not change it. Leave noise out for that of the scenario"
