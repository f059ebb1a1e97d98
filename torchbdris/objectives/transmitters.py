"""Several transmitters as consecutive antennas, each with its own users and its own budget."""

from collections.abc import Sequence
from typing import Any

from torchbdris.data.checks import check_integer, check_list, checked_watts

_EACH = "a list with an entry for each transmitter"


def check_transmitters(transmitters: Any) -> tuple[int, ...] | None:
    if transmitters is None:
        return None
    counts = check_list(transmitters, "transmitters", "[2, 2]", "a list of each one's antennas")
    return tuple(check_integer(count, "each of transmitters") for count in counts)


def check_serving(serving: Any) -> tuple[int, ...] | None:
    if serving is None:
        return None
    indices = check_list(serving, "serving", "[0, 0, 1, 1]", "a list of each user's transmitter")
    return tuple(check_integer(index, "each of serving", 0) for index in indices)


def check_budgets(budgets: Any) -> tuple[float, ...] | None:
    if budgets is None:
        return None
    if getattr(budgets, "requires_grad", False):
        raise ValueError("budgets are fixed numbers and carry no gradient; power has one")
    powers = check_list(budgets, "budgets", "['20dBm', '10dBm']", _EACH)
    return tuple(checked_watts(power, "each of budgets", positive=True) for power in powers)


def check_cells(
    transmitters: Sequence[int] | None, serving: Sequence[int] | None, budgets: Sequence[float] | None, users: int
) -> None:
    count = len(transmitters or [0])
    advice = "" if transmitters else ". transmitters=[2, 2] gives each one's antennas"
    if budgets and len(budgets) != count:
        raise ValueError(f"there are {len(budgets)} budgets for {count} transmitter{'s' * (count > 1)}{advice}")
    if serving is None and users % count:
        raise ValueError(f"{users} users do not split evenly among {count} transmitters; give each one's in serving")
    if serving and len(serving) != users:
        raise ValueError(f"serving names a transmitter for {len(serving)} users, but there are {users}")
    if serving and max(serving) >= count:
        raise ValueError(f"serving names transmitter {max(serving)}, but they count from 0 to {count - 1}{advice}")


def senders(count: int, serving: Sequence[int] | None, users: Sequence[int]) -> list[int]:
    """The transmitter of each stream. By default the users are split evenly among `count` of them, in order."""
    serving = serving or [user * count // len(users) for user in range(len(users))]
    return [sender for sender, streams in zip(serving, users, strict=True) for _ in range(streams)]
