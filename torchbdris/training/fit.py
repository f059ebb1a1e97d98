"""One training run: the trainer, its loggers and its checkpoints."""

import logging
import multiprocessing
import os
import socket
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.callbacks import Callback, ProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchbdris.data.checks import check_choice, check_integer, check_keywords
from torchbdris.training.checkpoints import BestAndLastCheckpoint, SafeCheckpoints
from torchbdris.training.data import ChannelData
from torchbdris.training.module import RateTraining

_LOGGERS = {"csv": CSVLogger, "tensorboard": TensorBoardLogger}
# A user's model may leave a parameter out of a step.
_SPAWN = "ddp_spawn_find_unused_parameters_true"


class _Process(Callback):
    """Begins and ends the work of each spawned process."""

    def setup(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, stage: str) -> None:
        _silence_hints()  # It starts with Lightning's defaults.

    def teardown(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, stage: str) -> None:
        # A thread of the process group that is still at work when Python exits aborts the process.
        if trainer.world_size > 1 and torch.distributed.is_initialized():
            trainer.strategy.barrier()
            torch.distributed.destroy_process_group()


def _silence_hints() -> None:
    """Silence the hints of Lightning that do not apply here."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    hints = ("LeafSpec", "`srun` command is available", "logging interval")
    for text in hints:
        warnings.filterwarnings("ignore", message=f".*{text}")


def fit(
    module: RateTraining,
    data: ChannelData,
    folder: Path,
    *,
    device: torch.device,
    logger: str,
    resume: Path | None,
    options: dict[str, Any],
    callbacks: Sequence[Callback] = (),
) -> None:
    """Train, and keep `best.ckpt` and `last.ckpt` in `folder`. `options` go to Lightning's `Trainer`."""
    _silence_hints()
    check_choice(logger, "logger", _LOGGERS)
    check_integer(options["max_epochs"], "trainer.max_epochs")
    if options.get("max_steps", -1) != -1:
        check_integer(options["max_steps"], "trainer.max_steps")
    strategy = str(options.get("strategy", "auto"))
    if strategy.startswith("ddp") and not strategy.startswith(("ddp_spawn", "ddp_fork", "ddp_notebook")):
        raise ValueError(
            "trainer.strategy=ddp starts the whole command again in each process, which breaks run folders and sweeps. "
            "Use trainer=ddp, which spawns its processes and works in sweeps too"
        )
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")  # For spawned processes, which remark on _SPAWN.
    if device.type == "cpu" and "lo" in dict(socket.if_nameindex()).values():
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    if multiprocessing.get_start_method(allow_none=True) == "loky":
        # A process spawned from a joblib worker would inherit a start method that it cannot import.
        multiprocessing.set_start_method("spawn", force=True)
    if options.get("devices", 1) == 1:
        options = options | {"devices": 1 if device.index is None else [device.index]}
    elif strategy in ("auto", "ddp_spawn"):
        options = options | {"strategy": _SPAWN}
    defaults: dict[str, Any] = {
        "num_sanity_val_steps": 0,
        "log_every_n_steps": data.steps_per_epoch,
        "enable_model_summary": False,
        "enable_progress_bar": any(isinstance(each, ProgressBar) for each in callbacks),
    }
    fixed: dict[str, Any] = {
        "accelerator": device.type,
        "logger": _LOGGERS[logger](folder, name="logs"),
        "callbacks": [_Process(), *callbacks, BestAndLastCheckpoint(folder, data)],
        # A run spawns its own processes on one node, also inside a Slurm job.
        "plugins": [SafeCheckpoints(), LightningEnvironment()],
    }
    for name in options.keys() & fixed.keys():
        raise ValueError(
            f"the command sets trainer.{name} itself. Use device=, logger= and callbacks, or a Trainer of your own"
        )
    try:
        check_keywords(lightning.Trainer, options, "the trainer")
        trainer = lightning.Trainer(**fixed, **defaults | options)
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise ValueError(f"bad trainer option: {error}") from None
    own_port = "MASTER_PORT" in os.environ
    try:
        trainer.fit(module, datamodule=data, ckpt_path=resume)
    except MisconfigurationException as error:
        raise ValueError(f"bad trainer option: {error}") from None
    finally:
        if not own_port:
            os.environ.pop("MASTER_PORT", None)  # Lightning leaves its port there, for later runs to collide on.
    if not all((folder / name).exists() for name in ("best.ckpt", "last.ckpt")):
        raise ValueError(f"no training step ran and no model was validated, so {folder} has no best.ckpt")
