"""The layers that go into a network of your own: the optimiser's operations, feasible surfaces, and ageing."""

import math
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import asked_for
from torchbdris.architectures.groups import Groups, is_symmetric_groups
from torchbdris.architectures.phases import Phases
from torchbdris.core.autodiff import first_order, require
from torchbdris.core.boundary import eager
from torchbdris.core.capacity import ALLOCATIONS, amplitude, covariance
from torchbdris.core.linalg import TINY, identity, newton_schulz
from torchbdris.core.manifold import geodesic
from torchbdris.core.partition import Partition
from torchbdris.core.precoding import least_error, regularised_zero_forcing, weighted_error
from torchbdris.core.surface import block_diagonal
from torchbdris.data.channel import Channel, blank_channel, without_surface
from torchbdris.data.checks import (
    Array,
    Power,
    as_matrices,
    as_tensor,
    as_watts,
    broadcast_batch,
    check_choice,
    check_group_size,
    check_integer,
    check_number,
)
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.functions import capacity, check_budget
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.surface import Surface, nearest
from torchbdris.nn.arguments import note_constructors
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import chosen
from torchbdris.objectives.downlink import Downlink
from torchbdris.scenarios.estimation import aged, check_correlations
from torchbdris.solvers.methods import sum_rate_refusal
from torchbdris.solvers.problem import Problem

T = TypeVar("T", Tensor, Diagonal)
_SETTINGS = ("group_size", "bits", "correlation")


class _Layer(nn.Module):
    """A layer of ours. It lets the modules around it be saved with their arguments, and prints its settings."""

    def __init__(self) -> None:
        super().__init__()
        note_constructors()

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)}" for name in _SETTINGS if hasattr(self, name))


class Capacity(_Layer):
    """A layer that maps `(Heq, power, noise)` to the capacity in bit/s/Hz, as `tb.capacity` does.

    `Heq` is `(..., Nr, Nt)`, the powers are in watts, and the result is `(...)`.

    Args:
        allocation: `"waterfilling"`, or `"uniform"` for an even split of the power.

    Example:
        >>> tb.nn.Capacity()(torch.eye(2), 2, 1)
        tensor(2.)
    """

    def __init__(self, allocation: str = "waterfilling") -> None:
        super().__init__()
        self._allocation = check_choice(allocation, "allocation", ALLOCATIONS)

    @eager
    def forward(self, Heq: Tensor, power: Power, noise: Power) -> Tensor:
        return capacity(Heq, power, noise, allocation=self._allocation)


class Waterfilling(_Layer):
    """A layer that maps `(Heq, power, noise)` to the covariance that achieves the capacity.

    `Heq` is `(..., Nr, Nt)`, and the result is `(..., Nt, Nt)` in watts. The gradient is finite at repeated and zero
    singular values.

    Example:
        >>> tb.nn.Waterfilling()(torch.eye(2), 2, 1).real.diagonal()
        tensor([1., 1.])
    """

    @eager
    def forward(self, Heq: Tensor, power: Power, noise: Power) -> Tensor:
        Heq, snr, _ = check_budget(Heq, power, noise, "waterfilling")
        unit = covariance(Heq.to(torch.complex128) * amplitude(snr))
        return (unit * as_watts(power, "power", Heq.device)[..., None, None]).to(Heq.dtype)


class GeodesicStep(_Layer):
    """A layer that moves `Θ = QQᵀ` along a geodesic, by `Q ← Q exp(j step S / 2)`. It learns `step`.

    `Q` is unitary and `S` is real, both `(..., n, n)`. Only the symmetric part of `S` counts.

    Example:
        >>> Q = tb.nn.GeodesicStep()(torch.eye(4) + 0j, torch.randn(4, 4))
        >>> torch.allclose(Q.mH @ Q, torch.eye(4) + 0j, atol=1e-5)
        True
    """

    def __init__(self, step: float = 1.0) -> None:
        super().__init__()
        self.step = nn.Parameter(torch.tensor(check_number(step, "step")))

    @eager
    def forward(self, Q: Tensor, S: Tensor) -> Tensor:
        if not Q.is_complex() or S.is_complex() or S.shape[-2:] != (Q.shape[-1],) * 2:
            raise ValueError(
                "Q must be complex and S real, both (..., n, n); "
                f"got {Q.dtype} {tuple(Q.shape)} and {S.dtype} {tuple(S.shape)}"
            )
        S = S.to(Q.dtype.to_real())
        return Q @ geodesic(self.step * (S + S.mT) / 2)


