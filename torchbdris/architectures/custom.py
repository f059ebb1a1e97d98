"""A user's own surface, as one function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchbdris.architectures.base import Architecture
from torchbdris.data.checks import check_integer
from torchbdris.data.diagonal import Diagonal

# A start is Gaussian, with one of these deviations. Phases want the larger, and susceptances the smaller.
_SPREADS = (0.3, 1.0, 3.0)


@dataclass(frozen=True, repr=False)
class Custom(Architecture):
    """Any passive surface that is a differentiable function of real numbers.

    Args:
        function: maps parameters `(N, count)`, in float64, to `Θ` as matrices `(N, M, M)` or as a `tb.diagonal`. Every
            value of them must give a passive surface. The search expects them to be of a size near 1.
        count: how many parameters there are. The solution's `parameters` holds the best ones.

    Example:
        >>> lossy = tb.architectures.Custom(lambda x: tb.diagonal(0.9 * torch.exp(1j * x)), count=8)
        >>> tb.solve(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm", architecture=lossy, starts=1).theta.shape
        torch.Size([2, 8, 8])
    """

    function: Callable[[Tensor], Any]
    count: int

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"Custom takes a function from parameters to a surface; got {self.function!r}")
        vars(self)["count"] = check_integer(self.count, "count")

    def describe(self) -> dict[str, Any]:
        inner = getattr(self.function, "func", self.function)
        return {"name": "custom", "function": getattr(inner, "__name__", type(inner).__name__), "count": self.count}

    def start(self, elements: int, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(_SPREADS) * rng.standard_normal(self.count)

    def surface(self, parameters: Tensor) -> Tensor | Diagonal:
        return self.function(parameters)
