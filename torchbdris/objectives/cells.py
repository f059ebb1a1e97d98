"""Users and transmitters as consecutive antennas: who serves whom, and under which budget."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.autodiff import tracing
from torchbdris.core.duality import unit_columns, unit_precoder
from torchbdris.core.internals import transforms
from torchbdris.core.linalg import TINY, energy, normalised, reciprocal_root, squared
from torchbdris.core.multipliers import Multipliers
from torchbdris.core.precoding import regularised_zero_forcing
from torchbdris.data.checks import check_integer, check_list, checked_watts
from torchbdris.data.system import check_antennas, check_counts
from torchbdris.objectives.base import Samples, Senders

# An antenna whose power is within this share of the busiest one's is at its limit too.
_AT_LIMIT = 1e-4
FORMULAS = ("zf", "rzf", "mrt")


def as_list(values: Any, name: str, example: str) -> list[Any]:
    if getattr(values, "requires_grad", False):
        raise ValueError(f"{name} are fixed numbers and carry no gradient; to learn them, pass them to a Custom")
    return check_list(values, name, example, "a list with an entry for each user")


class UserMasks(NamedTuple):
    """Which antennas belong to which user.

    Attributes:
        members: 1 where an antenna is a user's, `(antennas, users)`.
        same: 1 where two antennas have one user, `(antennas, antennas)`.
    """

    members: Tensor
    same: Tensor

    @property
    def single(self) -> bool:
        """Whether every user has one antenna."""
        return self.members.shape[0] == self.members.shape[1]


def user_masks(users: tuple[int, ...] | None, antennas: int, device: torch.device) -> UserMasks:
    return _cached(_user_masks, tuple(users or (1,) * antennas), device)


def sent_mask(transmitters: tuple[int, ...], senders: Senders, device: torch.device) -> Tensor:
    """Return 1 where an antenna belongs to one of a stream's `senders`, `(Nt, streams)`."""
    return _cached(_sent_mask, tuple(transmitters), senders, device)


def _cached(function: Any, *arguments: Any) -> Any:
    """A tensor made under a transform or a tracer must not outlive it in the cache."""
    return (function.__wrapped__ if transforms() or tracing() else function)(*arguments)


@lru_cache(maxsize=32)
def _sent_mask(transmitters: tuple[int, ...], senders: Senders, device: torch.device) -> Tensor:
    sends = np.array([[sender in each for each in senders] for sender in range(len(transmitters))], float)
    with torch.inference_mode(False):
        return torch.from_numpy(sends.repeat(transmitters, 0)).to(device)


@lru_cache(maxsize=32)
def _user_masks(users: tuple[int, ...], device: torch.device) -> UserMasks:
    with torch.inference_mode(False):
        members = torch.from_numpy(np.eye(len(users)).repeat(users, 0)).to(device)
        return UserMasks(members, members @ members.T)


