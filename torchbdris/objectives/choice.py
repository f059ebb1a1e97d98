"""From the arguments of a call, or from a stored result, to an objective."""

from typing import Any

from torchbdris.data.solution import Scored
from torchbdris.objectives.base import Objective
from torchbdris.objectives.capacity import Capacity
from torchbdris.objectives.downlink import Downlink
from torchbdris.objectives.shared import Average, Wideband
from torchbdris.objectives.uplink import Uplink

BUILT_IN: dict[str, type[Objective]] = {
    "capacity": Capacity,
    "downlink": Downlink,
    "uplink": Uplink,
    "wideband": Wideband,
    "average": Average,
}


def chosen(objective: Objective | None, allocation: str = "waterfilling") -> Objective:
    capacity = Capacity(allocation)
    if objective is None:
        return capacity
    if not isinstance(objective, Objective):
        raise ValueError(f"objective must be an instance from tb.objectives, such as Downlink(); got {objective!r}")
    if capacity.uniform and objective.describe() != capacity.describe():
        raise ValueError(f"allocation={allocation!r} does not go with {objective}; it is an option of Capacity")
    return objective


def is_capacity(objective: Objective) -> bool:
    """Whether methods that are written for the capacity serve `objective`. A subclass may mean something else."""
    return type(objective) is Capacity


def is_default(objective: Objective) -> bool:
    """Whether `objective` is what a call gets without one."""
    return type(objective) is Capacity and not objective.uniform


def with_allocation(objective: Objective, allocation: str) -> Objective:
    """`objective` under a separate `allocation` option, which the default objective gives way to."""
    return chosen(None if is_default(objective) else objective, allocation)


def described(description: dict[str, Any]) -> Objective:
    """The built-in objective that a `describe()` stands for."""
    options = dict(description)
    name = options.pop("name", None)
    if name not in BUILT_IN:
        raise ValueError(
            f"the objective {name!r} is not one of {', '.join(BUILT_IN)}, so it must be passed in as objective="
        )
    try:
        return BUILT_IN[name](**options)
    except TypeError as error:
        raise ValueError(f"bad option for the objective {name!r}: {error}") from None


def chosen_for(scored: Scored, objective: Objective | None) -> Objective:
    """`objective`, or else the one that `scored` was made for."""
    return described(scored.objective) if objective is None else chosen(objective)
