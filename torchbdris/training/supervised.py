"""Supervised training. Many surfaces reach the optimum, so a rule picks the label, and the loss ignores the choice."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchbdris.architectures.choice import or_default
from torchbdris.architectures.feasible import FeasibleSet
from torchbdris.core import trees
from torchbdris.core.decompositions import polar, svd
from torchbdris.core.linalg import TINY, energy, identity, normalised, phase
from torchbdris.core.surface import product
from torchbdris.data.channel import Channel, coupling_of
from torchbdris.data.checks import Power
from torchbdris.data.solution import Solution, precoders_of, serving, spans
from torchbdris.data.surface import Surface
from torchbdris.objectives.choice import posed
from torchbdris.solvers.assess import assess_quietly, with_record
from torchbdris.solvers.solve import architecture_for, solve
from torchbdris.solvers.task import Task

# A stream with less than this share of the power is one that the solver was switching off.
_OFF = 1e-5
_OF_THE_OBJECTIVE = ("objective", "allocation", "sharing")


@torch.no_grad()
def labels(channel: Channel, power: Power, noise: Power, **options: Any) -> Solution:
    """Solve as `tb.solve` does, but pick one of the many optima by a rule, so that it can be a label.

    Only the waves that the precoder sends reach the surface, so `Θ` is free on all others. Of the surfaces that
    reflect those waves alike, `theta` is the one nearest to the identity. Without a direct link, the common phase of
    `Θ` is free too, and is chosen likewise. The first entry of each column of `precoder` is real and positive.

    The rule for `Θ` applies to lossless groups. Any other architecture keeps the solver's surface.

    The common phase is chosen so that the reflected waves are nearest to the incoming ones. A non-reciprocal surface
    without a direct link also has a free phase for each stream, which only `supervised_loss` ignores.

    Example:
        >>> tb.training.labels(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm").theta.shape
        torch.Size([2, 8, 8])
    """
    solution = solve(channel, power, noise, **options)
    channel, objective = posed(channel, **{name: options[name] for name in _OF_THE_OBJECTIVE if name in options})
    W = solution.precoder * phase(solution.precoder[..., :1, :]).conj()
    given = {name: options[name] for name in ("architecture", "group_size", "reciprocal") if name in options}
    asked = architecture_for(options.get("method"), **given, sounded=channel.sounded)
    surfaces = or_default(asked, channel).bind(channel)
    if not surfaces.unitary:
        return dataclasses.replace(solution, precoder=W)
    theta = _nearest_to_identity(solution, channel.to(torch.complex128), surfaces).to(channel.dtype)
    label = with_record(assess_quietly(channel, power, noise, theta, objective, W), solution)
    # An objective of a user's may value a surface by more than the waves that are sent.
    same = torch.isclose(label.value, solution.value, rtol=1e-4, atol=1e-4)
    if not same.all():
        theta = torch.where(same[..., None, None], theta, solution.theta)
        label = with_record(assess_quietly(channel, power, noise, theta, objective, W), solution)
    return label


def _nearest_to_identity(solution: Solution, channel: Channel, surfaces: FeasibleSet) -> Tensor:
    partition, W = surfaces.groups, precoders_of(solution).to(torch.complex128)
    surface: Surface = trees.each(lambda x: x.to(torch.complex128), solution._surface)
    incident = product(channel.G.mH, W * (energy(W.mT[..., None]) > _OFF * energy(W)[..., None])[..., None, :])
    if (coupling := coupling_of(channel)) is not None:
        S = coupling.S.to(torch.complex128)
        incident = incident + S @ serving(solution, surface, channel, solution.power.shape).outgoing(S, incident)
    has_direct = (channel.H != 0).flatten(-2).any(-1).expand(solution.power.shape)
    if spans(solution, surface):
        incident, has_direct = incident.movedim(-3, -2).flatten(-2), has_direct.any(-1)
    blocks, waves = surface.blocks_of(partition), normalised(partition.split(incident))
    if coupling is None:
        overlap = (waves.conj() * (blocks @ waves)).sum((-3, -2, -1))
        blocks = blocks * torch.where(has_direct, 1, phase(overlap).conj())[..., None, None, None]
    if surfaces.reciprocal:  # A symmetric, unitary Θ that takes a to b also takes b* to a*.
        waves = torch.cat([waves, (blocks @ waves).conj()], -1)
    U, values, _ = svd(waves)
    used = U * (values > 1e-5)[..., None, :]
    kept, free = blocks @ used, identity(blocks) - used @ used.mH
    return partition.dense(partition.each(polar, kept @ used.mH + free - kept @ (kept.mH @ free)))


def supervised_loss(solution: Solution, batch: Task) -> Tensor:
    """Return the squared distance `(N,)` between the signals that `solution` and the solver's label deliver.

    It is a share of the power of those signals, and ignores the phase of each stream. So it is zero for every surface
    that does what the label does. If the model returns a precoder, that one's distance from the label's is added.

    Example:
        >>> module = tb.training.RateTraining(tb.nn.UnrolledSolver(2), loss=tb.training.supervised_loss)
    """
    if "_label" not in vars(batch):  # The solver runs once for each held-out batch.
        options = {"objective": batch.objective, "architecture": batch.architecture}
        vars(batch)["_label"] = labels(batch.truth, batch.power, batch.noise, **options)
    label, channel = vars(batch)["_label"], batch.truth
    W = precoders_of(label)
    pairs = [(solution.equivalent(channel) @ W, label.equivalent(channel) @ W)]
    if solution.config.get("transmitter") == "given" and solution.precoder.shape == label.precoder.shape:
        pairs.append((precoders_of(solution), W))
    distance = sum(_apart(*pair) for pair in pairs)
    assert isinstance(distance, Tensor)
    return distance.mean(-1) if distance.ndim > label.value.ndim else distance


def _apart(columns: Tensor, wanted: Tensor) -> Tensor:
    """The relative squared distance, after each column has been given the phase that brings it nearest."""
    turn = phase((wanted.conj() * columns.detach()).sum(-2, keepdim=True))
    return energy(columns - turn * wanted) / energy(wanted).clamp_min(TINY)
