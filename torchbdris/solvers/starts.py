"""Where a search begins: the first surface of an iterative method or of a model, and a smaller link to search on.

Each first surface is the projection of a target `D`, the gradient that is expected at the end.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchbdris.core.autodiff import possibly
from torchbdris.core.decompositions import eigh, pseudo_inverse, quick_svd, svd
from torchbdris.core.devices import surely
from torchbdris.core.linalg import diagonal, energy, identity, left_divide, normalised, phase, select
from torchbdris.core.link import Link, NonreciprocalLink, TappedLink
from torchbdris.core.seeding import gaussian
from torchbdris.core.takagi import factorise, project, project_quickly
from torchbdris.solvers.state import State

T = TypeVar("T")

# The share of a channel's energy below which a direction is left out.
_NEGLIGIBLE = 1e-12
# Far above rounding, and far below the terms that set the rate.
TIE_WEIGHT = 1e-6


def tie_break(link: Link) -> Tensor:
    """A sensitivity of unit size that reaches every direction the antennas see.

    Where a target leaves part of the surface free, this settles it by the channel, so that rounding and the order of
    the elements do not.
    """
    return normalised(link.At @ link.At.mT) + normalised(link.Bt @ link.Bt.mT)


def singular_frames(link: Link) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The singular values and antenna-side singular vectors of `F`, then of `G`, strongest first."""
    (f, U), (g, V) = (eigh(-gram) for gram in link.grams())
    return f.neg().clamp_min(0).sqrt(), U, g.neg().clamp_min(0).sqrt(), V


def direct_target(link: Link) -> Tensor:
    """Fang and Mao's target, `H`. Where that link is blocked, the singular vectors of `F` and `G` paired in order."""
    blocked = energy(link.direct.flatten(1, -2)) == 0
    if not possibly(blocked):
        return link.direct
    with torch.no_grad():
        _, U, _, V = singular_frames(link)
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
    f, U, g, V = singular_frames(link)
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
    if not surely(complex_valued := link.direct.imag.any((1, 2), keepdim=True)):
        phases = torch.arange(nr * nt, dtype=f.dtype, device=f.device).view(nr, nt).square().sin()
        X = X * torch.exp(0.5j * phases * ~complex_valued)
    left, _, right = quick_svd(X)
    streams = min(nr, nt)
    Heq = torch.addcmul(H, products, torch.bmm(left.narrow(2, 0, streams), right.narrow(1, 0, streams)))
    # The gradient at a low, even power, which favours the strong streams as waterfilling does.
    D = left_divide(torch.baddbmm(identity(U), Heq, Heq.mH, beta=2 * nt), Heq)
    return torch.bmm(torch.bmm(U, D), V.mH)


def relaxed_start(link: Link) -> Link:
    """Return the link at the relaxed start.

    That is for one channel, so a shared surface takes the low-complexity start.
    """
    if link.shared:
        return low_complexity_start(link)
    target = _relaxed_target(link)
    return aligned_to(link, target) if _leaves_ties(link) else link.aligned_to(target)


def _leaves_ties(link: Link) -> bool:
    """Whether a block has more directions than any target can decide."""
    return link.ports.shape[2] > 2 * min(link.direct.shape[-2:])


STARTS = {"relaxed": relaxed_start, "low_complexity": low_complexity_start}


def named_start(link: Any, name: str, seed: int) -> Any:
    if name == "random":
        return link.random((seed, 0))
    if not link.unitary:
        return link.first_start(seed)
    if link.linear:
        return STARTS[name](link)
    decoupled, outward = link.decoupled()
    return link.rotated(outward(STARTS[name](decoupled).Q))


def first_layer(state: State, configure: Callable[[Link], tuple[Tensor, T]]) -> tuple[State, T]:
    """Return `first_surface`, with the usual precoder unless the state has one."""
    state, rest = first_surface(state, configure)
    return state.started() if state.transmitter.X is None else state, rest


