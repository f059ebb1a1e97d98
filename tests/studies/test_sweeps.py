"""What a sweep changes, and what it must leave alone."""

import dataclasses
import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchbdris as tb
from tests import oracles
from torchbdris.architectures import Active, Amplitude, Groups, Phases
from torchbdris.objectives import Capacity, Constrained, Custom, Downlink, MinimumPower, Objective, Wideband

SCENARIO = tb.Scenario(elements=4, users=2, rx_antennas=1, tx_antennas=2, subcarriers=2)
CHANNEL = tb.Channel(*oracles.links(0, (3,), 2, 2, 4))
BUDGET = {"power": 2.0, "noise": 0.5}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Scaled(Objective):
    def __init__(self, scale=1.0, offset=0.0):
        self.scale, self.offset = scale, offset

    def value(self, Heq, W):
        return self.scale * self.user_rates(Heq, W).sum(-1) + self.offset


def scaled(Heq, W, weights, scale):
    return scale * weights * (Heq @ W).abs().square().sum((-2, -1))


class Seen(Exception):
    pass


def given(own, over, source=SCENARIO, **settings):
    """What a function gets at each value of a sweep over one name, if its curve has the `own` settings."""

    @tb.batched
    def spy(channel, power, noise, objective=None, architecture=None, starts=None):
        raise Seen(SimpleNamespace(**locals(), pilots=getattr(channel, "pilots", None)))

    ((name, values),), calls = over.items(), []
    for value in values:
        with pytest.raises(Seen) as stop, warnings.catch_warnings(action="ignore"):
            tb.compare(
                source, {"a": own | {"method": spy}}, over={name: [value]}, realisations=1, sharing="none", **settings
            )
        calls.append(stop.value.args[0])
    return calls


@pytest.mark.parametrize(
    ("shared", "name", "value", "expected"),
    [
        (MinimumPower(sinr=1, precoding="zf"), "sinr", "10dB", MinimumPower(sinr=10, precoding="zf")),
        ({"name": "minimum_power"}, "objective.rates", 2, MinimumPower(rates=2)),
        ("downlink", "utility", "maxmin", Downlink(utility="maxmin")),
        (Downlink(budgets=["1mW"], weights=[2, 1]), "precoding", "zf", Downlink(None, "zf", [2, 1], budgets=[1e-3])),
        (Wideband(Downlink(per_antenna=True)), "weights", [3, 1], Wideband(Downlink(weights=[3, 1], per_antenna=True))),
        (Constrained(min_received={1: 1}), "min_rate", 2, Constrained(min_rate=2, min_received={1: 1})),
        (
            Constrained(Downlink(), [1, 2]),
            "objective.objective.precoding",
            "rsma",
            Constrained(Downlink(None, "rsma"), [1, 2]),
        ),
        (Capacity(), "objective.allocation", "uniform", Capacity("uniform")),
        (Phases(amplitude=True), "bits", 2, Phases(2, True)),
        (Phases(1, Amplitude(steepness=2)), "low", 0.5, Phases(1, Amplitude(0.5, steepness=2))),
        ({"name": "phases", "amplitude": True}, "low", 0.5, Phases(amplitude=Amplitude(0.5))),
        (Active(1, 0.1, 2, "20dB"), "architecture.power", "0dBm", Active(1e-3, 0.1, 2, 10)),
        (Active(1, 0.1), "group_size", 2, Active(1, 0.1, 2)),
        (Groups(reciprocal=False), "group_size", 2, Groups(2, False)),
        (Groups(2), "reciprocal", False, Groups(2, False)),
        (tb.ImpedanceNetwork(1, part=tb.Varactor()), "resistance", 5, tb.ImpedanceNetwork(1, part=tb.Varactor(5))),
    ],
    ids=str,
)
def test_a_field_changes_and_the_others_stay(shared, name, value, expected):
    part, before = "objective" if isinstance(expected, Objective) else "architecture", repr(shared)
    (call,) = given({}, {name: [value]}, CHANNEL, **BUDGET, **{part: shared})
    assert getattr(call, part).describe() == expected.describe() and repr(shared) == before


def test_the_fields_of_ones_own_objective():
    direct = oracles.capacity(CHANNEL.H.numpy(), 2, 0.5)
    table = tb.compare(CHANNEL, "none", over={"scale": [1, 3]}, objective=Scaled(offset=1), metric="value", **BUDGET)
    np.testing.assert_allclose(table["none"], [direct + 1, 3 * direct + 1], rtol=1e-5)
    objective = Custom(partial(scaled, scale=1), torch.arange(1.0, 4), streams=1)
    table = tb.compare(CHANNEL, "none", over={"scale": [1, 2]}, objective=objective, metric="value", **BUDGET)
    gains = 4 * np.linalg.norm(CHANNEL.H, 2, axis=(1, 2)) ** 2 * [1, 2, 3]
    np.testing.assert_allclose(table["none"], [gains, 2 * gains], rtol=1e-5)


