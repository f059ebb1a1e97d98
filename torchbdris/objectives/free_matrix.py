"""Variables that serve any objective: a free matrix for the precoder, and an amplitude for each transmitter."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY, energy, identity, left_divide, select, squared
from torchbdris.core.streams import only, streams_on
from torchbdris.objectives.base import OVERDRIVE, Draw, Layout, Objective, Parametrisation, capped, first_precoder
from torchbdris.objectives.cells import sent_mask, user_masks

# The size of the Gaussian that a random start adds to regularised zero forcing.
_SCATTER = 0.2
# One start in six draws a number above this, and takes the kind of variables that looks worse.
_EXPLORATION_THRESHOLD = 1.0
# No gradient leads away from t = 0, so a start has this.
_HELD_BACK = 0.03
# At this t, the sign of the gradient shows whether it pays to leave zero.
_NUDGE = 1e-3
_QUIETEST = 1e-12


def overdriven(layout: Layout, W: Tensor) -> Tensor:
    """Return `W` at a size at which `feasible` makes it spend every budget."""
    return W * OVERDRIVE if layout.spare else W


def amplitude_at(t: Tensor) -> Tensor:
    """A transmitter's share of its full amplitude. It peaks at `t = 0`, and far below, `−t` is its logarithm."""
    return (1 - (1 + t.square()).sqrt()).exp()


def held_back(shares: Tensor) -> Tensor:
    """The `t` at which a transmitter spends these `shares` of its budget."""
    return ((1 - shares.clamp(_QUIETEST, 1).log() / 2).square() - 1).clamp_min(1e-10).sqrt()


def _forcing(H: Tensor, W: Tensor, factors: Tensor) -> Tensor:
    """The variables of a `FreeMatrix` for `W`, in which it follows the link `H`."""
    return torch.cat([H @ W, H.shape[-2] ** 0.5 * W], -2) / factors


def _plain(H: Tensor, W: Tensor) -> Tensor:
    """Those in which it does not."""
    return torch.nn.functional.pad(W, (0, 0, H.shape[-2], 0))


