"""Going on with a stored training run. Its config is data, so nothing that it names is imported."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from torchbdris.cli import targets
from torchbdris.cli.settings import IDLE, Job
from torchbdris.data.checks import check_device
from torchbdris.data.memory import set_memory_limit
from torchbdris.nn.arguments import TARGET
from torchbdris.nn.checkpoint import class_table, folder_advice, read_checkpoint, rebuild
from torchbdris.objectives import Custom
from torchbdris.objectives.choice import BUILT_IN
from torchbdris.training import cosine_decay

Build = Callable[[Any, str], Any]

CHANGEABLE = ("trainer", "logger", "device", "memory_limit")
# What the runs of checkpoint format 1 used.
_FORMAT_1: dict[str, Any] = {
    "objective": {TARGET: "torchbdris.objectives.Capacity"},
    "schedule": {TARGET: "torchbdris.training.cosine_decay"},
}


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
    stored, typed = copy.deepcopy(_FORMAT_1 | checkpoint["config"]), job.config
    stored["optimiser"].setdefault(TARGET, "torch.optim.Adam")
    for key in set(job.given()) - {"resume", "experiment", "classes", "accept_changes"}:
        _apply(key, stored, typed, path)
    if stored["trainer"]["max_epochs"] <= checkpoint["epoch"]:
        raise ValueError(f"trainer.max_epochs is below the {checkpoint['epoch'] + 1} epochs that {path} has done")
    job.config, job.folder, job.device = stored, path.parent.resolve(), check_device(stored["device"])
    set_memory_limit(stored["memory_limit"])
    own = targets.classes(typed)

    def build(node: Any, group: str) -> Any:
        """What the command's own config names may be called too."""
        mine = typed[group] or {}
        if _bare(node) == _bare(mine):
            return targets.instantiated(node, group)
        named = [targets.located(mine[TARGET])] if not str(mine.get(TARGET, "hydra.")).startswith("hydra.") else []
        return rebuild(node, _known(group) | class_table([*named, *own]), path)

    return path, build


def _bare(node: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in node.items() if key != "_partial_" and (key, value) != ("name", None)}


def _known(group: str) -> dict[str, Any]:
    if group == "objective":
        return {f"torchbdris.objectives.{kind.__name__}": kind for kind in (*BUILT_IN.values(), Custom)}
    if group == "model":
        return {}
    module: Any = torch.optim.lr_scheduler if group == "schedule" else torch.optim
    base = module.LRScheduler if group == "schedule" else module.Optimizer
    kinds = [kind for kind in vars(module).values() if isinstance(kind, type) and issubclass(kind, base)]
    names = {f"{home}.{kind.__name__}": kind for kind in kinds for home in (module.__name__, kind.__module__)}
    return names | {"torchbdris.training.cosine_decay": cosine_decay}


def _apply(key: str, stored: dict[str, Any], typed: dict[str, Any], path: Path) -> None:
    """Take an override into the stored config, or check that it changes nothing."""
    *parents, leaf = key.split(".")
    old, new = stored, typed
    for parent in parents:
        old, new = old.get(parent) or {}, new[parent]
    if key.startswith(CHANGEABLE):
        old[leaf] = new[leaf]
    elif isinstance(new.get(leaf), dict):
        was = (old.get(leaf) or {}).get(TARGET)
        if was and was != new[leaf].get(TARGET):
            raise ValueError(f"the run in {path.parent} has the {key} {was}, which resuming cannot change")
    elif old.get(leaf, IDLE.get(key)) != new.get(leaf):
        raise ValueError(f"the run in {path.parent} has {key}={old.get(leaf)}, which resuming cannot change")
