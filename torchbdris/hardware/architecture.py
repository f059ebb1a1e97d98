"""Circuits as the solvers see them. Whatever poses, searches or scores a problem is here.

Both ways to a circuit move a `CircuitLink`. `ImpedanceNetwork` is an architecture, so `tb.solve` and the models move it
as they would any other. `realise` begins at a solution, and moves a `State` with the searches of `tuning.py`.
"""

import copy
import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.architectures.choice import BUILT_IN
from torchbdris.architectures.groups import Groups, partition_of
from torchbdris.architectures.link import ParametrisedLink
from torchbdris.architectures.phases import MOST_STATES
from torchbdris.architectures.search_space import SearchSpace, through
from torchbdris.core import trees
from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.core.coupling import UnloadedLink
from torchbdris.core.linalg import TINY, energy, select
from torchbdris.core.partition import Partition
from torchbdris.core.states import nearest_states
from torchbdris.data.channel import Channel
from torchbdris.data.checks import as_hertz, check_choice, check_impedance, check_integer
from torchbdris.data.feasibility import violations
from torchbdris.data.inputs import Inputs, ScoreInputs
from torchbdris.data.solution import Solution, channel_fields, reference_impedance
from torchbdris.data.surface import Surface
from torchbdris.data.units import USUAL_FREQUENCY, USUAL_IMPEDANCE, in_gigahertz
from torchbdris.engine.design import joint_gradient
from torchbdris.engine.problem import Problem, pose
from torchbdris.engine.run import resumed
from torchbdris.hardware.varactor import Kind, Lossy, checked_part, varactor
from torchbdris.hardware.wiring import TOPOLOGIES, CircuitLink, Wiring, wiring
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import is_capacity
from torchbdris.objectives.formulations import Formulation, formulate
from torchbdris.solvers.ascent.lbfgs import Landscape, lbfgs
from torchbdris.solvers.assess import score_link
from torchbdris.solvers.solve import solve_quietly
from torchbdris.solvers.starts.multistart import best_of

_CPU = torch.device("cpu")
# Chosen on simulated channels: the spreads of a start's angles, and the shares of those that joining components get.
_SPREADS, _JOINING = (0.3, 0.6, 1.0), (0.03, 0.1, 0.3)
_TOLERANCE = 1e-6


