"""Learning-rate schedules, and what becomes of one when a run is made longer."""

import inspect
import math
import re
import warnings
from collections.abc import Callable

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

Schedule = Callable[..., LRScheduler]


def cosine_decay(optimiser: Optimizer, total_steps: int) -> LRScheduler:
    """Return a scheduler that lowers the learning rates to zero over `total_steps`, along half a cosine.

    Example:
        >>> optimiser = torch.optim.Adam(tb.nn.UnrolledSolver(2).parameters(), lr=0.03)
        >>> tb.training.cosine_decay(optimiser, total_steps=100).get_last_lr()
        [0.03]
    """
    return LambdaLR(optimiser, lambda step: (1 + math.cos(math.pi * step / max(total_steps, 1))) / 2)


def _takes_total_steps(schedule: Schedule) -> bool:
    return "total_steps" in inspect.signature(schedule).parameters.keys() - getattr(schedule, "keywords", {}).keys()


def scheduler_for(schedule: Schedule, optimiser: Optimizer, total: int) -> LRScheduler:
    return schedule(optimiser, total_steps=total) if _takes_total_steps(schedule) else schedule(optimiser)


def check_length(
    schedule: Schedule, scheduler: LRScheduler, optimiser: Callable[[], Optimizer], total: int, earlier: int | None
) -> None:
    """Raise if `scheduler` cannot run for `total` steps, and warn if it is not what an unbroken run would have.

    Args:
        optimiser: makes a spare one.
        earlier: the steps that it was laid out for, if it comes from a checkpoint that says so.
    """
    name = getattr(getattr(schedule, "func", schedule), "__name__", type(scheduler).__name__)
    end = getattr(scheduler, "total_steps", math.inf)
    stretched = earlier is not None and earlier != total and _takes_total_steps(schedule)
    if stretched and earlier < total:  # type: ignore[operator]
        # Whatever its state keeps of the earlier length has come back with the checkpoint.
        states = (scheduler_for(schedule, optimiser(), each).state_dict() for each in (earlier or 0, total))
        old, new = (re.sub(r" at 0x\w+", "", repr(state)) for state in states)  # Without the addresses of objects.
        end = end if old == new else earlier
    if total > end:
        raise ValueError(
            f"the schedule {name} was laid out for {end} steps, and cannot be extended to the {total} of this run. "
            "Keep the run's length, or start a new run"
        )
    if stretched or (earlier is not None and earlier <= getattr(scheduler, "T_max", 0) < total):
        warnings.warn(
            f"the schedule {name} was laid out for {earlier} steps, and this run has {total}. It goes on, but will not "
            "end with the weights of an unbroken run of that length",
            stacklevel=1,
        )
