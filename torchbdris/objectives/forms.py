"""The variables in which an objective is solved. A form is that objective, with other variables or slopes."""

from typing import Any

import torch
from torch import Tensor

from torchbdris.core.linalg import TINY, energy, identity, left_divide, select
from torchbdris.core.minimum import SoftMinimum
from torchbdris.objectives.base import Draw, Objective, Slopes, Wrapper, innermost
from torchbdris.objectives.overrides import depth

# The size of the Gaussian that a random start adds to regularised zero forcing.
_SCATTER = 0.2
# One start in six draws a number above this, and takes the kind of variables that looks worse.
_DISSENT = 1.0


def form_of(objective: Objective) -> Objective:
    """`objective` as every solver takes it: itself only if its closed forms were written for it."""
    if isinstance(objective, Form):
        return objective
    kind = None if objective._has_slopes else Form if objective._has_variables else Following
    form = objective if kind is None else kind(objective)
    return Smoothed(form) if objective._kinked else form


def without_forms(objective: Objective) -> Objective:
    return without_forms(objective.objective) if isinstance(objective, Form) else objective


class Form(Wrapper):
    """The objective's own variables, with slopes by autograd."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.shared = objective, objective.shared
        self.tensors, self.streams = objective.tensors, objective.streams
        self._reimposed = depth(objective, "feasible") < depth(objective, "precoder")

    def __getattr__(self, name: str) -> Any:
        """A user's own method or model reads the objective's attributes from its form."""
        if name == "objective" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.objective, name)

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self.objective.value(Heq, W, *tensors)

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        return self.objective.user_rates(Heq, W)

    def feasible(self, W: Tensor) -> Tensor:
        return self.objective.feasible(W)

    def describe(self) -> dict[str, Any]:
        return self.objective.describe()

    def __repr__(self) -> str:
        return repr(self.objective)

    @property
    def _floor(self) -> Objective | None:
        return self.objective._floor

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        return self.objective.initial(Heq, draw)

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        W = self.objective.precoder(Heq, X)
        return self.feasible(W) if self._reimposed else W

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        return self.objective.variables(Heq, W)


class Following(Form):
    """Variables for any precoder, in which it follows the surface and so keeps interference down by itself:

        T = (HeqᴴHeq + Nr I)⁻¹ [Heqᴴ, √Nr I],    t = ‖T[:, :Nr]‖,
        W = feasible(T (X ∘ (E / t + (1 − E) / √(1 + t²)))).

    `T` has full row rank, so every `W` can be reached, and `X = E = eye(Nr + Nt, streams)` is regularised zero forcing.
    That suits a value in which stream k is meant for row k. For any other, a candidate may hold the precoder itself,
    below Nr rows of zeros. Entries that are known not to interfere are scaled like those of `E`.
    """

    def _frame(self, Heq: Tensor, streams: int) -> tuple[Tensor, Tensor]:
        """`T`, and the factors of `X`."""
        nr, I = Heq.shape[-2], identity(Heq)
        sides = torch.cat([Heq.mH, (nr**0.5 * I).expand(*Heq.shape[:-2], -1, -1)], -1)
        T = left_divide(Heq.mH @ Heq + nr * I, sides)
        size = energy(T[..., :nr])[..., None, None]
        own, harmless = self._own(Heq, streams), innermost(self)._harmless(Heq)
        if harmless is not None:
            own[:nr] = harmless
        return T, torch.where(own, (size + TINY).rsqrt(), (1 + size).rsqrt())

    def _own(self, Heq: Tensor, streams: int) -> Tensor:
        """Where `E` is 1."""
        return torch.eye(sum(Heq.shape[-2:]), streams, dtype=torch.bool, device=Heq.device)

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        nr = Heq.shape[-2]
        T, factors = self._frame(Heq, X.shape[-1])
        return self.objective._budgeted(select(X[..., :nr, :].flatten(1).any(1), T @ (X * factors), X[..., nr:, :]))

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        E = self._own(Heq, self._columns(*Heq.shape[-2:])).to(Heq.dtype)
        X = (E if draw is None else E + _SCATTER * draw(*E.shape)).expand(*Heq.shape[:-2], -1, -1)
        return self._if_reached(Heq, X, lambda: self._plain(Heq, draw))

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        nr = Heq.shape[-2]
        X = torch.cat([Heq @ W, nr**0.5 * W], -2) / self._frame(Heq, W.shape[-1])[1]
        return self._if_reached(Heq, X, lambda: _below_zeros(W, nr))

    def _if_reached(self, Heq: Tensor, X: Tensor, otherwise: Any) -> Tensor:
        """There is nothing to follow on a link that carries nothing."""
        reached = (energy(Heq) > 1e-100).view(len(Heq), -1).all(1)
        return X if reached.all() else select(reached, X, otherwise())

    def _plain(self, Heq: Tensor, draw: Draw | None) -> Tensor:
        """The objective's own start, if that is a precoder."""
        direct = type(self.objective).precoder is Objective.precoder
        W = self.objective.initial(Heq, draw) if direct else Objective.initial(self.objective, Heq, draw)
        return _below_zeros(W, Heq.shape[-2])

    def _start(
        self, Heq: Tensor, tensors: tuple[Tensor, ...], draw: Draw | None = None, W: Tensor | None = None
    ) -> Tensor:
        """The kind of variables is the one whose usual start has the higher value."""
        following, plain = self.initial(Heq), self._plain(Heq, None)
        with torch.no_grad():
            follows = self._nats(Heq, following, *tensors) > self._nats(Heq, plain, *tensors)
        if W is not None:
            following, plain = self.variables(Heq, W), _below_zeros(W, Heq.shape[-2])
        elif draw is not None:
            following, plain = self.initial(Heq, draw), self._plain(Heq, draw)
            follows = follows ^ (draw(1).real > _DISSENT)
        return select(follows, following, plain)


