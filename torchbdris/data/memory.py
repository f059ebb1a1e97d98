"""The memory limit, and the one estimate of what a job takes.

Code that is about to make one array gives its size to `require_memory`. Code that iterates says which arrays it works
on, as a `Footprint`. How many copies of those it holds at a time is estimated here, and nowhere else.
"""

from typing import NamedTuple

import torch

from torchbdris.core import devices
from torchbdris.core.autodiff import exporting
from torchbdris.data.units import byte_count

COMPLEX_BYTES = 16
# `set_memory_limit` returns this very object, and so knows it from a chosen limit of the same size when it comes back.
DEFAULT_LIMIT = 4 * 10**9
# The most numbers that the scratch memory of one piece holds on a CPU, however high the limit is.
_MOST_ENTRIES = 2**25
# A GPU is full with so many channels, and its libraries count some sizes in 32 bits.
_MOST_ON_A_GPU = 2**16
# Measured: about how many copies of each kind of array in a `Footprint` are alive at a time.
_FIXED, _MOVED, _FORMED, _DIFFERENTIATED, _KEPT, _RECORDED = 4, 16, 6, 32, 2, 8


class MemoryLimitError(ValueError):
    """The error for a request that is larger than the memory limit."""


def set_memory_limit(limit: int | float | str | None) -> int:
    """Set the largest size of one request, and return the previous limit in bytes.

    A file, batch, precoder, model, circuit or dense matrix above the limit is refused before any work. A batch is
    solved in pieces that take at most half of it. A GPU's pieces follow its free memory, unless a lower limit is set.

    Args:
        limit: a number of bytes, or text such as `"8GB"`. `None` restores the default, which is 4 GB.

    Example:
        >>> previous = tb.set_memory_limit("8GB")
        >>> tb.set_memory_limit(previous)
        8000000000
    """
    previous = memory_limit()
    devices.chosen_limit = None if limit is None or limit is DEFAULT_LIMIT else byte_count(limit, "memory_limit")
    return previous


def memory_limit() -> int:
    return devices.chosen_limit or DEFAULT_LIMIT


def fits_memory(size: float) -> bool:
    return size <= memory_limit()


def require_memory(size: float, what: str) -> None:
    if not exporting() and not fits_memory(size):
        raise MemoryLimitError(
            f"{what} would take {size / 1e9:.3g} GB, above the memory limit of {memory_limit() / 1e9:.3g} GB. Raise it "
            "with memory_limit=<size> on the command line, or tb.set_memory_limit(<size>) in Python"
        )


class Footprint(NamedTuple):
    """The arrays that a job works on for one channel. Each field is their number of complex entries.

    Attributes:
        fixed: those that all its candidates share, such as the links.
        moved: those of one candidate that a step changes. An optimiser remembers several steps.
        formed: those that are computed anew from each candidate, such as a matrix to factor.
        kept: those of the result, which stay until the whole batch is done.
        starts: how many candidates it has at a time.
        layers: how many steps it unrolls.
        autograd: whether what is `formed` comes from a function whose intermediate values autograd keeps.

    Example:
        >>> tb.extending.Footprint(fixed=800, moved=100, starts=10).bytes
        307200
    """

    fixed: int = 0
    moved: int = 0
    formed: int = 0
    kept: int = 0
    starts: int = 1
    layers: int = 0
    autograd: bool = False

    def plus(self, other: "Footprint") -> "Footprint":
        """This job, with the arrays of the `other` too."""
        fixed, moved, formed, kept = (mine + theirs for mine, theirs in zip(self[:4], other[:4], strict=True))
        return self._replace(
            fixed=fixed, moved=moved, formed=formed, kept=kept, autograd=self.autograd or other.autograd
        )

    @property
    def bytes(self) -> int:
        """The most that the job holds while it works on one channel."""
        candidate = _MOVED * self.moved + (_DIFFERENTIATED if self.autograd else _FORMED) * self.formed
        return COMPLEX_BYTES * (_FIXED * (self.fixed + self.kept) + self.starts * candidate + self.layers * self.moved)

    def most_starts(self) -> int:
        """How many starts of one channel fit the limit, but at least one."""
        shared = self._replace(starts=0).bytes
        return max(1, (memory_limit() - shared) // max(1, self._replace(starts=1).bytes - shared))

    def piece_size(self, device: torch.device, threads: int = 1) -> int:
        """How many channels each of these `threads` may work on at a time.

        Together they take half the room. The rest is for the results, and on a GPU for the workspace of `eigh`.
        """
        each = max(self.bytes, 1)
        if device.type == "cuda":
            return max(1, min(devices.gpu_room(device) // (2 * each), _MOST_ON_A_GPU))
        return max(1, min(_MOST_ENTRIES * COMPLEX_BYTES, memory_limit() // (2 * threads)) // each)

    def require(self, what: str, channels: int = 1) -> None:
        """Refuse `what`, unless it can work on so many `channels` at a time."""
        require_memory(channels * self.bytes, what)

    def require_in_pieces(self, what: str, channels: int, recorded: bool = False) -> None:
        """Refuse `what`, unless one channel fits, and so do the results of all and any `recorded` steps."""
        self.require(f"{what}, for one channel,")
        require_memory(
            channels * _KEPT * self.kept * COMPLEX_BYTES, f"{what}, with the results of {channels} channels,"
        )
        if recorded:
            steps = f"the gradients of {self.layers} steps on {channels} channels, which torch.no_grad() does without,"
            require_memory(channels * _RECORDED * self.layers * (self.moved + self.formed) * COMPLEX_BYTES, steps)
