"""The choice of the streams that are on, where stream k is meant for row k of the link.

Where interference limits the rate, the optima differ in that set, and no gradient leads from one to another. A set is a
mask `(N, rows)`.

So a neighbour in the search adds, swaps or drops a stream, and begins at regularised zero forcing. With one
transmitter, each round also tries greedy selection on each subcarrier.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY, diagonal, identity, inverse_root, inverted, squared
from torchbdris.core.precoding import regularised_zero_forcing

# A stream with less than this share of the strongest one's power is off. One that is switched off keeps the second
# share, so that a logarithm of its signal stays finite.
_OFF, _TRACE = 1e-6, 1e-12
# The chances, added up, that a neighbour keeps its streams, adds one and swaps one. Otherwise it drops one.
_SAME, _ADD, _SWAP = 0.25, 0.55, 0.85
# In nats. The deviation by which a random greedy choice misjudges a row.
_BIAS = 0.5
# With several transmitters, the chance that a neighbour gets a new set, since the best may be several changes away.
_AFRESH = 0.35


def stream_shares(W: Tensor) -> Tensor:
    """Each stream's power, as a share of the strongest one's."""
    powers = squared(W).sum(-2)
    return powers / powers.amax(-1, keepdim=True).clamp_min(TINY)


def orthogonalised(W: Tensor, same: Tensor) -> Tensor:
    """Take from each column of `W` its part along the earlier ones of its user, so that the rest are those that are on.

    `same` is 1 where two columns have one user.
    """
    gram = W.mH @ W * same
    floor = _TRACE * diagonal(gram).real.amax(-1)[..., None, None] + TINY
    root, pivots = inverse_root(gram + floor * identity(gram))
    return W @ root.mH * pivots.unsqueeze(-2)


def streams_on(W: Tensor) -> Tensor:
    return stream_shares(W) > _OFF


def only(W: Tensor, on: Tensor) -> Tensor:
    """Switch off the streams of `W` that are not `on`."""
    return torch.where(on.unsqueeze(-2), W, _TRACE**0.5)


def precoder_for(Heq: Tensor, on: Tensor) -> Tensor:
    """Regularised zero forcing among the rows that are `on`."""
    W = regularised_zero_forcing(Heq * on[..., None], on.sum(-1).clamp_min(1)[:, None, None])
    return only(W, on)


def _rates_with_one_more(gram: Tensor, on: Tensor) -> Tensor:
    """The sum rate in nats `(N, rows)` if each row joins those that are `on`, in the dual uplink at equal powers."""
    gram = gram / (on.sum(-1) + 1)[:, None, None]
    inside = gram * on[..., None] * on[:, None]
    errors, towards = inverted(inside + identity(gram)), gram * on[..., None]
    shifts = errors @ towards
    # By Schur's complement, a new row has the error 1 / own, and adds to the errors of the others.
    own = (1 + diagonal(gram).real - (towards.conj() * shifts).real.sum(-2)).clamp_min(1)
    others = diagonal(errors).real[..., None] + squared(shifts) / own[:, None]
    return (own.log() - others.log().sum(-2)).nan_to_num(-torch.inf).masked_fill(on, -torch.inf)


def greedy_streams(Heq: Tensor, bias: Tensor) -> Tensor:
    """Add the row that gains most, for as long as one does. Then try to swap each row for a better one.

    `bias` `(N, rows)` is added to the gains, in nats, so that a random one gives other good sets.
    """
    gram, on = Heq @ Heq.mH, torch.zeros_like(bias, dtype=torch.bool)
    rate, picks = torch.zeros_like(bias[:, :1]), []
    for _ in range(min(Heq.shape[-2:])):
        rates = _rates_with_one_more(gram, on)
        pick = (rates + bias).argmax(-1, keepdim=True)
        gains = rates.gather(-1, pick) > rate
        on, rate = on.scatter(-1, pick, gains), torch.where(gains, rates.gather(-1, pick), rate)
        picks.append(pick)
    for pick in picks:
        rest = on.scatter(-1, pick, False)
        better = (_rates_with_one_more(gram, rest) + bias).argmax(-1, keepdim=True)
        on = torch.where(on.gather(-1, pick), rest.scatter(-1, better, True), on)
    return on


def strongest_streams(gram: Tensor, weights: Tensor, senders: Sequence[int], room: Tensor, picks: int) -> Tensor:
    """Give each transmitter as many streams as it has `room` for, `(N, transmitters)`, and at most `picks` in all.

    Each pick has the highest weighted rate, at the gain that is left of its row beside the rows picked so far. `gram`
    is the Gram matrix of the rows.
    """
    sender, rows = torch.tensor(senders, device=gram.device), torch.arange(len(senders), device=gram.device)
    peers, on = (sender[:, None] == sender).to(weights.dtype), torch.zeros_like(diagonal(gram), dtype=torch.bool)
    for _ in range(picks):
        gains, closed = diagonal(gram).real.clamp_min(0), on | (on.to(peers.dtype) @ peers >= room[:, sender])
        pick = (rows == (weights * gains.log1p()).masked_fill(closed, -1).argmax(-1, keepdim=True)) & ~closed
        column, gain = (gram * pick[:, None]).sum(-1, keepdim=True), (gains * pick).sum(-1)[:, None, None]
        on, gram = on | pick, gram - column @ column.mH / gain.clamp_min(TINY)
    return on


def _changed(on: Tensor, scores: Tensor, more: Tensor, fewer: Tensor) -> Tensor:
    """Switch on the row with the highest of the `scores` where `more` holds, and off the lowest where `fewer` does."""
    added = ~on & (scores == scores.masked_fill(on, -torch.inf).amax(-1, keepdim=True)) & more[:, None]
    dropped = on & (scores == scores.masked_fill(~on, torch.inf).amin(-1, keepdim=True)) & fewer[:, None]
    changed = (on | added) & ~dropped
    return torch.where(changed.any(-1, keepdim=True), changed, on)


def other_streams(Heq: Tensor, W: Tensor, noise: Tensor, senders: Sequence[int], antennas: Sequence[int]) -> Tensor:
    """A set near that of the precoder `W`: the same, or with a stream added, swapped or dropped.

    A weak stream is the likeliest to go. No transmitter gets more streams than it has antennas, and where one has more
    now, the set is a new one.

    Args:
        noise: complex Gaussian, `(N, rows)`. Zero asks for the best guess.
        senders: each stream's transmitter, and `antennas` those of each transmitter.
    """
    on, scores, guess = streams_on(W), noise.real, (noise == 0).all(-1)
    sender, room = (torch.tensor(x, device=W.device) for x in (senders, [antennas[each] for each in senders]))

    def within_room(on: Tensor, priority: Tensor) -> Tensor:
        places = priority.argsort(dim=-1, descending=True, stable=True).argsort(-1)
        ahead = on[:, None] & (places[:, None] < places[..., None]) & (sender[:, None] == sender)
        return on & (ahead.sum(-1) < room)

    chance = torch.special.ndtr(noise.imag[:, 0]).masked_fill(guess, 0)  # Uniform from 0 to 1.
    most, crowded = within_room(torch.ones_like(on), scores), (within_room(on, scores) != on).any(-1)
    more, is_full = (chance > _SAME) & (chance < _SWAP), on.sum(-1) >= most.sum(-1)
    strengths = scores + stream_shares(W).log().where(on, 0)
    near = _changed(on, strengths, more, (chance >= _SWAP) | ((chance > _ADD) & (on.all(-1) | ~is_full)))
    near = within_room(near, strengths.where(on, torch.inf))
    if len(antennas) == 1:  # Then zero forcing shows what a set is worth.
        afresh = crowded | guess
        return torch.where(afresh[:, None], greedy_streams(Heq, _BIAS * scores), near) if afresh.any() else near
    # Half of the new sets are as large as they can be, and the others have down to half as many streams.
    size = (most.sum(-1) * (1.5 - chance).clamp_max(1)).round()
    new = scores.where(most, -torch.inf).argsort(dim=-1, descending=True, stable=True).argsort(-1) < size[:, None]
    afresh = crowded | on.all(-1) | (torch.special.ndtr(noise.imag[:, -1]) < _AFRESH)
    return torch.where(afresh[:, None], new, near)
