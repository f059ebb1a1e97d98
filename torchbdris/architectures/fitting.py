"""The parameters whose surface is nearest to a given one, where no closed form says.

L-BFGS fits them from several starts, in rounds of basin hopping. Where each parameter acts on one block of `Θ` alone,
as on a diagonal surface, each block keeps the best of its own starts. So the search does not get harder with M.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.lbfgs import Landscape, lbfgs
from torchbdris.core.linalg import TINY, energy
from torchbdris.core.partition import Partition
from torchbdris.core.seeding import gaussian
from torchbdris.data.memory import Footprint
from torchbdris.data.surface import Surface

_ITERATIONS, _ROUNDS, _IDLE_ROUNDS = 100, 12, 4
# The share of the parameters that each start of a round draws anew.
_SHARES = (0.0, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0, 1.0)
# Squared distances: a block that is this near needs no other start, and the last fit ends at the second.
_NEAR, _ROUNDING = 1e-8, 1e-20
# A parameter this many times the usual size of the others is on its way to infinity.
_DIVERGENCE_RATIO = 8

SurfaceOf = Callable[[Tensor], Surface]


def hop(parameters: Tensor, fresh: Tensor, share: float, rng: np.random.Generator) -> Tensor:
    """A start of basin hopping from `parameters` `(N, P)`, which takes about this `share` of them from `fresh` ones.

    It also turns round those that ran away: a susceptance that grows without end often wants to come back from the
    other side.
    """
    limit = _DIVERGENCE_RATIO * parameters.abs().median(1, keepdim=True).values
    kept = torch.where(parameters.abs() > limit, -limit / 2 * parameters.sign(), parameters)
    return torch.where(torch.from_numpy(rng.uniform(size=kept.shape[1]) < share).to(kept.device), fresh, kept)


def influence(blocks: Tensor, parameters: Tensor, weights: Tensor | float = 1.0) -> Tensor:
    """The gradient in `parameters` of a fixed random sum of the entries of `blocks`, with `weights` for the blocks."""
    sums = (blocks * gaussian((0,), blocks, *blocks.shape[1:])).real.sum((2, 3))
    return torch.autograd.grad((sums * weights).sum(), parameters, retain_graph=True, materialize_grads=True)[0]


def nearest_parameters(surface: SurfaceOf, draw: Callable[..., Tensor], given: Surface) -> Tensor:
    """Fit parameters `(N, P)` to N `given` surfaces. `draw(count, rng)` gives random ones."""
    with torch.inference_mode(False), torch.enable_grad():
        some = draw(len(_SHARES), np.random.default_rng(0)).requires_grad_()
        blocks = surface(some).leading
        if not blocks.requires_grad:
            raise ValueError("the surface has no gradient in its parameters; write it in differentiable torch")
        owners = _owners(blocks, some)
        footprint = Footprint(
            moved=blocks[0].numel() + some.shape[1], formed=blocks[0].numel(), starts=len(_SHARES) + 1
        )
        footprint.require("finding the parameters of a surface")
        targets = given.blocks_of(Partition(given.elements, blocks.shape[-1])).clone()
        return torch.cat(
            [_hopped(surface, draw, owners, x) for x in targets.split(footprint.piece_size(targets.device))]
        )


def _owners(blocks: Tensor, parameters: Tensor) -> Tensor | None:
    """The block on which each parameter acts, `(P,)`, unless one acts on several."""
    numbers = torch.arange(blocks.shape[1], dtype=torch.float64, device=blocks.device)
    plain, weighted = influence(blocks, parameters), influence(blocks, parameters, numbers)
    owners = ((plain * weighted).sum(0) / plain.square().sum(0).clamp_min(TINY)).round()
    return owners.long() if torch.allclose(weighted, plain * owners, rtol=1e-6, atol=1e-12) else None


def _hopped(surface: SurfaceOf, draw: Callable[..., Tensor], owners: Tensor | None, targets: Tensor) -> Tensor:
    rng, count, rows = np.random.default_rng(0), len(targets), torch.arange(len(targets), device=targets.device)
    starts = draw(len(_SHARES), rng)[:, None].expand(-1, count, -1)
    best, errors, idle = starts[0].clone(), targets.real.new_full((count,), torch.inf), torch.zeros_like(rows)
    for _ in range(_ROUNDS):
        fitted, missed = _fitted(surface, starts.flatten(0, 1), targets[rows].repeat(len(starts), 1, 1, 1), _NEAR / 100)
        missed = missed.view(len(starts), len(rows), -1)
        least, winners = (missed.sum(2, keepdim=True) if owners is None else missed).nan_to_num(torch.inf).min(0)
        winners = winners.expand(-1, best.shape[1]) if owners is None else winners[:, owners]
        best[rows] = fitted.view(starts.shape).gather(0, winners[None])[0]
        idle[rows] += least.sum(1) >= 0.99 * errors[rows]
        errors[rows] = least.sum(1)
        rows = rows[(least.amax(1) > _NEAR) & (idle[rows] < _IDLE_ROUNDS)]
        if not len(rows):
            break
        hops = (hop(best[rows], *each, rng) for each in zip(draw(len(_SHARES), rng), _SHARES, strict=True))
        starts = torch.stack([best[rows], *hops])
    return _fitted(surface, best, targets, _ROUNDING)[0]


class _Nearness(Landscape):
    """The negative squared distance of a surface from its target. A point holds the parameters and that target."""

    memory = 20

    def __init__(self, surface: SurfaceOf, count: int, floor: float) -> None:
        self._surface, self._floor, self.longest = surface, floor, math.sqrt(count)

    def measure(self, point: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor, None]:
        parameters = point[0].clone().requires_grad_()
        error = energy(self._surface(parameters).leading - point[1]).sum(1)
        return -error.detach() - self._floor, -torch.autograd.grad(error.sum(), parameters)[0][:, None], None

    def move(self, point: tuple[Tensor, Tensor], step: Tensor) -> tuple[Tensor, Tensor]:
        return point[0] + step[:, 0].nan_to_num(0, 0, 0), point[1]


def _fitted(surface: SurfaceOf, starts: Tensor, targets: Tensor, enough: float) -> tuple[Tensor, Tensor]:
    """The parameters after L-BFGS, which ends when a step gains less than `enough`, and each block's squared error."""
    tolerance = 1e-8  # Of the error and the floor together.
    (parameters, _), _ = lbfgs(
        _Nearness(surface, starts.shape[1], enough / tolerance), (starts, targets), tolerance, _ITERATIONS
    )
    return parameters, energy(surface(parameters).leading.detach() - targets)