def test_an_objective_that_cannot_be_built_again_is_refused():
    class InDecibels(Scaled):
        def __init__(self, scale=0.0, offset=0.0):
            super().__init__(10 ** (scale / 10), offset)

    class Renamed(Scaled):
        def __init__(self, gain=1.0, offset=0.0):
            super().__init__(gain, offset)

    edited = Scaled()
    edited.streams = 1
    for objective, lost in ((InDecibels(3), "scale"), (Renamed(2), "gain"), (edited, "streams")):
        with pytest.raises(ValueError, match=f"its '{lost}' would be lost"):
            given({}, {"offset": [1]}, objective=objective)


@pytest.mark.parametrize(
    ("own", "over", "shared", "read", "kept"),
    [
        ({"power": 3}, {"power": [1, 2]}, {}, "power", 3),
        ({"noise": 3}, {"noise": [1, 2]}, {}, "noise", 3),
        ({"noise": 3}, {"bandwidth": [1e6, 2e6]}, {}, "noise", 3),
        ({"pilots": 8}, {"pilots": [4, 16]}, {}, "pilots", 8),
        ({"pilots": None}, {"pilots": [4, 16]}, {}, "pilots", None),
        ({"group_size": 4}, {"group_size": [1, 2]}, {}, "architecture", Groups(4)),
        ({"group_size": None}, {"group_size": [1, 2]}, {}, "architecture", None),
        ({"architecture": Groups()}, {"group_size": [1, 2]}, {}, "architecture", Groups()),
        ({"architecture": Phases()}, {"bits": [1, 2]}, {"architecture": Phases(1)}, "architecture", Phases()),
        ({"architecture": {"name": "phases", "bits": 3}}, {"bits": [1, 2]}, {}, "architecture", Phases(3)),
        ({"bits": 3}, {"architecture.bits": [1, 2]}, {"architecture": Phases(1)}, "architecture", Phases(3)),
        ({"reciprocal": False}, {"power": [1, 2]}, {"architecture": Groups(2)}, "architecture", Groups(2, False)),
        ({"group_size": 2}, {"power": [1, 2]}, {"reciprocal": False}, "architecture", Groups(2, False)),
        ({"starts": 3}, {"starts": [1, 2]}, {}, "starts", 3),
    ],
    ids=str,
)
def test_a_curve_keeps_its_own(own, over, shared, read, kept):
    assert [getattr(call, read) for call in given(own, over, **shared)] == [kept, kept]


@pytest.mark.parametrize(
    ("own", "over"),
    [({}, {"group_size": [2, 4]}), ({"circuit": {"part": {"resistance": 7}}}, {"resistance": [1, 2]})],
    ids=str,
)
def test_a_diagonal_method_and_a_circuits_own_part_are_level_lines(own, over):
    with pytest.warns(UserWarning, match="changed no curve"):
        table = tb.compare(CHANNEL, {"a": {"method": "random"} | own}, over=over, **BUDGET)
    design = tb.solve(CHANNEL, 2, 0.5, method="random")
    expected = tb.realise(design, CHANNEL, part=tb.Varactor(7)) if own else design
    np.testing.assert_allclose(table["a"], [expected.rate] * 2)


def test_the_allocation_is_a_field_like_any_other():
    curves = {"swept": "none", "instance": {"method": "none", "objective": Capacity()}}
    curves["own"] = {"method": "none", "allocation": "waterfilling"}
    over = {"allocation": ["waterfilling", "uniform"]}
    table, H = tb.compare(CHANNEL, curves, over=over, objective=Capacity("uniform"), **BUDGET), CHANNEL.H.numpy()
    best, uniform = oracles.capacity(H, 2, 0.5), oracles.log_det_rate(H, np.eye(2), 0.5)
    np.testing.assert_allclose(list(table.values()), [[best, uniform], [best, best], [best, best]])


def test_a_sweep_fills_what_a_curve_leaves_open():
    calls = given({"precoding": "zf"}, {"sinr": [2, 4]}, objective=MinimumPower(sinr=1))
    assert [(x.objective.precoding, x.objective.sinr) for x in calls] == [("zf", (2,)), ("zf", (4,))]
    calls = given({"architecture": {"name": "phases", "amplitude": True}}, {"bits": [1, None]})
    assert [call.architecture for call in calls] == [Phases(1, True), Phases(None, True)]
    calls = given({"reciprocal": False}, {"group_size": [1, 2]})
    assert [call.architecture for call in calls] == [Groups(1, False), Groups(2, False)]


