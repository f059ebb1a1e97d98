"""From the arguments of a call, or from a stored result, to an architecture."""

from typing import Any

from torchbdris.architectures.active import Active
from torchbdris.architectures.base import Architecture, Passive
from torchbdris.architectures.groups import Groups
from torchbdris.architectures.phases import Phases
from torchbdris.data.channel import Channel
from torchbdris.data.checks import built_in, check_flag
from torchbdris.data.solution import Solution

BUILT_IN: dict[str, type[Architecture]] = {"groups": Groups, "phases": Phases, "active": Active}


def asked_for(architecture: Any, group_size: Any = None, reciprocal: bool = True) -> Architecture | None:
    """Return `architecture`, or the one that the short forms stand for; or `None`, if nothing was said."""
    short = group_size is not None or not check_flag(reciprocal, "reciprocal")
    if architecture is None:
        return Groups(group_size, reciprocal) if short else None
    if not isinstance(architecture, Architecture):
        raise ValueError(
            f"architecture must be an instance from tb.architectures, such as Phases(bits=1); got {architecture!r}"
        )
    if short:
        raise ValueError(
            f"group_size and reciprocal are short for an architecture of Groups, so they cannot go with {architecture}"
        )
    return architecture


def or_default(architecture: Architecture | None, channel: Channel) -> Architecture:
    """Return `architecture`, or else the largest groups that the channel is known for."""
    return architecture or Groups(channel.sounded)


def described(description: dict[str, Any] | str) -> Architecture:
    return built_in(BUILT_IN, description, "architecture")


def for_scoring(theta: Any, architecture: Any) -> Architecture:
    """Return `architecture` if it is given, or else that of an active solution, or else `Passive()`."""
    if (given := asked_for(architecture)) is not None:
        return given
    return described(theta.architecture) if isinstance(theta, Solution) and theta.amplifies else Passive()
