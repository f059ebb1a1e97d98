"""A capacity that no passive surface can pass.

For any invertible `L` and any weights `t` of the groups, `Heq = [L, F√t] · diag(I, Θ) · [L⁻¹H ; Gᴴ/√t]`. By Horn's
inequality, the products of the outer factors' singular values log-majorise those of `Heq`, and so give no less
capacity. Every `L` and `t` is valid, so the search over them affects only how tight the bound is.
"""

import math
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import asked_for, or_default
from torchbdris.core.autodiff import constant
from torchbdris.core.boundary import eager
from torchbdris.core.capacity import NATS_PER_BIT, amplitude, rate_and_weights, waterfill_sorted
from torchbdris.core.coupling import Coupling, Decoupling
from torchbdris.core.decompositions import eigh, singular_values, svd
from torchbdris.core.lbfgs import Landscape, lbfgs
from torchbdris.core.linalg import TINY, energy, identity, left_divide
from torchbdris.core.manifold import hermitian
from torchbdris.core.partition import Partition
from torchbdris.data.channel import Channel, check_channel, coupling_of
from torchbdris.data.checks import Power, check_integer
from torchbdris.data.memory import Footprint
from torchbdris.data.system import check_coupling
from torchbdris.objectives import Capacity, Objective, Wideband
from torchbdris.objectives.choice import objective_for
from torchbdris.solvers.parallel import map_batch
from torchbdris.solvers.problem import Problem

_TOLERANCE = 1e-7
# Covers the rounding of a singular value, relative to the largest.
_MARGIN = 2e-15


class _Split(NamedTuple):
    """A split of `Heq` into three factors. `FF` and `GG` are the groups' Gram matrices, `(N, groups, n, n)`."""

    L: Tensor
    log_t: Tensor
    H: Tensor
    FF: Tensor
    GG: Tensor


class _NegativeBound(Landscape):
    """The negative of the bound, as a function of the split.

    A step is a Hermitian `X` in `LLᴴ ← L exp(X) Lᴴ`, then a change of `log t`.
    """

    longest, memory = 3.0, 8

    def measure(self, point: _Split) -> tuple[Tensor, Tensor, Any]:
        L, log_t, H, FF, GG = point
        K, t, streams = left_divide(L, H), log_t.exp()[..., None, None], min(H.shape[1:])
        FF, GG = FF * t, GG / t
        (a, U), (b, V) = (eigh(-gram.nan_to_num()) for gram in (L @ L.mH + FF.sum(1), K.mH @ K + GG.sum(1)))
        a, b = (x[:, :streams].neg().clamp_min(0) for x in (a, b))
        rate, weights = rate_and_weights((a * b).sqrt(), H.shape[2], False)
        left, right = ((W[..., :streams] * (weights * x)[:, None]) @ W[..., :streams].mH for W, x in ((U, b), (V, a)))
        gradient = torch.view_as_real(K @ right @ K.mH - L.mH @ left @ L).sum(-1)
        groups = (GG * right.mT[:, None]).real.sum((2, 3)) - (FF * left.mT[:, None]).real.sum((2, 3))
        return -rate, torch.cat([gradient.flatten(1), groups * (log_t.shape[1] > 1)], 1)[:, None], None

    def move(self, point: _Split, step: Tensor) -> _Split:
        S, change = step[:, 0].tensor_split([point.L[0].numel()], 1)
        X = hermitian(S.view_as(point.L))
        return point._replace(L=point.L @ (identity(X) + X / 2 + X @ X / 8), log_t=point.log_t + change)

    def precondition(self, metric: Any, gradient: Tensor) -> Tensor:
        return 10 * gradient


@eager
def upper_bound(
    channel: Channel,
    power: Power,
    noise: Power,
    group_size: int | None = None,
    *,
    architecture: Architecture | None = None,
    objective: Objective | None = None,
    sharing: str | None = None,
    max_iterations: int = 200,
) -> Tensor:
    """Return a capacity that no passive surface of the architecture can pass, whether it is symmetric or not.

    Args:
        channel: the links, with any batch axes `(...)`. It may have a coupling.
        power: the transmit power in watts, or text such as `"20dBm"`.
        noise: the noise power at each receive antenna, in the same form.
        group_size: short for `architecture=Groups(group_size)`.
        architecture: any passive one. By default the surface is fully connected.
        objective: what the bound must hold for, by default the channel's own sum rate. It is refused where several
            transmitters each have a power. `Capacity()` then takes them for one, with `power` in all.
        sharing: as in `tb.solve`. By default there is one bound for all of a channel's subcarriers, among which the
            power moves freely. It lets each have its own surface, so it is loose where they differ much.
        max_iterations: more iterations make the bound tighter. It is valid after any number.

    Returns:
        The bound in bit/s/Hz, `(...)`, without a gradient. It also bounds the sum rate of a downlink.

    Example:
        >>> problem = (tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm")
        >>> bool((tb.upper_bound(*problem) >= tb.solve(*problem).rate).all())
        True
    """
    architecture = or_default(asked_for(architecture, group_size), check_channel(channel))
    if architecture.power is not None:
        raise ValueError(f"the upper bound is for passive surfaces, which {architecture} can pass; leave the bound out")
    objective = objective_for(channel._system, objective, sharing=sharing)
    if not is_bounded(objective, channel):
        raise ValueError(
            f"the upper bound is on the capacity and on a downlink's sum rate under one budget, and not on {objective}"
        )
    surfaces, shared = architecture.bind(channel), Wideband() if objective.shared else Capacity()
    surfaces.check_known()
    groups = Partition(channel.elements, 1) if channel.cascaded else surfaces.groups
    check_integer(max_iterations, "max_iterations", 0)
    dtype = channel.dtype
    if channel.coupling is not None or channel.between:
        # A fully connected surface reduces exactly, and can do all that groups can.
        channel, groups = Channel(*_decoupled(channel)), Partition(channel.elements, channel.elements)
    problem = Problem.of(channel, power, noise, shared)
    samples = math.prod(problem.samples)
    grams = samples * groups.count * (channel.rx_antennas**2 + channel.tx_antennas**2)
    footprint = Footprint(samples * channel.elements * (channel.rx_antennas + channel.tx_antennas), formed=grams)
    footprint.require("the bound of one channel")

    def bounds(H: Tensor, F: Tensor, G: Tensor, power: Tensor, noise: Tensor) -> Tensor:
        def job(piece: slice) -> Tensor:
            # A power that differs between samples is part of their gains, so pooling the rest can only add.
            gain = amplitude(power[piece] / noise[piece]).flatten(0, -3)
            links = (link[piece].flatten(0, -3).to(torch.complex128) for link in (H, F, G))
            values = _bound(next(links) * gain, next(links) * gain, next(links), groups, max_iterations)
            return _pooled_capacity(values.view(-1, samples, values.shape[1]))

        return torch.cat(map_batch(job, len(H), 4 * grams, footprint, H.device)).clone()

    bound = constant(bounds, *problem.channels[:5])
    return _rounded_up(bound.reshape(problem.batch), dtype)


