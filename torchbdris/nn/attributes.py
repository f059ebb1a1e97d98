"""The attributes of a model that files store beside its `state_dict`: plain data, tensors and random generators."""

import copy
import json
import random
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbdris.nn.arguments import is_plain

# Maps the path of a module and the name of an attribute to its value.
Attributes = dict[tuple[str, str], Any]

_OF_PYTORCH = {*vars(nn.Module()), "_compiled_call_impl", "_load_hook", "_initialize_hook"}
_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)


def attributes_of(model: nn.Module) -> Attributes:
    """Return what each module holds beside its `state_dict` and its submodules."""
    found: Attributes = {}
    for path, module in model.named_modules():
        if "_orig_mod" not in module._modules:  # The attributes of a compiled module are the compiler's.
            buffers = {name: x for name, x in module._buffers.items() if name in module._non_persistent_buffers_set}
            own = (name for name in vars(module) if name not in _OF_PYTORCH and "_torchbdris_" not in name)
            found |= {(path, name): x for name, x in ({name: vars(module)[name] for name in own} | buffers).items()}
    return found


def is_storable(value: Any) -> bool:
    numbers = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc"
    return numbers or isinstance(value, (Tensor, *_GENERATORS)) or is_plain(value, numpy=False)


def _stored(value: Any) -> Any:
    """Return a copy of `value` that `torch.load` can read without running code."""
    if isinstance(value, Tensor | torch.Generator):
        return (value.detach() if isinstance(value, Tensor) else value.get_state()).to("cpu", copy=True)
    if isinstance(value, np.random.Generator | np.random.RandomState):
        state = value.bit_generator.state if isinstance(value, np.random.Generator) else value.get_state(legacy=False)
        return json.dumps(state, default=np.ndarray.tolist)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value.getstate() if isinstance(value, random.Random) else copy.deepcopy(value)


def snapshot(model: nn.Module) -> Attributes:
    """Return a copy of every attribute that a file can hold."""
    return {key: _stored(value) for key, value in attributes_of(model).items() if is_storable(value)}


def _equal(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a.dtype == b.dtype and torch.equal(a.to_dense(), b.to_dense())
    return type(a) is type(b) and a == b


def changed(now: Attributes, before: Attributes) -> Attributes:
    """Return the entries of the snapshot `now` that the snapshot `before` lacks, or holds with another value."""
    return {key: value for key, value in now.items() if key not in before or not _equal(value, before[key])}


def restore(model: nn.Module, attributes: Attributes) -> None:
    """Set stored `attributes` on `model`. An array or a generator must replace one of the same type."""
    modules = dict(model.named_modules())
    for (path, name), value in attributes.items():
        if (module := modules.get(path)) is None or hasattr(nn.Module(), name):
            continue
        current = getattr(module, name, None)
        if isinstance(current, torch.Generator):
            current.set_state(value)
        elif isinstance(current, np.random.Generator):
            current.bit_generator.state = json.loads(value)
        elif isinstance(current, np.random.RandomState):
            current.set_state(json.loads(value))
        elif isinstance(current, random.Random):
            current.setstate(value)
        elif isinstance(current, np.ndarray):
            setattr(module, name, np.array(value, current.dtype))
        else:
            both = isinstance(current, Tensor) and isinstance(value, Tensor)
            setattr(module, name, value.to(current.device) if both else value)  # type: ignore[union-attr]
