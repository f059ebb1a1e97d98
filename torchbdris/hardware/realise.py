"""The function `realise`: it checks a request, picks a way of tuning, and measures the circuits that it finds."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.architectures.choice import BUILT_IN, described
from torchbdris.architectures.feasible import FeasibleSet, Found
from torchbdris.architectures.groups import Groups
from torchbdris.architectures.phases import MOST_STATES
from torchbdris.core import trees
from torchbdris.core.boundary import eager, warn_caller
from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.core.linalg import TINY, select
from torchbdris.core.partition import Partition
from torchbdris.core.progress import showing
from torchbdris.core.surface import nearest_states
from torchbdris.data.batched import in_precision
from torchbdris.data.channel import Channel, check_channel
from torchbdris.data.checks import Array, as_hertz, broadcast_batch, check_flag, check_integer, fits_into
from torchbdris.data.flat import FlatChannel
from torchbdris.data.memory import Footprint
from torchbdris.data.solution import Solution, buildable_surface, reference_impedance
from torchbdris.data.surface import violations
from torchbdris.data.units import USUAL_FREQUENCY, in_gigahertz
from torchbdris.hardware import graph, tuning
from torchbdris.hardware.architecture import ImpedanceNetwork
from torchbdris.hardware.circuit import Circuit
from torchbdris.hardware.levels import tune_levels
from torchbdris.hardware.varactor import Kind, Lossy, Varactor, checked_part
from torchbdris.hardware.wiring import CircuitLink, Wiring
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import posed_for
from torchbdris.solvers.parallel import map_batch
from torchbdris.solvers.precoding import score_best
from torchbdris.solvers.problem import Problem
from torchbdris.solvers.solve import prepared
from torchbdris.solvers.state import Space, State

_TOLERANCE, _TRIALS = 0.01, 4
# A circuit is fragile if that tolerance costs it this many bit/s/Hz, or this share of a rate below 1.
_FRAGILE = 0.1
# A sweep is many small calls, whatever M is, so only a large batch gains from a second thread.
_SWEEP_WORK = 256
# The others do about one entry's work for so many bytes that they hold.
_BYTES_OF_WORK = 4096
# The sparse system of a fit and its factors have about so many entries for each part, and 4 more for each direction.
_FIT_ENTRIES = 100
_LOWEST_FREQUENCY = 1e4
_QUICK = 30


@torch.no_grad()
@eager
def realise(
    solution: Solution,
    channel: Channel,
    topology: str = "band",
    width: int | None = None,
    levels: Array | None = None,
    impedance: float | str | None = None,
    *,
    edges: Any = None,
    part: Varactor | None = None,
    frequency: Array | float | str | None = None,
    objective: Objective | None = None,
    progress: bool = False,
) -> Circuit:
    """Find a circuit with few components that does the work of a solution's surface. Each group gets its own.

    The surface must be symmetric and lossless. A component is a susceptance `b` from an element to ground, or between
    two elements. It adds `b eₘeₘᵀ` or `b (eₘ − eₙ)(eₘ − eₙ)ᵀ` to `B`, and `Θ = (I + jZ₀B)⁻¹ (I − jZ₀B)`.

    Args:
        topology: a `"band"` joins elements at most `width` apart; a `"stem"` joins the first `width` to all others.
        width: by default one that loses nothing with ideal parts: `2 min(Nr, Nt) − 1`, or more where subcarriers share
            the surface. A narrower circuit is optimised on its own wiring.
        levels: the susceptances, in siemens, that an ideal part can take. By default it can take any.
        impedance: the reference impedance `Z₀`, in ohms. By default the channel's, and else 50.
        edges: any other graph, in place of `topology` and `width`: the pairs of elements to join, counted from 0, such
            as `[(0, 1), (1, 2)]` or an array `(edges, 2)`. Their order and any repeats do not matter. Every element
            also has a part to ground, so a pair `(m, m)` adds nothing. No edge may join two of the solution's groups.
        part: a `tb.Varactor` in place of every ideal part. Its capacitances are tuned on the true, lossy link.
        frequency: in hertz, one or one for each subcarrier. By default the channel's, and else 2.4 GHz.
        objective: the solution's, where that is not one of ours.
        progress: whether to show a bar.

    Returns:
        A `Circuit` with the solution's batch axes `(...)`. It warns if errors of 1% in the components would cost more
        than 0.1 bit/s/Hz, or a tenth of the rate.

    The groups may be unequal or interleaved. A band or a stem takes each group's elements in ascending order. Where
    `edges` leave a group in several pieces, the surface is first solved again for those.

    A `frequency` that contradicts `channel.frequencies` is an error. Under `Wideband` or `Average`, one set of
    capacitances serves all the subcarriers. If each subcarrier has a surface of its own, each gets its own circuit. The
    fit and a sparse circuit's voltages are computed on the CPU, whatever the device.

    Example:
        >>> channel = tb.Scenario(elements=4, rx_antennas=1, tx_antennas=2).sample(1)
        >>> len(tb.realise(tb.solve(channel, "0dBm", "-101dBm"), channel, width=1).parts)  # A tree.
        7
        >>> tb.realise(tb.solve(channel, "0dBm", "-101dBm"), channel, edges=[(0, 2), (2, 1)]).edges
        [(1, 2), (0, 2)]
    """
    solution = _check_solution(solution, channel).detach()
    channel, objective = posed_for(solution, channel, objective)
    channel, device = channel.detach(), channel.device
    impedance = reference_impedance(impedance, channel.impedance or solution.impedance, "channel")
    counts = tuning.directions(objective.extended(channel), objective.shared)
    groups, edges = _groups_of(solution, channel), graph.checked_edges(edges, topology, width)
    if width is not None and check_integer(width, "width") >= channel.elements:
        raise ValueError(f"width must be below M={channel.elements}; got {width}")
    width = tuning.lossless_width(min(counts), groups.size) if width is None else min(int(width), groups.size - 1)
    wired = Wiring.of(topology, width, edges, groups, Partition.consecutive(channel.surfaces))
    kind = checked_part(part, levels, impedance, device)
    any_value = part is None and levels is None
    if any_value and solution.architecture["name"] == "phases":
        # A search would end on other phases, where these need a short circuit.
        raise ValueError(
            "components that take any value would not keep to these phases. Give the levels that make them, in "
            "siemens, such as levels=[0, 1e6] for one bit"
        )
    exact = any_value and tuning.may_be_lossless(wired, min(counts))
    if not exact and solution.architecture.get("mode") in ("coupled", "switching"):
        raise ValueError('parts that are tuned would not keep to this mode of a STAR surface. Solve Star("splitting")')
    lossless = _lossless(wired.groups)
    problem = Problem.of(channel, solution.power, solution.noise, objective, lossless)
    frequencies, swept = _check_frequencies(frequency, channel, solution, objective, part is not None)
    footprint = _footprint(wired, problem.channels, frequencies, min(counts), kind.levels)
    footprint = footprint._replace(starts=tuning.LOSSY_SCHEDULE[0] if part else 1 if exact else tuning.FREE_STARTS)
    footprint.require_in_pieces(f"tuning M={wired.elements} elements at width {wired.width}", len(frequencies))
    one_start = footprint._replace(starts=1)
    if wired.groups.count > groups.count:
        solution = _solved(problem, architecture=lossless)
    # The surface has been checked, so it needs no projection.
    surfaces = FeasibleSet(lossless, problem.surfaces.channel, wired.groups)
    problem = replace(problem, surfaces=surfaces).to_search(solution)

    def multistart(search: Callable[..., State], state: State, *rest: Any) -> State:
        """It needs smaller pieces than the work around it, and gains more from threads."""

        def run(rows: slice) -> State:
            return search(*trees.each(lambda x: x[rows], (state, *rest)))

        return trees.stack(map_batch(run, len(state.link.direct), footprint.bytes // _BYTES_OF_WORK, footprint, device))

    def tune(state: State, target: tuning.Target, piece: slice) -> State:
        if picked is not None:
            return tuning.with_values(state, picked[piece])
        if exact:
            return tuning.tune_exactly(state, target)
        if diagonal is not None:
            # One start is the best diagonal surface, so that the added parts never lose.
            return multistart(tuning.tune_freely, state, target, tuning.with_grounded(state, diagonal[piece]))
        state = multistart(tuning.tune_varactors if part else tuning.tune_for_rounding, state, target)
        return state if kind.levels is None else tune_levels(state, kind.levels)

    def job(piece: slice) -> dict[str, Tensor]:
        state, target = _first_state(problem, piece, wired, kind, frequencies[piece], counts)
        fields = _measure(tune(state, target, piece), channel.dtype)
        finished(len(state.link.direct))
        return fields

    with showing(check_flag(progress, "progress"), len(frequencies), "circuit") as finished:
        diagonal = _diagonal_susceptances(problem, impedance) if any_value and not exact else None
        picked = _diagonal_levels(problem, solution, kind, frequencies) if wired.is_diagonal else None
        work = one_start.bytes // _BYTES_OF_WORK if any_value else _SWEEP_WORK
        pieces = map_batch(job, len(frequencies), work, one_start, device)
    joined = {name: in_precision(torch.cat([piece[name] for piece in pieces]), channel.dtype) for name in pieces[0]}
    joined["frequency"] = frequencies
    if not swept:
        joined |= {name: joined[name][:, 0] for name in ("siemens", "frequency")}
    fields: dict[str, Any] = {name: x.reshape(problem.batch + x.shape[1:]) for name, x in joined.items()}
    circuit = Circuit(
        **fields,
        topology=topology if edges is None else "graph",
        width=width if edges is None else None,
        impedance=impedance,
        part=part,
        estimated=channel._system.is_inexact,
        _wiring=wired,
        _objective=problem.objective.describe(),
    )
    warn_if_fragile(circuit)
    return circuit


def _groups_of(solution: Solution, channel: Channel) -> Partition:
    """The groups that a surface was solved for. Those of any other are read from its entries."""
    surface, about = solution._surface, solution.config.get("architecture") or {}
    if surface.factor is not None:
        return Partition(surface.elements, surface.group_size)
    if about.get("name") in BUILT_IN:
        groups = described(about).bind(channel).groups
        if not violations(surface, groups, symmetric=False):
            return groups
    size = surface.leading.shape[-1]
    block, *ends = surface.leading.ne(0).reshape(-1, *surface.leading.shape[-3:]).any(0).numpy(force=True).nonzero()
    return graph.connected_groups(block * size + np.stack(ends), surface.elements)


def _lossless(groups: Partition) -> Groups:
    if groups.members is None:
        return Groups(groups.size)
    return Groups([members[members < groups.elements] for members in groups.members])


def _first_state(
    problem: Problem, rows: slice, wired: Wiring, kind: Kind, frequencies: Tensor, counts: tuple[int, int]
) -> tuple[State, tuning.Target]:
    """Return a state with the solution's precoder and a circuit that has yet to be tuned, and what that should do."""
    channels, transmitter, start = trees.each(lambda x: x[rows], (problem.channels, problem.transmitter, problem.start))
    assert start is not None
    unloaded = channels.unloaded()
    Heq = start.surface.through(unloaded)
    transmitter = transmitter.resumed(Heq, start.precoder)
    transmitter = transmitter.started(Heq) if transmitter.X is None else transmitter
    value, D, _ = transmitter.gradients(Heq)
    unit = (D.conj() * Heq).real.flatten(1).sum(1).abs().clamp_min(TINY)
    link = CircuitLink.of(unloaded, wired, kind, frequencies)._replace(unit=unit)
    state = State(Space(problem, rows, (len(Heq),), len(wired), Found), link, transmitter)
    return state, tuning.Target.of(unloaded, start.surface, value, counts)


