"""Which rows of `Heq` form one receiver. That matters once the noise is correlated, as behind amplifiers.

A receiver may combine its antennas in any way. So two rows belong to one if mixing them changes nothing.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchbdris.core.autodiff import constant
from torchbdris.core.seeding import gaussian
from torchbdris.objectives.base import Objective, innermost
from torchbdris.objectives.capacity import Capacity
from torchbdris.objectives.constrained import without_constraints
from torchbdris.objectives.downlink import Downlink
from torchbdris.objectives.margins import margins_of
from torchbdris.objectives.overrides import is_ours
from torchbdris.objectives.uplink import Uplink
from torchbdris.objectives.users import user_masks

_TRIALS = 64


def receivers(
    objective: Objective, shape: Sequence[int], like: Tensor, tensors: tuple[Tensor, ...]
) -> tuple[Tensor, Tensor]:
    """Return masks `(Nr, Nr)` that are 1 where two rows share a receiver, for `value` and for `user_rates`."""
    inner, nr = innermost(objective), shape[-2]
    if (structure := objective._structure()).limits:
        # A probe receives the signal as it is, so its row belongs to no receiver.
        rows = [row for row in range(nr) if row not in structure.probes]
        own = (*shape[:-2], len(rows), shape[-1])
        places = torch.eye(nr, dtype=torch.float64, device=like.device)[rows]
        first, second = receivers(without_constraints(objective), own, like, tensors[:-1])
        return places.T @ first @ places, places.T @ second @ places
    if isinstance(inner, Capacity | Uplink | Downlink) and all(
        is_ours(x, "value", "user_rates", "margins") for x in (objective, inner)
    ):
        same = user_masks(inner.users if isinstance(inner, Downlink) else (nr,), nr, like.device).same
        return same, same
    return constant(partial(_tried, objective, shape), like, *tensors)


def _tried(objective: Objective, shape: Sequence[int], like: Tensor, *tensors: Tensor) -> tuple[Tensor, Tensor]:
    # Every channel's own tensors get a trial. The rows differ in strength, so that each is the weakest in some.
    count, (*samples, nr, nt) = max([_TRIALS, *map(len, tensors)]), shape
    like = like.new_empty(0, dtype=torch.complex128)
    tensors = tuple(x[torch.arange(count, device=like.device) % len(x)] for x in tensors)
    Heq = gaussian((0,), like, count, *shape) * gaussian((1,), like, count, *[1] * len(samples), nr, 1).real.exp()
    W = objective.feasible(gaussian((2,), like, count, *samples, nt, objective._structure().columns(nr, nt)))

    def solved(Heq: Tensor) -> Tensor:
        return torch.cat([objective.value(Heq, W, *tensors)[:, None], margins_of(objective, Heq, W, *tensors)], 1)

    return _same(solved, Heq), _same(lambda x: objective.user_rates(x, W), Heq)


def _same(function: Callable[[Tensor], Tensor], Heq: Tensor) -> Tensor:
    expected, mixing = function(Heq), Heq.new_tensor([[0.6, 0.8j], [0.8j, 0.6]])

    def together(rows: list[int]) -> bool:
        mixed = Heq.clone()
        mixed[..., rows, :] = mixing @ Heq[..., rows, :]
        return torch.allclose(function(mixed), expected, rtol=1e-5, atol=1e-6)

    firsts: list[int] = []  # Of each row's receiver.
    for row in range(Heq.shape[-2]):
        firsts.append(next((first for first in dict.fromkeys(reversed(firsts)) if together([first, row])), row))
    index = torch.tensor(firsts, device=Heq.device)
    return (index[:, None] == index).double()