@dataclass(frozen=True, repr=False)
class ImpedanceNetwork(Architecture):
    """The surfaces that a network of tunable components can make, at one frequency.

    For levels on a wider network, and for varactors over several frequencies, use `tb.realise`. It begins at an ideal
    solution, and so also needs fewer starts. The voltages of a narrow band are computed on the CPU, whatever the
    device.

    Args:
        width: 0 gives each element one component to ground, and 1 joins them as a tree. See `tb.realise`.
        topology: `"band"` or `"stem"`.
        part: a `tb.Varactor`. By default the components are ideal susceptances.
        susceptances: the values in siemens that an ideal component can take. By default it can take any.
        group_size: each group of so many elements is wired on its own. By default each surface is.
        frequency: that of the varactors. By default the channel's, and else 2.4 GHz.
        impedance: the reference, in ohms. By default the channel's, and else 50.

    Only a width of 0 can have levels. `values(solution)` gives the components, `(..., parts)`.

    Example:
        >>> tree = tb.ImpedanceNetwork(width=1, part=tb.Varactor())
        >>> solution = tb.solve(tb.Scenario(elements=4).sample(2), "0dBm", "-101dBm", architecture=tree, starts=1)
        >>> tree.values(solution).shape  # The capacitances, in farads.
        torch.Size([2, 7])
    """

    width: int = 0
    topology: str = "band"
    part: Any = None
    susceptances: Any = None
    group_size: int | None = None
    frequency: Any = None
    impedance: Any = None

    def __post_init__(self) -> None:
        check_choice(self.topology, "topology", TOPOLOGIES)
        part = varactor(self.part, "part") if isinstance(self.part, Mapping) else self.part
        siemens = checked_part(part, self.susceptances, 1.0, _CPU).levels
        vars(self).update(
            width=check_integer(self.width, "width", 0),
            part=part,
            susceptances=None if siemens is None or part else tuple(siemens.tolist()),
            group_size=None if self.group_size is None else check_integer(self.group_size, "group_size"),
            frequency=None if self.frequency is None else _one(as_hertz(self.frequency, "frequency", _CPU)),
            impedance=None if self.impedance is None else check_impedance(self.impedance),
        )
        if siemens is not None and (self.width or len(siemens) > MOST_STATES):
            raise ValueError(
                f"here components can have levels only at width 0, and at most {MOST_STATES} of them. tb.realise tunes "
                "the levels of any network"
            )

    @property
    def continuous(self) -> bool:  # type: ignore[override]
        return self.susceptances is None and (self.part is None or self.part.levels is None)

    def describe(self) -> dict[str, Any]:
        return {"name": "network"} | json.loads(json.dumps(asdict(self)))  # With lists for tuples, as in a file.

    def _in_words(self) -> str:
        shape = f"a {self.topology} of width {self.width}" if self.width else "diagonal"
        parts = "varactors" if self.part else "ideal components"
        return f"{shape}, of {parts}" if self.continuous else f"{shape}, of {parts} with levels"

    def values(self, solution: Solution) -> Tensor:
        """The components of this network's `solution`, in the order of `Circuit.parts`: in farads, or else siemens."""
        if not isinstance(solution, Solution) or solution.parameters is None:
            raise ValueError("values takes the solution that tb.solve found for this network")
        ohms = reference_impedance(self.impedance, solution.impedance, "solution")
        return replace(self, impedance=ohms)._kind().values(solution.parameters)

    def _kind(self) -> Kind:
        return checked_part(self.part, self.susceptances, self.impedance or USUAL_IMPEDANCE, _CPU)

    def _frequencies(self, like: Tensor) -> Tensor:
        """The frequency for each of the rows of `like`, `(N, 1)`."""
        return like.new_full((like.shape[0], 1), self.frequency or USUAL_FREQUENCY, dtype=torch.float64)

    def _wiring(self) -> Wiring:
        size = self._partition.size
        return wiring(self.topology, min(self.width, size - 1), self._partition.elements, size)

    def _fitted(self, channel: Channel) -> Architecture:
        fitted, known = super()._fitted(channel), channel.frequencies
        frequency = self.frequency if known is None or self.part is None else _one(known)
        if self.part and self.frequency and abs(self.frequency / frequency - 1) > 1e-6:
            raise ValueError(f"the channel is at {in_gigahertz(known)}, and frequency says otherwise. Leave it out")
        vars(fitted).update(
            impedance=reference_impedance(self.impedance, channel.impedance, "channel"), frequency=frequency
        )
        return fitted

    def _fields(self, channel: Channel, shape: Sequence[int]) -> dict[str, Any]:
        own = self.frequency and torch.tensor(self.frequency, dtype=torch.float64, device=channel.device)
        tuned = copy.copy(channel)
        tuned.impedance, tuned.frequencies = self.impedance, own if channel.frequencies is None else channel.frequencies
        return channel_fields(tuned, shape)

    def _groups(self, surfaces: Sequence[int]) -> Partition:
        groups = partition_of(self.group_size if self.width else 1, surfaces)
        if not groups.regular:
            raise ValueError(
                f"a network needs equal groups, but the surfaces have {list(surfaces)} elements; give a group_size"
            )
        return groups

    def levels(self) -> Tensor | None:
        """Return the values that a parameter can take. It is a component's angle, as in `hardware/varactor.py`."""
        kind = self._kind()
        return None if kind.levels is None else kind.angles(kind.levels)

    def start(self, elements: int, rng: np.random.Generator) -> Any:
        """Draw parameters around the value that is most nearly an open circuit."""
        if (levels := self.levels()) is not None:
            return rng.choice(levels.numpy(), elements)
        zero, wired = torch.zeros(1, 1, dtype=torch.float64, device=_CPU), self._wiring()
        idle = self._kind().nearest(zero, self._frequencies(zero)).item()
        spreads = np.where(wired.first == wired.second, 1, rng.choice(_JOINING)) * rng.choice(_SPREADS)
        return idle + spreads * rng.standard_normal(len(wired))

    def _surface(self, parameters: Tensor) -> Surface:
        kind = self._kind()
        y = kind.admittances(kind.values(parameters), self._frequencies(parameters))
        return Surface(None, self._wiring().scattering(y[:, 0]))

    def _bind(self, unloaded: UnloadedLink) -> CircuitLink:
        return CircuitLink.of(unloaded, self._wiring(), self._kind(), self._frequencies(unloaded.direct))

    def _search_space(self, inputs: Inputs, linear: bool, unreduced: bool) -> SearchSpace:
        space = super()._search_space(inputs, linear, unreduced)
        if not self.continuous or self.power is not None:
            return space  # A table of states, or a subclass that amplifies, needs the surface itself.
        link = _Adapter(space.start.unloaded, space.start.Q, self, self._bind(inputs.unloaded()))
        return SearchSpace(link, partial(self._finished, link))

    def _violations(self, surface: Surface, slack: float = 0.0) -> list[str]:
        return violations(surface, self._partition, slack=slack) or super()._violations(surface, slack)


