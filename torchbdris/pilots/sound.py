"""Pilots: `sound` simulates what a receiver measures, and `precode` serves a link that was measured."""

import dataclasses
import math
from collections.abc import Sequence
from numbers import Number

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.boundary import eager
from torchbdris.core.capacity import amplitude
from torchbdris.core.partition import Partition
from torchbdris.core.takagi import project
from torchbdris.data.channel import Channel, check_channel, without_surface
from torchbdris.data.checks import Array, Power, as_watts, broadcast_batch, check_group_size, check_integer
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.memory import Footprint
from torchbdris.data.solution import Scored, Solution, channel_fields, serving, surface_fields
from torchbdris.data.sounding import Sounding, as_patterns, as_surface, check_sounding
from torchbdris.data.surface import SINGLE, Surface, check_passive, from_factor, violations
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import objective_for
from torchbdris.solvers.assess import assess_quietly
from torchbdris.solvers.problem import Problem

Seed = int | Sequence[int]

# Keep the draws apart from each other, and from those of a scenario with the same seed.
_PATTERN_STREAM, _NOISE_STREAM, _DESIGN_STREAM = range(2**20, 2**20 + 3)


@eager
def sound(
    channel: Channel,
    patterns: Array | int | Scored,
    power: Power,
    noise: Power,
    seed: Seed = 0,
    *,
    group_size: int | None = None,
) -> Sounding:
    """Simulate the pilots that a receiver measures while the surface goes through T training patterns.

    For each pattern `Θₜ`, the transmitter sends Nt orthogonal symbols. So the receiver gets `Heq(Θₜ)` plus white noise
    of variance `noise / power`.

    Args:
        channel: the links, with any batch axes.
        patterns: passive surfaces, `(T, M, M)` or `(..., T, M, M)`, or a `tb.diagonal`. Or how many random symmetric
            unitary ones to draw: the whole batch shares those, and a larger count begins with those of a smaller one.
            Or a solution, whose surface is then the one pattern of each channel.
        power: that of a pilot symbol, in watts or as text such as `"20dBm"`. Broadcasts against the batch.
        noise: the noise power per receive antenna, likewise.
        seed: of the noise, and of random patterns.
        group_size: elements per block of the patterns. By default all of them.

    The result is differentiable in the patterns, the channel, the power and the noise.

    Example:
        >>> tb.sound(tb.Scenario(elements=8).sample(2), 16, "20dBm", "-101dBm").received.shape
        torch.Size([2, 16, 4, 4])
    """
    size, device = check_group_size(group_size, check_channel(channel).elements), channel.device
    if len(channel.surfaces) > 1:
        raise ValueError(
            "a sounding is of one surface, and the estimators know no links between several. Sound each surface as a "
            "channel of its own, or model the error with tb.noisy_estimate"
        )
    stream = _DESIGN_STREAM if isinstance(patterns, Scored) else _NOISE_STREAM
    if isinstance(patterns, Scored):
        patterns = as_given(serving(patterns, patterns._surface, channel).spanning())
    elif isinstance(patterns, Number):
        count = check_integer(patterns, "the number of patterns")
        patterns = as_given(random_patterns(count, Partition(channel.elements, size), seed), device)
    trials = as_surface(as_patterns(patterns, device))
    trials.check_fit(channel, "each pattern")
    if faults := violations(trials, Partition(channel.elements, size), symmetric=False, slack=SINGLE):
        raise ValueError(f"a pattern is outside the architecture: {faults[0]}")
    check_passive(trials, SINGLE, "a pattern")
    power, noise = as_watts(power, "the power of the pilots", device, positive=True), as_watts(noise, "noise", device)
    broadcast_batch(channel=channel.batch_shape, patterns=trials.batch_shape[:-1], power=power.shape, noise=noise.shape)
    received = _received(channel, trials, noise / power, seed, stream)
    sounding = Sounding(
        received.to(channel.dtype),
        as_given(trials, channel.dtype),
        power,
        noise,
        channel.coupling,
        frequencies=channel.frequencies,
        impedance=channel.impedance,
    )
    sounding._system = channel._system
    return sounding


def measured(channel: Channel, surface: Surface, variance: Tensor, seed: Seed) -> Tensor:
    """What `sound` receives through a designed `surface`, `(..., Nr, Nt)`, without forming its matrices."""
    return _received(channel, surface.spanning(), variance, seed, _DESIGN_STREAM).squeeze(-3)


