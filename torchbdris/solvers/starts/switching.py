"""Switching a stream off. It may cost the others more than it brings, and yet no gradient says so."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.engine.design import Design, Outcome
from torchbdris.objectives.formulations import Formulation
from torchbdris.solvers.ascent.loop import Pruning
from torchbdris.solvers.starts.floor import improved
from torchbdris.solvers.starts.multistart import LocalSearch, best_of

# So many of the weakest streams are tried. At high SNR a stream's power is in proportion to its weight.
_TRIED = 4
_SCHEDULE = {0: _TRIED, 12: 2, 24: 1}
# In nats. The best surface for the other streams may lie elsewhere, and be this much better.
_ELSEWHERE = 0.7
# A channel goes on while it gains so many nats.
_LEAST_GAIN = 1e-3
# A start is given up if it is so many nats behind, divided by its iterations.
_PRUNING_GAP = 36.0


def switched_off(
    form: Formulation,
    local_search: LocalSearch,
    multistart: Callable[[Design], Outcome] | None,
    design: Design,
    outcome: Outcome,
) -> Outcome:
    """Return `outcome`, or a better one with fewer streams.

    `multistart` takes random starts that have the streams of a design.
    """

    def reached(design: Design, outcome: Outcome) -> Design:
        return Design(design.link.at(outcome.Q, outcome.core), outcome.X, design.tensors)

    def without_one(design: Design, outcome: Outcome) -> Outcome:
        starts = each_stream_off(form, reached(design, outcome))
        found = best_of(
            partial(_if_near, local_search, outcome.history[:, -1]), trees.stack(starts), len(starts), _SCHEDULE
        )
        near = found.history[:, -1] > outcome.history[:, -1] - _ELSEWHERE
        return improved(found, near, multistart, reached(design, found)) if multistart else found

    going = torch.ones_like(outcome.converged)
    while going.any():
        before = outcome.history[:, -1]
        outcome = improved(outcome, going, without_one, design, outcome)
        going = outcome.history[:, -1] > before + _LEAST_GAIN
    last = reached(design, outcome)
    return improved(outcome, (stream_powers(form, last) == 0).any(1), multistart, last) if multistart else outcome


def _if_near(local_search: LocalSearch, best: Tensor, starts: Design, prune: Pruning | None) -> Outcome:
    """Run `local_search`, and also drop every start that stays far below the `best` value of its channel."""

    def losers(iteration: int, values: Tensor) -> Tensor | None:
        lost = prune(iteration, values) if prune else None
        if lost is None:
            return None
        return lost | (values < best.repeat(len(values) // len(best)) - _PRUNING_GAP / iteration)

    return local_search(starts, losers)


def each_stream_off(form: Formulation, design: Design) -> list[Design]:
    """Return `design` without one of its weakest streams, for each of those."""
    powers = stream_powers(form, design)
    order = powers.masked_fill(powers == 0, torch.inf).argsort(dim=1, stable=True)[:, :_TRIED]
    return [with_streams(form, design, powers.scatter(1, weak[:, None], 0) > 0) for weak in order.T]


def stream_powers(form: Formulation, design: Design) -> Tensor:
    """Return the power of each stream `(N, streams)`, with zero for those that are off."""
    powers = form.precoder(design.link.equivalent(), design.X).abs().square().flatten(1, -2).sum(1)  # type: ignore[arg-type]
    return powers * (powers > 1e-6 * powers.amax(1, keepdim=True))


def with_streams(form: Formulation, design: Design, kept: Tensor) -> Design:
    """Return `design`, with only the `kept` streams `(N, streams)` on. No gradient turns the others on again."""
    Heq = design.link.equivalent()
    W = form.precoder(Heq, design.X) * kept.view(len(Heq), *[1] * (Heq.ndim - 2), -1)  # type: ignore[arg-type]
    return design._replace(X=form.start(Heq, design.tensors, W=form.feasible(W)))
