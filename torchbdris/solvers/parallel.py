"""Running a solver on a problem: the batch is cut into pieces that fit the memory, and spread over the CPU's cores."""

import ctypes
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from functools import cache, partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.autodiff import constant, exporting, refuse_export
from torchbdris.core.internals import LIBRARY, intercepted, transforms
from torchbdris.core.progress import showing
from torchbdris.data.memory import Footprint, fits_memory
from torchbdris.data.solution import Solution, for_inference
from torchbdris.solvers.problem import Problem
from torchbdris.solvers.score import Gradient
from torchbdris.solvers.state import State, with_factor

T = TypeVar("T")
# Work is counted in matrix entries. A small piece is bound by Python, and a large one falls out of the cache.
_SMALLEST_PIECE = 2**15
_LARGEST_PIECE, _MOST_CHANNELS = 2**19, 512
# An iteration that takes its gradients from autograd makes about this many times the usual calls.
_AUTOGRAD_CALLS = 4
# So many entries that are read once, as the links are, take as long as one that is iterated on.
_READ_ONCE = 32
# What LAPACK's calls cost for a channel, however small that is.
_LEAST_WORK = 48
_SEARCH = (
    "a search, such as that of tb.solve, since the values decide when it stops. Export a model, such as "
    "tb.nn.UnrolledSolver, and give tb.assess a precoder"
)


def run(
    problem: Problem,
    solver: Callable[[State], State],
    config: dict[str, Any],
    gradient: Gradient,
    *,
    starts: int = 1,
    work: int | None = None,
    layers: int = 0,
    progress: bool = False,
) -> Solution:
    """Apply `solver` to the first state of each piece of the batch, and score where it ends.

    Args:
        config: the settings that the solution is to hold.
        starts: the most candidates of one channel that `solver` works on at a time.
        work: the entries that an iteration moves for one channel. By default those of one link.
        layers: how many iterations it keeps.
    """
    if gradient != "all":
        refuse_export(_SEARCH)
    if exporting():
        solution = solver(State.of(problem, slice(None))).scored(gradient)
        inputs = trees.leaves((problem.channels, problem.transmitter, problem.start))
        return for_inference(problem.gathered([solution], config, problem.batch), inputs)
    count, footprint = len(problem.channels.H), problem.footprint(starts, layers)
    work = work or problem.work
    recorded = problem.needs_gradient or (gradient == "all" and torch.is_grad_enabled()) or bool(transforms())
    footprint.require_in_pieces(f"solving {problem.objective}", count, recorded)
    if recorded and gradient == "optimum":
        solver = partial(unrecorded, solver, work, footprint)

    def job(rows: slice) -> Solution:
        part = solver(State.of(problem, rows)).scored(gradient)
        finished(len(part.rate))
        return part

    calls = 1 if problem.criterion.analytic else _AUTOGRAD_CALLS
    # Only for our own searches does `work` tell the whole cost. A user's function may hold a large network.
    ours = gradient == "optimum" and problem.criterion.analytic and problem.surfaces.unitary
    cores = _on_one_core() if ours and not _busy_threads(count, work, footprint, calls) else nullcontext()
    with cores, showing(progress, count, "channel") as finished:
        parts = map_batch(job, count, work, footprint, problem.channel.device, recorded=recorded, calls=calls)
    solution = problem.gathered(parts, config, problem.batch)
    return with_factor(solution) if recorded else solution


def unrecorded(solver: Callable[[State], State], work: int, footprint: Footprint, state: State) -> State:
    """Return `solver(state)` with a surface and variables that are constants, which frees it to use threads."""
    refuse_export(_SEARCH)

    def search(*tensors: Tensor) -> State:
        plain, count, device = trees.with_leaves(state, tensors), len(tensors[0]), tensors[0].device
        parts = map_batch(lambda rows: solver(trees.each(lambda x: x[rows], plain)), count, work, footprint, device)
        length = max(part.record.history.shape[1] for part in parts)
        whole = trees.stack([part.with_record(part.record.of_length(length)) for part in parts])
        return trees.each(torch.clone, whole)  # Autograd cannot save a tensor of inference mode.

    found = constant(search, *trees.leaves(state))
    transmitter = state.transmitter._replace(X=found.transmitter.X, multipliers=found.transmitter.multipliers)
    return found.at(transmitter=transmitter).with_record(found.record)