def _one(frequencies: Tensor) -> float:
    if len(frequencies.unique()) > 1:
        raise ValueError(
            f"an ImpedanceNetwork of varactors is for one frequency, not {in_gigahertz(frequencies)}. tb.realise tunes "
            "one set of them for several"
        )
    return frequencies.flatten()[0].item()


BUILT_IN["network"] = ImpedanceNetwork


class _AdapterFields(NamedTuple):
    unloaded: UnloadedLink
    Q: Tensor
    architecture: Any
    circuit: CircuitLink


class _Adapter(_AdapterFields, ParametrisedLink):  # type: ignore[misc]
    """A `CircuitLink`, with the starts and the attributes that the solvers ask of a `ParametrisedLink`."""

    def equivalent(self) -> Tensor:
        return self.circuit.at(self.Q).equivalent()

    def linearised(self) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        link = self.circuit.at(self.Q)
        voltages = link.voltages()
        return link.equivalent(voltages), partial(link.gradient, voltages=voltages)


def pose_solution(solution: Solution, channel: Channel, objective: Objective) -> Problem:
    """Return the problem that `solution` answers, with that as its start."""
    return pose(channel, solution.power, solution.noise, Groups(solution.group_size), formulate(objective), solution)


def diagonal_susceptances(solution: Solution, channel: Channel, objective: Objective, impedance: float) -> Tensor:
    """Return those of the best diagonal surface, `(N, M)`. It reflects `exp(−2j arctan(Z₀b))`."""
    best = solve_quietly(channel, solution.power, solution.noise, objective=objective, group_size=1)
    return -best._surface.leading.to(torch.complex128).reshape(-1, channel.elements).angle().tan() / impedance


def diagonal_levels(
    solution: Solution, channel: Channel, objective: Objective, kind: Kind, frequencies: Tensor
) -> Tensor | None:
    """Return the values `(N, M)` of a diagonal circuit, by the search among states: from the solution, and afresh.

    That search takes one short table of states for all the channels. Where there is none, return `None`.
    """
    part = kind.varactor if isinstance(kind, Lossy) else None
    if kind.levels is None or len(kind.levels) > MOST_STATES or (part and len(frequencies.unique()) > 1):
        return None
    network = ImpedanceNetwork(
        part=part, susceptances=None if part else kind.levels, frequency=frequencies[0, 0], impedance=kind.impedance
    )
    solve = partial(solve_quietly, channel, solution.power, solution.noise, objective=objective, architecture=network)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the start was moved")
        rounded, searched = solve(start=solution), solve()
    entries = (each._surface.leading.reshape(-1, channel.elements) for each in (rounded, searched))
    _, states = network._fitted(channel)._states(channel.device)
    better = rounded.value > searched.value.nan_to_num(-torch.inf)
    return kind.levels[nearest_states(states, select(better.flatten(), *entries))]


