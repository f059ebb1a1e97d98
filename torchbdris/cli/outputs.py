"""What the commands keep on disk, so that a run which was stopped can go on, and a changed one cannot.

The identity of a run is a hash of its channels, its settings, our version, and the user's code and weights. `solve`
files its finished `Chunks` under it, `figures` its finished `Points`, and `train` its checkpoint.
"""

import json
import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from torch import nn

from torchbdris._version import __version__
from torchbdris.cli.job import as_list
from torchbdris.data.channel import Channel
from torchbdris.data.solution import Solution
from torchbdris.io.outputs import Identity, Output, digest, locked
from torchbdris.io.safety import UnreadableFile, check_writable, make_folder, write_json
from torchbdris.io.solutions import load_solution, write_solution
from torchbdris.nn.arguments import missing
from torchbdris.objectives import Objective
from torchbdris.objectives.wrappers import layers
from torchbdris.studies.origins import Origin
from torchbdris.studies.points import Point, Result
from torchbdris.studies.sampler import channel_digest

T = TypeVar("T")

_LIBRARIES = {"torchbdris", "torch", "hydra", "lightning", "torchmetrics", *sys.stdlib_module_names}
_DIGITS = 9


def identity_of(
    config: dict[str, Any], free: Iterable[str], origin: Origin, objective: Objective, model: Path | None
) -> Identity:
    """Return the identity of a `solve` or of a `train`. The `free` keys of its config change no result.

    Another release may solve the same settings otherwise, so the version counts among them.
    """
    settings = {key: value for key, value in config.items() if key not in (*free, "classes")}
    source = [_source_digest(settings, config["classes"] if model else None), model]
    return Identity(
        digest([_input_digest(origin), *(tensor for each in layers(objective) for tensor in each.tensors)]),
        digest([__version__, settings]),
        digest(source),
    )


def _input_digest(origin: Origin) -> str:
    """Return a hash of the channels.

    The content of a file counts, and not its name or date. A scenario is among the settings.
    """
    return channel_digest(origin) if isinstance(origin, Channel) else ""


def _source_digest(settings: Any, classes: Any) -> str:
    """The user's files behind each `_target_` in `settings`, and behind the `classes` that a model file needs."""
    names = [*missing(settings, {}), *as_list(classes)]
    return digest(sorted({digest([file]) for file in source_files(map(str, names))}))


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


class Recipes:
    """The config that each object of a figure was built from, and the digest of its code and weights.

    Those are taken once, so that an edit during a run cannot file a result under the new code.
    """

    def __init__(self, origin: Origin, config: dict[str, Any]) -> None:
        self._input, self._classes = _input_digest(origin), config["classes"]
        self._known: dict[int, tuple[Any, Any, str]] = {}

    def add(self, built: T, node: Any, file: Path | None = None) -> T:
        """A model that came from a `file` has no `node`."""
        weights = built.state_dict().values() if isinstance(built, nn.Module) else ()
        held = [file] if file else [*weights, *getattr(built, "tensors", ())]
        self._known[id(built)] = built, node, digest([_source_digest(node, self._classes if file else None), *held])
        return built

    def identity(self, points: Iterable[Point], whole_figure: bool = False) -> Identity:
        """The coherence changes a figure, but no point's result."""
        sources: list[str] = []

        def name(thing: Any) -> Any:
            if id(thing) not in self._known:
                return "the input" if isinstance(thing, Channel) else repr(thing)
            _, node, source = self._known[id(thing)]
            sources.append(source)
            return digest([node])

        settings = digest([point.key(name), whole_figure and point.coherence] for point in points)
        return Identity(self._input, settings, digest(sorted(set(sources))))


