"""The keys that a command reads, as a structured config that any other key fails to merge into."""

import dataclasses
from collections.abc import Iterator
from functools import cache
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, OmegaConfBaseException

from torchbdris.cli.settings import CONF
from torchbdris.data.checks import suggestion
from torchbdris.scenarios.scenario import Scenario

# The groups that pass their keys on to a function, which checks them against its own arguments.
_OF_TRAINING = ("model", "trainer", "optimiser", "schedule", "loss", "metrics", "callbacks")
OPEN_GROUPS = ("solver", "objective", "architecture", "circuit", *_OF_TRAINING)


def _structure(name: str, keys: dict[str, Any]) -> type:
    kinds = {key: _structure(key, value) if isinstance(value, dict) else Any for key, value in keys.items()}
    return dataclasses.make_dataclass(
        name.capitalize(),
        [
            (key, Any, None) if kind is Any else (key, kind, dataclasses.field(default_factory=kind))
            for key, kind in kinds.items()
        ],
    )


def _declared(name: str) -> dict[str, Any]:
    """The keys of one of our config files, and of the files and groups in its defaults list."""
    own: Any = OmegaConf.to_container(OmegaConf.load(CONF / f"{name}.yaml"))
    keys: dict[str, Any] = {}
    for entry in own.pop("defaults", []):
        if isinstance(entry, str) and entry != "_self_" and "/" not in entry:
            keys |= _declared(entry)
        elif isinstance(entry, dict):
            keys |= dict.fromkeys(entry.keys() & OPEN_GROUPS)
    keys |= {key: value for key, value in own.items() if key != "hydra"}
    return keys | {"scenario": dict.fromkeys(field.name for field in dataclasses.fields(Scenario))}


@cache
def _schema(command: str) -> DictConfig:
    return OmegaConf.structured(_structure(command, _declared(command)))


def check_keys(command: str, values: dict[str, Any]) -> None:
    try:
        OmegaConf.merge(_schema(command), _outline(values))
    except ConfigKeyError as error:
        raise ValueError(unknown_key(error, command, ", which nothing reads")) from None
    except OmegaConfBaseException as error:
        raise ValueError(
            f"{error.full_key or 'a group'} must be a mapping of keys: {error.msg}".split("\n")[0]
        ) from None


def _outline(values: Any) -> Any:
    return {key: _outline(value) for key, value in values.items()} if isinstance(values, dict) else ""


def unknown_key(error: Any, command: str, note: str = "", typed: str | None = None) -> str:
    """Return one line on the key that `error` is about, with the nearest real one."""
    key, root = typed or str(error.full_key), error.parent_node
    prefix = str(error.full_key).rpartition(".")[0]
    root = OmegaConf.to_container(root._get_root()) if isinstance(root, DictConfig) else _declared(command)
    known = [name for name in _paths(root) if not name.startswith("hydra") or prefix.startswith("hydra")]
    known = list(dict.fromkeys([*known, *sorted(path.name for path in CONF.iterdir() if path.is_dir())]))
    addable = f". To add a key, write +{key}=<value>" if prefix in ("trainer", "optimiser", "schedule", "model") else ""
    return f"unknown option {key!r}{note}; {suggestion(key, known)}{addable}"


def _paths(node: Any, prefix: str = "") -> Iterator[str]:
    """Every key of a config, with its groups before it."""
    for key, value in node.items() if isinstance(node, dict) else ():
        yield f"{prefix}{key}"
        yield from _paths(value, f"{prefix}{key}.")
