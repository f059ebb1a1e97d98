"""Tabu search: each step changes the one element that does best, even at a loss, and leaves it alone for a while."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.linalg import TINY, energy, select
from torchbdris.core.states import merits
from torchbdris.engine.progress import stepped
from torchbdris.objectives.base import Gradients
from torchbdris.solvers.discrete.elements import Elements, Paths

# Chosen on simulated channels: how many changes a step tries exactly, and for how many steps an element then rests.
_TRIALS, _TENURE = 4, (3, 10)


class Transmitter(NamedTuple):
    """The objective's variables, which follow the surface by gradient steps of an adaptive `length`."""

    X: Tensor
    length: Tensor

    @classmethod
    def at(cls, X: Tensor) -> "Transmitter":
        return cls(X, X.real.new_full((len(X),), 0.5))

    def stepped(self, elements: Elements, Heq: Tensor, gradients: Gradients) -> "Transmitter":
        if not self.X.numel():
            return self
        flat, (value, D, E) = elements.links(Heq)[0], gradients
        unit = (D.conj() * flat).real.flatten(1).sum(1).abs().clamp_min(TINY)
        size = self.length * energy(elements.objective.moving(flat, self.X)) / unit
        X = self.X + E * size.view(-1, *[1] * (E.ndim - 1))
        better = elements.gradients(Heq, X).value > value
        return Transmitter(select(better, X, self.X), (self.length * torch.where(better, 1.5, 0.4)).clamp(1e-4, 1e2))


def predicted_gains(paths: Paths, g: Tensor, curvature: Tensor, states: Tensor, index: Tensor) -> Tensor:
    """Return `2 Re(g Δ) − curvature ‖path‖² |Δ|²` for each change `Δ` to another state, `(N, n, M, L)`."""
    weight = curvature[..., None] * energy(paths.paths)
    gains = merits(states, g + weight * states[index].conj(), weight)
    return (gains - gains.gather(3, index[..., None])).scatter_(3, index[..., None], -torch.inf)


def tabu_search(
    elements: Elements, states: Tensor, index: Tensor, X: Tensor, steps: int, seed: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Search from the states `index` `(N, n, M)`, and return the best states with their variables and their value.

    A quadratic model picks the changes that are tried. Its curvature is fitted to the trials of the step before.
    """
    count, surfaces, size = index.shape
    rng, trials = np.random.default_rng(seed), min(_TRIALS, size)
    paths, transmitter = elements.at(states[index]), Transmitter.at(X)
    gradients = elements.gradients(paths.Heq, X)
    best = (index.flatten(0, 1), X, gradients.value.nan_to_num(-torch.inf))
    free, curvature = torch.zeros_like(index), gradients.value.new_zeros(count, surfaces)
    first = trials * torch.arange(count * surfaces, device=index.device)
    for step in range(steps if len(states) > 1 else 0):
        g = paths.gradient(gradients.D)
        gains, others = predicted_gains(paths, g, curvature, states, index).max(3)
        gains, chosen = gains.masked_fill(free > step, -torch.inf).topk(trials, sorted=False)
        targets = others.gather(2, chosen)
        changes = states[targets] - states[index.gather(2, chosen)]
        tried = elements.gradients(paths.changed(chosen, changes), transmitter.X.repeat_interleave(trials, 0))
        values = tried.value.view(chosen.shape).nan_to_num(-torch.inf)
        missed = gradients.value.view(count, surfaces, 1) + 2 * (g.gather(2, chosen) * changes).real - values
        squares = energy(paths.paths).take_along_dim(chosen, 2) * changes.abs().square()
        curvature = (missed.sum(2) / squares.sum(2)).nan_to_num(0, 0, 0)
        pick = values.masked_fill(gains.isneginf(), -torch.inf).argmax(2, keepdim=True)
        element, gradients = chosen.gather(2, pick), trees.take(tried, first + pick.flatten())
        index = index.scatter(2, element, targets.gather(2, pick))
        free.scatter_(2, element, step + 1 + min(int(rng.integers(*_TENURE)), size // 3))
        best = trees.choose(gradients.value > best[2], (index.flatten(0, 1), transmitter.X, gradients.value), best)
        paths = elements.at(states[index])
        transmitter = transmitter.stepped(elements, paths.Heq, gradients)
        stepped()
    return best[0].view_as(index), best[1], best[2].view(count, surfaces)
