"""The one path from curves to a `Table`.

A `Comparison` resolves each curve into one `Point` for each place of a sweep, checks them all, and measures them.
`tb.compare` is that path from Python. The commands `figures`, `evaluate` and `coverage` are presets of it: they choose
the channels and the curves, and then write and draw the table.
"""

import dataclasses
from collections.abc import Callable, Container, Iterator, Mapping, MutableMapping
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from torchbdris.core.boundary import warn_caller
from torchbdris.core.progress import showing
from torchbdris.data.channel import Channel, flatten
from torchbdris.data.checks import check_device, check_flag, check_integer
from torchbdris.scenarios.scenario import Scenario
from torchbdris.studies.curves import Curve, Settings, apply_to_scenario, named_curves
from torchbdris.studies.labels import axis_label, shared_settings
from torchbdris.studies.methods import BOUND
from torchbdris.studies.metrics import METRICS, Metric, check_metric, metric_label, metric_name
from torchbdris.studies.origins import Origin, Source, has_inner_axis, outline, warnings_of_problem
from torchbdris.studies.points import Point, Result
from torchbdris.studies.sampler import Sampler
from torchbdris.studies.sweeps import places_of, positions, short_names
from torchbdris.studies.table import Table

_REALISATIONS = 100
# What is left of a block after the pilots scales these alone.
_NET_METRICS = ("rate", "weakest")


def compare(
    channel: Channel | Scenario | Callable[..., Channel],
    curves: Any,
    *,
    over: Mapping[str, Any] | None = None,
    metric: str | Metric = "rate",
    realisations: int | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool = True,
    **settings: Any,
) -> Table:
    """Run several methods on the same channels, at each point of a sweep, and score them all alike.

    Args:
        channel: a `Scenario`; a `Channel` with the batch axes `(realisations,)` or `(realisations, subcarriers)`; or
            your own model, as a function `sample(realisations, seed, **settings)` that returns such a `Channel`.
        curves: maps each label to a method's name, a dictionary of `tb.solve`'s arguments, a trained model, or a
            function `(channel, power, noise)` of your own. The name `"bound"` is the upper bound.
        over: maps a setting to its values. It may be `power`, `noise`, `group_size`, `pilots`, a field of the scenario,
            the objective or the architecture, an argument of `sample`, or an option of the methods. Several settings
            give every combination.
        metric: `"rate"`, `"value"`, `"weakest"`, `"gain"`, `"streams"` or `"transmit_power"`; or a function
            `metric(solution, channel)` that returns a real number for each realisation.
        realisations: how many to use. By default all of a `Channel`, and otherwise 100.
        seed: of the channels that are drawn, and of any random numbers that a function draws.
        device: where to solve. By default on that of a `Channel`, and otherwise on the CPU.
        progress: whether a run that takes more than a second shows a bar.
        settings: what the curves share, such as `power`, `noise`, `objective` and `architecture`; or anything else that
            `over` takes. A curve's own setting wins over these and over the sweep.

    Returns:
        A `Table`, which holds a tensor `(points, realisations)` for each label.

    A curve's dictionary also takes any field of the objective or the architecture, and these keys:

    - `estimation_error`: the method gets the result of `tb.noisy_estimate` with that error.
    - `pilots`: the method gets a sounding with that many patterns. `None` keeps the exact channel.
    - `pilot_power`: the power of a pilot symbol, which is `power` by default.
    - `precoder_pilots`: how many of the patterns sound the designed surface, for its precoder.
    - `time_correlation`: below 1, the channel ages between the design and its score.
    - `ageing_aware`: if it is true, the method gets the channel as it is after ageing, as a reference.
    - `coherence`: the symbols in a block. The share that the pilots take is subtracted from the rate.
    - `coupling_aware`: if it is false, the surface is designed without the coupling, and scored with it.
    - `circuit`: arguments of `tb.realise`. The circuit is then scored.
    - `sharing`: `"wideband"` or `"average"` gives the last batch axis one surface, and `"none"` gives each channel its
      own. By default subcarriers share one.
    - `timing_seconds`: the method repeats for that long, and its shortest time is reported.

    Where a name could mean two things, write `objective.users` or `architecture.frequency`. Without that prefix, the
    scenario comes first. A field of your own objective or architecture is an argument of its constructor, which it must
    keep unchanged as an attribute of the same name.

    An objective or an architecture that a curve gives as an instance is wholly its own. A description, such as
    `{"name": "phases", "amplitude": True}`, settles only the fields that it lists. `"elementwise"`, `"random"` and
    `"none"` stay diagonal beside a shared `group_size`, but they take a shared `architecture`. A `noise` that you give
    is kept, whatever the bandwidth. Every curve is checked at every point before any work, and a sweep that changes no
    curve warns.

    `sample` gets the settings that it names, also `power` and `noise`, which must be given. With `**settings`, it gets
    those too that a `Scenario` has or that mean nothing to any curve. The prefix `scenario.` sends it any other. A
    seed must give the same channels. Further batch axes, such as the samples of `Average`, lie within a realisation.

    A `metric` gets a curve's whole batch, with the true channel that the solution is scored on. It may return a number
    for each subcarrier or sample, and those are averaged. Its name labels the axis: `snr_db` gives "SNR (dB)".

    The curve `"bound"` must hold for every other curve, so it becomes the bound of a fully connected surface where it
    has to. If it still does not hold, it is left out with a warning. A bound with its own `group_size` or
    `architecture` speaks only of the passive curves within those groups.

    By default every curve maximises the sum rate of the channels' users. Under `Uplink` or `Downlink`, channels whose
    users are at the other end are reversed. A function gets one channel at a time, unless it is `tb.batched`.

    The last axis of a `Channel` counts as one realisation if it holds subcarriers, if it is the last of several, if the
    `frequencies` differ, or if a curve shares a surface along it.

    Example:
        >>> curves, powers = {"Best": "fast", "No surface": "none"}, {"power": ["0dBm", "10dBm"]}
        >>> tb.compare(tb.Scenario(elements=8), curves, over=powers, realisations=5)["Best"].shape
        torch.Size([2, 5])
    """
    sizes: dict[str, Any] = {"realisations": realisations, "seed": seed, "device": device}
    comparison = Comparison(channel, curves, over=over, metric=metric, settings=settings, **sizes)
    if comparison.realisations < (realisations or 0):
        raise ValueError(f"realisations is {realisations}, but the channel holds only {comparison.realisations}")
    unused = [f"{name} is swept, so {name}={settings[name]!r} is not used" for name in over or () if name in settings]
    comparison.check()
    for message in (*unused, *comparison.caveats):
        warn_caller(message)
    table = comparison.run(check_flag(progress, "progress"))
    for message in table.remarks():
        warn_caller(message)
    return table


