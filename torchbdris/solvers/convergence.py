"""The warning for a solve that ran out of iterations."""

import warnings

from torchbdris.data.solution import Solution


def unfinished(solution: Solution) -> int:
    """How many channels were still climbing at the limit on iterations."""
    limit = solution.config.get("max_iterations")
    # The history is as long as the slowest channel ran, so most calls need not wait for the device.
    if limit is None or solution.history.shape[-1] <= limit:
        return 0
    return int((~solution.converged & (solution.iterations >= limit)).sum())


def notice(count: int, total: int, what: str = "") -> str:
    return (
        f"{count} of {total} channels ran out of iterations{what}, and did not converge. Their rates are true, but may "
        "be below the best. `converged` marks them, and max_iterations sets the limit"
    )


def warn_if_unfinished(solution: Solution, what: str = "") -> None:
    if count := unfinished(solution):
        warnings.warn(notice(count, solution.rate.numel(), what), stacklevel=3)
