"""Where a user's code calls ours: `torch.compile` stops there, and our warnings point there."""

import inspect
import sys
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch

from torchbdris.core.internals import COMPILER

Function = TypeVar("Function", bound=Callable[..., Any])


def eager(function: Function) -> Function:
    """Let `torch.compile` run `function` as it is, and compile the code around it.

    Its default backend has no kernels for complex numbers. In torch 2.13 it makes our layers twice as slow, and gives
    wrong gradients for some of them. `torch.compiler.disable` alone would load the compiler, which takes seconds.
    """

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        shielded = torch.compiler.disable(function) if COMPILER in sys.modules else function
        return shielded(*arguments, **keywords)

    # The compiler limits its tries for each code object, so each wrapper needs its own.
    call.__code__ = call.__code__.replace(co_name=function.__name__)  # type: ignore[attr-defined]
    return cast(Function, call)


def warn_caller(message: str) -> None:
    """Warn at the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchbdris", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
