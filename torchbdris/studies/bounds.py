"""Which curves the upper bound holds for."""

from collections.abc import Sequence

from torchbdris.architectures import Architecture, Groups
from torchbdris.objectives import Capacity, Downlink, Objective
from torchbdris.objectives.forms import form_of
from torchbdris.objectives.overrides import is_ours


def is_bounded(objective: Objective) -> bool:
    """The capacity bounds the sum rate of receivers that cannot cooperate too, however their rates are valued."""
    structure = form_of(objective).structure
    ours = isinstance(objective, Capacity | Downlink) and is_ours(objective, "user_rates", "feasible")
    return ours and not (structure.constrained or structure.interfering or structure.power)


def check_bounded(objective: Objective) -> None:
    if not is_bounded(objective):
        raise ValueError(
            f"the upper bound is on the capacity and on a downlink's sum rate under one budget, and not on {objective}"
        )


def covers(bound: Architecture | None, other: Architecture | None, surfaces: Sequence[int]) -> bool:
    """Whether the bound for one architecture holds for the surfaces of the `other`."""
    outer, inner = ((each or Groups())._for(surfaces) for each in (bound, other))
    return inner.power is None and inner._partition.within(outer._partition)