def is_bounded(objective: Objective, channel: Channel) -> bool:
    """The capacity bounds the sum rate of receivers that cannot cooperate too, however their rates are valued."""
    size = channel.rx_antennas, channel.tx_antennas
    one_budget = len(objective.layout(*size).transmitters) == 1 and objective.own_power is None
    return one_budget and not objective.constrained and objective.receiver_antennas(size[0]) is not None


def _decoupled(channel: Channel) -> tuple[Tensor, Tensor, Tensor]:
    if channel.coupling is not None:
        check_coupling(channel.coupling)
    wide = channel.detach().to(torch.complex128)
    S = cast(Coupling, coupling_of(wide)).S
    if wide.between and (gain := singular_values(S).max()) > 1 - 1e-10:
        raise ValueError(
            f"the upper bound needs links between the surfaces that are passive together, but their largest singular "
            f"value is {gain:.6g}"
        )
    return Decoupling.of(S, symmetric=False).links(wide.H, wide.F, wide.G)


def _rounded_up(bound: Tensor, dtype: torch.dtype) -> Tensor:
    rounded = bound.to(dtype.to_real())
    return torch.where(rounded < bound, rounded.nextafter(torch.full_like(rounded, math.inf)), rounded)


def _bound(H: Tensor, F: Tensor, G: Tensor, groups: Partition, max_iterations: int) -> Tensor:
    """Return singular values `(N, streams)` that log-majorise those of every `Heq`."""
    F, G, size = *(groups.split(link.mT).flatten(1, 2).mT for link in (F, G)), groups.size
    f, g = (energy(link).sqrt().sqrt().view(-1, 1, 1) for link in (F, G))
    F, G = F * (g / f.clamp_min(TINY)), G * (f / g.clamp_min(TINY))
    U, values, _ = svd(H, full=True)
    values = torch.nn.functional.pad(values, (0, H.shape[1] - values.shape[1]))
    # With F and G equally strong, the best split of a scalar H is its square root.
    L = U * (values + 1e-12 * values[:, :1] + 1e-14 * (f * g).square()[:, 0] + 1e-60).sqrt()[:, None]
    blocks = [link.unflatten(2, (-1, size)).transpose(1, 2) for link in (F, G)]
    grams = [block @ block.mH for block in blocks]
    point = _Split(L, values.new_zeros(len(H), 1), H, *(gram.sum(1, keepdim=True) for gram in grams))
    points = [point, lbfgs(_NegativeBound(), point, _TOLERANCE, max_iterations)[0]]
    if size < F.shape[2]:
        point = _Split(points[-1].L, values.new_zeros(grams[0].shape[:2]), H, *grams)
        points.append(lbfgs(_NegativeBound(), point, _TOLERANCE, max_iterations)[0])
    values = torch.stack([_certified(each, F, G) for each in points], 1)
    lowest = _pooled_capacity(values.flatten(0, 1)[:, None]).view(len(H), -1).argmin(1)
    return values[torch.arange(len(H), device=H.device), lowest]


def _pooled_capacity(values: Tensor) -> Tensor:
    """Return the mean capacity of K links with the singular values `(N, K, streams)`, at a mean power of 1."""
    gains, count = values.flatten(1).square().sort(descending=True).values, values.shape[1]
    return (waterfill_sorted(gains, count) * gains).log1p().sum(1) * ((1 + 1e-12) / NATS_PER_BIT / count)


def _certified(point: _Split, F: Tensor, G: Tensor) -> Tensor:
    """Compute the bounding singular values of one split.

    What rounding leaves of `H − LK` is added to each, which Weyl's inequality allows.
    """
    L, log_t, H, *_ = point
    root = (log_t / 2).exp().repeat_interleave(F.shape[2] // log_t.shape[1], 1)[:, None]
    K, streams = left_divide(L, H).nan_to_num(0, 0, 0), min(H.shape[1:])
    a, b = (singular_values(torch.cat(parts, 2))[:, :streams] for parts in ((L, F * root), (K.mH, G / root)))
    return a * b + _MARGIN * a[:, :1] * b[:, :1] + energy(H - L @ K).sqrt()[:, None]
