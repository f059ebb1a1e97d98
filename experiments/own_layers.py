"""Three layers with momentum from `tb.nn.start`, against `UnrolledSolver(3)`: their time, and their gap after training.

python experiments/own_layers.py
"""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import torchbdris as tb
from torchbdris.cli.display import print_table
from torchbdris.core.progress import timed

SCENARIO, BATCH = tb.Scenario(elements=64), 64


class Momentum(nn.Module):
    def __init__(self, layers: int = 3) -> None:
        super().__init__()
        self.steps, self.momenta = nn.Parameter(torch.ones(layers)), nn.Parameter(torch.zeros(layers))

    def forward(self, channel: tb.Channel, power: Tensor | float | str, noise: float, **options: Any) -> tb.Solution:
        state, velocity = tb.nn.start(channel, power, noise, **options), torch.zeros(())
        for step, momentum in zip(self.steps, self.momenta, strict=True):
            velocity = momentum * velocity + state.direction()
            state = state.moved(step * velocity)
        return state.solution()


def gap(model: nn.Module, power: str) -> float:
    """To `tb.solve` on 1,024 unseen channels, after 80 Adam steps."""
    optimiser = torch.optim.Adam(model.parameters(), 0.03)
    for seed in range(80):
        optimiser.zero_grad()
        (-model(SCENARIO.sample(BATCH, seed=seed), power, SCENARIO.noise).rate.mean()).backward()
        optimiser.step()
    problem = (SCENARIO.sample(1024, seed=12345), power, SCENARIO.noise)
    with torch.no_grad():
        return (tb.solve(*problem).rate - model(*problem).rate).mean().item()


def time_ratio(job: Callable[[nn.Module, tb.Channel], object]) -> float:
    """The median over 101 pairs of runs."""
    channel, models = SCENARIO.sample(BATCH), (Momentum(), tb.nn.UnrolledSolver(3))
    pairs = [[timed(partial(job, model, channel), channel.device)[1] for model in models] for _ in range(101)]
    return statistics.median(own / ours for own, ours in pairs)


def rate(model: nn.Module, channel: tb.Channel) -> Tensor:
    return model(channel, "0dBm", SCENARIO.noise).rate.mean()


def main() -> None:
    jobs = {"no gradient": torch.no_grad()(rate), "forward": rate, "with backward": lambda *x: rate(*x).backward()}
    print_table([{"work": name, "time over UnrolledSolver(3)": time_ratio(job)} for name, job in jobs.items()])
    models: dict[str, Any] = {"own layers": Momentum, "UnrolledSolver(3)": partial(tb.nn.UnrolledSolver, 3)}
    powers = ("-20dBm", "-10dBm", "0dBm", "20dBm")
    print_table([{"power": power} | {name: gap(kind(), power) for name, kind in models.items()} for power in powers])


if __name__ == "__main__":
    main()
