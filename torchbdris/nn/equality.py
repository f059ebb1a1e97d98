"""Whether two Python objects hold the same, all the way down."""

import types
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

Pairs = dict[tuple[int, int], Any]


class Undecided(Exception):
    """The objects cannot be looked into, or hold the same numbers in different precisions."""


def same(a: Any, b: Any, assumed: Pairs | None = None) -> bool:
    """`assumed` holds, by their ids, the pairs that count as the same, such as those already being compared."""
    assumed = {} if assumed is None else assumed
    if a is b or (id(a), id(b)) in assumed:
        return True
    assumed[id(a), id(b)] = (a, b)  # Kept alive, so that no later object gets their ids.
    a, b = (x.item() if isinstance(x, np.generic) else x for x in (a, b))
    if isinstance(a, int | float | complex) and isinstance(b, int | float | complex):
        return a == b or (a != a and b != b)
    if isinstance(a, type) and isinstance(b, type):
        # Torch makes a new class for each module with a parametrisation.
        return (a.__module__, a.__qualname__, a.__bases__) == (b.__module__, b.__qualname__, b.__bases__)
    tensors = isinstance(a, Tensor) and isinstance(b, Tensor)
    if not tensors and not same(type(a), type(b)):
        return False
    if isinstance(a, str | bytes | set | frozenset | types.CodeType | types.ModuleType | torch.dtype | torch.device):
        return bool(a == b)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(same(x, y, assumed) for x, y in zip(a, b, strict=True))
    if isinstance(a, Mapping):
        return same(list(a.items()), list(b.items()), assumed)
    try:
        return _same_numbers(a, b) if tensors else same(_content(a), _content(b), assumed)
    except Exception as error:  # Taking a user's object apart may raise anything.
        raise Undecided from error


def _same_numbers(a: Tensor, b: Tensor) -> bool:
    if torch.nn.parameter.is_lazy(a) or torch.nn.parameter.is_lazy(b):
        return type(a) is type(b)
    a, b = (x.detach().cpu().to_dense() for x in (a, b))
    equal = a.shape == b.shape and bool(((a == b) | (a.isnan() & b.isnan())).all())
    if equal and a.dtype != b.dtype:
        raise Undecided
    return equal


def _content(thing: Any) -> Any:
    """What `thing` is made of, as `copy` would take it apart."""
    if isinstance(thing, types.FunctionType):
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        return thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells
    if isinstance(thing, weakref.ref):
        return thing()
    if isinstance(thing, torch.nn.Module):
        return vars(thing)
    parts = thing.__reduce_ex__(4)
    return parts if isinstance(parts, str) else [list(x) if isinstance(x, Iterator) else x for x in parts]
