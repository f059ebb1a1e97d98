"""Where a search among states begins: on their convex hull. Its corners are the best states in some direction."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.solvers.ascent.loop import Schedule
from torchbdris.solvers.discrete.elements import Elements
from torchbdris.solvers.discrete.tabu import Transmitter

_DIRECTIONS = 1024
# Chosen on simulated channels: the share of the way to the best corner that the first and the last step go.
_FIRST_STEP, _LAST_STEP = 0.5, 0.1


def corners(states: Tensor) -> tuple[Tensor, Tensor]:
    """The angles `ψ` in [0, 2π), ascending, at which another state gets the largest `Re(s exp(jψ))`; and that state."""
    s = states.numpy(force=True)
    present, angle, turns = int((s * np.exp(-1e-9j)).real.argmax()), -1e-9, []
    while len(s) > 1:
        # Another state overtakes this one where their difference turns into the right half-plane.
        gaps = s - s[present]
        waits = np.where(gaps == 0, np.inf, (-math.pi / 2 - np.angle(gaps) - angle + 1e-12) % (2 * math.pi))
        soonest = int(np.where(waits < waits.min() + 1e-12, abs(gaps), 0).argmax())
        present, angle = soonest, angle + waits[soonest] - 1e-12
        if angle >= 2 * math.pi - 1e-9:
            break
        turns.append((max(angle, 0), present))
    angles, indices = zip(*turns or [(0.0, 0)], strict=True)
    return states.real.new_tensor(angles), torch.tensor(indices, device=states.device)


def single_antenna_optimum(direct: Tensor, paths: Tensor, states: Tensor) -> Tensor:
    """The states `(N, M)` that maximise `|direct + Σ pathsₘ θₘ|`, exactly.

    For a given direction of the sum, each element takes the state that points most that way. As the direction turns,
    an element changes once for each corner, so it is enough to try the surfaces between those changes.
    """
    angles, indices = corners(states)
    turned = (angles - paths.angle()[..., None]) % (2 * math.pi)
    gains = paths[..., None] * (states[indices] - states[indices.roll(1)])
    order = turned.flatten(1).argsort(dim=1, stable=True)
    first = turned.argmax(2)
    sums = (direct + (paths * states[indices[first]]).sum(1))[:, None] + gains.flatten(1).gather(1, order).cumsum(1)
    passed = order.argsort(1).view(turned.shape) <= sums.abs().argmax(1).view(-1, 1, 1)
    return indices[(first + passed.sum(2)) % len(indices)]


def frank_wolfe(
    elements: Elements, states: Tensor, theta: Tensor, X: Tensor, schedule: Schedule
) -> tuple[Tensor, Tensor]:
    """Run a multistart of Frank-Wolfe steps from the surfaces `theta` `(N, n, M)`.

    Each step goes toward the corners that are best for the gradient. All but a few elements end on one.
    """
    angles, indices = corners(states)
    directions = (torch.arange(_DIRECTIONS, device=angles.device) + 0.5) * (2 * math.pi / _DIRECTIONS)
    table = states[indices[torch.bucketize(directions.to(angles.dtype), angles) - 1]]
    transmitter, last = Transmitter.at(X), max(schedule)
    for iteration in range(last + 1):
        paths = elements.at(theta)
        gradients = elements.gradients(paths.Heq, transmitter.X)
        transmitter = transmitter.stepped(elements, paths.Heq, gradients)
        best = table[
            (paths.gradient(gradients.D).angle().nan_to_num() * (_DIRECTIONS / 2 / math.pi)).floor().long()
            % _DIRECTIONS
        ]
        theta = theta.lerp(best, _FIRST_STEP * (_LAST_STEP / _FIRST_STEP) ** (iteration / last))
        if iteration and schedule.get(iteration, math.inf) < theta.shape[1]:
            leaders = gradients.value.view(theta.shape[:2]).nan_to_num(-math.inf).topk(schedule[iteration]).indices
            rows = (leaders + theta.shape[1] * torch.arange(len(theta), device=theta.device)[:, None]).flatten()
            theta, transmitter = theta.take_along_dim(leaders[..., None], 1), trees.take(transmitter, rows)
    return theta, transmitter.X
