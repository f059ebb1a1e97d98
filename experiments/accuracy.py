"""The accuracy of the classical methods: on the reference channels, and against many starts on simulated ones."""

from pathlib import Path
from typing import Any

import numpy as np

import torchbdris as tb
from torchbdris.cli.display import print_table

# Each column: the reference rate, and the options that are compared with it.
COMPARISONS: dict[str, tuple[str, dict[str, Any]]] = {
    "fast": ("rate_best", {}),
    "mm": ("rate_authors_2024", {"method": "mm"}),
    "phase_sweep": ("rate_authors_2026", {"method": "phase_sweep"}),
    "elementwise": ("rate_authors_diagonal", {"method": "elementwise"}),
    "groups": ("rate_best_group", {}),
    "groups, 16 starts": ("rate_best_group", {"starts": 16}),
    "diagonal": ("rate_best_diagonal", {"group_size": 1}),
    "diagonal, 16 starts": ("rate_best_diagonal", {"group_size": 1, "starts": 16}),
}
SIMULATED: list[tuple[dict[str, Any], str]] = [
    ({}, "20dBm"),
    ({}, "-10dBm"),
    ({"elements": 64}, "-20dBm"),
    ({"elements": 6}, "0dBm"),
    ({"elements": 16, "rx_antennas": 2, "tx_antennas": 2}, "-10dBm"),
    ({"elements": 64, "blocked": True}, "0dBm"),
    ({"elements": 64, "rx_antennas": 8, "tx_antennas": 8}, "0dBm"),
]


def against_reference(path: Path) -> dict[str, Any]:
    """Our mean rate less the reference's."""
    data, row = np.load(path), dict[str, Any](file=path.stem)
    channel = tb.Channel(data["H"], data["F"], data["G"])
    for name, (key, options) in COMPARISONS.items():
        size: dict[str, Any] = {"group_size": int(data["group_size"])} if key == "rate_best_group" else {}
        excess = tb.solve(channel, data["power"], data["noise"], **options, **size).rate.numpy() - data[key]
        row |= {name: float(excess.mean())} | ({"fast, worst": float(excess.min())} if name == "fast" else {})
    return row


def against_many_starts(options: dict[str, Any], power: str) -> dict[str, Any]:
    scenario = tb.Scenario(**options)
    problem = (scenario.sample(2000, seed=7), power, scenario.noise)
    gaps = tb.solve(*problem, starts=16, seed=1, tolerance=1e-8).rate - tb.solve(*problem).rate
    counts = {"mean gap": gaps.mean().item(), "largest": gaps.max().item(), "over 0.01": int((gaps > 0.01).sum())}
    return {"scenario": str(options), "power": power, **counts}


if __name__ == "__main__":
    print_table([against_reference(path) for path in sorted(Path(__file__).parents[1].glob("tests/reference/*.npz"))])
    print_table([against_many_starts(*case) for case in SIMULATED])