def _received(channel: Channel, trials: Surface, variance: Tensor, seed: Seed, stream: int) -> Tensor:
    *own, count = trials.batch_shape
    batch = broadcast_batch(channel=channel.batch_shape, patterns=own, power=variance.shape)
    shape = (count, *batch, channel.rx_antennas, channel.tx_antennas)
    Footprint(math.prod(shape)).require(f"sounding a batch of shape {batch} with {count} patterns")
    error = _gaussian(seed, stream, shape).to(channel.device).movedim(0, -3) * amplitude(variance[..., None])
    return trials.equivalent(channel.narrowband()[..., None]) + error


def as_given(surface: Surface, like: torch.device | torch.dtype | None = None) -> Tensor | Diagonal:
    """Return `surface` as a user would pass it, on the device or in the precision `like`."""
    if surface.leading.shape[-2] == 1:
        return Diagonal(surface.blocks()[..., 0, 0].to(like))
    return surface.dense().to(like)


def random_blocks(count: int, elements: int, size: int, seed: Seed = 0) -> Tensor:
    """Gaussian matrices `(count, groups, size, size)` on the CPU, whose nearest feasible ones are uniformly spread."""
    Footprint(elements * size, formed=elements * size).require(f"{count} patterns of M={elements}", count)
    return _gaussian(seed, _PATTERN_STREAM, (count, elements // size, size, size))


def random_patterns(count: int, groups: Partition, seed: Seed = 0) -> Surface:
    Q = groups.each(project, random_blocks(count, groups.count * groups.size, groups.size, seed))
    return from_factor(Q, None, groups)


def _gaussian(seed: Seed, stream: int, shape: Sequence[int]) -> Tensor:
    parts = [check_integer(part, "seed", 0) for part in (seed if isinstance(seed, Sequence) else [seed])]
    draws = np.random.default_rng([*parts, stream]).standard_normal((*shape, 2))
    return torch.view_as_complex(torch.from_numpy(draws)) * math.sqrt(0.5)


@eager
def precode(sounding: Sounding, power: Power, noise: Power, *, objective: Objective | None = None) -> Solution:
    """Return a `Solution` with the best pattern of a sounding, and the best precoder for what was received.

    A precoder from an estimated channel cannot null interference. So with several users, sound the designed surface
    itself as one last pattern, and pass that sounding here.

    Args:
        sounding: with any batch axes, and one or more patterns.
        power: that of the data, in watts or as text such as `"20dBm"`. Broadcasts against the batch.
        noise: the noise power per receive antenna, likewise.
        objective: one of `tb.objectives`. By default the sum rate of the sounding's users.

    The rates are those on the measurement. `tb.assess` gives the true ones.

    Example:
        >>> sounding = tb.sound(tb.Scenario(elements=8).sample(2), 4, "0dBm", "-101dBm")
        >>> tb.precode(sounding, "0dBm", "-101dBm").precoder.shape
        torch.Size([2, 4, 4])
    """
    objective, received = objective_for(check_sounding(sounding)._system, objective), sounding.received
    problem = Problem.of(without_surface(received[..., 0, :, :]), power, noise, objective)
    heard = received.expand(*problem.whole, -1, -1, -1).movedim(-3, 0).squeeze(0)
    each = assess_quietly(without_surface(heard), power, noise, heard.new_zeros(1, 1), objective)
    each = each if sounding.pilots > 1 else each[None]
    best, places = (
        each.value.nan_to_num(-torch.inf).argmax(0),
        (torch.arange(n, device=heard.device) for n in problem.batch),
    )
    index = torch.meshgrid(*places, indexing="ij") if problem.batch else ()
    patterns = sounding._patterns.expand(*problem.whole, -1, -1, -1)
    if problem.samples:
        if sounding._patterns.shape[-4:-3].numel() > 1:
            raise ValueError(f"each subcarrier was sounded with patterns of its own, but {objective} needs one for all")
        patterns = patterns[..., 0, :, :, :]
    fields = surface_fields(as_surface(patterns[(*index, best)]))
    fields |= channel_fields(sounding._blank, problem.whole) | {"estimated": True, "users": sounding.users}
    return dataclasses.replace(each[(best, *index)], **fields)
