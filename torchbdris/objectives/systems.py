"""From a channel's system to its objective: the default one, or a given one with the rest filled in."""

from collections import Counter
from typing import TypeVar

from torchbdris.data.batched import Links
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_choice
from torchbdris.data.solution import Scored, Solution
from torchbdris.data.system import System
from torchbdris.objectives.base import Objective, Wrapper, changed, configured, innermost
from torchbdris.objectives.capacity import NOT_GIVEN
from torchbdris.objectives.choice import BUILT_IN, chosen, described, is_default
from torchbdris.objectives.constrained import Constrained
from torchbdris.objectives.downlink import Downlink
from torchbdris.objectives.overrides import is_ours
from torchbdris.objectives.shared import Shared
from torchbdris.objectives.uplink import Uplink

Kind = TypeVar("Kind", bound=Links)

SHARINGS = ("none", "wideband", "average")


def objective_for(
    system: System, objective: Objective | None = None, allocation: str = "waterfilling", sharing: str | None = None
) -> Objective:
    """Return what these arguments of `tb.solve` maximise on channels of this `system`.

    An objective that lacks nothing is returned as it is.
    """
    objective = chosen(described(sum_rate_of(system)) if objective is None else objective)
    if is_reversed(objective, system):
        raise ValueError(
            f"this channel's users {'transmit' if system.uplink else 'receive'}, so {objective} cannot serve them. "
            "channel.reversed() gives the link in the other direction"
        )
    objective = chosen(_with_ends(objective, system), allocation)
    if sharing is None:
        sharing = "wideband" if system.wideband and not objective.shared else "none"
    return objective if check_choice(sharing, "sharing", SHARINGS) == "none" else _shared(objective, BUILT_IN[sharing])


def posed(
    channel: Kind, objective: Objective | None = None, allocation: str = "waterfilling", sharing: str | None = None
) -> tuple[Kind, Objective]:
    """Return the channel or the sounding, and the objective, that these arguments of `tb.solve` stand for."""
    objective = objective_for(channel._system, objective, allocation, sharing)
    return served(channel, objective), objective


def posed_for(
    scored: Scored, channel: Channel, objective: Objective | None, sharing: str | None = None
) -> tuple[Channel, Objective]:
    """Do what `posed` does for a design that exists. What is not given is what the design was made for."""
    rates, batch = scored.rate.shape, channel.batch_shape
    has_a_rate_for_each = len(rates) >= len(batch) and scored.precoder.shape[:-2] == rates
    is_one_subcarrier = not channel.subcarriers and batch == rates[len(rates) - len(batch) :]
    sharing = sharing or ("none" if has_a_rate_for_each or is_one_subcarrier else None)
    if objective is None and (objective := _objective_of(scored)) is not None and sharing == "none":
        objective = _unshared(objective)
    return posed(channel, objective, sharing=sharing)


def _objective_of(scored: Scored) -> Objective | None:
    """Return what a design was made for. The capacity of a channel without users does not say that any cooperate."""
    objective = described(scored.objective)
    if isinstance(scored, Solution) and scored.users is None:
        return None if is_default(objective) else objective
    return configured(objective)  # In this copy, what a wrapper holds counts as given.


def _unshared(objective: Objective) -> Objective:
    if isinstance(objective, Shared):
        return objective.objective
    if isinstance(objective, Wrapper) and objective.shared:
        return changed(objective, objective=_unshared(objective.objective), shared=False)
    return objective


def served(channel: Kind, objective: Objective) -> Kind:
    """Return `channel` without its axis of subcarriers, if `objective` gives each a surface of its own."""
    return channel if objective.shared else channel.narrowband()


def sum_rate_of(system: System) -> str:
    """Name the objective whose value is the sum rate of `system`, in which no two users or base stations cooperate."""
    users, stations = len(system.users or [0]), len(system.transmitters or [0])
    if stations > 1 and system.uplink:
        raise ValueError(
            f"this uplink has {stations} base stations, and no objective lets each decode alone. If they decode "
            "jointly, ask for that with the objective Uplink(), or objective=uplink in a command"
        )
    if stations > 1 and users == 1:
        raise ValueError(
            f"there are {stations} transmitters for one user. Name its own, as in Downlink(serving=[0]). If they "
            "pool their antennas and their power, ask for Capacity(), or objective=capacity in a command"
        )
    return "capacity" if users == 1 else "uplink" if system.uplink else "downlink"


def is_reversed(objective: Objective | None, system: System) -> bool:
    """Whether `objective` has its users at the other end than `system` has."""
    inner = None if objective is None else innermost(objective)
    return system.users is not None and isinstance(inner, Downlink if system.uplink else Uplink)


def _with_ends(objective: Objective, system: System) -> Objective:
    """Give a `Downlink` or an `Uplink`, wrapped or not, the users and the transmitters unless it lists its own."""
    users = system.users
    if isinstance(objective, Wrapper):
        if isinstance(objective, Constrained) and users and not system.uplink:
            system = system._replace(users=_without_probes(users, objective))
        inner = objective.objective
        if inner is NOT_GIVEN and (name := sum_rate_of(system)) != "capacity":
            inner = described(name)
        inner = _with_ends(inner, system)
        return objective if inner is objective.objective else changed(objective, objective=inner)
    if users and isinstance(objective, Downlink | Uplink) and not getattr(objective, "users", None):
        objective = changed(objective, users=users)
    # A subclass with a `feasible` of its own has its own budgets.
    if system.transmitters and not system.uplink and isinstance(objective, Downlink) and is_ours(objective, "feasible"):
        cells = objective._cells
        if not cells.transmitters:
            return changed(objective, _cells=cells._replace(transmitters=system.transmitters))
    return objective


def _without_probes(users: tuple[int, ...], objective: Constrained) -> tuple[int, ...]:
    """Return each user's antennas that are no probes. If all are, the objective's own check refuses it."""
    owners = [user for user, count in enumerate(users) for _ in range(count)]
    return tuple(Counter(owners[row] for row in objective.rows(len(owners))).values()) or users


def _shared(objective: Objective, kind: type[Objective]) -> Objective:
    """Wrap `objective` in `kind`, unless it has that wrapper already."""
    inner = objective.objective if isinstance(objective, Constrained) else objective
    return objective if isinstance(inner, kind) else kind(objective)  # type: ignore[call-arg]
