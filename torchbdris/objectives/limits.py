"""The numbers in a constraint, as a user gives them: one for all, one for each user, or one for each channel."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbdris.core.autodiff import unwrapped
from torchbdris.data.checks import as_tensor, check_integer, check_number, fits_into, read_each
from torchbdris.data.units import watts

# What a stored result says in place of a tensor.
FOR_EACH_CHANNEL = "one for each channel"


def check_rates(given: Any) -> Any:
    """A number, a tuple with one for each user, or a tensor."""
    if given is None:
        return None
    if isinstance(given, list | tuple) and not any(isinstance(x, list | tuple | Tensor) for x in given) and given:
        return tuple(check_number(x, "each of min_rate", 0) for x in given)
    if not (hasattr(given, "shape") or isinstance(given, list | tuple)):
        return check_number(given, "min_rate", 0)
    rates = _real(given, "min_rate")
    for extreme in torch.aminmax(unwrapped(rates)):
        check_number(extreme.item(), "min_rate", 0)
    return rates


def check_received(given: Any, name: str) -> dict[int, Tensor]:
    """The watts for each probe. A row may be text, as it is in a stored result."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(f"{name} must map rows of the channel to powers, such as {{3: '-60dBm'}}; got {given!r}")
    limits = {}
    for key, value in given.items():
        row = check_integer(int(key) if isinstance(key, str) and key.isdecimal() else key, f"a row in {name}", 0)
        limits[row] = power = _real(read_each(value, partial(watts, name=f"{name}[{row}]")), f"{name}[{row}]")
        values, capped = unwrapped(power), name == "max_received"
        if not (values > 0 if capped else (values >= 0) & values.isfinite()).all():
            raise ValueError(
                f"{name}[{row}] must be {'above zero' if capped else 'finite and not negative'}; got {value!r}. A bare "
                "number is watts, and decibels are written as '-60dBm'"
            )
    return limits


def _real(given: Any, name: str) -> Tensor:
    tensor = as_tensor(given, name)
    if tensor.is_complex() or not tensor.numel():
        raise ValueError(f"{name} must be real and not empty")
    return tensor


def on_device(limit: Any, name: str, device: torch.device) -> Tensor:
    return as_tensor(limit, name).to(device, torch.float64)


def for_each_user(rates: Any, batch: Sequence[int], users: int, device: torch.device) -> Tensor:
    """Checked `rates` as `(..., users)`, with axes that broadcast against `batch`."""
    tensor, shape = on_device(rates, "min_rate", device), (*batch, users)
    by_channel = isinstance(rates, Tensor) and tensor.numel() > 1 and tensor.shape == tuple(batch)
    if by_channel and fits_into(tensor.shape, shape):
        raise ValueError(
            f"min_rate of shape {tuple(tensor.shape)} could be for the channels or for the {users} users. Give it the "
            "users' axis too: min_rate[..., None] for each channel, or min_rate[None] for each user"
        )
    tensor = tensor[..., None] if by_channel else tensor
    if not fits_into(tensor.shape, shape):
        raise ValueError(
            f"min_rate must be one number, or broadcast against the channels and their {users} users, {shape}; got "
            f"shape {tuple(tensor.shape)}"
        )
    return tensor.expand(*tensor.shape[:-1], users)


def plain_data(limit: Any) -> Any:
    """Return a limit as a result stores it."""
    if not isinstance(limit, Tensor):
        return list(limit) if isinstance(limit, tuple) else limit
    return unwrapped(limit).item() if limit.numel() == 1 else FOR_EACH_CHANNEL
