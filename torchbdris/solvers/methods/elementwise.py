"""Zhang and Zhang's optimiser for a diagonal surface (IEEE JSAC 2020)."""

import torch
from torch import Tensor

from torchbdris.core.linalg import identity, left_divide, phase
from torchbdris.core.link import Link
from torchbdris.core.waterfilling import transmit_modes
from torchbdris.engine.design import Outcome
from torchbdris.solvers.ascent.alternation import alternate


def elementwise(link: Link, uniform: bool, *, tolerance: float = 1e-4, max_iterations: int = 200) -> Outcome:
    """Optimise the phases one element at a time.

    An iteration is one waterfilling and one sweep over the elements.
    """

    def improve(link: Link, rate: Tensor) -> Link:
        _, split, V = transmit_modes(link.equivalent(), uniform)
        return sweep(link, V * split.sqrt()[:, None])

    return alternate(link, improve, uniform, tolerance, max_iterations)


def sweep(link: Link, precoder: Tensor) -> Link:
    """Give each column of `Q` in turn its best phase: for `Heq = S + θ a bᵀ`, that of `aᴴ (I + SSᴴ)⁻¹ S b*`."""
    Heq = link.equivalent() @ precoder
    I = identity(Heq.mT)
    columns = link.At.flatten(1, 2).unsqueeze(-1).unbind(1)
    rows = (link.Bt.flatten(1, 2) @ precoder).unsqueeze(-2).unbind(1)
    phases = []
    for a, b in zip(columns, rows, strict=True):
        path = a * b
        S = Heq - path
        whitened = left_divide(torch.baddbmm(I, S, S.mH), torch.bmm(S, b.mH))
        phases.append(phase(torch.bmm(a.mH, whitened)))
        Heq = torch.addcmul(S, phases[-1], path)
    return link._replace(ports=link.ports * torch.cat(phases, 1).sqrt().view(*link.ports.shape[:3], 1))
