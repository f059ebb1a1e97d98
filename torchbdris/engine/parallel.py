"""Spreading a batch over the CPU's cores."""

import ctypes
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import torch

from torchbdris.core.autodiff import transforms
from torchbdris.data.memory import COMPLEX_BYTES, fits_memory

T = TypeVar("T")

# Work is counted in matrix entries. A small piece is bound by Python, and a large one falls out of the cache.
_SMALLEST_PIECE = 2**13
_LARGEST_PIECE, _MOST_CHANNELS = 2**19, 512
# Limits the scratch memory of a piece, on any device.
_MOST_ENTRIES = 2**24


def _observed() -> bool:
    """Whether this thread is under a transform, a mode, a tracer or a profiler, which no other thread would inherit."""
    modes = torch._C._len_torch_function_stack() + torch._C._len_torch_dispatch_stack()
    tracing = torch.jit.is_tracing() or torch.compiler.is_compiling() or torch.autograd._profiler_enabled()
    return bool(modes or tracing or transforms())


def map_batch(
    job: Callable[[slice], T],
    count: int,
    work: int,
    entries: int,
    device: torch.device,
    *,
    recorded: bool = False,
    calls: int = 1,
) -> list[T]:
    """Run `job` on consecutive slices of `count` channels, each `work` to iterate on and `entries` to hold.

    Torch factors a batch of small matrices on one core, so the slices go to as many threads as torch is set to use.
    Its thread-local state cannot be handed on. So work that is `recorded` by autograd, or otherwise observed, stays
    in this thread; all other work runs in inference mode. Autocast is off for both. A job that makes `calls`
    times the usual number of calls an iteration holds Python's lock for longer, so its threads need more work.
    """
    pieces = math.ceil(count * entries / _MOST_ENTRIES)
    threads = 1
    if device.type == "cpu" and not recorded:
        threads = (
            1 if _observed() else max(1, min(torch.get_num_threads(), count, count * work // (calls * _SMALLEST_PIECE)))
        )
        while threads > 1 and not fits_memory(threads * entries * COMPLEX_BYTES):
            threads -= 1
        pieces = threads * math.ceil(max(pieces, count * work / _LARGEST_PIECE, count / _MOST_CHANNELS) / threads)
    size = math.ceil(count / pieces)
    slices = [slice(first, first + size) for first in range(0, count, size)]
    if pieces > 1 and device.type == "cpu":
        # Freeing one large block, which is never touched, makes glibc keep smaller freed blocks from then on. Otherwise
        # it returns every temporary to the system, and faulting the pages back in takes a third of the time.
        torch.empty(31 * 2**20, dtype=torch.uint8, device=device)
    work_on = job if recorded else torch.inference_mode()(job)
    if threads == 1:
        with torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext():
            return [work_on(piece) for piece in slices]
    setting = torch.get_num_threads()
    try:
        with ThreadPoolExecutor(threads, initializer=_use_one_core) as pool:
            contexts = [copy_context() for _ in slices]  # For the progress bar.
            return list(pool.map(lambda context, piece: context.run(work_on, piece), contexts, slices))
    finally:
        if not _thread_setters():
            torch.set_num_threads(setting)


def _use_one_core() -> None:
    torch.get_num_threads()  # Torch sets a new thread up on first use, which would undo what follows.
    for setter in _thread_setters() or [torch.set_num_threads]:
        setter(1)


@cache
def _thread_setters() -> list[Callable[[int], object]]:
    """The calls of OpenMP and MKL that limit the calling thread alone, where torch's build has both.

    `torch.set_num_threads` also changes MKL for the whole process, after which the user's own batched
    `torch.linalg.solve` hangs or returns garbage on large matrices.
    """
    try:
        library = ctypes.CDLL(torch._C.__file__)
        return [library.omp_set_num_threads, library.MKL_Set_Num_Threads_Local]
    except (OSError, AttributeError):
        return []
