"""Starts for links that interference limits. Each first solves easier problems, at a lower SNR.

The sum rate then has many optima, which differ in the streams that are off, and each takes long to reach.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.linalg import energy
from torchbdris.engine.design import Design, Outcome
from torchbdris.objectives.formulations import Formulation
from torchbdris.objectives.formulations.lower_snr import LowerSNR
from torchbdris.objectives.formulations.rzf import is_rzf_parametrised
from torchbdris.solvers.ascent.joint import ascend
from torchbdris.solvers.ascent.loop import Schedule
from torchbdris.solvers.starts.multistart import LocalSearch, best_of, successive_halving
from torchbdris.solvers.starts.switching import each_stream_off

_TOLERANCE = 1e-4
# A start is slow if it gains this share of its value after so many iterations, at an SNR above the last.
_LATE, _SETTLED, _HIGH_SNR = 0.01, 40, 30.0


class Stage(NamedTuple):
    """An ascent at the SNR to the power `exponent`, but at most the `highest`.

    It ends at the last entry of `schedule`, with so many starts.
    """

    all_on: bool
    exponent: float
    schedule: Schedule
    highest: float


# Chosen on simulated channels. Starts with few streams rise fastest, so the two kinds are pruned separately. The
# higher the SNR, the narrower the ridge on which interference is cancelled, so the leaders follow it up in steps.
_PATHS = (
    (
        Stage(True, 0.55, {0: 14, 25: 14}, 60),
        Stage(True, 0.8, {0: 14, 20: 6, 55: 4}, 500),
        Stage(True, 0.8, {0: 4, 30: 3}, 5e3),
        Stage(True, 0.85, {0: 3, 25: 3}, 1e5),
    ),
    (Stage(False, 0.7, {0: 14, 15: 8, 35: 3}, 3e3),),
)
_FINAL = {0: 11, 12: 7, 25: 4, 50: 2, 90: 1}


def suits(form: Formulation) -> bool:
    """Return whether continuation may help.

    A closed form converges fast as it is, and constraints may not be met at a lower SNR.
    """
    return is_rzf_parametrised(form) and not form.structure.constrained


def is_worthwhile(form: Formulation, start: Design, outcome: Outcome) -> Tensor:
    """Return where the best start went on gaining for long, or where a user's own budget may undo zero forcing."""
    last, settled = outcome.history[:, -1], outcome.history[:, : _SETTLED + 1][:, -1]
    return ((last - settled > _LATE * last.abs()) | form.structure.own_budget) & (_snr(form, start) > _HIGH_SNR)


def continued(
    form: Formulation,
    local_search: LocalSearch,
    pruning: bool,
    max_iterations: int,
    *starts: Design,
    extra_starts: Sequence[Design] = (),
) -> Outcome:
    """The best outcome from the ends of the paths. The first start and the `extra_starts` also compete as they are."""
    ends, count = _ends(form, starts, pruning, max_iterations)
    all_on = trees.each(lambda x: x[: len(x) // count], ends)
    more = [starts[0], *extra_starts, *(each_stream_off(form, all_on) if form.structure.switches_off else ())]
    return best_of(local_search, trees.stack([*more, ends]), len(more) + count, _FINAL if pruning else {})


def _snr(form: Formulation, design: Design) -> Tensor:
    """The mean at a receive antenna, `(N,)`."""
    signal = form.signal(design.link.equivalent())
    return energy(signal.flatten(1, -2)) / signal.shape[1:-1].numel()


def _ends(form: Formulation, starts: Sequence[Design], pruning: bool, max_iterations: int) -> tuple[Design, int]:
    """Return the `starts` after the easier problems, each path's best first, and how many are left after pruning."""
    level, ends, split = _snr(form, starts[0]).clamp_min(1), [], len(starts) // 2
    for path, some in zip(_PATHS, (starts[:split], starts[split:]), strict=True):
        design, count = trees.stack(some), len(some)
        for all_on, exponent, schedule, highest in path:
            amplitude = (level.pow(exponent).clamp_max(highest) / level).sqrt()
            easier = design._replace(tensors=(*design.tensors, amplitude.repeat(count)))
            prune = successive_halving(count, schedule) if pruning else None
            finish = ascend(easier, LowerSNR(form, all_on), _TOLERANCE, min(max(schedule), max_iterations), prune)
            values = finish.history[:, -1].view(count, -1).nan_to_num(-torch.inf)
            count = min(count, schedule[max(schedule)]) if pruning else count
            rows = values.topk(count, dim=0).indices * len(level) + torch.arange(len(level), device=level.device)
            design = trees.take(finish.point._replace(tensors=design.tensors), rows.flatten())
        ends.append(design)
    whole = trees.stack(ends)
    return whole, len(whole.link.Q) // len(level)
