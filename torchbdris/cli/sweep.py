"""The table of all runs that ends a sweep."""

import json
import math
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchbdris.cli.display import number, print_table, short
from torchbdris.io.outputs import write_csv
from torchbdris.io.safety import write_json

# The folder in which the runs of the sweep under way report. They may be in other processes, and their own folders
# may be anywhere.
RECORD_FOLDERS: list[Path] = []


class StartSweep(Callback):
    """Refuses a folder that holds an earlier sweep, and says where the runs of this one report."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        record_folder = folder.resolve() / ".runs"
        if any(record_folder.glob("*.json")) or any(folder.glob("*/.hydra")):
            sys.exit(f"error: {folder} holds an earlier sweep; choose another hydra.sweep.dir")
        RECORD_FOLDERS.append(record_folder)


class Entry:
    """The record of one run of a sweep. It counts as failed until it says otherwise."""

    def __init__(self, record_folder: Path, number: int, folder: Path, overrides: list[str]) -> None:
        record_folder.mkdir(parents=True, exist_ok=True)
        self._path, self._folder = record_folder / f"{number:09d}.json", folder
        pairs = (override.partition("=") for override in overrides)
        self._parameters = {key.lstrip("+"): value for key, _, value in pairs}
        self.record({}, "ended without a result")

    def record(self, metrics: dict[str, float], error: str | None) -> None:
        outcome = {"metrics": metrics, "error": error}
        name = os.path.relpath(self._folder, self._path.parents[1])
        write_json(self._path, {"run": name, "parameters": self._parameters, **outcome})
        write_json(self._folder / "run.json", outcome)


def _rank(metrics: dict[str, float]) -> tuple[float, float]:
    """Return the key by which runs are sorted.

    The first metric is a mean over the feasible channels, so a run that has fewer of those comes after.
    """
    return -metrics.get("infeasible", 0), next(iter(metrics.values()))


def _over_seeds(runs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Make one row of the runs that differ in their seed alone: the mean of each metric, and its standard deviation."""
    settings: dict[tuple[Any, ...], list[dict[str, float]]] = {}
    for run in runs:
        settings.setdefault(tuple(x for x in run["parameters"].items() if x[0] != "seed"), []).append(run["metrics"])
    rows: list[dict[str, Any]] = []
    ranks: dict[int, tuple[float, float]] = {}
    for index, (setting, results) in enumerate(settings.items()):
        done = [each for each in results if each]
        row: dict[str, Any] = dict(setting) | {"seeds": len(done)}
        names = dict.fromkeys(name for each in done for name in each)
        for name in names:
            values = np.array([each.get(name) for each in done], dtype=float)
            row |= {name: float(values.mean()), f"{name}_std": float(values.std(ddof=1)) if len(done) > 1 else math.nan}
        rows.append(row | {"failed": len(results) - len(done), "best": ""})
        ranks |= {index: _rank({name: row[name] for name in names})} if done else {}
    if ranks:
        rows[max(ranks, key=ranks.__getitem__)]["best"] = "*"
    return rows


def _with_spread(row: dict[str, Any], metrics: Iterable[str], hidden: list[str]) -> dict[str, Any]:
    shown = {name: x for name, x in row.items() if name not in [*hidden, *(f"{each}_std" for each in metrics)]}
    spread = [name for name in metrics if not math.isnan(row.get(f"{name}_std", math.nan))]
    return shown | {name: f"{number(row[name])} ± {number(row[f'{name}_std'])}" for name in spread}


def report() -> str | None:
    """Print and save the table of the sweep that ran, if one did. Returns a message if any run failed."""
    if not RECORD_FOLDERS:
        return None
    record_folder = RECORD_FOLDERS.pop()
    folder = record_folder.parent
    runs = [json.loads(path.read_bytes()) for path in sorted(record_folder.glob("*.json"))]
    if not runs:
        return None
    best = max((run for run in runs if run["metrics"]), key=lambda run: _rank(run["metrics"]), default=None)
    metrics = dict.fromkeys(name for run in runs for name in run["metrics"])
    rows = [
        {"run": run["run"], **run["parameters"], **metrics, **run["metrics"]}
        | {"status": "failed" if run["error"] else "ok", "best": "*" if run is best else "", "error": run["error"]}
        for run in runs
    ]
    write_csv(folder / "runs.csv", rows)
    # A parameter that all runs share stays in the file, and off the screen.
    shared = [
        name for name in runs[0]["parameters"] if len(rows) > 1 and all(row.get(name) == rows[0][name] for row in rows)
    ]
    summary = _over_seeds(runs) if "seed" in runs[0]["parameters"].keys() - shared and len(runs) > 1 else []
    if summary:
        write_csv(folder / "summary.csv", summary)
        print_table([_with_spread(row, metrics, shared) for row in summary])
        print("Each entry is the mean ± the standard deviation over the seeds.")
    else:
        print_table([{name: value for name, value in row.items() if name not in [*shared, "error"]} for row in rows])
    failed = [row for row in rows if row["error"]]
    for row in failed:
        print(f"run {row['run']} failed: {row['error'].splitlines()[0]}")
    print(f"Saved {short(folder / 'runs.csv')}" + (" and summary.csv" if summary else ""))
    return f"{len(failed)} of {len(rows)} runs failed" if failed else None
