"""The shipped weights give the answers that they gave when they were released."""

import shutil

import pytest

import torchbdris as tb
from tests import oracles

# The sum of the values on six channels, by model, objective and group size, from the release.
RELEASED = {
    ("unrolled", "capacity", None): 50.130639917,
    ("unrolled", "capacity", 4): 48.899493577,
    ("unrolled", "sum", None): 47.103005558,
    ("unrolled", "maxmin", 1): 7.166567411,
    ("configurator", "capacity", None): 50.131158415,
    ("configurator", "capacity", 4): 48.842474806,
    ("configurator", "sum", None): 45.898913703,
    ("configurator", "maxmin", 1): 7.035889431,
    ("robust", "capacity", None): 47.184845689,
    ("robust", "capacity", 4): 45.822114577,
    ("robust", "sum", None): 36.047269583,
    ("robust", "maxmin", 1): 6.146458232,
    ("downlink", "capacity", None): 50.024650809,
    ("downlink", "capacity", 4): 48.426572427,
    ("downlink", "sum", None): 46.864575415,
    ("downlink", "maxmin", 1): 7.163577696,
    ("denoising", "capacity", None): 49.841601698,
    ("denoising", "capacity", 4): 48.614504591,
    ("denoising", "sum", None): 45.898731467,
    ("denoising", "maxmin", 1): 6.578334241,
}
# The released files of the models that have other weights today.
RUNS = oracles.ROOT / "tests/training/data"
STORED = {"denoising": RUNS / "denoising_v2.pt", "downlink": RUNS / "downlink_v3.pt"}


@pytest.mark.parametrize(("name", "utility", "size"), RELEASED)
def test_a_shipped_model_keeps_its_answers(name, utility, size):
    objective = None if utility == "capacity" else tb.objectives.Downlink(utility=utility)
    options = {"objective": objective, "group_size": size} | ({"error": 0.3} if name == "denoising" else {})
    # Today's `denoising` keeps its own precoder. A stored one still gives the same surfaces.
    source, channel = STORED.get(name, name), oracles.channel(0, (2, 3))
    solution = tb.load_model(source)(channel, 3, 1, **options)
    if (name, utility) == ("denoising", "capacity"):
        solution = tb.assess(channel, 3, 1, solution.theta)
    assert solution.value.sum().item() == pytest.approx(RELEASED[name, utility, size], abs=1e-6)


def test_a_stored_downlink_model_keeps_its_answers_for_cells():
    cells = tb.objectives.Downlink(transmitters=[2, 2])
    solution = tb.load_model(STORED["downlink"])(oracles.channel(0, (2,), 4, 4), 3, 1, objective=cells)
    assert solution.value.sum().item() == pytest.approx(19.205384016, abs=1e-6)


def test_a_stored_downlink_run_opens_and_goes_on_as_it_would_have(cli, no_plots):
    def value(source):
        solution = tb.load_model(source)(oracles.channel(0, (2,), 4, 4), 3, 1, objective=tb.objectives.Downlink())
        return solution.value.sum().item()

    shutil.copytree(RUNS / "run_downlink_v3", "run")
    assert value("run") == value("run/last.ckpt") == pytest.approx(22.071134472, abs=1e-6)
    cli("train resume=run trainer.max_epochs=2")
    assert value("run") == pytest.approx(22.082473551, abs=1e-5)
