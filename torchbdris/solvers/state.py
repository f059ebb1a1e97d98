"""The `State`: where a search is, for a batch of candidates. Solvers and unrolled layers all take one to the next.

A state has two halves. Its link holds the surface, and turns it into `Heq`. Its transmitter holds the precoder, and
turns `Heq` into a value. So a gradient runs from the transmitter back through the link, and one step moves both.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.architectures.feasible import Found
from torchbdris.core import trees
from torchbdris.core.autodiff import first_order, possibly, require, require_reverse_mode
from torchbdris.core.boundary import eager
from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.core.devices import surely
from torchbdris.core.linalg import TINY
from torchbdris.core.link import Link
from torchbdris.core.loop import Record
from torchbdris.data.checks import Array, fits_into
from torchbdris.data.solution import Solution, for_inference
from torchbdris.data.surface import Surface, rounding
from torchbdris.objectives.base import Draw
from torchbdris.solvers.direction import Direction, for_each, per_channel, row_of
from torchbdris.solvers.features import Features, powers_of
from torchbdris.solvers.gauss_newton import gauss_newton_step, obstacle
from torchbdris.solvers.problem import Problem
from torchbdris.solvers.score import Gradient, score
from torchbdris.solvers.transmitter import Transmitter, joint_gradient, joint_step

# Chosen on simulated channels, so that steps of 1 converge: the transmitter's step for a unit gradient, and the longest
# direction as a share of the link's longest step.
_TRANSMITTER_STEP, _RADIUS = 0.5, 0.7
# Times the solver's longest step. A longer Cayley step goes hardly any further, and loses its unitarity to rounding.
_FARTHEST = 100.0


class Space(NamedTuple):
    """What all the states that follow one start share.

    Attributes:
        rows: the problem's channels that they are for.
        batch: the axes that a user sees in place of N.
        surface_size: how many entries of a step move the surface.
        found: gives the surface at which a link has arrived.
    """

    problem: Problem
    rows: slice
    batch: tuple[int, ...]
    surface_size: int
    found: Callable[[Any], Found]


class Measure(NamedTuple):
    """The value in nats that is ascended, its gradient as one row `(N, 1, P)`, and what the curvature is judged by."""

    value: Tensor
    gradient: Tensor
    Z: Any
    D: Tensor
    Heq: Tensor

    def scale(self) -> Tensor:
        """The value's derivative in the logarithm of the power, `(N,)`. It sets the scale, whatever the unit is."""
        return (self.D.conj() * self.Heq).real.abs().flatten(1).sum(1).clamp_min(TINY)


class Metric(NamedTuple):
    """A model of the inverse curvature, in parts that a layer can weigh.

    Attributes:
        stiff: the step of the surface for a unit gradient.
        soft: the directions that only remix the streams, and so take a longer step. Only unitary groups have these.
        transmitter: the step of the precoder's variables for a unit gradient, if there are any.
    """

    stiff: Tensor
    soft: Tensor | None
    transmitter: Tensor | None = None


