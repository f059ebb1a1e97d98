"""How the parts of a circuit are found: exactly where the wiring allows, and otherwise by search."""

from itertools import cycle
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.hardware.continuous import ascended
from torchbdris.hardware.exact import eliminated, fitted
from torchbdris.hardware.levels import rounded, swept
from torchbdris.hardware.network import Network
from torchbdris.hardware.parts import Lossy

# The first ridge that loses less than this many nats is taken, since it gives the smallest parts.
_RIDGES, _NEGLIGIBLE = (1e-3, 1e-5, 1e-7, 1e-10), 1e-5
# Beyond this many directions, a fit takes seconds.
_MOST_FITTED = 8
# The rest was chosen on simulated channels. Rounding needs a circuit whose parts are small.
_LOOSE_RIDGE = 0.3
_FREE_PENALTY, _ROUNDING_PENALTY = 5e-5, 0.01
_ITERATIONS = 300
_GREEDY = [0.0] * 8
_ANNEALED = [*np.geomspace(0.06, 0.005, 16), *_GREEDY]
LOSSY_SCHEDULE = {0: 32, 15: 16, 30: 8, 60: 4, 120: 2}
_SPREADS = (0.3, 0.6, 1.0)


class Target(NamedTuple):
    """A surface, by its effect on the waves `U` that reach it from the side with fewer, and its value in nats."""

    U: Tensor
    scattered: Tensor
    value: Tensor


def _best(best: Network, *others: Network) -> Network:
    for other in others:
        best = trees.choose(other.value() > best.value(), other, best)
    return best


def _fitted(network: Network, target: Target, ridge: float) -> Network:
    return network._replace(parts=fitted(network.wiring, target.U, target.scattered, ridge))


def exact(network: Network, target: Target) -> Network:
    # Spare parts let a fit keep them all small. Without any, there is one solution, and it can be had cheaply.
    count, wiring = target.U.shape[2], network.wiring
    wide = count > _MOST_FITTED and len(wiring) <= 2 * count * wiring.elements
    network = network._replace(parts=eliminated(wiring, *target[:2])) if wide else _fitted(network, target, _RIDGES[0])
    for ridge in (*_RIDGES[1 + wide :], None):
        rows = (target.value - network.value() > _NEGLIGIBLE * (1 if ridge else 30)).nonzero().view(-1)
        if not len(rows):
            break
        short, aim = trees.take((network, target), rows)
        # The last resort is for a surface that needs a short circuit, or has no solution on this wiring.
        other = _fitted(short, aim, ridge) if ridge else free(short, aim)
        network = trees.put(network, rows, _best(short, other))
    return network


def free(network: Network, target: Target, *others: Network) -> Network:
    """The best circuit from a loose fit to the target, and from `others`."""
    starts = [_fitted(network, target, _LOOSE_RIDGE), *others]
    return _best(*(ascended([start], _ITERATIONS, _FREE_PENALTY) for start in starts), *others)


def roundable(network: Network, target: Target) -> Network:
    return ascended([_fitted(network, target, _LOOSE_RIDGE)], _ITERATIONS // 2, _ROUNDING_PENALTY)


def lossy(network: Network, target: Target, roughly: bool) -> Network:
    """Tune varactors by a multistart.

    It begins at a loose fit to the target, and at random parts that are nearly open circuits.
    """
    kind, rng = network.kind, np.random.default_rng(0)
    assert isinstance(kind, Lossy)
    fit = _fitted(network, target, _LOOSE_RIDGE).parts
    near, idle = (kind.nearest(b, network.frequencies) for b in (fit, 0 * fit[:, :1]))
    draws = torch.from_numpy(rng.standard_normal((LOSSY_SCHEDULE[0] - 1, len(network.wiring)))).to(fit.device)
    angles = [near, *(idle + spread * draw for spread, draw in zip(cycle(_SPREADS), draws))]
    starts = [network._replace(parts=kind.values(each)) for each in angles]
    return ascended(starts, _ITERATIONS // 3 if roughly else 2 * _ITERATIONS, schedule=LOSSY_SCHEDULE)


def discrete(network: Network, levels: Tensor) -> Network:
    """Tune parts that have levels, starting from a circuit whose parts take any value."""
    greedy = swept(rounded(network, levels), levels, _GREEDY)
    return _best(greedy, swept(greedy, levels, _ANNEALED))
