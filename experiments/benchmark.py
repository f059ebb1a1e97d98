"""Time, rate and memory of every method.

    python experiments/benchmark.py [device=cuda] [quick=true] [only=targets,memory] [runs=5] [output=benchmark.csv]

Each run of a table is a new process. It times the cases and their baselines in turn, round after round, so that a slow
spell of the machine hits them all, and keeps each one's median. A table gives the median and the range of its runs.
The table `devices` runs only when it is named. It sets a device beside two threads of the CPU.
"""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import torch
from workloads import HARD, PAPERS, STARS, Case

from torchbdris.cli.display import print_table
from torchbdris.core.progress import timed
from torchbdris.data.checks import check_choice, check_device, check_integer
from torchbdris.io.outputs import write_csv
from torchbdris.io.safety import check_writable

Row = dict[str, Any]

MODELS = ("unrolled", "configurator", "robust")
# The rates of a larger batch are compared on its first channels, with at most so many starts in all.
CHECKED, CHECKED_STARTS = 64, 4096
# In each round a case is repeated for so many seconds, since the first calls after a pause find cold caches and memory.
ROUNDS, ROUND_SECONDS, LONGEST_REPEATED = 3, 0.7, 2
FIGURES = ("us_per_channel", "peak_mb")
# What a table's processes find in their environment.
ENVIRONMENTS = {
    table: dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), threads)
    for table, threads in (("one_thread", "1"), ("devices", "2"))
}


def tables() -> dict[str, list[Case]]:
    fast, eight, coupled = Case(), Case(antennas=8, batch=512), Case(coupling=0.95)
    groups = [Case(batch=256, group_size=1), Case(batch=256, group_size=4)]
    targets = [Case(batch=1), fast, eight, Case(elements=4096, batch=256), Case(antennas=16, batch=128), *groups]
    users = [Case(objective="linear", batch=256, elements=64)]
    users += [Case(objective="linear", batch=32, group_size=4, against=32)]
    systems = ("custom sum rate", "maxmin", "per antenna", "least power", "rate floors", "rate splitting", "cells")
    users += [Case(objective=name, batch=32, against=32) for name in systems]
    users += [Case(objective="linear", batch=32, architecture=name, against=32) for name in ("1 bit", "active")]
    single = [Case(batch=64, architecture="2 bits", against=64), Case(objective="wideband 64", batch=4, against=16)]
    single += [coupled, Case(batch=8, group_size=1, coupling=0.95, against=64)]
    papers = [Case(objective=name, dbm=10, batch=32, against=256) for name in PAPERS]
    papers += [Case(objective="linear", dbm=10, batch=32, architecture=mode, against=256) for mode in STARS]
    papers += [Case(objective="robust", dbm=10, batch=8, group_size=1, against=32)]
    usual = [fast, Case(objective="linear", batch=64), Case("bound"), Case("circuit", batch=16)]
    usual += [Case("circuit", batch=4, width=3)]
    large = [replace(case, batch=2048) for case in (eight, *groups, users[0], coupled, Case("bound"))]
    return {
        "targets": targets,
        "one_thread": targets,
        "methods": [Case("phase_sweep", batch=256), Case("mm", batch=32), *map(Case, MODELS)],
        "batch": [Case(batch=size) for size in (4, 16, 64, 256, 16384)],
        "users": users,
        "single": single,
        "papers": papers,
        "search": [Case(reference=name, batch=8, elements=M, dbm=20) for name, M in HARD.items()],
        "memory": [each for x in usual for each in (x, replace(x, batch=10 * x.batch), replace(x, elements=1000))],
        "devices": [Case(batch=1), fast, Case(batch=16384), *large, Case("unrolled", batch=4096)],
    }


