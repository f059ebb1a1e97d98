"""The state of an unrolled solver: a feasible surface and precoder, which layers move."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.autodiff import first_order
from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.core.link import Link
from torchbdris.core.manifold import soft_modes
from torchbdris.core.tracing import possibly, require
from torchbdris.data.solution import Solution
from torchbdris.engine.design import Design, Outcome, moved, outcome_of
from torchbdris.nn.direction import Direction, row_of
from torchbdris.objectives.formulations import Formulation
from torchbdris.solvers.ascent.curvature import typical_curvature
from torchbdris.solvers.ascent.landscape import JointLandscape
from torchbdris.solvers.ascent.parameters import ParameterLandscape

# Chosen on simulated channels, so that steps of 1 converge: the stiff step, the curvature that the soft one is
# measured against, and the longest direction as a share of the solver's longest step.
_STIFF_STEP, _SOFT_UNIT, _RADIUS = 1.4, 1.6, 0.7
# Times the solver's longest step. A longer Cayley step goes hardly any further, and loses its unitarity to rounding.
_FARTHEST = 100.0


class Space(NamedTuple):
    """What all the states that follow one start share.

    Attributes:
        batch: the axes that a user sees in place of N.
        surface_size: how many entries of a direction move the surface.
        finish: scores an outcome.
    """

    objective: Formulation
    landscape: JointLandscape
    batch: tuple[int, ...]
    surface_size: int
    finish: Callable[[Outcome], Solution] | None


class Preconditioner(NamedTuple):
    """A model of the inverse curvature, in parts that a layer can weigh. It does not depend on the choice of `Q`.

    Attributes:
        stiff: the step of the surface for a unit gradient.
        soft: the directions that only remix the streams, and so take a longer step. Only unitary groups have these.
        transmitter: the step of the precoder's variables for a unit gradient.
    """

    stiff: Tensor
    soft: Tensor | None
    transmitter: Tensor


class State:
    """A feasible surface and precoder for each channel of a batch. `tb.nn.start` makes the first one.

    A state never changes: `moved` returns the next. All that it gives is differentiable in the channel, the power, the
    noise, the start and every step that led to it.

    A state keeps the power budget, but may miss a hard constraint. `solution().feasible` says so.

    Example:
        >>> state = tb.nn.start(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm")
        >>> state.moved(0.1 * state.direction()).value > state.value
        tensor([True, True])
    """

    def __init__(self, design: Design, space: Space, history: tuple[Tensor, ...] = ()) -> None:
        """Hold a design.

        `history` holds the values of the earlier states, in nats.
        """
        self._design, self._space, self._history = design, space, history
        self._kept: dict[tuple[str, bool], Any] = {}

    @property
    def value(self) -> Tensor:
        """The objective, `(...)`, as in `solution()` but also where that is infeasible. A rate is in bit/s/Hz."""
        return self._once("value", self._value)

    def _value(self) -> Tensor:
        solution, objective, (link, X, tensors) = self.solution(), self._space.objective, self._design
        if not objective.structure.constrained:
            return solution.value
        assert X is not None
        Heq = link.equivalent()
        value = objective.value(Heq, objective.precoder(Heq, X), *tensors)
        return first_order(value.view_as(solution.value).to(solution.value.dtype))

    def gradient(self) -> Direction:
        """The gradient of `value`: a short `step` changes that by `gradient().dot(step)`.

        Where the objective takes a minimum or has constraints, it is the gradient of a smooth approximation. For a
        downlink whose users have several antennas, it is that of the dual uplink's rate, which is never above
        `value`, and meets it at the optimum.
        """
        return Direction(self._measured()[1] / NATS_PER_BIT, self._space)

    def direction(self) -> Direction:
        """The gradient, divided by an estimate of the curvature. So a step of about 1 suits any channel and power."""
        link, landscape = self._design.link, self._space.landscape
        preconditioner, Z = self._preconditioner(), self._measured()[2][0]
        if isinstance(link, Link) and link.groups.count == 1:
            unit = _SOFT_UNIT / preconditioner.stiff[..., :1, :1]
            preconditioner = preconditioner._replace(soft=landscape.softened(soft_modes(Z / unit), unit))
        return self._preconditioned(preconditioner).clipped(_RADIUS * landscape.longest)

    def moved(self, step: Direction) -> "State":
        """The state after `step`, which is feasible however long the step is."""
        row = row_of(step, self._space)
        squares, limit = row.square().sum(2, keepdim=True), (_FARTHEST * self._space.landscape.longest) ** 2
        require(squares.isfinite(), "the step holds NaN or infinity. Check the learning rate, and the step's factors")
        return self._moved(row * (squares / limit).clamp_min(1).rsqrt() if possibly(squares > limit) else row)

    def solution(self) -> Solution:
        """The surface, the precoder and their rates. Its `history` holds the values of the states that led here."""
        assert self._space.finish is not None
        return self._space.finish(self._outcome())

    def __repr__(self) -> str:
        return f"State(batch={self._space.batch}, steps={len(self._history)}, objective={self._space.objective})"

    def _once(self, name: str, compute: Callable[[], Any]) -> Any:
        """What was computed under `torch.no_grad()` must not stand in for a result with a gradient."""
        key = name, torch.is_grad_enabled()
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def _measured(self) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        """The value in nats that the gradient belongs to, that gradient, and what the curvature is estimated from."""
        return self._once("measured", lambda: self._space.landscape.measure(self._design))

    def _nats(self) -> Tensor:
        """The true value, without a gradient."""
        landscape = self._space.landscape
        if not landscape.smoothed and ("measured", torch.is_grad_enabled()) in self._kept:
            return self._measured()[0].detach()
        link, X, tensors = design = trees.each(Tensor.detach, self._design)
        assert X is not None
        if landscape.smoothed:
            return self._once("nats", lambda: landscape.true_value(design))
        return self._once("nats", lambda: self._space.objective.gradients(link.equivalent(), X, *tensors).value)

    def _preconditioner(self) -> Preconditioner:
        """Return the preconditioner without its soft part."""
        link, landscape, local = self._design.link, self._space.landscape, self._measured()[2]
        if not isinstance(link, Link):
            return Preconditioner(*landscape.metric(self._design, local))
        # The solver's diagonal weights depend on the choice of Q, which has no derivative.
        stiff = (_STIFF_STEP / typical_curvature(local[0], link.core is None)).expand(link.Q.shape)
        searched = self._design.X is not None and self._design.X.numel()
        return Preconditioner(stiff, None, landscape.scales(self._design, local)[1] if searched else stiff.new_ones(()))

    def _preconditioned(self, preconditioner: Preconditioner) -> Direction:
        return Direction(self._space.landscape.precondition(preconditioner, self._measured()[1]), self._space)

    def _moved(self, row: Tensor) -> "State":
        return State(moved(self._design, row), self._space, (*self._history, self._nats()))

    def _at(self, link: Link) -> "State":
        """The next state, for a layer that moves the link itself."""
        return State(self._design._replace(link=link), self._space, (*self._history, self._nats()))

    def _or_better(self, other: "State") -> "State":
        """The next state: `other` for the channels where its value is at least as high, and else this one."""
        state = other._where(other._nats() >= self._nats(), self)
        state._history = (*self._history, self._nats())
        return state

    def _where(self, mask: Tensor, other: "State") -> "State":
        """Return this state for the channels where `mask` holds, and `other` for the rest."""
        if mask.is_cpu and not possibly(~mask):  # Another device would have to be waited for.
            return copy.copy(self)
        state = State(trees.choose(mask, self._design, other._design), self._space, self._history)
        for key in self._kept.keys() & other._kept.keys():
            state._kept[key] = trees.choose(mask, self._kept[key], other._kept[key])
        return state

    def _outcome(self) -> Outcome:
        """A fixed depth claims no convergence. The last entry of a history is a placeholder for the final value."""
        zero = self._design.link.direct.real.new_zeros(self._design.link.direct.shape[0])
        iterations = torch.full_like(zero, len(self._history), dtype=torch.long)
        return outcome_of(self._design, torch.stack([*self._history, zero], 1), iterations, iterations < 0)


def state_at(
    design: Design,
    objective: Formulation,
    batch: tuple[int, ...] | None = None,
    finish: Callable[[Outcome], Solution] | None = None,
) -> State:
    """The first state. A design without variables for the precoder gets the usual ones."""
    link, X, tensors = design
    design = Design(link, objective.start(link.equivalent(), tensors) if X is None else X, tensors)
    unitary = isinstance(link, Link)
    landscape = JointLandscape(objective, design, rescale=True) if unitary else ParameterLandscape(objective, design)
    batch = (link.direct.shape[0],) if batch is None else batch
    return State(design, Space(objective, landscape, batch, link.step_shape.numel(), finish))
