"""The warning for a solve that ran out of iterations."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

from torchbdris.data.solution import Solution

P = ParamSpec("P")


def unfinished(solution: Solution) -> int:
    """How many channels were still improving at the limit on iterations."""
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


def warning_if_unfinished(solver: Callable[P, Solution]) -> Callable[P, Solution]:
    @wraps(solver)
    def warning(*arguments: P.args, **keywords: P.kwargs) -> Solution:
        solution = solver(*arguments, **keywords)
        warn_if_unfinished(solution)
        return solution

    return warning
