"""`realise`: from a solution to a circuit."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.capacity import NATS_PER_BIT, amplitude
from torchbdris.core.linalg import TINY
from torchbdris.data.batched import in_precision
from torchbdris.data.channel import Channel, check_channel
from torchbdris.data.checks import (
    Array,
    as_tensor,
    broadcast_batch,
    check_choice,
    check_flag,
    check_impedance,
    check_integer,
    read_each,
)
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.solution import Solution, buildable_factor
from torchbdris.data.units import quantity
from torchbdris.engine.parallel import map_batch
from torchbdris.engine.problem import Inputs, pose
from torchbdris.engine.progress import showing
from torchbdris.engine.run import resumed
from torchbdris.hardware.circuit import Circuit
from torchbdris.hardware.exact import directions, lossless_width, spanning
from torchbdris.hardware.network import Network
from torchbdris.hardware.tuning import Target, Tuner
from torchbdris.hardware.wiring import TOPOLOGIES, wiring
from torchbdris.objectives.base import Objective
from torchbdris.objectives.choice import chosen_for
from torchbdris.objectives.forms import form_of
from torchbdris.solvers.assess import score_link
from torchbdris.solvers.solve import solve_quietly

_TOLERANCE, _TRIALS = 0.01, 4
# A circuit is fragile if that tolerance costs it this many bit/s/Hz, or this share of a rate below 1.
_FRAGILE = 0.1
_LARGEST_PART = 1e12


@torch.no_grad()
def realise(
    solution: Solution,
    channel: Channel,
    topology: str = "band",
    width: int | None = None,
    levels: Array | None = None,
    impedance: float | str = 50.0,
    *,
    objective: Objective | None = None,
    progress: bool = False,
) -> Circuit:
    """A sparse circuit that does the work of the solution's surface in `channel`. Each group is wired on its own.

    Args:
        topology: a `"band"` joins elements at most `width` apart; a `"stem"` joins the first `width` to all others.
        width: by default one that loses nothing: `2 min(Nr, Nt) − 1`, or more where subcarriers share the surface. A
            narrower circuit is optimised on its own wiring.
        levels: the susceptances, in siemens, that a part can take. By default it can take any.
        impedance: the reference impedance `Z₀`, in ohms.
        objective: the solution's, where that is not one of ours.
        progress: whether to show a bar.
    """
    solution, objective = _checked(solution, channel), form_of(chosen_for(solution, objective))
    impedance = check_impedance(impedance)
    counts = directions(channel, objective.shared)
    lossless = lossless_width(min(counts), solution.group_size)
    width = lossless if width is None else _checked_width(width, channel, solution.group_size)
    allowed = None if levels is None else check_levels(levels, impedance).to(channel.device) * impedance
    entries = _checked_size(solution, channel, width, min(counts), allowed, allowed is not None or width < lossless)
    tuner = Tuner(
        wiring(check_choice(topology, "topology", TOPOLOGIES), width, channel.elements, solution.group_size), objective
    )
    problem = pose(channel.detach(), solution.power, solution.noise, solution.group_size, objective, solution)
    H = problem.inputs.H

    def job(piece: slice) -> dict[str, Tensor]:
        inputs = trees.each(lambda x: x[piece], problem.inputs)
        network, target = _posed(inputs, tuner, counts)
        if allowed is not None:
            network = tuner.discrete(network, target, allowed)
        elif phases is None:
            network = tuner.exact(network, target)
        else:
            # One start is the best diagonal surface, so that the added parts never lose.
            grounded = torch.from_numpy(tuner.wiring.first == tuner.wiring.second).to(H.device)
            network.parts[:, grounded] = -phases[piece].tan()
            network = tuner.free(network, target, network)
        fields = _measured(network, tuner, inputs, impedance)
        finished(len(inputs.H))
        return fields

    with showing(check_flag(progress, "progress"), len(H), "circuit") as finished:
        phases = None
        if allowed is None and width < lossless:
            diagonal = solve_quietly(channel, solution.power, solution.noise, objective=objective, group_size=1)
            phases = diagonal._surface.leading.to(torch.complex128).reshape(len(H), -1).angle()
        pieces = map_batch(job, len(H), channel.elements**2 // 16, entries, H.device)
    joined = {name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]}
    fields = {name: in_precision(x.reshape(problem.batch + x.shape[1:]), channel.dtype) for name, x in joined.items()}
    settings: dict[str, Any] = {"topology": topology, "width": width, "impedance": impedance, **fields}
    circuit = Circuit(**settings, _wiring=tuner.wiring, _objective=objective.describe())
    warn_if_fragile(circuit)
    return circuit


def _checked(solution: Solution, channel: Channel) -> Solution:
    """`solution`, with its surface in factored form."""
    if not isinstance(solution, Solution):
        raise ValueError(f"expected the tb.Solution to realise, and then its channel; got {type(solution).__name__}")
    solution._surface.check_fit(check_channel(channel), "the solution")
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
    return dataclasses.replace(solution, _factor=buildable_factor(solution), _matrix=None).detach()


def _checked_size(
    solution: Solution, channel: Channel, width: int, count: int, levels: Tensor | None, searched: bool
) -> int:
    """The numbers that one circuit needs: dense matrices, the system of a fit, a search's voltages and trials."""
    parts, samples = channel.elements * (width + 1), solution.power.numel() // solution.rate.numel()
    nr, nt = channel.rx_antennas, channel.tx_antennas
    entries = 6 * channel.elements**2 + parts * (400 + 16 * count + 4 * searched * samples * (nr + nt))
    entries += 0 if levels is None else 64 * len(levels) * (samples * nr * nt + width + 1)
    require_memory(entries * COMPLEX_BYTES, f"one circuit of M={channel.elements} elements and width {width}")
    require_memory(solution.rate.numel() * parts * COMPLEX_BYTES, f"the parts of {solution.rate.numel()} circuits")
    return entries


