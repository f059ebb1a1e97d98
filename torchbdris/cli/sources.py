"""The files of a user's code that a result depends on."""

import ast
import contextlib
import importlib.util
import inspect
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import PathFinder
from pathlib import Path

_LIBRARIES = ("torchbdris", "torch", "hydra", "lightning", "torchmetrics")


def source_files(targets: Iterable[str]) -> list[Path]:
    """Those of a user's that define the `targets`, which have been imported, and all of theirs that these import."""
    names = [name for target in targets for name in _with_parents(target) if name in sys.modules]
    # An installed package counts only if it is the one that was named.
    own = {name.partition(".")[0] for name in names} - {*_LIBRARIES, *sys.stdlib_module_names}
    pending = [name for name in dict.fromkeys(names) if name.partition(".")[0] in own]
    files: dict[str, Path | None] = {}
    while pending:
        if (name := pending.pop(0)) not in files:
            files[name] = file = _file_of(name, name.partition(".")[0] in own)
            pending += sorted(_imports(name, file)) if file else []
    return list(dict.fromkeys(filter(None, files.values())))


def _with_parents(name: str) -> list[str]:
    return [name.rsplit(".", cut)[0] for cut in range(name.count(".") + 1)]


def _file_of(name: str, even_if_installed: bool) -> Path | None:
    """Nothing is imported: a module that has not been loaded yet is looked up on the path."""
    top, *parts = name.split(".")
    if top == "torchbdris" or top in sys.stdlib_module_names:
        return None
    origin = getattr(sys.modules.get(name), "__file__", None)
    if origin is None:
        with contextlib.suppress(ImportError, ValueError):
            spec = importlib.util.find_spec(top)
            for part in parts:
                places = spec and spec.submodule_search_locations
                spec = PathFinder.find_spec(part, list(places)) if places else None
            origin = spec and spec.origin
    file = Path(origin or "")
    installed = {"site-packages", "dist-packages"} & set(file.parts)
    return file if file.is_file() and (even_if_installed or not installed) else None


def _imports(name: str, file: Path) -> Iterator[str]:
    """The modules that its text imports anywhere, and any others that it holds."""
    package = name if file.stem == "__init__" else name.rpartition(".")[0]
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (each for alias in node.names for each in _with_parents(alias.name))
            elif isinstance(node, ast.ImportFrom):
                with contextlib.suppress(ImportError):
                    base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                    yield from (each for alias in node.names for each in _with_parents(f"{base}.{alias.name}"))
    held = vars(sys.modules[name]).values() if name in sys.modules else ()
    yield from (value.__name__ for value in held if inspect.ismodule(value))
