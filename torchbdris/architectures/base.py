"""The base class of every architecture."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchbdris.architectures.amplifying import response_in, response_through
from torchbdris.architectures.fitting import nearest_parameters
from torchbdris.architectures.link import ParametrisedLink
from torchbdris.architectures.search_space import FoundSurface, SearchSpace, through
from torchbdris.core import trees
from torchbdris.core.autodiff import constant, without_derivative
from torchbdris.core.capacity import amplitude
from torchbdris.core.coupling import UnloadedLink
from torchbdris.core.linalg import energy
from torchbdris.core.partition import Partition
from torchbdris.core.states import nearest_states
from torchbdris.data.channel import Channel, require_separate_links
from torchbdris.data.checks import Array, as_tensor, worst
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.feasibility import beyond_rounding, check_passive, has_surface, rounding, violations
from torchbdris.data.inputs import Inputs, Start
from torchbdris.data.solution import Scored, channel_fields
from torchbdris.data.surface import Surface
from torchbdris.objectives.formulations import Formulation
from torchbdris.objectives.formulations.amplified import amplified

_PROBES = 8
_FITTED = "the parameters that are nearest to a start have no derivative in it, for this architecture. Detach the start"


class Architecture:
    """The base class of every architecture, which says which surfaces `Θ` a solver may choose from.

    A subclass needs only `start` and `surface`. `move`, `project`, `check`, `levels` and `describe` have defaults.

    A surface is a function of P real parameters, and every value of them must give a feasible one. The methods get
    them as `(N, P)` in float64, for any number N of candidates.

    Attributes:
        power: the watts that the surface may send out, if it amplifies. A passive one has `None`.
        noise: the watts of noise that each element of an amplifying surface adds to what it receives.
        continuous: whether the parameters may lie between the `levels`.

    Example:
        >>> class Lossy(tb.architectures.Architecture):
        ...     def start(self, elements, rng):
        ...         return rng.uniform(0, 6.28, elements)
        ...
        ...     def surface(self, parameters):
        ...         return tb.diagonal(0.8 * torch.exp(1j * parameters))
        >>> channel = tb.Scenario(elements=8).sample(2)
        >>> tb.solve(channel, "0dBm", "-101dBm", architecture=Lossy(), starts=1).parameters.shape
        torch.Size([2, 8])
    """

    power: Any = None
    noise: Any = 0.0
    continuous = True
    # On the copy that is fitted to a channel: the groups outside which `Θ` is zero, and the channel's surfaces.
    _partition: Partition
    _surfaces: Partition
    # Whether a closed form reads the parameters from `Θ`. Otherwise a solution holds them, and their search hops.
    _invertible = False

    def start(self, elements: int, rng: np.random.Generator) -> Array:
        """Random parameters `(P,)` for a surface of so many elements."""
        raise NotImplementedError(f"{type(self).__name__} must define start(elements, rng)")

    def surface(self, parameters: Tensor) -> Tensor | Diagonal:
        """Return `Θ` for the parameters `(N, P)`, as matrices `(N, M, M)` or as a `tb.diagonal`."""
        raise NotImplementedError(f"{type(self).__name__} must define surface(parameters)")

    def move(self, parameters: Tensor, step: Tensor) -> Tensor:
        """The parameters after a `step` of the same shape. Steps of about 1 should change the surface a lot."""
        return parameters + step

    def levels(self) -> Array | None:
        """Return the values `(L,)` to search among, if the surface is diagonal with one parameter for each element."""
        return None

    def project(self, theta: Array) -> Tensor:
        """Return the feasible surface nearest to `theta` `(..., M, M)`. The default is a local search."""
        given = Surface.of(theta)
        return self._for([given.elements])._fit_to(given).surface.dense().to(given.leading.dtype)

    def check(self, theta: Array) -> None:
        """Raise `ValueError`, naming the condition that fails, unless `theta` `(..., M, M)` is feasible or zero."""
        given = Surface.of(theta)
        self._for([given.elements])._check_ours(given)

    def describe(self) -> dict[str, Any]:
        """The `name` and the options that a result stores, as plain data."""
        return {"name": type(self).__qualname__}

    def __repr__(self) -> str:
        options = (f"{name}={x!r}" for name, x in self.describe().items() if name != "name" and x is not None)
        return f"{type(self).__name__}({', '.join(options)})"

    def _record(self) -> dict[str, Any]:
        """The entries of a solution's `config`. They show an amplifier, whatever `describe` says."""
        active = {} if self.power is None else {"power": self.power, "noise": self.noise}
        return {"architecture": self.describe() | active}

    def _fields(self, channel: Channel, shape: Sequence[int]) -> dict[str, Any]:
        """The arguments of `Solution` that say what its circuit is for. `shape` is the batch, with any shared axis."""
        return channel_fields(channel, shape)

    def _in_words(self) -> str:
        about = self.describe()
        return f"the surface {about.get('function', about['name'])}"

    def _fitted(self, channel: Channel) -> "Architecture":
        """What a solver works with on this channel."""
        if self.power is not None and channel.coupling is not None:
            raise ValueError(
                f"{self} cannot serve a channel with mutual coupling: amplifiers that hear each other can oscillate, "
                "and nothing here keeps them stable. Use channel.uncoupled(), or a passive architecture"
            )
        if self.power is not None:
            require_separate_links(channel, "an active surface")
        if self.power is not None and channel.sounded is not None:
            raise ValueError(
                f"pilots cannot say how a scale is split between F and G, so their estimate cannot serve {self}, whose "
                "noise and budget depend on that"
            )
        if self.power is not None and self.levels() is not None:
            raise ValueError(f"the search among levels is for passive elements, so {self} cannot have a power too")
        return self._for(channel.surfaces)

    def _keeps_to(self, groups: Partition) -> bool:
        """Whether a fitted architecture joins no two `groups`. One with parameters is tried after a random step."""
        if self._partition.within(groups):
            return True
        rng = np.random.default_rng(0)
        start = self._starts(1, rng, torch.device("cpu"))
        surface = self._surface(self.move(start, torch.from_numpy(rng.standard_normal(start.shape))))
        return not violations(surface, groups, symmetric=False)

    def _for(self, surfaces: Sequence[int]) -> Self:
        fitted = copy.copy(self)
        vars(fitted).update(_partition=self._groups(surfaces), _surfaces=Partition.consecutive(surfaces))
        return fitted

    def _groups(self, surfaces: Sequence[int]) -> Partition:
        return Partition.consecutive(surfaces) if self.levels() is None else Partition(sum(surfaces), 1)

    def _surface(self, parameters: Tensor) -> Surface:
        surface = Surface.of(self.surface(parameters), f"the surface of {self}", parameters.device)
        wanted = (len(parameters), self._partition.elements, self._partition.elements)
        if surface.shape != wanted:
            raise ValueError(
                f"for parameters of shape {tuple(parameters.shape)}, the surface of {self} must have the shape "
                f"{wanted}; it has {surface.shape}. tb.diagonal makes a surface from vectors"
            )
        return Surface(None, surface.leading.to(torch.complex128))

    def _starts(self, count: int, rng: np.random.Generator, device: torch.device) -> Tensor:
        """Draw random parameters `(count, P)`."""
        starts = [as_tensor(self.start(self._partition.elements, rng), f"the start of {self}") for _ in range(count)]
        if starts[0].ndim != 1 or starts[0].is_complex() or not len(starts[0]):
            raise ValueError(f"the start of {self} must be a real vector; got shape {tuple(starts[0].shape)}")
        return torch.stack(starts).detach().to(device, torch.float64)

    def _drawn(self, unloaded: UnloadedLink, *rngs: np.random.Generator) -> Tensor:
        """Random parameters `(N, P)`, from one generator for all the channels, or from one for each."""
        starts = [self._starts(1, rng, torch.device("cpu")) for rng in rngs]
        return torch.cat(starts).to(unloaded.direct.device).expand(len(unloaded.direct), -1)

    def _aligned_to(self, link: ParametrisedLink, D: Tensor) -> Tensor:
        """Return parameters that do well for the gradient `D`, where a closed form gives them."""
        return link.Q

    def _lossless(self, Q: Tensor, unloaded: UnloadedLink) -> Tensor:
        """Parameters `(N, P)` for a surface like the blocks `QQᵀ`: the nearest levels, or else a random start."""
        if self.levels() is None:
            return self._drawn(unloaded, np.random.default_rng(0))
        levels, states = self._states(Q.device)
        return levels[nearest_states(states, Q.detach().square().flatten(1))]

    def _parameters(self, given: Surface) -> Tensor:
        """Return the parameters `(N, P)` of the surface that is nearest to N `given` ones."""
        if self.continuous:
            return nearest_parameters(self._surface, partial(self._starts, device=given.leading.device), given)
        levels, states = self._states(given.leading.device)
        return levels[nearest_states(states, given.blocks_of(self._partition).flatten(-3).to(states.dtype))]

    def _states(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The `levels`, and the reflection at each."""
        if self.levels() is None:
            raise ValueError(f"{self} is not continuous, so it must define levels()")
        levels = as_tensor(self.levels(), "levels").to(device, torch.float64)
        states = self._surface(levels[:, None].expand(-1, self._partition.elements)).leading
        if states.shape[-1] > 1 or not torch.allclose(states, states[:, :1], rtol=0, atol=1e-12):
            raise ValueError(f"{self} has levels, so its surface must be a tb.diagonal of elements that are alike")
        return levels, states[:, 0, 0, 0]

    def _nearest(self, given: Surface, origin: Any = None) -> Start:
        """The feasible surface nearest to the `given` one, which may be that of a solution, `origin`."""
        if type(self).project is not Architecture.project:
            given = Surface.of(self.project(given.dense()), f"the projection of {self}")
        return self._fit_to(given, origin)

    def _fit_to(self, given: Surface, origin: Any = None) -> Start:
        flat = trees.each(lambda x: x.detach().to(torch.complex128).reshape(-1, *x.shape[-3:]), given)
        parameters = self._own_parameters(flat, origin)
        parameters = self._parameters(flat) if parameters is None else parameters
        blocks = self._surface(parameters).leading.detach()
        parameters = without_derivative(parameters.reshape(*given.batch_shape, -1), given.leading, _FITTED)
        return Start(Surface(None, blocks.reshape(given.batch_shape + blocks.shape[1:])), parameters)

    def _own_parameters(self, given: Surface, origin: Any) -> Tensor | None:
        """Return the parameters that came with the surface, if they give it here too."""
        stored = getattr(origin, "parameters", None) if isinstance(origin, Scored) else None
        if stored is None or stored.shape[-1] != self._starts(1, np.random.default_rng(0), stored.device).shape[1]:
            return None
        parameters = stored.double().reshape(len(given.leading), -1)
        return parameters if torch.allclose(self._surface(parameters).dense(), given.dense(), atol=1e-3) else None

    def _violations(self, surface: Surface, slack: float = 0.0) -> list[str]:
        """Describe each way in which `surface` is not of this architecture."""
        faults = violations(surface, self._partition, symmetric=False, slack=slack)
        if faults or self.levels() is None or (self.continuous and not self._invertible):
            return faults  # A local search for the nearest surface could miss it, and so cannot tell.
        blocks = surface.compact().blocks_of(self._partition).detach().to(torch.complex128)
        nearest = self._fit_to(Surface(None, blocks)).surface.leading
        text = "an element's distance from the nearest reflection that it can take"
        return beyond_rounding({text: (blocks - nearest) * has_surface(blocks)}, surface, slack)

    def _check_ours(self, surface: Surface, slack: float = 0.0, name: str = "the surface") -> None:
        if self.power is None:
            check_passive(surface, slack, name)
        if faults := self._violations(surface, slack):
            raise ValueError(f"{name} is outside {self}: {'; '.join(faults)}")
        if self.power is not None:
            drawn, place = worst(self.noise * energy(surface.blocks().detach().to(torch.complex128)).sum(-1))
            if drawn > self.power * (1 + 2 * max(rounding(surface.leading), slack)):
                raise ValueError(
                    f"{name} is outside {self}: its own noise alone draws {drawn:.3g} W{place}, above the budget"
                )

    def _check(self, surface: Surface, slack: float = 0.0, name: str = "the surface") -> None:
        """Check our conditions, and those of a subclass."""
        self._check_ours(surface, slack, name)
        if type(self).check is not Architecture.check and has_surface(surface.leading).any():
            self.check(surface.dense().detach())

    def _is_linear(self, inputs: Inputs) -> bool:
        """Whether a method sees an `Heq` that is linear in `Θ`."""
        return inputs.coupling is None

    def _form(
        self, objective: Formulation, shape: Sequence[int], like: Tensor, tensors: tuple[Tensor, ...]
    ) -> Formulation:
        """Adapt `objective` to what `_through` gives in place of an `Heq` of this `shape`."""
        return objective if self.power is None else amplified(objective, shape, like, tensors)

    def _through(self, surface: Surface, unloaded: UnloadedLink) -> Tensor:
        """Return `Heq` with one of N surfaces in each link, or for amplifiers their `response`."""
        if self.power is None:
            return through(surface, unloaded)
        return response_through(surface, unloaded, (self.power, self.noise))

    def _equivalent(self, surface: Surface, channel: Channel, power: Tensor, noise: Tensor) -> Tensor:
        """Return what `_through` does, for batch axes that broadcast."""
        if self.power is None:
            return surface.equivalent(channel) * amplitude(power / noise)
        return response_in(surface, channel, power, noise, (self.power, self.noise))

    def _entries(self, inputs: Inputs, unreduced: bool) -> int:
        """Return roughly how many numbers a step moves for one candidate."""
        antennas = math.prod(inputs.H.shape[1:-2]) * sum(inputs.H.shape[-2:])
        starts = self._starts(_PROBES, np.random.default_rng(0), inputs.H.device)
        surface = constant(self._surface, starts)
        self._check(surface, name="a surface")  # So a function that amplifies is refused before any work.
        levels = self.levels()
        paths = 0 if levels is None else inputs.H[0].numel() + len(as_tensor(levels, "levels"))
        return surface.leading[0].numel() + surface.elements * (antennas + paths // 8)

    def _search_space(self, inputs: Inputs, linear: bool, unreduced: bool) -> SearchSpace:
        unloaded = inputs.unloaded(in_watts=True)
        unloaded = (
            unloaded if unloaded.S is None else unloaded._replace(S=unloaded.S.expand(len(unloaded.direct), -1, -1, -1))
        )
        if inputs.start is None or inputs.start.parameters is None:
            link = ParametrisedLink(unloaded, self._drawn(unloaded, np.random.default_rng(0)), self)
        else:
            link = ParametrisedLink(unloaded, inputs.start.parameters, self)
        return SearchSpace(link, partial(self._finished, link))

    def _finished(self, link: ParametrisedLink, parameters: Tensor, core: None) -> FoundSurface:
        surface = self._surface(parameters)
        self._check(surface, name="a surface that the search reached")
        return FoundSurface(link.at(parameters), None, surface.leading, None if self._invertible else parameters)
