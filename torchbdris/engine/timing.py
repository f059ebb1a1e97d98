"""The time that a call takes, on any device."""

import time
from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")


def timed(job: Callable[[], T], device: torch.device, budget: float = 0.0) -> tuple[T, float]:
    """The result of `job` and its shortest time in seconds, repeating it until `budget` seconds have passed."""

    def once() -> tuple[T, float]:
        _synchronise(device)
        start = time.perf_counter()
        result = job()
        _synchronise(device)
        return result, time.perf_counter() - start

    return fastest(once, budget)


def fastest(job: Callable[[], tuple[T, float]], budget: float) -> tuple[T, float]:
    """Do what `timed` does, for a `job` that returns its own time beside its result."""
    times: list[float] = []
    while not times or sum(times) < budget:
        result, seconds = job()
        times.append(seconds)
    return result, min(times)


def _synchronise(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
