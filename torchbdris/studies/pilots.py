"""The classical ways from a sounding to a solution."""

from typing import Any

from torchbdris.data.checks import Power
from torchbdris.data.solution import Solution
from torchbdris.data.sounding import Sounding
from torchbdris.nn.pilots import PilotSolver
from torchbdris.objectives import Capacity, Uplink
from torchbdris.objectives.base import Objective, innermost
from torchbdris.pilots.estimate import estimate
from torchbdris.pilots.precode import precode
from torchbdris.solvers.solve import solve_quietly

BILINEAR, RICIAN, BEST_PATTERN = PILOT_METHODS = ("bilinear", "rician", "best_pattern")


def from_pilots(sounding: Sounding, power: Power, noise: Power, objective: Objective, **options: Any) -> Solution:
    """Solve from a sounding.

    `bilinear` and `rician` are the default method on those estimates. Any other method gets the bilinear one.
    """
    method = options.get("method")
    if method == BEST_PATTERN:
        for name in options.keys() - {"method", "architecture"}:
            raise ValueError(f"unknown option {name!r} for {BEST_PATTERN}; it takes group_size and architecture")
        return precode(sounding, power, noise, objective=objective)
    channel = estimate(sounding, options.pop("rice_factor", 3.0) if method == RICIAN else None)
    options = options | {"method": "fast"} if method in PILOT_METHODS else options
    return solve_quietly(channel, power, noise, objective=objective, **options)


def precoder_pilots_for(method: Any, task: Any) -> int:
    """How many patterns `method` keeps for the designed surface, in a `Task` or at a `Point`.

    By default ours keep one where the precoder must null interference. A user's model expects all the patterns.
    """
    if task.pilots is None or method == BEST_PATTERN:
        return 0
    if task.precoder_pilots is not None:
        return task.precoder_pilots
    ours = isinstance(method, str) or type(method) is PilotSolver
    return int(ours and task.pilots > 2 and not isinstance(innermost(task.objective), Capacity | Uplink))
