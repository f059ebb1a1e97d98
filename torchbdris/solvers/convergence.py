"""The warning for a solve that ran out of iterations."""

import warnings

from torchbdris.data.solution import Solution


def unfinished(solution: Solution) -> int:
    """How many channels were still climbing at the limit on iterations."""
    limit = solution.config.get("max_iterations")
    return 0 if limit is None else int((~solution.converged & (solution.iterations >= limit)).sum())


def warn_unfinished(count: int, total: int, limit: object, what: str = "", stacklevel: int = 2) -> None:
    if count:
        warnings.warn(
            f"{count} of {total} channels did not converge in {limit} iterations{what}. Their rates are true, but "
            "may be below the best; `converged` marks them",
            stacklevel=stacklevel + 1,
        )


def warn_if_unfinished(solution: Solution, what: str = "") -> None:
    limit = solution.config.get("max_iterations")
    warn_unfinished(unfinished(solution), solution.rate.numel(), limit, what, stacklevel=3)
