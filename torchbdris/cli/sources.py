"""The files of a user's code that a result depends on: all the Python files that it could import."""

import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

_LIBRARIES = {"torchbdris", "torch", "hydra", "lightning", "torchmetrics", *sys.stdlib_module_names}


def source_files(targets: Iterable[str]) -> set[Path]:
    """Return the Python files in the packages of a user's `targets`, and in the user's folders on the import path."""
    packages = [sys.modules.get(name) for name in {target.partition(".")[0] for target in targets} - _LIBRARIES]
    if not packages:
        return set()
    ours, python = Path(__file__).resolve().parents[2], (Path(sys.prefix).resolve(), Path(sys.base_prefix).resolve())
    folders = {Path(folder) for package in packages for folder in getattr(package, "__path__", ())}
    for folder in {Path(entry).resolve() for entry in sys.path}:
        installed = folder.name in ("site-packages", "dist-packages") or not set(folder.parents).isdisjoint(python)
        if folder == Path.cwd() or not (installed or folder == ours):
            folders.add(folder)
    files = {Path(file) for package in packages if (file := getattr(package, "__file__", None))}
    return {file.resolve() for file in files.union(*map(_python_files, folders))}


def _python_files(root: Path) -> Iterator[Path]:
    """Yield those below `root`, without environments and without folders whose names no import can spell."""
    for folder, inner, files in os.walk(root):
        if "pyvenv.cfg" in files or "conda-meta" in inner:
            inner.clear()
        inner[:] = [name for name in inner if name.isidentifier() and name != "torchbdris"]
        yield from (file for name in files if name.endswith(".py") and (file := Path(folder, name)).is_file())
