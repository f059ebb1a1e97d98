"""The paper's quadratic lower bound on the rate, and a geodesic step that raises it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.autodiff import possibly
from torchbdris.core.capacity import rate_gradient
from torchbdris.core.linalg import TINY
from torchbdris.core.link import Link
from torchbdris.core.manifold import LONGEST_STEP, ascent, geodesic
from torchbdris.core.trees import choose

_HALVINGS = 12


def _inner(X: Tensor, Y: Tensor) -> Tensor:
    return (X.conj() * Y).real.flatten(1).sum(1)


class Minoriser(NamedTuple):
    """A quadratic lower bound on the rate.

    At covariance `R`, the rate at `Ht + Δ` exceeds that at `Ht` by at least `2 Re tr(Dᴴ Δ) − tr(Δᴴ Ω Δ R)`.

    This is the paper's `J` less its value at `Ht`, a form in which no large terms cancel. `Ω` is its `R_t`.
    """

    Ht: Tensor
    R: Tensor
    D: Tensor
    Omega: Tensor

    @classmethod
    def at(cls, Ht: Tensor, R: Tensor) -> "Minoriser":
        D = rate_gradient(Ht, R)
        return cls(Ht, R, D, D @ Ht.mH)

    def value(self, Heq: Tensor) -> Tensor:
        change = Heq - self.Ht
        return _inner(2 * self.D - self.Omega @ change @ self.R, change)

    def best_step(self, link: Link) -> Tensor:
        """The gradient `S`, scaled to the peak of the bound's second-order expansion along its geodesic."""
        Z = link.sensitivity(self.D - self.Omega @ (link.equivalent() - self.Ht) @ self.R)
        S = ascent(Z)
        velocity = link.At.flatten(1, 2).mT @ (S.to(Z.dtype) @ link.Bt).flatten(1, 2)
        curvature = _inner(velocity, self.Omega @ velocity @ self.R) + _inner(Z.real, S @ S).abs()
        rise = _inner(S, S)
        cap = (rise + TINY).sqrt() / (LONGEST_STEP * math.sqrt(S.shape[1]))
        return S / torch.maximum(2 * curvature / (rise + TINY), cap).view(-1, 1, 1, 1)

    @torch.no_grad()
    def line_search(self, link: Link, S: Tensor, value: Tensor) -> tuple[Tensor, Link, Tensor]:
        """Halve `S` until the bound rises above `value`. Returns the fraction of `S` taken, the link and its bound."""
        taken = torch.zeros_like(value)
        searching = (S != 0).flatten(1).any(1)
        for halving in range(_HALVINGS):
            trial = link.rotated(geodesic(S * 0.5**halving))
            reached = self.value(trial.equivalent())
            found = searching & (reached > value)
            link = choose(found, trial, link)
            taken, value = torch.where(found, 0.5**halving, taken), torch.where(found, reached, value)
            searching = searching & ~found
            if not possibly(searching):
                break
        return taken, link, value
