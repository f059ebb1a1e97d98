"""Several transmitters as consecutive antennas, each with its own users and its own budget."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torchbdris.data.checks import check_integer, check_list, checked_watts
from torchbdris.data.system import check_antennas, check_counts


class Cells(NamedTuple):
    """The arguments of `Downlink` that have these names."""

    transmitters: tuple[int, ...] | None = None
    serving: tuple[int, ...] | None = None
    budgets: tuple[float, ...] | None = None

    @classmethod
    def of(cls, transmitters: Any, serving: Any, budgets: Any) -> "Cells":
        if serving is not None:
            indices = check_list(serving, "serving", "[0, 0, 1, 1]", "a list of each user's transmitter")
            serving = tuple(check_integer(index, "each of serving", 0) for index in indices)
        if getattr(budgets, "requires_grad", False):
            raise ValueError("budgets are fixed numbers and carry no gradient; power has one")
        if budgets is not None:
            powers = check_list(budgets, "budgets", "['20dBm', '10dBm']", "a list with a power for each transmitter")
            budgets = tuple(checked_watts(power, "each of budgets", positive=True) for power in powers)
        return cls(check_counts(transmitters, "transmitters"), serving, budgets)

    @property
    def size(self) -> int:
        """How many transmitters there are."""
        return len(self.transmitters or [0])

    @property
    def shares(self) -> list[float]:
        """Each one's budget, as a share of the largest."""
        budgets = self.budgets or [1.0] * self.size
        return [each / max(budgets) for each in budgets]

    def antennas(self, total: int) -> tuple[int, ...]:
        return self.transmitters or (total,)

    def senders(self, users: Sequence[int]) -> list[int]:
        """The transmitter of each stream, for users with so many streams."""
        serving = self.serving or [user * self.size // len(users) for user in range(len(users))]
        return [sender for sender, streams in zip(serving, users, strict=True) for _ in range(streams)]

    def check(self, antennas: int, users: int) -> None:
        check_antennas(self.transmitters, antennas, "transmit", "transmitters")
        (_, serving, budgets), size = self, self.size
        advice = "" if self.transmitters else ". transmitters=[2, 2] gives each one's antennas"
        if budgets and len(budgets) != size:
            raise ValueError(f"there are {len(budgets)} budgets for {size} transmitter{'s' * (size > 1)}{advice}")
        if serving is None and users % size:
            raise ValueError(f"{users} users do not split evenly among {size} transmitters; give each one's in serving")
        if serving and len(serving) != users:
            raise ValueError(f"serving names a transmitter for {len(serving)} users, but there are {users}")
        if serving and max(serving) >= size:
            raise ValueError(f"serving names transmitter {max(serving)}, but they count from 0 to {size - 1}{advice}")
