"""Which curves of a comparison an upper bound holds for."""

from collections.abc import Mapping
from typing import NamedTuple

from torchbdris.architectures.choice import or_default
from torchbdris.data.channel import Channel
from torchbdris.solvers.bound import is_bounded
from torchbdris.studies.points import Point


class Bound(NamedTuple):
    """The `points` of a bound, the `curves` that it must be above, and those of them that it does not hold for."""

    points: list[Point]
    curves: list[str]
    beyond: list[str]


def bound_over(points: list[Point], curves: Mapping[str, list[Point]], own_architecture: bool) -> Bound:
    """Choose the architecture of a bound, and the curves that it holds for.

    A bound with its own architecture is for the curves within that. Any other is for all, and widens if it must.
    """
    channels = [point.channel(1) for point in points]

    def covered(label: str) -> bool:
        return all(map(_covers, points, curves[label], channels))

    labels = list(filter(covered, curves)) if own_architecture else list(curves)
    if not all(map(covered, labels)):
        points = [point.fully_connected() for point in points]
    if not all(is_bounded(point.objective) for point in points):
        return Bound(points, labels, [])  # Its own check refuses it.
    beyond = [x for x in labels if not covered(x) or not all(is_bounded(point.objective) for point in curves[x])]
    return Bound(points, labels, beyond)


def _covers(bound: Point, other: Point, channel: Channel) -> bool:
    outer, inner = (or_default(point.architecture, channel)._for(channel.surfaces) for point in (bound, other))
    # A power that moves between subcarriers can beat a bound that holds it fixed.
    pooling = other.objective.shared and not bound.objective.shared
    return inner.power is None and inner._partition.within(outer._partition) and not pooling
