"""Sionna's scenes: loading one, borrowing it, and cutting it open for a map."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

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
