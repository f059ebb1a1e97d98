"""What a model holds beside its `state_dict`: how a file stores it, and the check that it came back.

A file holds the attributes that are plain data, tensors or random generators. It cannot hold functions, hooks or other
objects, so the constructor must make them again. One that comes back different is accepted only as a note or a cache:
the outputs must agree, and either the constructor does not set it or `forward` changes it.
"""

import copy
import io
import json
import pickle
import random
import types
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchbdris.core.internals import MODULE_ATTRIBUTES, ORIGINAL_MODULE, forward_hooks, tree_leaves, unsaved_buffers
from torchbdris.core.seeding import seeded
from torchbdris.nn.arguments import is_plain, parts_of
from torchbdris.scenarios.scenario import Scenario

# Maps the path of a module and the name of an attribute to its value.
Attributes = dict[tuple[str, str], Any]

_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
# A function that calls a model on one input.
Example = Callable[[nn.Module], Any]


def attributes_of(model: nn.Module) -> Attributes:
    """Return what each module holds beside its `state_dict` and its submodules."""
    found: Attributes = {}
    for path, module in model.named_modules():
        # The attributes of a compiled module are the compiler's.
        if ORIGINAL_MODULE not in dict(module.named_children()):
            buffers = unsaved_buffers(module)
            own = (name for name in vars(module) if name not in MODULE_ATTRIBUTES and "_torchbdris_" not in name)
            found |= {(path, name): x for name, x in ({name: vars(module)[name] for name in own} | buffers).items()}
    return found


def _is_storable(value: Any) -> bool:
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
    return {key: _stored(value) for key, value in attributes_of(model).items() if _is_storable(value)}


def _equal(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a.dtype == b.dtype and torch.equal(a.to_dense(), b.to_dense())
    return type(a) is type(b) and a == b


def changed(model: nn.Module, before: Attributes) -> Attributes:
    """Return the entries of the snapshot of `model` that the snapshot `before` lacks, or holds with another value."""
    return {key: x for key, x in snapshot(model).items() if key not in before or not _equal(x, before[key])}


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


class _Pickler(pickle.Pickler):
    """A pickler whose bytes are only compared. It names the modules of a model, and also takes lambdas."""

    paths: dict[int, str]

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.shape, value.to_dense().to(torch.complex128).numpy(force=True).tobytes()
        if isinstance(value, int | float | np.generic | np.ndarray):
            return repr(np.asarray(value).tolist())
        if isinstance(value, types.FunctionType):
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return str(value.__code__), value.__defaults__, value.__kwdefaults__, cells
        if isinstance(value, type | types.ModuleType | weakref.ref):  # Torch makes a new class for a parametrisation.
            return "a reference" if isinstance(value, weakref.ref) else str(value)
        return self.paths.get(id(value))


def _pickled(model: nn.Module) -> Attributes:
    """Return the bytes of each module's class, hooks and attributes. What cannot be pickled equals nothing."""
    held = attributes_of(model)
    for path, module in model.named_modules():
        hooks = forward_hooks(module)
        held |= {(path, "__class__"): type(module)} | ({(path, "forward hooks"): hooks} if hooks else {})
    paths, found = {id(module): f"module {path}" for path, module in model.named_modules()}, {}
    for key, value in held.items():
        pickler = _Pickler(file := io.BytesIO())
        pickler.paths, pickler.fast, found[key] = paths, True, object()  # `fast` ignores which objects are shared.
        with suppress(Exception):
            pickler.dump(value)
            found[key] = file.getvalue()
    return found


def difference(model: nn.Module, loaded: nn.Module, examples: Iterable[Example]) -> str | None:
    """Say how `loaded` differs from `model`, or return `None`. The first example that runs is used."""
    ours, theirs = _pickled(model), _pickled(loaded)
    differing = [key for key in ours | theirs if ours.get(key) != theirs.get(key)]
    if not differing:
        return None
    modules = dict(loaded.named_modules())
    notes = {key for key in differing if key[1] != "__class__" and not hasattr(modules.get(key[0]), key[1])}
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        reason = _compare_outputs(model, loaded, examples)
    if not reason:
        caches = {key for key, value in _pickled(loaded).items() if value != theirs.get(key)}
        differing = [key for key in differing if key not in notes | caches]
    names = [f"{path}.{name}".lstrip(".") for path, name in differing[:4]]
    return f"differs in {', '.join(names)}{reason}" if names else None


class _Detaching(TorchFunctionMode):
    """A mode in which `deepcopy` also takes tensors that are part of a graph, and brings them to the CPU."""

    def __torch_function__(self, function: Any, _: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if function is Tensor.__deepcopy__:
            return arguments[0].detach().to("cpu", copy=True)
        return function(*arguments, **keywords or {})


def _copied(model: nn.Module) -> nn.Module:
    """Return a copy on the CPU. What cannot be copied, such as a lock, is shared."""
    shared = {}
    for value in attributes_of(model).values():
        try:
            copy.copy(value)
        except TypeError:
            shared[id(value)] = value
    with _Detaching():
        model = copy.deepcopy(model, shared)
    return model.cpu().eval()


def _compare_outputs(model: nn.Module, loaded: nn.Module, examples: Iterable[Example]) -> str:
    """Return the end of a sentence on what is wrong, which is empty if both models give the same outputs."""
    for example in examples:
        try:
            expected = _outputs(example, _copied(model))
            torch.testing.assert_close(expected, expected)  # NaN would prove nothing.
        except Exception:  # The model does not take this input.
            continue
        try:
            torch.testing.assert_close(_outputs(example, loaded), expected, rtol=1e-6, atol=1e-9)
        except Exception:
            return ", and gives other outputs"
        with suppress(Exception):
            _outputs(example, loaded.train())  # Some caches change in training alone.
        return ""
    return ", and no input was found to try it on"


def _outputs(example: Example, model: nn.Module) -> list[Any]:
    """Return each output tensor at unit size, and that size, so that one tolerance suits all units."""
    with seeded([0]):
        tensors = [
            x for x in tree_leaves(example(model)) if isinstance(x, Tensor) and x.numel() and x.dtype != torch.bool
        ]
    return [(x / x.abs().max().clamp_min(1e-30), x.abs().max()) for x in tensors]


def simulated_examples(arguments: Any) -> Iterator[Example]:
    """Yield calls on simulated channels, of the usual sizes and of those among the `arguments` of a constructor."""
    sizes = list(dict.fromkeys(x for x in parts_of(arguments) if type(x) is int and 0 < x <= 1024))[:8]
    few = [size for size in sizes if size <= 16]
    for nr, nt in dict.fromkeys([(4, 4), (2, 2), (1, 4), (1, 1), *((nr, nt) for nr in few for nt in few)]):
        for elements in dict.fromkeys([16, 8, 32, 64, 100, *sizes]):
            scenario = Scenario(rx_antennas=nr, tx_antennas=nt, elements=elements)
            yield from (partial(_simulate, scenario, dtype) for dtype in (torch.complex128, torch.complex64))


def _simulate(scenario: Scenario, dtype: torch.dtype, model: nn.Module) -> Any:
    powers = torch.logspace(-5, 0, 4, dtype=dtype.to_real(), device="cpu")
    return model(scenario.sample(len(powers)).to(dtype), powers, scenario.noise)