def _solved(problem: Problem, **options: Any) -> Solution:
    return prepared(problem.channel, problem.power, problem.noise, objective=problem.objective, **options)()


def _diagonal_susceptances(problem: Problem, impedance: float) -> Tensor:
    """Return those of the best diagonal surface, `(N, M)`.

    Where the tuning's own starts reach the other optima, a quick search is enough.
    """
    criterion = problem.criterion
    easy = criterion.closed_form and problem.linear and not criterion.users.crowded
    effort = {"max_iterations": _QUICK} if easy else {}
    return tuning.diagonal_tangents(_solved(problem, group_size=1, **effort)._surface) / impedance


def _diagonal_levels(problem: Problem, solution: Solution, kind: Kind, frequencies: Tensor) -> Tensor | None:
    """Return the values `(N, M)` of a diagonal circuit, by the search among states: from the solution, and afresh.

    That search takes one short table of states for all the channels. Where there is none, return `None`.
    """
    part, channel = kind.varactor if isinstance(kind, Lossy) else None, problem.channel
    if kind.levels is None or len(kind.levels) > MOST_STATES or (part and len(frequencies.unique()) > 1):
        return None
    network = ImpedanceNetwork(
        part=part, susceptances=None if part else kind.levels, frequency=frequencies[0, 0], impedance=kind.impedance
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the start was moved")
        rounded, searched = (_solved(problem, architecture=network, start=start) for start in (solution, None))
    entries = (each.reflections.reshape(-1, channel.elements) for each in (rounded, searched))
    better = rounded.value > searched.value.nan_to_num(-torch.inf)
    return kind.levels[
        nearest_states(network.bind(channel).states(channel.device)[1], select(better.flatten(), *entries))
    ]


def _unpenalised(state: State) -> Tensor:
    """Return the value in nats, without the penalty on any constraints."""
    if not state.transmitter.criterion.objective.constrained:
        return tuning.nats_of(state)
    Heq = state.link.equivalent()
    return NATS_PER_BIT * state.transmitter.value(Heq, state.transmitter.precoder(Heq))


def _measure(state: State, dtype: torch.dtype) -> dict[str, Tensor]:
    """Return the fields of a circuit, from its parts as they are stored."""
    kind, values = state.link.kind, in_precision(state.link.values, dtype).double()
    solution, state = score_best(tuning.with_values(state, values))
    names = ("rate", "value", "user_rates", "feasible", "covariance", "precoder", "power")
    fields = {name: getattr(solution, name) for name in names}
    errors = torch.from_numpy(np.random.default_rng(0).standard_normal((_TRIALS, values.shape[1]))).to(values.device)
    trials = [_unpenalised(tuning.with_values(state, values * (1 + _TOLERANCE * each))) for each in (*errors, *-errors)]
    fields["fragility"] = (_unpenalised(state) - sum(trials) / len(trials)) / NATS_PER_BIT
    if isinstance(kind, Lossy):
        siemens = kind.admittances(values, state.link.frequencies).imag / kind.impedance
        return fields | {"siemens": siemens, "capacitances": values}
    return fields | {"siemens": values[:, None]}


def warn_if_fragile(circuit: Circuit) -> None:
    fragile = circuit.fragility > _FRAGILE * circuit.value.abs().clamp(1e-9, 1)
    if fragile.any():
        advice = "" if circuit.part else ". A narrower width, or levels, gives a sturdier circuit"
        warn_caller(
            f"{int(fragile.sum())} of {fragile.numel()} circuits are fragile: errors of {_TOLERANCE:.0%} in the parts "
            f"cost up to {circuit.fragility.max():.2g} bit/s/Hz, and the largest part is "
            f"{circuit.largest[fragile].max():.3g} S{advice}"
        )


def _check_solution(solution: Solution, channel: Channel) -> Solution:
    """Return `solution`, if it is for this channel and a circuit can make its surface."""
    if not isinstance(solution, Solution):
        raise ValueError(f"expected the tb.Solution to realise, and then its channel; got {type(solution).__name__}")
    solution._surface.check_fit(check_channel(channel), "the solution")
    if solution.estimated and not channel._system.is_inexact:
        raise ValueError(
            "this solution was made from an estimate, and its circuit would be tuned on the true channel. Realise it "
            "on that estimate, and tb.assess the circuit"
        )
    solved = (solution.config.get("rx_antennas", channel.rx_antennas), solution.precoder.shape[-2])
    if solved != channel.H.shape[-2:]:
        raise ValueError(
            f"the solution is for a {solved[0]}x{solved[1]} link, but the channel is "
            f"{channel.rx_antennas}x{channel.tx_antennas}"
        )
    if broadcast_batch(solution=solution.power.shape, channel=channel.batch_shape) != solution.power.shape:
        raise ValueError(
            f"the solution is for a batch of shape {tuple(solution.power.shape)}, but the channel has "
            f"{tuple(channel.batch_shape)}"
        )
    if solution.amplifies:
        raise ValueError(f"a circuit is passive, so it cannot serve the architecture {solution.architecture}")
    buildable_surface(solution)
    return solution


def _check_frequencies(
    given: Any, channel: Channel, solution: Solution, objective: Objective, dispersive: bool
) -> tuple[Tensor, bool]:
    """Return `(N, K or 1)`, and whether a circuit has one for each subcarrier. Ideal parts get their mean."""
    known, whole = channel.frequencies, solution.power.shape
    default = USUAL_FREQUENCY if known is None else known
    hertz = as_hertz(default if given is None else given, "frequency", channel.device)
    if not fits_into(hertz.shape, whole):
        raise ValueError(
            f"frequency must be one, or one for each entry of the channel's last batch axis; got shape "
            f"{tuple(hertz.shape)} for a batch of shape {tuple(whole)}"
        )
    if dispersive and hertz.min() < _LOWEST_FREQUENCY:
        raise ValueError(f"a frequency of {hertz.min():g} Hz is no radio frequency. Give its unit, as in 2.4GHz")
    if dispersive and known is not None and not torch.isclose(hertz, known, rtol=1e-6).all():
        raise ValueError(f"the channel is at {in_gigahertz(known)}, and frequency says otherwise. Leave it out")
    swept = dispersive and objective.shared and hertz.shape[-1:] == whole[-1:]
    hertz = hertz.expand(whole).reshape(solution.rate.numel(), -1)
    return (hertz.clone() if swept else hertz[:, :1] + (hertz - hertz[:, :1]).mean(1, keepdim=True)), swept


def _footprint(
    wiring: Wiring, channels: FlatChannel, frequencies: Tensor, count: int, levels: Tensor | None
) -> Footprint:
    """The arrays of one circuit, whose ports must match in `count` directions."""
    samples, (nr, nt) = channels.H.shape[1:-2].numel(), channels.H.shape[-2:]
    fit = len(wiring) * (_FIT_ENTRIES + 4 * count)
    trials = 0 if levels is None else 16 * len(levels) * (samples * nr * nt + wiring.width + 1)
    return wiring.footprint(channels, frequencies.shape[1])._replace(fixed=fit + trials)
