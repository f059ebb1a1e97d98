"""The link through a surface that is a function of real parameters."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.coupling import UnloadedLink
from torchbdris.core.internals import transforms
from torchbdris.core.link import Link
from torchbdris.core.partition import Partition
from torchbdris.data.surface import Surface

# Chosen on simulated channels: the longest step for each element, and the step for a unit gradient.
_LONGEST, _STEP = 0.7, 0.5


class ParametrisedLink(NamedTuple):
    """A link whose surface is a function of parameters. It answers as a `Link` does, and uses autograd for that.

    Attributes:
        unloaded: the channels, with the waves at the elements in √W.
        Q: the parameters, `(N, P)`.
        surfaces: the `ParametrisedSet` that they belong to.
        kernel: further tensors, from which a subclass computes `Heq` in its own way.

    Example:
        >>> lossy = tb.architectures.Phases(amplitude=tb.architectures.Amplitude())
        >>> state = tb.nn.start(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm", architecture=lossy)
        >>> state.link.Q.shape
        torch.Size([2, 8])
    """

    unloaded: UnloadedLink
    Q: Tensor
    surfaces: Any
    kernel: Any = None

    @property
    def direct(self) -> Tensor:
        return self.unloaded.direct

    @property
    def core(self) -> None:
        return None

    @property
    def unitary(self) -> bool:
        return False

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
    def beyond_groups(self) -> str:
        return str(self.surfaces.architecture)

    @property
    def step_shape(self) -> torch.Size:
        return self.Q.shape[1:] if self.surfaces.continuous else torch.Size([0])

    @property
    def longest(self) -> float:
        return _LONGEST * math.sqrt(self.surfaces.groups.elements)

    def equivalent(self) -> Tensor:
        return self.surfaces.through(self.surfaces.surface(self.Q), self.unloaded)

    def stepped(self, step: Tensor, symmetrise: bool = False) -> Self:
        return self._replace(Q=self.surfaces.move(self.Q, step)) if step.numel() else self

    def linearised(self) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, None]]]:
        """The gradient shares its work with `Heq`, and so can be asked for only once."""
        if not self.step_shape.numel():
            return self.equivalent(), lambda D: (self.Q.new_zeros(len(self.Q), 0), None)
        return self._by_autograd(self, lambda link: link.equivalent())

    def _by_autograd(
        self, part: Self, function: Callable[[Self], Tensor]
    ) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, None]]]:
        """Return what `linearised` does, for a `function` of the `part` of this link that it needs."""
        rest = self.Q.new_zeros(len(self.Q), *self.step_shape)
        if transforms():
            result, pull_back = torch.func.vjp(lambda step: function(part.stepped(step)), rest)[:2]
            return result, lambda D: (2 * pull_back(D)[0], None)
        nested = torch.is_grad_enabled() and any(x.requires_grad for x in trees.leaves(self))
        with torch.inference_mode(False), torch.enable_grad():
            step = rest.clone().requires_grad_()
            result = function(trees.each(lambda x: x.clone() if x.is_inference() else x, part).stepped(step))

        def gradient(D: Tensor) -> tuple[Tensor, None]:
            with torch.inference_mode(False):
                (slope,) = torch.autograd.grad(result, step, D.clone(), create_graph=nested, materialize_grads=True)
                return 2 * slope, None

        return result if nested else result.detach(), gradient

    def memory(self, stiff: bool) -> int:
        return 8

    def metric(self, Z: None, unit: Tensor, softness: float) -> tuple[Tensor, None]:
        """Each parameter is taken to carry an equal share of the value's curvature."""
        return _STEP * self.surfaces.groups.elements / (unit[..., 0] * min(self.direct.shape[-2:])), None

    def steady_metric(self, Z: None, unit: Tensor, softness: float) -> tuple[Tensor, None]:
        return self.metric(Z, unit, softness)

    def soft_metric(self, Z: None, unit: Tensor, softness: float) -> None:
        return None

    def precondition(self, weights: Tensor, soft: None, gradient: Tensor) -> Tensor:
        return weights * gradient

    def at(self, Q: Tensor, core: None = None) -> Self:
        return self._replace(Q=Q)

    def decoupled(self) -> tuple[Link, Callable[[Tensor], Tensor]]:
        """Lossless groups without a coupling that stand for this link, and what takes their `Q` to parameters."""
        surfaces = self.surfaces
        groups = surfaces.groups if surfaces.identifiable else Partition(surfaces.groups.elements, 1)
        return Link.unreduced(self.unloaded._replace(S=None), groups), lambda Q: surfaces.like_lossless(
            Q, self.unloaded
        )

    def mixed(self, fresh: Self, share: float, rng: np.random.Generator) -> Self:
        return self.at(self.surfaces.neighbour(self.Q, fresh.Q, share, rng))

    def for_power(self, share: float) -> Self:
        """What bounces is amplified again, so there the surface stays."""
        return self.at(self.surfaces.for_power(self.Q, share)) if self.linear else self

    def at_origin(self) -> Self:
        return self

    def aligned_to(self, D: Tensor) -> Self:
        return self.at(self.surfaces.aligned(self, D))

    def first_start(self, seed: int) -> Self:
        """The link at the first start of a search. Here that is a random one."""
        return self.random((seed, 0))

    def random(self, *seeds: Sequence[int]) -> Self:
        return self.at(self.surfaces.random_start(self.unloaded, *map(np.random.default_rng, seeds)))

    def random_starts(self, seed: int, draws: Iterable[int]) -> list[Self]:
        return [self.random((seed, draw)) for draw in draws]


class AmplifiedLink(ParametrisedLink):
    """A link through amplifiers that do not hear each other. Autograd is needed only for their small blocks."""

    def linearised(self) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, None]]]:
        surfaces, bare = self.surfaces, self._replace(unloaded=None)  # type: ignore[arg-type]
        blocks, pull_back = self._by_autograd(bare, lambda link: surfaces.surface(link.Q).leading)
        response = surfaces.through(Surface(None, blocks), self.unloaded)
        return response, lambda D: pull_back(surfaces.amplifiers.gradient(blocks, self.unloaded, D))