class State(trees.Node):
    """A feasible surface and precoder for each channel of a batch. `tb.nn.start` makes the first one.

    A state never changes: `moved` returns the next. All that it gives is differentiable in the channel, the power, the
    noise, the start and every step that led to it. A `tb.Solver` is a function from one state to a better one.

    A state keeps the power budget, but may miss a hard constraint. `solution().feasible` says so.

    Attributes:
        link: holds the surface, in the coordinates that a step moves.
        transmitter: holds the precoder's variables, and the multipliers of any minima and constraints.
        record: how a solver came here, if one did.

    Example:
        >>> state = tb.nn.start(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm")
        >>> state.moved(0.1 * state.direction()).value > state.value
        tensor([True, True])
    """

    def __init__(
        self, space: Space, link: Any, transmitter: Transmitter, record: Any = None, past: tuple[Tensor, ...] = ()
    ) -> None:
        """`past` holds the values in nats of the states from which single steps led here."""
        self.space, self.link, self.transmitter, self.record, self.past = space, link, transmitter, record, past
        self._cache: dict[tuple[str, bool], Any] = {}

    @classmethod
    def of(cls, problem: Problem, rows: slice | None = None) -> "State":
        """The state at the problem's warm start, or else at its origin, where the precoder has yet to get a start.

        It is for some `rows` of the flat batch, or else for the whole batch with its own axes.
        """
        parts = problem.channels, problem.transmitter, problem.start
        if rows not in (None, slice(None)):
            parts = trees.each(lambda x: x[rows], parts)
        (channels, transmitter, start), linear = parts, problem.linear
        link, found = problem.surfaces.link(channels, start, problem.reduced and linear, linear)
        if start is not None:
            transmitter = transmitter.resumed(link.equivalent(), start.precoder)
        batch = problem.batch if rows is None else (channels.H.shape[0],)
        return cls(Space(problem, rows or slice(None), batch, link.step_shape.numel(), found), link, transmitter)

    @classmethod
    def holding(cls, problem: Problem, surface: Surface) -> "State":
        """The state whose `surface` is given, so that only the precoder can move. Its batch axes must broadcast."""
        problem.require_reverse_mode()
        transmitter = problem.transmitter
        budget = (x.reshape(problem.whole) for x in (transmitter.power, transmitter.noise))
        link = Link.frozen(problem.flat(problem.surfaces.equivalent(surface, *budget), 2))
        return cls(Space(problem, slice(None), problem.batch, link.step_shape.numel(), Found), link, transmitter)

    def __repr__(self) -> str:
        return f"State(batch={self.space.batch}, steps={len(self.past)}, objective={self.space.problem.objective})"

    # What a user's layer or solver needs.

    @property
    @eager
    def value(self) -> Tensor:
        """The objective, `(...)`, as in `solution()` but also where that is infeasible. A rate is in bit/s/Hz."""
        return self._once("value", self._value)

    @property
    @eager
    def user_rates(self) -> Tensor:
        """Each user's rate in bit/s/Hz, `(..., users)`."""
        return self._once("score", self._score).user_rates.reshape(*self.space.batch, -1)

    def _value(self) -> Tensor:
        transmitter, dtype = self.transmitter, self.space.problem.channel.dtype
        if not transmitter.criterion.objective.constrained:
            return self._once("score", self._score).value.view(self.space.batch)
        Heq = self.space.found(self.link).link.equivalent()
        return first_order(transmitter.value(Heq, transmitter.precoder(Heq)).view(self.space.batch).to(dtype.to_real()))

    def _score(self) -> Solution:
        link, dtype = self.space.found(self.link).link, self.space.problem.channel.dtype
        return score(link, self.transmitter, self.recorded(), "all", dtype)

    @eager
    def features(self) -> Features:
        """What a graph network can see of each user and each group."""
        gradient, space = self.gradient(), self.space
        signal = self.transmitter.signal(self.link.equivalent())
        powers = powers_of(space.problem, space.rows, signal, self.precoder(), self._count_users())
        parts = *(x.reshape(*space.batch, *x.shape[1:]) for x in powers), gradient.group_dots(gradient)
        return Features(*(first_order(x.to(space.problem.channel.dtype.to_real())) for x in parts))

    @eager
    def gradient(self, weights: Array | None = None) -> Direction:
        """The gradient of `value`: a short `step` changes that by `gradient().dot(step)`.

        Where the objective takes a minimum or has constraints, it is the gradient of a smooth approximation. For a
        downlink whose users have several antennas, it is that of the dual uplink's rate, which is never above
        `value`, and meets it at the optimum.

        With `weights` `(..., users)`, it is that of `(weights * user_rates).sum(-1)`, whatever the objective is.
        """
        return Direction(self._weighted(weights).measured().gradient / NATS_PER_BIT, self.space)

    @eager
    def direction(self, weights: Array | None = None) -> Direction:
        """The gradient, divided by an estimate of the curvature. So a step of about 1 suits any channel and power.

        `weights` are those of `gradient`. Only their ratios count.
        """
        measure = self._weighted(weights).measured()
        row = self.preconditioned(self.metric(self.link.steady_metric, measure), measure.gradient)
        return Direction(row, self.space).clipped(_RADIUS * self.link.longest)

    @eager
    def gauss_newton(
        self, damping: float | Tensor = 1.0, weights: Array | None = None, snr_factor: float | Tensor = 1.0
    ) -> Direction:
        """The solver's Gauss-Newton step, which ascends while it keeps the interference down. Move by all of it.

        It costs several times as much as `direction`, and gains far more where several transmitters interfere. Its
        precoder's part grows with the SNR, so shorten the step by the damping, and not by `clipped`.

        Args:
            damping: a positive number, or one for each channel. A higher one moves the design less.
            weights: those of `gradient`.
            snr_factor: the step is that for an SNR this many times as high, likewise. At a high SNR, the first steps
                would switch streams off for good. So begin near 0.01, and raise it to 1 over the layers.
        """
        link, transmitter, batch = self.link, self._weighted(weights).transmitter, self.space.batch
        if lacking := obstacle(link, transmitter.criterion):
            raise ValueError(f"a Gauss-Newton step needs {lacking}. Use direction()")
        if transmitter.smoothed and weights is None:
            raise ValueError(f"{self.space.problem.objective} has a minimum or constraints, so give the users' weights")

        def positive(given: float | Tensor, name: str) -> Tensor:
            values = (link.direct.real.new_ones(len(link.direct), 1, 1) * per_channel(given, name, batch)).view(-1)
            require((values > 0) & values.isfinite(), f"the {name} must be finite and above zero")
            return values

        transmitter = transmitter._replace(gain=positive(snr_factor, "snr_factor").sqrt())
        return Direction(gauss_newton_step(link, transmitter, positive(damping, "damping")), self.space)

    def _weighted(self, weights: Array | None) -> "State":
        """The state whose gradients are those of the users' rates with these `weights`, if there are any."""
        if weights is None:
            return self
        weights = for_each(weights, "weights", "user", self._count_users(), self.space.batch, self.link.direct)
        return self.at(transmitter=self.transmitter._replace(weights=weights))

    def _count_users(self) -> int:
        """Only an objective's `user_rates` shows that, so it is asked once."""
        criterion = self.transmitter.criterion
        if criterion.user_count is None:
            criterion.user_count = self.user_rates.shape[-1]
        return criterion.user_count

    @eager
    def moved(self, step: Direction) -> "State":
        """The state after `step`, which is feasible however long the step is."""
        row = row_of(step, self.space)
        squares, limit = row.square().sum(2, keepdim=True), (_FARTHEST * self.link.longest) ** 2
        require(squares.isfinite(), "the step holds NaN or infinity. Check the learning rate, and the step's factors")
        row = row * (squares / limit).clamp_min(1).rsqrt() if possibly(squares > limit) else row
        return self.followed_by(*joint_step(self.link, self.transmitter, row))

    @eager
    def where(self, condition: Tensor, other: "State") -> "State":
        """Return this state for the channels where `condition` `(...)` holds, and `other` for the rest."""
        if not isinstance(other, State) or other.space is not self.space:
            raise ValueError("where takes another state that follows the same start")
        if (
            not isinstance(condition, Tensor)
            or condition.dtype != torch.bool
            or not fits_into(condition.shape, self.space.batch)
        ):
            raise ValueError(
                f"the condition must be a tensor of true and false, with the batch axes {self.space.batch}"
            )
        mask = condition.expand(self.space.batch).reshape(-1)
        if surely(mask):
            return self
        chosen = trees.choose(mask, (self.link, self.transmitter), (other.link, other.transmitter))
        state = State(self.space, *chosen, past=self.past)
        for key in self._cache.keys() & other._cache.keys():
            if key[0] not in ("value", "score"):
                state._cache[key] = trees.choose(mask, self._cache[key], other._cache[key])
        return state

    @eager
    def solution(self) -> Solution:
        """The surface, the precoder and their rates. Its `history` holds the values of the states that led here."""
        problem = self.space.problem
        solution = problem.gathered([self.scored("all")], {}, self.space.batch)
        return for_inference(
            with_factor(solution), trees.leaves((problem.channels, problem.transmitter, problem.start))
        )

    # What our solvers need too. Their tensors have one batch axis, and their values are in nats.

    def branches(self) -> tuple[Any, ...]:
        return self.link, self.transmitter, self.record

    def rebuilt(self, *branches: Any) -> "State":
        return State(self.space, *branches)

    def at(self, link: Any = None, transmitter: Transmitter | None = None) -> "State":
        """The state with another link or another transmitter, and without a record."""
        return State(self.space, self.link if link is None else link, transmitter or self.transmitter)

    def followed_by(self, link: Any, transmitter: Transmitter | None = None) -> "State":
        """Return `at`, as the next in a row of single steps."""
        require_reverse_mode(link.Q, (transmitter or self.transmitter).X)
        return State(self.space, link, transmitter or self.transmitter, past=(*self.past, self.nats()))

    def after(self, past: tuple[Tensor, ...]) -> "State":
        """The same state, as the one that follows states with these values."""
        state = copy.copy(self)
        state.past = past
        return state

    def with_record(self, record: Record) -> "State":
        return State(self.space, self.link, self.transmitter, record)

    def started(self, draw: Draw | None = None, W: Tensor | None = None) -> "State":
        """The state with a new start for the precoder: `W`, or else a random one by `draw`, or the usual one."""
        # A precoder that is computed for each link has no start to choose, so do not pay for the link.
        Heq = self.link.direct if self.transmitter.criterion.optimal else self.link.equivalent()
        return self.at(transmitter=self.transmitter.started(Heq, draw, W))

    @property
    def reached(self) -> Tensor:
        """The value at which a solver ended."""
        return self.record.history[:, -1]

    def precoder(self) -> Tensor:
        """The precoder at unit power."""
        return self.transmitter.precoder(self.link.equivalent())

    def nats(self) -> Tensor:
        """The true value, or under constraints an estimate of it once they are met. It has no gradient."""
        transmitter = self.transmitter
        if not transmitter.smoothed and ("measured", torch.is_grad_enabled()) in self._cache:
            return self.measured().value.detach()

        def compute() -> Tensor:
            link, fixed = trees.each(Tensor.detach, (self.link, transmitter))
            known = fixed.criterion.analytic and not fixed.smoothed
            return fixed.gradients(link.equivalent()).value if known else fixed.estimate(link.equivalent())

        return self._once("nats", compute)

    def measured(self) -> Measure:
        """Return `measure()`, which is computed once."""
        return self._once("measured", self.measure)

    def measure(self) -> Measure:
        """The value and its gradient in a step."""
        Heq, pull_back = self.link.linearised()
        value, D, E = self.transmitter.gradients(Heq)
        gradient, Z = pull_back(D)
        return Measure(value, joint_gradient(gradient, E), Z, D, Heq)

    def metric(self, of_link: Callable[..., tuple[Tensor, Any]], measure: Measure) -> Metric:
        """The inverse curvature at a `measure`, with the surface's parts from one of the link's metrics."""
        scale, transmitter = measure.scale(), self.transmitter
        unit = (scale / min(measure.Heq.shape[-2:])).view(-1, 1, 1, 1)
        own = (transmitter.size() / scale * _TRANSMITTER_STEP).view(-1, 1, 1) if transmitter.searched else None
        return Metric(*of_link(measure.Z, unit, transmitter.criterion.layout.softness), own)

    def preconditioned(self, metric: Metric, gradient: Tensor) -> Tensor:
        """An approximate Newton step for a `gradient`."""
        if metric.transmitter is None:
            return self.link.precondition(metric.stiff, metric.soft, gradient)
        surface, transmitter = gradient.tensor_split([self.link.step_shape.numel()], 2)
        return torch.cat(
            [self.link.precondition(metric.stiff, metric.soft, surface), metric.transmitter * transmitter], 2
        )

    def scored(self, gradient: Gradient) -> Solution:
        """The solution along one batch axis. The link is formed again from the surface alone, and so is the rate."""
        link, factor, core, parameters = self.space.found(self.link)
        reception, dtype = self.transmitter.criterion.reception, self.space.problem.channel.dtype
        if reception is not None and core is not None:
            reception.check_drawn(link.equivalent(), None, rounding(core), self.transmitter.power.shape)

        def stored(surface: Tensor) -> Tensor:
            surface = surface.to(dtype)
            return first_order(surface) if gradient == "all" and surface.requires_grad else surface.detach()

        solution = score(link, self.transmitter, self.recorded(), gradient, dtype)
        if factor is None:
            solution._blocks = trees.each(stored, core)
        else:
            solution._factor, solution.core = lambda: stored(factor()), trees.each(stored, core)
        solution.parameters = None if parameters is None else parameters.detach().to(dtype.to_real())
        return solution

    def recorded(self) -> Record:
        """A fixed number of steps claims no convergence. The last entry of its history is a placeholder."""
        if self.record is not None:
            return self.record
        zero = self.link.direct.real.new_zeros(self.link.direct.shape[0])
        iterations = torch.full_like(zero, len(self.past), dtype=torch.long)
        return Record(torch.stack([*self.past, zero], 1), iterations, iterations < 0)

    def _once(self, name: str, compute: Callable[[], Any]) -> Any:
        """What was computed under `torch.no_grad()` must not stand in for a result with a gradient."""
        key = name, torch.is_grad_enabled()
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]


def with_factor(solution: Solution) -> Solution:
    """Form the solution's factor now, and so under the transforms that enclose this call."""
    if torch.is_grad_enabled():
        solution._factor = solution.factor
    return solution


def stacked(states: Sequence[State]) -> State:
    """The candidates of all the `states`, one after another, as starts without a record."""
    return trees.stack([state.at() for state in states])


def merged(state: State, rows: Tensor, part: State) -> State:
    """Return a solver's `state`, with its `part` in place of the candidates at `rows`."""
    length = max(each.record.history.shape[1] for each in (state, part))
    state, part = (each.with_record(each.record.of_length(length)) for each in (state, part))
    return trees.put(state, rows, part)
