"""The damped Gauss-Newton step, which follows the narrow ridge on which a design cancels its interference.

A rate depends on the surface and the precoder through `Y = Heq W`, and is stiff in the entries of `Y` that interfere.
With `J` their Jacobian in a step, its curvature is about `μC + Jᵀ Ω J`. `C` is diagonal, and comes from the geometry of
the surface and the budgets. Interference counts as noise does, so the weights `Ω` are the value's derivatives in each
receiver's gain, whatever the objective is. `μ` is the damping.

That matrix is inverted in the space of `Y` where that is smaller, so the cost is linear in M. The ridge bends, so each
step is corrected for the difference between the true `Y` and the linear one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbdris.core.autodiff import refuse_export
from torchbdris.core.decompositions import square_root
from torchbdris.core.linalg import TINY, diagonal, identity, inverse_root, left_divide, squared
from torchbdris.core.link import Link
from torchbdris.core.manifold import typical_curvature
from torchbdris.data.memory import Footprint
from torchbdris.objectives.cells import sent_mask, user_masks
from torchbdris.objectives.free_matrix import amplitude_at, held_back
from torchbdris.solvers.transmitter import Criterion, Transmitter, joint_row

_CORRECTIONS = 2
# Chosen on simulated channels: the steps for a unit gradient, in units of the curvature.
_SURFACE_STEP, _PRECODER_STEP = 1.4, 0.4
_LONGEST = 3.0
# Interference counts as nulled at this many times the power that passes a receiver's filter.
_NULLED = 5.0


def obstacle(link: Any, criterion: Criterion) -> str | None:
    """Say what a problem lacks for these steps."""
    if not link.unitary or criterion.reception is not None:
        return "lossless groups"
    if link.shared:
        return "a surface for each channel, and not one that subcarriers or samples share"
    if criterion.users.count < 2:
        return "several users whose streams interfere, as in a downlink"
    if criterion.optimal or criterion.parametrisation.prescribed or not criterion.layout.scaled:
        return "a precoder that is free within each transmitter's budget"
    return None


def gauss_newton_step(link: Link, transmitter: Transmitter, damping: Tensor) -> Tensor:
    """One step with this `damping` `(N,)`, as `joint_step` takes it. A `gain` changes only what it ascends."""
    refuse_export("a Gauss-Newton step, such as those for several transmitters")
    criterion, steps = transmitter.criterion, GaussNewton(transmitter.criterion, link.direct.device)
    point, count = steps.point(link, transmitter._replace(gain=None)), link.direct.shape[0]
    entries = sum(steps.sizes(point)) * criterion.size[0] * criterion.layout.streams
    Footprint(entries).require(f"a Gauss-Newton step for {criterion.layout.streams} streams", count)
    model = steps.model(point, steps.measure(point, transmitter), damping, transmitter.gain)
    _, step = steps.corrected(point, model, model.divided(model.gradient))
    reached = steps.moved(point, step)
    Heq, W = reached.link.equivalent(), steps.precoder(reached)
    X = criterion.parametrisation.variables_near(transmitter.objective(), Heq, transmitter.X, W)
    return joint_row(step[..., : link.step_shape.numel()], X - transmitter.X)


class Point(NamedTuple):
    """N designs. Each transmitter sends a unit vector, at the share `amplitude_at(t)` of its full amplitude.

    Attributes:
        beams: those vectors, as the entries of `W` that are sent, `(N, n)`.
        t: `(N, transmitters)`, as are the `full` amplitudes.
    """

    link: Link
    beams: Tensor
    t: Tensor
    full: Tensor


class Evaluation(NamedTuple):
    """A point's link and precoder, and its value in nats with the gradients in those two."""

    Heq: Tensor
    W: Tensor
    value: Tensor
    D: Tensor
    E: Tensor


class _Curvature(NamedTuple):
    """The matrix `I + JJᵀ`, for the Jacobian `J` `(N, P, R)` of the weighted interference in a scaled step.

    `factor` is its Cholesky factor, or by Woodbury's identity that of `I + JᵀJ`, if that is smaller.
    """

    J: Tensor
    factor: Tensor

    @classmethod
    def of(cls, J: Tensor) -> "_Curvature":
        gram = torch.bmm(J.mT, J) if J.shape[2] < J.shape[1] else torch.bmm(J, J.mT)
        diagonal(gram).add_(1)
        return cls(J, torch.linalg.cholesky_ex(gram.mT).L)

    def _divided(self, rows: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.factor, rows.mT, upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True).mT

    def cause(self, change: Tensor) -> Tensor:
        """The step `(N, 1, P)` that makes the stiff part of a `change` `(N, 1, R)` of the interference."""
        if self.J.shape[2] < self.J.shape[1]:
            return torch.bmm(self._divided(change), self.J.mT)
        return self._divided(torch.bmm(change, self.J.mT))

    def along_ridge(self, step: Tensor) -> Tensor:
        """Divide `step` by the matrix, which takes away its stiff part."""
        return step - self.cause(torch.bmm(step, self.J))


