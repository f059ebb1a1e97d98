"""The feasible sets that follow from an architecture's `start` and `surface` alone, by autograd and a local search."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.architectures.feasible import IN_HOOK, FeasibleSet, Found
from torchbdris.architectures.fitting import hop, influence, nearest_parameters
from torchbdris.architectures.link import AmplifiedLink, ParametrisedLink
from torchbdris.core import trees
from torchbdris.core.autodiff import constant, refuse_export, without_derivative
from torchbdris.core.coupling import UnloadedLink
from torchbdris.core.partition import Partition
from torchbdris.core.surface import nearest_states
from torchbdris.data.channel import Channel
from torchbdris.data.checks import as_tensor
from torchbdris.data.flat import FlatChannel, Start
from torchbdris.data.memory import Footprint
from torchbdris.data.surface import Surface, beyond_rounding, has_surface, violations

_PROBES = 8
# A search for a surface's parameters finds its entries to this accuracy.
_FIT_ACCURACY = 1e-3
_FITTED = "the parameters that are nearest to a start have no derivative in it, for this architecture. Detach the start"


class ParametrisedSet(FeasibleSet):
    """The surfaces that are a function of real parameters. Autograd moves them, and a local search fits them.

    Example:
        >>> surfaces = tb.architectures.Phases(bits=1).bind(tb.Scenario(elements=8).sample(1))
        >>> surfaces.states()[1].real
        tensor([ 1., -1.], dtype=torch.float64)
    """

    identifiable = False

    def __init__(self, architecture: Any, channel: Channel, groups: Partition | None = None) -> None:
        levels = architecture.levels()
        super().__init__(architecture, channel, groups or (None if levels is None else Partition(channel.elements, 1)))
        self.levels = None if levels is None else as_tensor(levels, "levels").double()
        self.continuous = architecture.continuous
        if levels is None and not self.continuous:
            raise ValueError(f"{architecture} is not continuous, so it must define levels()")
        if self.amplifiers and levels is not None:
            raise ValueError(
                f"the search among levels is for passive elements, so {architecture} cannot have a power too"
            )

    def record(self) -> dict[str, Any]:
        """A stored `power` and `noise` are what marks an amplifier, whatever else `describe` says."""
        about = self.architecture.describe()
        if self.amplifiers is None and {"power", "noise"} <= about.keys():
            raise ValueError(
                f"{self.architecture} is passive, so its describe() must not name both a power and a noise"
            )
        return {"architecture": about | (self.amplifiers._asdict() if self.amplifiers else {})}

    def surface(self, parameters: Tensor) -> Surface:
        """The checked surfaces for `parameters` `(N, P)`."""
        name, size = f"the surface of {self.architecture}", self.groups.elements
        theta, wanted = self.architecture.surface(parameters), (len(parameters), size, size)
        if (shape := tuple(np.shape(theta))) != wanted:
            raise ValueError(
                f"for parameters of shape {tuple(parameters.shape)}, {name} must have the shape {wanted}; it has "
                f"{shape}. tb.diagonal makes a surface from vectors"
            )
        surface = Surface.of(theta, name, parameters.device)
        return Surface(None, surface.leading.to(torch.complex128))

    def move(self, parameters: Tensor, step: Tensor) -> Tensor:
        """The parameters after a `step`."""
        return self.architecture.move(parameters, step)

    def owners(self, size: int, device: torch.device) -> Tensor:
        if self.groups.count > 1 and self.levels is None and not self.identifiable:
            raise ValueError(f"{self.architecture} does not say which of its parameters belong to which surface")
        return super().owners(size, device)

    def through(self, surface: Surface, unloaded: UnloadedLink) -> Tensor:
        """Return `Heq` with one of N surfaces in each link, or for amplifiers their response."""
        return surface.through(unloaded) if self.amplifiers is None else self.amplifiers.response(surface, unloaded)

    def random_parameters(self, count: int, rng: np.random.Generator, device: torch.device) -> Tensor:
        """Draw parameters `(count, P)`, without a look at the channel."""
        name = f"the start of {self.architecture}"
        starts = [as_tensor(self.architecture.start(self.groups.elements, rng), name) for _ in range(count)]
        if starts[0].ndim != 1 or starts[0].is_complex() or not len(starts[0]):
            raise ValueError(f"{name} must be a real vector; got shape {tuple(starts[0].shape)}")
        return torch.stack(starts).detach().to(device, torch.float64)

    def components(self) -> int:
        """Each parameter counts as one tunable component."""
        return self.random_parameters(1, np.random.default_rng(0), torch.device("cpu")).shape[-1]

    def random_start(self, unloaded: UnloadedLink, *rngs: np.random.Generator) -> Tensor:
        """Draw parameters `(N, P)` for these links, from one generator for them all, or from one for each."""
        starts = [self.random_parameters(1, rng, torch.device("cpu")) for rng in rngs]
        return torch.cat(starts).to(unloaded.direct.device).expand(len(unloaded.direct), -1)

    def neighbour(self, parameters: Tensor, fresh: Tensor, share: float, rng: np.random.Generator) -> Tensor:
        """Parameters from which an ascent may reach another optimum. By default, this `share` of them are `fresh`."""
        return hop(parameters, fresh, share, rng)

    def for_power(self, parameters: Tensor, share: float) -> Tensor:
        """The parameters that suit a transmitter which sends this `share` of its present power. By default the same."""
        return parameters

    def aligned(self, link: ParametrisedLink, D: Tensor) -> Tensor:
        """Return parameters that do well for the gradient `D`, where a closed form gives them."""
        return link.Q

    def like_lossless(self, Q: Tensor, unloaded: UnloadedLink) -> Tensor:
        """Parameters `(N, P)` for a surface like the blocks `QQᵀ`: the nearest levels, or else a random start."""
        if self.levels is None:
            return self.random_start(unloaded, np.random.default_rng(0))
        levels, states = self.states(Q.device)
        return levels[nearest_states(states, Q.detach().square().flatten(1))]

    def states(self, device: torch.device | None = None) -> tuple[Tensor, Tensor]:
        """The `levels`, and the reflection at each."""
        assert self.levels is not None
        levels = self.levels.to(device)
        states = self.surface(levels[:, None].expand(-1, self.groups.elements)).leading
        if states.shape[-1] > 1 or not torch.allclose(states, states[:, :1], rtol=0, atol=1e-12):
            raise ValueError(
                f"{self.architecture} has levels, so its surface must be a tb.diagonal of elements that are alike"
            )
        return levels, states[:, 0, 0, 0]

    def parameters_of(self, given: Surface) -> Tensor:
        """Return the parameters `(N, P)` of the surfaces that are nearest to N `given` ones."""
        if self.continuous:
            return nearest_parameters(self.surface, partial(self.random_parameters, device=given.leading.device), given)
        levels, states = self.states(given.leading.device)
        return levels[nearest_states(states, given.blocks_of(self.groups).flatten(-3).to(states.dtype))]

    def nearest(self, given: Surface, parameters: Tensor | None = None) -> Start:
        flat = trees.each(lambda x: x.detach().to(torch.complex128).reshape(-1, *x.shape[-3:]), given)
        found = self.confirmed(parameters, flat) if self.continuous else None
        found = self.parameters_of(flat) if found is None else found
        blocks = self.surface(found).leading.detach()
        found = without_derivative(found.reshape(*given.batch_shape, -1), given.leading, _FITTED)
        return Start(Surface(None, blocks.reshape(given.batch_shape + blocks.shape[1:])), found)

    def confirmed(self, parameters: Tensor | None, given: Surface) -> Tensor | None:
        """Return the `parameters` that came with N surfaces, if they give those here too."""
        count = self.random_parameters(1, np.random.default_rng(0), given.leading.device).shape[1]
        if parameters is None or parameters.shape[-1] != count or parameters.numel() != count * len(given.leading):
            return None
        parameters = parameters.detach().double().reshape(-1, count)
        return parameters if self.surface(parameters).difference(given).abs().max() <= _FIT_ACCURACY else None

    def violations(self, surface: Surface, slack: float = 0.0, parameters: Tensor | None = None) -> list[str]:
        if faults := super().violations(surface, slack):
            return faults
        searched = self.continuous and not self.identifiable
        if searched and IN_HOOK.get():
            return []
        refuse_export(f"the check that a surface belongs to {self.architecture}")

        def distance(blocks: Tensor, *own: Tensor) -> Tensor:
            given = Surface(None, blocks.to(torch.complex128))
            nearest = self._own_projection(given) or self.nearest(given, *own).surface
            return nearest.difference(given) * has_surface(blocks)

        blocks = surface.blocks() if parameters is not None else surface.compact().blocks()
        errors = constant(distance, blocks, *trees.leaves(parameters))
        if searched:
            return beyond_rounding(
                {"the distance of an entry from the nearest such surface that was found": errors},
                surface,
                max(slack, _FIT_ACCURACY),
            )
        return beyond_rounding(
            {"an element's distance from the nearest reflection that it can take": errors}, surface, slack
        )

    def keeps_to(self, groups: Partition) -> bool:
        """A start may be simpler than the surfaces around it, so one is tried after a random step."""
        if super().keeps_to(groups):
            return True
        rng = np.random.default_rng(0)
        start = self.random_parameters(1, rng, torch.device("cpu"))
        surface = self.surface(self.move(start, torch.from_numpy(rng.standard_normal(start.shape))))
        return not violations(surface, groups, symmetric=False)

    def differentiable(self) -> FeasibleSet:
        return self if self.continuous else StraightThrough(self)

    def footprint(self, channels: FlatChannel, reduced: bool) -> Footprint:
        start = self.random_parameters(1, np.random.default_rng(0), self.channel.device)
        surface, elements = constant(self.surface, start).leading.numel(), self.groups.elements
        moved = surface + start.numel() + elements * channels.antennas
        # The search among levels holds each element's own link. Amplifiers need all that a bounce does to their noise.
        paths = 0 if self.levels is None else elements * channels.H[0].numel()
        bounced = elements**2 if self.amplifiers and channels.coupling is not None else 0
        return Footprint(paths, moved, formed=surface + bounced, kept=surface, autograd=True)

    def check_reached(self, surface: Surface, name: str) -> None:
        """Raise unless a surface that some parameters gave keeps to the power, the groups and its own conditions."""
        self.check_power(surface, name=name)
        self.refuse(FeasibleSet.violations(self, surface), name)
        self.check_own_conditions(surface)

    def probe(self, device: torch.device) -> None:
        """Try some random parameters, so that a function that amplifies or cannot be followed is refused at once."""
        rng = np.random.default_rng(0)
        with torch.inference_mode(False), torch.enable_grad():
            starts = self.random_parameters(_PROBES, rng, device)
            step = torch.zeros_like(starts).requires_grad_()
            blocks = self.surface(self.move(starts, step) if self.continuous else starts).leading
            self.check_reached(Surface(None, blocks.detach()), "a surface")
            if self.continuous and not (blocks.requires_grad and influence(blocks, step).any()):
                raise ValueError(
                    f"the surface of {self.architecture} has no gradient; write it in differentiable torch. For "
                    "elements with a few states, use Phases(states=...), or define levels() and set continuous = False"
                )

    def link(
        self, channels: FlatChannel, start: Start | None, reduced: bool, linear: bool
    ) -> tuple[Any, Callable[[Any], Found]]:
        constant(lambda H: self.probe(H.device), channels.H)
        unloaded = channels.unloaded(in_watts=True)
        if unloaded.S is not None:
            unloaded = unloaded._replace(S=unloaded.S.expand(len(unloaded.direct), -1, -1, -1))
        given = None if start is None else start.parameters
        kind = AmplifiedLink if self.amplifiers and unloaded.S is None else ParametrisedLink
        link = kind(unloaded, self.random_start(unloaded, np.random.default_rng(0)) if given is None else given, self)
        return link, lambda reached: self.found(link.at(reached.Q))

    def found(self, link: ParametrisedLink) -> Found:
        """The checked surface of `link`."""
        surface = self.surface(link.Q)
        self.check_reached(surface, "a surface that the search reached")
        if not self.continuous:
            self.refuse(self.violations(surface), "a surface that the search reached")
        return Found(link, None, surface.leading, None if self.identifiable else link.Q)


class StraightThrough(ParametrisedSet):
    """A set with few states, which passes gradients straight through its rounding.

    Each element has a free complex number, and takes the state that is nearest to it. Rounding has no useful
    derivative, so the gradient passes through it as if it were the identity.
    """

    identifiable = True

    def __init__(self, rounded: ParametrisedSet) -> None:
        super().__init__(rounded.architecture, rounded.channel, rounded.groups)
        self.levels, self.continuous = None, True
        self._rounded, self._table = rounded, rounded.states(rounded.channel.device)

    def fields(self, shape: Sequence[int]) -> dict[str, Any]:
        return self._rounded.fields(shape)

    def surface(self, parameters: Tensor) -> Surface:
        free, (_, states) = torch.complex(*parameters.chunk(2, -1)), self._table
        return Surface(None, (states[nearest_states(states, free.detach())] + (free - free.detach()))[..., None, None])

    def move(self, parameters: Tensor, step: Tensor) -> Tensor:
        return parameters + step

    def owners(self, size: int, device: torch.device) -> Tensor:
        return torch.arange(size, device=device) % self.groups.elements

    def random_parameters(self, count: int, rng: np.random.Generator, device: torch.device) -> Tensor:
        return torch.zeros(count, 2 * self.groups.elements, dtype=torch.float64, device=device)

    def like_lossless(self, Q: Tensor, unloaded: UnloadedLink) -> Tensor:
        return self.warm_start(Surface(Q)).parameters  # type: ignore[return-value]

    def warm_start(self, given: Surface, parameters: Tensor | None = None) -> Start:
        entries = given.blocks_of(self.groups).flatten(-3).to(torch.complex128)
        free = torch.cat([entries.real, entries.imag], -1)
        return Start(self.surface(free), free)

    def probe(self, device: torch.device) -> None:
        self._rounded.probe(device)

    def violations(self, surface: Surface, slack: float = 0.0, parameters: Tensor | None = None) -> list[str]:
        return self._rounded.violations(surface, slack)

    def found(self, link: ParametrisedLink) -> Found:
        blocks, (levels, states) = self.surface(link.Q).leading, self._table
        own = None if self._rounded.identifiable else levels[nearest_states(states, blocks.detach().flatten(1))]
        return Found(link, None, blocks, own)
