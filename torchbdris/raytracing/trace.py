"""`tb.raytrace`, which takes a channel from a scene.

Antennas that stand close together form a patch, whose rays are traced once, from its middle. Each pair of antennas then
gets its own length of each ray, from the source's mirror image.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
import torch
from torch import Tensor

from torchbdris.core.progress import showing
from torchbdris.data.channel import Channel
from torchbdris.data.checks import (
    Array,
    as_tensor,
    check_choice,
    check_flag,
    check_integer,
    check_keywords,
    check_number,
    read_each,
)
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.system import System
from torchbdris.data.units import hertz, quantity
from torchbdris.raytracing.scenes import find_rays, loaded, sionna, temporary_view
from torchbdris.scenarios import geometry

# Elements within this many metres of a plane are in it.
_FLAT = 1e-4
# In wavelengths. Antennas further apart than this belong to two devices.
_WIDEST_GAP = 4
# Sionna drops a ray whose hash meets another's, and all the targets of one call share a table.
_TARGETS_AT_ONCE = 32
_MOST_ENTRIES = 2**21
_VERTICAL_TOLERANCE = 1e-3  # In metres.


def raytrace(
    scene: Any,
    transmitter: Array,
    receivers: Array,
    surface: Array,
    *,
    frequency: float | str | None = None,
    subcarriers: int | None = None,
    bandwidth: float | str | None = None,
    surface_normal: Sequence[float] | None = None,
    sectors: int = 1,
    element: str = "isotropic",
    spacing: float | None = None,
    resolution: float | str = 0.25,
    users: Sequence[int] | None = None,
    transmitters: Sequence[int] | None = None,
    uplink: bool = False,
    progress: bool = False,
    **options: Any,
) -> Channel:
    """Trace the three links through a scene of Sionna RT, and return them as a `Channel`.

    The antennas are isotropic and vertically polarised. Isotropic elements that are closer than half a wavelength share
    what they catch, as in `Scenario`. By default a scene is at 3.5 GHz, and the `resolution` is 25 cm.

    The scene is left as it was, and its own radios are not used. The result is in complex128 on the CPU.

    Args:
        scene: a `sionna.rt.Scene`, the name of one of Sionna's own, or the path of an XML file.
        transmitter: the places of its antennas in metres, `(Nt, 3)`, as in `Scenario.antennas`.
        receivers: likewise, `(..., Nr, 3)`. Leading axes become the batch.
        surface: those of the elements, `(M, 3)`. With `sectors=2`, each place comes twice, first for the front.
        frequency: by default the scene's.
        subcarriers: adds a last batch axis, over `bandwidth`, which by default is the scene's.
        surface_normal: where the front faces. By default, to the transmitter's side.
        element: with `"aperture"`, each element has the gain of a square that is `spacing` wavelengths wide. By
            default that is the distance between the nearest two.
        resolution: antennas within this many metres share their rays, which is far faster than 0. Each pair keeps its
            own length of each ray, so the near field stays right; shadows and reflection factors are the middle's.
        users: each user's antennas, as in `tb.Channel`. By default a new user begins where the antennas so far are
            all more than four wavelengths from all the later ones.
        transmitters: each base station's antennas, likewise.
        uplink: whether the users transmit. They are then the antennas in `transmitter`.
        options: those of `sionna.rt.PathSolver`, such as `max_depth`, `samples_per_src` or `diffraction`.

    Each pair of antennas gets its own length of each ray, in double precision, from the source's mirror image. So free
    space matches the exact geometry to 1e-6. Sharing the shadows and the reflection factors changes a link in the
    street scene by under 2%. Where a shadow's edge crosses an array, `resolution=0` cuts the ray off for some antennas
    alone. That adds streams, which a real, blurred edge does not.

    Each link is traced from its smaller end. Sionna's diffraction is not reciprocal, so with it a link in the street
    differs by up to 3% from the other end. There are no gradients in the positions. An XML file that includes others,
    or that names plugins which Mitsuba does not ship, is refused, since it could load code.

    Example:
        >>> places = tb.Scenario(geometry="exact", elements=16, surface_x=10, surface_y=9.5).antennas
        >>> channel = tb.raytrace("simple_street_canyon", *places, frequency="2.4GHz")  # doctest: +SKIP
    """
    solver, scene = sionna().PathSolver.__call__, loaded(scene)
    check_keywords(solver, options, "tb.raytrace")
    if "synthetic_array" in options:
        raise ValueError("synthetic_array loses the near field; give a resolution in metres, which is as fast")
    tx, ports = _check_points(transmitter, "transmitter"), _check_points(surface, "surface")
    rx = _check_points(receivers, "receivers", batched=True)
    size = check_number(quantity(resolution, "resolution", "length"), "resolution", 0)
    carrier = hertz(scene.frequency[0] if frequency is None else frequency, "frequency")
    if bandwidth is not None and subcarriers is None:
        raise ValueError("bandwidth is that of the subcarriers, so it needs their number")
    count = 1 if subcarriers is None else check_integer(subcarriers, "subcarriers")
    width = hertz(scene.bandwidth[0] if bandwidth is None else bandwidth, "bandwidth")
    frequencies = geometry.subcarrier_frequencies(carrier, width, count)
    *batch, nr, _ = rx.shape
    require_memory(2 * count * math.prod(rx.shape[:-1]) * (len(tx) + len(ports)) * COMPLEX_BYTES, "the traced links")
    _check_apart(tx, rx.view(-1, 3), ports, geometry.check_sectors(sectors, "sectors"))
    wavelength, normal = geometry.LIGHT / carrier, _normal(ports, tx.mean(0), surface_normal)
    area, crowding = _element_gain(ports[::sectors], wavelength, element, spacing)
    sees = partial(geometry.element_pattern, normal=normal, sectors=sectors, area=area)
    users = _devices(tx if uplink else rx, wavelength) if users is None else users
    transmitters = _devices(rx if uplink else tx, wavelength) if transmitters is None else transmitters
    system = System.of((*batch, count, nr, len(tx)), users, transmitters, uplink, subcarriers)

    def antennas(points: Tensor, each: int) -> _Antennas:
        sets = torch.arange(len(points), device="cpu").split(each)
        return _Antennas(points, [patch for indices in sets for patch in _split_into_patches(points, indices, size)])

    ends = [antennas(tx, len(tx)), antennas(rx.view(-1, 3), nr), antennas(ports, len(ports))._replace(sees=sees)]
    pairs = [(ends[1], ends[0]), (ends[1], ends[2]), (ends[0], ends[2])]
    total = sum(len(rows.patches) * len(columns.patches) for rows, columns in pairs)
    with temporary_view(scene, carrier) as view, showing(check_flag(progress, "progress"), total, "pair") as tick:
        H, F, G = (_trace_link(view, *pair, frequencies, options, tick) for pair in pairs)
    H, F = (each.unflatten(1, (*batch, nr)).movedim(0, -3).contiguous() for each in (H, F))
    F, G = F * crowding, G * crowding
    channel = Channel(H, F, G.conj_physical(), frequencies=carrier if subcarriers is None else frequencies)
    return (channel[..., 0] if subcarriers is None else channel)._with(**system._asdict())


class _Antennas(NamedTuple):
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


def _split_into_patches(points: Tensor, indices: Tensor, size: float) -> list[Tensor]:
    """Halve the set until no part is wider than `size`."""
    low, high = points[indices].aminmax(dim=0)
    axis = (high - low).argmax()
    lower = points[indices, axis] <= (low + high)[axis] / 2
    if torch.linalg.vector_norm(high - low) <= size or lower.all():
        return [indices]
    return _split_into_patches(points, indices[lower], size) + _split_into_patches(points, indices[~lower], size)


def _trace_link(
    scene: Any, rows: _Antennas, columns: _Antennas, frequencies: Tensor, options: Mapping[str, Any], tick: Callable
) -> Tensor:
    """Trace one link, `(K, rows, columns)`. A link is the same in both directions, so the smaller end is the source."""
    if (len(columns.patches), len(columns.points)) > (len(rows.patches), len(rows.points)):
        return _trace_link(scene, columns, rows, frequencies, options, tick).mT
    result = frequencies.new_zeros(len(frequencies), len(rows.points), len(columns.points), dtype=torch.complex128)
    middles = rows.middles()
    for sources, source in zip(columns.patches, columns.middles(), strict=True):
        # A vertical ray has no vertical polarisation, and Sionna gives it the opposite sign to its neighbours'.
        targets = middles.clone()
        vertical = torch.linalg.vector_norm((middles - source)[:, :2], dim=1) < _VERTICAL_TOLERANCE
        targets[:, 0] += 2 * _VERTICAL_TOLERANCE * vertical
        traced = (rays for some in targets.split(_TARGETS_AT_ONCE) for rays in find_rays(scene, source, some, options))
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
                result[:, patch[:, None], sources] += (weights[:, None] * geometry.phases(lengths, frequencies)).sum(0)
            tick(1)
    return result


def _devices(antennas: Tensor, wavelength: float) -> list[int] | None:
    """Return how many consecutive `antennas` `(..., n, 3)` stand together, or `None` if they all do."""
    order = torch.arange(antennas.shape[-2], device=antennas.device)
    last_neighbour = ((torch.cdist(antennas, antennas) <= _WIDEST_GAP * wavelength) * order).amax(-1)
    # A device ends where no antenna so far has a neighbour further on.
    is_last = (last_neighbour.cummax(-1).values == order).reshape(-1, len(order)).any(0)
    counts = np.diff([-1, *order[is_last].tolist()]).tolist()
    return counts if len(counts) > 1 else None


def _element_gain(cells: Tensor, wavelength: float, element: str, spacing: float | None) -> tuple[float | None, float]:
    """Return the area of an aperture in square wavelengths, and the factor by which isotropic elements crowd."""
    nearest = float(scipy.spatial.KDTree(cells.numpy()).query(cells.numpy(), 2)[0][:, 1].min()) / wavelength
    if check_choice(element, "element", geometry.ELEMENTS) == "aperture":
        if spacing is None and len(cells) == 1:
            raise ValueError("one element has no neighbour to tell its size by; give its width as spacing")
        return geometry.check_spacing(nearest if spacing is None else spacing, "spacing") ** 2, 1.0
    if spacing is not None:
        raise ValueError("spacing sets the size of an aperture, so it needs element='aperture'")
    dimensions = np.linalg.matrix_rank((cells - cells.mean(0)).numpy(), _FLAT * len(cells) ** 0.5)
    return None, geometry.crowding(nearest, int(dimensions))


def _check_points(value: Any, name: str, batched: bool = False) -> Tensor:
    points = as_tensor(read_each(value, partial(quantity, name=name, kind="length")), name)
    if points.requires_grad and torch.is_grad_enabled():
        raise ValueError(f"tb.raytrace has no gradient in the {name}; detach it")
    points = torch.atleast_2d(points.detach())
    if points.shape[-1] != 3 or not points.numel() or points.is_complex() or (points.ndim > 2 and not batched):
        shape = "(..., n, 3)" if batched else "(n, 3)"
        raise ValueError(f"the {name} must be real positions in metres, {shape}; got shape {tuple(points.shape)}")
    if not points.isfinite().all():
        raise ValueError(f"the positions of the {name} must be finite")
    return points.to("cpu", torch.float64).contiguous()


def _check_apart(tx: Tensor, rx: Tensor, ports: Tensor, sectors: int) -> None:
    cells = ports[::sectors]
    if not torch.equal(cells.repeat_interleave(sectors, 0), ports):
        raise ValueError("with sectors=2, each place of the surface must come twice in a row, for its front and back")
    if len(cells.unique(dim=0)) < len(cells):
        raise ValueError("two elements of the surface are in one place. If they are its front and back, pass sectors=2")
    for first, second in ((rx, tx), (rx, cells), (tx, cells)):
        geometry.check_apart(torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist"))


def _normal(ports: Tensor, transmitter: Tensor, given: Sequence[float] | None) -> np.ndarray:
    offsets, toward = (ports - ports.mean(0)).numpy(), (transmitter - ports.mean(0)).numpy()
    if given is not None:
        normal = geometry.unit(geometry.check_direction(given, "surface_normal"))
        if abs(offsets @ normal).max() > _FLAT:
            raise ValueError(f"the surface's elements are not in a plane that faces surface_normal={given}")
        return normal
    axes = np.linalg.eigh(offsets.T @ offsets)[1].T
    spanned = axes[abs(offsets @ axes.T).max(0) > _FLAT]
    if len(spanned) == 3:
        raise ValueError(f"the surface's elements must lie in one plane, to within {1e3 * _FLAT:g} mm")
    # A row stands upright. A column, or one element, turns to the transmitter.
    upright = np.vstack([spanned, [0, 0, 1]]) if len(spanned) < 2 else spanned
    normal = toward - np.linalg.pinv(upright, 1e-6) @ upright @ toward
    if np.linalg.norm(normal) < _FLAT:
        raise ValueError("the transmitter is in the surface's plane; say which side is the front by surface_normal")
    return geometry.unit(normal)
