"""Steps in single precision, which is several times as fast. Its rounding reaches no result.

Large links take their L-BFGS steps so. The result is made unitary in double precision and measured there, and a
channel that single precision did not resolve goes on in double.

For the capacity, the starts for many small blocks take heavy-ball steps on `Θ` itself, at a fifth of the cost of L-BFGS
steps. They have the channels, starts and groups on the last axes, so that every product is element-wise. They only pick
the start of the exact method.
"""

from typing import Self

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.capacity import rate_and_gradient, stream_rates
from torchbdris.core.lbfgs import lbfgs
from torchbdris.core.linalg import identity, left_divide, normalised
from torchbdris.core.link import Link
from torchbdris.core.loop import Pruning, Schedule
from torchbdris.core.manifold import ascent, cayley, series_step
from torchbdris.core.takagi import factor_of, project
from torchbdris.core.trees import choose
from torchbdris.solvers.ascent import CapacityLandscape, JointLandscape, ascend
from torchbdris.solvers.newton import suits_newton
from torchbdris.solvers.state import Measure, Metric, State, merged
from torchbdris.solvers.transmitter import joint_gradient

_SMALLEST_BLOCK, _FINEST_TOLERANCE = 14, 1e-6
_FEWEST_ENTRIES, _FINEST_JOINT_TOLERANCE = 2**15, 1e-4
# In nats. An error of the rate is of first order in the rounding, and the loss at the optimum of second.
_AGREEMENT, _LOWEST_RATE = 3e-4, 1e-3
# The winner takes some more steps, which saves as many of L-BFGS.
_LAST_STEPS = 20
# Chosen on simulated channels; any step from 1 to 1.5 and momentum from 0.7 to 0.85 does about as well.
_STEP, _MOMENTUM, _LONGEST, _DAMPING = 1.5, 0.8, 0.8, 0.2
_PRECODER_INTERVAL = 2
_LARGEST_BLOCK, _FEWEST_GROUPS, _MOST_ANTENNA_PAIRS = 5, 8, 64


def suits_single_precision(state: State, tolerance: float) -> bool:
    """Whether the link takes most of the time: that of large blocks for a capacity, or that of many samples."""
    link, criterion = state.link, state.transmitter.criterion
    if not link.plain:
        return False
    if criterion.is_capacity:
        return link.ports.shape[2] >= _SMALLEST_BLOCK and tolerance >= _FINEST_TOLERANCE
    large = link.mixing is None and link.ports.shape[1:].numel() >= _FEWEST_ENTRIES
    return large and not state.transmitter.smoothed and tolerance >= _FINEST_JOINT_TOLERANCE


class _Single(JointLandscape):
    """The link is in single precision, and the transmitter in double."""

    slack = 3e-5

    def measure(self, point: State) -> tuple[Tensor, Tensor, Measure]:
        Heq = point.link.equivalent().nan_to_num(0, 0, 0).to(torch.complex128)
        value, D, E = point.transmitter.gradients(Heq)
        Z = point.link.sensitivity(D.to(torch.complex64))
        gradient = joint_gradient(ascent(Z), E)
        return value, gradient, Measure(value, gradient, Z, D, Heq)

    def precondition(self, metric: Metric, gradient: Tensor) -> Tensor:
        return super().precondition(trees.each(lambda x: x.to(gradient.dtype), metric), gradient)


class _NarrowLink(Link):
    def stepped(self, S: Tensor, symmetrise: bool = False) -> Self:
        step = series_step if self.ports.shape[2] >= _SMALLEST_BLOCK else cayley
        return self._replace(ports=step(S.float(), self.ports))


class _SingleCapacity(_Single, CapacityLandscape):
    pass


