"""The set of surfaces that an architecture allows on one channel.

That set is all that a solver asks: whether a surface is in it, which one is nearest, and for a link that moves within
it.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.architectures.amplifiers import Amplifiers
from torchbdris.core.capacity import amplitude
from torchbdris.core.coupling import Coupling
from torchbdris.core.partition import Partition
from torchbdris.data.channel import Channel, beyond_sounding, require_separate_links, sounded_groups
from torchbdris.data.flat import FlatChannel, Start
from torchbdris.data.memory import Footprint
from torchbdris.data.solution import channel_fields
from torchbdris.data.surface import Surface, check_passive, has_surface, violations

# Whether we are calling an architecture's own `check` or `project`. If that calls the default `check`, the search for
# the surface's parameters is not made again.
IN_HOOK = ContextVar("in_hook", default=False)


def _hook(method: Callable[[Tensor], Any], theta: Tensor) -> Any:
    token = IN_HOOK.set(True)
    try:
        return method(theta)
    finally:
        IN_HOOK.reset(token)


class Found(NamedTuple):
    """The surface at which a link has arrived, in double precision.

    Attributes:
        link: formed again from the channel, so that its rate is that of this very surface.
        factor: forms the factor of the `Surface`, if it has one. It is often never needed.
        core: that of the `Surface`.
        parameters: those that the solution is to hold.

    Example:
        >>> state = tb.nn.start(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm", group_size=4)
        >>> state.space.found(state.link).factor().shape
        torch.Size([2, 2, 4, 4])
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
        identifiable: whether a closed form reads a surface's parameters from it. Otherwise a solution holds them.
        unitary: whether the surfaces are all the lossless blocks of `groups`, which the published methods move.
        reciprocal: whether a method that moves such blocks may keep them symmetric.
        switches: whether a surface has settings that no step changes. The default method then sets them by the link's
            `aligned_to`, and by `jumps`.

    Example:
        >>> tb.architectures.Groups(4).bind(tb.Scenario(elements=8).sample(1)).groups.count
        2
    """

    levels: Tensor | None = None
    identifiable = True
    unitary = False
    reciprocal = True
    switches = False

    def __init__(self, architecture: Any, channel: Channel, groups: Partition | None = None) -> None:
        self.architecture, self.channel = architecture, channel
        self.groups = groups or Partition.consecutive(channel.surfaces)
        self.amplifiers = None if architecture.power is None else Amplifiers.of(architecture, channel)

    def record(self) -> dict[str, Any]:
        """The entries of a solution's `config`."""
        return {}

    def components(self) -> int:
        """Count the tunable components: k(k + 1)/2 for each group of k elements, or k² if it is not reciprocal."""
        sizes = Counter(self.groups.labels.tolist()).values()
        return sum(k * (k + 1) // 2 if self.reciprocal else k * k for k in sizes)

    def owners(self, size: int, device: torch.device) -> Tensor:
        """The group that each of the `size` entries of a step moves. By default they come group by group."""
        return torch.arange(size, device=device) * self.groups.count // size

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
        if self.architecture.overrides("check") and has_surface(surface.leading).any():
            _hook(self.architecture.check, surface.dense().detach())

    def check(self, surface: Surface, slack: float = 0.0, parameters: Tensor | None = None) -> None:
        """Raise unless `surface` is in the set, or is zero."""
        self.check_power(surface, slack)
        self.refuse(self.violations(surface, slack, parameters))
        self.check_own_conditions(surface)

    def _own_projection(self, given: Surface) -> Surface | None:
        """Return the architecture's `project` of `given`, if it has one of its own."""
        if not self.architecture.overrides("project") or IN_HOOK.get():
            return None
        return Surface.of(_hook(self.architecture.project, given.dense()), f"the projection of {self.architecture}")

    def warm_start(self, given: Surface, parameters: Tensor | None = None) -> Start:
        """The start for a `given` surface: the `nearest` one, after the architecture's own `project` if it has one."""
        return self.nearest(self._own_projection(given) or given, parameters)

    def nearest(self, given: Surface, parameters: Tensor | None = None) -> Start:
        """The surface in the set that is nearest to the `given` one, which may have come with `parameters`."""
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

    def jumps(self, link: Any, D: Tensor) -> list[Any]:
        """Links like this one with other `switches`, the most promising first for the gradient `D` in `Heq`."""
        return [link.aligned_to(D)]

    def footprint(self, channels: FlatChannel, reduced: bool) -> Footprint:
        """The arrays of one candidate's `link` beside the channel's own, and those of its surface in a solution."""
        return Footprint()

    def link(
        self, channels: FlatChannel, start: Start | None, reduced: bool, linear: bool
    ) -> tuple[Any, Callable[[Any], Found]]:
        """Return the link that a solver moves, at `start` if given, and the way from a later link to its surface.

        The link is a `Link` or a `ParametrisedLink`, or a subclass of one.

        Args:
            reduced: whether the link may leave out the directions that no antenna sees.
            linear: whether a coupling, if there is one, is to be removed by a change of variables.
        """
        raise ValueError(f"there is nothing to search for in {self.architecture}")
