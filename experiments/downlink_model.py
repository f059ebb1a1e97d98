"""The model `downlink` against the solver, on channels that training never saw. It takes about ten minutes.

python experiments/downlink_model.py [another model or run]

Rates are shares of the solver's. Each time is the median of three runs on 256 channels. The table is also saved as
`experiments/downlink_model.csv`.
"""

import statistics
import sys
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch

import torchbdris as tb
from torchbdris.cli.display import print_table
from torchbdris.core.progress import timed
from torchbdris.io.outputs import write_csv

NOISE, SEED, COUNT = tb.Scenario().noise, 20271, 256
CELLS = {"users": 4, "tx_antennas": 2, "tx_positions": [[0, 0, 1.5], [100, 0, 1.5]]}
SYSTEMS: dict[str, dict[str, Any]] = {"4 users": {"users": 4}, "8 users": {"users": 8}, "two cells": CELLS}
# The `downlink` of release 0.2.
EARLIER = Path(__file__).parents[1] / "tests/training/data/downlink_v3.pt"


def measured(job: Callable[[], tb.Solution]) -> tuple[float, float]:
    """The mean rate, and the seconds."""
    runs = [timed(job, torch.device("cpu")) for _ in range(3)]
    return runs[0][0].rate.mean().item(), statistics.median(seconds for _, seconds in runs)


def strongest(channel: tb.Channel) -> tb.Channel:
    """As many users as there are antennas, by the strength of their links to the surface."""
    if channel.rx_antennas <= channel.tx_antennas:
        return channel
    rows = channel.F.norm(dim=-1).topk(channel.tx_antennas).indices[..., None]
    return tb.Channel(channel.H.take_along_dim(rows, 1), channel.F.take_along_dim(rows, 1), channel.G)


def cut_to(seconds: float, solve: Callable[..., tb.Solution]) -> float:
    """The rate of one start with the most iterations that fit into this time, and at least one."""
    rates: list[float] = []
    for iterations in (1, 2, 3, 4, 6, 8, 11, 15, 20, 30, 50, 100):
        rate, taken = measured(partial(solve, starts=1, max_iterations=iterations))
        if rates and taken > seconds:
            break
        rates.append(rate)
    return max(rates)


def row(model: Any, system: str, group_size: int | None, elements: int, dbm: int) -> dict[str, Any]:
    channel = tb.Scenario(rx_antennas=1, elements=elements, **SYSTEMS[system]).sample(COUNT, seed=SEED)
    options = {"power": f"{dbm}dBm", "noise": NOISE, "group_size": group_size, "objective": tb.objectives.Downlink()}
    solve = partial(tb.solve, channel, **options)
    (best, slow), (rate, fast) = measured(solve), measured(partial(model, channel, **options))
    rates = {
        "model": rate,
        "untrained": tb.nn.GraphSolver(model.layers)(channel, **options).rate.mean().item(),
        "solver in its time": cut_to(fast, solve),
        "0.2 on the strongest": tb.load_model(EARLIER)(strongest(channel), **options).rate.mean().item(),
    }
    case = {"system": system, "surface": "diagonal" if group_size else "fully connected", "M": elements, "dBm": dbm}
    times = {"solver": best, "model ms": 1e3 * fast / COUNT, "times as fast": slow / fast}
    return case | times | {name: 100 * each / best for name, each in rates.items()}


@torch.no_grad()
def main() -> None:
    warnings.filterwarnings("ignore", ".*did not converge")
    model = tb.load_model(sys.argv[1] if sys.argv[1:] else "downlink")
    cases = product((10, -10), (64, 32, 128), (None, 1), SYSTEMS)
    print_table(rows := [row(model, system, size, elements, dbm) for dbm, elements, size, system in cases])
    if not sys.argv[1:]:
        write_csv(Path(__file__).with_suffix(".csv"), rows, digits=4)


if __name__ == "__main__":
    main()
