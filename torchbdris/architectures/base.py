"""The base class of the architectures, and the set of surfaces that one allows on a channel.

An `Architecture` is a description, such as "groups of 4", and knows no size. `bind` turns it into a `FeasibleSet` for a
channel's elements. That set is all that a solver asks: whether a surface is in it, which one is nearest, and for a link
that moves within it. A `ParametrisedSet` answers all that from an architecture's `start` and `surface` alone.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.architectures.amplifiers import Amplifiers
from torchbdris.architectures.fitting import influence, nearest_parameters
from torchbdris.architectures.link import ParametrisedLink
from torchbdris.core import trees
from torchbdris.core.autodiff import constant, refuse_export, without_derivative
from torchbdris.core.capacity import amplitude
from torchbdris.core.coupling import Coupling, UnloadedLink
from torchbdris.core.partition import Partition
from torchbdris.core.surface import nearest_states
from torchbdris.data.channel import Channel, beyond_sounding, blank_channel, require_separate_links, sounded_groups
from torchbdris.data.checks import Array, as_tensor, check_integer, function_name
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.flat import FlatChannel, Start
from torchbdris.data.memory import Footprint
from torchbdris.data.solution import channel_fields
from torchbdris.data.surface import Surface, beyond_rounding, check_passive, has_surface, violations

_PROBES = 8
# A search for a surface's parameters finds its entries to this accuracy.
_FIT_ACCURACY = 1e-3
_FITTED = "the parameters that are nearest to a start have no derivative in it, for this architecture. Detach the start"
# A start is Gaussian, with one of these deviations. Phases want the larger, and susceptances the smaller.
_SPREADS = (0.3, 1.0, 3.0)
# Whether we are calling an architecture's own `check` or `project`. If that calls the default `check`, the search for
# the surface's parameters is not made again.
_IN_HOOK = ContextVar("in_hook", default=False)


def _hook(method: Callable[[Tensor], Any], theta: Tensor) -> Any:
    token = _IN_HOOK.set(True)
    try:
        return method(theta)
    finally:
        _IN_HOOK.reset(token)


class Architecture:
    """The base class of every architecture, which says which surfaces `Θ` a solver may choose from.

    A subclass needs only `start` and `surface`. `move`, `project`, `check`, `levels` and `describe` have defaults.
    A surface is a function of P real parameters, and every value of them must give a feasible one. The methods get
    them as `(N, P)` in float64, for any number N of candidates.

    A surface counts as feasible if some parameters give its entries to within 1e-3. A solution brings its own, and for
    a bare matrix they are searched for. That search can fail where many parameters act on each entry; then define
    `project`. A subclass that knows closed forms for more overrides `bind`, and one that changes `surface` does not
    inherit that.

    Attributes:
        power: the watts that the surface may send out, if it amplifies. A passive one has `None`.
        noise: the watts of noise that each element of an amplifying surface adds to what it receives. It must be set
            together with `power`, and may be zero.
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
    noise: Any = None
    continuous = True

    def __init_subclass__(cls, **options: Any) -> None:
        """Keep a subclass from inheriting the closed forms and the stored name of other surfaces."""
        super().__init_subclass__(**options)
        for parent in (base for base in cls.__bases__ if issubclass(base, Architecture)):
            for name in ("bind", "describe"):
                if cls.surface is not parent.surface and getattr(cls, name) is getattr(parent, name):
                    setattr(cls, name, getattr(Architecture, name))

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

    def project(self, theta: Array) -> Tensor | Diagonal:
        """Return the feasible surface nearest to `theta` `(..., M, M)`. The default is a local search.

        A `tb.diagonal` stays one, if the surface is diagonal.
        """
        given = Surface.of(theta)
        nearest = self.bind(blank_channel([given.elements])).fit(given).surface
        if isinstance(theta, Diagonal) and nearest.is_diagonal:
            return Diagonal(nearest.blocks().flatten(-3).to(given.leading.dtype))
        return nearest.dense().to(given.leading.dtype)

    def check(self, theta: Array) -> None:
        """Raise `ValueError`, naming the condition that fails, unless `theta` `(..., M, M)` is feasible or zero."""
        given = Surface.of(theta)
        surfaces = self.bind(blank_channel([given.elements]))
        surfaces.check_power(given)
        surfaces.refuse(surfaces.violations(given))

    def describe(self) -> dict[str, Any]:
        """The `name` and the options that a result stores, as plain data."""
        return {"name": type(self).__qualname__}

    def __repr__(self) -> str:
        options = (f"{name}={x!r}" for name, x in self.describe().items() if name != "name" and x is not None)
        return f"{type(self).__name__}({', '.join(options)})"

    def in_words(self, surfaces: Sequence[int] | None = None) -> str:
        """A phrase for a label, on a channel whose `surfaces` have so many elements each, if that is known."""
        about = self.describe()
        return f"the surface {about.get('function', about['name'])}"

    def bind(self, channel: Channel) -> "FeasibleSet":
        """Return the surfaces that are allowed on the elements of `channel`."""
        return ParametrisedSet(self, channel)


