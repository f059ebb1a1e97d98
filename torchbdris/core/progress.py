"""How long work takes: the bar of `progress=True`, and the time of a call on any device."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock, Timer
from typing import Any, TypeVar

import torch

from torchbdris.core.devices import synchronise

T = TypeVar("T")
_STEP: ContextVar[Callable[[], None] | None] = ContextVar("step", default=None)


@contextmanager
def showing(wanted: bool, total: int | None, unit: str, delay: float = 0) -> Iterator[Callable[[int], None]]:
    """Gives the function that counts so many more as finished. A job shorter than `delay` seconds shows nothing."""
    if not wanted:
        yield lambda _: None
        return
    from tqdm.auto import tqdm  # Solving needs torch, NumPy and SciPy alone.

    lock, steps = Lock(), 0
    # A log file gets an update every ten seconds. Without smoothing, steps that finish nothing do not skew the rate.
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10
    options: dict[str, Any] = {"leave": False if delay else None, "delay": delay, "miniters": 0, "smoothing": 0}
    with tqdm(total=total, unit=unit, mininterval=delay or interval, **options) as bar:

        def advance(count: int = 0) -> None:
            nonlocal steps
            with lock:
                steps += not count
                bar.set_postfix_str(f"{steps} steps", refresh=False)
                if bar.update(count):
                    bar.mininterval = interval

        # It shows the bar although a first long call, such as that of a user's function, reports no step.
        token, alarm = _STEP.set(advance), Timer(1.1 * delay, advance)
        try:
            if delay:
                alarm.start()
            yield advance
        finally:
            alarm.cancel()
            _STEP.reset(token)


def stepped() -> None:
    """Keeps a bar alive, if there is one."""
    if advance := _STEP.get():
        advance()


def timed(job: Callable[[], T], device: torch.device, budget: float = 0.0) -> tuple[T, float]:
    """The result of `job` and its shortest time in seconds, repeating it until `budget` seconds have passed."""

    def once() -> tuple[T, float]:
        synchronise(device)
        start = time.perf_counter()
        result = job()
        synchronise(device)
        return result, time.perf_counter() - start

    return fastest(once, budget)


def fastest(job: Callable[[], tuple[T, float]], budget: float) -> tuple[T, float]:
    """Do what `timed` does, for a `job` that returns its own time beside its result."""
    times: list[float] = []
    while not times or sum(times) < budget:
        result, seconds = job()
        times.append(seconds)
    return result, min(times)
