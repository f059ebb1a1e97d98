"""The link through a surface that is a function of real parameters."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.autodiff import transforms
from torchbdris.core.coupling import UnloadedLink
from torchbdris.core.link import Link
from torchbdris.core.partition import Partition


class ParametrisedLink(NamedTuple):
    """A link whose surface is a function of parameters. It has the methods of a `Link`, and uses autograd for them.

    Attributes:
        unloaded: the channels, with the waves at the elements in √W.
        Q: the parameters, `(N, P)`.
    """

    unloaded: UnloadedLink
    Q: Tensor
    architecture: Any

    @property
    def direct(self) -> Tensor:
        return self.unloaded.direct

    @property
    def core(self) -> None:
        return None

    @property
    def plain(self) -> bool:
        return False

    @property
    def linear(self) -> bool:
        """Whether `Heq` is linear in `Θ`."""
        return self.unloaded.S is None

    @property
    def shared(self) -> bool:
        return self.direct.ndim == 4

    @property
    def step_shape(self) -> torch.Size:
        return self.Q.shape[1:] if self.architecture.continuous else torch.Size([0])

    def equivalent(self) -> Tensor:
        return self.architecture._through(self.architecture._surface(self.Q), self.unloaded)

    def stepped(self, step: Tensor) -> Self:
        return self._replace(Q=self.architecture.move(self.Q, step)) if step.numel() else self

    def linearised(self) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return `equivalent()`, and `gradient`, which shares its work and can be called once."""
        rest = self.Q.new_zeros(len(self.Q), *self.step_shape)
        if not rest.numel():
            return self.equivalent(), lambda D: rest
        if transforms():
            Heq, pull_back = torch.func.vjp(lambda step: self.stepped(step).equivalent(), rest)[:2]
            return Heq, lambda D: 2 * pull_back(D)[0]
        nested = torch.is_grad_enabled() and any(x.requires_grad for x in trees.leaves(self))
        with torch.inference_mode(False), torch.enable_grad():
            link = trees.each(lambda x: x.clone() if x.is_inference() else x, self)
            step = rest.clone().requires_grad_()
            Heq = link.stepped(step).equivalent()
        if not Heq.requires_grad:
            raise ValueError(f"the surface of {self.architecture} has no gradient; write it in differentiable torch")

        def gradient(D: Tensor) -> Tensor:
            with torch.inference_mode(False):
                return 2 * torch.autograd.grad(Heq, step, D.clone(), create_graph=nested, materialize_grads=True)[0]

        return Heq if nested else Heq.detach(), gradient

    def gradient(self, D: Tensor) -> Tensor:
        """Return the gradient in a step, of a function whose gradient in `Heq` is `D`."""
        return self.linearised()[1](D)

    def at(self, Q: Tensor, core: None = None) -> Self:
        return self._replace(Q=Q)

    def decoupled(self) -> tuple[Link, Callable[[Tensor], Tensor]]:
        """Lossless groups without a coupling that stand for this link, and what takes their `Q` to parameters."""
        architecture, elements = self.architecture, self.unloaded.columns.shape[2]
        groups = architecture._partition if architecture._invertible else Partition(elements, 1)
        return Link.unreduced(self.unloaded._replace(S=None), groups), lambda Q: architecture._lossless(
            Q, self.unloaded
        )

    def at_origin(self) -> Self:
        return self

    def aligned_to(self, D: Tensor) -> Self:
        return self.at(self.architecture._aligned_to(self, D))

    def random(self, *seeds: Sequence[int]) -> Self:
        return self.at(self.architecture._drawn(self.unloaded, *map(np.random.default_rng, seeds)))

    def random_starts(self, seed: int, draws: Iterable[int]) -> list[Self]:
        return [self.random((seed, draw)) for draw in draws]
