"""The identity of a run: what must be the same for it to go on from the parts that an earlier one left."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

from torch import nn

from torchbdris._version import __version__
from torchbdris.cli.sources import source_files
from torchbdris.data.channel import Channel, matrices_of
from torchbdris.io.outputs import Identity, digest
from torchbdris.nn.arguments import missing
from torchbdris.objectives import Objective
from torchbdris.studies.origins import Origin
from torchbdris.studies.points import Point

T = TypeVar("T")


def _input(origin: Origin) -> str:
    """Return a hash of the channels.

    The content of a file counts, and not its name or date. A scenario is among the settings.
    """
    if not isinstance(origin, Channel):
        return ""
    return digest([*matrices_of(origin), origin.frequencies, origin.impedance, origin.surfaces])


def _source(settings: Any, classes: Any = ()) -> str:
    """The user's files behind each `_target_` in `settings`, and behind the `classes` that a model file needs."""
    names = [*missing(settings, {}), *([classes] if isinstance(classes, str) else classes or ())]
    return digest(sorted({digest([file]) for file in source_files(map(str, names))}))


def identity_of(
    config: dict[str, Any], free: Iterable[str], origin: Origin, objective: Objective, model: Path | None
) -> Identity:
    """Return the identity of a `solve` or of a `train`. The `free` keys of its config change no result.

    Another release may solve the same settings otherwise, so the version counts among them.
    """
    settings = {key: value for key, value in config.items() if key not in (*free, "classes")}
    source = [_source(settings, config["classes"] if model else ()), model]
    return Identity(digest([_input(origin), *objective.tensors]), digest([__version__, settings]), digest(source))


class Recipes:
    """The config that each object of a figure was built from, and the digest of its code and weights.

    Those are taken once, so that an edit during a run cannot file a result under the new code.
    """

    def __init__(self, origin: Origin, config: dict[str, Any]) -> None:
        self._input, self._classes = _input(origin), config["classes"]
        self._known: dict[int, tuple[Any, Any, str]] = {}

    def add(self, built: T, node: Any, file: Path | None = None) -> T:
        """A model that came from a `file` has no `node`."""
        weights = built.state_dict().values() if isinstance(built, nn.Module) else ()
        held = [file] if file else [*weights, *getattr(built, "tensors", ())]
        self._known[id(built)] = built, node, digest([_source(node, self._classes if file else ()), *held])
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

        settings = digest([point.in_words(name), whole_figure and point.coherence] for point in points)
        return Identity(self._input, settings, digest(sorted(set(sources))))
