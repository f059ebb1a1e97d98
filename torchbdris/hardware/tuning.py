"""How `realise` finds the components' values: exactly where the wiring allows, and otherwise by search.

- A surface acts on the link only through what it does to a few waves `U`. Ideal parts do the same if
  `jZ₀B (U + ΘU) = U − ΘU`, which is linear in them. A wide wiring meets that exactly.
- On a narrower wiring, or for varactors, a loose fit to that system is where an ascent starts. The best such circuit
  may favour another user than the surface did, so it also starts from surfaces that favour each.
"""

import math
from collections.abc import Callable
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from torchbdris.architectures.groups import reduced_link
from torchbdris.core import trees
from torchbdris.core.coupling import UnloadedLink
from torchbdris.core.decompositions import pseudo_inverse, singular_values, svd
from torchbdris.core.lbfgs import Landscape, lbfgs
from torchbdris.core.linalg import TINY, normalised
from torchbdris.core.link import Link
from torchbdris.core.loop import Pruning, Schedule
from torchbdris.core.partition import Partition
from torchbdris.core.seeding import gaussian
from torchbdris.core.surface import product
from torchbdris.data.channel import Channel, has_swept_coupling
from torchbdris.data.surface import Surface, from_factor
from torchbdris.hardware.wiring import UNPIVOTED, CircuitLink, Wiring
from torchbdris.solvers.multistart import Race, halving, in_rounds
from torchbdris.solvers.state import State, stacked
from torchbdris.solvers.transmitter import joint_gradient, joint_step

# A direction this far below a link's strongest is rounding, or as good as.
_WEAKEST = {torch.complex64: 1e-6, torch.complex128: 1e-10}
# From this ridge on, the system needs no pivoting.
_RIDGE_WITHOUT_PIVOTING = 1e-3
_UNPIVOTED = UNPIVOTED | {"permc_spec": "MMD_AT_PLUS_A"}
# The first ridge that loses less than this many nats is taken, since it gives the smallest parts.
_RIDGES, _NEGLIGIBLE_LOSS = (1e-3, 1e-5, 1e-7, 1e-10), 1e-5
# Beyond this many directions, a fit takes seconds.
_MOST_FITTED = 8
# The rest was chosen on simulated channels. Rounding needs a circuit whose parts are small.
_LOOSE_RIDGE = 0.3
_FREE_PENALTY, _ROUNDING_PENALTY = 5e-5, 0.01
_TOLERANCE = 1e-6
# An ascent of ideal parts takes one iteration for each, within these limits.
_FEWEST_ITERATIONS, _ITERATIONS = 200, 300
# A round steers toward so many gradients, which are scattered so much, and halves its starts this often.
_STEERED, _SCATTER, _RACE_WINDOW = 4, 0.7, 16
FREE_STARTS = 2 * _STEERED
# In the first round the precoder moves slowly. Otherwise it settles on a poor leader before the circuit is good.
_FIRST_PACE = 0.05
# A search ends after `min(_PATIENCE, _FAILURES / entries of the link)` rounds in a row have gained nothing.
_PATIENCE, _FAILURES = 3, 750
# The largest `Z₀b` of a steered diagonal start. Near a short circuit, an angle hardly moves.
_STEEPEST = 10.0
LOSSY_SCHEDULE = {0: 32, 15: 16, 30: 8, 60: 4, 120: 2}
_SPREADS = (0.3, 0.6, 1.0)


def directions(channel: Channel, shared: bool) -> tuple[int, int]:
    """In how many directions the elements meet the receiver, and the transmitter, over all that one circuit serves.

    A circuit that does to either set what the surface does gives the same link, and a width of `2n − 1` can.
    """
    counts = [channel.rx_antennas, channel.tx_antennas]
    if shared and has_swept_coupling(channel):
        # Each subcarrier's coupling turns its waves in a way of its own.
        counts = [min(count * channel.batch_shape[-1], channel.elements) for count in counts]
    elif shared:
        for side, link in enumerate((channel.F, channel.G)):
            values = singular_values(link.detach().flatten(-3, -2).to(torch.complex128))
            counts[side] = max(counts[side], int((values > _WEAKEST[link.dtype] * values[..., :1]).sum(-1).max()))
    return counts[0], counts[1]


