"""The cases that `benchmark.py` times."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from baseline import phase_sweep

import torchbdris as tb
from torchbdris.data.units import watts
from torchbdris.nn.checkpoint import SHIPPED

NOISE = tb.Scenario().noise
warnings.filterwarnings("ignore", ".*ran out of iterations")  # The gap shows what that costs.


def sum_rate(Heq: torch.Tensor, W: torch.Tensor) -> torch.Tensor:
    received = (Heq @ W).abs().square()
    signal = received.diagonal(dim1=-2, dim2=-1)
    return (1 + signal / (1 + received.sum(-1) - signal)).log2().sum(-1)


# Each objective, and what it changes in the scenario.
_USERS = {"users": 4, "rx_antennas": 1}
_CELLS = {"tx_antennas": 2, "tx_positions": [[0, 0, 1.5], [100, 0, 1.5]]}
_OBJECTIVES: dict[str, tuple[tb.objectives.Objective, dict[str, Any]]] = {
    "capacity": (tb.objectives.Capacity(), {}),
    "linear": (tb.objectives.Downlink(), _USERS),
    "custom sum rate": (tb.objectives.Custom(sum_rate), _USERS),
    "wideband 64": (tb.objectives.Wideband(), {"taps": 8, "subcarriers": 64}),
    "maxmin": (tb.objectives.Downlink(utility="maxmin"), _USERS),
    "proportional": (tb.objectives.Downlink(utility="proportional"), _USERS),
    "per antenna": (tb.objectives.Downlink(per_antenna=True), _USERS),
    "least power": (tb.objectives.MinimumPower(sinr="10dB"), _USERS),
    "rate floors": (tb.objectives.Constrained(tb.objectives.Downlink(), min_rate=4.5), _USERS),
    "rate splitting": (tb.objectives.Downlink(precoding="rsma", utility="maxmin"), _USERS),
    "cells": (tb.objectives.Downlink(transmitters=[2, 2]), _USERS | _CELLS),
    "robust": (tb.objectives.Robust(), _USERS | {"samples": 256, "uncertainty": 0.05}),
}
_STATIONS = _USERS | {"tx_antennas": 2, "tx_positions": [[0, 0, 1.5], [100, 0, 1.5], [50, 40, 1.5]]}
_sensing = partial(tb.objectives.CramerRao, angle=30, gain="-60dB", symbols=256)
PAPERS: dict[str, tuple[tb.objectives.Objective, dict[str, Any]]] = {
    "efficiency": (tb.objectives.EnergyEfficiency(static_power=0.1, efficiency=0.4), _USERS),
    "cell-free": (tb.objectives.Downlink(serving=[[0, 1, 2]] * 4), _STATIONS),
    "limit on the bound": (_sensing(limit=2e-6), _USERS),
    "least bound": (_sensing(), _USERS),
}
_OBJECTIVES |= PAPERS

_ARCHITECTURES: dict[str | None, tb.architectures.Architecture | None] = {
    None: None,
    "1 bit": tb.architectures.Phases(bits=1),
    "2 bits": tb.architectures.Phases(bits=2),
    "active": tb.architectures.Active("-10dBm", NOISE),
}
STARS = ("splitting", "coupled", "switching")
_ARCHITECTURES |= {mode: tb.architectures.Star(mode) for mode in STARS}


HARD = {"two_cells_m32": 32, "three_cells_m64": 64, "eight_users_full_m32": 32, "eight_users_diagonal_m32": 32}


def hard_reference(name: str) -> dict[str, np.ndarray]:
    return dict(np.load(Path(__file__).parents[1] / f"tests/reference/hard/{name}.npz"))


def solve_hard(channel: tb.Channel, data: dict[str, Any], **options: Any) -> tb.Solution:
    options |= {"objective": tb.objectives.Downlink(transmitters=data["transmitters"], serving=data["serving"])}
    return tb.solve(channel, data["power"], data["noise"], group_size=int(data["group_size"]), **options)


@dataclass(frozen=True)
class Case:
    """`method` is one of `tb.solve`, a model, or baseline, bound or circuit.

    With `against`, the gap is to so many full starts at the default tolerance. A `reference` names a file of hard
    channels, which has its own power, system and best rates.
    """

    method: str = "fast"
    objective: str = "capacity"
    dbm: int = -10
    batch: int = 1024
    elements: int = 100
    antennas: int = 4
    group_size: Any = None
    width: int | None = None
    against: int | None = None
    coupling: float = 0
    architecture: str | None = None
    reference: str | None = None

    @property
    def baseline(self) -> "Case":
        return Case("baseline", dbm=self.dbm, batch=1, elements=self.elements, antennas=self.antennas)

    def channels(self, device: torch.device) -> tb.Channel:
        """A batch of one is timed over many channels, one call each, since channels differ in their iterations."""
        if self.reference:
            return tb.Channel(*(hard_reference(self.reference)[name] for name in "HFG")).to(device)
        sizes = {"elements": self.elements, "rx_antennas": self.antennas, "tx_antennas": self.antennas}
        count = self.batch if self.batch > 1 else 64 if self.antennas <= 8 else 16
        scenario = tb.Scenario(**sizes | _OBJECTIVES[self.objective][1], coupling=self.coupling)  # type: ignore[arg-type]
        channel = scenario.sample(count, seed=1).to(device)
        if self.architecture not in STARS:
            return channel
        F, G = (link[..., : self.elements // 2] for link in (channel.F, channel.G))  # A cell has two ports.
        return tb.Channel.two_sided(channel.H, F, G, sides=[0, 1, 0, 1])

    def best(self, channel: tb.Channel) -> torch.Tensor:
        """The default method, with at least twice its starts, none given up, and a tolerance of 1e-10."""
        if self.reference:
            return torch.from_numpy(hard_reference(self.reference)["rate_best"])
        starts = 32 if self.objective != "capacity" else 20 if self.group_size else 2
        options: dict[str, Any] = {"group_size": self.group_size, "objective": _OBJECTIVES[self.objective][0]}
        options["architecture"] = _ARCHITECTURES[self.architecture]
        options |= {"starts": self.against} if self.against else {"starts": starts, "tolerance": 1e-10}
        return tb.solve(channel, f"{self.dbm}dBm", NOISE, **options).value

    def job(self, channel: tb.Channel) -> Callable[[], torch.Tensor]:
        """A call that returns the rates of `channel`, or the values of another objective."""
        power = watts(f"{self.dbm}dBm")
        if self.reference:
            data = hard_reference(self.reference)
            return lambda: solve_hard(channel, data).rate
        if self.method == "baseline":
            links = [link.numpy(force=True) for link in (channel.H, channel.F, channel.G)]
            return lambda: torch.tensor(
                [phase_sweep(H, F, G, power, NOISE) for H, F, G in zip(*links, strict=True)], dtype=torch.float64
            )
        if self.method == "bound":
            return lambda: tb.upper_bound(channel, power, NOISE, self.group_size)
        if self.method == "circuit":
            warnings.filterwarnings("ignore", ".*fragile")
            solution = tb.solve(
                channel, power, NOISE, group_size=self.group_size, objective=_OBJECTIVES[self.objective][0]
            )
            return lambda: tb.realise(solution, channel, "band", self.width).rate
        solver = tb.load_model(self.method).to(channel.device) if self.method in SHIPPED else tb.solve
        options: dict[str, Any] = {"group_size": self.group_size, "objective": _OBJECTIVES[self.objective][0]}
        if self.method not in SHIPPED:
            options |= {"architecture": _ARCHITECTURES[self.architecture], "method": self.method}
        batches = [channel] if self.batch > 1 else [channel[i : i + 1] for i in range(len(channel))]
        return torch.no_grad()(lambda: torch.cat([solver(each, power, NOISE, **options).value for each in batches]))
