"""Conversion and validation of what users pass in."""

import difflib
import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.autodiff import exporting, require, unwrapped
from torchbdris.data.diagonal import Diagonal
from torchbdris.data.units import hertz, quantity, ratio, watts

Array: TypeAlias = Tensor | np.ndarray | Diagonal | Sequence[Any]
Power: TypeAlias = Array | float | str
Built = TypeVar("Built")

# Names that share less than this are not offered in each other's place.
_ALIKE = 0.65


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A floating or complex tensor of at least single precision. Tensors stay where they are."""
    if isinstance(value, Diagonal):
        return Diagonal(value.on(device)).theta
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{name} must be a numeric array: {error}") from None
        if array.dtype.kind not in "iufc":
            raise ValueError(f"{name} must be numeric; got {value if array.ndim == 0 else array.dtype!r}")
        dtype = array.dtype.char if array.dtype.char in "fF" else complex if array.dtype.kind == "c" else float
        # Torch shares memory only with writable arrays in native byte order whose strides are not negative.
        array = array.astype(dtype, copy=not array.flags.writeable or min(array.strides, default=0) < 0)
        return torch.from_numpy(array).to(device or "cpu")
    if value.is_floating_point() or value.is_complex():
        return value.to(torch.promote_types(value.dtype, torch.float32))
    return value.double()


def as_matrices(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A finite complex tensor `(..., rows, columns)`."""
    tensor = as_tensor(value, name, device)
    if tensor.ndim < 2 or tensor.numel() == 0:
        raise ValueError(f"{name} must be a matrix or a batch of matrices, not empty; got shape {tuple(tensor.shape)}")
    values = unwrapped(tensor)
    if exporting():
        require(values.isfinite(), f"{name} holds NaN or infinity")
    elif not values.sum().isfinite() and not values.isfinite().all():  # The sum is cheap, but can overflow.
        index = (~values.isfinite()).nonzero()[0].tolist()
        kind = "NaN" if values[tuple(index)].isnan() else "infinity"
        raise ValueError(f"{name} holds {kind}{in_realisation(index[:-2])} at entry {tuple(index[-2:])}")
    return tensor.to(torch.promote_types(tensor.dtype, torch.complex64))


def in_realisation(index: Sequence[int]) -> str:
    if not index:
        return ""
    return f" in realisation {index[0] if len(index) == 1 else tuple(index)} (counted from 0)"


def worst(errors: Tensor) -> tuple[float, str]:
    """The largest of `errors` `(...)`, and where it is. NaN counts as the largest."""
    errors = errors.detach().nan_to_num(torch.inf, torch.inf)
    index = [int(each) for each in np.unravel_index(int(errors.argmax()), errors.shape)] if errors.numel() > 1 else []
    return errors.max().item(), in_realisation(index)


def beyond(errors: Tensor, limit: float, fault: str) -> tuple[float, str] | None:
    """The `worst` of `errors`, if it is above `limit`. An exported program raises `fault` then, each time it runs."""
    if exporting():
        require(errors <= limit, fault)
        return None
    return None if errors.detach().max() <= limit else worst(errors)


def as_hertz(value: Any, name: str, device: torch.device) -> Tensor:
    """Frequencies in double precision, from numbers or from text with a unit."""
    tensor = as_tensor(read_each(value, partial(hertz, name=name)), name).detach()
    if tensor.is_complex() or not tensor.numel() or not ((tensor > 0) & tensor.isfinite()).all():
        raise ValueError(f"{name} must be positive and finite, in hertz or with a unit such as 2.4GHz; got {value!r}")
    return tensor.to(device, torch.float64)


def as_watts(value: Power, name: str, device: torch.device, *, positive: bool = False) -> Tensor:
    """A power in watts, in double precision, from numbers or from text with a unit."""
    if isinstance(value, str | float):
        return torch.full((), checked_watts(value, name, positive=positive), dtype=torch.float64, device=device)
    tensor = as_tensor(read_each(value, partial(watts, name=name)), name)
    if tensor.is_complex() or tensor.numel() == 0:
        raise ValueError(f"{name} must be real and not empty")
    if exporting():
        valid = tensor.isfinite() & (tensor > 0 if positive else tensor >= 0)
        require(valid, f"{name} must be finite and {'above zero' if positive else 'not negative'}")
    for extreme in () if exporting() else torch.aminmax(unwrapped(tensor)):
        checked_watts(extreme.item(), name, positive=positive)
    return tensor.to(device, torch.float64)


