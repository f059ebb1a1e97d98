"""The way in: a call's arguments, checked and laid along one batch axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.core import trees
from torchbdris.core.autodiff import require_reverse_mode, unwrapped
from torchbdris.core.partition import Partition
from torchbdris.core.tracing import require
from torchbdris.data.batched import in_precision
from torchbdris.data.channel import (
    Channel,
    beyond_sounding,
    coupling_of,
    matrices_of,
    require_separate_links,
    sounded_groups,
)
from torchbdris.data.checks import Array, Power, as_tensor, as_watts, broadcast_batch, fits_into
from torchbdris.data.coupling import check_coupling
from torchbdris.data.inputs import Inputs, ScoreInputs, Start
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.solution import Scored, serving
from torchbdris.data.surface import Surface
from torchbdris.objectives.base import Objective, innermost
from torchbdris.objectives.choice import waterfilling
from torchbdris.objectives.formulations import Formulation, formulate

# Roughly how many copies of its variables a search holds.
_VARIABLE_COPIES = 32


@dataclass
class Problem:
    """A call, ready to be solved.

    Attributes:
        architecture: fitted to the channel.
        objective: in the form that a solver takes.
        linear: whether a method sees an `Heq` that is linear in `Θ`.
        fields: what the solution takes from the channel.
    """

    batch: tuple[int, ...]
    inputs: Inputs
    architecture: Architecture
    objective: Formulation
    linear: bool
    fields: dict[str, Any]

    @property
    def needs_gradient(self) -> bool:
        return torch.is_grad_enabled() and any(x.requires_grad for x in trees.leaves(self.inputs._replace(start=None)))


def transmitter_entries(objective: Formulation, shape: Sequence[int], copies: int) -> int:
    """Return roughly how many numbers the transmitters of `copies` candidates take, for one `Heq` of this `shape`."""
    *samples, nr, nt = shape
    columns = objective.structure.columns(nr, nt)
    variables = 0 if waterfilling(objective) else max(nr, nt) * columns
    return math.prod(samples) * (4 * max(nr, nt, columns) ** 2 + _VARIABLE_COPIES * copies * variables)


class BatchLayout:
    """The batch of a call.

    Attributes:
        batch: the axes of the rates.
        samples: the axis of the channels that share a surface, or none.
    """

    def __init__(self, channel: Channel, power: Power, noise: Power, objective: Objective) -> None:
        objective, self._power = formulate(objective), as_watts(power, "power", channel.device)
        if objective.structure.power is not None:
            self._power = torch.full_like(self._power, objective.structure.power)
        self._noise = as_watts(noise, "noise", channel.device, positive=True)
        require_reverse_mode(*matrices_of(channel), self._power, self._noise)
        if channel.coupling is not None:
            check_coupling(channel.coupling)  # It may have been rounded, or trained, since the channel was made.
        objective.check(channel)
        if objective.shared and not channel.batch_shape:
            raise ValueError(
                f"{objective} serves the channel's last batch axis with one surface, but it has no batch axis"
            )
        self._channel, self.objective = channel, objective
        self.whole = broadcast_batch(channel=channel.batch_shape, power=self._power.shape, noise=self._noise.shape)

    @property
    def batch(self) -> tuple[int, ...]:
        return self.whole[:-1] if self.objective.shared else self.whole

    @property
    def samples(self) -> tuple[int, ...]:
        return self.whole[-1:] if self.objective.shared else ()

    def include(self, name: str, shape: Sequence[int]) -> None:
        """Broadcast with the batch axes of another argument, which has the shared axis too."""
        self.whole = broadcast_batch(**{"channel, power and noise": self.whole, name: shape})

    def flat(self, tensor: Tensor, axes: int, *, per_sample: bool = True) -> Tensor:
        """Return `tensor`, whose last `axes` are its own, along one batch axis."""
        shape = (*self.samples * per_sample, *tensor.shape[tensor.ndim - axes :])
        tensor = tensor.expand((*self.batch, *shape))
        return tensor if len(self.batch) == 1 else tensor.reshape(math.prod(self.batch), *shape)

    def by_sample(self, tensor: Tensor, axes: int, what: str) -> Tensor:
        """Return `flat`, with a second axis for the samples.

        It has length 1 if they share `tensor`, or if there are none.
        """
        if not self.samples or tensor.ndim == axes:
            tensor = tensor.unsqueeze(-axes - 1)
        if tensor.shape[: -axes - 1].numel() > 1:
            require_memory(math.prod(self.batch) * tensor.shape[-axes - 1 :].numel() * COMPLEX_BYTES, what)
        return self.flat(tensor, axes + 1, per_sample=False)

    def terms(self) -> ScoreInputs:
        """Call this once the batch is whole. It refuses a batch whose links or results pass the memory limit."""
        channel, objective = self._channel, self.objective
        nr, nt = channel.rx_antennas, channel.tx_antennas
        entries = channel.elements * (nr + nt) + nt * (nr + nt + objective.structure.columns(nr, nt))
        require_memory(math.prod(self.whole) * entries * COMPLEX_BYTES, f"solving a batch of shape {self.whole}")
        entries = transmitter_entries(objective, (*self.samples, nr, nt), 1)
        require_memory(entries * COMPLEX_BYTES, f"the transmitter of one {nr}x{nt} channel for {objective}")
        power, noise = self.flat(self._power, 0), self.flat(self._noise, 0)
        if getattr(objective, "pooled", False):
            power = power.mean(1, keepdim=True).expand_as(power)
        axes = len(channel.batch_shape) - objective.shared
        tensors = (self.flat(x, x.ndim - axes, per_sample=False) for x in _tensors(objective, channel))
        limits = objective.structure.limits
        return ScoreInputs(power, noise, (*tensors, *([self.flat(limits(channel, self._noise), 1)] if limits else [])))


def pose(
    channel: Channel,
    power: Power,
    noise: Power,
    architecture: Architecture,
    objective: Objective,
    start: Scored | Array | None = None,
) -> Problem:
    fitted, layout, warm = architecture._fitted(channel), BatchLayout(channel, power, noise, objective), None
    check_known(channel, fitted)
    if start is not None:
        given = start_surface(start, channel, layout)
        surface, parameters, _ = fitted._nearest(given, start)
        layout.include("start", given.batch_shape + (1,) * objective.shared)
    terms = layout.terms()
    if start is not None:
        warm = Start(
            trees.each(lambda x: layout.flat(x, 3, per_sample=False), surface),
            None if parameters is None else layout.flat(parameters, 1, per_sample=False),
            precoder_of(start, layout),
        )
    H, F, G = (layout.flat(link, 2) for link in (channel.H, channel.F, channel.G))
    coupling = coupling_of(channel)
    coupling = coupling and coupling._replace(S=layout.by_sample(coupling.S, 2, "a coupling for each channel"))
    inputs = Inputs(H, F, G, terms, warm, coupling)
    form = fitted._form(layout.objective, H.shape[1:], H, terms.tensors)
    fields = fitted._fields(channel, layout.whole)
    return Problem(layout.batch, inputs, fitted, form, fitted._is_linear(inputs), fields)


def check_known(channel: Channel, fitted: Architecture) -> None:
    """Raise if the architecture joins elements whose links the channel does not hold apart."""
    if channel.cascaded and not fitted._keeps_to(Partition(channel.elements, 1)):
        require_separate_links(channel, "a surface that connects elements", ". Set group_size=1")
    if (groups := sounded_groups(channel)) and not fitted._keeps_to(groups):
        raise beyond_sounding(groups, f"the architecture ({fitted._in_words()})")


def _begins_with(tensor: Tensor, batch: torch.Size) -> bool:
    return tensor.ndim >= len(batch) and all(n in (1, size) for n, size in zip(tensor.shape, batch, strict=False))


def _tensors(objective: Objective, channel: Channel) -> list[Tensor]:
    """Check the further inputs of an objective, and return them.

    The tensors of a wrapped objective have the shared axis too, of length 1 if they came without.
    """
    tensors, device, batch = [], channel.device, channel.batch_shape[: -1 if objective.shared else None]
    for index, given in enumerate(objective.tensors):
        name = f"tensor {index} of {objective}"
        tensor: Any = given if isinstance(given, Tensor) else as_tensor(given, name, device)
        if not _begins_with(tensor, batch):
            raise ValueError(f"{name} must begin with the batch axes {tuple(batch)}; got shape {tuple(tensor.shape)}")
        if objective.shared and innermost(objective).tensors and not innermost(objective).shared:
            tensor = tensor if _begins_with(tensor, channel.batch_shape) else tensor.unsqueeze(len(batch))
        if tensor.device != device:
            raise ValueError(f"{name} is on {tensor.device}, but the channel is on {device}")
        require(~unwrapped(tensor).isnan(), f"{name} holds NaN")
        require_reverse_mode(tensor)
        tensors.append(in_precision(tensor, torch.complex128))
    return tensors


def start_surface(start: Scored | Array, channel: Channel, layout: BatchLayout) -> Surface:
    """The surface of `start`, with the batch axes of the rates."""
    if not isinstance(start, Scored):
        surface = trees.each(lambda x: x.to(channel.device), Surface.of(start, "start"))
    elif not layout.samples:
        surface = serving(start, start._surface, channel, layout.whole)
    elif len((surface := start._surface).batch_shape) > start.rate.ndim:
        raise ValueError(f"the start has a surface for each subcarrier, but {layout.objective} needs one for all")
    require_reverse_mode(*trees.leaves(surface))
    surface.check_fit(channel, "the start")
    return surface


def precoder_of(start: Any, layout: BatchLayout) -> Tensor | None:
    """The precoder that came with a surface, along one batch axis, if it is for these channels."""
    if not isinstance(start, Scored):
        return None
    own = start.precoder.shape[:-2]
    alike = (len(own) > start.rate.ndim) == bool(layout.samples)
    if not (alike and fits_into(own, layout.whole)):
        return None
    return layout.flat(start.precoder.to(torch.complex128), 2)
