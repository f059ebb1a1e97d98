"""The table of all runs that ends a sweep."""

import json
import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from torchbdris.cli.display import print_table, short
from torchbdris.io.safety import write_json
from torchbdris.io.tables import write_csv

_RECORD = "run.json"
_folders: list[Path] = []


class NoteFolder(Callback):
    """Tells `report` where the sweep is. Jobs may run in other processes, so they report through files."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        if any(folder.glob("*/.hydra")):
            sys.exit(f"error: {folder} holds an earlier sweep; choose another hydra.sweep.dir")
        _folders.append(folder)


def started() -> bool:
    return bool(_folders)


def record(folder: Path, metrics: dict[str, float], error: str | None) -> None:
    write_json(folder / _RECORD, {"metrics": metrics, "error": error})


def report() -> str | None:
    """Print and save the table of the sweep that ran, if one did. Returns a message if any run failed."""
    if not _folders:
        return None
    folder = _folders.pop()
    runs = sorted((path.parent for path in folder.glob("*/.hydra")), key=lambda run: (len(run.name), run.name))
    if not runs:
        return None
    records: list[dict[str, Any]] = [
        json.loads((run / _RECORD).read_text(encoding="utf-8"))
        if (run / _RECORD).exists()
        else {"metrics": {}, "error": "ended without a result"}
        for run in runs
    ]
    scores = {
        run: next(iter(each["metrics"].values())) for run, each in zip(runs, records, strict=True) if each["metrics"]
    }
    best = max(scores, key=scores.__getitem__, default=None)
    metrics = dict.fromkeys(name for each in records for name in each["metrics"])
    rows = [
        {"run": run.name, **_parameters(run), **metrics, **each["metrics"]}
        | {"status": "failed" if each["error"] else "ok", "best": "*" if run == best else "", "error": each["error"]}
        for run, each in zip(runs, records, strict=True)
    ]
    write_csv(folder / "runs.csv", rows)
    # A parameter that all runs share stays in the file, and off the screen.
    shared = [
        name for name in _parameters(runs[0]) if len(rows) > 1 and all(row.get(name) == rows[0][name] for row in rows)
    ]
    print_table([{name: value for name, value in row.items() if name not in [*shared, "error"]} for row in rows])
    failed = [row for row in rows if row["error"]]
    for row in failed:
        print(f"run {row['run']} failed: {row['error'].splitlines()[0]}")
    print(f"Saved {short(folder / 'runs.csv')}")
    return f"{len(failed)} of {len(rows)} runs failed" if failed else None


def _parameters(run: Path) -> dict[str, str]:
    overrides = OmegaConf.load(run / ".hydra" / "overrides.yaml")
    return {key.lstrip("+"): value for key, _, value in (str(override).partition("=") for override in overrides)}
