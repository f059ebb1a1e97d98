"""What `torchbdris figures` keeps in its output folder: the finished points, and each figure's own files."""

import json
from pathlib import Path

from torchbdris._version import __version__
from torchbdris.cli.identity import Recipes
from torchbdris.io.outputs import Identity, Output, digest
from torchbdris.io.safety import check_writable, make_folder, write_json
from torchbdris.studies.points import Point, Result

_SUFFIXES = (".png", ".pdf", ".csv")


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


def _files(stem: Path) -> list[Path]:
    return [stem.with_name(stem.name + suffix) for suffix in _SUFFIXES]


def claim(stem: Path, output: Output, identity: Identity, overwrite: bool) -> None:
    """Check that the figure may be written. It may replace itself, but not one made with other settings."""
    changes = "other settings" if output.stored() is None else output.changes(identity)
    for file in _files(stem):
        if changes and not overwrite and file.is_file():
            raise FileExistsError(f"{file} was made with {changes}. Set output=<another folder>, or overwrite=true")
        check_writable(file, overwrite=True)
    make_folder(output.record)


def clear(stem: Path, output: Output, identity: Identity) -> None:
    """Make way for the new files, after `claim`. Wherever a run is killed, no file of another run lies beside them."""
    for file in _files(stem) if output.stored() != identity else ():
        file.unlink(missing_ok=True)
    output.sign(identity)
