"""What a channel is beside its matrices: who stands at each end, what its last axis counts, and how it is known."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.data.checks import check_flag, check_integer, check_list

Sizes = int | tuple[tuple[int, ...], ...]


class System(NamedTuple):
    """The facts that a channel, a sounding and a scenario hold alike. `Channel` documents them.

    Attributes:
        wideband: whether the last batch axis holds subcarriers.
    """

    users: tuple[int, ...] | None = None
    transmitters: tuple[int, ...] | None = None
    uplink: bool = False
    wideband: bool = False
    estimated: bool = False
    aged: bool = False
    sounded: Sizes | None = None

    @classmethod
    def of(cls, shape: Sequence[int], users: Any, transmitters: Any, uplink: Any, subcarriers: Any) -> "System":
        """Check a user's description of links whose `H` has this `shape`."""
        *batch, nr, nt = shape
        rows, columns = (nr, "receive"), (nt, "transmit")
        of_users, of_stations = (columns, rows) if check_flag(uplink, "uplink") else (rows, columns)
        users, transmitters = check_counts(users, "users"), check_counts(transmitters, "transmitters")
        check_antennas(users, *of_users)
        check_antennas(transmitters, *of_stations, "transmitters")
        if isinstance(subcarriers, bool):
            wideband, fits = subcarriers, bool(batch)
        else:
            wideband = subcarriers is not None
            fits = wideband and batch[-1:] == [check_integer(subcarriers, "subcarriers")]
        if wideband and not fits:
            raise ValueError(f"subcarriers={subcarriers} must be the last batch axis, but the batch is {tuple(batch)}")
        return cls(users, transmitters, uplink, wideband)

    def indexed(self, index: Any, batch: Sequence[int]) -> "System":
        """Return the system of the channels that `index` selects from this `batch`."""
        return self._replace(wideband=self.wideband and _keeps_last_axis(index, batch))

    @property
    def is_inexact(self) -> bool:
        """Whether the links are an estimate or have aged, so that a design for them keeps its precoder."""
        return self.estimated or self.aged

    def in_words(self, batch: Sequence[int]) -> list[str]:
        """List the facts that are stated of links with this `batch`."""
        counts = [f"{batch[-1]} subcarriers"] if self.wideband else []
        counts += [f"{name}={list(x)}" for name in ("users", "transmitters") if (x := getattr(self, name))]
        flags = [name for name in ("uplink", "estimated", "aged") if getattr(self, name)]
        return counts + flags + ([] if self.sounded is None else [f"sounded={self.sounded}"])


def common_system(systems: Sequence[System]) -> System:
    """Return the system of a batch that joins these. If any part is an estimate or has aged, so has the whole."""
    for name in ("users", "transmitters", "uplink", "wideband", "sounded"):
        if len(values := {getattr(each, name) for each in systems}) > 1:
            what = {"uplink": "direction", "wideband": "axis of subcarriers", "sounded": "sounded groups"}
            raise ValueError(f"the channels differ in their {what.get(name, name)}: {' and '.join(map(str, values))}")
    return systems[0]._replace(estimated=any(x.estimated for x in systems), aged=any(x.aged for x in systems))


def check_counts(counts: Any, name: str) -> tuple[int, ...] | None:
    """Check the antennas of each user, or of each transmitter."""
    if counts is None:
        return None
    entries = check_list(counts, name, "[2, 2]", "a list of each one's antennas")
    return tuple(check_integer(count, f"each of {name}") for count in entries)


def check_antennas(counts: tuple[int, ...] | None, antennas: int, side: str, name: str = "users") -> None:
    if counts is not None and sum(counts) != antennas:
        raise ValueError(
            f"{name}={list(counts)} have {sum(counts)} antennas, but the channel has {antennas} {side} antennas"
        )


def _axes_taken(entry: Any) -> int:
    """Return how many axes one entry of an index selects from. A mask takes as many as it has."""
    if entry is None or entry is Ellipsis:
        return 0
    if isinstance(entry, slice):
        return 1
    array = torch.as_tensor(entry, device="cpu")
    return array.ndim if array.dtype == torch.bool else 1


def _keeps_last_axis(index: Any, batch: Sequence[int]) -> bool:
    """Return whether the last axis of a selection still runs along the last axis of `batch` alone."""
    entries = [x.cpu() if isinstance(x, Tensor) else x for x in (index if isinstance(index, tuple) else [index])]
    place = next((n for n, entry in enumerate(entries) if entry is Ellipsis), len(entries))
    entries[place : place + 1] = [slice(None)] * (len(batch) - sum(map(_axes_taken, entries)))
    last = next(entry for entry in reversed(entries) if _axes_taken(entry))
    if isinstance(last, slice):
        kept = True
    elif _axes_taken(last) > 1 or not torch.as_tensor(last, device="cpu").ndim:
        kept = False
    else:
        # Two lists pick single channels, unless each row of the result stays within one realisation.
        owners = torch.arange(math.prod(batch[:-1]), device="cpu").view(*batch[:-1], 1).expand(*batch)[tuple(entries)]
        kept = bool((owners == owners[..., :1]).all())
    if kept and entries[-1] is None:
        raise ValueError(
            "the subcarriers must stay on the last batch axis. Add the new axis before them, or call narrowband() "
            "first, to give each subcarrier a surface of its own"
        )
    return kept
