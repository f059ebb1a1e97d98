"""The limit against which a request is refused before it exhausts the memory."""

from torchbdris.core.autodiff import exporting
from torchbdris.data.units import byte_count

COMPLEX_BYTES = 16
DEFAULT_LIMIT = 4 * 10**9
# The most numbers that the scratch memory of one piece of a batch holds, however high the limit is.
_MOST_ENTRIES = 2**25
_limit = DEFAULT_LIMIT


class MemoryLimitError(ValueError):
    """The error for a request that is larger than the memory limit."""


def set_memory_limit(limit: int | float | str) -> int:
    """Set the largest size of one request, and return the previous limit in bytes.

    A file, batch, precoder, model, circuit or dense matrix above the limit is refused before any work.

    Args:
        limit: a number of bytes, or text such as `"8GB"`. It begins at 4 GB.

    Example:
        >>> previous = tb.set_memory_limit("8GB")
        >>> tb.set_memory_limit(previous)
        8000000000
    """
    global _limit
    previous, _limit = _limit, byte_count(limit, "memory_limit")
    return previous


def fits_memory(size: float) -> bool:
    return size <= _limit


def piece_size(entries: int, threads: int = 1) -> int:
    """How many channels of so many complex `entries` each of these `threads` may work on at a time.

    Together they take half the limit, which leaves the other half to the results.
    """
    return max(1, min(_MOST_ENTRIES, _limit // (2 * threads * COMPLEX_BYTES)) // max(entries, 1))


def require_memory(size: float, what: str) -> None:
    if not exporting() and not fits_memory(size):
        raise MemoryLimitError(
            f"{what} would take {size / 1e9:.3g} GB, above the memory limit of {_limit / 1e9:.3g} GB. Raise it with "
            "memory_limit=<size> on the command line, or tb.set_memory_limit(<size>) in Python"
        )
