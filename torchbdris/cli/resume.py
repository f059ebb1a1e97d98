"""Going on with a stored training run. Its config is data, so nothing that it names is imported."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import callbacks

from torchbdris import architectures, training
from torchbdris.cli import targets
from torchbdris.cli.settings import Job
from torchbdris.data.checks import check_device
from torchbdris.data.memory import set_memory_limit
from torchbdris.hardware.architecture import ImpedanceNetwork
from torchbdris.io.upgrades import run_config
from torchbdris.nn.arguments import TARGET
from torchbdris.nn.checkpoint import class_table, folder_advice, read_checkpoint, rebuild
from torchbdris.objectives import Custom
from torchbdris.objectives.choice import BUILT_IN

Build = Callable[[Any, str], Any]

CHANGEABLE = ("trainer", "logger", "device", "memory_limit")
# The keys whose objects a run builds.
BUILT = ("model", "objective", "architecture", "optimiser", "schedule", "loss", "metrics", "callbacks")
# Those that write no file, since a stored config must not choose a path.
_CALLBACKS = (callbacks.EarlyStopping, callbacks.LearningRateMonitor, callbacks.TQDMProgressBar, callbacks.Timer)


def adopt(job: Job) -> tuple[Path, Build]:
    """Turn `job` into the run that it resumes, with that run's config and folder.

    Returns the checkpoint, and what builds the objects of that config.
    """
    if job.in_sweep:
        raise ValueError("resume goes on with one run in its own folder, so it cannot be part of a sweep")
    path = Path(str(job.config["resume"])).expanduser()
    if path.is_dir() and not (path / "last.ckpt").is_file():
        raise FileNotFoundError(f"{path} has no last.ckpt. {folder_advice(path)}")
    path = path / "last.ckpt" if path.is_dir() else path
    checkpoint = read_checkpoint(path)
    if "optimizer_states" not in checkpoint or not checkpoint.get("config"):
        raise ValueError(f"{path} holds no run of `torchbdris train`; resume from a run's last.ckpt")
    stored, typed = run_config(checkpoint), job.config
    for key in set(job.given()) - {"resume", "experiment", "classes", "accept_changes"}:
        _apply(key, stored, typed, path)
    if stored["trainer"]["max_epochs"] <= checkpoint["epoch"]:
        raise ValueError(f"trainer.max_epochs is below the {checkpoint['epoch'] + 1} epochs that {path} has done")
    job.config, job.folder, job.device = stored, path.parent.resolve(), check_device(stored["device"])
    set_memory_limit(stored["memory_limit"])
    own = targets.classes(typed)

    def build(node: Any, key: str) -> Any:
        """What the command's own config names may be called too."""
        group, _, name = key.partition(".")
        mine = ((typed.get(group) or {}).get(name) if name else typed.get(group)) or {}
        if _bare(node) == _bare(mine):
            return targets.instantiated(node, key)
        named = [targets.located(mine[TARGET])] if not (mine.get(TARGET) or "hydra.").startswith("hydra.") else []
        return rebuild(node, known(group) | class_table([*named, *own]), path)

    return path, build


def _bare(node: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in node.items() if key != "_partial_" and (key, value) != ("name", None)}


def _subclasses(module: Any, base: type) -> dict[str, Any]:
    kinds = [kind for kind in vars(module).values() if isinstance(kind, type) and issubclass(kind, base)]
    return {f"{home}.{kind.__name__}": kind for kind in kinds for home in (module.__name__, kind.__module__)}


def known(group: str | None = None) -> dict[str, Any]:
    """What a stored config may name for a `group`, or for any, without the key `classes`."""
    schedulers, networks = torch.optim.lr_scheduler, {"torchbdris.ImpedanceNetwork": ImpedanceNetwork}
    tables: dict[str, dict[str, Any]] = {
        "objective": {f"torchbdris.objectives.{kind.__name__}": kind for kind in (*BUILT_IN.values(), Custom)},
        "architecture": _subclasses(architectures, architectures.Architecture) | networks,
        "optimiser": _subclasses(torch.optim, torch.optim.Optimizer),
        "schedule": _subclasses(schedulers, schedulers.LRScheduler)
        | {"torchbdris.training.cosine_decay": training.cosine_decay},
        "loss": {"torchbdris.training.supervised_loss": training.supervised_loss},
        "callbacks": {name: x for name, x in _subclasses(callbacks, callbacks.Callback).items() if x in _CALLBACKS},
    }
    tables["metrics"] = tables["loss"]
    return {name: x for key, table in tables.items() if group in (None, key) for name, x in table.items()}


def _apply(key: str, stored: dict[str, Any], typed: dict[str, Any], path: Path) -> None:
    """Take an override into the stored config, or check that it changes nothing."""
    *parents, leaf = key.split(".")
    old, new = stored, typed
    for parent in parents:
        old, new = old.get(parent) or {}, new.get(parent) or {}
    if key.startswith(CHANGEABLE):
        old[leaf] = new[leaf]
    elif isinstance(new.get(leaf), dict) and not key.startswith(("architecture", "loss", "metrics", "callbacks")):
        was = (old.get(leaf) or {}).get(TARGET)
        if was and was != new[leaf].get(TARGET):
            raise ValueError(f"the run in {path.parent} has the {key} {was}, which resuming cannot change")
    elif old.get(leaf) != new.get(leaf):
        raise ValueError(f"the run in {path.parent} has {key}={old.get(leaf)}, which resuming cannot change")
