"""Where the channels of a study come from: a scenario, or channels that are given."""

import dataclasses
from typing import TypeVar, cast

from torchbdris.data.channel import Channel
from torchbdris.objectives import Objective
from torchbdris.objectives.systems import is_reversed, objective_for
from torchbdris.scenarios.scenario import Scenario

Origin = Scenario | Channel
Kind = TypeVar("Kind", bound=Origin)


def matched(
    origin: Kind, objective: Objective | None, sharing: str | None = None, allocation: str = "waterfilling"
) -> tuple[Objective, Kind]:
    """Return the objective for `origin`, and `origin` in the direction that the objective asks for."""
    if is_reversed(objective, origin._system):
        origin = cast(Kind, _reversed(origin))
    objective = objective_for(origin._system, objective, allocation, sharing)
    if objective.shared and isinstance(origin, Scenario) and origin.subcarriers is None:
        raise ValueError(f"{objective} shares a surface among subcarriers, so it needs scenario.subcarriers")
    if objective.shared and isinstance(origin, Channel) and not origin.batch_shape:
        raise ValueError(f"{objective} serves the file's last batch axis with one surface, but it holds one channel")
    return objective, origin


def _reversed(origin: Origin) -> Origin:
    return origin.reversed() if isinstance(origin, Channel) else dataclasses.replace(origin, uplink=not origin.uplink)
