"""The checks on what `realise` is asked for."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchbdris.data.channel import Channel, check_channel
from torchbdris.data.checks import (
    Array,
    as_hertz,
    as_tensor,
    broadcast_batch,
    check_integer,
    fits_into,
    read_each,
)
from torchbdris.data.inputs import Inputs
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.solution import Solution, buildable_factor
from torchbdris.data.units import USUAL_FREQUENCY, in_gigahertz, quantity
from torchbdris.hardware.nodal import is_narrow
from torchbdris.hardware.parts import Ideal, Lossy
from torchbdris.hardware.varactor import Varactor
from torchbdris.hardware.wiring import Wiring
from torchbdris.objectives.base import Objective

_LARGEST_PART, _LOWEST_FREQUENCY = 1e12, 1e4


def checked_solution(solution: Solution, channel: Channel) -> Solution:
    """Return `solution`, with its surface in factored form."""
    if not isinstance(solution, Solution):
        raise ValueError(f"expected the tb.Solution to realise, and then its channel; got {type(solution).__name__}")
    solution._surface.check_fit(check_channel(channel), "the solution")
    if solution.estimated and not channel._system.is_inexact:
        raise ValueError(
            "this solution was made from an estimate, and its circuit would be tuned on the true channel. Realise it "
            "on that estimate, and tb.assess the circuit"
        )
    solved = (solution.config.get("rx_antennas", channel.rx_antennas), solution.precoder.shape[-2])
    if solved != channel.H.shape[-2:]:
        raise ValueError(
            f"the solution is for a {solved[0]}x{solved[1]} link, but the channel is "
            f"{channel.rx_antennas}x{channel.tx_antennas}"
        )
    if broadcast_batch(solution=solution.power.shape, channel=channel.batch_shape) != solution.power.shape:
        raise ValueError(
            f"the solution is for a batch of shape {tuple(solution.power.shape)}, but the channel has "
            f"{tuple(channel.batch_shape)}"
        )
    if solution.amplifies or (solution.factor is None and not _has_equal_groups(solution)):
        raise ValueError(
            "a circuit is passive, and wires equal groups of neighbours alike, so it cannot serve the architecture "
            f"{solution.architecture}. Solve with one group_size; solution.susceptance() gives any lossless network"
        )
    return dataclasses.replace(solution, _factor=buildable_factor(solution), _blocks=None).detach()


def _has_equal_groups(solution: Solution) -> bool:
    sizes = solution.architecture.get("sizes")
    return not isinstance(sizes, list) or sizes == [solution.group_size] * len(sizes)


def checked_part(
    part: Any, levels: Array | None, impedance: float, device: torch.device
) -> tuple[Ideal, Tensor | None]:
    """The kind of part, and the values that it may take."""
    if part is None:
        return Ideal(), None if levels is None else check_levels(levels, impedance).to(device) * impedance
    if not isinstance(part, Varactor):
        raise ValueError(f"part must be a tb.Varactor(), or None for ideal parts; got {part!r}")
    if levels is not None:
        raise ValueError("levels are the susceptances of ideal parts. Give capacitances as tb.Varactor(levels=...)")
    return Lossy(part, impedance), part.levels and torch.tensor(part.levels, dtype=torch.float64, device=device)


def checked_frequencies(
    given: Any, channel: Channel, solution: Solution, objective: Objective, dispersive: bool
) -> tuple[Tensor, bool]:
    """Return `(N, K or 1)`, and whether a circuit has one for each subcarrier.

    Ideal parts are labelled with their mean.
    """
    known, whole = channel.frequencies, solution.power.shape
    default = USUAL_FREQUENCY if known is None else known
    hertz = as_hertz(default if given is None else given, "frequency", channel.device)
    if not fits_into(hertz.shape, whole):
        raise ValueError(
            f"frequency must be one, or one for each entry of the channel's last batch axis; got shape "
            f"{tuple(hertz.shape)} for a batch of shape {tuple(whole)}"
        )
    if dispersive and hertz.min() < _LOWEST_FREQUENCY:
        raise ValueError(f"a frequency of {hertz.min():g} Hz is no radio frequency. Give its unit, as in 2.4GHz")
    if dispersive and known is not None and not torch.isclose(hertz, known, rtol=1e-6).all():
        raise ValueError(f"the channel is at {in_gigahertz(known)}, and frequency says otherwise. Leave it out")
    swept = dispersive and objective.shared and hertz.shape[-1:] == whole[-1:]
    hertz = hertz.expand(whole).reshape(solution.rate.numel(), -1)
    return (hertz.clone() if swept else hertz[:, :1] + (hertz - hertz[:, :1]).mean(1, keepdim=True)), swept


def checked_size(
    wiring: Wiring, inputs: Inputs, frequencies: Tensor, count: int, levels: Tensor | None, starts: int
) -> int:
    """The numbers that one circuit needs: for a fit, for the `starts` of a search, and for a sweep's trials."""
    circuits, *samples, nr, nt = inputs.H.shape
    systems = max(frequencies.shape[1], 1 if inputs.coupling is None else inputs.coupling.S.shape[1])
    row = 4 * wiring.width if is_narrow(wiring) else wiring.group.elements
    matrices = 6 * systems * wiring.elements * (row if inputs.coupling is None else wiring.elements)
    voltages = len(wiring) * (32 + 4 * math.prod(samples) * (nr + nt))
    entries = len(wiring) * (400 + 16 * count) + max(starts, 1) * matrices + starts * voltages
    entries += 0 if levels is None else 64 * len(levels) * (math.prod(samples) * nr * nt + wiring.width + 1)
    require_memory(entries * COMPLEX_BYTES, f"one circuit of M={wiring.elements} elements and width {wiring.width}")
    require_memory(circuits * systems * len(wiring) * COMPLEX_BYTES, f"the parts of {circuits} circuits")
    return entries


def checked_width(width: int, channel: Channel, group_size: int) -> int:
    """A width beyond a group wires that group fully."""
    if check_integer(width, "width") >= channel.elements:
        raise ValueError(f"width must be below M={channel.elements}; got {width}")
    return min(int(width), group_size - 1)


def check_levels(levels: Array, impedance: float) -> Tensor:
    values = as_tensor(read_each(levels, lambda text: quantity(text, "levels", "susceptance")), "levels").detach()
    if values.ndim != 1 or not len(values) or values.is_complex() or not values.isfinite().all():
        raise ValueError(f"levels must be a list of real, finite susceptances in siemens, not empty; got {levels!r}")
    if values.double().abs().max() * impedance > _LARGEST_PART:
        raise ValueError(f"levels above {_LARGEST_PART / impedance:.0e} siemens are short circuits; got {levels!r}")
    return values.double().unique()
