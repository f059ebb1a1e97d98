"""Tuning parts that have a few levels, by annealed sweeps.

A part changes the inverse of the nodal matrix, and so `Heq`, by rank one. So all its levels are tried at once.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.linalg import identity, left_divide, select
from torchbdris.engine.progress import stepped
from torchbdris.hardware.network import Network
from torchbdris.hardware.windows import Window, walk, windows
from torchbdris.objectives.choice import is_capacity


class _Evaluator:
    """The value in nats `(N, levels)` of `Heq + z a cᵀ`, up to a constant, at a fixed transmitter.

    The K channels that share a circuit follow each other on the first axis of `z` `(N K, levels)` and of the rest.
    """

    def __init__(self, network: Network, Heq: Tensor) -> None:
        self.network, self._Heq = network, Heq.flatten(0, -3)

    def values(self, row: Tensor, z: Tensor) -> Tensor:
        network, levels = self.network, z.shape[1]
        a, c = network.sides(row)
        self._path = a.mT @ c
        trials = torch.addcmul(self._Heq[:, None], z[..., None, None], self._path[:, None])
        trials = trials.unflatten(0, (len(network.X), -1)).transpose(1, 2).reshape(-1, *network.direct.shape[1:])
        inputs = (x.repeat_interleave(levels, 0) for x in (network.X, *network.tensors))
        return network.objective.gradients(trials, *inputs).value.view(-1, levels)

    def take(self, z: Tensor) -> None:
        self._Heq = torch.addcmul(self._Heq, z[..., None], self._path)


class _CapacityEvaluator(_Evaluator):
    """The change in the capacity when one component changes.

    With the precoder absorbed into `Y`, and `K = (I + YYᴴ)⁻¹`, the determinant grows by a quadratic in `z`:

    |1 + z yᴴKa|² + |z|² aᴴKa (‖c‖² − yᴴKy),    y = Yc*.
    """

    def __init__(self, network: Network, Heq: Tensor) -> None:
        # A little power on the streams that are off lets a sweep see them.
        W = network.objective.precoder(Heq, network.X)
        W = torch.linalg.cholesky_ex(0.98 * W @ W.mH + 0.02 / W.shape[1] * identity(W)).L
        Ft, Gh = network.sides(network.columns)
        super().__init__(network._replace(columns=torch.cat([Ft, Gh @ W[:, None]], 3)), Heq @ W)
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
    """Round each component to the nearest of the ascending `levels`."""
    angles = network.kind.angles(levels)
    nearest = torch.bucketize(network.kind.angles(network.parts), (angles[1:] + angles[:-1]) / 2)
    return network._replace(parts=levels[nearest])


def swept(network: Network, levels: Tensor, temperatures: Sequence[float]) -> Network:
    """Make one sweep at each temperature, in which every part draws a level in proportion to `exp(value / T)`.

    `T` is in an element's share of the network's `unit`. All channels share the draws.
    """
    path, rng, objective = windows(network), np.random.default_rng(0), network.objective
    network = network._replace(parts=network.parts.clone())
    for temperature in temperatures:
        Heq = network.equivalent()
        if network.X.numel():
            value, _, E = objective.gradients(Heq, network.X, *network.tensors)
            X = network.X + E * (0.5 * network.size() / network.unit).view(-1, *[1] * (E.ndim - 1))
            network = network._replace(
                X=select(objective.gradients(Heq, X, *network.tensors).value > value, X, network.X)
            )
        evaluator = (_CapacityEvaluator if is_capacity(objective) else _Evaluator)(network, Heq)
        before, heat = network.parts.clone(), temperature * network.unit[:, None] / network.wiring.elements
        for window, T in walk(evaluator.network, path):
            noise = torch.from_numpy(rng.gumbel(size=(len(window.wiring), len(levels)))).to(levels.device)
            network.parts[:, window.parts] = levels[_picks(T, window, evaluator, levels, heat * noise[:, None])]
            stepped()
        if not temperature and torch.equal(before, network.parts):
            break
    return network


def _picks(T: Tensor, window: Window, evaluator: _Evaluator, levels: Tensor, noise: Tensor) -> Tensor:
    """The level of each part of a window. `T` is `[N | N columns]` there, and follows each change."""
    network, size, picks = evaluator.network, len(window.elements), []
    samples = network.columns.shape[1]
    offered, current = (
        network.kind.admittances(values, network.frequencies).expand(-1, samples, -1).flatten(0, 1)
        for values in (levels.expand(len(network.X), -1), network.parts[:, window.parts])
    )
    ends = window.wiring.first.tolist(), window.wiring.second.tolist()
    for y, draws, m, n in zip(current.split(1, 1), noise, *ends, strict=True):
        row = T[:, m : m + 1].clone() if m == n else T[:, m : m + 1] - T[:, n : n + 1]
        own, change = row[..., m] if m == n else row[..., m] - row[..., n], offered - y
        z = -2 * change / (change * own).add_(1)
        picks.append((evaluator.values(row[..., size:], z) + draws).argmax(1, keepdim=True))
        taken = z.gather(1, picks[-1] if samples == 1 else picks[-1].repeat_interleave(samples, 0))
        evaluator.take(taken)
        T.addcmul_(row[..., :size].mT * taken[..., None], row, value=0.5)
    return torch.cat(picks, 1)
