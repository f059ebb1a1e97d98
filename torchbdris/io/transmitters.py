"""A file whose links have an axis for several transmitters. Each is read alone, and their antennas are then joined."""

from typing import Any

import numpy as np

from torchbdris.io.arrays import Variable
from torchbdris.io.axes import Axes, beside
from torchbdris.io.layout import NoFit


def by_transmitter(
    links: dict[str, Variable], arrays: list[np.ndarray], axes: Axes, axis: int
) -> tuple[dict[str, Variable], list[list[np.ndarray]], Axes]:
    """The links of one transmitter, each one's arrays, and `axes` as they count without `axis`.

    The links are that to the receivers, that from the transmitters, and perhaps the direct one. The first does not
    depend on the transmitter, nor the second on the user. Each may lack that axis, or have it at length 1.
    """
    if axis in (axes.user_axis, axes.subcarrier_axis, axes.complex_axis, *(axes.matrix_axes or ())):
        raise NoFit(f"transmitter_axis={axis} is also named as another axis")
    labels, (F, G, *H) = list(links), (link.shape for link in links.values())
    rank, user = len(H[0]) if H else len(F) + (_length(F, axis) != 1), axes.user_axis
    spare = [user] if user is not None and len(G) == rank and _length(G, user) == 1 else []
    own = beside(axis, [user] * (user is not None and len(G) < rank))
    count = _length(G, own)
    if count is None or (H and _length(H[0], axis) != count):
        shapes = ", ".join(f"{label} {links[label].shape}" for label in labels[1:])
        raise NoFit(f"transmitter_axis={axis} must be an axis of the same length in {shapes}")

    def one(index: int) -> list[dict[int, int]]:
        """Return for each link, the place to take on each axis that goes."""
        shared = {axis: 0} if len(F) == rank and _length(F, axis) == 1 else {}
        return [shared, {own: index} | dict.fromkeys(spare, 0), {axis: index}][: len(links)]

    parts = [
        [_taken(array, places) for array, places in zip(arrays, one(index), strict=False)] for index in range(count)
    ]
    single = {
        label: link._replace(
            shape=array.shape, cells=link.cells - sum(x % len(link.shape) < link.cells for x in places)
        )
        for (label, link), array, places in zip(links.items(), parts[0], one(0), strict=True)
    }
    return single, parts, Axes._make(_nearer(each, axis) for each in axes)


def _length(shape: tuple[int, ...], axis: int) -> int | None:
    return shape[axis] if -len(shape) <= axis < len(shape) else None


def _taken(array: np.ndarray, places: dict[int, int]) -> np.ndarray:
    chosen = {axis % array.ndim: index for axis, index in places.items()}
    return array[tuple(chosen.get(axis, slice(None)) for axis in range(array.ndim))]


def _nearer(named: Any, gap: int) -> Any:
    if isinstance(named, list | tuple):
        return [beside(axis, [gap]) for axis in named]
    return named if named is None or isinstance(named, str) else beside(named, [gap])