def test_an_option_goes_to_the_methods_that_take_it():
    def design(channel, power, noise, loss=1.0):
        return loss * np.eye(4)

    curves = {"swept": design, "bound to 1": partial(design, loss=1.0), "none": "none"}
    table = tb.compare(CHANNEL, curves, over={"loss": [0.0, 1.0]}, **BUDGET)
    np.testing.assert_allclose(table["swept"], [table["none"][0], table["bound to 1"][0]])
    assert torch.equal(*table["bound to 1"])


def test_a_curves_option_for_its_function_is_no_field_of_the_objective():
    def design(channel, power, noise, objective, weights=None):
        raise Seen(weights, objective.weights)

    with pytest.raises(Seen) as stop:
        tb.compare(CHANNEL, {"a": {"method": design, "weights": "a.pt"}}, objective=Downlink(), **BUDGET)
    assert stop.value.args == ("a.pt", None)


def test_the_scenarios_fields_in_every_combination():
    scenario = tb.Scenario(elements=4, rx_antennas=2, tx_antennas=2)
    over = {"scenario.elements": range(2, 4), "bandwidth": ["1MHz", "10MHz"]}
    table = tb.compare(scenario, "random", over=over, realisations=2)
    for rates, point in zip(table["random"], table.points, strict=True):
        each = dataclasses.replace(scenario, **point)
        np.testing.assert_allclose(rates, tb.solve(each.sample(2), 0.1, each.noise, method="random").rate)
    assert [tuple(point.values()) for point in table.points] == [(2, "1MHz"), (2, "10MHz"), (3, "1MHz"), (3, "10MHz")]
    assert [ax.get_title() for ax in table.plot().axes] == ["bandwidth 1e+06 Hz", "bandwidth 1e+07 Hz"]


def test_a_sweep_over_the_users_reaches_the_objective():
    calls = given({}, {"users": [1, 3]}, tb.Scenario(elements=4, rx_antennas=2), objective=Downlink())
    assert [call.objective.users for call in calls] == [(2,), (2, 2, 2)]


@pytest.mark.parametrize(
    ("curve", "settings", "warning"),
    [
        ("none", {"over": {"bandwidth": [1e6, 2e6]}, "noise": 1e-12}, "noise is given, so bandwidth"),
        ("none", {"noise_density_dbm": -150, "noise": 1e-12}, "noise is given, so noise_density_dbm"),
        ("none", {"over": {"power": [1, 2]}, "power": 3}, "power=3 is not used"),
        ({"architecture": Phases(1), "method": "random"}, {"over": {"bits": [1, 2]}}, "over bits changed no curve"),
        ("none", {"over": {"power": [1, 2]}, "objective": Downlink(precoding="zf", budgets=[1])}, "place of power"),
    ],
)
def test_a_setting_that_does_nothing_is_questioned(curve, settings, warning):
    with pytest.warns(UserWarning) as caught:
        tb.compare(tb.Scenario(elements=4), {"a": curve}, realisations=2, **settings)
    assert warning in str(caught[0].message)


def test_a_name_of_two_things_must_say_which():
    @dataclasses.dataclass
    class Lossy(tb.architectures.Architecture):
        scale: float = 1.0

        def start(self, elements, rng):
            return rng.random(elements)

        def surface(self, parameters):
            return tb.diagonal(self.scale * torch.exp(1j * parameters))

    settings = {"objective": Scaled(), "architecture": Lossy()}
    with pytest.raises(ValueError, match="write objective.scale or architecture.scale"):
        given({}, {"scale": [0.5]}, **settings)
    (call,) = given({}, {"architecture.scale": [0.5]}, **settings)
    assert (call.objective.scale, call.architecture.scale) == (1, 0.5)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("over", "shared", "label", "ticks"),
    [
        ({"power": ["10dBm", 1e-3]}, {}, "Transmit power (dBm)", [0, 10]),
        ({"surface_x": ["0.1km", 20]}, {}, "Surface x (m)", [20, 100]),
        ({"group_size": [None, 2]}, {}, "Group size $k$", [2, 4]),
        (
            {"architecture.power": ["0dBm", "1W"]},
            {"architecture": Active(1, 1e-12)},
            "Power of the surface (dBm)",
            [0, 30],
        ),
        ({"sinr": ["0dB", "3dB"]}, {"objective": MinimumPower(1, precoding="zf")}, "SINR target (dB)", [0, 3]),
        ({"bits": [1, None]}, {"architecture": Phases()}, "Bits", [0, 1]),
    ],
    ids=str,
)
def test_the_x_axis(over, shared, label, ticks):
    curve = {"method": "random"} if shared else "low_complexity"
    (ax,) = tb.compare(tb.Scenario(elements=4), {"a": curve}, over=over, realisations=2, **shared).plot().axes
    assert (ax.get_xlabel(), list(ax.lines[0].get_xdata())) == (label, ticks)
