"""Small problems from across the toolkit keep the values that are stored in `recorded_values.json`.

`python -m tests.solvers.test_recorded_values` stores them anew. Do that only when a value has risen, or for a new case.
"""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.architectures import Active, Amplitude, Groups, Phases
from torchbdris.objectives import Average, Constrained, Custom, Downlink, MinimumPower, Uplink, Wideband

FILE = Path(__file__).with_name("recorded_values.json")
POWER, NOISE = 4.0, 0.5
LINK = oracles.channel(1, (4,), 3, 2, 8)
USERS = oracles.channel(2, (4,), 3, 3, 8)
BAND = oracles.channel(3, (3, 4), 2, 2, 8)
BLOCKED = tb.Channel(None, LINK.F, LINK.G)
COUPLED = oracles.coupled_channel(1, (4,), 3, 2, 8, strength=0.5)
CELLS = oracles.channel(4, (4,), 2, 4, 6)


def solved(channel=LINK, **options):
    return partial(tb.solve, channel, POWER, NOISE, **options)


def assessed(channel=LINK, **options):
    theta = torch.from_numpy(oracles.passive(np.random.default_rng(0), 4, 8))
    return partial(tb.assess, channel, POWER, NOISE, theta, **options)


def predicted(name, **options):
    """The links are drawn here, with the strengths of the paper, so that a change of `Scenario` moves nothing."""
    H, F, G = oracles.links(5, (4,), 4, 4, 16)
    channel = tb.Channel(3e-6 * H, 3e-3 * F, 2e-3 * G)
    return lambda: tb.load_model(name)(channel, "10dBm", "-101dBm", **options)


def from_pilots():
    H, F, G = oracles.links(6, (4,), 2, 2, 8)
    channel = tb.Channel(H, F, G)
    sounding = tb.sound(channel, 12, POWER, NOISE / 100, seed=0)
    return tb.assess(channel, POWER, NOISE, tb.load_model("pilots")(sounding, POWER, NOISE).theta)


# The optimum is unique, or the method draws nothing at random.
EXACT = {
    "capacity": solved(),
    "capacity, uniform": solved(objective=tb.objectives.Capacity("uniform")),
    "capacity, blocked": solved(BLOCKED),
    "capacity, coupled": solved(COUPLED),
    "capacity, non-reciprocal": solved(reciprocal=False),
    "mm": solved(method="mm", max_iterations=10),
    "phase_sweep": solved(method="phase_sweep"),
    "elementwise": solved(method="elementwise"),
    "low_complexity": solved(method="low_complexity"),
    "low_complexity, groups": solved(method="low_complexity", group_size=4),
    "wmmse": solved(USERS, objective=Downlink(), method="wmmse", max_iterations=20),
    "random": solved(method="random", seed=3),
    "none": solved(method="none"),
    "none, dpc": solved(USERS, objective=Downlink(precoding="dpc"), method="none"),
    "none, least power": solved(USERS, objective=MinimumPower(sinr=0.3), method="none"),
    "1 bit, one antenna": solved(oracles.channel(1, (4,), 1, 1, 8), architecture=Phases(bits=1)),
    "assess": assessed(),
    "assess, coupled": assessed(COUPLED),
    "assess, uplink": assessed(objective=Uplink()),
    "assess, zf": assessed(USERS, objective=Downlink(precoding="zf")),
    "assess, rzf": assessed(USERS, objective=Downlink(precoding="rzf")),
    "assess, maxmin": assessed(USERS, objective=Downlink(utility="maxmin")),
    "model unrolled": predicted("unrolled"),
    "model unrolled, groups": predicted("unrolled", group_size=4),
    "model configurator": predicted("configurator"),
    "model robust": predicted("robust"),
    "model denoising": predicted("denoising", error=0.2),
    "model downlink": predicted("downlink", objective=Downlink()),
    "model pilots": from_pilots,
}
# There are local optima, and another search may find others.
SEARCHED = {
    "groups": solved(group_size=4),
    "unequal groups": solved(architecture=Groups([3, 1, 4])),
    "diagonal": solved(group_size=1),
    "coupled groups": solved(COUPLED, group_size=2),
    "two surfaces": solved(oracles.chained_channel(1, (4,))),
    "uplink": solved(objective=Uplink()),
    "linear": solved(USERS, objective=Downlink()),
    "linear, weighted": solved(USERS, objective=Downlink([2, 1], weights=[1, 2])),
    "dpc": solved(USERS, objective=Downlink(precoding="dpc")),
    "zf": solved(USERS, objective=Downlink(precoding="zf")),
    "rzf": solved(USERS, objective=Downlink(precoding="rzf")),
    "maxmin": solved(USERS, objective=Downlink(utility="maxmin")),
    "proportional": solved(USERS, objective=Downlink(utility="proportional")),
    "per antenna": solved(USERS, objective=Downlink(per_antenna=True)),
    "rate splitting": solved(objective=Downlink(precoding="rsma")),
    "cells": solved(CELLS, objective=Downlink(transmitters=[2, 2])),
    "least power": solved(USERS, objective=MinimumPower(sinr=2)),
    "constrained": solved(objective=Constrained(Downlink(), min_rate=1)),
    "wideband": solved(BAND, objective=Wideband()),
    "average": solved(BAND, objective=Average(Downlink())),
    "2 bits": solved(architecture=Phases(bits=2)),
    "amplitude": solved(architecture=Phases(amplitude=Amplitude())),
    "active": solved(architecture=Active(40, 0.2)),
    "own objective": solved(USERS, objective=Custom(oracles.sum_rate)),
    "own architecture": solved(architecture=tb.architectures.Custom(oracles.lossy_tree, 12)),
    "assess, linear": assessed(USERS, objective=Downlink()),
}


@torch.no_grad()
def values(name):
    return (EXACT | SEARCHED)[name]().value.tolist()


def recorded(name):
    return json.loads(FILE.read_text(encoding="utf-8"))[name]


@pytest.mark.parametrize("name", EXACT)
def test_a_value_stays_the_same(name):
    np.testing.assert_allclose(values(name), recorded(name), rtol=0, atol=1e-4, equal_nan=False)


@pytest.mark.parametrize("name", SEARCHED)
def test_a_search_ends_no_lower(name):
    assert np.mean(values(name)) >= np.mean(recorded(name)) - 0.05


if __name__ == "__main__":
    rows = [f'  "{name}": {np.round(values(name), 6).tolist()}' for name in EXACT | SEARCHED]
    FILE.write_text("{\n" + ",\n".join(rows) + "\n}\n", encoding="utf-8")
