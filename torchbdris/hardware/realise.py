"""The function `realise`, which turns a solution into a circuit."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.architectures.groups import Groups
from torchbdris.architectures.phases import MOST_STATES
from torchbdris.architectures.search_space import through
from torchbdris.core import trees
from torchbdris.core.capacity import NATS_PER_BIT
from torchbdris.core.linalg import TINY, select
from torchbdris.core.states import nearest_states
from torchbdris.core.surface import product
from torchbdris.data.batched import in_precision
from torchbdris.data.channel import Channel
from torchbdris.data.checks import Array, check_choice, check_flag
from torchbdris.data.inputs import Inputs
from torchbdris.data.solution import Solution, reference_impedance
from torchbdris.engine.parallel import map_batch
from torchbdris.engine.problem import pose
from torchbdris.engine.progress import showing
from torchbdris.engine.run import resumed
from torchbdris.hardware import tuning
from torchbdris.hardware.architecture import ImpedanceNetwork
from torchbdris.hardware.circuit import Circuit
from torchbdris.hardware.exact import directions, lossless_width, spanning
from torchbdris.hardware.network import Network
from torchbdris.hardware.parts import Ideal, Lossy
from torchbdris.hardware.request import (
    checked_frequencies,
    checked_part,
    checked_size,
    checked_solution,
    checked_width,
)
from torchbdris.hardware.tuning import Target
from torchbdris.hardware.varactor import Varactor
from torchbdris.hardware.wiring import TOPOLOGIES, Wiring, wiring
from torchbdris.objectives.base import Objective
from torchbdris.objectives.formulations import Formulation, formulate
from torchbdris.objectives.systems import posed_for
from torchbdris.solvers.assess import score_link
from torchbdris.solvers.solve import solve_quietly

_TOLERANCE, _TRIALS = 0.01, 4
# A circuit is fragile if that tolerance costs it this many bit/s/Hz, or this share of a rate below 1.
_FRAGILE = 0.1
# A sweep is many small calls, whatever M is, so only a large batch gains from a second thread.
_SWEEP_WORK = 256


@torch.no_grad()
def realise(
    solution: Solution,
    channel: Channel,
    topology: str = "band",
    width: int | None = None,
    levels: Array | None = None,
    impedance: float | str | None = None,
    *,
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
        part: a `tb.Varactor` in place of every ideal part. Its capacitances are tuned on the true, lossy link.
        frequency: in hertz, one or one for each subcarrier. By default the channel's, and else 2.4 GHz.
        objective: the solution's, where that is not one of ours.
        progress: whether to show a bar.

    Returns:
        A `Circuit` with the solution's batch axes `(...)`. It warns if errors of 1% in the components would cost more
        than 0.1 bit/s/Hz, or a tenth of the rate.

    A `frequency` that contradicts `channel.frequencies` is an error. Under `Wideband` or `Average`, one set of
    capacitances serves all the subcarriers. If each subcarrier has a surface of its own, each gets its own circuit. The
    sparse fit and a band's voltages are computed on the CPU, whatever the device.

    Example:
        >>> channel = tb.Scenario(elements=4, rx_antennas=1, tx_antennas=2).sample(1)
        >>> len(tb.realise(tb.solve(channel, "0dBm", "-101dBm"), channel, width=1).parts)  # A tree.
        7
    """
    solution = checked_solution(solution, channel)
    channel, asked = posed_for(solution, channel, objective)
    objective = formulate(asked)
    impedance, channel = (
        reference_impedance(impedance, channel.impedance or solution.impedance, "channel"),
        channel.detach(),
    )
    counts = directions(channel, objective.shared)
    lossless = lossless_width(min(counts), solution.group_size)
    width = lossless if width is None else checked_width(width, channel, solution.group_size)
    wired = wiring(check_choice(topology, "topology", TOPOLOGIES), width, channel.elements, solution.group_size)
    kind, allowed = checked_part(part, levels, impedance, channel.device)
    if part is None and allowed is None and solution.architecture["name"] == "phases":
        # A search would end on other phases, where these need a short circuit.
        raise ValueError(
            "components that take any value would not keep to these phases. Give the levels that make them, in "
            "siemens, such as levels=[0, 1e6] for one bit"
        )
    narrow = part is None and allowed is None and width < lossless
    problem = pose(channel, solution.power, solution.noise, Groups(solution.group_size), objective, solution)
    H = problem.inputs.H
    frequencies, swept = checked_frequencies(frequency, channel, solution, objective, part is not None)
    size = partial(checked_size, wired, problem.inputs, frequencies, min(counts), allowed)
    entries, multistart_entries = (
        size(starts=int(narrow or allowed is not None)),
        size(starts=tuning.LOSSY_SCHEDULE[0] if part else 0),
    )

    def job(piece: slice) -> dict[str, Tensor]:
        inputs = trees.each(lambda x: x[piece], problem.inputs)
        posed, target = _posed(wired, kind, objective, frequencies[piece], inputs, counts)
        if picked is not None:
            network = posed._replace(parts=picked[piece])
        elif part is not None:
            # The multistart needs smaller pieces than the sweeps after it, and gains more from threads.
            def multistart(rows: slice) -> Network:
                return tuning.lossy(*trees.each(lambda x: x[rows], (posed, target)), roughly=allowed is not None)

            pieces = map_batch(multistart, len(inputs.H), multistart_entries // 256, multistart_entries, H.device)
            network = trees.stack(pieces)
        elif allowed is not None:
            network = tuning.roundable(posed, target)
        elif narrow:
            # One start is the best diagonal surface, so that the added parts never lose.
            posed.parts[:, torch.from_numpy(wired.first == wired.second).to(H.device)] = -phases[piece].tan()
            network = tuning.free(posed, target, posed)
        else:
            network = tuning.exact(posed, target)
        network = network if allowed is None or picked is not None else tuning.discrete(network, allowed)
        fields = _measured(network, inputs, impedance)
        finished(len(inputs.H))
        return fields

    with showing(check_flag(progress, "progress"), len(H), "circuit") as finished:
        if narrow:
            diagonal = solve_quietly(channel, solution.power, solution.noise, objective=asked, group_size=1)
            phases = diagonal._surface.leading.to(torch.complex128).reshape(len(H), -1).angle()
        picked, one_table = None, part is None or len(frequencies.unique()) == 1
        if not width and allowed is not None and len(allowed) <= MOST_STATES and one_table:
            states = ImpedanceNetwork(0, topology, part, levels, None, frequencies[0, 0], impedance)
            picked = _among_levels(solution, channel, asked, states, allowed)
        work = entries // 256 if allowed is None and part is None else _SWEEP_WORK
        pieces = map_batch(job, len(H), work, entries, H.device)
    joined = {name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]}
    joined = {name: in_precision(x, channel.dtype) for name, x in joined.items()} | {"frequency": frequencies}
    joined |= {name: joined[name][:, 0] for name in ("siemens", "frequency") if not swept}
    fields: dict[str, Any] = {name: x.reshape(problem.batch + x.shape[1:]) for name, x in joined.items()}
    settings: dict[str, Any] = {"topology": topology, "width": width, "impedance": impedance, "part": part}
    circuit = Circuit(
        **settings,
        **fields,
        _wiring=wired,
        _objective=objective.describe(),
        estimated=channel._system.is_inexact,
    )
    warn_if_fragile(circuit)
    return circuit


