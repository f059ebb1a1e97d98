"""A batch of channels in the reduced space, seen through the current surface. Every method works on this type."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core.linalg import identity
from torchbdris.core.manifold import ascent, cayley


class Link(NamedTuple):
    """`Heq = H + A Bᵀ`, with `A = FQ` and `B = G*Q`, where `Q` has one unitary r×r block per group.

    Attributes:
        direct: `H`, `(N, Nr, Nt)`.
        ports: `[Aᵀ | Bᵀ | Qᵀ]`, `(N, groups, r, Nr + Nt + r)`. A step multiplies all three by the same factor.
    """

    direct: Tensor
    ports: Tensor

    @classmethod
    def at_identity(cls, H: Tensor, At: Tensor, Bt: Tensor) -> "Link":
        """The link with `Q = I`, from `Aᵀ` `(N, groups, r, Nr)` and `Bᵀ` `(N, groups, r, Nt)`."""
        return cls(H, torch.cat([At, Bt, identity(At.mT).expand(*At.shape[:-1], -1)], -1))

    @property
    def At(self) -> Tensor:
        return self.ports.narrow(-1, 0, self.direct.shape[1])

    @property
    def Bt(self) -> Tensor:
        return self.ports.narrow(-1, self.direct.shape[1], self.direct.shape[2])

    @property
    def Q(self) -> Tensor:
        return self.ports[..., -self.ports.shape[2] :].mT

    def equivalent(self) -> Tensor:
        _, nr, nt = self.direct.shape
        At, Bt, _ = self.ports.flatten(1, 2).split_with_sizes((nr, nt, self.ports.shape[2]), 2)
        return torch.baddbmm(self.direct, At.mT, Bt)

    def grams(self) -> tuple[Tensor, Tensor]:
        """`FFᴴ` and `GGᴴ`, which no step changes."""
        At, Bt = self.At.flatten(1, 2), self.Bt.flatten(1, 2)
        return torch.bmm(At.mT, At.conj()), torch.bmm(Bt.mH, Bt)

    def sensitivity(self, D: Tensor) -> Tensor:
        """The diagonal blocks of `Z = Bᵀ Dᴴ A`, for which `tr(Dᴴ A X Bᵀ) = tr(Z X)`."""
        At = self.At
        return torch.bmm(self.Bt.flatten(1, 2), D.mH).view(At.shape) @ At.mT

    def gradient(self, D: Tensor) -> Tensor:
        """The gradient in `S` of a function of `Heq` whose slope is `D`, `(N, groups, r, r)`."""
        return ascent(self.sensitivity(D))

    def turned(self, U: Tensor) -> "Link":
        """The link at `Q ← QU`."""
        return Link(self.direct, U.mT @ self.ports)

    def stepped(self, S: Tensor) -> "Link":
        """The link after a Cayley step along `S`."""
        return Link(self.direct, cayley(S, self.ports))
