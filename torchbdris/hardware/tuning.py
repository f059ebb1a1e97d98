"""How the parts of a circuit are found: exactly where the wiring allows, and otherwise by search."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchbdris.core import trees
from torchbdris.hardware.continuous import ascended
from torchbdris.hardware.exact import eliminated, fitted
from torchbdris.hardware.levels import rounded, swept
from torchbdris.hardware.network import Network
from torchbdris.hardware.wiring import Wiring
from torchbdris.objectives.base import Objective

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


class Target(NamedTuple):
    """A surface, by its effect on the columns `U` of `Gᴴ` or of `Fᵀ`, whichever are fewer, and its value in nats."""

    U: Tensor
    scattered: Tensor
    value: Tensor


class Tuner(NamedTuple):
    wiring: Wiring
    objective: Objective

    def value(self, network: Network) -> Tensor:
        Heq = network.equivalent(network.voltages(self.wiring))
        return self.objective.slopes(Heq, network.X, *network.tensors).value

    def _best(self, best: Network, *others: Network) -> Network:
        for other in others:
            best = trees.choose(self.value(other) > self.value(best), other, best)
        return best

    def _fitted(self, network: Network, target: Target, ridge: float) -> Network:
        return network._replace(parts=fitted(self.wiring, target.U, target.scattered, ridge))

    def exact(self, network: Network, target: Target) -> Network:
        # Spare parts let a fit keep them all small. Without any, there is one solution, and it can be had cheaply.
        count = target.U.shape[2]
        wide = count > _MOST_FITTED and len(self.wiring.first) <= 2 * count * self.wiring.elements
        parts = eliminated(self.wiring, *target[:2]) if wide else fitted(self.wiring, *target[:2], _RIDGES[0])
        network = network._replace(parts=parts)
        for ridge in (*_RIDGES[1 + wide :], None):
            rows = (target.value - self.value(network) > _NEGLIGIBLE * (1 if ridge else 30)).nonzero().view(-1)
            if not len(rows):
                break
            short, aim = trees.take((network, target), rows)
            # The last resort is for a surface that needs a short circuit, or has no solution on this wiring.
            other = self._fitted(short, aim, ridge) if ridge else self.free(short, aim)
            network = trees.put(network, rows, self._best(short, other))
        return network

    def free(self, network: Network, target: Target, *others: Network) -> Network:
        """The best circuit from a loose fit to the target, and from `others`."""
        starts = [self._fitted(network, target, _LOOSE_RIDGE), *others]
        ends = [ascended(start, self.wiring, self.objective, _ITERATIONS, _FREE_PENALTY) for start in starts]
        return self._best(*ends, *others)

    def discrete(self, network: Network, target: Target, levels: Tensor) -> Network:
        network = self._fitted(network, target, _LOOSE_RIDGE)
        network = rounded(ascended(network, self.wiring, self.objective, _ITERATIONS // 2, _ROUNDING_PENALTY), levels)
        greedy = swept(network, self.wiring, self.objective, levels, _GREEDY)
        return self._best(greedy, swept(greedy, self.wiring, self.objective, levels, _ANNEALED))
