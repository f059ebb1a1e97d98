"""Waves that go from element to element, through mutual coupling or through the links between several surfaces.

With `S` the matrix that holds both, a surface acts as `K = (I − ΘS)⁻¹ Θ`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.core.decompositions import polar, qr
from torchbdris.core.linalg import identity, inverse_root, inverted, left_divide, newton_schulz
from torchbdris.core.surface import block_diagonal, low_rank, product, scatter, scatter_blocks


class Coupling(NamedTuple):
    """The coupling matrix `S`, and what is known of it.

    Attributes:
        symmetric: whether it is so near its symmetric part that a design may take that.
        bounces: if it holds one-way links alone, how many of them a wave can take in a row. Otherwise 0.

    Example:
        >>> tb.extending.Coupling(0.1 * torch.eye(8)).bounces
        0
    """

    S: Tensor
    symmetric: bool = True
    bounces: int = 0


def symmetric_part(S: Tensor) -> Tensor:
    return (S + S.mT) / 2


def outgoing(blocks: Tensor, S: Tensor, columns: Tensor) -> Tensor:
    """Return `K columns`, for the diagonal `blocks` of `Θ`."""
    return _divided(identity(S) - scatter_blocks(blocks, S), scatter_blocks(blocks, columns))


def outgoing_from_factor(V: Tensor, core: Tensor | None, S: Tensor, columns: Tensor) -> Tensor:
    """Return `K columns` for one group of low rank, `Θ = I + LRᵀ`, by Woodbury's identity around `I − S`."""
    L, R = (each.squeeze(-3) for each in low_rank(V, core))
    N = inverted(identity(S) - S)
    unloaded, U, back = product(N, scatter(V, columns, core)), product(N, L), product(R.mT, S)
    return unloaded + product(U, _divided(identity(U) - product(back, U), product(back, unloaded)))


def _divided(A: Tensor, B: Tensor) -> Tensor:
    """Return `A⁻¹B`, with one factorisation for all the `B` that share an `A`."""
    if A.shape[:-2] != B.shape[:-2]:
        return product(inverted(A), B)
    return left_divide(A, B)


