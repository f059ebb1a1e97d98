"""Two networks of your own: one around the unrolled block, and a plain one that outputs the surface. From this folder:

torchbdris train --config-dir lab model=mine model.hidden=16 trainer.max_epochs=5 hydra.run.dir=outputs/run
torchbdris train --config-dir lab model=plain model.hidden=16 trainer.max_epochs=5 hydra.run.dir=outputs/plain
torchbdris evaluate models=[outputs/run,outputs/plain] classes=[lab_nets.Mine,lab_nets.Plain] power=-10dBm
"""

import torch
from torch import Tensor, nn

import torchbdris as tb


class Mine(nn.Module):
    """Proposes the start of an unrolled block, and returns the block's solution."""

    def __init__(self, hidden: int = 8, layers: int = 1) -> None:
        super().__init__()
        self.ridges, self.block = _perceptron(hidden), tb.nn.UnrolledSolver(layers)

    def forward(self, channel: tb.Channel, power: Tensor | float, noise: float) -> tb.Solution:
        return self.block(channel, power, noise, start=_proposal(self.ridges, channel, power, noise))


class Plain(nn.Module):
    """Makes the same proposal feasible, and returns that surface. Training finds its transmitter, and scores it."""

    def __init__(self, hidden: int = 8) -> None:
        super().__init__()
        self.ridges, self.project = _perceptron(hidden), tb.nn.Projection()

    def forward(
        self, channel: tb.Channel, power: Tensor | float, noise: float, group_size: int | None = None
    ) -> Tensor:
        return self.project(_proposal(self.ridges, channel, power, noise), group_size)


def _perceptron(hidden: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(2, hidden), nn.Tanh(), nn.Linear(hidden, 2)).double()


def _proposal(ridges: nn.Module, channel: tb.Channel, power: Tensor | float, noise: float) -> Tensor:
    """An M x M matrix. The usual one is `FᴴHG`, which serves the strongest stream. This one first whitens `F` and `G`,
    each to a degree that `ridges` sets from the SNR.
    """
    H, F, G = (link.to(torch.complex128) for link in (channel.H, channel.F, channel.G))
    h, f, g = (torch.linalg.matrix_norm(link) for link in (H, F, G))
    snr = torch.stack([h.square() * power / noise, (f * g).square() * power / noise], -1)
    left, right = ridges(snr.log1p() / 10 - 1).mul(3).exp().unbind(-1)
    return _whitened(F, left * f.square()).mH @ H @ _whitened(G, right * g.square())


def _whitened(link: Tensor, ridge: Tensor) -> Tensor:
    eye = torch.eye(link.shape[-2], device=link.device)
    return torch.linalg.solve(link @ link.mH + ridge[..., None, None] * eye, link)
