"""A network that sets the start and the steps of the unrolled block, channel by channel."""

from typing import Any

from torch import Tensor

from torchbdris.core.linalg import identity, left_divide, normalised
from torchbdris.core.link import Link
from torchbdris.data.checks import check_integer
from torchbdris.nn.features import FILTERS, FeatureNetwork, mix
from torchbdris.nn.unrolled import UnrolledSolver
from torchbdris.solvers.starts.surfaces import direct_target

FLATTENINGS = 2


class Configurator(UnrolledSolver):
    """An `UnrolledSolver` whose start and steps a network chooses for each channel.

    The low-complexity start follows `H`, and so serves the strongest stream. This filters `H` by the spectra of `F`
    and `G`, flattens its singular values, and filters it again, each to a degree that the network sets.

    Args:
        width: units in each of the network's two hidden layers. The other arguments are those of `UnrolledSolver`.

    Example:
        >>> tb.load_model("configurator")(tb.Scenario(elements=8).sample(2), "0dBm", "-101dBm").theta.shape
        torch.Size([2, 8, 8])
    """

    def __init__(
        self, layers: int = 5, algorithm: str = "momentum", group_size: int | None = None, *, width: int = 64
    ) -> None:
        super().__init__(layers, algorithm, group_size)
        self.width = check_integer(width, "width")
        self._reader = FeatureNetwork(width, 4 * FILTERS + 2 * FLATTENINGS + self.steps.numel())

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"width": self.width}

    def _configure(self, link: Link) -> tuple[Tensor, Tensor]:
        outputs, receive, transmit = self._reader(link)
        filters, flattening, steps = outputs.split([4 * FILTERS, 2 * FLATTENINGS, self.steps.numel()], 1)
        filters = filters.unflatten(1, (4, FILTERS)).softmax(-1)
        X = mix(receive, filters[:, 0]) @ direct_target(link) @ mix(transmit, filters[:, 1])
        target = mix(receive, filters[:, 2]) @ flattened(X, flattening) @ mix(transmit, filters[:, 3])
        return target, self.steps.double() + steps.tanh().view(-1, *self.steps.shape)


def flattened(X: Tensor, settings: Tensor) -> Tensor:
    """Damped steps of Newton's iteration for the polar factor, `X + X⁻ᴴ`, with `settings` `(N, 2 FLATTENINGS)`."""
    for weight, floor in (6 * (settings / 6).tanh() - 2).exp().view(-1, FLATTENINGS, 2, 1, 1).permute(1, 2, 0, 3, 4):
        X = normalised(X)
        X = X + weight * left_divide(X @ X.mH + floor.square() * identity(X.mT), X)
    return X
