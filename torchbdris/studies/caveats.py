"""Warnings for settings that give true rates, but probably not those that were meant."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch

from torchbdris.data.channel import Channel
from torchbdris.data.units import dbm
from torchbdris.objectives import Objective, Wideband
from torchbdris.objectives.choice import has_own_power
from torchbdris.scenarios.scenario import Scenario
from torchbdris.studies.origins import Origin

_PLAUSIBLE_SNR_DB = (-30, 100)


def about(objectives: Sequence[Objective], origin: Origin, sharing: str | None) -> Iterator[str]:
    """Yield the warnings for objectives that are compared on the same channels."""
    if any(map(has_own_power, objectives)):
        yield "the objective's budgets take the place of power, so power changes no result"
    if isinstance(origin, Scenario) or origin.subcarriers:
        return
    batch, swept = tuple(origin.batch_shape), origin.frequencies is not None and origin.frequencies.numel() > 1
    if (len(batch) > 1 or swept) and batch[-1] > 1 and sharing is None and not any(each.shared for each in objectives):
        yield (
            f"no axis of the batch {batch} is named as subcarriers, so each channel gets a surface of its own. Name "
            "such an axis with input.subcarrier_axis, or with tb.Channel's subcarriers. sharing=none silences this"
        )


def about_file(objectives: Sequence[Objective], channel: Channel) -> Iterator[str]:
    """Warn where the one batch axis of a file may count realisations, but is to share a surface."""
    if len(channel.batch_shape) == 1 and not channel.subcarriers and any(isinstance(x, Wideband) for x in objectives):
        yield (
            f"the file's {len(channel)} channels are taken for subcarriers, which share one surface. If they are "
            "realisations, that is wrong. Name the subcarriers' axis with input.subcarrier_axis, even at length 1"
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
    objectives: Sequence[Objective], origin: Origin, layers: Sequence[Mapping[str, Any]]
) -> Iterator[str]:
    """Yield the warnings for a comparison.

    `layers` holds the settings at each place of a sweep, and those of each curve.
    """
    yield from about(objectives, origin, next((layer["sharing"] for layer in layers if layer.get("sharing")), None))
    # A noise that is given is not replaced by the one that a scenario's density and bandwidth make.
    given = [layer for layer in layers if layer.get("noise") is not None]
    changing = len({str(layer["bandwidth"]) for layer in given if "bandwidth" in layer}) > 1
    for name in ["bandwidth"] * changing + ["noise_density_dbm"] * any("noise_density_dbm" in x for x in given):
        yield f"the noise is given, so {name} does not change it. Leave noise out for that of the scenario"
