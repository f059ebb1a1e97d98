"""Channel estimation error, and the classical way to reduce it."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.capacity import amplitude
from torchbdris.core.linalg import TINY, energy
from torchbdris.core.paths import strongest_path
from torchbdris.core.tracing import require
from torchbdris.data.channel import Channel, check_channel, require_separate_links, with_links
from torchbdris.data.checks import Array, as_tensor, broadcast_batch, check_rice_factor, read_each
from torchbdris.data.units import ratio


def check_error(error: float | Array, channel: Channel) -> Tensor:
    name = "the estimation error"
    multiple = as_tensor(read_each(error, partial(ratio, name=name)), name, check_channel(channel).device)
    multiple = multiple.to(channel.device)
    valid = (multiple.real >= 0) & multiple.isfinite() & (not multiple.is_complex())
    require(valid, message := f"{name} must be finite and not negative", lambda: f"{message}; got {error}")
    broadcast_batch(channel=channel.batch_shape, error=multiple.shape)
    return multiple.double()


def noisy_estimate(channel: Channel, error: float | Array, *, seed: int | Sequence[int] = 0) -> Channel:
    """Return an imperfect estimate of `channel`, in which each link has a white Gaussian error.

    Args:
        channel: the true links, with any batch axes `(...)`. The links between surfaces get an error too, and a
            coupling is kept as it is.
        error: the variance of the error, as a multiple of each link's mean entry power. It may be `(...)`.
        seed: the seed of the error.

    Example:
        >>> tb.noisy_estimate(tb.Scenario(elements=8).sample(3), error=0.5).F.shape
        torch.Size([3, 4, 8])
    """
    multiple = check_error(error, channel)
    if channel.cascaded and multiple.any():
        require_separate_links(channel, "an estimation error on each link", ". Sound it with pilots instead")
    rng = np.random.default_rng(seed)

    def estimate(link: Tensor) -> Tensor:
        variance = multiple * energy(link.to(torch.complex128)) / math.prod(link.shape[-2:])
        unit = torch.view_as_complex(torch.from_numpy(rng.standard_normal((*link.shape, 2)))).to(link.device)
        return link + (amplitude(variance / 2) * unit).to(link.dtype)

    H, F, G = map(estimate, (channel.H, channel.F, channel.G))
    between = {pair: estimate(D.expand(*channel.batch_shape, -1, -1)) for pair, D in channel.between.items()}
    return with_links(channel, H, F, G, between=between)._with(estimated=True)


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
        return (link - rest * (multiple / (scattered + multiple + TINY))).to(estimate.dtype)

    H, F, G = cleaned(estimate.H, 1), cleaned(estimate.F, scattered), cleaned(estimate.G, scattered)
    return with_links(estimate, H, F, G)._with(estimated=True)