def in_single_precision(state: State, tolerance: float, max_iterations: int, prune: Pruning | None) -> State:
    """Do what `ascend` does, for a state that `suits_single_precision`."""
    link = state.link
    # Only the product of A and B has a scale of its own, so each alone might not fit single precision.
    balance = (
        torch.linalg.vector_norm(torch.view_as_real(link.Bt), dim=(1, 2, 3, 4)).clamp_min(1e-300).view(-1, 1, 1, 1)
    )
    narrow = trees.each(
        lambda x: x.to(torch.complex64), _NarrowLink.at_identity(link.direct, link.At * balance, link.Bt / balance)
    )
    landscape = _SingleCapacity(state) if state.transmitter.criterion.is_capacity else _Single(state)
    rough, record = lbfgs(landscape, state.at(narrow), tolerance, max_iterations, prune)
    U = rough.link.Q.to(torch.complex128)
    for _ in range(3):
        # Newton-Schulz steps, each of which squares the distance from unitary.
        excess = U.mH @ U - identity(U)
        U = U - U @ excess / 2
        if not torch.view_as_real(excess).abs().amax() > 1e-7:
            break
    sound = torch.view_as_real(excess).abs().flatten(1).amax(1) <= 1e-7
    link = link.rotated(trees.choose(sound, U, identity(U).expand_as(U)))
    rate = rough.transmitter.nats(link.equivalent())
    resolved = sound & ((rate - record.history[:, -1]).abs() < _AGREEMENT) & (rate > _LOWEST_RATE)
    record = record._replace(history=torch.minimum(record.history.cummax(1).values, rate[:, None])).ending_at(rate)
    state, rows = state.at(link, rough.transmitter).with_record(record), (~resolved).nonzero().view(-1)
    # The others start again in double precision from where they are, and their record with them.
    return merged(state, rows, ascend(trees.take(state, rows), tolerance, max_iterations)) if len(rows) else state


def suits_heavy_ball(link: Link) -> bool:
    if not link.plain:
        return False
    _, groups, rank, _ = link.ports.shape
    small = rank <= _LARGEST_BLOCK and groups >= _FEWEST_GROUPS and link.direct[0].numel() <= _MOST_ANTENNA_PAIRS
    return small and not suits_newton(link)


def heavy_ball_winner(link: Link, first: Link, Q: Tensor, schedule: Schedule, uniform: bool) -> Link:
    """Run a multistart from `first` and the factors `Q`, and move `link`, which is at `Q = I`, to its best surface."""
    count, _, rank, _ = link.ports.shape
    T = torch.cat([(first.Q @ first.Q.mT)[:, None], (Q @ Q.mT).expand(count, -1, -1, -1, -1)], 1).permute(3, 4, 0, 1, 2)
    T, paths = T.to(torch.complex64, memory_format=torch.contiguous_format), _Paths(link)
    step, velocity = (_rotated, torch.zeros_like(T.real)) if rank == 1 else (_stepped, torch.zeros_like(T))
    antennas = link.direct.shape[2]
    W = normalised(identity(link.direct)).expand(count, T.shape[3], antennas, antennas)
    for (first_step, starts), end in zip(
        schedule.items(), [*schedule][1:] + [max(schedule) + _LAST_STEPS], strict=True
    ):
        if first_step:
            ahead = stream_rates(paths.equivalent(T) @ W).sum(-1).topk(starts).indices
            T, velocity = (x.take_along_dim(ahead[None, None, :, :, None], 3) for x in (T, velocity))
            W = W.take_along_dim(ahead[:, :, None, None], 1)
        for iteration in range(end - first_step):
            Heq = paths.equivalent(T)
            Y = Heq @ W
            X = left_divide((Y @ Y.mH).add_(identity(Y.mT)), Y)
            T, velocity = step(T, velocity, paths.back(X @ W.mH))
            if not uniform and iteration % _PRECODER_INTERVAL == 0:
                # At the waterfilled precoder, the gradient is a multiple of the precoder. Going halfway converges.
                W = normalised(W + normalised(Heq.mH @ X))
    theta = T[:, :, :, 0].permute(2, 3, 0, 1).to(torch.complex128).nan_to_num()
    best = link.rotated(project(theta) if rank == 1 else factor_of(theta))
    ahead = rate_and_gradient(best.equivalent(), uniform)[0] > rate_and_gradient(first.equivalent(), uniform)[0]
    return choose(ahead, best, first)