class FreeMatrix(Parametrisation):
    """Variables for any precoder, in which it follows the surface and so keeps interference down by itself:

        T = (HeqᴴHeq + Nr I)⁻¹ [Heqᴴ, √Nr I],    t = ‖T[:, :Nr]‖,
        W = feasible(T (X ∘ (E / t + (1 − E) / √(1 + t²)))).

    `T` has full row rank, so every `W` can be reached, and `X = E = eye(Nr + Nt, streams)` is regularised zero forcing.
    That suits a value in which stream k is meant for row k. For any other, a candidate may hold the precoder itself,
    below Nr rows of zeros. Entries that are known not to interfere are scaled like those of `E`. Transmitters that
    serve users of their own each have their own `T`. Where streams compete, a row of zeros in `X` leaves that row of
    `Heq` out of `T`, so that the zero forcing is among the users that are on.
    """

    def __init__(self, layout: Layout, rx_antennas: int) -> None:
        self._layout, self._served = layout, rx_antennas - len(layout.probes)

    def start(self, objective: Objective, Heq: Tensor, draw: Draw | None = None, W: Tensor | None = None) -> Tensor:
        """Return the variables to begin at, of the kind whose usual start has the higher value."""
        H = self._rows(Heq)
        forcing, plain = self._usual(objective, H, None)
        if W is not None and self._layout.competing:
            on = streams_on(W)
            H, traces = self._among(H, on[..., : self._served]), only(torch.zeros_like(W), on)
            forcing = forcing * on.unsqueeze(-2) + _plain(H, traces)
        reached = (energy(H) > 1e-100).view(len(H), -1).all(1)  # Otherwise zero forcing has no meaning.
        forces = self._prefers_forcing(objective, Heq, select(reached, forcing, plain), plain)
        if W is not None:
            forcing, plain = _forcing(H, W, self._basis(H)[1]), _plain(H, W)
        elif draw is not None:
            forcing, plain = self._usual(objective, H, draw)
            forces = forces ^ (draw(1).real > _EXPLORATION_THRESHOLD)
        return select(forces & reached, forcing, plain)

    def precoder(self, objective: Objective, Heq: Tensor, X: Tensor) -> Tensor:
        return objective.feasible_in_search(overdriven(self._layout, self._unscaled(Heq, X)[0]))

    def variables_near(self, objective: Objective, Heq: Tensor, X: Tensor, W: Tensor) -> Tensor:
        """Each transmitter keeps its size, which does not count."""
        layout, (present, variables_of) = self._layout, self._unscaled(Heq, X)
        if layout.senders:
            present = present * sent_mask(layout.transmitters, layout.senders, X.device)
        same = user_masks(layout.transmitters, Heq.shape[-1], X.device).same
        kept, given = (squared(x).sum(-1) @ same + TINY for x in (present, W))
        return X + variables_of(W * (kept / given).sqrt()[..., None] - present)

    def _unscaled(self, Heq: Tensor, X: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The precoder before `feasible`, and what takes a change of that to one of `X`."""
        H = self._rows(Heq)
        H = self._among(H, X[..., : self._served, :].any(-1)) if self._layout.competing else H
        nr, (T, factors) = H.shape[-2], self._basis(H)
        forces = X[..., :nr, :].flatten(1).any(1)
        W = select(forces, T @ (X * factors), X[..., nr:, :])
        return W, lambda change: select(forces, _forcing(H, change, factors), _plain(H, change))

    def _rows(self, Heq: Tensor) -> Tensor:
        """The users' rows, followed by the probes that may be nulled, if there are antennas for them too."""
        if not self._layout.probes:
            return Heq
        rows = [*self._layout.served(Heq.shape[-2]), *self._layout.nulled]
        return Heq[..., rows if len(rows) <= Heq.shape[-1] else rows[: self._served], :]

    def _among(self, H: Tensor, on: Tensor) -> Tensor:
        """Return `H`, with zeros in the rows of the users that are not `on`."""
        probes = H.shape[-2] - self._served
        return H * (torch.nn.functional.pad(on, (0, probes), value=True) if probes else on)[..., None]

    def _basis(self, H: Tensor) -> tuple[Tensor, Tensor]:
        """Return `T`, and the factors of `X`."""
        layout, (nr, nt), I, gram = self._layout, H.shape[-2:], identity(H), H.mH @ H
        if layout.cells:
            gram = gram * user_masks(layout.transmitters, nt, H.device).same
        T = left_divide(gram + nr * I, torch.cat([H.mH, (nr**0.5 * I).expand(*H.shape[:-2], -1, -1)], -1))
        size = energy(T[..., :nr])[..., None, None]
        own = torch.eye(nr + nt, layout.streams, dtype=torch.bool, device=H.device)
        own[self._served : nr] = True
        if layout.interference_free:
            own[: self._served], own[nr:] = layout.interference_free(H.device), False
        return T, torch.where(own, (size + TINY).rsqrt(), (1 + size).rsqrt())

    def _usual(self, objective: Objective, H: Tensor, draw: Draw | None) -> tuple[Tensor, Tensor]:
        """The variables of regularised zero forcing, and those of the link's strongest modes; or random ones."""
        served, streams = self._served, self._layout.streams
        E = torch.eye(sum(H.shape[-2:]), streams, dtype=H.dtype, device=H.device)
        if self._layout.common:
            E[:, -1], E[:served, -1] = 0, 1
        forcing = (E if draw is None else E + _SCATTER * draw(*E.shape)).expand(*H.shape[:-2], -1, -1)
        W = objective.feasible(first_precoder(H[..., :served, :], streams, draw))
        # A `feasible` that lets `W` stay below the budget has a kink there, beyond which no gradient leads back.
        inside = 1 if self._layout.scaled else 1 - _HELD_BACK
        return inside * forcing, _plain(H, inside * W)

    @torch.no_grad()
    def _prefers_forcing(self, objective: Objective, Heq: Tensor, forcing: Tensor, plain: Tensor) -> Tensor:
        if objective.constrained and self._layout.interference_free:
            return torch.ones(len(Heq), dtype=torch.bool, device=Heq.device)  # Its value may ignore the rates.
        W, V = (self.precoder(objective, Heq, X) for X in (forcing, plain))
        # A constraint that sets entries to zero undoes any zero forcing.
        whole = not objective.own_budget or objective.feasible(torch.ones_like(W)).ne(0).all()
        first, second = (objective.value(Heq, each, *objective.setting.tensors) for each in (W, V))
        # The two are often the same precoder. Then rounding must not choose, or the start would jump with the channel.
        return (first - second > 1e-9 * first.abs()) & whole


class BackOff(Parametrisation):
    """Other variables, and below them a row for each transmitter, by which it can stay below its budget.

    That row begins with a number `t`, and the transmitter sends at `exp(1 − √(1 + t²))` of its full amplitude. The
    variables above see a link that is so much weaker, and so give a precoder that suits the lower power.
    """

    def __init__(self, inner: Parametrisation, layout: Layout) -> None:
        self._inner, self._layout, self._transmitters = inner, layout, layout.transmitters

    def _members(self, Heq: Tensor) -> Tensor:
        return user_masks(self._transmitters, Heq.shape[-1], Heq.device).members

    def _amplitudes(self, Heq: Tensor, t: Tensor) -> Tensor:
        """Return each antenna's share of its full amplitude, `(..., 1, Nt)`."""
        return (amplitude_at(t) @ self._members(Heq).T)[..., None, :]

    def _shares(self, objective: Objective, Heq: Tensor, W: Tensor) -> Tensor:
        """The share of its budget that each transmitter spends on `W`."""
        spent = objective.feasible(overdriven(self._layout, W))
        used, allowed = (squared(x).sum(-1) @ self._members(Heq) for x in (W, spent))
        return torch.where(allowed > 0, used / allowed.clamp_min(TINY), 0)

    def start(self, objective: Objective, Heq: Tensor, draw: Draw | None = None, W: Tensor | None = None) -> Tensor:
        members = self._members(Heq)
        t = Heq.real.new_full((*Heq.shape[:-2], members.shape[1]), _HELD_BACK)
        if W is not None:
            shares = self._shares(objective, Heq, W)
            # A transmitter that is off still needs a direction.
            t, W = held_back(shares), W + _QUIETEST * (members @ (shares == 0).to(t.dtype)[..., None])
        elif draw is not None:
            t = t + draw(members.shape[1]).abs().square() / 2
        amplitudes = self._amplitudes(Heq, t)
        X = self._inner.start(objective, Heq * amplitudes, draw, None if W is None else W / amplitudes.mT)
        if X.ndim != Heq.ndim:
            raise ValueError(f"the variables of {objective} must be one matrix for each channel; got {tuple(X.shape)}")
        X = X if X.numel() else X.new_empty(*X.shape[:-2], 0, 1)
        return _with_rows(X, t)

    def variables_near(self, objective: Objective, Heq: Tensor, X: Tensor, W: Tensor) -> Tensor:
        X, rows = X.tensor_split([-len(self._transmitters)], -2)
        t = held_back(self._shares(objective, Heq, W)).copysign(rows[..., 0].real.detach())
        amplitudes = self._amplitudes(Heq, t)
        return _with_rows(self._inner.variables_near(objective, Heq * amplitudes, X, W / amplitudes.mT), t)

    def precoder(self, objective: Objective, Heq: Tensor, X: Tensor) -> Tensor:
        X, rows = X.tensor_split([-len(self._transmitters)], -2)
        amplitudes = self._amplitudes(Heq, rows[..., 0].real)
        return self._inner.precoder(objective, Heq * amplitudes, X) * amplitudes.mT

    def warm_start(self, objective: Objective, W: Tensor) -> Tensor:
        """A warm start may be below its budget for a reason."""
        return capped(objective, W)

    def quieter(self, X: Tensor, share: float) -> Tensor:
        X, rows = X.tensor_split([-len(self._transmitters)], -2)
        return _with_rows(X, held_back(amplitude_at(rows[..., 0].real).square() * share))

    def freed(self, X: Tensor, gradient: Callable[[Tensor], Tensor]) -> Tensor:
        """Full power can be the optimum of an early round of multipliers, and a saddle of the later ones."""
        full = torch.zeros_like(X, dtype=torch.bool)
        full[..., -len(self._transmitters) :, 0] = X[..., -len(self._transmitters) :, 0].abs() < _NUDGE
        return X.masked_fill(full & (gradient(X.masked_fill(full, _NUDGE)).real > 0), _HELD_BACK) if full.any() else X

    def size(self, X: Tensor) -> Tensor:
        """A step in `t` should be about 1, however large `t` is."""
        inner = X[..., : -len(self._transmitters), :]
        return self._inner.size(inner) if inner.numel() else X.real.new_ones(len(X))


def _with_rows(X: Tensor, t: Tensor) -> Tensor:
    return torch.cat([X, torch.nn.functional.pad(t[..., None], (0, X.shape[-1] - 1))], -2)
