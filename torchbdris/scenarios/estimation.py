"""The two ways in which a known channel differs from the true one: estimation error, and ageing.

Both add white Gaussian noise to each link, in proportion to the mean power of that link. An estimator that knows the
scenario takes some of the error out again, by finding the strongest plane wave between two uniform linear arrays.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.autodiff import require
from torchbdris.core.boundary import eager
from torchbdris.core.capacity import amplitude
from torchbdris.core.linalg import TINY, energy, normalised
from torchbdris.data.channel import Channel, check_channel, require_separate_links, with_links
from torchbdris.data.checks import (
    Array,
    as_tensor,
    broadcast_batch,
    check_integer,
    check_number,
    check_rice_factor,
    read_each,
)
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.units import ratio

# Keeps the draws of ageing apart from those of a scenario or a sounding with the same seed.
_AGEING_STREAM = 2**20 + 3
_OVERSAMPLING = 4
_NEWTON_STEPS = 3


def _scale_noise(noise: Tensor, link: Tensor, share: float | Tensor) -> Tensor:
    """Scale `noise` of unit power to `share` times the mean entry power of `link`.

    An entry of exactly zero is no path at all, as to the far face of a surface, so it gets none and does not count.
    """
    paths = link != 0
    variance = share * energy(link.to(torch.complex128)) / paths.sum((-2, -1)).clamp_min(1)
    return (amplitude(variance) * noise * paths).to(link.dtype)


def _gaussian(rng: np.random.Generator, link: Tensor, deviation: float) -> Tensor:
    """Draw complex noise for `link`, with this deviation in each part. It is the same on any device."""
    return torch.view_as_complex(torch.from_numpy(rng.normal(0, deviation, (*link.shape, 2)))).to(link.device)


def check_error(error: float | Array, channel: Channel) -> Tensor:
    name = "the estimation error"
    multiple = as_tensor(read_each(error, partial(ratio, name=name)), name, check_channel(channel).device)
    multiple = multiple.to(channel.device)
    valid = (multiple.real >= 0) & multiple.isfinite() & (not multiple.is_complex())
    require(valid, message := f"{name} must be finite and not negative", lambda: f"{message}; got {error}")
    broadcast_batch(channel=channel.batch_shape, error=multiple.shape)
    return multiple.double()


@eager
def noisy_estimate(
    channel: Channel, error: float | Array, *, seed: int | Sequence[int] = 0, samples: int | None = None
) -> Channel:
    """Return an imperfect estimate of `channel`, in which each link has a white Gaussian error.

    Args:
        channel: the true links, with any batch axes `(...)`. The links between surfaces get an error too, and a
            coupling is kept as it is.
        error: the variance of the error, as a multiple of each link's mean entry power. It may be `(...)`. Entries
            that are exactly zero stay so.
        seed: the seed of the error.
        samples: how many errors to draw for each channel, on a new last batch axis, as `Robust` takes them.

    Example:
        >>> tb.noisy_estimate(tb.Scenario(elements=8).sample(3), error=0.5).F.shape
        torch.Size([3, 4, 8])
    """
    multiple = check_error(error, channel)
    if channel.cascaded and multiple.any():
        require_separate_links(channel, "an estimation error on each link", ". Sound it with pilots instead")
    if samples is not None:
        channel, multiple = _copies(channel, samples), multiple[..., None]
    rng = np.random.default_rng(seed)

    def estimate(link: Tensor) -> Tensor:
        return link + _scale_noise(_gaussian(rng, link, 1), link, multiple / 2)

    H, F, G = map(estimate, (channel.H, channel.F, channel.G))
    between = {pair: estimate(D.expand(*channel.batch_shape, -1, -1)) for pair, D in channel.between.items()}
    return with_links(channel, H, F, G, between=between)._with(estimated=True)


def _copies(channel: Channel, samples: int) -> Channel:
    """Return so many copies of each channel, on a new last batch axis."""
    if channel.subcarriers:
        raise ValueError("samples go on the last batch axis, but this channel has its subcarriers there")
    entries = channel.batch_shape.numel() * check_integer(samples, "samples") * channel.elements
    require_memory(entries * (channel.rx_antennas + channel.tx_antennas) * COMPLEX_BYTES, f"{samples} samples")
    return channel[..., None][..., [0] * samples]


@eager
def model_aware_estimate(estimate: Channel, error: float | Array, *, rice_factor: float | str = 3.0) -> Channel:
    """Clean a noisy estimate of a `Scenario`'s channel, with an estimator that knows the error and the Rice factor.

    It finds the line of sight of `F` and of `G`. Then it shrinks the rest of them, and `H`, by the MMSE factor.

    Args:
        estimate: the result of `noisy_estimate`, with any batch axes `(...)`. The result has the same shapes.
        error: the `error` that `noisy_estimate` took.
        rice_factor: that of `F` and `G`, as a ratio or as text such as `"5dB"`.

    Example:
        >>> noisy = tb.noisy_estimate(tb.Scenario(elements=8).sample(3), 0.5)
        >>> tb.model_aware_estimate(noisy, 0.5).F.shape
        torch.Size([3, 4, 8])
    """
    multiple = check_error(error, estimate)[..., None, None]
    scattered = 1 / (1 + check_rice_factor(rice_factor))

    def cleaned(link: Tensor, scattered: float) -> Tensor:
        link = link.to(torch.complex128)
        rest = link if scattered == 1 else link - strongest_path(link)
        return (link - rest * (link != 0) * (multiple / (scattered + multiple + TINY))).to(estimate.dtype)

    H, F, G = cleaned(estimate.H, 1), cleaned(estimate.F, scattered), cleaned(estimate.G, scattered)
    return with_links(estimate, H, F, G)._with(estimated=True)


def check_correlations(value: Any, name: str) -> list[float]:
    """Check the correlations of `H`, `F` and `G`."""
    given = value.tolist() if hasattr(value, "tolist") else value
    numbers = [check_number(x, name) for x in (given if isinstance(given, list | tuple) else [given] * 3)]
    if len(numbers) != 3 or max(map(abs, numbers)) > 1:
        raise ValueError(f"{name} must be a number from -1 to 1, or three of them, for H, F and G; got {value!r}")
    return numbers


def optional_correlations(value: Any, name: str) -> list[float] | None:
    """Check the correlations, where `None` stands for a channel that does not age."""
    numbers = None if value is None else check_correlations(value, name)
    return None if numbers == [1, 1, 1] else numbers


def aged(channel: Channel, correlations: Sequence[float], draw: Callable[[Tensor], Tensor]) -> Channel:
    """Return each link `X` as `ρX + √(1 − ρ²) E`, at its own mean power.

    `draw(X)` gives Gaussian entries of unit power.

    A coupling, and the links between surfaces, stay as they are.
    """

    def later(link: Tensor, correlation: float) -> Tensor:
        return correlation * link + _scale_noise(draw(link), link, 1 - correlation**2)

    links = (check_channel(channel).H, channel.F, channel.G)
    if any(correlation != 1 for correlation in correlations[1:]):
        require_separate_links(channel, "the ageing of F and G")
    return with_links(channel, *map(later, links, correlations))._with(aged=True)


def aged_by_seed(channel: Channel, correlations: Sequence[float] | None, seed: int | Sequence[int]) -> Channel:
    """Age a channel with draws that are the same on any device. Without `correlations`, it is `channel` itself."""
    if correlations is None:
        return channel
    rng = np.random.default_rng([*np.atleast_1d(seed).tolist(), _AGEING_STREAM])
    return aged(channel, correlations, lambda link: _gaussian(rng, link, 0.5**0.5))


def strongest_path(X: Tensor) -> Tensor:
    """The part of `X` `(..., n, M)` along the outer product of steering vectors that holds the most energy."""
    unit = normalised(X)
    across = _steering(unit)
    down = _steering((unit @ across.mH).mT)
    # With the rows combined in phase, the second search sees the path at its full strength.
    path = down.mT @ _steering(down.conj() @ unit)
    return path * (path.conj() * X).sum((-2, -1), keepdim=True)


def _steering(rows: Tensor) -> Tensor:
    """The unit row `exp(jωm)` at the peak of the summed periodogram of `rows`, by a grid and then Newton steps."""
    size = rows.shape[-1]
    grid = torch.view_as_real(torch.fft.fft(rows.detach(), _OVERSAMPLING * size)).square().sum((-3, -1))
    m = torch.arange(size, dtype=grid.dtype, device=grid.device)[None] - (size - 1) / 2
    omega = grid.argmax(-1)[..., None, None].to(grid.dtype) * (2 * math.pi / (_OVERSAMPLING * size))
    for _ in range(_NEWTON_STEPS):
        y, first, second = (rows @ (torch.exp(-1j * omega * m) * torch.cat([m**0, m, m**2])).mT).split(1, -1)
        gradient = (y.conj() * first).imag.sum((-2, -1))
        curvature = (y.conj() * second).real.sum((-2, -1)) - energy(first)
        # A clean peak has four times this floor, which keeps the step short on a flat one.
        omega = omega + (gradient / (torch.maximum(curvature, energy(y) * size**2 / 48) + TINY))[..., None, None]
    return torch.exp(1j * omega * m) / math.sqrt(size)
