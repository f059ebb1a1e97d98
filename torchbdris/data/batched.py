"""What batches of channels, soundings and solutions have in common with a tensor.

A class says in `_combined` how several of its batches make one. Indexing, `cat` and a `DataLoader`'s stacking are all
that one method, with another function. A tensor that a batch shares, such as a coupling, is held once through them.
"""

import copy
import json
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor

from torchbdris.core.autodiff import tracing
from torchbdris.core.internals import GetAttrKey, default_collate_fn_map, register_pytree_node, transforms
from torchbdris.data.checks import check_device
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.memory import require_memory
from torchbdris.data.system import System, common, common_system, keeps_last_axis

Kind = TypeVar("Kind", bound=type["Batched"])

# The attributes that an exported program takes as constants, and those that say no more than their absence does.
_PLAIN = ("impedance", "cascaded", "_surfaces", "config", "_placed", "_system", "estimated", "users")
_UNSTATED = {"_system": System(), "estimated": False}


class Batched:
    """Tensors that begin with the same batch axes."""

    @property
    def batch_shape(self) -> torch.Size:
        raise NotImplementedError

    @classmethod
    def _combined(cls, function: Callable[..., Tensor], parts: Sequence[Self]) -> Self:
        """Combine several batches. Each tensor of the result is `function` of that tensor in all the `parts`."""
        raise NotImplementedError

    @property
    def _realisations(self) -> torch.Size:
        """The batch axes, without one of subcarriers."""
        return self.batch_shape

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self._combined(function, [self])

    def _converted(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Apply a function that moves no entry along the batch to every tensor."""
        other = copy.copy(self)
        state = vars(other)
        for name, value in state.items():
            if isinstance(value, Tensor) and name == "frequencies":  # They stay in double precision.
                state[name] = value.to(function(value).device, copy=True)
            elif isinstance(value, Tensor):
                state[name] = function(value)
            elif isinstance(value, Batched):
                state[name] = value._converted(function)
            elif name == "_between" and value:
                state[name] = {pair: function(link) for pair, link in value.items()}
        return other

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"this {type(self).__name__} has no batch axis, and so no len(); add one with [None]")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Any:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        """Select along the batch axes."""
        index, axes = index if isinstance(index, tuple) else (index,), len(self.batch_shape)
        return self._mapped(lambda tensor: tensor[(*index, *[slice(None)] * (tensor.ndim - axes))])

    @classmethod
    def cat(cls, batches: Iterable[Self]) -> Self:
        """Join along the first batch axis. A single realisation, without such an axis, counts as a batch of one."""
        parts = list(batches)
        if not parts or not all(isinstance(part, cls) for part in parts):
            raise ValueError(f"cat takes one or more of tb.{cls.__name__}")
        parts = [part if part._realisations else part[None] for part in parts]
        common("batch axes after the first", (tuple(part.batch_shape[1:]) for part in parts))
        return cls._combined(lambda *tensors: torch.cat(tensors), parts)

    def to(
        self,
        device: str | torch.device | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
        *,
        non_blocking: bool = False,
    ) -> Self:
        """Return a copy on another device, in another precision, or both.

        Real tensors take the matching real precision.
        """
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        if dtype not in (None, torch.complex64, torch.complex128):
            raise ValueError(f"dtype must be torch.complex64 or torch.complex128; got {dtype}")
        place = None if device is None else check_device(device)
        return self._converted(lambda tensor: in_precision(tensor, dtype).to(device=place, non_blocking=non_blocking))

    def cpu(self) -> Self:
        return self.to("cpu")

    def cuda(self, device: int | str | torch.device | None = None, non_blocking: bool = False) -> Self:
        """Return a copy on a GPU, which is the current one unless `device` names another."""
        place = torch.device("cuda", device) if isinstance(device, int) else torch.device(device or "cuda")
        if place.type != "cuda":
            raise ValueError(f"cuda takes a CUDA device; got {device!r}. Use to({device!r})")
        return self.to(place, non_blocking=non_blocking)

    def detach(self) -> Self:
        return self._converted(Tensor.detach)


class Links(Batched):
    """A batch that knows its `System`: channels, or soundings of them."""

    # The tensors that have all the batch axes. The first ends in `(Nr, Nt)`.
    _OWN: ClassVar[tuple[str, ...]]
    _system = System()

    @property
    def rx_antennas(self) -> int:
        """The number Nr of receive antennas."""
        return getattr(self, self._OWN[0]).shape[-2]

    @property
    def tx_antennas(self) -> int:
        """The number Nt of transmit antennas."""
        return getattr(self, self._OWN[0]).shape[-1]

    @property
    def dtype(self) -> torch.dtype:
        return getattr(self, self._OWN[0]).dtype

    @property
    def device(self) -> torch.device:
        return getattr(self, self._OWN[0]).device

    @property
    def users(self) -> tuple[int, ...] | None:
        """Each user's antennas, or `None` if that is not stated."""
        return self._system.users

    @property
    def transmitters(self) -> tuple[int, ...] | None:
        """Each base station's antennas, or `None` if that is not stated."""
        return self._system.transmitters

    @property
    def uplink(self) -> bool:
        """Whether the users transmit."""
        return self._system.uplink

    @property
    def subcarriers(self) -> int | None:
        """The number of subcarriers on the last batch axis, or `None` if there is no such axis."""
        return self.batch_shape[-1] if self._system.wideband else None

    @property
    def _realisations(self) -> torch.Size:
        return self.batch_shape[: -1 if self._system.wideband else None]

    def narrowband(self) -> Self:
        """Return the same batch with each subcarrier as a channel of its own, which then gets its own surface."""
        return self._with(wideband=False) if self._system.wideband else self

    def _with(self, **facts: Any) -> Self:
        """Return the same tensors, with other fields of the system."""
        other = copy.copy(self)
        other._system = self._system._replace(**facts)
        return other

    def __getitem__(self, index: Any) -> Self:
        """Select along the batch axes. A single subcarrier, such as `channel[:, 3]`, is a narrowband channel."""
        selection = super().__getitem__(index)
        if self._system.wideband and not keeps_last_axis(index, self.batch_shape):
            return selection._with(wideband=False)
        return selection

    @classmethod
    def _combined(cls, function: Callable[..., Tensor], parts: Sequence[Self]) -> Self:
        common("sizes", (part._sizes() for part in parts))
        links = object.__new__(cls)  # The parts were checked when they were made.
        links._system = common_system([part._system for part in parts])
        for name in cls._OWN:
            setattr(links, name, function(*(getattr(part, name) for part in parts)))
        return links

    def _sizes(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        words = [f"batch={tuple(self.batch_shape)}", self._sizes()]
        if getattr(self, "coupling", None) is not None:
            words.append("coupled")
        if getattr(self, "cascaded", False):
            words.append("cascaded")
        words += [*self._system.in_words(self.batch_shape), str(self.dtype), str(self.device)]
        return f"{type(self).__name__}({', '.join(words)})"


def in_precision(tensor: Tensor, dtype: torch.dtype | None) -> Tensor:
    if dtype is None or not (tensor.is_complex() or tensor.is_floating_point()):
        return tensor
    return tensor.to(dtype if tensor.is_complex() else dtype.to_real())


def deduplicated(tensor: Tensor, axes: int) -> Tensor:
    """Return `tensor`, whose last `axes` are its own, in the smallest shape that broadcasts to it."""
    if not tensor.requires_grad and not transforms() and not tracing():
        for axis in range(tensor.ndim - axes):
            first = tensor.narrow(axis, 0, 1)
            if tensor.shape[axis] > 1 and (not tensor.stride(axis) or torch.equal(tensor, first.expand_as(tensor))):
                tensor = first.clone() if tensor.stride(axis) else first
    while tensor.ndim > axes and len(tensor) == 1:
        tensor = tensor[0]
    return tensor


def map_shared(
    function: Callable[..., Tensor], tensors: Sequence[Tensor], batches: Sequence[torch.Size], axes: int, name: str
) -> Tensor:
    """Return `function` of `tensors` that broadcast against their `batches`, without a copy of what a batch shares.

    It is applied to the entries' numbers, as matrices of size 1, and the entries are looked up afterwards.
    """
    first = tensors[0]
    same = all(each is first or _same_constant(each, first) for each in tensors)
    tables = [each.reshape(-1, *each.shape[each.ndim - axes :]) for each in tensors]
    numbers, offset = [], 0
    for tensor, table, batch in zip(tensors, tables, batches, strict=True):
        own = torch.arange(offset, offset + len(table), device=first.device).view(tensor.shape[: tensor.ndim - axes])
        numbers.append(own.expand(batch)[..., None, None])
        offset += 0 if same else len(table)
    index = deduplicated(function(*numbers)[..., 0, 0], 0)
    if same and torch.equal(index, deduplicated(numbers[0][..., 0, 0], 0)):
        return first
    require_memory(index.numel() * tables[0][0].nbytes, f"a copy for each of {index.numel()} channels of their {name}")
    return (tables[0] if same else torch.cat(tables))[index]


def _same_constant(a: Tensor, b: Tensor) -> bool:
    return not (a.requires_grad or b.requires_grad) and a.dtype == b.dtype and torch.equal(a, b)


def registered(kind: Kind) -> Kind:
    """Let a `DataLoader` stack `kind`, through the table that torch documents for this, and `torch.export` take it."""
    default_collate_fn_map[kind] = lambda parts, **_: kind._combined(lambda *tensors: torch.stack(tensors), parts)
    _register_tree(kind)
    return kind


def _register_tree(kind: type) -> None:
    options: dict[str, Any] = {"serialized_type_name": f"torchbdris.{kind.__name__}", "flatten_with_keys_fn": _keyed}
    register_pytree_node(kind, _flatten, partial(_unflatten, kind), **options)


def _flatten(holder: Any) -> tuple[list[Any], str]:
    """Go by names and not by types, since torch also flattens a holder that has placeholders for its tensors."""
    state = {name: x for name, x in sorted(holder.__getstate__().items()) if x is not None}
    state |= {f"_between_{to}_{source}": D for (to, source), D in state.pop("_between", {}).items()}
    plain = {name: x for name, x in state.items() if name in _PLAIN and x != _UNSTATED.get(name)}
    names = [name for name in state if name not in _PLAIN]
    return [state[name] for name in names], json.dumps([names, plain])


def _keyed(holder: Any) -> tuple[list[Any], str]:
    children, context = _flatten(holder)
    return list(zip(map(GetAttrKey, json.loads(context)[0]), children, strict=True)), context


def _unflatten(kind: type, children: Iterable[Any], context: str) -> Any:
    (names, plain), holder = json.loads(context), object.__new__(kind)  # type: ignore[var-annotated]
    state = vars(holder)
    state |= dict(zip(names, children, strict=True)) | {name: _as_tuples(x) for name, x in plain.items()}
    if "_system" in state:
        state["_system"] = System(*state["_system"])
    if links := [name for name in names if name.startswith("_between")]:
        state["_between"] = {tuple(map(int, name.split("_")[2:])): state.pop(name) for name in links}
    return holder


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


_register_tree(Diagonal)