def _checked_width(width: int, channel: Channel, group_size: int) -> int:
    """A width beyond a group wires that group fully."""
    if check_integer(width, "width") >= channel.elements:
        raise ValueError(f"width must be below M={channel.elements}; got {width}")
    return min(int(width), group_size - 1)


def check_levels(levels: Array, impedance: float) -> Tensor:
    values = as_tensor(read_each(levels, lambda text: quantity(text, "levels", "susceptance")), "levels").detach()
    if values.ndim != 1 or not len(values) or values.is_complex() or not values.isfinite().all():
        raise ValueError(f"levels must be a list of real, finite susceptances in siemens, not empty; got {levels!r}")
    if values.double().abs().max() * impedance > _LARGEST_PART:
        raise ValueError(f"levels above {_LARGEST_PART / impedance:.0e} siemens are short circuits; got {levels!r}")
    return values.double().unique()


def _posed(inputs: Inputs, tuner: Tuner, counts: tuple[int, int]) -> tuple[Network, Target]:
    (power, noise, tensors), objective, start = inputs.terms, tuner.objective, inputs.start
    assert start is not None
    gain = amplitude(power / noise)
    H, F, G = (link.to(torch.complex128) for link in inputs[:3])
    Ft, Gh = (F * gain).flatten(1, -2).mT, G.flatten(1, -2).mH
    columns = torch.cat([Ft, Gh], 2)
    scattered = start.surface.scatter(columns)
    network = Network(H.real.new_zeros(len(H), len(tuner.wiring.first)), H, H * gain, columns, tensors, gain)
    Heq = network.equivalent((columns + scattered) / 2)
    X = resumed(objective, Heq, start.precoder, inputs.terms)
    X = objective._start(Heq, tensors) if X is None else X
    value, D, _ = objective.slopes(Heq, X, *tensors)
    unit = (D.conj() * Heq).real.flatten(1).sum(1).abs().clamp_min(TINY)
    U = spanning(Ft if counts[0] < counts[1] else Gh, min(counts))
    return network._replace(X=X, unit=unit), Target(U, start.surface.scatter(U), value)


def _measured(network: Network, tuner: Tuner, inputs: Inputs, impedance: float) -> dict[str, Tensor]:
    """The fields of a circuit, from its parts as they are stored."""
    siemens = in_precision(network.parts / impedance, inputs.H.dtype)
    network = network._replace(parts=siemens.double() * impedance)
    Heq = network.equivalent(network.voltages(tuner.wiring))
    solution, X = score_link(tuner.objective, Heq, inputs.terms, inputs.H.dtype, network.X)
    network = network._replace(X=X)
    fields = {name: getattr(solution, name) for name in ("rate", "value", "user_rates", "covariance", "precoder")}
    errors = torch.from_numpy(np.random.default_rng(0).standard_normal((_TRIALS, siemens.shape[1]))).to(Heq.device)
    trials = [
        tuner.value(network._replace(parts=network.parts * (1 + _TOLERANCE * each))) for each in (*errors, *-errors)
    ]
    return fields | {"siemens": siemens, "fragility": (tuner.value(network) - sum(trials) / len(trials)) / NATS_PER_BIT}


def warn_if_fragile(circuit: Circuit) -> None:
    fragile = circuit.fragility > _FRAGILE * circuit.value.abs().clamp(1e-9, 1)
    if fragile.any():
        warnings.warn(
            f"{int(fragile.sum())} of {fragile.numel()} circuits are fragile: errors of {_TOLERANCE:.0%} in the parts "
            f"cost up to {circuit.fragility.max():.2g} bit/s/Hz, and the largest part is "
            f"{circuit.largest[fragile].max():.3g} S. A narrower width, or levels, gives a sturdier circuit",
            stacklevel=4,
        )
