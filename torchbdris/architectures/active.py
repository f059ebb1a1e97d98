"""A surface of amplifying elements, in symmetric blocks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.architectures.amplifiers import Response
from torchbdris.architectures.base import Architecture
from torchbdris.architectures.feasible import FeasibleSet
from torchbdris.architectures.groups import Groups, as_lists, check_sizes, partition_of
from torchbdris.architectures.link import ParametrisedLink
from torchbdris.architectures.parametrised import ParametrisedSet
from torchbdris.core.coupling import UnloadedLink
from torchbdris.core.decompositions import singular_values, svd
from torchbdris.core.linalg import TINY, diagonal, energy, identity, left_divide, phase, squared
from torchbdris.core.seeding import random_unitaries
from torchbdris.core.takagi import project_quickly
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_number, checked_watts
from torchbdris.data.surface import Surface, beyond_rounding, violations
from torchbdris.data.units import dbm, ratio

# The most of its budget that a surface's own noise takes.
_NOISE_SHARE = 1 - 1e-9
_BOUNCE_STEPS = 10


@dataclass(frozen=True, repr=False)
class Active(Architecture):
    """Amplifying elements, in symmetric blocks. They add noise of their own, and amplify it with the signal.

    The receivers get the noise `noise F Θ Θᴴ Fᴴ` beside theirs. For the precoder `W`, the surface sends out
    `‖Θ Gᴴ W‖² + noise ‖Θ‖²`, which is at most `power`.

    Args:
        power: the surface's own budget, in watts or as text such as `"-10dBm"`.
        noise: the noise power of each element, likewise.
        group_size: elements per block, or any `sizes` of `Groups`.
        max_gain: the largest amplitude gain, which is the largest singular value of `Θ`: 10, or `"20dB"`.

    Under `Wideband`, the budget holds for the mean over the subcarriers, and under `Average` for each sample. An
    objective of your own gets an `Heq` in which each receiver's noise has been made white. Two rows count as one
    receiver if mixing them does not change the objective.

    Example:
        >>> active = tb.architectures.Active("-10dBm", "-100dBm", max_gain="30dB")
        >>> tb.solve(tb.Scenario(elements=4).sample(1), "0dBm", "-101dBm", architecture=active, starts=1).amplifies
        True
    """

    power: Any = field()
    noise: Any = field()
    group_size: Any = 1
    max_gain: Any = None

    def __post_init__(self) -> None:
        gain = self.max_gain
        if isinstance(gain, str):
            gain = ratio(gain, "max_gain") ** (0.5 if gain.strip().lower().endswith("db") else 1)
        vars(self).update(
            power=checked_watts(self.power, "the surface's power", positive=True),
            noise=checked_watts(self.noise, "the surface's noise"),
            group_size=check_sizes(self.group_size, "group_size"),
            max_gain=None if gain is None else check_number(gain, "max_gain", 0, strict=True),
        )

    def describe(self) -> dict[str, Any]:
        options = {"power": self.power, "noise": self.noise, "group_size": as_lists(self.group_size)}
        return {"name": "active", **options, "max_gain": self.max_gain}

    def in_words(self, surfaces: Sequence[int] | None = None) -> str:
        return f"{Groups(self.group_size).in_words(surfaces)}, active with {dbm(self.power):.3g} dBm"

    def bind(self, channel: Channel) -> FeasibleSet:
        return AmplifiedBlocks(self, channel)


class AmplifiedBlocks(ParametrisedSet):
    """The surfaces of `Active`. The parameters are the entries of blocks `X`, and `Θ` is near their symmetric part."""

    identifiable = True
    components = FeasibleSet.components  # Its parameters hold each entry more than once.

    def __init__(self, active: Active, channel: Channel) -> None:
        super().__init__(active, channel, partition_of(active.group_size, channel.surfaces))
        self._power, self._noise, self._max_gain = active.power, active.noise, active.max_gain

    def move(self, parameters: Tensor, step: Tensor) -> Tensor:
        """A step is relative to the size of the parameters, since the gain can be anything."""
        size = (parameters.square().mean(1, keepdim=True) * 2 * self.groups.size + TINY).sqrt()
        return super().move(parameters, step * size)

    def surface(self, parameters: Tensor) -> Surface:
        """Return the surface for the parameters `(N, P)`, which is within the limits whatever they are."""
        groups = self.groups
        X = torch.complex(*parameters.reshape(len(parameters), groups.count, groups.size, groups.size, 2).unbind(-1))
        X = (X + X.mT) / 2 if groups.size > 1 else X
        X = X if groups.regular else groups.blocks(groups.dense(X))  # Without the padding.
        if self._max_gain is None:
            # Then a precoder may draw the same share of the budget, whatever the noise takes.
            blocks = X * (1 + self._noise / self._power * energy(X.flatten(1, 2))).rsqrt().view(-1, 1, 1, 1)
        elif groups.size == 1:
            blocks = X / (1 + squared(X) / (2 * self._max_gain) ** 2)
        else:
            # Each singular value x becomes x / (1 + x² / 4g²), which peaks smoothly at g.
            blocks = left_divide(identity(X) + X @ X.mH / (2 * self._max_gain) ** 2, X)
        return Surface(None, groups.as_equal(blocks))

    def parameters_of(self, given: Surface) -> Tensor:
        blocks = given.blocks_of(self.groups)
        if blocks.shape[-1] == 1:
            U, gains, Vh = phase(blocks), blocks.abs()[..., 0], identity(blocks)
        else:
            U, gains, Vh = svd((blocks + blocks.mT) / 2)
        return torch.view_as_real((U * self._stretched(gains)[..., None, :]) @ Vh).flatten(1)

    def _stretched(self, gains: Tensor) -> Tensor:
        """The singular values `(N, groups, k)` of `X` that come nearest to these of `Θ`."""
        gains = gains.clamp_max(self._max_gain or math.inf)
        share = self._noise / self._power * gains.square().sum((1, 2), keepdim=True)
        gains = gains * (_NOISE_SHARE / share.clamp_min(_NOISE_SHARE)).sqrt()
        if self._max_gain is None:
            return gains * (1 - share.clamp_max(_NOISE_SHARE)).rsqrt()
        return 2 * gains / (1 + (1 - (gains / self._max_gain).square()).clamp_min(0).sqrt())

    def random_start(self, unloaded: UnloadedLink, *rngs: np.random.Generator) -> Tensor:
        Q = random_unitaries([[int(rng.integers(2**62))] for rng in rngs], self.groups, self.groups.size)
        return self.like_lossless(Q.to(unloaded.direct.device), unloaded)

    def aligned(self, link: ParametrisedLink, D: Tensor) -> Tensor:
        """The lossless blocks that serve `Heq` best, at one gain. The noise and the budget are left to the ascent."""
        if not link.linear:
            return link.Q
        (Ft, Gh), groups, (nr, nt) = link.unloaded.sides(), self.groups, link.direct.shape[-2:]
        left = Gh @ D[..., :nr, :nt].reshape(len(D), -1, nr, nt).mH
        Z = (groups.split(left) @ groups.split(Ft).mT).sum(1)
        Q = groups.each(partial(project_quickly, tolerance=1e-2), Z.conj())
        return self.like_lossless(Q, link.unloaded)

    def for_power(self, parameters: Tensor, share: float) -> Tensor:
        """A higher gain spends the same budget."""
        return self.parameters_of(Surface(None, self.surface(parameters).leading / share**0.5))

    def like_lossless(self, Q: Tensor, unloaded: UnloadedLink) -> Tensor:
        """The blocks `QQᵀ`, at the one gain that spends the budget if the transmitter spreads its power evenly."""
        blocks, Gh, nr = Q @ Q.mT, unloaded.sides()[1], unloaded.direct.shape[-2]
        arriving = energy(Gh).mean(1) / Gh.shape[-1] + 1.001 * self._noise * Gh.shape[-2]
        gain = (self._power / arriving.clamp_min(1e-30)).sqrt().clamp_max(0.999 * (self._max_gain or math.inf))
        for _ in range(_BOUNCE_STEPS * unloaded.bounces):
            # What bounces is amplified again, so the power drawn grows faster than the square of the gain.
            surface = Surface(None, self.groups.as_equal(blocks * gain.view(-1, 1, 1, 1)))
            _, _, B, spare = Response.of(self.through(surface, unloaded), nr)
            drawn = (diagonal(B).real.mean(-1) + 1.001 * (1 - spare)).view(len(gain), -1).amax(1)
            gain = gain * drawn.clamp_min(1) ** (-1 / (2 + unloaded.bounces))
        gain = self._stretched(gain.view(-1, 1, 1).expand(-1, 1, Gh.shape[-2]))[..., :1, None]
        return torch.view_as_real(blocks * gain).flatten(1)

    def random_parameters(self, count: int, rng: np.random.Generator, device: torch.device) -> Tensor:
        return torch.zeros(count, 2 * self.groups.count * self.groups.size**2, dtype=torch.float64, device=device)

    def violations(self, surface: Surface, slack: float = 0.0, parameters: Tensor | None = None) -> list[str]:
        blocks = surface.compact().blocks().detach()
        # Rounding is relative to the gain. A power of two changes no digit.
        unit = blocks.abs().amax((-3, -2, -1), keepdim=True).clamp_min(1).log2().floor().exp2()
        faults = violations(Surface(None, blocks / unit), self.groups, slack=slack)
        if self._max_gain is None or faults:
            return faults
        gains = singular_values(Surface(None, blocks).blocks_of(self.groups))[..., :1, None]
        return beyond_rounding(
            {"its gain over max_gain, less 1,": (gains / self._max_gain - 1).clamp_min(0)}, surface, slack
        )

    def probe(self, device: torch.device) -> None:
        """Any parameters give a feasible surface."""
