"""A model for channels that are known only through noisy estimates."""

import torch
from torch import Tensor

from torchbdris.core.capacity import rate_and_gradient
from torchbdris.core.link import Link
from torchbdris.engine.design import Design, Outcome
from torchbdris.nn.configurator import Configurator
from torchbdris.nn.features import FILTERS, FeatureNetwork, mix
from torchbdris.nn.iterations import Iterates
from torchbdris.nn.unrolled import beyond_groups
from torchbdris.objectives.formulations import Formulation


class RobustSolver(Configurator):
    """A `Configurator` for noisy estimates, which first shrinks the weak modes of `F` and `G`.

    It is not given the size of the error, and infers it from the spectra. The rate that it returns is the one on the
    channel that it was given, and `tb.assess` gives the true one. It serves only symmetric, lossless groups, and
    neither `Wideband` nor `Average`.

    Example:
        >>> noisy = tb.noisy_estimate(tb.Scenario(elements=8).sample(2), 0.5)
        >>> tb.load_model("robust")(noisy, "0dBm", "-101dBm").theta.shape
        torch.Size([2, 8, 8])
    """

    def __init__(
        self, layers: int = 5, algorithm: str = "momentum", group_size: int | None = None, *, width: int = 64
    ) -> None:
        super().__init__(layers, algorithm, group_size, width=width)
        self._cleaner = FeatureNetwork(width, 2 * FILTERS + 1)

    def _cleaned(self, link: Link) -> Link:
        outputs, receive, transmit = self._cleaner(link)
        left, right, direct = outputs.split(FILTERS, 1)
        At = link.At @ _shrinkage(receive, left).mT[:, None]
        Bt = link.Bt @ _shrinkage(transmit, right)[:, None]
        direct = link.direct * direct.tanh().mul(2).exp()[:, None]
        return link._replace(direct=direct, ports=torch.cat([At, Bt, link.Q.mT], -1))

    def _ascend(self, design: Design, objective: Formulation, warm: bool) -> Outcome:
        if objective.shared:
            raise ValueError(f"RobustSolver cleans one channel for each surface, and cannot serve {objective}")
        if obstacle := beyond_groups(design.link):
            raise ValueError(f"RobustSolver cleans the link of symmetric, lossless groups, and cannot serve {obstacle}")
        return super()._ascend(design._replace(link=self._cleaned(design.link)), objective, warm)

    def _iterate(self, link: Link, uniform: bool, warm: bool) -> Iterates:
        links, _ = super()._iterate(self._cleaned(link), uniform, warm)
        with torch.no_grad():
            rates = [
                rate_and_gradient(link.rotated(link.Q.mH @ each.Q).equivalent(), uniform)[0] for each in links[:-1]
            ]
        return Iterates(links, rates)


def _shrinkage(bank: Tensor, logits: Tensor) -> Tensor:
    """A convex mix of `I`, `K` and the high-pass filters `K (K + aI)⁻¹`, so it can weaken a link but not cancel it."""
    return mix(torch.cat([bank[:, :2], bank[:, :1] - bank[:, 2:]], 1), logits.softmax(1))
