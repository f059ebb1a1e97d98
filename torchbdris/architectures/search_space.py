"""What an architecture hands to the engine: a link for a method to move, and the way back to a surface."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchbdris.core.coupling import UnloadedLink
from torchbdris.data.surface import Surface


class FoundSurface(NamedTuple):
    """The surface that a method found, in double precision.

    Attributes:
        link: the one that is scored.
        factor: forms that of the `Surface`, if it has one. It is often never needed.
        core: that of the `Surface`.
    """

    link: Any
    factor: Callable[[], Tensor] | None
    core: Tensor | None
    parameters: Tensor | None = None


class SearchSpace(NamedTuple):
    """The link that a method moves, and the way from its result to a surface.

    The N channels are at unit power and noise. They are in double precision, since at high SNR single precision cannot
    resolve the weak streams.

    Attributes:
        start: the link at the warm start, if there is one, and else at its origin.
        finished: takes the `Q` and the core of a method's outcome.
    """

    start: Any
    finished: Callable[[Tensor, Tensor | None], FoundSurface]


def through(surface: Surface, unloaded: UnloadedLink) -> Tensor:
    """Return `Heq`, with one of N surfaces in each link."""
    Gh = unloaded.sides()[1]
    if unloaded.bounces:
        return unloaded.plus(unloaded.outgoing(surface.dense(), Gh))
    return unloaded.plus(surface.spanning().outgoing(unloaded.S, Gh))