class Comparison:
    """The arguments of `compare`, resolved into one `Point` for each curve at each place of the sweep.

    Args:
        panels: maps a title to further settings, under which the whole sweep is repeated.

    Attributes:
        points: for each label, those of its curve.
        caveats: warnings of settings that give true numbers, but probably not those that were meant.
    """

    def __init__(
        self,
        source: Origin | Callable[..., Channel],
        curves: Any,
        *,
        over: Mapping[str, Any] | None = None,
        panels: Mapping[str, Any] | None = None,
        metric: str | Metric = "rate",
        settings: Mapping[str, Any] | None = None,
        realisations: int | None = None,
        seed: int = 0,
        device: str | torch.device | None = None,
    ) -> None:
        self.metric, self._last = check_metric(metric), dict[str, Channel]()
        seed = check_integer(seed, "seed", 0)
        asked = None if realisations is None else check_integer(realisations, "realisations")
        start = _source(source, asked or _REALISATIONS, seed)
        self._device = check_device(device or (source.device if isinstance(source, Channel) else "cpu"))
        methods = {label: Curve.of(each, self._device) for label, each in named_curves(curves).items()}
        self.places, shared = places_of(over, panels, start), short_names(settings or {}, start)
        if shared.get("architecture") and (shared.get("group_size") or shared.get("reciprocal") is False):
            raise ValueError("group_size and reciprocal are short for an architecture, so they cannot go with one")
        layers = [shared | place.settings | place.values for place in self.places]
        resolved = []
        for place, layer in zip(self.places, layers, strict=True):
            with _within(place.words) if place.words and isinstance(start, Sampler) else nullcontext():
                resolved.append(apply_to_scenario(start, layer, methods.values()))
        self.points: dict[str, list[Point]] = {}
        for label, curve in methods.items():
            with _within(f"the curve {label!r}"):
                points = [curve.point(origin, rest, seed) for origin, rest in resolved]
            self.points[label] = [dataclasses.replace(x, metric=metric) for x in points] if callable(metric) else points
        self.realisations = self._count(asked)
        origins = [origin for origin, _ in resolved]
        self._axes, self._positions = positions(self.places, origins)
        layers += [curve.own for curve in methods.values()]
        sharing = next((layer["sharing"] for layer in layers if layer.get("sharing")), None)
        objectives = [point.objective for point in self.each()]
        self.caveats = [
            *warnings_of_problem(objectives, outline(origins[0]), sharing),
            *_warnings_of_noise(layers, start),
        ]
        self._bounds = self._settle_bounds(methods)
        self._shares = {label: [point.data_share() for point in points] for label, points in self.points.items()}
        self._net = any(point.coherence for point in self.each())
        if self._net and (metric not in _NET_METRICS or min(map(min, self._shares.values())) == 1):
            raise ValueError(
                "coherence takes the pilots' share off the rate, so it needs pilots, and metric: rate or weakest"
            )

    def each(self) -> Iterator[Point]:
        return (point for points in self.points.values() for point in points)

    def _count(self, asked: int | None) -> int:
        """Give each point at most so many realisations, and return their number.

        Given channels get one axis of realisations. An axis that any curve shares a surface along is not among them.
        """
        shared = any(point.objective.shared for point in self.each())
        channels: dict[bool, Channel] = {}  # An uplink may have reversed them. One copy of that is enough.

        def counted(point: Point) -> Point:
            if not isinstance(origin := point.origin, Channel):
                return dataclasses.replace(point, realisations=asked or _REALISATIONS)
            if origin.uplink not in channels:
                channels[origin.uplink] = flatten(origin, shared or has_inner_axis(origin))
            held = len(channel := channels[origin.uplink])
            return dataclasses.replace(point, origin=channel, realisations=min(asked or held, held))

        self.points = {label: list(map(counted, points)) for label, points in self.points.items()}
        return next(self.each()).realisations

    def _settle_bounds(self, methods: Mapping[str, Curve]) -> dict[str, list[str]]:
        """Return for each bound the curves that it must be above. One that cannot hold for them is taken out.

        A bound with its own architecture is for the curves within that. Any other is for all, and widens if it must.
        """
        designs, bounds = [label for label, curve in methods.items() if curve.method != BOUND], {}
        for bound in (label for label in methods if label not in designs):
            covered = self._covered(bound, designs)
            bounds[bound] = covered if methods[bound].has_architecture else designs
            if covered != bounds[bound]:
                self.points[bound] = [point.fully_connected() for point in self.points[bound]]
                covered = self._covered(bound, designs)
            beyond = [x for x in bounds[bound] if x not in covered or not self._has_bound(x)]
            # Where its own objective has no bound, its check says so.
            if beyond and self._has_bound(bound):
                del self.points[bound], bounds[bound]
                self.caveats.append(
                    f"the bound {bound!r} is left out, since it does not hold for {beyond[0]!r}. It is for passive "
                    "surfaces, and for the capacity or a downlink's sum rate under one budget"
                )
        return bounds

    def _has_bound(self, label: str) -> bool:
        return all(point.has_bound(point.channel(1)) for point in self.points[label])

    def _covered(self, bound: str, labels: list[str]) -> list[str]:
        """Return the curves whose surfaces the architecture of `bound` allows at every point."""
        channels = [point.channel(1) for point in self.points[bound]]
        return [x for x in labels if all(map(Point.is_within, self.points[x], self.points[bound], channels))]

    def _work(self) -> Iterator[tuple[str, str, Point]]:
        """Yield each point with its label and its place in words. A curve that cannot run comes early."""
        for index, place in enumerate(self.places):
            for label, points in self.points.items():
                where = f"the curve {label!r} at {place.words}" if place.words else f"the curve {label!r}"
                yield label, where, points[index]
                if self.metric == "gain":
                    yield label, where, points[index].without_surface()

    def _channel(self, point: Point) -> Channel:
        """The curves at one place share their channels, so the last are kept."""
        if (key := point.channel_key()) not in self._last:
            self._last = {key: point.channel().to(self._device)}
        return self._last[key]

    def _pending(self, results: Container[str], key: Callable[[Point], str]) -> dict[str, tuple[str, Point]]:
        """The points whose `key` is not among the `results` yet. Those of a level line are one."""
        pending: dict[str, tuple[str, Point]] = {}
        for _, where, point in self._work():
            if (name := key(point)) not in results:
                pending.setdefault(name, (where, point))
        return pending

    def check(self, results: Container[str] = (), key: Callable[[Point], str] = Point.key) -> None:
        """Raise what can be known to be wrong before any work, at the points that `run` would measure."""
        for where, point in self._pending(results, key).values():
            with _within(where):
                point.check(self._channel(point))

    def refused(self) -> set[str]:
        """Return the curves that fail `check`, for a preset that shows only those of its own which can run."""
        labels = set()
        for label, _, point in self._work():
            try:
                point.check(self._channel(point))
            except ValueError:
                labels.add(label)
        return labels

    def run(
        self,
        progress: bool,
        results: MutableMapping[str, Result] | None = None,
        key: Callable[[Point], str] = Point.key,
    ) -> Table:
        """Measure each point whose `key` is not among the `results` yet, and add it."""
        results = {} if results is None else results
        pending = self._pending(results, key)
        with showing(progress, len(pending), "point", delay=1) as finished:
            for name, (where, point) in pending.items():
                with _within(where):
                    results[name] = point.measure(self._channel(point))
                finished(1)
        self._last = {}
        return self._table(lambda point: results[key(point)])

    def _table(self, result: Callable[[Point], Result]) -> Table:
        def net(point: Point, share: float) -> Result:
            own = result(point)
            own = own | {name: [share * x for x in own[name]] for name in _NET_METRICS} | {"share": share}
            return own | {"direct": result(point.without_surface())} if self.metric == "gain" else own

        objectives = [point.objective for point in self.each()]
        metrics = _NET_METRICS if self._net else [x for x in METRICS if x != "gain" or self.metric == "gain"]
        quantities, metric = {name: axis_label(name, objectives) for name in metrics}, self.metric
        if callable(metric):
            label, metric = metric_label(metric), metric_name(metric, [axis.column for axis in self._axes])
            quantities[metric] = label
        return Table(
            results={label: list(map(net, points, self._shares[label])) for label, points in self.points.items()},
            points=[place.values for place in self.places],
            panels=[place.panel for place in self.places],
            axes=self._axes,
            positions=self._positions,
            metric=metric,
            quantities=quantities,
            settings=shared_settings(self.each()),
            bounds=self._bounds,
            constrained=any(each.constrained for each in objectives),
        )


