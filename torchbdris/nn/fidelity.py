"""Whether a model that was read back from its file is the model that was saved.

If every attribute of every module is the same, it is. An attribute that differs must be shown not to count: both models
must give the same outputs, and it must be one that no code reads, or one that `forward` itself keeps, like a counter.
"""

import copy
import dis
import inspect
import types
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchbdris.core import trees
from torchbdris.core.seeding import seeded
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.solution import Solution
from torchbdris.nn.arguments import own_attributes
from torchbdris.nn.equality import Pairs, Undecided, same
from torchbdris.scenarios.scenario import Scenario

# Calls a model on some input.
Probe = Callable[[nn.Module], Any]

_CLASS, _HOOKS = "__class__", "forward hooks"
_ABSENT = object()
_ANTENNAS, _ELEMENTS = ((4, 4), (2, 2), (1, 4), (1, 1)), (16, 8, 32, 64, 100)


class _Difference(NamedTuple):
    """The attribute `name` of the module at `path`. It is `certain` unless it could not be looked into."""

    path: str
    name: str
    certain: bool

    def __str__(self) -> str:
        return f"the class of {self.path}" if self.name == _CLASS else f"{self.path}.{self.name}".lstrip(".")


def flaw(model: nn.Module, twin: nn.Module, probes: Iterable[Probe]) -> str | None:
    """Why `twin` cannot stand for `model`, if it cannot. The first of `probes` that runs is used, and alters `twin`."""
    paths = [dict(each.named_modules(remove_duplicate=False)).keys() for each in (model, twin)]
    for path in sorted(paths[0] ^ paths[1]):
        return f"differs in {path}"
    differences = list(_differences(model, twin))
    if not differences:
        return None
    read = {each for each in differences if each.certain and each.name in _names_read(model, each.path)}
    # What was only put on the model afterwards, and is never read, is a note.
    notes = {
        each for each in differences if each not in read and _held(twin, each.path).get(each.name, _ABSENT) is _ABSENT
    }
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        agree, kept = _compared(model, twin, probes)
    unexplained = [each for each in differences if each in read and each[:2] not in kept]
    if agree is None:
        doubtful, reason = [each for each in differences if each not in notes], ", and no input was found to try it on"
    else:
        doubtful, reason = (unexplained, "") if agree else (unexplained or differences, ", and gives other outputs")
    return f"differs in {', '.join(map(str, doubtful[:4]))}{reason}" if doubtful else None


def _held(model: nn.Module, path: str) -> dict[str, Any]:
    module = model.get_submodule(path)
    hooks = [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]
    tensors = dict([*module._parameters.items(), *module._buffers.items()])
    return own_attributes(module) | tensors | {_CLASS: type(module), _HOOKS: hooks}


def _differences(one: nn.Module, other: nn.Module) -> Iterator[_Difference]:
    pairs = {path: (module, other.get_submodule(path)) for path, module in one.named_modules(remove_duplicate=False)}
    modules: Pairs = {(id(a), id(b)): None for a, b in pairs.values()}
    for path in pairs:
        first, second = _held(one, path), _held(other, path)
        for name in first | second:
            try:
                if name not in first or name not in second or not same(first[name], second[name], dict(modules)):
                    yield _Difference(path, name, True)
            except Undecided:
                yield _Difference(path, name, False)


def _names_read(model: nn.Module, path: str) -> set[str]:
    """The attributes that the methods of a module, and of those around it, may read once it is built."""
    steps, names = path.split(".") if path else [], {_CLASS, *dir(type(model.get_submodule(path)))}
    owners = [model.get_submodule(".".join(steps[:depth])) for depth in range(len(steps) + 1)]
    for kind in {kind for owner in owners for kind in type(owner).__mro__} - {nn.Module}:
        for name, member in vars(kind).items():
            function = getattr(member, "fget", None) or getattr(member, "func", member)
            code = getattr(inspect.unwrap(function), "__code__", None) if callable(function) else None
            if code and name not in ("extra_repr", "__repr__"):
                names |= _loaded(code, nested_only=name == "__init__")
    return names


def _loaded(code: types.CodeType, nested_only: bool = False) -> set[str]:
    """The attributes that `code` loads, and its strings, which it may give to `getattr`."""
    names = {name for inner in code.co_consts if isinstance(inner, types.CodeType) for name in _loaded(inner)}
    if nested_only:
        return names
    loads = (each for each in dis.get_instructions(code) if each.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_CONST"))
    return names | {each.argval for each in loads if isinstance(each.argval, str)}


class _Detaching(TorchFunctionMode):
    """Lets `deepcopy` take the results that a model has kept, and brings them to the CPU."""

    def __torch_function__(self, function: Any, _: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if function is Tensor.__deepcopy__:
            return arguments[0].detach().to("cpu", copy=True)
        return function(*arguments, **keywords or {})


def _copied(model: nn.Module) -> nn.Module:
    """On the CPU. What cannot be copied, such as a lock, is shared."""
    shared = {}
    for value in (value for module in model.modules() for value in own_attributes(module).values()):
        try:
            copy.copy(value)
        except TypeError:
            shared[id(value)] = value
    with _Detaching():
        model = copy.deepcopy(model, shared)
    return model.cpu().eval()


def _compared(model: nn.Module, twin: nn.Module, probes: Iterable[Probe]) -> tuple[bool | None, set[tuple[str, str]]]:
    """Whether the outputs agree, or `None` if no probe runs; and the attributes that a call changes."""
    for probe in probes:
        try:
            expected, before = _outputs(probe, _copied(model)), _copied(twin)
            torch.testing.assert_close(expected, expected)  # NaN would prove nothing.
        except Exception:  # The probe is not what this model takes.
            continue
        try:
            torch.testing.assert_close(_outputs(probe, twin.eval()), expected, rtol=1e-6, atol=1e-9)
            agree = True
        except Exception:
            agree = False
        with suppress(Exception):
            _outputs(probe, twin.train())
        return agree, {each[:2] for each in _differences(before, twin) if each.certain}
    return None, set()


def _outputs(probe: Probe, model: nn.Module) -> Any:
    with seeded([0]):
        output = probe(model)
    output = (output.value, output.theta, output.precoder) if isinstance(output, Solution) else output
    output = tuple(getattr(x, "entries", x) for x in output) if type(output) is tuple else output
    output = output.entries if isinstance(output, Diagonal) else output
    return trees.each(lambda x: x / x.abs().max().clamp_min(1e-30), output), trees.each(lambda x: x.abs().max(), output)


def simulated_probes(numbers: Iterable[int]) -> Iterator[Probe]:
    """Calls on simulated channels, of the usual sizes and of those among the `numbers` that a model was built with."""
    sizes = [number for number in dict.fromkeys(numbers) if 0 < number <= 1024][:8]
    few = [size for size in sizes if size <= 16]
    for nr, nt in dict.fromkeys([*_ANTENNAS, *((nr, nt) for nr in few for nt in few)]):
        for elements in dict.fromkeys([*_ELEMENTS, *sizes]):
            scenario = Scenario(rx_antennas=nr, tx_antennas=nt, elements=elements)
            yield from (partial(_simulate, scenario, dtype) for dtype in (torch.complex128, torch.complex64))


def _simulate(scenario: Scenario, dtype: torch.dtype, model: nn.Module) -> Any:
    powers = torch.logspace(-5, 0, 4, dtype=dtype.to_real(), device="cpu")
    return model(scenario.sample(len(powers)).to(dtype), powers, scenario.noise)
