"""What one element of a diagonal surface does to the link. Its change is of rank one, so many can be tried at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.coupling import UnloadedLink
from torchbdris.core.linalg import identity
from torchbdris.objectives.base import Gradients
from torchbdris.objectives.formulations import Formulation

# The entries of the trial links that one call of an objective gets.
_MOST_ENTRIES = 2**18


class Paths(NamedTuple):
    """What each element adds to the link.

    For n surfaces in each of N channels: a change `Δ` of element m adds `Δ / (1 − Δ loopsₘ)` times `pathsₘ`.

    Attributes:
        Heq: `(N, n, K, Nr Nt)`, for the K channels that share a surface, or K = 1.
        paths: `(N, n or 1, M, K, Nr Nt)`.
        loops: what comes back to an element of its own wave, `(N, n, M, K or 1, 1)`, if any does.
    """

    Heq: Tensor
    paths: Tensor
    loops: Tensor | None

    def gradient(self, D: Tensor) -> Tensor:
        """Return `g` `(N, n, M)`, for which a value with the gradient `D` changes by `2 Re(g Δ)`."""
        D, paths = D.reshape(self.Heq.shape).flatten(2).conj(), self.paths.flatten(3)
        return D @ paths[:, 0].mT if paths.shape[1] == 1 else (paths @ D[..., None])[..., 0]

    def changed(self, elements: Tensor, changes: Tensor) -> Tensor:
        """Return `Heq` after each of c single `changes` `(N, n, c)` of those `elements`, `(N, n, c, K, Nr Nt)`."""
        index, z = elements[..., None, None], changes[..., None, None]
        if self.loops is not None:
            z = z / (1 - z * self.loops.take_along_dim(index, 2))
        return torch.addcmul(self.Heq.unsqueeze(2), z, self.paths.take_along_dim(index, 2))


class Elements:
    """N channels, each with several diagonal surfaces `(N, n, M)`."""

    def __init__(self, unloaded: UnloadedLink, objective: Formulation, tensors: tuple[Tensor, ...]) -> None:
        self._bare, self.objective, self._tensors = unloaded, objective, tensors
        self._direct = unloaded.direct.reshape(len(unloaded.direct), 1, unloaded.columns.shape[1], -1)
        self._paths = _outer(*unloaded.sides())[:, None] if unloaded.S is None else None

    def at(self, theta: Tensor) -> Paths:
        if self._paths is not None:
            reflected = theta @ self._paths[:, 0].flatten(2)
            return Paths(self._direct + reflected.view(*theta.shape[:2], *self._direct.shape[2:]), self._paths, None)
        # With K = (I − ΘS)⁻¹Θ, the link changes by F (I + KS) dΘ (I + SK) Gᴴ.
        count, surfaces = theta.shape[:2]
        unloaded = trees.each(lambda x: x.repeat_interleave(surfaces, 0), self._bare)
        (Ft, Gh), S, dense = unloaded.sides(), unloaded.S, torch.diag_embed(theta.flatten(0, 1))
        K = unloaded.outgoing(dense, identity(S).expand_as(S))
        sent = K @ Gh
        paths = _outer(Ft + S.mT @ (K.mT @ Ft), Gh + S @ sent).unflatten(0, (count, surfaces))
        loops = (S.diagonal(dim1=-2, dim2=-1) + ((S @ K) * S.mT).sum(-1)).mT[..., None].unflatten(0, (count, surfaces))
        return Paths(unloaded.plus(sent).reshape(count, surfaces, *self._direct.shape[2:]), paths, loops)

    def links(self, Heq: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Return `Heq` `(N, ..., K, Nr Nt)` along one batch axis, as an objective takes it, and that objective's
        tensors.
        """
        flat = Heq.reshape(-1, *self._bare.direct.shape[1:])
        return flat, tuple(x.repeat_interleave(len(flat) // len(Heq), 0) for x in self._tensors)

    def gradients(self, Heq: Tensor, X: Tensor) -> Gradients:
        """Return the gradients for variables `X` along that one axis."""
        flat, tensors = self.links(Heq)
        return self.objective.gradients(flat, X, *tensors)

    def values(self, paths: Paths, elements: Tensor, changes: Tensor, X: Tensor, exact: bool) -> Tensor:
        """Return the values in nats after each single change, `(N, n, c)`.

        `exact` asks for the true value in place of a smooth one.
        """
        size, values = max(1, _MOST_ENTRIES // paths.Heq.numel()), []
        for some, change in zip(elements.split(size, 2), changes.split(size, 2), strict=True):
            flat, tensors = self.links(paths.changed(some, change))
            arguments = (flat, X.repeat_interleave(some.shape[2], 0), *tensors)
            value = self.objective.nats(*arguments) if exact else self.objective.gradients(*arguments).value
            values.append(value.view(some.shape))
        return torch.cat(values, 2).nan_to_num(-torch.inf)


def _outer(Ft: Tensor, Gh: Tensor) -> Tensor:
    """Return each element's own link `(N, M, K, Nr Nt)`, from the rows `(N, K, M, ·)`."""
    return (Ft[..., None] * Gh[..., None, :]).flatten(3).transpose(1, 2).contiguous()
