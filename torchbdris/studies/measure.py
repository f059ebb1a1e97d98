"""Statistics and timing."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.special
import torch

T = TypeVar("T")


def mean_and_margin(values: Any) -> tuple[float, float]:
    """The mean, and the half-width of its 95% Student confidence interval, which is NaN for one value or none."""
    sample = np.asarray(values, dtype=float).ravel()
    if sample.size < 2:
        return float(sample.mean()) if sample.size else math.nan, math.nan
    quantile = scipy.special.stdtrit(sample.size - 1, 0.975)
    return float(sample.mean()), float(quantile * sample.std(ddof=1) / math.sqrt(sample.size))


def timed(
    job: Callable[..., T], device: torch.device, budget: float = 0.0, arguments: Callable[[], Sequence[Any]] = tuple
) -> tuple[T, float]:
    """The result of `job` and its shortest time in seconds, repeating it until `budget` seconds have passed.

    Each run gets new `arguments()`, whose making is not timed.
    """
    times: list[float] = []
    while not times or sum(times) < budget:
        given = arguments()
        _synchronise(device)
        start = time.perf_counter()
        result = job(*given)
        _synchronise(device)
        times.append(time.perf_counter() - start)
    return result, min(times)


def _synchronise(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
