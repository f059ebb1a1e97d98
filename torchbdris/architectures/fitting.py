"""The parameters whose surface is nearest to a given one, where no closed form says."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbdris.core.linalg import energy
from torchbdris.core.partition import Partition
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.surface import Surface

_ITERATIONS = 200


def nearest_parameters(surface: Callable[[Tensor], Surface], starts: Tensor, given: Surface) -> Tensor:
    """For each of N `given` surfaces, the best of L-BFGS from each of the `starts` `(n, P)`, as `(N, P)`."""
    with torch.inference_mode(False):
        starts = starts.clone()
        blocks = surface(starts).leading
        require_memory(32 * blocks.numel() * COMPLEX_BYTES, "finding the parameters of a surface")
        targets = given.blocks_of(Partition(given.elements, blocks.shape[-1])).clone()
        return torch.stack([_fitted(surface, starts, target) for target in targets])


def _fitted(surface: Callable[[Tensor], Surface], starts: Tensor, target: Tensor) -> Tensor:
    parameters = starts.clone().requires_grad_()
    optimiser = torch.optim.LBFGS(
        [parameters], max_iter=_ITERATIONS, history_size=20, tolerance_change=1e-20, line_search_fn="strong_wolfe"
    )

    def errors() -> Tensor:
        return energy(surface(parameters).leading - target).sum(1)

    def closure() -> Tensor:
        total = errors().sum()
        (parameters.grad,) = torch.autograd.grad(total, parameters)
        parameters.grad = parameters.grad.contiguous()
        return total.detach()

    optimiser.step(closure)
    return parameters.detach()[errors().argmin()]
