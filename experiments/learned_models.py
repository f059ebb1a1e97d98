"""What the shipped models gain, on channels that training never saw.

python experiments/learned_models.py [model.pt from `torchbdris train experiment=unrolled_groups`]
"""

import sys
from dataclasses import replace
from itertools import product
from typing import Any

import torch

import torchbdris as tb
from torchbdris.cli.display import print_table
from torchbdris.studies.measure import mean_and_margin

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


def robustness(error: float) -> dict[str, Any]:
    truth = tb.Scenario(elements=64).sample(8192, seed=SEED)
    seen = tb.noisy_estimate(truth, error, seed=SEED)
    trusting, robust = (
        tb.capacity(solver(seen, POWERS[0], NOISE).equivalent(truth), POWERS[0], NOISE)
        for solver in (tb.solve, tb.load_model("robust"))
    )
    gain, margin = mean_and_margin((robust - trusting).numpy())
    return {
        "error": error,
        "tb.solve": trusting.mean().item(),
        "robust": robust.mean().item(),
        "gain": gain,
        "margin95": margin,
    }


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
        {"elements": 16},
        {"elements": 1024},
        {"rx_antennas": 8, "tx_antennas": 8},
        {"rx_antennas": 2},
        {"rice_factor": 0},
        {"blocked": True},
    ]
    print_table(
        [row for scenario in others for row in gaps(shipped | {"robust": [tb.load_model("robust")]}, 1024, **scenario)]
    )
    print_table([robustness(error) for error in (0, 0.1, 0.25, 0.5, 0.75, 1)])


if __name__ == "__main__":
    main()
