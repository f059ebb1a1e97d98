"""Time, rate and memory of every method.

    python experiments/benchmark.py [device=cuda] [quick=true] [only=targets] [runs=5] [output=benchmark.csv]

Each run of a table is a new process. It times the cases and their baselines in turn, round after round, so that a slow
spell of the machine hits them all, and keeps each one's median. A table gives the median and the range of its runs.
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
from omegaconf import OmegaConf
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
ROUNDS = 3
# What a table's processes find in their environment.
ENVIRONMENTS = {
    "one_thread": {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"},
    # Glibc then returns each large temporary to the system.
    "eager_allocator": {"MALLOC_MMAP_THRESHOLD_": "131072", "MALLOC_TRIM_THRESHOLD_": "131072"},
}


def tables() -> dict[str, list[Case]]:
    fast, unrolled = Case(), Case("unrolled")
    targets = [Case(batch=256, group_size=1), Case(batch=256, group_size=4), fast, Case(batch=1)]
    targets += [Case(antennas=8, batch=512), Case(antennas=16, batch=128), Case(dbm=20), unrolled]
    users = [Case("fast", "linear", dbm, 256, 64) for dbm in (-10, 10)]
    prunes = [Case(batch=64, group_size=10), Case(objective="linear", batch=32, group_size=4)]
    prunes += [Case(objective="custom sum rate", batch=32)]
    prunes += [Case(objective="wideband 64", batch=4, group_size=size) for size in (None, 1)]
    surfaces = [Case(batch=64, architecture=name, against=64) for name in ("2 bits", "amplitude")]
    surfaces += [Case(objective="linear", batch=32, architecture=name, against=64) for name in ("1 bit", "active")]
    papers = [Case(objective=name, dbm=10, batch=32, group_size=k, against=256) for name in PAPERS for k in (None, 1)]
    papers = [case for case in papers if "robust" not in case.objective]
    papers += [Case(objective="linear", dbm=10, batch=32, architecture=mode, against=256) for mode in STARS]
    # Full starts on 256 samples take seconds each.
    robust = [Case(objective=name, dbm=10, batch=8, against=2) for name in PAPERS if "robust" in name]
    robust += [replace(case, group_size=1, against=32) for case in robust]
    systems = ("maxmin", "per antenna", "least power", "rate floors", "rate splitting", "cells")
    methods = [fast, Case("phase_sweep", batch=256), Case("mm", batch=32), *map(Case, MODELS), Case("adam", batch=2)]
    usual = [Case(objective=name, batch=64) for name in ("linear", "dpc", "uplink", "custom")]
    usual += [Case(objective=name, batch=16) for name in ("maxmin", "proportional")]
    usual += [Case(objective=name, batch=4) for name in ("per antenna", "wideband", "average", "wideband linear")]
    usual += [fast, Case("non-reciprocal", batch=256), Case("bound"), Case("circuit", batch=16)]
    graph = Case("circuit", "linear", batch=32)
    band = Case("circuit", batch=4, width=3)
    bands = [band, replace(band, levels=16), replace(band, resistance=1), replace(band, resistance=1, levels=16)]
    usual += [*bands[:3], Case(objective="cells", batch=4, group_size=1)]
    tenfold = [(case, replace(case, batch=10 * case.batch), replace(case, elements=1000)) for case in usual]
    return {
        "targets": targets,
        "one_thread": targets,
        "eager_allocator": [fast],
        "users": users,
        "multistart": [replace(case, against=16) for case in prunes],
        "architectures": surfaces,
        "systems": [Case(objective=name, batch=32, against=32) for name in systems]
        + [Case(objective="cells", batch=32, dbm=20, against=32)],
        "search": [Case(reference=name, batch=8, elements=M, dbm=20) for name, M in HARD.items()]
        + [Case(objective=name, batch=32, dbm=10, against=32) for name in ("linear", "cells", "rate splitting")]
        + [Case(objective="linear", batch=32, dbm=10, against=32, architecture="active")],
        "papers": papers,
        "robust": robust,
        "coupling": [Case(coupling=0.95)] + [Case(batch=8, group_size=k, coupling=0.95, against=64) for k in (1, 4)],
        "bands": [replace(case, elements=M) for case in (*bands, replace(band, topology="stem")) for M in (100, 1000)],
        "graphs": [replace(graph, group_size=(50, 30, 15, 4, 1)), replace(graph, topology="tree", against=256)],
        "methods": methods,
        "batch": [Case(batch=4**n) for n in range(8)],
        "elements": [Case(elements=4**n, batch=256) for n in range(2, 7)],
        "antennas": [Case(name, antennas=2**n, batch=256) for n in range(1, 5) for name in ("fast", "unrolled")],
        "groups": [Case(name, batch=64, group_size=k) for k in (2, 10, 50) for name in ("fast", "configurator")],
        "precision": [fast, Case(dtype="complex64")],
        "training": [Case(f"train {name}", batch=64, elements=64) for name in MODELS],
        "memory": [case for cases in tenfold for case in cases],
        "levels": [Case("circuit", batch=16, width=3, levels=count) for count in (2, 16, 128, 1024)],
    }


def one_run(cases: list[Case], device: torch.device, rounds: int) -> list[tuple[float, torch.Tensor]]:
    """Each case's microseconds a channel, and its rates."""
    jobs = [case.job(case.channels(device)) for case in cases]
    first = [timed(job, device) for job in jobs]
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, own, (_, seconds) in zip(jobs, times, first, strict=True):
            own += [timed(job, device)[1] for _ in range(round(0.2 / seconds) or int(seconds < 2))]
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


def main(arguments: list[str]) -> None:
    given: Any = OmegaConf.to_container(OmegaConf.from_dotlist(arguments))
    name = f"outputs/benchmark_{time.strftime('%F_%H-%M-%S')}.csv"
    defaults: dict[str, Any] = {"device": "cpu", "quick": False, "only": None, "runs": 5, "output": name}
    options = defaults | {check_choice(key, "option", defaults): value for key, value in given.items()}
    device, output = check_device(options["device"]), check_writable(options["output"], overwrite=False)
    chosen = [options["only"]] if isinstance(options["only"], str) else options["only"] or list(tables())
    runs = 0 if options["quick"] else check_integer(options["runs"], "runs")
    print(f"torch {torch.__version__}, {device}, {torch.get_num_threads()} threads")
    everything = []
    for name in [check_choice(name, "table", tables()) for name in chosen]:
        cases = tables()[name]
        if options["quick"]:
            cases = [replace(case, batch=min(case.batch, 2)) for case in cases if case.antennas <= 4]
        with patch.dict(os.environ, ENVIRONMENTS.get(name, {})):
            singly = name in ("memory", "levels")
            rows = [apart(with_memory, case, device) for case in cases] if singly else list(speed(cases, device, runs))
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