def lossless_width(count: int, group_size: int) -> int:
    return min(2 * count, group_size) - 1


def may_be_lossless(wiring: Wiring, count: int) -> bool:
    """Whether each group has as many edges as a band that loses nothing in `count` directions, and each element too.

    For a band, a stem or one direction, that is enough. Another graph may still have its edges in the wrong places.
    """
    labels, joined = wiring.groups.labels, wiring.pairs[:, ~wiring.grounded]
    sizes = np.bincount(labels)
    widths = np.array([lossless_width(count, size) for size in sizes])
    edges, degrees = np.bincount(labels[joined[0]], None, len(sizes)), np.bincount(joined.ravel(), None, len(labels))
    return bool((2 * edges >= widths * (2 * sizes - widths - 1)).all() and (degrees >= widths[labels]).all())


class Target(NamedTuple):
    """What a circuit should do: `Z₀BX = Y`, a real system with rows of about unit length, and so reach `value` nats."""

    X: Tensor
    Y: Tensor
    value: Tensor
    counts: tuple[int, int]

    @classmethod
    def of(cls, unloaded: UnloadedLink, surface: Surface, value: Tensor, counts: tuple[int, int]) -> "Target":
        """The waves are those that reach `surface` from the side with fewer `directions`."""
        (Ft, Gh), S = unloaded.sides(), unloaded.S
        waves, S = (Ft, S if S is None else S.mT) if counts[0] < counts[1] else (Gh, S)
        if S is not None:
            waves = waves + product(S, surface.spanning().outgoing(S, waves))
        U, count = waves.transpose(1, 2).flatten(2), min(counts)
        if U.shape[2] > count:
            basis, strengths, _ = svd(U)
            U = basis[..., :count] * strengths[:, None, :count]
        scattered = surface.scatter(U)
        scale = torch.linalg.matrix_norm(U)[:, None, None].clamp_min(1e-300) / U.shape[1] ** 0.5
        X, Y = (torch.view_as_real(x / scale).flatten(2) for x in (U + scattered, 1j * (scattered - U)))
        return cls(X, Y, value, counts)


def lossless_surface(unloaded: UnloadedLink, groups: Partition, choose: Callable[[Link], Link]) -> Surface:
    """The surface of these `groups` at which `choose` leaves the link, without its coupling."""
    (Ft, Gh), gain = unloaded.sides(), torch.ones_like(unloaded.direct.real[..., :1, :1])
    link, lift = reduced_link(unloaded.direct, Ft.mT, Gh.mH, gain, None, groups, unreduced=False)
    return from_factor(lift(choose(link).Q), None, groups)


def fitted_angles(link: CircuitLink, unloaded: UnloadedLink, surface: Surface) -> Tensor:
    """The angles of the parts that come near `surface`: closely if the wiring is wide enough, and otherwise loosely."""
    nr, nt = link.direct.shape[-2:]
    wide = may_be_lossless(link.wiring, min(nr, nt))
    target = Target.of(unloaded, surface, link.angles[:, 0], (nr, nt))
    return link.kind.nearest(_fit(link, target, _RIDGES[1] if wide else _LOOSE_RIDGE), link.frequencies)


