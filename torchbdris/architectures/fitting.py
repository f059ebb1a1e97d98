"""The parameters whose surface is nearest to a given one, where no closed form says."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.linalg import energy
from torchbdris.core.partition import Partition
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.surface import Surface

_ITERATIONS, _HOPS = 100, 8
# A hop draws few parameters anew, so one that gains nothing says little. The search ends after this many.
_IDLE_HOPS = 4
# Chosen on simulated channels: the share of the parameters that each start of a hop draws anew.
SHARES = (0.0, 0.03, 0.03, 0.06, 0.06, 0.12, 0.12, 0.25)
# A parameter this many times the usual size of the others is on its way to infinity.
_DIVERGENCE_RATIO = 8


def hop(parameters: Tensor, fresh: Tensor, rng: np.random.Generator) -> Tensor:
    """The starts `(len(SHARES), N, P)` of one round of basin hopping from `parameters` `(N, P)`.

    Each takes some parameters from its `fresh` ones, and turns round those that ran away: a susceptance that grows
    without end often wants to come back from the other side.
    """
    limit = _DIVERGENCE_RATIO * parameters.abs().median(1, keepdim=True).values
    kept = torch.where(parameters.abs() > limit, -limit / 2 * parameters.sign(), parameters)
    anew = rng.uniform(size=(len(SHARES), 1, kept.shape[1])) < np.array(SHARES)[:, None, None]
    return torch.where(torch.from_numpy(anew).to(kept.device), fresh, kept)


def nearest_parameters(surface: Callable[[Tensor], Surface], draw: Callable[..., Tensor], given: Surface) -> Tensor:
    """Fit parameters `(N, P)` to N `given` surfaces, by L-BFGS and basin hopping.

    `draw(count, rng)` gives random ones.
    """

    def nearest(target: Tensor) -> Tensor:
        rng = np.random.default_rng(0)
        best, error = _fitted(surface, draw(len(SHARES), rng), target)
        idle = 0
        for _ in range(_HOPS):
            if error < 1e-20 or idle == _IDLE_HOPS:
                break
            other, less = _fitted(surface, hop(best[None], draw(len(SHARES), rng)[:, None], rng)[:, 0], target)
            if less < 0.99 * error:
                best, error = other, less
            else:
                idle += 1
        return _fitted(surface, best[None], target)[0]

    with torch.inference_mode(False):
        blocks = surface(draw(1, np.random.default_rng(0))).leading
        require_memory(32 * len(SHARES) * blocks.numel() * COMPLEX_BYTES, "finding the parameters of a surface")
        return torch.stack([nearest(x) for x in given.blocks_of(Partition(given.elements, blocks.shape[-1])).clone()])


def _fitted(surface: Callable[[Tensor], Surface], starts: Tensor, target: Tensor) -> tuple[Tensor, float]:
    parameters = starts.clone().requires_grad_()
    optimiser = torch.optim.LBFGS(
        [parameters], max_iter=_ITERATIONS, history_size=20, tolerance_change=1e-20, line_search_fn="strong_wolfe"
    )

    def errors() -> Tensor:
        return energy(surface(parameters).leading - target).sum(1)

    def closure() -> Tensor:
        total = errors().sum()
        parameters.grad = torch.autograd.grad(total, parameters)[0].contiguous()
        return total.detach()

    optimiser.step(closure)
    error, best = errors().detach().min(0)
    return parameters.detach()[best], error.item()
