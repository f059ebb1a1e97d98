"""A module as plain data: the name of its class under `_target_`, and the arguments of its constructor."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Table = Mapping[str, Callable[..., Any]]

TARGET = "_target_"
_NOTED, _RECORD = "_torchbdris_arguments", "_torchbdris_record"
HYDRA_KEYS = {TARGET, "_partial_", "_args_", "_convert_", "_recursive_"}
_SCALARS = (bool, int, float, complex, str, torch.dtype, torch.device, type(None))


def full_name(kind: Any) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def note_constructors() -> None:
    """Let each module that is being built around the caller keep its arguments, which few store for themselves."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name != "__init__":
            continue
        names, _, keywords, values = inspect.getargvalues(frame)
        module = values.get(names[0]) if names else None
        if isinstance(module, nn.Module) and frame.f_code is getattr(type(module).__init__, "__code__", None):
            given = {name: values[name] for name in names[1:] if name in values} | values.get(keywords or "", {})
            vars(module).setdefault(_NOTED, {name: value for name, value in given.items() if is_plain(value)})


def keep_record(module: nn.Module, record: dict[str, Any], table: Table) -> nn.Module:
    """Mark `module` as built from `record`, by the entries of `table`."""
    vars(module)[_RECORD] = record, {name: _lookup(name, table) for name in missing(record, {})}
    return module


def is_plain(value: Any, *, numpy: bool = True) -> bool:
    """Whether `value` is made of lists, tuples, dicts and scalars. Without `numpy`, of exactly those types."""
    if isinstance(value, list | tuple | dict) if numpy else type(value) in (list, tuple, dict):
        return all(is_plain(item, numpy=numpy) for item in (value.items() if isinstance(value, dict) else value))
    return isinstance(value, (*_SCALARS, np.generic)) if numpy else type(value) in _SCALARS


def record_of(
    module: nn.Module, arguments: Mapping[str, Any] | None, used: dict[str, Any], *, current: bool = False
) -> dict[str, Any]:
    """The record of `module`. Each argument is given, was noted, is the attribute of its name, or has a default.

    `used` gathers the classes that the record names. If `current`, an attribute comes before what was noted.
    """
    kind = type(module)
    used[full_name(kind)] = kind
    if arguments is None:
        parameters = list(inspect.signature(kind.__init__).parameters.values())[1:]
        arguments = dict(vars(module).get(_NOTED, {}))
        for parameter in parameters:
            held = [name for name in (parameter.name, f"_{parameter.name}") if hasattr(module, name)]
            wanted = current or parameter.name not in arguments
            if held and wanted and not inspect.ismethod(value := getattr(module, held[0])):
                # `Linear(bias=True)` holds a tensor as its flag, and a learned number is among the weights.
                flag = isinstance(parameter.default, bool) and (value is None or isinstance(value, Tensor | nn.Module))
                if flag or not (isinstance(value, nn.Parameter) and isinstance(parameter.default, int | float)):
                    arguments[parameter.name] = value is not None if flag else value
        if kind is nn.Sequential:
            arguments = {"_args_": list(module.children())}
    return {TARGET: full_name(kind)} | {name: _encoded(value, name, used) for name, value in arguments.items()}


def kept_record(module: nn.Module) -> tuple[dict[str, Any], Table] | None:
    return vars(module).get(_RECORD)


def _encoded(value: Any, name: str, used: dict[str, Any]) -> Any:
    if isinstance(value, nn.Module):
        own = getattr(value, "_arguments", None) if type(value).__module__.startswith("torchbdris.") else None
        return record_of(value, own() if own else None, used)
    if isinstance(value, Mapping):
        return {key: _encoded(item, name, used) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_encoded(item, name, used) for item in value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return {TARGET: full_name(array), "_args_": [torch.from_numpy(value.copy())]}
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if isinstance(value, _SCALARS):
        return value
    if isinstance(value, type) or inspect.isroutine(value):
        used[full_name(value)] = value
        return {TARGET: full_name(value), "_partial_": True}
    raise ValueError(f"the argument {name} is a {type(value).__name__}, which a model file cannot hold")


def _lookup(target: str, table: Table) -> Callable[..., Any] | None:
    """Find a class by its full name, or else by the last part, since it may have moved to another module."""
    if target in table:
        return table[target]
    found = {kind for name, kind in table.items() if name.rpartition(".")[2] == target.rpartition(".")[2]}
    ours = {kind for kind in found if kind.__module__.startswith("torchbdris.")}
    found = ours if target.startswith("torchbdris.") else found - ours
    return found.pop() if len(found) == 1 else None


def parts_of(record: Any) -> Iterator[Any]:
    """Yield `record` and all that it holds, at any depth."""
    yield record
    if isinstance(record, list | tuple | dict):
        for item in record.values() if isinstance(record, dict) else record:
            yield from parts_of(item)


def missing(record: Any, table: Table) -> list[str]:
    """The targets in `record` that `table` lacks."""
    targets = [str(x[TARGET]) for x in parts_of(record) if isinstance(x, dict) and x.get(TARGET) is not None]
    return [target for target in dict.fromkeys(targets) if not _lookup(target, table)]


def build(record: Any, table: Table) -> Any:
    """What `record` stands for. It calls nothing but the entries of `table`, and imports nothing."""
    if isinstance(record, list | tuple):
        return type(record)(build(item, table) for item in record)
    if not isinstance(record, dict):
        return record
    if TARGET not in record:
        return {name: build(item, table) for name, item in record.items()}
    kind = _lookup(str(record[TARGET]), table)
    assert kind is not None, "check `missing` first"
    inner = partial(build, table=table) if record.get("_recursive_", True) else lambda item: item
    positional = inner(record.get("_args_", []))
    keywords = {name: inner(item) for name, item in record.items() if name not in HYDRA_KEYS}
    if record.get("_partial_"):
        return partial(kind, *positional, **keywords) if positional or keywords else kind
    return kind(*positional, **keywords)


def array(tensor: Tensor) -> np.ndarray:
    """How a record holds a NumPy array."""
    return tensor.numpy()
