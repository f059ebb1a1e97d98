"""Sensing: the Cramér-Rao bound of a target's angle, as an objective or as a constraint.

The transmitter lights the target through the row `a = f(φ) Θ Gᴴ`, and hears the echo by the same way back:
`Y = α aᵀ a W X` plus noise, for L symbols `X`. The unknowns are the angle φ and the complex gain α. With `ȧ = da/dφ`,
and `⊥` for the part of a row that is orthogonal to another, the Fisher information that is left for φ is

    2L |α|² / σ² (‖a‖² ‖ȧW ⊥ aW‖² + ‖aW‖² ‖ȧ ⊥ a‖²).

Both `a` and `ȧ` are linear in the surface as a receiver's row is, so they are two probes.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.autodiff import unwrapped
from torchbdris.core.linalg import TINY, energy, squared
from torchbdris.core.multipliers import FLOOR
from torchbdris.data.channel import Channel, require_separate_links, with_links
from torchbdris.data.checks import check_integer, check_number, function_name
from torchbdris.data.solution import Solution, precoders_of
from torchbdris.data.units import ratio
from torchbdris.objectives.base import Layout, Objective, Quantity, check_two_way
from torchbdris.objectives.wrappers import Wrapper

_ROWS = 2
# In radians: half the step of the difference that gives the derivative of the steering.
_STEP = 1e-7
# A second mode with less than about this share of the first one's power is rounding.
_RANK_ONE = 1e-12


class CramerRao(Wrapper):
    """The Cramér-Rao bound of a target's angle in rad², which is minimised, or else kept below a `limit`.

    The radar is monostatic, and only the surface reaches the target. The echo returns through the surface to the
    transmit antennas, which have the users' noise. So the surface must be passive and reciprocal, and `G` needs a rank
    of at least two. The target is no row of the channel.

    Without a `limit`, the value is `−10 log10(bound)`. Wrap it in `Constrained` to give the users least rates.

    Args:
        objective: says how the users are served, and under a `limit` what is maximised. By default it is the channel's
            sum rate. `Downlink(sensing_streams=n)` adds beams for the target alone.
        angle: the target's, in degrees from the surface's normal.
        gain: the power gain from an element to the target and back, as a ratio or as text such as `"-80dB"`.
        symbols: how many the estimate uses, over all the subcarriers. The echo has another phase on each of those.
        limit: the highest bound that is allowed, in rad².
        side: on a surface with two faces, 0 if the target is in front and 1 if it is behind.
        steering: maps an angle in radians to the target's row of `F` without its gain, `(M,)`, in complex128. By
            default the elements, or the cells, form a line at half a wavelength, and the row is `exp(jπm sin φ)`. Any
            other layout, such as a plane, needs this.

    Example:
        >>> channel = tb.Scenario(elements=8, users=2, rx_antennas=1).sample(2)
        >>> sensing = tb.objectives.CramerRao(angle=30, gain="-40dB", symbols=1024, limit=1e-3)
        >>> best = tb.solve(channel, "10dBm", "-101dBm", objective=sensing)
        >>> sensing.bound(best, channel) < 1.001e-3
        tensor([True, True])
    """

    stored_as, two_way = "cramer_rao", True

    def __init__(
        self,
        objective: Objective | None = None,
        *,
        angle: float,
        gain: float | str,
        symbols: int,
        limit: float | None = None,
        side: int = 0,
        steering: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(objective)
        self.angle, self.gain = check_number(angle, "angle"), check_number(ratio(gain, "gain"), "gain", 0, strict=True)
        self.symbols = check_integer(symbols, "symbols")
        self.limit = None if limit is None else check_number(limit, "limit", 0, strict=True)
        self.side, self.steering = check_integer(side, "side", 0), steering
        if self.side > 1 or (self.side and steering is not None):
            raise ValueError(f"side is 0 or 1, and a steering of your own says it by its zeros; got side={side}")
        if abs(self.angle) >= 90:
            raise ValueError(f"angle is in degrees from the surface's normal, between -90 and 90; got {angle}")
        if not (steering is None or callable(steering)):
            raise ValueError(f"steering must be a function from an angle to a row of M entries; got {steering!r}")

    def describe(self) -> dict[str, Any]:
        options = {name: getattr(self, name) for name in ("angle", "gain", "symbols", "limit", "side")}
        return super().describe() | options | ({"steering": function_name(self.steering)} if self.steering else {})

    @property
    def constrained(self) -> bool:  # type: ignore[override]
        return bool(self.limit) or self.objective.constrained

    @property
    def is_rate(self) -> bool:  # type: ignore[override]
        return bool(self.limit) and self.objective.is_rate

    @property
    def spares_power(self) -> bool:  # type: ignore[override]
        return bool(self.limit) and self.objective.spares_power

    @property
    def quantity(self) -> Quantity | None:  # type: ignore[override]
        return self.objective.quantity if self.limit else Quantity("inverse Cramér-Rao bound", "dB")

    def bound(self, solution: Solution, channel: Channel) -> Tensor:
        """The bound in rad² that the surface and the precoder of any `solution` achieve. It suits `metric=`.

        A robust design has one for each sample.
        """
        if not isinstance(solution, Solution):
            raise ValueError(f"bound takes a tb.Solution, such as tb.assess gives; got {type(solution).__name__}")
        check_two_way(self, solution)
        channel = channel.to(torch.complex128)
        Heq, W = solution.equivalent(self.extended(channel)), precoders_of(solution).to(channel.dtype)
        information = self._information(Heq, W, _size(channel)) / solution.noise
        pooled = information.mean(-1) if solution.precoder.ndim - 2 > solution.rate.ndim else information
        return pooled.reciprocal().to(solution.rate.dtype)

    def _information(self, Heq: Tensor, W: Tensor, size: Tensor) -> Tensor:
        rows = Heq[..., -_ROWS:, :] / size[..., None, None]
        (back, turned_back), (lit, turned) = _parts(rows), _parts(rows @ W)
        return 2 * self.symbols * self.gain * (back * turned + lit * turned_back)

    def _log_bound(self, Heq: Tensor, W: Tensor, size: Tensor) -> Tensor:
        """Both ways of the echo are scaled to unit power and noise, where only one should be."""
        setting = self.setting
        information = self._information(Heq, W, size) * setting.noise / setting.power.clamp_min(TINY)
        information = setting.samples.mean(information)
        return -(information.mean(1) if self.shared else information).clamp_min(FLOOR).log()

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        if self.limit:
            return super().value(Heq, W, *tensors)
        return -10 / math.log(10) * self._log_bound(Heq, W, tensors[-1])

    def margins(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        inner = super().margins(Heq, W, *tensors)
        if not self.limit:
            return inner
        return torch.cat([inner, math.log(self.limit) - self._log_bound(Heq, W, tensors[-1])[:, None]], 1)

    def inputs(self, channel: Channel, wrapped: bool = False) -> tuple[Tensor, ...]:
        return (*super().inputs(channel, wrapped), _size(channel))

    def passed(self, tensors: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return super().passed(tensors[:-1])

    def extended(self, channel: Channel) -> Channel:
        self._check_echo(channel)
        rows = (self._steered(channel) * _size(channel)[..., None, None]).to(channel.dtype)
        channel = super().extended(channel)
        H = torch.nn.functional.pad(channel.H, (0, 0, 0, _ROWS))
        return with_links(channel, H, torch.cat([channel.F, rows], -2), channel.G)

    def _check_echo(self, channel: Channel) -> None:
        require_separate_links(channel, "a target, whose own link to the surface is given")
        if channel.sounded:
            raise ValueError("pilots cannot say how a scale is split between F and G, so they miss the target's link")
        if channel.uplink:
            raise ValueError("the transmitter of a downlink hears the echo, but this channel's users transmit")
        if len(channel.surfaces) > 1 and not self.steering:
            raise ValueError("several surfaces form no one line of elements, so CramerRao needs their steering")
        if self.side and not _has_two_faces(channel):
            raise ValueError("side=1 needs a surface with two faces, as tb.Channel.two_sided builds it")
        G = unwrapped(channel.G).detach().to(torch.complex128)
        if (energy(G @ G.mH) >= (1 - _RANK_ONE) * energy(G).square()).any():
            raise ValueError(
                "G has a rank below two, as with one antenna, one element or a pure line of sight. The echo then "
                "cannot tell the target's angle from its gain, so the bound is infinite"
            )

    def _steered(self, channel: Channel) -> Tensor:
        """The target's steering and its derivative, `(2, M)`."""
        ports, faces = torch.arange(channel.elements, device=channel.device), 1 + _has_two_faces(channel)
        places, seen = (ports // faces).double() - channel.elements / faces / 2, ports % faces == self.side
        steering = self.steering or (lambda angle: torch.exp(1j * math.pi * angle.sin() * places) * seen)
        before, row, after = (steering(places.new_tensor(math.radians(self.angle) + x)) for x in (-_STEP, 0, _STEP))
        if not isinstance(row, Tensor) or (row.shape, row.dtype) != (places.shape, torch.complex128):
            got = f"{row.dtype} of shape {tuple(row.shape)}" if isinstance(row, Tensor) else type(row).__name__
            raise ValueError(f"steering must return a complex128 tensor of shape ({channel.elements},); got {got}")
        return torch.stack([row, (after - before) / (2 * _STEP)]).to(channel.device)

    def seen(self, Heq: Tensor) -> Tensor:
        return Heq[..., :-_ROWS, :]

    def layout(self, rx_antennas: int, tx_antennas: int) -> Layout:
        inner = self.objective.layout(rx_antennas - _ROWS, tx_antennas)
        probes = (*inner.probes, *range(rx_antennas - _ROWS, rx_antennas))
        return inner._replace(probes=probes, competing=inner.competing and bool(self.limit))

    def receiver_antennas(self, rx_antennas: int) -> tuple[int, ...] | None:
        return self.objective.receiver_antennas(rx_antennas - _ROWS)

    def backs_off(self, rx_antennas: int, tx_antennas: int) -> bool:
        """More power only lowers the bound."""
        return self.objective.backs_off(rx_antennas - _ROWS, tx_antennas)


def _has_two_faces(channel: Channel) -> bool:
    """Whether each transmit antenna reaches only every second port."""
    reached = unwrapped(channel.G) != 0
    return channel.elements % 2 == 0 and not (reached[..., ::2].any(-1) & reached[..., 1::2].any(-1)).any()


def _size(channel: Channel) -> Tensor:
    """The factor `(...)` that makes the target's rows about as strong as the users', as the search expects of rows."""
    sizes = channel.F.detach().abs().double().mean((-2, -1)) / channel.elements
    sizes = sizes.mean(-1, keepdim=True).expand_as(sizes) if channel.subcarriers else sizes
    return sizes.where(sizes > 0, 1)


def _parts(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The power of the first of two `rows`, and that of the part of the second which is orthogonal to it."""
    (first, second), overlap = squared(rows).sum(-1).unbind(-1), torch.linalg.vecdot(*rows.unbind(-2))
    return first, (second - squared(overlap) / first.clamp_min(TINY)).clamp_min(0)
