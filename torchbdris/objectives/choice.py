"""From the arguments of a call, or from a stored result, to an objective."""

from typing import Any

from torchbdris.data.checks import built_in
from torchbdris.objectives.base import Objective, changed
from torchbdris.objectives.capacity import Capacity
from torchbdris.objectives.constrained import Constrained
from torchbdris.objectives.downlink import Downlink
from torchbdris.objectives.formulas import FORMULAS
from torchbdris.objectives.formulations.base import Analytic
from torchbdris.objectives.limits import FOR_EACH_CHANNEL
from torchbdris.objectives.minimum_power import MinimumPower
from torchbdris.objectives.overrides import MEANING, VARIABLES, is_ours
from torchbdris.objectives.shared import Average, Shared, Wideband
from torchbdris.objectives.uplink import Uplink

BUILT_IN: dict[str, type[Objective]] = {
    "capacity": Capacity,
    "downlink": Downlink,
    "minimum_power": MinimumPower,
    "constrained": Constrained,
    "uplink": Uplink,
    "wideband": Wideband,
    "average": Average,
}


def chosen(objective: Objective, allocation: str = "waterfilling") -> Objective:
    """Check `objective`, and apply a separate `allocation` to it."""
    capacity = Capacity(allocation)
    if not isinstance(objective, Objective):
        raise ValueError(f"objective must be an instance from tb.objectives, such as Downlink(); got {objective!r}")
    if not capacity.uniform:
        return objective
    if isinstance(objective, Shared):
        return changed(objective, objective=chosen(objective.objective, allocation))
    if not is_capacity(objective):
        raise ValueError(f"allocation={allocation!r} does not go with {objective}; it is an option of Capacity")
    return capacity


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
    """Whether `objective` is what a call on a plain channel gets without one."""
    return is_capacity(objective) and not objective.uniform  # type: ignore[attr-defined]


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


def has_precoder_for(made: dict[str, Any], wanted: dict[str, Any]) -> bool:
    """Whether a precoder that was made for one description of an objective is one that another allows."""
    formulas = [_formula(each) for each in (made, wanted)]
    return family(made) == family(wanted) and formulas[1] in (None, formulas[0])


def _formula(description: dict[str, Any]) -> str | None:
    """Return the name of the rule that fixes the precoder, if there is one."""
    if isinstance(inner := description.get("objective"), dict):
        return _formula(inner)
    name = description.get("precoding") or description.get("allocation")
    return name if name in (*FORMULAS, "uniform") else None
