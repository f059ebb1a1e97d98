"""A model for several receivers."""

from typing import Any

import torch
from torch import Tensor, nn

from torchbdris.core.linalg import TINY, diagonal, normalised
from torchbdris.core.link import Link
from torchbdris.data.checks import check_integer
from torchbdris.engine.design import Design, Outcome
from torchbdris.nn.configurator import FLATTENINGS, flattened
from torchbdris.nn.features import FEATURES, FILTERS, Perceptron, mix, summary
from torchbdris.nn.iterations import COLUMNS
from torchbdris.nn.unrolled import UnrolledSolver
from torchbdris.objectives.formulations import Formulation
from torchbdris.solvers.starts.surfaces import direct_target

# Each antenna's share of each filtered link, and how far that is below the largest.
_OWN_FEATURES = 2 * (2 * FILTERS - 1)


class DownlinkSolver(UnrolledSolver):
    """An `UnrolledSolver` for several users, whose start assigns the modes of `G` to the receive antennas.

    Linear precoding wants orthogonal rows of `Heq`, so each strong mode should go to one user. One network, shared by
    the antennas, compares each with the rest and picks the filter for its row of the target. So the order and the
    number of the users do not matter. A second network sets the steps.

    Args:
        width: units in each hidden layer. The other arguments are those of `UnrolledSolver`.

    Example:
        >>> channel, users = tb.Scenario(elements=8, users=2, rx_antennas=1).sample(3), tb.objectives.Downlink()
        >>> tb.load_model("downlink")(channel, "0dBm", "-101dBm", objective=users).user_rates.shape
        torch.Size([3, 2])
    """

    def __init__(self, layers: int = 4, group_size: int | None = None, *, width: int = 48) -> None:
        super().__init__(layers, group_size=group_size)
        self.width = check_integer(width, "width")
        self.steps = nn.Parameter(nn.functional.pad(self.steps.detach(), (0, COLUMNS - self.steps.shape[1])))
        self._rows = Perceptron(_OWN_FEATURES + FEATURES, width, 2 * FILTERS)
        self._whole = Perceptron(FEATURES, width, FILTERS + 2 * FLATTENINGS + self.steps.numel())

    def _arguments(self) -> dict[str, Any]:
        return {"layers": self.layers, "group_size": self.group_size, "width": self.width}

    def _optimise(self, design: Design, objective: Formulation, warm: bool) -> Outcome:
        return self._ascend(design, objective, warm)

    def _configure(self, link: Link) -> tuple[Tensor, Tensor]:
        features, receive, transmit = summary(link)
        H = normalised(direct_target(link))
        direct = ((H[:, None] @ transmit) * H[:, None].conj()).real.sum(-1)
        shares = torch.cat([direct, diagonal(receive[:, 1:]).real], 1)
        shares = (shares / (shares.mean(2, keepdim=True) + TINY) + 1e-3).log().mT
        own = torch.cat([shares, (8 * (shares - shares.amax(1, keepdim=True))).exp()], 2)
        rows = self._rows(torch.cat([own, features[:, None].expand(-1, own.shape[1], -1)], 2))
        before, after = (8 * (rows / 8).tanh()).exp().mT[..., None].chunk(2, 1)
        mixing, flattening, steps = self._whole(features).split([FILTERS, 2 * FLATTENINGS, self.steps.numel()], 1)
        X = flattened((H[:, None] @ transmit * before).sum(1), flattening)
        target = mix(receive, mixing.softmax(1)) @ (X[:, None] @ transmit * after).sum(1)
        return target, self.steps.double() + steps.tanh().view(-1, *self.steps.shape)
