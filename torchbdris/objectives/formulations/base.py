"""The base class of the formulations. A formulation is all that a solver asks of an objective."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.objectives.base import Draw, Gradients, Objective, Wrapper, gradients_of
from torchbdris.objectives.margins import margins_of
from torchbdris.objectives.overrides import depth
from torchbdris.objectives.structure import Structure


class Formulation(Wrapper):
    """An objective in the variables `X` of its precoder, with gradients by autograd.

    A subclass has other variables or other gradients.

    A formulation may wrap another. It is an objective too, so it can go wherever one is taken.

    Attributes:
        structure: what is known of the objective.
        has_gradients: whether the gradients have a closed form.
    """

    has_gradients = False

    def __init__(self, objective: Objective, structure: Structure | None = None) -> None:
        self.objective, self.shared = objective, objective.shared
        self.tensors, self.streams = objective.tensors, objective.streams
        self.structure = structure or objective._structure()

    def __getattr__(self, name: str) -> Any:
        """Return an attribute of the objective, which a user's own method or model may read here."""
        if name == "objective" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.objective, name)

    def __repr__(self) -> str:
        return repr(self.objective)

    def _structure(self) -> Structure:
        return self.structure

    @property
    def original(self) -> Objective:
        """The objective that the caller gave."""
        return self.objective.original if isinstance(self.objective, Formulation) else self.objective

    def describe(self) -> dict[str, Any]:
        return self.objective.describe()

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self.objective.value(Heq, W, *tensors)

    def user_rates(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        """The shares of a common stream depend on the users' least rates, which are among the `tensors`."""
        return self.objective.user_rates(Heq, W, *tensors if self.structure.limits else ())

    def margins(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return margins_of(self.objective, Heq, W, *tensors)

    def feasible(self, W: Tensor) -> Tensor:
        return self.objective.feasible(W)

    def budgeted(self, W: Tensor) -> Tensor:
        """Return `W`, brought within the power constraint as a search does it."""
        return self.objective.budgeted(W) if isinstance(self.objective, Formulation) else self.objective._budgeted(W)

    def signal(self, Heq: Tensor) -> Tensor:
        """Return the link that the precoder goes through. Behind amplifiers, `Heq` holds more than that."""
        return self.objective.signal(Heq) if isinstance(self.objective, Formulation) else Heq

    def start(
        self, Heq: Tensor, tensors: tuple[Tensor, ...], draw: Draw | None = None, W: Tensor | None = None
    ) -> Tensor:
        """The variables to begin at: those for the precoder `W`, or else random ones by `draw`, or the usual ones."""
        return self.objective.initial(Heq, draw) if W is None else self.objective.variables(Heq, W)

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        return self.start(Heq, (), draw)

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        return self.start(Heq, (), W=W)

    @cached_property
    def _reimposed(self) -> bool:
        return depth(self.objective, "feasible") < depth(self.objective, "precoder")

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        W = self.objective.precoder(Heq, X)
        return self.feasible(W) if self._reimposed else W

    def moving(self, Heq: Tensor, X: Tensor) -> Tensor:
        """The variables that a step moves, `(N, rows, columns)`. A closed form has none."""
        return X.flatten(1, -2)

    def nats(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Tensor:
        """The value by which designs are ranked. One that misses a constraint is below all that do not."""
        return self._nats_at(Heq, self.precoder(Heq, X), tensors)

    def _nats_at(self, signal: Tensor, W: Tensor, tensors: tuple[Tensor, ...]) -> Tensor:
        value = NATS_PER_BIT * self.original.value(signal, W, *tensors)
        if not self.structure.constrained:
            return value
        return value - self._multipliers.penalty(margins_of(self.original, signal, W, *tensors))[0]

    def gradients(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Gradients:
        gradients = gradients_of(self.nats, Heq, X, tensors)
        if self.structure.check_gradients:
            self.structure.check_gradients(gradients.D.sum() + gradients.E.sum())
        return gradients


class Analytic(Formulation):
    """An objective in its own variables, with its own gradients."""

    has_gradients = True

    def gradients(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Gradients:
        return self.objective.gradients(Heq, X, *tensors)


class Extended(Formulation):
    """A formulation whose `X` is one row: the variables of the one that it wraps, and then real numbers of its own."""

    objective: Formulation

    def __init__(self, objective: Formulation) -> None:
        super().__init__(objective)
        self._shapes: dict[torch.Size, tuple[torch.Size, torch.Size]] = {}

    def _joined(self, Heq: Tensor, X: Tensor, own: Tensor) -> Tensor:
        self._shapes[Heq.shape[1:]] = X.shape[1:], own.shape[1:]
        return torch.cat([X.flatten(1), own.flatten(1)], 1)[:, None]

    def _split(self, Heq: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        inner, own = self._shapes[Heq.shape[1:]]
        first, second = X[:, 0].tensor_split([inner.numel()], 1)
        return first.reshape(len(X), *inner), second.real.reshape(len(X), *own)