def tune_exactly(state: State, target: Target) -> State:
    """Tune ideal parts on a wiring that is wide enough to lose nothing."""
    # Spare parts let a fit keep them all small. Without any, there is one solution, and it can be had cheaply.
    equations, wiring = target.X.shape[2], state.link.wiring
    wide = equations > 2 * _MOST_FITTED and len(wiring) <= equations * wiring.elements
    state = with_values(state, _eliminate(state.link, target) if wide else _fit(state.link, target, _RIDGES[0]))
    for ridge in (*_RIDGES[1 + wide :], None):
        rows = (target.value - nats_of(state) > _NEGLIGIBLE_LOSS * (1 if ridge else 30)).nonzero().view(-1)
        if not len(rows):
            break
        short, aim = trees.take((state, target), rows)
        # The last resort is for a surface that needs a short circuit, or has no solution on this wiring.
        other = with_values(short, _fit(short.link, aim, ridge)) if ridge else tune_freely(short, aim)
        state = trees.put(state, rows, best_state(short, other))
    return state


def tune_freely(state: State, target: Target, *others: State) -> State:
    """Tune ideal parts by ascent, from a loose fit to the target and from `others`."""
    iterations = min(max(len(state.link.wiring), _FEWEST_ITERATIONS), _ITERATIONS)
    return best_state(_search([_fitted(state, target), *others], target, iterations, _FREE_PENALTY), *others)