class Decoupling(NamedTuple):
    """The change of variables that turns a coupled, fully connected surface into an uncoupled one.

    As `Θ` runs over all the unitary matrices, `K = RRᴴSᴴ + R Θ̄ R'` does so with another one, `Θ̄`.

    Here `RRᴴ = (I − SᴴS)⁻¹` and `R'ᴴR' = (I − SSᴴ)⁻¹`. The same holds for all the passive matrices, and if `S` is
    symmetric, so that `R' = Rᵀ`, for the symmetric ones. Triangular roots have a derivative also at `S = 0`.
    """

    S: Tensor
    left: Tensor
    right: Tensor

    @classmethod
    def of(cls, S: Tensor, symmetric: bool = True) -> "Decoupling":
        left = inverse_root(identity(S) - S.mH @ S)[0].mH
        return cls(S, left, left.mT if symmetric else cls.of(S.mT).right)

    def links(self, H: Tensor, F: Tensor, G: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The uncoupled link that `Θ̄` sees."""
        F = product(F, self.left)
        return H + F @ product(G, self.S @ self.left).mH, F, product(G, self.right.mH)

    def inward(self, theta: Tensor) -> Tensor:
        """Return `Θ̄` for `Θ`."""
        K = outgoing(theta.unsqueeze(-3), self.S, identity(theta).expand_as(theta))
        return product(product(inverted(self.left), K - self.left @ (self.S @ self.left).mH), inverted(self.right))

    def outward(self, V: Tensor, core: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Return the factor and the core of `Θ`, from those of `Θ̄`. `S` is symmetric.

        Where `Θ̄` takes `x` to `y`, `Θ` takes `R*(x + C*y)` to `R(y + Cx)`, with `C = RᴴSᴴR⁻ᵀ`. For `x = V*` and
        `y = V` the two are conjugates, so the second has a real Gram matrix, and any real basis of it is a factor.
        """
        R, mirror = self.left, self.left @ (self.S @ self.left).mH @ inverted(self.right)
        if core is None:
            waves = product(R, V) + product(mirror, V.conj())
            # Householder's method, since the Gram matrix of a strongly coupled surface loses too many digits.
            V = torch.complex(*qr(torch.cat([waves.real, waves.imag], -2))[0].chunk(2, -2))
            # Rounding leaves that matrix an imaginary part, which a resonance would turn into gain.
            return newton_schulz(V), None
        y = V @ core
        leaving = product(R, y) + product(mirror, V.conj())
        arriving = (product(R, V) + product(mirror, y.conj())).conj()
        basis = qr(torch.cat([leaving, arriving.conj()], -1).detach())[0]
        arriving, triangle = qr(basis.mT @ arriving)
        leaving = torch.linalg.solve_triangular(triangle, basis.mH @ leaving, upper=True, left=False)
        return basis, polar((leaving @ arriving.mH).detach())


class UnloadedLink(NamedTuple):
    """A link before any surface, for K channels that share one, or K = 1.

    Attributes:
        direct: `H`, as in a `Link`.
        columns: `[Fᵀ | Gᴴ]`, `(N, K, M, Nr + Nt)`.
        S: `(N or 1, K or 1, M, M)`, or `None`. It and the rest are the fields of a `Coupling`.

    Example:
        >>> link = tb.extending.UnloadedLink(torch.zeros(1, 2, 3), torch.ones(1, 1, 8, 5))
        >>> [side.shape for side in link.sides()]
        [torch.Size([1, 1, 8, 2]), torch.Size([1, 1, 8, 3])]
    """

    direct: Tensor
    columns: Tensor
    S: Any = None
    symmetric: bool = True
    bounces: int = 0

    def sides(self) -> tuple[Tensor, ...]:
        """Return `Fᵀ` and `Gᴴ`."""
        return self.columns.tensor_split([self.direct.shape[-2]], -1)

    def plus(self, outgoing: Tensor) -> Tensor:
        """Return `H + F outgoing`, for the waves that leave the elements."""
        return self.direct + (self.sides()[0].mT @ outgoing).view_as(self.direct)

    def for_design(self) -> "UnloadedLink":
        """Return the link with one `S` for each channel, which is exactly symmetric if it is nearly so."""
        if self.S is None:
            return self
        S = symmetric_part(self.S) if self.symmetric else self.S
        return self._replace(S=S.expand(len(self.direct), -1, -1, -1))

    def outgoing(self, blocks: Tensor, columns: Tensor) -> Tensor:
        """Return `K columns`, for the `blocks` `(N, groups, k, k)` of any surface and `columns` `(N, K, M, n)`."""
        if not self.bounces:
            return outgoing(blocks[:, None], self.S, columns)
        # (ΘS)ⁿ is zero beyond the last bounce, so the inverse is a short sum.
        waves = scatter_blocks(blocks[:, None], columns)
        for _ in range(self.bounces):
            waves = scatter_blocks(blocks[:, None], columns + product(self.S, waves))
        return waves

    def around(self, blocks: Tensor, symmetric: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return `H − FKSKGᴴ`, `(FK)ᵀ` and `KGᴴ` at the `blocks` of a unitary surface, for which `K = (Θᴴ − S)⁻¹`."""
        Ft, Gh = self.sides()
        if self.bounces:
            # Kᵀ is the K of Θᵀ and Sᵀ.
            left, right = self._replace(S=self.S.mT).outgoing(blocks.mT, Ft), self.outgoing(blocks, Gh)
        else:
            A = block_diagonal(blocks.mH)[:, None] - self.S
            if symmetric and self.symmetric:
                left, right = for_each_sample(left_divide, A, self.columns).tensor_split([Ft.shape[-1]], -1)
            else:
                left, right = for_each_sample(left_divide, A.mT, Ft), for_each_sample(left_divide, A, Gh)
        return self.direct - (left.mT @ product(self.S, right)).view_as(self.direct), left, right


def for_each_sample(solve: Callable[[Tensor, Tensor], Tensor], system: Tensor, columns: Tensor) -> Tensor:
    """Return `solve(system, columns)` for columns `(N, K, M, n)`.

    A `system` that all K share gets them side by side.
    """
    if system.shape[1] == columns.shape[1]:
        return solve(system, columns)
    solved = solve(system, columns.transpose(1, 2).flatten(2)[:, None])
    return solved[:, 0].unflatten(2, (columns.shape[1], -1)).transpose(1, 2)
