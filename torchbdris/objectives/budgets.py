"""The transmitters and their budgets, as read from a `feasible` that a user wrote.

Most such functions set some entries to zero, and scale each transmitter's rows onto a budget, or down to it. The search
is far faster if it knows that. So that model is fitted to one trial, and is taken only if it explains further trials on
every channel.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.autodiff import constant
from torchbdris.core.linalg import TINY, squared
from torchbdris.core.seeding import gaussian
from torchbdris.objectives.base import OVERDRIVE, Layout, Objective
from torchbdris.objectives.cells import sent_mask, user_masks

# The sizes of the trials, from far above any budget to far below, and the deviation of their rows' logarithms.
_SIZES, _SPREAD = (OVERDRIVE, 10, 3, 1, 0.3, 0.1, 0.03, 0.01, 1e-3, 1 / OVERDRIVE), 1.5


def own_layout(objective: Objective, shape: Sequence[int], like: Tensor) -> Layout:
    """The layout of an `objective` within the setting of some channels, for links of this `shape`.

    If the model does not hold, each antenna counts as a transmitter.
    """
    *samples, nr, nt = shape
    layout = objective.layout(nr, nt)

    def tried(like: Tensor, *tensors: Tensor) -> Layout:
        posed, like = (
            objective.within(trees.with_leaves(objective.setting, tensors)),
            like.new_empty(0, dtype=torch.complex128),
        )
        X = gaussian((0,), like, len(_SIZES), nt, layout.streams) * like.new_tensor(_SIZES)[:, None, None]
        X = X * (_SPREAD * gaussian((1,), like, len(_SIZES), nt, 1).real).exp()
        batch = (len(posed.setting.power), *samples, nt, layout.streams)
        return _fitted(layout, X, (posed.feasible(trial.expand(batch).clone()).flatten(0, -3) for trial in X))

    return constant(tried, like, *trees.leaves(objective.setting))


def _fitted(layout: Layout, trials: Tensor, results: Iterator[Tensor]) -> Layout:
    """The layout that explains the `results` of `feasible` for each of the `trials`, each `(channels, Nt, streams)`."""
    full, antennas = next(results), trials.shape[1]
    sent, factors = full[0] != 0, (full[0] / trials[0]).abs().amax(-1)
    # The rows of one transmitter are scaled alike.
    alike = torch.isclose(factors[1:], factors[:-1], rtol=1e-7, atol=0).tolist()
    ends = [0, *(row for row, joined in enumerate(alike, 1) if not joined), antennas]
    transmitters = tuple(end - first for first, end in pairwise(ends))
    members, same = user_masks(transmitters, antennas, full.device)
    sends = (sent.T.to(members.dtype) @ members).tolist()
    senders = tuple(tuple(sender for sender, entries in enumerate(column) if entries) for column in sends)
    whole = all(senders) and torch.equal(sent_mask(transmitters, senders, full.device) > 0, sent)

    def powers(W: Tensor) -> Tensor:
        return (squared(W) * sent).sum(-1) @ same

    possible = {False, True} if whole else set()  # Whether a budget may stay unspent.
    for X, W in zip(trials, chain([full], results), strict=True):
        ratios = (powers(full) / powers(X).clamp_min(TINY)).sqrt()[..., None]
        models = {False: X * sent * ratios, True: X * sent * ratios.clamp_max(1)}
        possible = {spare for spare in possible if torch.allclose(W, models[spare], rtol=1e-5, atol=1e-12)}
        if not possible:
            return layout._replace(transmitters=(1,) * antennas, senders=None, scaled=False)
    return layout._replace(transmitters=transmitters, senders=None if sent.all() else senders, spare=all(possible))