def first_surface(state: State, configure: Callable[[Link], tuple[Tensor, T]]) -> tuple[State, T]:
    """Move the first `state` of some layers to the target that `configure` returns, unless the problem has a start.

    It also returns what else `configure` does. `configure` sees lossless, symmetric groups without any coupling between
    them, and one surface for each of the channels that share one.
    """
    link, problem = state.link, state.space.problem
    origin = link if link.core is None else link.at_origin()
    plain, outward = origin.decoupled()
    target, rest = configure(plain.separated() if plain.shared else plain)
    if problem.start is None:
        link = aligned_to(plain, target.reshape(plain.direct.shape))
        link = link if plain is origin else origin.at(outward(link.Q))
        link = link if problem.surfaces.reciprocal else NonreciprocalLink.of(link)
    return state.at(link), rest


def usual_first_layer(state: State) -> State:
    """Return `first_layer` at the low-complexity surface."""
    return first_layer(state, lambda plain: (direct_target(plain), None))[0]


def aligned_to(link: Link, target: Tensor) -> Link:
    """The surface that maximises `Re tr(targetᴴ F Θ Gᴴ)`."""
    Z = normalised(link.sensitivity(target))
    if _leaves_ties(link):
        Z = Z + TIE_WEIGHT * tie_break(link)
    if Z.shape[-1] > sum(link.widths):
        # A link that was not reduced has directions that no antenna sees. There the surface stays near the identity.
        seen = torch.cat([normalised(link.At), normalised(link.Bt)], -1)
        unseen = identity(Z) - seen @ pseudo_inverse(seen, 1e-10)
        Z = Z + unseen @ unseen.mT
    return link.rotated(link.groups.each(partial(project_quickly, tolerance=1e-7), Z.conj()))


def compressed(link: Link) -> tuple[Link, Callable[[Tensor], Tensor]]:
    """The smaller link, and the function that takes its `Q` to that of `link`, which is at `Q = I`."""
    link = _tapped(link)
    # Subcarriers span few directions, at most taps x (Nr + Nt).
    columns = torch.cat([_unit(link.At), _unit(link.Bt)], -1)
    negated, U = eigh(-columns @ columns.mH)
    rank = _rank(-negated)
    if rank == U.shape[-1]:
        return link, lambda Q: Q
    rotated = link.rotated(U.conj())
    ports = Link.at_identity(link.direct, rotated.At[:, :, :rank], rotated.Bt[:, :, :rank]).ports
    return link._replace(ports=ports), lambda Q: torch.cat([rotated.Q[..., :rank] @ Q, rotated.Q[..., rank:]], -1)


def _unit(rows: Tensor) -> Tensor:
    return rows / (rows.abs().amax((1, 2, 3), True) + 1e-300)


def _rank(energies: Tensor) -> int:
    """The most directions that count on any channel, from their `energies` in descending order."""
    return max(1, int((energies > _NEGLIGIBLE * energies[..., :1]).sum(-1).max()))


def _tapped(link: Link) -> Link:
    """A step on L taps costs L², and one on K samples K. So a sketch of about √K columns shows whether taps pay."""
    samples = link.direct.shape[1]
    most = math.isqrt(2 * samples)
    sides = [rows.unflatten(3, (samples, -1)) for rows in (link.At, link.Bt)]
    responses = torch.cat([_unit(side.movedim(3, 1).flatten(2, 3)).flatten(2) for side in sides], 2)
    sketch = responses @ gaussian((0,), responses, responses.shape[2], most + 1)
    basis, values, _ = svd(sketch)
    taps = _rank(values.square())
    if taps > most or taps == samples:
        return link
    mixing = basis[..., :taps].contiguous()
    At, Bt = (torch.einsum("bkl,bgrkn->bgrln", mixing.conj(), side).flatten(3) for side in sides)
    return TappedLink(link.direct, Link.at_identity(link.direct, At, Bt).ports, mixing)