def read_each(values: Any, read: Callable[[str], float]) -> Any:
    """Return `values`, with `read` of any text in it, at any depth."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "U":
        values = values.tolist()
    if isinstance(values, str):
        return read(values)
    return [read_each(item, read) for item in values] if isinstance(values, list | tuple) else values


def checked_watts(value: Any, name: str, *, positive: bool = False) -> float:
    """One power in watts, from a number or from text with a unit."""
    number = float(value) if isinstance(value, float) else watts(value, name)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        advice = f". A bare number is watts; for decibels, write {number:g}dBm" if math.isfinite(number) else ""
        limit = "above zero" if positive else "not negative"
        raise ValueError(f"{name} must be finite and {limit}; got {number:g} W{advice}")
    return number


def broadcast_batch(**shapes: Sequence[int]) -> tuple[int, ...]:
    try:
        # NumPy is faster, but would fix a size that an exported program is to leave open.
        return tuple((torch if exporting() else np).broadcast_shapes(*shapes.values()))
    except (ValueError, RuntimeError):
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"the batch shapes do not broadcast: {listed}") from None


def fits_into(shape: Sequence[int], batch: Sequence[int]) -> bool:
    """Whether `shape` broadcasts against `batch` without enlarging it."""
    return len(shape) <= len(batch) and all(n in (1, size) for n, size in zip(shape[::-1], batch[::-1], strict=False))


def check_integer(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}")
    return int(value)


def check_number(value: Any, name: str, minimum: float = -math.inf, *, strict: bool = False) -> float:
    valid = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not valid or value < minimum or (strict and value == minimum):
        bound = "" if minimum == -math.inf else f" {'above' if strict else 'of at least'} {minimum:g}"
        raise ValueError(f"{name} must be a finite number{bound}; got {value!r}")
    return float(value)


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false; got {value!r}")
    return value


def check_list(values: Any, name: str, example: str, kind: str = "a list") -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Sequence) or not values:
        raise ValueError(f"{name} must be {kind}, such as {example}; got {values!r}")
    return list(values)


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
    return value


def check_impedance(value: Any, name: str = "impedance") -> float:
    return check_number(quantity(value, name, "impedance"), name, 0, strict=True)


def check_rice_factor(value: Any, name: str = "rice_factor") -> float:
    factor = ratio(value, name)
    return math.inf if factor == math.inf else check_number(factor, name, 0)


def suggestion(name: str, known: Collection[str]) -> str:
    """The end of a message about an unknown name: the known one that it resembles, or else the choices.

    Dotted names are compared by their last part first, since a key is often typed in the wrong group.
    """

    def likeness(other: str) -> tuple[float, float]:
        typed, meant = (text.rpartition(".")[2].lower().replace("_", "") for text in (name, other))
        share = difflib.SequenceMatcher(None, typed, meant).ratio()
        shortened = min(len(typed), len(meant)) > 2 and (typed in meant or meant in typed)
        last_part = max(share, _ALIKE + share / 4) if shortened else share
        return last_part, difflib.SequenceMatcher(None, name, other).ratio()

    nearest = max(known, key=likeness, default=None)
    if nearest is None:
        return "it takes none"
    if likeness(nearest)[0] >= _ALIKE:
        return f"the nearest is {nearest!r}"
    group = name.rpartition(".")[0]
    return f"it takes {', '.join([each for each in known if each.rpartition('.')[0] == group] or known)}"


def check_keywords(function: Any, names: Iterable[str], what: str) -> None:
    """Check that `function` takes each of `names`."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    for name in names:
        if name not in parameters:
            raise ValueError(f"unknown option {name!r} for {what}; {suggestion(name, parameters)}")


def built_in(kinds: Mapping[str, Callable[..., Built]], description: Mapping[str, Any] | str, what: str) -> Built:
    """The one of `kinds` that a `describe()`, or its name alone, stands for. Nothing is imported."""
    options: dict[str, Any] = {"name": description} if isinstance(description, str) else dict(description)
    name = options.pop("name", None)
    if name not in kinds:
        raise ValueError(f"the {what} {name!r} is not one of {', '.join(kinds)}, so it must be passed in as {what}=")
    check_keywords(kinds[name], options, f"the {what} {name!r}")
    try:
        return kinds[name](**options)
    except TypeError as error:
        raise ValueError(f"bad options for the {what} {name!r}: {error}") from None


def check_group_size(group_size: int | None, elements: int, of: str = "M") -> int:
    """The size of a group; `None` stands for a fully connected surface."""
    if group_size is None:
        return elements
    if isinstance(group_size, bool) or not isinstance(group_size, Integral) or group_size < 1 or elements % group_size:
        divisors = ", ".join(str(k) for k in range(1, elements + 1) if elements % k == 0)
        raise ValueError(f"group_size must divide {of}={elements}; got {group_size!r}. Sizes that do: {divisors}")
    return int(group_size)


def check_device(device: str | torch.device) -> torch.device:
    """Resolve `cpu`, `cuda`, `cuda:<index>` or `auto`."""
    kind, _, index = str(device).partition(":")
    if check_choice(kind, "device", ("cpu", "cuda", "auto")) == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if kind == "cuda" and not torch.cuda.is_available():
        raise ValueError(f"device={device} was asked for, but PyTorch finds no CUDA device; use cpu or auto")
    if kind == "cuda" and index not in ("", *map(str, range(torch.cuda.device_count()))):
        raise ValueError(f"device={device} does not exist; PyTorch finds {torch.cuda.device_count()} CUDA devices")
    return torch.device(device if kind == "cuda" else "cpu")


def function_name(function: Callable[..., Any]) -> str:
    """The name of a function, of the one inside a `functools.partial`, or of a callable object's class."""
    inner = getattr(function, "func", function)
    return getattr(inner, "__name__", type(inner).__name__)