def _source(given: Any, realisations: int, seed: int) -> Source:
    if isinstance(given, Scenario | Channel):
        return given
    if not callable(given) or isinstance(given, type):
        raise ValueError(
            "expected a tb.Channel(H, F, G) or a tb.Scenario(), or a function sample(realisations, seed, **settings); "
            f"got {f'the class {given.__name__}' if isinstance(given, type) else type(given).__name__}"
        )
    return Sampler(given, realisations, seed)


def _warnings_of_noise(layers: list[Settings], source: Source) -> Iterator[str]:
    """A noise that is given is not replaced by the one that a scenario's density and bandwidth make."""
    if not isinstance(source, Scenario):
        return
    given = [layer for layer in layers if layer.get("noise") is not None or source._thermal_noise is None]
    warning = "the noise is given, so {} does not change it. Leave noise out for that of the scenario"
    if len({str(layer["bandwidth"]) for layer in given if "bandwidth" in layer}) > 1:
        yield warning.format("bandwidth")
    if any("noise_density_dbm" in layer for layer in given):
        yield warning.format("noise_density_dbm")


@contextmanager
def _within(where: str) -> Iterator[None]:
    """An error says where it arose. One from a user's code keeps its type and its traceback."""
    try:
        yield
    except Exception as error:
        if type(error) is ValueError and len(error.args) == 1:
            error.args = (f"in {where}: {error}",)
        else:
            error.add_note(f"This arose in {where}.")
        raise
