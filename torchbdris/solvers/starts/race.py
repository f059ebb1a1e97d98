"""Running an iterative method from several starts, and keeping each channel's best."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.engine.design import Design, Outcome
from torchbdris.solvers.ascent.loop import Cull

Climb = Callable[[Design, Cull | None], Outcome]

# In a race, the share of a channel's starts that go on after each of some iterations.
Heats = Mapping[int, float]


def best_of(climb: Climb, starts: Sequence[Design], heats: Heats) -> Outcome:
    if len(starts) == 1:
        return climb(starts[0], None)
    outcome = climb(trees.stack(starts), partial(_losers, len(starts), heats) if heats else None)
    values = outcome.history[:, -1].view(len(starts), -1).nan_to_num(-math.inf)
    best = values.amax(0)
    # The earliest of the starts that tie, so that rounding does not pick among them.
    winner = (values >= best - 1e-12 * best.abs()).byte().argmax(0)
    outcome = trees.take(outcome, winner * len(best) + torch.arange(len(best), device=best.device))
    return outcome._replace(history=outcome.history[:, : int(outcome.iterations.max()) + 1])


def _losers(starts: int, heats: Heats, iteration: int, values: Tensor) -> Tensor | None:
    if iteration not in heats:
        return None
    values = values.view(starts, -1).nan_to_num(-math.inf)
    places = values.argsort(dim=0, descending=True, stable=True).argsort(0)
    return (places >= math.ceil(starts * heats[iteration])).view(-1)
