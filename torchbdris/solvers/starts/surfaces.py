"""The first start of the iterative methods.

Each is the projection of a target `D`, the gradient expected at the end.
"""

import torch
from torch import Tensor

from torchbdris.core.linalg import diagonal, eigh, energy, identity, left_divide, normalised, phase, select, svd
from torchbdris.core.link import Link
from torchbdris.core.takagi import factorise, project
from torchbdris.core.tracing import possibly

# Far above rounding, and far below the terms that set the rate.
TIE_WEIGHT = 1e-6


def tie_break(link: Link) -> Tensor:
    """A sensitivity of unit size that reaches every direction the antennas see.

    Where a target leaves part of the surface free, this settles it by the channel, so that rounding and the order of
    the elements do not.
    """
    return normalised(link.At @ link.At.mT) + normalised(link.Bt @ link.Bt.mT)


def _singular_frames(link: Link) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The singular values and antenna-side singular vectors of `F`, then of `G`, strongest first."""
    (f, U), (g, V) = (eigh(-gram) for gram in link.grams())
    return f.neg().clamp_min(0).sqrt(), U, g.neg().clamp_min(0).sqrt(), V


def direct_target(link: Link) -> Tensor:
    """Fang and Mao's target, `H`. Where that link is blocked, the singular vectors of `F` and `G` paired in order."""
    blocked = energy(link.direct.flatten(1, -2)) == 0
    if not possibly(blocked):
        return link.direct
    with torch.no_grad():
        _, U, _, V = _singular_frames(link)
        streams = min(link.direct.shape[-2:])
        pairs = U[..., :streams] @ V[..., :streams].mH
    return select(blocked, pairs, link.direct)


def low_complexity_start(link: Link) -> Link:
    """The surface that maximises `Re tr(Hᴴ F Θ Gᴴ)`, block by block."""
    X = normalised(link.sensitivity(direct_target(link))).conj()
    with torch.no_grad():
        Q, values = factorise((X + X.mT).detach())
        free = (Q * (values < 1e-12)[..., None, :]) @ Q.mH
        ties = free @ tie_break(link).conj() @ free.mT
    return link.rotated(link.groups.each(project, X + TIE_WEIGHT * ties))


def _relaxed_target(link: Link) -> Tensor:
    """Return the gradient at an estimate of the best surface without the symmetry constraint.

    In the singular bases of `F` and `G`, such a surface gives `H + diag(f) T diag(g)` with `T` unitary. At high SNR the
    best `T` is the polar factor of the whitened `H`; at low SNR it pairs the modes in order. This blends the two,
    with weights chosen on simulated channels.
    """
    f, U, g, V = _singular_frames(link)
    nr, nt = link.direct.shape[1:]
    H = U.mH @ link.direct @ V
    products = f.unsqueeze(2) * g.unsqueeze(1)
    paired = diagonal(products).square()
    # Each mode's received power plus noise, times Nt, at an even split of the power.
    powers = torch.view_as_real(H).square().sum(-1)
    diagonal(powers).add_(paired + nt)
    whitening = (powers.sum(2, keepdim=True) * powers.sum(1, keepdim=True)).clamp_min(nt**2).rsqrt()
    X = H * (products * whitening)
    # Pairing pays where the modes' shares of noise differ, and where they are large.
    noisy = diagonal(whitening) * nt
    mean = noisy.mean(1, keepdim=True)
    pairing = torch.addcmul((noisy - mean).square() / mean, mean, mean, value=0.5) * paired * diagonal(whitening)
    diagonal(X).add_(phase(diagonal(X)) * pairing)
    # On real channels a real surface stays real, and is often a saddle. Uneven phases break that symmetry.
    complex_valued = link.direct.imag.any((1, 2), keepdim=True)
    if not complex_valued.all():
        phases = torch.arange(nr * nt, dtype=f.dtype, device=f.device).view(nr, nt).square().sin()
        X = X * torch.exp(0.5j * phases * ~complex_valued)
    left, _, right = svd(X)
    streams = min(nr, nt)
    Heq = torch.addcmul(H, products, torch.bmm(left.narrow(2, 0, streams), right.narrow(1, 0, streams)))
    # The gradient at a low, even power, which favours the strong streams as waterfilling does.
    D = left_divide(torch.baddbmm(identity(U), Heq, Heq.mH, beta=2 * nt), Heq)
    return torch.bmm(torch.bmm(U, D), V.mH)


def relaxed_start(link: Link) -> Link:
    """Return the link at the relaxed start.

    That is for one channel, so a shared surface takes the low-complexity start.
    """
    return low_complexity_start(link) if link.shared else link.aligned_to(_relaxed_target(link))


STARTS = {"relaxed": relaxed_start, "low_complexity": low_complexity_start}


def named_start(link: Link, name: str, seed: int) -> Link:
    if name == "random":
        return link.random((seed, 0))
    if link.linear:
        return STARTS[name](link)
    decoupled, outward = link.decoupled()
    return link.rotated(outward(STARTS[name](decoupled).Q))