def _below_zeros(W: Tensor, rows: int) -> Tensor:
    return torch.nn.functional.pad(W, (0, 0, rows, 0))


class Smoothed(Form):
    """A form whose slopes are those of a soft minimum. `X` is one row: that form's variables, then the minimum's state.

    `value` and `precoder` take the true minimum, so nothing smoothed is ever reported.
    """

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._shapes: dict[torch.Size, torch.Size] = {}

    def _slots(self, Heq: Tensor) -> int:
        """Room for a minimum over the users or over the antennas, for each channel that the objective sees."""
        return (1 if innermost(self).shared else Heq.shape[1:-2].numel()) * _room(Heq)

    def _joined(self, Heq: Tensor, X: Tensor) -> Tensor:
        self._shapes[Heq.shape[1:]] = X.shape[1:]
        return torch.nn.functional.pad(X.reshape(len(X), 1, -1), (0, self._slots(Heq)))

    def _split(self, Heq: Tensor, X: Tensor) -> tuple[Tensor, SoftMinimum]:
        variables, state = X[:, 0].tensor_split([-self._slots(Heq)], 1)
        return variables.reshape(len(X), *self._shapes[Heq.shape[1:]]), SoftMinimum(
            state.detach().reshape(-1, _room(Heq))
        )

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        return self._joined(Heq, self.objective.initial(Heq, draw))

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        return self._joined(Heq, self.objective.variables(Heq, W))

    def _start(
        self, Heq: Tensor, tensors: tuple[Tensor, ...], draw: Draw | None = None, W: Tensor | None = None
    ) -> Tensor:
        return self._joined(Heq, self.objective._start(Heq, tensors, draw, W))

    def _budgeted(self, W: Tensor) -> Tensor:
        return self.objective._budgeted(W)

    def _moving(self, Heq: Tensor, X: Tensor) -> Tensor:
        return X[..., : -self._slots(Heq)]

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        return self.objective.precoder(Heq, self._split(Heq, X)[0])

    def slopes(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Slopes:
        variables, minimum = self._split(Heq, X)
        slopes = self.objective._softened(minimum).slopes(Heq, variables, *tensors)
        return slopes._replace(E=self._joined(Heq, slopes.E))

    def smooth_nats(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Tensor:
        """At an optimum, this has the derivative of the optimal value. The true minimum has that of one user's rate."""
        variables, minimum = self._split(Heq, X)
        return self.objective._softened(minimum)._nats(Heq, variables, *tensors)

    def tightened(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Tensor:
        """`X` with a soft minimum that is nearer to the true one around it."""
        variables, minimum = self._split(Heq, X)
        self.objective._softened(minimum)._nats(Heq, variables, *tensors)
        return torch.cat([X[..., : -self._slots(Heq)], minimum.tightened().view(len(X), 1, -1)], 2)


def _room(Heq: Tensor) -> int:
    return sum(Heq.shape[-2:]) + 1