class _Paths:
    """What each entry in the upper triangles of the blocks `(r, r, N, starts, groups)` adds to each entry of `Heq`."""

    def __init__(self, link: Link) -> None:
        count, _, rank, _ = link.ports.shape
        (At, a), (Bt, b) = (_unit(part) for part in (link.At, link.Bt))
        i, j = torch.triu_indices(rank, rank, device=a.device)
        paths = (At[:, :, None, i] * Bt[:, None, :, j]).addcmul_(At[:, :, None, j], Bt[:, None, :, i])
        self._paths = paths.view(count, link.direct[0].numel(), -1)
        self._direct, self._size = link.direct, (a * b).view(-1, 1, 1)
        # The diagonal's paths are counted twice.
        self._upper, self._halves = i * rank + j, (1 - (i == j) / 2).to(At.dtype).view(-1, 1, 1, 1)
        place = i.new_empty(rank, rank)
        place[i, j] = place[j, i] = torch.arange(len(i), device=a.device)
        self._place = place

    def equivalent(self, T: Tensor) -> Tensor:
        entries = (
            T[0, 0] if len(T) == 1 else (T.flatten(0, 1)[self._upper] * self._halves).permute(1, 2, 0, 3).flatten(2)
        )
        scattered = torch.bmm(entries, self._paths.mT) * (self._size / 2 if len(T) == 1 else self._size)
        return (scattered + self._direct.flatten(1)[:, None]).unflatten(2, self._direct.shape[1:])

    def back(self, D: Tensor) -> Tensor:
        """Return the conjugate of the gradient in the blocks, at no particular scale."""
        D = normalised(D).to(self._paths.dtype).conj_physical()
        rows = torch.bmm(D.flatten(2), self._paths)
        if len(self._place) == 1:
            return rows[None, None]
        return rows.unflatten(2, (len(self._upper), -1)).permute(2, 0, 1, 3).contiguous()[self._place]


def _unit(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return `(N, groups, r, n)` as `(N, n, r, groups)` of unit norm, in single precision, and its norm."""
    norm = torch.linalg.vector_norm(torch.view_as_real(rows).flatten(1), dim=1).clamp_min(1e-300)
    unit = (rows / norm.view(-1, 1, 1, 1)).permute(0, 3, 2, 1)
    return unit.to(torch.complex64, memory_format=torch.contiguous_format), norm


def _product(A: Tensor, B: Tensor) -> Tensor:
    total = A[:, :1] * B[:1]
    for k in range(1, len(A)):
        total.addcmul_(A[:, k : k + 1], B[k : k + 1])
    return total


def _reflected(T: Tensor, X: Tensor) -> Tensor:
    return _product(_product(T, X), T)


def _energy(X: Tensor) -> Tensor:
    """Return each block's squared norm."""
    squares = torch.view_as_real(X).square().sum((0, 1))
    return squares[..., 0] + squares[..., 1]


def _damped(stiffness: Tensor) -> Tensor:
    return stiffness.lerp_(stiffness.mean(-1, keepdim=True), _DAMPING).add_(1e-20)


def _stepped(T: Tensor, velocity: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """Step along the tangent part of the gradient `X*`, and then back to unitary blocks by one Newton-Schulz step."""
    gain = (_STEP / 2 / _damped(_energy(X).div_(len(T)).sqrt_())).to(T.dtype)
    velocity = velocity.mul_(_MOMENTUM).addcmul_(X.conj_physical().sub_(_reflected(T, X)), gain)
    moved = torch.addcmul(T, velocity, _energy(velocity).div_(_LONGEST**2).add_(1).rsqrt_().to(T.dtype))
    moved = _reflected(moved, moved.conj_physical()).lerp_(moved, 1.5)
    return moved, moved - T


def _rotated(T: Tensor, velocity: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """Take the same step for phases, with the velocity as an angle."""
    along, across = torch.view_as_real(X.mul_(T)).movedim(-1, 0).contiguous()
    stiffness = _damped(along.square_().addcmul_(across, across).sqrt_())
    velocity = velocity.mul_(_MOMENTUM).addcdiv_(across, stiffness, value=-_STEP)
    sine = velocity.mul_(velocity.square().div_(_LONGEST**2).add_(1).rsqrt_())
    return T * torch.complex(sine.square().neg_().add_(1).sqrt_(), sine), sine
