"""Checks and shortcuts that stay right under `torch.export` and `torch.jit.trace`.

`torch.export` and `torch.jit.trace` record one path through the code, so no value may choose that path.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def exporting() -> bool:
    """Whether `torch.export` is running this code, on tensors that hold no values."""
    return torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling()


def tracing() -> bool:
    """Whether either of the two is. A shortcut that depends on values must then give way to the general formula."""
    return torch.jit.is_tracing() or exporting()


def refuse_export(what: str) -> None:
    if exporting():
        raise RuntimeError(f"torch.export cannot record {what}")


def possibly(mask: Tensor) -> bool:
    """Whether any entry of `mask` is true, or may be so for a later input of the recorded program."""
    return tracing() or bool(mask.any())


def require(condition: Tensor, message: str, details: Callable[[], str] | None = None) -> None:
    """Raise `ValueError` unless all of `condition` holds. An exported program checks it each time that it runs.

    Args:
        details: gives a better message, which quotes the values.
    """
    if exporting():
        torch._assert_async(condition.all(), message)
    elif not condition.all():
        raise ValueError(details() if details else message)
