"""The limit against which a request is refused before it exhausts the memory."""

from torchbdris.core.tracing import exporting
from torchbdris.data.units import byte_count

COMPLEX_BYTES = 16
DEFAULT_LIMIT = 4 * 10**9
_limit = DEFAULT_LIMIT


class MemoryLimitError(ValueError):
    """A request is larger than the limit."""


def set_memory_limit(limit: int | float | str) -> int:
    """Set the largest size of one request, in bytes or as `"8GB"`, and return the previous one. The default is 4 GB."""
    global _limit
    previous, _limit = _limit, byte_count(limit, "memory_limit")
    return previous


def fits_memory(size: float) -> bool:
    return size <= _limit


def require_memory(size: float, what: str) -> None:
    if not exporting() and not fits_memory(size):
        raise MemoryLimitError(
            f"{what} would take {size / 1e9:.3g} GB, above the memory limit of {_limit / 1e9:.3g} GB. Raise it with "
            "memory_limit=<size> on the command line, or tb.set_memory_limit(<size>) in Python"
        )
