"""The maps between a downlink precoder and the variables `V` of its dual uplink, in which the channel is `X = Heqᴴ V`.

Both directions keep the total power and lose no rate. `same` marks the pairs of streams that have one user, and
`hears[i, j]` whether stream i suffers stream j in the direction that is given.
"""

import torch
from torch import Tensor

from torchbdris.core.linalg import (
    TINY,
    diagonal,
    eigh,
    energy,
    identity,
    inverse_root,
    left_divide,
    normalised,
    reciprocal_root,
    select,
)


def unit_columns(X: Tensor) -> Tensor:
    return X * reciprocal_root((X.conj() * X).real.sum(-2, keepdim=True))


def unit_precoder(W: Tensor) -> Tensor:
    """A precoder of unit norm, from one of unit norm or zero. Where nobody can be reached, any precoder will do."""
    return select(energy(W) > 0.5, W, normalised(torch.ones_like(W)))


def _decoupling(E: Tensor, same: Tensor) -> Tensor:
    """The block-diagonal unitary matrix that diagonalises each user's block of an error covariance `0 < E ≤ I`."""
    # Shifting the blocks apart keeps their eigenvectors in their own blocks.
    first = same.argmax(0)
    values, U = eigh(E.detach() * same + torch.diag_embed(2 * first))
    if E.requires_grad:
        # Where two errors are equal, any turn between them will do.
        gaps = values[..., None, :] - values[..., :, None]
        U = U + U @ (U.mH @ ((E - E.detach()) * same) @ U * torch.where(gaps.abs() > 1e-9, 1 / gaps, 0))
    # A real first entry makes each column a function of E.
    leading = U.gather(-2, first.expand(*U.shape[:-2], 1, -1))
    return U * same * torch.where(leading.abs() > 1e-12, leading, 1).sgn().conj()


def _reversed(receivers: Tensor, X: Tensor, V: Tensor, hears: Tensor) -> Tensor:
    """The `receivers` as transmitters, with the powers that give each stream the same SINR in the other direction."""
    T = unit_columns(receivers)
    coupling = T.mH @ X
    C = (coupling.conj() * coupling).real * hears
    powers = left_divide(torch.diag_embed(C.sum(-1) + 1) - C.mT, (V.conj() * V).real.sum(-2)[..., None])
    return normalised(T * powers.mT.clamp_min(TINY).sqrt())


def linear_precoder(Heq: Tensor, V: Tensor, same: Tensor, single: bool) -> Tensor:
    X = Heq.mH @ V
    root, _ = inverse_root(X.mH @ X + identity(X))
    E = root.mH @ root
    turn = identity(X) if single else _decoupling(E, same)
    return _reversed(X @ E @ turn, X @ turn, V @ turn, 1 - identity(same))


def successive_precoder(Heq: Tensor, V: Tensor) -> Tensor:
    """Return the precoder for dirty-paper coding in which stream i suffers the later streams alone."""
    X = Heq.mH @ V
    root, _ = inverse_root(X.mH @ X + identity(X))
    return _reversed(X @ root.mH, X, V, torch.ones_like(X.real[0, :1]).expand(X.shape[-1], -1).tril(-1))


def dual_variables(Heq: Tensor, W: Tensor, same: Tensor, heard: Tensor) -> Tensor:
    """Return the variables of the dual uplink for a precoder. User i's antennas receive stream j if `heard[i, j]`."""
    Y = Heq @ W
    received = (Y * heard) @ (Y * heard).mH * same
    receivers = left_divide(received + identity(received), Y * same)
    turn = _decoupling(identity(Y) - (Y * same).mH @ receivers, same)
    return _reversed(receivers @ turn, Y @ turn, W @ turn, heard - torch.diag_embed(diagonal(heard)))
