"""The classical ways from a sounding to a solution."""

import dataclasses
from typing import Any

import torch

from torchbdris.data.channel import Channel
from torchbdris.data.checks import Power
from torchbdris.data.solution import Solution, surface_fields
from torchbdris.data.sounding import Sounding
from torchbdris.data.surface import Surface
from torchbdris.objectives.base import Objective
from torchbdris.pilots.estimate import estimate
from torchbdris.solvers.assess import assess_quietly
from torchbdris.solvers.solve import solve_quietly

BILINEAR, TOLD, BEST_PATTERN = PILOT_METHODS = ("bilinear", "told", "best_pattern")


def from_pilots(sounding: Sounding, power: Power, noise: Power, objective: Objective, **options: Any) -> Solution:
    """`bilinear` and `told` are the default method on those estimates. Any other method gets the bilinear one."""
    method = options.get("method")
    if method == BEST_PATTERN:
        for name in options.keys() - {"method", "architecture"}:
            raise ValueError(f"unknown option {name!r} for {BEST_PATTERN}; it takes group_size and architecture")
        return _best_pattern(sounding, power, noise, objective)
    channel = estimate(sounding, options.pop("rice_factor", 3.0) if method == TOLD else None)
    options = options | {"method": "fast"} if method in PILOT_METHODS else options
    return solve_quietly(channel, power, noise, objective=objective, **options)


def _best_pattern(sounding: Sounding, power: Power, noise: Power, objective: Objective) -> Solution:
    """For a row of channels, the shared pattern that sounded best, with the transmitter for what was heard."""
    heard = sounding.received.movedim(-3, 0)
    nothing = heard.new_zeros(1, 1)
    links = Channel(heard, nothing.expand(sounding.rx_antennas, 1), nothing.expand(sounding.tx_antennas, 1))
    each = assess_quietly(links, power, noise, nothing, objective)
    best = each.value.argmax(0)
    chosen = each[best, torch.arange(len(best), device=best.device)]
    return dataclasses.replace(chosen, **surface_fields(Surface.of(sounding.patterns[best])))