class Cells(NamedTuple):
    """The arguments of `Downlink` that have these names."""

    transmitters: tuple[int, ...] | None = None
    serving: tuple[int | tuple[int, ...], ...] | None = None
    budgets: tuple[float, ...] | None = None

    @classmethod
    def of(cls, transmitters: Any, serving: Any, budgets: Any) -> "Cells":
        if serving is not None:
            kind = "a list of each user's transmitter, or transmitters"
            serving = tuple(map(_checked_senders, check_list(serving, "serving", "[0, 0, [0, 1], 1]", kind)))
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

    @property
    def joint(self) -> bool:
        """Whether all the transmitters serve every user, as one does."""
        return all(len(each) == self.size for each in self.senders([1] * len(self.serving or [0])))

    def antennas(self, total: int) -> tuple[int, ...]:
        return self.transmitters or (total,)

    def senders(self, users: Sequence[int], others: int = 0) -> Senders:
        """The transmitters of each stream, for users with so many streams. All of them send so many `others`."""
        serving = self.serving or [user * self.size // len(users) for user in range(len(users))]
        own = (each if isinstance(each, tuple) else (each,) for each in serving)
        streams = tuple(each for each, count in zip(own, users, strict=True) for _ in range(count))
        return streams + (tuple(range(self.size)),) * others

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
        if (last := max(map(max, self.senders([1] * users)))) >= size:
            raise ValueError(f"serving names transmitter {last}, but they count from 0 to {size - 1}{advice}")


def _checked_senders(given: Any) -> int | tuple[int, ...]:
    """One user's entry of `serving`."""
    if isinstance(given, str) or not (isinstance(given, Sequence) or getattr(given, "shape", None)):
        return check_integer(given, "each of serving", 0)
    senders = sorted(check_integer(index, "each transmitter in serving", 0) for index in given)
    if not senders or len(set(senders)) < len(senders):
        raise ValueError(f"each list in serving must name at least one transmitter, and none twice; got {senders}")
    return senders[0] if len(senders) == 1 else tuple(senders)


class Budgets(NamedTuple):
    cells: Cells
    senders: Senders
    per_antenna: bool
    samples: Samples

    def _loads(self, W: Tensor) -> tuple[Tensor, Tensor]:
        """Return `W` within its transmitters' blocks, and the share of its budget used at each antenna, `(N, Nt)`."""
        antennas = self.cells.antennas(W.shape[-2])
        members, same = user_masks(antennas, W.shape[-2], W.device)
        W = W * sent_mask(antennas, self.senders, W.device) if self.cells.size > 1 else W
        powers = self.samples.pool(squared(W).sum(-1))
        powers = powers * same.sum(0) if self.per_antenna else powers @ same
        return W, powers / (members @ members.new_tensor(self.cells.shares))

    def spent(self, W: Tensor) -> Tensor:
        """Return `W`, scaled so that it spends every budget."""
        W, loads = self._loads(W)
        return W * reciprocal_root(loads)[..., None]

    def at_busiest(self, W: Tensor, multipliers: Multipliers, exactly: bool, as_one: bool) -> Tensor:
        """Scale each transmitter, or all of them `as_one`, until its busiest antenna is at its limit.

        Scaling each antenna would undo zero forcing.

        If `exactly`, the antennas that are nearly as busy are brought to their limits too.
        """
        W, loads = self._loads(W)
        room = loads.clamp_min(TINY).reciprocal()
        parts = enumerate(room.split(room.shape[1] if as_one else list(self.cells.antennas(room.shape[1])), 1))
        least = torch.cat([multipliers.minimum(x, f"antennas {n}")[0][:, None].expand_as(x) for n, x in parts], 1)
        least = torch.where(room * (1 - _AT_LIMIT) < least, room, least) if exactly else least
        return W * least.sqrt()[..., None]


def by_formula(name: str, cells: Cells, users: Sequence[int] | None, Heq: Tensor) -> Tensor:
    """Return the precoder `name`, with equal columns and unit norm. Separate cells see their own users alone."""
    if cells.joint:
        return unit_precoder(_formula(name, Heq, Heq.shape[-2] / sum(cells.shares)))
    (nr, nt), antennas = Heq.shape[-2:], cells.antennas(Heq.shape[-1])
    own = user_masks(antennas, nt, Heq.device).members.T[:, None]
    own = own * sent_mask(antennas, cells.senders(users or [1] * nr), Heq.device).T  # (transmitters, Nr, Nt)
    ridges = own.amax(2).sum(1).clamp_min(1) / own.new_tensor(cells.shares)
    return unit_precoder(normalised(_formula(name, Heq.unsqueeze(-3) * own, ridges[:, None, None]).sum(-3)))


def _formula(name: str, Heq: Tensor, ridge: Tensor | float) -> Tensor:
    if name == "zf":
        # Its own ridge is far enough above rounding that dependent users still get a steady precoder.
        ridge = 1e-13 * energy(Heq.detach())[..., None, None] + TINY
    return normalised(unit_columns(Heq.mH)) if name == "mrt" else regularised_zero_forcing(Heq, ridge)
