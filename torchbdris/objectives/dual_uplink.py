"""The variables in which a downlink of one transmitter is solved: the precoders of its dual uplink."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core import duality
from torchbdris.core.capacity import amplitude
from torchbdris.core.linalg import TINY, diagonal, energy, identity, inverse_root, normalised, reciprocal_root, select
from torchbdris.objectives.base import Draw, Gradients
from torchbdris.objectives.structure import Samples
from torchbdris.objectives.users import UserMasks

# From the streams' rates in nats and their users, the value and its derivative in those rates, unless that is 1.
Valued = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]


class DualUplink(NamedTuple):
    """The dual uplink of a downlink.

    `X` has one block for each user. Its rates are those of the downlink under the same total power.

    Attributes:
        order: for dirty-paper coding, the antennas in the order of encoding. Linear precoding has none.
        fair: whether each block is measured against its user's link. For equal rates, a weak user needs far more power.
    """

    masks: UserMasks
    order: list[int] | None
    samples: Samples
    fair: bool

    def _gains(self, Heq: Tensor) -> Tensor:
        """Return the gain of each row's user, `(N, Nr, 1)`."""
        gains = self.samples.pool((Heq.conj() * Heq).real.sum(-1)) @ self.masks.same
        return (gains + 1e-16 * gains.detach().amax(1, keepdim=True) + TINY**0.5)[..., None]

    def _precoders(self, Heq: Tensor, X: Tensor) -> Tensor:
        return X * self._gains(Heq).rsqrt() if self.fair else X

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        X = identity(Heq.mT) if draw is None else draw(Heq.shape[-2], Heq.shape[-2]) * self.masks.same
        return normalised(X).expand(Heq.shape[0], -1, -1)

    def _unit(self, Heq: Tensor, X: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
        """A sample that takes more of a pooled power is a louder channel at unit power: that, `X`, and the factor."""
        if not self.samples.pooled:
            return Heq, X, 1.0
        size = energy(X)
        factor = amplitude(size / self.samples.pool(size).clamp_min(TINY))
        return Heq * factor, normalised(X), factor

    def variables(self, Heq: Tensor, W: Tensor, heard: Tensor) -> Tensor:
        scaled, W, factor = self._unit(Heq, W)
        V = duality.dual_variables(scaled, W, self.masks.same, heard)
        X = select(energy(V) > 0.5, V, self.initial(Heq)) * factor
        if not self.fair:
            return X
        X = X * self._gains(Heq).sqrt()
        return X * reciprocal_root(self.samples.pool(energy(X)))[:, None, None]

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        Heq, X, factor = self._unit(Heq, self._precoders(Heq, X * self.masks.same))
        if self.order is None:
            W = duality.linear_precoder(Heq, normalised(X), self.masks.same, self.masks.single)
        else:
            W = duality.successive_precoder(Heq, normalised(X)[..., self.order])[..., _inverse(self.order)]
        return duality.unit_precoder(W) * factor

    def gradients(self, Heq: Tensor, X: Tensor, valued: Valued) -> Gradients:
        if not self.fair:
            return self._gradients(Heq, X, valued)
        gains, V = self._gains(Heq), self._precoders(Heq, X)
        value, D, E = self._gradients(Heq, V, valued)
        along = self.samples.pool((V.conj() * E).real.sum(-1)) @ self.masks.same
        return Gradients(value, D - Heq * (along[..., None] / gains), E * gains.rsqrt())

    def _gradients(self, Heq: Tensor, X: Tensor, valued: Valued) -> Gradients:
        masks, order = self.masks, None if self.order == sorted(self.order or ()) else self.order
        X = X * masks.same if X.requires_grad else X  # No step leaves the blocks, but a derivative would.
        scale = self.samples.pool(energy(X)).rsqrt().view(-1, 1, 1)
        V = X * scale
        ordered, members = (V, masks.members) if order is None else (V[..., order], masks.members[order])
        Y = torch.bmm(Heq.mH, ordered)
        rates, half = self._rates(Y)
        value, weights = valued(rates, members)
        DY = Y @ half.mH @ (half if weights is None else half * weights[..., None])
        E = torch.bmm(Heq, DY) if order is None else torch.bmm(Heq, DY)[..., _inverse(order)]
        along = self.samples.pool((V.conj() * E).real.sum((1, 2), keepdim=True))
        return Gradients(value, torch.bmm(ordered, DY.mH), torch.addcmul(E * masks.same, V, along, value=-1) * scale)

    def _rates(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Return each stream's rate, and the rows `hᵢ` for which its gradient is `Y hᵢᴴhᵢ`.

        With `I + YᴴY = LLᴴ` and `E` its inverse, a stream has `log Lᵢᵢ²` under dirty-paper coding, and a user has
        `−log det Eₖₖ` under linear precoding.
        """
        root, pivots = inverse_root(torch.baddbmm(identity(Y), Y.mH, Y))
        if self.order is not None:
            return 2 * pivots.log(), root
        E = torch.bmm(root.mH, root)
        if self.masks.single:
            errors = diagonal(E).real
            return -errors.log(), E * errors.rsqrt().unsqueeze(-1)
        whitening, pivots = inverse_root(E * self.masks.same)
        return -2 * pivots.log(), torch.bmm(whitening, E)


def _inverse(order: list[int]) -> list[int]:
    return [order.index(antenna) for antenna in range(len(order))]