def _among_levels(
    solution: Solution, channel: Channel, objective: Objective, network: ImpedanceNetwork, allowed: Tensor
) -> Tensor:
    """The parts `(N, M)` of a diagonal circuit, by the search among states: from the solution, and afresh."""
    problem, options = (channel, solution.power, solution.noise), {"objective": objective, "architecture": network}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the start was moved")
        rounded, searched = (solve_quietly(*problem, **options, start=start) for start in (solution, None))
    entries = (each._surface.leading.reshape(-1, channel.elements) for each in (rounded, searched))
    _, states = network._fitted(channel)._states(channel.device)
    better = rounded.value > searched.value.nan_to_num(-torch.inf)
    return allowed[nearest_states(states, select(better.flatten(), *entries))]


def _posed(
    wired: Wiring, kind: Ideal, objective: Formulation, frequencies: Tensor, inputs: Inputs, counts: tuple[int, int]
) -> tuple[Network, Target]:
    assert inputs.start is not None
    (surface, _, precoder), tensors = inputs.start, inputs.terms.tensors
    unloaded = inputs.unloaded()
    (Ft, Gh), S, Heq = unloaded.sides(), unloaded.S, through(surface, unloaded)
    X = resumed(objective, Heq, precoder, inputs.terms)
    X = objective.start(Heq, tensors) if X is None else X
    value, D, _ = objective.gradients(Heq, X, *tensors)
    unit = (D.conj() * Heq).real.flatten(1).sum(1).abs().clamp_min(TINY)
    waves, S = (Ft, S if S is None else S.mT) if counts[0] < counts[1] else (Gh, S)
    if S is not None:
        waves = waves + product(S, surface.spanning().outgoing(S, waves))
    U = spanning(waves.transpose(1, 2).flatten(2), min(counts))
    parts = Heq.real.new_zeros(len(Heq), len(wired))
    network = Network(wired, kind, objective, parts, frequencies, *Network.link(unloaded), X, tensors, unit)
    return network, Target(U, surface.scatter(U), value)


def _measured(network: Network, inputs: Inputs, impedance: float) -> dict[str, Tensor]:
    """The fields of a circuit, from its parts as they are stored."""
    lossy = isinstance(network.kind, Lossy)
    scale = 1 if lossy else impedance
    stored = in_precision(network.parts / scale, inputs.H.dtype)
    network = network._replace(parts=stored.double() * scale)
    solution, X = score_link(network.objective, network.equivalent(), inputs.terms, inputs.H.dtype, network.X)
    network = network._replace(X=X)
    names = ("rate", "value", "user_rates", "feasible", "covariance", "precoder", "power")
    fields = {name: getattr(solution, name) for name in names}
    fields["siemens"] = network.admittances().imag / impedance if lossy else stored[:, None]
    errors = torch.from_numpy(np.random.default_rng(0).standard_normal((_TRIALS, stored.shape[1]))).to(X.device)
    perturbed = (network._replace(parts=network.parts * (1 + _TOLERANCE * each)) for each in (*errors, *-errors))
    trials = [each.unpenalised_value() for each in perturbed]
    fields["fragility"] = (network.unpenalised_value() - sum(trials) / len(trials)) / NATS_PER_BIT
    return fields | ({"capacitances": stored} if lossy else {})


def warn_if_fragile(circuit: Circuit) -> None:
    fragile = circuit.fragility > _FRAGILE * circuit.value.abs().clamp(1e-9, 1)
    if fragile.any():
        advice = "" if circuit.part else ". A narrower width, or levels, gives a sturdier circuit"
        warnings.warn(
            f"{int(fragile.sum())} of {fragile.numel()} circuits are fragile: errors of {_TOLERANCE:.0%} in the parts "
            f"cost up to {circuit.fragility.max():.2g} bit/s/Hz, and the largest part is "
            f"{circuit.largest[fragile].max():.3g} S{advice}",
            stacklevel=4,
        )
