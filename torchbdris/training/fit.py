"""One training run: the trainer, its processes and loggers, and its `best.ckpt` and `last.ckpt`."""

import logging
import math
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
from lightning.pytorch.callbacks import Callback, Checkpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchbdris.data.checks import check_choice, check_integer, check_keywords
from torchbdris.io.safety import atomic, load_tensors, write_tensors
from torchbdris.nn.checkpoint import read_back, read_checkpoint
from torchbdris.training.data import ChannelData
from torchbdris.training.module import RateTraining, Scores, mean_scores

_LOGGERS = {"csv": CSVLogger, "tensorboard": TensorBoardLogger}
# A user's model may leave a parameter out of a step.
_SPAWN = "ddp_spawn_find_unused_parameters_true"
# Entries that could name classes.
_IGNORED = ("hyper_parameters", "datamodule_hyper_parameters")
# What a checkpoint means that holds no state of its data.
_NOMINAL_VALIDATION = {ChannelData.__qualname__: {"held_out_varies": False}, "callbacks": {}}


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
    for text in ("LeafSpec", "`srun` command is available", "logging interval"):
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
    if options.get("devices", 1) != 1 and strategy in ("auto", "ddp_spawn"):
        options = options | {"strategy": _SPAWN}
    options = options | {"devices": _devices(device, options.get("devices", 1))}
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


def _devices(first: torch.device, wanted: Any) -> Any:
    """Lightning's `devices`. A device with an index is the first of as many as are `wanted`."""
    if first.index is None:
        return wanted
    if not isinstance(wanted, int) or wanted < 1:
        raise ValueError(f"device={first} and trainer.devices={wanted} both choose GPUs; use device=cuda, or a count")
    if first.index + wanted - 1 > (last := torch.cuda.device_count() - 1):
        raise ValueError(f"trainer.devices={wanted} takes so many GPUs from {first} on, but the last is cuda:{last}")
    return list(range(first.index, first.index + wanted))


class SafeCheckpoints(TorchCheckpointIO):
    """A kill cannot leave half a checkpoint, and a checkpoint holds nothing but tensors and plain data."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        states = {name: state for name, state in checkpoint.get("callbacks", {}).items() if _is_readable(name, state)}
        with atomic(Path(path)) as scratch:
            write_tensors(checkpoint | {"callbacks": states}, scratch)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        content = {name: entry for name, entry in load_tensors(Path(path)).items() if name not in _IGNORED}
        return content if ChannelData.__qualname__ in content else content | _NOMINAL_VALIDATION


def _is_readable(callback: str, state: Any) -> bool:
    """Return whether a callback's state can be read safely.

    One object of another kind would make the whole checkpoint unreadable.
    """
    try:
        read_back(state)
    except Exception:
        warnings.warn(
            f"the state of the callback {callback} is left out of the checkpoints, so a resumed run starts it afresh. "
            "Return only tensors, numbers, text, lists and dictionaries from its state_dict",
            stacklevel=1,
        )
        return False
    return True


def _merit(point: Scores) -> float:
    """Return the score by which checkpoints are ranked.

    A stored point may lack the loss, which is then minus the value; format 1 has the rate alone.
    """
    return -point["loss"] if "loss" in point else point.get("value", point["rate"])


class BestAndLastCheckpoint(Checkpoint):
    """Saves `best.ckpt` after a validation with a lower loss, and `last.ckpt` after each epoch.

    The score to beat is read from `best.ckpt` itself, so it holds wherever the folder moves. A run that stops between
    two validations gets one more. It prints one line a validation, which reads well in a sweep's log too.
    """

    def __init__(self, folder: Path, data: ChannelData) -> None:
        self._best, self._last, self._data = folder / "best.ckpt", folder / "last.ckpt", data
        self._record = _merit(read_checkpoint(self._best)["curve"][-1]) if self._best.exists() else -math.inf

    def on_validation_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        if trainer.sanity_checking:
            return
        point = pl_module.curve[-1]
        if trainer.is_global_zero:
            is_rate = math.isclose(point["value"], point["rate"])
            value, unit = ("", "bit/s/Hz") if is_rate else (f"value {point['value']:.4f}, ", "in the value")
            value = value if math.isclose(point["loss"], -point["value"]) else f"loss {point['loss']:.5g}, {value}"
            print(
                f"epoch {trainer.current_epoch + 1}/{trainer.max_epochs}: "
                f"validation {value}rate {point['rate']:.4f}, gap {point['gap']:.4f} {unit}",
                flush=True,
            )
        if trainer.strategy.broadcast(_merit(point) > self._record):
            self._record = _merit(point)
            trainer.save_checkpoint(self._best)

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        out_of_steps = 0 < trainer.max_steps <= trainer.global_step
        final = trainer.should_stop or out_of_steps or trainer.current_epoch + 1 == trainer.max_epochs
        if final and not (pl_module.curve and pl_module.curve[-1]["step"] == trainer.global_step):
            scores = [(pl_module.eval().score(x.to(pl_module.device)), x.weight) for x in self._data.validation]
            pl_module.curve.append({"step": trainer.global_step, **mean_scores(scores)})
            self.on_validation_end(trainer, pl_module)
        trainer.save_checkpoint(self._last)
