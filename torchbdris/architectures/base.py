"""The base class of the architectures, and the two that need no more than it has.

An `Architecture` is a description, such as "groups of 4", and knows no size. `bind` turns it into a `FeasibleSet` for a
channel's elements.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchbdris.architectures.feasible import FeasibleSet
from torchbdris.architectures.parametrised import ParametrisedSet
from torchbdris.data.channel import Channel, blank_channel
from torchbdris.data.checks import Array, check_integer, function_name
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.surface import Surface

# A start is Gaussian, with one of these deviations. Phases want the larger, and susceptances the smaller.
_SPREADS = (0.3, 1.0, 3.0)
# Each method that a class derives from others, and those others.
_DERIVED = {"bind": ("start", "surface", "move"), "describe": ("surface",), "in_words": ("surface",)}


class Architecture:
    """The base class of every architecture, which says which surfaces `Θ` a solver may choose from.

    A subclass needs only `start` and `surface`. `move`, `project`, `check`, `levels` and `describe` have defaults.
    A surface is a function of P real parameters, and every value of them must give a feasible one. The methods get
    them as `(N, P)` in float64, for any number N of candidates.

    A surface counts as feasible if some parameters give its entries to within 1e-3. A solution brings its own, and for
    a bare matrix they are searched for. That search can fail where many parameters act on each entry; then define
    `project`. Your own `check` and `project` get `theta` as matrices, also if the surface is diagonal.

    A subclass that knows closed forms for more overrides `bind`. One that changes `start`, `surface` or `move` does not
    inherit that.

    Attributes:
        power: the watts that the surface may send out, if it amplifies. A passive one has `None`.
        noise: the watts of noise that each element of an amplifying surface adds to what it receives. It must be set
            together with `power`, and may be zero.
        continuous: whether the parameters may lie between the `levels`.

    Example:
        >>> class Lossy(tb.architectures.Architecture):
        ...     def start(self, elements, rng):
        ...         return rng.uniform(0, 6.28, elements)
        ...
        ...     def surface(self, parameters):
        ...         return tb.diagonal(0.8 * torch.exp(1j * parameters))
        >>> channel = tb.Scenario(elements=8).sample(2)
        >>> tb.solve(channel, "0dBm", "-101dBm", architecture=Lossy(), starts=1).parameters.shape
        torch.Size([2, 8])
    """

    power: Any = None
    noise: Any = None
    continuous = True

    def __init_subclass__(cls, **options: Any) -> None:
        """Keep a subclass from inheriting the closed forms and the stored name of other surfaces."""
        super().__init_subclass__(**options)
        if cls.surface is Architecture.surface:
            return  # Its `bind` is all that it has.
        for parent in (base for base in cls.__bases__ if issubclass(base, Architecture)):
            for name, sources in _DERIVED.items():
                changed = any(getattr(cls, source) is not getattr(parent, source) for source in sources)
                if changed and getattr(cls, name) is getattr(parent, name):
                    setattr(cls, name, getattr(Architecture, name))

    def start(self, elements: int, rng: np.random.Generator) -> Array:
        """Random parameters `(P,)` for a surface of so many elements."""
        raise NotImplementedError(f"{type(self).__name__} must define start(elements, rng)")

    def surface(self, parameters: Tensor) -> Tensor | Diagonal:
        """Return `Θ` for the parameters `(N, P)`, as matrices `(N, M, M)` or as a `tb.diagonal`."""
        raise NotImplementedError(f"{type(self).__name__} must define surface(parameters)")

    def move(self, parameters: Tensor, step: Tensor) -> Tensor:
        """The parameters after a `step` of the same shape. Steps of about 1 should change the surface a lot."""
        return parameters + step

    def levels(self) -> Array | None:
        """Return the values `(L,)` to search among, if the surface is diagonal with one parameter for each element."""
        return None

    def project(self, theta: Array) -> Tensor | Diagonal:
        """Return the feasible surface nearest to `theta` `(..., M, M)`. The default is a local search.

        A `tb.diagonal` stays one, if the surface is diagonal.
        """
        given = Surface.of(theta)
        nearest = self.bind(blank_channel([given.elements])).nearest(given).surface
        if isinstance(theta, Diagonal) and nearest.is_diagonal:
            return Diagonal(nearest.blocks().flatten(-3).to(given.leading.dtype))
        return nearest.dense().to(given.leading.dtype)

    def check(self, theta: Array) -> None:
        """Raise `ValueError`, naming the condition that fails, unless `theta` `(..., M, M)` is feasible or zero."""
        given = Surface.of(theta)
        surfaces = self.bind(blank_channel([given.elements]))
        surfaces.check_power(given)
        surfaces.refuse(surfaces.violations(given))

    def describe(self) -> dict[str, Any]:
        """The `name` and the options that a result stores, as plain data."""
        return {"name": type(self).__qualname__}

    def __repr__(self) -> str:
        options = (f"{name}={x!r}" for name, x in self.describe().items() if name != "name" and x is not None)
        return f"{type(self).__name__}({', '.join(options)})"

    def in_words(self, surfaces: Sequence[int] | None = None) -> str:
        """A phrase for a label, on a channel whose `surfaces` have so many elements each, if that is known."""
        about = self.describe()
        return f"the surface {about.get('function', about['name'])}"

    def overrides(self, method: str) -> bool:
        """Whether its class has its own `method` of this name, such as `check`."""
        return getattr(type(self), method) is not getattr(Architecture, method)

    def bind(self, channel: Channel) -> FeasibleSet:
        """Return the surfaces that are allowed on the elements of `channel`."""
        return ParametrisedSet(self, channel)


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
        return {"name": "custom", "function": function_name(self.function), "count": self.count}

    def start(self, elements: int, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(_SPREADS) * rng.standard_normal(self.count)

    def surface(self, parameters: Tensor) -> Tensor | Diagonal:
        return self.function(parameters)


class Passive(Architecture):
    """Any passive surface. It is for scoring, and has nothing to search."""

    def __repr__(self) -> str:
        return "the channel's separate surfaces"

    def bind(self, channel: Channel) -> FeasibleSet:
        return FeasibleSet(self, channel)