class _Filters(NamedTuple):
    """How the receivers hear a change of `Y`. Entry e of the weighted interference is `leftₑᵀ Y rightₑ`.

    A receiver of several antennas nulls its strongest interference, and its filter turns when that does. So a change
    within the span of that interference costs little, and what passes the turned filter is a Schur complement.

    Attributes:
        left: columns of `√Ω`, `(N, rows, entries)`.
        right: `(N, streams, entries)`.
        leak: gives the change at another `Y`.
    """

    left: Tensor
    right: Tensor
    leak: Callable[[Tensor], Tensor]

    def heard(self, Y: Tensor) -> Tensor:
        """The change of the weighted interference at another `Y`, as a real row."""
        return _as_real((torch.bmm(self.leak(Y), self.right) * self.left).sum(1, keepdim=True))


class Model(NamedTuple):
    """The quadratic model of the value around a point.

    Attributes:
        gradient: `(N, 1, P)`, as are the `lengths`, which are the diagonal of `(μC)^−½`.
    """

    gradient: Tensor
    lengths: Tensor
    curvature: _Curvature
    filters: _Filters

    def divided(self, gradient: Tensor) -> Tensor:
        """The step for a `gradient`."""
        return self.curvature.along_ridge(gradient * self.lengths) * self.lengths


