"""Two networks of your own: one around the unrolled block, and a plain one that outputs the surface. From this folder:

torchbdris train --config-dir lab model=mine model.hidden=16 trainer.max_epochs=5 hydra.run.dir=outputs/run
torchbdris train --config-dir lab model=plain trainer.max_epochs=5 hydra.run.dir=outputs/plain
torchbdris evaluate models=[outputs/run,outputs/plain] classes=[lab_nets.Mine,lab_nets.Plain] power=-10dBm
"""

import torch
from torch import Tensor, nn

import torchbdris as tb


class Mine(nn.Module):
    """The usual start aims at `FᴴHG`, and so serves the strongest stream. This one first whitens `F` and `G`, each to
    a degree that a perceptron sets from the SNR.
    """

    def __init__(self, hidden: int = 8, layers: int = 1) -> None:
        super().__init__()
        self.ridges = nn.Sequential(nn.Linear(2, hidden), nn.Tanh(), nn.Linear(hidden, 2)).double()
        self.block = tb.nn.UnrolledSolver(layers)

    def forward(self, channel: tb.Channel, power: Tensor | float, noise: float) -> tb.Solution:
        H, F, G = (link.to(torch.complex128) for link in (channel.H, channel.F, channel.G))
        h, f, g = (torch.linalg.matrix_norm(link) for link in (H, F, G))
        snr = torch.stack([h.square() * power / noise, (f * g).square() * power / noise], -1)
        left, right = self.ridges(snr.log1p() / 10 - 1).mul(3).exp().unbind(-1)
        start = _whitened(F, left * f.square()).mH @ H @ _whitened(G, right * g.square())
        return self.block(channel, power, noise, start=start / torch.linalg.matrix_norm(start, keepdim=True))


class Plain(nn.Module):
    """A perceptron that outputs `Θ`, with no iteration. It proposes the small matrix `A` in `Fᴴ A G`, and
    `tb.nn.Projection` makes that a feasible surface. So one set of weights serves any M.
    """

    def __init__(self, hidden: int = 128, rx_antennas: int = 4, tx_antennas: int = 4) -> None:
        super().__init__()
        inputs, outputs = (
            2 * (rx_antennas**2 + rx_antennas * tx_antennas + tx_antennas**2),
            2 * rx_antennas * tx_antennas,
        )
        layers = [
            nn.Linear(inputs + 1, hidden),
            nn.SiLU(),
            nn.Linear(hidden, hidden),
            nn.SiLU(),
            nn.Linear(hidden, outputs),
        ]
        self.perceptron, self.project = nn.Sequential(*layers), tb.nn.Projection()

    def forward(
        self, channel: tb.Channel, power: Tensor | float, noise: float, group_size: int | None = None
    ) -> Tensor:
        H, F, G = (link / torch.linalg.matrix_norm(link, keepdim=True) for link in (channel.H, channel.F, channel.G))
        snr = torch.linalg.matrix_norm(channel.H).square() * power / noise
        features = [torch.view_as_real(x).flatten(-3) for x in (H, F @ F.mH, G @ G.mH)]
        change = self.perceptron(torch.cat([*features, snr.log1p()[..., None] / 10], -1).float())
        A = H + 0.1 * torch.view_as_complex(change.view(*H.shape, 2))
        return self.project(F.mH @ A @ G, group_size)


def _whitened(link: Tensor, ridge: Tensor) -> Tensor:
    eye = torch.eye(link.shape[-2], device=link.device)
    return torch.linalg.solve(link @ link.mH + ridge[..., None, None] * eye, link)
