"""From the arguments of a call, or from a stored result, to an objective."""

from collections import Counter
from typing import Any

from torchbdris.data.checks import built_in, check_choice
from torchbdris.data.solution import Scored
from torchbdris.objectives.base import Objective, Wrapper, changed, innermost
from torchbdris.objectives.capacity import Capacity
from torchbdris.objectives.constrained import Constrained
from torchbdris.objectives.downlink import Downlink
from torchbdris.objectives.formulations.base import Analytic
from torchbdris.objectives.limits import FOR_EACH_CHANNEL
from torchbdris.objectives.minimum_power import MinimumPower
from torchbdris.objectives.overrides import MEANING, VARIABLES, is_ours
from torchbdris.objectives.shared import Average, Shared, Wideband
from torchbdris.objectives.uplink import Uplink
from torchbdris.objectives.users import check_users

BUILT_IN: dict[str, type[Objective]] = {
    "capacity": Capacity,
    "downlink": Downlink,
    "minimum_power": MinimumPower,
    "constrained": Constrained,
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


def _unchanged(objective: Objective) -> Objective:
    """Return the objective inside a formulation that adds nothing to it."""
    return objective.objective if type(objective) is Analytic else objective


def is_capacity(objective: Objective) -> bool:
    """Whether methods that are written for the capacity serve `objective`. A subclass may mean something else."""
    objective = _unchanged(objective)
    return type(objective) is Capacity and is_ours(objective, *MEANING, "precoder")


def waterfilling(objective: Objective) -> tuple[bool, bool] | None:
    """If waterfilling gives the best precoder, return whether it is uniform and whether it is pooled."""
    objective = _unchanged(objective)
    inner = objective.objective if isinstance(objective, Shared) else objective
    if not (isinstance(inner, Capacity) and all(is_ours(x, *MEANING, *VARIABLES) for x in (objective, inner))):
        return None
    return inner.uniform, inner is not objective and objective.pooled and not inner.uniform  # type: ignore[attr-defined]


def is_rate(objective: Objective) -> bool:
    """Whether its value is a multiple of the sum of the users' rates."""
    return objective._structure().is_rate


def is_constrained(objective: Objective) -> bool:
    """Whether a solution may turn out not to be `feasible`."""
    return objective._structure().constrained


def has_own_power(objective: Objective) -> bool:
    """Whether its `budgets` take the place of the call's power."""
    return objective._structure().power is not None


def is_default(objective: Objective) -> bool:
    """Whether `objective` is what a call gets without one."""
    return is_capacity(objective) and not objective.uniform  # type: ignore[attr-defined]


def with_allocation(objective: Objective, allocation: str) -> Objective:
    """Apply a separate `allocation` option to `objective`. The default objective gives way to it."""
    return chosen(None if is_default(objective) else objective, allocation)


def with_sharing(objective: Objective, sharing: str | None) -> Objective:
    """Apply a separate `sharing` option to `objective`."""
    if sharing is None or check_choice(sharing, "sharing", ("none", "wideband", "average")) == "none":
        return objective
    kind = BUILT_IN[sharing]
    if isinstance(objective, Constrained):
        inner = with_sharing(objective.objective, sharing)
        return changed(objective, objective=inner, shared=inner.shared)
    return objective if isinstance(objective, kind) else kind(objective)  # type: ignore[call-arg]


def with_users(objective: Objective, users: list[int]) -> Objective:
    """A `Downlink` or an `Uplink`, wrapped or not, with these users unless it lists its own. A probe is no user."""
    if isinstance(objective, Constrained) and not isinstance(innermost(objective), Uplink):
        owners = [user for user, count in enumerate(users) for _ in range(count)]
        users = list(Counter(owners[row] for row in objective.rows(len(owners))).values()) or users
    if isinstance(objective, Wrapper):
        return changed(objective, objective=with_users(objective.objective, users))
    return changed(objective, users=getattr(objective, "users", None) or check_users(users))


def with_transmitters(objective: Objective, transmitters: list[int]) -> Objective:
    """A `Downlink`, wrapped or not, with these transmitters unless it lists its own, or overrides `feasible`."""
    if isinstance(objective, Wrapper):
        return changed(objective, objective=with_transmitters(objective.objective, transmitters))
    assert isinstance(objective, Downlink)
    if objective._cells.transmitters or not is_ours(objective, "feasible"):
        return objective
    return changed(objective, _cells=objective._cells._replace(transmitters=tuple(transmitters)))


def described(description: dict[str, Any] | str) -> Objective:
    if isinstance(description, str):
        return built_in(BUILT_IN, description, "objective")
    if description.get("name") == "constrained" and ("function" in description or FOR_EACH_CHANNEL in str(description)):
        raise ValueError("a result stores no function and no tensor of its constraints, so pass them in as objective=")
    if isinstance(inner := description.get("objective"), dict | str):
        description = {**description, "objective": described(inner)}
    return built_in(BUILT_IN, description, "objective")


def family(description: dict[str, Any]) -> str:
    """A name that two objectives share if a precoder for one is of use to the other."""
    inner = description.get("objective")
    name = description["name"] + " per antenna" * bool(description.get("per_antenna"))
    name += " with rate splitting" * (description.get("precoding") == "rsma")
    name += " with several transmitters" * (len(description.get("transmitters", ())) > 1)
    return f"{name} {family(inner)}" if isinstance(inner, dict) else name


def chosen_for(scored: Scored, objective: Objective | None) -> Objective:
    """Return `objective`, or else the one that `scored` was made for."""
    return described(scored.objective) if objective is None else chosen(objective)
