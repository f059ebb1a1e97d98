"""The rate of one user over an area, with the surface tuned anew for each place."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from torchbdris.architectures import Architecture, Groups
from torchbdris.data.channel import Channel
from torchbdris.data.checks import check_number
from torchbdris.data.memory import require_memory
from torchbdris.data.units import quantity
from torchbdris.io.outputs import Row
from torchbdris.raytracing.trace import raytrace
from torchbdris.scenarios.fields import array_geometry, each_surface, transmitter_positions
from torchbdris.scenarios.scenario import Scenario
from torchbdris.studies.plotting import RATE_LABEL
from torchbdris.studies.statistics import mean_and_margin

Place = tuple[float, float, float]

_DEFAULT_CELLS, _MARGIN, _ROW_BYTES = 600, 0.25, 1000
_GREY = "0.65"


class Map(NamedTuple):
    """One of the surfaces that are compared: its name in the CSV, its title, and its options of `tb.solve`."""

    name: str
    title: str
    options: dict[str, Any]


class Area(NamedTuple):
    """The middles of square cells, in metres."""

    x: np.ndarray
    y: np.ndarray
    step: float

    @classmethod
    def around(cls, scenario: Scenario, x: Any = None, y: Any = None, step: Any = None) -> "Area":
        """What is not given is chosen to show the transmitter, the receiver and the surface."""
        ends = np.array(
            [
                *transmitter_positions(scenario),
                scenario.rx_position,
                *(x._centre().tolist() for x in each_surface(scenario)),
            ]
        )[:, :2]
        margin = _MARGIN * max(np.ptp(ends, axis=0).max(), 1)
        spans = [
            (own.min() - margin, own.max() + margin) if given is None else _span(given, f"area.{name}")
            for name, given, own in zip("xy", (x, y), ends.T, strict=True)
        ]
        if step is None:
            step = float(f"{math.sqrt(math.prod(high - low for low, high in spans) / _DEFAULT_CELLS):.2g}")
        step = check_number(quantity(step, "area.step", "length"), "area.step", 0, strict=True)
        counts = [max(1, round((high - low) / step)) for low, high in spans]
        require_memory(math.prod(counts) * _ROW_BYTES, f"a map of {counts[0]} x {counts[1]} cells")
        x, y = (sum(span) / 2 + step * (np.arange(n) - (n - 1) / 2) for span, n in zip(spans, counts, strict=True))
        return cls(x.round(9), y.round(9), step)


def _span(value: Any, name: str) -> tuple[float, float]:
    if isinstance(value, list) and len(value) == 2:
        low, high = (check_number(quantity(each, name, "length"), name) for each in value)
        if low < high:
            return low, high
    raise ValueError(f"{name} must be [lowest, highest] in metres; got {value!r}")


def places(scenario: Scenario, area: Area) -> list[Place]:
    """Return the places of a user, at the receiver's height.

    Those within a wavelength of another antenna are left out.
    """
    tx, rx, surface = dataclasses.replace(scenario, uplink=False).antennas
    reach = array_geometry(scenario).wavelength + torch.linalg.vector_norm(rx[-1] - rx[0]).item() / 2
    others = torch.cat([tx, surface]).numpy()
    every = [(x, y, scenario.rx_position[2]) for y in area.y.tolist() for x in area.x.tolist()]
    return [place for place in every if np.linalg.norm(others - place, axis=1).min() > reach]


def simulated(scenario: Scenario, count: int, seed: int, places: list[Place]) -> Channel:
    """Draw `count` channels for each place. All places share the fading, so that the map shows the geometry alone."""
    return Channel.cat([dataclasses.replace(scenario, rx_position=place).sample(count, seed=seed) for place in places])


def traced(scenario: Scenario, scene: Any, options: Mapping[str, Any], places: list[Place]) -> Channel:
    """Return one channel for each place."""
    tx, rx, surface = dataclasses.replace(scenario, uplink=False, rx_position=(0, 0, 0)).antennas
    keys = ["frequency", "surface_normal", "sectors"] + ["element", "spacing"] * (scenario.element == "aperture")
    keys += ["subcarriers", "bandwidth"] * bool(scenario.subcarriers)
    options = {key: getattr(scenario, key) for key in keys} | dict(options)
    channel = raytrace(scene, tx, rx + rx.new_tensor(places)[:, None], surface, **options)
    return (channel.reversed() if scenario.uplink else channel)._with(**scenario._system._asdict())


def surfaces(sectors: int, architecture: Architecture | None) -> list[Map]:
    """The three maps. An `architecture` takes the place of the fully connected surface."""
    diagonal = Map(
        "diagonal", "Diagonal" if sectors == 1 else "Two-port cells (STAR)", {"architecture": Groups(sectors)}
    )
    # A few strong rays make local optima, even for a fully connected surface.
    last = Map("full", "Fully connected", {"starts": 8})
    if architecture is not None:
        words = architecture._in_words()
        last = Map("architecture", words[0].upper() + words[1:], {"architecture": architecture})
    return [Map("none", "No surface", {"method": "none"}), diagonal, last]


def rows_at(places: list[Place], channel: Channel, maps: list[Map], solve: Callable[..., torch.Tensor]) -> list[Row]:
    """Return the rows of the CSV for some places.

    `solve` gives the rates of `channel` under options of `tb.solve`.
    """
    rows: list[Row] = [{"x": x, "y": y} for x, y, _ in places]
    for name, _, options in maps:
        rates = solve(channel, **options).reshape(len(places), len(channel) // len(places), -1).mean(-1)
        for row, (mean, margin) in zip(rows, map(mean_and_margin, rates.numpy(force=True)), strict=True):
            row |= {f"rate_{name}": mean} | ({} if math.isnan(margin) else {f"margin95_{name}": margin})
    return rows


def is_reached(row: Row) -> bool:
    """Whether any signal can get there. None gets into a closed building, or behind the surface of a blocked link."""
    return any(value > 0 for key, value in row.items() if key.startswith("rate_"))


def plot(rows: list[Row], shown: list[Map], area: Area, scenario: Scenario, walls: np.ndarray | None) -> Figure:
    """The three rates on one scale, and below them what each surface adds to the one before."""
    rates = np.full((len(shown), len(area.y), len(area.x)), np.nan)
    for row in filter(is_reached, rows):
        cell = np.searchsorted(area.y, row["y"]), np.searchsorted(area.x, row["x"])
        rates[:, *cell] = [row[f"rate_{each.name}"] for each in shown]
    names, half = [each.title for each in shown], area.step / 2
    extent = area.x[0] - half, area.x[-1] + half, area.y[0] - half, area.y[-1] + half
    height = 3.0 * float(np.clip(len(area.y) / len(area.x), 0.35, 1.5))
    figure = Figure(figsize=(11, 2 * height + 2.5), layout="constrained")
    top, (spare, *bottom) = figure.subplots(2, 3)

    def draw(axes: list[Any], maps: np.ndarray, labels: list[str], colours: str, **bar: Any) -> list[Any]:
        # The few cells beside an antenna would take up the scale.
        low, high = np.nanmin(maps), np.nanquantile(maps, 0.99)
        scale = Normalize(low, max(high, low + 1e-3))
        for ax, values, label in zip(axes, maps, labels, strict=True):
            image = ax.imshow(values, colours, scale, origin="lower", extent=extent, interpolation="none")
            ax.set(xlabel="x (m)", ylabel="y (m)", facecolor=_GREY, autoscale_on=False)
            ax.set_title(label, fontsize=10)
            marks = _mark(ax, scenario, walls)
        figure.colorbar(image, ax=axes, extend="max", **bar)
        return marks

    marks = draw(list(top), rates, names, "viridis", label=RATE_LABEL, pad=0.02, shrink=0.9)
    for ax, gain, (before, name) in zip(bottom, np.diff(rates, axis=0), itertools.pairwise(names), strict=True):
        title = f"{name}, over {before[0].lower()}{before[1:]}"
        draw([ax], gain[None], [title], "magma", label="Gain (bit/s/Hz)", location="bottom", aspect=30)
    if not all(map(is_reached, rows)):
        marks.append(Patch(color=_GREY, label="No signal"))
    spare.axis("off")
    spare.legend(handles=marks, loc="center", facecolor="0.88", edgecolor="none", framealpha=1)
    return figure


def _mark(ax: Any, scenario: Scenario, walls: np.ndarray | None) -> list[Any]:
    style = {"color": "white", "markeredgecolor": "black", "linestyle": "none"}
    station = "Base station" if scenario.uplink else "Transmitter"
    marks = ax.plot(*np.array(transmitter_positions(scenario)).T[:2], marker="^", ms=9, label=station, **style)
    for each in each_surface(scenario):
        centre, normal = each._centre().numpy()[:2], np.array(array_geometry(each).surface_normal[:2])
        marks[1:] = ax.plot(
            *centre, marker="s", ms=7, label="Surface" + ", and its front" * bool(normal.any()), **style
        )
        if normal.any():
            tip, arrow = 20 * normal / np.linalg.norm(normal), {"arrowstyle": "<|-", "color": "white", "shrinkB": 4}
            outline = {"path_effects": [withStroke(linewidth=2.2, foreground="black")]}
            ax.annotate("", centre, tip, textcoords="offset points", arrowprops=arrow | outline)
    if walls is not None:
        marks.append(ax.add_collection(LineCollection(list(walls), colors="white", linewidths=0.8, label="Walls")))
    return marks