class Projection(_Layer):
    """A layer that maps any matrix `X` `(..., M, M)` to the nearest symmetric unitary `Θ`.

    Each block is the polar factor of that block of `X + Xᵀ`, so the scale of `X` does not matter. Where that is
    singular, many surfaces are equally near: one is taken, and the gradient ignores the choice among them.

    Args:
        group_size: elements per block, unless a call gives its own. By default all of them.

    Example:
        >>> theta = tb.nn.Projection()(torch.randn(8, 8, dtype=torch.complex128))
        >>> torch.equal(theta, theta.mT)
        True
    """

    def __init__(self, group_size: int | None = None) -> None:
        super().__init__()
        self.group_size = None if group_size is None else check_integer(group_size, "group_size")

    @eager
    def forward(self, X: Array, group_size: int | None = None, *, architecture: Architecture | None = None) -> Tensor:
        """Project `X` `(..., M, M)`. `architecture` may be any symmetric `Groups`, such as unequal ones."""
        given, architecture = Surface.of(X, "X"), asked_for(architecture, group_size) or Groups(self.group_size)
        if not is_symmetric_groups(architecture):
            raise ValueError(
                f"a Projection is onto symmetric, lossless groups, and cannot serve {architecture}. Its own "
                "project(X) gives the nearest surface, without a gradient"
            )
        groups = architecture.bind(blank_channel([given.elements])).groups
        Q = nearest(given, groups, torch.complex128)
        theta = Q @ Q.mT
        return groups.dense(((theta + theta.mT) / 2).to(given.leading.dtype))


