"""The rays between two sets of antennas, and the link that they make.

Sionna finds each ray and its gain. Its delays are in single precision, which is too coarse for the phase of a long or
short-waved link, so the lengths are measured again here.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbdris.raytracing.scenes import sionna
from torchbdris.scenarios.geometry import phases

# Sionna drops a ray whose hash meets another's, and all the targets of one call share a table.
_TARGETS_AT_ONCE = 32
_MOST_ENTRIES = 2**21
_VERTICAL_TOLERANCE = 1e-3  # In metres.


class Antennas(NamedTuple):
    """One end of a link.

    Attributes:
        points: `(n, 3)`.
        patches: the indices of the points that share their rays, which are traced from their middle.
        sees: the amplitude with which each point of a patch receives from its directions `(..., n, 3)`.
    """

    points: Tensor
    patches: list[Tensor]
    sees: Callable[[Tensor], Tensor] | None = None

    def middles(self) -> Tensor:
        return torch.stack([self.points[patch].mean(0) for patch in self.patches])


class Rays(NamedTuple):
    """The P rays from a source to a target, straightened out: each comes in one line from an image of the source.

    Attributes:
        gains: `(P,)`, without the phase of the delay.
        lines: from that image to the target, `(P, 3)`.
        mirrors: from an offset at the source to that at its image, `(P, 3, 3)`.
    """

    gains: Tensor
    lines: Tensor
    mirrors: Tensor


def patches(points: Tensor, indices: Tensor, size: float) -> list[Tensor]:
    """Halve the set until no part is wider than `size`."""
    low, high = points[indices].aminmax(dim=0)
    axis = (high - low).argmax()
    lower = points[indices, axis] <= (low + high)[axis] / 2
    if torch.linalg.vector_norm(high - low) <= size or lower.all():
        return [indices]
    return patches(points, indices[lower], size) + patches(points, indices[~lower], size)


def link(
    scene: Any, rows: Antennas, columns: Antennas, frequencies: Tensor, options: Mapping[str, Any], tick: Callable
) -> Tensor:
    """Trace one link, `(K, rows, columns)`. A link is the same in both directions, so the smaller end is the source."""
    if (len(columns.patches), len(columns.points)) > (len(rows.patches), len(rows.points)):
        return link(scene, columns, rows, frequencies, options, tick).mT
    result = frequencies.new_zeros(len(frequencies), len(rows.points), len(columns.points), dtype=torch.complex128)
    middles = rows.middles()
    for sources, source in zip(columns.patches, columns.middles(), strict=True):
        # A vertical ray has no vertical polarisation, and Sionna gives it the opposite sign to its neighbours'.
        targets = middles.clone()
        vertical = torch.linalg.vector_norm((middles - source)[:, :2], dim=1) < _VERTICAL_TOLERANCE
        targets[:, 0] += 2 * _VERTICAL_TOLERANCE * vertical
        traced = (rays for some in targets.split(_TARGETS_AT_ONCE) for rays in _traced(scene, source, some, options))
        for patch, target, rays in zip(rows.patches, targets, traced, strict=True):
            size = max(1, _MOST_ENTRIES // (len(frequencies) * len(patch) * len(sources)))
            for gains, lines, mirrors in zip(*(field.split(size) for field in rays), strict=True):
                # From each source's image to each target, (P, targets, sources, 3).
                images = (columns.points[sources] - source) @ mirrors.mT
                paths = (lines[:, None] + rows.points[patch] - target)[:, :, None] - images[:, None]
                lengths = torch.linalg.vector_norm(paths, dim=-1)
                weights = (gains * torch.linalg.vector_norm(lines, dim=-1))[:, None, None] / lengths
                if rows.sees:
                    weights = weights * rows.sees(-paths.transpose(1, 2)).mT
                if columns.sees:
                    weights = weights * columns.sees(paths @ mirrors[:, None])
                result[:, patch[:, None], sources] += (weights[:, None] * phases(lengths, frequencies)).sum(0)
            tick(1)
    return result


def _traced(scene: Any, source: Tensor, targets: Tensor, options: Mapping[str, Any]) -> Iterator[Rays]:
    rt = sionna()
    scene.transmitters = {"source": rt.Transmitter("source", source.tolist())}
    scene.receivers = {str(index): rt.Receiver(str(index), point) for index, point in enumerate(targets.tolist())}
    paths = rt.PathSolver()(scene, **options)
    count, most = len(targets), paths.valid.shape[-1]
    if not most:
        nothing = source.new_zeros(0, 3, 3)
        yield from [Rays(nothing[:, 0, 0], nothing[:, 0], nothing)] * count
        return

    def read(tensor: Any, *shape: int) -> Tensor:
        return torch.from_numpy(np.array(tensor.numpy(), float).reshape(shape))

    gains = torch.complex(*(read(part, count, most) for part in paths.a))
    kinds, vertices = read(paths.interactions, -1, count, most, 1), read(paths.vertices, -1, count, most, 3)
    ends = targets[:, None].expand(-1, most, -1)
    turns = (kinds != rt.InteractionType.NONE) & (kinds != rt.InteractionType.REFRACTION)
    # Backwards from the target, each turn mirrors what lies before it. For an edge or a rough wall, that is right to
    # first order in the offsets.
    mirrors = torch.eye(3, dtype=torch.float64, device="cpu").expand(count, most, 3, 3)
    lines, heading = torch.zeros_like(ends), None
    for point, turn in [*zip(vertices.flip(0), turns.flip(0), strict=True), (source, torch.ones_like(turns[0]))]:
        segment = torch.where(turn, ends - point, 0)
        ends = torch.where(turn, point, ends)
        direction = torch.nn.functional.normalize(segment, dim=-1, eps=1e-30)
        heading = direction if heading is None else torch.where(heading.any(-1, keepdim=True), heading, direction)
        normal = torch.nn.functional.normalize(torch.where(turn, direction - heading, 0), dim=-1, eps=1e-30)
        mirrors = mirrors - 2 * (mirrors @ normal[..., None]) * normal[..., None, :]
        lines, heading = lines + (mirrors @ segment[..., None])[..., 0], torch.where(turn, direction, heading)
    for index, valid in enumerate(read(paths.valid, count, most).bool()):
        yield Rays(gains[index, valid], lines[index, valid], mirrors[index, valid])
