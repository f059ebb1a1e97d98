"""Means and their confidence intervals. The samples are realisations, since subcarriers are not independent."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor


def mean_and_margin(values: Any) -> tuple[float, float]:
    """The mean, and the half-width of its 95% Student confidence interval, which is NaN for one value or none."""
    sample = np.asarray(values, dtype=float).ravel()
    if sample.size < 2:
        return float(sample.mean()) if sample.size else math.nan, math.nan
    quantile = scipy.special.stdtrit(sample.size - 1, 0.975)
    return float(sample.mean()), float(quantile * sample.std(ddof=1) / math.sqrt(sample.size))


def over_realisations(values: Tensor, met: Tensor, realisation: Tensor) -> tuple[float, float]:
    """Return the mean and the margin of the `values` that are `met`, each of which belongs to the `realisation` of that
    number.

    A realisation's sample is its share of the mean, so one that has fewer such subcarriers counts for less.
    """
    kept = met.flatten().numpy(force=True)
    x, numbers = (each.flatten().numpy(force=True)[kept] for each in (values.double(), realisation))
    if not x.size:
        return math.nan, math.nan
    owners = np.unique(numbers, return_inverse=True)[1]
    shares = np.bincount(owners, x - x.mean())
    return float(x.mean()), mean_and_margin(shares * len(shares) / x.size)[1]


def realisation_numbers(batch: Sequence[int], subcarriers: bool) -> Tensor:
    """Return the realisation of each entry of a `batch`, in a row.

    With `subcarriers`, its last axis lies within one.
    """
    return torch.arange(math.prod(batch), device="cpu") // (batch[-1] if subcarriers and batch else 1)
