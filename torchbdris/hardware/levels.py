"""Tuning parts that have a few levels, by annealed sweeps.

A part changes `N = (I + jB)⁻¹`, and so `Heq`, by rank one. So all its levels are tried at once.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.linalg import identity, inverted, left_divide, select
from torchbdris.engine.progress import stepped
from torchbdris.hardware.network import Network, admittance
from torchbdris.hardware.wiring import Wiring
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import is_capacity

# A sweep works on this many elements at a time, and brings the whole of N up to date between them.
_WINDOW = 16


class _Window(NamedTuple):
    """Consecutive parts, the elements that they touch, and their wiring among those."""

    parts: slice
    elements: np.ndarray
    wiring: Wiring


def _windows(wiring: Wiring) -> Iterator[_Window]:
    start, count = 0, len(wiring.first)
    most = max(_WINDOW, 2 * int(np.bincount(wiring.second).max()))
    while start < count:
        end, touched = start, set[int]()
        while end < count and len(touched := touched | {wiring.first[end], wiring.second[end]}) <= most:
            end += 1
        elements, ends = np.unique([wiring.first[start:end], wiring.second[start:end]], return_inverse=True)
        first, second = ends.reshape(2, -1)
        yield _Window(slice(start, end), elements, Wiring(first, second, len(elements)))
        start = end


class _Judge:
    """The value in nats of `Heq + z a cᵀ` for each of `z` `(N, levels)`, up to a constant, at a fixed transmitter."""

    def __init__(self, network: Network, objective: Objective, Heq: Tensor) -> None:
        self.network, self._objective, self._Heq = network, objective, Heq

    def values(self, row: Tensor, z: Tensor) -> Tensor:
        a, c = self.network.sides(row)
        self._path = a.mT @ c
        trials = self._Heq[:, None] + z.view(*z.shape, *[1] * (self._Heq.ndim - 1)) * self._path[:, None]
        inputs = (x.repeat_interleave(z.shape[1], 0) for x in (self.network.X, *self.network.tensors))
        return self._objective.slopes(trials.flatten(0, 1), *inputs).value.view(z.shape)

    def take(self, z: Tensor) -> None:
        self._Heq = torch.addcmul(self._Heq, z.view(-1, *[1] * (self._Heq.ndim - 1)), self._path)


class _CapacityJudge(_Judge):
    """With the precoder absorbed into `Y`, and `K = (I + YYᴴ)⁻¹`, the determinant grows by a quadratic in `z`:

    |1 + z yᴴKa|² + |z|² aᴴKa (‖c‖² − yᴴKy),    y = Yc*.
    """

    def __init__(self, network: Network, objective: Objective, Heq: Tensor) -> None:
        # A little power on the streams that are off lets a sweep see them.
        W = objective.precoder(Heq, network.X)
        W = torch.linalg.cholesky_ex(0.98 * W @ W.mH + 0.02 / W.shape[1] * identity(W)).L
        Ft, Gh = network.sides(network.columns)
        super().__init__(network._replace(columns=torch.cat([Ft, Gh @ W], 2)), objective, Heq @ W)
        self._I = identity(Heq.mT)

    def values(self, row: Tensor, z: Tensor) -> Tensor:
        Y, nr = self._Heq, len(self._I)
        a, c = row[..., :nr].mT, row[..., nr:]
        self._path, conjugate = a * c, c.mH
        pair = torch.cat([a, torch.bmm(Y, conjugate)], 2)
        forms = torch.bmm(pair.mH, left_divide(torch.baddbmm(self._I, Y, Y.mH), pair))
        p = forms[:, 1, :1]
        square = forms[:, 0, :1] * (torch.bmm(c, conjugate)[:, 0] - forms[:, 1, 1:]) + p * p.conj()
        return (z * torch.addcmul(2 * p, z.conj(), square)).real.clamp_min(-1).log1p()


def rounded(network: Network, levels: Tensor) -> Network:
    """`levels` ascend."""
    angles = levels.atan()
    return network._replace(parts=levels[torch.bucketize(network.parts.atan(), (angles[1:] + angles[:-1]) / 2)])


def swept(
    network: Network, wiring: Wiring, objective: Objective, levels: Tensor, temperatures: Sequence[float]
) -> Network:
    """One sweep at each temperature, in which every part draws a level in proportion to `exp(value / T)`.

    `T` is in an element's share of the network's `unit`. All channels share the draws.
    """
    windows, rng = list(_windows(wiring)), np.random.default_rng(0)
    network = network._replace(parts=network.parts.clone())
    for temperature in temperatures:
        N = inverted(admittance(wiring.matrix(network.parts)))
        Heq = network.equivalent(N @ network.columns)
        if network.X.numel():
            value, _, E = objective.slopes(Heq, network.X, *network.tensors)
            X = network.X + E * (0.5 * network.size(objective) / network.unit).view(-1, *[1] * (E.ndim - 1))
            network = network._replace(X=select(objective.slopes(Heq, X, *network.tensors).value > value, X, network.X))
        judge = (_CapacityJudge if is_capacity(objective) else _Judge)(network, objective, Heq)
        before, heat = network.parts.clone(), temperature * network.unit[:, None] / wiring.elements
        for window in windows:
            noise = torch.from_numpy(rng.gumbel(size=(len(window.wiring.first), len(levels)))).to(levels.device)
            N = _sweep_window(N, network.parts[:, window.parts], window, judge, levels, noise, heat)
            stepped()
        if not temperature and torch.equal(before, network.parts):
            break
    return network


def _sweep_window(
    N: Tensor, parts: Tensor, window: _Window, judge: _Judge, levels: Tensor, noise: Tensor, heat: Tensor
) -> Tensor:
    """Sets `parts`, and returns `N` for them."""
    index, size = torch.from_numpy(window.elements).to(N.device), len(window.elements)
    rows = N.index_select(1, index)
    inner = rows.index_select(2, index)
    T = torch.cat([inner, rows @ judge.network.columns], 2)
    changes, picks = 1j * (levels - parts[..., None]), []
    for change, draws, m, n in zip(changes.unbind(1), noise, *map(np.ndarray.tolist, window.wiring[:2]), strict=True):
        row = T[:, m : m + 1].clone() if m == n else T[:, m : m + 1] - T[:, n : n + 1]
        own = row[..., m] if m == n else row[..., m] - row[..., n]
        z = -2 * change / (change * own).add_(1)
        picks.append(torch.addcmul(judge.values(row[..., size:], z), heat, draws).argmax(1, keepdim=True))
        taken = z.gather(1, picks[-1])
        judge.take(taken)
        T.addcmul_(row[..., :size].mT * taken[..., None], row, value=0.5)
    chosen = levels[torch.cat(picks, 1)]
    change = 1j * window.wiring.matrix(chosen - parts)
    parts.copy_(chosen)
    correction = left_divide(torch.baddbmm(identity(inner), change, inner), change)
    return N.baddbmm_(rows.mT, correction @ rows, alpha=-1)
