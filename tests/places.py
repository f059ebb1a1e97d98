"""Scenarios with exact geometry, and the distances between their antennas."""

import numpy as np

import torchbdris as tb

C = 299_792_458
SIGHT = {"rice_factor": float("inf")}


def exact(**keys):
    return tb.Scenario(geometry="exact", **keys)


def distances(first, second):
    return np.linalg.norm(np.asarray(first)[:, None] - np.asarray(second), axis=-1)