def tune_for_rounding(state: State, target: Target) -> State:
    """Tune ideal parts, and keep them small enough to survive rounding."""
    return _search([_fitted(state, target)], target, _ITERATIONS // 2, _ROUNDING_PENALTY)


def tune_varactors(state: State, target: Target) -> State:
    """Tune varactors by ascent, from a loose fit to the target and from random parts that are nearly open circuits."""
    link, rng, count = state.link, np.random.default_rng(0), LOSSY_SCHEDULE[0] - 1 - _STEERED
    idle = link.kind.nearest(torch.zeros_like(link.values[:, :1]), link.frequencies)
    draws = torch.from_numpy(rng.standard_normal((count, len(link.wiring)))).to(idle.device)
    starts = [state.at(link.at(idle + spread * draw)) for spread, draw in zip(cycle(_SPREADS), draws)]
    iterations = 2 * _ITERATIONS if link.kind.levels is None else _ITERATIONS // 3
    return _search([_fitted(state, target), *starts], target, iterations, schedule=LOSSY_SCHEDULE)


def with_values(state: State, values: Tensor) -> State:
    return state.at(state.link.with_values(values))


def _like(state: State, susceptances: Tensor) -> State:
    """The state whose parts reflect most like these `susceptances`."""
    link = state.link
    return state.at(link.at(link.kind.nearest(susceptances, link.frequencies)))


def _fitted(state: State, target: Target) -> State:
    return _like(state, _fit(state.link, target, _LOOSE_RIDGE))


def with_grounded(state: State, susceptances: Tensor) -> State:
    """The state whose parts to ground are like these `susceptances` `(N, M)`, and whose others are open."""
    wiring = state.link.wiring
    elements, grounded = (torch.from_numpy(x).to(susceptances.device) for x in (wiring.pairs[0], wiring.grounded))
    return _like(state, susceptances[:, elements] * grounded)


def nats_of(state: State) -> Tensor:
    """The value that a tuning ascends."""
    return state.transmitter.gradients(state.link.equivalent()).value


def precoder_step(state: State) -> Tensor:
    """Return the ratio of a good step in the precoder's variables to their gradient, `(N,)`."""
    return 0.5 * state.transmitter.size() / state.link.unit


def _search(
    starts: list[State], target: Target, iterations: int, penalty: float = 0.0, schedule: Schedule | None = None
) -> State:
    """Return each channel's best circuit, by L-BFGS in rounds.

    The first round races the `starts` on this `schedule`, beside some that are steered from the first of them. Later
    ones steer from the best circuit. Parts with levels get none of those, since their rounding would undo the gain.
    """
    link = starts[0].link

    def race(states: list[State], pace: float, schedule: Schedule | None, known: Tensor | None = None) -> State:
        def local_search(state: State, prune: Pruning | None) -> State:
            state, record = lbfgs(_Angles(len(link.wiring), penalty, pace), state, _TOLERANCE, iterations, prune)
            return state.with_record(record)

        count = len(states)
        return Race(count, schedule or halving(count, _RACE_WINDOW), known).run(local_search, stacked(states))

    def further(number: int, rows: Tensor, best: State, known: Tensor) -> State:
        return race(_steered(best, target.counts, number), 1, None, known)

    best = race([*starts, *_steered(starts[0], target.counts, 0)], _FIRST_PACE, schedule)
    patience = min(_PATIENCE, _FAILURES // link.columns[0].numel()) if link.kind.levels is None else 0
    return in_rounds(best, patience, further).at()


def _steered(near: State, counts: tuple[int, int], number: int) -> list[State]:
    """The starts of a round. They are loose fits to the projections of some gradients, and later diagonal ones too.

    The gradients are those toward each user as the leader. Without leaders, they scatter around that of `near`.
    """
    starts, users, count = stacked([near] * _STEERED), near.transmitter.criterion.users, len(near.link.direct)
    link, transmitter = starts.link, starts.transmitter
    Heq, unloaded, wiring = link.equivalent(), link.uncoupled(), link.wiring
    noise = gaussian((number,), Heq, _STEERED, *[1] * (Heq.ndim - 3), *Heq.shape[-2:])
    scatter = _SCATTER * normalised(noise).repeat_interleave(count, 0)
    if users.leaders:
        turns = number * _STEERED + torch.arange(_STEERED, device=Heq.device).repeat_interleave(count)
        D = users.led(unloaded.direct, Heq, turns, scatter if number else 0, None)
    else:
        D = normalised(transmitter.gradients(Heq).D) + scatter

    def projected(groups: Partition) -> Surface:
        return lossless_surface(unloaded, groups, lambda ideal: ideal.aligned_to(D))

    found = []
    if min(counts) <= _MOST_FITTED:
        target = Target.of(unloaded, projected(wiring.groups), link.unit, counts)
        found.append(_fitted(starts, target))
    if number or not found:
        tangents = diagonal_tangents(projected(Partition(wiring.elements, 1))).clamp(-_STEEPEST, _STEEPEST)
        found.append(with_grounded(starts, tangents / link.kind.impedance))
    # The multipliers stay as they are, so that the starts' values can be compared.
    found = [each.at(transmitter=transmitter._replace(X=each.started().transmitter.X)) for each in found]
    rows = torch.arange(len(Heq), device=Heq.device).split(count)
    return [trees.take(each, own) for each in found for own in rows]


def diagonal_tangents(surface: Surface) -> Tensor:
    """Return `Z₀b` `(N, M)` for the factor of a diagonal surface, which reflects `exp(−2j arctan(Z₀b))`."""
    return -surface.leading.to(torch.complex128).reshape(-1, surface.elements).angle().tan()


class _Angles(Landscape):
    """A step changes each part's angle, and then the transmitter's variables.

    Args:
        penalty: the price of the mean square of `Z₀b`, in the link's `unit`. It keeps ideal parts small.
        pace: a factor on the transmitter's first steps.
    """

    memory = 12

    def __init__(self, count: int, penalty: float, pace: float) -> None:
        self._count, self._penalty, self._pace, self.longest = count, penalty, pace, 0.1 * math.sqrt(count)

    def measure(self, point: State) -> tuple[Tensor, Tensor, Any]:
        link, voltages = point.link, point.link.voltages()
        value, D, E = point.transmitter.gradients(link.equivalent(voltages))
        gradient = link.gradient(D, voltages)
        if self._penalty:
            b, price = link.kind.impedance * link.values, self._penalty / self._count * link.unit[:, None]
            stretch = 1 + b.square()
            value, gradient = value - (price * b.square()).sum(1), gradient - 2 * price * b * stretch
            curvature = 2 * price * stretch.square()
        else:
            curvature = (gradient * link.angles.tan()).abs()  # The sine bends as a varactor nears its limit.
        return value, joint_gradient(gradient, E), (D, voltages, curvature)

    def move(self, point: State, step: Tensor) -> State:
        return point.at(*joint_step(point.link, point.transmitter, step))

    def metric(self, point: State, local: Any) -> tuple[Tensor, ...]:
        D, voltages, curvature = local
        stiffness = point.link.stiffness(D, voltages)
        mean = stiffness.mean(1, keepdim=True)
        parts = 8 * (stiffness + 0.3 * mean).square() / (mean + TINY) + curvature
        transmitter = (1 / self._pace / precoder_step(point))[:, None].expand(-1, 2 * point.transmitter.X[0].numel())
        return (1 / (torch.cat([parts, transmitter], 1)[:, None] + TINY),)

    def precondition(self, metric: Any, gradient: Tensor) -> Tensor:
        return metric[0] * gradient


def best_state(best: State, *others: State) -> State:
    for other in others:
        best = trees.choose(nats_of(other) > nats_of(best), other, best)
    return best


def _eliminate(link: CircuitLink, target: Target) -> Tensor:
    """Return the susceptances `(N, parts)` that meet the target, found one element's row at a time, from the last.

    A row's parts to later elements are known by then, and a lossless width leaves it as many others as it has
    equations. This costs far less than `_fit` on a wide wiring, but does nothing to keep the parts small.
    """
    wiring, (X, Y, *_) = link.wiring, target
    across, parts = wiring.across(X), X.new_zeros(len(X), len(wiring))
    for element, own in zip(wiring.ranks.argsort()[::-1], parts_in_order(wiring, 1)[::-1], strict=True):
        first, second = torch.from_numpy(wiring.pairs[:, own]).to(X.device)
        rows = across[:, own] * torch.where(first == element, 1, -1)[:, None]
        b = Y[:, element, None] @ pseudo_inverse(rows, 1e-12)
        Y = Y.index_add(1, first + second - element, b.mT * rows)
        parts[:, own] = b[:, 0]
    return parts / link.kind.impedance


def parts_in_order(wiring: Wiring, stride: int) -> list[np.ndarray]:
    """For each `stride` elements in the order of their ranks, the parts that join them to no later one."""
    later = wiring.ranks[wiring.pairs].max(0)
    order = later.argsort(kind="stable")
    return np.split(order, np.searchsorted(later[order], np.arange(stride, wiring.elements, stride)))


def _fit(link: CircuitLink, target: Target, ridge: float) -> Tensor:
    """Return the susceptances `(N, parts)` that meet the target in least squares, at a penalty of `‖ridge Z₀b‖²`.

    The system is sparse and badly conditioned. So it goes to SciPy on the CPU, in the augmented form that does not
    square its condition number.
    """
    wiring, (X, Y, *_) = link.wiring, target
    count, width, size = len(wiring), X.shape[2], X[0].numel()
    joining = (~wiring.grounded).repeat(width)
    first, second = ((ends[:, None] * width + np.arange(width)).ravel() for ends in wiring.pairs)
    unknowns = np.arange(count).repeat(width)
    rows, columns = np.append(first, second[joining]), size + np.append(unknowns, unknowns[joining])
    own, ridges = np.arange(size + count), np.repeat([ridge, -ridge], [size, count])
    places = np.concatenate([rows, columns, own]), np.concatenate([columns, rows, own])
    parts = []
    for entries, wanted in zip(wiring.across(X).flatten(1).numpy(force=True), Y.numpy(force=True), strict=True):
        A = np.append(entries, -entries[joining])
        system = scipy.sparse.csc_array((np.concatenate([A, A, ridges]), places))
        factors = scipy.sparse.linalg.splu(system, **_UNPIVOTED if ridge >= _RIDGE_WITHOUT_PIVOTING else {})
        parts.append(factors.solve(np.concatenate([wanted.ravel(), np.zeros(count)]))[size:])
    return torch.from_numpy(np.stack(parts)).to(X.device) / link.kind.impedance