@dataclass(frozen=True, repr=False)
class Custom(Architecture):
    """Any passive surface that is a differentiable function of real numbers.

    Args:
        function: maps parameters `(N, count)`, in float64, to `Θ` as matrices `(N, M, M)` or as a `tb.diagonal`. Every
            value of them must give a passive surface. The search expects them to be of a size near 1.
        count: how many parameters there are. The solution's `parameters` holds the best ones.

    Example:
        >>> lossy = tb.architectures.Custom(lambda x: tb.diagonal(0.9 * torch.exp(1j * x)), count=8)
        >>> tb.solve(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm", architecture=lossy, starts=1).theta.shape
        torch.Size([2, 8, 8])
    """

    function: Callable[[Tensor], Any]
    count: int

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"Custom takes a function from parameters to a surface; got {self.function!r}")
        vars(self)["count"] = check_integer(self.count, "count")

    def describe(self) -> dict[str, Any]:
        return {"name": "custom", "function": function_name(self.function), "count": self.count}

    def start(self, elements: int, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(_SPREADS) * rng.standard_normal(self.count)

    def surface(self, parameters: Tensor) -> Tensor | Diagonal:
        return self.function(parameters)


class Passive(Architecture):
    """Any passive surface. It is for scoring, and has nothing to search."""

    def __repr__(self) -> str:
        return "the channel's separate surfaces"

    def bind(self, channel: Channel) -> "FeasibleSet":
        return FeasibleSet(self, channel)


class Found(NamedTuple):
    """The surface at which a link has arrived, in double precision.

    Attributes:
        link: formed again from the channel, so that its rate is that of this very surface.
        factor: forms the factor of the `Surface`, if it has one. It is often never needed.
        core: that of the `Surface`.
        parameters: those that the solution is to hold.
    """

    link: Any
    factor: Callable[[], Tensor] | None = None
    core: Tensor | None = None
    parameters: Tensor | None = None


class FeasibleSet:
    """The surfaces that an architecture allows on one channel. This base class admits all within its groups.

    Attributes:
        groups: those outside which `Θ` is zero. By default they are the channel's surfaces.
        amplifiers: the surface's own budget and noise, if it has a `power`.
        levels: the values among which a parameter is searched for, if there are any.
        invertible: whether a closed form reads a surface's parameters from it. Otherwise a solution holds them.
        unitary: whether the surfaces are all the lossless blocks of `groups`, which the published methods move.
        reciprocal: whether a method that moves such blocks may keep them symmetric.

    Example:
        >>> tb.architectures.Groups(4).bind(tb.Scenario(elements=8).sample(1)).groups.count
        2
    """

    levels: Tensor | None = None
    invertible = True
    unitary = False
    reciprocal = True

    def __init__(self, architecture: Architecture, channel: Channel, groups: Partition | None = None) -> None:
        self.architecture, self.channel = architecture, channel
        self.groups = groups or Partition.consecutive(channel.surfaces)
        self.amplifiers = None if architecture.power is None else Amplifiers.of(architecture, channel)

    def record(self) -> dict[str, Any]:
        """The entries of a solution's `config`."""
        return {}

    def fields(self, shape: Sequence[int]) -> dict[str, Any]:
        """The arguments of `Solution` that say what its circuit is for. `shape` is the batch, with any shared axis."""
        return channel_fields(self.channel, shape)

    def check_known(self) -> None:
        """Raise if the surfaces join elements whose links the channel does not hold apart."""
        channel = self.channel
        if channel.cascaded and not self.keeps_to(Partition(channel.elements, 1)):
            require_separate_links(channel, "a surface that connects elements", ". Set group_size=1")
        if (groups := sounded_groups(channel)) and not self.keeps_to(groups):
            raise beyond_sounding(groups, f"the architecture ({self.architecture.in_words(channel.surfaces)})")

    def keeps_to(self, groups: Partition) -> bool:
        """Whether no surface joins two of these `groups`."""
        return self.groups.within(groups)

    def violations(self, surface: Surface, slack: float = 0.0, parameters: Tensor | None = None) -> list[str]:
        """Describe each way in which `surface` is not in the set, by more than its rounding or the `slack`.

        `parameters` are those that came with it, if any did.
        """
        return violations(surface, self.groups, symmetric=False, slack=slack)

    def refuse(self, faults: list[str], name: str = "the surface") -> None:
        """Raise if there are `faults`."""
        if faults:
            raise ValueError(f"{name} is outside {self.architecture}: {'; '.join(faults)}")

    def check_power(self, surface: Surface, slack: float = 0.0, name: str = "the surface") -> None:
        """Raise if `surface` sends out more than it may, whatever arrives."""
        if self.amplifiers is None:
            check_passive(surface, slack, name)
        else:
            self.refuse(self.amplifiers.violations(surface, slack), name)

    def check_own_conditions(self, surface: Surface) -> None:
        """Run the architecture's `check`, if it has one of its own."""
        if type(self.architecture).check is not Architecture.check and has_surface(surface.leading).any():
            _hook(self.architecture.check, surface.dense().detach())

    def check(self, surface: Surface, slack: float = 0.0, parameters: Tensor | None = None) -> None:
        """Raise unless `surface` is in the set, or is zero."""
        self.check_power(surface, slack)
        self.refuse(self.violations(surface, slack, parameters))
        self.check_own_conditions(surface)

    def projected(self, given: Surface) -> Surface | None:
        """Return the architecture's `project` of `given`, if it has one of its own."""
        if type(self.architecture).project is Architecture.project or _IN_HOOK.get():
            return None
        return Surface.of(_hook(self.architecture.project, given.dense()), f"the projection of {self.architecture}")

    def nearest(self, given: Surface, parameters: Tensor | None = None) -> Start:
        """The surface in the set that is nearest to the `given` one, which may have come with `parameters`."""
        return self.fit(self.projected(given) or given, parameters)

    def fit(self, given: Surface, parameters: Tensor | None = None) -> Start:
        """Do what `nearest` does, without the architecture's own `project`."""
        return Start(given)

    def equivalent(self, surface: Surface, power: Tensor, noise: Tensor) -> Tensor:
        """Return `Heq` at unit power and noise, or for amplifiers their response, for batch axes that broadcast."""
        if self.amplifiers is None:
            return surface.equivalent(self.channel) * amplitude(power / noise)
        return self.amplifiers.response_in(surface, self.channel, power, noise)

    def decouples(self, coupling: Coupling) -> bool:
        """Whether a change of variables makes `Heq` linear in `Θ` under this `coupling`."""
        return False

    def differentiable(self) -> "FeasibleSet":
        """The same surfaces, as a differentiable function of the steps that lead to them."""
        return self

    def footprint(self, channels: FlatChannel, reduced: bool) -> Footprint:
        """The arrays of one candidate's `link` beside the channel's own, and those of its surface in a solution."""
        return Footprint()

    def link(
        self, channels: FlatChannel, start: Start | None, reduced: bool, linear: bool
    ) -> tuple[Any, Callable[[Any], Found]]:
        """Return the link that a solver moves, at `start` if given, and the way from a later link to its surface.

        Args:
            reduced: whether the link may leave out the directions that no antenna sees.
            linear: whether a coupling, if there is one, is to be removed by a change of variables.
        """
        raise ValueError(f"there is nothing to search for in {self.architecture}")


class ParametrisedSet(FeasibleSet):
    """The surfaces that are a function of real parameters. Autograd moves them, and a local search fits them.

    Example:
        >>> surfaces = tb.architectures.Phases(bits=1).bind(tb.Scenario(elements=8).sample(1))
        >>> surfaces.states()[1].real
        tensor([ 1., -1.], dtype=torch.float64)
    """

    invertible = False

    def __init__(self, architecture: Architecture, channel: Channel, groups: Partition | None = None) -> None:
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

    def random_start(self, unloaded: UnloadedLink, *rngs: np.random.Generator) -> Tensor:
        """Draw parameters `(N, P)` for these links, from one generator for them all, or from one for each."""
        starts = [self.random_parameters(1, rng, torch.device("cpu")) for rng in rngs]
        return torch.cat(starts).to(unloaded.direct.device).expand(len(unloaded.direct), -1)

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

    def fit(self, given: Surface, parameters: Tensor | None = None) -> Start:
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
        searched = self.continuous and not self.invertible
        if searched and _IN_HOOK.get():
            return []
        refuse_export(f"the check that a surface belongs to {self.architecture}")

        def distance(blocks: Tensor, *own: Tensor) -> Tensor:
            given = Surface(None, blocks.to(torch.complex128))
            nearest = self.projected(given) or self.fit(given, *own).surface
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
        footprint = Footprint(
            moved=surface + start.numel() + elements * channels.antennas, formed=surface, kept=surface
        )
        if self.levels is None:
            return footprint
        # The search among levels holds each element's own link, and a real gain for each of its levels.
        return footprint.plus(Footprint(elements * channels.H[0].numel(), formed=elements * len(self.levels) // 2))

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
        link = ParametrisedLink(
            unloaded, self.random_start(unloaded, np.random.default_rng(0)) if given is None else given, self
        )
        return link, lambda reached: self.found(link.at(reached.Q))

    def found(self, link: ParametrisedLink) -> Found:
        """The checked surface of `link`."""
        surface = self.surface(link.Q)
        self.check_reached(surface, "a surface that the search reached")
        if not self.continuous:
            self.refuse(self.violations(surface), "a surface that the search reached")
        return Found(link, None, surface.leading, None if self.invertible else link.Q)


class StraightThrough(ParametrisedSet):
    """A set with few states, which passes gradients straight through its rounding.

    Each element has a free complex number, and takes the state that is nearest to it. Rounding has no useful
    derivative, so the gradient passes through it as if it were the identity.
    """

    invertible = True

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

    def random_parameters(self, count: int, rng: np.random.Generator, device: torch.device) -> Tensor:
        return torch.zeros(count, 2 * self.groups.elements, dtype=torch.float64, device=device)

    def like_lossless(self, Q: Tensor, unloaded: UnloadedLink) -> Tensor:
        return self.nearest(Surface(Q)).parameters  # type: ignore[return-value]

    def nearest(self, given: Surface, parameters: Tensor | None = None) -> Start:
        entries = given.blocks_of(self.groups).flatten(-3).to(torch.complex128)
        free = torch.cat([entries.real, entries.imag], -1)
        return Start(self.surface(free), free)

    def probe(self, device: torch.device) -> None:
        self._rounded.probe(device)

    def violations(self, surface: Surface, slack: float = 0.0, parameters: Tensor | None = None) -> list[str]:
        return self._rounded.violations(surface, slack)

    def found(self, link: ParametrisedLink) -> Found:
        blocks, (levels, states) = self.surface(link.Q).leading, self._table
        own = None if self._rounded.invertible else levels[nearest_states(states, blocks.detach().flatten(1))]
        return Found(link, None, blocks, own)
