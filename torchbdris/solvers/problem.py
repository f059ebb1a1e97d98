"""The `Problem`: a call's arguments, checked once and laid along one batch axis, and the arrays that it needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchbdris.architectures.amplifiers import Reception
from torchbdris.architectures.base import Architecture, Passive
from torchbdris.architectures.feasible import FeasibleSet
from torchbdris.core import trees
from torchbdris.core.autodiff import refuse_export, refuse_forward_mode, require_reverse_mode
from torchbdris.data.channel import Channel, check_channel, coupling_of, matrices_of
from torchbdris.data.checks import Array, Power, as_watts, broadcast_batch, fits_into
from torchbdris.data.flat import FlatChannel, Start
from torchbdris.data.memory import COMPLEX_BYTES, Footprint, require_memory
from torchbdris.data.solution import Scored, Solution, join, precoders_of, serving, surface_fields
from torchbdris.data.surface import Surface
from torchbdris.data.system import check_coupling
from torchbdris.objectives.base import Objective, Setting, check_two_way
from torchbdris.objectives.budgets import own_layout
from torchbdris.objectives.choice import allocation_of
from torchbdris.solvers.transmitter import Criterion, Transmitter


@dataclass(frozen=True)
class Problem:
    """What is being solved or scored. Every method, model and circuit gets its rates through one of these.

    Attributes:
        power: in watts, as are `noise`. Both broadcast against `whole`.
        surfaces: those that the architecture allows on the channel, with any rows that the objective has added to it.
        whole: the batch axes, which end in that of the channels that share a surface, if any do.
        start: a warm start, along one batch axis.
        reduced: whether a link may leave out the directions that no antenna sees.
        decoupled: whether it may remove a coupling by a change of variables.

    Example:
        >>> channel, powers = tb.Scenario(elements=8).sample(2), torch.ones(5, 1)
        >>> tb.extending.Problem.of(channel, powers, "-101dBm", tb.objectives.Capacity()).batch
        (5, 2)
    """

    channel: Channel
    power: Tensor
    noise: Tensor
    objective: Objective
    surfaces: FeasibleSet
    whole: tuple[int, ...]
    start: Start | None = None
    reduced: bool = True
    decoupled: bool = True

    @classmethod
    def of(
        cls,
        channel: Channel,
        power: Power,
        noise: Power,
        objective: Objective,
        architecture: Architecture | None = None,
    ) -> "Problem":
        """Check these arguments against each other. Without an architecture, any passive surface is allowed."""
        surfaces = (architecture or Passive()).bind(objective.extended(check_channel(channel)))
        watts = as_watts(power, "power", channel.device)
        if objective.own_power is not None:
            watts = torch.full_like(watts, objective.own_power)
        variance = as_watts(noise, "noise", channel.device, positive=True)
        refuse_forward_mode(*matrices_of(channel), watts, variance)
        if channel.coupling is not None:
            check_coupling(channel.coupling)  # It may have been rounded, or trained, since the channel was made.
        objective.check(channel)
        check_two_way(objective, surfaces.reciprocal and not surfaces.amplifiers)
        if objective.shared and not channel.batch_shape:
            raise ValueError(
                f"{objective} serves the channel's last batch axis with one surface, but it has no batch axis"
            )
        whole = broadcast_batch(channel=channel.batch_shape, power=watts.shape, noise=variance.shape)
        return cls(channel, watts, variance, objective, surfaces, whole)

    @property
    def batch(self) -> tuple[int, ...]:
        """The axes of the rates."""
        return self.whole[:-1] if self.objective.shared else self.whole

    @property
    def samples(self) -> tuple[int, ...]:
        """The axis of the channels that share a surface, or none."""
        return self.whole[len(self.batch) :]

    @property
    def size(self) -> tuple[int, int]:
        """That of `Heq`."""
        return self.surfaces.channel.rx_antennas, self.channel.tx_antennas

    def require_reverse_mode(self) -> None:
        """Refuse `vmap` too, which only a layer that moves no surface can run under."""
        require_reverse_mode(*matrices_of(self.channel), self.power, self.noise)

    def among(self, architecture: Architecture) -> "Problem":
        """The same problem for the surfaces of another architecture."""
        return replace(self, surfaces=architecture.bind(self.surfaces.channel))

    def including(self, name: str, shape: Sequence[int]) -> "Problem":
        """Broadcast with the batch axes of another argument, which has the shared axis too."""
        return replace(self, whole=broadcast_batch(**{"channel, power and noise": self.whole, name: shape}))

    def flat(self, tensor: Tensor, axes: int, *, per_sample: bool = True) -> Tensor:
        """Return `tensor`, whose last `axes` are its own, along one batch axis."""
        batch, shape = self.batch, (*(self.samples if per_sample else ()), *tensor.shape[tensor.ndim - axes :])
        tensor = tensor.expand((*batch, *shape))
        return tensor if len(batch) == 1 else tensor.reshape(math.prod(batch), *shape)

    def flat_precoder(self, W: Tensor) -> Tensor:
        """Return a precoder that broadcasts against `whole` as a transmitter holds it."""
        W = W.to(torch.complex128)
        return self.by_sample(W, 2, "the precoders") if self.objective.one_precoder else self.flat(W, 2)

    def whole_precoder(self, W: Tensor) -> Tensor:
        """Undo `flat_precoder`."""
        return W.reshape(*self.batch, *[-1] * len(self.samples), *W.shape[-2:])

    def by_sample(self, tensor: Tensor, axes: int, what: str) -> Tensor:
        """Return `flat`, with a second axis for the samples. It has length 1 if they share `tensor`, or are none."""
        if not self.samples or tensor.ndim == axes:
            tensor = tensor.unsqueeze(-axes - 1)
        if tensor.shape[: -axes - 1].numel() > 1:
            require_memory(math.prod(self.batch) * tensor.shape[-axes - 1 :].numel() * COMPLEX_BYTES, what)
        return self.flat(tensor, axes + 1, per_sample=False)

    @cached_property
    def transmitter(self) -> Transmitter:
        """That of each channel, before its variables have a start."""
        channel, objective, (nr, nt) = self.channel, self.objective, self.size
        results = nt * (nr + nt + objective.layout(nr, nt).streams)
        entries = math.prod(self.whole) * (channel.elements * (nr + nt) + results)
        require_memory(entries * COMPLEX_BYTES, f"solving a batch of shape {self.whole}")
        self.transmitter_footprint(1).require(f"the transmitter of one {nr}x{nt} channel")
        power, noise, inputs = self.flat(self.power, 0), self.flat(self.noise, 0), objective.inputs(channel)
        if objective.pooled:
            power = power.mean(1, keepdim=True).expand_as(power)
        require_reverse_mode(*inputs)
        axes = len(channel.batch_shape) - len(self.samples)
        tensors = tuple(self.flat(x, x.ndim - axes, per_sample=False) for x in inputs)
        posed, reception, layout = objective.within(Setting(power, noise, tensors)), None, None
        if self.surfaces.amplifiers:
            reception = Reception(posed, (*self.samples, nr, nt), channel.H)
        if objective.own_budget:
            layout = own_layout(posed, (*self.samples, nr, nt), channel.H)
        return Transmitter(Criterion(objective, self.size, reception, layout), power, noise, tensors)

    @property
    def criterion(self) -> Criterion:
        """The objective, with the variables of its precoder."""
        return self.transmitter.criterion

    @cached_property
    def channels(self) -> FlatChannel:
        self.require_reverse_mode()
        channel, transmitter, coupling = self.surfaces.channel, self.transmitter, coupling_of(self.channel)
        if coupling is not None:
            coupling = coupling._replace(S=self.by_sample(coupling.S, 2, "a coupling for each channel"))
        H, F, G = (self.flat(link, 2) for link in (channel.H, channel.F, channel.G))
        return FlatChannel(H, F, G, transmitter.power, transmitter.noise, coupling)

    @property
    def linear(self) -> bool:
        """Whether a method sees an `Heq` that is linear in `Θ`."""
        coupling = self.channels.coupling
        return coupling is None or (self.decoupled and self.surfaces.decouples(coupling))

    @property
    def needs_gradient(self) -> bool:
        return torch.is_grad_enabled() and any(x.requires_grad for x in trees.leaves((self.channels, self.transmitter)))

    def for_layers(self) -> "Problem":
        """The same problem, with a surface that is a differentiable function of the steps."""
        if not self.surfaces.unitary:
            refuse_export(
                f"a solver for {self.surfaces.architecture}, since that finds its gradient by autograd. Lossless "
                "groups work"
            )
        # Without symmetry, the way back from the reduction of a coupling has no derivative.
        return replace(self, surfaces=self.surfaces.differentiable(), decoupled=self.surfaces.reciprocal)

    def start_surface(self, start: Scored | Array) -> Surface:
        """The surface of `start`, with the batch axes of the rates."""
        if not isinstance(start, Scored):
            surface = trees.each(lambda x: x.to(self.channel.device), Surface.of(start, "start"))
        elif not self.samples:
            surface = serving(start, start._surface, self.channel, self.whole)
        elif len((surface := start._surface).batch_shape) > start.rate.ndim:
            raise ValueError(f"the start has a surface for each subcarrier, but {self.objective} needs one for all")
        require_reverse_mode(*trees.leaves(surface))
        surface.check_fit(self.channel, "the start")
        return surface

    def precoder_of(self, start: Any) -> Tensor | None:
        """The precoder that came with a surface, along one batch axis, if it is for these channels."""
        if not isinstance(start, Scored):
            return None
        W = precoders_of(start) if self.samples else start.precoder
        if self.objective.one_precoder:  # That of any one channel will do.
            W = W[..., :1, :, :] if W.ndim - 2 > start.rate.ndim else W.unsqueeze(-3)
        alike = (W.ndim - 2 > start.rate.ndim) == bool(self.samples)
        return self.flat_precoder(W) if alike and fits_into(W.shape[:-2], self.whole) else None

    def to_search(self, start: Scored | Array | None = None) -> "Problem":
        """The problem for a search among its surfaces, which begins at the one nearest to `start` if that is given."""
        self.surfaces.check_known()
        if start is None:
            return self
        given = self.start_surface(start)
        surface, parameters, _ = self.surfaces.warm_start(given, getattr(start, "parameters", None))
        problem = self.including("start", given.batch_shape + (1,) * len(self.samples))
        surface = trees.each(lambda x: problem.flat(x, 3, per_sample=False), surface)
        parameters = trees.each(lambda x: problem.flat(x, 1, per_sample=False), parameters)
        return replace(problem, start=Start(surface, parameters, problem.precoder_of(start)))

    def gathered(
        self, parts: list[Solution], config: dict[str, Any], batch: tuple[int, ...], surface: Surface | None = None
    ) -> Solution:
        """Join the solutions for consecutive channels into one with this `batch`, which says what it is for.

        A `surface` that was given is that of them all.
        """
        about = self.objective.describe()
        config = {"allocation": about.get("allocation", "waterfilling")} | config | self.surfaces.record()
        solution = join(parts, batch, config | {"objective": about, "rx_antennas": self.channel.rx_antennas})
        if batch == self.batch:
            vars(solution).update(self.surfaces.fields(self.whole))
        if surface is not None:
            vars(solution).update(surface_fields(surface))
        check_two_way(self.objective, solution)
        return solution

    def transmitter_footprint(self, starts: int) -> Footprint:
        """That of scoring a link, and of a search for its precoder from so many `starts`."""
        (nr, nt), samples = self.size, math.prod(self.samples)
        columns = self.objective.layout(nr, nt).streams
        searched = self.surfaces.amplifiers or allocation_of(self.objective) is None
        variables = (nr + nt) * columns if searched else 0
        return Footprint(samples * max(nr, nt, columns) ** 2, samples * variables, starts=starts)

    @cached_property
    def link_footprint(self) -> Footprint:
        """That of the channel and of one candidate's link."""
        channels, surfaces, coupling = self.channels, self.surfaces, self.channels.coupling
        columns = surfaces.groups.count * surfaces.groups.size * channels.antennas
        footprint = surfaces.footprint(channels, self.reduced and self.linear).plus(Footprint(columns))
        if coupling is None:
            return footprint
        if not self.linear:
            return footprint.plus(Footprint(formed=coupling.S[0].numel()))
        # The links are held with and without the coupling. Its removal is done once, if all the channels can share it.
        own = self.start is not None or coupling.S.stride(0) > 0
        return footprint.plus(Footprint(2 * columns + (2 * coupling.S[0].numel() if own else 0)))

    def footprint(self, starts: int = 1, layers: int = 0) -> Footprint:
        """That of a search from so many `starts`, or of a model with so many `layers`."""
        return self.transmitter_footprint(starts).plus(self.link_footprint)._replace(layers=layers)

    @property
    def work(self) -> int:
        """The entries that a step moves for one candidate's link, or factors under a coupling. It measures the time."""
        coupling, moved = self.channels.coupling, self.link_footprint.moved
        return moved if coupling is None or self.linear else moved + coupling.S[0].numel()