class Points(dict[str, Result]):
    """The finished points of an output folder. Each file is named after its identity, so figures can share them."""

    def __init__(self, folder: Path, recipes: Recipes) -> None:
        self.folder, self._recipes = folder / ".points", recipes

    def key(self, point: Point) -> str:
        return digest([__version__, self._recipes.identity([point])])

    def __contains__(self, key: object) -> bool:
        return (self.folder / f"{key}.json").exists()

    def __missing__(self, key: str) -> Result:
        return self.setdefault(key, json.loads((self.folder / f"{key}.json").read_text(encoding="utf-8")))

    def __setitem__(self, key: str, result: Result) -> None:
        write_json(self.folder / f"{key}.json", result)


class Chunks:
    """The finished chunks of a `solve`, as ordinary result files in the folder `<output>.partial`."""

    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(f"{output.name}.partial")
        self._owner, self._saving = Output(self.folder / "settings.json"), self.folder / "saving"

    @property
    def exist(self) -> bool:
        return self._owner.record.exists()

    @property
    def were_being_saved(self) -> bool:
        """Whether the output is the work of the run that left the chunks, so that it may be replaced."""
        return self._saving.exists()

    def claim(self, identity: Identity, overwrite: bool) -> None:
        """Take the folder for a run. The chunks of another are an error, or with `overwrite` are removed."""
        self._identity = identity
        if changes := self._owner.changes(identity):
            if not overwrite:
                raise FileExistsError(
                    f"{self.folder} holds an unfinished run with {changes}. "
                    "Repeat its command to finish it, choose another output, or set overwrite=true to discard it"
                )
            self.remove()
        if not self.exist:
            self._remove_files()  # Without a record, nothing says whose they are.

    @property
    def size(self) -> int | None:
        """The channels of the first chunk, if there is one."""
        return None if (part := self._read(0)) is None else len(part)

    def load(self, first: int, size: int) -> Solution | None:
        """Return the chunk of so many channels that begins at this one, or `None` if it is missing or damaged."""
        part = self._read(first)
        return part if part is not None and len(part) == size else None

    def _read(self, first: int) -> Solution | None:
        try:
            return load_solution(self._path(first))
        except (FileNotFoundError, UnreadableFile):
            return None

    def save(self, first: int, solution: Solution) -> None:
        if not self.exist:
            self._owner.sign(self._identity)
        write_solution(solution, self._path(first), overwrite=True, dense=False)

    def begin_saving(self) -> None:
        self._saving.touch()

    def remove(self) -> None:
        """The record goes last, so that no chunk is left without it."""
        if self.exist:
            self._remove_files()
            shutil.rmtree(self.folder)

    def _remove_files(self) -> None:
        for path in self.folder.glob("[0-9]" * _DIGITS + ".npz"):
            path.unlink()
        self._saving.unlink(missing_ok=True)

    def _path(self, first: int) -> Path:
        return self.folder / f"{first:0{_DIGITS}d}.npz"


def _figure_files(stem: Path) -> list[Path]:
    return [stem.with_name(stem.name + suffix) for suffix in (".csv", ".png", ".pdf")]


@contextmanager
def new_figure(stem: Path) -> Iterator[Path]:
    """Lock the files of a figure that no run may have written yet."""
    with locked(stem.with_name(f"{stem.name}.csv")):
        for file in _figure_files(stem):
            check_writable(file, overwrite=False)
        yield stem


def claim_figure(stem: Path, output: Output, identity: Identity, overwrite: bool) -> None:
    """Check that the figure may be written. It may replace itself, but not one made with other settings."""
    changes = "other settings" if output.stored() is None else output.changes(identity)
    for file in _figure_files(stem):
        if changes and not overwrite and file.is_file():
            raise FileExistsError(f"{file} was made with {changes}. Set output=<another folder>, or overwrite=true")
        check_writable(file, overwrite=True)
    make_folder(output.record)


def clear_figure(stem: Path, output: Output, identity: Identity) -> None:
    """Make way for the new files, so that wherever a run is killed, no file of another run lies beside them."""
    for file in _figure_files(stem) if output.stored() != identity else ():
        file.unlink(missing_ok=True)
    output.sign(identity)
