"""The `best.ckpt` and `last.ckpt` of a run."""

import io
import math
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchbdris.io.safety import atomic, load_tensors, write_tensors
from torchbdris.nn.checkpoint import read_checkpoint
from torchbdris.training.data import ChannelData
from torchbdris.training.module import Scores, mean_scores

# Entries that could name classes.
_IGNORED = ("hyper_parameters", "datamodule_hyper_parameters")
# What a checkpoint means that holds no state of its data.
_NOMINAL_VALIDATION = {ChannelData.__qualname__: {"held_out_varies": False}, "callbacks": {}}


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
        torch.save(state, file := io.BytesIO())
        torch.load(io.BytesIO(file.getvalue()), weights_only=True)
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
            value = "" if math.isclose(point["value"], point["rate"]) else f"value {point['value']:.4f}, "
            value = value if math.isclose(point["loss"], -point["value"]) else f"loss {point['loss']:.5g}, {value}"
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
            scores = [(pl_module.eval().score(x.to(pl_module.device)), x.weight) for x in self._data.validation]
            pl_module.curve.append({"step": trainer.global_step, **mean_scores(scores)})
            self.on_validation_end(trainer, pl_module)
        trainer.save_checkpoint(self._last)
