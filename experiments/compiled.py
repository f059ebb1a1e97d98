"""What `torch.compile` gains in a training step, for a small and a large network of one's own before our layers.

python experiments/compiled.py
"""

import copy
import statistics
from functools import partial

import torch
from torch import Tensor, nn

import torchbdris as tb
from torchbdris.cli.display import print_table
from torchbdris.core.progress import timed

SCENARIO = tb.Scenario(elements=64, users=4, rx_antennas=1)


class Network(nn.Module):
    """Sets each element's factor in four unrolled layers."""

    def __init__(self, width: int) -> None:
        super().__init__()
        hidden = [layer for _ in range(3) for layer in (nn.LayerNorm(width), nn.GELU(), nn.Linear(width, width))]
        self.factors = nn.Sequential(nn.Linear(4, width), *hidden, nn.Linear(width, 4), nn.Sigmoid())

    def forward(self, channel: tb.Channel) -> Tensor:
        state = tb.nn.start(channel, "0dBm", SCENARIO.noise, group_size=1)
        for factors in self.factors(state.features().reflected.mT.log1p().float()).unbind(-1):
            state = state.moved(state.direction().scaled(factors))
        return state.value.mean()


def row(width: int) -> dict[str, float]:
    """Each speed-up is the median over 51 rounds of steps."""
    model, channel = Network(width), SCENARIO.sample(64)
    partly = copy.deepcopy(model)
    partly.factors = torch.compile(partly.factors)  # type: ignore[assignment]
    steps = [partial(lambda each: each(channel).backward(), each) for each in (model, torch.compile(model), partly)]
    _, *rounds = ([timed(step, channel.device)[1] for step in steps] for _ in range(52))
    whole, own = (statistics.median(times[0] / times[place] for times in rounds) for place in (1, 2))
    return {"width": width, "the whole network": whole, "its own layers alone": own}


if __name__ == "__main__":
    print_table([row(width) for width in (16, 256)])
