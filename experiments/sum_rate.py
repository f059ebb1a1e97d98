"""Optimise a surface under a loss of your own: the sum rate of a multi-user downlink.

Each receive antenna is a separate user, who treats the others' streams as noise.
"""

import torch
from torch import Tensor

import torchbdris as tb


def sum_rate(Heq: Tensor, precoder: Tensor, noise: float) -> Tensor:
    received = (Heq @ precoder).abs().square()
    signal = received.diagonal()
    return torch.log2(1 + signal / (received.sum(1) - signal + noise)).sum()


def optimise(channel: tb.Channel, power: float, noise: float, steps: int = 300) -> tuple[Tensor, Tensor, list[float]]:
    """The surface, the precoder, and the sum rate at each step."""
    surface = tb.nn.SymmetricUnitary(channel.elements, group_size=8).double()
    optimiser = torch.optim.Adam(surface.parameters(), lr=0.03)
    rates = []
    for _ in range(steps):
        theta = surface()
        Heq = channel.H + channel.F @ theta @ channel.G.mH
        # Regularised zero forcing, at full power.
        gram = Heq @ Heq.mH + len(Heq) * noise / power * torch.eye(len(Heq))
        precoder = torch.linalg.solve(gram, Heq).mH
        precoder = precoder * power**0.5 / precoder.norm()
        rate = sum_rate(Heq, precoder, noise)
        optimiser.zero_grad()
        (-rate).backward()
        optimiser.step()
        rates.append(rate.item())
    return theta.detach(), precoder.detach(), rates


if __name__ == "__main__":
    scenario = tb.Scenario(elements=32)
    *_, rates = optimise(scenario.sample(1)[0], 0.01, scenario.noise)
    print(f"Sum rate of 4 users: {rates[0]:.2f} bit/s/Hz with the identity surface, {rates[-1]:.2f} optimised")
