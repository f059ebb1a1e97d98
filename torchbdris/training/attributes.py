"""What a model keeps outside its `state_dict`, such as a counter or a generator of its own, for a resumed run."""

import copy
import json
import random
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbdris.nn.arguments import is_plain, own_attributes
from torchbdris.nn.equality import Undecided, same

# By the module's path and the attribute's name.
Attributes = dict[tuple[str, str], Any]


def snapshot(model: nn.Module) -> Attributes:
    """Those that a checkpoint can hold, as plain data and tensors."""
    found = {}
    for path, module in model.named_modules():
        loose = {name: module._buffers[name] for name in module._non_persistent_buffers_set & module._buffers.keys()}
        for name, value in (own_attributes(module) | loose).items():
            if (stored := _stored(value)) is not None:
                found[path, name] = stored
    return found


def _stored(value: Any) -> Any:
    if isinstance(value, Tensor | torch.Generator):
        return (value.detach() if isinstance(value, Tensor) else value.get_state()).to("cpu", copy=True)
    if isinstance(value, np.random.Generator | np.random.RandomState):
        state = value.bit_generator.state if isinstance(value, np.random.Generator) else value.get_state(legacy=False)
        return json.dumps(state, default=np.ndarray.tolist)
    if isinstance(value, random.Random):
        return value.getstate()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.dtype.kind in "biufc" else None
    return copy.deepcopy(value) if is_plain(value, numpy=False) else None


def changed(model: nn.Module, before: Attributes) -> Attributes:
    """Those that training has changed. The others stay the constructor's to set."""

    def differs(key: tuple[str, str], value: Any) -> bool:
        try:
            return not same(value, before.get(key))
        except Undecided:
            return False

    return {key: value for key, value in snapshot(model).items() if differs(key, value)}


def restore(model: nn.Module, attributes: Attributes) -> None:
    modules = dict(model.named_modules())
    for (path, name), value in attributes.items():
        module = modules.get(path)
        if module is None or hasattr(nn.Module(), name):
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
            setattr(module, name, value.to(current.device) if isinstance(current, Tensor) else value)
