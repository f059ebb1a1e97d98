"""The transmitters and their budgets, as read from a `feasible` that a user wrote.

Most such functions set some entries to zero, and scale each transmitter's rows onto a budget, or down to it. The search
is far faster if it knows that. So that model is fitted to one trial, and is taken only if it explains many others.
"""

from collections.abc import Callable, Sequence
from itertools import groupby

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.autodiff import constant
from torchbdris.core.linalg import TINY
from torchbdris.core.seeding import gaussian
from torchbdris.objectives.base import OVERDRIVE, Layout, Objective
from torchbdris.objectives.cells import user_masks

_TRIALS = 32
# The deviation of the logarithms of the rows' amplitudes in those trials, which run from far above any budget to far
# below.
_SPREAD = 2.0


def own_layout(objective: Objective, shape: Sequence[int], like: Tensor) -> Layout:
    """The layout of an `objective` within the setting of some channels, for links of this `shape`."""
    *samples, nr, nt = shape

    def tried(like: Tensor, *tensors: Tensor) -> Layout:
        first = torch.zeros(_TRIALS, dtype=torch.long, device=like.device)
        posed = objective.within(trees.take(trees.with_leaves(objective.setting, tensors), first))

        def feasible(X: Tensor) -> Tensor:
            alike = X.unsqueeze(1).expand(-1, *samples, -1, -1) if samples else X
            return posed.feasible(alike).reshape(_TRIALS, -1, *X.shape[1:])[:, 0]

        return _with_budgets(objective.layout(nr, nt), feasible, like.new_empty(0, dtype=torch.complex128))

    return constant(tried, like, *trees.leaves(objective.setting))


def _with_budgets(layout: Layout, feasible: Callable[[Tensor], Tensor], like: Tensor) -> Layout:
    """Return `layout` with the transmitters of `feasible`, which maps `(n, Nt, streams)` to the same.

    If the model does not hold, each antenna counts as a transmitter.
    """
    antennas = sum(layout.transmitters)
    X = gaussian((0,), like, _TRIALS, antennas, layout.streams)
    X = X * (_SPREAD * gaussian((1,), like, _TRIALS, antennas, 1).real).exp()
    X = X * torch.logspace(1, -1, _TRIALS, OVERDRIVE, dtype=torch.float64, device=like.device)[:, None, None]
    W = feasible(X)
    sent = W[0] != 0
    factors = (W[0] / X[0]).abs().amax(-1).log().tolist()
    transmitters = tuple(len(list(rows)) for _, rows in groupby(factors, lambda x: f"{x:.7f}"))
    members, same = user_masks(transmitters, antennas, like.device)

    def powers(W: Tensor) -> Tensor:
        return ((W.conj() * W).real * sent).sum(-1) @ same

    ratios = (powers(W[0]) / powers(X).clamp_min(TINY)).sqrt()[..., None]
    sends = members.T @ sent.to(members.dtype) > 0
    cells = (
        len(transmitters) > 1
        and torch.equal(members @ sends.to(members.dtype) > 0, sent)
        and bool((sends.sum(0) == 1).all())
    )
    senders = tuple(sends.byte().argmax(0).tolist()) if cells else None
    for spare in (False, True):
        if (cells or sent.all()) and torch.allclose(
            W, X * sent * (ratios.clamp_max(1) if spare else ratios), rtol=1e-5, atol=1e-9
        ):
            return layout._replace(transmitters=transmitters, senders=senders, spare=spare)
    return layout._replace(transmitters=(1,) * antennas, senders=None, scaled=False)
