"""What our own objectives tell a solver about themselves. A user's subclass needs none of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Samples(NamedTuple):
    """How many consecutive candidates share a surface, and whether they also share their power."""

    size: int = 1
    pooled: bool = False

    def mean(self, values: Tensor) -> Tensor:
        """Return each candidate's `values`, replaced by their mean over the samples that share its surface."""
        if self.size == 1:
            return values
        grouped = values.unflatten(0, (-1, self.size))
        return grouped.mean(1, keepdim=True).expand_as(grouped).flatten(0, 1)

    def pool(self, powers: Tensor) -> Tensor:
        """What counts against a budget."""
        return self.mean(powers) if self.pooled else powers


class Structure(NamedTuple):
    """The facts from which `formulate` picks the variables, and `Plan` the starts.

    Attributes:
        columns: how many the precoder has, for Nr and Nt.
        has_gradients: whether `gradients` is a closed form that was written for this very objective.
        has_variables: whether the variables are of use without those. Ours reach the best precoder for our own value
            alone.
        own_budget: whether `feasible` is a user's.
        constrained: whether there are `margins`.
        backs_off: whether it may pay to leave a budget unspent.
        nonsmooth: whether the value or the budget takes a minimum.
        is_rate: whether the value is a multiple of the sum of `user_rates`.
        softness: the weight of the preconditioner's longer step in the directions that only remix the streams.
        interference_free: for a number of rows and a tensor on their device, where a stream does not interfere.
        transmitters: for Nt, the antennas of each transmitter that has a budget of its own.
        interfering: whether those transmitters each serve users of their own.
        common_stream: whether the precoder's last column is for every user.
        power: the watts that take the place of the call's power.
        probes: the rows that get no stream.
        limits: from a channel and its noise, a further last input of `margins`, `(..., n)`.
        targets: if power control gives the best precoder, the users' SINRs, or their ratios; one number stands for all.
        equal_rates: if the users should end at one rate, their antennas for Nr.
        floor: the same objective under a simpler precoder, below whose result a solve must not end.
        relaxation: the same objective with fewer constraints, whose result is a good start.
        switches_off: whether it may pay to switch off a stream that has a good rate.
        check_gradients: raises if a user's function has no finite gradient.
    """

    columns: Callable[[int, int], int]
    has_gradients: bool
    has_variables: bool
    own_budget: bool
    constrained: bool
    backs_off: bool
    nonsmooth: bool = False
    is_rate: bool = False
    softness: float = 0.25
    interference_free: Callable[[int, Tensor], Tensor] | None = None
    transmitters: Callable[[int], tuple[int, ...]] = lambda nt: (nt,)
    interfering: bool = False
    common_stream: bool = False
    power: float | None = None
    probes: tuple[int, ...] = ()
    limits: Callable[..., Tensor] | None = None
    targets: tuple[float, ...] | None = None
    equal_rates: Callable[[int], tuple[int, ...]] | None = None
    floor: Any = None
    relaxation: Any = None
    switches_off: bool = False
    check_gradients: Callable[[Tensor], None] | None = None

    @property
    def simpler(self) -> tuple[Any, Any]:
        return self.floor, self.relaxation
