"""The `best.ckpt` and `last.ckpt` of a run."""

import math
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchbdris.io.safety import atomic, load_tensors, write_tensors
from torchbdris.nn.checkpoint import read_checkpoint
from torchbdris.training.data import ChannelData
from torchbdris.training.module import Scores, mean_scores, score

# Entries that could name classes, or hold the paths of a folder that has moved.
_IGNORED = ("callbacks", "hyper_parameters", "datamodule_hyper_parameters")


class SafeCheckpoints(TorchCheckpointIO):
    """A kill cannot leave half a checkpoint, and resuming unpickles nothing."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic(Path(path)) as scratch:
            write_tensors(checkpoint, scratch)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {name: entry for name, entry in load_tensors(Path(path)).items() if name not in _IGNORED}


def _merit(point: Scores) -> float:
    return point.get("value", point["rate"])  # Format 1 has the rate alone.


class Keeper(Checkpoint):
    """Saves `best.ckpt` after a validation that beats it, and `last.ckpt` after each epoch.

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
            value = "" if math.isclose(point["value"], point["rate"]) else f"value {point['value']:.4f}, "
            print(
                f"epoch {trainer.current_epoch + 1}/{trainer.max_epochs}: "
                f"validation {value}rate {point['rate']:.4f}, gap {point['gap']:.4f} bit/s/Hz",
                flush=True,
            )
        if trainer.strategy.broadcast(_merit(point) > self._record):
            self._record = _merit(point)
            trainer.save_checkpoint(self._best)

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        out_of_steps = 0 < trainer.max_steps <= trainer.global_step
        final = trainer.should_stop or out_of_steps or trainer.current_epoch + 1 == trainer.max_epochs
        if final and not (pl_module.curve and pl_module.curve[-1]["step"] == trainer.global_step):
            scores = [score(pl_module.model.eval(), batch.to(pl_module.device)) for batch in self._data.validation]
            pl_module.curve.append({"step": trainer.global_step, **mean_scores(scores)})
            self.on_validation_end(trainer, pl_module)
        trainer.save_checkpoint(self._last)