class State(NamedTuple):
    """N candidate circuits with their transmitters, at unit power and noise. Values are in nats.

    Attributes:
        X: the objective's variables for the transmitter.
        unit: the value's derivative in the logarithm of the power, which sets the scale of any objective, `(N,)`.
    """

    link: CircuitLink
    objective: Formulation
    X: Tensor
    terms: ScoreInputs
    unit: Tensor

    def with_values(self, values: Tensor) -> Self:
        return self._replace(link=self.link.with_values(values))

    def gradients(self, Heq: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the value of `Heq` with this transmitter, and its gradients in `Heq` and in `X`."""
        return self.objective.gradients(Heq, self.X, *self.terms.tensors)

    def value(self) -> Tensor:
        return self.gradients(self.link.equivalent())[0]

    def unpenalised_value(self) -> Tensor:
        """Return the value without the penalty on any constraints."""
        if not self.objective.structure.constrained:
            return self.value()
        Heq = self.link.equivalent()
        return NATS_PER_BIT * self.objective.value(Heq, self.objective.precoder(Heq, self.X), *self.terms.tensors)

    def trial_values(self, trials: Tensor) -> Tensor:
        """Return the values `(N, L)` of L other `Heq` for each candidate, which are on the second axis of `trials`."""
        inputs = (x.repeat_interleave(trials.shape[1], 0) for x in (self.X, *self.terms.tensors))
        return self.objective.gradients(trials.flatten(0, 1), *inputs).value.view(trials.shape[:2])

    def waterfilled(self, Heq: Tensor) -> Tensor | None:
        """Return the precoder for `Heq` if the objective is the capacity, and otherwise `None`."""
        return self.objective.precoder(Heq, self.X) if is_capacity(self.objective) else None

    def transmitter_scale(self) -> Tensor:
        """Return the ratio of a good step in `X` to its gradient, `(N,)`."""
        return 0.5 * energy(self.objective.moving(self.link.direct, self.X)) / self.unit

    def transmitter_stepped(self, Heq: Tensor) -> Self:
        """Take one step in `X`, where that gains."""
        if not self.X.numel():
            return self
        value, _, E = self.gradients(Heq)
        trial = self._replace(X=self.X + E * self.transmitter_scale().view(-1, *[1] * (E.ndim - 1)))
        return self._replace(X=select(trial.gradients(Heq)[0] > value, trial.X, self.X))

    def scored(self, dtype: torch.dtype) -> tuple[Solution, Self]:
        """Return the rates under the best transmitter, and the state with that transmitter."""
        solution, X = score_link(self.objective, self.link.equivalent(), self.terms, dtype, self.X)
        return solution, self._replace(X=X)


def first_state(
    problem: Problem, piece: slice, wired: Wiring, kind: Kind, frequencies: Tensor
) -> tuple[State, UnloadedLink, Surface, Tensor]:
    """Return a state with the solution's transmitter, for a piece of the batch.

    After it come the channels, the solution's surface, and the value that this surface has.
    """
    inputs, objective = trees.each(lambda x: x[piece], problem.inputs), problem.objective
    assert inputs.start is not None
    (surface, _, precoder), terms, unloaded = inputs.start, inputs.terms, inputs.unloaded()
    Heq = through(surface, unloaded)
    X = resumed(objective, Heq, precoder, terms)
    X = objective.start(Heq, terms.tensors) if X is None else X
    value, D, _ = objective.gradients(Heq, X, *terms.tensors)
    unit = (D.conj() * Heq).real.flatten(1).sum(1).abs().clamp_min(TINY)
    link = CircuitLink.of(unloaded, wired, kind, frequencies[piece])
    return State(link, objective, X, terms, unit), unloaded, surface, value


def ascend(starts: list[State], iterations: int, penalty: float = 0.0, schedule: dict[int, int] | None = None) -> State:
    """Return each channel's best circuit, by L-BFGS from its `starts`.

    Args:
        penalty: the price of the mean square of `Z₀b`, in the state's `unit`. It keeps ideal parts small.
        schedule: how many starts go on from each of some iterations.
    """
    landscape = _Angles(len(starts[0].link.wiring), penalty)

    def local_search(state: State, prune: Any) -> Any:
        return lbfgs(landscape, state, _TOLERANCE, iterations, prune)

    return best_of(local_search, trees.stack(starts), len(starts), schedule or {}).point


class _Angles(Landscape):
    """A step changes each part's angle, and then the transmitter's variables."""

    memory = 12

    def __init__(self, count: int, penalty: float) -> None:
        self._count, self._penalty, self.longest = count, penalty, 0.1 * math.sqrt(count)

    def measure(self, point: State) -> tuple[Tensor, Tensor, Any]:
        link, voltages = point.link, point.link.voltages()
        value, D, E = point.gradients(link.equivalent(voltages))
        gradient = link.gradient(D, voltages)
        if self._penalty:
            b, price = link.kind.impedance * link.values, self._penalty / self._count * point.unit[:, None]
            stretch = 1 + b.square()
            value, gradient = value - (price * b.square()).sum(1), gradient - 2 * price * b * stretch
            curvature = 2 * price * stretch.square()
        else:
            curvature = (gradient * link.angles.tan()).abs()  # The sine bends as a varactor nears its limit.
        return value, joint_gradient(gradient, E), (D, voltages, curvature)

    def move(self, point: State, step: Tensor) -> State:
        turn, change = step[:, 0].tensor_split([self._count], 1)
        X = point.X + torch.complex(*change.reshape(*point.X.shape, 2).unbind(-1))
        return point._replace(link=point.link.stepped(turn), X=X)

    def metric(self, point: State, local: Any) -> tuple[Tensor, ...]:
        D, voltages, curvature = local
        stiffness = point.link.stiffness(D, voltages)
        mean = stiffness.mean(1, keepdim=True)
        parts = 8 * (stiffness + 0.3 * mean).square() / (mean + TINY) + curvature
        transmitter = (1 / point.transmitter_scale())[:, None].expand(-1, 2 * point.X[0].numel())
        return (1 / (torch.cat([parts, transmitter], 1)[:, None] + TINY),)

    def precondition(self, metric: Any, gradient: Tensor) -> Tensor:
        return metric[0] * gradient
