"""`sound`: what a receiver would hear through trial surfaces."""

import math
from collections.abc import Sequence
from numbers import Number

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.capacity import amplitude
from torchbdris.core.partition import Partition
from torchbdris.core.takagi import project
from torchbdris.data.channel import Channel, check_channel
from torchbdris.data.checks import Array, Power, as_watts, broadcast_batch, check_group_size, check_integer
from torchbdris.data.feasibility import SINGLE, check_passive, departures
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.sounding import Sounding, as_patterns
from torchbdris.data.surface import Surface

Seed = int | Sequence[int]

# Keep the draws apart from each other, and from those of a scenario with the same seed.
_PATTERN_STREAM, _NOISE_STREAM = 2**20, 2**20 + 1


def sound(
    channel: Channel,
    patterns: Array | int,
    power: Power,
    noise: Power,
    seed: Seed = 0,
    *,
    group_size: int | None = None,
) -> Sounding:
    """For each pattern `Θₜ`, `Heq(Θₜ)` plus white noise of variance `noise / power`, as Nt orthogonal symbols give it.

    Args:
        channel: the links, with any batch axes.
        patterns: passive surfaces, `(T, M, M)` or `(..., T, M, M)`; or how many random symmetric unitary ones to draw.
            The whole batch shares those, and a larger count begins with those of a smaller one.
        power: that of a pilot symbol, in watts or as text such as `"20dBm"`. Broadcasts against the batch.
        noise: the noise power per receive antenna, likewise.
        seed: of the noise, and of random patterns.
        group_size: elements per block of the patterns. By default all of them.

    The result is differentiable in the patterns, the channel, the power and the noise.
    """
    size, device = check_group_size(group_size, check_channel(channel).elements), channel.device
    if len(channel.surfaces) > 1:
        raise ValueError(
            "a sounding is of one surface, and the estimators know no links between several. Sound each surface as a "
            "channel of its own, or model the error with tb.noisy_estimate"
        )
    if isinstance(patterns, Number):
        count = check_integer(patterns, "the number of patterns")
        patterns = random_patterns(count, Partition(channel.elements, size), seed).to(device)
    trials = Surface.of(as_patterns(patterns, device))
    trials.check_fit(channel, "each pattern")
    if faults := departures(trials, Partition(channel.elements, size), symmetric=False, slack=SINGLE):
        raise ValueError(f"a pattern is outside the architecture: {faults[0]}")
    check_passive(trials, SINGLE, "a pattern")
    power, noise = as_watts(power, "the power of the pilots", device, positive=True), as_watts(noise, "noise", device)
    *own, count = trials.batch_shape
    batch = broadcast_batch(channel=channel.batch_shape, patterns=own, power=power.shape, noise=noise.shape)
    shape = (count, *batch, channel.rx_antennas, channel.tx_antennas)
    require_memory(3 * math.prod(shape) * COMPLEX_BYTES, f"sounding a batch of shape {batch} with {count} patterns")
    error = _gaussian(seed, _NOISE_STREAM, shape).to(device).movedim(0, -3) * amplitude((noise / power)[..., None])
    received = trials.equivalent(channel[..., None]) + error
    return Sounding(
        received.to(channel.dtype),
        trials.dense().to(channel.dtype),
        power,
        noise,
        channel.coupling,
        frequencies=channel.frequencies,
        impedance=channel.impedance,
    )


def random_blocks(count: int, elements: int, size: int, seed: Seed = 0) -> Tensor:
    """Gaussian matrices `(count, groups, size, size)` on the CPU, whose nearest feasible ones are uniformly spread."""
    require_memory(8 * count * elements**2 * COMPLEX_BYTES, f"{count} patterns of M={elements}")
    return _gaussian(seed, _PATTERN_STREAM, (count, elements // size, size, size))


def random_patterns(count: int, groups: Partition, seed: Seed = 0) -> Tensor:
    Q = groups.each(project, random_blocks(count, groups.count * groups.size, groups.size, seed))
    return groups.dense(Q @ Q.mT)


def _gaussian(seed: Seed, stream: int, shape: Sequence[int]) -> Tensor:
    parts = [check_integer(part, "seed", 0) for part in (seed if isinstance(seed, Sequence) else [seed])]
    draws = np.random.default_rng([*parts, stream]).standard_normal((*shape, 2))
    return torch.view_as_complex(torch.from_numpy(draws)) * math.sqrt(0.5)
