"""Regularised zero forcing with the same power in every column, and the gradient of its rates."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbdris.core.duality import unit_columns
from torchbdris.core.linalg import TINY, diagonal, identity, inverted, left_divide, normalised


def precoder(Heq: Tensor, ridge: Tensor | float) -> Tensor:
    gram = Heq @ Heq.mH
    return normalised(unit_columns(left_divide(gram + ridge * identity(gram), Heq).mH))


def rates_and_gradient(Heq: Tensor, ridge: float) -> tuple[Tensor, Callable[[Tensor | None], Tensor]]:
    """Return the rates in nats of users with one antenna, and a function from their weights to their sum's gradient
    `D`.

    With `B = (Heq Heqᴴ + ridge I)⁻¹`, the rows of `V = B Heq` are the precoder's columns, conjugated and unscaled.
    """
    I = identity(Heq.mT)
    B = inverted(torch.baddbmm(I, Heq, Heq.mH, beta=ridge))
    V = torch.bmm(B, Heq)
    Y = torch.bmm(Heq, V.mH)
    norms = (V * V.conj()).real.sum(2).unsqueeze(1)
    reached, norms = norms > TINY, norms.clamp_min(TINY)
    powers = reached / (norms * reached.sum(2, keepdim=True).clamp_min(1))
    received, others = (Y * Y.conj()).real * powers, 1 - I.real
    interference = (received * others).sum(2, keepdim=True) + 1
    signal = diagonal(received).unsqueeze(2)

    def gradient(weights: Tensor | None) -> Tensor:
        by_received = (I.real - others * (signal / interference)) / (signal + interference)
        by_received = by_received if weights is None else by_received * weights.unsqueeze(-1)
        by_Y = Y * (by_received * powers)
        by_norms = (by_received * received).sum(1, keepdim=True) / norms
        U = torch.bmm(B, torch.baddbmm(V * by_norms.mT, by_Y.mH, Heq, beta=-1))
        half = torch.bmm(U, V.mH)
        return torch.baddbmm(torch.baddbmm(U, by_Y, V), half + half.mH, Heq, alpha=-1)

    return (signal / interference).log1p().squeeze(2), gradient