class SymmetricUnitary(_Layer):
    """A surface to optimise under any loss. Calling it gives `Θ = Q₀ exp(jS) Q₀ᵀ`, `(*batch_shape, M, M)`.

    The parameter is the real `S`, one block per group. Every value of it gives a feasible surface.

    Args:
        elements: M.
        group_size: elements per block; by default all of them.
        batch_shape: leading axes, for independent surfaces.
        start: `(..., M, M)`. The surface begins at the feasible matrix nearest to it; by default, at the identity.
            The module takes its batch axes, precision and device.

    Example:
        >>> tb.nn.SymmetricUnitary(16, group_size=4)().shape
        torch.Size([16, 16])
    """

    _base: Tensor

    def __init__(
        self,
        elements: int,
        group_size: int | None = None,
        *,
        batch_shape: Sequence[int] = (),
        start: Array | None = None,
    ) -> None:
        super().__init__()
        size = check_group_size(group_size, check_integer(elements, "elements"))
        require_memory(math.prod(batch_shape) * elements * size * 2 * COMPLEX_BYTES, f"a surface of M={elements}")
        if start is None:
            base = torch.eye(size).expand(elements // size, size, size) + 0j
        else:
            given = Surface.of(start, "start")
            if given.elements != elements:
                raise ValueError(f"start must be (..., M, M) with M={elements}; got shape {given.shape}")
            base = nearest(given, Partition(elements, size)).detach()
        batch = broadcast_batch(batch_shape=batch_shape, start=base.shape[:-3])
        self.generator = nn.Parameter(base.real.new_zeros(*batch, *base.shape[-3:]))
        # Held as real numbers, because `.double()` and `.float()` pass over complex buffers.
        self.register_buffer("_base", torch.view_as_real(base.resolve_conj().expand_as(self.generator)).contiguous())

    @eager
    def forward(self) -> Tensor:
        *batch, groups, size, _ = self.generator.shape
        require_memory(
            math.prod(batch) * (groups * size) ** 2 * COMPLEX_BYTES, f"the dense surface of M={groups * size}"
        )
        base = torch.view_as_complex(self._base)
        # A Newton-Schulz step restores the digits that a base rounded to single precision has lost.
        base = newton_schulz(base)
        Q = base @ geodesic((self.generator + self.generator.mT) / 2)
        return block_diagonal(Q @ Q.mT)


class PhaseQuantiser(_Layer):
    """Rounds phases to multiples of `2π / 2^bits`, with a straight-through gradient.

    Rounding has a derivative of zero, which would teach a network nothing. So the gradient of the phase passes through
    as if nothing had been rounded.

    Example:
        >>> tb.nn.PhaseQuantiser(bits=1)(torch.tensor([0.4, 2.9]))  # In radians, of any shape.
        tensor([0.0000, 3.1416])
    """

    def __init__(self, bits: int) -> None:
        super().__init__()
        self.bits = check_integer(bits, "bits")
        Phases(self.bits)  # It has the limit.

    @eager
    def forward(self, x: T) -> T:
        """Round phases in radians. Complex reflections, or a `tb.diagonal`, give reflections of magnitude 1.

        A reflection of zero stays zero, so a diagonal matrix stays diagonal.
        """
        if isinstance(x, Diagonal):
            return Diagonal(self.forward(x.entries))
        x = as_tensor(x, "the phases")
        require(x.isfinite(), "the phases hold NaN or infinity")
        if x.is_complex():
            return torch.exp(1j * self.forward(torch.where(x == 0, 1, x).angle())) * (x != 0)
        step = 2 * math.pi / 2**self.bits
        return (x.detach() / step).round() * step + (x - x.detach())


class WMMSEStep(_Layer):
    """Updates the MMSE receivers, their weights and the precoder once, for a weighted sum rate.

    The new precoder keeps every transmitter's budget. If the old one did too, its sum rate is at least as high.

    Example:
        >>> Heq, W = torch.randn(5, 2, 4, dtype=torch.complex128), None  # Two users and four antennas.
        >>> for _ in range(3):
        ...     W = tb.nn.WMMSEStep()(Heq, "10dBm", "-10dBm", W)
        >>> W.shape
        torch.Size([5, 4, 2])
    """

    @eager
    def forward(
        self,
        Heq: Array,
        power: Power,
        noise: Power,
        precoder: Array | None = None,
        *,
        objective: Objective | None = None,
    ) -> Tensor:
        """The next precoder in √W, `(..., Nt, streams)`.

        Args:
            Heq: the link, `(..., Nr, Nt)`.
            power: in watts, or as text such as `"20dBm"`. Broadcasts against the batch.
            noise: the noise power per receive antenna, likewise.
            precoder: the current one, in √W. By default it is regularised zero forcing for a downlink, and else gives
                each antenna a stream of its own.
            objective: any that `method="wmmse"` serves. By default `Downlink()`, in which each row is a user.
        """
        objective = Downlink() if objective is None else chosen(objective)
        Heq = as_matrices(Heq, "Heq")
        problem = Problem.of(without_surface(Heq), power, noise, objective)
        network = objective.weighted_sum_rate(*problem.size, Heq.device)
        if network is None:
            raise ValueError(f"WMMSE {sum_rate_refusal(problem)}")
        shape = network.sent.shape
        if precoder is not None:
            precoder = as_matrices(precoder, "precoder", Heq.device)
            if precoder.shape[-2:] != shape:
                raise ValueError(f"the precoder must be (..., {shape[0]}, {shape[1]}); got {tuple(precoder.shape)}")
            problem = problem.including("precoder", precoder.shape[:-2])
        watts, variance = problem.transmitter.power, problem.transmitter.noise
        H = problem.flat(Heq.to(torch.complex128), 2) * amplitude(watts / variance)
        if precoder is None:
            W = objective.feasible(_first_precoder(H, objective) * network.sent)
        else:
            W = problem.flat(precoder.to(H.dtype), 2) / amplitude(watts.clamp_min(TINY))
        updated = least_error(*weighted_error(H, W, network), network) * amplitude(watts)
        return first_order(updated.reshape(*problem.whole, *shape).to(Heq.dtype), H, W)


def _first_precoder(H: Tensor, objective: Objective) -> Tensor:
    """Zero forcing suits an objective whose streams interfere."""
    if objective.layout(*H.shape[-2:]).interference_free is not None:
        return regularised_zero_forcing(H, H.shape[-2])
    return identity(H).expand(*H.shape[:-2], -1, -1)


class ChannelAgeing(_Layer):
    """A layer that returns a `Channel` a moment later, by the Gauss-Markov model.

    Each link `X` becomes `ρX + √(1 − ρ²) E`, so the line of sight ages too.

    `E` is white and Gaussian, with the mean entry power of `X`. It is drawn from torch's generator on every call, in
    evaluation mode too. The result is marked as `aged`, so `tb.assess` scores a solution on it with that solution's own
    precoder.

    Args:
        correlation: `ρ`, from -1 to 1; or three of them, for `H`, `F` and `G`. Under Jakes' model it is
            `J₀(2π · Doppler shift · delay)`.

    Example:
        >>> tb.nn.ChannelAgeing([0.9, 0.9, 1])(tb.Scenario(elements=8).sample(2)).F.shape  # Only the receiver moves.
        torch.Size([2, 4, 8])
    """

    def __init__(self, correlation: float | Sequence[float]) -> None:
        super().__init__()
        self.correlation = check_correlations(correlation, "correlation")

    @eager
    def forward(self, channel: Channel) -> Channel:
        return aged(channel, self.correlation, torch.randn_like)


LAYERS = tuple(_Layer.__subclasses__())
