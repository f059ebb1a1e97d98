"""The users and the transmitters of a scenario or of a file, as those of an objective."""

import dataclasses

from torchbdris.data.channel import reversed_link
from torchbdris.io.channels import FileChannels
from torchbdris.objectives import Downlink, Objective, Uplink
from torchbdris.objectives.base import innermost
from torchbdris.objectives.choice import with_transmitters, with_users
from torchbdris.scenarios.scenario import Scenario, has_user_count


def matched(objective: Objective, scenario: Scenario) -> tuple[Objective, Scenario]:
    """A scenario's users and transmitters become those of an objective that lists none. For `Uplink`, users transmit.

    Where the scenario was given no count of users, the objective keeps its own: by default, one for each antenna.
    """
    if objective.shared and scenario.subcarriers is None:
        raise ValueError(f"{objective} shares a surface among subcarriers, so it needs scenario.subcarriers")
    inner = innermost(objective)
    if scenario.tx_positions and isinstance(inner, Downlink) and not scenario.uplink:
        objective = with_transmitters(objective, [scenario.tx_antennas] * len(scenario.tx_positions))
    if not has_user_count(scenario) or (scenario.users == 1 and getattr(inner, "users", None)):
        return objective, scenario
    scenario._check_size(1)
    users = [scenario.rx_antennas] * scenario.users
    if isinstance(inner, Uplink):
        return with_users(objective, users), dataclasses.replace(scenario, uplink=True)
    return with_users(objective, users) if isinstance(inner, Downlink) and not scenario.uplink else objective, scenario


def matched_file(objective: Objective, file: FileChannels) -> tuple[Objective, FileChannels]:
    """Match an objective to a file's users. If they are at the other end than the objective's, the link is reversed."""
    if objective.shared and not file.channel.batch_shape:
        raise ValueError(f"{objective} serves the file's last batch axis with one surface, but it holds one channel")
    inner = innermost(objective)
    if file.transmitters and isinstance(inner, Downlink):
        objective = with_transmitters(objective, file.transmitters)
    users = file.users
    if users is None or not isinstance(inner, Downlink | Uplink) or inner.users:
        return objective, file
    if isinstance(inner, Uplink) != file.uplink:
        file = file._replace(channel=reversed_link(file.channel), uplink=not file.uplink)
    return with_users(objective, users), file
