"""What the shipped models gain, on channels that training never saw.

python experiments/learned_models.py [model.pt from `torchbdris train experiment=unrolled_groups`]
"""

import sys
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchbdris as tb
from torchbdris.cli.display import print_table
from torchbdris.studies.table import mean_and_margin

NOISE = tb.Scenario().noise
POWERS = ("-10dBm", "20dBm")
SEED = 12345


def gaps(models: dict[str, Any], count: int, group_size: int | None = None, **scenario: Any) -> list[dict[str, Any]]:
    """The mean gap to `tb.solve`. A list of models counts as its best member at each power, on these channels."""
    channel = replace(tb.Scenario(elements=64), **scenario).sample(count, seed=SEED)
    rows = []
    for power in POWERS:
        best = tb.solve(channel, power, NOISE, group_size=group_size).rate
        row: dict[str, Any] = {"case": str(scenario | {"group_size": group_size}), "power": power}
        for name, group in models.items():
            row[name] = min(
                (best - model(channel, power, NOISE, group_size=group_size).rate).mean().item() for model in group
            )
        rows.append(row)
    return rows


def gains(truth: tb.Channel, error: float, power: str, rice_factor: float = 3.0) -> dict[str, Any]:
    """The true rate of each design with its own precoder, less that of a solver that trusts the estimate."""
    seen = tb.noisy_estimate(truth, error, seed=SEED)
    solutions = {
        "robust": tb.load_model("robust")(seen, power, NOISE),
        "denoising": tb.load_model("denoising")(seen, power, NOISE, error=error),
        "model-aware": tb.solve(tb.model_aware_estimate(seen, error, rice_factor=rice_factor), power, NOISE),
    }
    trusting = tb.assess(truth, power, NOISE, tb.solve(seen, power, NOISE)).rate
    row: dict[str, Any] = {"error": error, "power": power, "tb.solve": trusting.mean().item()}
    for name, solution in solutions.items():
        gain = tb.assess(truth, power, NOISE, solution).rate - trusting
        row[name] = "{:.3f} ± {:.3f}".format(*mean_and_margin(gain.numpy()))
    return row


def noisy_estimates() -> list[dict[str, Any]]:
    paper, rayleigh = (tb.Scenario(elements=64, rice_factor=factor).sample(4096, seed=SEED) for factor in (3, 0))
    file = np.load(Path(__file__).parents[1] / "tests/reference/4x4_m64_raytraced.npz")
    # Each of its 8 channels gets 64 draws of the error.
    traced = tb.Channel(*(file[name].repeat(64, 0) for name in "HFG"))
    cases = [("paper", paper, error, 3) for error in (0.1, 0.5, 1)]
    cases += [("Rayleigh", rayleigh, 0.5, 0), ("ray-traced", traced, 0.5, 3)]
    return [
        {"channel": name} | gains(truth, error, power, factor)
        for name, truth, error, factor in cases
        for power in POWERS
    ]


@torch.no_grad()
def main() -> None:
    steps = (1, 1.25, 1.5, 1.75, 2, 2.25, 2.5, 3, 4)
    fixed = {
        "fixed step": [tb.nn.UnrolledSolver(step=step, momentum=0) for step in steps],
        "fixed step and momentum": [
            tb.nn.UnrolledSolver(step=a, momentum=b) for a, b in product(steps, (0.2, 0.4, 0.6))
        ],
    }
    shipped = {name: [tb.load_model(name)] for name in ("unrolled", "configurator")}
    grouped = {"unrolled, trained on groups": [tb.load_model(sys.argv[1])]} if sys.argv[1:] else {}
    print_table(gaps(fixed | shipped, 4096) + gaps(fixed | shipped | grouped, 1024, group_size=4))
    others: list[dict[str, Any]] = [
        {"elements": 1024},
        {"rx_antennas": 8, "tx_antennas": 8},
        {"rx_antennas": 2},
        {"rice_factor": 0},
        {"blocked": True},
    ]
    shipped |= {name: [tb.load_model(name)] for name in ("robust", "denoising")}
    print_table([row for scenario in [{}, *others] for row in gaps(shipped, 1024, **scenario)])
    print_table(noisy_estimates())


if __name__ == "__main__":
    main()
