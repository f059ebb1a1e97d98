"""All that touches Sionna RT: loading a scene, borrowing it, finding its rays, and cutting it open for a map.

Sionna finds each ray and its gain. Its delays are in single precision, which is too coarse for the phase of a long or
short-waved link, so the rays are straightened out here, and their lengths measured again.
"""

import importlib
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import torch
from torch import Tensor

from torchbdris.data.checks import suggestion
from torchbdris.io.safety import UnreadableFile, check_readable, reading

# With LLVM 14 and 15, a trace aborts the process.
_OLDEST_LLVM = 16
_NEEDS_LLVM = "without a GPU, Sionna RT needs a recent LLVM, as from `apt install libllvm19` or `brew install llvm`"
_OWN_PLUGINS = {"itu-radio-material", "radio-material", "absorber-radio-material"}


def sionna() -> Any:
    """The module `sionna.rt`."""
    try:
        rt = importlib.import_module("sionna.rt")
    except ModuleNotFoundError:
        raise ImportError(
            f"ray tracing needs Sionna RT: install the `sionna` extra of torchbdris. And {_NEEDS_LLVM}"
        ) from None
    except ImportError as error:
        raise ImportError(f"{_NEEDS_LLVM} ({error})") from None
    if rt.mi.variant().startswith("llvm") and (version := rt.dr.detail.llvm_version()[0]) < _OLDEST_LLVM:
        raise ImportError(f"{_NEEDS_LLVM}. It found version {version}; DRJIT_LIBLLVM_PATH can name another library")
    return rt


def loaded(scene: Any) -> Any:
    """A `sionna.rt.Scene`, from one, from the name of one of Sionna's own, or from the path of an XML file."""
    rt = sionna()
    if isinstance(scene, rt.Scene):
        return scene
    if not isinstance(scene, str | os.PathLike):
        raise ValueError(f"the scene must be a sionna.rt.Scene, a name or a path; got {type(scene).__name__}")
    own = {name: path for name, path in vars(rt.scene).items() if isinstance(path, str) and path.endswith(".xml")}
    if scene not in own and not str(scene).lower().endswith(".xml"):
        raise ValueError(
            f"the scene {str(scene)!r} is no .xml file, nor one of Sionna's; {suggestion(str(scene), own)}"
        )
    path = check_readable(own.get(str(scene), scene))
    with reading(path, "a scene of Sionna RT"):
        _check_plugins(path, Path(rt.mi.__file__).with_name("plugins"))
        return rt.load_scene(str(path))


def _check_plugins(path: Path, installed: Path) -> None:
    """Mitsuba loads a shared library for each `type` in a file, and also looks for it beside that file."""
    known = _OWN_PLUGINS | {file.stem for file in installed.iterdir()}
    for node in ElementTree.parse(path).iter():
        if node.tag in ("include", "path") or node.get("type", "ply") not in known:
            raise UnreadableFile(
                f"{path} has <{node.tag}> with {node.attrib}, which can load code. If you trust it, open it with "
                "sionna.rt.load_scene, and pass that to tb.raytrace"
            )


@contextmanager
def temporary_view(scene: Any, frequency: float) -> Iterator[Any]:
    """Return the same objects at `frequency`, with isotropic antennas, and with no radios but those that are put in."""
    rt = sionna()
    # Plain attributes take the place of the two properties.
    view: Any = object.__new__(type("View", (type(scene),), {"transmitters": {}, "receivers": {}}))
    before = scene.frequency
    materials = [each for each in scene.radio_materials.values() if isinstance(each, rt.RadioMaterial)]
    constants = [(rt.mi.Float(each.relative_permittivity), rt.mi.Float(each.conductivity)) for each in materials]
    retuned = np.float32(frequency) != before[0]
    try:
        if retuned:
            scene.frequency = frequency  # The materials read it from their own scene.
        vars(view).update(vars(scene))
        view.tx_array = view.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
        yield view
    finally:
        if retuned:
            scene.frequency = before[0]
            for material, pair in zip(materials, constants, strict=True):
                material.relative_permittivity, material.conductivity = pair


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


def find_rays(scene: Any, source: Tensor, targets: Tensor, options: Mapping[str, Any]) -> Iterator[Rays]:
    rt = sionna()
    scene.transmitters = {"source": rt.Transmitter("source", source.tolist())}
    scene.receivers = {str(index): rt.Receiver(str(index), point) for index, point in enumerate(targets.tolist())}
    paths = rt.PathSolver(deterministic=True)(scene, **options)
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


def walls(scene: Any, height: float) -> np.ndarray:
    """Return where the scene's triangles cross the level plane at `height`: the ends of n lines, `(n, 2, 2)`."""
    lines = [np.empty((0, 2, 2))]
    for mesh in scene.mi_scene.shapes():
        corners = mesh.vertex_positions_buffer().numpy().reshape(-1, 3)[mesh.faces_buffer().numpy().reshape(-1, 3)]
        following = np.roll(corners, 1, 1)
        # A triangle has two such edges or none.
        crosses = (corners[..., 2] > height) != (following[..., 2] > height)
        start, edge = corners[crosses], (following - corners)[crosses]
        lines.append((start + edge * (height - start[:, 2:]) / edge[:, 2:])[:, :2].reshape(-1, 2, 2))
    return np.concatenate(lines)
