"""Variables for any objective that has none of its own."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY, energy, identity, left_divide, select
from torchbdris.core.tracing import possibly
from torchbdris.objectives.base import Draw, Objective, first_precoder
from torchbdris.objectives.formulations.base import Formulation
from torchbdris.objectives.users import user_masks

# The size of the Gaussian that a random start adds to regularised zero forcing.
_SCATTER = 0.2
# One start in six draws a number above this, and takes the kind of variables that looks worse.
_EXPLORATION_THRESHOLD = 1.0


class RZFParametrisation(Formulation):
    """Variables for any precoder, in which it follows the surface and so keeps interference down by itself:

        T = (HeqᴴHeq + Nr I)⁻¹ [Heqᴴ, √Nr I],    t = ‖T[:, :Nr]‖,
        W = feasible(T (X ∘ (E / t + (1 − E) / √(1 + t²)))).

    `T` has full row rank, so every `W` can be reached, and `X = E = eye(Nr + Nt, streams)` is regularised zero forcing.
    That suits a value in which stream k is meant for row k. For any other, a candidate may hold the precoder itself,
    below Nr rows of zeros. Entries that are known not to interfere are scaled like those of `E`. Transmitters that
    serve users of their own each have their own `T`.
    """

    def _rows(self, Heq: Tensor) -> tuple[Tensor, int]:
        """The users' rows, followed by the probes if there are antennas for them too; and how many the users have."""
        (nr, nt), probes = Heq.shape[-2:], self.structure.probes
        if not probes:
            return Heq, nr
        users = [row for row in range(nr) if row not in probes]
        return Heq[..., users + list(probes) * (nr <= nt), :], len(users)

    def _basis(self, H: Tensor, served: int, streams: int) -> tuple[Tensor, Tensor]:
        """Return `T`, and the factors of `X`."""
        (nr, nt), I, gram = H.shape[-2:], identity(H), H.mH @ H
        if self.structure.interfering:
            gram = gram * user_masks(self.structure.transmitters(nt), nt, H.device).same
        T = left_divide(gram + nr * I, torch.cat([H.mH, (nr**0.5 * I).expand(*H.shape[:-2], -1, -1)], -1))
        size = energy(T[..., :nr])[..., None, None]
        own = torch.eye(nr + nt, streams, dtype=torch.bool, device=H.device)
        own[served:nr] = True
        if self.structure.interference_free:
            own[:served], own[nr:] = self.structure.interference_free(served, H), False
        return T, torch.where(own, (size + TINY).rsqrt(), (1 + size).rsqrt())

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        H, served = self._rows(Heq)
        nr, (T, factors) = H.shape[-2], self._basis(H, served, X.shape[-1])
        return self.budgeted(select(X[..., :nr, :].flatten(1).any(1), T @ (X * factors), X[..., nr:, :]))

    def start(
        self, Heq: Tensor, tensors: tuple[Tensor, ...], draw: Draw | None = None, W: Tensor | None = None
    ) -> Tensor:
        """Return the variables to begin at, of the kind whose usual start has the higher value."""
        forcing, plain = self._forcing(Heq, None), self._plain(Heq, None)
        forces = self._prefers_forcing(Heq, tensors, forcing, plain)
        if W is not None:
            forcing, plain = self._variables(Heq, W), self._below_zeros(Heq, W)
        elif draw is not None:
            forcing, plain = self._forcing(Heq, draw), self._plain(Heq, draw)
            forces = forces ^ (draw(1).real > _EXPLORATION_THRESHOLD)
        return select(forces, forcing, plain)

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        return self._forcing(Heq, draw)

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        return self._variables(Heq, W)

    @torch.no_grad()
    def _prefers_forcing(self, Heq: Tensor, tensors: tuple[Tensor, ...], first: Tensor, second: Tensor) -> Tensor:
        if self.structure.constrained and self.structure.interference_free:
            return torch.ones(len(Heq), dtype=torch.bool, device=Heq.device)  # Its value may ignore the rates.
        W, V = (self.precoder(Heq, X) for X in (first, second))
        # A user's own constraint that sets entries to zero undoes any zero forcing.
        whole = not self.structure.own_budget or self.feasible(torch.ones_like(W[:1])).ne(0).all()
        return (self.value(Heq, W, *tensors) > self.value(Heq, V, *tensors)) & whole

    def _forcing(self, Heq: Tensor, draw: Draw | None) -> Tensor:
        H, served = self._rows(Heq)
        streams = self.structure.columns(*Heq.shape[-2:])
        E = torch.eye(sum(H.shape[-2:]), streams, dtype=H.dtype, device=H.device)
        if self.structure.common_stream:
            E[:, served:], E[:served, served:] = 0, 1
        X = (E if draw is None else E + _SCATTER * draw(*E.shape)).expand(*Heq.shape[:-2], -1, -1)
        return _if_reached(H, X, lambda: self._plain(Heq, draw))

    def _variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        H, served = self._rows(Heq)
        X = torch.cat([H @ W, H.shape[-2] ** 0.5 * W], -2) / self._basis(H, served, W.shape[-1])[1]
        return _if_reached(H, X, lambda: self._below_zeros(Heq, W))

    def _plain(self, Heq: Tensor, draw: Draw | None) -> Tensor:
        """The objective's own start, if that is a precoder."""
        if type(self.objective).precoder is Objective.precoder:
            return self._below_zeros(Heq, self.objective.initial(Heq, draw))
        H, served = self._rows(Heq)
        W = first_precoder(H[..., :served, :], self.structure.columns(*Heq.shape[-2:]), draw)
        return self._below_zeros(Heq, self.feasible(W))

    def _below_zeros(self, Heq: Tensor, W: Tensor) -> Tensor:
        return torch.nn.functional.pad(W, (0, 0, self._rows(Heq)[0].shape[-2], 0))


def _if_reached(H: Tensor, X: Tensor, otherwise: Callable[[], Tensor]) -> Tensor:
    """Return `X`, or `otherwise()` on a link that carries nothing, where zero forcing has no meaning."""
    reached = (energy(H) > 1e-100).view(len(H), -1).all(1)
    return select(reached, X, otherwise()) if possibly(~reached) else X


def is_rzf_parametrised(form: Formulation) -> bool:
    """Whether `form` is in these variables, or wraps one that is."""
    return isinstance(form, RZFParametrisation) or (
        isinstance(form.objective, Formulation) and is_rzf_parametrised(form.objective)
    )
