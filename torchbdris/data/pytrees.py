"""Channels, soundings and solutions as inputs and outputs of `torch.export`, which takes only what it can flatten."""

import json
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils import _pytree

from torchbdris.data.channel import Channel
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.solution import Solution
from torchbdris.data.sounding import Sounding
from torchbdris.data.system import System

_PLAIN = ("impedance", "cascaded", "_surfaces", "config", "_placed", "_system", "estimated", "users")
# These say no more than their absence does.
_UNSTATED = {"_system": System(), "estimated": False}


def _state(holder: Any) -> dict[str, Any]:
    """The attributes that are set, with any dictionary under keys that JSON can hold."""
    state = {name: x for name, x in holder.__getstate__().items() if name not in _UNSTATED or x != _UNSTATED[name]}
    links = {f"_between_{to}_{source}": D for (to, source), D in (state.get("_between") or {}).items()}
    return {name: x for name, x in sorted(state.items()) if x is not None and name != "_between"} | links


def _flatten(holder: Any) -> tuple[list[Any], str]:
    state = _state(holder)
    # Torch also rebuilds a holder around placeholders for its tensors, and flattens that.
    plain = {name: x for name, x in state.items() if name in _PLAIN}
    names = [name for name in state if name not in plain]
    return [state[name] for name in names], json.dumps([names, plain])


def _with_keys(holder: Any) -> tuple[list[Any], str]:
    children, context = _flatten(holder)
    return [(_pytree.GetAttrKey(name), x) for name, x in zip(json.loads(context)[0], children, strict=True)], context


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _unflatten(kind: type) -> Callable[[Any, str], Any]:
    def unflatten(children: list[Tensor], context: str) -> Any:
        (names, plain), holder = json.loads(context), object.__new__(kind)  # type: ignore[var-annotated]
        state = dict(zip(names, children, strict=True)) | plain
        if "_system" in plain:
            state["_system"] = System(*_as_tuples(plain["_system"]))
        if "users" in plain:
            state["users"] = tuple(plain["users"])
        if kind is Channel:
            links = [name for name in names if name.startswith("_between")]
            state["_between"] = {tuple(map(int, name.split("_")[2:])): state.pop(name) for name in links}
            state["_surfaces"] = tuple(state.get("_surfaces", ())) or None
        vars(holder).update(state)
        return holder

    return unflatten


def register() -> None:
    for kind in (Channel, Diagonal, Solution, Sounding):
        name = f"torchbdris.{kind.__name__}"
        options: dict[str, Any] = {"serialized_type_name": name, "flatten_with_keys_fn": _with_keys}
        _pytree.register_pytree_node(kind, _flatten, _unflatten(kind), **options)