class GaussNewton:
    """The steps for one criterion. A step holds the link's, the beams' real and imaginary parts, and `t`."""

    def __init__(self, criterion: Criterion, device: torch.device) -> None:
        layout, (nr, nt), self._criterion = criterion.layout, criterion.size, criterion
        self._antennas = user_masks(layout.transmitters, nt, device).members
        sent = sent_mask(layout.transmitters, layout.sent_by, device)
        # The places in `W` of the entries that are sent, and their transmitters.
        self._rows, self._columns = sent.nonzero().T
        self._places, self._members = self._rows * layout.streams + self._columns, self._antennas[self._rows]
        self._owners = self._members.argmax(1)
        # The rows and the streams of the entries of `Y` that interfere.
        self._interfering = criterion.users.interfering(device)
        self._hearing, self._heard = self._interfering.nonzero().T
        receivers = user_masks(criterion.users.receivers, len(criterion.users.rows), device)
        users = torch.eye(nr, dtype=torch.float64, device=device)[criterion.users.rows]
        self._receivers = users.T @ receivers.members
        self._hearer = self._receivers.argmax(1)[self._hearing]
        self._same_receiver = None if receivers.single else self._receivers @ self._receivers.T

    def point(self, link: Link, transmitter: Transmitter, least_held_back: float = 0.0) -> Point:
        """The design of a state. At `t = 0` no gradient leads below a budget, so a start may ask for more."""
        W = transmitter.precoder(link.equivalent())
        spent = self._criterion.spent(transmitter.objective(), torch.ones_like(W))
        used, allowed = (squared(x).sum(-1) @ self._antennas for x in (W, spent))
        t = held_back(used / allowed.clamp_min(TINY)).clamp_min(least_held_back)
        # A transmitter that is off still needs a direction.
        beams = self._unit(W.flatten(1)[:, self._places] + TINY**0.25)
        return Point(link, beams, t if self._criterion.backs_off else torch.zeros_like(t), allowed.sqrt())

    def model(self, point: Point, measure: Evaluation, damping: Tensor, gain: Tensor | None = None) -> Model:
        """The model with this `damping` `(N,)`, for a transmitter with this `gain`."""
        Z, filters = point.link.sensitivity(measure.D), self._filters(measure, gain)
        lengths = self._lengths(point, measure, Z, damping)
        curvature = _Curvature.of(self._jacobian(point, measure, filters) * lengths.mT)
        return Model(self._gradient(point, measure, Z), lengths, curvature, filters)

    def corrected(self, point: Point, model: Model, step: Tensor) -> tuple[Tensor, Tensor]:
        """Return `step` within its limit, and that step bent so that it has the interference of the `model`."""
        planned = step = step * (step.square().sum(2, keepdim=True) / _LONGEST**2).clamp_min(1).rsqrt()
        aim = torch.bmm(step / model.lengths, model.curvature.J)
        for _ in range(_CORRECTIONS):
            trial = self.moved(point, _bounded(step))
            miss = model.filters.heard(torch.bmm(trial.link.equivalent(), self.precoder(trial))) - aim
            step = step - model.curvature.cause(miss) * model.lengths
        return planned, _bounded(step)

    def measure(self, point: Point, transmitter: Transmitter) -> Evaluation:
        Heq, W = point.link.equivalent(), self.precoder(point)
        return Evaluation(Heq, W, *transmitter.value_gradients(Heq, W))

    def sizes(self, point: Point) -> list[int]:
        return [point.link.step_shape.numel(), len(self._places), len(self._places), point.t.shape[1]]

    def _unit(self, beams: Tensor) -> Tensor:
        return beams * (squared(beams) @ self._members).rsqrt().index_select(1, self._owners)

    def _amplitudes(self, point: Point) -> Tensor:
        return (amplitude_at(point.t) * point.full).index_select(1, self._owners)

    def precoder(self, point: Point) -> Tensor:
        W = point.beams.new_zeros(len(point.t), len(self._antennas), self._criterion.layout.streams)
        W.view(len(W), -1).index_copy_(1, self._places, point.beams * self._amplitudes(point))
        return W

    def moved(self, point: Point, step: Tensor) -> Point:
        S, real, imaginary, t = step[:, 0].split(self.sizes(point), 1)
        beams = self._unit(point.beams + torch.complex(real, imaginary))
        return Point(point.link.stepped(S.view(-1, *point.link.step_shape)), beams, point.t + t, point.full)

    def _gradient(self, point: Point, measure: Evaluation, Z: Tensor) -> Tensor:
        E = 2 * measure.E.flatten(1)[:, self._places] * self._amplitudes(point)
        radial = (point.beams.conj() * E).real @ self._members
        E = E - point.beams * radial[:, self._owners]
        return torch.cat([point.link.ascent(Z).flatten(1), E.real, E.imag, radial * _slopes(point.t)], 1)[:, None]

    def _jacobian(self, point: Point, measure: Evaluation, filters: _Filters) -> Tensor:
        """The derivatives of the weighted interference in each entry of a step, `(N, P, R)`."""
        beams, (left, right, _) = point.beams[..., None], filters
        reached = measure.Heq.mT.index_select(1, self._rows) * self._amplitudes(point)[..., None]
        free = torch.bmm(reached, left) * right.index_select(1, self._columns)
        real, imaginary = _as_real(free), _as_real(1j * free)
        radial = (self._members * beams.real).mT @ real + (self._members * beams.imag).mT @ imaginary
        along = radial.index_select(1, self._owners)
        turned = real.addcmul(beams.real, along, value=-1), imaginary.addcmul(beams.imag, along, value=-1)
        by_surface = _as_real(point.link.jacobian(left, torch.bmm(measure.W, right)))
        return torch.cat([by_surface, *turned, _slopes(point.t)[..., None] * radial], 1)

    def _lengths(self, point: Point, measure: Evaluation, Z: Tensor, damping: Tensor) -> Tensor:
        """The diagonal of `(μC)^−½`, `(N, 1, P)`."""
        scale = (measure.D.conj() * measure.Heq).real.sum(-1).abs().sum(1, keepdim=True).clamp_min(TINY)
        surface = _SURFACE_STEP / (typical_curvature(Z, point.link.core is None) + 1e-8 * scale[..., None, None])
        precoder = (_PRECODER_STEP / scale).expand(-1, sum(self.sizes(point)[1:]))
        steps = torch.cat([surface.expand(-1, *point.link.step_shape).flatten(1), precoder], 1)
        return (steps / damping[:, None]).sqrt()[:, None]

    def _filters(self, measure: Evaluation, gain: Tensor | None) -> _Filters:
        Y, slopes = torch.bmm(measure.Heq, measure.W), measure.D @ measure.Heq.mH
        gain = Y.real.new_ones(1, 1, 1) if gain is None else gain.square()[:, None, None]
        hearing, heard, slopes = self._hearing, self._heard, slopes * gain
        if self._same_receiver is None:
            left = identity(slopes)[:, hearing] * (2 * diagonal(slopes).real).clamp_min(TINY).sqrt()[..., None]
            return _Filters(left, identity(Y)[:, heard].expand(len(Y), -1, -1), lambda other: other - Y)
        same, interference = self._same_receiver, Y * self._interfering
        root = square_root(torch.where(slopes.isfinite(), slopes + slopes.mH, 0) * same) * same
        # The noise and the interference that pass each row's filter. What is far above that is being nulled.
        passed, size = ((squared(x).sum(2) @ same)[..., None] for x in (root @ interference, root))
        floor = _NULLED * (1 / gain + passed / size.clamp_min(TINY))
        own = (interference * floor.rsqrt())[:, None] * self._receivers.T[..., None]
        spans = inverse_root(own.mH @ own + identity(Y))[0].conj()
        inverse = left_divide(interference @ interference.mH * same + floor * identity(root), interference).mH

        def leak(other: Tensor) -> Tensor:
            change = (other - Y) * self._interfering
            return left_divide(change @ inverse * same + identity(root), change)

        return _Filters(root[:, hearing].mT, spans[:, self._hearer, heard].mT, leak)


def _bounded(step: Tensor) -> Tensor:
    """A step that is not finite leaves the point where it is, and so fails."""
    return step.clamp(-_LONGEST, _LONGEST).nan_to_num()


def _as_real(rows: Tensor) -> Tensor:
    return torch.view_as_real(rows).flatten(2)


def _slopes(t: Tensor) -> Tensor:
    """The derivative of `log amplitude_at(t)`."""
    return -t / (1 + t.square()).sqrt()