def one_run(cases: list[Case], device: torch.device, rounds: int) -> list[tuple[float, torch.Tensor]]:
    """Each case's microseconds a channel, and its rates."""
    jobs = [case.job(case.channels(device)) for case in cases]
    first = [timed(job, device) for job in jobs]
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, own, (_, seconds) in zip(jobs, times, first, strict=True):
            until = time.perf_counter() + ROUND_SECONDS
            while seconds < LONGEST_REPEATED and time.perf_counter() < until:
                own.append(timed(job, device)[1])
    return [
        (1e6 * median(own or [once]) / len(rate), rate.cpu()) for own, (rate, once) in zip(times, first, strict=True)
    ]


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def speed(cases: list[Case], device: torch.device, runs: int) -> Iterator[Row]:
    """`speed_up` is over the baseline at the same size, in the same run. No `runs` stands for one quick pass."""
    cases = list(dict.fromkeys(each for case in cases for each in (case.baseline, case)))
    results = [apart(one_run, cases, device, ROUNDS) for _ in range(runs)] or [one_run(cases, device, 0)]
    for index, case in enumerate(cases):
        ratios = [run[cases.index(case.baseline)][0] / run[index][0] for run in results]
        rate = results[0][index][1]
        checked = min(CHECKED, CHECKED_STARTS // (case.against or 1))
        gap = (case.best(case.channels(device)[:checked]).cpu() - rate[:checked]).mean().item()
        times = {"us_per_channel": median(run[index][0] for run in results), "speed_up": median(ratios)}
        yield (
            asdict(case)
            | times
            | {"lowest": min(ratios), "highest": max(ratios), "rate": rate.mean().item(), "gap": gap}
        )


def with_memory(case: Case, device: torch.device) -> Row:
    """One call in a new process, with the peak of the whole process on the CPU, or of the tensors on a GPU."""
    ((microseconds, rate),) = one_run([case], device, 1)
    peak = 0  # The standard library cannot tell on Windows.
    if device.type == "cuda":
        peak = torch.cuda.max_memory_allocated(device)
    elif (status := Path("/proc/self/status")).exists():
        # Here getrusage would count the parent's memory too.
        peak = 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    elif sys.platform != "win32":
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return asdict(case) | {
        "us_per_channel": microseconds,
        "rate": rate.mean().item(),
        "peak_mb": round(peak / 1e6) or "",
    }


def beside_the_cpu(case: Case, device: torch.device) -> Row:
    """`speed_up` is that of the `device` over the CPU, and `gap` is how far its mean rate lies below."""
    cpu, other = (apart(with_memory, case, each) for each in (torch.device("cpu"), device))
    both = {f"{name}_{key}": row[key] for key in FIGURES for name, row in (("cpu", cpu), ("device", other))}
    speed_up = cpu["us_per_channel"] / other["us_per_channel"]
    return asdict(case) | both | {"speed_up": speed_up, "gap": cpu["rate"] - other["rate"]}


def main(arguments: list[str]) -> None:
    given = dict(argument.partition("=")[::2] for argument in arguments)
    name = f"outputs/benchmark_{time.strftime('%F_%H-%M-%S')}.csv"
    everywhere = ",".join(table for table in tables() if table != "devices")
    defaults = {"device": "cpu", "quick": "false", "only": everywhere, "runs": "5", "output": name}
    options = defaults | {check_choice(key, "option", defaults): value for key, value in given.items()}
    device, output = check_device(options["device"]), check_writable(options["output"], overwrite=False)
    chosen = [check_choice(table.strip(), "table", tables()) for table in options["only"].strip("[]").split(",")]
    quick = check_choice(options["quick"].lower(), "quick", ("true", "false")) == "true"
    runs = 0 if quick else check_integer(int(options["runs"]), "runs")
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"torch {torch.__version__}, {card}, {torch.get_num_threads()} threads")
    everything = []
    for name in chosen:
        cases = tables()[name]
        if quick:
            cases = [replace(case, batch=min(case.batch, 2)) for case in cases if case.antennas <= 4]
        with patch.dict(os.environ, ENVIRONMENTS.get(name, {})):
            if name == "devices":
                rows = [beside_the_cpu(case, device) for case in cases]
            elif name == "memory":
                rows = [apart(with_memory, case, device) for case in cases]
            else:
                rows = list(speed(cases, device, runs))
        print(name)
        same = [key for key, value in asdict(Case()).items() if all(row[key] == value for row in rows)]
        print_table([{key: value for key, value in row.items() if key not in same} for row in rows])
        everything += [{"table": name} | row for row in rows]
        write_csv(output, everything)
    print(f"Saved {output}")


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