def map_batch(
    job: Callable[[slice], T],
    count: int,
    work: int,
    footprint: Footprint,
    device: torch.device,
    *,
    recorded: bool = False,
    calls: int = 1,
) -> list[T]:
    """Run `job` on consecutive slices of `count` channels, each with `work` to iterate on and this `footprint`.

    Torch factors a batch of small matrices on one core, so the slices go to as many threads as torch is set to use.
    Its thread-local state cannot be handed on. So work that is `recorded` by autograd, or otherwise observed, stays
    in this thread; other work runs without autograd. Autocast is off for both. A job that makes `calls`
    times the usual number of calls an iteration holds Python's lock for longer, so its threads need more work.
    """
    threads, pieces = 1, math.ceil(count / footprint.piece_size(device))
    if device.type == "cpu" and not recorded:
        threads = min(torch.get_num_threads(), count, max(1, _busy_threads(count, work, footprint, calls)))
        threads = 1 if threads > 1 and _observed() else threads
        while threads > 1 and not fits_memory(threads * footprint.bytes):
            threads -= 1
        largest = min(footprint.piece_size(device, threads), _LARGEST_PIECE / max(work, 1), _MOST_CHANNELS)
        pieces = threads * math.ceil(count / largest / threads)
    size = math.ceil(count / pieces)
    slices = [slice(first, first + size) for first in range(0, count, size)] if size < count else [slice(None)]
    if pieces > 1 and device.type == "cpu":
        # Freeing one large block, which is never touched, makes glibc keep smaller freed blocks from then on. Otherwise
        # it returns every temporary to the system, and faulting the pages back in takes a third of the time.
        torch.empty(31 * 2**20, dtype=torch.uint8, device=device)
    # In inference mode, a dispatch mode makes some of torch's functions, such as `vecdot`, lose their conjugation.
    work_on = job if recorded else (torch.no_grad if intercepted() else torch.inference_mode)()(job)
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


def _busy_threads(count: int, work: int, footprint: Footprint, calls: int) -> int:
    """How many threads the work would keep busy, which may be none."""
    return count * ((work + _LEAST_WORK) // calls + footprint.fixed // _READ_ONCE) // _SMALLEST_PIECE


def _observed() -> bool:
    """Whether this thread is under a transform, a mode, a tracer or a profiler, which no other thread would inherit."""
    mode = torch.overrides.has_torch_function((None,))
    return mode or intercepted() or torch.jit.is_tracing() or torch.compiler.is_compiling() or bool(transforms())


@contextmanager
def _on_one_core() -> Iterator[None]:
    """Waking a second core costs a small matrix more than it gains."""
    setting, setters = torch.get_num_threads(), _thread_setters()
    earlier = [setter(1) for setter in setters]  # Only MKL's returns what it replaces.
    try:
        yield
    finally:
        for setter, value in zip(setters, [setting, *earlier[1:]], strict=False):
            setter(value)


def _use_one_core() -> None:
    torch.get_num_threads()  # Torch sets a new thread up on first use, which would undo what follows.
    for setter in _thread_setters() or [torch.set_num_threads]:
        setter(1)


@cache
def _thread_setters() -> list[Callable[[int], Any]]:
    """The calls of OpenMP and MKL that limit the calling thread alone, where torch's build has both.

    `torch.set_num_threads` also changes MKL for the whole process, after which the user's own batched
    `torch.linalg.solve` hangs or returns garbage on large matrices.
    """
    try:
        library = ctypes.CDLL(LIBRARY)
        return [library.omp_set_num_threads, library.MKL_Set_Num_Threads_Local]
    except (OSError, AttributeError):
        return []
